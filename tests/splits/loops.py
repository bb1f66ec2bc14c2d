"""Splits the plain way: their rows by definition, and a loop of `infer` over them."""

import numpy as np
import torch
from sklearn import model_selection

import gpytorch_loo as gloo


def times(n):
    """Unsorted, with ties."""
    return torch.randint(2 * n // 3, (n,), generator=torch.Generator().manual_seed(n)).double()


def future_pairs(time, steps=1, gap=None, least=1):
    distinct = time.unique()
    for position, now in enumerate(distinct):
        if gap is not None:
            train = time <= now - gap
        else:
            train = torch.isin(time, distinct[: max(position + 1 - steps, 0)])
        if train.sum() >= least:
            yield train, time == now


def buffer_pairs(x, radius):
    rows = torch.arange(len(x))
    return [((x - x[row]).norm(dim=-1) > radius, rows == row) for row in rows]


def cases(x):
    """Each kind of `splits`, with the (train, test) pairs that it stands for."""
    n, time = len(x), times(len(x))
    listed = {
        "k-fold": model_selection.KFold(4, shuffle=True, random_state=0),
        "overlapping": model_selection.ShuffleSplit(
            4, test_size=0.3, train_size=0.6, random_state=0
        ),
        "small training sets": model_selection.ShuffleSplit(
            3, train_size=0.25, test_size=0.5, random_state=0
        ),
        "time series": model_selection.TimeSeriesSplit(3, gap=1),
        "window": model_selection.TimeSeriesSplit(3, max_train_size=n // 4),
    }
    test_set = [(np.arange(3, n), [0, 2])]
    return {
        "steps": (
            gloo.splits.Future(time, steps=2, min_train=3),
            list(future_pairs(time, 2, least=3)),
        ),
        "gap": (gloo.splits.Future(time, gap=2.5, min_train=1), list(future_pairs(time, gap=2.5))),
        "buffer": (gloo.splits.Buffer(x, 0.8), buffer_pairs(x, 0.8)),
        "wide buffer": (gloo.splits.Buffer(x, 1.7), buffer_pairs(x, 1.7)),
        "test set": (test_set, test_set),
        **{name: (splitter, list(splitter.split(x))) for name, splitter in listed.items()},
    }


KINDS = list(cases(torch.randn(12, 2)))


def averaged(pairs, n, score):
    """Return each row's mean of `score(train, test)`, and the mask of the scored rows."""
    total, count = 0, torch.zeros(n)
    for train, test in pairs:
        train, test = torch.arange(n)[train], torch.arange(n)[test]
        scores = score(train, test)
        total = total + scores.new_zeros(*scores.shape[:-1], n).index_add(-1, test, scores)
        count[test] += 1
    return total / count.clamp_min(1), count > 0


def loop(pairs, model, likelihood, x, y, keywords=None, **options):
    def at(rows):
        return {name: values[..., rows] for name, values in (keywords or {}).items()}

    def score(train, test):
        data = x[train], y[..., train]
        posterior = gloo.infer(model, likelihood, *data, likelihood_kwargs=at(train), **options)
        new = {"y": y[..., test], "likelihood_kwargs": at(test)}
        return posterior.marginals("gaussian", x[test], **new).log_predictive

    return averaged(pairs, len(x), score)

"""Two oracles for the folds, and a way to see that the fast path did the work."""

from contextlib import contextmanager
from unittest import mock

import torch

import gpytorch_loo as gloo
from gpytorch_loo.folding import Folding, FoldRequest
from gpytorch_loo.validation.cavity import cavities
from gpytorch_loo.validation.estimate import score
from gpytorch_loo.validation.refit import refit
from gpytorch_loo.workers import Workers


@torch.no_grad()
def plain(posterior, groups=None):
    """The result when every fold gets the package's plain refit."""
    (part,) = posterior._parts
    cv = part.on(
        Folding.of_models([part.problem], FoldRequest(groups), None).layers[0][0], Workers()
    )
    return score(cv, refit(cv, cavities(cv), cv.mask(True)))


def from_subsets(model, likelihood, x, y, groups, method, keywords=None):
    """The latent means and variances, stacked, from models that never see the held-out rows."""
    moments = torch.empty(2, len(y), dtype=torch.float64)
    for label in groups.unique():
        keep = groups != label
        kept = {name: values[keep] for name, values in (keywords or {}).items()}
        fold = gloo.infer(
            model, likelihood, x[keep], y[keep], inference=method, likelihood_kwargs=kept
        )
        prediction = fold.predict(x[~keep])
        moments[:, ~keep] = torch.stack([prediction.mean, prediction.variance])
    return moments


def moments(result):
    return torch.stack([result.latent_mean, result.latent_variance])


@contextmanager
def counting_plain_refits():
    """Yields a function that gives the number of points that have had one."""
    with mock.patch("gpytorch_loo.validation.refit.refit", side_effect=refit) as spy:
        yield lambda: sum(int(call.args[2].sum()) for call in spy.call_args_list)

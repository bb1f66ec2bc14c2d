"""`cross_validate`: the user's own training in each fold, and the model's own prediction."""

from __future__ import annotations

import math
import random
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from weakref import WeakSet

import numpy as np
import torch
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from . import findings
from .api import infer
from .diagnostics import Diagnostic, Diagnostics, counted, listed
from .errors import require, require_seed
from .folding import Folding, FoldRequest
from .models.data import Arguments, as_keywords, as_tensor
from .models.own_prediction import OwnPrediction, own_prediction
from .posterior import Posterior
from .posteriors.lists import split_list
from .predictive.mixture import Predictive
from .results.result import LOOResult
from .seeding import offspring, without_gradients
from .splits.base import Rows
from .tables import RowLabels, row_labels, shared_labels, take_rows
from .validation.combine import (
    aligned,
    averaged,
    combined,
    joined,
    log_mean,
    mixture_moments,
    weighted,
)
from .validation.estimate import Estimate, in_user_units, observed_rows, predictions, predictive_of
from .validation.splits import Splits
from .workers import Workers

_FOLDS = 10
_MOST_ARGUMENTS = 4  # of a `forward`. A longer list of arrays is a list of rows.
_NEGLIGIBLE = 0.01  # the weight of a mixture's components at which their flags count
_NO_ROWS = str, Mapping, Dataset, DataLoader
#: Held while a fold uses the global generators, so that folds in threads give the same results
_TRAINING = threading.RLock()


def cross_validate(
    train: Callable[..., Any],
    x: Any,
    y: Any,
    groups: Any = None,
    splits: Any = None,
    likelihood_kwargs: Mapping[str, Any] | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> LOOResult:
    """Cross-validate any model, by running your own training in each fold.

    The held-out rows are scored by the returned model's own prediction, with the likelihood
    integrated as accurately as in `gloo.loo`. The samples of a deep GP are mixed.

    Args:
        train: A function `train(x, y, **likelihood_kwargs)` that builds a new model, fits it, and
            returns it, or (model, likelihood). It gets each fold's rows in the form that you gave.
        x, y: The data, with a row for each point. x may be images, or a tuple of the arguments of
            the model's `forward`.
        groups: A label for each row. Each group is then a fold, unless `splits` is given too.
        splits: As in `gloo.loo`. By default there are ten shuffled folds.
        likelihood_kwargs: Per-point data for the likelihood, such as `{"censored": c}`.
        seed: The seed of the default folds. Each fold also seeds torch, NumPy and `random` from it.
        n_jobs: joblib's number of workers for the folds. No result depends on it.
        progress: Whether a progress bar is shown. By default it is after two seconds.

    Returns:
        A `LOOResult`. Its `p_loo` is NaN, since no model is fitted to all the rows.

    Raises:
        Exception: Whatever a fold raises, with the fold named in its message.

    Example:
        >>> import gpytorch, gpytorch_loo as gloo
        >>> from gpytorch_loo._examples import regression
        >>> def train(x, y):
        ...     model = regression()
        ...     model.set_train_data(x, y, strict=False)
        ...     gloo.fit(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
        ...     return model
        >>> (x,), y = regression().train_inputs, regression().train_targets
        >>> gloo.cross_validate(train, x, y, groups=[0, 1, 2, 3] * 5).pointwise.shape
        torch.Size([20])
    """
    if isinstance(train, nn.Module) or not callable(train):
        raise ValueError(
            f"train must be a function that builds and fits a new model, but is a "
            f"{type(train).__name__}. To score a model that is fitted already, call gloo.loo."
        )
    seed, workers = require_seed(seed), Workers(n_jobs, progress)
    procedure = _Procedure(train, _Data.of(x, y, likelihood_kwargs), seed)
    n = procedure.data.n
    if groups is None and splits is None:
        labels = np.random.default_rng(offspring(seed, 0)).permutation(n) % _FOLDS
        splits = [(labels != fold, labels == fold) for fold in range(min(n, _FOLDS))]
    rows = Rows(n, torch.device("cpu"), x, y, procedure.data.labels, procedure.posterior)
    folding = Folding.of(rows, FoldRequest(groups, splits))
    (layers,) = folding.layers
    if layers[0].entries:
        raise ValueError("train takes whole rows, so it cannot leave out entries. Use gloo.loo.")

    def job(item: tuple[int, Splits, int]) -> _Scored:
        number, layer, fold = item
        kept = ~layer.removed(layer.labels.new_tensor([fold]))[0]
        return procedure.run(number, np.flatnonzero(kept), np.flatnonzero(layer.labels == fold))

    pairs = [(layer, fold) for layer in layers for fold in range(len(layer))]
    items = [(number, *pair) for number, pair in enumerate(pairs)]
    folds = list(workers.map(job, items, "Training", "fold"))
    with without_gradients():
        return _result(folding, folds)


class _Data(NamedTuple):
    """The user's data as they were given, with the axes that run over their n rows."""

    x: Any
    y: Any
    keywords: dict[str, Any]
    n: int
    x_axis: int
    labels: RowLabels | None

    @staticmethod
    def of(x: Any, y: Any, keywords: Any) -> _Data:
        """Rows are on the first axis, unless x and y have the leading axes of a batch of models."""
        first, keywords = x[0] if _is_several(x) else x, as_keywords(keywords)
        shape, y_shape = _shape(first, "x"), _shape(y, "y")
        axis = len(shape) - 2 if len(shape) > 2 and y_shape[: len(shape) - 1] == shape[:-1] else 0
        if shape[axis] < 2:
            raise ValueError(f"x has {counted(shape[axis], 'row')}. Pass at least two.")
        given = {"x": first, "y": y} | {f"likelihood_kwargs[{k!r}]": v for k, v in keywords.items()}
        labels = shared_labels({name: row_labels(value) for name, value in given.items()})
        data = _Data(x, y, keywords, shape[axis], axis, labels)
        data.take(np.arange(1))  # checks the lengths
        return data

    def take(self, index: np.ndarray[Any, Any]) -> tuple[Any, Any, dict[str, Any]]:
        """Return x, y and the keywords at some rows."""

        def rows_of(value: Any, name: str) -> Any:
            shape = _shape(value, name)
            axis = self.x_axis if shape[self.x_axis :][:1] == (self.n,) else len(shape) - 1
            if shape[axis] != self.n:
                raise ValueError(
                    f"{name} has shape {shape} but x has {self.n} rows. Pass one entry for each "
                    "row, and drop the same rows from both."
                )
            return take_rows(value, index, axis)

        x = (
            type(self.x)(rows_of(p, "x") for p in self.x)
            if _is_several(self.x)
            else rows_of(self.x, "x")
        )
        keywords = {
            name: rows_of(value, name)
            if hasattr(value, "__len__") and getattr(value, "ndim", True)
            else value
            for name, value in self.keywords.items()
        }
        return x, rows_of(self.y, "y"), keywords


def _is_several(x: Any) -> bool:
    """Whether x holds the several arguments of a `forward`, and not rows."""
    arrays = isinstance(x, tuple | list) and all(getattr(part, "ndim", 0) for part in x)
    return (
        arrays
        and 0 < len(x) <= _MOST_ARGUMENTS
        and len({len(part) for part in x}) == 1
        and len(x[0]) > len(x)
    )


def _shape(value: Any, name: str) -> tuple[int, ...]:
    shape = tuple(getattr(value, "shape", ()))
    if not shape and hasattr(value, "__len__") and not isinstance(value, _NO_ROWS):
        shape = (len(value),) if not hasattr(value, "ndim") else ()
    if not shape:
        raise ValueError(
            f"{name} must be an array with a row for each point, but is {value!r:.60}."
        )
    return shape


class _Scored(NamedTuple):
    """One fold's predictions, in the user's units."""

    estimate: Estimate
    observed: Tensor
    predictives: list[Predictive]  # one for each model of a list


@dataclass(frozen=True)
class _Procedure:
    """Trains and scores a fold."""

    train: Callable[..., Any]
    data: _Data
    seed: int
    #: The trainable modules of this process's earlier folds, while they are alive
    seen: WeakSet[nn.Module] = field(default_factory=WeakSet)

    def posterior(self) -> Posterior:
        """Return the posterior of a model that is trained on all the rows."""
        x, y, keywords = self.data.take(np.arange(self.data.n))
        with _seeded(offspring(self.seed, 1)):
            return infer(*self._trained(x, y, keywords), x, y, likelihood_kwargs=keywords or None)

    def run(self, number: int, kept: np.ndarray[Any, Any], scored: np.ndarray[Any, Any]) -> _Scored:
        """Return the scores of fold `number`, or raise an error that names it."""
        try:
            with _seeded(offspring(self.seed, 2, number)):
                model, likelihood = self._trained(*self.data.take(kept))
                notes = self._leaks(model, likelihood)
                with without_gradients():
                    given = Arguments(model, likelihood, *self.data.take(scored), None)
                    fold = _scored(given, self.data.x_axis)
        except Exception as error:
            rows = listed([str(row) for row in scored], 5)
            raise _named(error, f"In fold {number}, which scores rows {rows}: {error}") from error
        return fold._replace(estimate=fold.estimate.plus(*notes))

    def _trained(self, x: Any, y: Any, keywords: dict[str, Any]) -> tuple[Any, Any]:
        with torch.inference_mode(False), torch.enable_grad():
            answer = self.train(x, y, **keywords)
        paired = isinstance(answer, tuple | list) and len(answer) == 2
        model, likelihood = answer if paired else (answer, None)
        if isinstance(model, MarginalLogLikelihood):  # as BoTorch's `fit_gpytorch_mll` returns it
            return model.model, model.likelihood
        if not isinstance(model, nn.Module):
            raise ValueError(
                f"train must return the model, or (model, likelihood), but returned {answer!r:.60}."
            )
        return model, likelihood

    def _leaks(self, model: nn.Module, likelihood: Any) -> list[Diagnostic]:
        """Refuse a model that holds all the rows, and note one that an earlier fold trained."""
        inputs = getattr(model, "train_inputs", None) or [None]
        if (
            isinstance(inputs[0], Tensor)
            and inputs[0].dim() > 1
            and inputs[0].shape[-2] == self.data.n
        ):
            raise ValueError(
                f"the model holds all {self.data.n} rows. Build it from train's own arguments."
            )
        roots = [model, *[likelihood] * isinstance(likelihood, nn.Module)]
        trainable = [
            module
            for root in roots
            for module in root.modules()
            if any(one.requires_grad for one in module.parameters(recurse=False))
        ]
        again = [type(module).__name__ for module in trainable if module in self.seen]
        self.seen.update(trainable)
        return [findings.SHARED_MODULE(name=name) for name in again[:1]]


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the generators that a training loop may use, and put them back afterwards."""
    devices = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with _TRAINING, torch.random.fork_rng(devices=list(devices)):
        states = random.getstate(), np.random.get_state()
        try:
            random.seed(seed)
            np.random.seed(seed)
            torch.manual_seed(seed)
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])


def _named(error: Exception, message: str) -> Exception:
    """Return an error of the same type with another message, if the type allows that."""
    with suppress(Exception):
        if message in str(twin := type(error)(message)):
            return twin
    return RuntimeError(message)


def _scored(given: Arguments, axis: int) -> _Scored:
    """Score a model, or the models of a list as outputs of the same rows."""
    members = getattr(given.model, "models", None)
    if is_list := isinstance(members, nn.ModuleList):  # each takes its column of any per-point data
        tensors = {k: as_tensor(value, k) for k, value in given.keywords.items()}
        keywords = [
            {name: part[:, k] if part.dim() > 1 else part for name, part in tensors.items()}
            for k in range(len(members))
        ]
        given = given._replace(keywords=keywords)
    each = [
        _score(own_prediction(one, axis)) for one in (split_list(given) if is_list else [given])
    ]
    if len(each) == 1:
        return each[0]
    estimates, observed, predictives = zip(*each, strict=True)
    flat = [one for some in predictives for one in some]
    return _Scored(joined(estimates, same_rows=True), torch.stack(observed).any(0), flat)


def _score(prediction: OwnPrediction) -> _Scored:
    snapshot, latent, log_weights, sampled, notes = prediction
    mean, variance = latent
    sums = (mean + variance.sum(0)).sum(0) if snapshot.in_rows else mean + variance
    remedy = "The training has probably diverged: use a smaller step, or standardise x and y."
    require(sums.isfinite(), "the prediction", sums, "finite", remedy)
    density = snapshot.bind(mean)
    estimate = predictions(density, latent)
    estimate = in_user_units(
        snapshot, estimate, estimate.latent, gaussian=density.sites is not None
    )
    if log_weights is not None:
        estimate = _mixed(estimate, log_weights, sampled=sampled, columns=snapshot.columns)
    estimate = estimate.plus(*notes, training=torch.full_like(estimate.pointwise, torch.nan))
    observed = observed_rows(snapshot, estimate.pointwise)
    return _Scored(
        replace(estimate, terms=()), observed, [predictive_of(snapshot, density.law, estimate)]
    )


def _mixed(each: Estimate, log_weights: Tensor, *, sampled: bool, columns: bool) -> Estimate:
    """Mix the components on the first axis of the batch."""
    log = aligned(log_weights, each.pointwise).expand_as(each.pointwise)
    pointwise, influence = log_mean(log, each.pointwise)
    moments = (mixture_moments(log, part) for part in (each.latent, each.observed))
    doubtful = each.diagnostics.map_rows(lambda rows: weighted(log, rows.double()) > _NEGLIGIBLE)
    return each.with_moments(*moments).plus(
        pointwise=pointwise,
        refitted=each.refitted[0],
        diagnostics=doubtful,
        terms=tuple(term.weighted(log.unsqueeze(-2) if columns else log) for term in each.terms),
        # Each row has paths of its own.
        mc_error=(influence.var(0).sum(-1) / len(log)).sqrt() if sampled else None,
    )


def _result(folding: Folding, folds: list[_Scored]) -> LOOResult:
    """Put the folds' rows back in order. A row's checks use the first fold that scores it."""
    estimates, device = [fold.estimate for fold in folds], folds[0].observed.device
    axis, (layers,) = estimates[0].pointwise.dim() - 1, folding.layers
    whole = combined(estimates, lambda parts: torch.cat(parts, axis))
    masks, places, start = [layer.scored.to(device) for layer in layers], [], 0
    for layer in layers:
        count = int(layer.scored.sum())
        ranks = layer.labels.argsort(stable=True).argsort() - (len(layer.labels) - count)
        places.append((start + ranks.clamp_min(0)).to(device))
        start += count

    def in_order(index: Tensor) -> Estimate:
        return combined([whole], lambda parts: parts[0].index_select(axis, index))

    each = list(map(in_order, places))
    estimate = averaged(each, masks, columns=False)
    layout = torch.stack(places).gather(0, torch.stack(masks).byte().argmax(0, keepdim=True))[0]
    observed = torch.cat([fold.observed for fold in folds], -1)[..., layout]
    if (models := len(folds[0].predictives)) > 1:
        layout = layout.unsqueeze(-1) + start * torch.arange(models, device=device)
    errors = [one.mc_error for one in estimates if one.mc_error is not None]
    notes = {note.kind: note for one in estimates for note in one.diagnostics.notes}
    treatment = findings.HYPERPARAMETERS(
        how="procedure", fixed=[], count=1, redone=True, seen=False
    )
    estimate = estimate.plus(
        *notes.values(),
        treatment,
        mc_error=torch.stack(errors).norm(dim=0) / math.sqrt(len(layers)) if errors else None,
    )
    return folding.to(device).result(
        estimate,
        observed,
        Diagnostics(),
        _inference="the model's own",
        _method=("training in each fold", None, None),
        _predictives=tuple(fold.predictives[k] for k in range(models) for fold in folds),
        _layout=layout,
    )

"""The results that are to be compared, and whether they are of the same data."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import findings
from ..errors import ReliabilityWarning, require, warn
from ..memory import require_memory
from ..tables import as_array, row_labels, shared_labels
from ..validation.splits import Groups, fingerprint
from .printing import describe
from .result import LOOResult

_ARRAYS, _MATRICES = 20, 4  # of all the scores, and of all pairs of models, at the peak
_SAME = 1e-5  # relative: float32, and a transform there and back
_MOST_ROUNDING = 0.02  # of the spread
_FEW_KEYS = 8  # distinct rows, of which two inputs may have the same table by chance


class Treatment(NamedTuple):
    """What a result did with its hyperparameters, as far as that bears on a ranking."""

    seen: bool  # whether all of them may have seen the left-out data
    holds_some: bool  # whether some were held fixed beside others that were not
    refitted: bool  # whether each fold fitted them
    parameters: int  # how many trainable ones were held fixed. Zero if that is not known.

    @staticmethod
    def of(result: LOOResult) -> "Treatment":
        """Read it from the result's diagnostics, which a list has for each of its models."""
        each = [note.figures for note in result._diagnostics.of(findings.HYPERPARAMETERS)]
        return Treatment(
            any(figures["seen"] for figures in each),
            # Those that a refit holds were frozen by the user, and its printout names them.
            any(figures["fixed"] and figures.get("how") != "refit" for figures in each),
            any(figures.get("how") in ("refit", "procedure") for figures in each),
            sum(figures["count"] for figures in each if figures.get("how") == "fixed"),
        )


class FoldsUsed(NamedTuple):
    """What a result left out, and how its scores depend on each other."""

    description: str
    keys: Tensor  # see `fingerprint`. They are zero at the rows that are not scored.
    kind: str | None
    joint: bool
    clusters: Tensor | None
    lags: int

    @staticmethod
    def of(result: LOOResult, device: torch.device) -> "FoldsUsed":
        """Read it from the result's scheme, or else from its groups."""
        (clusters, lags), scheme, groups = result._dependence, result._scheme, result._groups
        clusters = None if clusters is None else clusters.to(device)
        if scheme is not None:
            keys = scheme.keys.to(device)
            return FoldsUsed(describe(scheme), keys, scheme.kind, scheme.joint, clusters, lags)
        rows = torch.arange(result.pointwise.shape[-1], device=device)
        keys = fingerprint([Groups(rows if clusters is None else clusters)])
        description = f"leaving out each {'row' if groups is None else 'group'}"
        return FoldsUsed(description, keys, None, False, clusters, lags)


@dataclass(frozen=True)
class Entrant:
    """One model, on the comparison's device. What an old result lacks is None."""

    name: Hashable
    pointwise: Tensor
    observed: Tensor
    p_loo: float
    flagged: int
    approximation_error: float  # zero without `neighbors`
    fails: bool  # whether its estimator is past the point where that fails
    treatment: Treatment
    groups: Tensor | None
    folds: FoldsUsed
    y: Tensor | None  # (n, outputs)
    censoring: Tensor | None
    keys: Tensor | None
    kind: str | None  # of y: see `Predictive.kind`
    log_jacobian: Tensor | None = None


def entrants(results: Any, log_jacobian: Any) -> list[Entrant]:
    """A batch gives one for each member."""
    if not (isinstance(results, Mapping) and results):
        raise ValueError(
            "results must be a dict of one or more results by name, such as {'rbf': gloo.loo(a), "
            f"'matern': gloo.loo(b)}}, but is {'empty' if results == {} else 'not a dict'}."
        )
    if not isinstance(log_jacobian, Mapping | None) or set(log_jacobian or ()) - set(results):
        raise ValueError(f"log_jacobian must be a dict whose keys are among {list(results)}.")
    each: list[Entrant] = []
    for name, result in results.items():
        if not isinstance(result, LOOResult):
            raise ValueError(
                f"results[{name!r}] must be a LOOResult, but is a {type(result).__name__}. Pass "
                "gloo.loo(model), or posterior.loo()."
            )
    scores = [result.pointwise for result in results.values()]
    count, device = sum(part.shape[:-1].numel() for part in scores), scores[0].device
    work, remedy = f"comparing {count:,} models", "Compare fewer at a time"
    require_memory(
        (count, max(part.shape[-1] for part in scores)), _ARRAYS, device, work, "results", remedy
    )
    require_memory((count, count), _MATRICES, device, work, "results", remedy)
    for name, result in results.items():
        own = _members(name, result, device)
        values = (log_jacobian or {}).get(name)
        shared_labels(
            {
                f"results[{name!r}]": result._row_labels,
                f"log_jacobian[{name!r}]": row_labels(values),
            }
        )
        each += own if values is None else [_adjusted(one, values) for one in own]
    if len({one.name for one in each}) < len(each):
        raise ValueError("A batch's members are named like 'name[0]'. Rename the other results.")
    reference = next((one for one in each if one.y is not None), each[0])
    plain = next((one for one in each if one.y is not None and one.log_jacobian is None), reference)
    for one in each:
        _require_same_rows(plain, one)
    for one in each:
        if one is not plain and one.y is not None and plain.y is not None:
            _require_same_targets(plain, one)
    if len(each) > 1 and (old := [one.name for one in each if one.y is None]):
        warn(UserWarning(f"{old} were stored without y, so their targets could not be checked."))
    return each


def _members(name: Hashable, result: LOOResult, device: torch.device) -> list[Entrant]:
    shape, y, censoring, keys, kind = result.pointwise.shape, None, None, None, None
    if predictives := result._predictives:
        checks = result._checks
        y, censoring = (p.reshape(*shape, -1).to(device) for p in (checks.y, checks.censoring))
        keys = checks.keys.to(device)
        kind = ", ".join(dict.fromkeys(own.kind for own in predictives))
    pointwise, observed = result.pointwise.to(device), result.scored.to(device)
    treatment, folds = Treatment.of(result), FoldsUsed.of(result, device)
    p_loo, flagged = result.p_loo, result.flagged.sum(-1)
    return [
        Entrant(
            f"{name}{list(index)}" if index else name,
            pointwise[index],
            observed[index],
            float(p_loo[index]),
            int(flagged[index]),
            0.0 if (error := result.approximation_error) is None else float(error[index]),
            bool(result._diagnostics.of(*findings.ESTIMATOR_FAILS)),
            treatment,
            None if result._groups is None else result._groups.to(device),
            folds,
            None if y is None else y[index],
            None if censoring is None else censoring[index],
            keys,
            kind,
        )
        for index in np.ndindex(*shape[:-1])
    ]


def _adjusted(one: Entrant, given: Any) -> Entrant:
    """A censored or missing y has a probability and no density, so it needs no Jacobian."""
    name, n = f"log_jacobian[{one.name!r}]", len(one.pointwise)
    try:
        values = torch.as_tensor(
            given if isinstance(given, Tensor) else as_array(given).astype(float),
            device=one.pointwise.device,
        )
        shared = values.numel() < n or values.dim() == 0  # one for all, or one for each output
        values = values.detach().double().reshape(1 if shared else n, -1)
        shape = (n, 1 if shared else values.shape[1]) if one.y is None else one.y.shape
        values = values.expand(n, shape[1])
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(
            f"{name} must be log |dz / dy| for each of the {n} targets, or one number for all, "
            "where z is what the model was given. For z = log y, pass -y.log()."
        ) from None
    if one.kind is not None and one.kind != "continuous":
        raise ValueError(f"{name} does not apply to discrete targets, which have no density.")
    dense = one.observed.unsqueeze(1)
    if one.y is not None and one.censoring is not None:
        dense = ~one.y.isnan() & (one.censoring == 0)
    require(values.isfinite() | ~dense, name, values, "finite", "Check the transform at that row.")
    pointwise = one.pointwise + values.where(dense, 0).sum(1)
    return replace(one, pointwise=pointwise, log_jacobian=values)


def _refusal(first: Entrant, second: Entrant, what: str, remedy: str) -> ValueError:
    return ValueError(f"{first.name!r} and {second.name!r} cannot be compared: {what}. {remedy}.")


def _require_same_rows(first: Entrant, second: Entrant) -> None:
    remedy = "Score both on the same rows, in the same order"
    if len(first.pointwise) != len(second.pointwise):
        sizes = f"their targets have {len(first.pointwise)} and {len(second.pointwise)} rows"
        raise _refusal(first, second, sizes, remedy)
    if first.folds.kind or second.folds.kind:
        _require_same_folds(first, second)
    if not torch.equal(first.observed, second.observed):
        raise _refusal(first, second, "their targets are missing at different rows", remedy)
    a, b = first.groups, second.groups
    if (a is None) != (b is None) or (a is not None and b is not None and not torch.equal(a, b)):
        raise _refusal(first, second, "their groups differ", "Pass the same `groups` to both")


def _require_same_folds(first: Entrant, second: Entrant) -> None:
    a, b, remedy = first.folds, second.folds, "Pass the same `splits` and `joint` to both"
    differ = a.keys != b.keys
    if a.joint == b.joint and (a.kind == "entries") == (b.kind == "entries") and not differ.any():
        return
    what = f"their splits differ. One was scored {a.description}, and the other {b.description}"
    if a.description == b.description:
        row = int(differ.nonzero()[0])
        how = "is predicted from other rows" if a.keys[row] and b.keys[row] else "is scored by one"
        what = f"their splits differ. Both were scored {a.description}, but row {row} {how}"
    if a.kind == b.kind == "correlated":
        remedy = "Give both the same groups, with Correlated(size, posterior=gloo.infer(model))"
    elif "folds" in (a.kind, b.kind):
        remedy += ", with a fixed random_state or seed"
    raise _refusal(first, second, what, remedy)


def _spread(values: Tensor) -> Tensor:
    return (values - values.nanmean(0)).abs().nanmean(0).nan_to_num(0)


def _close(first: Tensor, second: Tensor, slack: float = 1) -> Tensor:
    """Within rounding of the value, or of the spread that a transform has worked with.

    Beside a large offset, rounding is no excuse for a difference as large as the spread.
    """
    spread, rounding = _spread(first), 0.1 * _SAME * first.abs()
    rounding = rounding.minimum(_MOST_ROUNDING * spread).where(spread > 1e-7 * rounding, rounding)
    allowed = slack * (rounding + _SAME * spread)
    return ((first - second).abs() <= allowed) | (first.isnan() & second.isnan())


def _reordered(first: Tensor, second: Tensor) -> bool:
    ordered = _close(first.sort(0).values, second.sort(0).values)
    return bool(ordered.all()) and not bool(_close(first, second, slack=10).all())


def _require_same_targets(first: Entrant, second: Entrant) -> None:
    a, b, remedy = first.y, second.y, "Score both on the same rows, in the same order"
    assert a is not None and b is not None  # noqa: PT018
    assert first.keys is not None and second.keys is not None  # noqa: PT018
    if a.shape != b.shape:
        what = f"their targets have {a.shape[1]} and {b.shape[1]} outputs"
        raise _refusal(first, second, what, "Score both on the same outputs")
    transformed = first.log_jacobian is not None or second.log_jacobian is not None
    # Equal labels can hide a change of order, which the inputs then show.
    labels = ((a - a.nanmean(0)) / _spread(a)).nan_to_num(0, 0, 0).sum(1)
    tie = 0 if transformed else torch.pi * labels * _spread(first.keys)
    shuffled = len(first.keys.unique()) > _FEW_KEYS and _reordered(
        first.keys + tie, second.keys + tie
    )
    if shuffled or _reordered(a, b):
        raise _refusal(first, second, "the order of their rows differs", remedy)
    if transformed:
        _check_jacobian(first, second, a, b)
    elif not bool((same := _close(a, b)).all()):
        row, output = (~same).nonzero()[0].tolist()
        values = " and ".join(f"{own[row, output]:.12g}" for own in (a, b))
        what = f"their targets differ, with {values} in row {row}"
        remedy = "Score both on the same y. If one has a transform of y, pass its log_jacobian="
        raise _refusal(first, second, what, remedy)
    assert first.censoring is not None and second.censoring is not None  # noqa: PT018
    if not torch.equal(first.censoring != 0, second.censoring != 0):
        what = "their targets are censored at different rows"
        remedy = (
            "Give both the same `censored`. A likelihood of your own needs that keyword, or a "
            "distribution with a `cdf`"
        )
        raise _refusal(first, second, what, remedy)


def _check_jacobian(first: Entrant, second: Entrant, a: Tensor, b: Tensor) -> None:
    """Between neighbouring targets, the slope of one in the other lies between those given."""
    own, other = (0 if one.log_jacobian is None else one.log_jacobian for one in (first, second))
    a, order = a.sort(0)
    b, stated = b.gather(0, order), (other - own + torch.zeros_like(a)).gather(0, order)
    apart = ~_close(a[1:], a[:-1]) & ~a.diff(dim=0).isnan()
    slope = (b.diff(dim=0) / a.diff(dim=0)).abs().log()
    bounds = torch.stack([stated[1:], stated[:-1]])
    wrong = apart & ~((slope > bounds.amin(0) - 0.02) & (slope < bounds.amax(0) + 0.02))
    if bool((2 * wrong.sum(0) > apart.sum(0)).any()):
        warn(
            ReliabilityWarning(
                f"log_jacobian does not match how the targets of {first.name!r} and "
                f"{second.name!r} relate. Unless the transform differs from row to row, check its "
                "sign, the order of the rows, and that it includes any standardising."
            )
        )

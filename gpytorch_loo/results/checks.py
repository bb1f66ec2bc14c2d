"""Checks on the scale of y: the probability integral transform, intervals and scores."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import (
    ReliabilityWarning,
    entry_name,
    require_choice,
    require_level,
    require_seed,
    warn,
)
from ..gaussian.base import Marginals
from ..likelihoods.quadrature import leading
from ..predictive.crps import crps
from ..predictive.mixture import Predictive
from ..predictive.quantiles import in_range, quantiles, strays
from ..seeding import offspring
from ..validation.spread import average
from ..workers import bar, ticks_to

_SCORES = "crps", "rmse", "brier", "accuracy"


class Score(NamedTuple):
    """A mean over the points and its standard error, as `LOOResult.score` returns them.

    Attributes:
        value: The mean score, with the model's batch shape and any axis for outputs.
        se: Its standard error, which counts groups as the independent terms.

    Example:
        >>> import gpytorch_loo as gloo
        >>> from gpytorch_loo._examples import classifier
        >>> round(gloo.loo(classifier()).score("accuracy").value.item(), 2)
        0.7
    """

    value: Tensor
    se: Tensor


@dataclass(frozen=True)
class Checks:
    """The predictives of a result's models. Answers are (..., n), with any outputs after that."""

    predictives: Sequence[Predictive]
    side_by_side: bool  # whether several models are outputs of the same rows

    def __post_init__(self) -> None:
        if not self.predictives:
            raise ValueError(
                "This result was stored by a version that kept neither y nor its distribution. "
                "Call gloo.loo again, or `loo` of a stored posterior."
            )

    def each(self, function: Callable[[Predictive], Tensor]) -> Tensor:
        """Put the models' answers together. They may have leading axes of their own."""
        with bar(None, "Checking", None, "value") as shown, ticks_to(shown), torch.no_grad():
            parts = [function(own) for own in self.predictives]
        if self.predictives[0].columns:  # a list has no such member
            return parts[0].mT.clone()
        return torch.stack(parts, -1) if self.side_by_side else torch.cat(parts, -1)

    @property
    def has_outputs(self) -> bool:
        """Whether the answers have a last axis for outputs."""
        return self.side_by_side or self.predictives[0].columns

    @property
    def all_labels(self) -> bool:
        """Whether every model is a classifier."""
        return all(own.support.labels for own in self.predictives)

    @property
    def y(self) -> Tensor:
        """With labels from 0, and NaN where it is missing."""
        return self.each(lambda own: own.observed)

    @property
    def censoring(self) -> Tensor:
        """One where y is a lower bound, minus one where it is an upper, and otherwise zero."""
        return self.each(_censoring)

    def pit(self, seed: Any) -> Tensor:
        """Uniform between P(Y < y) and P(Y <= y), or over the side that censoring hides."""
        lower, upper = self.each(_bracket)
        # The seed itself would replay the very numbers from which a simulation made its y.
        seed = offspring(require_seed(seed), 0)
        # Drawn on the CPU, so that a seed gives the same values on every device
        generator = torch.Generator("cpu").manual_seed(seed)
        share = torch.rand(lower.shape, generator=generator, dtype=lower.dtype, device="cpu")
        values = lower.lerp(upper, share.to(lower.device))
        _warn_where(values.isnan() & ~self.y.isnan(), "pit", _UNDEFINED)
        _warn_where(self.each(strays), "pit", _STRAYS)
        return values

    def quantiles(self, levels: Sequence[float]) -> Tensor:
        """On a first axis. Under a transform that falls, they are those of one less each level."""
        self._require_order("An interval")
        values = self.each(lambda own: own.to_user(in_range(own, quantiles(own, levels))))
        _warn_where(values.isnan().any(0), "interval", _UNDEFINED)
        _warn_where(self.each(strays), "interval", _STRAYS)
        return values

    def interval(self, level: Any) -> tuple[Tensor, Tensor]:
        """Between the quantiles that leave (1 - level) / 2 on each side."""
        level = require_level(level)
        first, second = self.quantiles(((1 - level) / 2, (1 + level) / 2))
        return second.where(first > second, first), first.where(first > second, second)

    def pointwise(self, name: Any, moments: Marginals) -> Tensor:
        """The terms whose mean is the score, or its square for "rmse". NaN where y is missing."""
        y = self.y
        if callable(name):
            values = _checked(name(y.clone(), *(part.clone() for part in moments)), y)
        else:
            require_choice("name", name, _SCORES, "a function of (y, mean, variance)")
            values = (
                self._of_labels(name) if name in _SCORES[2:] else self._of_values(name, moments)
            )
        label = name if isinstance(name, str) else "score"
        _warn_where(~values.isfinite() & ~y.isnan(), label, _UNDEFINED)
        return values.masked_fill(y.isnan(), math.nan)

    def score(self, name: Any, moments: Marginals, groups: Tensor | None) -> Score:
        """For each output, if there are several."""
        parts = self.pointwise(name, moments), ~self.y.isnan()
        values, observed = (part.mT if self.has_outputs else part for part in parts)
        mean, error = average(values, observed, groups)
        if name != "rmse":
            return Score(mean, error)
        return Score(
            mean.sqrt(), (error / (2 * mean.sqrt())).where(error.isfinite() & (mean > 0), error)
        )

    def _of_values(self, name: str, moments: Marginals) -> Tensor:
        self._require_order(f"score({name!r})")
        if censored := int(self.censoring.count_nonzero()):
            raise ValueError(
                f"score({name!r}) needs every y, and {censored:,} are censored. Use `elpd` and "
                "`pit()`, which allow for that, or pass a function of your own."
            )
        if name == "rmse":
            y, mean = self.y, moments.mean  # for two classes, that may have a chance for each
            return (y - (mean[..., 1] if mean.dim() > y.dim() else mean)).square()
        values, unsure = self.each(lambda own: torch.stack([p.double() for p in crps(own)]))
        _warn_where(unsure > 0, "crps", "may be too low, or infinite in truth: the tails are heavy")
        _warn_where(self.each(strays), "crps", _STRAYS)
        return values

    def _of_labels(self, name: str) -> Tensor:
        if not self.all_labels:
            remedy = "`elpd` and `pit()`" if bool(self.censoring.any()) else "'crps' or 'rmse'"
            raise ValueError(
                f"score({name!r}) is for classes, and this likelihood's y is a quantity. "
                f"Use {remedy}."
            )

        def terms(own: Predictive) -> Tensor:
            chances = own.chances()
            hits = leading(torch.arange(len(chances), device=own.y.device), own.y) == own.y
            if name == "brier":
                return (chances - hits.to(chances)).square().sum(0) / (1 + own.support.binary)
            best = chances == chances.amax(0)  # a tie is shared
            return (best & hits).to(chances).sum(0) / best.sum(0)

        return self.each(terms)

    def _require_order(self, what: str) -> None:
        if not all(own.support.ordered for own in self.predictives):
            raise ValueError(
                f"{what} needs an ordered y, and these are classes. `mean` has their "
                "probabilities, and score('brier') and score('accuracy') judge them."
            )


_UNDEFINED = (
    "is not finite: the prediction lacks a moment, is flagged, or leaves the values for which the "
    "likelihood's `cdf` or the outcome transform is defined"
)
_STRAYS = (
    "takes the part of the prediction that is beyond the outcome transform's range, over 0.1%, as "
    "lying at its edge. A transform onto all real numbers, such as Log, avoids that"
)


def _censoring(own: Predictive) -> Tensor:
    return torch.zeros_like(own.y) if own.censoring is None else own.censoring


def _bracket(own: Predictive) -> Tensor:
    lower, upper, discrete, *_ = own.support
    values = [own.y - 1, own.y] if discrete else [own.y]
    if not discrete and bool(((own.y == lower) | (own.y == upper)).any()):  # an end may have mass
        values.insert(0, own.y.nextafter(own.y - 1))
    chance, censoring = own.cdf(torch.stack(values)), _censoring(own)
    ends = torch.stack([chance[0].where(censoring >= 0, 0), chance[-1].where(censoring <= 0, 1)])
    return (1 - ends.flip(0)).where(own.reverses(), ends)


def _checked(values: Any, y: Tensor) -> Tensor:
    """What the user's function returned."""
    result = torch.as_tensor(values, device=y.device).detach().to(y) if values is not None else None
    if result is None or result.shape != y.shape:
        got = None if result is None else f"shape {tuple(result.shape)}"
        raise ValueError(
            f"The function must return a value for each y, with shape {tuple(y.shape)}, but "
            f"returned {got}. Leave the averaging to `score`."
        )
    return result


def _warn_where(mask: Tensor, name: str, problem: str) -> None:
    if count := int(mask.sum()):
        first = entry_name(name, tuple(mask.nonzero()[0].tolist()))
        others = f", like {count - 1:,} more," if count > 1 else ""
        warn(ReliabilityWarning(f"{first}{others} {problem}."))

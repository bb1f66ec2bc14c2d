"""Every fold's EP fixed point, with few factorisations or none.

A sweep needs all n marginals of the fold. Its means are one product with its covariance. Its
precisions are two more, to first order in the changes of the sites. Where a bound says that the
higher orders matter, the fold is factorised, they are measured, and the sweeps go on with them.
"""

import torch
from torch import Tensor

from ...gaussian.base import Marginals, Prior, Sites, Summary
from ...gaussian.folds import Folds
from ...gaussian.triangular import dot, zeros_like
from ...likelihoods.density import Density
from ..parallel import parallel_ep
from ..sweep import Iterate
from .base import (
    MAX_STEPS,
    Change,
    Estimate,
    FoldSolver,
    State,
    extrapolate,
    held_out_mean,
    held_out_variance,
    settle,
)
from .response import SiteResponse

_FACTORISED_ENTRIES = 2**19  # at a time
_MAX_ROUNDS = 8
_ROUGH = 3e-3
_NO_VARIANCE = 1e-100
_SKIPPED_NATS = 0.07  # about the most that the skipped second sweeps add up to
_STILL_TO_COME = 0.5  # of the second sweep
_LOOSENESS = 100  # of the bound, beside the errors measured at the held-out points


class EPFolds(FoldSolver):
    """Exact LOO for EP."""

    def __init__(
        self,
        prior: Prior,
        density: Density,
        summary: Summary,
        power: Tensor | None,
        tolerance: float,
    ) -> None:
        self.prior, self.density, self._tolerance = prior, density, tolerance
        self.power = 1.0 if power is None else power
        self.centre = summary.cavity(self.power)
        self.response = SiteResponse(density, self.centre, power, tolerance)

    def first_steps(self, folds: Folds) -> Estimate:
        zeros = zeros_like(folds.mean)
        sweep = _FoldSweeper(self, folds, zeros)
        first = sweep.update(zeros, zeros, folds.mean, zeros)[0]
        # The new precisions move the other cavities' variances. That changes the held-out score by
        # about the strain, with the same sign in every fold, so it takes a second sweep.
        needed = sweep.strain(first[0]) > _SKIPPED_NATS / first.shape[-1]
        going, second = needed.flatten(1).any(1).nonzero().squeeze(1), torch.zeros_like(first)
        if len(going):
            sweep = _FoldSweeper(self, folds.take(going), zeros[: len(going)])
            second[:, going] = sweep.update_at(*first[:, going])[0].where(needed[going], 0)
        return extrapolate(folds, Change(*first.add_(second)), Change(*second), _STILL_TO_COME)

    def solve(self, folds: Folds) -> tuple[Marginals, Tensor]:
        # Under fractional EP, only a plain refit can tell what power a fold needs.
        whole = folds.proper & (self.power == 1)
        if not bool(whole.any()):
            return folds.held_out, whole
        zeros = zeros_like(folds.mean)
        state = self._converge(folds, zeros, zeros, zeros)
        (_, precision, weights), found = settle(
            folds, state, self._round, _LOOSENESS * self._tolerance, wanted=3, max_steps=_MAX_ROUNDS
        )
        mean = held_out_mean(folds, weights)
        variance, proper = held_out_variance(folds, precision, self._tolerance)
        return Marginals(mean, variance), whole & found & proper

    def _converge(self, folds: Folds, anchor: Tensor, weights: Tensor, higher: Tensor) -> State:
        """Sweep from the changes at which the `higher` orders were measured."""
        sweep, old = _FoldSweeper(self, folds, higher), folds.summary.sites.precision
        first = sweep(torch.stack([old + anchor, weights]))
        # A fold whose second order is plainly too large needs to converge only as far as that.
        strain = sweep.strain(first.update[0])
        rough = strain > 3 * _LOOSENESS * self._tolerance
        tolerance = (0.1 * strain).clamp_max(_ROUGH).where(rough, 0).clamp_min(self._tolerance)
        best = parallel_ep(sweep, first, tolerance)
        precision, weights = best.sites[0] - old, best.sites[1]
        # The second order is at most the norm of the change times what it does at first order.
        size = precision.abs()
        norm = dot(size, folds.squared_times(size)).clamp_min(0).sqrt()
        moved = folds.squared_times((precision - anchor).abs()) / sweep.variance
        # After a large change the rounds converge slowly, and the later ones add up.
        bound = norm * moved.amax(-1, keepdim=True) * (2 * norm).pow(3).clamp_min(1)
        bound = torch.maximum(bound, _LOOSENESS * best.residual)
        return bound.where(best.residual <= tolerance, torch.nan), precision, weights, higher

    def _round(self, folds: Folds, state: State) -> State:
        _, precision, weights, _ = state
        sites = folds.drop_(folds.summary.sites.precision + precision)
        size = max(1, _FACTORISED_ENTRIES // (sites[0].numel() * sites.shape[-1]))
        cavities = []
        for part in sites.split(size):
            summary = self.prior.condition(Sites(part, torch.zeros_like(part))).summary
            cavity = summary.retained / summary.marginals.variance.clamp_min(_NO_VARIANCE)
            cavities.append(cavity.where(summary.valid.unsqueeze(-1), torch.nan))
        sweep = _FoldSweeper(self, folds, zeros_like(precision))
        higher = torch.cat(cavities) - sweep.cavity_precision(sweep.others(precision))
        return self._converge(folds, precision, weights, higher)


class _FoldSweeper:
    """Sweeps whose "sites" are the precisions, and the weights w in mean = cavity mean + F w."""

    def __init__(self, solver: EPFolds, folds: Folds, higher: Tensor) -> None:
        self._solver, self._folds, self._higher = solver, folds, higher
        self.density, self._steps = solver.density, 0
        summary, widening = folds.summary, folds.widening
        self.variance = (summary.marginals.variance + widening).clamp_min_(_NO_VARIANCE)
        self._retained = summary.retained - summary.sites.precision * widening

    @property
    def exhausted(self) -> bool:
        return self._steps >= MAX_STEPS

    def others(self, precision: Tensor) -> Tensor:
        """What the changes of the other sites add to each marginal's precision."""
        own = self.variance.square()
        return self._folds.squared_times(precision).div_(own).sub_(precision) + self._higher

    def cavity_precision(self, others: Tensor) -> Tensor:
        return others.addcdiv(self._retained, self.variance)

    def update(
        self, precision: Tensor, weights: Tensor, mean: Tensor, others: Tensor
    ) -> tuple[Tensor, Tensor]:
        """What moment matching adds to the precisions and weights, stacked; and the variances.

        It is NaN for a fold with an improper cavity.
        """
        solver, folds, summary = self._solver, self._folds, self._folds.summary
        sites = summary.sites.precision + precision
        slope = (summary.weights + weights).addcmul_(
            summary.sites.precision, summary.marginals.mean - mean
        )
        without = self.cavity_precision(others)
        width = 1 / (without + (1 - solver.power) * sites)
        cavity = Marginals(mean.addcmul(width, slope * solver.power, value=-1), width)
        # A held-out point has no site to match, and a failed fold's results are discarded.
        for part, centre in zip(cavity, solver.centre, strict=True):
            part.scatter_(-1, folds.members.index, folds.members.pick(centre))
        proper = (cavity.variance.amin(-1, keepdim=True) >= 0) & _finite(*cavity)
        if not bool(proper.all()):
            cavity = cavity.where(proper, solver.centre)
        new, at_centre = solver.response(cavity)
        pull = at_centre.addcmul_(new, solver.centre.mean - mean).sub_(slope)
        # A changed site moves its own mean, which takes back some of its pull.
        stiffness = (new - summary.sites.precision).mul_(self.variance).add_(1).clamp_min_(0.1)
        update = torch.stack([folds.drop_(new.sub_(sites)), folds.drop_(pull.div_(stiffness))])
        variance = folds.drop_(without.add_(sites).reciprocal_())
        return update.masked_fill_(~proper, torch.nan), variance

    def update_at(self, precision: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """`update`, with the three matrix products that it takes."""
        mean = self._folds.times(weights.unsqueeze(-2)).squeeze(-2).add_(self._folds.mean)
        return self.update(precision, weights, mean, self.others(precision))

    def strain(self, precision: Tensor) -> Tensor:
        """The squared size of a change of the precisions, relative to the marginals'."""
        relative = precision * self.variance
        return dot(relative, relative)

    def __call__(self, sites: Tensor) -> Iterate:
        self._steps += 1
        update, variance = self.update_at(sites[0] - self._folds.summary.sites.precision, sites[1])
        proper = _finite(*update)
        update.nan_to_num_(0, 0, 0)
        return Iterate(sites, update, zeros_like(variance), variance, proper)


def _finite(first: Tensor, second: Tensor) -> Tensor:
    return (first.sum(-1, keepdim=True) + second.sum(-1, keepdim=True)).isfinite()

"""Every fold's mode, by nonlinear conjugate gradients from its cavity.

With F the fold's cavity covariance, the mode is its cavity mean plus F w, where w is what the
likelihood's slope there exceeds the old sites' by. A step is one product with F.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...gaussian.base import Marginals, Prior
from ...gaussian.folds import Folds
from ...gaussian.iterative import add_product
from ...gaussian.triangular import dot, ratio, zeros_like
from ...likelihoods.density import Density
from .base import Change, Extrapolation, FoldSolver
from .estimate import extrapolate
from .steps import MAX_STEPS, State, fresh_search, held_out_mean, held_out_variance, settle

_STILL_TO_COME = 0.3  # of the first step
_CANCELLED = 1e-4  # a share of the squared direction
_HIDDEN = 1e-8  # a share of the squared gradient
_DRIFT = 1e-6  # standard deviations
_BASIN = 0.05  # a residual at which the search has chosen its mode


@dataclass(frozen=True)
class LaplaceFolds(FoldSolver):
    """Exact LOO for Laplace's method."""

    prior: Prior
    density: Density
    mode: Tensor
    tolerance: float

    def first_steps(self, folds: Folds) -> Extrapolation:
        latent, weights = self._start(folds)
        precision, wanted = self._change(folds, latent)
        # Each site moves its own marginal, which takes back some of its change.
        stiffness = (precision * folds.variance).add_(1).clamp_min_(0)
        step = Change(precision.div_(stiffness), wanted.sub_(weights).div_(stiffness))
        return extrapolate(
            folds, Change(step.precision, weights + step.weights), step, _STILL_TO_COME
        )

    def precision_after(self, shift: Tensor) -> Tensor:
        return self.density.slope_and_curvature(self.mode + shift)[1]

    def solve(self, folds: Folds) -> tuple[Marginals, Tensor]:
        mean, precision, found = self._modes(folds, self.tolerance)
        variance, proper = held_out_variance(folds, precision, self.tolerance)
        return Marginals(mean, variance), found & proper

    def _modes(self, folds: Folds, tolerance: float) -> tuple[Tensor, Tensor, Tensor]:
        """The held-out means, the change of the precisions, and where the mode was reached."""
        zeros, variance = zeros_like(folds.mean), folds.variance
        # A slope moves its point by so many standard deviations, and widths of the likelihood.
        scale = variance.sqrt().add_(variance / self._width())
        start = self._state(folds, *self._start(folds), variance, scale, zeros, zeros)
        state, found = settle(folds, start, self._step, tolerance, wanted=5)
        _, weights, gradient, precision, latent = state
        # The latent values and w are updated apart, so rounding could have parted them.
        drift = held_out_mean(folds, weights) - folds.members.pick(latent)
        together = (drift.square() <= _DRIFT**2 * folds.held_out.variance).all(-1, keepdim=True)
        return held_out_mean(folds, weights + gradient), precision, found & together

    def _width(self) -> Tensor | float:
        return self.density.landmark.width

    def _diagonal(self, precision: Tensor) -> Tensor:
        return precision

    def _start(self, folds: Folds) -> tuple[Tensor, Tensor]:
        """Latent values in the basin of the fold's mode, and their w."""
        if self.density.log_concave:
            return folds.mean, zeros_like(folds.mean)
        search = fresh_search(self.prior, self.density, folds)
        settled = search.run(_BASIN, MAX_STEPS)
        latent = search.latent.where(settled, torch.nan)
        # Under a singular prior, its inexact steps can leave weights at the held-out points.
        return latent, search.weights.where(folds.mask, excess(folds, search.weights, latent))

    def _change(self, folds: Folds, latent: Tensor) -> Change:
        slope, curvature = self.density.slope_and_curvature(latent)
        return Change(
            folds.drop_(curvature - folds.summary.sites.precision), excess(folds, slope, latent)
        )

    def _state(self, folds: Folds, latent: Tensor, weights: Tensor, *rest: Tensor) -> State:
        """`rest` is the cavity's variances, the residual's scale and the last direction."""
        variance, scale, *_ = rest
        precision, wanted = self._change(folds, latent)
        gradient = wanted.sub_(weights)
        moves = (
            (self._diagonal(precision) * variance).add_(1).reciprocal_().mul_(gradient).mul_(scale)
        )
        return moves.abs_().amax(-1, keepdim=True), weights, gradient, precision, latent, *rest

    def _step(self, folds: Folds, state: State) -> State:
        """A Newton step along a direction that the present Hessian makes conjugate to the last."""
        _, weights, gradient, precision, latent, variance, scale, in_latent, in_weights = state
        search = folds.times(gradient.unsqueeze(-2)).squeeze(-2)
        size, image = dot(gradient, search), add_product(in_weights, precision, in_latent)
        conjugate = -ratio(dot(search, image), dot(in_latent, image))
        # Where the fold moves along one line, the new direction cancels to rounding: start afresh.
        overlap = 2 * dot(gradient, in_latent) + conjugate * dot(in_latent, in_weights)
        # A singular prior hides part of the gradient from the search. A whole step removes it.
        hidden = size < _HIDDEN * dot(gradient.square(), variance)
        conjugate.masked_fill_(hidden | (size + conjugate * overlap < _CANCELLED * size), 0)
        in_latent = search.addcmul_(in_latent, conjugate)
        in_weights = gradient.addcmul(in_weights, conjugate)
        curvature = dot(in_latent, add_product(in_weights, precision, in_latent))
        length = ratio(dot(gradient, in_latent), curvature).masked_fill(hidden, 1)
        latent, weights = latent.addcmul(in_latent, length), weights.addcmul(in_weights, length)
        return self._state(folds, latent, weights, variance, scale, in_latent, in_weights)


def excess(folds: Folds, slope: Tensor, latent: Tensor) -> Tensor:
    """What a slope at these latent values exceeds the old sites' by."""
    summary = folds.summary
    excess = (latent - summary.marginals.mean).mul_(summary.sites.precision)
    return folds.drop_(excess.sub_(summary.weights).add_(slope))

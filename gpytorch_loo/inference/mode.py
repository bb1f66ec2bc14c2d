"""The search for the posterior mode, by Newton's method in the weights: f = m + K weights."""

import contextlib
import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from ..errors import NumericalError, require
from ..gaussian.base import Prior, Sites, Step
from ..likelihoods.density import Density
from ..likelihoods.quadrature import leading
from .rule import require_proper

ROUGH_MODE = (2.0, 12)  # the tolerance and steps of a search that only starts EP
_LENGTHS = (0.0, 1.0, 0.5, 1.5, 2.0, 4.0)  # the step lengths that the line search tries first
_SHORTER_LENGTHS = (0.0, *(0.25**power for power in range(1, 25)))
_ROUNDING = 1e-6  # nats; a log likelihood of large counts is a difference of huge terms
_STEEP = 30.0  # a slope, in nats per width of the likelihood
_APPROACHES = _RETREATS = 8  # the most jumps from a steep start, and the most shortenings of a step
_NEAR = 1.0  # a Newton decrement below which EM has chosen its mode
_STATIONARY = 1e-3  # a Newton decrement below which an indefinite point counts as a saddle
_START_SHARPNESS = 1e4  # the largest starting precision, as a multiple of the prior's


def cold_starts(prior: Prior, density: Density) -> Iterator[Sites]:
    """Yield initial sites for EP or variational inference, the most promising first."""
    if density.smooth:
        with contextlib.suppress(NumericalError):  # sweeps can start without a mode
            search = ModeSearch(prior, density, None)
            search.run(*ROUGH_MODE)
            yield search.sites(safe=not density.log_concave)
    location, width = density.landmark
    precision = torch.minimum(width**-2, _START_SHARPNESS / prior.variance)  # a step has no width
    yield Sites(precision, precision * location)
    yield Sites.flat(prior.mean)


class ModeSearch:
    """Maximises log p(y | f) + log p(f), with a line search for each member of the batch.

    If the likelihood is not log-concave, the step's precision moves from EM's safe curvature to
    Newton's as the search converges (Vanhatalo, Jylanki and Vehtari 2009). The weight of the safe
    curvature is called the caution. Scalars have shape (..., 1).
    """

    def __init__(self, prior: Prior, density: Density, start: Sites | None) -> None:
        self._prior, self._density, self._solver = prior, density, prior.solver()
        self.steps = 0
        self.weights, self.latent = torch.zeros_like(prior.mean), prior.mean
        self.slope, self.curvature = density.slope_and_curvature(prior.mean)
        self._objective = self._log_joint(self.weights, self.latent)
        self._caution = torch.full_like(self._objective, float(not density.log_concave))
        if start is not None:
            self._try(start)
        self._approach()
        require(
            (density.log_prob(self.latent) + self.slope + self.curvature).isfinite(),
            "the prior mean",
            prior.mean,
            "a value near which the likelihood of y is finite and has two derivatives",
            "Rescale y, or start the mean and the likelihood's parameters nearer to the data.",
            NumericalError,
        )

    def run(self, tolerance: float, max_steps: int) -> Tensor:
        """Step until the estimated residual is within the tolerance; return which members are."""
        while True:
            settled = self._step() <= tolerance
            if self.steps >= max_steps or bool(settled.all()):
                return settled

    def sites(self, *, safe: bool = False) -> Sites:
        """Return the sites of the likelihood's Taylor expansion at the current point.

        With `safe`, the precisions are non-negative and the posterior mean is the current point.
        """
        if safe:
            precision = self._density.safe_curvature(self.latent, self.curvature)
            return Sites(precision, precision * self.latent + self.weights)
        return Sites(self.curvature, self.curvature * self.latent + self.slope)

    def _move(self, weights: Tensor, latent: Tensor, wanted: Tensor) -> Tensor:
        """Move the wanted members whose derivatives stay finite, and return a mask of them."""
        slope, curvature = self._density.slope_and_curvature(latent)
        moved = wanted & (slope + curvature).isfinite().all(-1, keepdim=True)
        self.weights = weights.where(moved, self.weights)
        self.latent = latent.where(moved, self.latent)
        self.slope = slope.where(moved, self.slope)
        self.curvature = curvature.where(moved, self.curvature)
        self._objective = self._log_joint(self.weights, self.latent)
        return moved

    def _log_joint(self, weights: Tensor, latent: Tensor) -> Tensor:
        terms = self._density.log_prob(latent) - 0.5 * weights * (latent - self._prior.mean)
        return terms.sum(-1, keepdim=True).nan_to_num(-math.inf, -math.inf, -math.inf)

    def _approach(self) -> None:
        """Jump from a start where the likelihood is steep to a point nearer the data.

        Far up an exponential, Newton's method gains only one width of the likelihood in each step.
        So the landmarks are used as Gaussian observations, with growing precision in the rows where
        the likelihood is still too steep.
        """
        location, width = self._density.landmark
        easy = ((self.slope * width).abs() < _STEEP) & self._objective.isfinite()
        if bool((self.slope == 0).any()):  # a clamp can make the slope zero far from the peak
            shortfall = self._density.log_prob(location) - self._density.log_prob(self.latent)
            easy = easy & ~((self.slope == 0) & (shortfall > 1))
        if bool(easy.all()):
            return
        precision = width**-2
        for _ in range(_APPROACHES):
            latent = self._try(Sites(precision, precision * location))
            _, curvature = self._density.slope_and_curvature(latent)
            steep = ~(curvature * width.square() < _STEEP**2)
            if not bool(steep.any()):
                return
            precision = precision * (1 + 9 * steep)

    def _try(self, sites: Sites) -> Tensor:
        """Return the posterior mean under these sites, and move there if the objective rises."""
        mean = self._prior.mean
        step = self._solver(sites.precision.expand_as(mean), sites.shift - sites.precision * mean)
        latent = mean + step.latent
        better = step.valid[..., None] & (self._log_joint(step.weights, latent) > self._objective)
        self._move(step.weights, latent, better)
        return latent

    def _step(self) -> Tensor:
        """Take one step, and return an estimate of the residual after it."""
        self.steps += 1
        gradient, before = self.slope - self.weights, self.curvature
        step, precision, caution, saddle = self._direction(gradient)
        decrement = (gradient * step.latent).sum(-1, keepdim=True).abs().sqrt()
        length = self._line_search(step).masked_fill(saddle, 1)
        pending = length > 0
        for _ in range(_RETREATS):
            there = self.weights + length * step.weights, self.latent + length * step.latent
            pending = pending & ~self._move(*there, pending)
            if not bool(pending.any()):
                break
            length = torch.where(pending, 0.25 * length, length)
        if not self._density.log_concave:
            relaxed = (0.25 * caution).masked_fill(caution < 0.1, 0)
            self._caution = torch.where(decrement < _NEAR, relaxed, caution)

        # 1 / |precision| and the prior variance each stand in for the posterior variance.
        variance = torch.minimum(self._prior.variance, 1 / precision.abs())
        change = ((self.curvature - before).abs() * variance).amax(-1, keepdim=True)
        inexactness = 1e-3 + decrement.clamp_max(0.1)  # the relative error of an iterative solver
        estimate = change * (change + inexactness) + decrement * (length != 1) * (length != 0)
        return estimate.masked_fill(caution > 0, math.inf)

    def _direction(self, gradient: Tensor) -> tuple[Step, Tensor, Tensor, Tensor]:
        """Return an uphill step, its precision, its caution, and a mask of members at a saddle."""
        saddle = torch.zeros_like(self._caution, dtype=torch.bool)
        safe = self._density.safe_curvature(self.latent, self.curvature)
        caution = self._caution
        precision = torch.lerp(self.curvature, safe, caution)
        step = self._solver(precision, gradient)
        if bool(step.valid.all()):
            return step, precision, caution, saddle
        indefinite = ~step.valid[..., None]
        caution = torch.where(indefinite, 0.5 + 0.5 * (caution >= 0.5), caution)
        precision = torch.where(
            indefinite, torch.lerp(self.curvature, safe, caution).abs(), precision
        )
        step = self._solver(precision, gradient)
        require_proper(step.valid)
        saddle = indefinite & ((gradient * step.latent).sum(-1, keepdim=True) < _STATIONARY**2)
        if bool(saddle.any()):
            # Symmetric data can hold the search exactly between two modes. Push it off, in a
            # direction without a pattern.
            order = torch.arange(1, gradient.shape[-1] + 1, device=gradient.device)
            push = 0.1 * (-self.curvature).clamp_min(0).sqrt() * order.square().to(gradient).sin()
            step = self._solver(precision, gradient + saddle * push)
        return step, precision, caution, saddle

    def _line_search(self, step: Step) -> Tensor:
        """Return the best of several step lengths, tried at once, or zero if none goes uphill."""
        # Within rounding the objective cannot choose, and the full step is the right one.
        slack = _ROUNDING * (1 + 1e-6 * self._objective.abs())

        def best(lengths: Tensor) -> Tensor:
            values = self._log_joint(
                self.weights + lengths * step.weights, self.latent + lengths * step.latent
            )
            index = (values + slack * (lengths == 1)).argmax(0, keepdim=True)
            return lengths.expand_as(values).gather(0, index)[0]

        def column(values: Iterable[float]) -> Tensor:
            return leading(slack.new_tensor(list(values)), slack)

        length = best(column(_LENGTHS))
        if bool((length > 0).all()):
            return length
        # The step runs into a steep wall of the likelihood. Stop close to the wall, so that the
        # next step sees its curvature.
        short = best(column(_SHORTER_LENGTHS))
        for reach in (4.0, 4 ** (1 / 8), 4 ** (1 / 64), 4 ** (1 / 512)):
            short = best(short * reach ** (column(range(-8, 9)) / 8))
        return length.where(length > 0, short)

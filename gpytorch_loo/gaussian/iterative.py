"""Newton steps for a dense prior, by conjugate gradients where they beat a factorisation."""

from collections.abc import Callable

import torch
from torch import Tensor

from .base import Step
from .factor import DenseFactor, site_roots
from .triangular import cholesky_, diagonal, dot, times

_MIN_POINTS = 400
_STRIDE, _MIN_RANK, _MAX_RANK = 20, 48, 128
_MAX_ITERATIONS = 30  # about the cost of one factorisation
_JITTER = 1e-10  # it reaches the preconditioner only, never the solution


class DenseSolver:
    """Solves (I + T K) weights = residual for a sequence of T.

    Conjugate gradients on B = I + S K S, preconditioned by a Nystrom approximation of K,
    serve for as long as they converge quickly. Otherwise each step factorises B.
    """

    def __init__(self, covariance: Tensor) -> None:
        self._covariance = covariance
        self._features = _nystrom(covariance) if covariance.shape[-1] >= _MIN_POINTS else None

    def __call__(self, precision: Tensor, residual: Tensor) -> Step:
        valid, weights = torch.ones_like(residual[..., 0], dtype=torch.bool), None
        if self._features is not None and bool((precision >= 0).all()):
            weights = self._conjugate_gradients(self._features, precision, residual)
            if weights is None:
                self._features = None
        if weights is None:
            factor = DenseFactor(self._covariance, precision)
            valid, weights = factor.valid, factor.solve(residual)
        return Step(weights, times(self._covariance, weights), valid)

    def _conjugate_gradients(
        self, features: Tensor, precision: Tensor, residual: Tensor
    ) -> Tensor | None:
        variance = diagonal(self._covariance)
        roots = site_roots(precision, variance)
        precondition = _preconditioner(features, roots)
        if precondition is None:
            return None
        # At a weak site the weight is nearly the residual. Starting there keeps the huge
        # residual / S out of the right-hand side.
        weights = residual * (precision * variance < 1)
        pull = times(self._covariance, residual)
        error = (residual - weights) / roots - roots * times(self._covariance, weights)
        direction, previous = torch.zeros_like(error), torch.ones_like(error[..., :1])
        tiny = torch.finfo(error.dtype).tiny
        for _ in range(_MAX_ITERATIONS):
            # |error| bounds the step's error in the norm in which its square is `size`.
            size = dot(pull, weights)
            active = ~(dot(error, error) <= (size * size.clamp(1e-6, 1e-2)).clamp_min(1e-24))
            if not bool(active.any()):
                return weights
            search = precondition(error)
            current = dot(error, search)
            direction = search + current / previous.clamp_min(tiny) * direction
            scaled = roots * direction
            image = direction + roots * times(self._covariance, scaled)
            length = active * current / dot(direction, image).clamp_min(tiny)
            weights, error, previous = weights + length * scaled, error - length * image, current
        return None


def _nystrom(covariance: Tensor) -> Tensor | None:
    """Z of shape (..., rank, n) with Z' Z near K, from evenly spaced rows."""
    n = covariance.shape[-1]
    stride = max(min(_STRIDE, n // _MIN_RANK), n // _MAX_RANK)
    rows = covariance[..., ::stride, :]
    core = rows[..., ::stride].clone(memory_format=torch.contiguous_format)
    diagonal(core).add_(_JITTER * diagonal(covariance).amax(-1, keepdim=True))
    if not bool(cholesky_(core).all()):
        return None
    features: Tensor = torch.linalg.solve_triangular(core, rows, upper=False)
    return features.contiguous()


def _preconditioner(features: Tensor, roots: Tensor) -> Callable[[Tensor], Tensor] | None:
    """Multiplication by (I + S Z' Z S)^-1, by the Woodbury identity."""
    scaled = features * roots.unsqueeze(-2)
    core = scaled @ scaled.mT
    diagonal(core).add_(1)
    if not bool(cholesky_(core).all()):
        return None

    def apply(vector: Tensor) -> Tensor:
        inner = torch.cholesky_solve(times(scaled, vector).unsqueeze(-1), core.mT, upper=True)
        return vector - times(scaled.mT, inner.squeeze(-1))

    return apply

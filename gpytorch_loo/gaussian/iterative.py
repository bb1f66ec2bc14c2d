"""Newton steps by conjugate gradients, for problems where they are faster than a factorisation."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .base import Step
from .dense import DenseFactor
from .triangular import cholesky_, diagonal, dot, ratio, site_roots, times, zeros_like


def add_product(base: Tensor, change: Tensor, vector: Tensor) -> Tensor:
    """Return base + D vector, where `change` holds D's diagonal or its (..., n, c, c) blocks."""
    if change.dim() <= vector.dim():
        return base.addcmul(change, vector)
    rows = vector.unflatten(-1, change.shape[-3:-1])
    return base + torch.einsum("...ab,...b->...a", change, rows).flatten(-2)


class Search(NamedTuple):
    """Conjugate gradients for C^-1 + D, with the covariance C as preconditioner and D diagonal.

    Each direction is kept twice, as latent values and as weights with latent = C weights, so that C
    is never inverted. Vectors are (..., n), and scalars (..., 1).
    """

    error: Tensor  # the residual of the linear system
    latent: Tensor  # the last search direction
    weights: Tensor  # the same direction as weights: C^-1 latent
    size: Tensor  # error' C error, before the last step
    length: Tensor  # of the last step; negative if the matrix is not positive definite

    @staticmethod
    def start(error: Tensor) -> "Search":
        """Return the state at the solution zero, where the residual is the right-hand side."""
        vector, scalar = zeros_like(error), zeros_like(error[..., :1])
        return Search(error, vector, vector, scalar, scalar)

    @property
    def gain(self) -> Tensor:
        """The last step's increase in the inner product of the solution and the right-hand side."""
        return self.length * self.size

    def step(self, product: Tensor, change: Tensor) -> "Search":
        """Return the next state. `product` is C times `error` and is overwritten; `change` is D."""
        size = dot(self.error, product).clamp_min(0)
        conjugate = ratio(size, self.size)
        latent = product.addcmul_(self.latent, conjugate)
        weights = self.error.addcmul(self.weights, conjugate)
        image = add_product(weights, change, latent)
        length = ratio(size, dot(latent, image))
        return Search(self.error.addcmul(image, length, value=-1), latent, weights, size, length)


_MIN_POINTS = 400  # for fewer rows, every step is a factorisation
# the Nystrom approximation takes every _STRIDE-th row, within these limits on its rank
_STRIDE, _MIN_RANK, _MAX_RANK = 20, 48, 128
_MAX_ITERATIONS = 30  # about the cost of one factorisation
_JITTER = 1e-10  # it affects only the preconditioner, never the solution


class DenseSolver:
    """Solves (I + T K) weights = residual for a sequence of diagonal site precisions T.

    With S = T^(1/2), it runs conjugate gradients on B = I + S K S, preconditioned by a Nystrom
    approximation of K. Once they fail to converge quickly, every later step factorises B.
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
            # `size` is the step's squared norm under K^-1 + T, and |error| bounds its error there.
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
    """Return Z of shape (..., rank, n) with Z' Z near K, or None if the factorisation fails."""
    n = covariance.shape[-1]
    stride = max(min(_STRIDE, n // _MIN_RANK), n // _MAX_RANK)
    rows = covariance[..., ::stride, :]
    core = rows[..., ::stride].clone(memory_format=torch.contiguous_format)
    diagonal(core).add_(_JITTER * diagonal(covariance).amax(-1, keepdim=True))
    if not bool(cholesky_(core).all()):
        return None
    return torch.linalg.solve_triangular(core, rows, upper=False).contiguous()


def _preconditioner(features: Tensor, roots: Tensor) -> Callable[[Tensor], Tensor] | None:
    """Return a function that multiplies by (I + S Z' Z S)^-1, by the Woodbury identity."""
    scaled = features * roots.unsqueeze(-2)
    core = scaled @ scaled.mT
    diagonal(core).add_(1)
    if not bool(cholesky_(core).all()):
        return None

    def apply(vector: Tensor) -> Tensor:
        inner = torch.cholesky_solve(times(scaled, vector).unsqueeze(-1), core.mT, upper=True)
        return vector - times(scaled.mT, inner.squeeze(-1))

    return apply

"""Conjugate gradients for a covariance C whose precision gains a diagonal D.

The matrix is C^-1 + D and the preconditioner is C. Each direction is kept twice, as latent
values and as weights, with latent = C weights, so that C is never inverted.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .triangular import dot, ratio, zeros_like


def add_product(base: Tensor, change: Tensor, vector: Tensor) -> Tensor:
    """base + D vector. D is a diagonal, or its (..., n, c, c) blocks if it has more axes."""
    if change.dim() <= vector.dim():
        return base.addcmul(change, vector)
    rows = vector.unflatten(-1, change.shape[-3:-1])
    return base + torch.einsum("...ab,...b->...a", change, rows).flatten(-2)


class Search(NamedTuple):
    """The state of the iteration. Vectors are (..., n), and scalars (..., 1)."""

    error: Tensor  # what is left of the right-hand side
    latent: Tensor  # the last direction
    weights: Tensor
    size: Tensor  # error' C error, before the last step
    length: Tensor  # of that step; negative if the matrix is not positive definite

    @staticmethod
    def start(error: Tensor) -> "Search":
        """At zero, with this right-hand side."""
        vector, scalar = zeros_like(error), zeros_like(error[..., :1])
        return Search(error, vector, vector, scalar, scalar)

    @property
    def gain(self) -> Tensor:
        """What the last step added to the solution's product with the right-hand side."""
        return self.length * self.size

    def step(self, product: Tensor, change: Tensor) -> "Search":
        """Take a step, given C times `error`, which is overwritten, and D."""
        size = dot(self.error, product).clamp_min(0)
        conjugate = ratio(size, self.size)
        latent = product.addcmul_(self.latent, conjugate)
        weights = self.error.addcmul(self.weights, conjugate)
        image = add_product(weights, change, latent)
        length = ratio(size, dot(latent, image))
        return Search(self.error.addcmul(image, length, value=-1), latent, weights, size, length)

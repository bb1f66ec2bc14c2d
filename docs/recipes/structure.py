"""A covariance structure: a stationary kernel on an even grid, whose matrix is Toeplitz.

The kernel is evaluated n times instead of n^2. Register it as
`STRUCTURES[EvenGridKernel] = lambda gp, snapshot: ToeplitzSource(gp)`.
"""

from dataclasses import dataclass

import torch
from gpytorch.kernels import ScaleKernel

from gpytorch_loo.gaussian.base import Prior
from gpytorch_loo.models.forward import to_dense
from gpytorch_loo.models.source import DenseSource


class EvenGridKernel(ScaleKernel):
    """By using it as the whole kernel, a user promises that the rows of x are evenly spaced."""


@dataclass(frozen=True)
class ToeplitzPrior(Prior):
    """`mean` and `matrix` are all that is required. To save memory too, override `condition`."""

    mean: torch.Tensor
    first_row: torch.Tensor

    def matrix(self):
        rows = torch.arange(self.shape[-1], device=self.mean.device)
        return self.first_row[..., (rows - rows.unsqueeze(-1)).abs()]

    @property
    def variance(self):  # a shortcut: the default would build the matrix
        return self.first_row[..., :1].expand_as(self.first_row)


class ToeplitzSource(DenseSource):
    """Makes the prior from what `forward` returned."""

    def structured(self, mean, lazy):
        return ToeplitzPrior(mean, to_dense(lazy[..., :1, :]).squeeze(-2))

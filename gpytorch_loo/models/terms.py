"""The covariance that `forward` returns, as a sum of kernels that have not been evaluated."""

from typing import Any, NamedTuple

import torch
from gpytorch import kernels
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import SumLinearOperator
from torch import Tensor

from .forward import can_tile, evaluate_kernel
from .modules import keeps_forward

Index = Tensor | slice


class KernelTerm(NamedTuple):
    """`scale` times a kernel that is neither a plain sum nor a plain `ScaleKernel`."""

    scale: Tensor | float  # (..., 1, 1)
    kernel: kernels.Kernel
    x: Tensor  # (..., n, d), cut to the kernel's active dimensions
    params: dict[str, Any]

    def at(self, rows: Index) -> "KernelTerm":
        """Return the term at some of its rows."""
        return self._replace(x=self.x[..., rows, :])

    def operator(self) -> Any:
        """Return the kernel's own answer, without the scale: a tensor or a `LinearOperator`."""
        return self.kernel.forward(self.x, self.x, diag=False, **self.params)

    def between(self, rows: Index, columns: Index) -> Tensor:
        """Return the covariance of two sets of rows."""
        first = self.x[..., rows, :]
        second = first if rows is columns else self.x[..., columns, :]
        return evaluate_kernel(self.kernel, first, second, self.params) * self.scale

    @property
    def variance(self) -> Tensor:
        """The diagonal of the covariance, (..., n)."""
        return (self._lazy.diagonal(dim1=-2, dim2=-1).unsqueeze(-2) * self.scale).squeeze(-2)

    @property
    def pointwise(self) -> bool:
        """Whether each entry depends on its two rows alone, and is one number."""
        return self._lazy.shape[-1] == self.x.shape[-2] and can_tile(self._lazy)

    @property
    def _lazy(self) -> LazyEvaluatedKernelTensor:
        return LazyEvaluatedKernelTensor(self.x, self.x, self.kernel, **self.params)


def terms_of(lazy: Any, scale: Tensor | float = 1.0) -> list[KernelTerm] | None:
    """Return the terms of a covariance, or None if some part of it has been evaluated already."""
    if type(lazy) is SumLinearOperator:
        return _joined([terms_of(part, scale) for part in lazy.linear_ops])
    if not isinstance(lazy, LazyEvaluatedKernelTensor) or lazy.last_dim_is_batch:
        return None
    if not (lazy.x1 is lazy.x2 or torch.equal(lazy.x1, lazy.x2)):
        return None
    kernel, x = lazy.kernel, lazy.x1
    while keeps_forward(kernel, kernels.ScaleKernel):
        kernel, scale = kernel.base_kernel, scale * kernel.outputscale[..., None, None]
    if keeps_forward(kernel, kernels.AdditiveKernel):
        return _joined([terms_of(part(x, **lazy.params), scale) for part in kernel.kernels])
    return [KernelTerm(scale, kernel, x, lazy.params)]


def _joined(lists: list[list[KernelTerm] | None]) -> list[KernelTerm] | None:
    return None if None in lists else [term for terms in lists for term in terms or ()]

"""GPyTorch's lazy covariances as dense tensors."""

import functools
import itertools
from typing import Any

import torch
from gpytorch.kernels import (
    AdditiveKernel,
    GridKernel,
    InducingPointKernel,
    Kernel,
    ProductKernel,
    ScaleKernel,
)
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import (
    BlockDiagLinearOperator,
    BlockInterleavedLinearOperator,
    KroneckerProductLinearOperator,
    LinearOperator,
    SumLinearOperator,
)
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..likelihoods.base import keeps_forward

_BLOCK = 512
_WHOLE_UP_TO = 1200


def to_dense(lazy: Any) -> Tensor:
    """The entries, with sums and products of kernels taken entry by entry.

    GPyTorch takes some of them through root decompositions, which cost several factorisations
    and add jitter to a product.
    """
    if isinstance(lazy, LazyEvaluatedKernelTensor) and not lazy.last_dim_is_batch:
        return _evaluate(lazy.kernel, lazy.x1, lazy.x2, lazy.params).expand(lazy.shape)
    if type(lazy) is SumLinearOperator:
        return functools.reduce(torch.add, map(to_dense, lazy.linear_ops))
    # The default for these three is a product with the identity.
    if type(lazy) is KroneckerProductLinearOperator:
        return functools.reduce(_kronecker, map(to_dense, lazy.linear_ops))
    if type(lazy) is BlockInterleavedLinearOperator:
        return interleaved(to_dense(lazy.base_linear_op))
    if type(lazy) is BlockDiagLinearOperator:
        blocks = to_dense(lazy.base_linear_op).movedim(-3, -1)
        return torch.diag_embed(blocks, dim1=-4, dim2=-2).flatten(-4, -3).flatten(-2)
    return lazy.to_dense()


def interleaved(blocks: Tensor) -> Tensor:
    """The covariance of independent outputs, row by row: from (..., c, n, n) to (..., n c, n c)."""
    return torch.diag_embed(blocks.movedim(-3, -1), dim1=-3, dim2=-1).flatten(-4, -3).flatten(-2)


def _kronecker(first: Tensor, second: Tensor) -> Tensor:
    product = first[..., :, None, :, None] * second[..., None, :, None, :]
    return product.flatten(-4, -3).flatten(-2)


def _evaluate(kernel: Kernel, x1: Tensor, x2: Tensor, params: dict[str, Any]) -> Tensor:
    """`kernel.forward`, for inputs from which its active dimensions have been picked."""
    if keeps_forward(kernel, ScaleKernel):
        scale: Tensor = kernel.outputscale[..., None, None]
        return _evaluate(kernel.base_kernel, x1, x2, params) * scale
    for kind, combine in ((AdditiveKernel, torch.add), (ProductKernel, torch.mul)):
        if keeps_forward(kernel, kind):
            parts = (to_dense(part(x1, x2, **params)) for part in kernel.kernels)
            return functools.reduce(combine, parts)
    return to_dense(kernel.forward(x1, x2, diag=False, last_dim_is_batch=False, **params))


def dense_covariance(lazy: LinearOperator) -> Tensor:
    """A symmetric covariance as a tensor.

    A kernel makes several temporaries of its full size, and autograd keeps them. So a large
    one is evaluated in the blocks of its lower triangle, and again in the backward pass.
    """
    n = lazy.shape[-1]
    if n <= _WHOLE_UP_TO or not _is_pointwise(lazy):
        return to_dense(lazy).double().contiguous()
    spans = [slice(start, start + _BLOCK) for start in range(0, n, _BLOCK)]
    pairs = list(itertools.combinations_with_replacement(spans, 2))

    def block(rows: slice, columns: slice) -> Tensor:
        return to_dense(lazy[..., rows, columns])

    if not torch.is_grad_enabled():
        return _assemble(lazy.shape, pairs, itertools.starmap(block, pairs))
    blocks = [checkpoint(block, *pair, use_reentrant=False) for pair in pairs]
    assembled: Tensor = _Assemble.apply(lazy.shape, pairs, *blocks)
    return assembled


def _is_pointwise(lazy: LinearOperator) -> bool:
    """Whether each entry is known to depend on its own two inputs alone."""
    if not isinstance(lazy, LazyEvaluatedKernelTensor) or lazy.shape[-1] != lazy.x2.shape[-2]:
        return False
    return all(
        type(module).__module__.startswith("gpytorch.")
        and not isinstance(module, GridKernel | InducingPointKernel)
        for module in lazy.kernel.modules()
        if isinstance(module, Kernel)
    )


def _assemble(shape: torch.Size, pairs: list[tuple[slice, slice]], blocks: Any) -> Tensor:
    matrix = None
    for (rows, columns), block in zip(pairs, blocks, strict=True):
        matrix = block.new_empty(shape, dtype=torch.float64) if matrix is None else matrix
        matrix[..., rows, columns] = block
        if rows != columns:
            matrix[..., columns, rows] = block.mT
    assert isinstance(matrix, Tensor)
    return matrix


class _Assemble(torch.autograd.Function):
    """`_assemble`, without the copy of the whole gradient that each assignment would make."""

    @staticmethod
    def forward(ctx: Any, shape: torch.Size, pairs: Any, *blocks: Tensor) -> Tensor:
        ctx.pairs = pairs
        return _assemble(shape, pairs, blocks)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        blocks = (
            upstream[..., rows, columns] + (rows != columns) * upstream[..., columns, rows].mT
            for rows, columns in ctx.pairs
        )
        return None, None, *blocks

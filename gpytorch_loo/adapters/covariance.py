"""GPyTorch's lazy covariances as dense tensors, with large kernels evaluated in tiles."""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import (
    BlockDiagLinearOperator,
    BlockInterleavedLinearOperator,
    KroneckerProductLinearOperator,
    SumLinearOperator,
)
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..likelihoods.base import keeps_forward
from ..memory import spare_entries

_Tile = tuple[slice, slice]
_WHOLE_UP_TO, _TILE = 4 * 1200**2, 4 * 512**2  # entries of a kernel's temporaries
_COMPOSITE = kernels.AdditiveKernel, kernels.ProductKernel, kernels.ScaleKernel
#: Kernels whose temporaries have no axis for the columns of x
_LEAN = (
    *_COMPOSITE,
    *(kernels.ConstantKernel, kernels.CosineKernel, kernels.IndexKernel, kernels.LinearKernel),
    *(kernels.MaternKernel, kernels.MultitaskKernel, kernels.PolynomialKernel),
    *(kernels.RBFKernel, kernels.RQKernel),
)


def to_dense(lazy: Any) -> Tensor:
    """The entries, with sums and products of kernels taken entry by entry.

    GPyTorch takes some of them through root decompositions, which cost several factorisations
    and add jitter to a product.
    """
    if isinstance(lazy, LazyEvaluatedKernelTensor) and not lazy.last_dim_is_batch:
        if side := _tile_side(lazy):
            return _in_tiles(lazy, side)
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
    if keeps_forward(kernel, kernels.ScaleKernel):
        scale: Tensor = kernel.outputscale[..., None, None]
        return _evaluate(kernel.base_kernel, x1, x2, params) * scale
    for kind, combine in ((kernels.AdditiveKernel, torch.add), (kernels.ProductKernel, torch.mul)):
        if keeps_forward(kernel, kind):
            parts = (to_dense(part(x1, x2, **params)) for part in kernel.kernels)
            return functools.reduce(combine, parts)
    return to_dense(kernel.forward(x1, x2, diag=False, last_dim_is_batch=False, **params))


def temporaries(kernel: Kernel, columns: int) -> int:
    """About how many arrays of its answer's size the heaviest part of a kernel makes."""
    parts = (part for part in kernel.modules() if isinstance(part, Kernel))
    heavy = [getattr(part, "num_mixtures", 1) for part in parts if type(part) not in _LEAN]
    return 4 + 8 * columns * max(heavy, default=0)


def _tile_side(lazy: LazyEvaluatedKernelTensor) -> int | None:
    """How many rows of x go into a tile, or None to evaluate the kernel whole."""
    weight, members = temporaries(lazy.kernel, lazy.x1.shape[-1]), lazy.batch_shape.numel()
    entries, budget = weight * lazy.shape[-2] * lazy.shape[-1], spare_entries((), 0, lazy.x1.device)
    fits = members * entries <= budget / 2
    if fits and entries <= _WHOLE_UP_TO:
        return None
    parts = [part for part in lazy.kernel.modules() if isinstance(part, Kernel)]
    if any(isinstance(part, kernels.GridKernel | kernels.InducingPointKernel) for part in parts):
        return None
    foreign = not all(type(part).__module__.startswith("gpytorch.") for part in parts)
    if foreign and (fits or not _is_pointwise(lazy)):
        return None
    outputs = lazy.shape[-1] // lazy.x2.shape[-2]
    return max(8, math.isqrt(int(min(_TILE, budget / 10 / members) / weight)) // outputs)


@torch.no_grad()
def _is_pointwise(lazy: LazyEvaluatedKernelTensor) -> bool:
    """Whether a user's kernel gives a sample of the rows the same entries whole and in tiles."""
    if any(isinstance(value, Tensor) for value in lazy.params.values()):
        return False
    x1, x2 = (x[..., :: 1 + x.shape[-2] // 32, :] for x in (lazy.x1, lazy.x2))
    try:
        sample = LazyEvaluatedKernelTensor(x1, x2, lazy.kernel, **lazy.params)
        whole = _evaluate(lazy.kernel, x1, x2, lazy.params)
        return torch.allclose(
            _in_tiles(sample, 7), whole, rtol=1e-7, atol=1e-7 * whole.abs().max().item()
        )
    except (RuntimeError, IndexError, ValueError):
        return False


def _in_tiles(lazy: LazyEvaluatedKernelTensor, side: int) -> Tensor:
    """Autograd would keep each tile's temporaries, so the backward pass evaluates it again."""
    x1, x2, shape = lazy.x1, lazy.x2, lazy.shape
    # Two equal inputs that are different tensors need gradients of their own.
    symmetric = x1 is x2 or (not (x1.requires_grad or x2.requires_grad) and torch.equal(x1, x2))
    if x2.shape[-2] < side or x1.shape[-2] < side:  # a narrow matrix gets long tiles
        side = side * side // min(x1.shape[-2], x2.shape[-2])
    corners = itertools.product(range(0, x1.shape[-2], side), range(0, x2.shape[-2], side))
    starts = [(row, column) for row, column in corners if row <= column or not symmetric]

    def tile(row: int, column: int) -> Tensor:
        first, second = x1[..., row : row + side, :], x2[..., column : column + side, :]
        return _evaluate(lazy.kernel, first, second, lazy.params)

    outputs = shape[-2] // x1.shape[-2], shape[-1] // x2.shape[-2]
    places: Any = [
        tuple(slice(c * k, c * (k + side)) for k, c in zip(start, outputs, strict=True))
        for start in starts
    ]
    if not torch.is_grad_enabled():
        return _assemble(shape, places, symmetric, itertools.starmap(tile, starts))
    tiles = [checkpoint(tile, *start, use_reentrant=False) for start in starts]
    assembled: Tensor = _Assemble.apply(shape, places, symmetric, *tiles)
    return assembled


def _assemble(
    shape: torch.Size, places: list[_Tile], symmetric: bool, tiles: Iterable[Tensor]
) -> Tensor:
    matrix = None
    for (rows, columns), tile in zip(places, tiles, strict=True):
        matrix = tile.new_empty(shape, dtype=torch.float64) if matrix is None else matrix
        matrix[..., rows, columns] = tile
        if symmetric and rows != columns:
            matrix[..., columns, rows] = tile.mT
    assert matrix is not None
    return matrix


class _Assemble(torch.autograd.Function):
    """`_assemble`, without the copy of the whole gradient that each assignment would make."""

    @staticmethod
    def forward(
        ctx: Any, shape: torch.Size, places: Any, symmetric: bool, *tiles: Tensor
    ) -> Tensor:
        ctx.places, ctx.symmetric = places, symmetric
        return _assemble(shape, places, symmetric, tiles)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        def gradient(rows: slice, columns: slice) -> Tensor:
            own, mirrored = upstream[..., rows, columns], ctx.symmetric and rows != columns
            return own + upstream[..., columns, rows].mT if mirrored else own

        return None, None, None, *itertools.starmap(gradient, ctx.places)

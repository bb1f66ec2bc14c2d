"""Between GPyTorch's lazy covariances and dense tensors."""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from gpytorch.kernels import GridKernel, Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor
from torch.utils.checkpoint import checkpoint

_BLOCK = 512
_WHOLE_UP_TO = 1200


def dense_covariance(lazy: LinearOperator) -> Tensor:
    """A symmetric covariance as a tensor.

    A kernel makes several temporaries of its full size, and autograd keeps them. So a large
    one is evaluated in the blocks of its lower triangle, and again in the backward pass.
    """
    n = lazy.shape[-1]
    if n <= _WHOLE_UP_TO or not _is_pointwise(lazy):
        whole: Tensor = lazy.to_dense().double().contiguous()
        return whole
    spans = [slice(start, start + _BLOCK) for start in range(0, n, _BLOCK)]
    pairs = list(itertools.combinations_with_replacement(spans, 2))

    def block(rows: slice, columns: slice) -> Tensor:
        values: Tensor = lazy[..., rows, columns].to_dense()
        return values

    if not torch.is_grad_enabled():
        return _assemble(lazy.shape, pairs, itertools.starmap(block, pairs))
    blocks = [checkpoint(block, *pair, use_reentrant=False) for pair in pairs]
    assembled: Tensor = _Assemble.apply(lazy.shape, pairs, *blocks)
    return assembled


def _is_pointwise(lazy: LinearOperator) -> bool:
    """Whether each entry is known to depend on its own two inputs alone."""
    return isinstance(lazy, LazyEvaluatedKernelTensor) and all(
        type(module).__module__.startswith("gpytorch.") and not isinstance(module, GridKernel)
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


class DeferredCovariance(LinearOperator):
    """A covariance whose diagonal is known, and whose other entries wait until they are needed.

    They are computed in float64, where the prior minus what the data explain keeps its digits,
    and then take the dtype and device of the diagonal.
    """

    def __init__(self, variance: Tensor, compute: Callable[[], Tensor]) -> None:
        super().__init__(variance, compute=compute)
        self._variance, self._compute = variance, compute

    @cached_property
    def _dense(self) -> LinearOperator:
        with torch.set_grad_enabled(self._variance.requires_grad):
            return DenseLinearOperator(self._compute().to(self._variance).expand(self.shape))

    def _size(self) -> torch.Size:
        return torch.Size((*self._variance.shape, self._variance.shape[-1]))

    def _diagonal(self) -> Tensor:
        return self._variance

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def evaluate_kernel(self) -> LinearOperator:
        return self._dense


def _through_dense(name: str) -> Callable[..., Any]:
    def method(self: DeferredCovariance, *args: Any, **kwargs: Any) -> Any:
        return getattr(self._dense, name)(*args, **kwargs)

    return method


# LinearOperator's own versions of these would treat the diagonal as the whole representation.
for _name in (
    "_bilinear_derivative",
    "_expand_batch",
    "_get_indices",
    "_getitem",
    "_matmul",
    "_permute_batch",
    "_unsqueeze_batch",
    "representation",
    "representation_tree",
    "to_dense",
):
    setattr(DeferredCovariance, _name, _through_dense(_name))

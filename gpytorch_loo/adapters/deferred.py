"""The covariance of a prediction, as a lazy operator."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor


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

    def __reduce__(self) -> tuple[Any, ...]:
        return DenseLinearOperator, (self._dense.to_dense(),)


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

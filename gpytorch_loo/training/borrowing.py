"""Lend a model to an optimiser, and return it as it was but for its parameters' values."""

from collections.abc import Iterator
from contextlib import contextmanager

import gpytorch
import torch
from torch import Tensor, nn

from ..models.copies import dtype_of, widened


@contextmanager
def borrowed(root: nn.Module, *, widen: bool = True) -> Iterator[None]:
    """Train mode without dropout, in float64. After an error, the values are put back too.

    The tensors are widened in place, so that closures and optimisers that hold them stay valid.
    """
    modes = [(module, module.training) for module in root.modules()]
    dtype = dtype_of(root)
    root.train()
    for module in root.modules():
        if isinstance(module, nn.modules.dropout._DropoutNd):
            module.eval()
    originals = {tensor: tensor.data for tensor in _tensors(root)}
    replaced: list[tuple[Tensor, Tensor]] = []
    try:
        for tensor in originals:
            tensor.data = (widened(tensor.data) if widen else tensor.data).clone()
        yield
        resized = {}
        for tensor, original in originals.items():
            if original.shape != tensor.shape:
                resized[tensor] = tensor.data.to(original.dtype)
            elif not torch.equal(original.to(tensor.dtype), tensor.data):
                replaced.append((original, original.clone()))
                original.copy_(tensor.data)
        originals |= resized
    except BaseException:
        for original, values in replaced:
            original.copy_(values)
        raise
    finally:
        for tensor in _tensors(root):
            if tensor not in originals and tensor.is_floating_point():
                tensor.data = tensor.data.to(dtype)
        for tensor, original in originals.items():
            tensor.data = original
        for module, training in modes:
            if isinstance(module, gpytorch.Module):
                module._clear_cache()
            if module.training != training:
                module.train(training)


def _tensors(root: nn.Module) -> list[Tensor]:
    """Parameters, buffers, and plain attributes such as an `ExactGP`'s data."""
    found: list[object] = []
    for module in root.modules():
        for value in (vars(module) | module._parameters | module._buffers).values():
            found += value if isinstance(value, tuple | list) else [value]
    return [value for value in found if isinstance(value, Tensor) and value.is_leaf]

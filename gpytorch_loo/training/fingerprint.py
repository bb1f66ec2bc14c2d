"""Tell whether a model has changed, however it was done: GPyTorch's setters bypass autograd."""

from typing import Any

import torch
from torch import Tensor, nn


class Fingerprint:
    """The values of a model's tensors and of its plain attributes."""

    def __init__(self, model: nn.Module, *extras: object) -> None:
        self._plain: list[Any] = list(extras)
        tensors: list[Tensor] = []
        for module in model.modules():
            self._plain.append(type(module))
            for name, value in (vars(module) | module._parameters | module._buffers).items():
                if isinstance(value, Tensor):
                    self._plain.append((name, value.shape, value.device))
                    tensors.append(value.detach().to_dense().flatten().real.double())
                elif isinstance(value, int | float | str) and name != "training":
                    self._plain.append((name, value))
        device = tensors[0].device if tensors else "cpu"
        empty = torch.empty(0, dtype=torch.float64, device=device)
        self._values = torch.cat([empty, *(values.to(device) for values in tensors)])

    def matches(self, other: "Fingerprint") -> bool:
        """Whether nothing differs."""
        return self._plain == other._plain and torch.equal(self._values, other._values)

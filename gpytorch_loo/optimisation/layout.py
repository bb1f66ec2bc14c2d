"""The map between named parameters and the flat vector that the optimiser moves."""

from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor


class Layout:
    """Named parameters, flattened and concatenated. `bounded` marks those on log or logit axes."""

    def __init__(self, named: Mapping[str, Tensor], bounded: Sequence[bool]) -> None:
        self._parameters, self._bounded = list(named.values()), bounded
        #: A mask of the coordinates that are bounded length scales
        self.lengths = self.mask(
            name.endswith("raw_lengthscale") and flag
            for name, flag in zip(named, bounded, strict=True)
        )

    def mask(self, chosen: Iterable[bool]) -> Tensor:
        """Expand one flag for each parameter into a mask over the coordinates."""
        pairs = zip(self._parameters, chosen, strict=True)
        return torch.cat([p.new_full((p.numel(),), flag, dtype=torch.bool) for p, flag in pairs])

    def split(self, vector: Tensor) -> list[Tensor]:
        """Split a flat vector into tensors with the parameters' shapes."""
        parts = vector.split([parameter.numel() for parameter in self._parameters])
        return [part.view_as(like) for part, like in zip(parts, self._parameters, strict=True)]

    def tie(self, direction: Tensor) -> Tensor:
        """Project a direction so that each vector of scales, such as ARD's, moves as one."""
        parts = [
            part.mean(-1, keepdim=True).expand_as(part) if bounded else part
            for bounded, part in zip(self._bounded, self.split(direction), strict=True)
        ]
        return torch.cat([part.flatten() for part in parts])

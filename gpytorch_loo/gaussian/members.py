"""Which points each of several folds holds out."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Members:
    """Indices of shape (folds, ..., g). A short group is padded with its first point."""

    index: Tensor
    real: Tensor  # false on the padding

    def pick(self, values: Tensor) -> Tensor:
        """The held-out points' entries, from a vector over all points."""
        return values.expand(*self.index.shape[:-1], -1).gather(-1, self.index)

    def pick_rows(self, matrix: Tensor) -> Tensor:
        """Their rows, from (..., n, k)."""
        rows = matrix.expand(*self.index.shape[:-1], -1, -1)
        return rows.gather(-2, self.index.unsqueeze(-1).expand(*self.index.shape, rows.shape[-1]))

    def place_(self, targets: Iterable[Tensor], values: Iterable[Tensor]) -> None:
        """Write values for the held-out points, or for their folds, into each (..., n) target.

        Axes for outputs lead both, and so come before the folds.
        """

        def in_line(part: Tensor) -> Tensor:
            return part.movedim(-self.index.dim(), -2).flatten(-2)

        for target, own in zip(targets, values, strict=True):
            source = in_line(own.where(self.real, own[..., :1]))
            target.scatter_(-1, in_line(self.index).expand_as(source), source)

    def latents(self, outputs: int) -> "Members":
        """The same rows among latent values that come `outputs` to a row."""
        if outputs == 1:
            return self
        offsets = torch.arange(outputs, device=self.index.device)
        index = (outputs * self.index.unsqueeze(-1) + offsets).flatten(-2)
        return Members(index, self.real.repeat_interleave(outputs, -1))

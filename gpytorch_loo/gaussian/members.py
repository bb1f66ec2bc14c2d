"""Which points each of several folds holds out."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Members:
    """The rows that some folds remove: (folds, ..., g). A short fold repeats its first row."""

    index: Tensor
    real: Tensor  # false on the padding
    scored: Tensor | None = None  # if only some of the rows are scored. Each fold's first row is.

    def pick(self, values: Tensor) -> Tensor:
        """The held-out points' entries, from a vector over all points."""
        return values.expand(*self.index.shape[:-1], -1).gather(-1, self.index)

    def pick_rows(self, matrix: Tensor) -> Tensor:
        """Their rows, from (..., n, k)."""
        rows = matrix.expand(*self.index.shape[:-1], -1, -1)
        return rows.gather(-2, self.index.unsqueeze(-1).expand(*self.index.shape, rows.shape[-1]))

    def place_(self, targets: Iterable[Tensor], values: Iterable[Tensor]) -> None:
        """Write values for the rows, or for their folds, at the scored rows of (..., n) targets.

        Axes for outputs lead both the targets and the values, and so come before the folds.
        """
        scored = self.real if self.scored is None else self.scored
        index = self.index if self.scored is None else self.index.where(scored, self.index[..., :1])

        def in_line(part: Tensor) -> Tensor:
            return part.movedim(-index.dim(), -2).flatten(-2)

        for target, part in zip(targets, values, strict=True):
            source = in_line(part.where(scored, part[..., :1]))
            target.scatter_(-1, in_line(index).expand_as(source), source)

    def latents(self, outputs: int) -> "Members":
        """The same rows among latent values that come `outputs` to a row."""
        if outputs == 1:
            return self
        offsets = torch.arange(outputs, device=self.index.device)
        index = (outputs * self.index.unsqueeze(-1) + offsets).flatten(-2)
        return Members(index, self.real.repeat_interleave(outputs, -1))

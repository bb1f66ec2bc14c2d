"""The indices of the rows that each of several folds removes."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Members:
    """The g rows that each fold removes, as an `index` of shape (folds, ..., g).

    A fold with fewer than g rows is padded with repeats of its first row.
    """

    index: Tensor
    real: Tensor  # false on the padding
    # a mask of the rows that are scored, which includes each fold's first; None if all are
    scored: Tensor | None = None

    def pick(self, values: Tensor) -> Tensor:
        """Select the removed rows' entries from a (..., n) vector, giving (folds, ..., g)."""
        return values.expand(*self.index.shape[:-1], -1).gather(-1, self.index)

    def pick_rows(self, matrix: Tensor) -> Tensor:
        """Select the removed rows from a (..., n, k) matrix, giving (folds, ..., g, k)."""
        rows = matrix.expand(*self.index.shape[:-1], -1, -1)
        return rows.gather(-2, self.index.unsqueeze(-1).expand(*self.index.shape, rows.shape[-1]))

    def place_(self, targets: Iterable[Tensor], values: Iterable[Tensor]) -> None:
        """Write each of `values` into the scored rows of the matching (..., n) tensor in `targets`.

        A value has one entry for each removed row, or one for each fold. Any axes for outputs come
        first in both the targets and the values, before the axis of the folds.
        """
        scored = self.real if self.scored is None else self.scored
        index = self.index if self.scored is None else self.index.where(scored, self.index[..., :1])

        def flattened(part: Tensor) -> Tensor:
            return part.movedim(-index.dim(), -2).flatten(-2)

        for target, part in zip(targets, values, strict=True):
            source = flattened(part.where(scored, part[..., :1]))
            target.scatter_(-1, flattened(index).expand_as(source), source)

    def latents(self, outputs: int) -> "Members":
        """Return the rows' indices in a flat vector that has `outputs` values for each row."""
        if outputs == 1:
            return self
        offsets = torch.arange(outputs, device=self.index.device)
        index = (outputs * self.index.unsqueeze(-1) + offsets).flatten(-2)
        return Members(index, self.real.repeat_interleave(outputs, -1))

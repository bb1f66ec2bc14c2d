"""The rows that each fold removes and scores, and the chunks in which folds are computed."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from ..gaussian.members import Members

_MASK_ENTRIES = 2**22  # that `removed` is asked for at a time


class Splits:
    """Folds over n rows. Each row is scored by one fold, whose number from zero is its label.

    A fold removes the rows that it scores. To remove more, such as a buffer around them, a subclass
    overrides `removed`.
    """

    def __init__(self, labels: Tensor) -> None:
        self.labels, self.sizes = labels, labels.bincount()

    def removed(self, folds: Tensor) -> Tensor:
        """Return a (k, n) mask of the rows that each of k folds removes, scored ones included."""
        return self.labels == folds.unsqueeze(-1)

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def _removed_rows(self) -> tuple[Tensor, Tensor]:
        """The folds' removed rows, end to end and with the scored ones first, and their counts."""
        numbers, rows, widths = torch.arange(len(self), device=self.labels.device), [], []
        for folds in numbers.split(max(1, _MASK_ENTRIES // len(self.labels))):
            scored = Splits.removed(self, folds)
            mask = torch.stack([scored, self.removed(folds) & ~scored], 1)
            rows.append(mask.nonzero()[:, -1])
            widths.append(mask.sum((1, 2)))
        return torch.cat(rows), torch.cat(widths)

    @property
    def widths(self) -> Tensor:
        """How many rows each fold removes."""
        return self._removed_rows[1]

    @cached_property
    def singletons(self) -> bool:
        """Whether this is leave-one-out."""
        return len(self) == len(self.labels) == len(self._removed_rows[0])

    def total(self, values: Tensor) -> Tensor:
        """Sum over each fold's scored rows: from (..., n) to (..., folds). Masks become counts."""
        values = values.long() if values.dtype == torch.bool else values
        return values.new_zeros(*values.shape[:-1], len(self)).index_add_(-1, self.labels, values)

    def spread(self, values: Tensor) -> Tensor:
        """Give each row the value of the fold that scores it: from (..., folds) to (..., n)."""
        return values[..., self.labels]

    def over_removed(self, values: Tensor) -> Tensor:
        """Give each row the sum of (..., n) values over the rows that its fold removes."""
        if self.singletons:
            return values
        rows, widths = self._removed_rows
        sums = values.new_zeros(*values.shape[:-1], len(self))
        return self.spread(sums.index_add_(-1, torch.repeat_interleave(widths), values[..., rows]))

    def turns(self, rows: Tensor, *, across: bool = False) -> Tensor:
        """Number the folds of a mask from one, and give each row its fold's number, or zero.

        Each member of a batch counts its own folds, unless they are counted `across` the members.
        """
        wanted = self.total(rows) > 0
        return self.spread(
            (wanted.flatten() if across else wanted).cumsum(-1).view_as(wanted) * wanted
        )

    def removed_with(self, scored: Tensor) -> Tensor:
        """Return the rows that are removed with a (..., n) mask of one fold's scored rows."""
        folds = self.labels.where(scored, -1).amax(-1).flatten()
        return (self.removed(folds.clamp_min(0)) & (folds >= 0).unsqueeze(-1)).view(scored.shape)

    def worst(self, among: Tensor, errors: Tensor, count: int) -> Tensor:
        """Keep at most `count` of the folds in the mask `among`: those whose errors sum highest."""
        harm = self.total(errors).where(among, -1)
        order = harm.argsort(dim=-1, descending=True, stable=True)[..., : min(count, len(self))]
        return among & torch.zeros_like(among).scatter_(-1, order, True)

    def chunks(
        self, wanted: Tensor, effort: Tensor, capacity: Callable[[int], int]
    ) -> list[Members]:
        """Return the folds of the `wanted` rows, with those of like width and `effort` together.

        `capacity` gives the number of folds in a chunk from their width. Members of a batch that
        want fewer folds than others get some that they did not ask for.
        """
        rows, widths = self._removed_rows
        starts, asked = widths.cumsum(0) - widths, self.total(wanted) > 0
        rank = self.total(effort).nan_to_num(0).clamp_min(0).where(asked, -1)
        classes = widths.double().log2().ceil()
        chunks: list[Members] = []
        for size_class in classes.unique().tolist():
            folds = (classes == size_class).nonzero().squeeze(1)
            count, width = int(asked[..., folds].sum(-1).max()), int(widths[folds].max())
            if not count:
                continue
            order = rank[..., folds].argsort(dim=-1, descending=True, stable=True)
            chosen = folds[order[..., :count]].movedim(-1, 0).unsqueeze(-1)
            offsets = torch.arange(width, device=folds.device)
            real = offsets < widths[chosen]
            parts = [rows[starts[chosen] + offsets * real], real]
            if len(rows) > len(self.labels):
                parts.append(offsets < self.sizes[chosen])
            pieces = -(-count // capacity(width))
            chunks += map(Members, *(part.tensor_split(pieces) for part in parts))
        return chunks


class Groups(Splits):
    """Folds that score every row that they remove."""

    @staticmethod
    def of_rows(like: Tensor) -> Groups:
        """Return the folds of leave-one-out, for a tensor of shape (..., n)."""
        return Groups(torch.arange(like.shape[-1], device=like.device))

    @cached_property
    def _removed_rows(self) -> tuple[Tensor, Tensor]:
        return self.labels.argsort(stable=True), self.sizes

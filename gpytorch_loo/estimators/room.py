"""How many folds, and how large, can be worked on at once."""

import math

from ..gaussian.base import Prior
from ..gaussian.low_rank import LowRankPrior
from ..memory import require_memory, retain_pages, spare_entries

_MATRICES = 5  # the prior, the factor, the covariance, its square, and one fold's factor
_ARRAYS_A_FOLD, _ARRAYS_A_POINT = 150, 10  # of n entries, at the peak of the work on a chunk
# A chunk should stay in a CPU's cache, but have enough rows for a fast matrix product.
_CPU_ENTRIES, _OTHER_ENTRIES, _MIN_ROWS, _MIN_BATCH_ROWS = 2**16, 2**23, 192, 16
# The fast path costs as much for each point of a group, and a plain refit the same for any group.
_SMALL_GROUP, _FEW_FOLDS = 8, 12
_LOW_RANK_ENTRIES = 2**25  # that chunks may use, unless the features have more


class Room:
    """Sizes are numbers of rows, and entries are float64 values."""

    def __init__(self, prior: Prior) -> None:
        *self._batch, self._rows = prior.shape
        self._outputs, self._rank, self._device = prior.outputs, prior.rank, prior.mean.device
        self._entries = prior.mean.numel()
        self.low_rank = isinstance(prior, LowRankPrior)
        self._shape = (*self._batch, self._rows * self._outputs, self._rank)
        if self.low_rank:
            most = max(_LOW_RANK_ENTRIES, math.prod(self._shape))
            self._spare = min(spare_entries(self._shape, 1, self._device), most)
        else:
            self._spare = spare_entries(self._shape, _MATRICES, self._device)

    @property
    def widest(self) -> int:
        """The largest group whose fold may be formed."""
        if not self.low_rank:
            return self._rows
        return max(_SMALL_GROUP, min(self._rank, _LOW_RANK_ENTRIES // (4 * self._rows)))

    @property
    def widest_worthwhile(self) -> int:
        """The largest group for which the fast path beats a plain refit."""
        return max(_SMALL_GROUP, min(self._rows, self._rank) // _FEW_FOLDS)

    def folds(self, size: int) -> int:
        """How many groups of this size make a chunk of folds."""
        size, entries = size * self._outputs, self._entries
        cached = _CPU_ENTRIES if self._device.type == "cpu" else _OTHER_ENTRIES
        rows = max(max(cached, _MIN_ROWS * self._shape[-2]) // entries, _MIN_BATCH_ROWS)
        fitting = self._spare / (entries * (_ARRAYS_A_FOLD + _ARRAYS_A_POINT * size))
        return max(1, int(min(rows // size, fitting)))

    def cavities(self, size: int) -> int:
        """The same for their cavities alone, which at low rank do not touch the other points."""
        if not self.low_rank:
            return self.folds(size)
        return max(1, _LOW_RANK_ENTRIES // (32 * math.prod(self._batch) * size * self._rank))

    def retain(self, groups: int) -> None:
        """Tell the allocator what is to come."""
        retain_pages(min(self._spare, _ARRAYS_A_FOLD * self._entries * groups), self._device)

    def require(self, size: int) -> None:
        """Refuse a group that is too large to be a chunk of its own."""
        if size > 1 and not self.low_rank:
            copies = _MATRICES - 1 + math.ceil(_ARRAYS_A_POINT * size / self._rows)
            work = f"holding out {size:,} points"
            require_memory(self._shape, copies, self._device, work, "A group", "Use smaller groups")

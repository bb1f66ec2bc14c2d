"""What a kind of split owes: the folds for some rows, and how their scores depend on each other."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..memory import require_memory
from ..tables import RowLabels, shared_labels
from ..validation.splits import Listed, Splits

if TYPE_CHECKING:
    from ..posterior import Posterior

_ENOUGH_BLOCKS = 20
_COPIES = 8  # of the removed rows' indices, while they are found and used


class Rows(NamedTuple):
    """The data that are to be split."""

    n: int
    device: torch.device
    x: Any  # with the rows on the first axis, like `y`
    y: Any
    labels: RowLabels | None  # the user's pandas index
    posterior: Callable[[], Posterior] | None  # None until it can be computed

    def require_one_each(self, name: str, length: int, labels: RowLabels | None) -> None:
        """Refuse a column that is not of these rows."""
        if length != self.n:
            raise ValueError(
                f"{name} has length {length} but x has {self.n} rows. Pass one entry for each row, "
                "and drop the same rows from both."
            )
        shared_labels({"x": self.labels, name: labels})


class Plan(NamedTuple):
    """Folds, in layers that each score a row at most once. See `Scheme` for the other fields."""

    layers: list[Splits]
    kind: str
    figures: dict[str, Any]
    clusters: Tensor | None = None
    lags: int = 0


class Splitter(ABC):
    """A kind of split that `splits=` takes."""

    #: Whether the folds depend on the posterior, and so are known only after inference
    _needs_posterior = False

    @abstractmethod
    def _plan(self, rows: Rows) -> Plan:
        """Return the folds. Refuse rows for which there are none."""


def around_each_row(
    kind: str, near: Any, widths: Any, rows: Rows, remedy: str, **figures: Any
) -> Plan:
    """Return the folds that each score one row, and remove the rows near it.

    `near` holds those rows end to end, with the scored one first, and `widths` their numbers.
    """
    near, widths = (np.asarray(part, dtype=np.int64) for part in (near, widths))
    if widths.max() >= rows.n:
        raise ValueError(
            f"The fold of row {widths.argmax()} removes all {rows.n} rows, so it has nothing to "
            f"train on. {remedy}."
        )
    parts = np.arange(rows.n), near, widths, _blocks(near, widths)
    *folds, blocks = (torch.as_tensor(part, device=rows.device) for part in parts)
    return Plan([Listed(*folds)], kind, figures, blocks if widths.max() > 1 else None)


def _blocks(near: Any, widths: Any) -> Any:
    """Number blocks of rows, whose sums of scores are taken as independent.

    A block is what is still free of the rows within two buffers of a seed row. If that would leave
    few blocks, one buffer is used.
    """
    n, starts = len(widths), np.concatenate([[0], widths.cumsum()])
    graph = scipy.sparse.csr_array((np.ones(len(near), bool), near, starts), shape=(n, n))
    for twice in True, False:
        blocks, count = np.full(n, -1), 0
        for seed in range(n):
            if blocks[seed] < 0:
                around = near[starts[seed] : starts[seed + 1]]
                around = graph[around].indices if twice and len(around) > 1 else around
                blocks[around[blocks[around] < 0]], count = count, count + 1
        if count >= _ENOUGH_BLOCKS:
            break
    return blocks


def require_room(entries: int, remedy: str) -> None:
    """Refuse folds whose lists of removed rows would not fit in memory."""
    require_memory(
        (entries,), _COPIES, torch.device("cpu"), "listing the removed rows", "splits", remedy
    )

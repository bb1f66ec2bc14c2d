"""Where the rows lie in the kernel's own metric: blocks of rows, and their nearest neighbours.

This is the one part that runs on the CPU whatever the device, since it uses SciPy's kd-tree.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree

from ..gaussian.triangular import diagonal
from ..models.forward import guarded
from ..models.terms import KernelTerm
from ..validation.splits import Splits

Array = np.ndarray[Any, Any]

_PROBES = 32  # rows that are moved to find a column's length scale
_DECAY = 0.1  # the fall in correlation at which that scale is read
# Limits on the rows whose neighbours are listed, and on the entries of those lists
_LEAST_QUERIES, _ENTRIES = 24, 2**15
_BISECTIONS = 8
_HASH = 0x5851F42D4C957F2D  # any large odd number


class Geometry:
    """The rows as points, with each column in units of the kernel's length scale."""

    def __init__(self, terms: Sequence[KernelTerm]) -> None:
        columns = [column for term in terms for column in _scaled_columns(term)]
        self.points: Array = np.stack(columns or [np.zeros(terms[0].x.shape[-2])], 1)
        self._tree = KDTree(self.points)

    def blocks(self, rows: Array, size: int) -> list[Array]:
        """Halve the rows along their widest axis, until no block has more than `size`."""
        if (count := -(-len(rows) // size)) < 2:
            return [rows]
        points, cut = self.points[rows], len(rows) * (count // 2) // count
        order = rows[points[:, np.ptp(points, axis=0).argmax()].argpartition(cut)]
        return self.blocks(order[:cut], size) + self.blocks(order[cut:], size)

    def spread(self, rows: Array, count: int) -> Array:
        """Return the places of up to `count` of these rows that cover them evenly.

        Each is the row nearest to the centre of one cell of a grid.
        """
        if len(rows) <= count:
            return np.arange(len(rows))
        points = self.points[rows] - self.points[rows].min(0)
        extent, weights = 1.001 * points.max() + 1e-300, np.cumprod([_HASH] * points.shape[1])
        fine, coarse = 1 / (64 * count), 1.0
        for _ in range(_BISECTIONS):
            side = (fine * coarse) ** 0.5
            cells = len(np.unique((points / extent / side).astype(np.int64) @ weights))
            fine, coarse = (side, coarse) if cells > count else (fine, side)
        inside, cell = np.modf(points / extent / coarse)
        order = np.square(inside - 0.5).sum(1).argsort(kind="stable")
        return order[np.unique(cell.astype(np.int64)[order] @ weights, return_index=True)[1]]

    def window(
        self, block: Array, splits: Splits, count: int, most: int, *, only_kept: bool = False
    ) -> Array:
        """Return the block, and the `count` nearest rows that the fold of each of its rows keeps.

        Unless `only_kept` is set, the nearest of all rows are added, for the training scores.
        In a large block only some rows are asked. Of over `most` neighbours, the nearest stay.
        """
        n, device = len(self.points), splits.labels.device
        queries = block[self.spread(block, max(_LEAST_QUERIES, _ENTRIES // count))]
        folds = splits.labels[torch.as_tensor(queries, device=device)]
        widths = splits.widths[folds].cpu().numpy()
        wanted, reach = np.minimum(count, n - widths), count + min(widths.max(), count + 1)
        found, ranks = [], []
        while len(queries):
            near = self._tree.query(self.points[queries], min(reach, n))[1].reshape(
                len(queries), -1
            )
            gone = splits.removes(folds.unsqueeze(-1), torch.as_tensor(near, device=device))
            rank = (kept := ~gone.cpu().numpy()).cumsum(1)
            taken = kept & (rank <= count)
            taken[:, :count] |= not only_kept
            found.append(near[taken])
            ranks.append(rank[taken])
            reach, short = 4 * reach, (rank[:, -1] < wanted).nonzero()[0]
            # Rows that must look far for kept rows mostly find the same ones, so few need look.
            short = short[:: max(1, len(short) // max(_LEAST_QUERIES // 3, 4 * _ENTRIES // reach))]
            queries, wanted, folds = queries[short], wanted[short], folds[short.tolist()]
        listed = np.concatenate(found)
        others = np.setdiff1d(listed, block)
        if len(others) > most:
            listed = listed[np.concatenate(ranks).argsort(kind="stable")]
            listed = listed[~np.isin(listed, block)]
            others = listed[np.sort(np.unique(listed, return_index=True)[1])[:most]]
        return np.concatenate([block, others])


def _scaled_columns(term: KernelTerm) -> list[Array]:
    """Return the columns that the kernel depends on, each divided by its length scale.

    The scale is found by moving a few rows along the column, so it suits any kernel. They move only
    to values that the column has, since a kernel may use the column as an index.
    """
    x = term.x[(0,) * (term.x.dim() - 2)]
    probes, columns = x[:: max(1, len(x) // _PROBES)], []
    for column, values in enumerate(x.T):
        if len(distinct := values.unique()) < 2:
            continue
        steps = 2 ** torch.arange((len(distinct) - 1).bit_length(), device=x.device).unsqueeze(-1)
        here = torch.searchsorted(distinct, probes[:, column].contiguous())
        there = torch.where(here + steps < len(distinct), here + steps, (here - steps).clamp_min(0))
        moved = probes.repeat(len(steps), 1, 1)
        moved[..., column] = distinct[there]
        for others in moved:
            if (fall := _fall_in_correlation(term, probes, others)) > _DECAY:
                break
        if fall > 0:
            distance = (others - probes)[:, column].abs().double().mean()
            columns.append(((values - distinct[0]) * fall**0.5 / distance).cpu().numpy())
    return columns


def _fall_in_correlation(term: KernelTerm, first: torch.Tensor, second: torch.Tensor) -> float:
    """Return about 1 - the mean correlation of each row of `first` with that of `second`."""
    pairs, rows = term._replace(x=torch.cat([first, second])), slice(None)
    matrix = guarded(lambda: pairs.between(rows, rows), (pairs.x,))
    shared = matrix.diagonal(len(first), -2, -1).mean() / diagonal(matrix).mean()
    return float(1 - shared.nan_to_num(1))

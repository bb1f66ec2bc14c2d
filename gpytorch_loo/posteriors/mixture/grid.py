"""A regular grid, which grows from the mode until the density has fallen away."""

import math
from dataclasses import replace
from typing import NamedTuple

import scipy  # it loads `stats`, which is slow, on first use
import torch

from ...gaussian.base import Sites
from ...workers import Workers, bar
from .design import Design, breakdowns, solved_indices
from .frame import find_frame
from .mode import Mode
from .points import Chunk, log_posterior, require_design_memory, solve_points
from .problem import HyperparameterProblem
from .settings import Grid

# The grid stops growing where a normal would have this much mass outside it. Reweighting needs the
# tails, so the grid goes further in one or two dimensions, where that is cheap.
_OUTSIDE, _OUTSIDE_PLANE = 1e-3, 1e-6
_MATTERS = 5.0  # a failed point is reported if its parent is within this many nats of the mode

Cell = tuple[int, ...]


class _Parent(NamedTuple):
    sites: Sites | None
    depth: float  # the log posterior's distance below the highest point


def grid(
    hyper: HyperparameterProblem, settings: Grid, near: Mode | None, workers: Workers
) -> Design:
    """Grow a grid outwards from the mode. Inference at a point starts from its parent's sites."""
    start = hyper.coordinates.start
    dimensions = start.shape[-1]
    step = float(settings.step or min(0.3 + 0.2 * dimensions, 1.5))
    outside = _OUTSIDE if dimensions > 2 else _OUTSIDE_PLANE
    fall = 0.5 * float(scipy.stats.chi2.isf(outside, dimensions))
    # Predict the number of points: a normal posterior would fill a ball, plus one layer.
    log_ball = 0.5 * dimensions * math.log(math.pi) - math.lgamma(dimensions / 2 + 1)
    log_count = log_ball + dimensions * math.log(math.sqrt(2 * fall) / step + 0.5)
    _require_points(hyper, settings, math.exp(min(log_count, 100)))
    frame = find_frame(hyper, settings, near, workers)
    mode, frame = frame.mode, frame._replace(centre=frame.mode.point)

    wave = {(0,) * dimensions: _Parent(mode.sites, 0.0)}
    seen, chunks, values, lost = set(wave), list[Chunk](), [], 0
    quiet = replace(workers, progress=False)
    with bar(workers.progress, "Hyperparameters", None, "value") as shown:
        while wave:
            _require_points(hyper, settings, len(seen))
            cells, parents = list(wave), list(wave.values())
            points = frame.point(frame.spread(step * start.new_tensor(cells)))
            solved = solve_points(hyper, points, [parent.sites for parent in parents], quiet)
            index = solved_indices(solved)
            lost += sum(parents[k].depth < _MATTERS for k in set(range(len(cells))) - set(index))
            values.append(log_posterior(hyper, solved, len(cells))[index])
            below = torch.cat(values).amax(0) - values[-1]
            depths = below.reshape(len(index), hyper.space.batch.numel()).amin(-1).tolist()
            sites = [one for chunk in solved for one in chunk.sites(hyper)]
            wave = {
                cell: parent
                for k, parent in zip(index, map(_Parent, sites, depths), strict=True)
                for cell in _neighbours(cells[k])
                if parent.depth < fall and cell not in seen
            }
            chunks += solved
            seen |= wave.keys()
            shown.update(len(cells))

    terms = torch.cat(values) + frame.log_volume + dimensions * math.log(step)
    weights = terms.log_softmax(0)
    diagnostics = mode.diagnostics.plus(*breakdowns(lost, len(terms)))
    return Design(chunks, weights, diagnostics, mode, weights, terms.logsumexp(0))


def _neighbours(cell: Cell) -> list[Cell]:
    moves = ((axis, sign) for axis in range(len(cell)) for sign in (-1, 1))
    return [(*cell[:axis], cell[axis] + sign, *cell[axis + 1 :]) for axis, sign in moves]


def _require_points(hyper: HyperparameterProblem, settings: Grid, count: float) -> None:
    remedy = "Use hyperparameters='ccd' or 'nuts', or a longer step in gloo.Grid(step=...)"
    if count > settings.max_points:
        raise ValueError(
            f"A grid over {hyper.coordinates.start.shape[-1]} hyperparameters needs {count:.2g} "
            f"points or more, and max_points is {settings.max_points:,}. {remedy}."
        )
    require_design_memory(hyper, math.ceil(count), remedy)

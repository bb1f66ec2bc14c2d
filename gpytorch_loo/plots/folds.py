"""A figure of the rows that one fold keeps, removes and scores."""

import math
import numbers
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..folding import Folding, FoldRequest
from ..models.data import as_tensor
from ..splits.base import Rows
from ..splits.future import as_times
from ..tables import column_names, named_columns, row_labels
from ..validation.splits import Splits
from .drawing import ALARM, AS_TEXT, MAIN, Array, axes_or_new, finish, scatter

_ROLES = "Kept", "Removed", "Scored"
_STYLES: tuple[dict[str, Any], ...] = (
    {"color": MAIN},
    {"color": "0.6", "marker": "x", "linewidths": 0.8},
    {"color": ALARM, "marker": "D"},
)
_FEW = 20  # scored rows, which are drawn large
_MOST_STRETCH = 10  # the ratio of a map's sides, beyond which each axis has its own scale


def fold(
    coordinates: Any,
    splits: Any = None,
    *,
    groups: Any = None,
    row: int | None = None,
    y: Any = None,
    ax: Any = None,
) -> Any:
    """Plot the rows that one fold keeps for training, removes without scoring, and scores.

    The folds are those that `gloo.loo` makes from the same `splits` and `groups`. No model is
    needed, so the splits can be checked before anything is fitted.

    Args:
        coordinates: Where to draw each row: a number or a date, or two coordinates of shape (n, 2).
            The first coordinate is horizontal, unless a table names it "lat" or "latitude".
        splits: As in `gloo.loo`. A scikit-learn splitter is given `coordinates` as its X.
            `Correlated` needs its `posterior=`.
        groups: As in `gloo.loo`. With neither `splits` nor `groups`, a fold leaves out one row.
        row: The position of a row. A fold that scores this row is shown. By default it is
            the row nearest to the median of the scored rows' coordinates.
        y: A value for each row, which a splitter such as `StratifiedKFold` needs. Over times it is
            also the height of each point, and must be a number.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes. The legend counts the rows of each kind.

    Example:
        >>> import pandas as pd, gpytorch_loo as gloo
        >>> dates = pd.date_range("2024-01-01", periods=60)
        >>> ax = gloo.plots.fold(dates, gloo.splits.Future(dates, gap="7D"), row=40)
        >>> ax.get_legend_handles_labels()[1]
        ['Kept (34)', 'Removed (25)', 'Scored (1)']
    """
    points = _read_points(coordinates)
    request, n = FoldRequest(groups, splits), len(points)
    if request.needs_posterior:
        raise ValueError(
            f"The folds of {type(splits).__name__} depend on a model, and this plot has none. Give "
            "the splitter posterior=gloo.infer(model)."
        )
    rows = Rows(n, torch.device("cpu"), points.to_numpy(), y, row_labels(coordinates), None)
    if y is not None:
        rows.require_one_each("y", len(y), row_labels(y))
    (layers,) = Folding.of(rows, request).layers
    masks = _masks(layers, _checked_row(row, layers, points))
    titles = [str(title) for title in points.columns]
    across, up = points.iloc[:, 0].to_numpy(), np.stack(masks).argmax(0)
    in_lanes = len(titles) == 1 and y is None
    if len(titles) == 2:
        up = points.iloc[:, 1].to_numpy()
    elif y is not None:
        up, titles = _read_heights(y), [*titles, _title(y, "y")]
    ax = axes_or_new(ax, height=2.0 if in_lanes else 4.0)
    for role, mask, style in zip(_ROLES, masks, _STYLES, strict=True):
        large = {"s": 45, "alpha": 1} if role == "Scored" and mask.sum() <= _FEW else {}
        scatter(ax, across[mask], up[mask], n, label=f"{role} ({mask.sum():,})", **style, **large)
    if across.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    if in_lanes:
        ax.set_yticks(range(len(_ROLES)), _ROLES, **AS_TEXT)
        return finish(ax, titles[0], "", ylim=(len(_ROLES) - 0.5, -0.5))
    if points.shape[1] == 2:  # a circular buffer looks circular
        degrees = _is_latitude(titles[1]) and np.abs(up).max() < 90
        aspect = 1 / math.cos(math.radians(np.median(up))) if degrees else 1
        sides = np.ptp(across), aspect * np.ptp(up)
        if max(sides) < _MOST_STRETCH * min(sides):
            ax.set_aspect(aspect)
    return finish(ax, titles[0], titles[1])


def _read_points(coordinates: Any) -> pd.DataFrame:
    """Return one or two columns under the axes' labels, with the horizontal column first."""
    if columns := named_columns(coordinates):
        shape = len(columns[0][1]), len(columns)
    else:
        shape = np.shape(coordinates)
    if not shape or not shape[0] or shape[1:] not in ((), (1,), (2,)):
        raise ValueError(
            f"coordinates must have a time or two coordinates for each row, but has shape "
            f"{tuple(shape)}. Pass the one or two columns to draw the rows over."
        )
    if shape[1:] == (2,):
        values = as_tensor(coordinates, "coordinates").detach().double().cpu().numpy()
        titles = column_names(coordinates) or ("First coordinate", "Second coordinate")
        points = pd.DataFrame(values, columns=list(titles))
        return points.iloc[:, ::-1] if _is_latitude(titles[0]) else points
    try:
        times: Any = as_times(coordinates)
    except ValueError as error:
        raise ValueError(f"One column of coordinates is read as time, and {error}") from None
    title = _title(coordinates, "Time or position")
    if times.dtype.kind == "m":
        times, title = times / pd.Timedelta(days=1), f"{title}, in days"
    return pd.DataFrame({title: times.tz_localize(None) if times.dtype.kind == "M" else times})


def _read_heights(y: Any) -> Array:
    """Return y as (n,) numbers. A row whose y is missing is counted, but is not drawn."""
    heights = as_tensor(y, "y", missing=True).detach().double().cpu().numpy()
    if heights.size != len(heights):
        raise ValueError(
            f"y must have one value for each row, but has shape {heights.shape}. Pass one column."
        )
    return heights.ravel()


def _title(column: Any, default: str) -> str:
    name = (column_names(column) or [getattr(column, "name", None)])[0]
    return name if isinstance(name, str) and name else default


def _is_latitude(title: str) -> bool:
    return title.lower() in ("lat", "latitude")


def _checked_row(row: Any, layers: list[Splits], points: pd.DataFrame) -> int:
    """Return the row that was asked for, if a fold scores it, or else a central scored row."""
    n = len(points)
    scored = np.flatnonzero(np.any([layer.scored.numpy() for layer in layers], 0))
    if row is None:
        places = points.to_numpy()[scored].astype(float)
        return int(scored[np.linalg.norm(places - np.median(places, 0), axis=1).argmin()])
    row = row.item() if isinstance(row, torch.Tensor) and row.numel() == 1 else row
    if isinstance(row, bool) or not (isinstance(row, numbers.Integral) and -n <= int(row) < n):
        raise ValueError(f"row must be a position from 0 to {n - 1}, but is {row!r}.")
    position = int(row) % n
    if position not in scored:
        nearest = scored[np.abs(scored - position).argmin()]
        raise ValueError(f"No fold scores row {row}. Choose a scored row, such as row={nearest}.")
    return position


def _masks(layers: list[Splits], row: int) -> list[Array]:
    """Return the kept, the removed and the scored rows of a fold that scores the row."""
    layer = next(layer for layer in layers if layer.scored[row])
    number = layer.labels[row : row + 1]
    removed, scored = layer.removed(number)[0].numpy(), (layer.labels == number).numpy()
    return [~removed, removed & ~scored, scored]

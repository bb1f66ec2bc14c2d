"""Forecasts: each row is predicted from earlier rows."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..diagnostics import counted
from ..errors import require_count
from ..tables import as_array, named_columns, row_labels
from ..validation.splits import Forecasts
from ..validation.spread import lags_for
from .base import Plan, Rows, Splitter

_DEFAULT_SHARE = 10  # one row in this many is needed for training, unless `min_train` is given


class Future(Splitter):
    """Predict each row from the rows that are some time before it.

    Args:
        time: A number or a date for each row. Times may be unsorted and tied.
        steps: Row i is predicted from the rows at least this many distinct times before its own.
        gap: In place of `steps`, the rows at least this long before, in the units of `time`. For
            dates it is a timedelta, a pandas offset or a string such as "7D".
        min_train: A row with fewer such rows is not scored. By default it is a tenth of the rows.

    Example:
        >>> import gpytorch_loo as gloo
        >>> from gpytorch_loo._examples import regression
        >>> model = regression()
        >>> future = gloo.splits.Future(model.train_inputs[0], steps=2, min_train=5)
        >>> int(gloo.loo(model, splits=future).scored.sum())  # of 20
        14
    """

    def __init__(
        self, time: Any, *, steps: int = 1, gap: Any = None, min_train: int | None = None
    ) -> None:
        require_count("steps", steps, 1)
        if min_train is not None:
            require_count("min_train", min_train, 1)
        if gap is not None and steps != 1:
            raise ValueError("steps and gap both say how far ahead to forecast. Remove one.")
        times = as_times(time)
        self._labels, self._min_train = row_labels(time), min_train
        self._ranks, distinct = pd.factorize(times, sort=True)
        # For each distinct time, how many distinct times its forecast may use
        if gap is None:
            self._usable = (np.arange(len(distinct)) + 1 - steps).clip(0)
            self._distance = counted(int(steps), "time step")
        else:
            self._usable = distinct.searchsorted(_earlier(distinct, gap), side="right")
            self._distance = str(gap.item() if isinstance(gap, Tensor) else gap)

    def _plan(self, rows: Rows) -> Plan:
        rows.require_one_each("time", len(self._ranks), self._labels)
        least = self._min_train or max(1, rows.n // _DEFAULT_SHARE)
        kept = np.concatenate([[0], np.bincount(self._ranks).cumsum()])[self._usable]
        if not (scored := kept >= least).any():
            raise ValueError(
                f"No row has {counted(least, 'row')} at least {self._distance} before it, so "
                f"nothing can be scored. The most is {kept.max()}. Lower min_train, steps or gap."
            )
        counts = np.unique(kept[scored])
        labels = np.where(scored, counts.searchsorted(kept), -1)[self._ranks]
        parts = labels, self._ranks.argsort(kind="stable"), counts, self._ranks
        *folds, times = (torch.as_tensor(p, dtype=torch.long, device=rows.device) for p in parts)
        steps = int(np.median((np.arange(len(kept)) + 1 - self._usable)[scored]))
        figures = {"distance": self._distance}
        return Plan(
            [Forecasts(*folds)], "future", figures, times, lags_for(int(scored.sum()), steps)
        )


def as_times(time: Any) -> "pd.Index[Any]":
    """Return numbers, dates or durations, none of which is missing."""
    if (table := named_columns(time)) and len(table) == 1:
        time = table[0][1]
    if isinstance(time, Tensor):
        time = time.detach().cpu()
    values: Any = time if isinstance(time, pd.Series | pd.Index) else as_array(time)
    if values.ndim == 0 or values.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"time must have one value for each row, but has shape {values.shape}. Pass the one "
            "column that holds the times."
        )
    values = values.reshape(-1) if values.ndim > 1 else values
    index: Any = pd.Index(list(values) if values.dtype == object else values)
    if isinstance(index, pd.CategoricalIndex):
        index = (
            pd.Index(index.codes).where(index.notna()) if index.ordered else pd.Index(list(index))
        )
    if index.inferred_type in ("date", "datetime"):
        index = pd.to_datetime(index, utc=index.inferred_type == "datetime")
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    missing = index.isna() | (index.isin([np.inf, -np.inf]) if index.dtype.kind == "f" else False)
    if missing.any():
        raise ValueError(
            f"time must have no missing value, but time[{missing.argmax()}] is "
            f"{index[missing.argmax()]}. Drop that row, or fill in its time."
        )
    if index.dtype.kind not in "iufMm":
        raise ValueError(
            f"time must hold numbers or dates, but time[0] is {index[0]!r}. Convert it, for "
            "example with pandas.to_datetime."
        )
    return index.astype(np.int64) if index.dtype.kind == "u" else index


def _earlier(times: "pd.Index[Any]", gap: Any) -> "pd.Index[Any]":
    """Return each time minus the gap, which must be positive and of the same kind."""
    gap = gap.item() if isinstance(gap, Tensor) and gap.numel() == 1 else gap
    number = isinstance(gap, numbers.Real) and not isinstance(gap, np.timedelta64)
    if number == (dated := times.dtype.kind in "Mm"):
        kind, example = ("dates", "'7D' or a timedelta") if dated else ("numbers", "a number")
        raise ValueError(
            f"gap must be in the units of time, which holds {kind}, but is {gap!r}. Pass "
            f"{example}, or use steps=."
        )
    try:
        earlier = times - (gap if number or isinstance(gap, pd.DateOffset) else pd.Timedelta(gap))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"gap must be a length of time, such as '7D' or pandas.DateOffset(months=1), but is "
            f"{gap!r} ({error})."
        ) from None
    if not (earlier < times).all():
        raise ValueError(
            f"gap must be positive, but is {gap!r}, so a row would be among its own training rows. "
            "For all the earlier rows, use steps=1."
        )
    return earlier

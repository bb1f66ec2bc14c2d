"""Group labels in any of their ordinary forms, as the integers 0, 1, ..."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..tables import as_array, named_columns

_FILL = (
    "These test sets are groups, so fill an array: "
    "`for k, (_, test) in enumerate(cv.split(x, y)): groups[test] = k`."
)
_HOLD_OUT = (
    "Groups cannot stand for such splits: a group is predicted from all other rows, which for a "
    "time series include the future. Score each split on its own, with `gloo.infer(model, "
    "likelihood, x[train], y[train]).marginals('gaussian', x[test], y=y[test]).log_predictive`."
)


def group_labels(groups: Any, n: int, device: torch.device) -> Tensor:
    """Number the groups in the order of their first rows. With none, each row is its own."""
    if groups is None:
        return torch.arange(n, device=device)
    _refuse_splits(groups, n)
    labels = _as_vector(groups)
    if set(map(type, labels)) not in ({int}, {str}):  # a million of these need no loop
        for row, label in enumerate(labels):
            labels[row] = _by_value(label, row)
    if len(labels) != n:
        raise ValueError(
            f"groups has length {len(labels)} but x has {n} rows. Pass one label for each row, "
            "and drop the same rows from both."
        )
    codes, distinct = pd.factorize(labels)
    if len(distinct) < 2:
        raise ValueError(
            f"groups must have at least two labels, but every row has {distinct[0]!r}: leaving "
            "that single group out would leave no data. Use finer groups, or none."
        )
    return torch.as_tensor(codes, dtype=torch.long, device=device)


def group_names(groups: Any, numbers: Tensor) -> tuple[Any, ...]:
    """The user's label for each number."""
    rows = np.unique(numbers.cpu().numpy(), return_index=True)[1]
    if hasattr(groups, "ngroup"):  # a pandas groupby
        keys = {int(members[0]): key for key, members in groups.indices.items() if len(members)}
        return tuple(_storable(keys.get(row)) for row in rows.tolist())
    return tuple(_storable(_by_value(label, 0)) for label in _as_vector(groups)[rows])


def _storable(name: Any) -> Any:
    """An instance of the user's own class becomes text, so that the result opens anywhere."""
    if isinstance(name, tuple):
        return tuple(map(_storable, name))
    if isinstance(name, np.generic):
        return name if name.dtype.kind in "mM" else name.item()
    known = type(name).__module__.partition(".")[0] in ("builtins", "datetime", "pandas")
    return name if known else str(name)


def _refuse_splits(groups: Any, n: int) -> None:
    """Say what to do with a splitter, or with its (train, test) pairs, by what they are."""
    if hasattr(groups, "get_n_splits"):
        try:
            splits = list(groups.split(np.zeros(n), np.zeros(n)))
        except (TypeError, ValueError):  # it needs the groups themselves, or the classes
            splits = []
    elif isinstance(groups, Iterator | list | tuple):
        splits = list(groups) if isinstance(groups, Iterator) else groups  # type: ignore[assignment]
        if not (splits and all(map(_is_split, splits))):
            return
    else:
        return
    remedy = "Pass the column of labels that it would be given."
    if splits:
        pairs = [[np.asarray(rows) for rows in split] for split in splits]
        pairs = [[np.flatnonzero(p) if p.dtype == bool else p for p in pair] for pair in pairs]
        complete = all(len(np.union1d(*pair)) == n == sum(map(len, pair)) for pair in pairs)
        once = np.array_equal(np.sort(np.concatenate([test for _, test in pairs])), np.arange(n))
        remedy = _FILL if complete and once else _HOLD_OUT
    raise ValueError(f"groups must be one label for each row, not splits of scikit-learn. {remedy}")


def _is_split(value: Any) -> bool:
    pair = isinstance(value, tuple | list) and len(value) == 2
    return pair and all(
        isinstance(part, list | range) or getattr(part, "ndim", 0) for part in value
    )


def _as_vector(groups: Any) -> np.ndarray[Any, Any]:
    """A new array of objects, in which 1 and "1" stay apart."""
    if isinstance(groups, list | tuple):  # NumPy would take tuples for rows
        return np.fromiter(groups, dtype=object)
    if isinstance(groups, Tensor):
        groups = groups.tolist()
    elif hasattr(groups, "ngroup"):  # a pandas groupby
        groups = groups.ngroup()
    elif (table := named_columns(groups)) and len(table) == 1:
        groups = table[0][1]
    labels = as_array(groups)
    if labels.dtype.kind in "mM":  # as objects, nanoseconds would become integers
        labels = pd.Index(labels.reshape(-1)).to_numpy(dtype=object).reshape(labels.shape)
    labels = labels.astype(object)
    if labels.ndim == 0:
        raise ValueError(
            f"groups must be an array with one label for each row, but is {groups!r:.60}. Pass the "
            f"column itself, or for k random folds `torch.randperm(len(y)) % k`."
        )
    if labels.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"groups must have one label for each row, but has shape {labels.shape}. Combine "
            "several columns into one, as `frame.groupby(columns).ngroup()` does. A batch of "
            "models shares its groups."
        )
    return labels.reshape(-1)


def _by_value(label: Any, row: int) -> Any:
    """The label in a form that compares by value, which a tensor does not."""
    if isinstance(label, Tensor | np.ndarray):
        label = label.tolist()
    if isinstance(label, list) and len(label) == 1:
        return _by_value(label[0], row)
    if isinstance(label, tuple):
        return tuple(_by_value(part, row) for part in label)
    if not isinstance(label, Hashable):
        raise ValueError(
            f"groups must hold one label for each row, such as an integer or a string, but "
            f"groups[{row}] is a collection. Use a tuple to combine several labels."
        )
    if pd.isna(label):
        raise ValueError(
            f"groups must have no missing label, but groups[{row}] is missing. Drop that row, or "
            "give it a label."
        )
    return label

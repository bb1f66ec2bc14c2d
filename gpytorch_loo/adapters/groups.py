"""Group labels in any of their ordinary forms, as the integers 0, 1, ..."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor


def group_labels(groups: Any, n: int, device: torch.device) -> Tensor:
    """Number the groups in the order of their first rows. With none, each row is its own."""
    if groups is None:
        return torch.arange(n, device=device)
    labels = _as_vector(groups)
    if len(labels) != n:
        raise ValueError(
            f"groups has length {len(labels)} but x has {n} rows. Pass one label for each row, "
            "and drop the same rows from both."
        )
    try:
        codes, distinct = pd.factorize(labels)
    except TypeError as error:
        raise ValueError(
            f"groups must hold one label for each row, such as an integer or a string ({error})."
        ) from None
    if (codes < 0).any():
        raise ValueError(
            f"groups must have no missing label, but groups[{np.argmax(codes < 0)}] is missing. "
            "Drop that row, or give it a label."
        )
    if len(distinct) < 2:
        raise ValueError(
            f"groups must have at least two labels, but every row has {distinct[0]!r}: leaving "
            "that single group out would leave no data. Use finer groups, or none."
        )
    return torch.as_tensor(codes, dtype=torch.long, device=device)


def _as_vector(groups: Any) -> np.ndarray[Any, Any]:
    """An array of objects, in which 1 and "1" stay apart."""
    if isinstance(groups, Tensor):
        groups = groups.tolist()
    elif np.ma.is_masked(groups):
        groups = np.where(groups.mask, None, groups.data.astype(object))
    elif isinstance(groups, list | tuple):
        # Tensors hash by identity, and NumPy would take tuples for rows.
        groups = [label.tolist() if isinstance(label, Tensor) else label for label in groups]
        if all(isinstance(label, tuple) for label in groups):
            groups = pd.Series(groups, dtype=object)
    labels = np.asarray(groups, dtype=object)
    if labels.ndim == 0:
        raise ValueError(
            f"groups must be an array with one label for each row, but is {groups!r:.60}. Pass the "
            "column itself; for k random folds, pass `torch.randperm(len(y)) % k`."
        )
    if labels.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"groups must have one label for each row, but has shape {labels.shape}. Combine "
            "several columns into one, as `frame.groupby(columns).ngroup()` does. A batch of "
            "models shares its groups."
        )
    return labels.reshape(-1)

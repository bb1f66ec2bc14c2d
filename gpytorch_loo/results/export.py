"""A result for pandas and for ArviZ."""

import importlib
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from ..errors import optional_module, warn
from .report import MAX_K


def frame_of(columns: dict[str, Tensor | None], like: Tensor) -> pd.DataFrame:
    """A row for each entry of `like`, (..., n). A further axis gives a column for each output."""
    data: dict[str, Tensor] = {}
    for name, values in columns.items():
        if values is not None and values.dim() > like.dim():
            data |= {f"{name}_{k}": part for k, part in enumerate(values.unbind(-1))}
        elif values is not None:
            data[name] = values.expand_as(like)
    batch = [f"model_{axis}" for axis in range(like.dim() - 1)] if like.dim() > 2 else ["model"]
    index: pd.Index[Any] = pd.RangeIndex(like.shape[-1], name="row")
    if like.dim() > 1:
        index = pd.MultiIndex.from_product(list(map(range, like.shape)), names=[*batch, "row"])
    return pd.DataFrame({k: v.flatten().cpu().numpy().copy() for k, v in data.items()}, index)


def elpd_data(result: Any, observed: Tensor, grouped: bool) -> Any:
    """Of a `LOOResult`, without its missing rows, in the form that the installed ArviZ has."""
    if result.pointwise.dim() > 1:
        raise ValueError(
            f"to_arviz takes one model, and this is a batch of {tuple(result.elpd.shape)}. Use "
            "gloo.compare, which takes batches, or score the models one at a time."
        )
    try:
        source = importlib.import_module("arviz")
    except ImportError:
        source = optional_module("arviz_stats", "to_arviz", "arviz")
    if grouped:
        warn(
            UserWarning(
                "ArviZ takes the points as independent, so its standard errors of differences "
                "ignore the groups. gloo.compare counts them."
            )
        )
    rows, xarray = observed.nonzero().squeeze(1), importlib.import_module("xarray")

    def array(values: Tensor, name: str) -> Any:
        coordinates = {"row": rows.cpu().numpy()}
        return xarray.DataArray(values[rows].cpu().numpy(), coordinates, ["row"], name)

    # A point that was computed again, or had no weights, has no tail. ArviZ needs a number there.
    zero = result.pointwise.new_zeros(result.pointwise.shape)
    shape = zero if result.pareto_k is None else result.pareto_k.where(~result.refitted, 0)
    elpd, se, p_loo = float(result.elpd), float(result.se), float(result.p_loo)
    shared = {"n_samples": 0, "n_data_points": len(rows), "warning": bool(result.flagged.any())}
    shared |= {"pareto_k": array(shape, "pareto_k"), "scale": "log", "good_k": MAX_K}  # type: ignore[dict-item]
    pointwise = array(result.pointwise, "elpd_i")
    if source.__name__ == "arviz" and source.__version__.startswith("0."):
        fields = {"elpd_loo": elpd, "se": se, "p_loo": p_loo, **shared, "loo_i": pointwise}
        values = np.fromiter(fields.values(), object)
        return source.ELPDData(data=values, index=list(fields))
    utilities = importlib.import_module("arviz_stats.utils")
    if hasattr(utilities, "ELPDDataLOO"):
        return utilities.ELPDDataLOO(elpd=elpd, se=se, p=p_loo, elpd_i=pointwise, **shared)
    return utilities.ELPDData(kind="loo", elpd=elpd, se=se, p=p_loo, elpd_i=pointwise, **shared)

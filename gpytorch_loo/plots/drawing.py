"""The colours, axes and legends that all the figures share."""

from typing import Any

from numpy.typing import NDArray

from ..errors import optional_module

Array = NDArray[Any]
MAIN, MARK, ALARM, GUIDE = "#0072B2", "#E69F00", "#D55E00", "0.55"
MANY = 2000  # points, beyond which they are drawn small, as a bitmap, and without intervals
AS_TEXT = {"parse_math": False, "usetex": False}


def axes_or_new(ax: Any, height: float = 4.0) -> Any:
    if ax is not None:
        return ax
    pyplot = optional_module("matplotlib.pyplot", "gloo.plots", "matplotlib")
    return pyplot.subplots(figsize=(6, height), layout="constrained")[1]


def scatter(ax: Any, x: Array, y: Array, among: int, **style: Any) -> None:
    """Scatter the points, small and rasterised if the figure's total, `among`, is large."""
    if len(x):
        small = {"s": 3, "alpha": 0.4, "rasterized": True} if among > MANY else {"s": 14}
        ax.scatter(x, y, **{"linewidths": 0, "zorder": 2, **small, **style})


def finish(ax: Any, x: str, y: str, handles: list[Any] | None = None, **limits: Any) -> Any:
    """Label the axes, and put the legend above them. No label is read as mathematics or TeX."""
    ax.set(**limits)
    ax.set_xlabel(x, **AS_TEXT)
    ax.set_ylabel(y, **AS_TEXT)
    if handles := handles or ax.get_legend_handles_labels()[0]:
        above = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
        style = {"ncols": min(len(handles), 3), "frameon": False, "fontsize": "small"}
        # The labels are set afterwards, since matplotlib may drop one that starts with "_".
        legend = ax.legend(handles, [""] * len(handles), columnspacing=1, **style, **above)
        for text, handle in zip(legend.get_texts(), handles, strict=True):
            text.set(text=handle.get_label(), **AS_TEXT)
    return ax

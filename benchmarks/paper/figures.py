"""The paper's figures: a table's biases as the model's flexibility varies."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .models import DEGREES_OF_FREEDOM, ROBUST, Model
from .tables import MISSING, TABLES, Row, Table, difference

STRETCHES = (0.25, 0.5, 1.0, 2.0, 4.0)
TAILS = (0.625, 1.0, 2.0, 4.0, 8.0)  # GPyTorch needs more than two degrees of freedom.
_MARKERS = ".osx^v+1"  # so that curves which coincide both show


def variants(model: Model) -> list[Model]:
    factors = TAILS if model.data == ROBUST else STRETCHES
    return [replace(model, factor=factor) for factor in factors]


def position(model: Model) -> float:
    """On the x axis. p_eff is that of Gaussian predictions, so that all figures share it."""
    if model.data == ROBUST:
        return DEGREES_OF_FREEDOM * model.factor
    exact = model.saved("exact")
    return exact["p_loo"] / len(exact["pointwise"]) if exact else np.nan


def curve(row: Row, model: Model) -> list[tuple[float, float]]:
    """The saved points of one estimate. The bias is NaN where it diverges."""
    points = []
    for variant in variants(model):
        estimate, truth = map(variant.saved, row.needs)
        if estimate and truth:
            finite = np.isfinite(estimate["pointwise"]).all()
            bias = difference(estimate, truth)[0] if finite else np.nan
            points.append((position(variant), bias))
    return points


@dataclass(frozen=True)
class Flexibility:
    table: Table

    def work(self, data: str, model: Callable[[str, str], Model]) -> Iterator[tuple[Model, str]]:
        plain = model(data, self.table.rows[0].inference), "exact"
        for own, name in (plain, *self.table.work(data, model)):
            yield from ((variant, name) for variant in variants(own))

    def draw(self, data: Sequence[str], model: Callable[[str, str], Model]) -> Figure:
        columns = min(len(data), 3)
        rows = -(-len(data) // columns)
        figure = Figure(figsize=(3 + 3.5 * columns, 0.6 + 3 * rows), layout="constrained")
        for index, name in enumerate(data, 1):
            axes = figure.add_subplot(rows, columns, index)
            self._panel(axes, model(name, self.table.rows[0].inference))
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
        figure.suptitle(self.table.title.replace(" (deviation)", ""))
        figure.supxlabel("Dashed: the fitted model. A gap: the estimate diverges.", size="small")
        return figure

    def _panel(self, axes: Axes, model: Model) -> None:
        curves = {row.title.strip('`"'): curve(row, model) for row in self.table.rows}
        axes.set_yscale("symlog", linthresh=1)
        for (title, points), marker in zip(curves.items(), _MARKERS, strict=False):
            axes.plot(*np.reshape(points, (-1, 2)).T, marker=marker, fillstyle="none", label=title)
        axes.update_datalim([(0, -1), (0, 1)], updatex=False)  # A nat is the scale that matters.
        axes.axvline(position(model), color="grey", linestyle="--")
        axes.autoscale_view()
        axes.locator_params("x", nbins=4)
        done, wanted = sum(map(len, curves.values())), len(curves) * len(variants(model))
        note = f" ({wanted - done} of {wanted} {MISSING})" if done < wanted else ""
        axes.set_title(model.data.title() + note, size="medium")
        label = "Degrees of freedom" if model.data == ROBUST else "p_eff / n"
        axes.set(xlabel=label, ylabel="Bias (nats)")


FIGURES = {name: Flexibility(TABLES[name]) for name in ("laplace", "ep", "cm2", "fact")}

"""The paper's tables: which cells each needs, and how it shows them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..timing import table_row
from .cells import CORRECTION, Model
from .store import Cell

SHORT = {"laplace": "LA", "ep": "EP"}
MISSING = "not computed"


def number(value: float) -> str:
    return f"{value:,.{0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 2}f}"


def difference(estimate: Cell, truth: Cell) -> tuple[float, float]:
    """The paper's bias and deviation. Its printed deviation centres on the bias, not bias / n."""
    errors = np.subtract(estimate["pointwise"], truth["pointwise"])
    return float(errors.sum()), float(np.linalg.norm(errors - errors.mean()))


def marked(text: str, cell: Cell) -> str:
    return f"{text} †" if cell["flagged"] else text


def bias(estimate: Cell, truth: Cell) -> str:
    if not np.isfinite(estimate["pointwise"]).all():
        return "diverges"
    return marked("{} ({})".format(*map(number, difference(estimate, truth))), estimate)


def total(estimate: Cell, judge: Cell | None = None) -> str:
    spread = f" ({number(difference(estimate, judge)[1])})" if judge else ""
    return marked(f"{sum(estimate['pointwise']):,.1f}{spread}", estimate)


def duration(cell: Cell) -> str:
    return f"{cell['seconds']:.2g}" if cell["seconds"] < 10 else f"{cell['seconds']:,.0f}"


@dataclass(frozen=True)
class Row:
    title: str
    inference: str
    needs: tuple[str, ...]
    show: Callable[..., str]
    optional: tuple[str, ...] = ()  # Shown if another table has computed them.

    def text(self, model: Model) -> str:
        cells = [model.read(name) for name in self.needs]
        return MISSING if None in cells else self.show(*cells, *map(model.read, self.optional))


@dataclass(frozen=True)
class Table:
    title: str
    rows: Sequence[Row]

    def work(self, data: str, model: Callable[[str, str], Model]) -> Iterator[tuple[Model, str]]:
        return ((model(data, row.inference), name) for row in self.rows for name in row.needs)

    def text(self, data: Sequence[str], model: Callable[[str, str], Model]) -> str:
        lines = [f"### {self.title}", "", table_row("", *(name.title() for name in data))]
        lines.append(table_row(*["---"] * (len(data) + 1)))
        for row in self.rows:
            lines.append(table_row(row.title, *(row.text(model(d, row.inference)) for d in data)))
        return "\n".join(lines)


def against(inference: str, truth: str, title: str, estimates: dict[str, str]) -> Table:
    estimates = {'`"auto"`': "auto", f"{SHORT[inference]}-LOO": "cavity"} | estimates
    rows = [Row(label, inference, (name, truth), bias) for label, name in estimates.items()]
    return Table(f"Bias (deviation) against exact LOO with {title}", rows)


def plain(inference: str) -> Table:
    estimates = {
        "Q-LOO, Gaussian": "quadrature-gaussian",
        "TQ-LOO, Gaussian": "truncated_quadrature-gaussian",
        "WAIC_G, Gaussian": "gibbs-gaussian",
        "WAIC_V, Gaussian": "variance-gaussian",
        "WAIC_G, local": "gibbs-local",
        "WAIC_V, local": "variance-local",
    }
    return against(inference, "exact", SHORT[inference], estimates)


def corrected_name(inference: str) -> str:
    return f"{SHORT[inference]}-{CORRECTION[inference].upper()}"


def corrected(inference: str) -> Table:
    kind, title = CORRECTION[inference], corrected_name(inference)
    forms = {"Q-LOO": "quadrature", "WAIC_G": "gibbs", "WAIC_V": "variance"}
    estimates = {f"{label}, {title}": f"{form}-{kind}" for label, form in forms.items()}
    return against(inference, f"exact-{kind}", title, estimates)


def exact_rows(inference: str) -> list[Row]:
    short, kind = SHORT[inference], CORRECTION[inference]
    return [
        Row(f"MCMC at {short}'s mode", inference, ("mcmc",), total),
        Row(short, inference, ("exact",), total, ("mcmc",)),
        Row(corrected_name(inference), inference, (f"exact-{kind}",), total, ("mcmc",)),
    ]


def times(title: str, name: str) -> list[Row]:
    return [
        Row(title.format(short), inference, (name.format(CORRECTION[inference]),), duration)
        for inference, short in SHORT.items()
    ]


TABLES = {
    "laplace": plain("laplace"),
    "ep": plain("ep"),
    "cm2": corrected("laplace"),
    "fact": corrected("ep"),
    "inference-time": Table("Seconds for the posterior and evidence", times("{}", "inference")),
    "loo-time": Table(
        "Seconds for LOO after inference",
        [
            *times("{}-LOO", "cavity"),
            *times('`"auto"`, {}', "auto"),
            *times("Corrected Q-LOO, {}", "quadrature-{}"),
            *times("Exact LOO, {}", "exact"),
        ],
    ),
    "exact": Table(
        "Exact LOO (deviation from MCMC) at fixed hyperparameters",
        [*exact_rows("laplace"), *exact_rows("ep")],
    ),
}

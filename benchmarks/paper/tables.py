"""The paper's tables: which cells each needs, and how it shows them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..timing import table_row
from .cells import CORRECTION, read
from .models import Model
from .store import Cell

SHORT = {"laplace": "LA", "ep": "EP"}
MISSING = "not computed"


def number(value: float) -> str:
    digits = 0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 2
    return f"{round(value, digits) + 0:,.{digits}f}"  # The sum drops the sign of a zero.


def elpd(cell: Cell) -> float:
    return float(cell.get("elpd", sum(cell["pointwise"])))


def difference(estimate: Cell, truth: Cell) -> tuple[float, float]:
    """The paper's bias and deviation, estimated for all points if the truth has only some `rows`.

    The paper's printed deviation centres on the bias, where bias / n is meant.
    """
    scores, bias = np.array(estimate["pointwise"]), elpd(estimate) - elpd(truth)
    errors = scores[truth.get("rows", slice(None))] - truth["pointwise"] - bias / len(scores)
    return bias, float(np.sqrt((errors**2 / truth.get("chances", 1)).sum()))


def subset(cell: Cell) -> str:
    if cell.get("se") is None:
        return ""
    return f" ± {number(cell['se'])} [{len(cell['rows'])} folds]"


def marked(text: str, *cells: Cell) -> str:
    return f"{text} †" if any(cell["flagged"] for cell in cells) else text


def bias(estimate: Cell, truth: Cell) -> str:
    if not np.isfinite(elpd(estimate) - elpd(truth)):
        return "diverges"
    centre, spread = map(number, difference(estimate, truth))
    return marked(f"{centre}{subset(truth)} ({spread})", estimate, truth)


def total(estimate: Cell, judge: Cell | None = None) -> str:
    noise = f" ± {estimate['mc_error']:.1f}" if "mc_error" in estimate else subset(estimate)
    spread = f" ({number(difference(estimate, judge)[1])})" if judge else ""
    return marked(f"{elpd(estimate):,.1f}{noise}{spread}", estimate)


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
        cells = [read(model, name) for name in (*self.needs, *self.optional)]
        return self.show(*cells) if all(cells[: len(self.needs)]) else MISSING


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


def hierarchical(inference: str) -> Table:
    short, truth = SHORT[inference], "exact-ccd-gaussian"
    estimates = {"MAP": "cavity", "CCD": "ccd", "CCD+IS": "ccd-is", '`"auto"`, CCD+IS': "ccd-auto"}
    estimates["MCMC+PSIS"] = "psis"
    rows = [
        *(Row(label, inference, (name, truth), bias) for label, name in estimates.items()),
        Row("Least relative ESS", inference, ("ccd-is",), lambda c: f"{c['relative_ess']:.1%}"),
        Row("Largest Pareto k", inference, ("psis",), lambda c: number(c["pareto_k"])),
        Row("Draws", inference, ("psis",), lambda c: f"{c['draws']:,}"),
    ]
    return Table(f"Bias (deviation) of {short}-LOO against exact LOO with {short}+CCD", rows)


def integrated_rows(inference: str) -> list[Row]:
    kinds = {SHORT[inference]: "gaussian", corrected_name(inference): CORRECTION[inference]}
    return [
        Row(f"{label}+CCD", inference, (f"exact-ccd-{kind}",), total)
        for label, kind in kinds.items()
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
    "laplace-ccd": hierarchical("laplace"),
    "ep-ccd": hierarchical("ep"),
    "exact-ccd": Table(
        "Exact LOO with integrated hyperparameters",
        [
            Row("MCMC", "ep", ("exact-joint",), total),
            *integrated_rows("laplace"),
            *integrated_rows("ep"),
        ],
    ),
}

"""A result in words."""

import textwrap

from torch import Tensor

DOUBTS = {
    "convergence": (
        "Inference did not converge for {points}. Allow it more steps, with "
        "inference=gloo.EP(max_steps=...) or gloo.Laplace(max_steps=...)."
    ),
    "cavity": (
        "The cavity is improper or nearly so at {points}, which happens when outliers conflict. "
        "Their values are stand-ins that ignore the negative sites. Refit them: method='auto', "
        "without max_refits."
    ),
    "capped": (
        "The cavity's error may matter at {points}, which `max_refits` left out of the refits. "
        "Raise or remove max_refits, or use method='exact'."
    ),
    "rounding": (
        "Rounding reaches the third decimal at {points}: the likelihood is over a million times "
        "narrower than the prior. Raise the noise, or lower the output scale."
    ),
    "quadrature": (
        "The predictive density could not be integrated accurately at {points}. Check those "
        "observations, and that the likelihood is finite and continuous in f."
    ),
}
FLAGGED = "`flagged` marks the points that are not to be trusted."
_WIDTH = 88
_MAX_ROWS, _MAX_MODELS = 5, 10


def doubts(points: dict[str, Tensor]) -> list[str]:
    """For each reason that flags a point: where, why and what to do."""
    return [
        DOUBTS[reason].format(points=_name(mask)) for reason, mask in points.items() if mask.any()
    ]


def status(method: str, refitted: Tensor, flagged: Tensor, error: Tensor | None) -> list[str]:
    """How far the numbers of approximate inference have been checked."""
    lines = [FLAGGED if flagged.any() else "No point is flagged."]
    if method != "exact" and refitted.any():
        lines.append(f"Refitted: {_name(refitted)}.")
    if error is None:
        lines.append("The cavity approximates a refit, and its error was not estimated.")
    elif error.isfinite().all():
        size = f"at most {float(error.max()):.2g} nats at a point"
        if refitted.all():
            lines.append(f"The cavity alone would be off by {size}.")
        else:
            which = "The other cavities" if refitted.any() else "The cavities"
            size = f"{float(error[~refitted].max()):.2g}"
            lines.append(f"{which} were corrected, for errors estimated at {size} nats or less.")
    return [" ".join(lines)]


def header(shape: tuple[int, ...], groups: int | None, inference: str, method: str) -> str:
    """What was cross-validated, and how."""
    *batch, n = shape
    title = f"Leave-{'group' if groups else 'one'}-out cross-validation of {_count(n, 'point')}"
    title += f" in {groups:,} groups" if groups else ""
    title += f", for a batch of {' x '.join(map(str, batch))} models" if batch else ""
    how = " (closed form)" if inference == "exact" else ""
    return f"{title}\nInference: {inference}. Method: {method}{how}."


def printout(
    header: str, n: int, estimates: dict[str, tuple[Tensor, Tensor]], notes: list[str]
) -> str:
    """The header, the table of estimates with their standard errors, and the notes."""
    table = _batch_table(estimates) if estimates["elpd"][0].dim() else _table(estimates, n)
    lines = [header, "", *table, ""]
    fixed = (
        "Hyperparameters were held fixed. If they were fitted to these data, elpd is optimistic."
    )
    return "\n".join(lines + [textwrap.fill(note, _WIDTH) for note in [*notes, fixed]])


def _table(estimates: dict[str, tuple[Tensor, Tensor]], n: int) -> list[str]:
    rows = [["", "Estimate", "SE"]]
    rows += [[name, f"{value:.2f}", f"{se:.2f}"] for name, (value, se) in estimates.items()]
    rows.append(["elpd / n", *(f"{part / n:.3f}" for part in estimates["elpd"])])
    return _align(rows)


def _batch_table(estimates: dict[str, tuple[Tensor, Tensor]]) -> list[str]:
    columns = [part for pair in estimates.values() for part in pair]
    indices = columns[0].new_ones(columns[0].shape).nonzero().tolist()
    rows = [["Model", *(title for name in estimates for title in (name, "SE"))]]
    for index in indices[:_MAX_MODELS]:
        rows.append([str(index), *(f"{column[tuple(index)]:.2f}" for column in columns)])
    hidden = len(indices) - _MAX_MODELS
    return _align(rows) + ([f"and {hidden} more"] if hidden > 0 else [])


def _align(rows: list[list[str]]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        name.ljust(first) + "".join(c.rjust(w + 3) for c, w in zip(cells, widths, strict=True))
        for name, *cells in rows
    ]


def _name(mask: Tensor) -> str:
    count = int(mask.sum())
    if count == mask.numel() > 1:
        return "all points"
    indices = mask.nonzero()[:_MAX_ROWS].tolist()
    rows = ", ".join(str(index[0] if len(index) == 1 else index) for index in indices)
    more = ", ..." if count > _MAX_ROWS else ""
    return f"{_count(count, 'point')} (row{'s' * (count > 1)} {rows}{more})"


def _count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"

"""Integration over hyperparameters: its accuracy, its diagnostics, and the cost of a point."""

import itertools
import warnings

import torch

import gpytorch_loo as gloo
from gpytorch_loo.posteriors.mixture.ccd import relaxed
from gpytorch_loo.posteriors.mixture.points import solve_points
from gpytorch_loo.seeding import without_gradients
from gpytorch_loo.workers import Workers
from tests import datasets, oracles
from tests.models import METHODS

from .timing import best_of, table_row, timed


def design_row(name: str, method: str) -> str:
    case = datasets.load(name)
    posterior, whole = timed(lambda: case.integrate(method))
    result, plain = (posterior.loo(method="cavity", reweight=flag) for flag in (True, False))
    part, arguments = posterior._parts[0], (*case.with_priors(method), case.x, case.y)
    points = torch.cat([chunk.points for chunk in part.design.chunks])
    points = points[:: 1 + len(points) // 48]
    family, starts = relaxed(part.hyper), [part.design.mode.sites] * len(points)
    options = {"inference": method, "likelihood_kwargs": case.keywords, "method": "cavity"}
    cold = best_of(lambda: gloo.loo(*arguments, **options))
    with without_gradients():
        warm = best_of(lambda: solve_points(family, points, starts, Workers())) / len(points)
    return table_row(
        *(name.title(), method, len(posterior.weights)),
        *(f"{result.elpd:.2f}", f"{plain.elpd:.2f}", f"{result.relative_ess.min():.1%}"),
        "" if result.pareto_k is None else f"{result.pareto_k.max():.2f}",
        *(int(result.flagged.sum()), f"{warm / cold:.2f}", f"{whole / cold:.0f}"),
    )


def main() -> None:
    warnings.simplefilter("ignore", gloo.ReliabilityWarning)
    print("| n | Treatment | Error of elpd | Monte Carlo error | Flagged |\n" + "| --- " * 5 + "|")
    for n, design in itertools.product((20, 60), ("map", "ccd", "grid", "nuts", "slice")):
        result = gloo.loo(oracles.regression(n), hyperparameters=design, progress=False)
        error = f"{result.elpd - oracles.regression_truth(n).pointwise.sum():+.4f}"
        noise = "" if result.mc_error is None else f"{result.mc_error:.3f}"
        print(table_row(n, design, error, noise, int(result.flagged.sum())), flush=True)
    print(
        "\n| Data | Inference | Points | Reweighted | Unweighted | Least relative ESS | Largest k "
        f"| Flagged | Point / cold fit | All / cold fit |\n|{' --- |' * 10}"
    )
    for name in ("ripley", "sonar", "ionosphere", "leukemia", "australian", "boston"):
        try:
            for method in METHODS:
                print(design_row(name, method), flush=True)
        except datasets.MissingDataError as error:
            print(f"Skipped: {error}")


if __name__ == "__main__":
    main()

"""The accuracy of `neighbors=`, its cost at a million rows, and GPBoost's Vecchia approximation."""

import argparse
import warnings

import numpy as np
import torch

import gpytorch_loo as gloo

from .neighbor_problems import PROBLEMS, Problem, plain, uniform
from .timing import alone, peak_gib, table_row, timed

_LENGTHSCALE = 0.05


def loo(problem: Problem, **options) -> gloo.LOOResult:
    warnings.simplefilter("ignore")
    return gloo.loo(*problem, **{"inference": "laplace", "progress": False} | options)


def taken(result: gloo.LOOResult) -> str:
    counts = [one.figures["count"] for one in result._diagnostics if one.kind.name == "neighbors"]
    return str(counts[0]) if counts else "All"


def accuracy(n: int = 6000) -> None:
    """Each cell has the true error of elpd, then the reported one, and a star if it is flagged."""
    print(f"| Problem | 16 | 64 | auto | Neighbours that auto took |\n|{' --- |' * 5}")
    for name, make in PROBLEMS.items():
        torch.manual_seed(1)
        dense = loo(problem := make(n))
        results = [loo(problem, neighbors=count) for count in (16, 64, "auto")]
        cells = (
            f"{one.elpd - dense.elpd:.2f} ({one.approximation_error:.2f})" + "*" * one.flagged.any()
            for one in results
        )
        print(table_row(name, *cells, taken(results[-1])), flush=True)


def gaussian(n: int) -> str:
    """The length scale shrinks with n, so that the rows are equally crowded."""
    torch.manual_seed(0)
    problem = plain(uniform, 2, 5 / n**0.5, 0.3, n)
    result, seconds = timed(lambda: loo(problem, neighbors="auto"))
    figures = f"{result.approximation_error:.1f}", f"{result.se:.0f}", f"{seconds:.0f}"
    return table_row(f"{n:,}", taken(result), *figures, f"{peak_gib():.1f}")


def scale() -> None:
    print(f"| n | Neighbours | Reported error | SE | Seconds | Peak GiB |\n|{' --- |' * 6}")
    for n in 100_000, 1_000_000:
        print(alone(gaussian, n), flush=True)


def vecchia(problem: Problem):
    import gpboost

    options = {"cov_function": "matern", "cov_fct_shape": 1.5, "likelihood": "bernoulli_probit"}
    x = problem.x.numpy()
    return gpboost.GPModel(gp_coords=x, gp_approx="vecchia", num_neighbors=30, **options)


def against_gpboost(n: int = 100_000, small: int = 8000) -> None:
    torch.manual_seed(0)
    problem, parameters = plain(uniform, 2, _LENGTHSCALE, "probit", n), np.array([1, _LENGTHSCALE])
    model = vecchia(problem)
    _, theirs = timed(lambda: model.neg_log_likelihood(parameters, problem.y.numpy()))
    print(f"| Probit, n = {n:,} | Seconds | Neighbours | Reported error | SE |\n|{' --- |' * 5}")
    print(table_row("GPBoost, one likelihood", f"{theirs:.0f}", 30, "", ""), flush=True)
    for method in "laplace", "ep":
        result, ours = timed(lambda m=method: loo(problem, neighbors="auto", inference=m))
        figures = f"{result.approximation_error:.1f}", f"{result.se:.0f}"
        print(table_row(method, f"{ours:.0f}", taken(result), *figures), flush=True)

    # The same crowding on fewer rows, where the dense answer can be computed
    parameters[1] *= (n / small) ** 0.5
    problem = plain(uniform, 2, parameters[1], "probit", small)
    posterior, y = gloo.infer(*problem, inference="laplace"), problem.y.numpy()
    dense, model = posterior.loo(method="cavity"), vecchia(problem)
    evidence = -model.neg_log_likelihood(parameters, y) - posterior.log_evidence
    print(f"\n| Error from dense Laplace, n = {small:,} | elpd | Log evidence |\n|{' --- |' * 3}")
    model.fit(y, params={"init_cov_pars": parameters, "maxit": 0})
    moments = np.asarray(model.predict_training_data_random_effects(predict_var=True))
    elpd = cavity_elpd(*torch.tensor(moments).T, problem.y) - dense.elpd
    print(table_row("GPBoost", f"{elpd:.2f}", f"{evidence:.2f}"))
    for count in 256, "auto":
        error = loo(problem, neighbors=count, method="cavity").elpd - dense.elpd
        print(table_row(f"neighbors={count!r}", f"{error:.2f}", ""), flush=True)


def cavity_elpd(mode: torch.Tensor, variance: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    """GPBoost has no LOO, so this is LA-LOO from its posterior moments, for a probit."""
    sign = 2 * y - 1
    hazard = (-0.5 * mode.square() - torch.special.log_ndtr(sign * mode)).exp() / (2 * np.pi) ** 0.5
    cavity = 1 / (1 / variance - hazard * (hazard + sign * mode))
    return torch.special.log_ndtr((sign * mode - cavity * hazard) / (1 + cavity).sqrt()).sum()


def main() -> None:
    parts = {"accuracy": accuracy, "scale": scale, "gpboost": against_gpboost}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    for name in [only] if only else parts:
        parts[name]()
        print()


if __name__ == "__main__":
    main()

"""The cost of forecasts and buffers, and the accuracy of a forecast's standard error."""

import warnings

import gpytorch
import torch

import gpytorch_loo as gloo
from tests.models import Exact, Prior, rbf
from tests.splits import loops

from .timing import alone, best_of, cholesky_unit, peak_gib, table_row, timed

SAMPLE = 20  # folds of a loop that are timed


def series(n: int, lengthscale: float = 20.0) -> tuple[torch.Tensor, torch.Tensor]:
    """The times 0, 1, ..., and a smooth function of them with unit variance."""
    time = torch.arange(n, dtype=torch.float64).unsqueeze(-1)
    frequencies, phases = torch.randn(1, 100).double() / lengthscale, 2 * torch.pi * torch.rand(100)
    return time, (time @ frequencies + phases).cos().sum(-1) / 50**0.5


def kinds(time: torch.Tensor) -> dict[str, object]:
    return {
        "Forecasts": gloo.splits.Future(time, min_train=1),
        "Buffers of 31 rows": gloo.splits.Buffer(time, 15),
    }


def gaussian(n: int = 2000) -> None:
    time, f = series(n)
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    model = Exact(time, f + torch.randn(n), likelihood, rbf(20.0, 1.0))
    print(f"| Gaussian noise, n = {n:,} | Cholesky units |\n| --- | --- |")
    unit = cholesky_unit(n)
    for name, splits in {"Plain LOO": None, **kinds(time)}.items():
        cost = best_of(lambda splits=splits: gloo.loo(model, splits=splits))
        print(table_row(name, f"{cost / unit:.1f}"), flush=True)


def counts(n: int = 1000) -> None:
    time, f = series(n)
    likelihood = gloo.likelihoods.PoissonLikelihood()
    arguments = Prior(rbf(20.0, 1.0)), likelihood, time, torch.poisson((1 + f).exp())
    pairs = list(loops.future_pairs(time[:, 0])), loops.buffer_pairs(time, 15)
    print(
        f"\n| Poisson counts, n = {n:,} | Inference | Seconds | Loop | Ratio | Largest error "
        f"| Total error |\n|{' --- |' * 7}"
    )
    for method in "laplace", "ep":
        for (name, splits), folds in zip(kinds(time).items(), pairs, strict=True):
            options = {"inference": method, "splits": splits, "progress": False}
            result, first = timed(lambda o=options: gloo.loo(*arguments, **o))
            quick = min(first, best_of(lambda o=options: gloo.loo(*arguments, **o), 2))
            some = folds[len(folds) // SAMPLE // 2 :: len(folds) // SAMPLE]
            (scores, rows), slow = timed(
                lambda s=some, m=method: loops.loop(s, *arguments, inference=m)
            )
            slow *= len(folds) / len(some)
            exact = gloo.loo(*arguments, method="exact", **options)
            errors = (result.pointwise - scores)[rows].abs().max(), result.elpd - exact.elpd
            times = f"{quick:.2f}", f"{slow:.0f}", f"{slow / quick:.0f}"
            print(table_row(name, method, *times, *(f"{e:.1g}" for e in errors)), flush=True)


def many_rows(name: str, family: str, n: int = 100_000) -> str:
    """Run in a process of its own, so that the peak memory is that of this call."""
    torch.manual_seed(0)
    time, f = series(n, 1000.0)
    likelihood, y = gpytorch.likelihoods.GaussianLikelihood(), f + torch.randn(n)
    if family == "Poisson":
        likelihood, y = gloo.likelihoods.PoissonLikelihood(), torch.poisson((1 + f).exp())
    options = {"inference": "laplace", "inducing_points": time[250::500], "progress": False}
    _, seconds = timed(
        lambda: gloo.loo(
            Prior(rbf(1000.0, 1.0)), likelihood, time, y, splits=kinds(time)[name], **options
        )
    )
    return table_row(name, family, f"{seconds:.0f}", f"{peak_gib():.1f}")


def standard_errors(n: int = 300, runs: int = 400) -> None:
    """The series are first-order autoregressions with noise, and so are the models."""
    print(f"\n| Correlation | Model's | True spread | Mean SE | If independent |\n|{' --- |' * 5}")
    time = torch.arange(n, dtype=torch.float64)
    for truth, assumed in (0.7, 0.7), (0.95, 0.95), (0.95, 0.7):
        kernel = gpytorch.kernels.MaternKernel(0.5)
        kernel.lengthscale = -1 / torch.tensor(assumed).log()
        likelihood = gpytorch.likelihoods.GaussianLikelihood()
        likelihood.noise = 0.05
        covariance = truth ** (time - time.unsqueeze(-1)).abs() + 0.05 * torch.eye(n)
        y = torch.randn(runs, n).double() @ torch.linalg.cholesky(covariance).T
        future = gloo.splits.Future(time, steps=5)
        result = gloo.loo(Prior(kernel), likelihood, time, y, inference="ep", splits=future)
        terms = result.pointwise[:, result.scored[0]]
        figures = result.elpd.std(), result.se.mean(), terms.std(-1).mean() * terms.shape[-1] ** 0.5
        print(table_row(truth, assumed, *(f"{value:.1f}" for value in figures)), flush=True)


def main() -> None:
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    gaussian()
    counts()
    standard_errors()
    print(f"\n| 100,000 rows, 200 inducing points | Likelihood | Seconds | GiB |\n|{' --- |' * 4}")
    for family in "Gaussian", "Poisson":
        for name in kinds(torch.arange(3)):
            print(alone(many_rows, name, family), flush=True)


if __name__ == "__main__":
    main()

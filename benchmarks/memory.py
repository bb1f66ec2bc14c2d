"""Each path's peak memory under the least limit that accepts it, and the time that refusals take.

`python -m benchmarks.memory [word ...]` runs the paths whose names hold one of the words, or all.
It needs Linux with glibc, and exits with an error if a path breaks either bound.
"""

import ctypes
import gc
import multiprocessing
import re
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch import kernels, likelihoods

import gpytorch_loo as gloo
from tests.models import Exact, Prior, Variational, half_t, rbf, trainable

from .structures import Tasks
from .timing import table_row

MOST_SECONDS, ROOMY, COLUMNS = 2.0, 1.5, 5
Call = Callable[[], object]


def data(n: int) -> tuple[torch.Tensor, torch.Tensor]:
    torch.manual_seed(0)
    x = torch.rand(n, COLUMNS, dtype=torch.float64)
    return x, 2 * (4 * x[:, 0]).sin() * x[:, 1] - 0.4 + torch.randn(n)


def regression(n: int, kernel: Callable[[], Any] = rbf, m: int = 0, **options: Any) -> Call:
    x, y = data(n)
    model = Exact(x, y, likelihoods.GaussianLikelihood(), kernel())
    return partial(gloo.loo, model, inducing_points=x[:m] if m else None, **options)


def classifier(n: int, inference: Any = "ep", m: int = 0, folds: int = 0, **options: Any) -> Call:
    x, y = data(n)
    options |= {"inducing_points": x[:m]} if m else {}
    options |= {"groups": torch.arange(n) % folds} if folds else {}
    arguments = Prior(kernel_with_prior()), likelihoods.BernoulliLikelihood(), x, y > 0
    return partial(gloo.loo, *arguments, inference=inference, **options)


def kernel_with_prior() -> kernels.Kernel:
    kernel = rbf()
    half_t(kernel, "outputscale", 2.0)
    return kernel


def robust(n: int, m: int = 0, **options: Any) -> Call:
    x, y = data(n)
    likelihood = likelihoods.StudentTLikelihood()
    options |= {"inducing_points": x[:m]} if m else {}
    return partial(gloo.loo, Prior(), likelihood, x, y, **options)


def variational(n: int, *, binary: bool = False) -> Call:
    x, y = data(n)
    likelihood = likelihoods.BernoulliLikelihood() if binary else likelihoods.GaussianLikelihood()
    y = y > 0 if binary else y
    return partial(gloo.loo, Variational(x[:64]), likelihood, x, y, method="cavity")


def step(mll: Any, x: torch.Tensor, y: torch.Tensor) -> Call:
    return lambda: mll(mll.model(x), y).backward()


def after_forward(mll: Any, x: torch.Tensor, y: torch.Tensor) -> Call:
    """`model(x)` is a call of its own, which cannot know what objective will follow."""
    return partial(mll, mll.model(x), y)


def classes(n: int, objective: Callable[..., Call] | None = None) -> Call:
    x, y = data(n)
    labels, kernel = (y > -0.5).long() + (y > 0.5), rbf(batch_shape=torch.Size([3]))
    likelihood = likelihoods.SoftmaxLikelihood(num_classes=3, mixing_weights=False)
    model, _ = trainable("laplace", x, labels, likelihood, kernel)
    if objective:
        return objective(gloo.LOOObjective(likelihood, model, n), x, labels)
    return partial(gloo.loo, model, method="cavity")


def training(n: int, m: int = 0, objective: Callable[..., Call] | None = None) -> Call:
    (x, y), likelihood = data(n), likelihoods.BernoulliLikelihood()
    points = x[:m].clone() if m else None
    model, mll = trainable("laplace", x, y > 0, likelihood, inducing_points=points)
    if objective:
        return objective(gloo.LOOObjective(likelihood, model, n), x, y > 0)
    return step(mll, x, y > 0)


def with_splits(build: Callable[..., Call], kind: str, n: int, **options: Any) -> Call:
    rows = torch.arange(n)
    splits = (
        gloo.splits.Future(rows, min_train=n - 100)
        if kind == "future"
        else gloo.splits.Buffer(rows, 5)
    )
    return build(n, splits=splits, **options)


def forecaster(n: int, objective: Callable[..., Call] = step) -> Call:
    (x, y), likelihood = data(n), likelihoods.BernoulliLikelihood()
    model, _ = trainable("laplace", x, y > 0, likelihood)
    splits = gloo.splits.Future(torch.arange(n))
    return objective(gloo.LOOObjective(likelihood, model, n, splits=splits), x, y > 0)


def fitting(n: int) -> Call:
    model = Exact(*data(n), likelihoods.GaussianLikelihood())
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return partial(gloo.fit, mll, max_steps=1)


def given_draws(n: int, count: int, **options: Any) -> Call:
    draws = {"covar_module.outputscale_prior": torch.linspace(1.5, 2.5, count).double()}
    return regression(n, kernel_with_prior, m=8, hyperparameters=draws, **options)


def comparison(n: int, weights: str) -> Call:
    (x, y), scales = data(n), torch.linspace(0.3, 3, 50).view(-1, 1, 1)
    kernel = rbf(scales, batch_shape=torch.Size([50]))
    model = Exact(x, y, likelihoods.GaussianLikelihood(), kernel)
    return partial(gloo.compare, {"rbf": gloo.loo(model, inducing_points=x[:4])}, weights=weights)


class Case(NamedTuple):
    """`build(n)` gives the call. Its need for memory grows as n to the `power`.

    `refused(n)` gives the call whose refusal is timed, if that is only a part of the whole.
    """

    build: Callable[[int], Call]
    n: int
    power: int = 2
    refused: Callable[[int], Call] | None = None


SPECTRAL = partial(kernels.SpectralMixtureKernel, 4, ard_num_dims=COLUMNS)
FEATURES = partial(kernels.RFFKernel, 128, COLUMNS)
PERIODIC = partial(kernels.PeriodicKernel, ard_num_dims=COLUMNS)
LAPLACE = partial(classifier, inference="laplace")
CASES = {
    "Dense, Gaussian": Case(regression, 1500),
    "Dense, EP": Case(classifier, 1500),
    "Dense, spectral mixture kernel": Case(partial(regression, kernel=SPECTRAL), 1500),
    "Dense, periodic kernel": Case(partial(regression, kernel=PERIODIC), 1500),
    "Dense, Laplace, 3 groups": Case(partial(LAPLACE, folds=3), 1500),
    "Dense, EP, 2 groups": Case(partial(classifier, folds=2), 1500),
    "Dense, EP, 10 groups": Case(partial(classifier, folds=10), 1500),
    "Dense, Laplace, 50 groups": Case(partial(LAPLACE, folds=50), 1500),
    "Dense, Student-t, Laplace": Case(partial(robust, inference="laplace", method="cavity"), 1500),
    "Kronecker, 20 tasks": Case(lambda n: partial(gloo.loo, Tasks(n)), 1000, 1),
    "256 random features": Case(partial(regression, kernel=FEATURES), 100_000, 1),
    "Splits: forecasts, Gaussian": Case(partial(with_splits, regression, "future"), 1500),
    "Splits: forecasts, Laplace": Case(partial(with_splits, LAPLACE, "future"), 1500),
    "Splits: buffers, Laplace": Case(partial(with_splits, LAPLACE, "buffer"), 1500),
    "Splits: joint, 50 groups, Laplace": Case(
        partial(LAPLACE, folds=50, joint=True, method="cavity"), 1500
    ),
    "Splits: forecasts, 64 inducing points": Case(
        partial(with_splits, regression, "future", m=64), 100_000, 1
    ),
    "Splits: buffers, 64 inducing points": Case(
        partial(with_splits, regression, "buffer", m=64), 100_000, 1
    ),
    "Splits: `LOOObjective`, forecasts": Case(
        forecaster, 1000, 2, partial(forecaster, objective=after_forward)
    ),
    "Refitted hyperparameters": Case(
        partial(regression, hyperparameters="refit", max_refits=2), 900
    ),
    "3 classes": Case(classes, 500),
    "64 inducing points, Gaussian": Case(partial(regression, m=64), 200_000, 1),
    "64 inducing points, EP, cavity": Case(partial(classifier, m=64, method="cavity"), 200_000, 1),
    "16 inducing points, Laplace": Case(partial(LAPLACE, m=16), 200_000, 1),
    "64 inducing points, variational": Case(variational, 200_000, 1),
    "64 inducing points, variational, probit": Case(partial(variational, binary=True), 100_000, 1),
    "64 inducing points, Student-t, EP, cavity": Case(
        partial(robust, m=64, inference="ep", method="cavity"), 100_000, 1
    ),
    "64 inducing points, a training step": Case(partial(training, m=64), 15_000, 1),
    "`LOOObjective`": Case(
        partial(training, objective=step), 1500, 2, partial(training, objective=after_forward)
    ),
    "`LOOObjective`, 3 classes": Case(
        partial(classes, objective=step), 400, 2, partial(classes, objective=after_forward)
    ),
    "MCMC, 200 draws": Case(
        partial(classifier, inference=gloo.MCMC("slice", 100, 10, 2), method="psis"), 1200
    ),
    "MCMC, 2,000 draws": Case(
        partial(classifier, inference=gloo.MCMC("slice", 1000, 10, 2), method="psis"), 300, 1
    ),
    "MCMC with hyperparameters, 8 draws": Case(
        partial(
            LAPLACE, inference=gloo.MCMC("slice", 4, 1, 2), hyperparameters="slice", method="is"
        ),
        700,
    ),
    "CCD, Gaussian": Case(
        partial(regression, kernel=kernel_with_prior, hyperparameters="ccd"), 1500
    ),
    "CCD, EP": Case(partial(classifier, hyperparameters="ccd", method="cavity"), 1500),
    "100 given draws": Case(partial(given_draws, count=100), 4000, 1),
    "20 given draws, quadrature": Case(
        partial(given_draws, count=20, method="quadrature"), 2000, 1
    ),
    "Quadrature, local": Case(partial(LAPLACE, m=16, method="quadrature"), 8000, 1),
    "Quadrature, global": Case(partial(LAPLACE, method="quadrature", marginals="fact"), 800),
    "`fit`, `ExactGP`": Case(fitting, 1000),
    "`compare`, 50 models, stacking": Case(partial(comparison, weights="stacking"), 10_000, 1),
    "`compare`, 50 models, pseudo-BMA+": Case(
        partial(comparison, weights="pseudo-bma+"), 10_000, 1
    ),
}


def resident(field: str) -> float:
    """Return a size from /proc/self/status, in GiB."""
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**20


def attempt(call: Call, limit: float) -> tuple[float | None, float, float]:
    """Return the GiB that a refusal asks for or None, the CPU seconds, and the peak's growth."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # reuse of pages that were freed earlier would hide growth
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    needed, before, start = None, resident("VmRSS"), time.process_time()
    try:
        with gloo.memory_limit(limit):
            call()
    except ValueError as error:
        if not (found := re.search(r"needs about (\S+) GiB", str(error))):
            raise
        needed = float(found[1].replace(",", ""))
    return needed, time.process_time() - start, resident("VmHWM") - before


def measure(name: str) -> tuple[float, float, float, float]:
    """Return the least limit, the shares used of it and of a larger one, and a refusal's time."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    build, n, power, refused = CASES[name]
    build(min(n // 8, 2000))()  # loads the code, whose pages are no part of the limit
    call, limit, refusals = build(n), 1e-3, []
    while True:
        needed, seconds, growth = attempt(call, limit)
        if needed is None:
            break
        limit = 1.01 * max(needed, limit)
        refusals += [] if refused else [seconds]
    # Chunks of folds grow to fill what a larger limit leaves.
    _, _, roomy = attempt(build(n), ROOMY * limit)
    # A late refusal shows best at a larger size, under a limit that part of the work would fit in.
    factor = 3 if power == 2 else 5
    needed, seconds, _ = attempt((refused or build)(factor * n), 0.6 * limit * factor**power)
    return (
        limit,
        growth / limit,
        roomy / (ROOMY * limit),
        max([*refusals, seconds if needed else float("inf")]),
    )


def main() -> None:
    words, failed = sys.argv[1:] or [""], []
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tests.models"])
    print(table_row("Path", "n", "Limit, GiB", "Used", f"Used of {ROOMY} x", "Refusal, s"))
    print(table_row(*["---"] * 6))
    for name in (name for name in CASES if any(word in name for word in words)):
        with ProcessPoolExecutor(1, context) as pool:
            limit, *shares, seconds = pool.submit(measure, name).result()
        cells = f"{limit:.3f}", *(f"{share:.0%}" for share in shares), f"{seconds:.2f}"
        print(table_row(name, f"{CASES[name].n:,}", *cells), flush=True)
        failed += [name] * (max(shares) > 1 or seconds > MOST_SECONDS)
    if failed:
        sys.exit(f"Over the limit, or not refused within {MOST_SECONDS:g} s: {'; '.join(failed)}")


if __name__ == "__main__":
    main()

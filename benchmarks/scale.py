"""Many points under a variational model, and many small models at once."""

import multiprocessing
import resource
import warnings

import gpytorch
import torch

import gpytorch_loo as gloo
from tests.models import METHODS, Exact, Prior, Variational, rbf

from .timing import best_of

SIZES, INDUCING = (100_000, 1_000_000), 128
MODELS, POINTS = 64, 100


def latent(x: torch.Tensor) -> torch.Tensor:
    return 2 * (4 * x[..., 0]).sin() * x[..., 1] + (3 * x[..., 2:].sum(-1)).cos()


def trained(n: int) -> tuple:
    """A float32 probit model as GPyTorch's tutorial has it, after 500 minibatch steps of Adam."""
    torch.manual_seed(0)
    x = torch.rand(n, 5)
    y = (latent(x) + torch.randn(n) > 0).float()
    model = Variational(x[:INDUCING], rbf(0.7, 4.0)).float()
    likelihood = gpytorch.likelihoods.BernoulliLikelihood()
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, n)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
    for rows in torch.randint(n, (500, 1024)):
        optimiser.zero_grad()
        (-elbo(model(x[rows]), y[rows])).backward()
        optimiser.step()
    return model, likelihood, x, y


def many_points(n: int) -> tuple[float, float, float | None]:
    """Seconds for the default LOO, the process's peak GiB, and seconds for a full-batch step."""
    model, likelihood, x, y = trained(n)
    warnings.simplefilter("ignore", gloo.ReliabilityWarning)  # minibatches leave a gap
    time = best_of(lambda: gloo.loo(model, likelihood, x, y, progress=False), 3, 60)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    if n > SIZES[0]:
        return time, peak, None
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, n)
    return time, peak, best_of(lambda: (-elbo(model(x), y)).backward())


def many_models(method: str) -> dict[str, float]:
    """The time of a loop over that of one batch."""
    torch.manual_seed(0)
    x = torch.rand(MODELS, POINTS, 5, dtype=torch.float64)
    y, scales = latent(x) + torch.randn(MODELS, POINTS), torch.linspace(0.5, 1.5, MODELS)

    def arguments(kernel: gpytorch.kernels.Kernel, x: torch.Tensor, y: torch.Tensor) -> tuple:
        if method == "gaussian":
            return (Exact(x, y, gpytorch.likelihoods.GaussianLikelihood(), kernel),)
        return Prior(kernel), gpytorch.likelihoods.BernoulliLikelihood(), x, y > 0

    def run(arguments: tuple, how: str) -> gloo.LOOResult:
        inference = None if method == "gaussian" else method
        return gloo.loo(*arguments, inference=inference, method=how, progress=False)

    batch = arguments(rbf(scales.view(-1, 1, 1), 4.0, batch_shape=torch.Size([MODELS])), x, y)
    each = [arguments(rbf(scales[k], 4.0), x[k], y[k]) for k in range(MODELS)]
    return {
        how: best_of(lambda how=how: [run(one, how) for one in each])
        / best_of(lambda how=how: run(batch, how))
        for how in ("cavity", "auto")
    }


def main() -> None:
    print("| Inference | Loop / batch, cavity | Loop / batch, auto |\n| --- | --- | --- |")
    for method in ("gaussian", *METHODS):
        ratios = many_models(method)
        print(f"| {method} | {ratios['cavity']:.1f} | {ratios['auto']:.1f} |", flush=True)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        runs = pool.map(many_points, SIZES, chunksize=1)
    first, _, step = runs[0]
    print(f"\n| n | Seconds | Relative | ELBO steps | Peak GiB |\n|{' --- |' * 5}")
    for n, (time, peak, _) in zip(SIZES, runs, strict=True):
        steps = f"{time / step:.1f}" if n == SIZES[0] else ""
        print(f"| {n:,} | {time:.1f} | {time / first:.1f} | {steps} | {peak:.2f} |")


if __name__ == "__main__":
    main()

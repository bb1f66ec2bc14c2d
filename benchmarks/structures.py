"""Exact LOO of structured kernels against GPyTorch's own objective, and the largest dense LOO."""

import argparse
import warnings

import gpytorch
import torch
from gpytorch import kernels
from gpytorch.likelihoods import GaussianLikelihood, MultitaskGaussianLikelihood

import gpytorch_loo as gloo
from tests.models import Exact, rbf

from .timing import alone, best_of, peak_gib, table_row, timed


def regression(x: torch.Tensor, kernel: kernels.Kernel) -> Exact:
    likelihood = GaussianLikelihood().initialize(noise=0.1)
    y = (6 * x).sin().sum(-1) + 0.3 * torch.randn(len(x))
    return Exact(x, y, likelihood, kernels.ScaleKernel(kernel)).float()


def short(kind: type[kernels.Kernel] = kernels.RBFKernel, *arguments) -> kernels.Kernel:
    return kind(*arguments).initialize(lengthscale=0.2)


def on_grid() -> Exact:
    kernel = kernels.GridKernel(short(), [torch.linspace(0, 1, 200)] * 2)
    return regression(kernel.full_grid, kernel)


def kiss(base: kernels.Kernel, size: int, d: int) -> Exact:
    return regression(torch.rand(30_000, d), kernels.GridInterpolationKernel(base, size, d))


class Tasks(gpytorch.models.ExactGP):
    def __init__(self, n: int = 1500, tasks: int = 20) -> None:
        x = torch.rand(n, 2)
        y = (6 * x).sin() @ torch.randn(2, tasks) + 0.3 * torch.randn(n, tasks)
        super().__init__(x, y, MultitaskGaussianLikelihood(tasks))
        self.mean = gpytorch.means.MultitaskMean(gpytorch.means.ConstantMean(), tasks)
        self.kernel = kernels.MultitaskKernel(short(), tasks, rank=2)

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultitaskMultivariateNormal:
        return gpytorch.distributions.MultitaskMultivariateNormal(self.mean(x), self.kernel(x))


MODELS = {
    "512 random features, n = 100,000": lambda: regression(
        torch.rand(100_000, 4), short(kernels.RFFKernel, 256, 4)
    ),
    "2,048 random features, n = 100,000": lambda: regression(
        torch.rand(100_000, 4), short(kernels.RFFKernel, 1024, 4)
    ),
    "Linear, 50 inputs, n = 100,000": lambda: regression(
        torch.rand(100_000, 50), kernels.LinearKernel()
    ),
    "Grid of 200 x 200": on_grid,
    "KISS-GP, RBF, 1,000 nodes, n = 30,000": lambda: kiss(short(), 1000, 1),
    "KISS-GP, RBF, 100 x 100 nodes, n = 30,000": lambda: kiss(short(), 100, 2),
    "KISS-GP, Matérn, 40 x 40 nodes, n = 30,000": lambda: kiss(short(kernels.MaternKernel), 40, 2),
    "Multitask, 1,500 rows of 20 tasks": Tasks,
}


def structured(name: str) -> str:
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    model = MODELS[name]()
    ours, peak = best_of(lambda: gloo.loo(model, progress=False), 3), peak_gib()
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    theirs = best_of(
        lambda: objective(model(*model.train_inputs), model.train_targets).backward(), 3
    )
    return table_row(name, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.1f}", f"{peak:.1f}")


def dense(n: int) -> str:
    torch.manual_seed(0)
    model = regression(torch.rand(n, 5), rbf(0.7))
    before = peak_gib()
    result, seconds = timed(lambda: gloo.loo(model))
    assert not result.flagged.any()
    matrices = (peak_gib() - before) * 2**30 / (8 * n**2)
    return table_row(f"{n:,}", f"{seconds:.0f}", f"{peak_gib():.1f}", f"{matrices:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dense", type=int, help="the rows of one dense problem to run instead")
    if n := parser.parse_args().dense:
        print(f"| n | Seconds | Peak GiB | Matrices |\n|{' --- |' * 4}\n{alone(dense, n)}")
        return
    print(f"| Model | LOO, s | GPyTorch, s | Ratio | Peak GiB |\n|{' --- |' * 5}")
    for name in MODELS:
        print(alone(structured, name), flush=True)


if __name__ == "__main__":
    main()

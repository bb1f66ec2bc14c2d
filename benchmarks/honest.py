"""The cost of hyperparameters="refit", against BoTorch's cross-validation and a loop of fits."""

import warnings

import torch
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood
from threadpoolctl import threadpool_limits

import gpytorch_loo as gloo
from tests import loops

from .timing import best_of, table_row, timed

SAMPLE = 6  # folds of a loop that are timed


def refit(model: torch.nn.Module) -> gloo.LOOResult:
    return gloo.loo(model, hyperparameters="refit", progress=False)


def against_botorch(n: int) -> str:
    """BoTorch's default model of the noisy Hartmann function, in six dimensions."""
    torch.manual_seed(0)
    x = torch.rand(n, 6, dtype=torch.float64)
    y = Hartmann(negate=True, noise_std=0.1)(x).unsqueeze(-1)
    model = SingleTaskGP(x, y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    folds = gen_loo_cv_folds(x, y)
    theirs, slow = timed(
        lambda: batch_cross_validation(
            SingleTaskGP, ExactMarginalLogLikelihood, folds, observation_noise=True
        )
    )
    mean, variance = (part.flatten() for part in (theirs.posterior.mean, theirs.posterior.variance))
    elpd = torch.distributions.Normal(mean, variance.sqrt()).log_prob(y.flatten()).sum()
    return row(f"BoTorch's default, n = {n}", model, slow, f"{elpd:.1f}")


def against_a_loop(family: str, method: str) -> str:
    """Each timed fold builds a new model, and fits it with SciPy's L-BFGS-B to our tolerance."""
    recipe = loops.simulated(family, 500, 13, method=method, ard=True, constant_mean=True)
    model, recipe.tolerance = recipe.fitted(), 500 * gloo.Refit().tolerance
    # SciPy's idle threads would compete with torch's, and make the loop several times slower.
    with threadpool_limits(1, "blas"):
        _, slow = timed(lambda: recipe.loop(only=range(SAMPLE)))
    return row(f"{family.title()}, {method}, n = 500", model, slow * 500 / SAMPLE, "")


def row(name: str, model: torch.nn.Module, slow: float, peer: str) -> str:
    result, quick = refit(model), best_of(lambda: refit(model), repeats=3)
    scores = (f"{one.elpd:.1f}" for one in (gloo.loo(model), result))
    times = f"{quick:.2f}", f"{slow:.1f}", f"{slow / quick:.0f}"
    return table_row(name, *scores, peer, int(result.refitted.sum()), *times)


def main() -> None:
    warnings.simplefilter("ignore")
    print(
        "| Problem | Fixed elpd | Refitted | Peer's | Folds fitted | Seconds | Peer's | Ratio |\n"
        f"|{' --- |' * 8}"
    )
    for n in 60, 200:
        print(against_botorch(n), flush=True)
    for family, method in ("gaussian", "exact"), ("probit", "ep"):
        print(against_a_loop(family, method), flush=True)


if __name__ == "__main__":
    main()

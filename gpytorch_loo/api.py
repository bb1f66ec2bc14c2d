"""The two calls that take a model as it is: `infer` and `loo`."""

from collections.abc import Mapping
from typing import Any

from gpytorch.models import AbstractModelList
from torch import nn

from .adapters.arguments import Arguments, split_list
from .adapters.draws import member_draws
from .adapters.lists import Rows
from .adapters.model import read_model
from .errors import warn
from .hyperparameters.settings import CCD, MAP, Grid
from .inference.ep import EP
from .inference.laplace import Laplace
from .inference.variational import Variational
from .options import Options
from .plan import Plan
from .posterior import Posterior
from .results.result import LOOResult
from .sampling.settings import MCMC
from .seeding import offspring, seeded
from .workers import Workers, without_gradients


def infer(
    model: nn.Module,
    likelihood: nn.Module | None = None,
    x: Any = None,
    y: Any = None,
    *,
    inference: str | Laplace | EP | Variational | MCMC | None = None,
    hyperparameters: str | MAP | CCD | Grid | MCMC | Mapping[str, Any] = "fixed",
    inducing_points: Any = None,
    likelihood_kwargs: Mapping[str, Any] | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Compute a model's posterior, in float64. The model is left as it was.

    Args:
        model: A GPyTorch or BoTorch model, whose `forward` gives the prior, or a list model.
        likelihood: Its likelihood, if the model does not hold one.
        x, y: The data, (..., n, d) and (..., n), if the model does not hold them. Tensors,
            NumPy arrays, pandas objects and lists all serve; rows are matched by position.
        inference: None for what the model itself predicts with; "laplace", "ep" or "mcmc"; or the
            settings `gloo.Laplace(...)`, `gloo.EP(...)`, `gloo.Variational(...)` or
            `gloo.MCMC(...)`.
        hyperparameters: "fixed", at the model's current values. For those that have priors:
            "map", their posterior mode; "ccd", "grid", "nuts" or "slice", which integrate over
            them; the settings `gloo.MAP(...)`, `gloo.CCD(...)`, `gloo.Grid(...)` or
            `gloo.MCMC(...)`; or a dict of draws, as Pyro's `get_samples()` returns it.
        inducing_points: Locations, (..., m, d), for a low-rank (FITC) prior at O(n m^2).
        likelihood_kwargs: Per-point data for the likelihood, such as `{"censored": c}`.
        seed: For the chains, and for anything random in the model's `forward`.
        n_jobs: joblib's, for chains, design points and folds. No result depends on it.
        progress: Whether long work shows a progress bar. By default, only after two seconds.

    Raises:
        ValueError: The data are invalid, or too large for memory (see `gloo.memory_limit`).
        UnsupportedModelError: The model cannot be scored correctly.

    Warns:
        ConvergenceWarning: Inference stopped short of its tolerance, or its chains did not mix.
    """
    given = Arguments(model, likelihood, x, y, likelihood_kwargs, inducing_points)
    return _infer(given, Plan.of(inference, hyperparameters, seed, Workers(n_jobs, progress)))


def loo(
    model: nn.Module,
    likelihood: nn.Module | None = None,
    x: Any = None,
    y: Any = None,
    *,
    method: str = "auto",
    marginals: str | None = None,
    groups: Any = None,
    max_refits: int | None = None,
    reweight: bool = True,
    truncation: float | None = None,
    interval: float | None = None,
    inference: str | Laplace | EP | Variational | MCMC | None = None,
    hyperparameters: str | MAP | CCD | Grid | MCMC | Mapping[str, Any] = "fixed",
    inducing_points: Any = None,
    likelihood_kwargs: Mapping[str, Any] | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> LOOResult:
    """Leave-one-out cross-validation of a model, which is left as it was.

    This is `infer(...).loo(...)`: see `infer` and `Posterior.loo` for the arguments.
    """
    options = Options.of_loo(method, marginals, max_refits, reweight, truncation, interval)
    given = Arguments(model, likelihood, x, y, likelihood_kwargs, inducing_points)
    plan = Plan.of(inference, hyperparameters, seed, Workers(n_jobs, progress))
    return _infer(given, plan, groups, options)._assess(options, groups)


def _infer(
    given: Arguments, plan: Plan, groups: Any = None, options: Options | None = None
) -> Posterior:
    """`infer`, which refuses bad arguments of `loo` before the work and not after it."""
    if not isinstance(given.model, nn.Module):
        raise ValueError(f"model must be a GPyTorch model, but is a {type(given.model).__name__}.")
    with without_gradients():
        with seeded(given.model, plan.seed):
            read = [read_model(one, plan.rule, plan.workers.progress) for one in split_list(given)]
        _, partitions = Rows([problem for problem, _ in read]).partitions(groups)
        for (problem, rule), partition in zip(read, partitions, strict=True):
            (options or Options()).require_possible(problem, rule, plan.sampled(problem), partition)
        count = len(read) if isinstance(given.model, AbstractModelList) else None
        draws = None if plan.draws is None else member_draws(plan.draws, count)
        parts = [
            plan.solve(
                *pair, draws[k] if draws else None, offspring(plan.seed, k) if k else plan.seed
            )
            for k, pair in enumerate(read)
        ]
    for part in parts:
        for concern in part.concerns:
            warn(concern)
    return Posterior(parts, plan.workers)

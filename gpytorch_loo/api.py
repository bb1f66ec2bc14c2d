"""The two calls that take a model as it is: `infer` and `loo`."""

import numbers
from collections.abc import Mapping
from typing import Any

from torch import nn

from .adapters.arguments import Arguments, split_list
from .adapters.lists import Rows
from .adapters.model import read_model
from .errors import require_choice, warn
from .fitted import Fitted
from .inference.ep import EP
from .inference.laplace import Laplace
from .inference.rule import SiteRule
from .inference.variational import Variational
from .posterior import Posterior, require_options, without_gradients
from .results.result import LOOResult
from .seeding import seeded

_RULES = {"laplace": Laplace(), "ep": EP()}


def infer(
    model: nn.Module,
    likelihood: nn.Module | None = None,
    x: Any = None,
    y: Any = None,
    *,
    inference: str | Laplace | EP | Variational | None = None,
    hyperparameters: str = "fixed",
    inducing_points: Any = None,
    likelihood_kwargs: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Posterior:
    """Compute a model's posterior, in float64. The model is left as it was.

    Args:
        model: A GPyTorch or BoTorch model, whose `forward` gives the prior, or a list model.
        likelihood: Its likelihood, if the model does not hold one.
        x, y: The data, (..., n, d) and (..., n), if the model does not hold them. Tensors,
            NumPy arrays, pandas objects and lists all serve; rows are matched by position.
        inference: None for what the model itself predicts with; "laplace" or "ep"; or the
            settings `gloo.Laplace(...)`, `gloo.EP(...)` or `gloo.Variational(...)`.
        hyperparameters: "fixed", at the model's current values.
        inducing_points: Locations, (..., m, d), for a low-rank (FITC) prior at O(n m^2).
        likelihood_kwargs: Per-point data for the likelihood, such as `{"censored": c}`.
        seed: For anything random in the model's `forward`.
        progress: Whether long work shows a progress bar. By default, only after two seconds.

    Raises:
        ValueError: The data are invalid, or too large for memory (see `gloo.memory_limit`).
        UnsupportedModelError: The model cannot be scored correctly.

    Warns:
        ConvergenceWarning: Inference stopped short of its tolerance.
    """
    given = Arguments(model, likelihood, x, y, likelihood_kwargs, inducing_points)
    return _infer(given, inference, hyperparameters, seed, progress)


def loo(
    model: nn.Module,
    likelihood: nn.Module | None = None,
    x: Any = None,
    y: Any = None,
    *,
    method: str = "auto",
    groups: Any = None,
    max_refits: int | None = None,
    inference: str | Laplace | EP | Variational | None = None,
    hyperparameters: str = "fixed",
    inducing_points: Any = None,
    likelihood_kwargs: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> LOOResult:
    """Leave-one-out cross-validation of a model, which is left as it was.

    This is `infer(...).loo(...)`: see `infer` and `Posterior.loo` for the arguments.
    """
    require_options(method, max_refits)
    given = Arguments(model, likelihood, x, y, likelihood_kwargs, inducing_points)
    posterior = _infer(given, inference, hyperparameters, seed, progress, groups)
    return posterior.loo(method=method, groups=groups, max_refits=max_refits)


def _infer(
    given: Arguments,
    inference: str | SiteRule | None,
    hyperparameters: str,
    seed: int,
    progress: bool | None,
    groups: Any = None,
) -> Posterior:
    """`infer`, which refuses bad `groups` before the work and not after it."""
    if not isinstance(given.model, nn.Module):
        raise ValueError(f"model must be a GPyTorch model, but is a {type(given.model).__name__}.")
    require_choice("hyperparameters", hyperparameters, ("fixed",))
    if not isinstance(seed, numbers.Integral | None):
        raise ValueError(f"seed must be an integer, but is {seed!r}.")
    if not isinstance(inference, SiteRule | None):
        settings = "gloo.Laplace(...), gloo.EP(...), gloo.Variational(...)"
        require_choice("inference", inference, (None, *_RULES), settings)
        inference = _RULES[inference]
    with without_gradients(), seeded(given.model, int(seed or 0)):
        problems = [read_model(member, inference, progress) for member in split_list(given)]
        Rows([problem for problem, _ in problems]).partitions(groups)
        parts = [Fitted.solve(problem, rule, progress) for problem, rule in problems]
    for part in parts:
        if concern := part.rule._concern(part.found):
            warn(concern)
    return Posterior(parts, progress)

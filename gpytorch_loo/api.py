"""The two calls that take a model as it is: `infer` and `loo`."""

import numbers
from collections.abc import Mapping
from typing import Any

from torch import nn

from .adapters.model import own_rule, read_model, require_supported
from .errors import require_choice, warn
from .inference.ep import EP
from .inference.laplace import Laplace
from .inference.rule import SiteRule
from .posterior import Posterior, partition_of, require_options, without_gradients
from .results.result import LOOResult
from .seeding import seeded

_RULES = {"laplace": Laplace(), "ep": EP()}


def infer(
    model: nn.Module,
    likelihood: nn.Module | None = None,
    x: Any = None,
    y: Any = None,
    *,
    inference: str | Laplace | EP | None = None,
    hyperparameters: str = "fixed",
    likelihood_kwargs: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Posterior:
    """Compute a model's posterior, in float64. The model is left as it was.

    Args:
        model: A GPyTorch model, whose `forward` gives the prior.
        likelihood: Its likelihood, if the model does not hold one.
        x, y: The data, (..., n, d) and (..., n), if the model does not hold them. Tensors,
            NumPy arrays, pandas objects and lists all serve; rows are matched by position.
        inference: None for what the model itself predicts with; "laplace" or "ep"; or their
            settings, `gloo.Laplace(...)` or `gloo.EP(...)`. Gaussian noise is always exact.
        hyperparameters: "fixed", at the model's current values.
        likelihood_kwargs: Per-point data for the likelihood, such as `{"censored": c}`.
        seed: For anything random in the model's `forward`.
        progress: Whether the folds show a progress bar. By default, only after two seconds.

    Raises:
        ValueError: The data are invalid, or too large for memory (see `gloo.memory_limit`).
        UnsupportedModelError: The model cannot be scored correctly.

    Warns:
        ConvergenceWarning: Inference stopped short of its tolerance.
    """
    return _infer(
        model, likelihood, x, y, inference, hyperparameters, likelihood_kwargs, seed, progress
    )


def loo(
    model: nn.Module,
    likelihood: nn.Module | None = None,
    x: Any = None,
    y: Any = None,
    *,
    method: str = "auto",
    groups: Any = None,
    max_refits: int | None = None,
    inference: str | Laplace | EP | None = None,
    hyperparameters: str = "fixed",
    likelihood_kwargs: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> LOOResult:
    """Leave-one-out cross-validation of a model, which is left as it was.

    This is `infer(...).loo(...)`: see `infer` and `Posterior.loo` for the arguments.
    """
    require_options(method, max_refits)
    posterior = _infer(
        model,
        likelihood,
        x,
        y,
        inference,
        hyperparameters,
        likelihood_kwargs,
        seed,
        progress,
        groups,
    )
    return posterior.loo(method=method, groups=groups, max_refits=max_refits)


def _infer(
    model: nn.Module,
    likelihood: nn.Module | None,
    x: Any,
    y: Any,
    inference: str | Laplace | EP | None,
    hyperparameters: str,
    likelihood_kwargs: Mapping[str, Any] | None,
    seed: int,
    progress: bool | None,
    groups: Any = None,
) -> Posterior:
    """`infer`, which refuses bad `groups` before the work and not after it."""
    require_supported(model)
    require_choice("hyperparameters", hyperparameters, ("fixed",))
    if not isinstance(seed, numbers.Integral | None):
        raise ValueError(f"seed must be an integer, but is {seed!r}.")
    if inference is None:
        wanted = own_rule(model, likelihood)
    elif isinstance(inference, SiteRule):
        wanted = inference
    else:
        require_choice("inference", inference, (None, *_RULES), "gloo.Laplace(...), gloo.EP(...)")
        wanted = _RULES[inference]
    with without_gradients(), seeded(model, int(seed or 0)):
        problem = read_model(model, likelihood, x, y, likelihood_kwargs)
        partition_of(problem, groups)
        rule = problem.rule(wanted)
        found = rule._solve(problem.prior, problem.density)
    if concern := rule._concern(found):
        warn(concern)
    return Posterior(problem, rule, found, progress)

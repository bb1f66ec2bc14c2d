"""Settings for the deterministic treatments of hyperparameters."""

import math
import numbers
from dataclasses import dataclass

from ...errors import require_count, require_stopping_rule


@dataclass(frozen=True)
class AroundMode:
    """The settings of the search for the mode, with which MAP, CCD and Grid all start."""

    tolerance: float = 1e-5
    max_steps: int = 1000

    def __post_init__(self) -> None:
        require_stopping_rule(self.tolerance, self.max_steps)


@dataclass(frozen=True)
class MAP(AroundMode):
    """Settings for `hyperparameters=` that use the mode of the hyperparameters' posterior.

    Only parameters with a prior move, and the model itself is not changed. The mode is found on log
    and logit axes, with their Jacobian, so it differs from the optimum of `gloo.fit`.

    Args:
        tolerance: The search stops once no entry of the gradient of the log posterior, divided by
            the number of rows, is larger than this in absolute value.
        max_steps: The largest number of L-BFGS steps.

    Example:
        >>> import gpytorch_loo as gloo
        >>> from gpytorch_loo._examples import regression
        >>> posterior = gloo.infer(regression(), hyperparameters=gloo.MAP(tolerance=1e-4))
        >>> round(posterior.hyperparameters["covar_module.lengthscale_prior"].item(), 1)
        1.6
    """


@dataclass(frozen=True)
class CCD(AroundMode):
    """Settings for `hyperparameters=` that integrate over a central composite design.

    The design surrounds the posterior mode of up to 120 hyperparameters that have priors. It suits
    a posterior with one mode that is roughly normal on log and logit axes.

    Args:
        tolerance: The gradient tolerance of the search for the mode, as in `gloo.MAP`.
        max_steps: The largest number of L-BFGS steps in that search.

    Example:
        One hyperparameter needs three points: the centre, and one on each side.

        >>> import gpytorch_loo as gloo
        >>> from gpytorch_loo._examples import regression
        >>> posterior = gloo.infer(regression(), hyperparameters=gloo.CCD())
        >>> values = posterior.hyperparameters["covar_module.lengthscale_prior"].flatten()
        >>> [round(value, 1) for value in values.tolist()]
        [1.5, 2.2, 1.0]
    """


@dataclass(frozen=True)
class Grid(AroundMode):
    """Settings for `hyperparameters=` that integrate over a regular grid.

    The grid grows from the posterior mode until the density is negligible. It suits a posterior of
    any shape, over up to three or four hyperparameters that have priors.

    Args:
        tolerance: The gradient tolerance of the search for the mode, as in `gloo.MAP`.
        max_steps: The largest number of L-BFGS steps in that search.
        step: The spacing, in posterior standard deviations. By default it is 0.5 for one
            hyperparameter and 0.2 more for each further one, up to 1.5.
        max_points: A grid that needs more points than this raises a `ValueError`.

    Example:
        >>> import gpytorch_loo as gloo
        >>> from gpytorch_loo._examples import regression
        >>> posterior = gloo.infer(regression(), hyperparameters=gloo.Grid(step=1.0))
        >>> lengthscales = posterior.hyperparameters["covar_module.lengthscale_prior"].flatten()
        >>> round((posterior.weights @ lengthscales).item(), 1)  # the posterior mean
        1.5
    """

    step: float | None = None
    max_points: int = 20_000

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("max_points", self.max_points, 3)
        step = self.step
        if step is not None and not (isinstance(step, numbers.Real) and 0 < step < math.inf):
            raise ValueError(f"step must be None or a positive number, such as 1, but is {step!r}.")

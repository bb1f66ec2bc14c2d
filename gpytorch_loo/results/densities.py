"""The marginal densities of latent values."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..storage import read_format, with_format


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarginalDensities:
    """Normalised densities at m inputs, as `Posterior.marginals` returns them.

    Tensors are float64 and detached, and `...` is the batch shape.

    Attributes:
        kind: The kind of marginal that was requested, such as "fact".
        grid: Evenly spaced values of each f, which span its mass: (..., m, G).
        log_density: The log density at each grid value: (..., m, G).
        mean, variance: The moments of f, by adaptive quadrature and not from the grid: (..., m).
        log_predictive: The log density of each y under its marginal: (..., m). None at new inputs
            without a y.
        flagged: True where the density is unreliable: (..., m).

    Example:
        >>> import gpytorch_loo as gloo
        >>> from gpytorch_loo._examples import classifier
        >>> densities = gloo.infer(classifier()).marginals("fact", [[0.5]])
        >>> area = densities.log_density.exp().mul(densities.grid.diff()[:, :1]).sum()
        >>> round(area.item(), 3)
        1.0
    """

    kind: str
    grid: Tensor
    log_density: Tensor
    mean: Tensor
    variance: Tensor
    log_predictive: Tensor | None
    flagged: Tensor

    def __repr__(self) -> str:
        return (
            f"MarginalDensities(kind={self.kind!r}, grid={tuple(self.grid.shape)}, "
            f"flagged={int(self.flagged.sum())})"
        )

    def __getstate__(self) -> dict[str, Any]:
        return with_format(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(read_format(state, "MarginalDensities"))

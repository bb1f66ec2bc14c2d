"""What a site rule owes to exact LOO.

A cavity removes the held-out sites and keeps the others as they are. In a refit the others
change too, and those changes are the unknowns here. Shapes are those of `gaussian.folds`.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from ...gaussian.base import Marginals
from ...gaussian.folds import Folds

MAX_TOLERANCE = 1e-5  # a looser one suits a fit, but the errors of the folds add up


class Change(NamedTuple):
    """Precisions added to the sites, and weights w: a fold's mean is its cavity's plus F w."""

    precision: Tensor
    weights: Tensor


class Extrapolation(NamedTuple):
    """Marginals of the held-out points, and about how far each moment may still be off."""

    latent: Marginals
    slack: Marginals


class FoldSolver(ABC):
    """Takes block cavities towards the posteriors that inference without the points would give."""

    @abstractmethod
    def first_steps(self, folds: Folds) -> Extrapolation:
        """The held-out marginals after a few cheap steps, which are NaN where those fail."""

    @abstractmethod
    def precision_after(self, shift: Tensor) -> Tensor:
        """Each site's precision, (..., n), if the other sites move its latent value by so much."""

    @abstractmethod
    def solve(self, folds: Folds) -> tuple[Marginals, Tensor]:
        """The held-out points' marginals at each fold's fixed point, and where it was reached."""

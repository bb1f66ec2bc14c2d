"""The ELBO's optimum in every fold: the limit of fractional EP as its power tends to zero."""

from torch import Tensor

from ...gaussian.base import Marginals, Sites
from ...likelihoods.density import Density
from .ep import EPFolds


class VariationalFolds(EPFolds):
    """Exact LOO for variational inference."""

    _whole = 0.0
    _still_to_come = 1.0

    @staticmethod
    def _sites(density: Density, power: Tensor | None, cavity: Marginals) -> Sites:
        return density.expected_sites(cavity)

"""Every fold's optimum of the ELBO. It is EP's fixed point as the power of the sites vanishes."""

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

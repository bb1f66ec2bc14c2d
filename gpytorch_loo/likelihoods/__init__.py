"""Likelihoods that GPyTorch lacks, for Laplace, EP and `VariationalELBO` alike.

For probit and Student-t, use GPyTorch's `BernoulliLikelihood` and `StudentTLikelihood`.
"""

from .binary import BinomialLikelihood, LogitLikelihood
from .counts import NegativeBinomialLikelihood, PoissonLikelihood
from .ordinal import OrdinalLikelihood
from .survival import LogLogisticLikelihood, LogNormalLikelihood, WeibullLikelihood

__all__ = [
    "BinomialLikelihood",
    "LogLogisticLikelihood",
    "LogNormalLikelihood",
    "LogitLikelihood",
    "NegativeBinomialLikelihood",
    "OrdinalLikelihood",
    "PoissonLikelihood",
    "WeibullLikelihood",
]

# Pickles name a class by its module. The public one stays when files move.
for _name in __all__:
    globals()[_name].__module__ = __name__

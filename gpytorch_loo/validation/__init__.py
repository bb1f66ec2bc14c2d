"""Cross-validation: the splits, the estimators, and the `Estimate` that they give."""

from .cavity import PSISLOO, AutoLOO, CavityLOO, ImportanceLOO
from .estimator import Estimator
from .exact import ExactLOO
from .quadrature import QuadratureLOO, TruncatedQuadratureLOO

#: What `method=` may name
METHODS: dict[str, type[Estimator]] = {
    "auto": AutoLOO,
    "cavity": CavityLOO,
    "exact": ExactLOO,
    "is": ImportanceLOO,
    "psis": PSISLOO,
    "quadrature": QuadratureLOO,
    "truncated_quadrature": TruncatedQuadratureLOO,
}

"""The paper's models, and each estimate that is made of them at fixed hyperparameters."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import gpytorch_loo as gloo
from tests import datasets
from tests.models import double

from ..timing import best_of, timed
from .store import Cell, Store

ROBUST = "boston"
DEGREES_OF_FREEDOM = 4.0
CORRECTION = {"laplace": "cm2", "ep": "fact"}
MARGINALS = ("gaussian", "local", "cm2", "fact")

# The method of `Posterior` behind each estimate, and its arguments.
ESTIMATES: dict[str, tuple[str, dict[str, str]]] = {
    **{name: ("loo", {"method": name}) for name in ("auto", "cavity", "exact")},
    **{
        f"{method}-{kind}": ("loo", {"method": method, "marginals": kind})
        for method in ("exact", "quadrature", "truncated_quadrature")
        for kind in MARGINALS
    },
    **{
        f"{form}-{kind}": ("waic", {"form": form, "marginals": kind})
        for form in ("gibbs", "variance")
        for kind in MARGINALS
    },
}


def recorded(work: Callable[[], Cell]) -> Cell:
    """The cell, with the warnings that it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cell = work()
    return cell | {"warnings": sorted({str(warning.message) for warning in caught})}


@dataclass(frozen=True)
class Model:
    """One data set at the posterior mode that one approximation finds.

    `factor` then multiplies the length scales, or for Student's t the degrees of freedom.
    """

    data: str
    inference: str
    store: Store
    device: str = "cpu"
    n_jobs: int = 1
    factor: float = 1.0

    def key(self, name: str) -> str:
        variant = "" if self.factor == 1 else f"times-{self.factor:g}/"
        return f"{self.data}/{self.inference}/{variant}{name}"

    def read(self, name: str) -> Cell | None:
        return self.store.read(self.key(name))

    def compute(self, name: str) -> Cell:
        """The cell "mode", "inference", "mcmc" or one of `ESTIMATES`."""
        special = {"mode": self._mode, "inference": self._inference, "mcmc": self._mcmc}
        work = special.get(name, lambda: self._estimate(name))
        return self.store.ensure(self.key(name), lambda: recorded(work))

    def _call(self, values: Cell, **options: Any) -> Callable[[], gloo.Posterior]:
        """Inference from GPyTorch's defaults, but for `values`, under the reference priors."""
        case = datasets.load(self.data)
        model, likelihood = case.with_priors(None)
        if self.data == ROBUST:
            likelihood.deg_free = double(self.factor * DEGREES_OF_FREEDOM)
        for path, value in values.items():
            owner, _, name = path.removesuffix("_prior").rpartition(".")
            module = likelihood if owner == "likelihood" else model.get_submodule(owner)
            stretch = self.factor if name == "lengthscale" and self.data != ROBUST else 1
            setattr(module, name, stretch * double(value))
        arguments = [part.to(self.device) for part in (model, likelihood, case.x, case.y)]
        keywords = {name: value.to(self.device) for name, value in case.keywords.items()}
        options = {"inference": self.inference, "n_jobs": self.n_jobs, "progress": False} | options
        return lambda: gloo.infer(*arguments, likelihood_kwargs=keywords, **options)

    def _fitted(self, **options: Any) -> Callable[[], gloo.Posterior]:
        return self._call(replace(self, factor=1.0).compute("mode")["values"], **options)

    def _mode(self) -> Cell:
        posterior = self._call({}, hyperparameters="map")()
        values = {name: value[0].tolist() for name, value in posterior.hyperparameters.items()}
        return {"values": values, "log_evidence": float(posterior.log_evidence)}

    def _inference(self) -> Cell:
        return {"seconds": best_of(self._fitted())}

    def _mcmc(self) -> Cell:
        posterior = self._fitted(inference="mcmc", seed=0)()
        return scores(*timed(lambda: posterior.loo(method="exact")))

    def _estimate(self, name: str) -> Cell:
        call, options = ESTIMATES[name]
        posterior = self._fitted()()
        return scores(*timed(lambda: getattr(posterior, call)(**options)))


def scores(result: gloo.LOOResult, seconds: float) -> Cell:
    return {
        "pointwise": result.pointwise.tolist(),
        "p_loo": float(result.p_loo),
        "flagged": int(result.flagged.sum()),
        "seconds": seconds,
    }

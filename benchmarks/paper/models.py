"""The paper's models, fitted from scratch."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gpytorch import Module

import gpytorch_loo as gloo
from tests import datasets
from tests.models import double

from .store import Cell, Store

ROBUST = "boston"
DEGREES_OF_FREEDOM = 4.0
_LENGTHSCALE, _STARTS = "covar_module.kernels.2.base_kernel.lengthscale", (0.5, 2.0, 8.0)


@dataclass(frozen=True)
class Model:
    """One data set at the posterior mode that one approximation finds.

    `factor` then multiplies the length scales, or for Student's t the degrees of freedom.
    `budget` is the seconds that a cell with integrated hyperparameters may take.
    """

    data: str
    inference: str
    store: Store
    device: str = "cpu"
    n_jobs: int = 1
    factor: float = 1.0
    budget: float = 600.0

    def _key(self, name: str) -> str:
        variant = "" if self.factor == 1 else f"times-{self.factor:g}/"
        return f"{self.data}/{self.inference}/{variant}{name}"

    def saved(self, name: str) -> Cell | None:
        return self.store.read(self._key(name))

    def ensure(self, name: str, work: Callable[[], Cell]) -> Cell:
        """The saved cell. A new one is saved with the warnings that it gave."""

        def recorded() -> Cell:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                cell = work()
            return cell | {"warnings": sorted({str(warning.message) for warning in caught})}

        return self.store.ensure(self._key(name), recorded)

    def rows(self, rows: Any) -> tuple[Any, Any, dict[str, Any]]:
        case = datasets.load(self.data)
        keywords = {name: value[rows].to(self.device) for name, value in case.keywords.items()}
        return case.x[rows].to(self.device), case.y[rows].to(self.device), keywords

    def fitted(self, without: int = -1, **options: Any) -> Callable[[], gloo.Posterior]:
        """A call of `gloo.infer` from the mode, with all that is not to be timed done."""
        plain = replace(self, factor=1.0)
        return self._call(plain.ensure("mode", plain._mode)["values"], without, **options)

    def _modules(self, values: Cell) -> tuple[Module, Module]:
        """At GPyTorch's defaults, but for `values`, under the reference priors."""
        model, likelihood = datasets.load(self.data).with_priors(None)
        if self.data == ROBUST:
            likelihood.deg_free = double(self.factor * DEGREES_OF_FREEDOM)
        for path, value in values.items():
            owner, _, name = path.removesuffix("_prior").rpartition(".")
            module = likelihood if owner == "likelihood" else model.get_submodule(owner)
            stretch = self.factor if name == "lengthscale" and self.data != ROBUST else 1
            setattr(module, name, stretch * double(value))
        return model, likelihood

    def _call(
        self, values: Cell, without: int = -1, **options: Any
    ) -> Callable[[], gloo.Posterior]:
        x, y, keywords = self.rows(np.arange(len(datasets.load(self.data).y)) != without)
        arguments = *(part.to(self.device) for part in self._modules(values)), x, y
        options = {"inference": self.inference, "n_jobs": self.n_jobs, "progress": False} | options
        return lambda: gloo.infer(*arguments, likelihood_kwargs=keywords, **options)

    def _mode(self) -> Cell:
        """The highest of a few searches, as Australian and Leukemia have several modes."""
        return max(map(self._search, _STARTS), key=lambda mode: mode["log_posterior"])

    def _search(self, lengthscale: float) -> Cell:
        posterior = self._call({_LENGTHSCALE: lengthscale}, hyperparameters="map")()
        values = {name: value[0].tolist() for name, value in posterior.hyperparameters.items()}
        evidence, log_prior = float(posterior.log_evidence), 0.0
        for part in self._modules(values):
            for _, module, prior, closure, _ in part.named_priors():
                value = closure(module).detach()
                variable = prior.transform(value)
                log_prior += float((prior.log_prob(value) + variable.log()).sum())  # on a log axis
        return {"values": values, "log_evidence": evidence, "log_posterior": evidence + log_prior}

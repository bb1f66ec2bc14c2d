"""The paper's models, and each estimate that is made of them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

import gpytorch_loo as gloo
from tests import datasets
from tests.models import double

from ..timing import best_of, timed
from .store import Cell, Store

ROBUST = "boston"
DEGREES_OF_FREEDOM = 4.0
CORRECTION = {"laplace": "cm2", "ep": "fact"}
DRAWS, WARMUP = 6000, 200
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

# Exact LOO with a new design in each fold is saved fold by fold. These are its marginals.
BY_FOLD = {f"exact-ccd-{kind}": kind for kind in ("gaussian", "cm2", "fact")}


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
    `budget` is the seconds after which a cell of `BY_FOLD` starts no further fold.
    """

    data: str
    inference: str
    store: Store
    device: str = "cpu"
    n_jobs: int = 1
    factor: float = 1.0
    budget: float = 600.0

    def key(self, name: str) -> str:
        variant = "" if self.factor == 1 else f"times-{self.factor:g}/"
        return f"{self.data}/{self.inference}/{variant}{name}"

    def read(self, name: str) -> Cell | None:
        return self._saved_folds(name) if name in BY_FOLD else self.store.read(self.key(name))

    def compute(self, name: str) -> Cell:
        if name in BY_FOLD:
            return self._folds(name)
        special = {
            "mode": self._mode,
            "inference": self._inference,
            "mcmc": self._mcmc,
            "ccd": lambda: self._integrated("ccd", reweight=False),
            "ccd-is": lambda: self._integrated("ccd"),
            "psis": lambda: self._integrated(gloo.MCMC("slice", DRAWS // 4, WARMUP, num_chains=4)),
        }
        work = special.get(name, lambda: self._estimate(name))
        return self.store.ensure(self.key(name), lambda: recorded(work))

    def _call(
        self, values: Cell, without: int = -1, **options: Any
    ) -> Callable[[], gloo.Posterior]:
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
        x, y, keywords = self._rows(np.arange(len(case.y)) != without)
        arguments = model.to(self.device), likelihood.to(self.device), x, y
        options = {"inference": self.inference, "n_jobs": self.n_jobs, "progress": False} | options
        return lambda: gloo.infer(*arguments, likelihood_kwargs=keywords, **options)

    def _rows(self, rows: Any) -> tuple[Any, Any, dict[str, Any]]:
        case = datasets.load(self.data)
        keywords = {name: value[rows].to(self.device) for name, value in case.keywords.items()}
        return case.x[rows].to(self.device), case.y[rows].to(self.device), keywords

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

    def _integrated(self, hyperparameters: str | gloo.MCMC, **options: Any) -> Cell:
        posterior = self._fitted(hyperparameters=hyperparameters, seed=0)()
        result, seconds = timed(lambda: posterior.loo(method="cavity", **options))
        cell = scores(result, seconds)
        if result.relative_ess is not None:
            cell["relative_ess"] = float(result.relative_ess.min())
        if result.pareto_k is not None:
            cell["pareto_k"] = float(result.pareto_k.max())
        return cell

    def _order(self) -> list[int]:
        return np.random.default_rng(0).permutation(len(datasets.load(self.data).y)).tolist()

    def _fold(self, kind: str, row: int) -> Cell:
        x, y, keywords = self._rows([row])
        infer = self._fitted(without=row, hyperparameters="ccd")
        result, seconds = timed(lambda: infer().marginals(kind, x, y=y, likelihood_kwargs=keywords))
        score, flagged = float(result.log_predictive), int(result.flagged)
        return {"row": row, "score": score, "flagged": flagged, "seconds": seconds}

    def _folds(self, name: str) -> Cell:
        spent = 0.0
        for count, row in enumerate(self._order(), 1):
            work = partial(recorded, partial(self._fold, BY_FOLD[name], row))
            spent += self.store.ensure(self.key(f"{name}/{count}"), work)["seconds"]
            if spent > self.budget and count > 1:  # A standard error needs two.
                break
        return self._saved_folds(name) or {}

    def _saved_folds(self, name: str) -> Cell | None:
        folds: list[Cell] = []
        while fold := self.store.read(self.key(f"{name}/{len(folds) + 1}")):
            folds.append(fold)
        if len(folds) < 2:
            return None
        return {
            "rows": [fold["row"] for fold in folds],
            "pointwise": [fold["score"] for fold in folds],
            "flagged": sum(fold["flagged"] for fold in folds),
        }


def scores(result: gloo.LOOResult, seconds: float) -> Cell:
    return {
        "pointwise": result.pointwise.tolist(),
        "p_loo": float(result.p_loo),
        "flagged": int(result.flagged.sum()),
        "seconds": seconds,
    }

"""The posterior that `infer` returns, and the questions that it answers."""

import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .adapters import forward
from .adapters.data import TrainingData, as_inputs
from .adapters.groups import group_labels
from .adapters.model import Problem, problem_of
from .errors import ReliabilityWarning, require_choice, warn
from .estimators.auto import auto
from .estimators.cavity import cavities
from .estimators.exact import exact
from .estimators.partition import Partition
from .estimators.scoring import score
from .estimators.task import Task, require_room
from .gaussian.base import Sites
from .inference.exact import Exact
from .inference.rule import Approximation, SiteRule
from .results import report
from .results.result import LOOResult
from .storage import read_format, with_format


def require_options(method: str, max_refits: int | None) -> None:
    """Refuse arguments that `Posterior.loo` has no meaning for."""
    require_choice("method", method, ("auto", "cavity", "exact"))
    if max_refits is None:
        return
    if (
        isinstance(max_refits, bool)
        or not isinstance(max_refits, numbers.Integral)
        or max_refits < 0
    ):
        raise ValueError(
            f"max_refits must be None or an integer, 0 or more, but is {max_refits!r}."
        )
    if method != "auto":
        raise ValueError(
            f"max_refits applies to method='auto' alone, but method is {method!r}. Remove one."
        )


def partition_of(problem: Problem, groups: Any) -> Partition:
    """Check the user's labels, and that the largest group can be held out within memory."""
    mean = problem.prior.mean
    partition = Partition(group_labels(groups, mean.shape[-1], mean.device))
    require_room(partition, mean)
    return partition


@contextmanager
def without_gradients() -> Iterator[None]:
    """No graph, but autograd stays available for a user's likelihood, also in inference mode."""
    with torch.inference_mode(False), torch.no_grad():
        yield


class Posterior:
    """A snapshot of a model's posterior, as `gloo.infer` returns it.

    Later changes to the model or the data do not reach it. Tensors are float64, on the model's
    device; `...` is the model's batch shape.
    """

    def __init__(
        self, problem: Problem, rule: SiteRule, found: Approximation, progress: bool | None = None
    ) -> None:
        self._problem, self._rule, self._found, self._progress = problem, rule, found, progress

    @property
    def mean(self) -> Tensor:
        """The latent mean at each training input: (..., n)."""
        return self._found.posterior.summary.marginals.mean.clone()

    @property
    def variance(self) -> Tensor:
        """The latent variance at each training input: (..., n)."""
        return self._found.posterior.summary.marginals.variance.clone()

    @property
    def log_evidence(self) -> Tensor:
        """log p(y), or the method's approximation to it, without any hyperprior: (...)."""
        return self._found.log_evidence

    @property
    def converged(self) -> bool:
        """Whether inference reached its tolerance, for every model of a batch."""
        return bool(self._found.converged.all())

    def predict(self, x: Any) -> MultivariateNormal:
        """The joint latent distribution at new inputs, (..., m, d). Gradients reach `x`."""
        return self._predict(x, torch.float64)

    def _predict(self, x: Any, dtype: torch.dtype) -> MultivariateNormal:
        model, inputs = self._problem.model, self._problem.data.inputs
        new_inputs = as_inputs(forward.split_inputs(model, x))
        return forward.predict(model, inputs, self._found.posterior, new_inputs, dtype)

    @without_gradients()
    def loo(
        self, *, method: str = "auto", groups: Any = None, max_refits: int | None = None
    ) -> LOOResult:
        """Leave-one-out cross-validation, with the hyperparameters held fixed.

        Args:
            method: "cavity" removes each point's site from the posterior (Vehtari et al. 2016,
                sections 3.4 and 3.5). "exact" gives what inference without the point would.
                "auto" estimates each cavity's error, corrects it, and computes the points where
                it matters exactly. For Gaussian noise the three are the same.
            groups: A label for each row, such as an integer or a string. Each point is then
                predicted from the data outside its group.
            max_refits: The most points, or groups, that "auto" computes exactly for each model,
                worst first. The other doubtful ones are flagged. By default there is no limit.

        Warns:
            ReliabilityWarning: Some points are flagged.
        """
        require_options(method, max_refits)
        task, found = self._task(groups), self._found
        estimate = cavities(task)
        if method == "auto":
            estimate = auto(task, estimate, max_refits)
        elif method == "exact":
            estimate = exact(task, estimate)
        concern = self._rule._concern(found)
        notes = estimate.notes if concern is None else (str(concern),)
        result = score(task, estimate, _inference=self._rule._name, _method=method, _notes=notes)
        # Inference has already warned about its own failure.
        fresh = {why: mask & found.converged[..., None] for why, mask in result._doubts.items()}
        if doubts := report.doubts(fresh, result._groups):
            warn(ReliabilityWarning(" ".join(doubts)))
        return result

    def _task(self, groups: Any) -> Task:
        problem = self._problem
        partition = partition_of(problem, groups)
        return Task(
            problem.prior, problem.density, self._rule, self._found, partition, self._progress
        )

    def __repr__(self) -> str:
        evidence = self.log_evidence
        value = f"batch of {tuple(evidence.shape)}" if evidence.dim() else f"{evidence:.3f}"
        return (
            f"Posterior(inference={self._rule._name!r}, n={self.mean.shape[-1]}, "
            f"log_evidence={value}, converged={self.converged})"
        )

    def __getstate__(self) -> dict[str, Any]:
        """The model, data and sites. The n x n matrices are computed again on loading."""
        problem, found = self._problem, self._found
        return with_format(
            {
                "modules": (problem.model, problem.likelihood),
                "data": tuple(problem.data),
                "settings": None if isinstance(self._rule, Exact) else self._rule,
                "sites": tuple(found.posterior.summary.sites),
                "status": (found.site_term, found.residual, found.converged, found.steps),
                "power": found.power,
                "progress": self._progress,
            }
        )

    @without_gradients()
    def __setstate__(self, state: dict[str, Any]) -> None:
        state = read_format(state, "Posterior")
        model, likelihood = state["modules"]
        self._problem = problem_of(model, likelihood, TrainingData(*state["data"]))
        self._rule, self._progress = state["settings"] or Exact(), state["progress"]
        posterior = self._problem.prior.condition(Sites(*state["sites"]))
        site_term, residual, converged, steps = state["status"]
        self._found = Approximation(
            posterior, site_term, residual, converged, steps, state["power"]
        )

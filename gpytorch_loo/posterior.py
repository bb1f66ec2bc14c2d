"""The posterior that `infer` returns, and the questions that it answers."""

import numbers
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .adapters.lists import Rows
from .errors import ReliabilityWarning, require_choice, warn
from .fitted import Fitted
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


@contextmanager
def without_gradients() -> Iterator[None]:
    """No graph, but autograd stays available for a user's likelihood, also in inference mode."""
    with torch.inference_mode(False), torch.no_grad():
        yield


class Posterior:
    """A snapshot of a model's posterior, as `gloo.infer` returns it.

    Later changes to the model or the data do not reach it. Tensors are float64, on the model's
    device; `...` is the model's batch shape. With several outputs or classes, the moments get a
    last axis. A variational model's posterior is that at the optimum of its ELBO.
    """

    def __init__(self, parts: Sequence[Fitted], progress: bool | None = None) -> None:
        self._parts, self._progress = tuple(parts), progress
        self._rows = Rows([part.problem for part in parts])

    @property
    def mean(self) -> Tensor:
        """The latent mean at each training input: (..., n)."""
        return self._rows.moments([part.marginals.mean for part in self._parts])

    @property
    def variance(self) -> Tensor:
        """The latent variance at each training input: (..., n)."""
        return self._rows.moments([part.marginals.variance for part in self._parts])

    @property
    def log_evidence(self) -> Tensor:
        """log p(y), or the method's approximation to it, without any hyperprior: (...)."""
        return torch.stack([part.log_evidence for part in self._parts]).sum(0)

    @property
    def converged(self) -> bool:
        """Whether inference reached its tolerance, for every model of a batch."""
        return all(bool(part.found.converged.all()) for part in self._parts)

    def predict(self, x: Any) -> MultivariateNormal:
        """The joint latent distribution at new inputs, (..., m, d). Gradients reach `x`."""
        latent = self._rows.prediction([part.predict(x) for part in self._parts])
        return latent.distribution(torch.float64)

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
            ReliabilityWarning: Some points are flagged, or a variational model's own q predicts
                worse than the one that was scored.
        """
        require_options(method, max_refits)
        labels, partitions = self._rows.partitions(groups)
        answers = [
            part.loo(method, partition, max_refits, self._progress)
            for part, partition in zip(self._parts, partitions, strict=True)
        ]
        result = self._rows.result([result for result, _ in answers], labels)
        # Inference has already warned about its own failure.
        fresh = {why: mask & ~result._doubts["convergence"] for why, mask in result._doubts.items()}
        alarms = [alarm for _, own in answers for alarm in own]
        if alarms := report.doubts(fresh, result._groups) + alarms:
            warn(ReliabilityWarning(" ".join(alarms)))
        return result

    def __repr__(self) -> str:
        evidence = self.log_evidence
        value = f"batch of {tuple(evidence.shape)}" if evidence.dim() else f"{evidence:.3f}"
        names = ", ".join(dict.fromkeys(part.rule._name for part in self._parts))
        return (
            f"Posterior(inference={names!r}, n={len(self._rows)}, "
            f"log_evidence={value}, converged={self.converged})"
        )

    def __getstate__(self) -> dict[str, Any]:
        parts = [part.state() for part in self._parts]
        return with_format({"parts": parts, "progress": self._progress})

    @without_gradients()
    def __setstate__(self, state: dict[str, Any]) -> None:
        state = read_format(state, "Posterior")
        Posterior.__init__(self, list(map(Fitted.from_state, state["parts"])), state["progress"])

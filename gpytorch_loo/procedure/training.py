"""One fold: the seeded call of the user's `train`, and errors that name the fold."""

from __future__ import annotations

import random
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakSet

import numpy as np
import torch
from gpytorch.mlls import MarginalLogLikelihood
from torch import nn

from .. import findings
from ..api import infer
from ..diagnostics import Diagnostic, listed
from ..errors import UnsupportedModelError
from ..models.data import Arguments
from ..posterior import Posterior
from ..seeding import offspring, without_gradients
from .data import UserData
from .guards import require_rows_as_given
from .scoring import ScoredFold, score_fold

#: Held while a fold uses the global generators, so that folds in threads give the same results
_TRAINING = threading.RLock()
_PREDICTING = "while predicting those rows (numbered from 0 here) from x as you passed it"


@dataclass(frozen=True)
class Procedure:
    """Trains and scores a fold."""

    train: Callable[..., Any]
    data: UserData
    seed: int
    #: The trainable modules of this process's earlier folds, while they are alive
    seen: WeakSet[nn.Module] = field(default_factory=WeakSet)

    def posterior(self) -> Posterior:
        """Return the posterior of a model that is trained on all the rows."""
        x, y, keywords = self.data.take(np.arange(self.data.n))
        with _seeded(offspring(self.seed, 1)):
            model, likelihood = self._trained(x, y, keywords)
            try:
                return infer(model, likelihood, x, y, likelihood_kwargs=keywords or None)
            except UnsupportedModelError as error:  # whose remedy is cross_validate itself
                raise UnsupportedModelError(
                    f"Correlated needs a posterior from gloo.infer, which cannot read this "
                    f"{type(model).__name__}. Take the groups from a simpler GP, with "
                    "Correlated(size, posterior=gloo.infer(gp))."
                ) from error

    def run(
        self, number: int, kept: np.ndarray[Any, Any], scored: np.ndarray[Any, Any]
    ) -> ScoredFold:
        """Return the scores of fold `number`, or raise an error that names it."""
        place = f"In fold {number}, which scores rows {listed([str(row) for row in scored], 5)}"
        with _seeded(offspring(self.seed, 2, number)):
            with _errors_named(place):
                model, likelihood = self._trained(*self.data.take(kept))
                # The rows are taken again, since `train` may have changed its own in place.
                require_rows_as_given(model, *self.data.take(kept)[:2], self.data.n)
            with _errors_named(f"{place}, {_PREDICTING}"), without_gradients():
                given = Arguments(model, likelihood, *self.data.take(scored), None)
                fold = score_fold(given, self.data.x_axis)
            notes = self._shared_modules(model, likelihood)
        return fold._replace(estimate=fold.estimate.plus(*notes))

    def _trained(self, x: Any, y: Any, keywords: dict[str, Any]) -> tuple[Any, Any]:
        with torch.inference_mode(False), torch.enable_grad():
            answer = self.train(x, y, **keywords)
        paired = isinstance(answer, tuple | list) and len(answer) == 2
        model, likelihood = answer if paired else (answer, None)
        if isinstance(model, MarginalLogLikelihood):  # as BoTorch's `fit_gpytorch_mll` returns it
            return model.model, model.likelihood
        if not isinstance(model, nn.Module):
            raise ValueError(
                f"train must return the model, or (model, likelihood), but returned {answer!r:.60}."
            )
        return model, likelihood

    def _shared_modules(self, model: nn.Module, likelihood: Any) -> list[Diagnostic]:
        """Note a module that an earlier fold trained."""
        roots = [model, *[likelihood] * isinstance(likelihood, nn.Module)]
        trainable = [
            module
            for root in roots
            for module in root.modules()
            if any(one.requires_grad for one in module.parameters(recurse=False))
        ]
        again = [type(module).__name__ for module in trainable if module in self.seen]
        self.seen.update(trainable)
        return [findings.SHARED_MODULE(name=name) for name in again[:1]]


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the generators that a training loop may use, and put them back afterwards."""
    devices = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with _TRAINING, torch.random.fork_rng(devices=list(devices)):
        states = random.getstate(), np.random.get_state()
        try:
            random.seed(seed)
            np.random.seed(seed)
            torch.manual_seed(seed)
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])


@contextmanager
def _errors_named(place: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise _named(error, f"{place}: {error}") from error


def _named(error: Exception, message: str) -> Exception:
    """Return an error of the same type with another message, if the type allows that."""
    with suppress(Exception):
        if message in str(twin := type(error)(message)):
            return twin
    return RuntimeError(message)

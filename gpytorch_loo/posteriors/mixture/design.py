"""A design: weighted points that approximate the hyperparameters' posterior."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from torch import Tensor

from ... import findings
from ...diagnostics import Diagnostic, Diagnostics, Finding
from ...errors import NumericalError
from ...storage import read_diagnostics, store_diagnostics
from ..mcmc.convergence import Convergence
from .mode import Mode
from .points import Chunk

#: The total weight that flagged points may have without flagging the mixture
NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class Design:
    """Inference at S points. `log_weights`, (S, *batch), are normalised and in chunk order."""

    chunks: list[Chunk]
    log_weights: Tensor
    diagnostics: Diagnostics  # of the search or the chains that placed the points
    mode: Mode | None = None
    ideal: Tensor | None = None  # the log weights that the design was built for, unless it is draws
    log_evidence: Tensor | None = None
    chains: int = 0  # the number of chains if the points are draws, and otherwise zero
    convergence: Convergence | None = None

    @cached_property
    def all_diagnostics(self) -> Diagnostics:
        """The design's diagnostics, plus each kind that affects points of enough weight."""
        weights = self.log_weights.exp().reshape(len(self.log_weights), -1).amax(-1)
        each = weights.split([len(chunk.index) for chunk in self.chunks])
        shares: dict[Finding, tuple[Diagnostic, float]] = {}
        for chunk, part in zip(self.chunks, each, strict=True):
            for diagnostic in chunk.diagnostics:
                first, total = shares.get(diagnostic.kind, (diagnostic, 0.0))
                shares[diagnostic.kind] = first, total + float(part[chunk.troubled].sum())
        heavy = (
            one.within("weight", weight=min(share, 1))
            for one, share in shares.values()
            if share > NEGLIGIBLE
        )
        return Diagnostics((*self.diagnostics, *heavy))

    def state(self) -> dict[str, Any]:
        """Return the design as built-in types and tensors, for pickling."""
        return {field.name: getattr(self, field.name) for field in fields(self)} | {
            "chunks": [chunk.state() for chunk in self.chunks],
            "mode": self.mode and self.mode.state(),
            "diagnostics": store_diagnostics(self.diagnostics),
            "convergence": self.convergence and tuple(self.convergence),
        }

    @staticmethod
    def from_state(state: dict[str, Any]) -> "Design":
        """Rebuild a design from the result of `state`."""
        mode, convergence = state["mode"], state["convergence"]
        restored: dict[str, Any] = {
            "chunks": list(map(Chunk.from_state, state["chunks"])),
            "mode": mode and Mode.from_state(mode),
            "diagnostics": read_diagnostics(state["diagnostics"]),
            "convergence": convergence and Convergence(*convergence),
        }
        return Design(**state | restored)


def breakdowns(lost: int, solved: int) -> list[Diagnostic]:
    """Return a diagnostic if inference failed at `lost` points. Raise if none was `solved`."""
    if not solved:
        raise NumericalError(
            "The model breaks down at every point of the design: its covariance or its evidence "
            "is not finite there. Check the kernel for NaN, or use narrower priors."
        )
    return [findings.BREAKDOWN(count=lost)] * (lost > 0)


def solved_indices(chunks: list[Chunk]) -> list[int]:
    """Return the indices of the requested points at which inference succeeded."""
    return [index for chunk in chunks for index in chunk.index]

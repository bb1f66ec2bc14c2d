"""Evaluates a correction for many targets, in chunks that fit in the cache and in memory."""

import torch
from torch import Tensor

from ..errors import NumericalError
from ..memory import spare_entries
from ..workers import Workers, tick
from .corrections import CORRECTIONS
from .targets import Targets

_CPU_ENTRIES, _OTHER_ENTRIES = 2**20, 2**26  # matrix entries in a chunk
_CPU_FACTORS, _OTHER_FACTORS = 2**13, 2**18  # one-dimensional integrals in a chunk
# The n x n matrices that are always in memory; the further matrices for each (target, node) pair;
# and the entries for each one-dimensional integral
_HELD, _MATRICES, _ENTRIES_A_FACTOR = 4, 6, 4000


def _capacity(targets: Targets, kind: str, members: int) -> int:
    """Return the number of (target, node) pairs in a chunk, for a batch of `members` models."""
    n, device = targets.mean.shape[-1], targets.mean.device
    on_cpu, spare = device.type == "cpu", spare_entries((members, n, n), _HELD, device)
    counts = []
    if kind != "fact":
        entries = min(_CPU_ENTRIES if on_cpu else _OTHER_ENTRIES, spare / _MATRICES)
        counts.append(entries / (members * n * n))
    if kind in ("fact", "1step", "full"):
        factors = min(_CPU_FACTORS if on_cpu else _OTHER_FACTORS, spare / _ENTRIES_A_FACTOR)
        counts.append(factors / (members * n))
    return max(1, int(min(counts)))


def evaluate(
    targets: Targets, kind: str, nodes: Tensor, wanted: Tensor, workers: Workers
) -> Tensor:
    """Return the log density that the correction `kind` gives at `nodes`, of shape (K, ..., m).

    A target is evaluated if the mask `wanted` is true for any member of the batch. The other
    targets get zero.
    """
    index = wanted.reshape(-1, wanted.shape[-1]).any(0).nonzero().squeeze(1)
    if not len(index):
        return torch.zeros_like(nodes)
    capacity = _capacity(targets, kind, wanted.numel() // wanted.shape[-1])
    # A job holds all the nodes of its targets, and enough targets to be worth sending to a worker.
    size = max(1, capacity // len(nodes))
    jobs = [(picked, nodes[..., picked]) for picked in index.split(size * max(1, 32 // size))]

    def chunk(picked: Tensor, values: Tensor) -> Tensor:
        try:
            return (
                CORRECTIONS[kind](targets, targets.given(picked, values)).squeeze(-1).movedim(1, -1)
            )
        except NumericalError:  # bisect, so that only the nodes that fail get NaN
            if len(picked) > 1:
                return torch.cat(list(map(chunk, picked.chunk(2), values.chunk(2, -1))), -1)
            if len(values) > 1:
                return torch.cat([chunk(picked, half) for half in values.chunk(2)])
            return torch.full_like(values, torch.nan)

    def job(item: tuple[Tensor, Tensor]) -> Tensor:
        parts = []
        for picked, values in zip(item[0].split(size), item[1].split(size, -1), strict=True):
            runs = values.tensor_split(-(-len(values) // capacity))
            parts.append(torch.cat([chunk(picked, run) for run in runs]))
            tick(len(picked))
        return torch.cat(parts, -1)

    answers = workers.map(job, jobs, "Correcting marginals", "marginal", lambda job: len(job[0]))
    return torch.zeros_like(nodes).index_copy_(-1, index, torch.cat(list(answers), -1))

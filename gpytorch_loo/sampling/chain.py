"""Run Pyro kernels, one chain to a job.

Pyro's own `MCMC` would seed the global generator, and start processes of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from ..progress import tick
from ..seeding import offspring, random_stream
from ..workers import Workers
from .settings import MCMC

Params = dict[str, Tensor]
#: Makes a kernel at a random start, with a function from its state to what is kept of a draw
Sampler = Callable[[], tuple[MCMCKernel, Callable[[Params], Params]]]


class Chains(NamedTuple):
    """Draws are (chains, N, ...)."""

    draws: Params
    divergences: int


class Kernel(MCMCKernel):
    """Keeps the state that Pyro asks for, and counts its transitions."""

    model = None  # Pyro's `MCMC` looks for a program, and these work on tensors

    def __init__(self, initial_params: Params) -> None:
        self._initial_params, self._warmup, self._done = initial_params, 0, 0

    @property
    def initial_params(self) -> Params:
        return self._initial_params

    @initial_params.setter
    def initial_params(self, params: Params) -> None:
        self._initial_params = params

    def setup(self, warmup_steps: int, *args: object, **kwargs: object) -> None:
        self._warmup, self._done = warmup_steps, 0

    def _tuning_rate(self) -> float:
        """Call it once a transition. It falls during the warm-up, and is zero afterwards."""
        self._done += 1
        return float((self._done + 1) ** -0.6) if self._done <= self._warmup else 0.0


def run_chain(
    sampler: Sampler, settings: MCMC, like: Tensor, seed: int
) -> tuple[Params, MCMCKernel]:
    """One chain's draws, on the device of `like`, and the kernel that made them."""
    with random_stream(like, seed):
        kernel, keep = sampler()
        kernel.setup(settings.warmup)
        params, kept = kernel.initial_params, []
        for step in range(settings._steps):
            params = kernel.sample(params)
            if step >= settings.warmup:
                kept.append(keep(params))
            tick()
    return _stacked(kept), kernel


def run_chains(
    sampler: Sampler, settings: MCMC, like: Tensor, seed: int, workers: Workers
) -> Chains:
    """All the chains."""
    seeds = [offspring(seed, chain) for chain in range(settings.num_chains)]

    def job(own: int) -> tuple[Params, int]:
        draws, kernel = run_chain(sampler, settings, like, own)
        return draws, len(kernel.diagnostics().get("divergences", ()))

    chains = list(workers.map(job, seeds, "Sampling", "draw", lambda _: settings._steps))
    return Chains(_stacked([draws for draws, _ in chains]), sum(count for _, count in chains))


def _stacked(parts: list[Params]) -> Params:
    return {key: torch.stack([part[key] for part in parts]) for key in parts[0]}

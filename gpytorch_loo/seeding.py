"""Seeds, gradient mode and other settings of the process, changed safely among threads."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

#: Held while a setting of the whole process is changed: torch's generator or default dtype, or a
#: setting of GPyTorch or Pyro. Two threads would otherwise restore each other's changes. No code
#: may wait for a worker while it holds this lock.
GLOBAL_SETTINGS = threading.RLock()

_generator: ContextVar[torch.Generator | None] = ContextVar("generator", default=None)


@contextmanager
def seeded(model: nn.Module, seed: int) -> Iterator[None]:
    """Seed torch's global generators for a user's `forward`, and put them back afterwards."""
    devices = {tensor.device for tensor in model.parameters() if tensor.is_cuda}
    with GLOBAL_SETTINGS, torch.random.fork_rng(devices=list(devices), device_type="cuda"):
        torch.default_generator.manual_seed(seed)
        for device in devices:
            torch.cuda.default_generators[device.index].manual_seed(seed)
        yield


@contextmanager
def default_dtype(dtype: torch.dtype) -> Iterator[None]:
    """Change torch's default dtype inside the context."""
    with GLOBAL_SETTINGS:
        previous = torch.get_default_dtype()
        try:
            torch.set_default_dtype(dtype)
            yield
        finally:
            torch.set_default_dtype(previous)


@contextmanager
def random_stream(like: Tensor, seed: int) -> Iterator[None]:
    """Give this thread's `generator()` a new seeded generator, on the device of `like`."""
    token = _generator.set(torch.Generator(like.device).manual_seed(seed))
    try:
        yield
    finally:
        _generator.reset(token)


def generator() -> torch.Generator | None:
    """Return the generator of the innermost `random_stream`, or None for torch's global one."""
    return _generator.get()


def normal_like(like: Tensor) -> Tensor:
    """Return standard normal draws from the current stream, in the shape of `like`."""
    return torch.empty_like(like).normal_(generator=generator())


def uniform_like(like: Tensor) -> Tensor:
    """Return uniform draws on [0, 1) from the current stream, in the shape of `like`."""
    return torch.empty_like(like).uniform_(generator=generator())


def offspring(seed: int, *path: int) -> int:
    """Derive an independent seed for each `path`, such as a fold's number and a chain's."""
    return int(np.random.SeedSequence(seed % 2**64, spawn_key=path).generate_state(1)[0])


@contextmanager
def without_gradients() -> Iterator[None]:
    """Record no graph, but keep autograd usable by a user's likelihood, also in inference mode."""
    with torch.inference_mode(False), torch.no_grad():
        yield


@contextmanager
def as_written() -> Iterator[None]:
    """Run a user's `forward` with float64 as the default dtype and without argument validation.

    Otherwise even the log of an integer tensor would be float32. Validation would refuse the far
    quadrature nodes, which overflow but carry no mass.
    """
    with default_dtype(torch.float64):
        validate = Distribution._validate_args
        try:
            Distribution.set_default_validate_args(False)
            yield
        finally:
            Distribution.set_default_validate_args(validate)

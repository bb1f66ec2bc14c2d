"""Other modes of the hyperparameters' posterior. Chains that start at one cannot show them."""

import contextlib
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import ConvergenceWarning, NumericalError
from ..gaussian.triangular import inverse
from ..seeding import normal_like, offspring, random_stream
from ..workers import Workers
from .family import Family, LogPosterior
from .frame import Frame, find_frame
from .mode import Mode, find_mode
from .settings import MAP

_REACH = 1.5, 2.0, 2.5, 3.0  # of each pair of opposite starts, on log and logit axes
_CLOSE, _APART = 3.0, 4.0  # in nats; in standard deviations
_VISITED = 0.01


class Survey(NamedTuple):
    """A frame at the highest mode that was found, and all the modes: (K, *batch, ...)."""

    frame: Frame
    points: Tensor
    gaps: Tensor  # how far each is below the highest

    def concerns(self, draws: Tensor) -> list[Warning]:
        """Whether these draws, (S, *batch, d), have missed a mode that is about as high."""
        frame = self.frame
        whiten = inverse(frame.axes).mT
        z, modes = (((p - frame.mode.point).unsqueeze(-2) @ whiten) for p in (draws, self.points))
        missed = torch.zeros_like(self.gaps[0], dtype=torch.bool)
        for mode, gap in zip(modes, self.gaps, strict=True):
            length = mode.square().sum((-2, -1))
            visits = ((z * mode).sum((-2, -1)) > 0.5 * length).double().mean(0)
            missed |= (gap < _CLOSE) & (length > _APART**2) & (visits < _VISITED)
        text = (
            "MCMC did not converge: the hyperparameters' posterior has a second mode, about as "
            "high, that the chains did not reach. Choose between the two with narrower priors, or "
            "use hyperparameters='grid' if there are few."
        )
        return [ConvergenceWarning(text)] if bool(missed.any()) else []


def survey(family: Family, near: Mode | None, workers: Workers) -> Survey:
    """Search from scattered starts as well, unless this is a fold with a mode `near`."""
    space, first = family.coordinates, find_mode(family, MAP(), near, workers.progress)

    def search(number: int) -> tuple[Tensor, Tensor]:
        point = first.point
        if number:
            with random_stream(point, offspring(family.seed, 3, (number - 1) // 2)):
                direction = (-1) ** number * normal_like(point).sign() * space.bounded
            start = Mode(point + _REACH[(number - 1) // 2] * direction, None, [])
            with contextlib.suppress(NumericalError):
                point = find_mode(family, MAP(1e-4, 60), start, False).point
        return point, LogPosterior(family)(point)

    numbers = range(1 if near else 1 + 2 * len(_REACH))
    found = workers.map(search, numbers, "Looking for other modes", "search")
    points, values = map(torch.stack, zip(*found, strict=True))
    gaps = values.amax(0) - values
    best = gaps.argmin(0).where(gaps[0] > 0.1, 0)
    point = points.take_along_dim(best[None, ..., None], 0)[0]
    start = Mode(point, None, []) if bool(best.any()) else first
    return Survey(find_frame(family, MAP(), start, workers), points, gaps)

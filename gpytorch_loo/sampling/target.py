"""The posterior of the latent values as a standard normal, times a ratio that is nearly flat.

The normal is the prior times Gaussian sites, and the ratio is the likelihood over those sites.
Any sites give the right posterior, and good ones give chains that mix fast.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from ..gaussian.members import Members
from ..gaussian.triangular import fold_product, times
from ..gaussian.whitened import Whitened
from ..likelihoods.density import Density
from ..likelihoods.wrappers import HeldOut
from ..seeding import normal_like, random_stream

_PROBES, _WALL = 64, 1000.0


class Target:
    """f = mean + move(z). Vectors are (..., n), and scalars (..., 1)."""

    def __init__(self, whitened: Whitened, density: Density) -> None:
        self.mean, self.root = whitened.affine()
        self.density, self.centre = density, self.mean
        #: The sites, as a slope and a precision at the centre
        self.precision = whitened.sites.precision
        self.slope = whitened.sites.shift - self.precision * self.centre

    def move(self, z: Tensor) -> Tensor:
        """Linear in z."""
        return times(self.root, z)

    def _move_back(self, vector: Tensor) -> Tensor:
        return times(self.root.mT, vector)

    def log_ratio(self, f: Tensor) -> Tensor:
        """Minus infinity where it is undefined."""
        offset = f - self.centre
        sites = torch.addcmul(self.slope, self.precision, offset, value=-0.5).mul_(offset)
        total = (self.density.log_prob(f) - sites).sum(-1, keepdim=True)
        return total.nan_to_num_(-math.inf, -math.inf, -math.inf)

    def gradient(self, f: Tensor) -> Tensor:
        """Of `log_ratio` in z."""
        slope = self.density.slope_and_curvature(f)[0] - self.slope
        return self._move_back(slope.addcmul_(self.precision, f - self.centre))

    @cached_property
    def roughness(self) -> float:
        """The spread of `log_ratio` under the normal, in nats, at its worst in the batch."""
        with random_stream(self.mean, 0):
            draws = [self.mean + self.move(normal_like(self.mean)) for _ in range(_PROBES)]
        spread = torch.stack(list(map(self.log_ratio, draws))).std(0)
        return float(spread.nan_to_num(math.inf).max())

    def suits_gradients(self) -> bool:
        """False for a kink, a step, or a likelihood that is like one on the prior's scale."""
        return self.density.smooth and self.roughness < _WALL

    def start(self) -> Tensor:
        """A draw from the normal, or its centre if the likelihood rules that out."""
        z = normal_like(self.mean)
        return z * self.log_ratio(self.mean + self.move(z)).isfinite()


class FoldTarget(Target):
    """One for each of several folds, on a leading axis, from the root of the whole posterior.

    With R the held-out rows of that root and U = T^(1/2) R, removing their sites leaves z with
    precision I - U' U. Its inverse root is I + U' H U.
    """

    def __init__(self, whole: Target, members: Members) -> None:
        self.root, self.centre = whole.root, whole.centre
        shape = (*members.index.shape[:-1], whole.mean.shape[-1])
        held_out = members.real.new_zeros(shape).scatter_(-1, members.index, True)
        self.density = HeldOut(whole.density, held_out)
        self.precision, self.slope = whole.precision * ~held_out, whole.slope * ~held_out

        rows = members.pick_rows(whole.root) * members.real.unsqueeze(-1)
        scaled = rows * members.pick(whole.precision).sqrt().unsqueeze(-1)
        values, vectors = torch.linalg.eigh(scaled @ scaled.mT)
        kept = (1 - values).clamp_min(1e-15).sqrt()
        self._directions = vectors.mT @ scaled
        self._gains = 1 / (kept * (1 + kept))
        pull = times(rows.mT, members.pick(whole.slope))
        self.mean = whole.mean - self.move(self._widen(pull))
        self._rows, self._held_mean = rows, members.pick(self.mean)

    def held_out(self, z: Tensor) -> Tensor:
        """The latent values of each fold's own points: (folds, ..., g)."""
        return self._held_mean + (self._rows * self._widen(z).unsqueeze(-2)).sum(-1)

    def _widen(self, z: Tensor) -> Tensor:
        if self._gains.shape[-1] == 1:  # the batched products are several times slower
            direction = self._directions.squeeze(-2)
            return torch.addcmul(z, direction, self._gains * (direction * z).sum(-1, keepdim=True))
        return z + times(self._directions.mT, self._gains * times(self._directions, z))

    def move(self, z: Tensor) -> Tensor:
        return fold_product(self.root, self._widen(z).unsqueeze(-2)).squeeze(-2)

    def _move_back(self, vector: Tensor) -> Tensor:
        return self._widen(fold_product(self.root.mT, vector.unsqueeze(-2)).squeeze(-2))

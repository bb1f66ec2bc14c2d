"""Any one-dimensional likelihood, from its `forward` alone, by autograd and quadrature."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..gaussian.base import Marginals
from .density import Density
from .quadrature import Landmark, integrate
from .search import find_landmark
from .special import Derivatives


@contextmanager
def unvalidated() -> Iterator[None]:
    """Switch off torch's checks: far quadrature nodes overflow, and carry no mass."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


class Generic(Density):
    """`conditional(f)` is the distribution of y. `y` has the full shape (..., n)."""

    def __init__(self, y: Tensor, conditional: Callable[[Tensor], Distribution]) -> None:
        self._y, self._conditional = y, conditional

    @unvalidated()
    def log_prob(self, f: Tensor) -> Tensor:
        return self._conditional(f).log_prob(self._y)

    def derivatives(self, f: Tensor) -> Derivatives:
        return Derivatives(*self._differentiate(f, 3))

    def slope_and_curvature(self, f: Tensor) -> tuple[Tensor, Tensor]:
        first, second = self._differentiate(f, 2)
        return first, -second

    def _differentiate(self, f: Tensor, order: int) -> list[Tensor]:
        keep_graph, results = torch.is_grad_enabled(), []
        with torch.enable_grad():
            f = f.detach().requires_grad_()
            value = self.log_prob(f)
            for _ in range(order):
                if value.requires_grad:
                    (value,) = torch.autograd.grad(
                        value.sum(), f, create_graph=True, materialize_grads=True
                    )
                else:
                    value = torch.zeros_like(f)
                results.append(value if keep_graph else value.detach())
        return results

    @cached_property
    def landmark(self) -> Landmark:
        return find_landmark(self.log_prob, self._y)

    def _probe(self, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """The slope and curvature at so many widths from the landmark, in units of the width."""
        location, width = self.landmark
        with torch.no_grad():
            f = location + width * offsets.view(-1, *[1] * location.dim())
            slope, curvature = self.slope_and_curvature(f)
        return slope * width, curvature * width.square()

    @cached_property
    def log_concave(self) -> bool:
        """Judged at 33 points, out to 200 widths from the landmark."""
        _, curvature = self._probe((self._y.new_tensor(range(-16, 17)) * 0.375).sinh())
        return not bool((curvature < -1e-9).any())

    @cached_property
    def smooth(self) -> bool:
        """False if the slope jumps at the peak by more than the curvature explains."""
        slope, curvature = self._probe(self._y.new_tensor([-0.01, 0.0, 0.01]))
        explained = 0.02 * curvature.abs().nan_to_num(0.0).amax(0)
        return not bool(((slope[0] - slope[2]).abs() > 0.1 + 10 * explained).any())

    def predictive_moments(self, latent: Marginals) -> Marginals:
        """NaN where the distribution of y given f does not state a moment."""
        mean, variance = self._moments(latent.mean)
        has_mean, has_variance = mean.isfinite(), variance.isfinite()

        def parts(f: Tensor) -> tuple[Tensor, Tensor]:
            at_f = self._moments(f)
            return torch.where(has_mean, at_f.mean, 1), torch.where(has_variance, at_f.variance, 1)

        def log_square(f: Tensor) -> Tensor:
            first, second = parts(f)
            return 2 * first.hypot(second.sqrt()).log()

        # One rule, adapted to E[y^2 | f], serves both moments.
        integral = integrate(log_square, latent, self.landmark)
        z, log_weights = integral.nodes()
        weights = log_weights.exp()
        first, second = parts(latent.mean + integral.scale * z)

        def average(values: Tensor) -> Tensor:
            return torch.where(weights > 0, weights * values, 0).nansum(0)

        total = average(first)
        spread = average(second + (first - total).square())
        spread = torch.where(total.isfinite(), spread, math.inf)
        return Marginals(
            torch.where(has_mean, total, mean), torch.where(has_variance, spread, variance)
        )

    @unvalidated()
    def _moments(self, f: Tensor) -> Marginals:
        distribution = self._conditional(f)

        def moment(name: str) -> Tensor:
            try:
                value: Tensor = getattr(distribution, name)
            except NotImplementedError:
                return torch.full_like(f, math.nan)
            return value.expand_as(f)

        return Marginals(moment("mean"), moment("variance"))

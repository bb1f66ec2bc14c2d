"""Implicit differentiation of an objective through the fixed point of the sites.

A change of the prior or of the likelihood moves the sites, which move the marginals, which move the
sites again. The Lagrange multipliers of the fixed-point equations sum that series.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..gaussian.base import Marginals
from ..gaussian.sensitivity import Sensitivity, SiteGradient
from ..gaussian.triangular import dot, ratio
from ..likelihoods.density import Density
from .ep import EP
from .laplace import Laplace
from .rule import Approximation, Exact, SiteRule, zero_with_gradient

_TOLERANCE = 1e-7  # relative
_MEMORY, _MAX_STEPS = 60, 600  # the past directions that the linear solver keeps; its most steps


class Feedback(NamedTuple):
    """The terms that the dependence of the sites on the parameters adds to an objective."""

    upstream: Marginals  # the gradient in the marginals, for `Sensitivity.surrogate`
    surrogate: Tensor  # zero, with the gradient in the likelihood's parameters
    remainder: Tensor  # what the objective would gain at the exact fixed point, to first order
    solved: Tensor  # whether the multipliers reached their tolerance


def feedback(
    rule: SiteRule,
    found: Approximation,
    density: Density,
    sensitivity: Sensitivity,
    direct: SiteGradient,
) -> Feedback:
    """Differentiate through the fixed point. `direct` is the gradient in the sites, held free."""
    assert isinstance(rule, Exact | Laplace | EP), "A new rule needs its fixed point's adjoint."
    follow = _moment_matching if isinstance(rule, EP) else _taylor_expansion
    return follow(found, density, sensitivity, direct)


def _taylor_expansion(
    found: Approximation, density: Density, sensitivity: Sensitivity, direct: SiteGradient
) -> Feedback:
    """Return the feedback for Laplace's method, which needs no iteration.

    A site's precision depends on the mode, but the mode does not depend on the precisions.
    """
    summary = found.posterior.summary
    mode, variance = summary.marginals
    with torch.no_grad():
        in_mode = -direct.precision * density.derivatives(mode).third
    upstream = Marginals(in_mode, torch.zeros_like(mode))
    in_slope = direct.slope + sensitivity.in_sites(upstream).slope + variance * in_mode
    slope, curvature = density.slope_and_curvature(mode)
    terms = in_slope * (slope - summary.weights)
    terms = terms + direct.precision * (curvature - summary.sites.precision)
    return Feedback(upstream, zero_with_gradient(terms), terms.detach().sum(-1), found.converged)


def _moment_matching(
    found: Approximation, density: Density, sensitivity: Sensitivity, direct: SiteGradient
) -> Feedback:
    """Return EP's feedback. A site depends on its cavity through the tilted skewness and kurtosis.

    In units of the marginal's standard deviation, a cavity whose slope gains x and whose precision
    gains y moves its site's slope by -skewness y / 2, and its precision by
    kurtosis y / 2 - skewness x.
    """
    summary, power = found.posterior.summary, 1.0 if found.power is None else found.power
    cavity = summary.cavity(power)
    moments = density.tilted_shape(cavity, found.power)
    units = torch.stack([moments.variance.sqrt(), moments.variance], -2)

    def in_cavities(sites: Tensor) -> Tensor:
        slope, precision = sites.unbind(-2)
        second = 0.5 * (moments.kurtosis * precision - moments.skewness * slope)
        return torch.stack([-moments.skewness * precision / power, second / power], -2)

    def upstream_of(cavities: Tensor) -> Marginals:
        first, second = (cavities / units).unbind(-2)
        return Marginals(first, -second)

    def loop(flat: Tensor) -> Tensor:
        cavities = in_cavities(flat.view_as(units))
        others = torch.stack(sensitivity.in_sites(upstream_of(cavities)), -2) / units
        self_term = (cavities.movedim(-2, 0) * (1 - power)).movedim(
            0, -2
        )  # under fractional updates
        return flat - (others + self_term).flatten(-2)

    flat, solved = _minimal_residual(loop, (torch.stack(direct, -2) / units).flatten(-2))
    multipliers = flat.view_as(units)
    first, second = multipliers.unbind(-2)
    surrogate = zero_with_gradient(first * moments.with_z - second * moments.with_square)
    with torch.no_grad():
        matched = (found.tilted or density.tilted(cavity, found.power)).sites
    precision, shift = (new / power - old for new, old in zip(matched, summary.sites, strict=True))
    update = torch.stack([shift - precision * summary.marginals.mean, precision], -2)
    remainder = (multipliers * units * update).sum((-2, -1))
    return Feedback(upstream_of(in_cavities(multipliers)), surrogate, remainder, solved)


def _minimal_residual(apply: Callable[[Tensor], Tensor], target: Tensor) -> tuple[Tensor, Tensor]:
    """Solve apply(x) = target by generalised conjugate residuals. Return x and a success mask."""
    solution, error = torch.zeros_like(target), target
    allowed = _TOLERANCE**2 * dot(target, target)
    past: list[tuple[Tensor, Tensor]] = []
    for _ in range(_MAX_STEPS):
        if not bool((busy := dot(error, error) > allowed).any()):
            break
        direction = error * busy
        image = apply(direction)
        for old, old_image in past:
            overlap = dot(image, old_image)
            direction, image = direction - overlap * old, image - overlap * old_image
        norm = dot(image, image).sqrt()
        direction, image = ratio(direction, norm), ratio(image, norm)
        length = dot(error, image)
        solution, error = solution + length * direction, error - length * image
        past = [*past[-_MEMORY:], (direction, image)]
    return solution, (dot(error, error) <= allowed).squeeze(-1)

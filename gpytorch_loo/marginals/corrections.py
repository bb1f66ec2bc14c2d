"""Corrections to the density of a target latent value t, given all the other observations.

Let q be the Gaussian posterior, and e_j the likelihood of row j divided by its site. The density
is q(t) c(t) with the target's site removed, where c(t) is the mean of the product of the other e_j
under q(f | t). Each method approximates c(t) differently. It returns the log density up to a
constant, of shape (nodes, targets, ..., 1), with NaN where the approximation is undefined.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import require_choice
from ..gaussian.base import Marginals
from ..gaussian.dense import DenseFactor, DensePrior
from ..gaussian.triangular import dot, fold_product
from ..inference.ep import EP
from ..inference.laplace import Laplace
from ..inference.rule import Exact, SiteRule
from ..likelihoods.expectation import log_mean_by_trapezoids
from ..likelihoods.wrappers import HeldOut
from .targets import FixedTargets, Targets

_RELATED = 0.05  # the correlation with the target above which an improper factor gives NaN
_TOLERANCE = {Laplace: 1e-4, EP: 1e-3}  # EP's evidence is stationary in its sites


def _total(terms: Tensor, given: FixedTargets) -> Tensor:
    """Sum the terms over all rows except the target's."""
    return terms.masked_fill(given.is_target, 0).sum(-1, keepdim=True)


def _cavity(targets: Targets, given: FixedTargets) -> Tensor:
    """Return the log of q(t) divided by the target's site. The ratio need not be proper."""
    summary, offset = targets.summary, given.value - given.posterior.mean
    retained = dot(summary.retained, given.is_target) if targets.are_rows else 1.0
    slope = dot(summary.weights, given.is_target)
    return -offset * (0.5 * retained * offset / given.posterior.variance + slope)


def _over_sites(targets: Targets, shift: Tensor) -> tuple[Tensor, Tensor]:
    """Return minus each log site, and its slope, at an offset `shift` from the posterior mean."""
    weights, pull = targets.summary.weights, targets.summary.sites.precision * shift
    return shift * (0.5 * pull - weights), pull - weights


def _gaussian_integral(
    targets: Targets, given: FixedTargets, precision: Tensor, slope: Tensor | None
) -> Tensor:
    """Return the log integral of q(f | t) times a Gaussian factor for each row, up to a constant.

    `slope` is the log factors' slope at the mean of q(f | t), or None for zero. `precision` is the
    site precision of each row once its factor is included.
    """
    precision = precision.masked_fill(given.is_target, 0)
    finite = precision.isfinite().all(-1)
    covariance = targets.conditional_covariance(given)
    factor = DenseFactor(covariance, precision.nan_to_num_(0, 0, 0))
    value = -0.5 * factor.log_det.where(factor.valid & finite, torch.nan).unsqueeze(-1)
    if slope is None:
        return value
    slope = slope.masked_fill(given.is_target, 0)
    moved = fold_product(covariance, slope.unsqueeze(-2)).squeeze(-2)
    return value + 0.5 * dot(moved, factor.solve(slope))


def _conditional_mean(targets: Targets, given: FixedTargets, *, with_slope: bool) -> Tensor:
    """CM expands each log e_j at the conditional mean. CM2 keeps the linear term too."""
    shift = given.posterior.shift(given.value)
    f, (log_sites, site_slope) = targets.summary.marginals.mean + shift, _over_sites(targets, shift)
    slope, curvature = targets.density.slope_and_curvature(f)
    rest = _gaussian_integral(targets, given, curvature, slope + site_slope if with_slope else None)
    return _cavity(targets, given) + _total(targets.density.log_prob(f) + log_sites, given) + rest


class _Factors(NamedTuple):
    """Each q(f_j | t) divided by its site, written as a weight times the Gaussian `cavity`."""

    shift: Tensor  # the mean of q(f_j | t) minus the mean of q(f_j)
    variance: Tensor  # of q(f_j | t)
    share: Tensor  # of the precision of q(f_j | t) that does not come from the site
    cavity: Marginals
    log_weight: Tensor
    improper: Tensor

    @staticmethod
    def of(targets: Targets, given: FixedTargets) -> "_Factors":
        summary, target = targets.summary, given.posterior
        shift, explained = target.shift(given.value), target.cross.square() / target.variance
        variance = (summary.marginals.variance - explained).clamp_min(0)
        share = summary.retained + summary.sites.precision * explained
        share = share.masked_fill(improper := ~(share > 0), 1)
        log_sites, slope = _over_sites(targets, shift)
        move = slope * variance / share
        cavity = Marginals(
            summary.marginals.mean + shift + move, (variance / share).expand_as(move)
        )
        log_weight = log_sites + 0.5 * (slope * move - share.log())
        return _Factors(shift, variance, share, cavity, log_weight, improper)

    def total(self, terms: Tensor, targets: Targets, given: FixedTargets) -> Tensor:
        """Return the target's log density, given the log integral of each row's likelihood.

        An improper factor has no integral. It is skipped if its row is nearly uncorrelated with
        t, and otherwise the result is NaN.
        """
        scales = given.posterior.variance * targets.summary.marginals.variance
        related = given.posterior.cross.square() > _RELATED**2 * scales
        terms = (terms + self.log_weight).masked_fill(self.improper, 0)
        terms = terms.masked_fill(self.improper & related, torch.nan)
        return _cavity(targets, given) + _total(terms, given)


def _factorised(targets: Targets, given: FixedTargets) -> Tensor:
    """FACT treats the latent values f_j as independent given t."""
    factors, density, terms = _Factors.of(targets, given), targets.density, None
    if density.smooth and not density.closed_form:
        centre, width = targets.summary.marginals.mean + factors.shift, density.landmark.width
        terms = log_mean_by_trapezoids(density.log_prob, factors.cavity, centre, width)
    terms = density.log_predictive(factors.cavity) if terms is None else terms
    return factors.total(terms, targets, given)


def _one_step(targets: Targets, given: FixedTargets) -> Tensor:
    """1STEP runs one parallel EP sweep under q(f | t): FACT plus a term for the correlations."""
    factors, summary = _Factors.of(targets, given), targets.summary
    tilted = targets.density.tilted(factors.cavity)
    precision, shift = tilted.sites.where(~factors.improper, summary.sites)
    slope = shift - precision * (summary.marginals.mean + factors.shift)
    slope = slope + _over_sites(targets, factors.shift)[1]
    stiffness = factors.share + precision * factors.variance
    alone = 0.5 * (slope.square() * factors.variance / stiffness - stiffness.log())
    together = _gaussian_integral(targets, given, precision, slope)
    return factors.total(tilted.log_normalizer - alone, targets, given) + together


def _nested(targets: Targets, given: FixedTargets) -> Tensor:
    """TK and FULL multiply the prior of t by the evidence from Laplace or EP with t fixed."""
    rule, prior = targets.rule, given.prior
    assert isinstance(rule, Laplace | EP)
    if rule.tolerance == type(rule)().tolerance:
        rule = replace(rule, tolerance=_TOLERANCE[EP if isinstance(rule, EP) else Laplace])
    mean = targets.mean + prior.shift(given.value)
    start = targets.summary.sites.without(given.is_target).expand_as(mean)
    found = rule._solve(
        DensePrior(mean, targets.conditional_covariance(given)),
        HeldOut(targets.density, given.is_target),
        start,
    )
    evidence = found.log_evidence.where(found.converged, torch.nan).unsqueeze(-1)
    return evidence - 0.5 * (given.value - prior.mean).square() / prior.variance


CORRECTIONS: dict[str, Callable[[Targets, FixedTargets], Tensor]] = {
    "tk": _nested,
    "cm": partial(_conditional_mean, with_slope=False),
    "cm2": partial(_conditional_mean, with_slope=True),
    "full": _nested,
    "1step": _one_step,
    "fact": _factorised,
}


_PLAIN = "gaussian", "local"
KINDS = *_PLAIN, *CORRECTIONS
_OF_RULE: dict[type, tuple[str, ...]] = {
    Exact: KINDS,
    Laplace: (*_PLAIN, "tk", "cm", "cm2", "fact"),
    EP: (*_PLAIN, "full", "1step", "fact"),
}


def require_kind(kind: str, rule: SiteRule | None = None, name: str = "marginals") -> None:
    """Refuse an unknown kind of marginal, or one that the inference method does not offer."""
    require_choice(name, kind, KINDS)
    allowed = next((kinds for owner, kinds in _OF_RULE.items() if isinstance(rule, owner)), _PLAIN)
    if rule is not None and kind not in allowed:
        other = "laplace" if kind in _OF_RULE[Laplace] else "ep"
        raise ValueError(
            f"{name}={kind!r} needs inference={other!r}, but the inference is {rule._name}, which "
            f"has {', '.join(map(repr, allowed))}."
        )


def is_global(kind: str | None, rule: SiteRule) -> bool:
    """Return whether `kind` needs a correction from the other rows. Gaussian noise needs none."""
    return kind in CORRECTIONS and not isinstance(rule, Exact)

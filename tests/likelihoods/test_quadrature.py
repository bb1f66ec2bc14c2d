"""Tilted moments against a fine grid, in the cases that defeat a fixed rule."""

import math

import gpytorch
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import gpytorch_loo as gloo
from gpytorch_loo.gaussian.base import Marginals
from gpytorch_loo.likelihoods.density import Density
from gpytorch_loo.likelihoods.generic import Generic
from tests.models import close, double
from tests.problems import KINDS, density, problem
from tests.tiers import slow


def on_a_grid(bound, mean, variance):
    """The trapezoid rule, on nodes that are dense at the cavity and at the landmark."""
    location, width = (float(part) for part in bound.landmark)
    scale, steps = math.sqrt(variance), torch.linspace(-1, 1, 100_001, dtype=torch.float64)
    between = (mean + location) / 2 + steps * (abs(mean - location) / 2 + 12 * scale)
    f = torch.cat([mean + 50 * scale * steps, location + width * (6 * steps).sinh(), between])
    f = f.sort().values
    log_values = (
        bound.log_prob(f[:, None])[:, 0].nan_to_num(-math.inf) - (f - mean) ** 2 / variance / 2
    )
    values = (log_values - log_values.max()).exp()
    mass = torch.trapezoid(values, f)
    first = torch.trapezoid(values * f, f) / mass
    second = torch.trapezoid(values * (f - first) ** 2, f) / mass
    return mass.log() + log_values.max() - 0.5 * math.log(2 * math.pi * variance), first, second


@torch.no_grad()
def check(bound, mean, variance):
    tilted = Density.tilted(bound, Marginals(double([mean]), double([variance])))
    log_mass, first, second = on_a_grid(bound, mean, variance)
    precision = 1 / variance + tilted.sites.precision[0]
    close(tilted.log_normalizer[0], log_mass, 2e-6, 1e-10)
    close((mean / variance + tilted.sites.shift[0]) / precision, first, 2e-6 * second.sqrt())
    close(1 / precision, second, 0, 4e-6)


@pytest.mark.parametrize("examples", [6, slow(25)])
@pytest.mark.parametrize("kind", KINDS)
def test_tilted_moments_are_right_for_any_cavity(kind, examples):
    @settings(max_examples=examples)
    @given(st.integers(0, 99), st.floats(-8, 8), st.floats(-4, 6))
    def run(seed, mean, log_variance):
        _, y, likelihood, keywords = problem(kind, n=1, seed=seed)
        check(density(likelihood, y, **keywords), mean, 10**log_variance)

    run()


@pytest.mark.parametrize(("mean", "variance"), [(0.0, 1.0), (12.9, 1e-8), (9.2, 3e-6), (0.0, 1e6)])
@pytest.mark.parametrize("count", [0.0, 400_000.0])
def test_counts_far_from_their_cavity(count, mean, variance):
    check(density(gloo.likelihoods.PoissonLikelihood(), double([count])), mean, variance)


@pytest.mark.parametrize("closed_form", [True, False])
@pytest.mark.parametrize("outlier", [3.0, 5.0, 7.0, 300.0])
def test_a_narrow_second_mode_is_found(outlier, closed_form):
    likelihood = gpytorch.likelihoods.StudentTLikelihood().double()
    likelihood.noise, likelihood.deg_free = 1e-6, 2.1
    y = double([outlier])
    check(density(likelihood, y) if closed_form else Generic(y, likelihood.forward), 0.0, 1.0)


def test_probit_closed_form_matches_quadrature():
    bound = density(gpytorch.likelihoods.BernoulliLikelihood(), double([1, 0, 1, 0]))
    cavity = Marginals(double([-30, 2, 500, 0]), double([1, 0.1, 1e6, 4]))
    closed, numeric = bound.tilted(cavity), Density.tilted(bound, cavity)
    close(closed.log_normalizer, numeric.log_normalizer, 1e-7)
    close(torch.stack(closed.sites), torch.stack(numeric.sites), 0, 1e-6)


@pytest.mark.parametrize("kind", ["poisson", "logit", "negative_binomial", "weibull", "ordinal"])
def test_the_short_rule_for_narrow_cavities_is_as_accurate(kind, monkeypatch):
    monkeypatch.setattr("gpytorch_loo.likelihoods.density.integrate", None)
    _, y, likelihood, keywords = problem(kind, 1)
    check(density(likelihood, y, **keywords), 0.4, 0.03)

"""The interpolated sites against an integral for every cavity."""

import pytest
import torch

from gpytorch_loo.gaussian.base import Marginals
from gpytorch_loo.inference.folds.response import SiteResponse
from tests.models import close, double
from tests.problems import density, problem


@pytest.mark.parametrize(("tolerance", "error"), [(1e-5, 1e-4), (1e-9, 1e-7)])
@pytest.mark.parametrize("power", [None, double([0.5])])
@pytest.mark.parametrize("kind", ["probit", "student_t", "weibull", "laplace_noise"])
def test_near_and_far_cavities_get_their_own_sites(kind, power, tolerance, error):
    _, y, likelihood, keywords = problem(kind)
    bound = density(likelihood.requires_grad_(False), y, **keywords)
    centre = Marginals(torch.randn_like(y), 0.1 + torch.rand_like(y))
    moves = torch.randn(2, 60, 12).double() * torch.logspace(-3, 0, 60)[:, None]
    cavity = Marginals(centre.mean + moves[0], centre.variance * (0.3 * moves[1]).exp())

    def match(cavity):
        return bound.tilted(cavity, power).sites

    precision, slope = SiteResponse(bound, centre, match, 1.0, tolerance)(cavity)
    sites = match(cavity)
    close(precision, sites.precision, error)
    close(slope, sites.shift - sites.precision * centre.mean, error)

"""The fast algebra against the textbook formulas."""

import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_loo.gaussian.base import Sites
from gpytorch_loo.gaussian.dense import DensePrior
from gpytorch_loo.gaussian.triangular import invert_lower_, lower_gram
from tests.models import close, double


def random_prior(*shape):
    x = torch.randn(*shape, 2, dtype=torch.float64)
    return DensePrior(x[..., 0], (-0.5 * torch.cdist(x, x).square()).exp() + x @ x.mT)


@given(st.integers(0, 10**6), st.integers(1, 30), st.sampled_from([(), (3,), (2, 1)]))
def test_posterior_matches_plain_solves_with_zero_and_negative_sites(seed, n, batch):
    torch.manual_seed(seed)
    prior = random_prior(*batch, n)
    mean, covariance = prior.mean, prior.covariance
    chance, shift = torch.rand_like(mean), torch.randn_like(mean)
    precision = torch.where(chance < 0.2, -0.02 / n, 5 * chance) * (chance < 0.9)
    posterior = prior.condition(Sites(precision, shift))

    system = torch.eye(n) + covariance * precision.unsqueeze(-2)
    joint = torch.linalg.solve(system, covariance)
    expected = mean + (joint @ (shift - precision * mean).unsqueeze(-1)).squeeze(-1)
    variance, summary = joint.diagonal(dim1=-2, dim2=-1), posterior.summary
    assert summary.valid.all()
    close(summary.marginals.mean, expected)
    close(summary.marginals.variance, variance)
    close(summary.log_det, system.logdet())
    close(summary.cavity().variance, 1 / (1 / variance - precision))
    close(summary.cavity().mean, (expected / variance - shift) / (1 / variance - precision))
    close(posterior.solve(shift).weights, torch.linalg.solve(system.mT, shift))
    first, second = posterior.reduction(covariance)
    close(covariance - first.mT @ first + second.mT @ second, joint)


def test_cavities_keep_their_digits_from_vanishing_to_huge_sites():
    prior = random_prior(6)
    precision = double([0, 1e-300, 1e-18, 1, 1e8, 1e14])
    cavity = prior.condition(Sites(precision, precision * 0.3)).summary.cavity()
    with mpmath.workdps(60):
        inverse = mpmath.matrix(prior.covariance.tolist()) ** -1
        for i in range(6):
            others = mpmath.diag((precision * (torch.arange(6) != i)).tolist())
            joint = (inverse + others) ** -1
            mean = joint * (
                inverse * mpmath.matrix(prior.mean.tolist()) + others * mpmath.ones(6, 1) * 0.3
            )
            close(cavity.variance[i], float(joint[i, i]), 0, 1e-10)
            close(cavity.mean[i], float(mean[i]), 1e-10)


def test_an_indefinite_member_of_a_batch_is_invalid_alone():
    prior = random_prior(2, 5)
    precision = torch.ones_like(prior.mean)
    precision[1, 0] = -1e3
    summary = prior.condition(Sites(precision, precision)).summary
    assert summary.valid.tolist() == [True, False]


def test_conjugate_gradients_agree_with_a_solve():
    prior = random_prior(2, 450)
    precision, residual = torch.rand_like(prior.mean), 1e-5 * torch.randn_like(prior.mean)
    precision[:, ::7] = 0
    step = prior.solver()(precision, residual)
    system = torch.eye(450) + precision.unsqueeze(-1) * prior.covariance
    exact = (prior.covariance @ torch.linalg.solve(system, residual).unsqueeze(-1)).squeeze(-1)
    assert (step.latent - exact).norm() < 3e-3 * exact.norm()


@pytest.mark.parametrize("shape", [(1,), (96,), (97,), (2, 401)])
def test_blocked_triangular_inverse_and_gram_match_torch(shape):
    lower = torch.linalg.cholesky(random_prior(*shape).covariance + torch.eye(shape[-1]))
    inverse = lower.contiguous().clone()
    invert_lower_(inverse)
    close(inverse, torch.linalg.inv(lower), 1e-11)
    close(lower_gram(inverse), torch.cholesky_inverse(lower), 1e-11)

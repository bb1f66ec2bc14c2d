"""Block cavities and shared solves, against dense inverses."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_loo.gaussian.base import Sites
from gpytorch_loo.gaussian.dense import DensePrior
from gpytorch_loo.gaussian.folds import Folds
from gpytorch_loo.gaussian.members import Members
from gpytorch_loo.gaussian.shared import SharedPrior
from tests.models import close, double

N = 9


def random_problem(seed, negative=0.0):
    torch.manual_seed(seed)
    root, (mean, shift) = torch.randn(N, 5).double(), torch.randn(2, N).double()
    precision = torch.randn(N).double().mul(2).exp()
    precision[1], shift[1], precision[2] = 0, 0, -negative
    return DensePrior(mean, root @ root.T / 5), Sites(precision, shift)


def dense(prior, precision, shift):
    covariance = torch.linalg.solve(torch.eye(N) + prior.covariance * precision, prior.covariance)
    return prior.mean + covariance @ (shift - precision * prior.mean), covariance


@given(st.integers(0, 999), st.integers(1, 4), st.sampled_from([0.0, 0.1, 1.0, 3.0]))
def test_a_fold_is_the_posterior_without_its_sites(seed, size, negative):
    prior, sites = random_problem(seed, negative)
    posterior = prior.condition(sites)
    if not posterior.summary.valid:
        return
    index = torch.stack([torch.randperm(N)[:size] for _ in range(6)])
    real = torch.arange(size) <= torch.randint(size, (6, 1))
    index = index.where(real, index[:, :1])
    folds = Folds.without(posterior.summary, posterior.covariance(), Members(index, real))
    vectors = torch.randn(6, N).double()
    for fold, vector in enumerate(vectors):
        mean, covariance = dense(prior, *(part.index_fill(0, index[fold], 0) for part in sites))
        assert bool(folds.proper[fold]) == bool(torch.linalg.eigvalsh(covariance).min() > -1e-9)
        close(folds.mean[fold], mean, 1e-7, 1e-7)
        close(folds.variance[fold], covariance.diagonal(), 1e-7, 1e-7)
        close(folds.held_out.variance[fold], covariance.diagonal()[index[fold]], 1e-7, 1e-7)
        close(folds.times(vectors[:, None])[fold, 0], covariance @ vector, 1e-7, 1e-7)
        close(folds.squared_times(vectors)[fold], covariance**2 @ vector, 1e-7, 1e-7)


def test_a_block_that_holds_up_a_negative_site_is_improper():
    prior = DensePrior(torch.zeros(4).double(), torch.ones(4, 4).double())
    posterior = prior.condition(Sites(double([2, 2, -2, 0.1]), torch.zeros(4).double()))
    index = torch.tensor([[0, 1], [0, 3], [0, 2]])
    folds = Folds.without(posterior.summary, posterior.covariance(), Members(index, index >= 0))
    assert folds.proper.flatten().tolist() == [False, True, True]


@given(st.integers(0, 999))
def test_one_factorisation_serves_folds_with_different_precisions(seed):
    prior, sites = random_problem(seed, 0.05)
    precision, residual = sites.precision * (0.5 + torch.rand(4, N)), torch.randn(4, N).double()
    step = SharedPrior(prior.mean.expand(4, N), prior).solver()(precision, residual)
    expected = prior.solver()(precision, residual)
    assert step.valid.all()
    close(step.latent, expected.latent, 2e-2)
    close(step.weights @ prior.covariance, step.latent, 1e-9)


def test_a_shared_solve_reports_the_fold_that_is_not_positive_definite():
    prior = DensePrior(torch.zeros(2).double(), torch.eye(2).double())
    solve = SharedPrior(prior.mean.expand(3, 2), prior).solver()
    step = solve(double([[1, 1], [1, -3], [2, 1]]), torch.ones(3, 2).double())
    assert step.valid.tolist() == [True, False, True]

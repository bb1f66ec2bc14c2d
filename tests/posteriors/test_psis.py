"""Pareto smoothing against ArviZ, and the chains' diagnostics too."""

import math

import arviz
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpytorch_loo as gloo
from gpytorch_loo.posteriors.mcmc.convergence import effective_size, r_hat
from tests.models import close

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:arviz")


@given(
    st.integers(0, 1000),
    st.sampled_from([10, 24, 25, 100, 1001, 4000]),
    st.floats(0.01, 30),
    st.floats(0.05, 1.5),
)
def test_psis_agrees_with_arviz(seed, count, spread, efficiency):
    rng = np.random.default_rng(seed)
    draws = np.stack([rng.normal(size=(3, count)), rng.exponential(size=(3, count))])
    expected = arviz.psislw(spread * draws, efficiency)
    actual = gloo.psis(torch.tensor(spread * draws), relative_efficiency=efficiency)
    for ours, theirs in zip(actual, expected, strict=True):
        close(ours, np.asarray(theirs))


def test_ties_and_zero_weights_agree_with_arviz():
    rows = np.random.default_rng(0).normal(size=(3, 500))
    rows[0, ::2], rows[1], rows[2] = -np.inf, 0, rows[2].round(1)
    (weights, shape), (expected, k) = gloo.psis(rows), arviz.psislw(rows.copy())
    close(weights.sort().values, np.sort(expected))
    close(shape, k)


@pytest.mark.parametrize("k", [0.2, 0.5, 0.9])
def test_k_is_the_shape_of_a_pareto_tail(k):
    close(gloo.psis(-k * torch.rand(40, 10_000).double().log())[1].mean(), k, 0.04)


def test_each_row_may_have_its_own_efficiency():
    rows, shares = torch.randn(3, 900).double(), [0.1, 0.5, 1.0]
    each = [gloo.psis(r, relative_efficiency=s)[0] for r, s in zip(rows, shares, strict=True)]
    close(gloo.psis(rows, relative_efficiency=shares)[0], torch.stack(each))


def test_ordinary_forms_give_the_same_and_are_left_alone():
    rows = torch.randn(2, 200)
    before, expected = rows.clone(), gloo.psis(rows.double())[0]
    for form in (rows, rows.numpy(), rows.tolist(), pd.DataFrame(rows.numpy()), rows.T.clone().T):
        close(gloo.psis(form)[0], expected)
    close(gloo.psis(rows.double() + 1e4)[0], expected)
    assert torch.equal(rows, before)


@pytest.mark.parametrize("values", [[0, math.nan], [0, math.inf], [-math.inf] * 2, [], 1.0])
def test_weights_without_a_meaning_are_refused(values):
    with pytest.raises(ValueError, match="log_weights"):
        gloo.psis(values)


@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.9])
def test_r_hat_and_the_effective_size_agree_with_arviz(correlation):
    draws = torch.randn(4, 1000).double()
    for step in range(1, 1000):
        draws[:, step] += correlation * draws[:, step - 1]
    close(effective_size(draws), arviz.ess(draws.numpy(), method="mean"), 0, 0.02)
    draws[0] += 1
    close(r_hat(draws), arviz.rhat(draws.numpy(), method="split"))

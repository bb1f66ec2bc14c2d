"""Folds that are refitted on their neighbours alone agree with a plain loop of `infer`."""

import gpytorch
import pytest
import torch

import gpytorch_loo as gloo
from gpytorch_loo.validation import nearby
from tests.models import Prior, Variational, close, rbf
from tests.problems import BUILDERS
from tests.splits import loops
from tests.tiers import covering

N = 260


def matern(lengthscale, outputscale):
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5)).double()
    return kernel.initialize(outputscale=outputscale, **{"base_kernel.lengthscale": lengthscale})


KERNELS = {
    "smooth": lambda: rbf(6.0, 1.0),
    "rough": lambda: matern(6.0, 1.0),
    "strong": lambda: rbf(5.0, 25.0),
    "trend": lambda: matern(4.0, 1.0) + rbf(300.0, 2.0),
}


@pytest.fixture
def solved(monkeypatch):
    """The folds that the short cut has solved."""
    folds, refit = [], nearby._refit

    def spy(cv, run):
        answers = refit(cv, run)
        folds.extend(run.tolist() if answers else ())
        return answers

    monkeypatch.setattr(nearby, "_refit", spy)
    return folds


def series(family, batch=()):
    time, likelihood = torch.randperm(N).double(), BUILDERS[family]().double()
    with torch.no_grad():
        y = likelihood.forward(1.5 * (time / 6).sin().expand(*batch, -1)).sample().double()
    return time[:, None], y, likelihood


def check(kind, model, likelihood, x, y, **options):
    if kind == "buffer":
        splits, pairs = gloo.splits.Buffer(x, 6), loops.buffer_pairs(x, 6)[::26]
    else:
        splits, pairs = gloo.splits.Future(x, steps=2), list(loops.future_pairs(x[:, 0], 2))
        pairs = pairs[130::13]
    expected, rows = loops.loop(pairs, model, likelihood, x, y, **options)
    result = gloo.loo(model, likelihood, x, y, splits=splits, method="exact", **options)
    close(result.pointwise[..., rows], expected[..., rows], 1e-3)


@pytest.mark.parametrize(
    ("kind", "family", "kernel"),
    covering(["buffer", "future"], ["poisson", "probit", "weibull", "ordinal"], list(KERNELS)),
)
def test_ep_agrees_with_a_loop(kind, family, kernel, solved):
    x, y, likelihood = series(family)
    check(kind, Prior(KERNELS[kernel]()), likelihood, x, y, inference="ep")
    assert solved


@pytest.mark.slow
def test_a_batch_of_models_shares_its_neighbours(solved):
    x, y, likelihood = series("poisson", (2,))
    kernel = rbf([[[4.0]], [[7.0]]], batch_shape=torch.Size([2]))
    check("buffer", Prior(kernel), likelihood, x, y, inference="ep")
    assert solved


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model's own q")
@pytest.mark.parametrize("kind", ["buffer", "future"])
def test_variational_inference_agrees_with_a_loop(kind, solved):
    x, y, likelihood = series("poisson")
    check(kind, Variational(x.sort(0).values[::4], rbf(6.0, 1.0)), likelihood, x, y)
    assert solved

"""`fit` gives advice that works, ends promptly, and can be interrupted anywhere."""

import copy
import itertools

import gpytorch
import pytest
import torch

import gpytorch_loo as gloo
from tests.models import Variational, close, rbf, trainable
from tests.robustness.support import evidence, regression, sample


@pytest.mark.parametrize("offset", [3e7, 1e9])
def test_a_fit_that_stalls_on_unscaled_data_converges_once_they_are_standardised(offset):
    x, y = sample(40, 2)
    x, y = 500 * x + 2000, y + offset
    with pytest.warns(gloo.ConvergenceWarning, match="Standardise x, and y"):
        assert not gloo.fit(evidence(regression(x, y))).converged

    mll = evidence(regression((x - x.mean(0)) / x.std(0), (y - y.mean()) / y.std()))
    assert gloo.fit(mll).converged
    mll(mll.model(*mll.model.train_inputs), mll.model.train_targets).backward()
    assert max(float(parameter.grad.abs().max()) for parameter in mll.parameters()) < 1e-3


class Stepped(gpytorch.mlls.ExactMarginalLogLikelihood):
    """The evidence, which falls by `jump` where the noise is below `edge`."""

    jump, edge, calls = 0.0, 0.0, 0

    def forward(self, *arguments):
        self.calls += 1
        return super().forward(*arguments) - self.jump * (self.likelihood.noise[0] < self.edge)


@pytest.mark.filterwarnings("ignore::gpytorch_loo.ConvergenceWarning")
@pytest.mark.parametrize(("jump", "distance"), [(1e-6, 1.002), (1e-4, 1.02), (1e-2, 1.2)])
def test_a_jump_just_before_the_optimum_costs_hundreds_of_evaluations_at_most(jump, distance):
    smooth, model = regression(*sample(30, 2)), regression(*sample(30, 2))
    optimum = gloo.fit(evidence(smooth)).value
    mll = Stepped(model.likelihood, model)
    mll.jump, mll.edge = jump, distance * smooth.likelihood.noise.item()
    model.likelihood.noise = 5 * mll.edge
    assert gloo.fit(mll).value > optimum - jump - 1e-6
    assert mll.calls < 500


def test_fit_does_not_creep_along_the_jump_in_gpytorchs_probit_elbo():
    """GPyTorch's log_normal_cdf jumps at -1. These data put the optimum on such a jump."""

    class Counted(gpytorch.mlls.VariationalELBO):
        calls = 0

        def forward(self, *arguments):
            self.calls += 1
            return super().forward(*arguments)

    torch.manual_seed(32)
    x = torch.rand(80, 2).double()
    y = (5 * x[:, 0]).sin() + x[:, 1] - 0.5 + 0.7 * torch.randn(80) > 0
    model = Variational(x[:10].clone(), rbf(0.5, 1.0).requires_grad_(False))
    model.variational_strategy.inducing_points.requires_grad_(False)
    elbo = Counted(gpytorch.likelihoods.BernoulliLikelihood(), model, 80)
    assert gloo.fit(elbo, x, y.double()).converged
    assert elbo.calls < 300  # other seeds take about 30


@pytest.mark.parametrize("from_the_end", [0, 1, 2])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["exact", "laplace"])
def test_an_interrupt_in_the_last_evaluations_leaves_the_parameters(kind, dtype, from_the_end):
    def build(last):
        def features(x):
            if next(calls) == last:
                raise KeyboardInterrupt
            return x

        (x, y), calls = sample(15), itertools.count()
        if kind == "exact":
            return evidence(regression(x.to(dtype), y.to(dtype), None, features)).to(dtype), calls
        likelihood = gloo.likelihoods.LogitLikelihood()
        return trainable(kind, x, y > 0, likelihood, None, None, features)[1].to(dtype), calls

    mll, calls = build(None)
    gloo.fit(mll, tolerance=1e-2)
    mll, _ = build(next(calls) - 1 - from_the_end)
    before = copy.deepcopy(mll.eval().state_dict())
    with pytest.raises(KeyboardInterrupt):
        gloo.fit(mll, tolerance=1e-2)
    torch.testing.assert_close(mll.state_dict(), before, rtol=0, atol=0)
    assert not mll.model.training


def test_a_model_that_holds_a_value_for_each_row_is_fitted():
    """The memory check cannot call such a model on a few rows."""
    x, y = sample(25)
    model, plain = regression(x, y, None, lambda rows: rows + x), regression(2 * x, y)
    close(gloo.fit(evidence(model)).value, gloo.fit(evidence(plain)).value, atol=1e-6)

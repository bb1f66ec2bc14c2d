"""Our likelihoods as GPyTorch modules."""

import pickle

import gpytorch
import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import GammaPrior

import gpytorch_loo as gloo
from gpytorch_loo import likelihoods
from tests.models import Variational, close, double
from tests.problems import OURS, independent, problem

PARAMETERS = [
    (likelihoods.NegativeBinomialLikelihood, "dispersion"),
    (likelihoods.LogLogisticLikelihood, "shape"),
    (likelihoods.WeibullLikelihood, "shape"),
    (likelihoods.LogNormalLikelihood, "noise"),
]


@pytest.mark.parametrize("kind", OURS)
def test_the_elbo_trains_up_to_just_below_the_evidence(kind):
    x, y, likelihood, keywords = problem(kind)
    model = Variational(x)
    model.covar_module.requires_grad_(False)
    model.variational_strategy.inducing_points.requires_grad_(False)
    elbo = gpytorch.mlls.VariationalELBO(likelihood.requires_grad_(False), model, len(y))
    record = gloo.fit(elbo, x, y, likelihood_kwargs=keywords)
    ep = gloo.infer(model, likelihood, x, y, inference="ep", likelihood_kwargs=keywords)
    assert 0 < ep.log_evidence - record.value * len(y) < 0.3


@pytest.mark.parametrize("kind", OURS)
def test_log_marginal_takes_per_point_data(kind):
    _, y, likelihood, keywords = problem(kind)
    mean, variance = torch.randn_like(y), torch.rand_like(y)
    z = torch.linspace(-9, 9, 4001, dtype=torch.float64)
    conditional = likelihood.forward(mean + variance.sqrt() * z[:, None], **keywords)
    expected = (-0.5 * z**2).softmax(0) @ conditional.log_prob(y).exp()
    actual = likelihood.log_marginal(y, independent(mean, variance), **keywords)
    close(actual, expected.log().detach(), 1e-7)


@pytest.mark.parametrize("kind", ["logit", "ordinal"])
def test_class_probabilities_integrate_the_latent_value(kind):
    _, y, likelihood, _ = problem(kind)
    latent = independent(torch.randn_like(y), torch.rand_like(y))
    close(likelihood(latent).log_prob(y), likelihood.log_marginal(y, latent).detach(), 1e-7)


@pytest.mark.parametrize(("kind", "name"), PARAMETERS)
def test_parameters_take_values_priors_and_constraints(kind, name):
    options = {f"{name}_prior": GammaPrior(2.0, 1.0), f"{name}_constraint": Interval(1, 5)}
    likelihood = kind(batch_shape=(2,), **options)
    setattr(likelihood, name, 4.0)
    with pytest.raises(ValueError, match=f"{name} must be strictly within"):
        setattr(likelihood, name, 7.0)
    ((_, module, _, closure, _),) = pickle.loads(pickle.dumps(likelihood)).named_priors()
    close(closure(module), [[4.0], [4.0]], 1e-6)


def test_cutpoints_must_increase():
    likelihood = likelihoods.OrdinalLikelihood(3)
    with pytest.raises(ValueError, match="2 increasing values"):
        likelihood.cutpoints = double([1, 0])
    close(likelihood.cutpoints, [-0.5, 0.5], 1e-6)

"""Against GPstuff, the paper's own toolbox, at default settings."""

import pytest
import torch

import gpytorch_loo as gloo
from tests.datasets import REAL, SMALL
from tests.models import METHODS, Prior, close, trainable


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", SMALL + REAL)
def test_evidence_marginals_and_loo_match(load, name, method):
    case = load(name)
    kernel, likelihood = case.parts(method)
    posterior = gloo.infer(
        Prior(kernel), likelihood, case.x, case.y, inference=method, likelihood_kwargs=case.keywords
    )
    result, expected = posterior.loo(method="cavity"), case.reference[method]
    assert result.converged
    assert not result.flagged.any()
    close(posterior.log_evidence, expected["log_evidence"], 1e-4)
    close(result.pointwise, expected["loo"], 1e-4)
    close(posterior.mean, expected["mean"], 1e-3)
    close(posterior.variance, expected["variance"], 1e-4, 1e-3)
    close(result.latent_mean, expected["cavity_mean"], 1e-3)
    close(result.latent_variance, expected["cavity_variance"], 1e-4, 1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", SMALL)
def test_a_strategy_predicts_left_out_points_as_the_reference_refits_do(load, name, method):
    case = load(name)
    expected = case.reference[method]
    for index, value in list(zip(expected["refit_index"], expected["refit_loo"], strict=True))[:3]:
        keep = torch.arange(len(case.y)) != index
        kernel, likelihood = case.parts(method)
        kept, left = ({k: v[rows] for k, v in case.keywords.items()} for rows in (keep, ~keep))
        model, _ = trainable(
            method, case.x[keep], case.y[keep], likelihood, kernel, likelihood_kwargs=kept
        )
        prediction = model.eval()(case.x[~keep])
        f = prediction.mean + prediction.stddev * torch.linspace(-6, 6, 2001).double()[:, None]
        weights = prediction.log_prob(f).softmax(0)
        chance = weights @ likelihood.forward(f, **left).log_prob(case.y[~keep]).exp()
        close(chance.log(), [value], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", REAL)
def test_fit_converges_from_default_values(load, name, method):
    case = load(name)
    kernel, likelihood = case.parts()
    _, mll = trainable(method, case.x, case.y, likelihood, kernel, likelihood_kwargs=case.keywords)
    record = gloo.fit(mll)
    assert record.converged
    # With 14 length scales and no priors, Australian has several optima a few nats apart.
    margin = 6 if name == "australian" else 0
    assert record.value * len(case.y) > case.reference[method]["log_evidence"] - margin

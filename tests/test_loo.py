"""`infer` and `loo` against brute force, and their promise to leave the model alone."""

import copy

import gpytorch
import pytest
import torch
from botorch.cross_validation import loo_cv
from botorch.models import SingleTaskGP
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood

import gpytorch_loo as gloo
from tests.models import METHODS, Exact, Prior, Sites, Variational, close, double, rbf
from tests.problems import outliers, problem


def gaussian(noise, variances):
    if noise == "learned":
        return GaussianLikelihood()
    return FixedNoiseGaussianLikelihood(variances, learn_additional_noise=noise == "both")


@pytest.mark.parametrize("noise", ["learned", "fixed", "both"])
def test_gaussian_loo_equals_gpytorchs_own_refits(noise):
    x, y, _, _ = problem("gaussian", 25)
    x[1] = x[0]
    variances, mean = 0.01 + torch.rand_like(y), gpytorch.means.LinearMean(2)
    model = Exact(x, y, gaussian(noise, variances), mean=mean)
    result = gloo.loo(model)
    total = model.likelihood.noise.detach().expand(25)
    for i in range(25):
        keep = torch.arange(25) != i
        latent = Exact(x[keep], y[keep], gaussian(noise, variances[keep]), mean=mean).eval()(x[[i]])
        latent_mean, variance = latent.mean.detach()[0], latent.variance.detach()[0]
        expected = torch.distributions.Normal(latent_mean, (variance + total[i]).sqrt())
        close(result.pointwise[i], expected.log_prob(y[i]))
        close(result.latent_variance[i], variance)
        close(result.mean[i], expected.mean)
        close(result.variance[i], expected.variance)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    close(gloo.infer(model).log_evidence, 25 * mll(model(x), y).detach())
    for method in METHODS:
        close(gloo.loo(model, inference=method).pointwise, result.pointwise, 0)


@pytest.mark.parametrize("n", [799, 801, 1300])
def test_gaussian_loo_is_exact_at_any_size(n):
    x, y, likelihood, _ = problem("gaussian", n)
    model = Exact(x, y, likelihood).requires_grad_(False)
    inverse = (model.covar_module(x).to_dense() + likelihood.noise * torch.eye(n)).inverse()
    error = torch.distributions.Normal(inverse @ y / inverse.diagonal(), inverse.diagonal() ** -0.5)
    close(gloo.loo(model).pointwise, error.log_prob(double(0)))


def test_noise_as_per_point_data_adds_to_the_learned_part():
    x, y, _, _ = problem("gaussian")
    variances = 0.1 + torch.rand_like(y)
    model = Exact(x[:3], y[:3], gaussian("both", variances[:3]))
    with pytest.raises(ValueError, match="fixed noise has shape"):
        gloo.loo(model, x=x, y=y)
    result = gloo.loo(model, x=x, y=y, likelihood_kwargs={"noise": variances})
    close(result.pointwise, gloo.loo(Exact(x, y, gaussian("both", variances))).pointwise)


def test_a_plain_botorch_model_agrees_with_loo_cv():
    x, y = torch.rand(20, 2, dtype=torch.float64), torch.randn(20, 1, dtype=torch.float64)
    model = SingleTaskGP(x, (y - y.mean()) / y.std(), outcome_transform=None)
    expected, result = loo_cv(model).posterior, gloo.loo(model)
    close(result.mean, expected.mean.detach().flatten(), 1e-7)
    close(result.variance, expected.variance.detach().flatten(), 1e-7)


def test_summaries_follow_their_definitions():
    x, y, likelihood, _ = problem("probit", 30)
    posterior = gloo.infer(Prior(), likelihood, x, y, inference="ep")
    result = posterior.loo()
    training = torch.special.log_ndtr(
        (2 * y - 1) * posterior.mean / (1 + posterior.variance).sqrt()
    )
    close(result.elpd, result.pointwise.sum())
    close(result.se, (30 * result.pointwise.numpy().var(ddof=1)) ** 0.5)
    close(result.p_loo, training.sum() - result.elpd)
    close(result.mean.where(y == 1, 1 - result.mean).log(), result.pointwise)


class TestImproperCavities:
    """Two points conflict. Without the one that is believed, the other's site is too negative."""

    x, y = double([0, 0.05, 3, 4]), double([1.0, -1.1, 0.2, 0.1])

    def infer(self, rows=slice(None), kernel=None, **options):
        likelihood = gpytorch.likelihoods.StudentTLikelihood().double()
        likelihood.noise, likelihood.deg_free = 0.01, 3.0
        x, y = self.x[rows], self.y[rows]
        return gloo.infer(Prior(kernel), likelihood, x, y, inference="laplace", **options)

    def test_the_cavity_method_flags_them_and_warns_once(self):
        posterior = self.infer()
        with pytest.warns(gloo.ReliabilityWarning, match=r"row 0.*method='auto'") as caught:
            result = posterior.loo(method="cavity")
        assert len(caught) == 1
        assert result.flagged.tolist() == [True, False, False, False]
        assert result.latent_variance[0] > 100 * posterior.variance[0]
        assert "improper" in str(result)

    def test_auto_refits_them(self, capsys):
        result = self.infer(progress=True).loo()
        expected = self.infer(slice(1, None)).predict(self.x[:1])
        assert result.refitted.tolist() == [True, False, False, False]
        assert not result.flagged.any()
        close(result.latent_mean[:1], expected.mean, 1e-6)
        close(result.latent_variance[:1], expected.variance, 1e-6)
        assert "Refitting" in capsys.readouterr().err

    def test_one_that_is_barely_proper_is_refitted_too(self):
        model, likelihood, x, y = outliers(98)
        posterior, keep = (
            gloo.infer(model, likelihood, x, y, inference="laplace"),
            torch.arange(12) != 11,
        )
        assert posterior._parts[0].found.posterior.summary.cavity().variance[11] > 100
        expected = gloo.infer(model, likelihood, x[keep], y[keep], inference="laplace").predict(
            x[11]
        )
        close(posterior.loo().latent_mean[11], expected.mean[0], 1e-6)

    def test_a_batch_refits_each_members_own(self):
        scales = double([1.0, 1e-3])
        together = self.infer(kernel=rbf(scales[:, None, None], batch_shape=torch.Size([2]))).loo()
        apart = [self.infer(kernel=rbf(scale)).loo() for scale in scales]
        close(together.pointwise, torch.stack([result.pointwise for result in apart]), 1e-5)
        assert together.refitted.sum(-1).tolist() == [1, 0]


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("kind", ["exact", "sites", "variational"])
def test_the_model_and_the_random_state_are_left_as_they_were(kind, training):
    x, y, likelihood, _ = problem("gaussian" if kind == "exact" else "student_t")
    features = torch.nn.Sequential(torch.nn.BatchNorm1d(2), torch.nn.Dropout(0.5))
    model = {
        "exact": lambda: Exact(x, y, likelihood, features=features),
        "sites": lambda: Sites("ep", x, y, likelihood, features=features),
        "variational": lambda: Variational(x[:4], features=features),
    }[kind]().float()
    model.train(training)
    model.covar_module.raw_outputscale.grad = torch.tensor(3.0)
    state, random = copy.deepcopy(model.state_dict()), torch.get_rng_state()

    first, second = (gloo.loo(model, likelihood, x, y, inference="ep", seed=s) for s in (1, 2))
    close(first.pointwise, second.pointwise, 0)
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert {module.training for module in model.modules()} == {training}
    assert [p.grad for p in model.parameters() if p.grad is not None] == [3.0]
    assert torch.equal(torch.get_rng_state(), random)
    assert torch.distributions.Distribution._validate_args


def test_a_posterior_is_a_snapshot():
    x, y, likelihood, keywords = problem("gamma")
    model, new = Prior(), x[:3] + 0.1
    posterior = gloo.infer(model, likelihood, x, y, inference="ep", likelihood_kwargs=keywords)
    before = posterior.loo().pointwise.clone(), posterior.predict(new).mean
    handed_out = [posterior.mean, posterior.loo().pointwise]
    for tensor in [
        *model.parameters(),
        *likelihood.parameters(),
        x,
        y,
        keywords["offset"],
        *handed_out,
    ]:
        tensor.data.add_(1)
    close(posterior.loo().pointwise, before[0], 0)
    close(posterior.predict(new).mean, before[1], 0)


def test_predictions_equal_an_exact_gps():
    x, y, likelihood, _ = problem("gaussian")
    model = Exact(x, y, likelihood, mean=gpytorch.means.LinearMean(2)).eval().requires_grad_(False)
    new = torch.randn(3, 5, 2, dtype=torch.float64)
    actual, expected = gloo.infer(model).predict(new.numpy()), model(new)
    close(actual.mean, expected.mean)
    close(actual.variance, expected.variance)
    close(actual.covariance_matrix, expected.covariance_matrix)


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("method", METHODS)
def test_a_users_likelihood_works_where_gradients_are_off(context, method):
    x, y, likelihood, _ = problem("gamma")
    expected = gloo.loo(Prior(), likelihood, x, y, inference=method).pointwise
    with context():
        model = Sites(method, x.clone(), y.clone(), likelihood)
        close(gloo.loo(model).pointwise, expected)
        close(model(x).mean, model.eval()(x).mean)


def test_points_that_rounding_reaches_are_flagged():
    likelihood = GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive()).double()
    likelihood.noise = double(1e-14)
    model = Exact(double([0, 0, 3]), double([1, 1, 2]), likelihood)
    with pytest.warns(gloo.ReliabilityWarning, match="Rounding"):
        assert gloo.loo(model).flagged.tolist() == [True, True, False]


def test_a_snapshot_follows_a_lambda_that_has_captured_the_model():
    model = Prior()
    model.weight = torch.nn.Parameter(double(1))
    del model.mean_module
    model.mean_module = lambda x: model.weight * x[..., 0]
    x, y, likelihood, _ = problem("probit")
    posterior = gloo.infer(model, likelihood, x, y, inference="ep")
    before = posterior.predict(x).mean
    model.weight.data.add_(1)
    close(posterior.predict(x).mean, before, 0)

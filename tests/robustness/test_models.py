"""A model that overrides more than `forward` is scored as it predicts, or is refused."""

import math
import re

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from linear_operator import to_linear_operator
from linear_operator.operators import DiagLinearOperator

import gpytorch_loo as gloo
from tests.models import METHODS, Exact, Sites, close, half_t
from tests.robustness.support import evidence, gaussian, held_out, regression, sample

X, Y = sample(18)
VARIANCES = torch.linspace(0.1, 1.5, 18, dtype=torch.float64)


def right_or_refused(score, expected):
    try:
        result = score()
    except ValueError:
        return
    close(result.pointwise, expected, atol=1e-6)


def test_noise_that_a_subclass_gives_each_row_is_not_taken_for_a_constant():
    class Rising(GaussianLikelihood):
        def _shaped_noise_covar(self, shape, *args, **kwargs):
            return DiagLinearOperator(VARIANCES[: shape[-1]])

    right_or_refused(lambda: gloo.loo(Exact(X, Y, Rising())), held_out(X, Y, VARIANCES))


def test_noise_that_is_correlated_between_rows_is_refused():
    class Correlated(GaussianLikelihood):
        def _shaped_noise_covar(self, shape, *args, **kwargs):
            return to_linear_operator(0.2 * torch.eye(shape[-1]).double() + 0.1)

    with pytest.raises(gloo.UnsupportedModelError, match="correlated between rows"):
        gloo.loo(Exact(X, Y, Correlated()))


def test_noise_that_a_subclass_adds_in_marginal_is_not_dropped():
    class Inflated(GaussianLikelihood):
        def marginal(self, latent, *args, **kwargs):
            return super().marginal(latent, *args, **kwargs).add_jitter(0.5)

    model = Exact(X, Y, Inflated())
    right_or_refused(lambda: gloo.loo(model), held_out(X, Y, model.likelihood.noise.item() + 0.5))


def test_an_override_that_changes_nothing_is_scored():
    class Logged(Exact):
        def __call__(self, *inputs):
            self.called = True
            return super().__call__(*inputs)

    close(gloo.loo(Logged(X, Y, gaussian())).pointwise, held_out(X, Y))


def test_a_call_that_changes_the_prediction_is_refused_and_its_remedy_scores_forward():
    class Clipped(Exact):
        def __call__(self, *inputs):
            latent = super().__call__(*inputs)
            return MultivariateNormal(latent.mean.clamp(-0.1, 0.1), latent.lazy_covariance_matrix)

    with pytest.raises(gloo.UnsupportedModelError, match="inference='ep'"):
        gloo.loo(Clipped(X, Y, gaussian()))
    with pytest.warns(gloo.ReliabilityWarning, match="__call__"):
        result = gloo.loo(Clipped(X, Y, gaussian()), inference="ep")
    close(result.pointwise, held_out(X, Y))


@pytest.mark.parametrize("rows", [torch.arange(18).roll(5), torch.arange(3, 15)])
def test_fixed_noise_is_not_given_to_other_rows(rows):
    model = Exact(X, Y, FixedNoiseGaussianLikelihood(VARIANCES))
    expected = held_out(X[rows], Y[rows], VARIANCES[rows])
    right_or_refused(lambda: gloo.loo(model, x=X[rows], y=Y[rows]), expected)


def test_fixed_noise_is_used_when_the_models_own_rows_are_passed_again():
    model = Exact(X, Y, FixedNoiseGaussianLikelihood(VARIANCES))
    close(gloo.loo(model, x=X.numpy(), y=Y.numpy()).pointwise, held_out(X, Y, VARIANCES))


@pytest.mark.parametrize("method", METHODS)
def test_a_botorch_input_transform_applies_to_the_data_of_a_strategy(method):
    models = pytest.importorskip("botorch.models")

    class Surrogate(Sites, models.gpytorch.GPyTorchModel):
        _num_outputs = 1

        def forward(self, x):
            return super().forward(self.transform_inputs(x) if self.training else x)

    model = Surrogate(method, X.exp(), Y, gaussian())
    model.input_transform = models.transforms.input.Log10([0, 1, 2])
    close(gloo.loo(model).pointwise, held_out(X.exp().log10(), Y), atol=1e-6)


def test_an_outcome_transform_that_lacks_its_private_name_is_not_guessed_at(monkeypatch):
    models = pytest.importorskip("botorch.models")
    model = models.SingleTaskGP(X.sigmoid(), Y.unsqueeze(1))
    expected = gloo.loo(model).pointwise
    for owner in type(model.outcome_transform).__mro__:
        if "_is_linear" in vars(owner):
            monkeypatch.delattr(owner, "_is_linear")
    try:
        scores = gloo.loo(model).pointwise
    except (AttributeError, gloo.UnsupportedModelError):
        return
    close(scores, expected)


def test_priors_whose_private_name_is_gone_are_not_taken_for_none():
    model = regression(X, Y)
    half_t(model.covar_module, "outputscale", 2.0)
    half_t(model.likelihood, "noise", 1.0)
    del model.covar_module._priors
    with pytest.raises((AttributeError, gloo.UnsupportedModelError), match="_priors"):
        gloo.loo(model, hyperparameters="map")


def test_a_kernel_that_is_nan_at_the_models_values_is_named_as_not_finite():
    model = regression(X, Y, None, torch.log)
    with pytest.raises(ValueError, match=r"finite|NaN"):
        gloo.loo(model)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("finite_up_to", [0.0, 1.05])
def test_a_kernel_that_is_nan_under_ccd_gives_finite_scores_or_says_what_is_wrong(finite_up_to):
    """It is NaN everywhere, or from just above the mode, where the design has points."""

    class Fragile(gpytorch.kernels.RBFKernel):
        edge = math.inf

        def forward(self, first, second, **options):
            values = super().forward(first, second, **options)
            return values * torch.where(self.lengthscale.squeeze() > self.edge, math.nan, 1.0)

    model = regression(X, Y, Fragile(lengthscale_prior=gpytorch.priors.GammaPrior(3.0, 3.0)))
    gloo.fit(evidence(model))
    model.covar_module.edge = finite_up_to * model.covar_module.lengthscale.item()
    try:
        outcome = gloo.loo(model, hyperparameters="ccd")
    except ValueError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert re.search("finite|NaN", outcome)
        assert "reshape" not in outcome
    else:
        assert outcome.pointwise.isfinite().all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_kernel_that_is_nan_at_every_point_of_a_design_is_refused_as_not_finite():
    """The search for the mode takes gradients and the design does not, so only the design fails."""

    class Fragile(gpytorch.kernels.RBFKernel):
        start = None

        def forward(self, first, second, **options):
            values = super().forward(first, second, **options)
            sound = torch.is_grad_enabled() or self.lengthscale.max().item() == self.start
            return values if sound else values * math.nan

    model = regression(X, Y, Fragile(lengthscale_prior=gpytorch.priors.GammaPrior(3.0, 3.0)))
    half_t(model.likelihood, "noise", 1.0)
    model.covar_module.start = model.covar_module.lengthscale.item()
    with pytest.raises(ValueError, match=r"finite|NaN|br(eaks|oke) down"):
        gloo.loo(model, hyperparameters="ccd")


@pytest.mark.parametrize("kind", ["prior", "override"])
def test_a_dense_prediction_is_not_held_against_the_inducing_points_that_were_passed(kind):
    class Logged(Exact):
        def train(self, mode=True):
            return super().train(mode)

    model = (Logged if kind == "override" else Exact)(X, Y, gaussian())
    if kind == "prior":
        half_t(model.covar_module, "outputscale", 2.0)
    expected = gloo.loo(regression(X, Y), inducing_points=X[:4]).pointwise
    close(gloo.loo(model, inducing_points=X[:4]).pointwise, expected)

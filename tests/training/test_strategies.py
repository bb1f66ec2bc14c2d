"""The strategies in a training loop, in prediction, and in storage."""

import copy
import pickle
from unittest import mock

import pytest
import torch

import gpytorch_loo as gloo
from gpytorch_loo.gaussian.dense import DensePrior
from tests.models import METHODS, Exact, Sites, close, rbf, trainable
from tests.problems import problem

pytestmark = pytest.mark.parametrize("method", METHODS)


def count_factorisations():
    return mock.patch.object(
        DensePrior, "condition", autospec=True, side_effect=DensePrior.condition
    )


@pytest.mark.parametrize("kind", ["probit", "student_t"])
def test_training_raises_the_evidence_and_leaves_no_history(method, kind):
    x, y, likelihood, _ = problem(kind, 30)
    model, mll = trainable(method, x, y, likelihood)
    start, optimiser = gloo.infer(model).log_evidence, torch.optim.Adam(model.parameters(), 0.1)
    for _ in range(10):
        optimiser.zero_grad()
        (-mll(model(x), y)).backward()
        optimiser.step()
    close(mll.loo().pointwise, gloo.loo(model).pointwise, 1e-4)
    close(30 * mll(model(x), y), gloo.infer(model).log_evidence, 1e-7)
    assert gloo.infer(model).log_evidence > start + 0.1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_loo_after_a_forward_pass_factorises_nothing(method, dtype):
    x, y, likelihood, _ = problem("probit")
    model, mll = trainable(method, x, y, likelihood)
    mll.to(dtype)(model(x), y).backward()
    with count_factorisations() as condition:
        result = mll.loo(method="cavity")
    assert condition.call_count == 0
    close(result.pointwise, gloo.loo(model, method="cavity").pointwise)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_batch_norm_learns_in_training_and_loo_sees_the_eval_model(method, dtype):
    x, y, likelihood, _ = problem("probit")
    features = torch.nn.Sequential(torch.nn.BatchNorm1d(2), torch.nn.Dropout(0.5))
    model, mll = trainable(method, x, y, likelihood, None, None, features)
    mll.to(dtype)(model(x), y)
    close(features[0].running_mean, 0.1 * x.mean(0), 1e-7)
    close(mll.loo().pointwise, gloo.loo(model).pointwise, 1e-4)


def test_predictions_behave_like_an_exact_gps(method):
    x, y, likelihood, _ = problem("gaussian")
    models = Sites(method, x, y, likelihood).eval(), Exact(x, y, likelihood).eval()
    new = torch.randn(3, 4, 2, dtype=torch.float64)
    for question in (
        lambda f: f.covariance_matrix,
        lambda f: f.log_prob(new[..., 0]),
        lambda f: likelihood(f).log_prob(new[..., 0]),
        lambda f: f[1].covariance_matrix,
        lambda f: f[..., 1:3].covariance_matrix,
        lambda f: (f * 2 + 1).variance,
        lambda f: f.expand(torch.Size([2, 3])).covariance_matrix,
        lambda f: f.rsample(base_samples=new[..., 1]),
        lambda f: f.confidence_region()[0],
    ):
        actual, expected = (question(model(new)) for model in models)
        close(actual, expected.detach())


def test_predictions_are_differentiable_in_the_inputs(method, load):
    case = load("small_student_t")
    kernel, likelihood = case.parts(method)
    model = Sites(method, case.x, case.y, likelihood, kernel).eval()

    def predict(x):
        f = model(x)
        return f.mean, f.variance, f.covariance_matrix

    assert torch.autograd.gradcheck(predict, (case.x[:3] + 0.1).requires_grad_())


def test_many_predictions_need_no_joint_covariance(method):
    x, y, likelihood, _ = problem("probit")
    model = Sites(method, x, y, likelihood).eval()
    new = torch.randn(200_000, 2, dtype=torch.float64)
    latent = model(new)
    close(likelihood(latent).probs[:5], likelihood(model(new[:5])).probs)
    with pytest.raises(ValueError, match="joint covariance"):
        latent.sample()


def test_predictions_are_cached_until_anything_changes(method):
    x, y, likelihood, _ = problem("student_t")
    model = Sites(method, x, y, likelihood, features=lambda x: x * model.options["gain"][0]).eval()
    model.options = {"gain": [1.0]}
    model(x)
    with count_factorisations() as condition:
        model(x + 1)
    assert condition.call_count == 0
    for change in (
        lambda: setattr(model.covar_module, "outputscale", 0.5),
        lambda: setattr(likelihood, "noise", 2.0),
        lambda: model.options["gain"].insert(0, 3.0),
        lambda: setattr(model, "covar_module", rbf(3.0)),
        lambda: model.variational_strategy.set_train_data(x[:5], y[:5]),
        lambda: model.variational_strategy.set_train_data(targets=-y[:5]),
    ):
        before = model(x).mean
        change()
        close(model(x).mean, gloo.infer(model).predict(x).mean, 1e-4)
        assert (model(x).mean - before).abs().max() > 0.01


def test_bad_new_data_leave_the_old(method):
    x, y, likelihood, keywords = problem("weibull")
    model = Sites(method, x, y, likelihood, likelihood_kwargs=keywords)
    before, strategy = gloo.loo(model).pointwise, model.variational_strategy
    with pytest.raises(ValueError, match="positive"):
        strategy.set_train_data(targets=-y)
    with pytest.raises(ValueError, match="belong to its old rows"):
        strategy.set_train_data(x + 1, y)
    with pytest.raises(ValueError, match="strict=False"):
        strategy.set_train_data(x[:3], y[:3], strict=True, likelihood_kwargs={})
    close(gloo.loo(model).pointwise, before, 0)


@pytest.mark.parametrize("used", ["new", "trained", "predicted"])
@pytest.mark.parametrize("way", ["deepcopy", "pickle", "state_dict", "float", "to"])
def test_copies_and_conversions_predict_the_same(method, used, way):
    def build(lengthscale):
        x, y, likelihood, keywords = problem("weibull")
        likelihood.shape = 2 * lengthscale
        return (
            x,
            y,
            *trainable(method, x, y, likelihood, rbf(lengthscale), likelihood_kwargs=keywords),
        )

    x, y, model, mll = build(0.6)
    expected = gloo.infer(model).predict(x + 0.3)
    if used == "trained":
        mll(model(x), y)
    elif used == "predicted":
        model.eval()(x)
    if way == "state_dict":
        other = build(1.0)[2]
        other.eval()(x)
        other.load_state_dict(model.state_dict())
    else:
        other = {
            "deepcopy": lambda: copy.deepcopy(mll).model,
            "pickle": lambda: pickle.loads(pickle.dumps(mll)).model,
            "float": lambda: model.float().double(),
            "to": lambda: model.to("cpu", torch.float32),
        }[way]()
    if other is not model:
        model.covar_module.outputscale = 9.0
    close(other.eval()(x + 0.3).mean, expected.mean, 1e-4)
    close(other(x + 0.3).variance, expected.variance, 1e-4)


def test_a_run_of_unconverged_steps_warns_once(method):
    x, y, likelihood, _ = problem("probit", 30)
    settings = {"laplace": gloo.Laplace, "ep": gloo.EP}[method](max_steps=1)
    model, mll = trainable(method, x, y, likelihood, settings=settings)

    def train():
        for _ in range(3):
            mll(model(x), y).backward()
        return mll.loo()

    with pytest.warns(gloo.ConvergenceWarning) as caught:
        assert not train().converged
    assert len(caught) == 1


def test_a_prediction_can_be_pickled(method):
    x, y, likelihood, _ = problem("probit")
    prediction = Sites(method, x, y, likelihood).eval()(x[:4] + 1)
    close(pickle.loads(pickle.dumps(prediction)).covariance_matrix, prediction.covariance_matrix)

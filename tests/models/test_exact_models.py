"""Exact GPs as GPyTorch's tutorials write them, against their own predictions without each row."""

import pickle

import gpytorch
import pytest
import torch
from gpytorch import kernels
from gpytorch import likelihoods as builtin
from gpytorch.distributions import MultivariateNormal

import gpytorch_loo as gloo
from tests.models import METHODS, Exact, Prior, close, rbf
from tests.models.brute import exact_folds, refitted, scores
from tests.problems import problem


class Hadamard(gpytorch.models.ExactGP):
    def __init__(self, inputs, y, likelihood):
        super().__init__(inputs, y, likelihood)
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module, self.task_covar_module = rbf(), kernels.IndexKernel(2, rank=1)

    def forward(self, x, task):
        covariance = self.covar_module(x).mul(self.task_covar_module(task))
        return MultivariateNormal(self.mean_module(x), covariance)


def deep(x, y, likelihood):
    layers = (
        torch.nn.Linear(2, 8),
        torch.nn.BatchNorm1d(8),
        torch.nn.Dropout(),
        torch.nn.Linear(8, 2),
    )
    bounds = gpytorch.utils.grid.ScaleToBounds(-1.0, 1.0)
    model = Exact(x, y, likelihood, features=torch.nn.Sequential(*layers, bounds))
    model.features.requires_grad_(False)
    with torch.no_grad():
        model(x)
    return model


def with_kernel(build):
    return lambda x, y, likelihood: Exact(x, y, likelihood, build())


MODELS = {
    "deep": deep,
    "hadamard": lambda x, y, noise: Hadamard((x, torch.arange(12)[:, None] % 2), y, noise).double(),
    "grid": with_kernel(
        lambda: kernels.ScaleKernel(
            kernels.GridInterpolationKernel(kernels.RBFKernel(), 12, 2, [(-4, 4)] * 2)
        )
    ),
    "features": with_kernel(lambda: kernels.ScaleKernel(kernels.RFFKernel(4, 2))),
    "spectral": with_kernel(lambda: kernels.SpectralMixtureKernel(2, ard_num_dims=2)),
    "linear": with_kernel(kernels.LinearKernel),
}


@pytest.mark.parametrize("groups", [None, torch.arange(12) % 5])
@pytest.mark.parametrize("kind", MODELS)
def test_the_closed_form_is_the_models_own_prediction(kind, groups):
    x, y, likelihood, _ = problem("gaussian")
    model = MODELS[kind](x, y, likelihood)
    expected = scores(exact_folds(refitted(model, model.train_inputs, y), 12, groups), y)
    close(gloo.loo(model, groups=groups).pointwise, expected, 1e-6)
    assert model.training


def test_a_grid_that_adapts_to_the_data_gives_the_models_own_marginal():
    x, y, likelihood, _ = problem("gaussian", 30)
    model = Exact(x, y, likelihood, kernels.GridInterpolationKernel(rbf(), 15, 2))
    result = gloo.loo(model)
    precision = likelihood(model(x)).covariance_matrix.detach().inverse()
    close(result.mean, y - precision @ y / precision.diagonal(), 1e-6)


def test_a_grid_kernel_on_its_own_grid():
    axes = [torch.linspace(0, 1, 4).double(), torch.linspace(0, 2, 3).double()]
    x, (_, y, likelihood, _) = gpytorch.utils.grid.create_data_from_grid(axes), problem("gaussian")
    model = Exact(x, y, likelihood, kernels.GridKernel(kernels.RBFKernel(), axes))
    close(gloo.loo(model).pointwise, scores(exact_folds(refitted(model, (x,), y), 12), y), 1e-6)


def batch_of(size):
    batch = torch.Size([size])
    x, y = torch.randn(size, 12, 2).double(), torch.randn(size, 12).double()
    kernel = rbf(torch.linspace(0.5, 2, size).view(-1, 1, 1), batch_shape=batch)
    likelihood = builtin.GaussianLikelihood(batch_shape=batch)
    likelihood.noise = torch.linspace(0.1, 1, size)[:, None]
    return Exact(x, y, likelihood, kernel), x, y


@pytest.mark.parametrize("size", [1, 3, 12])
def test_a_batch_is_the_models_own_prediction(size):
    model, x, y = batch_of(size)
    close(gloo.loo(model).pointwise, scores(exact_folds(refitted(model, (x,), y), 12), y), 1e-6)


@pytest.mark.parametrize("points", [None, 4])
@pytest.mark.parametrize("method", METHODS)
def test_a_batch_of_n_classifiers_equals_separate_runs(method, points):
    model, x, y = batch_of(12)
    likelihood, options = builtin.BernoulliLikelihood(), {"inference": method}
    together = gloo.loo(
        Prior(model.covar_module),
        likelihood,
        x,
        y > 0,
        inducing_points=points and x[:, :4],
        **options,
    )
    for k in (0, 5, 11):
        kernel = rbf(model.covar_module.base_kernel.lengthscale[k].item())
        alone = gloo.loo(
            Prior(kernel),
            likelihood,
            x[k],
            y[k] > 0,
            inducing_points=points and x[k, :4],
            **options,
        )
        close(together.pointwise[k], alone.pointwise, 1e-4)


@pytest.mark.parametrize("groups", [None, torch.arange(12) % 6])
@pytest.mark.parametrize("policy", ["mask", "fill"])
def test_missing_targets_are_as_if_their_rows_were_dropped(policy, groups):
    model, x, y = batch_of(2)
    y[0, 3] = y[0, 9] = y[1, 7] = torch.nan
    with pytest.raises(ValueError, match=r"y\[0, 3\] is nan.*observation_nan_policy"):
        gloo.loo(model)
    with gpytorch.settings.observation_nan_policy(policy):
        posterior = gloo.infer(model)
        folds = exact_folds(refitted(model, (x,), y), 12, groups)
    result = pickle.loads(pickle.dumps(posterior)).loo(groups=groups)
    close(result.mean, torch.cat([fold.mean for fold in folds], -1), 1e-6)
    for k in range(2):
        seen = ~(y.isnan().any(0) if policy == "mask" else y[k].isnan())
        own = None if groups is None else groups[seen]
        dropped = gloo.loo(model, model.likelihood, x[k, seen], y[k, seen], groups=own)
        close(result.pointwise[k, seen], dropped.pointwise[k], 1e-6)
        for name in ("elpd", "se", "p_loo"):
            close(getattr(result, name)[k], getattr(dropped, name)[k], 1e-6)
    assert "Missing observations" in str(result)


@pytest.mark.parametrize("shared", [True, False])
def test_a_list_gives_outputs_of_one_row_or_rows_end_to_end(shared):
    x, y, likelihood, _ = problem("gaussian")
    other = (x, y.flip(0)) if shared else (x[:7] + 1, y[:7])
    members = Exact(x, y, likelihood), Exact(*other, builtin.GaussianLikelihood(), rbf(0.4))
    model = gpytorch.models.IndependentModelList(*members)
    groups = torch.arange(12 if shared else 19) % 4
    expected = [
        scores(
            exact_folds(refitted(m, m.train_inputs, m.train_targets), len(g), g), m.train_targets
        )
        for m, g in zip(members, (groups[:12], groups[-len(other[1]) :]), strict=True)
    ]
    posterior = pickle.loads(pickle.dumps(gloo.infer(model)))
    result = posterior.loo(groups=groups)
    close(result.pointwise, sum(expected) if shared else torch.cat(expected), 1e-6)
    assert result.mean.shape == posterior.mean.shape == ((12, 2) if shared else (19,))
    given = gloo.loo(model, model.likelihood, [x, other[0]], [y, other[1]], groups=groups)
    assert str(given) == str(result)
    own = model.eval()(x[:3] + 0.5, x[:3] + 0.5)
    joint = posterior.predict(x[:3] + 0.5).covariance_matrix
    close(joint[1::2, 1::2], own[1].covariance_matrix.detach(), 1e-6)


def test_a_call_that_changes_the_answer_is_warned_of():
    class Scaled(Exact):
        def __call__(self, x):
            return super().__call__(x) * self.scale

    model = Scaled(*problem("gaussian")[:3])
    model.scale = 1.0
    gloo.loo(model)
    model.scale = 3.0
    with pytest.warns(gloo.ReliabilityWarning, match="__call__ changes x or the GP's answer"):
        gloo.loo(model)


@pytest.mark.parametrize(
    ("columns", "pattern"),
    [([0], r"task\[0\] is 0.25.*task_feature_index"), ([0, 1], "which column"), ([2], "is 2")],
)
def test_task_noise_needs_a_task_where_gpytorch_reads_it(columns, pattern):
    x = torch.tensor([[0.25, 0, 1], [0.5, 1, 2], [0.75, 1, 2]])
    likelihood = gpytorch.likelihoods.HadamardGaussianLikelihood(2)
    with pytest.raises(ValueError, match=pattern):
        gloo.loo(Exact(x[:, columns], x[:, 0], likelihood))

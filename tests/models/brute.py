"""Oracles that see a model only through GPyTorch: its objective, its optimiser, its predictions."""

import copy
import warnings

import gpytorch
import torch
from gpytorch import variational

from tests.models import Forward, close

DISTRIBUTIONS = {
    "cholesky": variational.CholeskyVariationalDistribution,
    "natural": variational.NaturalVariationalDistribution,
    "tril_natural": variational.TrilNaturalVariationalDistribution,
    "mean_field": variational.MeanFieldVariationalDistribution,
}


class SVGP(Forward, gpytorch.models.ApproximateGP):
    def __init__(self, points, kernel=None, mean=None, q="natural", whitened=True, batch=()):
        distribution = DISTRIBUTIONS[q](points.shape[-2], batch_shape=torch.Size(batch))
        strategy = (
            variational.VariationalStrategy
            if whitened
            else variational.UnwhitenedVariationalStrategy
        )
        super().__init__(strategy(self, points, distribution))
        self.build(kernel, mean, None)


def natural_steps(model, likelihood, x, y, steps=60, rate=0.7, **keywords):
    """GPyTorch's natural-gradient descent on its own ELBO. Returns the ELBO, not divided by n."""
    model.train()
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, len(x))
    parameters = list(model.variational_parameters())
    optimiser = gpytorch.optim.NGD(parameters, len(x), lr=rate)
    for _ in range(steps):
        optimiser.zero_grad()
        (-elbo(model(x), y, **keywords).sum()).backward(inputs=parameters)
        optimiser.step()
    return own_elbo(model, likelihood, x, y, **keywords)


@torch.no_grad()
def own_elbo(model, likelihood, x, y, **keywords):
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model.train(), len(x))
    return len(x) * elbo(model(x), y, **keywords)


def variational_folds(model, likelihood, x, y, groups, **options):
    """The latent moments, stacked, from a q that is trained again without each group."""
    moments = torch.empty(2, *y.shape, dtype=torch.float64)
    for label in groups.unique():
        keep = groups != label
        fold = copy.deepcopy(model.eval().train())
        natural_steps(fold, likelihood, x[keep], y[keep], **options)
        with torch.no_grad():
            prediction = fold.eval()(x[~keep])
        moments[:, ~keep] = torch.stack([prediction.mean, prediction.variance])
    return moments


@torch.no_grad()
def exact_folds(build, n, groups=None):
    """Each row's predictive distribution. `build(keep, row)` asks a model of the kept rows."""
    groups = torch.arange(n) if groups is None else groups
    with warnings.catch_warnings(), gpytorch.settings.fast_computations(False, False, False):
        warnings.simplefilter("ignore")
        return [build(groups != groups[i], slice(i, i + 1)) for i in range(n)]


def refitted(model, inputs, y, axis=-1):
    """For `exact_folds`: the same `ExactGP` with fewer training rows."""

    def build(keep, row):
        fold = copy.deepcopy(model.train())
        kept = y.index_select(axis, keep.nonzero().squeeze(1))
        fold.set_train_data(tuple(part[..., keep, :] for part in inputs), kept, strict=False)
        new = [part[..., row, :] for part in inputs]
        return fold.likelihood(fold.eval()(*new), new)

    return build


def scores(predictions, y, axis=-1):
    return torch.stack([p.log_prob(y.narrow(axis, i, 1)) for i, p in enumerate(predictions)], -1)


def check_gradients(mll, x, y):
    """Against central differences, along a random direction in each parameter."""
    model = mll.model
    gradients = torch.autograd.grad(mll(model(x), y), list(model.parameters()))
    for parameter, gradient in zip(model.parameters(), gradients, strict=True):
        direction, values = torch.randn_like(parameter), []
        for step in (1e-5, -2e-5, 1e-5):
            parameter.data += step * direction
            values.append(mll(model(x), y).detach())
        close((gradient * direction).sum(), (values[0] - values[1]) / 2e-5, 1e-6)

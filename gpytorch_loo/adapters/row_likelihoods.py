"""GPyTorch's likelihoods of several outputs or classes, bound to their data."""

import math
from typing import Any

import torch
from gpytorch import likelihoods
from torch import Tensor

from ..errors import NumericalError, UnsupportedModelError, require
from ..gaussian.triangular import diagonal, identity
from ..likelihoods.base import keeps_forward, require_known
from ..likelihoods.density import Density
from ..likelihoods.rows import RowGaussian, Softmax
from .data import TrainingData, as_tensor, per_point
from .forward import broadcast
from .likelihood import ROWS, gaussian, require_numbers


def latents_of(likelihood: likelihoods.Likelihood) -> int:
    """How many latent values of a row the likelihood takes together; zero if each is alone."""
    if not isinstance(likelihood, ROWS):
        return 0
    if not any(keeps_forward(likelihood, owner) for owner in ROWS):
        raise UnsupportedModelError(
            f"{type(likelihood).__name__} has a `forward` of its own over several latent values. "
            "Only those of MultitaskGaussianLikelihood and SoftmaxLikelihood are understood."
        )
    is_softmax = isinstance(likelihood, likelihoods.SoftmaxLikelihood)
    return int(likelihood.num_features if is_softmax else likelihood.num_tasks)


def row_density(likelihood: likelihoods.Likelihood, data: TrainingData, like: Tensor) -> Density:
    """Check the observations and bind them. `like` is (..., n), with the prior's batch shape."""
    name, y = type(likelihood).__name__, data.targets
    require_known(data.keywords, (), name)
    require_numbers(likelihood)
    if not isinstance(likelihood, likelihoods.SoftmaxLikelihood):
        batch = broadcast("y", y.shape[:-2], like.shape[:-1])
        return RowGaussian(y.mT.expand(*batch, -1, -1), task_noise(likelihood).unsqueeze(-3))
    batch = broadcast("y", y.shape[:-1], like.shape[:-1])
    mixing = likelihood.mixing_weights
    mixing = identity(likelihood.num_classes, y) if mixing is None else mixing
    return Softmax(_labels(y, likelihood).expand(*batch, -1), mixing)


def separate_density(likelihood: likelihoods.Likelihood, data: TrainingData) -> Density:
    """Multitask Gaussian noise as a batch of single outputs, (..., c, n)."""
    require_known(data.keywords, (), type(likelihood).__name__)
    require_numbers(likelihood)
    return gaussian(data.targets, diagonal(task_noise(likelihood)).unsqueeze(-1))


def dirichlet_data(likelihood: Any, y: Any, n: int) -> tuple[Tensor, dict[str, Tensor]] | None:
    """The likelihood's targets and noise, (classes, n), if `y` holds the labels themselves."""
    values = as_tensor(y, "y")
    # A batch of labels can have the targets' shape, but never their fractions.
    if values.shape[-2:] == (likelihood.num_classes, n) and bool(values.double().frac().any()):
        return None
    labels = _labels(per_point(values, "y", n).double(), likelihood)
    is_label = torch.nn.functional.one_hot(labels, likelihood.num_classes).mT
    # Each class's Gamma variable is matched by a log-normal (Milios et al. 2018).
    concentration = is_label.double() + likelihood.alpha_epsilon
    noise = concentration.reciprocal().log1p()
    return concentration.log() - 0.5 * noise, {"noise": noise}


def _labels(y: Tensor, likelihood: Any) -> Tensor:
    classes = likelihood.num_classes
    require(
        (y >= 0) & (y < classes) & (y == y.round()),
        "y",
        y,
        f"a class from 0 to {classes - 1} for {type(likelihood).__name__}",
        "Number the classes from 0, as `pandas.factorize` does.",
    )
    return y.long()


def task_noise(likelihood: Any) -> Tensor:
    """The covariance of one row's noise: (..., c, c)."""
    parameters = (p.shape[: -2 if "factor" in k else -1] for k, p in likelihood.named_parameters())
    shape = torch.Size((*torch.broadcast_shapes(*parameters), 1, likelihood.num_tasks))
    noise: Tensor = likelihood._shaped_noise_covar(shape).to_dense().double()
    values = torch.linalg.eigvalsh(noise.detach().nan_to_num(0, 0, 0))
    valid = values[..., 0] > likelihood.num_tasks * math.ulp(1.0) * values[..., -1]
    remedy = "Give the likelihood a global noise, has_global_noise=True, or full rank."
    require(
        valid, "the noise's least eigenvalue", values[..., 0], "positive", remedy, NumericalError
    )
    return noise

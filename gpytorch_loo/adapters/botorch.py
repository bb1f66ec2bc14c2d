"""BoTorch's models and transforms, known by their attributes: the package is never imported."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gpytorch import likelihoods, models
from torch import Tensor, nn

from ..errors import UnsupportedModelError, require
from ..gaussian.base import Marginals
from ..likelihoods.quadrature import leading
from ..tables import column_names, column_order
from .arguments import Arguments
from .copies import device_of
from .data import (
    TrainingData,
    as_inputs,
    as_keywords,
    as_tensor,
    columns,
    same_values,
    training_data,
)
from .forward import Inputs, broadcast, guarded

_PLAIN_POSTERIORS = (
    "ApproximateGPyTorchModel",
    "BatchedMultiOutputGPyTorchModel",
    "GPyTorchModel",
    "KroneckerMultiTaskGP",
    "MultiTaskGPyTorchModel",
)
_NODES = 80
_TINY = 1e-300
_NO_MASS = 1e-7  # of a node


def is_botorch(model: nn.Module) -> bool:
    """Whether the model derives from one of BoTorch's."""
    return hasattr(model, "posterior") and hasattr(model, "transform_inputs")


def _private(owner: Any, name: str, otherwise: Any) -> Any:
    """A private attribute that BoTorch's classes must have, and that others may lack."""
    if hasattr(owner, name) or not any(
        c.__module__.startswith("botorch.") for c in type(owner).__mro__
    ):
        return getattr(owner, name, otherwise)
    raise UnsupportedModelError(
        f"This version of BoTorch gives {type(owner).__name__} no `{name}`, so the model cannot be "
        "read. Upgrade gpytorch_loo, or use BoTorch 0.18."
    )


def stacks_outputs(model: nn.Module) -> bool:
    """Whether the model keeps its outputs as the last axis of a batch of exact GPs."""
    batched = any(c.__name__ == "BatchedMultiOutputGPyTorchModel" for c in type(model).__mro__)
    return batched and isinstance(model, models.ExactGP) and model.num_outputs > 1


def is_fully_bayesian(model: nn.Module) -> bool:
    """Whether the first axis of the model's batch runs over draws of its hyperparameters."""
    return is_botorch(model) and _private(model, "_is_fully_bayesian", False)


def require_plain_posterior(model: Any) -> None:
    """Refuse a model that predicts with more than its GP and its transforms."""
    method = model.posterior
    owner = getattr(method, "__qualname__", "").partition(".")[0]
    if is_fully_bayesian(model) and method.__module__.startswith("botorch.models.fully_bayesian"):
        return
    if _private(model, "_is_ensemble", False):
        what = "predicts with a mixture whose members are not posterior draws"
    elif owner not in _PLAIN_POSTERIORS or not method.__module__.startswith("botorch."):
        what = "has a `posterior` of its own"
    elif not getattr(model, "_apply_noise", method).__module__.startswith("botorch."):
        what = "adds its noise in a way of its own"
    else:
        return
    raise UnsupportedModelError(
        f"This {type(model).__name__} {what}. Pass inference='laplace' to score the GP or the "
        "batch of GPs that its `forward` gives, which is exact for Gaussian noise."
    )


def require_rows(model: nn.Module, gp: Any) -> None:
    """Refuse a model whose GP does not have its own observations for each row of x."""
    if is_fully_bayesian(model) and model.covar_module is None:
        raise ValueError(
            f"This {type(model).__name__} has no draws yet. Call fit_fully_bayesian_model_nuts."
        )
    sound = isinstance(gp, models.ExactGP | models.ApproximateGP)
    if isinstance(gp, models.ExactGP) and gp.train_inputs is not None:
        tasks = isinstance(gp.likelihood, likelihoods._MultitaskGaussianLikelihoodBase)
        rows = {part.shape[-2] for part in gp.train_inputs}
        sound = rows == {gp.train_targets.shape[-2 if tasks else -1]}
    if not sound:
        raise UnsupportedModelError(
            f"This {type(model).__name__} is not a GP with an observation for each row of x, so "
            "no row can be left out. A SingleTaskGP or a MultiTaskGP would work."
        )


def require_one_transform(model: Any) -> None:
    """Refuse an input transform that treats a left-out point unlike a training point."""
    for part in getattr(model, "input_transform", nn.Identity()).modules():
        flags = {getattr(part, f"transform_on_{mode}", True) for mode in ("train", "eval")}
        # A batch of transforms meets the outputs' axis in training, and not in prediction.
        misaligned = stacks_outputs(model) and len(getattr(part, "batch_shape", ())) > 0
        if len(flags) > 1 or misaligned:
            raise UnsupportedModelError(
                f"The model's {type(part).__name__} transforms the training inputs and new inputs "
                "differently, so a left-out point has no single prediction. Score the model "
                "without that transform."
            )


def gp_inputs(model: Any, inputs: Inputs) -> Inputs:
    """The user's x as the GP takes it."""
    x = guarded(lambda: model.transform_inputs(inputs[0].double()), inputs)
    return (x.unsqueeze(-3) if stacks_outputs(model) else x, *inputs[1:])


def eval_inputs(model: Any, inputs: Inputs) -> Inputs:
    """The inputs that one of this package's strategies holds, as `forward` takes them in eval mode.

    BoTorch's `forward` applies the input transform only in train mode. On leaving it, BoTorch
    transforms an ExactGP's training inputs, but it does not find those of a strategy.
    """
    if not is_botorch(model) or model.training or _private(model, "_has_transformed_inputs", False):
        return inputs
    return gp_inputs(model, tuple(part.to(device_of(model)) for part in inputs))


def original_inputs(model: Any, inputs: Inputs) -> Inputs:
    """The GP's inputs as the user gave them, if they are the ones that the model holds."""
    original = _private(model, "_original_train_inputs", None) if is_botorch(model) else None
    own = original is not None and same_values(model.train_inputs[0], inputs[0])
    return (original,) if own and original is not None else inputs


def gp_data(
    model: Any, own: tuple[Any, Any], given: Arguments, outputs: int, missing: bool
) -> TrainingData:
    """The GP's `own` inputs and targets, or those given, which are in the user's units.

    `outputs` is the likelihood's number of tasks, or zero.
    """
    device, stacked = next(model.parameters()).device, stacks_outputs(model)
    inputs = as_inputs(tuple(own[0]) if given.x is None else (given.x,))
    if given.x is not None:
        inputs = gp_inputs(model, (inputs[0].to(device),))
    outputs = model.num_outputs if stacked else outputs
    n, keywords = inputs[0].shape[-2], as_keywords(given.keywords)
    warp, y = Warp.of(model, inputs), given.y
    if y is None:
        y = own[1].mT if stacked else own[1]
    y = columns(as_tensor(y, "y", missing=missing), "y", n, outputs or 1).double().to(device)
    if (noise := keywords.get("noise")) is not None:
        order = column_order(noise, column_names(given.y), "noise", strict=False)
        noise = as_tensor(noise, "noise", order=order).to(y)
        noise = columns(noise, "noise", n, outputs or 1) if noise.dim() else noise.expand_as(y)
    if warp is not None:
        original = warp(y) if given.y is None else y
        y, noise = warp.transform(original, noise, X=warp.x)
        rule = f"in the domain of the model's {type(warp.transform).__name__}"
        remedy = "Pass y in its original units."
        require(y.isfinite() | original.isnan(), "y", original, rule, remedy)
    if noise is not None:
        keywords["noise"] = noise.mT if outputs else noise.squeeze(-1)
    y = y if outputs else y.squeeze(-1)
    return training_data(inputs, y, keywords, outputs=outputs, missing=missing)


def _unstacked(model: Any, inputs: Inputs) -> Tensor:
    return inputs[0][..., 0, :, :] if stacks_outputs(model) else inputs[0]


@dataclass(frozen=True)
class Warp:
    """An outcome transform, from the GP's units to the user's. Values are (..., n, outputs)."""

    transform: Any
    x: Tensor

    @staticmethod
    def of(model: Any, inputs: Inputs) -> "Warp | None":
        """At these inputs of the GP. None if the model has no outcome transform."""
        transform = getattr(model, "outcome_transform", None)
        return None if transform is None else Warp(transform, _unstacked(model, inputs).detach())

    @property
    def linear(self) -> bool:
        """Whether a Gaussian stays one."""
        return bool(_private(self.transform, "_is_linear", False))

    def __call__(self, values: Tensor) -> Tensor:
        batch = broadcast("x", self.x.shape[:-2], values.shape[:-2])
        try:
            return self.transform.untransform(values, X=self.x.expand(*batch, -1, -1))[0]
        except NotImplementedError:
            raise UnsupportedModelError(
                f"The model's {type(self.transform).__name__} has no `untransform`, so y cannot "
                "be scored in its own units. Give it one."
            ) from None

    @torch.inference_mode(False)
    @torch.enable_grad()
    def slope(self, values: Tensor) -> Tensor:
        """The derivative of each entry, on which the others must have no effect."""
        # At exactly zero, autograd finds no slope in sign(z) g(|z|).
        values = values.detach().nan_to_num(1.0).masked_fill(values == 0, _TINY).requires_grad_()
        warped = self(values)
        weights = torch.arange(2, values.numel() + 2, device=values.device).view_as(values).double()
        weights = weights.square().sin()
        (slope,) = torch.autograd.grad(warped.sum(), values, retain_graph=True)
        (mixed,) = torch.autograd.grad((weights * warped).sum(), values)
        if not torch.allclose(mixed, weights * slope, rtol=1e-6, atol=0, equal_nan=True):
            raise UnsupportedModelError(
                f"The model's {type(self.transform).__name__} mixes rows or outputs. Transform y "
                "yourself, and add the log Jacobian to the scores."
            )
        return slope

    def log_jacobian(self, targets: Tensor) -> Tensor:
        """What each row's log density gains in the user's units. `targets` are the GP's."""
        terms = -self.slope(targets).abs().log().masked_fill(targets.isnan(), 0)
        rule = f"a value where {type(self.transform).__name__} has a finite slope"
        remedy = "Move values off the edge of its domain, or drop those rows."
        require(terms.abs() < 300, "y", self(targets), rule, remedy)
        return terms.sum(-1)

    def moments(self, gaussian: Marginals) -> Marginals:
        """Of the transformed values. Unless the transform is linear, these must be Gaussian."""
        mean, variance = gaussian
        if self.linear:
            return Marginals(self(mean), variance * self.slope(mean).square())
        z, weights = (mean.new_tensor(a) for a in np.polynomial.hermite_e.hermegauss(_NODES))
        values = torch.stack([self(mean + node * variance.sqrt()) for node in z])
        weights = leading(weights / weights.sum(), mean)
        # The far tail may leave the transform's domain, as it does that of a power.
        values = values.masked_fill(values.isnan() & (weights < _NO_MASS), 0)
        centre = (weights * values).sum(0)
        return Marginals(centre, (weights * (values - centre).square()).sum(0))

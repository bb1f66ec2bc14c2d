"""A model's trainable parameters as one unconstrained vector, with scales on a log axis.

GPyTorch's softplus is linear for large values, so an optimiser would move slowly on that axis.
"""

import torch
from gpytorch.constraints import Interval
from gpytorch.utils.transforms import inv_softplus
from torch import Tensor, nn
from torch.distributions import constraints, transform_to
from torch.distributions.transforms import Transform, identity_transform

from ..models.priors import constraints_of
from ..optimisation.layout import Layout

_MAX_LOG = 60.0  # the parameter must survive its return to float32


class Coordinates(Layout):
    """Reads and writes the parameters that require gradients."""

    def __init__(self, root: nn.Module) -> None:
        limits = constraints_of(root)
        named = {name: p for name, p in root.named_parameters() if p.requires_grad}
        if not named:
            raise ValueError("mll has no parameter that requires a gradient: nothing to fit.")
        self.parameters = list(named.values())
        self._transforms = [_to_raw(limits.get(parameter)) for parameter in self.parameters]
        super().__init__(named, [to is not identity_transform for to in self._transforms])
        #: The coordinates that are logarithms of GPyTorch's scales
        self.scales = self.mask(isinstance(to, _LogSoftplus) for to in self._transforms)

    def read(self) -> Tensor:
        """Return the coordinates of the parameters' current values."""
        parts = []
        for parameter, transform in zip(self.parameters, self._transforms, strict=True):
            part = transform.inv(parameter.detach())
            # A parameter on its bound starts just inside it.
            parts.append(part if transform is identity_transform else part.nan_to_num(-20, 20, -20))
        return torch.cat([part.flatten() for part in parts])

    def write(self, point: Tensor) -> list[Tensor]:
        """Set the parameters to `point`, and return their raw values as functions of `point`."""
        values = [to(part) for to, part in zip(self._transforms, self.split(point), strict=True)]
        for parameter, value in zip(self.parameters, values, strict=True):
            parameter.data.copy_(value.detach())
        return values


class _LogSoftplus(Transform):
    """Maps the coordinate log(softplus(raw)) to GPyTorch's raw parameter."""

    domain = codomain = constraints.real

    def _call(self, x: Tensor) -> Tensor:
        return inv_softplus(x.clamp(-_MAX_LOG, _MAX_LOG).exp())

    def _inverse(self, y: Tensor) -> Tensor:
        return torch.logaddexp(y, torch.zeros_like(y)).log()


def _to_raw(limit: Interval | None) -> Transform:
    """Return the map from a coordinate to the raw parameter that has this constraint."""
    if limit is None:
        return identity_transform
    lower, upper = limit.lower_bound, limit.upper_bound
    below, above = bool(lower.isfinite().all()), bool(upper.isfinite().all())
    if limit.enforced:
        is_softplus = isinstance(limit._transform, nn.Softplus)
        return _LogSoftplus() if is_softplus and below and not above else identity_transform
    # BoTorch's constraints are bounds that it leaves to the optimiser.
    if below and above:
        return transform_to(constraints.interval(lower, upper))
    if below:
        return transform_to(constraints.greater_than(lower))
    return transform_to(constraints.less_than(upper)) if above else identity_transform

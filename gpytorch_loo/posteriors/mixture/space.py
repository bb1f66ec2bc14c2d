"""The parameters that have priors, as an unconstrained vector with a density."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ...likelihoods.written import support_of
from ...models.copies import with_values
from ...models.modules import named_parameters
from ...models.priors import Hyperprior, constraints_of, hyperpriors, reaches_gp, stated_batch_axes
from ...models.problem import Problem
from ...optimisation.layout import Layout
from ...seeding import as_written
from .bounds import Bounds

_NO_PRIOR = (
    "This {model} has no hyperparameter with a prior, so there is nothing to integrate over. Give "
    "one a prior, as in `RBFKernel(lengthscale_prior=gloo.HalfStudentTPrior(4, 2))`. It must "
    "require a gradient, and the prior must have one entry for each of its entries."
)


class Space(ABC):
    """Maps a point, (*batch, d), to a copy of a float64 model at those hyperparameters.

    `batch` is the model's batch shape if each member has separate hyperparameters, and is otherwise
    empty.
    """

    batch = torch.Size()
    loaded = False  # whether the model holds all the points, on the first axis of its batch

    def __init__(self, problem: Problem) -> None:
        self._modules = problem.model, problem.likelihood
        self._named = named_parameters(*self._modules)
        self._priors: list[Hyperprior] = []
        self.moving: list[str] = []

    @abstractmethod
    def _copies(self, point: Tensor, modules: Any) -> Any:
        """Return copies of `modules`, with their hyperparameters set to `point`."""

    def modules(self, point: Tensor) -> tuple[nn.Module, nn.Module]:
        """Return copies of the model and the likelihood at `point`."""
        return self._copies(point, self._modules)

    def _priors_at(self, point: Tensor) -> list[Hyperprior]:
        twins = self._copies(point, [prior.module for prior in self._priors])
        return [p._replace(module=twin) for p, twin in zip(self._priors, twins, strict=True)]

    def values(self, points: Tensor) -> dict[str, Tensor]:
        """Return the values at several points by prior name, like Pyro's `get_samples()`."""
        rows = [[prior.value.detach() for prior in self._priors_at(point)] for point in points]
        columns = map(torch.stack, zip(*rows, strict=True))
        return dict(zip((prior.name for prior in self._priors), columns, strict=True))

    @property
    def fixed(self) -> list[str]:
        """The names of the parameters that are the same at every point."""
        return [re.sub(r"\braw_", "", name) for name in self._named if name not in self.moving]

    @property
    def moves_likelihood(self) -> bool:
        """Whether the density differs from point to point."""
        return any(name.startswith("likelihood.") for name in self.moving)

    def _sources(self, prior: Hyperprior) -> list[str]:
        """Return the names of the parameters on which the prior's value depends."""
        with torch.enable_grad():
            leaves = {p: p.detach().requires_grad_() for p in self._named.values()}
            value = prior._replace(module=with_values(prior.module, leaves)).value
            if not value.requires_grad:
                return []
            slopes = torch.autograd.grad(value.sum(), list(leaves.values()), allow_unused=True)
        return [name for name, slope in zip(self._named, slopes, strict=True) if slope is not None]


class Coordinates(Space):
    """Unconstrained coordinates, on log or logit axes within each constraint and prior.

    A prior owns the parameters that it depends on, unless a prior with fewer parameters already
    does. Those parameters move only if they have as many entries as the prior's variable. Otherwise
    the prior is not a density over them.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._choose(problem)
        parameters = [self._named[name] for name in self.moving]
        self._constraints = list(map(constraints_of(*self._modules).get, parameters))
        self._shapes = [parameter.shape for parameter in parameters]
        limits = [_limits(*pair) for pair in zip(parameters, self._constraints, strict=True)]
        columns = zip(*limits, strict=True)
        value, *bounds = (torch.cat([part.flatten() for part in parts]) for parts in columns)
        self._bounds = Bounds(*bounds)
        self._elementwise = self._is_elementwise(self._bounds.coordinate(value))
        if self._elementwise:
            self._bounds = self._bounds.narrowed(self._side)
        start, bounded = self._bounds.coordinate(value), self._split(self._bounds.bounded)
        named = dict(zip(self.moving, parameters, strict=True))
        #: How the parameters lie in the flat vector
        self.layout = Layout(named, [bool(part.all()) for part in bounded])
        self.batch = self._separate_batch(problem)
        #: A mask of the coordinates that are on a log or logit axis
        self.bounded = self.point(self._bounds.bounded)
        #: The coordinates of the model's current values
        self.start = self.point(start)

    def _choose(self, problem: Problem) -> None:
        """Choose the parameters that move, and the priors that enter the density."""
        reaching = {name for name in self._named if reaches_gp(name, problem.model)}
        free = reaching - set(problem.frozen)
        sources = [(prior, self._sources(prior)) for prior in hyperpriors(*self._modules)]
        others = []
        for prior, names in sorted(sources, key=lambda pair: len(pair[1])):
            owned = [name for name in names if name in free and name not in self.moving]
            if owned and self._determines(prior, owned):
                self._priors.append(prior)
                self.moving += owned
            else:
                others.append((prior, names))
        if not self.moving:
            raise ValueError(_NO_PRIOR.format(model=type(problem.model).__name__))
        self._owners = len(self._priors)
        self._priors += [prior for prior, names in others if set(names) & set(self.moving)]

    @torch.enable_grad()
    def _determines(self, prior: Hyperprior, names: list[str]) -> bool:
        """Return whether the prior's variable is a one-to-one function of these parameters.

        That fails for a symmetric matrix, for example, whose entries repeat.
        """
        parameters, size = [self._named[name] for name in names], prior.variable.numel()
        square = sum(parameter.numel() for parameter in parameters) == size
        if len(names) == 1 or not square:
            return square
        leaves = {p: p.detach().requires_grad_() for p in parameters}
        variable = prior._replace(module=with_values(prior.module, leaves)).variable
        rows = (
            torch.autograd.grad(entry, list(leaves.values()), retain_graph=True)
            for entry in variable.flatten()
        )
        jacobian = torch.stack([torch.cat([part.flatten() for part in row]) for row in rows])
        return int(torch.linalg.matrix_rank(jacobian)) == size

    def _separate_batch(self, problem: Problem) -> torch.Size:
        """Return the batch shape if each member has separate hyperparameters, or else ()."""
        whole = problem.prior.shape[:-1]
        batch = whole[:-1] if problem.stacked else whole
        with as_written():
            terms = [prior.prior.log_prob(prior.value) for prior in self._priors]
        shapes = [*self._shapes, *(part.shape for part in terms)]
        separate = (
            self._elementwise
            and not problem.prior.in_rows
            and all(shape[: len(batch)] == batch for shape in shapes)
            and all(stated_batch_axes(p.module, p.variable) == len(whole) for p in self._priors)
        )
        return batch if separate else torch.Size()

    def point(self, flat: Tensor) -> Tensor:
        """Convert a flat vector of concatenated parameters to a point, (*batch, d)."""
        return self._join(self._split(flat))

    def flat(self, point: Tensor) -> Tensor:
        """Convert a point to a flat vector of concatenated parameters."""
        if not self.batch:
            return point
        sizes = [shape.numel() // self.batch.numel() for shape in self._shapes]
        return torch.cat([part.flatten() for part in point.split(sizes, -1)])

    def _split(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([shape.numel() for shape in self._shapes])
        return [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def _join(self, parts: Iterable[Tensor]) -> Tensor:
        return torch.cat([part.reshape(*self.batch, -1) for part in parts], -1)

    def _copies(self, point: Tensor, modules: Any) -> Any:
        return self._at_values(self._bounds.value(self.flat(point)), modules)

    def _at_values(self, values: Tensor, modules: Any) -> Any:
        parts = zip(self.moving, self._constraints, self._split(values), strict=True)
        raw = {
            self._named[name]: value if limit is None else limit.inverse_transform(value)
            for name, limit, value in parts
        }
        return with_values(modules, raw)

    @as_written()
    def log_prior(self, point: Tensor) -> Tensor:
        """Return the log prior density of the coordinates, with the Jacobian: (*batch)."""
        graph = torch.is_grad_enabled() and point.requires_grad
        with torch.enable_grad():
            point = point if graph else point.detach().requires_grad_()
            priors = self._priors_at(point)
            variables = [prior.variable for prior in priors]
            total = self._log_jacobian(self._join(variables[: self._owners]), point, graph)
        for prior, variable in zip(priors, variables, strict=True):
            inside = support_of(prior.prior).check(variable).reshape(*self.batch, -1).all(-1)
            terms = prior.prior.log_prob(prior.value).reshape(*self.batch, -1).sum(-1)
            total = total + terms.where(inside, -math.inf)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def _log_jacobian(self, variables: Tensor, point: Tensor, graph: bool) -> Tensor:
        def slope(output: Tensor) -> Tensor:
            return torch.autograd.grad(output, point, retain_graph=True, create_graph=graph)[0]

        if self._elementwise:
            return slope(variables.sum()).abs().log().sum(-1)
        return torch.linalg.slogdet(torch.stack(list(map(slope, variables)))).logabsdet

    @torch.enable_grad()
    def _is_elementwise(self, point: Tensor) -> bool:
        """Return whether each entry of the priors' variables depends on one coordinate."""
        point = point.detach().requires_grad_()
        variables = self._join(prior.variable for prior in self._priors_at(point)[: self._owners])
        weights = torch.arange(2, len(point) + 2, device=point.device).double().square().sin()
        (slope,) = torch.autograd.grad(variables.sum(), point, retain_graph=True)
        (mixed,) = torch.autograd.grad(variables @ weights, point)
        return torch.allclose(mixed, weights * slope, rtol=1e-9, atol=0, equal_nan=True)

    def _side(self, values: Tensor) -> Tensor:
        """Label each entry: 0 inside its prior's support, 1 below, 2 above, and 4 if NaN."""
        owners, sides = self._priors[: self._owners], []
        twins = self._at_values(values, [prior.module for prior in owners])
        for prior, twin in zip(owners, twins, strict=True):
            variable, support = prior._replace(module=twin).variable, support_of(prior.prior)
            below = variable < getattr(support, "lower_bound", -math.inf)
            above = variable > getattr(support, "upper_bound", math.inf)
            sides.append(below + 2 * above + 4 * variable.isnan())
        return self._join(sides)


def _limits(parameter: Tensor, constraint: Any) -> tuple[Tensor, ...]:
    """Return the parameter's constrained value, its lower bound and its upper bound."""
    if constraint is None:
        return parameter, *(torch.full_like(parameter, end) for end in (-math.inf, math.inf))
    ends = (end.to(parameter).expand_as(parameter) for end in constraint)
    return constraint.transform(parameter), *ends

"""The adapter for GPyTorch's variational strategies: their low-rank prior and their trained q."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from gpytorch import likelihoods, models, variational
from gpytorch.distributions import MultivariateNormal
from torch import Tensor, nn

from ..diagnostics import Diagnostics
from ..errors import NumericalError, UnsupportedModelError, require
from ..gaussian.base import Marginals
from ..gaussian.features import quadratic
from ..gaussian.triangular import diagonal, identity, log_abs_det, times
from ..inference.rule import SiteRule
from ..inference.variational import Variational
from .adapter import ModelAdapter, no_own_inference
from .copies import detached_copy, device_of
from .data import same_values
from .forward import (
    SEVERAL_FOR_ONE,
    Inputs,
    arguments_for,
    broadcast,
    guarded,
    moments_by_row,
    rows_of,
    single_output,
    to_dense,
)
from .inducing import InducingSource
from .likelihood import ROWS, tasks_of
from .low_rank import Projection
from .modules import gp_of, keeps_forward
from .problem import Problem, Snapshot
from .source import OwnQ, Source

_PLAIN = (variational.VariationalStrategy, variational.UnwhitenedVariationalStrategy)
_PRIOR_JITTER = 1e-3  # the jitter of `UnwhitenedVariationalStrategy.prior_distribution`


_TEST_ROWS = 4  # rows at which the model's prediction is compared with this package's


class VariationalAdapter(ModelAdapter):
    """Reads an `ApproximateGP`, or a module that passes features to one."""

    def recognises(self, model: Any) -> bool:
        return super().recognises(model) and hasattr(gp_of(model), "variational_strategy")

    def under(self, rule: SiteRule) -> ModelAdapter:
        return replace(self, variational=isinstance(rule, Variational))

    def require_supported(self, model: Any, likelihood: Any) -> None:
        super().require_supported(model, likelihood)
        gp = gp_of(model)
        multitask = hasattr(gp.variational_strategy, "num_tasks")
        if multitask and likelihood is not None and not isinstance(likelihood, ROWS):
            raise UnsupportedModelError(SEVERAL_FOR_ONE)
        if self.variational:
            _require_cavities(gp, likelihood)

    def own_likelihood(self, model: Any) -> Any:
        return getattr(model, "likelihood", getattr(gp_of(model), "likelihood", None))

    def own_rule(self, model: Any, likelihood: Any) -> SiteRule:
        return Variational()

    def copy(self, model: Any, likelihood: Any) -> tuple[nn.Module, nn.Module]:
        copies, strategy = super().copy(model, likelihood), plain_strategy(gp_of(model))
        if isinstance(strategy, _PLAIN):  # the default jitter depends on the dtype
            plain_strategy(gp_of(copies[0])).jitter_val = strategy.jitter_val
        return copies

    def _calls(self, model: Any) -> bool:
        """Return whether x reaches the GP by calling the model."""
        plain = models.ApproximateGP, models.ExactGP, models.GP
        own_call = all(type(model).__call__ is not owner.__call__ for owner in plain)
        return gp_of(model) is not model or (self.variational and own_call)

    def gp_inputs(self, model: Any, inputs: Inputs) -> Inputs:
        if not self._calls(model):
            return inputs
        return strategy_inputs(model, tuple(part.to(device_of(model)) for part in inputs))

    def source(self, snapshot: Snapshot) -> Source:
        if not self.variational:
            return super().source(snapshot)
        if snapshot.inducing_points is not None:
            raise ValueError(
                "inducing_points cannot replace those of the model's own q. Remove it, or pass "
                "inference='ep' or inference='laplace' too."
            )
        return VariationalSource.of(gp_of(snapshot.model), snapshot.data.inputs)

    def own_predictions(self, problem: Problem) -> tuple[Marginals, Marginals] | None:
        if problem.own_q is None or getattr(problem.source, "prior_jitter", None):
            return None
        strategy = plain_strategy(detached_copy(problem.source.model).eval())
        if not strategy.variational_params_initialized.item():
            return None
        strategy.model.eval()
        few = rows_of(problem.data.inputs, slice(_TEST_ROWS))
        actual = guarded(lambda: moments_by_row(strategy(*arguments_for(strategy.model, few))), few)
        read = problem.density.reported(problem.own_q.marginals)
        expected = Marginals(*(part[..., :_TEST_ROWS].movedim(-1, 0) for part in read))
        return (actual, expected) if actual.mean.shape == expected.mean.shape else None

    def moves_x(self, problem: Problem) -> bool:
        if self._calls(problem.model):
            return False
        few = rows_of(problem.data.inputs, slice(_TEST_ROWS))
        return not same_values(strategy_inputs(detached_copy(problem.model), few)[0], few[0])


def plain_strategy(model: nn.Module) -> Any:
    """Return the model's strategy, unwrapped from an `IndependentMultitaskVariationalStrategy`."""
    strategy: Any = getattr(model, "variational_strategy", None)
    wrapper = variational.IndependentMultitaskVariationalStrategy
    if type(strategy).__call__ is wrapper.__call__ and strategy.task_dim == -1:
        return strategy.base_variational_strategy
    return strategy


def _require_cavities(gp: nn.Module, likelihood: Any) -> None:
    """Refuse a strategy whose q is not the prior times one site for each latent value."""
    strategy = plain_strategy(gp)
    if not any(
        keeps_forward(strategy, owner)
        and type(strategy).__call__ is owner.__call__
        and type(strategy).kl_divergence is owner.kl_divergence
        and type(strategy).prior_distribution is owner.prior_distribution
        for owner in _PLAIN
    ):
        name = type(strategy).__name__
        raise no_own_inference(f"q of a {name} is not the prior times a site for each point")
    if isinstance(strategy._variational_distribution, variational.DeltaVariationalDistribution):
        raise no_own_inference(
            "q of a DeltaVariationalDistribution is a point estimate, which has no cavity"
        )
    tied = tasks_of(likelihood) and (likelihood.rank > 0 or strategy is gp.variational_strategy)
    if tied or isinstance(likelihood, likelihoods.SoftmaxLikelihood):
        raise UnsupportedModelError(
            f"{type(likelihood).__name__} ties together latent values that this model's q keeps "
            "independent, so q has no cavity. Pass inference='laplace' to score its prior and "
            "likelihood under that method."
        )


@dataclass(frozen=True)
class VariationalSource(InducingSource):
    """The low-rank prior of a variational model, with the strategy's jitters.

    `prior_jitter` is set if the ELBO's prior has a larger jitter than predictions do. It is then
    the jitter with which w is whitened.
    """

    prior_jitter: float | None = None

    @staticmethod
    def of(model: nn.Module, inputs: Inputs) -> "VariationalSource":
        """Read the prior that the strategy uses when it trains on these inputs."""
        strategy = plain_strategy(model)
        points, jitter = strategy.inducing_points, strategy.jitter_val
        if isinstance(strategy, variational.VariationalStrategy):
            return VariationalSource(model, (points,), jitter, nugget=jitter)
        prior_jitter = _PRIOR_JITTER if _coincide(inputs[0], points) else None
        return VariationalSource(model, (points,), jitter, prior_jitter=prior_jitter)

    @property
    def diagnostics(self) -> Diagnostics:
        return Diagnostics()  # the inducing points are part of the model's q

    def project(self, inputs: Inputs) -> Projection:
        part = super().project(inputs)
        if self.prior_jitter is None:
            return part
        lower = self._prior_root(part.anchor)
        if _coincide(inputs[0], self.points[0]):  # the strategy then returns q(u) itself
            zeros = torch.zeros_like(part.residual)
            return Projection(part.mean, lower, zeros, lambda: zeros.diag_embed(), part.anchor)
        turn = torch.linalg.solve_triangular(self.root(part.anchor), lower, upper=False)
        return part._replace(features=part.features @ turn)

    def runs(self, n: int, device: torch.device) -> list[slice]:
        return super().runs(n, device) if self.prior_jitter is None else [slice(0, n)]

    def _prior_root(self, covariance: Tensor) -> Tensor:
        jitter = self.jitter if self.prior_jitter is None else self.prior_jitter
        return InducingSource(self.model, self.points, jitter).root(covariance)

    def own_q(self, prior: Any) -> OwnQ:
        """Return the model's q, which is the prior if the model has never been called."""
        strategy, eye = plain_strategy(self.model), identity(self.rank, prior.mean)
        q: MultivariateNormal = strategy._variational_distribution()
        mean, root = q.mean, _root(q)
        if not strategy.variational_params_initialized.item():
            mean, root = torch.zeros_like(mean), eye
        elif not _is_whitened(strategy):  # q is over u, and not over w
            p_u = guarded(lambda: single_output(self.model, self.points), self.points)
            covariance = guarded(lambda: to_dense(p_u.lazy_covariance_matrix), self.points)
            lower = self._prior_root(covariance)
            mean = torch.linalg.solve_triangular(lower, (mean - p_u.mean)[..., None], upper=False)
            mean, root = mean[..., 0], torch.linalg.solve_triangular(lower, root, upper=False)
        sums, remedy = mean + root.sum(-1), "Train the model again, with a smaller step."
        require(sums.isfinite(), "the variational q", sums, "finite", remedy, NumericalError)
        broadcast("x", prior.shape[:-1], mean.shape[:-1])
        variance = quadratic(prior.features, root.mT, is_root=True)
        at_rows = prior.mean + times(prior.features, mean)
        marginals = Marginals(*torch.broadcast_tensors(at_rows, variance))
        shared = replace(prior, residual=prior.residual.new_zeros(prior.shape[-1]))
        squares = root.square().sum((-2, -1)) + mean.square().sum(-1)
        kl_divergence = 0.5 * (squares - self.rank) - log_abs_det(root)
        return OwnQ(marginals, kl_divergence, prior.residual, shared)


def _is_whitened(strategy: Any) -> bool:
    return isinstance(strategy, variational.VariationalStrategy) and bool(strategy.updated_strategy)


def _root(q: MultivariateNormal) -> Tensor:
    """Return a matrix R for which the covariance of q is R R'."""
    lazy = q.lazy_covariance_matrix
    if hasattr(lazy, "root"):
        return lazy.root.to_dense()
    return torch.diag_embed(diagonal(lazy.to_dense()).sqrt())  # mean-field


def _coincide(inputs: Tensor, points: Tensor) -> bool:
    same_shape = inputs.shape[-2:] == points.shape[-2:]
    return same_shape and same_values(*torch.broadcast_tensors(inputs, points))


_RUN = 4096


def strategy_inputs(model: nn.Module, inputs: Inputs) -> Inputs:
    """Return the x that the strategy receives when the model is called on `inputs`.

    The model must return the strategy's output unchanged, or it is refused.
    """
    gp: Any = gp_of(model)
    strategy, parts = gp.variational_strategy, []
    for start in range(0, inputs[0].shape[-2], _RUN):
        run = arguments_for(model, rows_of(inputs, slice(start, start + _RUN)))
        gp.variational_strategy = recorder = _Recorder()
        try:
            output = guarded(lambda run=run: model(*run), inputs)  # type: ignore[misc]
        except (AttributeError, TypeError):
            if not recorder.calls:
                raise
            output = None
        finally:
            gp.variational_strategy = strategy
        sound = output is recorder.answer and len(recorder.calls) == 1
        if not (sound and recorder.calls[0].shape[-2] == run[0].shape[-2]):
            raise UnsupportedModelError(
                f"This {type(model).__name__} does more than pass features of each row to its GP "
                "and return the answer. Pass the GP itself, with x as it receives it, if its "
                "output is what the likelihood takes."
            )
        parts.append(recorder.calls[0].double())
    return (torch.cat(parts, -2),)


class _Recorder(nn.Module):
    """A stand-in for a strategy that records its inputs."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Tensor] = []
        self.answer: MultivariateNormal | None = None

    def forward(self, x: Tensor, prior: bool = False, **options: Any) -> MultivariateNormal:
        if not prior and not options.keys() - {"diag"}:
            self.calls.append(x)
        self.answer = object.__new__(MultivariateNormal)  # empty, so that any use of it fails
        return self.answer

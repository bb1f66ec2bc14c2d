"""GPyTorch's variational strategies as a low-rank prior, and the q that the model has learned."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from gpytorch import variational
from gpytorch.distributions import MultivariateNormal
from torch import Tensor, nn

from ..errors import NumericalError, UnsupportedModelError, require
from ..gaussian.base import Marginals
from ..gaussian.features import quadratic
from ..gaussian.low_rank import LowRankPrior
from ..gaussian.triangular import diagonal, identity, log_abs_det, times
from ..likelihoods.base import keeps_forward
from .covariance import to_dense
from .data import same_values
from .forward import Inputs, broadcast, guarded, single_output
from .inducing import InducingSource, Projection

_PLAIN = (variational.VariationalStrategy, variational.UnwhitenedVariationalStrategy)
_PRIOR_JITTER = 1e-3  # that of `UnwhitenedVariationalStrategy.prior_distribution`


class OwnQ(NamedTuple):
    """The model's own q: the marginals of what the inducing points explain, and KL(q, p)."""

    marginals: Marginals
    kl_divergence: Tensor


def plain_strategy(model: nn.Module) -> Any:
    """The model's strategy, without a wrapper that only makes a batch of it into outputs."""
    strategy: Any = getattr(model, "variational_strategy", None)
    wrapper = variational.IndependentMultitaskVariationalStrategy
    if type(strategy).__call__ is wrapper.__call__ and strategy.task_dim == -1:
        return strategy.base_variational_strategy
    return strategy


def require_plain(model: nn.Module) -> None:
    """Refuse a strategy whose q is not the prior times one site for each point."""
    strategy = plain_strategy(model)
    if strategy is None:
        what = f"{type(model).__name__} has no posterior of its own"
    elif not any(
        keeps_forward(strategy, owner)
        and type(strategy).__call__ is owner.__call__
        and type(strategy).kl_divergence is owner.kl_divergence
        and type(strategy).prior_distribution is owner.prior_distribution
        for owner in _PLAIN
    ):
        what = f"q of a {type(strategy).__name__} is not the prior times a site for each point"
    elif isinstance(strategy._variational_distribution, variational.DeltaVariationalDistribution):
        what = "q of a DeltaVariationalDistribution is a point estimate, which has no cavity"
    else:
        return
    raise UnsupportedModelError(
        f"The {what}. VariationalStrategy and UnwhitenedVariationalStrategy with a Gaussian q "
        "would work. Or pass inference='laplace' or inference='ep', to score the model's prior "
        "and likelihood under that method."
    )


def keep_jitter(model: nn.Module, twin: nn.Module) -> None:
    """The default jitter goes by the dtype, which the float64 twin does not share."""
    strategy = plain_strategy(model)
    if isinstance(strategy, _PLAIN):
        plain_strategy(twin).jitter_val = strategy.jitter_val


@dataclass(frozen=True)
class VariationalSource(InducingSource):
    """w is whitened with `prior_jitter`, where the ELBO's prior has more than predictions do."""

    prior_jitter: float | None = None

    @staticmethod
    def of(model: nn.Module, inputs: Inputs) -> "VariationalSource":
        """As the strategy is when it trains on these inputs."""
        strategy = plain_strategy(model)
        points, jitter = strategy.inducing_points, strategy.jitter_val
        if isinstance(strategy, variational.VariationalStrategy):
            return VariationalSource(model, (points,), jitter, nugget=jitter)
        prior_jitter = _PRIOR_JITTER if _coincide(inputs[0], points) else None
        return VariationalSource(model, (points,), jitter, prior_jitter=prior_jitter)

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

    def own_q(self, prior: LowRankPrior) -> OwnQ:
        """Where the model has not been called yet, its q is the prior."""
        strategy, eye = plain_strategy(self.model), identity(self.rank, prior.mean)
        q: MultivariateNormal = strategy._variational_distribution()
        mean, root = q.mean, _root(q)
        if not strategy.variational_params_initialized.item():
            mean, root = torch.zeros_like(mean), eye
        elif not _is_whitened(strategy):  # q is over u, and not over w
            own = guarded(lambda: single_output(self.model, self.points), self.points)
            lower = self._prior_root(
                guarded(lambda: to_dense(own.lazy_covariance_matrix), self.points)
            )
            mean = torch.linalg.solve_triangular(lower, (mean - own.mean)[..., None], upper=False)
            mean, root = mean[..., 0], torch.linalg.solve_triangular(lower, root, upper=False)
        sums, remedy = mean + root.sum(-1), "Train the model again, with a smaller step."
        require(sums.isfinite(), "the variational q", sums, "finite", remedy, NumericalError)
        broadcast("x", prior.shape[:-1], mean.shape[:-1])
        variance = quadratic(prior.features, root.mT, is_root=True)
        marginals = Marginals(
            *torch.broadcast_tensors(prior.mean + times(prior.features, mean), variance)
        )
        squares = root.square().sum((-2, -1)) + mean.square().sum(-1)
        return OwnQ(marginals, 0.5 * (squares - self.rank) - log_abs_det(root))


def _is_whitened(strategy: Any) -> bool:
    return isinstance(strategy, variational.VariationalStrategy) and bool(strategy.updated_strategy)


def _root(q: MultivariateNormal) -> Tensor:
    """R, with covariance R R'."""
    lazy = q.lazy_covariance_matrix
    if hasattr(lazy, "root"):
        return lazy.root.to_dense()
    return torch.diag_embed(diagonal(lazy.to_dense()).sqrt())  # mean-field


def _coincide(inputs: Tensor, points: Tensor) -> bool:
    return inputs.shape[-2:] == points.shape[-2:] and same_values(
        *torch.broadcast_tensors(inputs, points)
    )

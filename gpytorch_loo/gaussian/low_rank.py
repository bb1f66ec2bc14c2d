"""A prior of low rank plus a diagonal, and its posterior, at O(n m^2).

The latent values are f = mean + A w + e, where w is standard normal and e is independent with
variances d. A site of precision T on f is one of precision t = r T on A w, with r = 1 / (1 + T d).
The posterior precision of w is P = I + A' t A = L L', and S is its inverse.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, cast

import torch
from torch import Tensor

from ..memory import require_memory, spare_entries
from .base import (
    ARRAYS_A_FOLD,
    ARRAYS_A_POINT,
    SMALL_GROUP,
    Covariance,
    Marginals,
    MemoryBudget,
    Prior,
    SitePosterior,
    Sites,
    Solver,
    Step,
    Summary,
)
from .features import gram, quadratic, spans
from .folds import block_log_share, cavity_block, solve_block
from .members import Members
from .sequential import Chain
from .triangular import diagonal, factor_, fold_product, identity, times

_VECTORS = 100  # vectors of n entries that are in memory beside the features
_SWEEP_VECTORS = 240  # the same, with an iteration's history and the nodes of a quadrature
_TRAINING_COPIES = 12  # copies of the features in a kernel's autograd graph
STEP_ROWS, _RUN_ROWS = 256, 4096  # in a step of the filter, and whose features are copied at once
_CHUNK_ENTRIES = 2**25  # the limit for a chunk of folds, unless the features are larger
# Limits in `removal_slack`, as shares of a latent value's precision: the share that nearby outliers
# could claim, and the share that one fold removes
_RIVALRY, _DECISIVE = 0.5, 0.02


@dataclass(frozen=True)
class LowRankBudget(MemoryBudget):
    """The memory budget of a `LowRankPrior` with this many `features` for each row."""

    features: int = 1

    @property
    def rank(self) -> int:
        return self.features

    @property
    def entries(self) -> int:
        return math.prod(self.shape) * (self.rank + _VECTORS)

    @cached_property
    def _spare(self) -> float:
        spare = spare_entries((*self.shape, self.rank + _VECTORS), 1, self.device)
        return min(spare, max(_CHUNK_ENTRIES, math.prod(self._matrix)))

    def require(self, work: str = "low-rank inference") -> None:
        copies = _TRAINING_COPIES if torch.is_grad_enabled() else 1
        remedy = "Use fewer inducing points, features or rows"
        require_memory((*self.shape, self.rank + _VECTORS), copies, self.device, work, "x", remedy)
        square = (*self.shape[:-1], self.rank, self.rank)
        require_memory(square, 8, self.device, work, "inducing_points", remedy)

    def require_sweeps(self) -> None:
        shape, remedy = (*self.shape, self.rank + _SWEEP_VECTORS), "Use fewer rows"
        require_memory(shape, 1, self.device, "low-rank inference", "x", remedy)

    def require_folds(self, size: int) -> None:
        """Never raise: a fold of over `widest` rows is refitted, in the memory of inference."""

    def require_updates(self, size: int) -> None:
        vectors = _VECTORS + ARRAYS_A_FOLD + ARRAYS_A_POINT * min(size, self.widest)
        work, remedy = "correcting the cavities", "Use method='cavity', or fewer rows"
        require_memory((*self.shape, self.rank + vectors), 1, self.device, work, "x", remedy)

    @property
    def widest(self) -> int:
        return max(SMALL_GROUP, min(self.rank, _CHUNK_ENTRIES // (4 * self.shape[-1])))

    def cavities(self, size: int) -> int:
        entries = 32 * math.prod(self.shape[:-1]) * size * self.rank  # only the removed rows
        return max(1, int(min(_CHUNK_ENTRIES, self._spare) // entries))

    @property
    def stack_size(self) -> int:
        return 1


@dataclass(frozen=True)
class LowRankPrior(Prior):
    """N(mean, features features' + diag(residual))."""

    mean: Tensor
    features: Tensor
    residual: Tensor
    ticks: bool = False  # whether a factorisation reports its rows as progress
    warm_refits: ClassVar[bool] = True

    def matrix(self) -> Tensor:
        return self.features @ self.features.mT + torch.diag_embed(self.residual)

    @cached_property
    def variance(self) -> Tensor:
        norms: Tensor = torch.linalg.vector_norm(self.features, dim=-1)
        return norms.square() + self.residual

    @property
    def budget(self) -> LowRankBudget:
        return LowRankBudget(self.shape, self.mean.device, features=self.features.shape[-1])

    def condition(self, sites: Sites) -> "LowRankPosterior":
        return LowRankPosterior(self, sites)

    def solver(self) -> Solver:
        return lambda precision, residual: _Factor(self, precision).solve(residual)[0]

    def members(self, index: Tensor) -> Prior:
        if len(self.shape) == 1:
            return self
        where = torch.unravel_index(index, self.shape[:-1])
        features, residual = self.features.expand(*self.shape, -1), self.residual.expand(self.shape)
        return LowRankPrior(self.mean[where], features[where], residual[where])

    def at_rows(self, index: Tensor) -> Prior:
        residual = self.residual.expand(self.shape)[..., index]
        return LowRankPrior(self.mean[..., index], self.features[..., index, :], residual)

    def cross_matrix(self, cross: Tensor) -> Tensor:
        return self.features @ cross

    def with_progress(self) -> Prior:
        return replace(self, ticks=True)


class _Factor:
    """r, t and L^-1 for given site precisions. Where `valid` is false they are placeholders.

    The attribute `passed` is r, the share of a site's precision that reaches w. `precision` is t,
    and `inverse` is L^-1.
    """

    def __init__(self, prior: LowRankPrior, precision: Tensor) -> None:
        self._prior = prior
        stiffness = 1 + precision * prior.residual
        self.passed = 1 / stiffness.where(stiffness > 0, 1)
        self.precision = precision * self.passed
        lower = gram(prior.features, self.precision, ticks=prior.ticks).contiguous()
        diagonal(lower).add_(1)
        valid, log_det = factor_(lower)
        self.valid, self.log_det = (
            valid & (stiffness > 0).all(-1),
            log_det - self.passed.log().sum(-1),
        )
        eye = identity(prior.rank, lower)
        self.inverse: Tensor = torch.linalg.solve_triangular(lower, eye, upper=False)

    def covariance_times(self, vector: Tensor) -> Tensor:
        """Multiply a vector of m entries by S."""
        return times(self.inverse.mT, times(self.inverse, vector))

    def solve(self, vector: Tensor) -> tuple[Step, Tensor]:
        """Solve (I + T K) weights = vector. Also return the matching value of w."""
        features, pull = self._prior.features, self.passed * vector
        coefficients = self.covariance_times(times(features.mT, pull))
        shared = times(features, coefficients)
        weights = pull - self.precision * shared
        return Step(weights, shared + self._prior.residual * weights, self.valid), coefficients


class LowRankPosterior(SitePosterior):
    """The posterior of a `LowRankPrior`. It shares the prior's features, and adds O(m^2 + n)."""

    def __init__(self, prior: LowRankPrior, sites: Sites) -> None:
        self.prior = prior
        self.factor = factor = _Factor(prior, sites.precision)
        step, self._coefficients = factor.solve(sites.shift - sites.precision * prior.mean)
        #: The variance of A w
        self.shared = quadratic(prior.features, factor.inverse, is_root=True)
        variance = factor.passed * (prior.residual + factor.passed * self.shared)
        self.summary = Summary(
            sites=sites,
            marginals=Marginals(prior.mean + step.latent, variance),
            weights=step.weights,
            retained=factor.passed * (1 - factor.precision * self.shared),
            log_det=factor.log_det,
            fit_penalty=self._coefficients.square().sum(-1)
            + (prior.residual * step.weights.square()).sum(-1),
            valid=factor.valid,
        )

    @property
    def coefficients(self) -> Tensor:
        return self._coefficients

    @property
    def leverage(self) -> Tensor:
        # About n / m sites inform each direction of w. Their errors add up, so each counts n / m
        # times.
        variance, alone = self.summary.marginals.variance, self.prior.variance
        alone = alone / (1 + alone * self.summary.sites.precision.abs())
        count = (self.summary.sites.precision != 0).sum(-1, keepdim=True)  # not the held-out rows
        crowded = variance * count / self.prior.rank
        return torch.maximum(variance, torch.minimum(crowded, alone))

    def solve(self, vector: Tensor) -> Step:
        return self.factor.solve(vector)[0]

    def covariance(self) -> Covariance:
        return _LowRankCovariance(self)

    def given_first(self, order: Tensor, counts: Tensor) -> tuple[Marginals, Tensor]:
        """A Kalman filter for w, whose steps take a few hundred sites as one `Chain`."""
        prior, precision, sites = self.prior, self.factor.precision, self.summary.sites
        slope = self.factor.passed * (sites.shift - sites.precision * prior.mean)
        information = identity(prior.rank, slope).repeat(*prior.shape[:-1], 1, 1)
        pull, done, targets = slope.new_zeros(()), 0, order[-len(counts) :]
        mean = prior.mean[..., targets]
        variance = torch.empty_like(mean)
        proper = torch.ones_like(mean, dtype=torch.bool)
        by_count = counts.argsort()
        sizes = (counts[by_count] // STEP_ROWS).unique_consecutive(return_counts=True)[1]
        for step in by_count.split(sizes.tolist()):
            start, stop = (int(end) for end in counts[step].aminmax())
            for rows in order[done:start].split(_RUN_ROWS):
                features = prior.features[..., rows, :]
                information = information + (features * precision[..., rows, None]).mT @ features
                pull = pull + times(features.mT, slope[..., rows])
            done, (valid, _) = start, factor_(lower := information.clone())
            whiten = partial(torch.linalg.solve_triangular, lower.mT, upper=True, left=False)
            centre, rows = whiten(pull.unsqueeze(-2)).squeeze(-2), order[start : stop + 1]
            given = whiten(prior.features[..., rows, :])
            slopes = slope[..., rows] - precision[..., rows] * times(given, centre)
            chain = Chain.of(given @ given.mT, precision[..., rows], slopes)
            scaled = chain.roots.unsqueeze(-1) * given
            gains = torch.linalg.solve_triangular(chain.lower, scaled, upper=False)
            for some in step.split(_RUN_ROWS):
                features, more = whiten(prior.features[..., targets[some], :]), counts[some] - start
                rise, fall = chain.updates_(features @ gains.mT * chain.signs.unsqueeze(-2), more)
                mean[..., some] += times(features, centre) + rise
                shared = (features.square().sum(-1) - fall).clamp_min(0)
                variance[..., some] = (
                    shared + prior.residual.expand(prior.shape)[..., targets[some]]
                )
                proper[..., some] = valid.unsqueeze(-1) & (more <= chain.proper_up_to)
        return Marginals(mean, variance), proper

    def joint(self) -> Tensor:
        root = self.factor.passed.unsqueeze(-1) * (self.prior.features @ self.factor.inverse.mT)
        matrix = root @ root.mT
        diagonal(matrix).copy_(self.summary.marginals.variance)
        return matrix

    def reduction(self, cross: Tensor) -> tuple[Tensor, Tensor]:
        return cross, self.factor.inverse @ cross

    def coupling(self, vector: Tensor) -> Tensor:
        """Multiply a vector by the elementwise square of A S A' diag(r)."""
        features, inverse = self.prior.features, self.factor.inverse
        middle = inverse @ gram(features, vector * self.factor.passed.square()) @ inverse.mT
        return quadratic(features, inverse.mT @ middle @ inverse)

    def removal_slack(
        self,
        cavity: Marginals,
        precision_after: Callable[[Tensor], Tensor],
        over_fold: Callable[[Tensor], Tensor],
        width: Tensor | None,
    ) -> Marginals:
        # The bound assumes that all the other sites react to a removal in the same direction.
        summary, residual, reach = self.summary, self.prior.residual, self.shared.sqrt()
        # How far each precision moves when w does, by one standard deviation
        up, down = (precision_after(sign * reach) - summary.sites.precision for sign in (1, -1))
        exposure = self.coupling(torch.maximum(up.abs(), down.abs())).clamp_min(0)
        # `move` is the squared shift of w in standard deviations, and `share` is the relative
        # growth of its variance, when a fold's sites are removed.
        lost = summary.marginals.mean - cavity.mean - residual * summary.weights
        move = over_fold(summary.weights * lost).abs()
        widened = (cavity.variance - residual).clamp_min(0)
        share = over_fold(self.factor.precision.abs() * widened)
        # The held-out point's own covariances grow as its variance does.
        growth = (widened / self.shared).nan_to_num(1, 1).clamp_min(1)
        slack = Marginals(
            (0.5 * exposure * growth * (move + share) / reach).nan_to_num(0),
            exposure * growth * (move.sqrt() + share),
        )
        if width is None:
            return slack
        # Nearby outliers could support a second mode, which no local bound can detect.
        potential = (1 / (width.square() + residual)).where(summary.sites.precision < 0, 0)
        contested = self.coupling(potential) > _RIVALRY * self.shared
        return slack.blank().where(contested & (share > _DECISIVE), slack)

    def evidence_surrogate(self, prior: Prior, implicit: Tensor | None) -> Tensor:
        # The dense gradient in K, G, gives 2 G A in the features and diag(G) in the residual.
        live, summary, factor = cast(LowRankPrior, prior), self.summary, self.factor
        with torch.no_grad():
            weights, features = summary.weights, self.prior.features
            implicit = torch.zeros_like(weights) if implicit is None else implicit
            in_features = features @ (factor.inverse.mT @ factor.inverse)
            in_features.mul_(-factor.precision.unsqueeze(-1))
            pairs = (
                (weights + implicit, self._coefficients),
                (weights, times(features.mT, implicit)),
            )
            for left, right in pairs:
                in_features.addcmul_(left.unsqueeze(-1), right.unsqueeze(-2))
            in_residual = weights * (0.5 * weights + implicit)
            in_residual -= 0.5 * summary.sites.precision * summary.retained
        terms = (weights + implicit) * live.mean + in_residual * live.residual
        terms = terms + (in_features * live.features).sum(-1)
        return (terms - terms.detach()).sum(-1)


class _LowRankCovariance(Covariance):
    """The posterior covariance diag(r d) + diag(r) A S A' diag(r), which is never formed."""

    def __init__(self, posterior: LowRankPosterior) -> None:
        self._posterior, self._features = posterior, posterior.prior.features
        self._passed, self._inverse = posterior.factor.passed, posterior.factor.inverse
        self._own = self._passed * posterior.prior.residual

    def _through(self, projected: Tensor) -> Tensor:
        """Multiply vectors of m entries by diag(r) A S."""
        solved = fold_product(self._inverse.mT, fold_product(self._inverse, projected))
        return fold_product(self._features, solved).mul_(self._passed.unsqueeze(-2))

    def rows(self, index: Tensor) -> Tensor:
        members = Members(index, index >= 0)
        projected = members.pick_rows(self._features) * members.pick(self._passed).unsqueeze(-1)
        own = members.pick(self._own).unsqueeze(-1)
        return self._through(projected).scatter_add_(-1, index.unsqueeze(-1), own)

    def times(self, vectors: Tensor) -> Tensor:
        projected = fold_product(self._features.mT, vectors * self._passed.unsqueeze(-2))
        return self._through(projected).addcmul_(vectors, self._own.unsqueeze(-2))

    def squared_times(self, vectors: Tensor) -> Tensor:
        (n, m), count = self._features.shape[-2:], len(vectors) * vectors.shape[-2]
        if n * (m + count) < 2 * m * m * count:  # it is cheaper to pass over the entries
            return super().squared_times(vectors)
        stacked, squares = vectors.movedim(-2, 0), self._passed.square()
        product = self._posterior.coupling(stacked).mul_(squares)
        own = self._own * (self._own + 2 * squares * self._posterior.shared)
        return product.addcmul_(stacked, own).movedim(0, -2)

    def cavities(self, members: Members) -> tuple[Marginals, Tensor]:
        posterior, prior = self._posterior, self._posterior.prior
        summary = posterior.summary
        weights = members.pick(summary.weights) * members.real
        precision = members.pick(posterior.factor.precision) * members.real
        remove = self._remove_few if members.index.shape[-1] <= prior.rank else self._remove_many
        (shift, variance), proper = remove(members, precision, weights)
        residual = members.pick(prior.residual)
        mean = members.pick(summary.marginals.mean) - residual * members.pick(summary.weights)
        return Marginals(mean - shift, variance + residual), proper

    def _block(self, members: Members) -> Tensor:
        root = self._whitened(members) * members.pick(self._passed).unsqueeze(-1)
        return root @ root.mT + torch.diag_embed(members.pick(self._own))

    def among(self, members: Members, *, cavity: bool) -> Tensor:
        block, summary = self._block(members), self._posterior.summary
        return cavity_block(summary, block, members)[0].variance if cavity else block

    def cavity_means(self, members: Members) -> Tensor:
        return self.cavities(members)[0].mean

    def log_share(self, members: Members) -> Tensor:
        precision = members.pick(self._posterior.factor.precision) * members.real
        whitened = self._whitened(members)
        if whitened.shape[-2] <= whitened.shape[-1]:
            block = whitened @ whitened.mT
        else:  # Sylvester's identity
            block = gram(whitened, precision)
            precision = torch.ones_like(block[..., 0])
        own = members.pick(self._passed).log().mul_(members.real).sum(-1, keepdim=True)
        return own + block_log_share(block, precision, 1 - precision * diagonal(block))

    def _whitened(self, members: Members, rows: slice = slice(None)) -> Tensor:
        part = Members(members.index[..., rows], members.real[..., rows])
        return fold_product(self._inverse, part.pick_rows(self._features))

    def _remove_few(
        self, members: Members, precision: Tensor, weights: Tensor
    ) -> tuple[Marginals, Tensor]:
        """Return the fall in the mean of A w and its new variance, by a g x g solve for g rows."""
        whitened = self._whitened(members)
        block = whitened @ whitened.mT
        widen, _, proper = solve_block(block.clone(), precision, 1 - precision * diagonal(block))
        block = widen @ block
        return Marginals(times(block, weights), diagonal(block)), proper

    def _remove_many(
        self, members: Members, precision: Tensor, weights: Tensor
    ) -> tuple[Marginals, Tensor]:
        """Return what `_remove_few` does by an m x m solve, for folds of more than m rows."""
        m, size = self._features.shape[-1], precision.shape[-1]
        runs = spans(size, m * precision.numel() // size, precision.device)
        lower, pull = identity(m, precision), precision.new_zeros(())
        for rows in runs:
            whitened = self._whitened(members, rows)
            lower = lower - gram(whitened, precision[..., rows])
            pull = pull + times(whitened.mT, weights[..., rows])
        proper, _ = factor_(lower)
        half = torch.linalg.solve_triangular(lower, pull.unsqueeze(-1), upper=False)
        parts = []
        for rows in runs:
            root = torch.linalg.solve_triangular(
                lower, self._whitened(members, rows).mT, upper=False
            )
            parts.append(torch.stack([(root * half).sum(-2), root.square().sum(-2)]))
        return Marginals(*torch.cat(parts, -1)), proper.unsqueeze(-1)

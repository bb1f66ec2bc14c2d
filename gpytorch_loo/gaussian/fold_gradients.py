"""Derivatives of the folds' cavities in the prior and in the sites, for reverse-mode use.

Let a fold keep some sites, which give it the weights a. For a row i that it scores, let c be the
fold's covariance of f_i with the kept rows, and u = e_i - T c. Then the cavity's mean moves by
u'(dm + dK a) + c'ds, and its variance by u'dK u - c'dT c. Here ds is the change of the sites'
slopes at the fold's mean. No root of a precision is differentiated, so a precision may be zero.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..memory import require_memory
from .base import Marginals, Prior, SitePosterior
from .folds import solve_block
from .low_rank import STEP_ROWS, LowRankPrior
from .members import Members
from .sensitivity import SiteGradient, linear
from .sequential import Chain
from .triangular import by_lu, diagonal, identity, submatrix, times

#: Arrays of the prior's size, with those of inference and of the kernel's graph
FOLD_COPIES = 20
_STEP_MATRICES = 4  # of m x m, that the graph keeps for each step of the low-rank filter
_WORK = "the LOO objective with groups or splits"


class FoldGradient(ABC):
    """Adds up an objective's gradient over folds.

    `upstream` is always the gradient in each row's cavity mean and variance, of shape (..., n). It
    must be zero at a row whose cavity is improper.
    """

    @staticmethod
    def of(prior: Prior, posterior: SitePosterior) -> "FoldGradient":
        """Return a sum of no folds. `prior` is detached, and has one latent value in each row."""
        if isinstance(prior, LowRankPrior):
            return _LowRank(prior, posterior)
        return _Dense(prior, posterior)

    @abstractmethod
    def add_sequence(self, order: Tensor, counts: Tensor, upstream: Marginals) -> None:
        """Add the rows that `SitePosterior.given_first` predicts from the same arguments."""

    @abstractmethod
    def add_blocks(self, chunks: list[Members], upstream: Marginals) -> None:
        """Add folds that are removed from the full posterior. Their indices have no batch axes."""

    @property
    @abstractmethod
    def in_sites(self) -> SiteGradient:
        """The gradient in the sites, with the prior held fixed."""

    @abstractmethod
    def surrogate(self, prior: Prior) -> Tensor:
        """Return a zero with the gradient in `prior`, with the sites held fixed."""


class _Conditionals(NamedTuple):
    """For each of t scored rows, its fold's values at k rows. Each field is (..., t, k)."""

    covariance: Tensor  # c, which is zero at the removed rows
    weights: Tensor  # a, likewise
    move: Tensor  # the fold's mean, less the point at which the sites' slopes are taken

    @staticmethod
    def in_sequence(
        among: Tensor, cross: Tensor, precision: Tensor, slope: Tensor, counts: Tensor
    ) -> "_Conditionals":
        """Give each scored row the first `counts` of k sites, whose slopes are at the prior mean.

        `among` is the k rows' prior covariance, and `cross` is that of the scored rows with them.
        """
        chain = Chain.of(among, precision, slope)
        places = torch.arange(among.shape[-1], device=among.device)
        failed, lower = places >= chain.proper_up_to, chain.lower
        diagonal(lower.masked_fill_(failed.unsqueeze(-1), 0)).add_(failed)
        unused = (places >= counts.unsqueeze(-1)) | failed.unsqueeze(-2)
        roots, signs = chain.roots.unsqueeze(-2), chain.signs.unsqueeze(-2)

        def back(links: Tensor) -> Tensor:
            links = links.masked_fill(unused, 0).mul_(signs)
            return cast(
                Tensor, torch.linalg.solve_triangular(lower, links, upper=False, left=False)
            )

        links = torch.linalg.solve_triangular(lower.mT, cross * roots, upper=True, left=False)
        covariance = back(links).mul_(signs / roots)
        weights = back(chain.innovations.unsqueeze(-2).expand_as(links)).mul_(roots)
        return _Conditionals(covariance, weights, weights @ among)

    def in_sites(self, upstream: Marginals) -> SiteGradient:
        """Return the gradient in the k sites, from that in the t cavities."""
        precision = times((self.covariance * self.move).mT, upstream.mean)
        precision += times(self.covariance.square().mT, upstream.variance)
        return SiteGradient(times(self.covariance.mT, upstream.mean), -precision)


def _at(upstream: Marginals, rows: Tensor) -> Marginals:
    return Marginals(*(part[..., rows] for part in upstream))


class _Dense(FoldGradient):
    def __init__(self, prior: Prior, posterior: SitePosterior) -> None:
        shape = (*prior.shape, prior.shape[-1])
        remedy = "Pass inducing_points= to the strategy, or use fewer rows"
        require_memory(shape, FOLD_COPIES, prior.mean.device, _WORK, remedy=remedy)
        self._prior, self._posterior, self._summary = prior, posterior, posterior.summary
        self._in_mean, *sites = prior.mean.new_zeros(3, *prior.shape)
        self._in_sites, self._in_covariance = SiteGradient(*sites), prior.mean.new_zeros(shape)

    @cached_property
    def _joint(self) -> Tensor:
        return self._posterior.joint()

    def add_sequence(self, order: Tensor, counts: Tensor, upstream: Marginals) -> None:
        given, targets = order[: int(counts.max())], order[-len(counts) :]
        matrix, mean = self._prior.matrix(), self._prior.mean
        precision, shift = self._summary.sites
        among, cross = (submatrix(matrix, rows, given) for rows in (given, targets))
        sites = precision[..., given], (shift - precision * mean)[..., given]
        folds = _Conditionals.in_sequence(among, cross, *sites, counts)
        folds.move.add_((mean - self._summary.marginals.mean)[..., None, given])
        self._add(folds, targets, given, upstream)

    def add_blocks(self, chunks: list[Members], upstream: Marginals) -> None:
        for members in chunks:
            targets = members.targets.index[members.targets.real]
            rows = torch.arange(self._prior.shape[-1], device=targets.device)
            self._add(self._without(members), targets, rows, upstream)

    def _without(self, members: Members) -> _Conditionals:
        """A fold's covariance of its rows G with all rows is (I - S_GG T_G)^-1 S_G."""
        summary, joint, index, real = self._summary, self._joint, members.index, members.real
        owners, places = members.targets.real.nonzero().unbind(-1)
        block = joint[..., index.unsqueeze(-1), index.unsqueeze(-2)]
        precision, retained = summary.sites.precision, summary.retained[..., index].where(real, 1)
        widen, _, proper = solve_block(block, precision[..., index] * real, retained)
        widen = widen.where(proper.unsqueeze(-1) & real.unsqueeze(-2), 0)

        def through(values: Tensor, columns: Tensor) -> Tensor:
            rows = values.new_zeros(*values.shape[:-1], joint.shape[-1])
            return rows.scatter_add_(-1, columns.expand_as(values), values) @ joint

        removed = real.new_zeros(len(index), joint.shape[-1]).scatter_(-1, index, True)[owners]
        covariance = through(widen[..., owners, places, :], index[owners])
        move = through(-times(widen.mT, summary.weights[..., index] * real), index)[..., owners, :]
        weights = summary.weights.unsqueeze(-2) - precision.unsqueeze(-2) * move
        return _Conditionals(
            covariance.masked_fill_(removed, 0), weights.masked_fill_(removed, 0), move
        )

    def _add(
        self, folds: _Conditionals, targets: Tensor, given: Tensor, upstream: Marginals
    ) -> None:
        upstream = _at(upstream, targets)
        for total, part in zip(self._in_sites, folds.in_sites(upstream), strict=True):
            total.index_add_(-1, given, part)
        mean, variance = (part.unsqueeze(-1) for part in upstream)
        left = mean.new_zeros(*mean.shape[:-1], self._prior.shape[-1])  # the rows u
        precision = self._summary.sites.precision[..., None, given]
        left.index_copy_(-1, given, folds.covariance.mul_(-precision))
        left[..., torch.arange(len(targets), device=targets.device), targets] = 1
        self._in_mean += times(left.mT, upstream.mean)
        right = (variance * left).index_add_(-1, given, folds.weights.mul_(mean))
        self._in_covariance += left.mT @ right

    @property
    def in_sites(self) -> SiteGradient:
        return self._in_sites

    def surrogate(self, prior: Prior) -> Tensor:
        symmetric = (self._in_covariance + self._in_covariance.mT).mul_(0.5)
        return linear(prior.mean, self._in_mean, 1) + linear(prior.matrix(), symmetric, 2)


class _Leaves(NamedTuple):
    """What a low-rank fold depends on, with the full batch shape."""

    mean: Tensor
    features: Tensor
    residual: Tensor
    slope: Tensor  # at the posterior mean
    precision: Tensor


class _LowRank(FoldGradient):
    """Autograd in the notation of `low_rank`. Each call frees its graph before it returns."""

    def __init__(self, prior: LowRankPrior, posterior: SitePosterior) -> None:
        self._shape, self._device = (*prior.shape, prior.rank + STEP_ROWS), prior.mean.device
        self._require_memory(0)
        summary = posterior.summary
        features, residual = prior.features.expand(*prior.shape, -1), prior.residual
        sites = summary.weights, summary.sites.precision
        parts = prior.mean, features, residual.expand(prior.shape), *sites
        self._leaves = _Leaves(*(part.detach().requires_grad_() for part in parts))
        self._totals = _Leaves(*(part.new_zeros(part.shape) for part in parts))
        self._centre = summary.marginals.mean

    def _require_memory(self, more: float) -> None:
        """Raise unless the usual arrays fit, with `more` entries for each member of the batch."""
        copies = FOLD_COPIES + round(more / (self._shape[-2] * self._shape[-1]))
        remedy = "Use fewer inducing points or rows"
        require_memory(self._shape, copies, self._device, _WORK, remedy=remedy)

    def _sites(self) -> tuple[Tensor, Tensor]:
        """Return the precisions t of the sites on A w, and their slopes at w = 0."""
        mean, _, residual, slope, precision = self._leaves
        passed = 1 / (1 + precision * residual)
        return passed * precision, passed * (slope + precision * (self._centre - mean))

    def _add(self, value: Tensor, rows: Tensor, upstream: Marginals) -> None:
        """Add the gradient of `value`, and of the prior mean and the residual of these rows."""
        own = upstream.mean * self._leaves.mean + upstream.variance * self._leaves.residual
        value = value + own[..., rows].sum()
        parts = torch.autograd.grad(value, self._leaves, materialize_grads=True)
        for total, part in zip(self._totals, parts, strict=True):
            total += part

    @torch.enable_grad()
    def add_sequence(self, order: Tensor, counts: Tensor, upstream: Marginals) -> None:
        """Follow the steps of the Kalman filter in `LowRankPosterior.given_first`."""
        features, (counts, by_count) = self._leaves.features, counts.sort()
        targets = order[-len(counts) :][by_count]
        sizes = (counts // STEP_ROWS).unique_consecutive(return_counts=True)[1].tolist()
        self._require_memory(_STEP_MATRICES * len(sizes) * features.shape[-1] ** 2)
        edges = counts.new_tensor([0, *(part[0] for part in counts.split(sizes)), counts[-1]])
        given, lengths = order[: int(counts[-1])], edges.diff().tolist()
        # The gradient of one `split` is cheap. That of each of many slices would be n x m.
        sites = (part[..., given].split(lengths, -1) for part in self._sites())
        runs = list(zip(features[..., given, :].split(lengths, -2), *sites, strict=True))
        scored = features[..., targets, :].split(sizes, -2)
        steps = zip(scored, targets.split(sizes), counts.split(sizes), strict=True)
        information = identity(features.shape[-1], features)
        pull = value = features.new_zeros(())
        for number, (new, rows, some) in enumerate(steps):
            past, precision, slope = runs[number]
            information = information + (past * precision.unsqueeze(-1)).mT @ past
            pull = pull + times(past.mT, slope)
            lower, here, more = _cholesky(information), _at(upstream, rows), some - some[0]
            new, centre = _whiten(lower, new), _whiten(lower, pull.unsqueeze(-2)).squeeze(-2)
            value = value + (here.mean * times(new, centre)).sum()
            value = value + (here.variance * new.square().sum(-1)).sum()
            if count := int(more[-1]):
                near, precision, slope = runs[number + 1]
                near, precision = _whiten(lower, near[..., :count, :]), precision[..., :count]
                slope = slope[..., :count] - precision * times(near, centre)
                value = value + _within_step(near, new, precision, slope, more, here)
        self._add(value, targets, upstream)

    @torch.enable_grad()
    def add_blocks(self, chunks: list[Members], upstream: Marginals) -> None:
        features, (precision, slope) = self._leaves.features, self._sites()
        information = (features * precision.unsqueeze(-1)).mT @ features
        whitened = _whiten(_cholesky(information + identity(features.shape[-1], slope)), features)
        shared = times(whitened, times(whitened.mT, slope))
        # Each row's features, with its site's precision and slope at the posterior mean
        table = torch.cat([whitened, torch.stack([precision, slope - precision * shared], -1)], -1)
        in_table = torch.zeros_like(table)
        for members in chunks:
            picked = table.detach()[..., members.index, :].requires_grad_()
            (gradient,) = torch.autograd.grad(_removal(picked, members, upstream), picked)
            in_table.index_add_(-2, members.index.flatten(), gradient.flatten(-3, -2))
        rows = torch.cat([members.targets.index[members.targets.real] for members in chunks])
        value = (upstream.mean * shared)[..., rows].sum() + linear(table, in_table, 2).sum()
        self._add(value, rows, upstream)

    @property
    def in_sites(self) -> SiteGradient:
        return SiteGradient(self._totals.slope, self._totals.precision)

    def surrogate(self, prior: Prior) -> Tensor:
        live, totals = cast(LowRankPrior, prior), self._totals
        vectors = linear(live.mean, totals.mean, 1) + linear(live.residual, totals.residual, 1)
        return vectors + linear(live.features, totals.features, 2)


def _cholesky(information: Tensor) -> Tensor:
    """Return the factor, or the identity for an improper posterior, whose `upstream` is zero."""
    proper = torch.linalg.cholesky_ex(information.detach()).info == 0
    eye = identity(information.shape[-1], information)
    return cast(Tensor, torch.linalg.cholesky(information.where(proper[..., None, None], eye)))


def _whiten(lower: Tensor, rows: Tensor) -> Tensor:
    return cast(Tensor, torch.linalg.solve_triangular(lower.mT, rows, upper=True, left=False))


def _within_step(
    given: Tensor,
    new: Tensor,
    precision: Tensor,
    slope: Tensor,
    counts: Tensor,
    upstream: Marginals,
) -> Tensor:
    """Return a scalar with the gradient of what the first `counts` sites do to the `new` rows.

    `given` and `new` are features of a standard normal w.
    """
    with torch.no_grad():
        folds = _Conditionals.in_sequence(
            given @ given.mT, new @ given.mT, precision, slope, counts
        )
        in_sites, (mean, variance) = folds.in_sites(upstream), (p.unsqueeze(-1) for p in upstream)
        gains = folds.covariance * precision.unsqueeze(-2)
        explained, centres = gains @ given, folds.weights @ given
        left = new - explained  # the rows u'A
        in_new = mean * centres - 2 * variance * explained
        in_given = folds.weights.mT @ (mean * left) - gains.mT @ (
            mean * centres + 2 * variance * left
        )
    sites = in_sites.slope * slope + in_sites.precision * precision
    return sites.sum() + (in_new * new).sum() + (in_given * given).sum()


def _removal(picked: Tensor, members: Members, upstream: Marginals) -> Tensor:
    """Return `upstream` times the scored rows' change of mean, and their variances of A w.

    `picked` is (..., folds, g, m + 2): the removed rows' whitened features, precisions and slopes.
    """
    targets = members.targets
    mean, variance = (part * targets.real for part in _at(upstream, targets.index))
    # An improper fold has no `upstream`, and its matrix could be singular.
    used = members.real & ((mean != 0) | (variance != 0)).any(-1, keepdim=True)
    whitened, precision, slope = picked[..., :-2], picked[..., -2] * used, picked[..., -1] * used
    (size, rank), scored = whitened.shape[-2:], whitened[..., : mean.shape[-1], :]
    if size <= rank:
        block = whitened @ whitened.mT
        matrix = identity(size, block) - block * precision.unsqueeze(-2)
        cavity = by_lu(torch.linalg.solve, matrix, block[..., : mean.shape[-1]].contiguous())
        fall, spread = times(cavity.mT, slope), diagonal(cavity)
    else:
        matrix = identity(rank, picked) - (whitened * precision.unsqueeze(-1)).mT @ whitened
        solved = scored @ by_lu(torch.linalg.inv, matrix)
        fall, spread = times(solved, times(whitened.mT, slope)), (solved * scored).sum(-1)
    return (variance * spread - mean * fall).sum()

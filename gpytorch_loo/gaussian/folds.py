"""Many posteriors at once, each without the sites of one group of points.

Removing the sites of a group G adds a term of rank |G| to the posterior covariance, so every
fold is known from the rows of that one matrix. Folds are on a leading axis. Vectors over all
points are (folds, ..., n), vectors over the removed points (folds, ..., g), vectors over the scored
points (folds, ..., s), and scalars (folds, ..., 1).
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .base import Covariance, Marginals, Summary
from .members import Members
from .triangular import diagonal, diagonal_blocks, inverse, log_abs_det, site_roots, times


@dataclass(frozen=True)
class Folds:
    """The posteriors without the sites of each of several groups. `Folds.without` builds them.

    A fold's covariance is S + C' M C, where S is the full posterior's covariance, C is `rows` and
    M is `loss`. T is the diagonal matrix of the removed site precisions.
    """

    summary: Summary  # of the posterior given all the rows, as is `covariance`
    covariance: Covariance
    members: Members
    precision: Tensor  # of the sites that were removed
    loss: Tensor  # M = T - T S T over G: (folds, ..., g, g)
    rows: Tensor  # C, the fold's covariance of G with all points: (folds, ..., g, n)
    mean: Tensor
    proper: Tensor

    @staticmethod
    def without(summary: Summary, covariance: Covariance, members: Members) -> "Folds":
        """Remove the sites of each group in `members` from the full posterior."""
        precision = members.pick(summary.sites.precision) * members.real
        retained = members.pick(summary.retained).where(members.real, 1)
        rows = covariance.rows(members.index)
        if members.index.shape[-1] == 1:
            loss, proper = (precision * retained).unsqueeze(-1), retained > 0
            rows /= retained.unsqueeze(-1)
        else:
            index = members.index.unsqueeze(-2).expand(*members.index.shape, -1)
            widen, loss, proper = solve_block(rows.gather(-1, index), precision, retained)
            rows = widen @ rows
        weights = members.pick(summary.weights) * members.real
        mean = _mix(-weights.unsqueeze(-2), rows).squeeze(-2).add_(summary.marginals.mean)
        return Folds(summary, covariance, members, precision, loss, rows, mean, proper)

    def __len__(self) -> int:
        return len(self.mean)

    def take(self, folds: Tensor) -> "Folds":
        """Select folds by their index."""
        names = ("precision", "loss", "rows", "mean", "proper")
        members = self.members.take(folds)
        return replace(self, members=members, **{key: getattr(self, key)[folds] for key in names})

    def only(self, wanted: Tensor) -> "Folds":
        """Disable each fold for the batch members where `wanted`, (folds, ..., 1), is false.

        A disabled fold keeps the full posterior and is marked improper, so no work is spent on it.
        """
        if wanted.dim() == 2:
            return self
        mean = self.mean.where(wanted, self.summary.marginals.mean)
        loss = self.loss * wanted.unsqueeze(-1)
        precision, proper = self.precision * wanted, self.proper & wanted
        return replace(self, precision=precision, loss=loss, mean=mean, proper=proper)

    @property
    def scored_rows(self) -> Tensor:
        """The part of `rows` that belongs to the scored points: (folds, ..., s, n)."""
        return self.rows[..., : self.members.targets.index.shape[-1], :]

    @property
    def held_out(self) -> Marginals:
        """The means and variances of the scored points, each (folds, ..., s)."""
        targets = self.members.targets
        variance = self.scored_rows.gather(-1, targets.index.unsqueeze(-1)).squeeze(-1)
        return Marginals(targets.pick(self.mean), variance)

    def held_out_blocks(self, rows: Tensor, size: int) -> Tensor:
        """Return the diagonal blocks among the scored points of a (folds, ..., s, n) matrix."""
        index = self.members.targets.index.unsqueeze(-2).expand(*rows.shape[:-1], -1)
        return diagonal_blocks(rows.gather(-1, index), size)

    @property
    def widening(self) -> Tensor:
        """The variance that removing the sites adds at every point, of shape (folds, ..., n)."""
        return _total(_mix(self.loss, self.rows).mul_(self.rows))

    @property
    def variance(self) -> Tensor:
        """Each fold's variance at every point, of shape (folds, ..., n)."""
        return self.widening.add_(self.summary.marginals.variance)

    @property
    def mask(self) -> Tensor:
        """A mask of each fold's held-out points, of shape (folds, ..., n)."""
        return ~self.drop_(torch.ones_like(self.mean, dtype=torch.bool))

    def drop_(self, values: Tensor) -> Tensor:
        """Set the held-out points' entries to zero."""
        return values.scatter_(-1, self.members.index, 0)

    def times(self, vectors: Tensor) -> Tensor:
        """Multiply each fold's k vectors, (folds, ..., k, n), by that fold's covariance."""
        product = self.covariance.times(vectors)
        index = self.members.index.unsqueeze(-2).expand(*vectors.shape[:-1], -1)
        weights = product.gather(-1, index) * self.precision.unsqueeze(-2)
        if index.shape[-1] == 1:
            return product.addcmul_(weights, self.rows)
        return product.add_(weights @ self.rows)

    def squared_times(self, vector: Tensor) -> Tensor:
        """Multiply each fold's vector by the elementwise square of that fold's covariance."""
        # With U = C' M C, the square of S + U is S * S + U * (2 S + U).
        scaled, lost = self.rows * vector.unsqueeze(-2), _mix(self.loss, self.rows)
        cross = _mix(scaled @ self.rows.mT, lost).add_(self.covariance.times(scaled), alpha=2)
        product = self.covariance.squared_times(vector.unsqueeze(-2)).squeeze(-2)
        return product.add_(_total(cross.mul_(lost)))


def _total(rows: Tensor) -> Tensor:
    """Sum over a group's points. For groups of one the result is a view."""
    return rows.squeeze(-2) if rows.shape[-2] == 1 else rows.sum(-2)


def _mix(weights: Tensor, rows: Tensor) -> Tensor:
    """Return weights @ rows, elementwise for groups of one, where that is several times faster."""
    return weights * rows if rows.shape[-2] == 1 else weights @ rows


def block_log_share(block: Tensor, precision: Tensor, retained: Tensor) -> Tensor:
    """Return log |I - S T| over a group, from the group's block of S.

    `retained` is the diagonal of I - S T, which the caller computes without cancellation.
    """
    matrix = -block * precision.unsqueeze(-2)
    diagonal(matrix).copy_(retained)
    return log_abs_det(matrix).unsqueeze(-1)


def cavity_block(summary: Summary, block: Tensor, members: Members) -> tuple[Marginals, Tensor]:
    """Return the removed rows' joint cavity from their block of S, and whether it is proper.

    The cavity's `variance` is the whole (folds, ..., g, g) covariance.
    """
    precision = members.pick(summary.sites.precision) * members.real
    retained = members.pick(summary.retained).where(members.real, 1)
    widen, _, proper = solve_block(block.clone(), precision, retained)
    covariance, weights = widen @ block, members.pick(summary.weights) * members.real
    mean = members.pick(summary.marginals.mean) - times(covariance.mT, weights)
    return Marginals(mean, covariance), proper


def solve_block(
    block: Tensor, precision: Tensor, retained: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return (I - S T)^-1, M = T - T S T, and whether the group's cavity is proper.

    `block` is the group's block of S, and is overwritten. I - S T is scaled to be symmetric, and
    its diagonal is taken from `retained`, which is free of cancellation.
    """
    roots = site_roots(precision.abs(), diagonal(block))
    negative = precision < 0
    sign = 1 - 2 * negative.to(block)
    block.mul_(roots.unsqueeze(-1)).mul_(-roots.unsqueeze(-2))
    diagonal(block).copy_(sign * retained)
    if bool(negative.any()):
        # A proper cavity leaves one negative eigenvalue for each negative site.
        proper = (torch.linalg.eigvalsh(block) > 0).sum(-1) == (~negative).sum(-1)
    else:
        proper = torch.linalg.cholesky_ex(block).info == 0
    solved = inverse(block)
    solved.mul_(roots.unsqueeze(-2)).mul_((sign / roots).unsqueeze(-1))
    loss = block.mul_((sign * roots).unsqueeze(-1)).mul_((sign * roots).unsqueeze(-2))
    return solved, loss, proper.unsqueeze(-1)

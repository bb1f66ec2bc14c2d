"""Condition on sites one after another, so that one factorisation gives every forecast.

With S the roots of the sites' absolute precisions and J their signs, J + S K S = L J L'. The first
k columns of L depend only on the first k sites. So with z = L^-1 J S^-1 (shift - precision * m),
row i given those sites has mean m_i + sum L_ij z_j / S_i and variance
K_ii - sum J_j (L_ij / S_i)^2, where the sums run over j < k.
"""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from .base import Marginals
from .triangular import diagonal, factor_, site_roots, times


class Chain(NamedTuple):
    """The factorisation for a sequence of k sites, and any later rows."""

    lower: Tensor  # L: (..., rows, k). The entries above its diagonal mean nothing.
    roots: Tensor  # S: (..., rows)
    signs: Tensor  # J: (..., k)
    innovations: Tensor  # z: (..., k)
    proper_up_to: Tensor  # (..., 1): how many sites give a proper posterior

    @staticmethod
    def of(covariance: Tensor, precision: Tensor, slope: Tensor) -> "Chain":
        """Factorise the (..., rows, k) covariance of all the rows with the first k.

        `precision` covers all the rows, and `slope` is the k sites' slopes at the prior mean.
        """
        count, roots = covariance.shape[-1], site_roots(precision.abs(), diagonal(covariance))
        signs = 1 - 2 * (precision[..., :count] < 0).to(roots)
        lower = (covariance * roots.unsqueeze(-1)).mul_(roots[..., None, :count])
        diagonal(lower).add_(signs)
        proper_up_to = _signed_cholesky_(lower, signs)
        scaled = (signs * slope / roots[..., :count]).unsqueeze(-1)
        solved = torch.linalg.solve_triangular(lower[..., :count, :], scaled, upper=False)
        return Chain(lower, roots, signs, solved.squeeze(-1), proper_up_to)

    def updates_(self, links: Tensor, counts: Tensor, outputs: int = 1) -> Marginals:
        """Return what the first `counts` sites add to some means, and take off the variances.

        `links` holds those rows of L, and is overwritten. With several `outputs` to a row, the
        variances are blocks on two last axes.
        """
        later = torch.arange(links.shape[-1], device=counts.device) >= counts.unsqueeze(-1)
        mean = times(links.masked_fill_(later, 0), self.innovations)
        if outputs == 1:
            return Marginals(mean, times(links.square_(), self.signs))
        rows = links.unflatten(-2, (-1, outputs))
        return Marginals(mean, rows @ (rows * self.signs[..., None, None, :]).mT)


def _signed_cholesky_(panel: Tensor, signs: Tensor) -> Tensor:
    """Overwrite the first k columns of a matrix with those of L in L J L'.

    Return how many columns could be factorised. The runs of positive sites are ordinary Cholesky
    factorisations, and each negative site is a step of its own.
    """
    count = panel.shape[-1]
    negative = (signs < 0).reshape(-1, count).any(0).nonzero().squeeze(1).tolist()
    reached = torch.full_like(signs[..., :1], count, dtype=torch.long)
    for start, stop in pairwise(sorted({0, count, *negative, *(k + 1 for k in negative)})):
        columns, done = panel[..., start:, start:stop], panel[..., start:, :start]
        if start:
            columns -= done @ (done[..., : stop - start, :] * signs[..., None, :start]).mT
        if start in negative:
            columns *= signs[..., start, None, None]
        block, below = columns[..., : stop - start, :], columns[..., stop - start :, :]
        valid, _ = factor_(factor := block.contiguous())
        block.copy_(factor)
        below.copy_(torch.linalg.solve_triangular(factor.mT, below, upper=True, left=False))
        reached = reached.where(valid.unsqueeze(-1), reached.clamp_max(start))
    return reached

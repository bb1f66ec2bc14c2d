"""Features R with R R' equal to a grid's covariance, without the directions that are rounding.

A smooth kernel on a grid of thousands of nodes has few eigenvalues above rounding. So its prior has
a far lower rank than the grid has nodes.
"""

import math
from typing import Any, NamedTuple

import torch
from linear_operator.operators import KroneckerProductLinearOperator, ToeplitzLinearOperator
from torch import Tensor

from ..memory import require_memory
from .triangular import toeplitz

_ROUNDING = 1e-14  # an eigenvalue, as a share of the largest
_FIRST_WIDTH, _MOST_WORK = 96, 2**33  # of a random subspace: its columns, and nodes x columns^2
_MOST_NODES = 6000  # of a whole eigendecomposition


class Root(NamedTuple):
    """`features` is (..., nodes, rank).

    GPyTorch rounds a grid to float32, which gives its covariance small eigenvalues of both signs.
    Those are dropped too, and then `exact` is false.
    """

    features: Tensor
    exact: bool


class _Spectrum(NamedTuple):
    values: Tensor  # (..., k), in rising order, and zero where they are rounding
    vectors: Tensor  # (..., nodes, k)
    exact: bool


def grid_root(covariance: Any, most: int) -> Root | None:
    """Return the root of a `LinearOperator`, or None if its rank is above `most`."""
    product = isinstance(covariance, KroneckerProductLinearOperator)
    with torch.no_grad():
        found = map(_spectrum, covariance.linear_ops if product else [covariance])
        if not all(spectra := list(found)):
            return None
        if (kept := _largest([one for one in spectra if one], most)) is None:
            return None
    values, vectors, exact = kept
    features = vectors * values.sqrt().unsqueeze(-2)
    if torch.is_grad_enabled() and covariance.requires_grad:
        # Eigenvectors have no stable gradient, but with B = V / sqrt(values), a change dK of the
        # covariance is matched by adding dK B - R B' dK B / 2 to R.
        basis = vectors * values.rsqrt().where(values > 0, 0).unsqueeze(-2)
        moved = (moved := covariance @ basis) - moved.detach()
        features = features + moved - 0.5 * features @ (basis.mT @ moved)
    return Root(features, exact)


def _largest(factors: list[_Spectrum], most: int) -> _Spectrum | None:
    """Return the eigenpairs of the factors' Kronecker product that are above rounding."""
    values = factors[0].values
    for factor in factors[1:]:
        values = (values.unsqueeze(-1) * factor.values.unsqueeze(-2)).flatten(-2)
    values = values.where(values > _ROUNDING * values.amax(-1, keepdim=True), 0)
    if (rank := max(1, int((values > 0).sum(-1).max()))) > most:
        return None
    values, index = values.topk(rank)
    nodes = math.prod(factor.vectors.shape[-2] for factor in factors)
    require_memory((*values.shape, nodes), 3, values.device, "the grid's features", "The grid")
    vectors = values.new_ones(*values.shape[:-1], 1, rank)
    places = torch.unravel_index(index, [factor.values.shape[-1] for factor in factors])
    for factor, place in zip(factors, places, strict=True):
        columns = factor.vectors.expand(*place.shape[:-1], -1, -1).take_along_dim(
            place.unsqueeze(-2), -1
        )
        vectors = (vectors.unsqueeze(-2) * columns.unsqueeze(-3)).flatten(-3, -2)
    return _Spectrum(values, vectors, all(factor.exact for factor in factors))


def _spectrum(operator: Any) -> _Spectrum | None:
    """Look for the eigenpairs in growing random subspaces, and then in the whole space."""
    nodes, width = operator.shape[-1], _FIRST_WIDTH
    generator = torch.Generator(operator.device).manual_seed(0)
    like = {"dtype": operator.dtype, "device": operator.device}
    while 4 * width <= nodes and nodes * width**2 <= _MOST_WORK:
        probes = torch.randn(nodes, width, generator=generator, **like)
        basis = torch.linalg.qr(operator @ probes).Q
        values, vectors, exact = _above_rounding(basis.mT @ (operator @ basis))
        if 4 * values.shape[-1] <= 3 * width:
            return _Spectrum(values, basis @ vectors, exact)
        width *= 2
    if nodes > _MOST_NODES:
        return None
    quick = isinstance(operator, ToeplitzLinearOperator)
    return _above_rounding(toeplitz(operator.column) if quick else operator.to_dense())


def _above_rounding(matrix: Tensor) -> _Spectrum:
    """A negative eigenvalue can only be rounding, so it shows how large the rounding is."""
    values, vectors = torch.linalg.eigh(matrix)
    floor, noise = _ROUNDING * values[..., -1:], -2 * values[..., :1]
    values = values.where(values > torch.maximum(floor, noise), 0)
    rank = max(1, int((values > 0).sum(-1).max()))
    return _Spectrum(values[..., -rank:], vectors[..., -rank:], bool((noise <= floor).all()))

"""The central composite design (Rue, Martino and Chopin 2009, section 6.5)."""

import functools
import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor

from ... import findings
from ...gaussian.triangular import identity
from ...inference.ep import EP
from ...inference.laplace import Laplace
from ...workers import Workers
from ..importance import MIN_SHARE, design_relative_ess
from .design import Design, breakdowns, solved_indices
from .frame import find_frame
from .mode import Mode
from .points import log_posterior, require_design_memory, solve_points
from .problem import HyperparameterProblem
from .settings import CCD

MAX_PARAMETERS = 120
_TOLERANCE = 1e-3


@functools.cache
def _walsh_indices(count: int) -> tuple[int, ...]:
    """Return the first Hadamard columns of which no four or fewer multiply to a constant.

    These columns make a fractional factorial design of resolution V (Sanchez and Sanchez 2005).
    """
    chosen: list[int] = []
    # the products of at most one, two and three chosen columns
    singles, pairs, triples = {0}, {0}, {0}
    for index in itertools.count(1):
        if len(chosen) == count:
            break
        if index not in triples:
            triples |= {index ^ other for other in pairs}
            pairs |= {index ^ other for other in singles}
            singles.add(index)
            chosen.append(index)
    return tuple(chosen)


def standard_design(dimensions: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return points, (S, d), and log weights that match a standard normal's E z z' and E |z|^4.

    The centre comes first. The others lie on a sphere of squared radius d + 2, with equal weights.
    """
    eye, indices = identity(dimensions, like), _walsh_indices(dimensions)
    bits = torch.arange(indices[-1].bit_length(), device=like.device)
    runs = torch.arange(2 ** len(bits), device=like.device)
    rows = (runs.unsqueeze(-1) >> bits & 1).to(like)
    columns = (runs.new_tensor(indices).unsqueeze(-1) >> bits & 1).to(like)
    corners = (1 - 2 * (rows @ columns.T % 2)) / math.sqrt(dimensions)
    sphere = torch.cat([eye, -eye, corners] if dimensions > 1 else [corners])
    weights = like.new_full((1 + len(sphere),), dimensions / len(sphere))
    weights[0] = 2
    points = torch.cat([0 * eye[:1], sphere]) * math.sqrt(dimensions + 2)
    return points, (weights / (dimensions + 2)).log()


def relaxed(hyper: HyperparameterProblem) -> HyperparameterProblem:
    """Loosen the default tolerance of inference, whose error is far below that of the design."""
    rule = hyper.rule
    if isinstance(rule, Laplace | EP) and rule.tolerance == type(rule)().tolerance:
        return replace(hyper, rule=replace(rule, tolerance=_TOLERANCE))
    return hyper


def ccd(hyper: HyperparameterProblem, settings: CCD, near: Mode | None, workers: Workers) -> Design:
    """Build the design around the posterior mode, and run inference at its points.

    Each point's weight is its weight in the standard design, times the ratio of the posterior
    density to the normal density there.
    """
    start = hyper.coordinates.start
    if (dimensions := start.shape[-1]) > MAX_PARAMETERS:
        raise ValueError(
            f"hyperparameters='ccd' takes up to {MAX_PARAMETERS} parameters, but {dimensions:,} "
            "have priors. Use 'nuts', or hold some fixed with requires_grad_(False)."
        )
    z, ideal = standard_design(dimensions, start)
    require_design_memory(hyper, len(z), "Put priors on fewer parameters")
    frame = find_frame(hyper, settings, near, workers)
    z = frame.spread(z)
    chunks = solve_points(relaxed(hyper), frame.point(z), [frame.mode.sites] * len(z), workers)
    normal = -0.5 * (z.square().sum(-1) + dimensions * math.log(2 * math.pi))
    ideal, solved = ideal.view(normal.shape), solved_indices(chunks)
    terms = (log_posterior(hyper, chunks, len(z)) + frame.log_volume + ideal - normal)[solved]
    diagnostics = frame.mode.diagnostics.plus(*breakdowns(len(z) - len(solved), len(solved)))
    weights, ideal = terms.log_softmax(0), ideal[solved].log_softmax(0)
    if (share := float(design_relative_ess(weights, ideal).min())) < MIN_SHARE:
        diagnostics = diagnostics.plus(findings.POOR_DESIGN(share=share))
    return Design(chunks, weights, diagnostics, frame.mode, ideal, terms.logsumexp(0))

"""Leave-one-out distributions the plain way: inference again, without the point."""

from torch import Tensor
from tqdm.auto import tqdm

from ..gaussian.base import Prior
from ..inference.rule import SiteRule
from ..likelihoods.density import Density, HeldOut
from .cavity import LeftOut

_QUIET_SECONDS = 2


def refit(
    prior: Prior,
    density: Density,
    rule: SiteRule,
    estimate: LeftOut,
    points: Tensor,
    progress: bool | None,
) -> LeftOut:
    """Replace the estimate at `points`, a mask. Each round takes one from every batch member."""
    order = points.cumsum(-1) * points
    rounds = range(1, int(order.max()) + 1)
    latent, unconverged = estimate.latent, estimate.unconverged
    delay = 0 if progress else _QUIET_SECONDS
    for turn in tqdm(rounds, "Refitting", disable=progress is False or not rounds, delay=delay):
        held_out = order == turn
        fold = rule._solve(prior, HeldOut(density, held_out))
        latent = fold.posterior.summary.marginals.where(held_out, latent)
        unconverged = unconverged | (held_out & ~fold.converged.unsqueeze(-1))
        del fold
    return LeftOut(latent, estimate.improper & ~points, estimate.refitted | points, unconverged)

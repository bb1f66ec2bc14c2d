"""Draws of the hyperparameters, from their posterior under the approximate evidence."""

from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from ..adapters.draws import Drawn
from ..gaussian.triangular import inverse, times
from ..sampling.chain import run_chains
from ..sampling.diagnostics import Diagnostics
from ..sampling.elliptical import HeavySlice
from ..sampling.hamiltonian import StandardNUTS
from ..sampling.settings import MCMC
from ..seeding import normal_like
from ..workers import Workers
from .design import Design
from .family import Family, LogPosterior
from .frame import Frame
from .mode import Mode
from .points import require_room, solve_points
from .rivals import survey

NAMES = {"nuts": "NUTS", "slice": "slice sampling"}


def random_start(family: Family, frame: Frame) -> Tensor:
    """A standard draw, or the mode where the model breaks down there."""
    mode, z = frame.mode, normal_like(frame.centre)
    sound = LogPosterior(family, mode.sites)(frame.point(z)).isfinite().unsqueeze(-1)
    return z.where(sound, times(inverse(frame.axes), mode.point - frame.centre))


def sampled(
    family: Family, settings: MCMC, near: Mode | None, workers: Workers, seed: int
) -> Design:
    """The chains run in standardised coordinates, so a frame that is off costs only speed."""
    require_room(family, settings._draws, "Lower num_samples")
    modes = survey(family, near, workers)
    frame, mode, name = modes.frame, modes.frame.mode, settings.sampler or "nuts"

    def sampler() -> tuple[MCMCKernel, type]:
        log_posterior, start = LogPosterior(family, mode.sites), random_start(family, frame)
        if name == "slice":
            return HeavySlice(lambda z: log_posterior(frame.point(z)).unsqueeze(-1), start), dict

        def differentiate(z: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = log_posterior.differentiate(frame.point(z))
            return value, times(frame.axes.mT, gradient)

        return StandardNUTS(differentiate, start), dict

    chains = run_chains(sampler, settings, mode.point, seed, workers)
    points = frame.point(chains.draws["z"])
    diagnostics = Diagnostics.of(chains.divergences, points)
    starts = [mode.sites] * settings._draws
    return Design.of_draws(
        solve_points(family, points.flatten(0, 1), starts, workers, forgiving=False),
        family.space.batch,
        treatment=f"integrated by {NAMES[name]}",
        concerns=diagnostics.concerns + modes.concerns(points.flatten(0, 1)),
        mode=mode,
        chains=settings.num_chains,
        diagnostics=diagnostics,
    )


def given(family: Family, space: Drawn, workers: Workers) -> Design:
    """The user's own draws. How they were made is not known, so their mixing is not judged."""
    points = space.points
    require_room(family, len(points), "Pass fewer draws")
    start = None
    if not space.loaded:
        start = family.solve(family.problem(points[0]), None).found.posterior.sites
    return Design.of_draws(
        solve_points(family, points, [start] * len(points), workers, forgiving=False),
        space.batch,
        treatment=f"integrated over the {len(points):,} given draw{'s' * (len(points) > 1)}",
        concerns=[],
        chains=space.chains,
    )

"""From the settings in `hyperparameters=` to a design."""

from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from ...diagnostics import Diagnostics
from ...gaussian.triangular import inverse, times
from ...seeding import normal_like
from ...workers import Workers
from ..mcmc.chain import MCMC, run_chains
from ..mcmc.convergence import Convergence
from ..mcmc.elliptical import HeavySlice
from ..mcmc.hamiltonian import StandardNUTS
from .ccd import ccd
from .design import Design
from .frame import Frame, survey
from .given import Drawn
from .grid import grid
from .mode import Mode, find_mode
from .points import require_design_memory, solve_points
from .problem import HyperparameterProblem, LogPosterior
from .settings import CCD, MAP, Grid

Settings = MAP | CCD | Grid | MCMC


def integrate(
    hyper: HyperparameterProblem, settings: Settings, near: Mode | None, workers: Workers, seed: int
) -> Design:
    """Place and solve the points. `near` is a mode to start from, as the whole is for a fold."""
    if isinstance(settings, MCMC):
        return sampled(hyper, settings, near, workers, seed)
    if isinstance(settings, CCD):
        return ccd(hyper, settings, near, workers)
    if isinstance(settings, Grid):
        return grid(hyper, settings, near, workers)
    mode = find_mode(hyper, settings, near, workers.progress)
    chunks = solve_points(hyper, mode.point[None], [mode.sites], Workers(), forgiving=False)
    return Design(
        chunks,
        mode.point.new_zeros(1, *hyper.space.batch),
        mode.diagnostics,
        mode,
        log_evidence=chunks[0].log_evidence[0],
    )


def random_start(hyper: HyperparameterProblem, frame: Frame) -> Tensor:
    """A standard draw, or the mode where the model breaks down there."""
    mode, z = frame.mode, normal_like(frame.centre)
    sound = LogPosterior(hyper, mode.sites)(frame.point(z)).isfinite().unsqueeze(-1)
    return z.where(sound, times(inverse(frame.axes), mode.point - frame.centre))


def sampled(
    hyper: HyperparameterProblem, settings: MCMC, near: Mode | None, workers: Workers, seed: int
) -> Design:
    """The chains run in standardised coordinates, so a frame that is off costs only speed."""
    require_design_memory(hyper, settings._draws, "Lower num_samples")
    modes = survey(hyper, near, workers)
    frame, mode, name = modes.frame, modes.frame.mode, settings.sampler or "nuts"

    def sampler() -> tuple[MCMCKernel, type]:
        log_posterior, start = LogPosterior(hyper, mode.sites), random_start(hyper, frame)
        if name == "slice":
            return HeavySlice(lambda z: log_posterior(frame.point(z)).unsqueeze(-1), start), dict

        def differentiate(z: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = log_posterior.differentiate(frame.point(z))
            return value, times(frame.axes.mT, gradient)

        return StandardNUTS(differentiate, start), dict

    chains = run_chains(sampler, settings, mode.point, seed, workers)
    points = frame.point(chains.draws["z"])
    convergence = Convergence.of(chains.divergences, points)
    starts = [mode.sites] * settings._draws
    return Design.of_draws(
        solve_points(hyper, points.flatten(0, 1), starts, workers, forgiving=False),
        hyper.space.batch,
        diagnostics=convergence.diagnostics.plus(*modes.diagnose(points.flatten(0, 1))),
        mode=mode,
        chains=settings.num_chains,
        convergence=convergence,
    )


def given(hyper: HyperparameterProblem, space: Drawn, workers: Workers) -> Design:
    """The user's own draws. How they were made is not known, so their mixing is not judged."""
    points = space.points
    require_design_memory(hyper, len(points), "Pass fewer draws")
    start = None
    if not space.loaded:
        start = hyper.solve(hyper.problem(points[0]), None).found.posterior.sites
    return Design.of_draws(
        solve_points(hyper, points, [start] * len(points), workers, forgiving=False),
        space.batch,
        diagnostics=Diagnostics(),
        chains=space.chains,
    )


def treatment_of(settings: Settings | None) -> str:
    """Return the key of `findings.TREATMENTS` that these settings ask for. None is given draws."""
    if isinstance(settings, MCMC):
        return settings.sampler or "nuts"
    names = {MAP: "mode", CCD: "ccd", Grid: "grid"}
    return next((name for kind, name in names.items() if isinstance(settings, kind)), "given")

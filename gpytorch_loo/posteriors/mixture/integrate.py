"""Builds the design that the settings in `hyperparameters=` ask for."""

from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from ...diagnostics import Diagnostics
from ...gaussian.base import Sites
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
from .given import GivenDraws
from .grid import grid
from .mode import Mode, find_mode
from .points import Chunk, require_design_memory, solve_points
from .problem import HyperparameterProblem, LogPosterior
from .settings import CCD, MAP, Grid

Settings = MAP | CCD | Grid | MCMC


def integrate(
    hyper: HyperparameterProblem, settings: Settings, near: Mode | None, workers: Workers, seed: int
) -> Design:
    """Place the points, and run inference at each. A fold passes the full-data mode as `near`."""
    if isinstance(settings, MCMC):
        return sampled(hyper, settings, near, workers, seed)
    if isinstance(settings, CCD):
        return ccd(hyper, settings, near, workers)
    if isinstance(settings, Grid):
        return grid(hyper, settings, near, workers)
    mode = find_mode(hyper, settings, near, workers.progress)
    chunks = solve_points(hyper, mode.point[None], [mode.sites], Workers(), forgiving=False)
    weights, evidence = mode.point.new_zeros(1, *hyper.space.batch), chunks[0].log_evidence[0]
    return Design(chunks, weights, mode.diagnostics, mode, log_evidence=evidence)


def random_start(hyper: HyperparameterProblem, frame: Frame) -> Tensor:
    """Return a standard normal z to start a chain, or the mode's z if the model fails there."""
    mode, z = frame.mode, normal_like(frame.centre)
    sound = LogPosterior(hyper, mode.sites)(frame.point(z)).isfinite().unsqueeze(-1)
    return z.where(sound, times(inverse(frame.axes), mode.point - frame.centre))


def sampled(
    hyper: HyperparameterProblem, settings: MCMC, near: Mode | None, workers: Workers, seed: int
) -> Design:
    """Sample the hyperparameters by MCMC in the frame's coordinates, which affect only speed."""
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
    points = points.flatten(0, 1)
    chunks, weights = _solve_draws(hyper, points, mode.sites, workers)
    diagnostics = convergence.diagnostics.plus(*modes.diagnose(points))
    return Design(
        chunks, weights, diagnostics, mode, chains=settings.num_chains, convergence=convergence
    )


def _solve_draws(
    hyper: HyperparameterProblem, points: Tensor, start: Sites | None, workers: Workers
) -> tuple[list[Chunk], Tensor]:
    """Run inference at every draw from the sites `start`, and give the draws equal log weights."""
    chunks = solve_points(hyper, points, [start] * len(points), workers, forgiving=False)
    return chunks, points.new_zeros(len(points), *hyper.space.batch).log_softmax(0)


def given(hyper: HyperparameterProblem, space: GivenDraws, workers: Workers) -> Design:
    """Build a design from the user's draws. Their sampler is unknown, so mixing is not checked."""
    points = space.points
    require_design_memory(hyper, len(points), "Pass fewer draws")
    start = None
    if not space.loaded:
        start = hyper.solve(hyper.problem(points[0]), None).found.posterior.sites
    return Design(*_solve_draws(hyper, points, start, workers), Diagnostics(), chains=space.chains)


def treatment_of(settings: Settings | None) -> str:
    """Return the key in `findings.TREATMENTS` for these settings. None means given draws."""
    if isinstance(settings, MCMC):
        return settings.sampler or "nuts"
    names = {MAP: "mode", CCD: "ccd", Grid: "grid"}
    return next((name for kind, name in names.items() if isinstance(settings, kind)), "given")

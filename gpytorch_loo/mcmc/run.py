"""Sample the latent values, at fixed hyperparameters or together with them."""

from collections.abc import Callable
from dataclasses import replace

from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from ..adapters.problem import Problem
from ..errors import UnsupportedModelError, require
from ..gaussian.base import Prior, SitePosterior, Sites
from ..gaussian.whitened import Whitened, prior_root
from ..hyperparameters.family import Family
from ..hyperparameters.mode import Mode
from ..hyperparameters.rivals import survey
from ..hyperparameters.sampled import random_start
from ..likelihoods.density import Density
from ..memory import require_memory
from ..sampling.chain import Chains, Params, run_chains
from ..sampling.elliptical import EllipticalSlice
from ..sampling.hamiltonian import latent_nuts
from ..sampling.joint import Joint, SurrogateSlice, joint_nuts
from ..sampling.settings import MCMC
from ..sampling.target import Target
from ..workers import Workers

_MATRICES, _JOINT_MATRICES, _ARRAYS = 7, 16, 24
_ROUGH = 3.0  # nats; below it, slice sampling gives more effective draws a second than NUTS


def require_sampleable(problem: Problem, settings: MCMC, joint: bool) -> None:
    """Refuse a model of several outputs, or chains that would not fit in memory."""
    if problem.prior.in_rows or problem.units.stacked:
        raise UnsupportedModelError(
            "inference='mcmc' takes one latent value for each row. Several outputs with Gaussian "
            "noise are exact without it, also with hyperparameters='nuts'."
        )
    shape, device = problem.prior.shape, problem.prior.mean.device
    copies, remedy = _JOINT_MATRICES if joint else _MATRICES, "Use fewer rows, or inference='ep'"
    require_memory((*shape, shape[-1]), copies, device, "MCMC, which is dense,", remedy=remedy)
    work = f"keeping {settings._draws:,} draws"
    require_memory((settings._draws, *shape), _ARRAYS, device, work, "num_samples", "Lower it")


def preconditioner(posterior: SitePosterior) -> Sites:
    """The sites with none negative, and the mean where it was."""
    summary = posterior.summary
    precision = summary.sites.precision.clamp_min(0)
    return Sites(precision, precision * summary.marginals.mean + summary.weights)


def whiten(prior: Prior, sites: Sites) -> Whitened:
    """At fixed hyperparameters."""
    return Whitened(prior.mean, prior_root(prior), sites)


def sample_latents(
    problem: Problem, sites: Sites, settings: MCMC, seed: int, workers: Workers
) -> tuple[Chains, MCMC]:
    """Draws of "latent" and "white", and the settings with their sampler named."""
    whitened = whiten(problem.prior, sites)
    target = Target(whitened, problem.density)
    if settings.sampler is None:
        rough = target.roughness > _ROUGH and target.suits_gradients()
        settings = replace(settings, sampler="nuts" if rough else "slice")
    kernel: Callable[[Target], MCMCKernel] = (
        latent_nuts if settings.sampler == "nuts" else EllipticalSlice
    )
    chains = run_chains(lambda: (kernel(target), dict), settings, target.mean, seed, workers)
    white, latent = whitened.draws(chains.draws["z"].flatten(0, 1))
    require(
        problem.density.log_prob(latent).isfinite().all(0),
        "y",
        problem.data.targets,
        "possible at every draw",
        "The chains found no latent values that allow all of y. Raise warmup, or add noise.",
    )
    shape = chains.draws["z"].shape
    draws = {"latent": latent.reshape(shape), "white": white.reshape(shape)}
    return chains._replace(draws=draws), settings


def sample_jointly(
    family: Family, settings: MCMC, near: Mode | None, seed: int, workers: Workers
) -> tuple[Chains, Mode]:
    """Draws of "point" too, and the mode under EP, whose sites and curvature precondition them.

    The mode's concerns are those about its rivals.
    """
    modes = survey(family, near, workers)
    frame, mode = modes.frame, modes.frame.mode

    def model(z: Tensor) -> tuple[Prior, Density, Tensor]:
        problem = family.problem(point := frame.point(z))
        return problem.prior, family.observed(problem), family.coordinates.log_prior(point)

    sites = preconditioner(family.solve(family.problem(mode.point), mode.sites).found.posterior)
    joint = Joint(model, sites)

    def sampler() -> tuple[MCMCKernel, Callable[[Params], Params]]:
        start = random_start(family, frame)
        if settings.sampler == "nuts":
            return joint_nuts(joint, start)
        return SurrogateSlice(joint, start), dict

    chains = run_chains(sampler, settings, mode.point, seed, workers)
    points = frame.point(chains.draws["point"])
    mode = mode._replace(concerns=modes.concerns(points.flatten(0, 1)))
    return chains._replace(draws=chains.draws | {"point": points}), mode

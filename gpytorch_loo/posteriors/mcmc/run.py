"""Sample the latent values, at fixed hyperparameters or together with them."""

import math
from collections.abc import Callable
from dataclasses import replace

from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from ...errors import UnsupportedModelError, require
from ...gaussian.base import MemoryBudget, Prior, Sites
from ...likelihoods.density import Density
from ...memory import require_memory
from ...models.problem import Problem, Snapshot
from ...workers import Workers
from ..mixture.frame import survey
from ..mixture.integrate import random_start
from ..mixture.mode import Mode
from ..mixture.problem import HyperparameterProblem
from .chain import MCMC, Chains, Params, run_chains
from .elliptical import EllipticalSlice
from .hamiltonian import latent_nuts
from .joint import Joint, SurrogateSlice, joint_nuts
from .target import Target, Whitened, prior_root

# The n x n matrices in memory, without and with the hyperparameters; and the arrays of the size of
# all the draws
_MATRICES, _JOINT_MATRICES, _ARRAYS = 9, 18, 32
# a `Target.roughness`, in nats, below which slice sampling gives more ESS a second than NUTS
_ROUGH = 3.0


def require_sampleable(
    snapshot: Snapshot, budget: MemoryBudget, settings: MCMC, joint: bool
) -> None:
    """Refuse a model of several outputs, or chains that would not fit in memory."""
    if snapshot.in_rows or snapshot.stacked:
        raise UnsupportedModelError(
            "inference='mcmc' takes one latent value for each row. Several outputs with Gaussian "
            "noise are exact without it, also with hyperparameters='nuts'."
        )
    copies = _JOINT_MATRICES if joint else _MATRICES
    budget.require_dense(copies, "MCMC, which is dense,", "Use fewer rows, or inference='ep'")
    shape, work = (settings._draws, *budget.shape), f"keeping {settings._draws:,} draws"
    held = copies * math.prod(budget.shape) * budget.shape[-1]
    require_memory(shape, _ARRAYS, budget.device, work, "num_samples", "Lower it", beside=held)


def whiten(prior: Prior, sites: Sites) -> Whitened:
    """Return the coordinates in which the prior times these sites is standard normal."""
    return Whitened(prior.mean, prior_root(prior), sites)


def sample_latents(
    problem: Problem, sites: Sites, settings: MCMC, seed: int, workers: Workers
) -> tuple[Chains, MCMC]:
    """Sample at fixed hyperparameters. Also return the settings, with the sampler chosen.

    The draws are "latent", which is f, and "white", which is w in f = m + L w.
    """
    whitened = whiten(problem.prior, sites)
    target = Target(whitened, problem.density)
    if settings.sampler is None:
        rough = target.roughness > _ROUGH and target.suits_gradients()
        settings = replace(settings, sampler="nuts" if rough else "slice")
    kernel = latent_nuts if settings.sampler == "nuts" else EllipticalSlice
    chains = run_chains(lambda: (kernel(target), dict), settings, target.mean, seed, workers)
    white, latent = whitened.draws(chains.draws["z"].flatten(0, 1))
    possible = problem.density.log_prob(latent).isfinite().all(0)
    remedy = "The chains found no latent values that allow all of y. Raise warmup, or add noise."
    require(possible, "y", problem.data.targets, "possible at every draw", remedy)
    shape = chains.draws["z"].shape
    draws = {"latent": latent.reshape(shape), "white": white.reshape(shape)}
    return chains._replace(draws=draws), settings


def sample_jointly(
    hyper: HyperparameterProblem, settings: MCMC, near: Mode | None, seed: int, workers: Workers
) -> tuple[Chains, Mode]:
    """Sample "latent", "white" and the hyperparameters, "point". Also return their mode.

    The mode is that of EP's evidence, and its sites and curvature precondition the chains. Its
    diagnostics say whether the chains missed another mode.
    """
    modes = survey(hyper, near, workers)
    frame, mode = modes.frame, modes.frame.mode

    def model(z: Tensor) -> tuple[Prior, Density, Tensor]:
        problem = hyper.problem(point := frame.point(z))
        return problem.prior, hyper.observed(problem), hyper.coordinates.log_prior(point)

    found = hyper.solve(hyper.problem(mode.point), mode.sites).found
    sites = found.posterior.summary.positive_sites
    joint = Joint(model, sites)

    def sampler() -> tuple[MCMCKernel, Callable[[Params], Params]]:
        start = random_start(hyper, frame)
        if settings.sampler == "nuts":
            return joint_nuts(joint, start)
        return SurrogateSlice(joint, start), dict

    chains = run_chains(sampler, settings, mode.point, seed, workers)
    points = frame.point(chains.draws["point"])
    mode = mode._replace(diagnostics=modes.diagnose(points.flatten(0, 1)))
    return chains._replace(draws=chains.draws | {"point": points}), mode

"""The likelihood and the moments of y at each MCMC draw."""

import math
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ...gaussian.base import Marginals
from ...likelihoods.density import Density
from ...likelihoods.laws import Law
from ...models.problem import Problem
from ...predictive.mixture import Term
from ...validation.combine import mixture_moments
from ..mixture.problem import HyperparameterProblem
from .chain import Params


class Observations(NamedTuple):
    """For each of S draws: f, log p(y | f), and the mean and variance of y given f.

    Each tensor has shape (S, ..., n), with the chains concatenated.
    """

    latent: Tensor
    log_prob: Tensor
    mean: Tensor
    variance: Tensor
    laws: tuple[Law, ...]  # one for all the draws, or one for each

    @property
    def tensors(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The four tensors, without the laws."""
        return self[:4]

    @staticmethod
    def at(density: Density, latent: Tensor) -> "Observations":
        """Evaluate one density at all the draws in `latent`."""
        parts = density.log_prob(latent), *density.conditional_moments(latent)
        log_prob, mean, variance = (part.expand_as(latent) for part in parts)
        return Observations(latent, log_prob, mean, variance, (cast(Law, density.law),))

    @staticmethod
    def of(problem: Problem, hyper: HyperparameterProblem | None, draws: Params) -> "Observations":
        """Evaluate each draw under the likelihood at that draw's hyperparameters."""
        latent = draws["latent"].flatten(0, 1)
        if hyper is None or not hyper.space.moves_likelihood:
            return Observations.at(problem.density, latent)
        each = [
            Observations.at(hyper.problem(point, problem.prior).density, f)
            for point, f in zip(draws["point"].flatten(0, 1), latent, strict=True)
        ]
        columns = zip(*(draw.tensors[1:] for draw in each), strict=True)
        log_prob, mean, variance = map(torch.stack, columns)
        return Observations(latent, log_prob, mean, variance, tuple(draw.laws[0] for draw in each))

    def moments(self, log_weights: Tensor) -> tuple[Marginals, Marginals]:
        """Return the moments of f and the moments of y, under these weights of the draws."""
        latent = mixture_moments(log_weights, Marginals(self.latent, self.latent.new_zeros(())))
        return latent, mixture_moments(log_weights, Marginals(self.mean, self.variance))

    def terms(self, rows: Tensor, log_weights: Tensor | None = None) -> list[Term]:
        """Return the predictive distribution of y at the masked rows, by default unweighted."""
        latent, laws, zero = self.latent, self.laws, self.latent.new_zeros(())
        if log_weights is None:
            log_weights = (zero - math.log(len(latent))).expand(len(latent), *[1] * rows.dim())
        if len(laws) == 1:
            terms = [Term(laws[0], Marginals(latent, zero), log_weights)]
        elif (law := laws[0].stacked(laws, latent.dim() - 1)) is not None:
            terms = [Term.of(law, Marginals(latent, zero)).weighted(log_weights)]
        else:
            each = zip(laws, latent, log_weights, strict=True)
            terms = [Term.of(law, Marginals(f, zero)).weighted(log) for law, f, log in each]
        return [term.only(rows) for term in terms]

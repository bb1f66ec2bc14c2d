"""What each draw says about the observations."""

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
    """Each tensor is (S, ..., n), with the chains end to end."""

    latent: Tensor
    log_prob: Tensor
    mean: Tensor
    variance: Tensor
    laws: tuple[Law, ...]  # one for all the draws, or one for each

    @property
    def tensors(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """All but the laws."""
        return self[:4]

    @staticmethod
    def at(density: Density, latent: Tensor) -> "Observations":
        """Under one density."""
        parts = density.log_prob(latent), *density.conditional_moments(latent)
        log_prob, mean, variance = (part.expand_as(latent) for part in parts)
        return Observations(latent, log_prob, mean, variance, (cast(Law, density.law),))

    @staticmethod
    def of(problem: Problem, hyper: HyperparameterProblem | None, draws: Params) -> "Observations":
        """Under the density of each draw's hyperparameters."""
        latent = draws["latent"].flatten(0, 1)
        if hyper is None or not hyper.space.moves_likelihood:
            return Observations.at(problem.density, latent)
        each = [
            Observations.at(hyper.problem(point, problem.prior).density, own)
            for point, own in zip(draws["point"].flatten(0, 1), latent, strict=True)
        ]
        columns = zip(*(own.tensors[1:] for own in each), strict=True)
        log_prob, mean, variance = map(torch.stack, columns)
        return Observations(latent, log_prob, mean, variance, tuple(own.laws[0] for own in each))

    def moments(self, log_weights: Tensor) -> tuple[Marginals, Marginals]:
        """Of f, and of y."""
        latent = mixture_moments(log_weights, Marginals(self.latent, self.latent.new_zeros(())))
        return latent, mixture_moments(log_weights, Marginals(self.mean, self.variance))

    def terms(self, rows: Tensor, log_weights: Tensor | None = None) -> list[Term]:
        """The distribution of y at the rows of a mask. By default the weights are equal."""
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

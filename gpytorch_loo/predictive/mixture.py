"""One model's left-out distribution of each y, with the y itself."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from ..gaussian.base import Marginals
from ..gaussian.features import spans
from ..likelihoods.laws import Law, NormalLaw, Support, TableLaw, entries_at
from ..storage import UserCode
from ..workers import tick

_NODES = 64  # about as many as an integral has at a time


@dataclass(frozen=True)
class Term:
    """`latent` and `log_weights` broadcast to (K, ..., n), and the law has no axis for the K.

    Any axes before those of y are summed over.
    """

    law: Law
    latent: Marginals
    log_weights: Tensor
    rows: Tensor | None = None  # the index of its rows, if it does not have them all

    @staticmethod
    def of(law: Law, latent: Marginals) -> "Term":
        """A single Gaussian for each row."""
        mean, variance = (part.detach().unsqueeze(0) for part in latent)
        return Term(law, Marginals(mean, variance), mean.new_zeros(()))

    def weighted(self, log_weights: Tensor) -> "Term":
        """For one that has all the rows."""
        return replace(self, log_weights=self.log_weights + log_weights)

    def only(self, mask: Tensor) -> "Term":
        """Without weight at the other rows, and where it can be, without their entries."""
        n, term = mask.shape[-1], self.weighted(mask.to(self.log_weights).log())
        index = mask.reshape(-1, n).any(0).nonzero().squeeze(1)
        if len(index) in (0, n) or (law := self.law.at_rows(index, n)) is None:
            return term
        mean, variance, log = (entries_at(p, index, n) for p in (*term.latent, term.log_weights))
        return Term(law, Marginals(mean, variance), log, index)

    def add_cdf_(self, total: Tensor, values: Tensor) -> None:
        """Add its share of P(y <= values) to `total`. Both are (V, ..., n)."""
        values = values if self.rows is None else values[..., self.rows]
        *parts, _ = torch.broadcast_tensors(*self.latent, self.log_weights, values[:1])
        size, extra = parts[0][0].numel() * _NODES, parts[0].dim() - values.dim() + 1
        share = torch.zeros_like(values)
        for some in spans(len(parts[0]), size, values.device, least=1):
            mean, variance, log_weights = (part[some] for part in parts)
            for run in spans(len(values), mean.numel() * _NODES, values.device, least=1):
                own = values[run].unflatten(0, (-1, *[1] * extra))
                latent = Marginals(*(p.expand(len(own), *p.shape) for p in (mean, variance)))
                terms = self.law.cdf(own, latent) * log_weights.exp()
                share[run] += (
                    terms.masked_fill(log_weights == -math.inf, 0).flatten(1, extra).sum(1)
                )
        if self.rows is None:
            total += share
        else:
            total.index_add_(-1, self.rows, share)

    def state(self) -> tuple[Any, ...]:
        """In built-in types and tensors."""
        return self.law.state(), *self.latent, self.log_weights, self.rows

    @staticmethod
    def from_state(state: tuple[Any, ...]) -> "Term":
        """The inverse of `state`."""
        law, mean, variance, log_weights, rows = state
        return Term(Law.from_state(law), Marginals(mean, variance), log_weights, rows)


@dataclass(frozen=True)
class Predictive:
    """A mixture in the GP's units. Tensors are (..., n), or with `columns` (..., c, n)."""

    terms: tuple[Term, ...]
    y: Tensor  # in the GP's units, and NaN where it is missing
    columns: bool = False
    linear: tuple[Tensor, Tensor] | None = None  # the offset and slope to the user's units
    warp: UserCode | None = None  # or any other way there, for values (..., n, c)
    censoring: Tensor | None = None  # see `Law.censoring`; None if no y is censored
    targets: Tensor | None = None  # y in the user's units, if those are others
    keys: Tensor | None = None  # a number for each row of x, by which to know it again

    @property
    def support(self) -> Support:
        """In the GP's units."""
        return self.terms[0].law.support

    @property
    def kind(self) -> str:
        """Whether its scores are densities or probabilities."""
        return "discrete" if self.support.discrete else "continuous"

    @property
    def observed(self) -> Tensor:
        """y as the user gave it, with labels from 0."""
        return self.y if self.targets is None else self.targets

    @property
    def anchor(self) -> Tensor:
        """y, with the median where it is missing."""
        return self.y.where(~self.y.isnan(), self.y.nanmedian(-1, keepdim=True).values)

    @property
    def normal(self) -> Marginals | None:
        """Its moments, if it is a single Gaussian."""
        term, *others = self.terms
        if others or not isinstance(term.law, NormalLaw) or term.log_weights.dim():
            return None
        mean, variance = (part[0] for part in term.latent)
        return Marginals(mean, variance + term.law.parameters[0])

    def cdf(self, values: Tensor) -> Tensor:
        """P(y <= values), for (V, ..., n) values that are whole if y is."""
        lower, upper, *_ = self.support
        below, above = values < lower, values >= upper
        stand_in = self.y.nan_to_num(0)
        inside = values.where(~(below | above | values.isnan()), stand_in)
        total = torch.zeros_like(inside)
        for term in self.terms:
            term.add_cdf_(total, inside)
            tick(len(values))
        below |= (values == lower) & total.isnan()  # the end may have mass, or no value at all
        total = total.clamp(0, 1).masked_fill(below, 0).masked_fill(above, 1)
        return total.masked_fill(values.isnan(), math.nan)

    def chances(self) -> Tensor:
        """Of each label, on a first axis."""
        if isinstance(law := self.terms[0].law, TableLaw):
            return torch.stack(law.parameters)
        edges = [torch.full_like(self.y, k) for k in range(-1, int(self.support.upper) + 1)]
        return self.cdf(torch.stack(edges)).diff(dim=0)

    def to_user(self, values: Tensor) -> Tensor:
        """(V, ..., n) values in the user's units."""
        if self.linear is not None:
            return self.linear[0] + self.linear[1] * values
        if self.warp is None:
            return values
        warp, rows = self.warp.on(values.device), values if self.columns else values.unsqueeze(-2)
        return torch.stack([warp(part.mT).mT for part in rows]).view_as(values)

    def reverses(self) -> Tensor:
        """Where the user's y falls as the GP's rises."""
        return self.rise(self.anchor.unsqueeze(0))[0] < 0

    def rise(self, values: Tensor) -> Tensor:
        """How the user's y changes over a small step up from (V, ..., n) values."""
        return self.to_user(values + 1e-6 * (1 + values.abs())) - self.to_user(values)

    def state(self) -> dict[str, Any]:
        """In built-in types and tensors."""
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        terms = tuple(term.state() for term in self.terms)
        return state | {"terms": terms, "warp": self.warp and self.warp.state()}

    @staticmethod
    def from_state(state: dict[str, Any]) -> "Predictive":
        """The inverse of `state`."""
        terms, warp = tuple(map(Term.from_state, state["terms"])), state["warp"]
        return replace(Predictive(**state), terms=terms, warp=warp and UserCode.from_state(warp))

"""The posterior that `infer` returns, and the questions that it answers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .adapters.forecast import finished
from .adapters.groups import group_names
from .adapters.lists import Rows
from .errors import ReliabilityWarning, UnsupportedModelError, warn
from .hyperparameters.mixture import Mixture
from .inference.exact import Exact
from .marginals.kinds import require_kind
from .mcmc.sampled import Sampled
from .options import Options, require_one_latent
from .parts.base import Part, Request, Where
from .parts.fitted import Fitted
from .results import report
from .results.densities import MarginalDensities
from .results.result import LOOResult
from .storage import read_format, with_format
from .workers import Workers, without_gradients

_KINDS: dict[str, Any] = {"fitted": Fitted, "mixture": Mixture, "sampled": Sampled}
_NOISE, _NOISE_SHARE = 0.5, 0.1  # a Monte Carlo error that is let pass: in nats, or of `se`


class Posterior:
    """A snapshot of a model's posterior, as `gloo.infer` returns it.

    Later changes to the model or the data do not reach it. Tensors are float64, on the model's
    device; `...` is the model's batch shape. With several outputs or classes, the moments get a
    last axis. A variational model's posterior is that at the optimum of its ELBO. Where the
    hyperparameters are integrated, moments and predictions are those of the mixture.
    """

    def __init__(self, parts: Sequence[Part], workers: Workers) -> None:
        self._parts, self._workers = tuple(parts), workers
        self._rows = Rows([part.problem for part in parts])

    @property
    def mean(self) -> Tensor:
        """The latent mean at each training input: (..., n)."""
        return self._rows.moments([part.marginals.mean for part in self._parts])

    @property
    def variance(self) -> Tensor:
        """The latent variance at each training input: (..., n)."""
        return self._rows.moments([part.marginals.variance for part in self._parts])

    @property
    def log_evidence(self) -> Tensor | None:
        """log p(y), or the method's approximation to it: (...). None for draws.

        It is given the hyperparameters, without their prior, unless a design integrates them out.
        """
        terms = [own for part in self._parts if (own := part.log_evidence) is not None]
        return sum(terms[1:], terms[0].clone()) if len(terms) == len(self._parts) else None

    @property
    def converged(self) -> bool:
        """Whether inference reached its tolerance, or its chains mixed, for every model."""
        return all(part.converged for part in self._parts)

    @property
    @without_gradients()
    def hyperparameters(self) -> dict[str, Tensor]:
        """The S values that are mixed, on a first axis, under the names that Pyro gives them."""
        listed = len(self._parts) > 1
        return {
            f"models.{index}." * listed + name: values
            for index, part in enumerate(self._parts)
            for name, values in part.hyperparameters.items()
        }

    @property
    def weights(self) -> Tensor | list[Tensor | None] | None:
        """Their posterior weights, (S, ...), or None if they are fixed. A list has each model's."""
        each = [part.weights for part in self._parts]
        return each[0] if len(each) == 1 else each

    @property
    def diagnostics(self) -> dict[str, float] | None:
        """The chains' largest split "r_hat", least "ess" and "divergences". None without chains."""
        if not (each := [own for part in self._parts if (own := part.diagnostics)]):
            return None
        r_hat, ess, divergences, _ = zip(*each, strict=True)
        return {"r_hat": max(r_hat), "ess": min(ess), "divergences": sum(divergences)}

    def predict(self, x: Any) -> MultivariateNormal:
        """The joint latent distribution at new inputs, (..., m, d). Gradients reach `x`.

        For a mixture or draws, it is the Gaussian with their mean and covariance.
        """
        latent = self._rows.prediction([part.predict(x) for part in self._parts])
        return latent.distribution(torch.float64)

    @without_gradients()
    def marginals(
        self,
        kind: str,
        x: Any = None,
        *,
        y: Any = None,
        likelihood_kwargs: Mapping[str, Any] | None = None,
    ) -> MarginalDensities:
        """The density of each latent value (Vehtari et al. 2016, section 2.5).

        Args:
            kind: "gaussian"; "local", the cavity times the likelihood; or a global correction of
                that: "fact", or "tk", "cm" or "cm2" under Laplace, or "full" or "1step" under EP.
            x: New inputs, (..., m, d), where "local" is "gaussian". By default the training inputs.
            y, likelihood_kwargs: Observations at the new inputs, for `log_predictive`.

        Warns:
            ReliabilityWarning: Some points are flagged.
        """
        part, *others = self._parts
        require_kind(kind, part.site_rule, "kind")
        require_one_latent(part.problem)
        if others or part.problem.units.stacked:
            raise UnsupportedModelError(
                "`marginals` takes a model of one output. Call gloo.infer on each model of a list, "
                "or use `predict`, which is exact for Gaussian noise."
            )
        if (x is None and y is not None) or (y is None and likelihood_kwargs is not None):
            raise ValueError("y needs its inputs x, and likelihood_kwargs needs its y. Pass both.")
        if x is not None and not part.problem.given(x)[0].shape[-2]:
            raise ValueError(
                "x has no rows. Pass at least one input, or None for the training ones."
            )
        where = None if x is None else Where(x, y, likelihood_kwargs)
        result, alarms = part.densities(kind, where, self._workers)
        if alarms:
            warn(ReliabilityWarning(" ".join(alarms)))
        return replace(result, flagged=result.flagged | (not self.converged))

    def loo(
        self,
        *,
        method: str = "auto",
        marginals: str | None = None,
        groups: Any = None,
        max_refits: int | None = None,
        reweight: bool = True,
        truncation: float | None = None,
        interval: float | None = None,
    ) -> LOOResult:
        """Leave-one-out cross-validation.

        Args:
            method: "cavity" removes each point's site from the posterior (Vehtari et al. 2016,
                sections 3.4 and 3.5). "exact" does again without the point what `infer` did,
                hyperparameter step included. "is" and "psis" reweight draws (section 3.6). "auto"
                corrects the cavities, or under MCMC takes "psis", and computes the doubtful
                points exactly. "quadrature" and "truncated_quadrature" divide each marginal by
                its likelihood (section 3.7).
            marginals: A kind, as in `Posterior.marginals`: for the quadratures, where it is "local"
                by default, or for the predictions of "exact".
            groups: A label for each row, such as an integer or a string. Each point is then
                predicted from the data outside its group.
            max_refits: The most points, or groups, that "auto" computes exactly for each model,
                worst first. The other doubtful ones are flagged. By default there is no limit.
            reweight: Whether importance weights take each point out of the posterior of
                integrated hyperparameters (section 3.2). Without them, `elpd` is optimistic.
            truncation, interval: "truncated_quadrature" caps its weights at 1 / `truncation` times
                their integral within `interval` standard deviations of the mode: 1e-4 and 6.

        Warns:
            ReliabilityWarning: Some points are flagged, the Monte Carlo error is large, the model
                is too flexible for quadrature, or a variational model's own q predicts worse than
                the one that was scored.
        """
        options = Options.of_loo(method, marginals, max_refits, reweight, truncation, interval)
        return self._assess(options, groups)

    def waic(
        self, *, form: str = "variance", marginals: str = "local", reweight: bool = True
    ) -> LOOResult:
        """The widely applicable information criterion, on the scale of `elpd` (section 3.8).

        It has no left-out distributions, so the result's moments are those of the cavities or PSIS.

        Args:
            form: "variance" or "gibbs".
            marginals: A kind, as in `Posterior.marginals`. MCMC uses its draws instead.
            reweight: For integrated hyperparameters, whether to reweight the WAIC of each value as
                `loo` does, or to take the cumulants of the integrated marginals, as MCMC does.

        Warns:
            ReliabilityWarning: Some points are flagged, or the model is too flexible for WAIC.
        """
        return self._assess(Options("waic", marginals, reweight=reweight, form=form), None)

    @without_gradients()
    def _assess(self, options: Options, groups: Any) -> LOOResult:
        labels, partitions = self._rows.partitions(groups)
        pairs = list(zip(self._parts, partitions, strict=True))
        for part, partition in pairs:
            options.require_possible(part.problem, part.site_rule, part.sampled, partition)
        answers = [
            _assessed(part, options, options.request(own, self._workers)) for part, own in pairs
        ]
        result = self._rows.result([result for result, _ in answers], labels)
        if labels is not None:
            result = replace(result, _group_names=group_names(groups, labels))
        # Inference has already warned about its own failure.
        told = result._doubts["convergence"] & (not self.converged)
        fresh = {why: mask & ~told for why, mask in result._doubts.items()}
        alarms = report.doubts(fresh, result._groups) + [text for _, own in answers for text in own]
        if result.mc_error is not None and self.converged:
            allowed = (_NOISE_SHARE * result.se.nan_to_num(0, 0)).clamp_min(_NOISE)
            if bool((result.mc_error > allowed).any()):
                alarms.append(report.noise(float(result.mc_error.max())))
        if alarms:
            warn(ReliabilityWarning(" ".join(alarms)))
        return result

    def __repr__(self) -> str:
        if (evidence := self.log_evidence) is None:
            value = "None"
        else:
            value = f"batch of {tuple(evidence.shape)}" if evidence.dim() else f"{evidence:.3f}"
        names = ", ".join(dict.fromkeys(part.name for part in self._parts))
        return (
            f"Posterior(inference={names!r}, n={len(self._rows)}, "
            f"log_evidence={value}, converged={self.converged})"
        )

    def __getstate__(self) -> dict[str, Any]:
        return with_format({"parts": [part.state() for part in self._parts], **vars(self._workers)})

    @without_gradients()
    def __setstate__(self, state: dict[str, Any]) -> None:
        state = read_format(state, "Posterior")
        parts = [_KINDS[part["kind"]].from_state(part) for part in state["parts"]]
        Posterior.__init__(self, parts, Workers(state["n_jobs"], state["progress"]))


def _assessed(part: Part, options: Options, request: Request) -> tuple[LOOResult, list[str]]:
    """One model's result, with the paper's rule of thumb if the method rests on its marginals."""
    result, alarms = part.loo(request)
    draws, kind = part.sampled[0], request.marginals
    forecast = finished(part.problem, result)
    result = replace(result, _method=options.describe(draws), _forecasts=(forecast,))
    is_cavity = kind == "local" or isinstance(part.site_rule, Exact)
    if kind is None or request.method == "exact" or (request.method == "quadrature" and is_cavity):
        return result, alarms
    plain = Request("psis" if draws else "cavity", request.partition, workers=request.workers)
    sound, _ = part.loo(plain)
    parameters = torch.maximum(result._training, sound._training) - sound.pointwise
    note, fails = report.flexibility(parameters, result._where_observed().sum(-1))
    if draws and not fails and bool((sound._doubts["pareto"] | sound._doubts["reach"]).any()):
        note, fails = report.UNREACHED, True
    return replace(result, _notes=(*result._notes, note)), alarms + [note] * fails

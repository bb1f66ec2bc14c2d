"""A result in words."""

import torch
from torch import Tensor

DOUBTS = {
    "convergence": "The score of {points} rests on inference that did not converge.",
    "refit": (
        "The refit did not converge for {points}. Allow it more steps, with "
        "inference=gloo.EP(max_steps=...), or likewise gloo.Laplace or gloo.Variational."
    ),
    "cavity": (
        "The cavity is improper or nearly so at {points}, which happens when outliers conflict. "
        "A stand-in that ignores the negative sites is used there. To refit instead, use "
        "method='auto' without max_refits."
    ),
    "capped": (
        "The cavity's error may matter at {points}, which `max_refits` left out of the refits. "
        "Raise or remove max_refits, or use method='exact'."
    ),
    "weights": (
        "Too few values of the hyperparameters carry the importance weights at {points}. Use "
        "k-fold, which redoes the hyperparameter step: method='exact', groups=torch.arange(n) % 10."
    ),
    "fold": (
        "The hyperparameter step did not converge, or gave an unsound design, without {points}. "
        "Allow it more steps or draws, or use narrower priors."
    ),
    "tail": (
        "The density of {points} comes from the far tail of the fold's hyperparameters, so it is "
        "too low. Use hyperparameters='grid' or more draws, or a likelihood that allows outliers."
    ),
    "pareto": (
        "Importance sampling is unreliable at {points}: the weights have a heavy tail. To sample "
        "those folds instead, use method='auto' without max_refits."
    ),
    "reach": (
        "Importance sampling is optimistic at {points}: the draws do not reach where f would be "
        "without them. To sample those folds instead, use method='auto' without max_refits."
    ),
    "chains": (
        "The fold's own chains did not mix, or leave a Monte Carlo error above 0.2, at {points}. "
        "Raise num_samples and warmup in gloo.MCMC(...). For a far outlier, or a likelihood far "
        "narrower than the prediction, use inference='ep'."
    ),
    "stand-in": (
        "The cavity is improper or nearly so at {points}, so the marginal there rests on a "
        "stand-in. Use loo(method='auto'), or inference='mcmc'."
    ),
    "divergence": (
        "Q-LOO's integral diverges at {points}, where the likelihood falls faster than the "
        "Gaussian marginal, so the score is -inf. Use marginals='local', or "
        "method='truncated_quadrature'."
    ),
    "growth": (
        "The correction's tail grows at {points}, so the density has no reliable normaliser. Use "
        "'local' marginals, or inference='mcmc'."
    ),
    "correction": (
        "The correction is undefined or too rough to interpolate at {points}, as happens when "
        "outliers give the posterior several modes. Use 'local' marginals, or inference='mcmc'."
    ),
    "rounding": (
        "Rounding reaches the third decimal at {points}: the likelihood is over a million times "
        "narrower than the prior. Raise the noise, or lower the output scale."
    ),
    "quadrature": (
        "The predictive density could not be integrated accurately at {points}. Check those "
        "observations, and that the likelihood is finite and continuous in f."
    ),
}
FLAGGED = "`flagged` marks the points that are not to be trusted."
UNREACHED = (
    "Importance sampling fails for these draws, so p_eff is unknown, and this estimator is "
    "optimistic for the same reason. Use loo(method='auto')."
)
FIXED = "Hyperparameters were held fixed. If they were fitted to these data, elpd is optimistic."
MAX_K = 0.7  # of the importance weights' Pareto tail
_FEW_GROUPS = 10
_MAX_ROWS, _MAX_MODELS, _MAX_NAMES = 5, 10, 12


def doubts(points: dict[str, Tensor], groups: Tensor | None) -> list[str]:
    """For each reason that flags a point: where, why and what to do."""
    return [
        DOUBTS[reason].format(points=_name(mask, groups))
        for reason, mask in points.items()
        if mask.any()
    ]


def status(refitted: Tensor, flagged: Tensor, groups: Tensor | None) -> str:
    """What is flagged, and what was computed again."""
    first = FLAGGED if flagged.any() else "No point is flagged."
    return first + (f" Refitted: {_name(refitted, groups)}." if refitted.any() else "")


def cavities(refitted: Tensor, flagged: Tensor, error: Tensor | None) -> str:
    """How far the cavities have been checked, to follow `status`."""
    if error is None:
        return " The cavity approximates a refit, and its error was not estimated."
    if (sound := ~refitted & ~flagged).any():
        which = "The other cavities" if (refitted | flagged).any() else "The cavities"
        return (
            f" {which} were corrected where that mattered; the worst was off by an estimated "
            f"{float(error[sound].max()):.2g} nats."
        )
    return "" if flagged.any() else f" The worst cavity was off by {float(error.max()):.2g} nats."


def treatment(how: str, fixed: list[str], redone: bool = False, optimistic: bool = False) -> str:
    """What was done with the hyperparameters that have priors, and which others there are."""
    text = f"Hyperparameters were {how}{', again in each fold' * redone}."
    if optimistic:
        text += " They have seen the left-out data, so elpd is optimistic."
    if fixed:
        more = len(fixed) - _MAX_NAMES
        text += f" Held fixed: {', '.join(fixed[:_MAX_NAMES])}{f' and {more:,} more' * (more > 0)}."
    return text


def flexibility(parameters: Tensor, counted: Tensor) -> tuple[str, bool]:
    """The paper's rule of thumb, from each point's p_eff, and whether the model is past it."""
    share, large = float((parameters.sum(-1) / counted).max()), parameters > 0.2
    most = float(parameters.max())
    text = (
        f"p_eff / n is {share:.1%}, and the largest p_eff of a point is {most:.0%}. This estimator "
        "starts to fail above 2% to 5%, or above 10% to 20% for one point"
    )
    if not (share > 0.05 or bool(large.any())):
        return f"{text}.", False
    rows = f", as at {_name(large, None)}" if bool(large.any()) else ""
    return f"{text}{rows}. Use loo(method='auto').", True


def estimator_fails(notes: tuple[str, ...]) -> bool:
    """Whether `flexibility` or `UNREACHED` has said so. A stored result has only their words."""
    return any(
        note == UNREACHED or (note.startswith("p_eff") and "Use loo" in note) for note in notes
    )


def is_optimistic(treatment: str | None) -> bool:
    """Whether the hyperparameters may have seen the left-out data, from the words on them."""
    return "optimistic" in (treatment or FIXED)


def few_groups(groups: int | None) -> list[str]:
    """The note on a standard error from so many."""
    few = groups is not None and groups < _FEW_GROUPS
    return [f"With only {groups} groups, the standard errors are themselves uncertain."] * few


def noise(error: float) -> str:
    """The warning for a large Monte Carlo error."""
    return f"The Monte Carlo error of elpd is large: {error:.2g} nats. Use more draws."


def gap(nats: float, matters: bool) -> str:
    """How far a variational model's own q is from the one that was scored."""
    if not matters:
        return f"The model's own q is {nats:,.2f} nats below the ELBO's optimum, which was scored."
    return (
        f"The model's own q is {nats:,.1f} nats below the ELBO's optimum, which was scored, so "
        "this describes a better model than the one you have. Train q further on the "
        "VariationalELBO. A NaturalVariationalDistribution gets there in a few steps of "
        "gpytorch.optim.NGD, and a mean-field q never does."
    )


def header(
    shape: tuple[int, ...], outputs: int | None, groups: int | None, inference: str, method: str
) -> str:
    """What was cross-validated, and how."""
    *batch, n = shape
    title = f"Leave-{'group' if groups else 'one'}-out cross-validation of {_count(n, 'point')}"
    title = f"WAIC of {_count(n, 'point')}" if method.startswith("WAIC") else title
    title += f" with {_count(outputs, 'output')}" if outputs else ""
    title += f" in {groups:,} groups" if groups else ""
    title += f", for a batch of {' x '.join(map(str, batch))} models" if batch else ""
    return f"{title}\nInference: {inference}. Method: {method}."


def table(
    estimates: dict[str, tuple[Tensor, Tensor]], average: tuple[Tensor, Tensor]
) -> list[list[str]]:
    """The estimates with their standard errors, under a row of titles."""
    if not average[0].dim():
        rows = [["", "Estimate", "SE"]]
        rows += [[name, f"{value:.2f}", f"{se:.2f}"] for name, (value, se) in estimates.items()]
        return [*rows, ["elpd / n", *(f"{part:.3f}" for part in average)]]
    columns = [part for pair in estimates.values() for part in pair]
    indices = columns[0].new_ones(columns[0].shape).nonzero().tolist()
    rows = [["Model", *(title for name in estimates for title in (name, "SE"))]]
    for index in indices[:_MAX_MODELS]:
        rows.append([str(index), *(f"{column[tuple(index)]:.2f}" for column in columns)])
    hidden = len(indices) - _MAX_MODELS
    return rows + [[f"and {hidden} more", *[""] * len(columns)]] * (hidden > 0)


def _name(mask: Tensor, groups: Tensor | None) -> str:
    count = int(mask.sum())
    if count == mask.numel() > 1:
        return "all points"
    where = mask.nonzero()
    name = _count(count, "point")
    if groups is not None:
        folds = torch.cat([where[:, :-1], groups[where[:, -1:]]], -1).unique(dim=0)
        name += f" in {_count(len(folds), 'group')}"
    rows = ", ".join(":".join(map(str, index)) for index in where[:_MAX_ROWS].tolist())
    kind = "model:row" if mask.dim() > 1 else f"row{'s' * (count > 1)}"
    return f"{name} ({kind} {rows}{', ...' * (count > _MAX_ROWS)})"


def _count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"

"""Q-LOO and TQ-LOO: a marginal over its own likelihood (Vehtari et al. 2016, section 3.7)."""

import math

import torch
from torch import Tensor

from ..gaussian.base import Marginals
from ..likelihoods.quadrature import Landmark, leading
from ..marginals.marginal import Marginal, Weighted
from .marginals import Scores, prediction_of

_FAR = (30.0, 1e2, 1e3, 1e4)  # standard deviations; the integrals end at the first
_NO_MASS = 15.0  # nats


def quadrature(marginal: Marginal) -> Scores:
    """Minus infinity, and flagged, where the integral diverges."""

    def without(f: Tensor, log_prob: Tensor) -> Tensor:
        return torch.zeros_like(log_prob) if marginal.tilted else -log_prob

    bottom, (training, unsure) = marginal.integrate(without), marginal.predictive
    pointwise = marginal.whole.log_value - bottom.log_value
    is_cavity, doubts = marginal.tilted and marginal.correction is None, marginal.doubts
    prediction = prediction_of(marginal, without, bottom, new_term=not is_cavity)
    if marginal.tilted:
        doubts = doubts | {"quadrature": unsure | bottom.unsure}
        return Scores(pointwise, doubts, training, prediction)
    diverges, cut_short = _tails(marginal, bottom)
    unsure = (unsure | bottom.unsure | cut_short) & ~diverges
    return Scores(
        pointwise.masked_fill(diverges, -math.inf),
        doubts | {"divergence": diverges, "quadrature": unsure},
        training,
        prediction.blanked(diverges),
    )


def _tails(marginal: Marginal, integral: Weighted) -> tuple[Tensor, Tensor]:
    """Where a Gaussian over the likelihood grows far out, and where the integral ends too soon."""
    mean, variance = marginal.base
    z = leading(mean.new_tensor([sign * far for far in _FAR for sign in (-1, 1)]), mean)
    log_ratio = -0.5 * z.square() - marginal.log_prob(mean + variance.sqrt() * z)
    near, *_, before, last = log_ratio.unflatten(0, (-1, 2))
    diverges = ((last > before) | (log_ratio == math.inf).any(0)).any(0)
    return diverges, (near > integral.log_value - _NO_MASS).any(0)


def truncated_quadrature(marginal: Marginal, constant: float, interval: float) -> Scores:
    """The weights 1 / p(y | f) stop at 1 / `constant` times their mean near the mode."""
    if constant == 0:
        return quadrature(marginal)
    nodes, _ = marginal.nodes(marginal.own_factor, marginal.whole)
    mode = _mode(marginal, nodes, marginal.whole.latent)
    reach = interval * marginal.whole.latent.variance.sqrt()

    def near(f: Tensor, log_prob: Tensor) -> Tensor:
        ratio = torch.zeros_like(log_prob) if marginal.tilted else -log_prob
        return ratio.masked_fill((f - mode).abs() > reach, -math.inf)

    level = marginal.integrate(near, Landmark(mode, reach / 3))
    floor = math.log(constant) - (level.log_value - marginal.whole.log_value)

    def weights(f: Tensor, log_prob: Tensor) -> Tensor:  # times the floor, which may be infinite
        capped = (floor - log_prob).clamp_max(0)
        return (log_prob + capped).nan_to_num(-math.inf) if marginal.tilted else capped

    top = marginal.integrate(lambda f, log_prob: weights(f, log_prob) + log_prob)
    bottom, (training, unsure) = marginal.integrate(weights), marginal.predictive
    unsure = unsure | level.unsure | top.unsure | bottom.unsure
    return Scores(
        top.log_value - bottom.log_value,
        marginal.doubts | {"quadrature": unsure},
        training,
        prediction_of(marginal, weights, bottom),
    )


def _mode(marginal: Marginal, nodes: Tensor, latent: Marginals) -> Tensor:
    """The best node, and then the best of ever closer values around it."""
    offsets = leading(torch.linspace(-1, 1, 9, dtype=nodes.dtype, device=nodes.device), latent.mean)
    step = latent.variance.sqrt()
    for _ in range(8):
        best = marginal.log_density(nodes).nan_to_num(-math.inf).argmax(0, keepdim=True)
        mode = nodes.gather(0, best)[0]
        nodes, step = mode + step * offsets, step / 4
    return mode

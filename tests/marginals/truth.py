"""Marginals of a few latent values, by dense integration and by the textbook formulas."""

import functools

import gpytorch
import numpy as np
import torch

import gpytorch_loo as gloo
from tests.models import Prior, double, rbf
from tests.oracles import squared_exponential
from tests.problems import student

LAPLACE, EP = ["tk", "cm", "cm2", "fact"], ["full", "1step", "fact"]
GLOBAL = [("laplace", kind) for kind in LAPLACE] + [("ep", kind) for kind in EP]
ALL = [*GLOBAL, *((m, kind) for m in ("laplace", "ep") for kind in ("gaussian", "local"))]


class Tiny:
    """Two or three points with correlations of 0.8 to 0.96, and one new input."""

    def __init__(self, family, n):
        self.x, self.new = double([0.0, 0.3, 0.65][:n]).view(-1, 1), double([[0.45]])
        self.likelihood, y, self.scale = {
            "probit": (gpytorch.likelihoods.BernoulliLikelihood(), [1, 1, 1], 9.0),
            "poisson": (gloo.likelihoods.PoissonLikelihood(), [0, 1, 0], 4.0),
            "student_t": (student(0.5, 3.0), [0.8, -0.3, 1.1], 1.0),
        }[family]
        self.family, self.y = family, double(y[:n])

    def infer(self, method, **options):
        model = Prior(rbf(1.0, self.scale))
        return gloo.infer(model, self.likelihood, self.x, self.y, inference=method, **options)

    def log_prob(self, f):
        if self.family == "probit":
            return torch.special.log_ndtr(f)
        with torch.no_grad() if not f.requires_grad else torch.enable_grad():
            return self.likelihood.double().forward(f).log_prob(self.y)

    def density(self, point, grid):
        """The true marginal at an input, on an even grid."""
        joint = squared_exponential(torch.cat([point.view(1, 1), self.x]), 1.0, self.scale)
        cross = joint[0, 1:] / joint[0, 0]
        values, vectors = torch.linalg.eigh(joint[1:, 1:] - torch.outer(cross, joint[0, 1:]))
        root = (vectors * values.clamp_min(0).sqrt())[:, values > 1e-9]
        z = torch.cartesian_prod(*[torch.linspace(-6, 6, 25).double()] * root.shape[1])
        z = z.view(len(z), -1)
        terms = self.log_prob(grid[:, None, None] * cross + z @ root.T).sum(-1)
        logs = (terms - 0.5 * z.square().sum(-1)).logsumexp(-1) - 0.5 * grid.square() / joint[0, 0]
        return logs.softmax(0) / (grid[1] - grid[0])

    def distance(self, marginals, row, point):
        """In total variation."""
        grid, truth = true_marginal(self.family, len(self.y), float(point))
        own = marginals.grid[row], marginals.log_density[row].exp()
        ours = double(np.interp(grid, *own, left=0, right=0))
        return 0.5 * torch.trapezoid((ours - truth).abs(), grid)

    def by_formula(self, method, kind, grid):
        """The first row's log density, with explicit inverses and Gauss-Hermite quadrature."""
        posterior = self.infer(method)
        mean, joint = posterior.mean, posterior.predict(self.x).covariance_matrix
        inverse = squared_exponential(self.x, 1.0, self.scale).inverse()
        precision, shift = (joint.inverse() - inverse).diag(), joint.inverse() @ mean
        cross = joint[0] / joint[0, 0]
        rest = (joint - torch.outer(cross, joint[0]))[1:, 1:]
        z, weights = (double(part) for part in np.polynomial.hermite_e.hermegauss(120))
        logs = []

        def log_ratio(f):
            return self.log_prob(f) - shift * f + 0.5 * precision * f.square()

        for value in grid:
            f = (mean + cross * (value - mean[0])).requires_grad_()
            (slope,) = torch.autograd.grad(log_ratio(f).sum(), f, create_graph=True)
            bend = -torch.autograd.grad(slope.sum(), f)[0][1:]
            f, slope = f.detach(), slope.detach()[1:]
            own, level = log_ratio(f)[0].detach(), log_ratio(f)[1:].detach()
            if kind in ("fact", "1step"):
                offsets = z[:, None] * torch.cat([double([0]), rest.diag().sqrt()])
                terms = (log_ratio(f + offsets) + (weights / weights.sum()).log()[:, None])[:, 1:]
                level, share, offsets = terms.logsumexp(0), terms.softmax(0), offsets[:, 1:]
            if kind == "1step":  # the Gaussian factor with the same three moments
                first = (share * offsets).sum(0)
                second = (share * (offsets - first).square()).sum(0)
                bend, slope = 1 / second - 1 / rest.diag(), first / second
                level = level - 0.5 * (second / rest.diag()).log() - 0.5 * first * slope
            total = level.sum()
            if kind != "fact":
                matrix = rest.inverse() + bend.diag()
                total += 0.5 * ((kind != "cm") * slope @ matrix.inverse() @ slope - matrix.logdet())
            logs.append(total + own - 0.5 * (value - mean[0]) ** 2 / joint[0, 0])
        return torch.stack(logs).log_softmax(0) - (grid[1] - grid[0]).log()


@functools.cache
def true_marginal(family, n, point):
    """A grid, and the true density on it of the latent value at an input of a `Tiny` problem."""
    tiny = Tiny(family, n)
    grid = torch.linspace(-6, 6, 161).double() * tiny.scale**0.5
    return grid, tiny.density(double(point), grid)

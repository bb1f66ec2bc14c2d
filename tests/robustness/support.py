"""Data, textbook answers and new processes."""

import os
import subprocess
import sys
from pathlib import Path

import gpytorch
import torch
from torch.distributions import Normal

from tests.models import Exact, double

NOISE = 0.15
REFUSAL = r"needs about .* [GM]iB"


def sample(n, columns=3, seed=7):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(n, columns, generator=generator, dtype=torch.float64)
    noise = torch.randn(n, generator=generator, dtype=torch.float64)
    return x, (2 * x[:, 0]).cos() + 0.5 * x[:, -1] + 0.4 * noise


def gaussian():
    likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
    likelihood.noise = double(NOISE)
    return likelihood


def regression(x, y, kernel=None, features=None):
    return Exact(x, y, gaussian(), kernel, None, features)


def evidence(model):
    return gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)


def covariance(first, second=None):
    """The default kernel of `tests.models`, written out."""
    differences = first.unsqueeze(1) - (first if second is None else second)
    return 2 * (-0.5 * differences.square().sum(-1)).exp()


def held_out(x, y, noise=NOISE, groups=None):
    """Each row's log density given the rows outside its group, by conditioning the Gaussian."""
    groups = torch.arange(len(y)) if groups is None else groups
    joint, scores = covariance(x) + double(noise).expand(len(y)).diag(), torch.empty_like(y)
    for group in groups.unique():
        out = groups == group
        cross = joint[~out][:, out]
        weights = torch.cholesky_solve(cross, torch.linalg.cholesky(joint[~out][:, ~out]))
        variance = joint.diagonal()[out] - (cross * weights).sum(0)
        scores[out] = Normal(y[~out] @ weights, variance.sqrt()).log_prob(y[out])
    return scores


def in_a_new_process(function, *arguments):
    """Call a function of a test module there, and return what it prints."""
    name = function.__name__
    code = f"from {function.__module__} import {name}; {name}(*{arguments!r})"
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"OMP_WAIT_POLICY": "PASSIVE"},  # spinning threads crawl on a busy machine
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout

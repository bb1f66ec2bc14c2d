"""`to_arviz` and `compare`, against whichever ArviZ is installed."""

import arviz
import numpy as np
import pytest

import gpytorch_loo as gloo
from tests import oracles
from tests.models import Exact, rbf
from tests.problems import problem

OLD = arviz.__version__.startswith("0.")


@pytest.mark.parametrize(
    ("weights", "method", "atol"),
    [("stacking", "stacking", 2e-3), ("pseudo-bma+", "BB-pseudo-BMA", 0.03)],
)
def test_differences_and_weights_are_arvizs(weights, method, atol):
    data = problem("gaussian", 60)[:3]
    results = {f"scale {size}": gloo.loo(Exact(*data, rbf(size))) for size in (0.1, 0.6, 2, 30)}
    ours = gloo.compare(results, weights=weights)
    exported = {name: result.to_arviz() for name, result in results.items()}
    theirs = arviz.compare(exported, method=method, **{"seed": 0} if OLD else {"round_to": "none"})
    assert list(ours.index) == list(theirs.index)
    assert list(ours) == ["elpd", "se", "p_loo", "elpd_diff", "se_diff", "weight", "flagged"]
    assert (ours["weight"] > 0.05).sum() > 1
    columns = ["elpd_loo", "p_loo"] if OLD else ["elpd", "p"]
    np.testing.assert_allclose(ours[["elpd", "p_loo"]], theirs[columns])
    np.testing.assert_allclose(ours["elpd_diff"], -theirs["elpd_diff"].abs())
    # ArviZ's variance is over n, and ours over n - 1.
    np.testing.assert_allclose(ours["se_diff"], theirs["dse"] * (60 / 59) ** 0.5)
    np.testing.assert_allclose(ours["weight"], theirs["weight"], 0, atol)
    assert f"{results['scale 2'].elpd:.2f}" in str(exported["scale 2"])


def test_pareto_k_goes_along():
    draws = {"likelihood.noise_covar.noise_prior": np.linspace(0.2, 0.21, 200)}
    result = gloo.loo(oracles.regression(), hyperparameters=draws)
    np.testing.assert_array_equal(result.to_arviz().pareto_k, result.pareto_k)

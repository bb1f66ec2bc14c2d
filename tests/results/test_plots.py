"""What the figures draw is what the results say."""

import dataclasses
import subprocess
import sys

import gpytorch
import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from matplotlib.figure import Figure
from scipy import stats

import gpytorch_loo as gloo
from gpytorch_loo import findings, plots
from tests.models import Exact, Prior, rbf
from tests.predictive.test_likelihoods import simulated
from tests.problems import KINDS, problem
from tests.tiers import quick_only


def drawn(plot, *arguments, **options):
    """The labelled artists, after rendering."""
    ax = Figure(layout="constrained").subplots()
    assert plot(*arguments, ax=ax, **options) is ax
    ax.figure.draw_without_rendering()
    handles, labels = ax.get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True)) | {"ax": ax}


@pytest.mark.parametrize("n", [15, 300])
def test_the_band_holds_all_of_a_uniform_sample_at_its_level(n):
    grid = np.linspace(0, 1, min(n, 100) + 1)
    lower, upper = plots._band(n, grid, 0.9)
    counts = (np.random.default_rng(1).random((2000, n, 1)) <= grid).sum(1)
    assert 0.88 < ((counts >= lower) & (counts <= upper)).all(1).mean() < 0.94


@pytest.mark.parametrize("stray", [[], [0.99], [0.0, 0.6, 0.99]])
def test_no_bin_of_the_calibration_curve_rests_on_a_stray_point(stray):
    chance = np.sort(np.r_[np.random.default_rng(0).beta(2, 20, 400).round(2), stray])
    bins = plots._bins(chance)
    assert np.bincount(bins).min() >= 5
    assert bins.max() >= 4
    assert (np.diff(bins) >= 0).all()
    assert (np.diff(bins)[np.diff(chance) == 0] == 0).all()


def test_pit_leaves_the_band_only_for_the_wrong_model():
    right, _ = simulated("poisson")
    artists = drawn(plots.pit, right)
    level, excess = artists["LOO-PIT"].get_data()
    assert excess[30] == pytest.approx(float((right.pit() <= level[30]).double().mean()) - 0.3)
    assert "Outside" not in artists
    wrong, _ = simulated("negative_binomial", scored_as="poisson", dispersion=1.5)
    assert len(drawn(plots.pit, wrong)["Outside"].get_xdata()) > 30


@pytest.mark.parametrize(
    "kind",
    quick_only(
        ["gaussian", "probit", "student_t", "poisson", "weibull", "ordinal", "gamma"], KINDS
    ),
)
def test_every_likelihood_has_its_figures(kind):
    x, y, likelihood, keywords = problem(kind)
    result = gloo.loo(Prior(), likelihood, x, y, inference="ep", likelihood_kwargs=keywords)
    assert "LOO-PIT" in drawn(plots.pit, result)
    artists = drawn(plots.predictions, result)
    if kind in ("probit", "logit", "ordinal"):
        assert sum(name.startswith("Class") for name in artists) == (4 if kind == "ordinal" else 1)
    else:
        ends = np.array(artists["90% interval"].get_segments())[..., 1].T
        np.testing.assert_allclose(ends, torch.stack(result.interval(0.9)), 1e-5)
        assert ("Censored: at least" in artists) == ("censored" in keywords)


def test_the_calibration_curve_has_the_frequency_of_each_bin():
    chance = np.repeat([0.1, 0.5, 0.9], 20)
    y = np.concatenate([np.arange(20) < hits for hits in (0, 13, 18)]).astype(float)
    ax = plots._calibration(Figure().subplots(), y, [1 - chance, chance], 0.9)
    line, _, (bars,) = ax.containers[0]
    np.testing.assert_allclose(np.array(line.get_data(), float), [[0.1, 0.5, 0.9], [0, 0.65, 0.9]])
    exact = [stats.binomtest(hits, 20).proportion_ci(0.9) for hits in (0, 13, 18)]
    np.testing.assert_allclose(np.array(bars.get_segments())[..., 1], exact, 0, 1e-9)


def test_influential_and_flagged_points_are_marked():
    x, y, likelihood, _ = problem("gaussian", 40)
    y[7] += 8
    result = gloo.loo(Exact(x, y, likelihood))
    flag = findings.ROUNDING(torch.arange(len(result.pointwise)) == 3)
    result = dataclasses.replace(result, _diagnostics=result._diagnostics.plus(flag))
    artists = drawn(plots.pointwise, result)
    assert 7 in artists["Influential"].get_offsets()[:, 0]
    assert artists["Flagged"].get_offsets().tolist() == [[3, float(result.pointwise[3])]]
    assert artists["ax"].texts[0].get_text() == "7"


def test_a_member_and_an_output_are_chosen():
    x, y = torch.rand(2, 3, 12, 2).double()
    result = gloo.loo(SingleTaskGP(x, y))
    artists = drawn(plots.predictions, result, member=2, output=1)
    points = np.concatenate([artists[name].get_offsets() for name in ("Observed", "Outside")])
    expected = torch.stack([result.mean[2, :, 1], y[2, :, 1]], 1)
    np.testing.assert_allclose(sorted(points.tolist()), sorted(expected.tolist()), 1e-9)
    for pattern, options in (("member must be", {"output": 0}), ("output must be", {"member": 0})):
        with pytest.raises(ValueError, match=pattern):
            drawn(plots.pit, result, **options)


def test_the_comparison_keeps_names_as_text():
    x, y, likelihood, _ = problem("gaussian")
    sizes = {r"$\nonsense$": 1.0, "_b": 9.0}
    results = {name: gloo.loo(Exact(x, y, likelihood, rbf(size))) for name, size in sizes.items()}
    table, artists = gloo.compare(results), drawn(plots.comparison, results)
    assert [label.get_text() for label in artists["ax"].get_yticklabels()] == list(table.index)
    ends = artists["1 SE"].get_segments()[1][:, 0]
    np.testing.assert_allclose(
        ends, table["elpd_diff"].iloc[1] + table["se_diff"].iloc[1] * np.array([-1, 1])
    )


@pytest.mark.slow
def test_the_extras_are_imported_only_when_used():
    code = "import sys, gpytorch_loo; assert not {'matplotlib', 'arviz'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_missing_extra_says_what_to_install(monkeypatch):
    result = gloo.loo(Exact(*problem("gaussian")[:2], gpytorch.likelihoods.GaussianLikelihood()))
    for name in ("matplotlib.pyplot", "arviz", "arviz_stats"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plots.pointwise(result)
    with pytest.raises(ImportError, match="pip install arviz"):
        result.to_arviz()

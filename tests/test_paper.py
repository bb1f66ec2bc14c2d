"""The quick form of `make paper`, on Ripley."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gpytorch_loo as gloo
from benchmarks.paper import cells
from benchmarks.paper.__main__ import main
from benchmarks.paper.figures import curve
from benchmarks.paper.models import Model
from benchmarks.paper.store import Store
from benchmarks.paper.subsets import Subsets, total_of
from benchmarks.paper.tables import TABLES, bias, difference
from tests import datasets
from tests.models import METHODS


def run(folder, *arguments):
    main(["--output", str(folder), *arguments])
    return (folder / "tables.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    run(folder, "--data", "ripley", "--tables", "laplace", "ep", "--figures", "laplace")
    return folder


@pytest.mark.parametrize(("method", "gpstuff"), [("laplace", -68.76), ("ep", -67.99)])
def test_a_fit_from_scratch_gives_gpstuffs_loo(folder, method, gpstuff):
    cavity = Model("ripley", method, Store(folder / "cells")).saved("cavity")
    assert sum(cavity["pointwise"]) == pytest.approx(gpstuff, abs=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_the_saved_mode_gives_the_evidence_that_was_found(folder, method):
    model = Model("ripley", method, Store(folder / "cells"))
    evidence = float(model.fitted()().log_evidence)
    assert evidence == pytest.approx(model.saved("mode")["log_evidence"], abs=1e-4)


def test_waic_fails_as_flexibility_grows_and_the_cavity_does_not(folder):
    model = Model("ripley", "laplace", Store(folder / "cells"))
    curves = {row.title: np.array(curve(row, model)) for row in TABLES["laplace"].rows}
    flexibility, waic = curves["WAIC_G, local"].T
    assert waic[flexibility.argmax()] > 1 > waic[flexibility.argmin()]
    assert abs(curves["LA-LOO"][:, 1]).max() < 1
    assert (folder / "flexibility-laplace.png").read_bytes().startswith(b"\x89PNG")


def test_a_second_run_computes_nothing(folder, capsys):
    assert "not computed" not in run(folder, "--data", "ripley", "--tables", "laplace", "ep")
    assert "Computing" not in capsys.readouterr().out


def test_a_cell_that_was_not_computed_says_so(folder):
    text = run(folder, "--saved-only", "--data", "ripley", "sonar")
    assert "| Q-LOO, Gaussian | diverges | not computed |" in text


def test_an_interrupted_cell_is_not_saved(tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    store = Store(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        store.ensure("a/b", interrupt)
    assert store.read("a/b") is None
    store.ensure("a/b", lambda: {"value": -math.inf})
    assert store.ensure("a/b", interrupt) == {"value": -math.inf}


def test_the_deviation_is_centred_on_the_mean_error():
    estimate, truth = {"pointwise": [1, 2, 6], "flagged": 1}, {"pointwise": [0, 0, 0]}
    assert difference(estimate, truth) == pytest.approx((9, math.sqrt(14)))
    assert bias(estimate, truth) == "9.00 (3.74) †"


def test_a_subsets_total_and_its_error_are_unbiased():
    rng = np.random.default_rng(0)
    influence = rng.lognormal(size=30)
    values, totals = influence * rng.normal(1, 1, size=30), []
    for seed in range(4000):
        subsets = Subsets(influence, seed)
        totals.append(total_of(values[subsets.order[:10]], subsets.chances(10)))
    estimates, errors = np.transpose(totals)
    assert abs(estimates.mean() - values.sum()) < 4 * estimates.std() / math.sqrt(4000)
    assert np.mean(errors**2) == pytest.approx(estimates.var(), rel=0.1)
    assert total_of(values[subsets.order], subsets.chances(30)) == pytest.approx((values.sum(), 0))


def test_bostons_totals_are_in_the_papers_units(tmp_path):
    model, y = Model("boston", "ep", Store(tmp_path)), pd.read_csv(datasets.HERE / "boston.csv").y
    model.ensure("cavity", lambda: {"pointwise": [0.0] * len(y)})
    cell = cells.read(model, "cavity")
    assert cell["pointwise"] == pytest.approx([-math.log(y.std())] * len(y))
    assert cell["elpd"] == pytest.approx(cell["pointwise"].sum())


@pytest.fixture
def twelve_rows(monkeypatch):
    case = datasets.load("ripley")
    small = replace(case, x=case.x[::21], y=case.y[::21])
    monkeypatch.setattr(datasets, "load", lambda name: small)
    return small


@pytest.mark.slow
def test_folds_with_ccd_agree_with_the_librarys_exact_loo(tmp_path, twelve_rows):
    text = run(tmp_path, "--data", "ripley", "--tables", "laplace-ccd", "--budget", "0")
    assert text.count("[2 folds]") == 4
    assert "| MCMC+PSIS | not computed |" in text
    model = Model("ripley", "laplace", Store(tmp_path / "cells"), budget=0)
    cells.compute(model, "exact-ccd-cm2")
    some = cells.read(model, "exact-ccd-gaussian")
    assert cells.read(model, "exact-ccd-cm2")["rows"] == some["rows"]
    cells.compute(replace(model, budget=1e9), "exact-ccd-gaussian")
    folds = cells.read(model, "exact-ccd-gaussian")
    exact = twelve_rows.integrate("laplace").loo(method="exact").pointwise
    assert folds["pointwise"] == pytest.approx(exact[folds["rows"]].tolist(), abs=1e-3)
    assert (folds["elpd"], folds["se"]) == (pytest.approx(sum(folds["pointwise"])), None)


@pytest.mark.slow
@pytest.mark.usefixtures("twelve_rows")
def test_the_samplers_cells_are_cut_to_the_budget(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "FEWEST_DRAWS", 40)
    monkeypatch.setattr(cells, "BRUTE_FORCE", gloo.MCMC(num_samples=8, warmup=2, num_chains=2))
    model = Model("ripley", "ep", Store(tmp_path), budget=450)
    model.ensure("inference", lambda: {"seconds": 1.0})
    cells.compute(model, "psis")
    assert cells.read(model, "psis")["draws"] == 80
    cells.compute(replace(model, budget=159), "exact-joint")
    assert cells.read(model, "exact-joint") is None
    cells.compute(replace(model, budget=160), "exact-joint")
    assert len(cells.read(model, "exact-joint")["rows"]) == 2

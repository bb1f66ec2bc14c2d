"""The quick form of `make paper`, on Ripley."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.paper import cells
from benchmarks.paper.__main__ import main
from benchmarks.paper.cells import Model
from benchmarks.paper.figures import curve
from benchmarks.paper.store import Store
from benchmarks.paper.tables import TABLES, bias, difference, subset

from . import datasets
from .models import METHODS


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
    cavity = Model("ripley", method, Store(folder / "cells")).read("cavity")
    assert sum(cavity["pointwise"]) == pytest.approx(gpstuff, abs=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_the_saved_mode_gives_the_evidence_that_was_found(folder, method):
    model = Model("ripley", method, Store(folder / "cells"))
    evidence = float(model._fitted()().log_evidence)
    assert evidence == pytest.approx(model.read("mode")["log_evidence"], abs=1e-4)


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


def test_a_subsets_bias_and_error_match_those_over_all_subsets():
    estimate, biases, squares = {"pointwise": [3.0, -10.0, 25.0, 7.0, 1.0]}, [], []
    for rows in itertools.combinations(range(5), 3):
        truth = {"rows": list(rows), "pointwise": [0.0] * 3}
        biases.append(difference(estimate, truth)[0])
        squares.append(float(subset(estimate, truth).split()[1]) ** 2)
    assert np.mean(biases) == pytest.approx(26)
    assert np.mean(squares) == pytest.approx(np.var(biases), rel=0.01)  # printed to three digits


@pytest.mark.slow
def test_folds_with_ccd_agree_with_the_librarys_exact_loo(tmp_path, monkeypatch):
    case = datasets.load("ripley")
    small = replace(case, x=case.x[::21], y=case.y[::21])
    monkeypatch.setattr(datasets, "load", lambda name: small)
    monkeypatch.setattr(cells, "DRAWS", 80)
    monkeypatch.setattr(cells, "WARMUP", 5)
    text = run(tmp_path, "--data", "ripley", "--tables", "laplace-ccd", "--budget", "0")
    assert text.count("[2 folds]") == 4
    assert "not computed" not in text
    model = Model("ripley", "laplace", Store(tmp_path / "cells"), budget=0)
    folds = model.read("exact-ccd-gaussian")
    exact = small.integrate("laplace").loo(method="exact").pointwise
    assert folds["pointwise"] == pytest.approx(exact[folds["rows"]].tolist(), abs=1e-3)
    assert model.compute("exact-ccd-cm2")["rows"] == folds["rows"]

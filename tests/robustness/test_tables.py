"""Tables are read by their names, and their nulls are found, whichever library made them."""

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch

import gpytorch_loo as gloo
from tests.models import Prior, Sites, close, double, rbf
from tests.robustness.support import NOISE, covariance, gaussian, held_out, sample

X, Y = sample(16)
NAMES, INDEX = ["dose", "age", "weight"], pd.Index([f"p{k}" for k in range(16)], name="patient")
FRAME, TARGET = pd.DataFrame(X.numpy(), INDEX, NAMES), pd.Series(Y.numpy(), INDEX)
SCALES = double([0.7, 1.5, 4.0])


def table(library, names, x=X):
    columns = {name: x[:, NAMES.index(name)].numpy().copy() for name in names}
    module = pytest.importorskip(library)
    return module.table(columns) if library == "pyarrow" else module.DataFrame(columns)


def anisotropic():
    return Prior(rbf(SCALES, ard_num_dims=3))


def score(x, y, model=None, **options):
    return gloo.loo(model or Prior(), gaussian(), x, y, inference="laplace", **options)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_predict_matches_columns_by_name(library):
    new = sample(5, seed=1)[0]
    posterior = gloo.infer(anisotropic(), gaussian(), table(library, NAMES), Y, inference="ep")
    weights = torch.linalg.solve(covariance(X / SCALES) + NOISE * torch.eye(16).double(), Y)
    predicted = posterior.predict(table(library, ["weight", "dose", "age"], new))
    close(predicted.mean, covariance(new / SCALES, X / SCALES) @ weights)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_inducing_points_are_matched_by_name(library):
    """With a point at every row, the low-rank prior is the dense one."""
    points = table(library, NAMES[::-1])
    result = score(table(library, NAMES), Y, anisotropic(), inducing_points=points)
    close(result.pointwise, held_out(X / SCALES, Y), atol=1e-5)


def test_new_training_data_are_matched_by_name():
    model = Sites("laplace", FRAME, Y, gaussian(), rbf(SCALES, ard_num_dims=3))
    model.variational_strategy.set_train_data(FRAME[NAMES[::-1]][:10], Y[:10])
    close(gloo.loo(model).pointwise, held_out(X[:10] / SCALES, Y[:10]))


def test_a_column_with_another_name_is_refused():
    posterior = gloo.infer(Prior(), gaussian(), FRAME, Y, inference="ep")
    with pytest.raises(ValueError, match="height"):
        posterior.predict(FRAME.rename(columns={"weight": "height"}))


def test_targets_with_a_permuted_index_get_a_warning_and_are_matched_by_position():
    with pytest.warns(gloo.ReliabilityWarning, match="index"):
        result = score(FRAME, TARGET.sort_values())
    close(result.pointwise, held_out(X, Y.sort().values))
    close(score(FRAME, TARGET.sort_values().loc[FRAME.index]).pointwise, held_out(X, Y))


def test_per_point_data_with_a_permuted_index_get_a_warning():
    options = {"likelihood_kwargs": {"censored": (TARGET > 1).sort_index()}, "inference": "laplace"}
    with pytest.warns(gloo.ReliabilityWarning, match="index"):
        gloo.infer(Prior(), gloo.likelihoods.WeibullLikelihood(), FRAME, Y.exp(), **options)


def with_a_null(kind):
    values = [None if row == 11 else row % 3 for row in range(16)]
    if kind == "masked":
        return np.ma.masked_array(np.arange(16) % 3, np.arange(16) == 11)
    if kind == "polars":
        return pytest.importorskip("polars").Series(values)
    if kind == "arrow":
        return pytest.importorskip("pyarrow").chunked_array([values[:7], values[7:]])
    return pd.Series(values, dtype=kind)


@pytest.mark.parametrize("argument", ["x", "y", "groups"])
@pytest.mark.parametrize("kind", ["masked", "polars", "arrow", "Float64", "UInt8", "category"])
def test_a_null_is_refused_with_its_row(kind, argument):
    with pytest.raises(ValueError, match=rf"{argument}\[11\b|row 11\b"):
        score(**{"x": X, "y": Y, argument: with_a_null(kind)})


@pytest.mark.parametrize("unit", ["datetime64[ms]", "timedelta64[ms]"])
@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_a_column_of_times_is_refused_by_name(library, unit):
    module = pytest.importorskip(library)
    columns = {"dose": X[:, 0].numpy().copy(), "visit": np.arange(16).astype(unit)}
    with pytest.raises(ValueError, match="visit"):
        score((module.table if library == "pyarrow" else module.DataFrame)(columns), Y)


def test_an_ordered_categorical_is_scored_in_the_order_of_its_categories():
    codes, levels = torch.bucketize(Y, double([-0.3, 0.6])), ["low", "medium", "high"]
    labels = pd.Categorical([levels[code] for code in codes], levels, ordered=True)
    likelihood = gloo.likelihoods.OrdinalLikelihood(3)
    named, coded = (gloo.infer(Prior(), likelihood, X, y, inference="ep") for y in (labels, codes))
    close(named.mean, coded.mean)


class Shifted(gpytorch.likelihoods._OneDimensionalLikelihood):
    def forward(self, f, **kwargs):
        return torch.distributions.Normal(f + kwargs.get("offset", 0.0), NOISE**0.5)


def test_a_key_that_forward_ignores_gets_a_warning():
    with pytest.warns(gloo.ReliabilityWarning, match="ofset"):
        gloo.infer(Prior(), Shifted(), X, Y, inference="laplace", likelihood_kwargs={"ofset": Y})


def test_a_key_that_forward_reads_from_its_kwargs_is_used_without_a_warning():
    options = {"inference": "laplace", "likelihood_kwargs": {"offset": X[:, 1]}}
    result = gloo.loo(Prior(), Shifted(), X, Y, **options)
    close(result.pointwise, held_out(X, Y - X[:, 1]), atol=1e-4)


def test_to_frame_keeps_the_users_index():
    frame = score(FRAME, TARGET).to_frame()
    assert list(frame.index) == list(INDEX)
    close(frame.loc["p11", "pointwise"], held_out(X, Y)[11])


@pytest.mark.parametrize("form", ["column", "groupby"])
def test_to_frame_keeps_the_names_of_groups_beside_the_users_index(form):
    wards = pd.Series(["west", "east", "north", "east"] * 4, INDEX)
    groups = wards if form == "column" else FRAME.groupby(wards)
    assert score(FRAME, TARGET, groups=groups).to_frame()["group"].to_dict() == wards.to_dict()


@pytest.mark.parametrize("call", ["loo", "posterior"])
def test_groups_with_a_permuted_index_get_a_warning_and_are_matched_by_position(call):
    groups = pd.Series(np.arange(16) // 4, INDEX).sort_index()
    posterior = gloo.infer(Prior(), gaussian(), FRAME, TARGET, inference="laplace")
    with pytest.warns(gloo.ReliabilityWarning, match="index"):
        result = (
            score(FRAME, TARGET, groups=groups) if call == "loo" else posterior.loo(groups=groups)
        )
    close(result.pointwise, held_out(X, Y, groups=torch.tensor(groups.tolist())))


@pytest.mark.filterwarnings("ignore:log_jacobian does not match")
def test_a_log_jacobian_with_a_permuted_index_gets_a_warning():
    results = {"plain": score(FRAME, np.exp(TARGET)), "log": score(FRAME, TARGET)}
    gloo.compare(results, log_jacobian={"log": -TARGET})
    with pytest.warns(gloo.ReliabilityWarning, match="index"):
        gloo.compare(results, log_jacobian={"log": -TARGET.sort_index()})


def test_a_masked_jacobian_or_log_weight_is_not_read_through_its_mask():
    masked = np.ma.masked_array(-Y.numpy(), np.arange(16) == 11)
    results = {"plain": score(X, Y.exp()), "log": score(X, Y)}
    with pytest.raises(ValueError, match=r"\[11\b"):
        gloo.compare(results, log_jacobian={"log": masked})
    with pytest.raises(ValueError, match=r"\[11\b"):
        gloo.psis(masked)

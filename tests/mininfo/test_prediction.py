"""Predictions, scores, imputations and new rows, against regression and exact tables."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import pm_gaussdep as gd

COV = np.array([[1, 0.5, 0.6], [0.5, 1, 0.7], [0.6, 0.7, 1]])
THETA = -np.linalg.inv(COV)[np.triu_indices(3, 1)]


def gaussian(n, seed=0):
    rows = np.random.default_rng(seed).multivariate_normal(np.zeros(3), COV, n)
    return pd.DataFrame(rows, columns=list("xzy"))


@pytest.fixture(scope="module")
def model():
    return gd.MinInfoModel(gd.Statistics(gaussian(4000), "pairs"), THETA)


def test_a_category_follows_logistic_regression():
    data = gaussian(300)
    data["y"] = pd.cut(data.y, [-9, -0.8, 0.2, 9], labels=["low", "mid", "high"]).cat.as_unordered()

    def probabilities(flat, rows):
        design = np.column_stack([np.ones(len(rows)), rows[["x", "z"]]])
        return special.softmax(design @ np.insert(flat.reshape(3, 2), 0, 0, axis=1), axis=1)

    def own(p, rows):
        return p[np.arange(len(rows)), rows.y.cat.codes]

    best = optimize.minimize(lambda b: -np.log(own(probabilities(b, data), data)).sum(), [0] * 6).x
    model = gd.MinInfoModel(gd.Statistics(data, [("x", "y"), ("z", "y")]), best[2:])
    new = (2 * gaussian(9, 1)).set_axis(list("abcdefghi")).assign(y=data.y[:9].array)
    found = model.predict(new.drop(columns="y"), "y")
    assert list(found) == ["low", "mid", "high"]
    assert found.index.equals(new.index)
    assert_allclose(found, expected := probabilities(best, new), atol=1e-5)
    margin = data.y.value_counts(normalize=True)[new.y].to_numpy()
    assert_allclose(model.log_score(new, "y"), np.log(own(expected, new) / margin), atol=1e-4)


def test_a_gaussian_column_follows_linear_regression(model):
    new = gaussian(200, 1)
    slopes = np.linalg.solve(COV[:2, :2], COV[:2, 2])
    mean, sd = new[["x", "z"]] @ slopes, np.sqrt(1 - slopes @ COV[:2, 2])
    expected = np.add.outer(mean.to_numpy(), [0, -1.645 * sd, 1.645 * sd])
    error = model.predict(new, "y", 0.9) - expected
    assert list(error) == ["mean", "pi_lower", "pi_upper"]
    assert error.abs().mean().max() < 0.04
    ratio = stats.norm.logpdf(new.y, mean, sd) - stats.norm.logpdf(new.y)
    assert np.abs(model.log_score(new, "y") - ratio).mean() < 0.03
    assert_allclose(model.log_score(new), sum(model.log_score(new, c) for c in "xzy"))


@settings(max_examples=15)
@given(st.floats(-30, 30), st.booleans())
def test_two_columns_follow_the_exact_joint(theta, product):
    x, y = np.repeat(range(4), [3, 9, 5, 3]), np.repeat([1, 2, 5], [10, 6, 4])
    terms = [("x", "y")] if product else {"f": lambda x, y: np.sin(x * y)}
    margins = {"x": pd.Series(x).value_counts(), "y": pd.Series(y).value_counts()}
    exact = gd.mininfo_joint(margins, terms, [theta]).probability.sortby(["x", "y"])
    model = gd.MinInfoModel(gd.Statistics({"x": x, "y": y}, terms), theta)
    assert_allclose(model.joint().probabilities, exact, atol=1e-5)
    mean = (exact * exact.y).sum("y") / exact.sum("y")
    assert_allclose(model.predict({"x": range(4)}, "y")["mean"], mean, atol=1e-4)


def test_functions_offsets_and_units_change_nothing():
    data, new = gaussian(300), gaussian(20, 1)
    expected = gd.MinInfoModel(gd.Statistics(data, "pairs", copula=False), THETA).predict(new, "y")
    shift = [5e4, 0, 5e3]
    for terms in ("pairs", ["x:z", {"xy": lambda x, y: 10 * x * y}, "z:y"]):
        theta = THETA / [1, 1 if terms == "pairs" else 10, 1]
        found = gd.MinInfoModel(gd.Statistics(data + shift, terms, copula=False), theta).predict(
            new + shift, "y"
        )
        assert_allclose(found["mean"] - 5e3, expected["mean"], atol=0.01)


def test_a_long_table_is_represented_by_some_rows():
    model = gd.MinInfoModel(gd.Statistics(gaussian(30_000), [("z", "y")]), 0.7 / 0.51)
    assert_allclose(model.predict({"z": [-1, 0, 1]}, "y")["mean"], [-0.7, 0, 0.7], atol=0.025)


def test_gaps_are_drawn_from_their_conditional_distribution(model):
    holes = pd.DataFrame({"x": 1.0, "z": np.nan, "y": [np.nan] * 500, "note": "kept"})
    before, filled = holes.copy(), model.impute(holes, draws=8, random_seed=1)
    pd.testing.assert_frame_equal(holes, before)
    assert filled.index.names[0] == "draw"
    assert (filled.x == 1).all()
    assert (filled.note == "kept").all()
    assert_allclose(filled[["z", "y"]].mean(), COV[0, 1:], atol=0.06)
    assert_allclose(filled[["z", "y"]].cov(), COV[1:, 1:] - np.outer(*[COV[0, 1:]] * 2), atol=0.07)
    averaged = model.predict({"x": [1.0, 1.0], "z": [np.nan, 0.5]}, "y", 0.9, random_seed=1)
    assert_allclose(averaged.iloc[0], [0.6, 0.6 - 1.316, 0.6 + 1.316], atol=0.2)


def test_gaps_that_nearly_determine_each_other_follow_the_rest_of_the_row():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(2000, 9))).add_prefix("x")
    terms, mean = [(name, "a") for name in data], data.sum(axis=1) * 2 / 3
    data["a"] = mean + rng.normal(size=2000)
    data["b"] = data.a + 0.1 * rng.normal(size=2000)
    model = gd.MinInfoModel(gd.Statistics(data, [*terms, ("a", "b")]), [2 / 3] * 9 + [100])
    filled = model.impute(data.assign(a=None, b=None), draws=1, random_seed=1).loc[0]
    assert np.polyfit(mean, filled.b, 1)[0] == pytest.approx(1, abs=0.04)
    assert (filled.a - mean).std() == pytest.approx(1, abs=0.06)


def test_imputation_keeps_types_and_observed_cells(mixed):
    mixed = mixed.astype({"kind": "category"}).set_axis(list(range(20)) * 2)
    statistics = gd.Statistics(mixed, "pairs")
    model = gd.MinInfoModel(statistics, 0.2 * statistics.scale)
    gaps = np.random.default_rng(0).random(mixed.shape) < 0.2
    holes = mixed.astype({"count": "Int64", "flag": "boolean"}).mask(gaps)
    filled = model.impute(holes, draws=2, random_seed=1).loc[1]
    assert filled.notna().all(axis=None)
    pd.testing.assert_frame_equal(filled.mask(gaps), holes)
    assert model.simulate(5, random_seed=1).dtypes.equals(mixed.dtypes)


def test_new_rows_have_the_dependence_of_theta():
    independent = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 3)), columns=list("xzy"))
    rows = gd.MinInfoModel(gd.Statistics(independent, "pairs"), THETA).simulate(4000, random_seed=1)
    assert_allclose(rows.corr(), COV, atol=0.04)
    assert rows.y.isin(independent.y).all()


def test_draws_are_averaged_and_matched_by_label(mixed):
    statistics = gd.Statistics(mixed, [("x", "flag"), ("y", "flag")])
    thetas = np.array([[1.0, -2.0], [0.0, 3.0]])
    expected = sum(gd.MinInfoModel(statistics, t).predict(mixed, "flag") for t in thetas) / 2
    turned = xr.DataArray(
        thetas.T[::-1], {"term": ["y:flag[True]", "x:flag[True]"]}, ("term", "draw")
    )
    by_term = dict(zip(statistics.terms, thetas.T, strict=True))
    for theta in (thetas, thetas[None], turned, turned.to_pandas(), by_term):
        model = pickle.loads(pickle.dumps(gd.MinInfoModel(statistics, theta)))
        assert_allclose(model.predict(pl.from_pandas(mixed), "flag"), expected, atol=1e-5)
    with pytest.raises(gd.ModelError, match="dimensions 'species', 'term'"):
        gd.MinInfoModel(statistics, turned.expand_dims(species=2))
    with pytest.raises(gd.ModelError, match="no entry for 'x:flag"):
        gd.MinInfoModel(statistics, turned.assign_coords(term=["a", "b"]))


def test_a_posterior_has_the_margins_of_the_table_that_it_observed(mixed):
    statistics, half = gd.Statistics(mixed, [("x", "y")]), mixed[:20]
    observed = xr.DataArray(statistics.encode(half), {"column": ["x", "y"]}, ("row", "column"))
    theta = xr.DataArray(np.ones((1, 3, 1)), dims=("chain", "draw", "term"))
    groups = {
        "posterior": xr.Dataset({"theta": theta}),
        "observed_data": xr.Dataset({"t": observed}),
    }
    model = gd.MinInfoModel.from_posterior(statistics, xr.DataTree.from_dict(groups))
    assert_allclose(model.predict(half, "y")["mean"].mean(), half.y.mean(), atol=1e-5)
    whole = xr.DataArray(statistics.encode(), observed.coords, ("all", "column"))
    for tables in ({"t": observed, "u": whole}, {"t": observed.drop_vars("column")}):
        idata = xr.DataTree.from_dict(groups | {"observed_data": xr.Dataset(tables)})
        with pytest.raises(gd.DataError, match="with data="):
            gd.MinInfoModel.from_posterior(statistics, idata)


def test_vectors_and_levels_for_gaps():
    data = gaussian(1500)
    statistics = gd.Statistics(data, [("v", "y")], vectors={"v": ["x", "z"]})
    model = gd.MinInfoModel(statistics, THETA[1:])
    means = model.predict({"y": [1.0]}, "v").xs("mean", axis=1, level=1)
    assert_allclose(means, [[0.6, 0.7]], atol=0.08)
    with pytest.raises(gd.DataError, match="partly missing"):
        model.impute(data.assign(x=np.nan))
    holes = data.assign(y=pd.Series(np.where(data.y > 0, "up", "down")).mask(data.x > 1))
    model = gd.MinInfoModel(gd.Statistics(holes, [("x", "y")], missing="level"), [1, 6])
    assert_allclose(model.predict({"x": [3.0]}, "y").sum(axis=1), 1)
    assert model.impute(holes, draws=1, random_seed=1).y.isna().sum() == holes.y.isna().sum()
    assert model.predict({"y": [np.nan]}, "x")["mean"].item() > 1


def test_a_score_far_outside_the_table_is_bounded():
    x = np.linspace(-2, 2, 50)
    model = gd.MinInfoModel(gd.Statistics({"x": x, "y": x}, "pairs"), 50)
    assert 0 < model.log_score({"x": [4.0], "y": [4.0]}, "y").item() <= np.log(51)


def test_bad_rows_are_named(mixed):
    model = gd.MinInfoModel(gd.Statistics(mixed, [("x", "kind"), ("x", "y")]), [1, 1, 1])
    with pytest.raises(gd.DataError, match="'kind' holds the level 'd'"):
        model.predict({"kind": ["d"], "y": [0.0]}, "x")
    with pytest.raises(gd.DataError, match="no column 'kind'"):
        model.predict({"y": [0.0]}, "x")
    with pytest.raises(gd.ModelError, match=r"Unknown column 'X'.*letter case"):
        model.predict(mixed, "X")
    with pytest.raises(gd.DataError, match="complete rows"):
        model.log_score(mixed.assign(y=mixed.y.shift()))


def test_rows_far_outside_the_fitted_range_are_refused():
    x = np.random.default_rng(0).normal(size=200)
    data = pd.DataFrame({"mass": 3700 + 400 * x, "income": np.exp(x), "y": x[::-1]})
    model = gd.MinInfoModel(gd.Statistics(data, "pairs"), [0, 0.5, 0.5])
    for rows in (data, data[7:8]):
        with pytest.raises(gd.DataError, match=r"'mass' holds [\d.]+ in row .*same units"):
            model.predict(rows.assign(mass=rows.mass / 1000), "y")
    richest = data.nlargest(1, "income")
    assert_allclose(model.predict(richest * [1, 3, 1], "y"), model.predict(richest, "y"))


def test_an_array_without_the_predicted_column_is_refused():
    data = gaussian(50).to_numpy()
    model = gd.MinInfoModel(gd.Statistics(data, [(0, 1)]), 1.0)
    for method in (model.predict, model.log_score):
        with pytest.raises(gd.DataError, match="2 unlabelled columns, but needs 3"):
            method(data[:, 1:], 0)
    assert_allclose(model.predict(data, 0), model.predict({1: data[:, 1]}, 0))

"""Labels, limits and odd values in the inputs of statistics, fits and simulations."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import pm_gaussdep as gd

MARGINS = {"x": [0.2, 0.8], "y": [0.5, 0.3, 0.2], "z": [0.4, 0.6]}


@pytest.mark.parametrize(
    ("columns", "terms", "count"),
    [(9, "pairs", ": 882"), (2, [("site", "site", "x0")], r" \(in .site:site:x0.\): 8,836")],
)
def test_the_limit_gives_the_real_count(columns, terms, count):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(950, columns))).add_prefix("x")
    table["site"] = np.repeat([f"s{i}" for i in range(95)], 10)
    with pytest.raises(gd.LimitError, match=f"terms{count},"):
        gd.Statistics(table, terms)


def test_a_correlation_matrix_is_not_a_table(mixed):
    numbers = mixed[["x", "y", "count"]]
    for call in (
        lambda: gd.Statistics(numbers.corr(), "pairs"),
        lambda: gd.fit_mininfo(gd.Statistics(numbers, [("x", "y")]), numbers.cov()),
        lambda: gd.simulate_mininfo(numbers.corr(), "pairs", [0, 0, 0], 10),
    ):
        with pytest.raises(gd.DataError, match="correlation matrix"):
            call()


@pytest.mark.parametrize(
    "terms", [("x", "y"), ["x:y"], {"f": lambda x, y: x * y}, {"f": (np.multiply, ["x", "y"])}]
)
def test_unused_columns_are_not_converted(mixed, terms):
    ragged = {"x": mixed.x, "y": mixed.y, "notes": np.zeros((3, 3))}
    for table in (ragged, pl.from_pandas(mixed).with_columns(extra=pl.struct("x", "y"))):
        h = gd.Statistics(table, terms).evaluate(table)
        np.testing.assert_allclose(h.iloc[:, 0], mixed.x * mixed.y)


@pytest.mark.parametrize(
    "theta",
    [
        {"y:z": 3, "x:y": 1, "x:z": 2},
        {("y", "z"): 3, "x:y": 1, ("x", "z"): 2},
        pd.Series([3, 1, 2], ["y:z", "x:y", "x:z"]),
        xr.DataArray([3, 1, 2], {"term": ["y:z", "x:y", "x:z"]}),
    ],
)
def test_theta_matches_by_label(theta):
    expected = gd.mininfo_joint(MARGINS, "pairs", [1, 2, 3]).probability
    xr.testing.assert_allclose(gd.mininfo_joint(MARGINS, "pairs", theta).probability, expected)


@pytest.mark.parametrize("label", ["z:y", "Y:z", "y: z", ("z", "y")])
def test_a_term_spelt_another_way_is_refused(label):
    with pytest.raises(gd.ModelError, match="no entry for 'y:z'"):
        gd.mininfo_joint(MARGINS, "pairs", {"x:y": 1, "x:z": 2, label: 3})


def test_a_function_before_a_product_keeps_its_columns(mixed):
    def both(x, count):
        return x * (1 + count)

    h = gd.Statistics(dict(mixed.items()), (both, ("x", "y"))).evaluate()
    np.testing.assert_allclose(h["both"], both(mixed.x, mixed["count"]))


def test_a_margin_keeps_its_coordinates():
    margins = {"x": xr.DataArray([0.8, 0.2], {"value": [5, 2]}), "y": [0.5, 0.5]}
    joint = gd.mininfo_joint(margins, "pairs", [1.0]).probability
    assert joint.sel(x=5).sum() == pytest.approx(0.8)


def test_draws_are_decoded_by_label(mixed):
    statistics = gd.Statistics(mixed, [("x", "y")])
    draws = xr.DataArray(
        statistics.encode()[None], {"column": ["x", "y"]}, ("draw", "row", "column")
    )
    turned = draws.sel(column=["y", "x"]).transpose("column", "row", "draw")
    pd.testing.assert_frame_equal(statistics.decode(turned), statistics.decode(draws))


@pytest.mark.parametrize("hold", [np.array, list, pd.Series, xr.DataArray])
def test_complex_values_are_refused(hold):
    with pytest.raises(gd.DataError, match="real numbers"):
        gd.mininfo_joint(MARGINS, "pairs", hold([1j, 0, 0]))
    with pytest.raises(gd.DataError, match="real numbers"):
        gd.mininfo_joint({**MARGINS, "x": hold([1 + 1j, 1])}, "pairs", [0, 0, 0])


def test_masked_values_are_missing(mixed):
    with pytest.raises(gd.ModelError, match="finite"):
        gd.mininfo_joint(MARGINS, "pairs", np.ma.array([1, 2, 3], mask=[0, 1, 0]))
    statistics = gd.Statistics(mixed, [("x", "y")], missing="raise")
    with pytest.raises(gd.DataError, match="finite"):
        statistics.encode(np.ma.masked_greater(statistics.encode(), 1))
    with pytest.raises(gd.DataError, match="not finite"):
        gd.Statistics(mixed, {"f": lambda x, y: np.ma.log(x * y)})
    with pytest.raises(gd.DataError, match="complex"):
        gd.Statistics(mixed, {"f": lambda x, y: np.exp(1j * x * y)})


def test_labels_are_drawn_as_text(mixed):
    statistics = gd.Statistics(mixed.rename(columns={"x": "cost_$_per_$"}), ["cost_$_per_$:y"])
    ax = gd.plot_mininfo(gd.fit_mininfo(statistics, method="ple", progressbar=False))
    ax.figure.canvas.draw()
    assert ax.get_yticklabels()[0].get_text() == r"cost_\$_per_\$:y"


def test_a_function_that_returns_one_column_keeps_the_label_that_stored_draws_have():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["x", "y"])
    terms = {"f": lambda x, y: (x * y)[:, None], "g": lambda x, y: x * y**2}
    assert list(gd.Statistics(table, terms).coords["term"]) == ["f[0]", "g"]

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy.signal import lfilter

import pm_gaussdep as gd
from tests.structure.helpers import SEM, chain_sem, quick_fit


def noise(rows=300, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(rows, 5)), columns=list("abcde"))


@pytest.mark.parametrize("groups", [None, "condition"])
def test_a_total_is_named(groups):
    data = (noise(60) + 3).assign(condition=["x", "y"] * 30)
    data.loc["sum"] = [*data[list("abcde")].sum(), "Total"]
    with pytest.warns(gd.GaussdepWarning) as seen:
        quick_fit(data, groups=groups)
    assert any("Row 'sum'" in str(w.message) and "total" in str(w.message) for w in seen)


def test_one_wild_row_is_named():
    data = noise()
    data.loc[17] = [10, -10, 10, 10, -10]
    with pytest.warns(gd.DataWarning, match="row 17 "):
        quick_fit(data)


def test_far_knock_outs_and_shifts_that_fit_are_not_outliers():
    data, do = chain_sem(4, mean=60).simulate([({}, 80), ({"a": 0.0}, 1), ({"c": 0.0}, 1)], 1)
    data.loc[5, "d"] += 40
    with warnings.catch_warnings(action="error"):
        quick_fit(data, do, shifts=pd.DataFrame({"d": data.index == 5}))


def test_autocorrelated_rows_warn_and_sorted_rows_do_not():
    with pytest.warns(gd.ReliabilityWarning, match="Successive rows"):
        quick_fit(lfilter([1], [1, -0.9], noise(), axis=0))
    with warnings.catch_warnings(action="error"):
        quick_fit(chain_sem(3).simulate([({}, 300)], 0)[0].sort_values("c"))


def test_a_correlation_matrix_is_refused():
    with pytest.raises(gd.DataError, match="correlation matrix"):
        quick_fit(noise().corr())


def test_an_unmarked_knock_out_is_named():
    data, _ = SEM.simulate([({}, 100), ({"b": 0.0}, 30)], 1)
    with pytest.raises(gd.DataError, match=r"'b' is exactly 0 in 30 rows.*mark those rows"):
        quick_fit(data)
    with pytest.warns(gd.GaussdepWarning) as seen:  # within the range, it is no detection limit
        quick_fit(data.replace(0.0, 3.0))
    assert any("'b' is exactly 3 in 30 rows" in str(w.message) for w in seen)


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
def test_a_comma_at_the_end_of_each_line_changes_nothing(read):
    text = noise(30).to_csv(index=False).replace("\n", ",,\n")
    assert quick_fit(read(io.StringIO(text))).nodes == tuple("abcde")


def test_unused_columns_are_not_converted():
    data = {**noise(30), "image": np.zeros((30, 4, 4))}
    assert quick_fit(data, nodes=iter("ba")).nodes == ("b", "a")


def test_constraints_are_matched_by_label():
    data = noise(30)[list("abc")]
    flags = pd.DataFrame(False, pd.Index(list("cab"), name="parent"), list("bca"))
    flags = flags.rename_axis(columns="child")
    flags.loc["c", "a"] = True
    for required in (flags, flags.T, xr.DataArray(flags), xr.DataArray(flags).T):
        assert quick_fit(data, required=required).edge_probability.loc["c", "a"] == 1
    tiers = pd.Series({"c": 0, "a": 2, "b": 1})
    expected = quick_fit(data, tiers=["c", "b", "a"]).edge_probability
    for given in (tiers, xr.DataArray(tiers)):
        pd.testing.assert_frame_equal(quick_fit(data, tiers=given).edge_probability, expected)

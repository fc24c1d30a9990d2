"""Kinds of column, their numbers and their levels."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import pm_gaussdep as gd
from pm_gaussdep._shared.column import Column, real_array


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        ([1, 2.5], "numbers"),
        ([decimal.Decimal(1), None], "numbers"),
        ([True, None, False], "booleans"),
        (pd.Categorical([1, 2]), "categories"),
        ([datetime.date(2020, 1, day) for day in (1, 2)], "categories"),
        (pd.date_range("2020", periods=2), "dates"),
        (["ctl", "wt"] + ["1"] * 8, "categories"),
        (["ctl"] * 20 + ["0.5", "1.0"] * 5, "categories"),
        (["1,5", "2,5", "3"], "numbers"),
        (["1", "2", "3", "n.d."], "numbers"),
        (["n.d."] * 8 + ["1.5", "2.7"], "numbers"),
    ],
)
def test_the_kind_of_a_column(cells, kind):
    assert Column.read(cells, "x").kind == kind


def test_levels_keep_a_categoricals_order_and_near_twins_are_reported():
    ordered = pd.Categorical(["lo", "hi"], ["lo", "mid", "hi"])
    assert Column.read(ordered, "x").categories().levels == ["lo", "hi"]
    with pytest.warns(gd.DataWarning, match="'WT ', 'wt'"):
        Column.read(["wt", "WT "], "x").categories()


STATES = ["task", "rest", "task"]
ENCODED = pa.array(STATES).dictionary_encode()


@pytest.mark.parametrize(
    "values",
    [
        ENCODED,
        pa.chunked_array([ENCODED[:1], ENCODED[1:]]),
        pd.Series(pd.arrays.ArrowExtensionArray(ENCODED)),
        pl.Series(STATES, dtype=pl.Categorical),
        xr.DataArray(STATES),
    ],
)
def test_the_order_of_first_appearance_is_not_taken_for_the_users(values):
    codes, levels = Column.read(values, "x").categories()
    assert (codes.tolist(), levels) == ([1, 0, 1], ["rest", "task"])


@pytest.mark.parametrize("cell", [pd.Timestamp("2020-01-01"), pd.Timedelta("1s"), 1j, [1]])
def test_other_types_are_not_taken_for_numbers(cell):
    with pytest.raises(gd.DataError, match="real numbers"):
        Column.read([cell, cell], "x").numbers()


@pytest.mark.parametrize("hold", [np.array, list, pd.Series, xr.DataArray])
@pytest.mark.parametrize("dtype", [complex, object])
def test_complex_values_are_refused_in_every_container(hold, dtype):
    values = hold(np.array([np.complex128(1j), np.complex128(2)], dtype=dtype))
    with pytest.raises(gd.DataError, match="real numbers"):
        real_array("x", values)
    with pytest.raises(gd.DataError, match="real numbers"):
        Column.read(values, "x").numbers()

"""The door for user data."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pm_gaussdep as gd
from pm_gaussdep._shared import linalg
from pm_gaussdep._shared.tables import columns, frames

CSV = "a,b\n1.5,2\n2.5,4\n"


def read(text, **options):
    return columns.numeric_matrix(
        frames.as_frame(pd.read_csv(io.StringIO(text), **options)), ["a", "b"]
    )


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("A,b\n1,2\n", {}, "Did you mean 'A'.*letter case"),
        ("a, b\n1, 2\n", {}, "Did you mean ' b'.*stray space"),
        ("a;b\n1.5;2\n", {}, "sep=';'"),
        ("a;b\n1,5;2\n", {"sep": ";"}, r"'1,5' in row 0.*decimal=','"),
        ('a,b\n"1,500.5",2\n', {}, "thousands"),
        ("My results,\n" + CSV, {}, "title row"),
        ("My results\n" + CSV, {}, "title row"),
        ("1.5,2\n2.5,4\n", {}, "names="),
        (CSV + ",\n", {}, r"empty rows \(2\).*dropna\(how='all'\)"),
        (CSV + "a,b\n", {}, "header is repeated"),
        (CSV + "-,3\n", {}, r"na_values=\['-'\]"),
        (CSV + "\u22121,3\n", {}, "typographic minus"),
        (CSV + ",3\n", {}, r"Missing values in 'a' \(rows 2\)"),
        (CSV, {"dtype": str}, "pd.to_numeric"),
        (CSV, {"index_col": "a"}, "reset_index"),
        ("a,b\n", {}, "no rows"),
    ],
)
def test_a_near_miss_names_its_cause(text, options, message):
    with pytest.raises(gd.DataError, match=message):
        read(text, **options)


def test_a_duplicate_header_that_pandas_renamed_is_reported():
    with pytest.warns(gd.DataWarning, match="duplicate header"):
        assert read("a,b,a\n1,2,3\n").tolist() == [[1, 2]]


@pytest.mark.parametrize("cell", [pd.Timestamp("2020-01-01"), 1j, [1]])
def test_other_types_are_not_taken_for_numbers(cell):
    with pytest.raises(gd.DataError, match="real numbers"):
        columns.numeric_matrix(pd.DataFrame({"a": [cell, cell]}), ["a"])


@pytest.mark.parametrize("data", ["file.csv", np.ones(3), np.ones((2, 2, 2)), [[1], [1, 2]]])
def test_what_is_not_a_table_is_refused(data):
    with pytest.raises(gd.DataError, match="must be a table"):
        frames.as_frame(data)


def test_columns_are_never_aligned_silently():
    first, second = pd.Series([1, 2]), pd.Series([1, 2], index=[1, 0])
    with pytest.raises(gd.DataError, match="index of column 'b'"):
        frames.as_frame({"a": first, "b": second})
    with pytest.raises(gd.DataError, match="index of groups"):
        frames.as_column(second, first.to_frame(), "groups")


def test_levels_keep_a_categoricals_order_and_near_twins_are_reported():
    ordered = pd.Series(pd.Categorical(["lo", "hi"], ["lo", "mid", "hi"]))
    assert columns.factorize(ordered, "x")[1] == ["lo", "hi"]
    with pytest.warns(gd.DataWarning, match="'WT ', 'wt'"):
        columns.factorize(pd.Series(["wt", "WT "]), "x")


@given(st.integers(0, 999), st.floats(-8, 8), st.integers(1, 3))
def test_the_collinear_columns_are_the_ones_named(seed, exponent, count):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(20, 5))
    used = np.sort(rng.choice(4, count, replace=False))
    scale = 10.0 ** (exponent * rng.uniform(-1, 1, 5))
    columns.check_full_rank(values * scale, list("abcde"))
    values[:, 4] = values[:, used] @ rng.uniform(0.5, 2, count) + 3
    centred = linalg.centre(values * scale)[1]
    assert_allclose(centred.mean(axis=0) / scale, 0, atol=1e-12)
    assert linalg.find_dependence(centred) == [*used, 4]


PLAIN = {"a": [1.0, 2.0, 4.0, 8.0, 9.0], "b": [0.0, 1.0, 0.0, 2.0, 1.0]}


@pytest.mark.parametrize(
    "table",
    [
        pl.DataFrame(PLAIN).with_columns(other=pl.struct("a", "b")),
        pa.table(PLAIN | {"other": pa.array([2**62] * 5, pa.time64("us"))}),
        pa.record_batch(PLAIN | {"other": [[1]] * 5}),
        PLAIN | {"other": np.ones((5, 2))},
        PLAIN | {"other": "a note"},
        xr.Dataset({k: ("row", v) for k, v in PLAIN.items()} | {"other": ("time", [1, 2])}),
        np.rec.fromarrays(
            [*PLAIN.values(), np.ones((5, 2))], [("a", "f"), ("b", "f"), ("c", "f", 2)]
        ),
    ],
)
def test_columns_that_are_not_used_are_not_converted(table):
    frame = frames.as_frame(table, used=[("a", ["b"]), None])
    assert columns.numeric_matrix(frame, ["a", "b"]).T.tolist() == list(PLAIN.values())


MASKED = np.ma.masked_equal([[1, 2], [-999, 4]], -999)


@pytest.mark.parametrize(
    "table",
    [
        MASKED,
        list(MASKED),
        [list(row) for row in MASKED],
        dict(enumerate(MASKED.T)),
        {k: list(v) for k, v in enumerate(MASKED.T)},
        xr.DataArray(MASKED),
    ],
)
def test_a_masked_cell_is_missing_in_every_container(table):
    found = columns.numeric_matrix(frames.as_frame(table), [0, 1], allow_missing=True)
    assert_allclose(found, [[1, 2], [np.nan, 4]])
    assert_allclose(columns.real_array("x", list(MASKED)), found)


@pytest.mark.parametrize("hold", [np.array, list, pd.Series, xr.DataArray])
@pytest.mark.parametrize("dtype", [complex, object])
def test_complex_values_are_refused_in_every_container(hold, dtype):
    values = hold(np.array([np.complex128(1j), np.complex128(2)], dtype=dtype))
    with pytest.raises(gd.DataError, match="real numbers"):
        columns.real_array("x", values)
    with pytest.raises(gd.DataError, match="real numbers"):
        columns.numeric_matrix(frames.as_frame({"x": values}), ["x"])

"""Every entry point gives one answer for a table however it is held, labelled or saved."""

import functools
import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pm_gaussdep as gd
from tests.entry_points import ENTRY_POINTS, sample

DATA = sample()
LABELS = ("a", "b", "y", "line")
NUMBERS = dict.fromkeys("aby")
CODED = DATA.assign(line=(DATA["line"] == "wt").astype(int))


def relabel(*labels):
    return DATA.set_axis(list(labels), axis=1), *labels


FORMS = {
    "integers": DATA.astype(dict.fromkeys(NUMBERS, "int16")),
    "float32": DATA.astype(dict.fromkeys(NUMBERS, "float32")),
    "nullable": DATA.convert_dtypes(),
    "arrow types": DATA.convert_dtypes(dtype_backend="pyarrow"),
    "objects": DATA.astype(object),
    "categorical": DATA.astype({"line": pd.CategoricalDtype(["ko", "unused", "wt"])}),
    "text index": DATA.set_axis([f"cell {i}" for i in range(90, 0, -1)]),
    "repeated index": DATA.set_axis([0, 1] * 45),
    "multi-index": DATA.set_axis(pd.MultiIndex.from_product([range(9), range(10)])),
    "column order": DATA[["line", "y", "a", "b"]],
    "polars": pl.from_pandas(DATA),
    "polars types": pl.from_pandas(DATA).cast({"a": pl.Int32, "line": pl.Enum(["ko", "wt"])}),
    "arrow table": pa.table(DATA),
    "dict": DATA.to_dict("list"),
    "xarray": DATA.to_xarray(),
    "records": DATA.to_records(index=False),
}
CASES = {name: (table, *LABELS) for name, table in FORMS.items()} | {
    "spaces and scripts": relabel("größe (mm)", "β catenin", "体重", "cell line"),
    "integer labels": relabel(7, 0, 2, 1),
    "data array": (xr.DataArray(CODED, dims=("row", "column")), *LABELS, 0),
}

CSV = DATA.assign(a=DATA["a"] + 0.5).to_csv(index=False)
FILES = {
    "windows": ("\ufeff" + CSV.replace("\n", "\r\n"), {}, None),
    "quoted": ('"' + CSV.replace(",", '","').replace("\n", '"\n"')[:-1], {}, None),
    "blank lines": (CSV.replace("\n", "\n\n"), {}, None),
    "semicolons": (CSV.replace(",", ";"), {}, "sep="),
    "decimal commas": (CSV.replace(",", ";").replace(".", ","), {"sep": ";"}, "decimal=','"),
    "title row": ("Results,,,\n" + CSV, {}, "title row"),
    "capitals": (CSV.replace("a,b,y,line", "A,B,Y,LINE"), {}, "letter case"),
    "padded header": (CSV.replace("a,b,y,line", "a ,b ,y ,line "), {}, "stray space"),
    "empty rows": (CSV + ",,,\n,,,\n", {}, "empty rows"),
    "total row": (CSV + "total,1,1,wt\n", {}, "'total' in row 90"),
}


def answer(name, *args):
    with warnings.catch_warnings(action="ignore", category=gd.ReliabilityWarning):  # few rows
        return np.asarray(ENTRY_POINTS[name](*args), dtype=float)


@functools.cache
def expected(name):
    return answer(name, DATA, *LABELS)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_every_kind_of_table_gives_the_same_answer(name, case):
    assert_allclose(answer(name, *CASES[case]), expected(name), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", ["pid_posterior", "lattice_test", "pid_scan", "fit_mininfo"])
def test_an_array_is_labelled_by_position(name):
    assert_allclose(answer(name, CODED.to_numpy(), 0, 1, 2, 3), expected(name), rtol=1e-9)


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_the_callers_table_is_never_modified(name):
    table = DATA.copy()
    answer(name, table, *LABELS)
    pd.testing.assert_frame_equal(table, sample())


@pytest.mark.parametrize("saved", FILES)
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_a_file_is_read_right_or_the_cause_is_named(name, saved):
    text, options, message = FILES[saved]
    table = pd.read_csv(io.BytesIO(text.encode()), **options)
    if message is None:
        assert_allclose(
            answer(name, table, *LABELS), answer(name, pd.read_csv(io.StringIO(CSV)), *LABELS)
        )
    else:
        with pytest.raises((gd.DataError, gd.DataWarning), match=message):
            answer(name, table, *LABELS)

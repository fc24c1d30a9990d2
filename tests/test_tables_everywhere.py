"""Every entry point gives one answer for a table however it is held, labelled or saved."""

import functools
import io
import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pm_gaussdep as gd
from tests.entry_points import ENTRY_POINTS, QUIET, experiment, sample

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
    "tabs": (CSV.replace(",", "\t"), {}, "sep="),
    "units row": (CSV.replace("\n", "\nmg,mg,mg,wt\n", 1), {}, "'mg' in row 0"),
    "brackets": (re.sub(r"(?m)^-([\d.]+)", r"(\1)", CSV), {}, r"holds '\([\d.]+\)'"),
    "saved index": (pd.read_csv(io.StringIO(CSV)).to_csv(), {}, None),
    "trailing separator": (CSV.replace("\n", ",\n"), {}, None),
}


def learn(data, using):
    do = experiment(data, *LABELS)[2]
    options = {"draws": 20, "tune": 5, "chains": 1, **QUIET}
    return gd.sample_structure(data, do, using=using, **options).edge_probability


#: These take all the columns, or only one, or none, so they cannot rely on the user's names.
WHOLE_TABLE = {
    "rows": lambda data: learn(data, "rows"),
    "responses": lambda data: learn(data, "responses"),
    "no do": lambda data: gd.sample_structure(data, draws=5, tune=2, **QUIET).edge_probability,
    "scan": lambda data: gd.pid_scan(data, target="y", draws=0)["synergy"],
    "pairs": lambda data: gd.Statistics(data, "pairs").evaluate().sum(),
}
ONE_COLUMN = {
    "design": lambda data: gd.design_of(data),
    "states": lambda data: gd.Sequences("line", data=data),
    "bins": lambda data: gd.Sequences(data["a"], bins=2),
    "gaps dropped": lambda data: gd.Statistics(data, [("line", "a")], missing="drop"),
}
POSITIVE = DATA.assign(a=DATA["a"] + 1000, b=DATA["b"] + 500)
SUMS, MEANS = (",".join(map(str, POSITIVE[[*NUMBERS]].agg(how))) for how in ("sum", "mean"))
TOTALS = {
    "labelled": f"{SUMS},Total\n",
    "blank": f"{SUMS},\n",
    "of one column": f"{POSITIVE['a'].sum()},,,Total\n",
    "above the means": f"{SUMS},Total\n{MEANS},Mean\n",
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


@pytest.mark.parametrize("footer", TOTALS)
@pytest.mark.parametrize("name", [*ENTRY_POINTS, *WHOLE_TABLE, *ONE_COLUMN])
def test_a_row_of_totals_is_named_whatever_the_job_reads(name, footer):
    table = pd.read_csv(io.StringIO(POSITIVE.to_csv(index=False) + TOTALS[footer]))
    job = (WHOLE_TABLE | ONE_COLUMN).get(name, lambda data: answer(name, data, *LABELS))
    with pytest.raises(gd.DataWarning, match="Row 90 holds the sum"):
        job(table)


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        ("semicolons", "sep="),
        ("title row", "title row"),
        ("saved index", "index_col=0"),
        ("units row", "'mg' in row 0"),
        ("decimal commas", "decimal=','"),
        ("brackets", "Expected numbers in column 'a'"),
        ("empty rows", "empty rows"),
        ("trailing separator", None),
    ],
)
@pytest.mark.parametrize("name", WHOLE_TABLE)
def test_a_job_on_all_the_columns_takes_no_stray_one_and_loses_none(name, saved, message):
    table = pd.read_csv(io.StringIO(FILES[saved][0]), **FILES[saved][1])
    with warnings.catch_warnings(action="ignore", category=gd.ReliabilityWarning):  # few draws
        if message is None:
            clean = WHOLE_TABLE[name](pd.read_csv(io.StringIO(CSV)))
            assert_allclose(WHOLE_TABLE[name](table), clean)
        else:
            with pytest.raises(gd.GaussdepError, match=message):
                WHOLE_TABLE[name](table)


@pytest.mark.parametrize("name", ["design", "states"])
def test_an_empty_row_is_named_where_gaps_are_allowed(name):
    table = pd.read_csv(io.StringIO(CSV.replace("ko\n", "ko\n,,,\n", 1)))
    with pytest.warns(gd.DataWarning, match=r"empty rows \(3\)"):
        ONE_COLUMN[name](table)


def test_the_advice_on_missing_values_spares_rows_with_gaps_in_other_columns():
    table = DATA.assign(a=DATA["a"].where(DATA.index != 3), notes=np.nan)
    with pytest.raises(gd.DataError, match=r"in 'a' .*dropna\(subset="):
        answer("pid_posterior", table, *LABELS)

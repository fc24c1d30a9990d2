"""The door for user data."""

import io
import tracemalloc

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import pm_gaussdep as gd
from pm_gaussdep._shared.column import real_array
from pm_gaussdep._shared.containers import read_observations, read_table
from pm_gaussdep._shared.table import find_total

CSV = "a,b\n1.5,2\n2.5,4\n"


def read(text, **options):
    return read_table(pd.read_csv(io.StringIO(text), **options)).numbers(["a", "b"])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("A,b\n1,2\n", {}, "Did you mean 'A'.*letter case"),
        ("a, b\n1, 2\n", {}, "Did you mean ' b'.*stray space"),
        ("a;b\n1.5;2\n", {}, "columns are 'a;b'.*separator"),
        ("a;b\n1,5;2\n", {"sep": ";"}, r"'1,5' in row 0.*decimal=','"),
        ('a,b\n"1,500.5",2\n', {}, "thousands"),
        ("My results,\n" + CSV, {}, "title row"),
        ("My results\n" + CSV, {}, "title row"),
        ("1.5,2\n2.5,4\n", {}, "columns are '1.5', '2'.*header"),
        (CSV + ",\n", {}, r"empty rows \(2\).*dropna\(how='all'\)"),
        (CSV + "a,b\n", {}, "'a' in row 2.*header"),
        (CSV + "-,3\n", {}, "'-' in row 2.*na_values"),
        (CSV + "\u22121,3\n", {}, "'\u22121' in row 2"),
        (CSV + ",3\n", {}, r"Missing values in 'a' \(rows 2\)"),
        (CSV, {"dtype": str}, "pd.to_numeric"),
        (CSV, {"index_col": "a"}, "as the index"),
        ("a,b\n", {}, "no rows"),
    ],
)
def test_a_misread_file_names_the_column_and_the_cell(text, options, message):
    with pytest.raises(gd.DataError, match=message):
        read(text, **options)


@pytest.mark.parametrize("data", ["file.csv", np.ones(3), np.ones((2, 2, 2)), [[1], [1, 2]]])
def test_what_is_not_a_table_is_refused(data):
    with pytest.raises(gd.DataError, match="must be a table"):
        read_table(data)


def test_columns_are_never_aligned_silently():
    first, second = pd.Series([1, 2]), pd.Series([1, 2], index=[1, 0])
    with pytest.raises(gd.DataError, match="index of column 'b'"):
        read_table({"a": first, "b": second})
    with pytest.raises(gd.DataError, match="index of groups"):
        read_table(first).vector(second, "groups")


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
    assert read_table(table).numbers(["a", "b"]).T.tolist() == list(PLAIN.values())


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
    found = read_table(table).numbers([0, 1], allow_missing=True)
    assert_allclose(found, [[1, 2], [np.nan, 4]])
    assert_allclose(real_array("x", list(MASKED)), found)


ROWS = pd.DataFrame(np.random.default_rng(1).normal(size=(30, 4)), columns=list("abcd"))
CORR = ROWS.corr()


@pytest.mark.parametrize(
    "matrix",
    [
        CORR,
        ROWS.cov()[::-1],
        CORR.round(2).reset_index(),
        CORR.reset_index(drop=True),
        CORR.where(np.tri(4, dtype=bool)),
        pd.DataFrame(np.triu(CORR)),
    ],
)
def test_a_matrix_is_not_taken_for_rows(matrix):
    read_observations(ROWS.head(4).abs())
    with pytest.raises(gd.DataError, match="not a table of observations"):
        read_observations(matrix)


@given(st.integers(0, 999), st.sampled_from([0, 5]), st.integers(1, 4), st.integers(0, 40))
def test_a_total_is_found_wherever_it_stands(seed, mean, width, row):
    values = np.random.default_rng(seed).normal(mean, 1, (40, width))
    assume(np.abs(values.sum(axis=0)).max() > np.abs(values).max())
    with pytest.warns(gd.DataWarning, match=f"Row {row} holds the sum"):
        read_observations(np.insert(values, row, values.sum(axis=0), axis=0))


def test_an_outlier_or_a_small_count_is_no_total():
    rng = np.random.default_rng(1)
    values = rng.normal(size=(3000, 3))
    values[100, 2] += 8
    assert find_total(list((values - values.mean(axis=0)).T)) is None
    assert {find_total([1.0 * rng.poisson(0.2, 20)]) for _ in range(500)} == {None}


def test_a_total_may_hold_a_mean_and_the_search_refuses_no_unused_column():
    table = {k: [*v, v.mean() if k == 0 else v.sum()] for k, v in enumerate(np.eye(3, 9) + 5)}
    with pytest.warns(gd.DataWarning, match="Row 9 holds the sum"):
        read_observations(table | {"note": "no column", "short": [1, 2]})


def test_unnamed_columns_are_left_out_if_empty_and_else_refused():
    table = pd.read_csv(io.StringIO("a,line,b,\n1,wt,2,\n3,ko,4,\n"))
    assert read_table(table).measured() == ["a", "b"]
    with pytest.raises(gd.DataError, match=r"'Unnamed: 0' has no name.*index_col=0"):
        read_table(pd.read_csv(io.StringIO(ROWS.to_csv()))).measured()


@pytest.mark.filterwarnings("ignore:.*(zarr|Zarr|Consolidated)")
@pytest.mark.parametrize("hold", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_an_anndata_is_read_alike_in_memory_stored_and_lazy(hold, tmp_path, monkeypatch):
    monkeypatch.setattr("pm_gaussdep._shared.containers.BLOCK", 28)
    notes = pd.DataFrame({"line": ["wt", "ko"] * 15}).rename(index=str)
    cells = anndata.AnnData(hold(ROWS.to_numpy()), notes, pd.DataFrame(index=ROWS.columns))
    cells.write_h5ad(tmp_path / "x.h5ad")
    cells.write_zarr(tmp_path / "x.zarr")
    stored = anndata.read_h5ad(tmp_path / "x.h5ad", backed="r")
    for data in (cells, stored, anndata.experimental.read_lazy(tmp_path / "x.zarr")):
        table = read_table(data)
        assert table.measured() == list("abcd")
        assert_allclose(table.numbers(["d", "a"], slice(3, 25)), ROWS[["d", "a"]][3:25])
        assert table["line"].categories().codes.tolist() == [1, 0] * 15
    stored.file.close()


def test_some_rows_are_still_read_as_one_block():
    values = np.arange(12.0).reshape(6, 2)
    some = read_table(values).take(np.array([4, 1, 3]))
    np.testing.assert_array_equal(some.block(slice(1, 3), np.array([1])), [[3], [7]])
    np.testing.assert_array_equal(some.numbers([1, 0]), values[[4, 1, 3], ::-1])


def test_a_note_may_have_the_name_of_a_gene():
    notes = pd.DataFrame({"a": ["wt", "ko"] * 15}).rename(index=str)
    table = read_table(anndata.AnnData(ROWS.to_numpy(), notes, pd.DataFrame(index=ROWS.columns)))
    assert_allclose(table.numbers(table.measured()), ROWS)
    assert table.vector("a", "groups").categories().levels == ["ko", "wt"]


@pytest.mark.parametrize("hold", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_choosing_genes_of_a_backed_anndata_leaves_the_others_on_disk(hold, tmp_path, monkeypatch):
    monkeypatch.setattr("pm_gaussdep._shared.containers.BLOCK", 80_000)  # a small file will do
    values = np.random.default_rng(0).random((600, 4000), dtype="float32")
    anndata.AnnData(hold(values)).write_h5ad(tmp_path / "x.h5ad")
    stored, genes = anndata.read_h5ad(tmp_path / "x.h5ad", backed="r"), range(7, 4000, 200)
    net = gd.Network([], nodes=map(str, genes))
    tracemalloc.start()
    found = net.align(stored)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    stored.file.close()
    assert_allclose(found, values[:, genes])
    assert peak < values.nbytes / 4

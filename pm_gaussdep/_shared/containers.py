"""The one door for tables: from the containers of pandas, Polars, Arrow and others to `Table`."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import narwhals as nw
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pm_gaussdep._shared.column import as_series
from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.labels import find_labels, plain
from pm_gaussdep._shared.table import BLOCK, Table, has_row_labels
from pm_gaussdep._shared.types import Array, Ints


def read_table(data: Array, what: str = "data") -> Table:
    """Read a table of any library, a dict of columns, an array, an AnnData or a sparse matrix."""
    if isinstance(data, Table):
        return data
    if isinstance(data, pd.DataFrame | pd.Series):
        return _from_frame(pd.DataFrame(data), labelled=True, indexed=True)
    # An AnnData is known by its attributes, because the package is optional.
    if all(hasattr(type(data), name) for name in ("obs", "var_names", "X")):
        return _from_anndata(data)
    if sparse.issparse(data) and data.ndim == 2:
        notes = pd.DataFrame(index=pd.RangeIndex(data.shape[0]))
        return replace(_from_matrix(data, range(data.shape[1]), notes), labelled=False)
    if isinstance(data, xr.Dataset):
        return _from_dataset(data)
    if isinstance(data, xr.DataArray) and data.ndim == 2:
        labelled, indexed = data.dims[1] in data.coords, has_row_labels(data)
        return _from_frame(pd.DataFrame(data.to_pandas()), labelled, indexed)
    if nw.dependencies.is_polars_dataframe(data):
        return Table(data.columns, pd.RangeIndex(len(data)), data.to_series)
    if hasattr(data, "to_pydict"):  # Arrow, whose record batches Narwhals does not take
        return _from_arrow(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        return _from_columns(data)
    if isinstance(data, np.ndarray | list | tuple) and len(data):
        if isinstance(data[0], Mapping):
            return _from_frame(pd.DataFrame(list(data)), labelled=True, indexed=False)
        if isinstance(data, np.ndarray) and data.ndim == 2:
            return _from_frame(pd.DataFrame(data, copy=False), labelled=False, indexed=False)
        if np.ndim(data[0]) == 1 and len({len(row) for row in data}) == 1:
            rows = np.ma.stack(list(data)) if any(map(np.ma.isMaskedArray, data)) else list(data)
            return _from_frame(pd.DataFrame(rows), labelled=False, indexed=False)
    shape = f" of shape {data.shape}" if hasattr(data, "shape") else ""
    raise DataError(
        f"{what} must be a table with one row for each observation: a pandas or Polars DataFrame, "
        f"a dict of columns, a 2-D array, or an xarray object of that shape. "
        f"Got {type(data).__name__}{shape}."
    )


def read_observations(data: Array, what: str = "data") -> Table:
    """Return `read_table`, naming a row of totals and refusing a covariance or its triangle."""
    table = read_table(data, what)
    table.warn_of_total()
    if len(table) < 2 or len(table.labels) - len(table) not in (0, 1):  # 1 for a column of labels
        return table
    labels = [k for k in table.labels if table[k].cells.dtype.kind in "iuf"]
    if len(labels) != len(table):
        return table
    matrix = np.nan_to_num(np.column_stack([table[label].numbers() for label in labels]))
    rows = find_labels(list(table.index), labels)
    matrix = matrix[rows] if rows.min() >= 0 else matrix
    if (np.diag(matrix) <= 0).any():
        return table
    scale = np.sqrt(np.diag(matrix))
    corr = matrix / scale / scale[:, None]
    triangle = not np.triu(corr, 1).any() or not np.tril(corr, -1).any()
    shaped = (triangle or np.allclose(corr, corr.T)) and np.abs(corr).max() < 1 + 1e-6
    if shaped and (len(table) > 2 or (table.labelled and rows.min() >= 0)):
        raise DataError(
            "This is a covariance or correlation matrix, not a table of observations. Give the "
            "rows that it was computed from. To decompose the matrix itself, pass it to gd.pid."
        )
    return table


def rows_only(index: pd.Index, indexed: bool) -> Table:
    """Return a table with no columns, against which to read vectors that have these rows."""
    return _from_frame(pd.DataFrame(index=index), labelled=True, indexed=indexed)


def _from_frame(frame: pd.DataFrame, labelled: bool, indexed: bool) -> Table:
    numeric = np.array([isinstance(t, np.dtype) and t.kind in "biuf" for t in frame.dtypes], bool)

    def block(rows: slice, columns: Ints) -> Array:
        if not numeric[columns].all():
            return None
        return frame.iloc[rows].take(columns, axis=1).to_numpy(float)

    labels = [plain(label) for label in frame.columns]
    return Table(labels, frame.index, lambda at: frame.iloc[:, at], block, labelled, indexed)


def _from_columns(data: Mapping[Hashable, Array]) -> Table:
    vectors = [v for v in data.values() if hasattr(v, "__len__") and not isinstance(v, str)]
    series = {k: as_series(v, f"column {k!r}") for k, v in data.items() if has_row_labels(v)}
    counted = pd.RangeIndex(len(vectors[0]) if vectors else 0)
    index = next((column.index for column in series.values()), counted)
    table = Table(list(data), index, list(data.values()).__getitem__, indexed=bool(series))
    for label, column in series.items():
        table.check_rows(column.index, f"column {label!r}")
    return table


def _from_dataset(data: xr.Dataset) -> Table:
    """Take the variables and coordinates along the dimension that most variables have alone."""
    dims = [variable.dims[0] for variable in data.data_vars.values() if variable.ndim == 1]
    if not dims:
        raise DataError(f"The Dataset must be a table, with one dimension, not {list(data.dims)}.")
    dim = max(dims, key=dims.count)
    labels = [k for k, variable in data.variables.items() if variable.dims == (dim,) and k != dim]
    return Table(
        labels, data.get_index(dim), lambda at: data[labels[at]], indexed=dim in data.coords
    )


def _from_arrow(table: Array) -> Table:
    metadata = table.schema.pandas_metadata or {}
    stored = [name for name in metadata.get("index_columns", []) if name in table.column_names]
    index = table.select(stored).to_pandas().index if stored else pd.RangeIndex(len(table))
    kept = [at for at, name in enumerate(table.column_names) if name not in stored]

    def fetch(at: int) -> pd.Series:
        return as_series(table.column(kept[at]), "a column", keep_order=bool(metadata))

    return Table([table.column_names[at] for at in kept], index, fetch, indexed=bool(stored))


def _from_anndata(data: Array) -> Table:
    if data.X is None:
        raise DataError(
            "The AnnData has no .X. Put the layer to use there: adata.X = adata.layers[k]."
        )
    notes = data.obs.to_memory() if hasattr(data.obs, "to_memory") else data.obs
    return replace(_from_matrix(data.X, list(data.var_names), notes), indexed=True)


def _from_matrix(matrix: Array, labels: Sequence[Hashable], notes: pd.DataFrame) -> Table:
    """Read a matrix that may be sparse, stored or lazy, followed by the columns of ``notes``."""
    if matrix.dtype.kind not in "biuf":
        raise DataError(f"The matrix must hold real numbers, not values of type {matrix.dtype}.")
    width = len(labels)
    read = partial(_read_block, matrix.tocsr() if sparse.issparse(matrix) else matrix)

    def fetch(at: int) -> Array:
        return read(slice(None), np.array([at]))[:, 0] if at < width else notes.iloc[:, at - width]

    def block(rows: slice, columns: Ints) -> Array:
        return read(rows, columns) if all(columns < width) else None

    return Table([*labels, *notes.columns], notes.index, fetch, block, matrix_width=width)


def _read_block(matrix: Array, rows: slice, columns: Ints) -> Array:
    """Return some cells of a matrix, holding few of its other columns in memory at one time."""
    start, stop, _ = rows.indices(matrix.shape[0])
    if hasattr(matrix, "compute"):  # Dask
        parts: Iterable[Array] = [matrix[rows][:, columns].compute()]
    elif getattr(matrix, "format", None) == "csc":  # stored by column
        parts = [matrix[:, columns][rows]]
    else:
        step = max(1, BLOCK // matrix.shape[1])
        parts = (matrix[at : min(at + step, stop)][:, columns] for at in range(start, stop, step))
    dense = [part.toarray() if sparse.issparse(part) else part for part in parts]
    return np.vstack([np.ma.filled(part.astype(float), np.nan) for part in dense])

"""Any kind of table or vector as pandas, and finding its columns."""

from collections.abc import Hashable, Iterable, Mapping, Sequence, Sized

import narwhals as nw
import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.errors import DataError, DataWarning, warn
from pm_gaussdep._shared.labels import join_labels, plain, repeated, suggest
from pm_gaussdep._shared.tables.near_misses import explain_header, explain_twins
from pm_gaussdep._shared.types import Array, ColumnLike, TableLike


def as_frame(data: TableLike, what: str = "data", *, used: Sequence[object] = ()) -> pd.DataFrame:
    """Return a pandas, Polars, Arrow, NumPy or xarray table, or a dict of columns, as pandas.

    An array's columns are labelled 0, 1, ... The result may be the caller's own object. ``used``
    holds the caller's arguments that name columns, in any form. If it names any, the other
    columns are not converted: blanks keep their labels, and show only where cells are missing.
    """
    frame = _convert(data, what, used)
    if twice := repeated(frame.columns):
        raise DataError(
            f"Duplicate column labels in {what}: {join_labels(twice)}. Rename or drop the copies."
        )
    return frame


def is_annotated(data: object) -> bool:
    """Tell whether ``data`` is an AnnData, without importing that optional package."""
    return all(hasattr(type(data), name) for name in ("obs", "var_names", "X"))


def _convert(data: Array, what: str, used: Sequence[object]) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame()
    if isinstance(data, xr.Dataset) and len(data.dims) > 1 and used:
        data = data[list(_in_use(list(data.variables), used))]
    if isinstance(data, xr.Dataset) and len(data.dims) == 1:
        return data.to_dataframe()
    if isinstance(data, xr.DataArray) and data.ndim == 2:
        return pd.DataFrame(data.to_pandas())
    if nw.dependencies.is_polars_dataframe(data):
        return _from_polars(nw.from_native(data, eager_only=True), used)
    if hasattr(data, "to_pydict"):  # Arrow, whose record batches Narwhals does not take
        return _from_arrow(data, used)
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
        return _from_columns(data, what, used)
    if isinstance(data, np.ndarray | list | tuple):
        if len(data) and isinstance(data[0], Mapping):
            return pd.DataFrame(list(data))
        if len(data) and np.ndim(data[0]) == 1 and len({len(row) for row in data}) == 1:
            masked = isinstance(data, list | tuple) and any(map(np.ma.isMaskedArray, data))
            return pd.DataFrame(np.ma.stack(list(data)) if masked else data)
    shape = f" of shape {data.shape}" if hasattr(data, "shape") else ""
    raise DataError(
        f"{what} must be a table with one row for each observation: a pandas or Polars DataFrame, "
        f"a dict of columns, a 2-D array, or an xarray object of that shape. "
        f"Got {type(data).__name__}{shape}."
    )


def _in_use(labels: list[Hashable], used: Sequence[object], rows: int = 0) -> set[Hashable]:
    """Return the labels that the arguments name, by value, text or position.

    Return them all if none is named, or if the table may be a matrix: messages need them then.
    """
    named, pending = set[object](), list(used)
    while pending:
        if isinstance(item := pending.pop(), slice):
            return set(labels)
        if isinstance(item, Iterable) and not isinstance(item, str | bytes):
            pending.extend(item if not isinstance(item, Sized) or len(item) <= len(labels) else [])
        if not isinstance(item, Iterable) or isinstance(item, str | tuple):
            named.add(str(plain(item)))
    chosen = {
        label
        for at, label in enumerate(labels)
        if named & {str(label), str(at), str(at - len(labels))}
    }
    return chosen if chosen and len(labels) - rows not in (0, 1) else set(labels)


def _blank(missing: Array) -> pd.Series:
    return pd.Series(np.where(missing, np.float16("nan"), np.float16(0)))


def _from_polars(table: nw.DataFrame, used: Sequence[object]) -> pd.DataFrame:
    wanted = _in_use(list(table.columns), used, len(table))
    return pd.DataFrame(
        {
            column.name: _polars_column(column)
            if column.name in wanted
            else _blank(column.is_null().to_numpy())
            for column in table.iter_columns()
        }
    )


def _polars_column(column: nw.Series) -> pd.Series:
    """Convert through NumPy, because ``to_pandas`` needs PyArrow."""
    if isinstance(column.dtype, nw.Enum):
        levels = list(column.dtype.categories)
        return pd.Series(pd.Categorical(column.to_list(), levels), name=column.name)
    if isinstance(column.dtype, nw.Categorical):
        return pd.Series(pd.Categorical(column.to_list()), name=column.name)
    in_numpy = not column.dtype.is_nested() and column.dtype not in (nw.Int128, nw.UInt128)
    return pd.Series(column.to_numpy() if in_numpy else column.to_list(), name=column.name)


def _from_arrow(table: Array, used: Sequence[object]) -> pd.DataFrame:
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    names = [name for name in table.column_names if name not in index]
    if len(wanted := _in_use(names, used, len(table))) == len(set(names)):
        return table.to_pandas()
    kept = [at for at, name in enumerate(table.column_names) if name in wanted or name in index]
    frame = table.select(kept).to_pandas()
    for at, name in enumerate(names):
        if name not in wanted:
            frame.insert(at, name, _blank(np.asarray(table[name].is_null())).to_numpy())
    return frame


def _from_columns(
    data: Mapping[Hashable, object], what: str, used: Sequence[object]
) -> pd.DataFrame:
    rows = max((len(v) for v in data.values() if isinstance(v, Sized) and used), default=0)
    wanted = _in_use(list(data), used, rows)
    given = {label: values for label, values in data.items() if label in wanted}
    columns = {label: as_series(v, f"Column {label!r} of {what}") for label, v in given.items()}
    if len(sizes := {len(column) for column in columns.values()}) > 1:
        lengths = {label: len(column) for label, column in columns.items()}
        raise DataError(f"The columns of {what} differ in length: {lengths}.")
    indexed = [(label, v) for label, v in given.items() if isinstance(v, pd.Series)]
    for label, column in indexed[1:]:
        check_same_index(indexed[0][1], column, f"column {label!r}")
    blank = _blank(np.zeros(max(sizes, default=0), dtype=bool))
    return pd.DataFrame({k: columns.get(k, blank).reset_index(drop=True) for k in data})


def as_series(values: Array, what: str = "values") -> pd.Series:
    """Return any one-dimensional collection as a pandas Series. A masked entry is missing."""
    if isinstance(values, pd.Series):
        return values
    if nw.dependencies.is_polars_series(values):
        return _polars_column(nw.from_native(values, series_only=True))
    if isinstance(values, xr.DataArray):
        values = values.to_numpy()
    elif hasattr(values, "null_count") and hasattr(values, "to_pandas"):  # Arrow
        values = values.to_pandas()
    flat = getattr(values, "ndim", 1) == 1 and isinstance(values, Iterable)
    if not flat or isinstance(values, str | bytes | Mapping | set):
        raise DataError(
            f"{what} must be one-dimensional, with one entry for each row; "
            f"got {type(values).__name__} of shape {np.shape(values)}."
        )
    if np.ma.is_masked(values) and values.dtype.kind not in "iuf":
        values = values.tolist()
    if hasattr(values, "dtype"):
        return pd.Series(values)
    return pd.Series([None if cell is np.ma.masked else cell for cell in values])


def as_column(column: ColumnLike, frame: pd.DataFrame | pd.Series, what: str) -> pd.Series:
    """Return a column of ``frame`` given by its label, or a vector with one entry a row."""
    if isinstance(frame, pd.DataFrame):
        is_label = isinstance(column, str) or not isinstance(column, Iterable)
        if is_label or (isinstance(column, tuple) and column in frame.columns):
            require_columns(frame, [plain(column)], f"{what} column")
            return frame[column]
    elif isinstance(column, str):
        raise DataError(f"{what}={column!r} names a column, so pass the table as data=.")
    series = as_series(column, what)
    check_same_index(frame, series if isinstance(column, pd.Series) else series.to_numpy(), what)
    return series.set_axis(frame.index)


def check_same_index(frame: pd.DataFrame | pd.Series, other: Sized, what: str) -> None:
    """Refuse ``other`` unless it has the rows of ``frame``: their number, and any pandas index."""
    if len(other) != len(frame):
        raise DataError(
            f"Mismatched lengths: {what} has {len(other)} rows and the data have {len(frame)}. "
            "Give one entry for each row."
        )
    if isinstance(other, pd.DataFrame | pd.Series) and not other.index.equals(frame.index):
        pairs = enumerate(zip(frame.index, other.index, strict=True))
        row, (ours, theirs) = next(((i, p) for i, p in pairs if p[0] != p[1]), (0, (None, None)))
        raise DataError(
            f"The index of {what} does not match the index of the data: row {row} is labelled "
            f"{plain(theirs)!r} there and {plain(ours)!r} in the data. Rows are never aligned "
            "silently. Use .loc[data.index] to match by label, or .to_numpy() to match by position."
        )


def require_columns(frame: pd.DataFrame, labels: Iterable[Hashable], role: str = "column") -> None:
    """Refuse labels that are not columns of ``frame``, saying what probably went wrong."""
    labels = list(labels)
    present = set(frame.columns)
    if absent := [label for label in labels if label not in present]:
        hint = explain_header(frame, absent) or suggest(absent[0], frame.columns)
        raise DataError(
            f"The data have no {role} {join_labels(absent)}.{hint} "
            f"The columns are {join_labels(frame.columns, 12)}."
        )
    if hint := explain_twins(frame, labels):
        warn(hint, DataWarning)

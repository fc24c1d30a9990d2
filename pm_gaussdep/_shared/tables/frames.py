"""Any kind of table or vector as pandas, and finding its columns."""

from collections.abc import Hashable, Iterable, Mapping, Sized

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.errors import DataError, DataWarning, warn
from pm_gaussdep._shared.labels import join_labels, plain, repeated, suggest
from pm_gaussdep._shared.tables.near_misses import explain_header, explain_twins
from pm_gaussdep._shared.types import Array, ColumnLike, TableLike


def as_frame(data: TableLike, what: str = "data") -> pd.DataFrame:
    """Return a pandas, Polars, Arrow, NumPy or xarray table, or a dict of columns, as pandas.

    An array's columns are labelled 0, 1, ... The result may be the caller's own object.
    """
    frame = _convert(data, what)
    if twice := repeated(frame.columns):
        raise DataError(
            f"Duplicate column labels in {what}: {join_labels(twice)}. Rename or drop the copies."
        )
    return frame


def _convert(data: Array, what: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame()
    if isinstance(data, xr.Dataset) and len(data.dims) == 1:
        return data.to_dataframe()
    if isinstance(data, xr.DataArray) and data.ndim == 2:
        return pd.DataFrame(data.to_pandas())
    if nw.dependencies.is_polars_dataframe(data):
        columns = nw.from_native(data, eager_only=True).iter_columns()
        return pd.DataFrame({column.name: _from_polars(column) for column in columns})
    if hasattr(data, "to_pydict"):  # Arrow, whose record batches Narwhals does not take
        return data.to_pandas()
    if isinstance(data, Mapping):
        return _from_columns(data, what)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if isinstance(data, np.ndarray | list | tuple):
        if len(data) and isinstance(data[0], Mapping):
            return pd.DataFrame(list(data))
        if len(data) and np.ndim(data[0]) == 1 and len({len(row) for row in data}) == 1:
            return pd.DataFrame(data)
    shape = f" of shape {data.shape}" if hasattr(data, "shape") else ""
    raise DataError(
        f"{what} must be a table with one row for each observation: a pandas or Polars DataFrame, "
        f"a dict of columns, a 2-D array, or an xarray object of that shape. "
        f"Got {type(data).__name__}{shape}."
    )


def _from_polars(column: nw.Series) -> pd.Series:
    """Convert through NumPy, because ``to_pandas`` needs PyArrow."""
    if isinstance(column.dtype, nw.Enum):
        levels = list(column.dtype.categories)
        return pd.Series(pd.Categorical(column.to_list(), levels), name=column.name)
    return pd.Series(column.to_numpy(), name=column.name)


def _from_columns(data: Mapping[Hashable, object], what: str) -> pd.DataFrame:
    columns = {label: as_series(v, f"Column {label!r} of {what}") for label, v in data.items()}
    if len({len(column) for column in columns.values()}) > 1:
        lengths = {label: len(column) for label, column in columns.items()}
        raise DataError(f"The columns of {what} differ in length: {lengths}.")
    indexed = [(label, v) for label, v in data.items() if isinstance(v, pd.Series)]
    for label, column in indexed[1:]:
        check_same_index(indexed[0][1], column, f"column {label!r}")
    return pd.DataFrame({label: c.reset_index(drop=True) for label, c in columns.items()})


def as_series(values: Array, what: str = "values") -> pd.Series:
    """Return any one-dimensional collection as a pandas Series."""
    if isinstance(values, pd.Series):
        return values
    if nw.dependencies.is_polars_series(values):
        return _from_polars(nw.from_native(values, series_only=True))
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
    return pd.Series(values if hasattr(values, "dtype") else list(values))


def as_column(column: ColumnLike, frame: pd.DataFrame | pd.Series, what: str) -> pd.Series:
    """Return a column of ``frame`` given by its label, or a vector with one entry a row."""
    is_label = isinstance(column, str) or not isinstance(column, Iterable)
    if isinstance(frame, pd.DataFrame):
        is_label = is_label or (isinstance(column, tuple) and column in frame.columns)
        if is_label:
            require_columns(frame, [column], f"{what} column")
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

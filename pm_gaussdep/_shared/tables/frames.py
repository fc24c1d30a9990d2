"""The one door for user data: every table passes through here, and is never modified."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pm_gaussdep._shared.errors import DataError, DataWarning, warn
from pm_gaussdep._shared.labels import join_labels, plain, repeated, suggest, tidy
from pm_gaussdep._shared.tables.near_misses import explain_header, explain_text, explain_twins

__all__: list[str] = []

#: A column is collinear when the others leave less than this share of its spread.
_COLLINEAR = 1e-7
LOOKS_NUMERIC = re.compile(r"\s*[-+\u2212]?[\d.,' ]*\d[.,]?([eE][-+]?\d+)?\s*")


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """Return a pandas, Polars, Arrow, NumPy or xarray table, or a dict of columns, as pandas.

    An array's columns are labelled 0, 1, ... The result may be the caller's own object.
    """
    frame = _convert(data, what)
    if twice := repeated(frame.columns):
        raise DataError(
            f"Duplicate column labels in {what}: {join_labels(twice)}. Rename or drop the copies."
        )
    return frame


def _convert(data: Any, what: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame()
    if isinstance(data, xr.Dataset) and len(data.dims) == 1:
        return data.to_dataframe()
    if isinstance(data, xr.DataArray) and data.ndim == 2:
        return pd.DataFrame(data.to_pandas())
    if hasattr(data, "to_pydict"):  # Arrow
        return data.to_pandas()
    if hasattr(data, "get_columns"):  # Polars, whose own conversion needs Arrow
        return pd.DataFrame({column.name: as_series(column) for column in data.get_columns()})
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


def _from_columns(data: Mapping[Any, Any], what: str) -> pd.DataFrame:
    columns = {label: as_series(v, f"Column {label!r} of {what}") for label, v in data.items()}
    if len({len(column) for column in columns.values()}) > 1:
        lengths = {label: len(column) for label, column in columns.items()}
        raise DataError(f"The columns of {what} differ in length: {lengths}.")
    indexed = [(label, v) for label, v in data.items() if isinstance(v, pd.Series)]
    for label, column in indexed[1:]:
        check_same_index(indexed[0][1], column, f"column {label!r}")
    return pd.DataFrame({label: c.reset_index(drop=True) for label, c in columns.items()})


def as_series(values: Any, what: str = "values") -> pd.Series:
    """Return any one-dimensional collection as a pandas Series."""
    if isinstance(values, pd.Series):
        return values
    if hasattr(values, "null_count") and hasattr(values, "to_numpy"):  # Polars or Arrow
        if hasattr(values, "to_pandas") and not hasattr(values, "to_list"):
            return values.to_pandas()
        if hasattr(values.dtype, "categories") and type(values.dtype).__name__ == "Enum":
            levels = values.dtype.categories.to_list()
            return pd.Series(pd.Categorical(values.to_list(), levels), name=values.name)
        return pd.Series(values.to_numpy(), name=values.name)
    if isinstance(values, xr.DataArray):
        values = values.to_numpy()
    flat = getattr(values, "ndim", 1) == 1 and isinstance(values, Iterable)
    if not flat or isinstance(values, str | bytes | Mapping | set):
        raise DataError(
            f"{what} must be one-dimensional, with one entry for each row; "
            f"got {type(values).__name__} of shape {np.shape(values)}."
        )
    return pd.Series(values if hasattr(values, "dtype") else list(values))


def as_column(column: Any, frame: pd.DataFrame | pd.Series, what: str) -> pd.Series:
    """Return a column of ``frame`` given by its label, or a vector with one entry a row."""
    is_label = isinstance(column, str) or not isinstance(column, Iterable)
    if isinstance(frame, pd.DataFrame):
        is_label = is_label or (isinstance(column, tuple) and column in frame.columns)
        if is_label:
            require_columns(frame, [column], f"{what} column")
            return frame[column]
    series = as_series(column, what)
    check_same_index(frame, series if isinstance(column, pd.Series) else series.to_numpy(), what)
    return series.set_axis(frame.index)


def check_same_index(frame: pd.DataFrame | pd.Series, other: Any, what: str) -> None:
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


def numeric_matrix(
    frame: pd.DataFrame,
    labels: Sequence[Hashable],
    *,
    allow_missing: bool = False,
    missing_remedy: str = "Drop those rows with data.dropna(), or fill them in.",
    role: str = "column",
) -> NDArray[np.float64]:
    """Return the columns ``labels`` as a new float64 array, refusing text and infinities."""
    require_columns(frame, labels, role)
    if len(frame) == 0:
        raise DataError("The data have no rows.")
    values = np.empty((len(frame), len(labels)))
    for position, label in enumerate(labels):
        values[:, position] = _numbers(frame[label], label)
    if np.isinf(values).any():
        row, position = np.argwhere(np.isinf(values))[0]
        raise DataError(
            f"Column {plain(labels[position])!r} holds {values[row, position]} in row "
            f"{plain(frame.index[row])!r}. Values must be finite; the log of 0 is a common cause."
        )
    missing = np.isnan(values)
    if missing.any():
        check_no_empty_rows(frame, only_warn=allow_missing)
        if not allow_missing:
            columns = [label for label, m in zip(labels, missing.any(axis=0), strict=True) if m]
            rows = frame.index[missing.any(axis=1)]
            raise DataError(
                f"Missing values in {join_labels(columns)} (rows {join_labels(rows, 5)}). "
                f"{missing_remedy}"
            )
    return values


def _numbers(column: pd.Series, label: Hashable) -> NDArray[np.float64]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    cells = column.astype(object).to_numpy()
    absent = pd.isna(cells)
    text = ~absent & np.array([isinstance(cell, str) for cell in cells])
    if text.any():
        raise DataError(explain_text(column[text], label))
    try:
        if column.dtype.kind in "cmM":
            raise TypeError(column.dtype)
        return np.where(absent, np.nan, cells).astype(float)
    except (TypeError, ValueError):
        raise DataError(
            f"Column {plain(label)!r} holds values of type {column.dtype}, such as "
            f"{cells[~absent][0]!r}. Convert it to real numbers."
        ) from None


def holds_names(column: pd.Series) -> bool:
    """Tell labels, such as conditions, from numbers that were read as text."""
    if column.dtype.kind in "biufcmM":
        return False
    cells = column.dropna().astype(object)
    levels = pd.unique(cells)
    if not all(isinstance(level, str) for level in levels):
        return False
    return not any(LOOKS_NUMERIC.fullmatch(level) for level in levels)


def check_no_empty_rows(frame: pd.DataFrame, *, only_warn: bool = False) -> None:
    """Refuse rows that hold nothing at all, as a spreadsheet leaves below or between its data."""
    empty = frame.isna().all(axis=1).to_numpy()
    if frame.shape[1] > 1 and empty.any():
        message = (
            f"The data have empty rows ({join_labels(frame.index[empty], 5)}), missing in all of "
            f"{join_labels(frame.columns)}. Remove them with data.dropna(how='all')."
        )
        if not only_warn:
            raise DataError(message)
        warn(message, DataWarning)


def factorize(
    column: pd.Series, what: str, *, allow_missing: bool = False
) -> tuple[NDArray[np.int64], list[Any]]:
    """Return integer codes, and the levels in use: in a categorical's own order, else sorted.

    A missing value has code -1. Levels that differ only by spaces or letter case give a warning.
    """
    try:
        codes, uniques = pd.factorize(column, sort=True)
    except TypeError:  # levels of mixed types have no order
        codes, uniques = pd.factorize(column)
    if not allow_missing and (codes < 0).any():
        raise DataError(
            f"Missing values in {what} (rows {join_labels(column.index[codes < 0], 5)}). "
            "Give every row a label, or drop those rows; empty rows in a file are a common cause."
        )
    levels = [plain(level) for level in uniques]
    texts = [level for level in levels if isinstance(level, str)]
    # Single letters in both cases, such as "L" and "l", are usually meant.
    keys = [tidy(text).casefold() if len(text) > 1 else text for text in texts]
    if clash := repeated(keys):
        alike = [text for text, key in zip(texts, keys, strict=True) if key == clash[0]]
        warn(
            f"The levels {join_labels(alike)} of {what} differ only in letter case or by a stray "
            "space, and count as different. If they are one level, spell them alike, for "
            "instance with .str.strip().str.lower().",
            DataWarning,
        )
    return codes.astype(np.int64), levels


def find_dependence(centred: NDArray[np.float64]) -> list[int]:
    """Return the positions of a set of linearly dependent columns, or ``[]`` if there is none.

    ``centred`` is centred data, or any factor of their scatter. The last position is the first
    column that earlier ones determine; alone, it is a column of zeros.
    """
    norms = np.linalg.norm(centred, axis=0)
    if (norms == 0).any():
        return [int(np.argmax(norms == 0))]
    factor = np.linalg.qr(centred / norms, mode="r")
    left = np.zeros(centred.shape[1])
    left[: len(factor)] = np.abs(np.diag(factor))
    if not (left < _COLLINEAR).any():
        return []
    last = int(np.argmax(left < _COLLINEAR))
    slopes = np.linalg.solve(factor[:last, :last], factor[:last, last])
    return [*np.flatnonzero(np.abs(slopes) > 100 * _COLLINEAR).tolist(), last]


def centre(values: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return column means and the data less them; a constant column becomes exactly zero."""
    shifted = values - values[0]
    mean = shifted.mean(axis=0)
    return values[0] + mean, shifted - mean


def check_full_rank(values: NDArray[np.float64], labels: Sequence[Hashable]) -> None:
    """Refuse too few rows, and constant or collinear columns, by name."""
    if len(values) <= len(labels):
        raise DataError(
            f"There are {len(values)} rows for the {len(labels)} columns {join_labels(labels)}; "
            "there must be more rows than columns. Use fewer columns or more rows."
        )
    centred = centre(values)[1]
    if flat := [label for label, v in zip(labels, centred.any(axis=0), strict=True) if not v]:
        raise DataError(f"Constant columns carry no information: {join_labels(flat)}. Drop them.")
    if found := find_dependence(centred):
        *others, last = (labels[position] for position in found)
        raise DataError(
            f"Collinear columns: {plain(last)!r} is a duplicate or an exact linear function of "
            f"{join_labels(others)}. Drop one of them."
        )

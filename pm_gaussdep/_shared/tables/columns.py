"""Columns as checked numbers, or as the codes of categories."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import DataError, DataWarning, warn
from pm_gaussdep._shared.labels import join_labels, label_index, plain, repeated, tidy
from pm_gaussdep._shared.linalg import centre, find_exact_dependence
from pm_gaussdep._shared.tables.frames import require_columns
from pm_gaussdep._shared.tables.kinds import MOST_CODES, holds_names
from pm_gaussdep._shared.tables.near_misses import explain_text
from pm_gaussdep._shared.types import Array, Floats, Ints

#: More columns than this are faster to take together.
_MANY = 20


def numeric_matrix(
    frame: pd.DataFrame,
    labels: Sequence[Hashable],
    *,
    allow_missing: bool = False,
    missing_remedy: str = "Drop those rows with data.dropna(), or fill them in.",
    role: str = "column",
) -> Floats:
    """Return the columns ``labels`` as a new float64 array, refusing text and infinities."""
    require_columns(frame, labels, role)
    if len(frame) == 0:
        raise DataError("The data have no rows.")
    values = np.empty((len(frame), len(labels)))
    if len(labels) > _MANY and (frame.dtypes == np.float64).all():
        values[:] = frame.take(frame.columns.get_indexer(label_index(labels)), axis=1).to_numpy()
    else:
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


def real_array(what: str, values: Array) -> Floats:
    """Return numbers of any shape as floats, with NaN where they are masked or missing."""
    if isinstance(values, pd.Series | pd.DataFrame):
        values = values.to_numpy(dtype=object, na_value=np.nan).tolist()
    elif isinstance(values, list | tuple):
        values = [np.nan if cell is np.ma.masked else cell for cell in values]
    try:
        array = np.ma.asarray(values)
        objects = array.data.flat if array.dtype == object else ()
        if array.dtype.kind in "cmM" or any(map(np.iscomplexobj, objects)):
            raise TypeError(f"it holds {array.data.flat[0]!r}, of type {array.dtype}")
        return np.ma.filled(array.astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must be an array of real numbers: {error}.") from None


def _numbers(column: pd.Series, label: Hashable) -> Floats:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    cells = column.astype(object).to_numpy()
    absent = pd.isna(cells) | np.array([cell is np.ma.masked for cell in cells])
    text = ~absent & np.array([isinstance(cell, str) for cell in cells])
    if text.any():
        raise DataError(explain_text(column[text], label, labels=_holds_labels(column)))
    try:
        if column.dtype.kind in "cmM" or any(map(np.iscomplexobj, cells)):
            raise TypeError(column.dtype)
        return np.where(absent, np.nan, cells).astype(float)
    except (TypeError, ValueError):
        raise DataError(
            f"Column {plain(label)!r} holds values of type {column.dtype}, such as "
            f"{cells[~absent][0]!r}. Convert it to real numbers."
        ) from None


def _holds_labels(column: pd.Series) -> bool:
    """Tell whether a column with text in it is more like categories than like measurements."""
    few = column.astype(str).nunique() <= min(MOST_CODES, len(column) / 3)
    return few or (holds_names(column) and len(column) > 1)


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
) -> tuple[Ints, list[Hashable]]:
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


def check_full_rank(values: Floats, labels: Sequence[Hashable]) -> None:
    """Refuse too few rows, and constant or collinear columns, by name."""
    if len(values) <= len(labels):
        raise DataError(
            f"There are {len(values)} rows for the {len(labels)} columns {join_labels(labels)}; "
            "there must be more rows than columns. Use fewer columns or more rows."
        )
    centred = centre(values)[1]
    if flat := [label for label, v in zip(labels, centred.any(axis=0), strict=True) if not v]:
        raise DataError(f"Constant columns carry no information: {join_labels(flat)}. Drop them.")
    if found := find_exact_dependence(values):
        *others, last = (labels[position] for position in found)
        raise DataError(
            f"Collinear columns: {plain(last)!r} is a duplicate or an exact linear function of "
            f"{join_labels(others)}. Drop one of them."
        )

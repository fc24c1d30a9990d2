"""Rows to predict, complete or score, and the cells of the table that a model was fitted to."""

from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import DataError, DataWarning, ModelError, warn
from pm_gaussdep._shared.labels import join_labels, suggest
from pm_gaussdep._shared.tables.frames import require_columns
from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.core.fitted.cells import Cells, partition
from pm_gaussdep.mininfo.inputs.encoding import Column, Encoding

#: So many rows, whose median is so many ranges from the fitted values, are in other units.
_MANY_ROWS, _FAR = 10, 2


def find_columns(encoding: Encoding, names: Sequence[Hashable]) -> list[Column]:
    """Return the columns of some names, each of a column or of a vector."""
    known = [*encoding.columns, *encoding.variables]
    for name in names:
        if not isinstance(name, Hashable):
            raise ModelError(f"Give the name of one column, not a {type(name).__name__}.")
        if name not in known:
            raise ModelError(
                f"The model has no column {name!r}.{suggest(name, known)} Its columns are "
                f"{join_labels(encoding.columns, 12)}; gd.Statistics takes more in columns=."
            )
    return [column for name in names for column in encoding.columns_of(name)]


def read_rows(
    encoding: Encoding,
    table: Table,
    frame: pd.DataFrame,
    variables: Collection[int],
    *,
    gaps_are_levels: bool = True,
) -> tuple[Floats, Flags]:
    """Return encoded rows, and which variables each lacks. Only ``variables`` are read."""
    values = np.tile(table.arrange(table.centre), (len(frame), 1))
    gaps = np.ones((len(frame), table.n_variables), dtype=bool)
    names = list(encoding.variables)
    require_columns(frame, [c.label for j in variables for c in encoding.columns_of(names[j])])
    if not len(frame):
        raise DataError("The table has no rows.")
    for j in variables:
        columns = encoding.columns_of(names[j])
        empty = np.array([frame[column.label].isna() for column in columns])
        unknown = empty & [[not (column.has_gaps and gaps_are_levels)] for column in columns]
        gaps[:, j] = unknown.any(axis=0)
        if (partial := gaps[:, j] & ~empty.all(axis=0)).any():
            raise DataError(
                f"The vector {names[j]!r} is partly missing in rows "
                f"{join_labels(frame.index[partial], 5)}. The model does not describe how its "
                "columns depend on each other, so give all of them or none."
            )
        for column, absent in zip(columns, empty, strict=True):
            encoded = np.column_stack(column.encode(frame))
            values[np.ix_(~gaps[:, j], column.slots)] = encoded[~gaps[:, j]]
            if column.levels is None and (~absent).sum() >= _MANY_ROWS:
                _warn_if_far(column, np.median(encoded[~absent, 0]), column.read(table.values))
    return values, gaps


def _warn_if_far(column: Column, median: float, fitted: Floats) -> None:
    low, high = np.nanmin(fitted), np.nanmax(fitted)
    if max(low - median, median - high) > _FAR * (high - low):
        warn(
            f"Column {column.label!r} has the median {median:.4g}, and ran from {low:.4g} to "
            f"{high:.4g} in the fitted table. Give it in the same units, centred and scaled alike.",
            DataWarning,
        )


def make_cells(columns: Sequence[Column], table: Table, most: int, fine_tails: bool) -> Cells:
    """Gather the values of one variable into about ``most`` cells. Levels are never merged."""
    if len(columns) == 1 and columns[0].levels is None:
        key = columns[0].read(table.values)[:, None]
    elif len(columns) == 1:
        key, most = table.values[:, columns[0].slots], table.n_rows
    else:
        key = table.values[:, [slot for column in columns for slot in column.slots]]
        apart = [1 if s == c.slot and c.levels is None else 1e3 for c in columns for s in c.slots]
        key = key / np.where(np.ptp(key, axis=0) > 0, key.std(axis=0), 1) * apart
    return Cells(table.values, np.nan_to_num(key), partition(key, most, fine_tails=fine_tails))

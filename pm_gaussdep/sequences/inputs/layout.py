"""Reading the values of events, and the groups, tracks and times that arrange them."""

import datetime
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import DataError, DataWarning, ModelError, warn
from pm_gaussdep._shared.labels import label_index, plain
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.tables.columns import numeric_matrix
from pm_gaussdep._shared.tables.dates import warn_of_gaps
from pm_gaussdep._shared.tables.frames import as_column, as_frame, as_series
from pm_gaussdep._shared.tables.groups import Table, read_tracks
from pm_gaussdep._shared.types import ColumnLike, Floats, GroupsLike, TableLike
from pm_gaussdep.sequences.core.layout import Layout

type Duration = float | datetime.timedelta | np.timedelta64

MAX_EVENTS = 200_000_000
#: Longer tuples whose places share their symbols are more likely sequences than categories.
_LONGEST_RECORD = 2


def as_numbers(column: pd.Series, what: str, *, allow_missing: bool = False) -> Floats:
    """Return a column as floats; dates and durations become seconds."""
    label = what if column.name is None else column.name
    if column.dtype.kind == "M":
        column = column - column.min()
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    return numeric_matrix(column.to_frame(label), [label], allow_missing=allow_missing)[:, 0]


def as_duration(name: str, value: Duration) -> float:
    """Return a length of time as a number; a ``timedelta`` becomes seconds."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        value = pd.Timedelta(value).total_seconds()
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
        raise ModelError(f"{name} must be a number or timedelta of at least 0, not {value!r}.")
    return float(value)


def read_layout(table: Table, groups: GroupsLike, tracks: GroupsLike, times: ColumnLike) -> Layout:
    """Read columns of ``table``, or vectors as long as it."""
    if len(table) == 0:
        raise DataError("The sequence is empty: there are no events to count.")
    check_limit("events", len(table), MAX_EVENTS, "Analyse the animals in batches.")
    rows, group, track, labels = read_tracks(table, groups, tracks)
    if times is None:
        remedy = (
            "The events on both sides of a gap count as successive. Mark each unbroken stretch "
            "with tracks=, or pass the dates as times= if that is meant."
        )
        warn_of_gaps(table, rows, track, remedy)
        return Layout(rows, group, track, labels, None)
    column = as_column(times, table, "times")
    clock = as_numbers(column, "times")[rows]
    if len(backward := np.flatnonzero((np.diff(clock) < 0) & (np.diff(track) == 0))):
        before, after = rows[backward[0]], rows[backward[0] + 1]
        animal = f" of group {labels[group[backward[0]]]!r}" if labels else ""
        raise DataError(
            f"The times{animal} are not sorted: row {plain(table.index[after])!r} is at "
            f"{column.iloc[after]}, after row {plain(table.index[before])!r} at "
            f"{column.iloc[before]}. Sort the rows by time, or if the clock restarts, "
            "say where with groups= or tracks=."
        )
    return Layout(rows, group, track, labels, clock)


def read_values(
    values: Any, groups: GroupsLike, data: TableLike | None, *others: GroupsLike
) -> tuple[Table, pd.Series, GroupsLike]:
    """Return the table in which labels are looked up, the values, and the groups."""
    if data is not None:
        frame = as_frame(data, used=[values, groups, *others])
        values = as_column(values, frame, "values")
        if not _holds_sequences(values):
            return frame, _unmask(values), groups
        if any(other is not None for other in (groups, *others)):
            raise ModelError(
                f"Each cell of {values.name!r} is a sequence, and so a group of its own. To use "
                "groups=, tracks= or times=, give each event a row with data.explode(...)."
            )
    if isinstance(values, str):
        raise DataError(
            f"values is the text {values[:20]!r}. If it names a column, pass the table as data=; "
            "if each letter is an event, pass list(values)."
        )
    if len(getattr(values, "shape", ())) == 1 or hasattr(values, "null_count"):
        values = as_series(values) if _holds_sequences(as_series(values)) else values
    if joined := _join_sequences(values):
        if groups is not None:
            raise ModelError(
                "A list, dict or Series of sequences is already one for each group. Leave out "
                "groups=, or pass one long sequence with groups= and tracks=."
            )
        return joined[0], *joined
    shape: tuple[int, ...] = getattr(values, "shape", ())
    if len(shape) == 2:
        if shape[1] != 1:
            raise DataError(
                f"values must be one sequence, not a table of shape {shape}. Name a column, as in "
                "values='turn', data=table; or, for one animal in each row, pass list(array)."
            )
        values = as_frame(values).iloc[:, 0]
    column = _unmask(as_series(values))
    indexed = [other for other in (groups, *others) if isinstance(other, pd.Series)]
    if not isinstance(values, pd.Series) and indexed and len(indexed[0]) == len(column):
        column = column.set_axis(indexed[0].index)  # plain values have no index to disagree
    return column, column, groups


def _unmask(column: pd.Series) -> pd.Series:
    """Return a column in which any masked cell is a plain missing value."""
    if column.dtype != object or pd.api.types.infer_dtype(column) == "string":
        return column
    masked = np.array([cell is np.ma.masked for cell in column], dtype=bool)
    return column.mask(masked, None) if masked.any() else column


def _is_sequence(cell: object) -> bool:
    """Tell a sequence from an event. A tuple is one event's category, as in ("left", "long")."""
    scalar = isinstance(cell, str | bytes | tuple | frozenset) or cell is np.ma.masked
    return hasattr(cell, "__len__") and not scalar


def _holds_sequences(column: pd.Series) -> bool:
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    filled = column.notna().to_numpy()
    return bool(filled.any()) and _is_sequence(column.iloc[int(filled.argmax())])


def warn_of_journeys(states: list[Any]) -> None:
    """Warn if events that are tuples look like whole sequences, rather than records."""
    if not all(isinstance(state, tuple) for state in states):
        return
    lengths = {len(state) for state in states}
    placed = {pair for state in states for pair in enumerate(state)}
    mobile = len(placed) > len({symbol for _, symbol in placed})
    if mobile and (len(lengths) > 1 or max(lengths) > _LONGEST_RECORD):
        warn(
            f"Each tuple, such as {states[0]!r}, counts as one event. If they are sequences, pass "
            "lists: [list(each) for each in values]. If each is one category, pass a "
            "pd.Categorical.",
            DataWarning,
        )


def _join_sequences(values: object) -> tuple[pd.Series, pd.Categorical] | None:
    """Return a list, dict or Series of sequences end to end, with their labels; else ``None``."""
    if isinstance(values, dict):
        labels, parts = list(values), list(values.values())
        parts = [list(part) if isinstance(part, tuple) else part for part in parts]
    elif isinstance(values, pd.Series) and _holds_sequences(values):
        unique = values.index.is_unique and not values.index.to_frame().isna().any(axis=None)
        labels = list(values.index if unique else range(len(values)))
        parts = [[] if gone else part for part, gone in zip(values, values.isna(), strict=True)]
    elif isinstance(values, list | tuple) and len(values):
        labels, parts = list(range(len(values))), list(values)
    else:
        return None
    if not all(map(_is_sequence, parts)):
        return None
    columns = [as_series(part, f"Sequence {k!r}") for k, part in zip(labels, parts, strict=True)]
    filled = [column for column in columns if len(column)] or [pd.Series([], dtype=float)]
    owners = np.repeat(np.arange(len(columns)), [len(column) for column in columns])
    events = _unmask(pd.concat(filled, ignore_index=True))
    return events, pd.Categorical.from_codes(owners, label_index(labels))

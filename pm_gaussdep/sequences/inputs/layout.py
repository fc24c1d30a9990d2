"""Reading the values of events, and the groups, tracks and times that arrange them."""

import datetime
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import plain
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.tables.columns import numeric_matrix
from pm_gaussdep._shared.tables.frames import as_column, as_frame, as_series
from pm_gaussdep._shared.tables.groups import Table, read_tracks
from pm_gaussdep._shared.types import ColumnLike, Floats, GroupsLike, TableLike
from pm_gaussdep.sequences.core.layout import Layout

type Duration = float | datetime.timedelta | np.timedelta64

MAX_EVENTS = 200_000_000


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
        frame = as_frame(data)
        return frame, as_column(values, frame, "values"), groups
    if isinstance(values, str):
        raise DataError(
            f"values is the text {values[:20]!r}. If it names a column, pass the table as data=; "
            "if each letter is an event, pass list(values)."
        )
    if joined := _join_sequences(values):
        if groups is not None:
            raise ModelError(
                "A list or dict of sequences is already one for each group. Leave out groups=, "
                "or pass one long sequence with groups= and tracks=."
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
    column = as_series(values)
    indexed = [other for other in (groups, *others) if isinstance(other, pd.Series)]
    if not isinstance(values, pd.Series) and indexed and len(indexed[0]) == len(column):
        column = column.set_axis(indexed[0].index)  # plain values have no index to disagree
    return column, column, groups


def _join_sequences(values: object) -> tuple[pd.Series, pd.Categorical] | None:
    """Return a list or dict of sequences end to end, with their labels; else ``None``."""
    if isinstance(values, dict):
        labels, parts = list(values), list(values.values())
    elif isinstance(values, list | tuple) and len(values):
        labels, parts = list(range(len(values))), list(values)
    else:
        return None
    # A tuple is one event's category, as in ("left", "long").
    if not all(
        hasattr(part, "__len__") and not isinstance(part, str | bytes | tuple) for part in parts
    ):
        return None
    columns = [as_series(part, f"Sequence {k!r}") for k, part in zip(labels, parts, strict=True)]
    filled = [column for column in columns if len(column)] or [pd.Series([], dtype=float)]
    owners = np.repeat(np.arange(len(columns)), [len(column) for column in columns])
    return pd.concat(filled, ignore_index=True), pd.Categorical.from_codes(owners, pd.Index(labels))

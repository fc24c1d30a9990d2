"""Which event follows which: animals, tracks, times, and where tuples begin."""

import datetime
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import plain
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.tables.columns import factorize, numeric_matrix
from pm_gaussdep._shared.tables.frames import as_column, as_series

type Ints = NDArray[np.integer[Any]]
type Floats = NDArray[np.float64]
type Flags = NDArray[np.bool_]

MAX_EVENTS = 200_000_000
MAX_TUPLE_ENTRIES = 1_000_000_000


def as_numbers(column: pd.Series, what: str, *, allow_missing: bool = False) -> Floats:
    """Return a column as floats; dates and durations become seconds."""
    label = what if column.name is None else column.name
    if column.dtype.kind == "M":
        column = column - column.min()
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    return numeric_matrix(column.to_frame(label), [label], allow_missing=allow_missing)[:, 0]


def as_duration(name: str, value: Any) -> float:
    """Return a length of time as a number; a ``timedelta`` becomes seconds."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        value = pd.Timedelta(value).total_seconds()
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
        raise ModelError(f"{name} must be a number or timedelta of at least 0, not {value!r}.")
    return float(value)


def positions_in_runs(linked: Flags) -> Ints:
    """Return how many events precede each one in its run; ``linked[i]`` joins i to i + 1."""
    steps = np.arange(len(linked) + 1, dtype=np.int32)
    firsts = steps.copy()
    firsts[1:][linked] = 0
    return steps - np.maximum.accumulate(firsts, out=firsts)


@dataclass(frozen=True)
class Layout:
    """Events arranged by animal, then track, then their order in the table.

    ``rows`` holds each arranged event's row in the caller's table. The other arrays are arranged.
    """

    rows: Ints
    group: Ints
    track: Ints
    times: Floats | None
    group_labels: tuple[Any, ...]

    @classmethod
    def read(
        cls, table: pd.DataFrame | pd.Series, groups: Any, tracks: Any, times: Any
    ) -> "Layout":
        """Read columns of ``table``, or vectors as long as it."""
        size = len(table)
        if size == 0:
            raise DataError("The sequence is empty: there are no events to count.")
        check_limit("events", size, MAX_EVENTS, "Analyse the animals in batches.")
        group, labels = _read_labels(groups, table, "groups")
        within, track_labels = _read_labels(tracks, table, "tracks")
        key = group * max(len(track_labels), 1) + within
        rows = np.argsort(key, kind="stable").astype(np.int32)
        key = key[rows]
        track = np.zeros(size, dtype=np.int32)
        np.cumsum(key[1:] != key[:-1], out=track[1:])
        clock = None
        if times is not None:
            column = _read_column(times, table, "times")
            clock = as_numbers(column, "times")[rows]
            backward = np.flatnonzero((np.diff(clock) < 0) & (track[1:] == track[:-1]))
            if len(backward):
                before, after = rows[backward[0]], rows[backward[0] + 1]
                animal = f" of group {labels[group[after]]!r}" if labels else ""
                raise DataError(
                    f"The times{animal} are not sorted: row {plain(table.index[after])!r} is at "
                    f"{column.iloc[after]}, after row {plain(table.index[before])!r} at "
                    f"{column.iloc[before]}. Sort the rows by time, or if the clock restarts, "
                    "say where with groups= or tracks=."
                )
        return cls(rows, group[rows].astype(np.int32), track, clock, tuple(labels))

    @property
    def same_track(self) -> Flags:
        """Whether each event but the last is in the track of the next."""
        return self.track[1:] == self.track[:-1]

    def tracks_share_a_clock(self) -> bool:
        """Return whether each animal has one track, or tracks that follow each other in time."""
        firsts = np.flatnonzero(np.r_[True, ~self.same_track])
        group = self.group[firsts]
        same_animal = group[1:] == group[:-1]
        if self.times is None:
            return not same_animal.any()
        starts, ends = self.times[firsts], self.times[np.r_[firsts[1:] - 1, -1]]
        order = np.lexsort((ends, starts, group))
        return not (same_animal & (starts[order[1:]] < ends[order[:-1]])).any()

    def links(self, present: Flags) -> Flags:
        """Return whether each event but the last is followed, unbroken, by the next."""
        return self.same_track & present[1:] & present[:-1]

    def allowed_gaps(self, min_gap: Any, max_gap: Any) -> Flags | None:
        """Return whether the time to the next event is in range, or ``None`` for no range."""
        if min_gap is None and max_gap is None:
            return None
        if self.times is None:
            raise ModelError("min_gap and max_gap restrict the time between events: give times=.")
        low = 0.0 if min_gap is None else as_duration("min_gap", min_gap)
        high = np.inf if max_gap is None else as_duration("max_gap", max_gap)
        if low > high:
            raise ModelError(f"min_gap ({min_gap}) is greater than max_gap ({max_gap}).")
        gaps, slack = np.diff(self.times), self.time_rounding
        return (gaps >= low - slack) & (gaps <= high + slack)

    @property
    def time_rounding(self) -> float:
        """How far rounding can move the difference of two times."""
        return 0.0 if self.times is None else 4 * float(np.spacing(np.abs(self.times).max()))

    def tuple_starts(
        self, present: Flags, length: int, *, overlap: bool = True, allowed: Flags | None = None
    ) -> Ints:
        """Return the first event of every tuple that crosses no break."""
        linked = self.links(present)
        position = positions_in_runs(linked if allowed is None else linked & allowed)
        is_last = (position >= length - 1) & present
        if not is_last.any():
            longest = int(position.max()) + 1 if present.any() else 0
            limits = "" if allowed is None else " and at gaps outside min_gap and max_gap"
            raise DataError(
                f"A tuple of length {length} is longer than every track: the longest unbroken "
                f"run has {longest} event{'s' * (longest != 1)}. Runs end with their group or "
                f"track, at missing values{limits}. Use a shorter length, or check that groups "
                "and tracks label animals and not single events."
            )
        if not overlap:
            is_last &= (position + 1) % length == 0
        entries = int(is_last.sum()) * length
        check_limit("events in all tuples", entries, MAX_TUPLE_ENTRIES, "Use a shorter length.")
        return np.flatnonzero(is_last[length - 1 :])


def _read_column(column: Any, table: pd.DataFrame | pd.Series, what: str) -> pd.Series:
    if isinstance(table, pd.Series) and isinstance(column, str):
        raise DataError(f"{what}={column!r} names a column, so pass the table as data=.")
    return as_column(column, table, what)


def _read_labels(column: Any, table: pd.DataFrame | pd.Series, what: str) -> tuple[Ints, list[Any]]:
    if column is None:
        return np.zeros(len(table), dtype=np.int64), []
    return factorize(_read_column(column, table, what), what)


def join_sequences(values: Any) -> tuple[pd.Series, Any] | None:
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

"""Which event follows which: animals, tracks, times, gaps and windows.

Events are *arranged* by animal, then by track, and then as they stand in the table. A *run* is a
stretch of arranged events with no break: no new track, no missing value, and no gap that the user
has ruled out. Every tuple and every transition lies within one run.
"""

import datetime
from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from pm_gaussdep._shared.column import Column
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.groups import read_tracks
from pm_gaussdep._shared.lags import as_dates, follow_dates, oldest_first
from pm_gaussdep._shared.limits import Limit, check_count
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import ColumnLike, Flags, Floats, GroupsLike, Ints

type Duration = float | datetime.timedelta | np.timedelta64


@dataclass(frozen=True)
class Timeline:
    """The order of the events, without their values. Every array has shape ``(event,)``.

    Attributes
    ----------
    rows
        Each arranged event's row in the caller's table.
    group, track
        Each arranged event's position in ``group_labels``, and its track's number among all tracks.
    group_labels
        The animals, or nothing if none were given.
    times
        When each arranged event happened, if that is known.
    """

    rows: Ints
    group: Ints
    track: Ints
    group_labels: tuple[Hashable, ...]
    times: Floats | None

    @property
    def same_track(self) -> Flags:
        """Whether each event but the last is in the track of the next."""
        return self.track[1:] == self.track[:-1]

    @property
    def time_rounding(self) -> float:
        """How far rounding can move the difference of two times."""
        return 0.0 if self.times is None else 4 * float(np.spacing(np.abs(self.times).max()))

    def links(self, present: Flags) -> Flags:
        """Return whether each event but the last is followed, unbroken, by the next."""
        return self.same_track & present[1:] & present[:-1]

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

    def clock(self) -> Ints:
        """Return the rank of each event's time; without times, its place in its track."""
        if self.times is None:
            return positions_in_runs(self.same_track)
        return np.unique(self.times, return_inverse=True)[1]

    def gaps_in_range(self, min_gap: Duration | None, max_gap: Duration | None) -> Flags | None:
        """Return whether the time to each next event is in range, or ``None`` for no range."""
        if min_gap is None and max_gap is None:
            return None
        if self.times is None:
            raise ModelError("min_gap and max_gap restrict the time between events: give times=.")
        low = 0.0 if min_gap is None else _read_duration("min_gap", min_gap)
        high = np.inf if max_gap is None else _read_duration("max_gap", max_gap)
        if low > high:
            raise ModelError(f"min_gap ({min_gap}) is greater than max_gap ({max_gap}).")
        gaps, slack = np.diff(self.times), self.time_rounding
        return (gaps >= low - slack) & (gaps <= high + slack)

    def windows(self, window: Duration) -> tuple[Ints, str]:
        """Return the number of each event's window, and the windows in words.

        Windows of time are counted from time 0, and windows of events from each track's start.
        """
        if self.times is None:
            events = check_count("window (in events, as there are no times)", window, 2, Limit.ROWS)
            return positions_in_runs(self.same_track) // events, f"windows of {events} events"
        if (width := _read_duration("window", window)) == 0:
            raise ModelError("window must be longer than 0.")
        number = np.unique(np.floor(self.times / width), return_inverse=True)[1]
        return number, f"time windows of {width:g}"

    def tuple_starts(
        self,
        present: Flags,
        length: int,
        lag: int = 1,
        overlap: bool = True,
        in_range: Flags | None = None,
    ) -> Ints:
        """Return the first event of each tuple of ``length`` events, ``lag`` apart, in one run.

        ``present`` marks the arranged events that have a value, and ``in_range`` comes from
        `gaps_in_range`.
        """
        reach, linked = (length - 1) * lag, self.links(present)
        position = positions_in_runs(linked if in_range is None else linked & in_range)
        is_last = (position >= reach) & present
        if not is_last.any():
            longest = int(position.max()) + 1 if present.any() else 0
            limits = "" if in_range is None else " and at gaps outside min_gap and max_gap"
            raise DataError(
                f"A tuple of length {length}{f' at lag {lag}' * (lag > 1)} is longer than every "
                f"track: the longest unbroken run has {longest} event{'s' * (longest != 1)}. Runs "
                f"end with their group or track, at missing values{limits}. Use a shorter length, "
                "or check that groups and tracks label animals and not single events."
            )
        if not overlap:
            is_last &= (position // lag + 1) % length == 0
        entries = int(is_last.sum()) * length
        Limit.TUPLE_EVENTS.check(entries, "Use a shorter length.")
        return np.flatnonzero(is_last[reach:])


def positions_in_runs(linked: Flags) -> Ints:
    """Return how many events precede each one in its run; ``linked[i]`` joins i to i + 1."""
    steps = np.arange(len(linked) + 1, dtype=np.int32)
    firsts = steps.copy()
    firsts[1:][linked] = 0
    return steps - np.maximum.accumulate(firsts, out=firsts)


def read_timeline(
    table: Table, groups: GroupsLike, tracks: GroupsLike, times: ColumnLike
) -> Timeline:
    """Arrange the rows of ``table`` by its columns, or by vectors that have its rows."""
    if len(table) == 0:
        raise DataError("The sequence is empty: there are no events to count.")
    Limit.EVENTS.check(len(table), "Analyse the animals in batches.")
    rows, group, track, labels = arranged = read_tracks(table, groups, tracks)
    if times is None:
        return Timeline(*follow_dates(table, arranged, events=True), None)
    column = table.vector(times, "times")
    if column.missing.any():
        raise DataError(
            f"Missing values in {column.what}, first in {column.row(column.missing.argmax())}. "
            "Give every event a time, or drop those rows."
        )
    if (dates := as_dates(column.cells)) is None:
        clock = column.numbers()[rows]
    else:
        stamps = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
        clock = numbers_or_seconds(Column(stamps.to_series(), column.what))[rows]
        order = oldest_first(track, clock)
        rows, clock = rows[order], clock[order]
    if len(backward := np.flatnonzero((np.diff(clock) < 0) & (np.diff(track) == 0))):
        before, after = rows[backward[0]], rows[backward[0] + 1]
        animal = f" of group {labels[group[backward[0]]]!r}" if labels else ""
        raise DataError(
            f"The times{animal} are not sorted: {column.row(after)} is at "
            f"{column.cells.iloc[after]}, after {column.row(before)} at "
            f"{column.cells.iloc[before]}. Sort the rows by time, or if the clock restarts, "
            "say where with groups= or tracks=."
        )
    return Timeline(rows, group, track, labels, clock)


def numbers_or_seconds(column: Column) -> Floats:
    """Return a column as floats. Durations become seconds, and dates seconds from the first."""
    cells = column.cells
    if cells.dtype.kind == "M":
        cells = cells - cells.min()
    if cells.dtype.kind == "m":
        cells = cells.dt.total_seconds()
    return Column(cells, column.what).numbers()


def _read_duration(name: str, value: Duration) -> float:
    """Return a length of time as a number; a ``timedelta`` becomes seconds."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        value = pd.Timedelta(value).total_seconds()
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
        raise ModelError(f"{name} must be a number or timedelta of at least 0, not {value!r}.")
    return float(value)

"""Sequences of events: their states, and which follows which, read once for every analysis.

A *state* is a category, or a bin of a measurement. Its *code* is its position among the states.

Events are *arranged* by animal, then by track, and then in time. A *run* is a stretch of arranged
events with no break: no new track, no missing value, and no gap that the user has ruled out. Every
tuple and every transition lies within one run.
"""

import datetime
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pm_gaussdep._shared.column import Column, as_series, real_array
from pm_gaussdep._shared.containers import read_observations, read_table, rows_only
from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import DataError, DataWarning, ModelError, warn
from pm_gaussdep._shared.groups import read_tracks
from pm_gaussdep._shared.labels import (
    as_labels,
    join_labels,
    label_index,
    repeated,
    storable_labels,
)
from pm_gaussdep._shared.lags import as_dates, follow_dates, oldest_first
from pm_gaussdep._shared.limits import Limit, check_count, check_number
from pm_gaussdep._shared.table import Table, has_row_labels
from pm_gaussdep._shared.types import ColumnLike, Flags, Floats, GroupsLike, Ints, TableLike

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
        firsts, lasts = self.track_ends()
        group = self.group[firsts]
        same_animal = group[1:] == group[:-1]
        if self.times is None:
            return not same_animal.any()
        starts, ends = self.times[firsts], self.times[lasts]
        order = np.lexsort((ends, starts, group))
        return not (same_animal & (starts[order[1:]] < ends[order[:-1]])).any()

    def track_ends(self) -> tuple[Ints, Ints]:
        """Return the first and the last event of each track."""
        bounds = np.flatnonzero(np.r_[True, ~self.same_track, True])
        return bounds[:-1], bounds[1:] - 1

    def clock(self) -> Ints:
        """Return the rank of each event's time; without times, its place in its track.

        Unless most tracks run at the same time, each one's time counts from its first event.
        """
        if (times := self.times) is None:
            return positions_in_runs(self.same_track)
        (firsts, lasts), middle = self.track_ends(), np.median(times)
        if np.mean((times[firsts] <= middle) & (middle <= times[lasts])) <= 0.5:
            times = times - times[firsts][self.track - self.track[0]]
        distinct, rank = np.unique(times, return_inverse=True)
        return np.r_[0, np.cumsum(np.diff(distinct) > self.time_rounding)][rank]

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
    rows, group, track, labels, _ = arranged = read_tracks(table, groups, tracks)
    if times is None:
        return Timeline(*follow_dates(table, arranged, events=True)[:4], None)
    column = table.vector(times, "times")
    if column.missing.any():
        raise DataError(
            f"Missing values in {column.what}, first in {column.row(column.missing.argmax())}. "
            "Give every event a time, or drop those rows."
        )
    if (dates := as_dates(column.cells)) is None:
        clock = column.numbers()[rows]
    else:
        clock = numbers_or_seconds(Column(dates.to_series(), column.what))[rows]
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
    return check_number(name, value, "a number or timedelta of at least 0", lambda t: t >= 0)


#: More distinct fractions than this are measurements, and need bins.
_MOST_FRACTIONS = 12
#: So are more whole numbers than this, if they fill under half of their range.
_MOST_WHOLE_NUMBERS = 100


class Sequences(Displayed):
    """Events in order, with the animals, tracks and times that they belong to.

    The ``sequence_*`` functions take these arguments too, by keyword. Build a ``Sequences`` to read
    them once, to see the bins, or to get the coordinates of a PyMC model.

    Parameters
    ----------
    values : array-like, label, or list, dict or Series of array-likes
        One category, of any hashable type, or one number for each event. A list, dict or Series of
        sequences holds one for each animal. A missing value ends a run of successive events, and
        stays in place under a shuffle. A Python tuple counts as one event. See the
        [limits](limits.md) on size.
    groups : array-like, label or list of labels, optional
        The animal of each event: the unit of variability, of the bootstrap and of the
        log-likelihood. Rows of different animals may be interleaved. A list of labels, such as
        ``["strain", "fish"]``, makes a group of each combination.
    bins : int or array-like, optional
        A number of quantile bins, shared by all animals, or the edges between bins. A bin includes
        its upper edge, so equal values always share one. Fractions with more than 12 distinct
        values need bins, and so do more than 100 whole numbers that fill under half of their range.
        A ``pd.Categorical`` never does.
    tracks : array-like, label or list of labels, optional
        The unbroken stretch of recording of each event. Labels may repeat between animals. Tuples
        never cross from one track to the next.
    times : array-like or label, optional
        When each event happened, never decreasing within a track. Dates count in seconds, and may
        also run newest first. No gap in ``times`` ends a track. Without them, any
        [dates](practical.md#dates) in the table give the order and the gaps.
    data : table, optional
        Where to find the arguments that are given as column labels.
    labels : list or bool, optional
        A name for each bin, lowest first, or ``True`` for names such as ``"≤ 1"``, ``"1 to 2"``
        and ``"> 2"``. By default a bin is named by its interval, as ``"(1, 2]"``.

    Attributes
    ----------
    states, groups : tuple
        Labels, in the order of every table: a categorical's own or a dict's, or else sorted.
    codes : ndarray
        Each row's position in ``states``, or -1 where it is missing.
    edges : ndarray or None
        The edges between bins.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> turns = gd.Sequences(list("LRRLLR"), groups=["ann", "bob"] * 3)
    >>> turns
    Sequences: 6 events in 2 tracks of 2 groups; states 'L', 'R'
    >>> turns.coords["group"]
    ['ann', 'bob']
    >>> gd.Sequences([-30, 2, 25], bins=[-10, 10], labels=True).states
    ('≤ -10', '-10 to 10', '> 10')
    """

    def __init__(
        self,
        values: ColumnLike | Iterable[object],
        groups: GroupsLike = None,
        bins: ArrayLike | None = None,
        *,
        tracks: GroupsLike = None,
        times: ColumnLike = None,
        data: TableLike | None = None,
        labels: Iterable[Hashable] | bool = False,
    ) -> None:
        table, column, groups = read_values(values, data, groups, tracks, times)
        self._timeline = read_timeline(table, groups, tracks, times)
        if column.missing.all():
            raise DataError("The sequence is empty: every value is missing.")
        self.edges: Floats | None
        codes, states, self.edges = _categorize(column) if bins is None else _bin(column, bins)
        if labels is not False and labels is not None:
            if bins is None:
                raise ModelError("labels names the bins, so it needs bins=.")
            states = _rename_bins(states, labels)
        self.codes: Ints = codes.astype(np.int32)
        self.codes.flags.writeable = False
        self.states = tuple(states)
        self.groups = self._timeline.group_labels

    def __len__(self) -> int:
        return len(self.codes)

    def __repr__(self) -> str:
        tracks = int(self._timeline.track[-1]) + 1
        groups = f" of {len(self.groups):,} groups" if self.groups else ""
        missing = int((self.codes < 0).sum())
        return (
            f"Sequences: {len(self):,} events{f' ({missing:,} missing)' if missing else ''} in "
            f"{tracks:,} track{'s' * (tracks > 1)}{groups}; states {join_labels(self.states)}"
        )

    def _parts(self) -> Parts:
        counts = np.bincount(self.codes + 1, minlength=len(self.states) + 1)[1:]
        columns = {"events": counts, "share": counts / counts.sum()}
        return [repr(self), pd.DataFrame(columns, label_index(self.states, "state"))]

    @property
    def coords(self) -> dict[str, list[int | float | str]]:
        """Coordinates for ``pm.Model``: ``state``, ``next_state`` and any ``group``."""
        labels = {"state": self.states, "next_state": self.states, "group": self.groups}
        return {dim: storable_labels(each) for dim, each in labels.items() if each}

    def decode(self, codes: ArrayLike) -> NDArray[np.object_]:
        """Return the states that codes stand for, such as predictive draws; -1 gives ``None``.

        Examples
        --------
        >>> import pm_gaussdep as gd
        >>> gd.Sequences(list("LRRL")).decode([1, 0, -1]).tolist()
        ['R', 'L', None]
        """
        return np.fromiter((*self.states, None), dtype=object)[np.ma.filled(codes, -1)]

    def to_dataframe(self) -> pd.DataFrame:
        """Return each event's state, group, track number and time, in the order of the input.

        Examples
        --------
        >>> import pm_gaussdep as gd
        >>> gd.Sequences([0.3, 2.5, 1.1, 0.2], bins=2).to_dataframe()["state"].tolist()
        ['(-inf, 0.3]', '(0.3, inf]', '(0.3, inf]', '(-inf, 0.3]']
        """
        timeline = self._timeline
        columns = {
            "state": pd.Categorical.from_codes(self.codes[timeline.rows], label_index(self.states)),
            "group": label_index(self.groups)[timeline.group] if self.groups else None,
            "track": timeline.track,
            "time": timeline.times,
        }
        given = {name: column for name, column in columns.items() if column is not None}
        return pd.DataFrame(given, index=timeline.rows).sort_index().reset_index(drop=True)


#: One sequence or its label, a list or dict of sequences, or all of them already read.
type EventsLike = Sequences | ColumnLike | Iterable[object]


class Reading(TypedDict, total=False):
    """The arguments of `Sequences` that every analysis accepts, and passes on to it."""

    groups: GroupsLike
    bins: ArrayLike | None
    tracks: GroupsLike
    times: ColumnLike
    data: TableLike | None
    labels: Iterable[Hashable] | bool


def as_sequences(values: EventsLike, reading: Reading, by_group: bool = False) -> Sequences:
    """Read the events, unless they are read already."""
    if unknown := [name for name in reading if name not in Reading.__optional_keys__]:
        raise TypeError(f"Got an unexpected keyword argument {unknown[0]!r}.")
    if not isinstance(values, Sequences):
        values = Sequences(values, **reading)
    elif extra := [name for name, given in reading.items() if given is not None]:
        raise ModelError(f"The Sequences are already read: give {join_labels(extra)} to them.")
    if by_group and not values.groups:
        raise DataError("by_group=True needs groups=.")
    return values


def read_values(
    values: Any, data: TableLike | None, groups: GroupsLike, tracks: GroupsLike, times: ColumnLike
) -> tuple[Table, Column, GroupsLike]:
    """Return a table with a row for each event, the events' values, and their groups.

    A list, dict or column of sequences is laid end to end, and gives the groups itself.
    """
    if data is not None:
        table = read_observations(data)
        column = table.vector(values, "values")
        table.check_no_empty_rows(np.flatnonzero(column.missing), only_warn=True)
    elif isinstance(values, str):
        raise DataError(
            f"values is the text {values[:20]!r}. If it names a column, pass the table as data=; "
            "if each letter is an event, pass list(values)."
        )
    elif len(shape := getattr(values, "shape", ())) == 2:
        raise DataError(
            f"values must be one sequence, not a table of shape {shape}. Name a column, as in "
            "values='turn', data=table; or, for one animal in each row, pass list(array)."
        )
    elif isinstance(values, Mapping):
        column = Column(pd.Series(list(values.values()), label_index(values), object), "values")
    else:
        column = Column.read(values, "values")
        table = _rows_of(column, values, groups, tracks, times)
        read_table({"values": column.cells}).warn_of_total()
    if not (isinstance(values, Mapping) or _holds_sequences(column)):
        return table, column, groups
    if groups is not None or (data is not None and (tracks is not None or times is not None)):
        raise ModelError(
            f"Each entry of {column.what} is a sequence, and so a group of its own. To use "
            "groups=, tracks= or times=, give each event a row, as data.explode(...) does."
        )
    column, groups = _concatenate(column.cells)
    return _rows_of(column), column, groups


def _rows_of(column: Column, *vectors: Any) -> Table:
    """Return the rows of a lone column. The first of ``vectors`` with labels gives them."""
    series = [v for v in vectors if has_row_labels(v) and np.shape(v) == (len(column),)]
    return rows_only(as_series([*series, column.cells][0], "values").index, indexed=bool(series))


def _holds_sequences(column: Column) -> bool:
    """Tell sequences from events by the first entry. A tuple is an event, as in ("left", 2)."""
    if column.cells.dtype.kind != "O" or not len(column):
        return False
    first = column.cells.iloc[column.missing.argmin()]
    return hasattr(first, "__len__") and not isinstance(first, str | bytes | tuple | frozenset)


def _concatenate(sequences: pd.Series) -> tuple[Column, pd.Categorical]:
    """Return sequences end to end, and each event's group: its label, if the labels are unique."""
    if not sequences.index.is_unique or sequences.index.to_frame().isna().any(axis=None):
        sequences = sequences.reset_index(drop=True)
    parts = {k: as_series(part, f"sequence {k!r}") for k, part in sequences.dropna().items()}
    filled = [part for part in parts.values() if len(part)] or [pd.Series([], dtype=float)]
    owners = np.repeat(np.arange(len(parts)), [len(part) for part in parts.values()])
    events = Column(pd.concat(filled, ignore_index=True), "values")
    return events, pd.Categorical.from_codes(owners, label_index(parts))


def _categorize(column: Column) -> tuple[Ints, list[Any], None]:
    """Return each value's code (-1 if missing) and the states, which have no edges."""
    codes, states = column.categories(allow_missing=True)
    if declared := column.declared_levels:  # which may include states that never occur
        codes, states = column.cells.cat.codes.to_numpy(), declared
    elif _is_measurement(column, states):
        numbers_or_seconds(column)  # if the numbers are text, this says so
        raise DataError(
            f"The values look continuous: {len(states):,} distinct among {column.cells.count():,}. "
            "Pass bins=5 for quantile bins, or a list of edges. If they are categories, pass "
            "them as pd.Categorical(values)."
        )
    elif all(isinstance(state, float) and state.is_integer() for state in states):
        states = list(map(int, np.array(states)))  # a missing value turns integers to floats
    Limit.STATES.check(len(states), "Pass bins=, or merge rare categories.")
    return codes, states, None


def _is_measurement(column: Column, states: Sequence[Any]) -> bool:
    """Tell whether distinct values are too many for categories, by the rule in `Sequences`."""
    if len(states) <= _MOST_FRACTIONS:
        return False
    if all(isinstance(state, Real) for state in states):
        span = max(states) - min(states)
        scattered = len(states) > _MOST_WHOLE_NUMBERS and span > 2 * len(states)
        return scattered or any(state % 1 for state in states)
    written = sum(re.fullmatch(r"-?\d*[.,]\d+", str(state)) is not None for state in states)
    return column.cells.dtype.kind in "cmM" or 2 * written > len(states)


def _bin(column: Column, bins: ArrayLike) -> tuple[Ints, list[Any], Floats]:
    """Return each value's bin (-1 if missing), the bins as intervals, and the edges between."""
    values = numbers_or_seconds(column)
    missing = np.isnan(values)
    if isinstance(bins, Real | str):
        asked = check_count("bins", bins, 2, Limit.STATES)
        edges = _quantile_edges(values[~missing], asked)
    else:
        edges = real_array("bins", bins)
        if edges.ndim != 1 or not np.isfinite(edges).any() or not (np.diff(edges) > 0).all():
            raise ModelError(f"bins must be a number of bins, or increasing edges, not {bins!r}.")
        edges = edges[np.isfinite(edges)]
        asked = len(edges) + 1
    Limit.STATES.check(len(edges) + 1, "Use fewer.")
    codes, states = np.searchsorted(edges, values), _intervals(edges)
    codes[missing] = -1
    counts = np.bincount(codes[~missing], minlength=len(states))
    if len(edges) and (filled := np.count_nonzero(counts)) < asked:
        warn(
            f"The values fill {filled} of the {asked} bins asked for: "
            f"{join_labels(states[code] for code in np.flatnonzero(counts))}. Equal values always "
            "share a bin. Ask for fewer bins, or give only edges that lie between values.",
            DataWarning,
        )
    return codes, states, edges


def _quantile_edges(values: Floats, bins: int) -> Floats:
    """Return upper edges that are themselves values, so that only ranks matter."""
    ordered = np.sort(values)
    below_top = ordered[ordered < ordered[-1]]
    ranks = np.arange(1, bins) * (len(values) - 1) // bins
    return np.unique(below_top.take(ranks, mode="clip")) if len(below_top) else below_top


def _intervals(edges: Floats) -> list[str]:
    """Name each bin by its interval, with enough digits to tell the edges apart."""
    for digits in (4, 8, 17):
        ends = [f"{edge:.{digits}g}" for edge in (-np.inf, *edges, np.inf)]
        if len(set(ends)) == len(ends):
            break
    return [f"({low}, {high}]" for low, high in pairwise(ends)]


def _rename_bins(states: Sequence[str], labels: Iterable[Hashable] | bool) -> list[Hashable]:
    """Return the names that ``labels`` gives the bins, lowest first."""
    names = readable(states) if labels is True else as_labels(labels)
    if len(names) != len(states) or repeated(names):
        raise ModelError(
            f"labels must give each of the {len(states)} bins ({join_labels(states)}) a name of "
            f"its own, not {join_labels(names)}."
        )
    return list(names)


def readable(states: Iterable[Hashable]) -> list[str]:
    """Return states as text; a full set of bins reads as "≤ 1", "1 to 2" and "> 2"."""
    texts = [str(state) for state in states]
    ends = [found.groups() for text in texts if (found := re.fullmatch(r"\((\S+), (\S+)]", text))]
    if not 1 < len(ends) == len(texts) or (ends[0][0], ends[-1][1]) != ("-inf", "inf"):
        return texts
    inner = [f"{low} to {high}" for low, high in ends[1:-1]]
    return [f"≤ {ends[0][1]}", *inner, f"> {ends[-1][0]}"]

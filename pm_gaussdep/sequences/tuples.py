"""Tuples of successive events: chosen and counted for the estimators, or laid out as tables."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.containers import read_observations, read_table
from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.labels import as_labels, join_labels, label_index, repeated
from pm_gaussdep._shared.lags import lagged_columns
from pm_gaussdep._shared.limits import Limit, check_choice, check_count
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import ColumnLike, Flags, GroupsLike, Ints, TableLike
from pm_gaussdep.sequences.entropies import Counts, examples, rank_pairs, ranks
from pm_gaussdep.sequences.events import (
    Duration,
    EventsLike,
    Reading,
    Sequences,
    Timeline,
    as_sequences,
    read_timeline,
    read_values,
)

#: Expansions in 1/N need about this many tuples for each possible cell.
_TUPLES_PER_CELL = 5
#: This many blocks divide evenly into halves, thirds and quarters.
BLOCK_MULTIPLE = 12


@dataclass(frozen=True)
class Tuples:
    """The tuples chosen from some sequences, as every estimate and null needs them.

    Attributes
    ----------
    codes, present
        Each arranged event's state, and whether it has one. A missing event's code reads 0.
    in_range
        Whether each gap between events is within the user's limits, if there are any.
    starts
        The first event of each tuple. The others follow it, ``lag`` apart.
    """

    timeline: Timeline
    states: tuple[Hashable, ...]
    codes: Ints
    present: Flags
    in_range: Flags | None
    starts: Ints
    lag: int
    counts: Counts

    def __len__(self) -> int:
        return len(self.starts)

    @cached_property
    def animals(self) -> Ints:
        """Each tuple's animal, numbering only those that have a tuple."""
        return ranks(self.timeline.group[self.starts])

    @property
    def n_animals(self) -> int:
        """How many animals have a tuple."""
        return int(self.animals[-1]) + 1

    @property
    def states_used(self) -> Ints:
        """How many states occur in each margin, of which there is one if they are pooled."""
        return (self.counts.cells.margins(self.counts.counts.astype(float)) > 0).sum(axis=-1)

    @property
    def is_sparse(self) -> bool:
        """Whether there are too few tuples for the cells."""
        log_cells = np.log(np.broadcast_to(self.states_used, self.counts.cells.length)).sum()
        return bool(np.log(len(self) / _TUPLES_PER_CELL) < log_cells - 1e-9)

    def blocks(self) -> Ints:
        """Return each tuple's block, among about √N consecutive blocks and at most 240."""
        size = len(self)
        count = min(size, BLOCK_MULTIPLE * int(np.clip(round(size**0.5 / BLOCK_MULTIPLE), 1, 20)))
        return np.arange(size) * count // size

    def split(self) -> Iterator[tuple[int, "Tuples"]]:
        """Yield the number and the tuples of each group that has any."""
        whole, cells, lag = self.timeline, self.counts.cells, self.lag
        bounds = np.searchsorted(whole.group, np.arange(whole.group[-1] + 2))
        firsts = np.searchsorted(self.starts, bounds)
        for group in np.flatnonzero(np.diff(firsts)).tolist():
            own = slice(bounds[group], bounds[group + 1])
            codes, present = self.codes[own], self.present[own]
            starts = self.starts[firsts[group] : firsts[group + 1]] - own.start
            times = None if whole.times is None else whole.times[own]
            part = Timeline(whole.rows[own], 0 * whole.group[own], whole.track[own], (), times)
            in_range = None if self.in_range is None else self.in_range[own.start : own.stop - 1]
            counts = Counts.of(codes, starts, cells.states, cells.length, cells.pooled, lag)
            yield group, Tuples(part, self.states, codes, present, in_range, starts, lag, counts)


def _read_shape(length: int, lag: int) -> tuple[int, int]:
    return check_count("length", length, 2, Limit.LAGS), check_count("lag", lag, 1, Limit.ROWS)


def read_tuples(
    events: Sequences,
    length: int,
    lag: int = 1,
    overlap: bool = True,
    in_range: Flags | None = None,
    margins: str | None = None,
) -> Tuples:
    """Find and count the tuples. Margins are pooled by default, unless the gaps are restricted."""
    length, lag = _read_shape(length, lag)
    if margins is None:
        margins = "pooled" if in_range is None else "separate"
    pooled = check_choice("margins", margins, ("pooled", "separate")) == "pooled"
    timeline, states = events._timeline, len(events.states)
    present = (arranged := events.codes[timeline.rows]) >= 0
    codes: Ints = np.maximum(arranged, 0).astype(np.min_scalar_type(states - 1))
    starts = timeline.tuple_starts(present, length, lag, overlap, in_range)
    counts = Counts.of(codes, starts, states, length, pooled, lag)
    if np.ptp(counts.cells.symbols) == 0:
        which = "value" if events.edges is None else "bin"
        raise DataError(
            f"The sequence is constant: every event in a tuple has the {which} "
            f"{events.states[codes[starts[0]]]!r}, so there is no information to measure. "
            "Check the column, and any bins."
        )
    return Tuples(timeline, events.states, codes, present, in_range, starts, lag, counts)


def sequence_transitions(
    values: EventsLike,
    length: int = 2,
    *,
    lag: int = 1,
    overlap: bool = True,
    min_gap: Duration | None = None,
    max_gap: Duration | None = None,
    by_group: bool = False,
    normalize: bool = True,
    **reading: Unpack[Reading],
) -> pd.DataFrame:
    """Return the probability of each next event, given the ``length - 1`` before it.

    Parameters
    ----------
    values : array-like, label, or Sequences
        The events, as :class:`Sequences` takes them, or already read.
    length, lag, overlap, min_gap, max_gap
        As for :func:`sequence_information`.
    by_group : bool
        Whether to give each group its own rows.
    normalize : bool
        Whether rows add up to 1, or hold counts.
    **reading
        ``groups``, ``bins``, ``tracks``, ``times``, ``data`` and ``labels``, as for
        :class:`Sequences`.

    Returns
    -------
    DataFrame
        A row for each past that occurs, oldest event first, and a column for each next state.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> gd.sequence_transitions(list("LLLLRLR")).loc["L"].to_dict()
    {'L': 0.6, 'R': 0.4}
    """
    length, lag = _read_shape(length, lag)
    events = as_sequences(values, reading, by_group)
    timeline, states = events._timeline, len(events.states)
    codes, in_range = events.codes[timeline.rows], timeline.gaps_in_range(min_gap, max_gap)
    starts = timeline.tuple_starts(codes >= 0, length, lag, overlap, in_range)
    pasts = Counts.of(codes, starts, states, length - 1, pooled=True, lag=lag)
    row = rank_pairs(timeline.group[starts] * by_group, pasts.cell_of)
    first = starts[examples(row)]
    Limit.ARRAY.check(len(first) * states, "Use fewer states.", "pasts × states")
    cell = row * states + codes[starts + (length - 1) * lag]
    counts = np.bincount(cell, minlength=len(first) * states).reshape(-1, states)

    earlier = range((length - 1) * lag, 0, -lag)
    names = ["state"] if length == 2 else [f"state[t-{back}]" for back in earlier]
    levels = [label_index(events.states, k)[codes[first + at * lag]] for at, k in enumerate(names)]
    if by_group:
        levels.insert(0, label_index(events.groups, "group")[timeline.group[first]])
    table = pd.DataFrame(
        counts / counts.sum(axis=1, keepdims=True) if normalize else counts,
        index=levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels),
        columns=label_index(events.states, "next_state"),
    )
    table.attrs.update(lag=lag)
    return table


def sequence_tuples(
    values: TableLike | ColumnLike | Iterable[object],
    length: int = 2,
    *,
    groups: GroupsLike = None,
    tracks: GroupsLike = None,
    times: ColumnLike = None,
    data: TableLike | None = None,
    lag: int = 1,
    overlap: bool = True,
    min_gap: Duration | None = None,
    max_gap: Duration | None = None,
) -> pd.DataFrame:
    """Return the tuples of successive events as a table, without binning.

    The table feeds :func:`pid_posterior` and :class:`Statistics`. They take rows to be
    independent, which is nearer the truth with ``overlap=False``.

    Parameters
    ----------
    values : array-like, table, or labels
        One sequence, a table with a column for each feature of the events, or the labels of
        such columns in ``data``. Here a dict is a table, and a list of sequences is animals.
    length : int
        The number of events in a tuple.
    groups, tracks, times, data
        As for :class:`Sequences`. If ``values`` is a table, they may be labels of its columns.
    lag, overlap, min_gap, max_gap
        As for :func:`sequence_information`.

    Returns
    -------
    DataFrame
        For each feature, columns such as ``x[t-2]``, ``x[t-1]`` and ``x[t]``, named as by
        :func:`lag_table`. An unnamed sequence is called ``value``. Rows keep the index and the
        order of the latest event. No tuple crosses a track or a missing value in any feature.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> bouts = {"angle": [5.0, -40.0, 12.0, 3.0, 7.0], "fish": [1, 2, 1, 2, 1]}
    >>> gd.sequence_tuples("angle", groups="fish", data=bouts)
       angle[t-1]  angle[t]
    2         5.0      12.0
    3       -40.0       3.0
    4        12.0       7.0
    """
    length, lag = _read_shape(length, lag)
    table, features, labels, groups = _read_features(values, data, groups, tracks, times)
    if twice := repeated(map(str, labels)):
        raise DataError(f"The columns {join_labels(twice)} are given twice. Keep one of each.")
    timeline = read_timeline(table, groups, tracks, times)
    missing = features.to_frame(labels).isna().any(axis=1).to_numpy()
    in_range = timeline.gaps_in_range(min_gap, max_gap)
    starts = timeline.tuple_starts(~missing[timeline.rows], length, lag, overlap, in_range)
    lags = [(label, back * lag) for label in labels for back in reversed(range(length))]
    now = starts + (length - 1) * lag
    return lagged_columns(features, lags, timeline.rows, timeline.track, now)[1]


def _read_features(
    values: Any, data: TableLike | None, groups: GroupsLike, tracks: GroupsLike, times: ColumnLike
) -> tuple[Table, Table, list[Hashable], GroupsLike]:
    """Return the events' table, the table that holds the features, their labels, and the groups."""
    if isinstance(values, Sequences):
        raise DataError("Sequences keep only the states. Pass the values themselves.")
    if data is not None and not hasattr(values, "shape"):
        table = read_observations(data)
        return table, table, as_labels(values, table.labels), groups
    is_table = isinstance(values, dict | xr.Dataset) or len(getattr(values, "shape", ())) == 2
    if data is None and is_table:
        table = read_observations(values, "values")
        roles = {"groups": groups, "tracks": tracks, "times": times}
        used = [column.label for role, v in roles.items() for column in table.vectors(v, role)]
        return table, table, table.with_names([k for k in table.labels if k not in used]), groups
    table, column, groups = read_values(values, data, groups, tracks, times)
    name = getattr(values, "name", None)
    label = "value" if name in (None, "") else name
    return table, read_table({label: column.cells.set_axis(table.index)}), [label], groups

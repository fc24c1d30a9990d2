"""Successive events as tables: one row for each tuple, or the probability of the next event."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.labels import as_labels, join_labels, label_index, repeated
from pm_gaussdep._shared.options import check_count, check_limit
from pm_gaussdep._shared.tables.frames import as_frame, require_columns
from pm_gaussdep._shared.tables.groups import Table, group_columns
from pm_gaussdep._shared.tables.lags import MAX_TABLE_CELLS, lagged_columns
from pm_gaussdep._shared.types import ColumnLike, GroupsLike, TableLike
from pm_gaussdep.sequences.core.counts import Tally
from pm_gaussdep.sequences.events import EventsLike, Sequences, as_events
from pm_gaussdep.sequences.inputs.layout import Duration, read_layout, read_values
from pm_gaussdep.sequences.inputs.tuples import read_gaps, tuple_starts


def sequence_tuples(
    values: TableLike | ColumnLike | Iterable[object],
    length: int = 2,
    groups: GroupsLike = None,
    *,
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
        order of the latest event. No tuple crosses a track or a missing value in any feature. The
        limit is 100 million cells.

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
    length, lag = check_count("length", length, 2), check_count("lag", lag)
    table, features, groups = _read_features(values, data, groups, tracks, times)
    layout = read_layout(table, groups, tracks, times)
    present = features.notna().all(axis=1).to_numpy()[layout.rows]
    allowed = read_gaps(layout, min_gap, max_gap)
    starts = tuple_starts(layout, present, length, overlap, allowed, lag)
    if twice := repeated(map(str, features.columns)):
        raise DataError(f"The columns {join_labels(twice)} are given twice. Keep one of each.")
    lags = [(name, back * lag) for name in features.columns for back in reversed(range(length))]
    return lagged_columns(features, lags, layout.rows, starts + (length - 1) * lag)[1]


def _read_features(
    values: Any, data: TableLike | None, groups: GroupsLike, tracks: GroupsLike, times: ColumnLike
) -> tuple[Table, pd.DataFrame, GroupsLike]:
    """Return the table in which labels are looked up, the features, and the groups."""
    if data is not None and not hasattr(values, "shape"):
        frame = as_frame(data, used=[values, groups, tracks, times])
        labels = as_labels(values, frame.columns)
        require_columns(frame, labels)
        return frame, frame[labels], groups
    if isinstance(values, Sequences):
        raise DataError("Sequences keep only the states. Pass the values themselves.")
    is_table = isinstance(values, dict | xr.Dataset) or len(getattr(values, "shape", ())) == 2
    if data is None and is_table:
        frame = as_frame(values)
        roles = {"groups": groups, "tracks": tracks, "times": times}
        by_label = [(v, k) for k, v in roles.items() if isinstance(v, str | int | list | tuple)]
        named = [column.name for role in by_label for column in group_columns(frame, *role)]
        return frame, frame.drop(columns=named, errors="ignore"), groups
    table, column, groups = read_values(values, groups, data, tracks, times)
    return table, column.to_frame("value" if column.name is None else column.name), groups


def sequence_transitions(
    values: EventsLike,
    length: int = 2,
    groups: GroupsLike = None,
    bins: ArrayLike | None = None,
    *,
    tracks: GroupsLike = None,
    times: ColumnLike = None,
    data: TableLike | None = None,
    lag: int = 1,
    overlap: bool = True,
    min_gap: Duration | None = None,
    max_gap: Duration | None = None,
    by_group: bool = False,
    normalize: bool = True,
) -> pd.DataFrame:
    """Return the probability of each next event, given the ``length - 1`` before it.

    Parameters
    ----------
    values, groups, bins, tracks, times, data
        The events, as :class:`Sequences` takes them; or ``values`` is a ``Sequences``.
    length, lag, overlap, min_gap, max_gap
        As for :func:`sequence_information`.
    by_group : bool
        Whether to give each group its own rows.
    normalize : bool
        Whether rows add up to 1, or hold counts.

    Returns
    -------
    DataFrame
        A row for each past that occurs, oldest event first, and a column for each next state. The
        limit is 100 million cells.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> gd.sequence_transitions(list("LLLLRLR")).loc["L"].to_dict()
    {'L': 0.6, 'R': 0.4}
    """
    length, lag = check_count("length", length, 2), check_count("lag", lag)
    events = as_events(values, groups, bins, tracks=tracks, times=times, data=data)
    layout, codes, states = events.layout, events.arranged, len(events.states)
    if by_group and not layout.group_labels:
        raise DataError("by_group=True needs groups=.")
    allowed = read_gaps(layout, min_gap, max_gap)
    starts = tuple_starts(layout, codes >= 0, length, overlap, allowed, lag)
    pasts = Tally.of(codes, starts, states, length - 1, pooled=True, lag=lag)
    owner = layout.group[starts].astype(np.int64) if by_group else 0
    keys, row = np.unique(owner * pasts.cells.size + pasts.cell_of, return_inverse=True)
    check_limit("cells in the table", len(keys) * states, MAX_TABLE_CELLS, "Use fewer states.")
    cell = row * states + codes[starts + (length - 1) * lag]
    counts = np.bincount(cell, minlength=len(keys) * states).reshape(-1, states)

    group, past = np.divmod(keys, pasts.cells.size)
    earlier = range((length - 1) * lag, 0, -lag)
    names = ["state"] if length == 2 else [f"state[t-{back}]" for back in earlier]
    levels = [
        label_index(events.states, name)[symbols[past]]
        for name, symbols in zip(names, pasts.cells.symbols, strict=True)
    ]
    if by_group:
        levels.insert(0, label_index(layout.group_labels, "group")[group])
    table = pd.DataFrame(
        counts / counts.sum(axis=1, keepdims=True) if normalize else counts,
        index=levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels),
        columns=label_index(events.states, "next_state"),
    )
    table.attrs.update(lag=lag)
    return table

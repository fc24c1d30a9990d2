"""Groups of rows, and the tracks within which rows follow each other."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pm_gaussdep._shared.column import Categories, Column
from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.labels import as_labels, join_labels, plain
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import GroupsLike, Ints

#: Groups that take turns leave at least half of their runs one row long, on average. Blocks whose
#: labels are used again, like the trial numbers of several subjects, leave next to none.
_SINGLE_RUNS = 1 / 3


def read_groups(table: Table, groups: GroupsLike | None, what: str = "groups") -> Categories:
    """Read any form of ``groups``. Several columns give tuples as levels, and none no level."""
    return _combine(table, table.vectors(groups, what))


def _combine(table: Table, columns: list[Column]) -> Categories:
    parts = [column.categories() for column in columns]
    if len(parts) < 2:
        return parts[0] if parts else Categories(np.zeros(len(table), dtype=np.int64), [])
    keys, codes = np.unique([part.codes for part in parts], axis=1, return_inverse=True)
    named = [[part.levels[k] for k in key] for key, part in zip(keys, parts, strict=True)]
    return Categories(codes.ravel(), list(zip(*named, strict=True)))


class Tracks(NamedTuple):
    """Rows arranged track by track, each track keeping the table's order.

    ``rows`` holds each arranged row's position in the table; the other arrays are arranged.
    """

    rows: Ints
    group: Ints
    track: Ints
    group_labels: tuple[Hashable, ...]
    #: If there are dates: a clock that counts steps, and also runs during the gaps in a group.
    clock: Ints | None = None


def read_tracks(
    table: Table, groups: GroupsLike | None, tracks: GroupsLike | None = None
) -> Tracks:
    """Arrange the rows by group, and then by track within the group."""
    group, labels = read_groups(table, groups)
    within, names = read_groups(table, tracks, "tracks")
    rows, track = _arrange(group * max(len(names), 1) + within)
    return Tracks(rows, group[rows].astype(np.int32), track, tuple(labels))


def read_trials(table: Table, groups: GroupsLike | None, tracks: GroupsLike = None) -> Tracks:
    """Arrange trials in the order in which they begin, refusing labels that are used again."""
    group, labels = _combine(
        table, table.vectors(groups, "groups") + table.vectors(tracks, "tracks")
    )
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    first = np.unique(group[starts], return_index=True)[1]
    again = np.delete(starts, first)
    if len(again) and np.mean(np.diff(starts, append=len(group)) == 1) < _SINGLE_RUNS:
        raise DataError(
            f"The rows of group {join_labels(as_labels(labels[group[again[0]]]))} are not "
            f"together: it starts again at row {plain(table.index[again[0]])!r}. Sort the rows by "
            "trial and then by time. If trial labels are reused, name several columns, as in "
            "groups=['subject', 'trial']."
        )
    rows, trial = _arrange(first[group])
    return Tracks(rows, group[rows], trial, tuple(labels))


def _arrange(key: Ints) -> tuple[Ints, Ints]:
    rows = np.argsort(key, kind="stable").astype(np.int32)
    key, track = key[rows], np.zeros(len(key), dtype=np.int32)
    np.cumsum(key[1:] != key[:-1], out=track[1:])
    return rows, track

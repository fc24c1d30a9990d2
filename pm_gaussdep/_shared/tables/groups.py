"""The one reader for groups of rows, and for the tracks within which rows follow each other."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.labels import as_labels, join_labels, plain
from pm_gaussdep._shared.tables.columns import factorize
from pm_gaussdep._shared.tables.frames import as_column
from pm_gaussdep._shared.types import GroupsLike, Ints

type Table = pd.DataFrame | pd.Series

#: Groups that take turns leave at least half of their runs one row long, on average. Blocks whose
#: labels are used again, like the trial numbers of several subjects, leave next to none.
_SINGLE_RUNS = 1 / 3


def group_columns(table: Table, groups: GroupsLike | None, what: str = "groups") -> list[pd.Series]:
    """Return the columns that ``groups`` stands for: a label, a list of labels, or a vector."""
    if groups is None:
        return []
    if isinstance(table, pd.DataFrame) and isinstance(groups, list | tuple):
        short = len(groups) != len(table) and len(groups) <= table.shape[1]
        if short and all(isinstance(label, Hashable) for label in groups):
            labels = as_labels(groups, table.columns)
            if any(k in table.columns for k in labels) or all(type(k) is str for k in labels):
                return [as_column(label, table, what) for label in labels]
    return [as_column(groups, table, what)]


class Groups(NamedTuple):
    """Each row's group, counting from 0 in sorted order, and the groups' labels, if any."""

    codes: Ints
    labels: list[Hashable]


def read_groups(table: Table, groups: GroupsLike | None, what: str = "groups") -> Groups:
    """Read any form of ``groups``. Several columns give tuples as labels."""
    parts = [factorize(column, what) for column in group_columns(table, groups, what)]
    if len(parts) < 2:
        return Groups(*parts[0]) if parts else Groups(np.zeros(len(table), dtype=np.int64), [])
    keys, codes = np.unique([own for own, _ in parts], axis=1, return_inverse=True)
    named = [[levels[k] for k in key] for key, (_, levels) in zip(keys, parts, strict=True)]
    return Groups(codes.ravel(), list(zip(*named, strict=True)))


class Tracks(NamedTuple):
    """Rows arranged track by track, each track keeping the table's order.

    ``rows`` holds each arranged row's position in the table; the other arrays are arranged.
    """

    rows: Ints
    group: Ints
    track: Ints
    group_labels: tuple[Hashable, ...]


def read_tracks(
    table: Table, groups: GroupsLike | None, tracks: GroupsLike | None = None
) -> Tracks:
    """Arrange the rows by group, and then by track within the group."""
    group, labels = read_groups(table, groups)
    within, names = read_groups(table, tracks, "tracks")
    rows, track = _arrange(group * max(len(names), 1) + within)
    return Tracks(rows, group[rows].astype(np.int32), track, tuple(labels))


def read_trials(table: Table, groups: GroupsLike | None) -> Tracks:
    """Arrange trials in the order in which they begin, refusing labels that are used again."""
    group, labels = read_groups(table, groups)
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    again = pd.Index(group[starts]).duplicated()
    if again.any() and np.mean(np.diff(starts, append=len(group)) == 1) < _SINGLE_RUNS:
        row = starts[again][0]
        raise DataError(
            f"The rows of group {join_labels(as_labels(labels[group[row]]))} are not together: it "
            f"starts again at row {plain(table.index[row])!r}. Sort the rows by trial and then by "
            "time. If trial labels are reused, name several columns, as in "
            "groups=['subject', 'trial']."
        )
    rows, trial = _arrange(pd.factorize(group)[0])
    return Tracks(rows, group[rows], trial, tuple(labels))


def _arrange(key: Ints) -> tuple[Ints, Ints]:
    rows = np.argsort(key, kind="stable").astype(np.int32)
    key, track = key[rows], np.zeros(len(key), dtype=np.int32)
    np.cumsum(key[1:] != key[:-1], out=track[1:])
    return rows, track

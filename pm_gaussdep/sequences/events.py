"""Sequences of events, read once and shared by every analysis."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels, label_index, storable_labels
from pm_gaussdep._shared.types import ColumnLike, GroupsLike, Ints, TableLike
from pm_gaussdep.sequences.core.layout import Events
from pm_gaussdep.sequences.inputs.layout import read_layout, read_values
from pm_gaussdep.sequences.inputs.states import encode, name_bins


class Sequences(Displayed):
    """Events in order, with the animals, tracks and times that they belong to.

    The ``sequence_*`` functions take the arguments that they need themselves. Build a
    ``Sequences`` to read them once, to see the bins, or to get the coordinates of a PyMC model.

    Parameters
    ----------
    values : array-like, label, or list, dict or Series of array-likes
        One category, of any hashable type, or one number for each event. A list, dict or Series of
        sequences holds one for each animal. A missing value ends a run of successive events, and
        stays in place under a shuffle. A Python tuple counts as one event. The limits are 200
        million events and 65,536 states.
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
        When each event happened, never decreasing within a track. Dates count in seconds. Times are
        checked, and never used to sort.
    data : table, optional
        Where to find the arguments that are given as column labels.
    labels : list or bool, optional
        A name for each bin, lowest first, or ``True`` for names such as ``"≤ 1"``, ``"1 to 2"``
        and ``"> 2"``. By default a bin is named by its interval, as ``"(1, 2]"``.

    Attributes
    ----------
    states, groups : tuple
        Labels, in the order of every table: a categorical's own, or else sorted.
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
        table, column, groups = read_values(values, groups, data, tracks, times)
        self._layout = read_layout(table, groups, tracks, times)
        codes, states, self.edges = encode(column, bins)
        if labels is not False and labels is not None:
            if bins is None:
                raise ModelError("labels names the bins, so it needs bins=.")
            states = name_bins(states, labels)
        self.codes: Ints = codes.astype(np.int32)
        self.codes.flags.writeable = False
        self.states = tuple(states)
        self.groups = self._layout.group_labels

    def __len__(self) -> int:
        return len(self.codes)

    def __repr__(self) -> str:
        tracks = int(self._layout.track[-1]) + 1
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
        layout = self._layout
        columns = {
            "state": pd.Categorical.from_codes(self.codes[layout.rows], label_index(self.states)),
            "group": label_index(self.groups)[layout.group] if self.groups else None,
            "track": layout.track,
            "time": layout.times,
        }
        given = {name: column for name, column in columns.items() if column is not None}
        return pd.DataFrame(given, index=layout.rows).sort_index().reset_index(drop=True)


#: One sequence or its label, a list or dict of sequences, or all of them already read.
type EventsLike = Sequences | ColumnLike | Iterable[object]


def as_events(
    values: EventsLike, groups: GroupsLike = None, bins: ArrayLike | None = None, **columns: Any
) -> Events:
    """Return the arrays of ``Sequences``, or of their arguments."""
    given = {"groups": groups, "bins": bins, **columns}
    if not isinstance(values, Sequences):
        values = Sequences(values, **given)
    elif extra := [name for name, column in given.items() if column is not None]:
        raise ModelError(f"The Sequences are already read: give {join_labels(extra)} to them.")
    return Events(values._layout, values.codes, values.states, values.edges)

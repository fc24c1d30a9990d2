"""Sequences of events, read once and shared by every analysis."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import join_labels, label_index, storable_labels
from pm_gaussdep._shared.tables.frames import as_column, as_frame, as_series
from pm_gaussdep.sequences.core.layout import Ints, Layout, join_sequences
from pm_gaussdep.sequences.inputs.states import encode


class Sequences:
    """Events in order, with the animals, tracks and times that they belong to.

    Every ``sequence_*`` function takes these arguments itself. Build a ``Sequences`` to read
    them once, to see the bins, or to get the coordinates of a PyMC model.

    Parameters
    ----------
    values : array-like, label, or list or dict of array-likes
        One category, of any hashable type, or one number for each event. A list or dict of
        sequences holds one for each animal. Tuples never cross a missing value.
    groups : array-like or label, optional
        The animal of each event: the unit of variability, of the bootstrap and of the
        log-likelihood. Rows of different animals may be interleaved.
    bins : int or array-like, optional
        A number of quantile bins, shared by all animals, or the edges between bins. A bin
        includes its upper edge, so equal values always share one.
    tracks : array-like or label, optional
        The unbroken stretch of recording of each event. Labels may repeat between animals.
    times : array-like or label, optional
        When each event happened, never decreasing within a track. Dates count in seconds.
    data : table, optional
        Where to find the arguments that are given as column labels.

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
    """

    def __init__(
        self,
        values: Any,
        groups: Any = None,
        bins: Any = None,
        *,
        tracks: Any = None,
        times: Any = None,
        data: Any = None,
    ) -> None:
        table, column, groups = read_values(values, groups, data, tracks, times)
        self._layout = Layout.read(table, groups, tracks, times)
        codes, states, self.edges = encode(column, bins)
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

    @property
    def coords(self) -> dict[str, list[Any]]:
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
        return np.fromiter((*self.states, None), dtype=object)[np.asarray(codes)]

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
            "state": pd.Categorical.from_codes(self._arranged, label_index(self.states)),
            "group": label_index(self.groups)[layout.group] if self.groups else None,
            "track": layout.track,
            "time": layout.times,
        }
        given = {name: column for name, column in columns.items() if column is not None}
        return pd.DataFrame(given, index=layout.rows).sort_index().reset_index(drop=True)

    @property
    def _arranged(self) -> Ints:
        return self.codes[self._layout.rows]


def as_sequences(values: Any, **columns: Any) -> Sequences:
    """Return ``values`` if it is already read, and otherwise read it with ``columns``."""
    if not isinstance(values, Sequences):
        return Sequences(values, **columns)
    if extra := [name for name, column in columns.items() if column is not None]:
        raise ModelError(f"The Sequences are already read: give {join_labels(extra)} to them.")
    return values


def read_values(
    values: Any, groups: Any, data: Any, *others: Any
) -> tuple[pd.DataFrame | pd.Series, pd.Series, Any]:
    """Return the table in which labels are looked up, the values, and the groups."""
    if data is not None:
        frame = as_frame(data)
        return frame, as_column(values, frame, "values"), groups
    if isinstance(values, str):
        raise DataError(
            f"values is the text {values[:20]!r}. If it names a column, pass the table as data=; "
            "if each letter is an event, pass list(values)."
        )
    if joined := join_sequences(values):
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

"""Lagged columns that stay inside their trials."""

from collections.abc import Hashable, Mapping, Sequence, Sized

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, repeated
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.tables.dates import grid_steps
from pm_gaussdep._shared.tables.frames import as_frame, require_columns
from pm_gaussdep._shared.tables.groups import read_trials
from pm_gaussdep._shared.tables.lags import check_table_size, find_lag, lag_name, lagged_columns
from pm_gaussdep._shared.types import GroupsLike, Ints, TableLike

MAX_LAGS = 100_000


def lag_table(
    data: TableLike, lags: Mapping[Hashable, int | Sequence[int]], *, groups: GroupsLike = None
) -> pd.DataFrame:
    """Add earlier or later values of columns to a table, without crossing a trial boundary.

    Parameters
    ----------
    data : table
        Rows in time order, evenly spaced within each trial. If the index holds dates with gaps,
        a lag is found by its date, and a warning says so.
    lags : dict
        From a column to one lag or several. Lag 2 of ``"x"`` adds the column ``"x[t-2]"``, and
        lag -1 adds ``"x[t+1]"``.
    groups : label, list of labels, or vector, optional
        The trial of each row. Trials follow one another, or take turns row by row.

    Returns
    -------
    DataFrame
        Every column of ``data`` and the new ones. The rows at the ends of each trial that lack a
        lagged value are left out, as are those whose lag falls in a gap. The others keep their
        index.

    Raises
    ------
    LimitError
        Past 100 million new cells, or 100,000 new columns.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> data = {"trial": [1, 1, 1, 2, 2], "x": [10, 11, 12, 20, 21]}
    >>> gd.lag_table(data, {"x": 1}, groups="trial")
       trial   x  x[t-1]
    1      1  11      10
    2      1  12      11
    4      2  21      20
    """
    frame = as_frame(data)
    if not isinstance(lags, Mapping) or not lags:
        raise ModelError(f"lags must map columns to lags, as in {{'x': [1, 2]}}, not {lags!r}.")
    require_columns(frame, lags)
    count = sum(len(some) if isinstance(some, Sized) else 1 for some in lags.values())
    check_limit("lagged columns", count, MAX_LAGS, "Use fewer columns or lags.")
    asked = [(label, lag) for label, some in lags.items() for lag in as_labels(some)]
    wanted = [(label, lag) for label, lag in asked if isinstance(lag, int)]
    if not wanted or len(wanted) < len(asked):
        raise ModelError(f"Lags must be whole numbers of rows, not {lags!r}.")
    if twice := repeated([*frame.columns, *(lag_name(*pair) for pair in wanted)]):
        raise ModelError(f"The table would have {join_labels(twice)} twice. Ask for a lag once.")

    trials, steps = read_trials(frame, groups), [0, *(lag for _, lag in wanted)]
    back, ahead = max(steps), -min(steps)
    clock = np.cumsum(np.r_[0, grid_steps(frame, trials.rows, trials.track)])[: len(frame)]
    now: Ints = np.arange(len(frame) if len(frame) and back + ahead <= clock[-1] else 0)

    def having(lag: int) -> Ints:
        found = find_lag(clock, now, lag) if len(now) else now
        return now[(found >= 0) & (trials.track[found] == trials.track[now])]

    for lag in (back, -ahead):
        now = having(lag)
    check_table_size(len(now), len(wanted))
    if len(now) and clock[-1] >= len(clock):  # only a gap can take a lag between those two
        for lag in set(steps):
            now = having(lag)
    if not len(now):
        raise DataError(
            f"No trial has the {back + ahead + 1} rows that these lags span. Use shorter lags."
        )
    rows, added = lagged_columns(frame, wanted, trials.rows, now, clock)
    return pd.concat([frame.iloc[rows], added], axis=1)

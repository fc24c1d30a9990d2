"""Trials, which are runs of rows in time order, and lags that stay inside them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, plain, repeated
from pm_gaussdep._shared.tables.columns import factorize
from pm_gaussdep._shared.tables.frames import as_column, as_frame, require_columns


def group_columns(frame: pd.DataFrame, groups: Any) -> list[pd.Series]:
    """Return the columns that ``groups`` stands for: a label, a list of labels, or a vector."""
    if isinstance(groups, list | tuple) and len(groups) < min(len(frame), frame.shape[1] + 1):
        return [as_column(label, frame, "groups") for label in as_labels(groups, frame.columns)]
    return [] if groups is None else [as_column(groups, frame, "groups")]


def trial_numbers(frame: pd.DataFrame, groups: Any) -> NDArray[np.int64]:
    """Return the trial of each row, counting up from 0."""
    columns = group_columns(frame, groups)
    if not columns:
        return np.zeros(len(frame), dtype=np.int64)
    codes = np.column_stack([factorize(column, "groups")[0] for column in columns])
    starts = np.diff(codes, axis=0, prepend=-1).any(axis=1)
    again = pd.DataFrame(codes[starts]).duplicated().to_numpy()
    if again.any():
        row = np.flatnonzero(starts)[again][0]
        raise DataError(
            f"The rows of group {join_labels(column.iloc[row] for column in columns)} are not "
            f"together: it starts again at row {plain(frame.index[row])!r}. Sort the rows by trial "
            "and then by time. If trial labels are reused, name several columns, as in "
            "groups=['subject', 'trial']."
        )
    return np.cumsum(starts) - 1


def lag_table(
    data: Any, lags: Mapping[Hashable, int | Sequence[int]], *, groups: Any = None
) -> pd.DataFrame:
    """Add earlier or later values of columns to a table, without crossing a trial boundary.

    Parameters
    ----------
    data : table
        Rows in time order, evenly spaced within each trial.
    lags : dict
        From a column to one lag or several. Lag 2 of ``"x"`` adds the column ``"x[t-2]"``, and
        lag -1 adds ``"x[t+1]"``.
    groups : label, list of labels, or vector, optional
        The trial of each row. The rows of a trial must be together.

    Returns
    -------
    DataFrame
        Every column of ``data`` and the new ones. The rows at the ends of each trial that lack a
        lagged value are left out, and the others keep their index.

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
    wanted = [(label, lag) for label, some in lags.items() for lag in as_labels(some)]
    steps = [lag for _, lag in wanted if isinstance(lag, int)]
    if not steps or len(steps) < len(wanted):
        raise ModelError(f"Lags must be whole numbers of rows, not {lags!r}.")
    names = [
        f"{label}[t{f'{-step:+}' if step else ''}]"
        for (label, _), step in zip(wanted, steps, strict=True)
    ]
    if twice := repeated([*frame.columns, *names]):
        raise ModelError(f"The table would have {join_labels(twice)} twice. Ask for a lag once.")

    trials = trial_numbers(frame, groups)
    back, ahead = max(*steps, 0), -min(*steps, 0)
    rows = np.arange(back, len(frame) - ahead)
    rows = rows[trials[rows - back] == trials[rows + ahead]]
    if not len(rows):
        raise DataError(
            f"No trial has the {back + ahead + 1} rows that these lags span. Use shorter lags."
        )
    kept = frame.iloc[rows]
    added = [
        frame[label].iloc[rows - step].set_axis(kept.index).rename(name)
        for (label, _), step, name in zip(wanted, steps, names, strict=True)
    ]
    return pd.concat([kept, *added], axis=1)

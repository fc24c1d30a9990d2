"""Tables of earlier and later values."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.types import Ints

MAX_TABLE_CELLS = 100_000_000


def lag_name(label: Hashable, lag: int) -> str:
    """Return ``"x[t-2]"`` for lag 2 of ``"x"``."""
    return f"{label}[t{f'{-lag:+}' if lag else ''}]"


def check_table_size(rows: int, columns: int) -> None:
    """Refuse a table of lagged values that would be too large."""
    check_limit("cells in the table", rows * columns, MAX_TABLE_CELLS, "Use fewer columns or lags.")


def find_lag(clock: Ints, now: Ints, lag: int) -> Ints:
    """Return the position that is ``lag`` steps before each of ``now``, or -1 if there is none."""
    wanted = clock[now] - lag
    if clock[-1] - clock[0] == len(clock) - 1:  # no gaps
        found = np.clip(now - lag, 0, len(clock) - 1)
    else:
        found = np.searchsorted(clock, wanted).clip(max=len(clock) - 1)
    return np.where(clock[found] == wanted, found, -1)


def lagged_columns(
    frame: pd.DataFrame,
    lags: Sequence[tuple[Hashable, int]],
    rows: Ints,
    now: Ints,
    clock: Ints | None = None,
) -> tuple[Ints, pd.DataFrame]:
    """Return the rows that have all their lags, in the table's order, and the lagged columns.

    ``rows`` arranges the table track by track, and ``now`` holds positions in that arrangement.
    Lags count those positions, or the steps of an increasing ``clock``.
    """
    check_table_size(len(now), len(lags))
    now = now[np.argsort(rows[now])]
    columns = {
        lag_name(label, lag): frame[label].array.take(
            rows[now - lag if clock is None else find_lag(clock, now, lag)]
        )
        for label, lag in lags
    }
    return rows[now], pd.DataFrame(columns, index=frame.index[rows[now]])

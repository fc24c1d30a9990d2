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


def lagged_columns(
    frame: pd.DataFrame,
    lags: Sequence[tuple[Hashable, int]],
    rows: Ints,
    now: Ints,
    *,
    limited: bool = True,
) -> tuple[Ints, pd.DataFrame]:
    """Return the rows that have all their lags, in the table's order, and the lagged columns.

    ``rows`` arranges the table track by track, and ``now`` holds positions in that arrangement.
    """
    if limited:
        cells = len(now) * len(lags)
        check_limit("cells in the table", cells, MAX_TABLE_CELLS, "Use fewer columns or lags.")
    now = now[np.argsort(rows[now])]
    columns = {lag_name(k, lag): frame[k].array.take(rows[now - lag]) for k, lag in lags}
    return rows[now], pd.DataFrame(columns, index=frame.index[rows[now]])

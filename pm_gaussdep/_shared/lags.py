"""Which row follows which, by position or by date, and columns of earlier and later values."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import DataWarning, warn
from pm_gaussdep._shared.groups import Tracks
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import Flags, Floats, Ints

#: A step may miss a whole number of the usual steps by this much, as rounded time stamps do.
_JITTER = 0.12
_DATED = ("datetime64", "datetime", "date", "timedelta64", "timedelta", "period")


def read_clock(table: Table, tracks: Tracks) -> Ints:
    """Return each arranged row's time, in steps that increase throughout.

    Rows are one step apart, unless the index holds evenly spaced dates with gaps. Those give a
    warning, as do an index that is uneven or out of order, and gaps in a column of dates.
    """
    steps = np.ones(max(len(tracks.rows) - 1, 0))
    if (dates := _index_dates(table)) is not None:
        ratios = _steps(dates, tracks)
        if (backward := ratios <= 0).any():
            remedy = "Sort the rows by time, and pass groups= if several series share the table."
            _warn(dates, tracks, backward, "does not move forward", remedy)
        elif not _on_grid(ratios):
            remedy = "Lags count rows. Resample the rows evenly, or mark each stretch with groups=."
            _warn(dates, tracks, ratios > 1.5, "has gaps", remedy)
        else:
            remedy = "To count lags in rows whatever the dates, use reset_index(drop=True)."
            left_out = f"Rows whose lag falls in a gap are left out. {remedy}"
            _warn(dates, tracks, ratios > 1.5, "has gaps", left_out)
            steps = np.rint(ratios)
    elif len(dated := [k for k in table.labels if table[k].cells.dtype.kind == "M"]) == 1:
        remedy = "Lags count rows, and so cross them. Make the dates the index to skip them."
        warn_of_gaps(table, tracks, remedy, pd.Index(table[dated[0]].cells, name=dated[0]))
    return np.cumsum(np.r_[0, steps].astype(np.int64))[: len(tracks.rows)]


def warn_of_gaps(table: Table, tracks: Tracks, remedy: str, dates: pd.Index | None = None) -> None:
    """Warn if the index, or else ``dates``, is evenly spaced with gaps."""
    dates = _index_dates(table) if dates is None else dates
    if dates is not None and not dates.hasnans and _on_grid(ratios := _steps(dates, tracks)):
        _warn(dates, tracks, ratios > 1.5, "has gaps", remedy)


def _index_dates(table: Table) -> pd.Index | None:
    levels = [table.index.get_level_values(k) for k in range(table.index.nlevels)]
    dated = [level for level in levels if level.inferred_type in _DATED]
    return dated[0] if len(dated) == 1 and len(table) and not dated[0].hasnans else None


def _steps(dates: pd.Index, tracks: Tracks) -> Floats:
    """Return each step between arranged rows in units of the shortest, with 1 between tracks."""
    ticks, within = np.diff(calendar_ticks(dates[tracks.rows])), np.diff(tracks.track) == 0
    forward = ticks[within & (ticks > 0)]
    unit = forward[forward < 1.5 * forward.min()].mean() if len(forward) else 1.0
    return np.where(within, ticks / unit, 1.0)


def _on_grid(steps: Floats) -> bool:
    return bool((steps > 0).all() and (np.abs(steps - np.rint(steps)) < _JITTER).all())


def _warn(dates: pd.Index, tracks: Tracks, wrong: Flags, problem: str, remedy: str) -> None:
    if wrong.any():
        before, after = dates[tracks.rows[wrong.argmax() :][:2]]
        warn(
            f"The dated {'index' if dates.name is None else repr(dates.name)} {problem} in "
            f"{wrong.sum():,} place{'s' * int(wrong.sum() > 1)}, the first from {before} to "
            f"{after}. {remedy}",
            DataWarning,
        )


def calendar_ticks(dates: pd.Index) -> Floats:
    """Return dates as numbers, in the coarsest calendar unit that holds them all.

    That is the month if they share a day of the month, the working day or the day if they share a
    time of day, and else the second.
    """
    if isinstance(dates, pd.PeriodIndex):
        return dates.asi8.astype(float)
    if dates.inferred_type.startswith("timedelta"):
        return pd.TimedeltaIndex(dates).total_seconds().to_numpy()
    stamps = pd.DatetimeIndex(dates)
    local = stamps.tz_localize(None)
    if (local - local.normalize()).nunique() > 1:
        return (stamps - stamps[0]).total_seconds().to_numpy()
    if local.is_month_end.all() or local.day.nunique() == 1:
        return (12.0 * local.year + local.month).to_numpy()
    days = local.to_numpy().astype("datetime64[D]")
    if np.is_busday(days).all() and (np.abs(np.diff(days)).astype(int) == 1).any():
        return np.busday_count(days.min(), days).astype(float)
    return days.astype(float)


def lag_name(label: Hashable, lag: int) -> str:
    """Return ``"x[t-2]"`` for lag 2 of ``"x"``."""
    return f"{label}[t{f'{-lag:+}' if lag else ''}]"


def find_lag(clock: Ints, now: Ints, lag: int) -> Ints:
    """Return the position that is ``lag`` steps before each of ``now``, or -1 if there is none."""
    wanted = clock[now] - lag
    if clock[-1] - clock[0] == len(clock) - 1:  # no gaps
        found = np.clip(now - lag, 0, len(clock) - 1)
    else:
        found = np.searchsorted(clock, wanted).clip(max=len(clock) - 1)
    return np.where(clock[found] == wanted, found, -1)


def lagged_columns(
    table: Table,
    lags: Sequence[tuple[Hashable, int]],
    rows: Ints,
    now: Ints,
    clock: Ints | None = None,
) -> tuple[Ints, pd.DataFrame]:
    """Return the rows that have all their lags, in the table's order, and the lagged columns.

    ``rows`` arranges the table track by track, and ``now`` holds positions in that arrangement.
    Lags count those positions, or the steps of an increasing ``clock``.
    """
    Limit.ARRAY.check(len(now) * len(lags), "Use fewer columns or lags.", "rows × lagged columns")
    now = now[np.argsort(rows[now])]
    columns = {
        lag_name(label, lag): table[label].cells.array.take(
            rows[now - lag if clock is None else find_lag(clock, now, lag)]
        )
        for label, lag in lags
    }
    return rows[now], pd.DataFrame(columns, index=table.index[rows[now]])

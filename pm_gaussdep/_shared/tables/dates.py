"""What the dates of a table say about which row follows which."""

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import DataWarning, warn
from pm_gaussdep._shared.tables.groups import Table
from pm_gaussdep._shared.types import Flags, Floats, Ints

#: Steps count as equal within this share, which covers months and changes of the clock.
_SLACK = 0.12
#: Rows lie on a grid if this share of their steps are equal. Two months of each year give a half.
_ON_GRID = 0.4
_DAY = 86_400.0
_DATED = ("datetime64", "datetime", "date", "timedelta64", "timedelta", "period")


def grid_steps(table: Table, rows: Ints, track: Ints) -> Ints:
    """Return how many steps of time lie between arranged rows, for lags that skip no gap.

    That is 1 throughout unless the index holds evenly spaced dates with gaps. Dates that
    contradict the order of the rows give a warning.
    """
    dates, in_index = _find_dates(table)
    ones = np.ones(max(len(rows) - 1, 0), dtype=np.int64)
    if dates is None or not (within := track[1:] == track[:-1]).any():
        return ones
    dates, ratios = dates[rows], _step_ratios(dates[rows], within)
    on_grid = _on_grid(ratios, within)
    if in_index and (backward := within & (ratios <= 0)).any():
        remedy = "Sort the rows by time, and pass groups= if several series share the table."
        _warn(dates, backward, "does not move forward", remedy)
    elif (gaps := within & (ratios > 1.5)).any() and (in_index or on_grid):
        if in_index and on_grid:
            remedy = "To count lags in rows whatever the dates, use reset_index(drop=True)."
            _warn(dates, gaps, "has gaps", f"Rows whose lag falls in a gap are left out. {remedy}")
            return np.where(gaps, np.rint(ratios), 1).astype(np.int64)
        remedy = "Resample the rows evenly, or mark each unbroken stretch with groups=."
        _warn(dates, gaps, "has gaps", f"Lags count rows, and so cross them. {remedy}")
    return ones


def warn_of_gaps(table: Table, rows: Ints, track: Ints, remedy: str) -> None:
    """Warn if rows that are taken to follow each other lie on a grid of dates with gaps."""
    dates = _find_dates(table, columns=False)[0]
    if dates is None or not (within := track[1:] == track[:-1]).any():
        return
    ratios = _step_ratios(dates[rows], within)
    if _on_grid(ratios, within) and (gaps := within & (ratios > 1.5)).any():
        _warn(dates[rows], gaps, "has gaps", remedy)


def _find_dates(table: Table, columns: bool = True) -> tuple[pd.Index | None, bool]:
    """Return the one dated level of the index, or else the one dated column."""
    levels = [table.index.get_level_values(k) for k in range(table.index.nlevels)]
    dated = [level for level in levels if level.inferred_type in _DATED]
    in_index = bool(dated)
    if columns and not dated and isinstance(table, pd.DataFrame):
        dated = [pd.Index(column) for _, column in table.select_dtypes("datetime").items()]
    return (dated[0] if len(dated) == 1 and not dated[0].hasnans else None), in_index


def _step_ratios(dates: pd.Index, within: Flags) -> Floats:
    """Return each step from one date to the next, in units of the usual step."""
    if isinstance(dates, pd.PeriodIndex):
        steps = np.diff(dates.asi8).astype(float)
    elif dates.inferred_type.startswith("timedelta"):
        steps = np.diff(pd.TimedeltaIndex(dates).total_seconds())
    else:
        stamps = pd.DatetimeIndex(dates)
        steps = np.diff((stamps - stamps[0]).total_seconds())
        daily = abs(np.quantile(steps[within], 0.25) / _DAY - 1) < _SLACK
        if daily and (stamps.day_of_week < 5).all():  # a weekend is no gap among working days
            days = stamps.tz_localize(None).to_numpy().astype("datetime64[D]")
            steps = np.busday_count(days[:-1], days[1:]).astype(float)
    forward = steps[within & (steps > 0)]
    if not len(forward):
        return np.sign(steps)
    usual = np.quantile(forward, 0.25, method="lower")
    return steps / forward[np.abs(forward / usual - 1) < _SLACK].mean()


def _on_grid(ratios: Floats, within: Flags) -> bool:
    steps = ratios[within]
    return bool((steps > 1 - 2 * _SLACK).all() and np.mean(steps < 1 + _SLACK) >= _ON_GRID)


def _warn(dates: pd.Index, wrong: Flags, problem: str, remedy: str) -> None:
    first = int(np.argmax(wrong))
    name = "index" if dates.name is None else repr(dates.name)
    warn(
        f"The dated {name} {problem} in {wrong.sum():,} place{'s' * int(wrong.sum() > 1)}, the "
        f"first from {dates[first]} to {dates[first + 1]}. {remedy}",
        DataWarning,
    )

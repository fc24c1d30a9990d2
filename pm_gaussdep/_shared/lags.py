"""The time axis of every function that lags, and columns of earlier and later values.

`follow_dates` turns a table's dates into tracks whose rows are one step apart, oldest first. After
it, a lag is a number of arranged rows, and nothing else needs to know of dates.
"""

import re
import warnings
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.groups import Tracks, read_trials
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import Floats, GroupsLike, Ints

#: A step may miss the usual one by this share, as rounded stamps and months' last working days do.
_JITTER = 0.25
_DAY = 86_400
#: Text is read as dates only if it starts as ISO 8601 does, or has a day, a month and a year, or
#: is a quarter.
_WRITTEN = re.compile(
    r"(1[6-9]|2[01])\d\d(-\d\d$|[-/.]\d\d?[-/.]\d|-?Q[1-4]$)|\d\d?/\d\d?/\d\d"
    r"|(\d\d?[-. ]+(\d\d?|[A-Za-z]{3,9})|[A-Za-z]{3,9} \d\d?)[-., ]+(1[6-9]|2[01])\d\d\b"
)
#: The usual working weeks, from Monday. Any other has seven days.
_WEEKS = ("1111100", "1111001", "1111110")


def follow_dates(table: Table, tracks: Tracks, events: bool = False) -> Tracks:
    """Put each track in the order of the table's dates, and start a new one at each gap.

    The dates are those of the index, or else of the columns, that change within a track. Without
    any, the rows are taken to be in order and one step apart. Dates that repeat, or have no common
    step, are refused unless they are the times of ``events``.
    """
    track = tracks.track
    found: dict[str, Tracks] = {}
    problems: list[DataError] = []
    for what, dates, in_index in _dated(table):
        if not in_index and "the index" in found:
            break
        dates = dates[tracks.rows]
        steps = np.diff(calendar_ticks(dates))[np.diff(track) == 0]
        # A clock that passes midnight steps back by most of a day.
        wrapped = steps - _DAY * np.rint(steps / _DAY) * (np.abs(steps) < _DAY)
        in_order = any((own >= 0).all() or (own <= 0).all() for own in (steps, wrapped))
        # A date of birth never changes, and a column of reaction times is no clock.
        if not (np.abs(steps) > 0).any() or not (in_order or in_index or dates.dtype.kind != "m"):
            continue
        if events and not in_order and pd.MultiIndex.from_arrays([track, dates]).has_duplicates:
            continue
        try:
            found[what] = _cut_at_gaps(tracks, dates, what, events)
        except DataError as problem:  # other dates may serve, as a time does beside its day
            problems.append(problem)
    if problems and not found:
        raise problems[0]
    first, *others = found.values() or [tracks]
    if not all(np.array_equal(first[:3], other[:3]) for other in others):
        raise DataError(
            f"The dates in {' and '.join(found)} give different time axes. Make the right ones the "
            "index, with set_index."
        )
    return first


def _dated(table: Table) -> Iterator[tuple[str, pd.Index, bool]]:
    """Yield each vector of dates: its name in messages, its values, and whether it is an index."""
    for level in range(table.index.nlevels):
        if (dates := as_dates(table.index.get_level_values(level))) is not None:
            yield "the index", dates, True
    for label in table.labels[table.matrix_width or 0 :]:
        with suppress(DataError):  # a column is refused only when it is used
            if (dates := as_dates(table[label].cells)) is not None:
                yield table[label].what, dates, False


def as_dates(values: pd.Index | pd.Series) -> pd.Index | None:
    """Return dates, periods or durations, or their text, as an index of them; else ``None``.

    If text can be read with the day or the month first, the reading with the shorter gaps holds.
    """
    if values.dtype.kind in "biufc" or not len(known := values.dropna()):
        return None
    cells = pd.Index(np.asarray(values) if values.dtype == "category" else values)
    kind, first = cells.dropna().inferred_type, str(known.array[0])
    if kind.startswith("timedelta"):
        return pd.TimedeltaIndex(pd.to_timedelta(cells.to_numpy()))
    if kind == "interval":
        return as_dates(pd.IntervalIndex(cells).left)
    if kind == "period":
        return pd.PeriodIndex(cells).to_timestamp()
    if kind == "time" or re.fullmatch(r"\d\d?:\d\d:\d\d(\.\d+)?", first):
        return pd.to_timedelta(cells.astype(str), errors="coerce")
    if not _WRITTEN.match(first) and not kind.startswith("date"):
        return None
    if "Q" in first:  # a quarter stands for its first month
        cells = cells.str.replace(r"-?Q(\d)", lambda q: f"-{3 * int(q[1]) - 2:02}", regex=True)
    orders = [False] if first[:4].isdigit() else [False, True]
    readings = [dates for order in orders if (dates := _parse(cells, first, order)) is not None]
    return min(readings, key=lambda dates: dates.sort_values().diff().max(), default=None)


def _parse(cells: pd.Index, first: str, dayfirst: bool) -> pd.DatetimeIndex | None:
    """Return dates that are all in ISO 8601, or all written like the ``first``."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of the day's place
        warnings.simplefilter("error", FutureWarning)  # pandas 2 only warns of mixed offsets
        forms = "ISO8601", guess_datetime_format(first, dayfirst) or "mixed"
        for form, utc in product(forms, (False, True)):  # seasonal offsets need a common zone
            with suppress(ValueError, FutureWarning):
                return pd.DatetimeIndex(
                    pd.to_datetime(cells, "raise", dayfirst, utc=utc, format=form)
                )
    return None


def calendar_ticks(dates: pd.Index) -> Floats:
    """Return dates as numbers, in the coarsest calendar unit that holds them all; NaN if missing.

    That is the month if they share a day of the month, the working day or the day if they come once
    a day at about the same time, and else the second.
    """
    if dates.hasnans:
        ticks = np.full(len(dates), np.nan)
        ticks[dates.notna()] = calendar_ticks(dates.dropna())
        return ticks
    if isinstance(dates, pd.TimedeltaIndex):
        return dates.total_seconds().to_numpy()
    stamps = pd.DatetimeIndex(dates)
    local = stamps.tz_localize(None)
    days = local.to_numpy().astype("datetime64[D]")
    hours = (local.to_numpy() - days) / np.timedelta64(1, "D")
    if local.nunique() > len(np.unique(days)) or np.ptp(hours) > _JITTER:
        return (stamps - stamps.min()).total_seconds().to_numpy()
    if local.is_month_end.all() or local.day.nunique() == 1:
        return (12.0 * local.year + local.month).to_numpy()
    for week in _WEEKS:
        if np.is_busday(days, week).all() and (np.diff(np.unique(days)).astype(int) == 1).any():
            return np.busday_count(days.min(), days, week).astype(float)
    return days.astype(float)


def _cut_at_gaps(tracks: Tracks, dates: pd.Index, what: str, events: bool) -> Tracks:
    """Sort the tracks by their arranged ``dates``, and cut them wherever a step is long.

    There is a common step if over half of the steps are alike, and none is shorter.
    """
    remedy = "or drop those dates if the rows are in order and one step apart."
    if dates.hasnans and events:
        return tracks
    if dates.hasnans:
        raise DataError(f"Some dates are missing in {what}. Fill them in, {remedy}")
    ticks = calendar_ticks(dates)
    order = oldest_first(tracks.track, ticks)
    order = order[np.lexsort((ticks[order], tracks.track))]
    within, steps = np.diff(tracks.track) == 0, np.diff(ticks[order])
    usual = np.quantile(steps[within], 0.5, method="higher")
    odd, gaps = within & (steps <= (1 - _JITTER) * usual), within & (steps > (1 + _JITTER) * usual)
    if odd.any() and not events:
        repeats = within & (steps == 0)
        before, after = dates[order[(repeats if repeats.any() else odd).argmax() :][:2]]
        if repeats.any():
            raise DataError(
                f"The date {before} occurs twice in {what}. If several series share the table, "
                f"name them with groups= or tracks=. Otherwise average the repeats, {remedy}"
            )
        raise DataError(
            f"The dates in {what} have no common step: that from {before} to {after} is shorter "
            f"than most. Even them out with data.resample(step).mean().dropna(), {remedy}"
        )
    track = tracks.track if odd.any() else np.r_[0, np.cumsum(~within | gaps)].astype(np.int32)
    clock = np.r_[0, np.cumsum(np.where(gaps, np.ceil(steps / (usual or 1) - _JITTER), 1))]
    return tracks._replace(rows=tracks.rows[order], track=track, clock=clock.astype(np.int64))


def read_series(
    table: Table, groups: GroupsLike, tracks: GroupsLike = None, events: bool = False
) -> Tracks:
    """Arrange the rows of a table of series by their trials, and then as `follow_dates` does."""
    trials = read_trials(table, groups, tracks)
    order = np.argsort(trials.group, kind="stable")  # by label, which reversed rows do not change
    rows, group = trials.rows[order], trials.group[order]
    dated = follow_dates(table, by_label := Tracks(rows, group, group, trials.group_labels), events)
    return trials if dated is by_label else dated


def oldest_first(track: Ints, times: Floats) -> Ints:
    """Return positions that reverse each track whose times never rise, and fall at some point."""
    steps = np.where(np.diff(track) == 0, np.diff(times), 0)
    rises, falls = (np.bincount(track[1:], some, track[-1] + 1) for some in (steps > 0, steps < 0))
    positions, sizes = np.arange(len(track)), np.bincount(track)
    mirrored = (2 * np.cumsum(sizes) - sizes - 1)[track] - positions
    return np.where(((rises == 0) & (falls > 0))[track], mirrored, positions)


def lag_name(label: Hashable, lag: int) -> str:
    """Return ``"x[t-2]"`` for lag 2 of ``"x"``."""
    return f"{label}[t{f'{-lag:+}' if lag else ''}]"


def split_lag(label: Hashable) -> tuple[Hashable, int]:
    """Undo `lag_name`. Any other label has the lag 0."""
    found = re.fullmatch(r"(.+)\[t([-+][1-9]\d*)]", label) if isinstance(label, str) else None
    return (found[1], -int(found[2])) if found else (label, 0)


def with_lags(track: Ints, back: int, ahead: int = 0) -> Ints:
    """Return the arranged rows whose track has ``back`` rows before them and ``ahead`` after."""
    span = min(back + ahead, len(track))
    if not len(now := np.flatnonzero(track[span:] == track[: len(track) - span])):
        raise DataError(
            f"No track has the {back + ahead + 1} rows that these lags span: the longest has "
            f"{np.bincount(track, minlength=1).max()}. A track is a trial, and ends at a gap in "
            "the dates. Use shorter lags."
        )
    return now + back


def lagged_columns(
    table: Table, lags: Sequence[tuple[Hashable, int]], rows: Ints, track: Ints, now: Ints
) -> tuple[Ints, pd.DataFrame]:
    """Return the table's rows at the arranged positions ``now``, and their lagged columns.

    ``rows`` and ``track`` are those of `Tracks`. The result keeps the table's order if time runs
    forward in it, and otherwise comes track by track, oldest first.
    """
    Limit.ARRAY.check(len(now) * len(lags), "Use fewer columns or lags.", "rows × lagged columns")
    if (np.diff(rows)[np.diff(track) == 0] > 0).all():
        now = now[np.argsort(rows[now])]
    columns = {
        lag_name(label, lag): table[label].cells.array.take(rows[now - lag]) for label, lag in lags
    }
    return rows[now], pd.DataFrame(columns, index=table.index[rows[now]])

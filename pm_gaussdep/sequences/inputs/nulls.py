"""Which events the options ``within`` and ``window`` let trade places."""

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.options import check_choice, check_count
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.sequences.core.counts import renumber
from pm_gaussdep.sequences.core.layout import positions_in_runs
from pm_gaussdep.sequences.core.nulls import ROUNDING, Null
from pm_gaussdep.sequences.core.tuples import Tuples
from pm_gaussdep.sequences.inputs.layout import Duration, as_duration

#: Holding events in place costs a little power, so it takes clear evidence.
_GAP_TEST_LEVEL = 0.01
#: Fewer resamples than this can all agree, or understate their spread, by chance.
_ENOUGH_DRAWS = 20
#: Data this many standard deviations under the null's mean are not there by chance.
_FAR = 4


def read_null(tuples: Tuples, method: str, within: str, window: Duration | None = None) -> Null:
    """Resample by ``method`` within each group or track, and within each window."""
    check_choice("null", method, ("shuffle", "bootstrap"))
    stratum, description = _strata(tuples, within, window)
    return Null(tuples, stratum, method == "bootstrap", f"{method} {description}")


def _strata(tuples: Tuples, within: str, window: Duration | None) -> tuple[Ints, str]:
    layout = tuples.layout
    units = {"groups": layout.group, "tracks": layout.track, "all": np.zeros_like(layout.group)}
    stratum = units[check_choice("within", within, units)]
    description = "of all events" if stratum[-1] == 0 else f"within {within}"
    if tuples.allowed is not None:
        # A value may depend on the gaps beside it, so it trades places only with events whose
        # gaps are chosen alike. Each position of a tuple then keeps its distribution.
        kind = np.r_[0, layout.same_track * (1 + tuples.allowed), 0]
        stratum = _cross(stratum, 3 * kind[:-1] + kind[1:])
    if window is None:
        return stratum, description
    if within == "groups" and not layout.tracks_share_a_clock():
        # The first window of one track is not at the same time as the first of another.
        stratum, description = _cross(stratum, layout.track), "within tracks"
    if layout.times is None:
        events = check_count("window, which counts events when there are no times,", window, 2)
        number = positions_in_runs(layout.same_track) // events
        return _cross(stratum, number), f"{description}, in windows of {events} events"
    width = as_duration("window", window)
    if width == 0:
        raise ModelError("window must be longer than 0.")
    number = np.unique(np.floor(layout.times / width), return_inverse=True)[1]
    stratum = _cross(stratum, number)
    description += f", in time windows of {width:g}"
    if (held := _straddlers(tuples, number)) is not None:
        stratum = _cross(stratum, np.cumsum(held) * held)
        description += ", holding events whose gap spans two windows"
    return stratum, description


def _cross(first: Ints, second: Ints) -> Ints:
    """Return one label for each pair of labels."""
    return renumber(first.astype(np.int64) * (int(second.max()) + 1) + second)


def _straddlers(tuples: Tuples, window: Ints) -> Flags | None:
    """If values depend on the gap after or before them, mark those whose gap leaves the window.

    The gap that spans a window's edge tends to be long, so its event is not exchangeable with
    the others even without memory. Holding an event in place never makes a test invalid.
    """
    layout = tuples.layout
    assert layout.times is not None
    usable = layout.links(tuples.present)
    gaps = np.diff(layout.times)[usable]
    if not len(gaps) or np.ptp(gaps) <= layout.time_rounding:
        return None
    after, before = (
        _kruskal_wallis(gaps, c[usable]) for c in (tuples.codes[:-1], tuples.codes[1:])
    )
    if max(after, before)[1] > _GAP_TEST_LEVEL:
        return None
    edge = ~layout.same_track | (window[1:] != window[:-1])
    return np.r_[edge, True] if after[0] >= before[0] else np.r_[True, edge]


def _kruskal_wallis(gaps: Floats, codes: Ints) -> tuple[float, float]:
    """Return the statistic and the p-value of the gaps by state."""
    from scipy.stats import kruskal  # takes half a second to import

    samples = [sample.to_numpy() for _, sample in pd.Series(gaps).groupby(codes)]
    return tuple(kruskal(*samples)) if len(samples) > 1 else (0.0, 1.0)


def warn_about_null(null: Null, observed: float, resampled: Floats) -> None:
    """Warn if the resamples cannot test the data."""
    enough = len(resampled) >= _ENOUGH_DRAWS
    strata, events = len(null.bounds) - 1, int(null.bounds[-1])
    if enough and np.abs(resampled - observed).max() < ROUNDING:
        problem = (
            "never changed the information, so the test has no power. Each group or window is "
            "constant or too short."
        )
    elif null.replace and strata > 1 and strata * ((null.states - 1) / events) ** 0.5 > 0.5:
        # A stratum of n events gains a correlation of 1/n, beside an error of 1/√N.
        problem = (
            f"draws from about {events / strata:.0f} events at a time, whose chance differences "
            "add information: the excess is too low and the p-value too high. Use null='shuffle'."
        )
    elif enough and observed < resampled.mean() - _FAR * resampled.std() - ROUNDING:
        problem = (
            "has far more information than the data, which a one-sided p-value does not show. "
            "Events that alternate within an animal cancel the likeness that comes from "
            "differences between animals. See gd.sequence_transitions(..., by_group=True)."
        )
    else:
        return
    warn(f"The null ({null.description}) {problem}", ReliabilityWarning)

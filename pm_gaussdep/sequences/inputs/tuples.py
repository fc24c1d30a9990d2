"""Choosing the tuples of successive events, by their length, overlap and gaps."""

import numpy as np

from pm_gaussdep._shared.errors import DataError, ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.options import check_choice, check_count, check_limit
from pm_gaussdep._shared.types import Flags, Ints
from pm_gaussdep.sequences.core.counts import Tally
from pm_gaussdep.sequences.core.layout import Events, Layout, positions_in_runs
from pm_gaussdep.sequences.core.tuples import Tuples
from pm_gaussdep.sequences.inputs.layout import Duration, as_duration

MAX_TUPLE_ENTRIES = 1_000_000_000
#: Expansions in 1/N need about this many tuples for each possible cell.
TUPLES_PER_CELL = 5


def read_gaps(layout: Layout, min_gap: Duration | None, max_gap: Duration | None) -> Flags | None:
    """Return whether the time to the next event is in range, or ``None`` for no range."""
    if min_gap is None and max_gap is None:
        return None
    if layout.times is None:
        raise ModelError("min_gap and max_gap restrict the time between events: give times=.")
    low = 0.0 if min_gap is None else as_duration("min_gap", min_gap)
    high = np.inf if max_gap is None else as_duration("max_gap", max_gap)
    if low > high:
        raise ModelError(f"min_gap ({min_gap}) is greater than max_gap ({max_gap}).")
    gaps, slack = np.diff(layout.times), layout.time_rounding
    return (gaps >= low - slack) & (gaps <= high + slack)


def tuple_starts(
    layout: Layout,
    present: Flags,
    length: int,
    overlap: bool = True,
    allowed: Flags | None = None,
    lag: int = 1,
) -> Ints:
    """Return the first event of every tuple that crosses no break."""
    reach = (length - 1) * check_count("lag", lag)
    linked = layout.links(present)
    position = positions_in_runs(linked if allowed is None else linked & allowed)
    is_last = (position >= reach) & present
    if not is_last.any():
        longest = int(position.max()) + 1 if present.any() else 0
        limits = "" if allowed is None else " and at gaps outside min_gap and max_gap"
        raise DataError(
            f"A tuple of length {length}{f' at lag {lag}' * (lag > 1)} is longer than every "
            "track: the longest unbroken "
            f"run has {longest} event{'s' * (longest != 1)}. Runs end with their group or "
            f"track, at missing values{limits}. Use a shorter length, or check that groups "
            "and tracks label animals and not single events."
        )
    if not overlap:
        is_last &= (position // lag + 1) % length == 0
    entries = int(is_last.sum()) * length
    check_limit("events in all tuples", entries, MAX_TUPLE_ENTRIES, "Use a shorter length.")
    return np.flatnonzero(is_last[reach:])


def read_tuples(
    events: Events,
    length: int,
    overlap: bool = True,
    margins: str | None = None,
    allowed: Flags | None = None,
    lag: int = 1,
) -> Tuples:
    """Find and count the tuples. Margins are pooled, unless the gaps are restricted."""
    length, states = check_count("length", length, 2), len(events.states)
    lag = check_count("lag", lag)
    if margins is None:
        margins = "pooled" if allowed is None else "separate"
    pooled = check_choice("margins", margins, ("pooled", "separate")) == "pooled"
    present = (arranged := events.arranged) >= 0
    codes: Ints = np.maximum(arranged, 0).astype(np.min_scalar_type(states - 1))
    starts = tuple_starts(events.layout, present, length, overlap, allowed, lag)
    tally = Tally.of(codes, starts, states, length, pooled, lag)
    if np.ptp(tally.cells.symbols) == 0:
        which = "value" if events.edges is None else "bin"
        raise DataError(
            f"The sequence is constant: every event in a tuple has the {which} "
            f"{events.states[codes[starts[0]]]!r}, so there is no information to measure. "
            "Check the column, and any bins."
        )
    return Tuples(events.layout, codes, present, allowed, starts, tally, lag)


def _states_used(tuples: Tuples) -> Ints:
    return (tuples.tally.cells.margins(tuples.tally.counts.astype(float)) > 0).sum(axis=-1)


def is_sparse(tuples: Tuples) -> bool:
    """Tell whether there are too few tuples for the cells."""
    log_cells = np.log(np.broadcast_to(_states_used(tuples), tuples.tally.cells.length)).sum()
    return bool(np.log(len(tuples) / TUPLES_PER_CELL) < log_cells - 1e-9)


def warn_if_sparse(tuples: Tuples) -> bool:
    """Warn, and return true, if there are too few tuples for the cells."""
    if not is_sparse(tuples):
        return False
    cells, used = tuples.tally.cells, _states_used(tuples)
    warn(
        f"Too few tuples for the bins: {len(tuples):,} tuples for {used.max()} states at length "
        f"{cells.length}, where {TUPLES_PER_CELL} for each possible tuple are needed. Bias "
        "corrections and intervals are unreliable; a shuffle's p-value still holds. Use a "
        "shorter length or fewer states (bins=, if the values are measurements).",
        ReliabilityWarning,
    )
    return True

"""Null hypotheses: which events may trade places, and the information when they do.

A `Null` resamples the events within *strata*, and so keeps whatever the strata explain: an animal's
bias, or its drift between windows. An `AlignedNull` also keeps what trials share at each time.
`read_null` turns the user's options into either.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from pm_gaussdep._shared.errors import ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.limits import check_choice
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep._shared.units import FEWEST
from pm_gaussdep.sequences.entropies import (
    BATCH_CELLS,
    Cells,
    Counts,
    cross_tabulate,
    examples,
    rank_pairs,
    ranks,
    ratio,
)
from pm_gaussdep.sequences.events import Duration, Timeline, positions_in_runs
from pm_gaussdep.sequences.shuffles import COPIES, count_tuples, resample, swap_in_pairs
from pm_gaussdep.sequences.tuples import Tuples
from pm_gaussdep.sequences.uncertainty import Resampler

#: Informations closer than this, in nats, are tied.
_ROUNDING = 1e-13
#: Up to this many possible tuples are counted in a full table, indexed by 16 bits.
_DENSE_CELLS = 2**16 - 1
#: A task of this many events and draws takes a fraction of a second.
_EVENTS_PER_TASK = 50_000_000
_DRAWS_PER_TASK = 250
#: Holding events in place costs a little power, so it takes clear evidence.
_GAP_TEST_LEVEL = 0.01
#: Fewer resamples than this can all agree by chance.
_ENOUGH_DRAWS = 20
#: The least and the most independent events in a default window.
_WINDOW = (4, 30)
#: About how many steady windows each test halves by chance, in a round of halving.
_FALSE_CUTS = 0.5


class Null:
    """A way to resample a sequence within strata: a ``"shuffle"``, or a ``"bootstrap"``.

    It holds only what a worker needs of the tuples.

    Attributes
    ----------
    members
        The events that have a value, stratum by stratum; ``None`` if that is all, in their order.
    bounds
        Where each stratum begins among the members, and where the last one ends.
    dense_cells
        The number of possible tuples, if there are few enough to count in a table of them all.
        That is five to nine times faster than `Counts.of`.
    """

    def __init__(self, tuples: Tuples, stratum: Ints, method: str, description: str) -> None:
        cells = tuples.counts.cells
        self.states, self.length, self.pooled = cells.states, cells.length, cells.pooled
        self.codes, self.starts, self.lag = tuples.codes, tuples.starts, tuples.lag
        self.method, self.description = method, f"{method} {description}"
        self.members: Ints | None = None
        if not tuples.present.all() or (stratum[1:] < stratum[:-1]).any():
            present = np.flatnonzero(tuples.present)
            self.members = present[np.argsort(stratum[present], kind="stable")]
            stratum = stratum[self.members]
        self.bounds = np.r_[0, np.flatnonzero(stratum[1:] != stratum[:-1]) + 1, len(stratum)]
        possible = self.states ** min(self.length, 17)
        few = possible <= min(_DENSE_CELLS, max(4 * len(tuples), 256))
        self.dense_cells = possible if few else None

    def resamples(self, rng: Generator, draws: int) -> Iterator[Ints]:
        """Yield resamples of the sequence, always in the same buffer."""
        events = np.array(self.codes)
        source = events.copy() if self.members is None else events[self.members]
        out = events if self.members is None else np.empty_like(source)
        bounds = np.array(self.bounds)  # a worker's read-only copy would compile again
        for _ in range(draws):
            bits = rng.bit_generator.random_raw(len(source) // 2 + 1).view(np.uint32)
            resample(source, bounds, self.method == "bootstrap", bits, out)
            if self.members is not None:
                events[self.members] = out
            yield events

    def count(self, events: Ints) -> Counts:
        """Count the tuples of a resampled sequence."""
        return Counts.of(events, self.starts, self.states, self.length, self.pooled, self.lag)

    def information(self, rng: Generator, draws: int) -> Floats:
        """Return the plug-in total correlation of each resample."""
        if (size := self.dense_cells) is None:
            counted = map(self.count, self.resamples(rng, draws))
            return np.array([each.entropies().total_correlation for each in counted])
        is_start = np.zeros(self.starts[-1] + 1, dtype=np.uint8)
        is_start[self.starts] = 1
        counts = np.zeros((draws, COPIES, size), dtype=np.uint32)
        for events, table in zip(self.resamples(rng, draws), counts, strict=True):
            count_tuples(events, is_start, self.states, self.length, self.lag, table)
        cells = Cells.complete(self.states, self.length, self.pooled)
        return cells.entropies(counts.sum(axis=1)).total_correlation

    @property
    def draws_per_task(self) -> int:
        """How many resamples take a fraction of a second, in bounded memory."""
        if (size := self.dense_cells) is None:
            most = _EVENTS_PER_TASK // (10 * self.length * len(self.codes))
        else:
            most = min(_EVENTS_PER_TASK // len(self.codes), BATCH_CELLS // size)
        return int(np.clip(most, 4, _DRAWS_PER_TASK))

    def p_value(self, observed: float, resampled: Floats) -> float:
        """Return the share of the resamples, and the data themselves, that are as extreme.

        Strata hold information of their own, which alternation cancels. So with several strata,
        too little information counts as too much does.
        """
        values = np.r_[observed, resampled]
        if len(self.bounds) > 2:
            values = np.abs(values - values.mean())
        return float(np.mean(values >= values[0] - _ROUNDING))


class AlignedNull(Null):
    """A shuffle within each trial's windows that also keeps the count of each state at each time.

    It is exact if log odds are the sum of a term for the trial's window and one for the time, as
    when animals differ, drift, and all answer a stimulus. Two trials that hold the same two events
    in opposite orders swap them. Every resample is some rounds of such swaps away from one hub,
    which is as far from the data, so the two are exchangeable however well the swaps mix (Besag
    and Clifford, 1989).

    Attributes
    ----------
    places
        Where each event stands in the flattened ``hub``, of shape ``(time, trial)``.
    edges
        Where each window begins among the times, and where the last one ends.
    """

    def __init__(
        self, tuples: Tuples, time: Ints, window: Ints, words: str, rng: Generator
    ) -> None:
        trial = tuples.timeline.track - tuples.timeline.track[0]
        super().__init__(tuples, rank_pairs(trial, window), "shuffle", words)
        self.hub = np.full((time.max() + 1, trial[-1] + 1), -1, dtype=np.int16)
        self.places = time.astype(np.int64) * self.hub.shape[1] + trial
        self.hub.ravel()[self.places[tuples.present]] = tuples.codes[tuples.present]
        self.edges = np.flatnonzero(np.diff(window[examples(time)], prepend=-1, append=-1))
        swap_in_pairs(self.hub, self.edges, self.states, rng)

    def resamples(self, rng: Generator, draws: int) -> Iterator[Ints]:
        """Yield resamples of the sequence."""
        for _ in range(draws):
            swap_in_pairs(grid := np.array(self.hub), np.array(self.edges), self.states, rng)
            yield grid.clip(min=0).astype(self.codes.dtype).take(self.places)


def read_null(
    tuples: Tuples,
    resampler: Resampler,
    within: str | None = None,
    window: Duration | None = None,
    method: str = "shuffle",
) -> Null:
    """Return the null that resamples ``within`` groups, tracks or times, and within each window.

    With no ``within``, a shuffle keeps all but memory: animals, drift, and what trials share.
    """
    check_choice("null", method, ("shuffle", "bootstrap"))
    timeline, for_memory = tuples.timeline, within is None and method == "shuffle"
    within = check_choice("within", within or "groups", ("groups", "tracks", "times", "all"))
    number, windows, held = None, "", None
    if window is not None:
        number, windows = timeline.windows(window)
        held = _held_at_edges(tuples, number) if within != "times" else None
    # The first window of one track is not at the same time as the first of another.
    if within == "groups" and (not timeline.tracks_share_a_clock() if windows else for_memory):
        within = "tracks"
    if for_memory and held is None and (time := _common_times(tuples)) is not None:
        shared = number
        if shared is None:
            shared = _even_windows(time, time.max() + 1, _autocorrelation_time(tuples))
        if rank_pairs(time, shared).max() == time.max():  # each time lies in one window
            words = f"within tracks, in {windows or _in_words(timeline, shared)}"
            words += ", keeping what the tracks share at each time"
            return AlignedNull(tuples, time, shared, words, resampler.rng)
    if for_memory and number is None:
        number, windows, pieces = default_windows(tuples)
        held = _held_at_edges(tuples, pieces) if pieces.any() else None

    stratum = {"groups": timeline.group, "tracks": timeline.track}.get(within, 0 * timeline.group)
    description = "of all events" if stratum[-1] == 0 else f"within {within}"
    if within == "times":
        stratum, description = stratum if windows else timeline.clock(), "across tracks"
        description += "" if windows else ", at each time"
    if tuples.in_range is not None:
        # A value may depend on the gaps beside it, so it trades places only with events whose
        # gaps are chosen alike. Each position of a tuple then keeps its distribution.
        kind = np.r_[0, timeline.same_track * (1 + tuples.in_range), 0]
        stratum = rank_pairs(stratum, 3 * kind[:-1] + kind[1:])
    if number is not None:
        stratum, description = rank_pairs(stratum, number), f"{description}, in {windows}"
    if held is not None:
        stratum = rank_pairs(stratum, np.cumsum(held) * held)
        description += ", holding events whose gap spans two windows"
    null = Null(tuples, stratum, method, description)
    # With replacement, a stratum of n events gains a correlation of 1/n, in errors of 1/√N.
    strata, events = len(null.bounds) - 1, int(null.bounds[-1])
    if method == "bootstrap" and strata > 1 and 4 * strata**2 * (null.states - 1) > events:
        raise ModelError(
            f"A bootstrap {description} would draw from about {events / strata:.0f} events at a "
            "time, whose chance differences add information. Use null='shuffle', or within='all'."
        )
    return null


def default_windows(tuples: Tuples, stretch: float = 1) -> tuple[Ints, str, Ints]:
    """Return the number of each event's window, the windows in words, and the `_steady_pieces`.

    Each track has `_even_windows`, ``stretch`` times as long as usual, which the pieces cut.
    """
    memory = stretch * _autocorrelation_time(tuples)
    own, pieces = _even_windows(*_places(tuples.timeline), memory), _steady_pieces(tuples, memory)
    words = _in_words(tuples.timeline, own) + ", less where the tracks change" * bool(pieces.any())
    return rank_pairs(own, pieces), words, pieces


def _places(timeline: Timeline) -> tuple[Ints, Ints]:
    """Return each event's place in its track, and the length of that track."""
    return positions_in_runs(timeline.same_track), np.bincount(timeline.track)[timeline.track]


def _in_words(timeline: Timeline, window: Ints) -> str:
    count = rank_pairs(timeline.track, window).max() + 1
    return f"windows of about {len(window) / count:.0f} events"


def _even_windows(place: Ints, length: Ints, memory: float) -> Ints:
    """Return the window of each place in a track, where events ``memory`` apart are independent.

    A window of w events in a track of n keeps 2/w of the neighbours together, and leaves (w/n)² of
    a steady drift. Both vanish with √n independent events in a window, and 30 are enough.
    """
    count = np.rint(length / (memory * np.sqrt(length).clip(*_WINDOW))).clip(min=1)
    return (place * count // length).astype(np.int64)


def _autocorrelation_time(tuples: Tuples) -> float:
    """Return (1 + κ) / (1 - κ), where κ is Cohen's kappa of neighbours within windows.

    Over whole tracks, drift would raise κ, and so lengthen the windows that are to remove it.
    A long memory shows only in long windows, so κ is measured again in those that it first gives.
    """
    timeline, codes, memory = tuples.timeline, tuples.codes, 1.0
    for _ in range(2):
        window = rank_pairs(timeline.track, _even_windows(*_places(timeline), memory))
        linked = timeline.links(tuples.present) & (window[1:] == window[:-1])
        owners, _, counts = cross_tabulate(window[tuples.present], codes[tuples.present])
        sizes = np.bincount(owners, counts)
        alike = ratio(np.bincount(owners, counts * (counts - 1.0)), sizes * (sizes - 1))
        changes = int(np.count_nonzero(linked & (codes[1:] != codes[:-1])))
        memory = max(2 * float(np.sum(1 - alike[window[1:][linked]])) / max(changes, 1) - 1, 1)
    return memory


def _steady_pieces(tuples: Tuples, memory: float) -> Ints:
    """Cut time wherever the tracks change together; return each event's piece, or 0 for no cut.

    A *tick* is a time in which the tracks have one event each on average, and the ticks are put
    in `_even_windows`. A window is halved for as long as the frequencies of the states differ
    between its halves, its quarters or its ticks. Memory of any order makes those differ too, so
    each χ² is divided by its mean within single tracks. Chance cuts would bias the shuffle, so
    their number does not grow with the recording.
    """
    time, events = tuples.timeline.clock(), np.flatnonzero(tuples.present)
    sizes, pieces = np.bincount(time), np.zeros(len(time), dtype=np.int64)
    tick = ranks((np.cumsum(sizes) - sizes) // len(tuples.timeline.track_ends()[0]))[time]
    ticks = np.arange(tick.max() + 2)
    edges = np.unique(_even_windows(ticks, ticks[-1], memory), return_index=True)[1]
    inflation: list[float] = []
    while len(events):
        window, codes = np.searchsorted(edges, tick[events], "right") - 1, tuples.codes[events]
        start, width = edges[window], np.diff(edges)[window]
        splits = [(tick[events] - start) * parts // width for parts in (2, 4, width)]
        if not inflation:
            alone = rank_pairs(tuples.timeline.track[events], window)
            inflation = [ratio(*np.sum(_pearson(alone, part, codes), axis=1)) for part in splits]
        tests = zip((_pearson(window, part, codes) for part in splits), inflation, strict=True)
        chances = [
            special.chdtrc(df.clip(min=1), found / np.maximum(by, 1)) for (found, df), by in tests
        ]
        cut = (np.min(chances, axis=0) < _FALSE_CUTS / (len(np.unique(start)) + 1))[window]
        events, edges = events[cut], np.union1d(edges, (start + width // 2)[cut])
        pieces[events] = edges[np.searchsorted(edges, tick[events], "right")]
    return pieces


def _pearson(table: Ints, row: Ints, column: Ints) -> tuple[Floats, Floats]:
    """Return Pearson's χ² of each table and its degrees of freedom, given each event's cell."""
    row, by_table = rank_pairs(table, row), rank_pairs(table, column)
    keys = table, row, by_table, rank_pairs(row, column)
    total, in_row, in_column, in_cell = (np.bincount(key)[key] for key in keys)
    rows, columns = (np.bincount(table, 1 / count) for count in (in_row, in_column))
    statistic = np.bincount(table, in_cell / in_row * total / in_column - 1)
    return statistic.clip(min=0), (rows - 1) * (columns - 1)


def _common_times(tuples: Tuples) -> Ints | None:
    """Return each event's `Timeline.clock`, if enough tracks have an event at each time.

    Fewer than ten would pass a tenth of their memory for what they share, and with under two for
    each pair of states, few could swap.
    """
    timeline = tuples.timeline
    tracks = int(timeline.track[-1] - timeline.track[0]) + 1
    least = max(FEWEST, len(tuples.states) ** 2 / 2, tracks / 2)
    if tracks < least or tuples.in_range is not None:
        return None
    time = timeline.clock()
    repeats = (timeline.same_track & (np.diff(time) == 0)).any()
    return None if repeats or len(time) < least * (time.max() + 1) else time


def warn_if_powerless(observed: Floats | float, resampled: Floats) -> None:
    """Warn if no resample, along the first axis, differs from the data."""
    if len(resampled) >= _ENOUGH_DRAWS and np.allclose(resampled, observed, 1e-9, _ROUNDING):
        warn(
            "No shuffle made any difference, so the test has no power. The tracks or windows are "
            "too short, or too regular. Use longer ones.",
            ReliabilityWarning,
        )


def _held_at_edges(tuples: Tuples, window: Ints) -> Flags | None:
    """If values depend on the gap after or before them, mark those whose gap leaves the window.

    The gap that spans a window's edge tends to be long, so its event is not exchangeable with
    the others even without memory. Holding an event in place never makes a test invalid.
    """
    timeline = tuples.timeline
    if timeline.times is None:
        return None
    linked = timeline.links(tuples.present)
    gaps = np.diff(timeline.times)[linked]
    if not len(gaps) or np.ptp(gaps) <= timeline.time_rounding:
        return None
    quartile = (4 * pd.Series(gaps).rank() // (len(gaps) + 1)).to_numpy(int)
    sides = tuples.codes[:-1][linked], tuples.codes[1:][linked]
    (after, df), (before, _) = (_pearson(0 * quartile, quartile, codes) for codes in sides)
    if special.chdtrc(max(df[0], 1), max(after[0], before[0])) > _GAP_TEST_LEVEL:
        return None
    edge = ~timeline.same_track | (window[1:] != window[:-1])
    return np.r_[edge, True] if after[0] >= before[0] else np.r_[True, edge]


def simulate(nulls: Sequence[Null], resampler: Resampler, draws: int | None = None) -> Floats:
    """Return plug-in total correlations under each null, of shape ``(null, draw)``."""
    work = [(null, draws or resampler.draws, null.draws_per_task) for null in nulls]
    return resampler.run(Null.information, work, "Resampling").reshape(len(nulls), -1)

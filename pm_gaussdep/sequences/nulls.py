"""Null hypotheses: which events may trade places, and the information when they do.

A `Null` resamples the events within *strata*, and so keeps whatever the strata explain: an animal's
bias, or its drift between windows. An `AlignedNull` also keeps what trials share at each time.
`read_null` turns the user's options into either. `keep_transitions` is the null of the Markov
check. The compiled loops are at the end.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from numba import njit

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.errors import ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.limits import check_choice
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep._shared.units import FEWEST
from pm_gaussdep.sequences.entropies import (
    BATCH_CELLS,
    Cells,
    Counts,
    cross_tabulate,
    rank_pairs,
    ratio,
)
from pm_gaussdep.sequences.events import Duration, positions_in_runs
from pm_gaussdep.sequences.tuples import Tuples
from pm_gaussdep.sequences.uncertainty import Resampler, Seeds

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
#: Each round of swaps parts half to three quarters of the neighbours that are still together.
_ROUNDS = 4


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

    def resamples(self, seeds: Seeds) -> Iterator[Ints]:
        """Yield the sequence resampled with each seed, always in the same buffer."""
        events = np.array(self.codes)
        source = events.copy() if self.members is None else events[self.members]
        out = events if self.members is None else np.empty_like(source)
        bounds = np.array(self.bounds)  # a worker's read-only copy would compile again
        for seed in np.array(seeds):
            _resample(source, bounds, self.method == "bootstrap", seed, out)
            if self.members is not None:
                events[self.members] = out
            yield events

    def count(self, events: Ints) -> Counts:
        """Count the tuples of a resampled sequence."""
        return Counts.of(events, self.starts, self.states, self.length, self.pooled, self.lag)

    def information(self, seeds: Seeds) -> Floats:
        """Return the plug-in total correlation of the resample for each seed."""
        if (size := self.dense_cells) is None:
            counted = map(self.count, self.resamples(seeds))
            return np.array([each.entropies().total_correlation for each in counted])
        is_start = np.zeros(self.starts[-1] + 1, dtype=np.uint8)
        is_start[self.starts] = 1
        counts = np.zeros((len(seeds), size + 1, _COPIES), dtype=np.uint32)
        for events, table in zip(self.resamples(seeds), counts, strict=True):
            _count_tuples(events, is_start, self.states, self.length, self.lag, table)
        cells = Cells.complete(self.states, self.length, self.pooled)
        return cells.entropies(counts[:, 1:].sum(axis=-1)).total_correlation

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

    def __init__(self, tuples: Tuples, time: Ints, window: Ints, words: str, seed: Seeds) -> None:
        trial = tuples.timeline.track - tuples.timeline.track[0]
        super().__init__(tuples, rank_pairs(trial, window), "shuffle", words)
        self.hub = np.full((time.max() + 1, trial[-1] + 1), -1, dtype=np.int16)
        self.places = time.astype(np.int64) * self.hub.shape[1] + trial
        self.hub.ravel()[self.places[tuples.present]] = tuples.codes[tuples.present]
        of_time = np.empty(len(self.hub), dtype=np.int64)
        of_time[time] = window
        self.edges = np.flatnonzero(np.diff(of_time, prepend=-1, append=-1))
        _swap_in_pairs(self.hub, self.edges, self.states, seed)

    def resamples(self, seeds: Seeds) -> Iterator[Ints]:
        """Yield the sequence resampled with each seed."""
        for seed in np.array(seeds):
            _swap_in_pairs(grid := np.array(self.hub), np.array(self.edges), self.states, seed)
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
        if number is None:
            number, windows = default_windows(tuples, time=time)
        words = f"within tracks, in {windows}, keeping what the tracks share at each time"
        return AlignedNull(tuples, time, number, words, resampler.seeds(1, 1)[0][0])
    if for_memory and number is None:
        number, windows = default_windows(tuples)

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


def default_windows(
    tuples: Tuples, stretch: float = 1, time: Ints | None = None
) -> tuple[Ints, str]:
    """Return the number of each event's window within its track, and the windows in words.

    A window of w events in a track of n keeps 2/w of the neighbours together, and leaves (w/n)² of
    a steady drift. Both vanish with √n independent events in a window, and 30 are enough. Events
    are independent an autocorrelation time apart, as Cohen's kappa within tracks gives it.

    Windows are ``stretch`` times as long as that. Tracks with a common ``time`` share theirs.
    """
    timeline, codes = tuples.timeline, tuples.codes
    track, linked = timeline.track - timeline.track[0], timeline.links(tuples.present)
    owners, _, counts = cross_tabulate(track[tuples.present], codes[tuples.present])
    pairs = np.bincount(track[1:], linked)[: owners[-1] + 1]
    sizes = np.bincount(owners, counts)
    alike = ratio(np.bincount(owners, counts * (counts - 1.0)), sizes * (sizes - 1))
    changes = int(np.count_nonzero(linked & (codes[1:] != codes[:-1])))
    memory = max(2 * float(pairs @ (1 - alike)) / max(changes, 1) - 1, 1)

    if time is None:
        time, length = positions_in_runs(timeline.same_track), np.bincount(track)[track]
    else:
        length = np.full(len(time), time.max() + 1)
    count = np.rint(length / (stretch * memory * np.sqrt(length).clip(*_WINDOW))).clip(min=1)
    words = f"windows of about {np.mean(length / count):.0f} events"
    return (time * count // length).astype(np.int64), words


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
    after = _kruskal_wallis(gaps, tuples.codes[:-1][linked])
    before = _kruskal_wallis(gaps, tuples.codes[1:][linked])
    if max(after, before)[1] > _GAP_TEST_LEVEL:
        return None
    edge = ~timeline.same_track | (window[1:] != window[:-1])
    return np.r_[edge, True] if after[0] >= before[0] else np.r_[True, edge]


def _kruskal_wallis(gaps: Floats, codes: Ints) -> tuple[float, float]:
    """Return the statistic and the p-value of the gaps by state."""
    from scipy.stats import kruskal  # takes half a second to import

    samples = [sample.to_numpy() for _, sample in pd.Series(gaps).groupby(codes)]
    return tuple(kruskal(*samples)) if len(samples) > 1 else (0.0, 1.0)


def simulate(nulls: Sequence[Null], resampler: Resampler, draws: int | None = None) -> Floats:
    """Return plug-in total correlations under each null, of shape ``(null, draw)``."""
    tasks = [
        (null, seeds) for null in nulls for seeds in resampler.seeds(draws, null.draws_per_task)
    ]
    return resampler.run(Null.information, tasks, "Resampling").reshape(len(nulls), -1)


def keep_transitions(tuples: Tuples, window: Ints, seeds: Seeds) -> Iterator[Ints]:
    """Yield shuffles in which each run keeps its first event and its count of each transition.

    A run ends with its ``window``. Under any first-order chain for each window, these are equally
    likely. Each is an Euler path through a graph that has a node for each state of each run, and
    an edge for each transition.
    """
    linked = tuples.timeline.links(tuples.present) & (window[1:] == window[:-1])
    nodes = rank_pairs(np.cumsum(np.r_[0, ~linked]), tuples.codes).astype(np.int64)
    code_of = np.empty(nodes.max() + 1, dtype=tuples.codes.dtype)
    code_of[nodes] = tuples.codes
    sources = nodes[:-1][linked]
    targets = nodes[1:][linked][np.argsort(sources, kind="stable")]
    bounds = np.r_[0, np.cumsum(np.bincount(sources, minlength=len(code_of)))]
    runs, out = np.flatnonzero(np.r_[True, ~linked, True]), np.empty_like(nodes)
    for seed in np.array(seeds):
        _euler_paths(targets, bounds, nodes, runs, seed, out)
        yield code_of[out]


# The compiled loops. Their indices are unsigned, which spares Numba the test for a negative index.

type State = tuple[np.uint64, np.uint64, np.uint64, np.uint64]

_ONE = np.uint64(1)
_HALF = np.uint64(32)
_LOW = np.uint64(2**32 - 1)
#: Events are counted in stretches short enough to stay in the processor's nearest cache.
_STRETCH = 4096
#: Successive tuples go to different copies of the table, so that no count waits for the last.
_COPIES = 4


# np.random.Generator in Numba shuffles 1.9 times slower by floats, and 37 times by integers.
@njit(inline="always")
def _advance(state: State) -> tuple[np.uint64, State]:
    """Return 64 random bits and the next state of Doty-Humphrey's SFC64, as NumPy has it."""
    a, b, c, counter = state
    bits = a + b + counter
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    return bits, (b ^ (b >> np.uint64(11)), c + (c << np.uint64(3)), rotated + bits, counter + _ONE)


@njit(inline="always")
def _below(bound: np.uint64, bits: np.uint64, state: State) -> tuple[np.uint64, State]:
    """Turn 32 bits into an exactly uniform integer under ``bound``, by Lemire's rejection."""
    product = bits * bound
    if (product & _LOW) < bound:
        threshold = (_LOW + _ONE) % bound
        while (product & _LOW) < threshold:
            bits, state = _advance(state)
            product = (bits & _LOW) * bound
    return product >> _HALF, state


@compiled(nogil=True)
def _resample(source: Ints, bounds: Ints, replace: bool, seed: Ints, out: Ints) -> None:
    """Fill each stretch of ``out`` between two ``bounds`` from the same stretch of ``source``."""
    state = (seed[0], seed[1], seed[2], _ONE)
    for stratum in range(len(bounds) - 1):
        start, stop = np.uint64(bounds[stratum]), np.uint64(bounds[stratum + 1])
        if replace:
            for slot in range(start, stop):
                bits, state = _advance(state)
                pick, state = _below(stop - start, bits & _LOW, state)
                out[slot] = source[start + pick]
            continue
        # Fisher and Yates's shuffle, inside out, two events for each random number. The first
        # event has only one place, so it is skipped when that leaves an even number.
        out[start] = source[start]
        event = start + ((stop - start) & _ONE)
        while event < stop:
            bits, state = _advance(state)
            for half in (bits & _LOW, bits >> _HALF):
                pick, state = _below(event - start + _ONE, half, state)
                out[event] = out[start + pick]
                out[start + pick] = source[event]
                event += _ONE


@njit(inline="always")
def _shuffle(values: Ints, start: int, stop: int, state: State) -> State:
    """Shuffle ``values[start:stop]`` in place."""
    for slot in range(start + 1, stop):
        bits, state = _advance(state)
        pick, state = _below(np.uint64(slot - start + 1), bits & _LOW, state)
        other = start + np.int64(pick)
        values[slot], values[other] = values[other], values[slot]
    return state


@compiled(nogil=True)
def _swap_in_pairs(grid: Ints, edges: Ints, states: int, seed: Ints) -> None:
    """Swap events of a ``(time, trial)`` grid within windows, keeping each time's counts.

    A round pairs the times of each window at random. It then pairs the trials that hold the same
    two states at those times, and exchanges their orders. So a round is its own inverse.
    """
    state = (seed[0], seed[1], seed[2], _ONE)
    times, trials = np.arange(grid.shape[0]), np.arange(grid.shape[1])
    waiting = np.empty(states * states, dtype=np.int64)
    for _ in range(_ROUNDS):
        state = _shuffle(trials, 0, len(trials), state)
        for window in range(len(edges) - 1):
            state = _shuffle(times, edges[window], edges[window + 1], state)
            for slot in range(edges[window], edges[window + 1] - 1, 2):
                first, second = times[slot], times[slot + 1]
                waiting[:] = -1
                for trial in trials:
                    one, two = grid[first, trial], grid[second, trial]
                    if min(one, two) >= 0:
                        # A trial with no partner yet swaps with itself, which spares a branch.
                        kind = min(one, two) * states + max(one, two)
                        other = trial if waiting[kind] < 0 else waiting[kind]
                        waiting[kind] = trial if other == trial else -1
                        grid[first, trial] = grid[first, other]
                        grid[second, trial] = grid[second, other]
                        grid[first, other], grid[second, other] = one, two


@compiled(nogil=True)
def _euler_paths(
    targets: Ints, bounds: Ints, nodes: Ints, runs: Ints, seed: Ints, out: Ints
) -> None:
    """Fill ``out`` with a uniformly random path over the edges of each run of ``nodes``.

    Node v's edges lead to ``targets[bounds[v]:bounds[v + 1]]``, and ``runs`` bounds the runs. The
    last exits from the nodes form a tree into the run's end, which Wilson's algorithm draws; the
    other edges are taken in any order (Kandel, Matias, Unger and Winkler, 1996).
    """
    state = (seed[0], seed[1], seed[2], _ONE)
    size, edges = len(bounds) - 1, targets.copy()
    last_exit, in_tree = np.full(size, -1), np.zeros(size, dtype=np.bool_)
    for stop in runs[1:]:
        in_tree[nodes[stop - 1]] = True
    for first in range(size):
        node = first
        while not in_tree[node]:
            bits, state = _advance(state)
            pick, state = _below(np.uint64(bounds[node + 1] - bounds[node]), bits & _LOW, state)
            last_exit[node] = bounds[node] + np.int64(pick)
            node = edges[last_exit[node]]
        node = first
        while not in_tree[node]:
            in_tree[node] = True
            node = edges[last_exit[node]]
    for node in range(size):
        start, stop = bounds[node], bounds[node + 1]
        if last_exit[node] >= 0:
            stop -= 1
            edges[last_exit[node]], edges[stop] = edges[stop], edges[last_exit[node]]
        state = _shuffle(edges, start, stop, state)
    unused = bounds.copy()
    for run in range(len(runs) - 1):
        node = out[runs[run]] = nodes[runs[run]]
        for event in range(runs[run] + 1, runs[run + 1]):
            unused[node] += 1
            node = out[event] = edges[unused[node] - 1]


@compiled(nogil=True)
def _count_tuples(
    codes: Ints, is_start: Ints, states: int, length: int, lag: int, counts: Ints
) -> None:
    """Add the tuples to ``counts``, of shape ``(cells + 1, _COPIES)``; row 0 takes the others."""
    cells = np.empty(_STRETCH, dtype=np.uint16)
    flat = counts.reshape(-1)
    base = np.uint16(states)
    for first in range(0, len(is_start), _STRETCH):
        chosen = is_start[first : first + _STRETCH]
        size = len(chosen)
        cells[:] = 0
        for position in range(length):
            shifted = codes[first + position * lag : first + position * lag + size]
            for event in range(size):
                cells[event] = cells[event] * base + shifted[event]
        for event in range(size):
            cells[event] = (cells[event] + 1) * chosen[event]
        for step in range(np.uint64((size + _COPIES - 1) // _COPIES)):
            for copy in range(_COPIES):
                cell = cells[np.uint64(step * _COPIES + copy)]
                flat[np.uint64(cell * _COPIES + copy)] += 1

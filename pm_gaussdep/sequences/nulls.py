"""Null hypotheses: which events may trade places, and the information when they do.

A `Null` resamples the events within *strata*, and so keeps whatever the strata explain: an animal's
bias, or its drift between windows. `read_null` turns the user's options into strata, and is the
only function that a new kind of null needs to change. `keep_transitions` is the null of the Markov
check. The compiled loops are at the end.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from numba import njit

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.errors import ReliabilityWarning, warn
from pm_gaussdep._shared.limits import check_choice
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.sequences.entropies import BATCH_CELLS, Cells, Counts, rank_pairs
from pm_gaussdep.sequences.timeline import Duration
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
#: Fewer resamples than this can all agree, or understate their spread, by chance.
_ENOUGH_DRAWS = 20
#: Data this many standard deviations under the null's mean are not there by chance.
_FAR = 4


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

    def warn_if_unfit(self, observed: float, resampled: Floats) -> None:
        """Warn if the information of the resamples cannot test that of the data."""
        enough = len(resampled) >= _ENOUGH_DRAWS
        strata, events = len(self.bounds) - 1, int(self.bounds[-1])
        # With replacement, a stratum of n events gains a correlation of 1/n, in errors of 1/√N.
        gain = strata * ((self.states - 1) / events) ** 0.5
        if enough and np.abs(resampled - observed).max() < _ROUNDING:
            problem = (
                "never changed the information, so the test has no power. Each group or window is "
                "constant or too short."
            )
        elif self.method == "bootstrap" and strata > 1 and gain > 0.5:
            problem = (
                f"draws from about {events / strata:.0f} events at a time, whose chance "
                "differences add information: the excess is too low and the p-value too high. Use "
                "null='shuffle'."
            )
        elif enough and observed < resampled.mean() - _FAR * resampled.std() - _ROUNDING:
            problem = (
                "has far more information than the data, which a one-sided p-value does not show. "
                "Events that alternate within an animal cancel the likeness that comes from "
                "differences between animals. See gd.sequence_transitions(..., by_group=True)."
            )
        else:
            return
        warn(f"The null ({self.description}) {problem}", ReliabilityWarning)


def read_null(
    tuples: Tuples, within: str, window: Duration | None = None, method: str = "shuffle"
) -> Null:
    """Return the null that resamples ``within`` each group or track, and within each window."""
    check_choice("null", method, ("shuffle", "bootstrap"))
    timeline = tuples.timeline
    units = {"groups": timeline.group, "tracks": timeline.track, "all": 0 * timeline.group}
    stratum = units[check_choice("within", within, units)]
    description = "of all events" if stratum[-1] == 0 else f"within {within}"
    if tuples.in_range is not None:
        # A value may depend on the gaps beside it, so it trades places only with events whose
        # gaps are chosen alike. Each position of a tuple then keeps its distribution.
        kind = np.r_[0, timeline.same_track * (1 + tuples.in_range), 0]
        stratum = rank_pairs(stratum, 3 * kind[:-1] + kind[1:])
    if window is not None:
        if within == "groups" and not timeline.tracks_share_a_clock():
            # The first window of one track is not at the same time as the first of another.
            stratum, description = rank_pairs(stratum, timeline.track), "within tracks"
        number, windows = timeline.windows(window)
        stratum, description = rank_pairs(stratum, number), f"{description}, in {windows}"
        if (held := _held_at_edges(tuples, number)) is not None:
            stratum = rank_pairs(stratum, np.cumsum(held) * held)
            description += ", holding events whose gap spans two windows"
    return Null(tuples, stratum, method, description)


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


def p_value(observed: float, null: Floats) -> float:
    """Return the share of the resamples, and the data themselves, with as much information."""
    return float((1 + np.count_nonzero(null >= observed - _ROUNDING)) / (1 + len(null)))


def keep_transitions(tuples: Tuples, seeds: Seeds) -> Iterator[Ints]:
    """Yield shuffles in which each run keeps its first event and its count of each transition.

    Under any first-order chain these are equally likely. Each is an Euler path through a graph
    that has a node for each state of each run, and an edge for each transition.
    """
    linked = tuples.timeline.links(tuples.present)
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
        for edge in range(start + 1, stop):
            bits, state = _advance(state)
            pick, state = _below(np.uint64(edge - start + 1), bits & _LOW, state)
            other = start + np.int64(pick)
            edges[edge], edges[other] = edges[other], edges[edge]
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

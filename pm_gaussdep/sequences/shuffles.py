"""The compiled loops that shuffle events, and that count the tuples of a shuffle.

The innermost indices are unsigned, which spares Numba the test for a negative index. A random
position is a fraction of a length, since Numba's own random integers are many times slower.
"""

import numpy as np
from numpy.random import Generator

from pm_gaussdep._shared.compiling import compiled, subroutine
from pm_gaussdep._shared.types import Ints

#: Successive tuples go to different copies of the table, so that no count waits for the last.
COPIES = 4
#: Each round of swaps parts half to three quarters of the neighbours that are still together.
_ROUNDS = 4


@compiled(nogil=True)
def resample(source: Ints, bounds: Ints, replace: bool, bits: Ints, out: Ints) -> None:
    """Fill each stretch of ``out`` between two ``bounds`` from the same stretch of ``source``.

    ``bits`` holds 32 random bits for each event, which are read as a fraction.
    """
    for stratum in range(len(bounds) - 1):
        start, stop = np.uint64(bounds[stratum]), np.uint64(bounds[stratum + 1])
        for event in range(start, stop):
            reach = (stop if replace else event + np.uint64(1)) - start
            pick = start + (bits[event] * reach >> np.uint64(32))
            if replace:
                out[event] = source[pick]
            else:  # Fisher and Yates's shuffle, inside out
                out[event], out[pick] = out[pick], source[event]


@subroutine
def _shuffle(values: Ints, start: int, stop: int, rng: Generator) -> None:
    """Shuffle ``values[start:stop]`` in place."""
    for slot in range(start + 1, stop):
        other = start + int(rng.random() * (slot - start + 1))
        values[slot], values[other] = values[other], values[slot]


@compiled(nogil=True)
def swap_in_pairs(grid: Ints, edges: Ints, states: int, rng: Generator) -> None:
    """Swap events of a ``(time, trial)`` grid within windows, keeping each time's counts.

    A round pairs the times of each window at random. It then pairs the trials that hold the same
    two states at those times, and exchanges their orders. So a round is its own inverse.
    """
    times, trials = np.arange(grid.shape[0]), np.arange(grid.shape[1])
    waiting = np.empty(states * states, dtype=np.int64)
    for _ in range(_ROUNDS):
        _shuffle(trials, 0, len(trials), rng)
        for window in range(len(edges) - 1):
            _shuffle(times, edges[window], edges[window + 1], rng)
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
def euler_paths(
    targets: Ints, bounds: Ints, nodes: Ints, runs: Ints, rng: Generator, out: Ints
) -> None:
    """Fill ``out`` with a uniformly random path over the edges of each run of ``nodes``.

    Node v's edges lead to ``targets[bounds[v]:bounds[v + 1]]``, and ``runs`` bounds the runs. The
    last exits from the nodes form a tree into the run's end, which Wilson's algorithm draws; the
    other edges are taken in any order (Kandel, Matias, Unger and Winkler, 1996).
    """
    size, edges = len(bounds) - 1, targets.copy()
    last_exit, in_tree = np.full(size, -1), np.zeros(size, dtype=np.bool_)
    for stop in runs[1:]:
        in_tree[nodes[stop - 1]] = True
    for first in range(size):
        node = first
        while not in_tree[node]:
            last_exit[node] = bounds[node] + int(rng.random() * (bounds[node + 1] - bounds[node]))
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
        _shuffle(edges, start, stop, rng)
    unused = bounds.copy()
    for run in range(len(runs) - 1):
        node = out[runs[run]] = nodes[runs[run]]
        for event in range(runs[run] + 1, runs[run + 1]):
            unused[node] += 1
            node = out[event] = edges[unused[node] - 1]


@compiled(nogil=True)
def count_tuples(
    codes: Ints, is_start: Ints, states: int, length: int, lag: int, counts: Ints
) -> None:
    """Add the tuples to ``counts``, of shape ``(COPIES, cell)``."""
    cells = np.zeros(len(is_start), dtype=np.uint16)
    for position in range(length):
        shifted = codes[position * lag :]
        for event in range(len(cells)):
            cells[event] = cells[event] * np.uint16(states) + shifted[event]
    for event in range(len(cells)):
        counts[event % COPIES, cells[event]] += is_start[event]

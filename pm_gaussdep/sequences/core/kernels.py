"""Compiled loops for one resampling of a sequence, and for counting its tuples.

Indices are unsigned, which spares Numba the test for a negative index at each access.
"""

import numpy as np
from numba import njit

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Ints

type State = tuple[np.uint64, np.uint64, np.uint64, np.uint64]

_ONE = np.uint64(1)
_HALF = np.uint64(32)
_LOW = np.uint64(2**32 - 1)

#: Events are counted in stretches short enough to stay in the processor's nearest cache.
_STRETCH = 4096
#: Successive tuples go to different copies of the table, so that no count waits for the last.
COPIES = 4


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
def resample(source: Ints, bounds: Ints, replace: bool, seed: Ints, out: Ints) -> None:
    """Fill each stretch of ``out`` between two ``bounds`` from the same stretch of ``source``."""
    state = (seed[0], seed[1], seed[2], _ONE)
    for stratum in range(len(bounds) - 1):
        start, stop = np.uint64(bounds[stratum]), np.uint64(bounds[stratum + 1])
        if replace:
            for place in range(start, stop):
                bits, state = _advance(state)
                pick, state = _below(stop - start, bits & _LOW, state)
                out[place] = source[start + pick]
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
def walk_again(targets: Ints, bounds: Ints, nodes: Ints, runs: Ints, seed: Ints, out: Ints) -> None:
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
def count_tuples(
    codes: Ints, is_start: Ints, states: int, length: int, lag: int, counts: Ints
) -> None:
    """Add the tuples to ``counts``, of shape ``(cells + 1, COPIES)``; row 0 takes the others."""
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
        for step in range(np.uint64((size + COPIES - 1) // COPIES)):
            for copy in range(COPIES):
                cell = cells[np.uint64(step * COPIES + copy)]
                flat[np.uint64(cell * COPIES + copy)] += 1

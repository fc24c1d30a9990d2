"""The compiled kernel of the inner chain: Metropolis swaps within one variable at a time.

The rows are seated in random order, and now and then seated afresh. A sweep visits the variables
in random order. Within one, it twice pairs the first half of the seats with the second half, turned
by a random shift, and offers every pair a swap. The pairs are disjoint and contiguous, so the
processor judges several at once. Each such matching is reversible, and every sequence of them is as
likely as its reverse, so a run is reversible too. The bridged exchange step relies on that.

The loops count in unsigned integers and take no slices; otherwise they would not vectorise.
"""

import numpy as np
from numba import njit, uint64

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Floats, Ints

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
FAST_MATH = {"reassoc", "contract", "nsz"}
#: Simultaneous swaps are thinned to this share, lest the chain cycle where it would take them all.
OFFERED = 0.9
#: Rows in one half never meet, so the seating changes once in this many sweeps, at random.
_SITTING = 8
#: Arrays are padded to a multiple of the numbers in a vector register.
_LANES = 8

#: A table's features, starts and factors, the codes of its values, and its `Lookup`.
type Terms = tuple[Floats, Ints, Ints, Ints, Floats, Ints, Ints]
#: Where the two halves start, their length, and the shift of the second.
type Matching = tuple[int, int, int, int]


@njit(inline="always")
def _mix(state: np.uint64) -> np.uint64:
    """Return 64 random bits for a counter (SplitMix64; Steele, Lea and Flood 2014)."""
    state = (state ^ (state >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> uint64(27))) * uint64(0x94D049BB133111EB)
    return state ^ (state >> uint64(31))


@njit(inline="always")
def _below(bits: np.uint64, bound: int) -> np.uint64:
    return ((bits >> uint64(32)) * uint64(bound)) >> uint64(32)


@njit(inline="always")
def exp_of_negative(x: float) -> float:
    """Return exp(x) to about 1e-13, or exp(-64) if that is more. Unlike np.exp, it vectorises."""
    y = (x if x > -64.0 else -64.0) * (1 / 256)
    series = 1 / 720 + y * (1 / 5040 + y * (1 / 40320 + y * (1 / 362880 + y * (1 / 3628800))))
    series = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * series)))))
    return (((series**2) ** 2) ** 8) ** 8


@njit(inline="always")
def _stretch(matching: Matching, part: int) -> tuple[int, int, int, int]:
    """Return the first pair, its two rows, and the count, before or after the shift wraps round."""
    left, right, half, shift = matching
    if part == 0:
        return uint64(0), left, right + shift, half - shift
    return half - shift, left + half - shift, right, shift


@njit(inline="always")
def _swap(values: Floats | Ints, which: int, accept: Floats, matching: Matching) -> None:
    for part in range(2):
        pair, s, t, count = _stretch(matching, part)
        for i in range(count):
            first, second, yes = values[which, s + i], values[which, t + i], accept[pair + i] > 0
            values[which, s + i] = second if yes else first
            values[which, t + i] = first if yes else second


@njit(inline="always")
def _shuffle(order: Ints, state: np.uint64) -> np.uint64:
    """Shuffle in place, and return the generator's next state."""
    for i in range(1, len(order)):
        state += _GAMMA
        other = _below(_mix(state), i + 1)
        order[i], order[other] = order[other], order[i]
    return state


@njit(inline="always")
def _product(current: Floats, factors: Ints, k: int, skip: int) -> int:
    """Return a row of ``current`` with term ``k`` but for ``skip``; the last two are scratch."""
    if factors.shape[1] == 2 or factors[k, 2] < 0:
        return uint64(factors[k, 0] + factors[k, 1] - skip)
    product, work = uint64(len(current)), uint64(len(current) - 1)
    for place in range(factors.shape[1]):
        if factors[k, place] < 0 or factors[k, place] == skip:
            continue
        f = uint64(factors[k, place])
        if product == len(current):
            product = f
            continue
        for i in range(uint64(current.shape[1])):
            current[work, i] = current[product, i] * current[f, i]
        product = work
        work = uint64(2 * len(current) - 3) - work
    return product


@njit(inline="always")
def _find_cells(out: Ints, at: int, terms: Terms, k: int, rows: Ints, skip: int) -> None:
    """Write each row's position in the lookup table, leaving out the variable ``skip``."""
    codes, offsets, strides = terms[3], terms[5], terms[6]
    for i in range(out.shape[1]):
        out[at, i] = offsets[k]
    for j in range(len(rows)):
        if strides[k, j] and j != skip:
            for i in range(out.shape[1]):
                out[at, i] += strides[k, j] * codes[j, uint64(rows[j, i])]


@njit(inline="always")
def _judge(gain: Floats, state: np.uint64) -> int:
    """Replace each gain in log-density by 1 if its swap is accepted, or else 0; count the ones."""
    accepted = 0
    for i in range(uint64(len(gain))):
        uniform = np.int64(_mix(state + (i + uint64(1)) * _GAMMA) >> uint64(11))
        accept = uniform + 1 < OFFERED * 2.0**53 * exp_of_negative(gain[i] if gain[i] < 0 else 0.0)
        gain[i] = accept
        accepted += accept
    return accepted


@compiled(nogil=True, fastmath=FAST_MATH, error_model="numpy")
def sweep(arrangement: Ints, terms: Terms, thetas: Floats, seed: int, sums: Floats) -> int:
    """Sweep an arrangement in place once for each row of ``thetas``; return the swaps accepted.

    The sums of the terms after each sweep are written to ``sums``.
    """
    features, starts, factors, codes, lookup, offsets, strides = terms
    d, n, n_terms = len(arrangement), uint64(arrangement.shape[1]), len(factors)
    half, padded = n >> uint64(1), uint64(-(-np.int64(n) // _LANES) * _LANES)
    order, seats, rows = np.empty(d, np.int64), np.empty(n, np.uint32), np.empty((d, n), np.int32)
    widest, tabulated = 0, 1
    for j in range(d):
        order[j], widest = j, max(widest, starts[j + 1] - starts[j])
    for i in range(n):
        seats[i] = i
    for k in range(n_terms):
        tabulated += offsets[k] >= 0
    current, slopes = np.zeros((len(features) + 2, padded)), np.empty((widest, padded))
    gain = np.empty(-(-np.int64(half) // _LANES) * _LANES)
    bases, functions = np.empty((tabulated, n), np.int64), np.empty(tabulated, np.int64)
    state, accepted, seated = _mix(uint64(seed)), 0, False
    for number in range(len(thetas)):
        if not seated:
            state = _shuffle(seats, state)
            for j in range(d):
                for i in range(n):
                    rows[j, i] = arrangement[j, seats[i]]
                for f in range(starts[j], starts[j + 1]):
                    for i in range(n):
                        current[uint64(f), i] = features[uint64(f), np.uint32(rows[j, i])]
        state = _shuffle(order, state)
        for turn in range(d):
            # The other variables stay put meanwhile, so each row's coefficients are fixed.
            j, used = uint64(order[turn]), 0
            first, width = starts[j], starts[order[turn] + 1] - starts[j]
            for own in range(width):
                for i in range(padded):
                    slopes[own, i] = 0.0
            for k in range(n_terms):
                if strides[k, j]:
                    _find_cells(bases, used, terms, k, rows, order[turn])
                    functions[used] = k
                    used += 1
                for place in range(factors.shape[1]):
                    f, weight = factors[k, place], thetas[number, k]
                    if first <= f < first + width:
                        other = _product(current, factors, k, f)
                        for i in range(padded):
                            slopes[uint64(f - first), i] += weight * current[other, i]
            for _ in range(2):
                state += _GAMMA
                bits = _mix(state)
                left = bits & n & uint64(1)  # an odd row out is the first or the last
                matching = (left, left + half, half, _below(bits, half))
                for i in range(uint64(len(gain))):
                    gain[i] = 0.0 if i < half else -1e3
                for part in range(2):
                    pair, s, t, count = _stretch(matching, part)
                    for own in range(width):
                        at = uint64(first + own)
                        for i in range(count):
                            slope = slopes[own, t + i] - slopes[own, s + i]
                            gain[pair + i] += (current[at, s + i] - current[at, t + i]) * slope
                    for own in range(used):
                        weight, stride = thetas[number, functions[own]], strides[functions[own], j]
                        for i in range(count):
                            mine = codes[j, uint64(rows[j, s + i])] * stride
                            yours = codes[j, uint64(rows[j, t + i])] * stride
                            here, there = bases[own, s + i], bases[own, t + i]
                            before = lookup[uint64(here + mine)] + lookup[uint64(there + yours)]
                            after = lookup[uint64(here + yours)] + lookup[uint64(there + mine)]
                            gain[pair + i] += weight * (after - before)
                accepted += _judge(gain, state)
                state += uint64(len(gain)) * _GAMMA
                for own in range(width):
                    _swap(current, uint64(first + own), gain, matching)
                _swap(rows, j, gain, matching)
        for k in range(n_terms):
            total = 0.0
            if offsets[k] >= 0:
                _find_cells(bases, 0, terms, k, rows, d)
                for i in range(n):
                    total += lookup[uint64(bases[0, i])]
            else:
                other = _product(current, factors, k, factors[k, 0])
                for i in range(padded):
                    total += current[uint64(factors[k, 0]), i] * current[other, i]
            sums[number, k] = total
        state += _GAMMA
        seated = _below(_mix(state), _SITTING) > 0 and number + 1 < len(thetas)
        for j in range(0 if seated else d):
            for i in range(n):
                arrangement[j, seats[i]] = rows[j, i]
    return accepted

"""The compiled kernel of the inner chain: Metropolis swaps within one variable at a time.

A sweep visits the variables in random order. Within one, it visits the rows forwards or
backwards, at random, and offers each a swap with a random row. Every swap is reversible, and
every order of swaps is as likely as its reverse, so a sweep is reversible too. The bridged
exchange step relies on that.
"""

import math

import numpy as np
from numba import njit

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Floats, Ints

_CELLS = 1024
#: -log u at the edges of equal cells of u. They settle nearly every swap without a logarithm.
_EDGES = np.concatenate([[np.inf], -np.log(np.arange(1, _CELLS + 1) / _CELLS)])
_GAMMA = np.uint64(0x9E3779B97F4A7C15)
FAST_MATH = {"reassoc", "contract", "nsz"}

#: A table's features, starts and factors, the codes of its values, and its `Lookup`.
type Terms = tuple[Floats, Ints, Ints, Ints, Floats, Ints, Ints]
#: One variable's codes, the lookup's values, and its functions' cells, strides and θ.
type Functions = tuple[Ints, Floats, Ints, Ints, Floats]


# With np.random.Generator in its place, a sweep takes 1.5 times as long.
@njit(inline="always")
def _mix(state: np.uint64) -> np.uint64:
    """Return 64 random bits for a counter (SplitMix64; Steele, Lea and Flood 2014)."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@njit(inline="always")
def _below(bits: np.uint64, bound: int) -> np.uint64:
    return ((bits >> np.uint64(32)) * np.uint64(bound)) >> np.uint64(32)


@njit(inline="always")
def _accepts(loss: float, bits: np.uint64) -> bool:
    """Return true with probability min(1, exp(-loss))."""
    cell = bits & np.uint64(_CELLS - 1)
    surely = loss <= _EDGES[cell + np.uint64(1)]
    if surely != (loss < _EDGES[cell]):
        within = (_mix(bits) >> np.uint64(11)) * 2.0**-53
        return (cell + within) / _CELLS < math.exp(-loss)
    return surely


# The two swaps below use arithmetic, which is exact here, and no branch: the processor cannot
# predict a coin toss, and a branch makes the whole kernel more than twice as slow.


@njit(inline="always")
def _swap_numbers(values: Floats, s: np.uint64, t: np.uint64, accept: bool) -> None:
    first, second, yes = values[s], values[t], np.float64(accept)
    values[s], values[t] = yes * second + (1 - yes) * first, yes * first + (1 - yes) * second


@njit(inline="always")
def _swap_rows(rows: Ints, s: np.uint64, t: np.uint64, accept: bool) -> None:
    first, second = rows[s], rows[t]
    difference = (first ^ second) & -np.int32(accept)
    rows[s], rows[t] = first ^ difference, second ^ difference


@compiled()
def _swap_one_feature(
    rows: Ints, feature: Floats, slope: Floats, state: np.uint64, back: bool
) -> int:
    """Offer every row a swap, where the log-density of row i is ``feature[i] * slope[i]``."""
    n, accepted = len(rows), 0
    for i in range(n):
        state += _GAMMA
        bits = _mix(state)
        s, t = np.uint64(n - 1 - i if back else i), _below(bits, n)
        accept = _accepts((feature[s] - feature[t]) * (slope[s] - slope[t]), bits)
        _swap_numbers(feature, s, t, accept)
        _swap_rows(rows, s, t, accept)
        accepted += accept
    return accepted


@compiled()
def _swap_any(
    rows: Ints, features: Floats, slopes: Floats, functions: Functions, state: np.uint64, back: bool
) -> int:
    """Offer every row a swap, for any number of features and tabulated functions."""
    codes, lookup, bases, strides, weights = functions
    n, accepted = len(rows), 0
    for i in range(n):
        state += _GAMMA
        bits = _mix(state)
        s, t = np.uint64(n - 1 - i if back else i), _below(bits, n)
        loss = 0.0
        for f in range(len(features)):
            loss += (features[f, s] - features[f, t]) * (slopes[f, s] - slopes[f, t])
        for k in range(len(weights)):
            own, other = codes[rows[s]] * strides[k], codes[rows[t]] * strides[k]
            before = lookup[bases[k, s] + own] + lookup[bases[k, t] + other]
            after = lookup[bases[k, s] + other] + lookup[bases[k, t] + own]
            loss += weights[k] * (before - after)
        accept = _accepts(loss, bits)
        for f in range(len(features)):
            _swap_numbers(features[f], s, t, accept)
        _swap_rows(rows, s, t, accept)
        accepted += accept
    return accepted


@compiled(fastmath=FAST_MATH)
def _add_product(
    out: Floats, weight: float, current: Floats, factors: Ints, skip: int, work: Floats
) -> None:
    """Add to ``out`` the product of the features ``factors`` but ``skip``, times ``weight``."""
    if len(factors) == 2 or factors[2] < 0:
        other = current[factors[0] + factors[1] - skip]
        for i in range(len(out)):
            out[i] += weight * other[i]
        return
    for i in range(len(work)):
        work[i] = weight
    for f in factors:
        if f >= 0 and f != skip:
            for i in range(len(work)):
                work[i] *= current[f, i]
    for i in range(len(work)):
        out[i] += work[i]


@compiled(fastmath=FAST_MATH)
def dot(left: Floats, right: Floats) -> float:
    """Return the dot product, in a loop that vectorises."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@compiled()
def _find_cells(out: Ints, offset: int, strides: Ints, codes: Ints, rows: Ints, skip: int) -> None:
    """Write each row's position in the lookup table, leaving out the variable ``skip``."""
    for i in range(len(out)):
        out[i] = offset
    for j in range(len(strides)):
        if strides[j] and j != skip:
            for i in range(len(out)):
                out[i] += strides[j] * codes[j, rows[j, i]]


@compiled(nogil=True)
def sweep(rows: Ints, terms: Terms, thetas: Floats, seed: int, sums: Floats) -> int:
    """Sweep ``rows`` in place once for each row of ``thetas``; return the swaps accepted.

    The sums of the terms after each sweep are written to ``sums``.
    """
    features, starts, factors, codes, lookup, offsets, strides = terms
    (d, n), n_terms = rows.shape, len(factors)
    current, widest, tabulated = np.empty(features.shape), 0, 1
    order = np.empty(d, np.int64)
    for j in range(d):
        order[j], widest = j, max(widest, starts[j + 1] - starts[j])
        for f in range(starts[j], starts[j + 1]):
            for i in range(n):
                current[f, i] = features[f, rows[j, i]]
    for k in range(n_terms):
        tabulated += offsets[k] >= 0
    slopes, work, spare = np.empty((widest, n)), np.empty(n), np.empty(n)
    bases = np.empty((tabulated, n), np.int64)
    steps, weights = np.empty(tabulated, np.int64), np.empty(tabulated)
    state, accepted = _mix(np.uint64(seed)), 0
    for number in range(len(thetas)):
        theta = thetas[number]
        for j in range(1, d):
            state += _GAMMA
            other = _below(_mix(state), j + 1)
            order[j], order[other] = order[other], order[j]
        for turn in range(d):
            j = order[turn]
            # The other variables stay put meanwhile, so each row's coefficients are fixed.
            first, last, used = starts[j], starts[j + 1], 0
            for f in range(last - first):
                for i in range(n):
                    slopes[f, i] = 0.0
            for k in range(n_terms):
                if strides[k, j]:
                    _find_cells(bases[used], offsets[k], strides[k], codes, rows, j)
                    steps[used], weights[used] = strides[k, j], theta[k]
                    used += 1
                for f in factors[k]:
                    if first <= f < last:
                        _add_product(slopes[f - first], theta[k], current, factors[k], f, work)
            state += _GAMMA
            back = _mix(state) & np.uint64(1) == 1
            if last - first == 1 and not used:
                accepted += _swap_one_feature(rows[j], current[first], slopes[0], state, back)
            else:
                functions = (codes[j], lookup, bases, steps, weights[:used])
                accepted += _swap_any(rows[j], current[first:last], slopes, functions, state, back)
            state += np.uint64(n) * _GAMMA
        for k in range(n_terms):
            if offsets[k] >= 0:
                _find_cells(bases[0], offsets[k], strides[k], codes, rows, d)
                sums[number, k] = 0.0
                for i in range(n):
                    sums[number, k] += lookup[bases[0, i]]
            elif factors.shape[1] == 2 or factors[k, 2] < 0:
                sums[number, k] = dot(current[factors[k, 0]], current[factors[k, 1]])
            else:
                for i in range(n):
                    spare[i] = 0.0
                _add_product(spare, 1.0, current, factors[k], factors[k, 0], work)
                sums[number, k] = dot(spare, current[factors[k, 0]])
    return accepted

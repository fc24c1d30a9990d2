"""The compiled kernels: Metropolis swaps within one variable at a time, and reweighting.

A sweep visits the variables in random order. Within one, it visits the rows forwards or
backwards, at random, and offers each a swap with a random row. Every swap is reversible, and
every order of swaps is as likely as its reverse, so a sweep is reversible too. The bridged
exchange step relies on that.

The arrays are those of `Table`. Numba's cache notices edits to this file only, so everything that
is compiled together lives here.
"""

import math
from typing import Any

import numpy as np
from numba import njit

_CELLS = 1024
#: -log u at the edges of equal cells of u. They settle nearly every swap without a logarithm.
_EDGES = np.concatenate([[np.inf], -np.log(np.arange(1, _CELLS + 1) / _CELLS)])
_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_BLOCK = 1024
_FAST = {"reassoc", "contract", "nsz"}


@njit(inline="always")
def _mix(state: Any) -> Any:
    """Return 64 random bits for a counter (SplitMix64; Steele, Lea and Flood 2014)."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@njit(inline="always")
def _below(bits: Any, bound: Any) -> Any:
    return ((bits >> np.uint64(32)) * np.uint64(bound)) >> np.uint64(32)


@njit(inline="always")
def _accepts(loss: float, bits: Any) -> Any:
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
def _swap_numbers(values: Any, s: Any, t: Any, accept: Any) -> None:
    first, second, yes = values[s], values[t], np.float64(accept)
    values[s], values[t] = yes * second + (1 - yes) * first, yes * first + (1 - yes) * second


@njit(inline="always")
def _swap_rows(rows: Any, s: Any, t: Any, accept: Any) -> None:
    first, second = rows[s], rows[t]
    difference = (first ^ second) & -np.int32(accept)
    rows[s], rows[t] = first ^ difference, second ^ difference


@njit(cache=True)
def _swap_one_feature(rows: Any, feature: Any, slope: Any, state: Any, backwards: bool) -> int:
    """Offer every row a swap, where the log-density of row i is ``feature[i] * slope[i]``."""
    n, accepted = len(rows), 0
    for i in range(n):
        state += _GAMMA
        bits = _mix(state)
        s, t = np.uint64(n - 1 - i if backwards else i), _below(bits, n)
        accept = _accepts((feature[s] - feature[t]) * (slope[s] - slope[t]), bits)
        _swap_numbers(feature, s, t, accept)
        _swap_rows(rows, s, t, accept)
        accepted += accept
    return accepted


@njit(cache=True)
def _swap_any(
    rows: Any,
    features: Any,
    slopes: Any,
    codes: Any,
    lookup: Any,
    bases: Any,
    strides: Any,
    weights: Any,
    state: Any,
    backwards: bool,
) -> int:
    """Offer every row a swap, for any number of features and tabulated functions."""
    n, accepted = len(rows), 0
    for i in range(n):
        state += _GAMMA
        bits = _mix(state)
        s, t = np.uint64(n - 1 - i if backwards else i), _below(bits, n)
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


@njit(cache=True, fastmath=_FAST)
def _add_product(out: Any, weight: float, current: Any, factors: Any, skip: int, work: Any) -> None:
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


@njit(cache=True, fastmath=_FAST)
def _dot(left: Any, right: Any) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@njit(cache=True)
def _find_cells(out: Any, offset: int, strides: Any, codes: Any, rows: Any, skip: int) -> None:
    """Write each row's position in the lookup table, leaving out the variable ``skip``."""
    for i in range(len(out)):
        out[i] = offset
    for j in range(len(strides)):
        if strides[j] and j != skip:
            for i in range(len(out)):
                out[i] += strides[j] * codes[j, rows[j, i]]


@njit(cache=True, nogil=True)
def sweep(
    rows: Any,
    features: Any,
    starts: Any,
    factors: Any,
    codes: Any,
    lookup: Any,
    offsets: Any,
    strides: Any,
    thetas: Any,
    seed: Any,
    sums: Any,
) -> int:
    """Sweep ``rows`` in place once for each row of ``thetas``; return the swaps accepted.

    The sums of the terms after each sweep are written to ``sums``.
    """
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
    state, accepted, none = _mix(np.uint64(seed)), 0, np.int64(-1)
    for number in range(len(thetas)):
        theta = thetas[number]
        for j in range(1, d):
            state += _GAMMA
            other = _below(_mix(state), j + 1)
            order[j], order[other] = order[other], order[j]
        for j in order:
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
            backwards = _mix(state) & np.uint64(1) == 1
            if last - first == 1 and not used:
                accepted += _swap_one_feature(rows[j], current[first], slopes[0], state, backwards)
            else:
                accepted += _swap_any(
                    rows[j],
                    current[first:last],
                    slopes,
                    codes[j],
                    lookup,
                    bases,
                    steps,
                    weights[:used],
                    state,
                    backwards,
                )
            state += np.uint64(n) * _GAMMA
        for k in range(n_terms):
            if offsets[k] >= 0:
                _find_cells(bases[0], offsets[k], strides[k], codes, rows, none)
                sums[number, k] = 0.0
                for i in range(n):
                    sums[number, k] += lookup[bases[0, i]]
            elif factors.shape[1] == 2 or factors[k, 2] < 0:
                sums[number, k] = _dot(current[factors[k, 0]], current[factors[k, 1]])
            else:
                for i in range(n):
                    spare[i] = 0.0
                _add_product(spare, 1.0, current, factors[k], factors[k, 0], work)
                sums[number, k] = _dot(spare, current[factors[k, 0]])
    return accepted


@njit(inline="always", fastmath=_FAST)
def _exp_of_negative(x: float) -> float:
    """Return exp(x) to about 1e-13, or exp(-64) if that is more, in a form that vectorises."""
    y = (x if x > -64.0 else -64.0) * (1 / 256)
    series = 1 / 720 + y * (1 / 5040 + y * (1 / 40320 + y * (1 / 362880 + y * (1 / 3628800))))
    series = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * series)))))
    return (((series**2) ** 2) ** 8) ** 8


@njit(cache=True, nogil=True, fastmath=_FAST)
def reweight(sums: Any, log_weights: Any, redundancy: Any, theta: Any, mean: Any) -> Any:
    """Return log Σ exp(θ·h + b) and Σ redundancy·w², and write the mean of h to ``mean``.

    A sampler calls this at every step, and memory is what limits it. So the draws are read once,
    a block at a time, and the totals rescaled whenever a larger exponent is met.
    """
    buffer = np.empty(_BLOCK)
    top, total, noise = -np.inf, 0.0, 0.0
    for start in range(0, len(log_weights), _BLOCK):
        stop = min(start + _BLOCK, len(log_weights))
        weights, own = buffer[: stop - start], log_weights[start:stop]
        for i in range(len(weights)):
            weights[i] = own[i]
        for k in range(len(theta)):
            own, slope = sums[k, start:stop], theta[k]
            for i in range(len(weights)):
                weights[i] += slope * own[i]
        higher = 0
        for i in range(len(weights)):
            higher += weights[i] > top
        if higher:
            before = top
            for i in range(len(weights)):
                top = max(top, weights[i])
            shrink = math.exp(before - top)
            total, noise = total * shrink, noise * shrink**2
            for k in range(len(theta)):
                mean[k] *= shrink
        own = redundancy[start:stop]
        for i in range(len(weights)):
            weights[i] = _exp_of_negative(weights[i] - top)
        for i in range(len(weights)):
            total += weights[i]
            noise += weights[i] ** 2 * own[i]
        for k in range(len(theta)):
            mean[k] += _dot(weights, sums[k, start:stop])
    for k in range(len(theta)):
        mean[k] /= total
    return top + math.log(total), noise / total**2

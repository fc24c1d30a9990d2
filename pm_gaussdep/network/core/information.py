"""Compiled loops over a network: drawing rows, and the Fisher information of many designs.

In the Fisher kernels, nodes are numbered in causal order, and the edges into node ``j`` are
``first[j]:first[j + 1]``. The information is block diagonal, with one block for the weights into
each node and one entry for each sigma, so no kernel forms the whole matrix. `fisher.Arrays`
describes the other arrays.
"""

from typing import Any

import numpy as np
from numba import njit

type Floats = Any
type Integers = Any

CRITERIA = ("D", "A", "E", "target")
#: A pivot below this share of the terms that were summed to form it is rounding error.
_SINGULAR = 1e-12
#: A dependence between weights, in units of their standard errors, that is not rounding error.
_ALIASED = 1e-6

_compiled = njit(cache=True, error_model="numpy")
_inlined = njit(error_model="numpy", inline="always")


def call(name: str, *arrays: Any) -> Floats:
    """Call a kernel with one tuple of contiguous, writable arrays, so it is compiled only once."""
    return globals()[name](tuple(np.require(array, None, ["C", "W"]) for array in arrays))


@_compiled
def propagate(arrays: Any) -> Floats:
    """Return rows of ``inputs`` plus the effect of each node's parents, where it is ``free``.

    ``weights`` has one row, or one for each row of ``inputs``.
    """
    inputs, free, weights, edges = arrays
    values = inputs.copy()
    for row in range(len(values)):
        own = row if len(weights) > 1 else 0
        for edge in edges[2]:
            parent, child = edges[0, edge], edges[1, edge]
            if free[row, child]:
                values[row, child] += weights[own, edge] * values[row, parent]
    return values


@_compiled
def _observe(parameters: Floats, first: Integers, parent: Integers) -> tuple[Floats, ...]:
    """Return the mean, total effects and covariance with no intervention, by recursion."""
    size, edges = len(first) - 1, len(parent)
    mean, effects, cov = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
    for j in range(size):
        mean[j], effects[j, j] = parameters[edges + size + j], 1.0
        for edge in range(first[j], first[j + 1]):
            mean[j] += parameters[edge] * mean[parent[edge]]
            for i in range(j):
                effects[i, j] += parameters[edge] * effects[i, parent[edge]]
                cov[j, i] += parameters[edge] * cov[parent[edge], i]
        cov[j, j] = parameters[edges + j] ** 2
        for edge in range(first[j], first[j + 1]):
            cov[j, j] += parameters[edge] * cov[j, parent[edge]]
        for i in range(j):
            cov[i, j] = cov[j, i]
    return mean, effects, cov


@_compiled
def _new_sums(first: Integers) -> Floats:
    """Return zeroed sums over the rows where each node is free.

    For each node in turn they are: the rows, the intercepts spent, the shift of each parent's
    mean, and for each pair of parents their covariance and the product of their shifts.
    """
    length = 0
    for j in range(len(first) - 1):
        parents = first[j + 1] - first[j]
        length += 2 + parents * (parents + 2)
    return np.zeros(length)


@_compiled
def _add_design(sums: Floats, design: int, observed: Any, plan: Any) -> None:
    """Add a design's conditions to ``sums``.

    Setting the nodes S to v moves any row x to x + (v - x[S]) @ reach, so a condition is a
    low-rank change to the observational moments and needs no matrix inverse.
    """
    first, parent, targets, target_node, levels, entries, entry_condition, amounts, options = plan
    mean, effects, cov = observed
    size = len(mean)
    for entry in range(entries[design], entries[design + 1]):
        condition, rows, spent = entry_condition[entry], amounts[entry, 0], amounts[entry, 1]
        start = targets[condition]
        count = targets[condition + 1] - start
        shape = (count, size)
        reach, partner, spread = np.zeros(shape), np.zeros(shape), np.zeros(shape)
        shift, free = np.zeros(size), np.ones(size)
        for t in range(count - 1, -1, -1):
            node = target_node[start + t]
            free[node] = 0.0
            for i in range(node, size):
                reach[t, i] = effects[node, i]
            for u in range(t + 1, count):
                through = effects[node, target_node[start + u]]
                for i in range(size):
                    reach[t, i] -= through * reach[u, i]
        for t in range(count):
            node = target_node[start + t]
            for i in range(size):
                shift[i] += (levels[start + t, 0] - mean[node]) * reach[t, i]
                partner[t, i] = cov[node, i]
            for u in range(count):
                for i in range(size):
                    partner[t, i] -= 0.5 * cov[node, target_node[start + u]] * reach[u, i]
                    spread[t, i] += levels[start + t, 1 + u] * reach[u, i]
        if options[1]:  # an intercept for this condition absorbs its shift
            shift[:] = 0.0

        at = 0
        for j in range(size):
            parents = first[j + 1] - first[j]
            if free[j]:
                sums[at] += rows
                sums[at + 1] += spent
                pair = at + 2 + parents
                for a in range(parents):
                    i = parent[first[j] + a]
                    sums[at + 2 + a] += rows * shift[i]
                    for b in range(a + 1):
                        k = parent[first[j] + b]
                        within, between = cov[i, k], shift[i] * shift[k]
                        for t in range(count):
                            within -= partner[t, i] * reach[t, k] + reach[t, i] * partner[t, k]
                            between += reach[t, i] * spread[t, k]
                        sums[pair] += (rows - spent) * within * free[i] * free[k]
                        sums[pair + 1] += rows * between
                        pair += 2
            at += 2 + parents * (parents + 2)


@_inlined
def _fill_block(
    block: Floats, noise: Floats, sums: Floats, at: int, parents: int, per_condition: int
) -> float:
    """Write one node's information about its weights, and return that about its sigma.

    Both are times sigma squared. ``noise`` gets the size below which a pivot counts as zero.
    """
    rows = sums[at]
    share = 1.0 / rows if rows > 1e-9 else 0.0
    kept = 1.0 if per_condition else max(1.0 - share, 0.0)
    pair = at + 2 + parents
    for a in range(parents):
        for b in range(a + 1):
            centring = sums[at + 2 + a] * sums[at + 2 + b] * share
            block[a, b] = block[b, a] = kept * sums[pair] + sums[pair + 1] - centring
            pair += 2
        noise[a] = _SINGULAR * (abs(sums[pair - 2]) + abs(sums[pair - 1])) if share else np.inf
    return max(2.0 * rows - 3.0 * (sums[at + 1] if per_condition else 1.0), 0.0)


@_inlined
def _sweep(block: Floats, noise: Floats, pivots: Floats, size: int) -> None:
    """Turn ``block`` into minus a generalised inverse, skipping columns that earlier ones span.

    A skipped column gets pivot 0, and is left holding its coefficients on the others.
    """
    for a in range(size):
        pivots[a] = block[a, a] if block[a, a] > noise[a] else 0.0
        if pivots[a]:
            inverse = 1.0 / pivots[a]
            for b in range(size):
                if b != a:
                    ratio = block[b, a] * inverse
                    for c in range(size):
                        if c != a:
                            block[b, c] -= ratio * block[a, c]
            for b in range(size):
                block[a, b] = block[b, a] = block[b, a] * inverse
            block[a, a] = -inverse


@_compiled
def _workspace(first: Integers) -> tuple[Floats, ...]:
    most = 0
    for j in range(len(first) - 1):
        most = max(most, first[j + 1] - first[j])
    return np.zeros((most, most)), np.zeros(most), np.zeros(most)


@_compiled
def information(arrays: Any) -> Floats:
    """Return, for each draw, the non-zero Fisher information of the base design.

    That is each node's block, flattened, then one entry for each sigma, and last the Cramér-Rao
    variance of each weight and sigma, which is infinite if it is not identified.
    """
    parameters, plan = arrays[0], arrays[1:]
    first, parent, options = plan[0], plan[1], plan[8]
    size, edges, cells = len(first) - 1, len(parent), 0
    for j in range(size):
        cells += (first[j + 1] - first[j]) ** 2
    result = np.zeros((len(parameters), cells + size + edges + size))
    block, noise, pivots = _workspace(first)
    for draw in range(len(parameters)):
        sums, out = _new_sums(first), result[draw]
        _add_design(sums, np.int64(0), _observe(parameters[draw], first, parent), plan)
        at = cell = 0
        for j in range(size):
            parents, variance = first[j + 1] - first[j], parameters[draw, edges + j] ** 2
            own = _fill_block(block, noise, sums, at, parents, options[1]) / variance
            out[cells + j] = own
            out[cells + size + edges + j] = 1.0 / own if own else np.inf
            for a in range(parents):
                for b in range(parents):
                    if block[a, a] > noise[a] and block[b, b] > noise[b]:
                        out[cell] = block[a, b] / variance
                    cell += 1
            _sweep(block, noise, pivots, parents)
            for a in range(parents):
                bound = -block[a, a] * variance if pivots[a] else np.inf
                for b in range(parents):
                    if not pivots[b] and block[a, b] ** 2 * noise[a] > _ALIASED**2 * noise[b]:
                        bound = np.inf
                out[cells + size + first[j] + a] = bound
            at += 2 + parents * (parents + 2)
    return result


@_compiled
def _largest_eigenvalue(block: Floats, start: int, stop: int) -> float:
    """Return the largest eigenvalue of ``-block[start:stop, start:stop]``, a covariance.

    The trace of its 2^k-th power, by repeated squaring, has a 2^k-th root that falls to it.
    """
    size = stop - start
    power, square = np.zeros((size, size)), np.zeros((size, size))
    for a in range(size):
        for b in range(size):
            square[a, b] = -block[start + a, start + b]
    value = 1.0
    for k in range(50):
        trace = 0.0
        for a in range(size):
            trace += square[a, a]
        value *= trace ** (0.5**k)
        if k and trace > 1.0 - 1e-15:
            break
        for a in range(size):
            for b in range(size):
                power[a, b], square[a, b] = square[a, b] / trace, 0.0
        for a in range(size):
            for b in range(size):
                for c in range(size):
                    square[a, c] += power[a, b] * power[b, c]
    return value


@_compiled
def _score(sums: Floats, parameters: Floats, wanted: Floats, work: Any, plan: Any) -> float:
    """Return the criterion for the parameters where ``wanted`` is not 0, or 0 if it is singular.

    Among the edges into a node, wanted ones come last. For a target, ``wanted`` is its gradient.
    """
    first, edges, (criterion, per_condition) = plan[0], len(plan[1]), plan[8]
    block, noise, pivots = work
    total, chosen, at = 0.0, 0, 0
    for j in range(len(first) - 1):
        parents, variance = first[j + 1] - first[j], parameters[edges + j] ** 2
        own = _fill_block(block, noise, sums, at, parents, per_condition) / variance
        at += 2 + parents * (parents + 2)
        if wanted[edges + j]:
            if not own:
                return 0.0
            chosen += 1
            if criterion == 0:
                total += np.log(own)
            elif criterion == 2:
                total = max(total, 1.0 / own)
            else:
                total += wanted[edges + j] ** 2 / own
        start = 0
        while start < parents and not wanted[first[j] + start]:
            start += 1
        if start == parents:
            continue
        _sweep(block, noise, pivots, parents)
        if criterion == 3:
            for a in range(parents):
                product = scale = 0.0
                for b in range(parents):
                    if pivots[b]:
                        product += block[a, b] * wanted[first[j] + b]
                        scale += abs(wanted[first[j] + b]) * np.sqrt(noise[a] / noise[b])
                if pivots[a]:
                    total -= variance * product * wanted[first[j] + a]
                elif abs(wanted[first[j] + a] - product) > _ALIASED * scale:
                    return 0.0
            continue
        chosen += parents - start
        trace = 0.0
        for a in range(start, parents):
            if not pivots[a]:
                return 0.0
            trace -= variance * block[a, a]
            if criterion == 0:
                total += np.log(pivots[a] / variance)
        if criterion == 1:
            total += trace
        elif criterion == 2 and trace > total:
            total = max(total, variance * _largest_eigenvalue(block, start, parents))
    if criterion == 0:
        return np.exp(total / chosen)
    return (chosen if criterion == 1 else 1.0) / total if total else np.inf


@_compiled
def scores(arrays: Any) -> Floats:
    """Return the score of the base design plus each candidate, for each draw.

    ``wanted`` has one row, or one for each draw.
    """
    parameters, wanted, plan = arrays[0], arrays[1], arrays[2:]
    first, parent, entries = plan[0], plan[1], plan[5]
    result = np.zeros((len(parameters), len(entries) - 2))
    work, sums = _workspace(first), _new_sums(first)
    for draw in range(len(parameters)):
        observed, base = _observe(parameters[draw], first, parent), _new_sums(first)
        _add_design(base, np.int64(0), observed, plan)
        own = wanted[draw if len(wanted) > 1 else 0]
        for design in range(1, len(entries) - 1):
            for i in range(len(sums)):
                sums[i] = base[i]
            _add_design(sums, design, observed, plan)
            result[draw, design - 1] = _score(sums, parameters[draw], own, work, plan)
    return result

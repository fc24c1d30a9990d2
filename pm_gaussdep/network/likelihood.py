"""The log-density of any network, and its gradient, from one factorisation for all patterns.

A row of readings and inputs ``z`` leaves the residuals ``z @ slopes - centre`` in the nodes'
equations. With nothing set or missing their covariance is ``diag(sigma²) + loadings.T @ loadings``,
where the loadings carry the measurement noise and the hidden causes. A pattern changes the
precision by low rank: see docs/methods/network.md.
"""

from collections.abc import Callable
from functools import cache

import numba
import numpy as np

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints
from pm_gaussdep.network.equilibrium import OPTIONS, hold, invert, prepare

_LOG_TWO_PI = np.log(2 * np.pi)
#: The type and the number of axes of each argument of `_density`.
ARGUMENTS = {
    "values": ("float64", 2),
    "centres": ("float64", 2),
    "weights": ("float64", 1),
    "sigma": ("float64", 1),
    "noise": ("float64", 1),
    "counts": ("float64", 1),
    "mask": ("bool", 2),
    "factors": ("float64", 2),
    "starts": ("int64", 1),
    "scatter": ("float64", 2),
    "edges": ("int64", 2),
}


@cache
def density_kernel() -> Callable[..., tuple[Array, ...]]:
    """Return `_density`, compiled once for contiguous arrays, whether or not they are writable."""
    types = tuple(
        numba.types.Array(numba.from_dtype(np.dtype(dtype)), ndim, "C", readonly=True)
        for dtype, ndim in ARGUMENTS.values()
    )
    return compiled(signature_or_function=[types], **OPTIONS)(_density)


def density(*arrays: Array) -> tuple[Array, ...]:
    """Call the kernel on any arrays."""
    typed = zip(arrays, ARGUMENTS.values(), strict=True)
    return density_kernel()(*(np.ascontiguousarray(array, dtype) for array, (dtype, _) in typed))


def _density(
    values: Floats,
    centres: Floats,
    weights: Floats,
    sigma: Floats,
    noise: Floats,
    counts: Floats,
    mask: Flags,
    factors: Floats,
    starts: Ints,
    scatter: Floats,
    edges: Ints,
) -> tuple[Array, ...]:
    """Return each row's log-density, the total, and its gradient in the first five arguments.

    ``values`` holds readings, NaN where missing, and then inputs. ``centres`` holds each row's
    intercepts. In the total a row stands for ``counts`` rows, and brings the deviations
    ``factors[starts[row]:starts[row + 1]]``; ``scatter`` is ``factors.T @ factors``.
    """
    (rows, columns), size = values.shape, len(sigma)
    slopes, loadings, precision, log_det = _system(weights, sigma, noise, edges, columns)
    pulls = slopes @ precision
    gram = pulls @ slopes.T
    filled, residuals = _residuals(values, centres, weights, edges)
    scores = residuals @ precision
    # The products of the rows once their patterns have been filled in, as in an EM algorithm.
    moments, total = np.zeros(gram.shape), 0.0
    for i in range(columns):
        for j in range(columns):
            moments[i, j] = scatter[i, j]
            total -= 0.5 * scatter[i, j] * gram[i, j]
    by_row, d_noise, d_weights = np.zeros(rows), np.zeros(size), np.zeros(len(weights))
    jacobians = _jacobians(weights, counts, mask, edges, d_weights)

    start = 0
    while start < rows:
        stop = start + 1
        while stop < rows and _same_pattern(values, mask, start, stop):
            stop += 1
        slots, scales, unseen, inverse, volume = _pattern(values[start], mask[start], noise, gram)
        constant = -0.5 * (log_det + volume + (size - unseen) * _LOG_TWO_PI)
        rank, count = len(slots), 0.0
        pull, shift = np.empty(rank), np.empty(rank)
        for row in range(start, stop):
            for a in range(rank):
                pull[a] = _dot(scores[row], slopes[slots[a]])
            square = 0.0
            for a in range(rank):
                shift[a] = _dot(inverse[a], pull)
                for j in range(size):
                    residuals[row, j] -= shift[a] * slopes[slots[a], j]
                    scores[row, j] -= shift[a] * pulls[slots[a], j]
                if slots[a] < size:
                    filled[row, slots[a]] -= shift[a]
                if a >= unseen:
                    square -= (shift[a] / scales[a]) ** 2
                    d_noise[slots[a]] -= counts[row] * (shift[a] / scales[a]) ** 2 / scales[a]
            square += _dot(residuals[row], scores[row])
            by_row[row] = constant + jacobians[row] - 0.5 * square
            if counts[row] != 0:
                total, count = total + counts[row] * by_row[row], count + counts[row]
        deviations = factors[starts[start] : starts[stop]]
        gain, products = _fill_deviations(deviations, slots, inverse, gram, moments)
        total += gain
        for a in range(rank):
            for b in range(rank):
                moments[slots[a], slots[b]] += products[a, b] + count * inverse[a, b]
            if a >= unseen:
                spread = (products[a, a] + count * inverse[a, a]) / scales[a] ** 2
                d_noise[slots[a]] -= (spread + count) / scales[a]
        start = stop

    d_centres, d_values, count = np.empty((rows, size)), np.zeros((rows, columns)), 0.0
    for row in range(rows):
        count += counts[row]
        for j in range(size):
            d_centres[row, j] = counts[row] * scores[row, j]
            d_values[row, j] = -d_centres[row, j]
        for edge in range(len(weights)):
            parent = edges[0, edge]
            if parent < columns:
                d_weights[edge] += filled[row, parent] * d_centres[row, edges[1, edge]]
                d_values[row, parent] += weights[edge] * d_centres[row, edges[1, edge]]
    weighted = moments @ pulls
    # Twice the gradient in the covariance of the residuals.
    excess, pooled, d_sigma = scores.T @ d_centres, pulls.T @ weighted, np.empty(size)
    for i in range(size):
        for j in range(size):
            excess[i, j] += pooled[i, j] - count * precision[i, j]
        d_sigma[i] = sigma[i] * excess[i, i]
    d_loadings = loadings @ excess
    for node in range(size):
        d_noise[node] += _dot(d_loadings[node], slopes[node])
    for edge in range(len(weights)):
        parent, child = edges[0, edge], edges[1, edge]
        if parent >= columns:
            d_weights[edge] += d_loadings[size + parent - columns, child]
        else:
            d_weights[edge] += weighted[parent, child]
            if parent < size:
                d_weights[edge] -= noise[parent] * d_loadings[parent, child]
    return by_row, np.full(1, total), d_values, d_centres, d_weights, d_sigma, d_noise


@compiled(**OPTIONS)
def _dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for at in range(len(one)):
        total += one[at] * other[at]
    return total


@compiled(**OPTIONS)
def _system(
    weights: Floats, sigma: Floats, noise: Floats, edges: Ints, columns: int
) -> tuple[Floats, Floats, Floats, float]:
    """Return the slopes, the loadings, the residuals' precision and their log determinant.

    The slopes have a row for each column of the data, and then one for each equation alone.
    """
    size, variables = len(sigma), columns
    for edge in range(len(weights)):
        variables = max(variables, edges[0, edge] + 1)
    slopes = np.zeros((columns + size, size))
    loadings = np.zeros((size + variables - columns, size))
    for node in range(size):
        slopes[node, node] = slopes[columns + node, node] = 1.0
        loadings[node, node] = noise[node]
    for edge in range(len(weights)):
        parent, child = edges[0, edge], edges[1, edge]
        if parent >= columns:
            loadings[size + parent - columns, child] = weights[edge]
        else:
            slopes[parent, child] = -weights[edge]
            if parent < size:
                loadings[parent, child] = -weights[edge] * noise[parent]
    precision = loadings.T @ loadings
    for node in range(size):
        precision[node, node] += sigma[node] ** 2
    sign, log_det = invert(precision, np.bool_(False))
    return slopes, loadings, precision, log_det if sign > 0 else np.inf


@compiled(**OPTIONS)
def _residuals(values: Floats, centres: Floats, weights: Floats, edges: Ints) -> tuple[Floats, ...]:
    """Return the values with 0 for a missing cell, and the residuals that those leave."""
    filled, residuals = np.empty(values.shape), np.empty(centres.shape)
    for row in range(len(values)):
        for j in range(values.shape[1]):
            filled[row, j] = 0.0 if np.isnan(values[row, j]) else values[row, j]
        for j in range(centres.shape[1]):
            residuals[row, j] = filled[row, j] - centres[row, j]
        for edge in range(len(weights)):
            if edges[0, edge] < values.shape[1]:
                residuals[row, edges[1, edge]] -= weights[edge] * filled[row, edges[0, edge]]
    return filled, residuals


@compiled(**OPTIONS)
def _jacobians(
    weights: Floats, counts: Floats, mask: Flags, edges: Ints, gradient: Floats
) -> Floats:
    """Return each row's log determinant of I - W, and add that of their total to ``gradient``."""
    (rows, size), start = mask.shape, 0
    prepared, result = prepare(weights, edges, size), np.empty(rows)
    while start < rows:
        effects, log_det = hold(prepared, edges, mask[start])
        stop, count, same = start, 0.0, True
        while same:
            result[stop], count, stop = log_det, count + counts[stop], stop + 1
            same = stop < rows
            for node in range(size if same else 0):
                same &= mask[stop, node] == mask[start, node]
        for edge in range(len(weights) if log_det > -np.inf else 0):
            parent, child = edges[0, edge], edges[1, edge]
            if parent < size and not (mask[start, parent] or mask[start, child]):
                gradient[edge] -= count * effects[child, parent]
        start = stop
    return result


@compiled(**OPTIONS)
def _same_pattern(values: Floats, mask: Flags, one: int, other: int) -> bool:
    same = True
    for node in range(mask.shape[1]):
        same &= mask[one, node] == mask[other, node]
        same &= np.isnan(values[one, node]) == np.isnan(values[other, node])
    return same


@compiled(**OPTIONS)
def _pattern(
    values: Floats, mask: Flags, noise: Floats, gram: Floats
) -> tuple[Ints, Floats, int, Floats, float]:
    """Return the change of low rank that a row's set and missing cells make to the precision.

    The first ``unseen`` slots are rows of the slopes along which the residuals are left free: the
    equation of a set node, or a missing reading. The rest take a set cell's measurement noise
    away. The last two results are the inverse and log determinant of Woodbury's inner matrix.
    """
    size, rank = len(mask), 0
    slots, scales = np.empty(2 * size, np.int64), np.ones(2 * size)
    for node in range(size):
        if mask[node] or np.isnan(values[node]):
            slots[rank] = len(values) + node if mask[node] else node
            rank += 1
    unseen = rank
    for node in range(size):
        if mask[node] and noise[node] ** 2 * gram[node, node] > 1e-30:
            slots[rank], scales[rank] = node, noise[node]
            rank += 1
    inverse = np.empty((rank, rank))
    for a in range(rank):
        for b in range(rank):
            inverse[a, b] = scales[a] * scales[b] * gram[slots[a], slots[b]]
        if a >= unseen:
            inverse[a, a] -= 1
    sign, volume = invert(inverse, np.bool_(False))
    for a in range(rank):
        for b in range(rank):
            inverse[a, b] *= scales[a] * scales[b]
    sound = sign == 1 - 2 * ((rank - unseen) % 2)
    return slots[:rank], scales, unseen, inverse, volume if sound else np.inf


@compiled(**OPTIONS)
def _fill_deviations(
    deviations: Floats, slots: Ints, inverse: Floats, gram: Floats, moments: Floats
) -> tuple[float, Floats]:
    """Add the products of a pattern's deviations with their shifts along the slots to ``moments``.

    Return what those shifts add to the log-density, and their products with each other.
    """
    rank, gain, columns = len(slots), 0.0, deviations.shape[1]
    products = np.zeros((rank, rank))
    if rank == 0 or len(deviations) == 0:
        return gain, products
    pull, shift, cross = np.empty(rank), np.empty(rank), np.zeros((rank, columns))
    for row in range(len(deviations)):
        for a in range(rank):
            pull[a] = _dot(deviations[row], gram[slots[a]])
        for a in range(rank):
            shift[a] = _dot(inverse[a], pull)
            gain += 0.5 * shift[a] * pull[a]
        for a in range(rank):
            along = shift[a]
            for j in range(columns):
                cross[a, j] += along * deviations[row, j]
            for b in range(rank):
                products[a, b] += along * shift[b]
    for a in range(rank):
        for j in range(columns):
            moments[slots[a], j] -= cross[a, j]
            moments[j, slots[a]] -= cross[a, j]
    return gain, products

"""The log-density of any network, and its gradient, from one factorisation for all patterns.

The *sources* are the nodes, the inputs and the hidden causes, and then each node's equation. A row
``z`` of readings and inputs leaves the residuals ``z @ slopes - centre`` in the equations. With
nothing set or missing their covariance is ``slopes.T @ cov @ slopes``, where ``cov`` is that of the
sources' noises: a hidden cause counts as a column of zeros that is read with the noise 1. A pattern
changes the precision by low rank. A count, or a value at a limit, is a missing cell with a factor
of its own, which `propagate` integrates out. See docs/methods/network.md.
"""

from collections.abc import Callable
from functools import cache
from inspect import signature

import numba
import numpy as np

from pm_gaussdep._shared.compiling import compiled, subroutine
from pm_gaussdep._shared.matrices import OPTIONS, block, dot, invert
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints
from pm_gaussdep.network.equilibrium import log_determinant
from pm_gaussdep.network.propagation import LOG_TWO_PI, hide_indirect, propagate

#: The axes of each argument of `_density`, as in the signature of a generalised ufunc.
AXES = "(r,c),(r,p),(g,t),(r),(r),(r),(r,p),(m,c),(s),(h,c,c),(n),(o,u,v),(k,e),(i,l),(j,p)"


@cache
def density_kernel() -> Callable[..., tuple[Array, ...]]:
    """Return `_density`, compiled once for contiguous arrays, whether or not they are writable."""
    types = tuple(
        numba.types.Array(numba.from_dtype(np.dtype(dtype)), axes.count(",") + 1, "C", True)
        for dtype, axes in zip(DTYPES, AXES.split("),"), strict=True)
    )
    return compiled(signature_or_function=[types], **OPTIONS)(_density)


def density(*arrays: Array) -> tuple[Array, ...]:
    """Call the kernel on any arrays."""
    return density_kernel()(*map(np.ascontiguousarray, arrays, DTYPES))


def _density(
    values: Floats,
    centres: Floats,
    parameters: Floats,
    counts: Floats,
    models: Ints,
    depth: Floats,
    mask: Flags,
    factors: Floats,
    starts: Ints,
    scatter: Floats,
    leaders: Ints,
    quadratics: Floats,
    edges: Ints,
    links: Ints,
    limits: Floats,
) -> tuple[Array, ...]:
    """Return each row's log-density, the total, and its gradient in the first three arguments.

    ``values`` holds readings, NaN where missing, and then inputs. ``centres`` holds each row's
    intercepts, and ``models`` its row of ``parameters``: the weights, the sigmas, the measurement
    sigmas and the correlations. ``depth`` and ``limits`` are those of a `Readout`.

    In the total a row stands for ``counts`` rows, and brings the deviations
    ``factors[starts[row]:starts[row + 1]]``. If there are any, the rows of each model are
    together, and ``scatter[model]`` is the product of its deviations. Otherwise it is one 0 matrix.
    Each of the rows ``leaders`` also brings one of the ``quadratics`` of `_add_quadratic`.
    """
    by_row, total, start = np.zeros(len(values)), 0.0, 0
    d_values, d_centres = np.zeros(values.shape), np.zeros(centres.shape)
    d_parameters = np.zeros(parameters.shape)
    while start < len(values):
        model, stop = models[start], start + 1
        while stop < len(values) and models[stop] == model:
            stop += 1
        own = slice(start, stop)
        slopes, cov = _matrices(parameters[model], edges, links, mask.shape[1], values.shape[1])
        d_slopes, d_cov = np.zeros(slopes.shape), np.zeros(cov.shape)
        total += _add_rows(
            (values[own], centres[own], counts[own], depth[own], mask[own]),
            (factors, starts[start : stop + 1], scatter[min(model, len(scatter) - 1)]),
            (slopes, cov, edges, links, limits),
            (by_row[own], d_values[own], d_centres[own], d_slopes, d_cov),
        )
        for at, row in enumerate(leaders):
            if start <= row < stop:
                cells = values[row], centres[row], mask[row], d_centres[row]
                total += _add_quadratic(quadratics[at], cells, slopes, cov, d_slopes, d_cov)
        _pass_back(parameters[model], edges, links, d_slopes, d_cov, d_parameters[model])
        start = stop
    return by_row, np.full(1, total), d_values, d_centres, d_parameters


#: The type of each argument of `_density`, from its annotation.
_DTYPE = {Floats: "float64", Ints: "int64", Flags: "bool"}
DTYPES = [_DTYPE[own.annotation] for own in signature(_density).parameters.values()]


@subroutine
def _split(parameters: Floats, edges: int, size: int) -> tuple[Floats, Floats, Floats, Floats]:
    rest = parameters[edges:]
    return parameters[:edges], rest[:size], rest[size : 2 * size], rest[2 * size :]


@compiled(**OPTIONS)
def _matrices(
    parameters: Floats, edges: Ints, links: Ints, size: int, columns: int
) -> tuple[Floats, Floats]:
    """Return the slopes ``(source, node)``, and the covariance of the sources' noises."""
    (weights, sigma, noise, rho), first = _split(parameters, edges.shape[1], size), columns
    for parent in edges[0]:
        first = max(first, parent + 1)
    slopes, cov = np.zeros((first + size, size)), np.zeros((first + size, first + size))
    for node in range(size):
        slopes[node, node] = slopes[first + node, node] = 1.0
        cov[node, node], cov[first + node, first + node] = noise[node] ** 2, sigma[node] ** 2
    for cause in range(columns, first):
        cov[cause, cause] = 1.0
    for edge in range(len(weights)):
        slopes[edges[0, edge], edges[1, edge]] = -weights[edge]
    for link in range(len(rho)):
        i, j = links[0, link], links[1, link]
        cov[first + i, first + j] = cov[first + j, first + i] = rho[link] * sigma[i] * sigma[j]
    return slopes, cov


@compiled(**OPTIONS)
def _pass_back(
    parameters: Floats, edges: Ints, links: Ints, d_slopes: Floats, d_cov: Floats, gradient: Floats
) -> None:
    """Add the gradient in the parameters, given that in the slopes and twice that in ``cov``."""
    size, first = d_slopes.shape[1], len(d_slopes) - d_slopes.shape[1]
    _, sigma, noise, rho = _split(parameters, edges.shape[1], size)
    d_weights, d_sigma, d_noise, d_rho = _split(gradient, edges.shape[1], size)
    for edge in range(len(d_weights)):
        d_weights[edge] -= d_slopes[edges[0, edge], edges[1, edge]]
    for node in range(size):
        d_noise[node] += noise[node] * d_cov[node, node]
        d_sigma[node] += sigma[node] * d_cov[first + node, first + node]
    for link in range(len(rho)):
        i, j = links[0, link], links[1, link]
        d_rho[link] += d_cov[first + i, first + j] * sigma[i] * sigma[j]
        d_sigma[i] += d_cov[first + i, first + j] * rho[link] * sigma[j]
        d_sigma[j] += d_cov[first + i, first + j] * rho[link] * sigma[i]


@numba.njit(inline="always")
def _add_rows(by_rows: Array, summaries: Array, model: Array, results: Array) -> float:
    """Return the total of rows that share a model, and write their part of the other results."""
    readings, centres, counts, depth, mask = by_rows
    factors, starts, scatter = summaries
    slopes, cov, edges, links, limits = model
    by_row, d_values, d_centres, d_slopes, d_cov = results
    (rows, columns), size = readings.shape, mask.shape[1]
    missing, filled, indirect = hide_indirect(readings, mask, limits)
    spread = cov @ slopes
    precision = slopes.T @ spread
    negative, log_det = invert(precision, np.bool_(False))
    linked = np.arange(len(cov) - size, len(cov) if links.size else 0)
    if negative or invert(block(cov, linked), np.bool_(False))[0]:
        log_det = np.inf
    pulls = slopes @ precision
    gram = pulls @ slopes.T
    residuals = filled @ slopes[:columns] - centres
    scores = residuals @ precision
    # The products of the rows once their patterns have been filled in, as in an EM algorithm.
    moments, total = np.zeros(gram.shape), 0.0
    for i in range(columns):
        for j in range(columns):
            moments[i, j] = scatter[i, j]
            total -= 0.5 * scatter[i, j] * gram[i, j]

    start, jacobian, d_jacobian = 0, 0.0, slopes
    while start < rows:
        stop = start + 1
        while stop < rows and _same(mask, start, stop) and _same(missing, start, stop):
            stop += 1
        if start == 0 or not _same(mask, start - 1, start):
            jacobian, d_jacobian = log_determinant(slopes, edges, mask[start])
        slots, unseen, inverse, volume = _pattern(missing[start], mask[start], cov, gram)
        constant = jacobian - 0.5 * (log_det + volume + (size - unseen) * LOG_TWO_PI)
        rank, count = len(slots), 0.0
        pull, shift, products = np.empty(rank), np.empty(rank), np.zeros((rank, rank))
        for row in range(start, stop):
            square = 0.0
            for a in range(rank):
                pull[a] = dot(scores[row], slopes[slots[a]])
            for a in range(rank):
                shift[a] = dot(inverse[a], pull)
                if a >= unseen:
                    square -= shift[a] ** 2 / cov[slots[a], slots[a]]
            _move(filled[row], residuals[row], scores[row], shift, slots, slopes, pulls)
            by_row[row] = constant - 0.5 * (square + dot(residuals[row], scores[row]))
            if indirect[row]:
                cells = readings[row], filled[row], depth[row]
                evidence, further, narrowed = propagate(inverse, slots[:unseen], cells, limits)
                _move(filled[row], residuals[row], scores[row], further, slots, slopes, pulls)
                by_row[row] += evidence
                for a in range(rank):
                    shift[a] += further[a]
                    for b in range(rank):
                        products[a, b] += counts[row] * (narrowed[a, b] - inverse[a, b])
            for a in range(unseen, rank):
                d_cov[slots[a], slots[a]] -= counts[row] * (shift[a] / cov[slots[a], slots[a]]) ** 2
            for j in range(size):
                d_centres[row, j] = counts[row] * scores[row, j]
            if counts[row] != 0:
                total, count = total + counts[row] * by_row[row], count + counts[row]
        deviations = factors[starts[start] : starts[stop]]
        total += _fill_deviations(deviations, slots, inverse, gram, moments, products)
        for a in range(rank):
            for b in range(rank):
                products[a, b] += count * inverse[a, b]
                moments[slots[a], slots[b]] += products[a, b]
            if a >= unseen:
                variance = cov[slots[a], slots[a]]
                d_cov[slots[a], slots[a]] -= (products[a, a] / variance + count) / variance
        for edge in range(edges.shape[1]):
            parent, child = edges[0, edge], edges[1, edge]
            d_slopes[parent, child] += count * d_jacobian[parent, child]
        start = stop

    weighted = moments @ pulls
    # Twice the gradient in the covariance of the residuals.
    excess = scores.T @ d_centres + pulls.T @ weighted - counts.sum() * precision
    _add(d_cov, 1.0, slopes @ excess @ slopes.T)
    _add(d_slopes, 1.0, spread @ excess - weighted)
    _add(d_slopes[:columns], -1.0, filled.T @ d_centres)
    _add(d_values, -1.0, d_centres @ slopes[:columns].T)
    return total


@compiled(**OPTIONS)
def _add_quadratic(
    quadratic: Floats, row: Array, slopes: Floats, cov: Floats, d_slopes: Floats, d_cov: Floats
) -> float:
    """Return ``-|quadratic @ (moments, 1)|² / 2`` for one row's condition, and add its gradient.

    The moments have a column for each node. Their rows are the mean, its slopes on each column
    of the data, and the covariance. They are ``sources @ effects``, where ``effects`` says how a
    source's noise shows in the readings.
    """
    (values, centres, mask, d_centres), size = row, slopes.shape[1]
    first, equations = 1 + len(values), len(slopes) - size
    cut, exact, sources = slopes.copy(), cov.copy(), np.zeros((first + size, len(slopes)))
    for j in range(len(values)):
        sources[0, j], sources[1 + j, j] = -values[j] if j >= size or mask[j] else 0.0, -1.0
    for j in range(size):
        sources[0, equations + j] = centres[j]
        if mask[j]:
            cut[:, j], exact[j, j] = 0.0, 0.0
    inverse = cut[:size].copy()
    np.fill_diagonal(inverse, 1.0)
    invert(inverse, np.bool_(True))
    effects = cut @ inverse
    _add(sources[first:], 1.0, effects.T @ exact)
    misfit = quadratic @ np.append(sources @ effects, 1.0)

    by_moment = -(misfit @ quadratic)[:-1].reshape(first + size, size)
    _add(by_moment[first:], 1.0, by_moment[first:].T.copy())  # for both factors of effects
    by_source = by_moment @ effects.T
    by_cut, by_cov = sources.T @ by_moment @ inverse.T, effects @ by_source[first:]
    _add(by_cut[:size], -1.0, effects.T @ by_cut)
    for j in range(size):
        d_centres[j] += by_source[0, equations + j]
        if mask[j]:
            by_cut[:, j], by_cov[j, j] = 0.0, 0.0
    _add(d_slopes, 1.0, by_cut)
    _add(d_cov, 1.0, by_cov)
    return -0.5 * dot(misfit, misfit)


@compiled(**OPTIONS)
def _pattern(
    missing: Flags, mask: Flags, cov: Floats, gram: Floats
) -> tuple[Ints, int, Floats, float]:
    """Return the change of low rank that a row's set and missing cells make to the precision.

    The first ``unseen`` slots are sources along which the residuals are left free: the equation
    of a set node, or a missing reading. The rest take a set cell's measurement noise away. The
    last two results are the inverse and log determinant of Woodbury's inner matrix.
    """
    size, rank, slots = len(mask), 0, np.empty(2 * len(mask), np.int64)
    for node in range(size):
        if mask[node] or missing[node]:
            slots[rank], rank = len(cov) - size + node if mask[node] else node, rank + 1
    unseen = rank
    for node in range(size):
        if mask[node] and cov[node, node] * gram[node, node] > 1e-30:
            slots[rank], rank = node, rank + 1
    inverse, volume = block(gram, slots[:rank]), 0.0
    for a in range(unseen, rank):
        inverse[a, a] -= 1 / cov[slots[a], slots[a]]
        volume += np.log(cov[slots[a], slots[a]])
    negative, log_det = invert(inverse, np.bool_(False))
    return slots[:rank], unseen, inverse, volume + log_det if negative == rank - unseen else np.inf


@compiled(**OPTIONS)
def _fill_deviations(
    deviations: Floats, slots: Ints, inverse: Floats, gram: Floats, moments: Floats, pairs: Floats
) -> float:
    """Add the products of a pattern's deviations with their shifts along the slots to ``moments``.

    Add those of the shifts with each other to ``pairs``, and return their gain in log-density.
    """
    rank, gain, columns = len(slots), 0.0, deviations.shape[1]
    pull, shift, cross = np.empty(rank), np.empty(rank), np.zeros((rank, columns))
    for row in range(len(deviations)):
        for a in range(rank):
            pull[a] = dot(deviations[row], gram[slots[a]])
        for a in range(rank):
            shift[a] = dot(inverse[a], pull)
            gain += 0.5 * shift[a] * pull[a]
        for a in range(rank):
            along = shift[a]
            for j in range(columns):
                cross[a, j] += along * deviations[row, j]
            for b in range(rank):
                pairs[a, b] += along * shift[b]
    for a in range(rank):
        for j in range(columns):
            moments[slots[a], j] -= cross[a, j]
            moments[j, slots[a]] -= cross[a, j]
    return gain


@compiled(**OPTIONS)
def _move(
    filled: Floats,
    residuals: Floats,
    scores: Floats,
    shift: Floats,
    slots: Ints,
    slopes: Floats,
    pulls: Floats,
) -> None:
    """Take a ``shift`` along each slot off one row."""
    for a in range(len(slots)):
        for j in range(len(scores)):
            residuals[j] -= shift[a] * slopes[slots[a], j]
            scores[j] -= shift[a] * pulls[slots[a], j]
        if slots[a] < len(scores):
            filled[slots[a]] -= shift[a]


@compiled(**OPTIONS)
def _add(total: Floats, factor: float, more: Floats) -> None:
    """Add a multiple of a matrix in place, which Numba's own operator is slow to compile."""
    for i in range(len(total)):
        for j in range(total.shape[1]):
            total[i, j] += factor * more[i, j]


@compiled(**OPTIONS)
def _same(flags: Flags, one: int, other: int) -> bool:
    same = True
    for node in range(flags.shape[1]):
        same &= flags[one, node] == flags[other, node]
    return same

"""The log-density of any network, and its gradient, from one factorisation for all patterns.

A row of readings and inputs ``z`` leaves the residuals ``z @ slopes - centre`` in the nodes'
equations. With nothing set or missing their covariance is that of the noises plus
``loadings.T @ loadings``, where the loadings carry the measurement noise and the hidden causes. A
pattern changes the precision by low rank. A count, or a value at a limit, is a missing cell with
a factor of its own, which `_propagate` integrates out. See docs/methods/network.md.
"""

import math
from collections.abc import Callable
from functools import cache

import numba
import numpy as np

from pm_gaussdep._shared.compiling import compiled, subroutine
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints
from pm_gaussdep.network.equilibrium import OPTIONS, hold, invert, prepare

_LOG_TWO_PI = np.log(2 * np.pi)
#: Gauss-Hermite points for one count, with the log of each one's weight over the normal density.
_POINTS, _LOG_WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_LOG_WEIGHTS = np.log(_LOG_WEIGHTS) + _POINTS**2 / 2
#: Expectation propagation ends once no mean moves by this many sds, or after this many sweeps.
_SETTLED, _SWEEPS = 1e-4, 30
#: The type and the number of axes of each argument of `_density`.
ARGUMENTS = {
    "values": ("float64", 2),
    "centres": ("float64", 2),
    "parameters": ("float64", 2),
    "counts": ("float64", 1),
    "models": ("int64", 1),
    "depth": ("float64", 1),
    "mask": ("bool", 2),
    "factors": ("float64", 2),
    "starts": ("int64", 1),
    "scatter": ("float64", 3),
    "leaders": ("int64", 1),
    "quadratics": ("float64", 3),
    "edges": ("int64", 2),
    "links": ("int64", 2),
    "limits": ("float64", 2),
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
        total += _add_model(
            (values[own], centres[own], counts[own], depth[own], mask[own]),
            (factors, starts[start : stop + 1], scatter[min(model, len(scatter) - 1)]),
            (parameters[model], edges, links, limits),
            (by_row[own], d_values[own], d_centres[own], d_parameters[model]),
        )
        start = stop
    for at in range(len(leaders)):
        row = leaders[at]
        total += _add_quadratic(
            quadratics[at],
            (values[row], centres[row], mask[row]),
            (parameters[models[row]], edges, links),
            (d_centres[row], d_parameters[models[row]]),
        )
    return by_row, np.full(1, total), d_values, d_centres, d_parameters


@subroutine
def _split(parameters: Floats, edges: int, size: int) -> tuple[Floats, Floats, Floats, Floats]:
    rest = parameters[edges:]
    return parameters[:edges], rest[:size], rest[size : 2 * size], rest[2 * size :]


@numba.njit(inline="always")
def _add_model(by_rows: Array, summaries: Array, model: Array, results: Array) -> float:
    """Return the total of rows that share a model, and write their part of the other results."""
    readings, centres, counts, depth, mask = by_rows
    factors, starts, scatter = summaries
    parameters, edges, links, limits = model
    by_row, d_values, d_centres, d_parameters = results
    (rows, columns), size = readings.shape, mask.shape[1]
    weights, sigma, noise, rho = _split(parameters, edges.shape[1], size)
    d_weights, d_sigma, d_noise, d_rho = _split(d_parameters, edges.shape[1], size)
    values, indirect = _hide_indirect(readings, mask, limits)
    slopes, loadings, precision, log_det = _system(
        weights, sigma, noise, rho, edges, links, columns
    )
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
    jacobians = _jacobians(weights, counts, mask, edges, d_weights)

    start = 0
    while start < rows:
        stop = start + 1
        while stop < rows and _same_pattern(values, mask, start, stop):
            stop += 1
        slots, scales, unseen, inverse, volume = _pattern(values[start], mask[start], noise, gram)
        constant = -0.5 * (log_det + volume + (size - unseen) * _LOG_TWO_PI)
        rank, count = len(slots), 0.0
        pull, shift, lost = np.empty(rank), np.empty(rank), np.zeros((rank, rank))
        for row in range(start, stop):
            for a in range(rank):
                pull[a] = _dot(scores[row], slopes[slots[a]])
            square = 0.0
            for a in range(rank):
                shift[a] = _dot(inverse[a], pull)
                if a >= unseen:
                    square -= (shift[a] / scales[a]) ** 2
            _move(filled[row], residuals[row], scores[row], shift, slots, slopes, pulls)
            square += _dot(residuals[row], scores[row])
            by_row[row] = constant + jacobians[row] - 0.5 * square
            if indirect[row]:
                cells = readings[row], filled[row], depth[row]
                evidence, further, narrowed = _propagate(inverse, slots[:unseen], cells, limits)
                _move(filled[row], residuals[row], scores[row], further, slots, slopes, pulls)
                by_row[row] += evidence
                for a in range(rank):
                    shift[a] += further[a]
                    for b in range(rank):
                        lost[a, b] += counts[row] * (inverse[a, b] - narrowed[a, b])
            for a in range(unseen, rank):
                d_noise[slots[a]] -= counts[row] * (shift[a] / scales[a]) ** 2 / scales[a]
            if counts[row] != 0:
                total, count = total + counts[row] * by_row[row], count + counts[row]
        deviations = factors[starts[start] : starts[stop]]
        gain, products = _fill_deviations(deviations, slots, inverse, gram, moments)
        total += gain
        for a in range(rank):
            for b in range(rank):
                products[a, b] += count * inverse[a, b] - lost[a, b]
                moments[slots[a], slots[b]] += products[a, b]
            if a >= unseen:
                d_noise[slots[a]] -= (products[a, a] / scales[a] ** 2 + count) / scales[a]
        start = stop

    count = 0.0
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
    excess, pooled = scores.T @ d_centres, pulls.T @ weighted
    for i in range(size):
        for j in range(size):
            excess[i, j] += pooled[i, j] - count * precision[i, j]
    _add_noise_gradient(excess, sigma, rho, links, d_sigma, d_rho)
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
    return total


@subroutine
def _add_noise_gradient(
    excess: Floats, sigma: Floats, rho: Floats, links: Ints, d_sigma: Floats, d_rho: Floats
) -> None:
    """Pass on ``excess``, which is twice the gradient in the covariance of the noises."""
    for i in range(len(sigma)):
        d_sigma[i] += sigma[i] * excess[i, i]
    for link in range(len(rho)):
        i, j = links[0, link], links[1, link]
        d_rho[link] += excess[i, j] * sigma[i] * sigma[j]
        d_sigma[i] += excess[i, j] * rho[link] * sigma[j]
        d_sigma[j] += excess[i, j] * rho[link] * sigma[i]


@compiled(**OPTIONS)
def _add_quadratic(quadratic: Floats, row: Array, model: Array, results: Array) -> float:
    """Return ``-|quadratic @ (moments, 1)|² / 2`` for one row's condition, and add its gradient.

    The moments have a column for each node. Their rows are the mean, its slopes on each column
    of the data, and the covariance. They are ``sources @ effects``, where ``effects`` is (I - W)⁻¹.
    """
    (values, centres, mask), (parameters, edges, links) = row, model
    (d_centres, d_parameters), size, columns = results, len(mask), len(values)
    weights, sigma, noise, rho = _split(parameters, edges.shape[1], size)
    d_weights, d_sigma, d_noise, d_rho = _split(d_parameters, edges.shape[1], size)
    width, first = _count_variables(edges, columns), 1 + columns
    effects, cov, sources = np.eye(width), np.eye(width), np.zeros((first + size, width))
    for j in range(columns):
        free = j < size and not mask[j]
        sources[0, j], sources[1 + j, j] = centres[j] if free else values[j], 1.0
        cov[j, j] = sigma[j] ** 2 if free else 0.0
    for link in range(len(rho)):
        i, j = links[0, link], links[1, link]
        cov[i, j] = cov[j, i] = rho[link] * np.sqrt(cov[i, i] * cov[j, j])
    for edge in range(len(weights)):
        effects[edges[0, edge], edges[1, edge]] = 0.0 if mask[edges[1, edge]] else -weights[edge]
    invert(effects, np.bool_(True))
    mixed = effects.T @ cov
    for i in range(size):
        for j in range(width):
            sources[first + i, j] = mixed[i, j]
    moments, flat = sources @ effects, np.ones(quadratic.shape[1])
    for i in range(first + size):
        for j in range(size):
            flat[i * size + j] = moments[i, j] + (noise[j] ** 2 if i == first + j else 0.0)
    misfit = quadratic @ flat

    # The gradient in the moments counts the covariance twice, once for each factor of effects.
    slopes, by_moment = misfit @ quadratic, np.zeros(moments.shape)
    for i in range(first + size):
        for j in range(size):
            mirror = slopes[(first + j) * size + i - first] if i >= first else 0.0
            by_moment[i, j] = -slopes[i * size + j] - mirror
    by_source = by_moment @ effects.T
    by_weight, excess = moments.T @ by_source, np.zeros((size, size))
    for edge in range(len(weights)):
        if not mask[edges[1, edge]]:
            d_weights[edge] += by_weight[edges[0, edge], edges[1, edge]]
    for i in range(size):
        d_noise[i] += noise[i] * by_moment[first + i, i]
        d_centres[i] += 0.0 if mask[i] else by_source[0, i]
        for j in range(size):
            for k in range(0 if mask[i] or mask[j] else size):
                excess[i, j] += effects[i, k] * by_source[first + k, j]
    _add_noise_gradient(excess, sigma, rho, links, d_sigma, d_rho)
    return -0.5 * _dot(misfit, misfit)


@subroutine
def _count_variables(edges: Ints, columns: int) -> int:
    for parent in edges[0]:
        columns = max(columns, parent + 1)
    return columns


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
def _hide_indirect(readings: Floats, mask: Flags, limits: Floats) -> tuple[Floats, Flags]:
    """Return the readings with NaN for counts and values at a limit, and the rows with any."""
    values, indirect = readings.copy(), np.zeros(len(mask), np.bool_)
    for row in range(len(mask)):
        for j in range(mask.shape[1]):
            value = values[row, j]
            beyond = value <= limits[0, j] or value >= limits[1, j]
            if not (mask[row, j] or np.isnan(value)) and (beyond or limits[2, j] > 0):
                values[row, j], indirect[row] = np.nan, True
    return values, indirect


@compiled(**OPTIONS)
def _propagate(
    prior: Floats, nodes: Ints, cells: tuple[Floats, Floats, float], limits: Floats
) -> tuple[float, Floats, Floats]:
    """Integrate one row's counts and censored values over their levels, by Minka's (2001) method.

    ``prior`` is the covariance of the slots given the plain cells, and ``nodes`` names the first
    slots. ``cells`` holds the row's readings, its expected levels and its depth. Each reading is
    stood in for by a Gaussian factor that gives its level the right mean and variance. Return the
    readings' log-probability, and the slots' further shift and new covariance. For one reading the
    result is exact.
    """
    (readings, expected, depth), rank = cells, len(prior)
    cov, work, total = prior.copy(), np.zeros((5, rank)), 0.0
    shift, precisions, pulls, corrections, lead = work[0], work[1], work[2], work[3], work[4]
    for _ in range(_SWEEPS):
        largest, sites = 0.0, 0
        for a in range(len(nodes)):
            node = nodes[a]
            if node >= limits.shape[1] or np.isnan(readings[node]):
                continue
            mean, variance, value = -shift[a], cov[a, a], readings[node]
            # The cavity is what all the other cells say of this level, less its expected value.
            outer = 1 / (1 / variance - precisions[a])
            centre = outer * (mean / variance - pulls[a])
            if limits[2, node] > 0:
                log_rate = np.log(depth * limits[2, node]) + expected[node] + centre
                evidence, moved, inner = _count(value, log_rate, outer)
            else:
                gap = value - expected[node] - centre
                evidence, moved, inner = _censored(value <= limits[0, node], gap, outer)
            if not (np.isfinite(evidence) and limits[0, node] <= value <= limits[1, node]):
                return -np.inf, shift, cov
            new = centre + moved
            precisions[a], pulls[a] = 1 / inner - 1 / outer, new / inner - centre / outer
            total += 0.5 * (new**2 / inner - mean**2 / variance + np.log(inner / variance))
            change = 0.5 * (new**2 / inner - centre**2 / outer + np.log(inner / outer))
            total, corrections[a] = total + evidence - change - corrections[a], evidence - change
            largest, sites = max(largest, (new - mean) ** 2 / inner), sites + 1
            for b in range(rank):
                lead[b] = cov[a, b] / variance
            for b in range(rank):
                shift[b] -= lead[b] * (new - mean)
                for c in range(rank):
                    cov[b, c] -= lead[b] * lead[c] * (variance - inner)
        if sites == 1 or largest < _SETTLED**2:
            break
    return total, shift, cov


@compiled(**OPTIONS)
def _censored(below: bool, gap: float, variance: float) -> tuple[float, float, float]:
    """Return the log-probability, mean and variance of a centred normal beyond ``gap``."""
    spread = -np.sqrt(variance) if below else np.sqrt(variance)
    z = gap / spread
    log_density = -0.5 * (z * z + _LOG_TWO_PI)
    if z > 25:  # the tail underflows further out, where the series for Mills's ratio is precise
        hazard = z + 1 / z - 2 / z**3 + 10 / z**5
        return log_density - np.log(hazard), spread * hazard, variance / (z * z + 6)
    tail = 0.5 * math.erfc(z / np.sqrt(2))
    hazard = np.exp(log_density) / tail
    return np.log(tail), spread * hazard, variance * (1 - hazard * (hazard - z))


@compiled(**OPTIONS)
def _count(count: float, log_rate: float, variance: float) -> tuple[float, float, float]:
    """Return a count's log-probability, and the mean and variance of a centred normal given it.

    The count has the mean ``exp(log_rate + normal)``. The quadrature is centred on the mode.
    """
    if count < 0 or count != np.floor(count):
        return -np.inf, 0.0, variance
    # The mode solves Lambert's equation x + log x = target, where x is the rate times the variance.
    target = np.log(variance) + log_rate + count * variance
    x = target if target > 1 else np.log1p(np.exp(max(target, -600.0)))
    for _ in range(3):
        x *= (1 + max(target, -600.0) - np.log(x)) / (1 + x)
    mode, rate, spread = count * variance - x, x / variance, np.sqrt(variance / (1 + x))
    if x > 1:  # the same, without a difference of large numbers
        mode = np.log(rate) - log_rate
    rate = np.exp(log_rate + mode)
    mass = first = second = 0.0
    for k in range(len(_POINTS)):
        step = spread * _POINTS[k]
        fall = count * step - rate * (np.exp(step) - 1) - step * (mode + step / 2) / variance
        weight = np.exp(_LOG_WEIGHTS[k] + fall)
        mass, first, second = mass + weight, first + weight * step, second + weight * step**2
    peak = count * (log_rate + mode) - rate - math.lgamma(count + 1) - mode**2 / variance / 2
    evidence = peak + np.log(mass / np.sqrt(1 + x)) - _LOG_TWO_PI / 2
    return evidence, mode + first / mass, second / mass - (first / mass) ** 2


@compiled(**OPTIONS)
def _dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for at in range(len(one)):
        total += one[at] * other[at]
    return total


@compiled(**OPTIONS)
def _system(
    weights: Floats,
    sigma: Floats,
    noise: Floats,
    rho: Floats,
    edges: Ints,
    links: Ints,
    columns: int,
) -> tuple[Floats, Floats, Floats, float]:
    """Return the slopes, the loadings, the residuals' precision and their log determinant.

    The slopes have a row for each column of the data, and then one for each equation alone.
    """
    size, variables = len(sigma), _count_variables(edges, columns)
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
    for link in range(len(rho)):
        i, j = links[0, link], links[1, link]
        precision[i, j] = precision[j, i] = precision[i, j] + rho[link] * sigma[i] * sigma[j]
    sign, log_det = invert(precision, np.bool_(False))
    sound = sign > 0 and (len(rho) == 0 or _are_correlations(rho, links, size))
    return slopes, loadings, precision, log_det if sound else np.inf


@compiled(**OPTIONS)
def _are_correlations(rho: Floats, links: Ints, size: int) -> bool:
    """Tell whether the links make a positive definite matrix, by the pivots of an elimination."""
    upper = np.zeros((size, size))  # less the identity
    for link in range(len(rho)):
        i, j = links[0, link], links[1, link]
        upper[min(i, j), max(i, j)] = rho[link]
    for k in range(size):
        if not upper[k, k] > -1:
            return False
        for i in range(k + 1, size):
            for j in range(i, size if upper[k, i] != 0 else 0):
                upper[i, j] -= upper[k, i] * upper[k, j] / (1 + upper[k, k])
    return True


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

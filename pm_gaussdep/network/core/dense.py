"""Compiled loops for the Slepian-Bangs information, which has no blocks to exploit.

The parameters are the intercepts, the weights and then the sigmas. Each acts on one node, its
child, through one source: a variable for a weight, the node's own noise for a sigma, and the
constant 1 for an intercept. Sources are numbered in that order.
"""

from typing import NamedTuple

import numpy as np

from pm_gaussdep._shared.types import Array, Flags, Floats, Ints
from pm_gaussdep.network.core.information import ALIASED, kernel

#: A pivot below this share of the terms that were summed to form it is rounding error.
_SINGULAR = 1e-11
#: A node's own intercept uses up this many rows, give or take rounding.
_ONE_ROW = 1 + 1e-9
#: What `information` returns: the whole matrix, that with intercepts profiled out, or variances.
WHOLE, PROFILED, VARIANCES = range(3)


class Models(NamedTuple):
    """One row of parameters for each draw."""

    intercepts: Floats
    weights: Floats
    sigma: Floats
    noise: Floats


class DenseArrays(NamedTuple):
    """A graph and its designs. The last seven fields are those of `information.DesignArrays`."""

    #: The numbers of nodes, of nodes and inputs, and of all variables.
    sizes: Ints
    source: Ints
    child: Ints
    #: Each condition's pattern, and for each pattern and node: whether it is free, whether it is
    #: free and seen, and the first node of its strongly connected component.
    pattern: Ints
    free: Ints
    seen: Ints
    component: Ints
    targets: Ints
    target_node: Ints
    levels: Floats
    entries: Ints
    entry_condition: Ints
    amounts: Floats
    per_condition: Ints


class Sums(NamedTuple):
    """What the conditions of a design add up to."""

    #: The lower triangle of the information.
    matrix: Floats
    #: The absolute terms of its diagonal.
    terms: Floats
    #: The rows in which each node is free.
    rows: Floats
    #: Where each source is centred, to keep precision; NaN takes the mean in the first condition.
    centre: Floats


@kernel
def new_sums(designs: DenseArrays) -> Sums:
    """Return the sums of no conditions."""
    count, nodes = len(designs.source), designs.sizes[0]
    centre = np.zeros(designs.sizes[2] + nodes + 1)
    centre[0] = np.nan
    return Sums(np.zeros((count, count)), np.zeros(count), np.zeros(nodes), centre)


@kernel
def _effects(weights: Floats, pattern: int, designs: DenseArrays) -> tuple[Floats, bool]:
    """Return (I - W)⁻¹ by Gauss-Jordan elimination, and whether there is an equilibrium.

    Rows are exchanged only within a component, so its pivots multiply to its own determinant.
    """
    nodes, size, component = designs.sizes[0], designs.sizes[2], designs.component[pattern]
    system, sign = np.zeros((size, 2 * size)), np.ones(nodes)
    for i in range(size):
        system[i, i] = system[i, size + i] = 1.0
    for edge in range(len(weights)):
        child = designs.child[nodes + edge]
        system[designs.source[nodes + edge], child] = -weights[edge] * designs.free[pattern, child]
    for j in range(nodes):
        best = j
        for i in range(j + 1, nodes):
            if component[i] == component[j] and abs(system[i, j]) > abs(system[best, j]):
                best = i
        pivot = system[best, j]
        sign[component[j]] *= np.sign(pivot) * (1.0 if best == j else -1.0)
        for k in range(2 * size):
            value = system[best, k] / pivot
            system[best, k] = system[j, k]
            system[j, k] = value
        for i in range(size):
            if i != j and system[i, j]:
                _subtract(system[i], system[i, j], system[j])
    effects, stable = np.empty((size, size)), True
    for i in range(size):
        for k in range(size):
            effects[i, k] = system[i, size + k]
    for j in range(nodes):
        stable = stable and sign[j] > 0
    return effects, stable


@kernel
def _subtract(row: Floats, times: float, other: Floats) -> None:
    for k in range(len(row)):
        row[k] -= times * other[k]


@kernel
def _products(
    effects: Floats, sigma: Floats, noise: Floats, at: int, designs: DenseArrays
) -> Floats:
    """Return Z' Σ⁻¹ Z, where Σ is the covariance of the readings seen in the pattern ``at``.

    Z has a column for each source: a variable's covariance with the readings, or a node's effects.
    """
    nodes, columns, size = designs.sizes[0], designs.sizes[1], designs.sizes[2]
    free, seen, table = designs.free[at], designs.seen[at], np.zeros((nodes, size + nodes + 1))
    for j in range(nodes):
        if seen[j]:
            for i in range(size):
                variance = free[i] * sigma[i] ** 2 if i < nodes else 1.0 * (i >= columns)
                if variance * effects[i, j]:
                    _subtract(table[j, :size], -variance * effects[i, j], effects[i])
            for i in range(nodes):
                table[j, size + i] = free[i] * effects[i, j]
    for j in range(nodes):  # whiten the rows in turn; the first columns hold the Cholesky factor
        if seen[j]:
            variance = table[j, j] + noise[j] ** 2
            for i in range(j):
                if table[i, j]:
                    variance -= table[i, j] ** 2
                    _subtract(table[j], table[i, j], table[i])
            scale = 1.0 / np.sqrt(variance)
            for k in range(table.shape[1]):
                table[j, k] *= scale
    return np.dot(table.T, table)


@kernel
def _second_moments(
    effects: Floats, intercepts: Floats, condition: int, centre: Floats, designs: DenseArrays
) -> Floats:
    """Return the mean product, over a condition's rows, of the sources' centred expectations."""
    size, free = designs.sizes[2], designs.free[designs.pattern[condition]]
    start, stop = designs.targets[condition], designs.targets[condition + 1]
    mean, second = np.zeros(len(centre)), np.zeros((len(centre), len(centre)))
    for j in range(len(free)):
        _subtract(mean[:size], -free[j] * intercepts[j], effects[j])
    for t in range(start, stop):
        reach, partner = effects[designs.target_node[t]], np.zeros(size)
        _subtract(mean[:size], -designs.levels[t, 0], reach)
        for u in range(start, stop):
            _subtract(partner, -designs.levels[t, 1 + u - start], effects[designs.target_node[u]])
        for i in range(size):
            if partner[i]:
                _subtract(second[i, :size], -partner[i], reach)
    if np.isnan(centre[0]):
        for i in range(size):
            centre[i] = mean[i]
    _subtract(mean, 1.0, centre)
    mean[-1] = 1.0
    if not designs.per_condition[0]:  # an intercept for this condition would absorb its mean
        for i in range(len(mean)):
            _subtract(second[i], -mean[i], mean)
    return second


@kernel
def add_design(
    sums: Sums, design: int | np.int64, models: Models, draw: int, designs: DenseArrays
) -> bool:
    """Add a design's conditions to ``sums``, and tell whether each has an equilibrium."""
    nodes, size, source, child = designs.sizes[0], designs.sizes[2], designs.source, designs.child
    sigma, scale = models.sigma[draw], np.ones(len(source))
    for j in range(nodes):
        scale[len(scale) - nodes + j] = sigma[j]
    effects, products, pattern = np.zeros((0, 0)), np.zeros((0, 0)), -1
    for entry in range(designs.entries[design], designs.entries[design + 1]):
        condition, rows = designs.entry_condition[entry], designs.amounts[entry, 0]
        if designs.pattern[condition] != pattern:  # doses alone change neither matrix
            pattern = designs.pattern[condition]
            effects, stable = _effects(models.weights[draw], pattern, designs)
            if not stable:
                return False
            products = _products(effects, sigma, models.noise[draw], pattern, designs)
        second = _second_moments(effects, models.intercepts[draw], condition, sums.centre, designs)
        freedom = rows - designs.amounts[entry, 1]
        for j in range(nodes):
            sums.rows[j] += rows * designs.free[pattern, j]
        for a in range(len(source)):
            means, by_source = second[source[a]], products[source[a]]
            by_child, row, term = products[size + child[a]], sums.matrix[a], 0.0
            for b in range(a + 1):
                s, j = source[b], size + child[b]
                spread = by_source[s] * by_child[j] + by_source[j] * by_child[s]
                term = scale[a] * scale[b] * (rows * means[s] * by_child[j] + freedom * spread)
                row[b] += term
            sums.terms[a] += abs(term)
    return True


@kernel
def standardise(sums: Sums, child: Ints) -> tuple[Floats, Floats]:
    """Return the information of parameters in the ``units`` that make its diagonal about 1.

    Those of a node that is free in one row or none get the unit 0.
    """
    count = len(child)
    matrix, units = np.empty((count, count)), np.zeros(count)
    for a in range(count):
        if sums.terms[a] > 0 and sums.rows[child[a]] > _ONE_ROW:
            units[a] = 1.0 / np.sqrt(sums.terms[a])
        for b in range(a + 1):
            matrix[a, b] = matrix[b, a] = sums.matrix[a, b] * units[a] * units[b]
    return matrix, units


@kernel
def sweep(matrix: Floats, among: Flags, pivots: Floats, invert: bool | np.bool_) -> None:
    """Eliminate the parameters ``among``, the largest pivot first, but for those that others span.

    The rest of ``matrix`` becomes their Schur complement. With ``invert``, their own block becomes
    minus its inverse, and a column that was skipped holds its coefficients on the others.
    """
    while True:
        a, largest = -1, _SINGULAR
        for b in range(len(matrix)):
            if among[b] and not pivots[b] and matrix[b, b] > largest:
                a, largest = b, matrix[b, b]
        if a < 0:
            return
        pivots[a] = largest
        for b in range(len(matrix)):
            if b != a and matrix[b, a] and (not pivots[b] or (invert and among[b])):
                ratio = matrix[b, a] / largest
                _subtract(matrix[b], ratio, matrix[a])
                matrix[b, a] = ratio
        for b in range(len(matrix)):
            matrix[a, b] /= largest
        matrix[a, a] = -1.0 / largest


@kernel
def estimable_variances(matrix: Floats, units: Floats) -> Floats:
    """Return the diagonal of a standardised information's inverse; infinity if it has none."""
    count = len(matrix)
    pivots, variances = np.zeros(count), np.empty(count)
    sweep(matrix, np.ones(count, np.bool_), pivots, np.bool_(True))
    for a in range(count):
        variances[a] = -matrix[a, a] * units[a] ** 2 if pivots[a] else np.inf
        for b in range(count):
            if not pivots[b] and abs(matrix[a, b]) > ALIASED:
                variances[a] = np.inf
    return variances


@kernel
def information(arrays: tuple[Array, ...]) -> Floats:
    """Return, for each draw, what the fifth array asks for about the base design."""
    models, wanted, designs = Models(*arrays[:4]), arrays[4][0], DenseArrays(*arrays[5:])
    count, skipped = len(designs.source), 0 if wanted == WHOLE else designs.sizes[0]
    size = count - skipped
    result = np.full((len(models.sigma), size if wanted == VARIANCES else size * size), np.nan)
    for draw in range(len(result)):
        sums, out = new_sums(designs), result[draw]
        if wanted == WHOLE:
            sums.centre[0] = 0.0
        if not add_design(sums, np.int64(0), models, draw, designs):
            continue
        matrix, units = standardise(sums, designs.child)
        if wanted == VARIANCES:
            variances = estimable_variances(matrix, units)
            for a in range(size):
                out[a] = variances[skipped + a]
            continue
        profiled = np.zeros(count, np.bool_)
        profiled[:skipped] = True
        sweep(matrix, profiled, np.zeros(count), np.bool_(False))
        for a in range(skipped, count):
            for b in range(skipped, a + 1):
                value = matrix[a, b] / (units[a] * units[b]) if matrix[a, b] else 0.0
                value = sums.matrix[a, b] if wanted == WHOLE else value
                out[(a - skipped) * size + b - skipped] = value
                out[(b - skipped) * size + a - skipped] = value
    return result

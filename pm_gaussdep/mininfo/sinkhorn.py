"""The model on a grid of values, scaled to given margins (Appendix B of Sei and Yano).

`Cells` gathers a variable's values into the points of one axis, and `Energy` gives θ·h on a grid of
such axes. `balance` then finds the adjusting functions aᵢ that give each axis its margin.

It does so for a mixture over fixed rows: row t, of weight w(t), gives the grid the distribution
exp(energy(t, x) + Σ aᵢ(xᵢ)) / Z(t). With one row, this is Sinkhorn's problem. With many, the rows
are one more margin, which is met exactly at every step.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial import KDTree

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.mininfo.arrangements import EncodedTable, Factor, Term, call_function
from pm_gaussdep.mininfo.encoding import EncodedColumn
from pm_gaussdep.mininfo.newton import inverse


class Points:
    """Rows of an encoded table, at which to evaluate terms."""

    def __init__(self, values: Floats) -> None:
        self.values = values

    def feature(self, table: EncodedTable, factors: Sequence[Factor]) -> Floats:
        """Return the product of some factors at each point."""
        return table.multiply(factors, self.values)


class Cells(Points):
    """The rows of a table, grouped by ``codes``, which count in the order of ``key``.

    A product sees the mean of its factors over a cell. A function sees one observed value, the
    nearest to the cell's mean, because it need not be defined between observed values.
    """

    def __init__(self, table: Floats, key: Floats, codes: Ints) -> None:
        self.table, self.key, self.codes = table, key, codes
        self._weights = np.full(len(table), 1 / len(table))
        self.mass = np.bincount(codes, self._weights)
        self.counts = np.bincount(codes)
        self.starts = np.cumsum(self.counts) - self.counts
        #: The rows, cell by cell, and in rising order within each.
        self.order = np.lexsort((key[:, 0], codes))
        distance = np.sum([(own - self.mean(own)[codes]) ** 2 for own in key.T], axis=0)
        self.typical = np.lexsort((key[:, 0], distance, codes))[self.starts]
        super().__init__(table[self.typical])

    def weighted(self, weights: Floats) -> Self:
        """Return the same cells for rows of these weights, which sum to 1."""
        other = copy.copy(self)
        other._weights, other.mass = weights, np.bincount(self.codes, weights)
        return other

    def mean(self, column: Floats) -> Floats:
        """Return the mean over each cell of one number for each row."""
        return np.bincount(self.codes, self._weights * column) / self.mass

    def feature(self, table: EncodedTable, factors: Sequence[Factor]) -> Floats:
        """Return the mean of the product of some factors over each cell."""
        return self.mean(table.multiply(factors, self.table))

    def member(self, cells: Ints, shares: Floats) -> Ints:
        """Return the row that lies a given share of the way through each of some cells."""
        within = np.clip((shares * self.counts[cells]).astype(int), 0, self.counts[cells] - 1)
        return self.order[self.starts[cells] + within]


def partition(key: Floats, most: int, *, fine_tails: bool = False) -> Ints:
    """Return a cell for each row of ``key``: one for each distinct row, if there are few enough.

    Otherwise one column is cut at quantiles, which are evenly spaced or, with ``fine_tails``,
    closer towards both ends. Equal values stay together.
    Rows of several columns join the nearest of ``most`` of them.
    """
    if key.shape[1] > 1:
        distinct, codes = np.unique(key, return_inverse=True, axis=0)
        if len(distinct) <= most:
            return codes
        return KDTree(np.random.default_rng(0).permutation(distinct)[:most]).query(key)[1]
    levels, codes, counts = np.unique(key[:, 0], return_inverse=True, return_counts=True)
    if len(levels) <= most:
        return codes
    rank = (np.cumsum(counts) - counts / 2) / len(key)
    position = np.arccos(1 - 2 * rank) / np.pi if fine_tails else rank
    return np.unique(np.floor(position * most), return_inverse=True)[1][codes]


def make_cells(
    columns: Sequence[EncodedColumn], table: EncodedTable, most: int, fine_tails: bool
) -> Cells:
    """Gather the values of one variable into about ``most`` cells. Levels are never merged."""
    key = table.values[:, [column.slot for column in columns]]
    if len(columns) > 1:
        apart = [1 if column.levels is None else 1e3 for column in columns]
        key = key / np.where(np.ptp(key, axis=0) > 0, key.std(axis=0), 1) * apart
    elif columns[0].levels is not None:
        most = table.n_rows
    return Cells(table.values, key, partition(key, most, fine_tails=fine_tails))


class Energy:
    """The terms ``which`` of a table, up to a sum of functions of single axes.

    ``axis_of`` gives the axis of each variable. What is left out is fixed by the table's most
    central row, so it is the same for any points, and columns far from 0 lose no precision.
    """

    def __init__(
        self,
        table: EncodedTable,
        which: Sequence[int],
        axes: Sequence[Points],
        axis_of: Mapping[int, int],
    ) -> None:
        self.shape = tuple(len(points.values) for points in axes)
        self._table, self._axes, self._axis_of = table, axes, axis_of
        self._centre = Points(table.arrange(table.centre))
        products: dict[tuple[int, ...], dict[int, list[Floats]]] = {}
        functions: dict[str, list[int]] = {}
        for k in which:
            term = table.terms[k]
            used = tuple(sorted({axis_of[j] for j in term.variables}))
            if len(used) > 1 and term.function:
                functions.setdefault(term.family, []).append(k)
            elif len(used) > 1:
                parts = [[f for f in term.factors if axis_of[table.owner(f[0])] == a] for a in used]
                products.setdefault(used, {})[k] = self._features(used, parts)
        self._products = [
            (used, list(own), [np.column_stack(side) for side in zip(*own.values(), strict=True)])
            for used, own in products.items()
        ]
        self._functions = [
            (own, self._tabulate([table.terms[k] for k in own])) for own in functions.values()
        ]

    def _features(self, used: Sequence[int], parts: Sequence[Sequence[Factor]]) -> list[Floats]:
        return [
            self._axes[axis].feature(self._table, part)
            - (self._centre.feature(self._table, part) if len(used) == 2 else 0)
            for axis, part in zip(used, parts, strict=True)
        ]

    def _tabulate(self, family: Sequence[Term]) -> Floats:
        """Return a function's outputs, on a last axis, less their additive part."""
        term = family[0]
        assert term.function is not None
        homes = [self._axis_of[j] for j in term.variables]
        read = {axis: term.function.read(self._axes[axis].values) for axis in set(homes)}
        centre = term.function.read(self._centre.values)

        def along(*varied: int) -> Floats:
            shape = [size if axis in varied else 1 for axis, size in enumerate(self.shape)]
            at = np.indices(shape).reshape(len(shape), -1)
            arguments = [
                (read[axis] if axis in varied else centre)[i][at[axis]]
                for i, axis in enumerate(homes)
            ]
            outputs = call_function(term, arguments).reshape(*shape, -1)
            return outputs[..., [own.output or 0 for own in family]]

        origin = along()
        return along(*read) - origin - sum(along(axis) - origin for axis in read)

    def at(self, theta: Floats) -> Floats:
        """Return a new array of the grid's shape, for one θ of all the table's terms."""
        parts = [values @ theta[own] for own, values in self._functions]
        for used, own, features in self._products:
            *leading, last = features
            left = reduce(lambda a, b: (a[:, None] * b).reshape(-1, len(own)), leading)
            shape = [size if axis in used else 1 for axis, size in enumerate(self.shape)]
            part = (left @ (last * theta[own]).T).reshape(shape)
            for axis in used if len(used) > 2 else ():
                part -= part.mean(axis=tuple(set(used) - {axis}), keepdims=True)
            parts.append(part)
        if len(parts) == 1 and parts[0].shape == self.shape:
            return parts[0]
        return sum(parts, np.zeros(self.shape))


def fisher_information(h: Floats, joint: Floats) -> Floats:
    """Return the covariance of what an additive function leaves of the rows of h (Lemma S.7)."""
    cross = np.array([np.concatenate(margins_of(term.reshape(joint.shape) * joint)) for term in h])
    fitted, splits = cross @ inverse(overlaps(joint)), np.cumsum(joint.shape)[:-1]
    residual = h - [spread(np.split(row, splits)).ravel() for row in fitted]
    return (residual * joint.ravel()) @ residual.T


def spread(parts: Sequence[Floats]) -> Floats:
    """Return the additive function of these parts, on the whole grid."""
    return sum(np.meshgrid(*parts, indexing="ij", sparse=True, copy=False), np.zeros(()))


def margins_of(joint: Floats) -> list[Floats]:
    """Return the margin along each axis."""
    return [np.einsum(joint, range(joint.ndim), [axis]) for axis in range(joint.ndim)]


def overlaps(joint: Floats) -> Floats:
    """Return the probability of every two values together: the Gram matrix of their indicators."""
    axes, margins = range(joint.ndim), margins_of(joint)
    return np.block(
        [
            [np.diag(margins[i]) if i == j else np.einsum(joint, axes, [i, j]) for j in axes]
            for i in axes
        ]
    )


#: The relative error left in the margins: by an early stage, and at the most.
_ROUGH, _TOLERATED = 1e-2, 1e-2
_TINY = 1e-300


class Mixture(NamedTuple):
    """Energies. ``left`` has an axis of rows, and then one for each of the first variables.

    Any other variables have the same in ``right``, and ``between`` has an axis for each variable
    of both. That spares an array of rows by all cells, where no term needs one.
    """

    weights: Floats
    left: Floats
    right: Floats | None = None
    between: Floats | None = None


class Balance(NamedTuple):
    """The adjusting functions, end to end; the joint distribution; and its margins' error."""

    adjusting: Floats
    joint: Floats
    error: float


def balance(
    mixture: Mixture,
    targets: Sequence[Floats],
    start: Floats | None = None,
    tolerance: float = 1e-6,
) -> Balance:
    """Match the margins ``targets``, from the solution ``start`` of a similar problem if any.

    Sinkhorn's iteration crawls when the dependence is strong, so Newton's method takes its place,
    and the dependence is raised in stages. ``tolerance`` is the relative error left in the margins.
    """
    if (
        start is not None
        and (found := _newton(mixture, targets, start, tolerance)).error < tolerance
    ):
        return found
    energies = [part for part in mixture[1:] if part is not None]
    stages = max(math.ceil(math.log2(1 + sum(map(np.ptp, energies))) / 2) - 1, 1)
    start = logs = np.log(np.concatenate(targets))
    for strength in 4.0 ** np.arange(1 - stages, 1):
        weaker = Mixture(mixture.weights, *(strength * part for part in energies))
        found = _newton(weaker, targets, start, tolerance if strength == 1 else _ROUGH)
        start = 4 * found.adjusting - 3 * logs
    if not found.error < _TOLERATED:
        raise ModelError(
            "The model's margins could not be matched to the table's. θ is so large that the "
            "distribution is nearly degenerate: compare it with statistics.scale."
        )
    return found


def softmax_rows(energy: Floats) -> tuple[Floats, Floats]:
    """Turn each row into probabilities, in place; also return the log of what it was divided by."""
    top = energy.max(axis=1, keepdims=True)
    energy -= top
    total = np.exp(energy, out=energy).sum(axis=1, keepdims=True)
    energy /= total
    return energy, (top + np.log(total))[:, 0]


class _Dual:
    """The concave function whose maximum has the margins that are wanted."""

    def __init__(self, mixture: Mixture, targets: Sequence[Floats]) -> None:
        self.mixture, self.wanted = mixture, np.concatenate(targets)
        self.shape = [len(target) for target in targets]
        sides = [] if mixture.right is None else [mixture.left, mixture.right]
        self.sides = [softmax_rows(side.reshape(len(side), -1).copy())[0] for side in sides]

    def at(self, adjusting: Floats) -> tuple[float, Floats, Floats]:
        """Return its value, the joint distribution, and each row's margins, end to end."""
        weights, left, right, between = self.mixture
        added = spread(np.split(adjusting, np.cumsum(self.shape)[:-1]))
        if right is None or between is None:
            given, log_total = softmax_rows((left + added).reshape(len(left), -1))
            joint, by_row = weights @ given, [given.reshape(left.shape)]
        else:
            first, second = self.sides
            kernel, shift = softmax_rows((between + added).reshape(1, -1))
            kernel = kernel.reshape(first.shape[1], second.shape[1])
            own, other = first * (second @ kernel.T), second * (first @ kernel)
            total = other.sum(axis=1, keepdims=True) + _TINY
            joint = kernel * (first.T @ (second * (weights[:, None] / total)))
            log_total = np.log(total[:, 0]) + shift
            by_row = [(own / total).reshape(left.shape), (other / total).reshape(right.shape)]
        margins = [np.einsum(p, range(p.ndim), [0, a]) for p in by_row for a in range(1, p.ndim)]
        value = float(self.wanted @ adjusting - weights @ log_total)
        return value, joint.reshape(self.shape), np.hstack(margins)


def _newton(
    mixture: Mixture, targets: Sequence[Floats], start: Floats, tolerance: float
) -> Balance:
    """Take Newton steps on the logs of the margins, or a Sinkhorn step where those fail."""
    dual, adjusting = _Dual(mixture, targets), start
    # A constant added to one adjusting function changes nothing; this makes the step unique.
    gauge = block_diag(*(np.tile(target, (len(target), 1)) for target in targets))
    here = dual.at(adjusting)
    for _ in range(50):
        value, joint, by_row = here
        margins = np.concatenate(margins_of(joint)) + _TINY
        gap = np.log(dual.wanted / margins)
        if np.abs(gap).max() < tolerance:
            break
        curvature = overlaps(joint) - (by_row.T * mixture.weights) @ by_row
        jacobian = curvature / margins[:, None] + gauge + 1e-9 * np.eye(len(gap))
        step = np.linalg.solve(jacobian, gap)
        step *= min(1, (20 + np.abs(gap).max()) / np.abs(step).max())
        for move in (*(step / 3**k for k in range(5)), gap / len(targets)):
            if (here := dual.at(adjusting + move))[0] >= value - 1e-13 * (1 + abs(value)):
                break
        adjusting = adjusting + move
    error = np.abs(np.concatenate(margins_of(here[1])) / dual.wanted - 1).max()
    return Balance(adjusting, here[1], float(error))

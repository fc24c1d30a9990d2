"""The model on a grid of values, scaled to given margins (Appendix B of Sei and Yano).

`Cells` gathers a variable's values into the points of one axis, and `Energy` gives θ·h on a grid of
such axes. `Mixture` then finds the adjusting functions aᵢ that give each axis its margin.

It does so for a mixture over fixed rows: row t, of weight w(t), gives the grid the distribution
exp(energy(t, x) + Σ aᵢ(xᵢ)) / Z(t). With one row, this is Sinkhorn's problem. With many, the rows
are one more margin, which is met exactly at every step. If those rows are the table's own, the
result is `Conditional`: one variable given the others.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.spatial import KDTree

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import label_index
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.mininfo.arrangements import EncodedTable
from pm_gaussdep.mininfo.encoding import EncodedColumn
from pm_gaussdep.mininfo.terms import Factor, Term


class Points:
    """Rows of an encoded table, at which to evaluate terms."""

    def __init__(self, values: Floats) -> None:
        self.values = values

    def feature(self, table: EncodedTable, factors: Sequence[Factor]) -> Floats:
        """Return the product of some factors at each point."""
        return table.multiply(factors, self.values)


class Cells(Points):
    """The rows of a table, grouped by the value of one variable into about ``most`` cells.

    Levels are never merged. A product sees the mean of its factors over a cell. A function sees one
    observed value, the nearest to the cell's mean, because it need not be defined between them.
    """

    def __init__(self, table: EncodedTable, variable: int, most: int, fine_tails: bool) -> None:
        columns = list(table.encoding.variables.values())[variable]
        key = table.values[:, [column.slot for column in columns]]
        if len(columns) > 1:
            apart = [1e3 if column.levels else 1 for column in columns]
            key = key / np.where(np.ptp(key, axis=0) > 0, key.std(axis=0), 1) * apart
        elif columns[0].levels:
            most = table.n_rows
        self.codes = codes = partition(key, most, fine_tails)
        self.counts, self._weights = np.bincount(codes), np.full(len(key), 1 / len(key))
        self.mass = self.counts / len(key)
        distance = np.sum([(own - self.mean(own)[codes]) ** 2 for own in key.T], axis=0)
        nearest = np.lexsort((key[:, 0], distance, codes))[np.cumsum(self.counts) - self.counts]
        super().__init__(table.values[nearest])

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
        return self.mean(table.multiply(factors))


def partition(key: Floats, most: int, fine_tails: bool) -> Ints:
    """Return a cell for each row of ``key``: one for each distinct row, if there are few enough.

    Otherwise one column is cut at quantiles, which are evenly spaced or, with ``fine_tails``,
    closer towards both ends. Equal values stay together.
    Rows of several columns join the nearest of ``most`` of them.
    """
    levels, codes, counts = np.unique(key, False, True, True, axis=0 if key.shape[1] > 1 else None)
    if len(levels) <= most:
        return codes.ravel()
    if key.shape[1] > 1:
        return KDTree(np.random.default_rng(0).permutation(levels)[:most]).query(key)[1]
    rank = (np.cumsum(counts) - counts / 2) / len(key)
    position = np.arccos(1 - 2 * rank) / np.pi if fine_tails else rank
    return np.unique(np.floor(position * most), return_inverse=True)[1][codes.ravel()]


class Energy:
    """The terms ``which`` of a table, up to a sum of functions of single axes.

    Some variables are kept ``apart``, each along an axis of its own points, and the first axis has
    the points of the ``rest``. What is left out is fixed by the table's most central row, so it is
    the same for any points, and columns far from 0 lose no precision.
    """

    def __init__(
        self, table: EncodedTable, which: Sequence[int], rest: Points, apart: Mapping[int, Points]
    ) -> None:
        self._table, self._axes, self._centre = table, [rest, *apart.values()], Points(table.centre)
        self._axis_of = dict.fromkeys(range(table.n_variables), 0)
        self._axis_of |= {j: axis for axis, j in enumerate(apart, 1)}
        self.shape = tuple(len(points.values) for points in self._axes)
        #: For each set of axes, each product's features along them; and each function's values.
        self._products: dict[tuple[int, ...], dict[int, list[Floats]]] = {}
        self._functions: dict[int, Floats] = {}
        for k in which:
            term = table.terms[k]
            used = tuple(sorted({self._axis_of[j] for j in term.variables}))
            if len(used) > 1 and term.function:
                self._functions[k] = self._tabulate(term)
            elif len(used) > 1:
                features = [self._feature(term, axis, used) for axis in used]
                self._products.setdefault(used, {})[k] = features

    def _feature(self, term: Term, axis: int, used: Sequence[int]) -> Floats:
        """Return the product of a term's factors along one of the axes that it uses."""
        owner = self._table.encoding.owner
        part = [factor for factor in term.factors if self._axis_of[owner[factor[0]]] == axis]
        origin = self._centre.feature(self._table, part) if len(used) == 2 else 0
        return self._axes[axis].feature(self._table, part) - origin

    def _tabulate(self, term: Term) -> Floats:
        """Return a function's values, less their additive part."""
        encoding, homes = self._table.encoding, [self._axis_of[j] for j in term.variables]
        read = {axis: encoding.read(term.names, self._axes[axis].values) for axis in set(homes)}
        centre = encoding.read(term.names, self._centre.values)

        def along(*varied: int) -> Floats:
            shape = [size if axis in varied else 1 for axis, size in enumerate(self.shape)]
            at = np.indices(shape).reshape(len(shape), -1)
            given = [(read[a] if a in varied else centre)[i][at[a]] for i, a in enumerate(homes)]
            return term.call(given)[:, term.output].reshape(shape)

        origin = along()
        return along(*read) - origin - sum(along(axis) - origin for axis in read)

    def at(self, theta: Floats) -> Floats:
        """Return a new array of the grid's shape, for one θ of all the table's terms."""
        parts = [theta[k] * values for k, values in self._functions.items()]
        for used, own in self._products.items():
            *leading, last = map(np.column_stack, zip(*own.values(), strict=True))
            left = reduce(lambda a, b: (a[:, None] * b).reshape(-1, len(own)), leading)
            shape = [size if axis in used else 1 for axis, size in enumerate(self.shape)]
            parts.append((left @ (last * theta[list(own)]).T).reshape(shape))
        return sum(parts, np.zeros(self.shape))


def spread(parts: Sequence[Floats]) -> Floats:
    """Return the additive function of these parts, on the whole grid."""
    return sum(np.meshgrid(*parts, indexing="ij", sparse=True, copy=False), np.zeros(()))


def margins_of(joint: Floats) -> list[Floats]:
    """Return the margin along each axis."""
    return [np.einsum(joint, range(joint.ndim), [axis]) for axis in range(joint.ndim)]


def overlaps(joint: Floats) -> Floats:
    """Return the probability of every two values together: the Gram matrix of their indicators."""
    axes, own = range(joint.ndim), list(map(np.diag, margins_of(joint)))
    blocks = [[own[i] if i == j else np.einsum(joint, axes, [i, j]) for j in axes] for i in axes]
    return np.block(blocks)


#: The relative error left in the margins: by an early stage, and at the most.
_ROUGH, _TOLERATED = 1e-2, 1e-2
_TINY = 1e-300


def softmax_rows(energy: Floats) -> tuple[Floats, Floats]:
    """Turn each row into probabilities, in place; also return the log of what it was divided by."""
    top = energy.max(axis=-1, keepdims=True)
    energy -= top
    total = np.exp(energy, out=energy).sum(axis=-1, keepdims=True)
    energy /= total
    return energy, (top + np.log(total))[..., 0]


class Mixture:
    """The problem of giving a mixture over rows, of some ``weights``, the margins ``targets``.

    ``energies`` may be one array, with an axis of rows and then one for each variable. Or it is
    three: such an array for the first variables, another for the rest, and one without rows for all
    of them. That spares an array of rows by all cells, where no term needs one.
    """

    def __init__(self, weights: Floats, energies: list[Floats], targets: list[Floats]) -> None:
        self.weights, self.energies, self.targets = weights, energies, targets
        self._wanted, self._shape = np.concatenate(targets), list(map(len, targets))
        self._sides = [softmax_rows(own.reshape(len(own), -1).copy())[0] for own in energies[:-1]]

    def _dual(self, adjusting: Floats) -> tuple[float, Floats, Floats]:
        """Return the concave objective, the joint distribution, and each row's margins."""
        weights, (*sides, energy) = self.weights, self.energies
        energy = energy + spread(np.split(adjusting, np.cumsum(self._shape)[:-1]))
        given, log_total = softmax_rows(energy.reshape(-1, math.prod(self._shape)))
        if sides:
            first, second = self._sides
            kernel = given.reshape(first.shape[1], second.shape[1])
            both = first * (second @ kernel.T), second * (first @ kernel)
            total = both[1].sum(axis=1, keepdims=True) + _TINY
            joint = kernel * (first.T @ (second * (weights[:, None] / total)))
            log_total = log_total + np.log(total[:, 0])
            by_row = [(p / total).reshape(own.shape) for p, own in zip(both, sides, strict=True)]
        else:
            joint, by_row = weights @ given, [given.reshape(energy.shape)]
        margins = [np.einsum(p, range(p.ndim), [0, a]) for p in by_row for a in range(1, p.ndim)]
        value = float(self._wanted @ adjusting - weights @ log_total)
        return value, joint.reshape(self._shape), np.hstack(margins)

    def _newton(self, adjusting: Floats, tolerance: float) -> tuple[Floats, Floats, float]:
        """Take Newton steps on the logs of the margins, or a Sinkhorn step where those fail.

        Return what `balance` does, and the largest relative error of a margin.
        """
        # A constant added to one adjusting function changes nothing; this makes the step unique.
        gauge = block_diag(*(np.tile(target, (len(target), 1)) for target in self.targets))
        here = self._dual(adjusting)
        for _ in range(50):
            value, joint, by_row = here
            margins = np.concatenate(margins_of(joint)) + _TINY
            gap = np.log(self._wanted / margins)
            if np.abs(gap).max() < tolerance:
                break
            curvature = overlaps(joint) - (by_row.T * self.weights) @ by_row
            jacobian = curvature / margins[:, None] + gauge + 1e-9 * np.eye(len(gap))
            step = np.linalg.solve(jacobian, gap)
            step *= min(1, (20 + np.abs(gap).max()) / np.abs(step).max())
            for move in (*(step / 3**k for k in range(5)), gap / len(self.targets)):
                if (here := self._dual(adjusting + move))[0] >= value - 1e-13 * (1 + abs(value)):
                    break
            adjusting = adjusting + move
        error = np.abs(np.concatenate(margins_of(here[1])) / self._wanted - 1).max()
        return adjusting, here[1], float(error)

    def balance(self, start: Floats | None, tolerance: float = 1e-6) -> tuple[Floats, Floats]:
        """Return the adjusting functions, end to end, and the joint distribution.

        Sinkhorn's iteration crawls when the dependence is strong, so Newton's method takes its
        place, and the dependence is raised in stages. ``start`` is the solution of a similar
        problem, if any. ``tolerance`` is the relative error left in the margins.
        """
        if start is not None and (found := self._newton(start, tolerance))[2] < tolerance:
            return found[:2]
        stages = max(math.ceil(math.log2(1 + sum(map(np.ptp, self.energies))) / 2) - 1, 1)
        start = logs = np.log(self._wanted)
        for strength in 4.0 ** np.arange(1 - stages, 1):
            weaker = Mixture(self.weights, [strength * own for own in self.energies], self.targets)
            found = weaker._newton(start, tolerance if strength == 1 else _ROUGH)
            start = 4 * found[0] - 3 * logs
        if not found[2] < _TOLERATED:
            raise ModelError(
                "The model's margins could not be matched to the table's. θ is so large that the "
                "distribution is nearly degenerate: compare it with statistics.scale."
            )
        return found[:2]


#: The cells of a measurement, and of a vector of them.
CELLS, _VECTOR_CELLS = 128, 512
#: Rows times cells: the most from which a(v) is found, and the most predicted at a time.
_BALANCED, _CHUNK = 2**20, 2**16
#: Rows scored at a time. Each is evaluated with the values of all of them.
_SCORED = 128


class Conditional:
    """p(v | rest) ∝ exp(θ·h(v, rest) + a(v)) over a variable's cells, for each row of ``thetas``.

    a(v) makes the distributions given the table's own rows average to the variable's margin. A long
    table is represented by evenly spaced rows, in the order of their cells.
    """

    def __init__(self, table: EncodedTable, variable: int, thetas: Floats) -> None:
        most = CELLS if len(table.encoding.slots[variable]) == 1 else _VECTOR_CELLS
        self.table, self.cells, self.thetas = table, Cells(table, variable, most, True), thetas
        self._which = np.flatnonzero(table.involves[:, variable]).tolist()
        self._variable = variable
        step = math.ceil(table.n_rows * len(self.cells.mass) / _BALANCED)
        self._rows = table.values[np.argsort(self.cells.codes, kind="stable")[step // 2 :: step]]
        self._own, count, start = self._energy(self._rows, self.cells), len(self._rows), None
        self._adjusting = np.empty((len(thetas), len(self.cells.mass)))
        for theta, adjusting in zip(thetas, self._adjusting, strict=True):
            mixture = Mixture(np.full(count, 1 / count), [self._own.at(theta)], [self.cells.mass])
            adjusting[:] = start = mixture.balance(start)[0]

    def _energy(self, rest: Floats, values: Points) -> Energy:
        return Energy(self.table, self._which, Points(rest), {self._variable: values})

    def _given(self, energy: Energy, draw: int) -> tuple[Floats, Floats]:
        return softmax_rows(energy.at(self.thetas[draw]) + self._adjusting[draw])

    def probabilities(self, rows: Floats, draws: Sequence[int]) -> Floats:
        """Return the probability of each cell given each encoded row, averaged over some draws."""
        size = len(rows) * len(self.cells.mass)
        Limit.ARRAY.check(size, "Predict fewer rows at a time.", "rows × values")
        energies = (self._energy(k, self.cells) for k in np.array_split(rows, size // _CHUNK + 1))
        sums = [sum(self._given(energy, k)[0] for k in draws) for energy in energies]
        return np.vstack(sums) / len(draws)

    def summarise(self, column: EncodedColumn, probabilities: Floats, prob: float) -> pd.DataFrame:
        """Return the probabilities of a column's levels, or its mean and an interval."""
        cells, own = self.cells, self.table.values[:, column.slot]
        if levels := column.levels:
            shares = np.inner(probabilities, [cells.mean(own == k) for k in range(len(levels))])
            # With missing="level", these are the probabilities given that there is a value.
            return pd.DataFrame(shares / shares.sum(axis=1)[:, None], None, label_index(levels))
        # The cells of a vector are in no order, so sort them by this column.
        order = np.argsort(means := cells.mean(own), kind="stable")
        rising = own[np.lexsort((own, np.argsort(order)[cells.codes]))]
        edges = np.cumulative_sum(cells.counts[order], include_initial=True)
        below = np.cumulative_sum(probabilities[:, order], axis=1, include_initial=True)
        ranks = [np.interp([(1 - prob) / 2, (1 + prob) / 2], row, edges) for row in below]
        lower, upper = np.sort(rising.take(np.array(ranks, dtype=int), mode="clip")).T
        return pd.DataFrame({"mean": probabilities @ means, "pi_lower": lower, "pi_upper": upper})

    def log_ratio(self, rows: Floats) -> Floats:
        """Return the log of p(v | rest) / p(v) for each row's own v, averaged over θ.

        The equation that a(v) solves at the observed values defines it at any other.
        """
        totals, ratios = [self._given(self._own, k)[1] for k in range(len(self.thetas))], []
        for some in np.array_split(rows, math.ceil(len(rows) / _SCORED)):
            usual, paired = self._energy(some, self.cells), self._energy(some, Points(some))
            extended, logs = self._energy(self._rows, Points(some)), []
            for draw, (theta, total) in enumerate(zip(self.thetas, totals, strict=True)):
                adjusting = np.log(len(total)) - softmax_rows(extended.at(theta).T - total)[1]
                logs.append(paired.at(theta).diagonal() + adjusting - self._given(usual, draw)[1])
            ratios.append(np.logaddexp.reduce(logs))
        return np.concatenate(ratios) - np.log(len(self.thetas))

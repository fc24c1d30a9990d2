"""What the checks work on: each node's residuals, by regression or as innovations.

Also the tests that pool them over all nodes, and so find what is too weak to show in one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import betainc, chdtri

from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep._shared.units import Units
from pm_gaussdep.network import moments
from pm_gaussdep.network.experiment import Sample
from pm_gaussdep.network.fisher import profile
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.parameters import Models
from pm_gaussdep.network.sufficient import alike_rows

#: Shape (candidate, row).
type Regressors = Floats | csr_array

#: A column with more distinct values than this is a dose or a covariate, and names no condition.
MOST_LEVELS = 10


class Misfit(NamedTuple):
    """One finding. ``other`` is a column, a set of rows or a row, by its kind, or else -1."""

    kind: str
    node: int
    other: int
    size: float
    p_value: float
    #: About twice the log likelihood ratio, which still ranks when p-values underflow.
    strength: float
    #: The nodes that a shared factor moves, most of all first.
    members: tuple[int, ...] = ()


class RowSets(NamedTuple):
    """Rows that may differ from the rest: each treated condition, and then each group."""

    #: Shape (set, row).
    members: csr_array
    conditions: int

    def rows(self, number: int) -> Ints:
        """Return the rows of one set."""
        return self.members.indices[self.members.indptr[number] : self.members.indptr[number + 1]]


class Coupling(NamedTuple):
    """How each column, and then each response, covaries with a node's response under the model."""

    #: Each row's pattern of set and missing cells.
    pattern: Ints
    #: Shape (pattern, node, column and then node).
    slopes: Floats


class Problem(NamedTuple):
    """A graph and its data. Every table has a row for each of the data's; nodes come first."""

    #: Shape (row, column), as recorded, and the same with missing cells filled in.
    values: Floats
    levels: Floats
    #: What each node's parents should explain, up to noise; NaN where it was set or is missing.
    responses: Floats
    #: Shape (column, node): true for a parent.
    parents: Flags
    sets: RowSets
    #: Rows of a group share an intercept, with this variance over the noise's: 0 to infinity.
    groups: Ints
    group_variance: float
    #: Shape (row, node): each value but 0 gives its rows a free intercept in each group.
    shifts: Floats
    #: ``None`` for an acyclic graph with independent noise, where a response is independent of
    #: everything but its descendants.
    coupling: Coupling | None = None
    #: Whether the responses claim to be standard normal already.
    standard: bool = False


def find_sets(values: Floats, chosen: Flags, shifts: Floats, groups: Ints) -> RowSets:
    """Collect the rows of each condition and group. ``chosen`` marks set cells and doses."""
    key = np.zeros(len(values), dtype=np.int64)
    columns = [np.where(on, own, np.inf) for own, on in zip(values.T, chosen.T, strict=True)]
    for column in [*columns, *np.where(shifts != 0, shifts, np.inf).T]:
        if (rows := np.flatnonzero(column < np.inf)).size:
            levels, codes = np.unique(column[rows], return_inverse=True)
            pairs = key[rows] * MOST_LEVELS + codes * (len(levels) <= MOST_LEVELS)
            key[rows] = key.max() + 1 + np.unique(pairs, return_inverse=True)[1]
    rows = np.flatnonzero(key)
    used, numbers = np.unique(key[rows], return_inverse=True)
    if groups.max() > 0:
        rows, numbers = np.append(rows, np.arange(len(key))), np.append(numbers, len(used) + groups)
    shape = numbers.max(initial=-1) + 1, len(key)
    return RowSets(csr_array((np.ones(len(rows)), (numbers, rows)), shape=shape), len(used))


#: Sums over many rows are good to this share of their size.
_ROUNDING = 1e-9
#: A regressor adds nothing if the others leave less than this share of its length.
_DETERMINED = 3e-14


def beside(left: Floats, right: Floats) -> Floats:
    """Join columns so that each stays contiguous, which is far quicker for long ones."""
    return np.vstack([left.T, right.T]).T


def chi_squared(scores: Floats, cov: Floats) -> tuple[float, int]:
    """Return the squared length of scores whose covariance is about 1 or 0, and its rank."""
    values, vectors = np.linalg.eigh(cov)
    kept = values > _ROUNDING
    return ((scores @ vectors[:, kept]) ** 2 / values[kept]).sum(), int(kept.sum())


class Regression:
    """Generalised least squares for one node, on vectors that are 0 in the rows it does not score.

    Each block of rows that shares an intercept loses as much of its mean as makes the noise
    independent (Fuller and Battese's transformation).
    """

    def __init__(self, problem: Problem, node: int, parents: Floats) -> None:
        self.scored = ~np.isnan(problem.responses[:, node])
        self._blocks: csr_array | None = None
        #: Each row's leverage on the free intercepts, and the residual degrees of freedom.
        self.leverage, self.freedom = np.zeros(len(self.scored)), int(self.scored.sum())
        if problem.group_variance or problem.shifts[:, node].any():
            self._find_blocks(problem, node)
        #: Orthonormal columns for the regressors so far.
        self.basis = np.empty((len(self.scored), 0))
        self.residual = self._demean(np.nan_to_num(problem.responses[:, node]))
        #: The sum of squares before any regressor.
        self.total = self.squares
        for column in [np.ones(len(self.scored)), *parents.T]:
            self.add(column)

    @property
    def squares(self) -> float:
        """The residual sum of squares."""
        return float(self.residual @ self.residual)

    @property
    def testable(self) -> bool:
        """Whether enough is left to test anything on."""
        return self.freedom > 2 and self.squares > _DETERMINED**2 * self.total

    def add(self, column: Floats) -> None:
        """Include one more regressor, unless the others determine it."""
        length, column = np.linalg.norm(column[self.scored]), self._demean(column * self.scored)
        if np.linalg.norm(column) <= _ROUNDING * length:  # the blocks' intercepts took it all
            return
        for _ in range(2):  # Gram-Schmidt is accurate the second time
            column = column - self.basis @ (column @ self.basis)
        if (left := np.linalg.norm(column)) > _DETERMINED * length:
            self.basis = beside(self.basis, column := column / left)
            residual = self.residual - column * (column @ self.residual)
            self.residual = residual - self.basis @ (residual @ self.basis)
            self.freedom -= 1

    def additions(self, table: Regressors) -> tuple[Floats, Floats, Floats]:
        """Try each row of ``table`` alone as a regressor.

        Return its product with the residual, and its sums of squares after and before the
        regression is removed from it. The first of those is 0 if that leaves nothing.
        """
        raw, (products, sums) = table**2 @ (1.0 * self.scored), self._products(table)
        whole = raw - (sums * sums).sum(axis=1)
        left = whole - (products[:, 1:] ** 2).sum(axis=1)
        return products[:, 0], np.where(left > _ROUNDING * raw, left, 0.0), whole

    def joint_test(self, table: Regressors) -> tuple[float, int]:
        """Try all rows of ``table`` together; return a chi-squared with the F test's p-value."""
        products, sums = self._products(table)
        raw = csr_array((table * self.scored) @ table.T).toarray()
        left = raw - sums @ sums.T - products[:, 1:] @ products[:, 1:].T
        lengths = np.sqrt(raw.diagonal()).clip(1e-150)
        explained, count = chi_squared(products[:, 0] / lengths, left / lengths / lengths[:, None])
        if not 0 < count < self.freedom - 1:
            return 0.0, 0
        left_share = np.clip(1 - explained / self.squares, 0, 1)
        p_value = betainc((self.freedom - count) / 2, count / 2, left_share)
        return chdtri(count, max(p_value, 1e-300)), count

    def _products(self, table: Regressors) -> tuple[Floats, Regressors]:
        """Return the products with the residual and the basis, and what the blocks take away."""
        products = table @ self._demean(beside(self.residual, self.basis))
        if self._blocks is None:
            return products, products[:, :0]
        return products, table @ self._blocks.T * np.sqrt(1 - self._kept**2)

    def _find_blocks(self, problem: Problem, node: int) -> None:
        rows = np.flatnonzero(self.scored)
        shifts = problem.shifts[rows, node]
        key = problem.groups[rows] * len(rows) + np.unique(shifts, return_inverse=True)[1]
        _, blocks, totals = np.unique(key, return_inverse=True, return_counts=True)
        entries = totals[blocks] ** -0.5
        self._blocks = csr_array((entries, (blocks, rows)), shape=(len(totals), len(self.scored)))
        self._kept = 1 / np.sqrt(1 + problem.group_variance * totals)
        self._kept[blocks[shifts != 0]] = 0.0
        self.leverage[rows] = entries**2 * (self._kept == 0)[blocks]
        self.freedom -= int((self._kept == 0).sum())

    def _demean(self, vectors: Floats) -> Floats:
        if self._blocks is None:
            return vectors
        return vectors - self._blocks.T @ ((self._blocks @ vectors).T * (1 - self._kept)).T


class _Pattern:
    """One model, for some ``rows`` of a sample that have the same set and missing cells."""

    def __init__(
        self, graph: Graph, model: Models, values: Floats, mask: Flags, rows: Ints
    ) -> None:
        size, chosen = len(graph.nodes), mask[rows[0]]
        self.rows, fixed = rows, chosen[:size]
        self.seen = seen = np.flatnonzero(~fixed & ~np.isnan(values[rows[0], :size]))
        effects = moments.effects_under(graph, model.weights, fixed)
        #: The response of the means (row, node) to each intercept, and the levels' covariance.
        self.effects = effects[:size, :size] * ~fixed[:, None]
        self.mean = np.where(chosen, values[rows], 0.0) @ effects[: len(chosen), :size]
        self.mean += model.intercepts @ self.effects
        self.cov = moments.covariance(graph, effects, model.sigma, model.correlations, fixed)
        readings = np.where(np.isnan(self.cov), np.eye(size), self.cov + np.diag(model.noise**2))
        self.precision = np.linalg.inv(readings[np.ix_(seen, seen)])
        #: The matrix (seen, node) that turns deviations into the intercepts' scores, and their
        #: covariance.
        self.scoring = self.precision @ self.effects[:, seen].T
        self.information = self.effects[:, seen] @ self.scoring

    def deviations(self, values: Floats) -> Floats:
        return values[np.ix_(self.rows, self.seen)] - self.mean[:, self.seen]


def _patterns(graph: Graph, model: Models, values: Floats, mask: Flags) -> list[_Pattern]:
    alike = alike_rows(np.hstack([mask, np.isnan(values)]))
    what = "patterns of set and missing cells × nodes²"
    Limit.ARRAY.check(len(alike) * len(graph.nodes) ** 2, "Check the complete rows.", what)
    return [_Pattern(graph, model, values, mask, rows) for rows in alike]


def innovations(
    graph: Graph, model: Models, values: Floats, mask: Flags, groups: Ints | None
) -> tuple[float, Floats, Floats, Coupling] | None:
    """Return twice the log-likelihood, and a `Problem`'s responses, levels and coupling.

    With ``groups``, each group first gets the intercepts that suit it best. Return ``None`` if
    there is no equilibrium.
    """
    parts, size = _patterns(graph, model, values, mask), len(graph.nodes)
    if any(np.isnan(part.effects).any() for part in parts):
        return None
    if groups is not None:
        _fit_offsets(parts, values, groups)
    responses, levels, total = np.full((len(values), size), np.nan), values.copy(), 0.0
    pattern = np.empty(len(values), dtype=np.int64)
    slopes = np.zeros((len(parts), size, values.shape[1] + size))
    for at, (part, own) in enumerate(zip(parts, slopes, strict=True)):
        rows, seen, deviations = part.rows, part.seen, part.deviations(values)
        information, pattern[rows] = part.information[seen][:, seen], at
        spread = np.sqrt(np.diag(information))
        scoring = part.scoring[:, seen] / spread
        responses[rows[:, None], seen] = deviations @ scoring
        levels[rows, :size] = part.mean + deviations @ part.precision @ part.cov[seen]
        own[seen, :size] = scoring.T @ part.cov[seen]
        own[seen[:, None], values.shape[1] + seen] = information / spread / spread[:, None]
        total += len(rows) * np.linalg.slogdet(part.precision)[1]
        total -= (deviations @ part.precision * deviations).sum()
    return total, responses, levels, Coupling(pattern, slopes)


def _fit_offsets(parts: list[_Pattern], values: Floats, groups: Ints) -> None:
    """Move the means by each group's maximum likelihood change to the intercepts."""
    size, count = len(parts[0].effects), int(groups.max()) + 1
    Limit.ARRAY.check(count * size**2, "Check fewer groups at a time.", "groups × nodes²")
    system = np.zeros((count, size + 1, size + 1))  # the information, and beside it the scores
    for part in parts:
        np.add.at(system[:, :size, size], groups[part.rows], part.deviations(values) @ part.scoring)
        present, counts = np.unique(groups[part.rows], return_counts=True)
        system[present, :size, :size] += counts[:, None, None] * part.information
    offsets = profile(system, size)[1][..., 0]
    for part in parts:
        part.mean += offsets[groups[part.rows]] @ part.effects


#: The sweeps of the Gibbs sampler that draws levels.
_SWEEPS = 60


def draw_levels(graph: Graph, model: Models, sample: Sample) -> Floats:
    """Return the values with one draw of the level behind each count and each value at a limit.

    If the model is right, the table is then a sample of its levels. A Gibbs sampler starts from
    the model and visits one node at a time.
    """
    rng, levels, readout = np.random.default_rng(0), sample.values.copy(), sample.readout
    indirect = readout.indirect(sample.values, sample.mask)
    for part in _patterns(graph, model, sample.values, sample.mask):
        rows, cells, mean = part.rows, np.ix_(part.rows, part.seen), part.mean[:, part.seen]
        data, open_ = sample.values[cells], indirect[cells]
        gaps = np.where(open_ & readout.counted[part.seen], 0.0, data - mean)
        for at in np.tile(np.flatnonzero(open_.any(axis=0)), _SWEEPS):
            own, node, precision = np.flatnonzero(open_[:, at]), part.seen[at], part.precision[at]
            now, value, spread = gaps[own, at], data[own, at], precision[at] ** -0.5
            centre = now - gaps[own] @ precision / precision[at]
            normal = mean[own, at] + now, mean[own, at] + centre, spread
            gaps[own, at] = readout.redraw(node, rows[own], value, *normal, rng) - mean[own, at]
        levels[cells] = np.where(open_, mean + gaps, data)
    return levels


#: A joint test takes the cube of its size, so it is left out beyond these many conditions, or
#: these many regressors × nodes.
_MOST_CONDITIONS, _MOST_SCORES = 300, 1500
#: A pooled test: the node that adds most, a chi-squared, and its degrees of freedom.
type Pooled = Iterator[tuple[int, float, int]]


def pool_regressions(problem: Problem, fits: dict[int, Regression], residuals: Floats) -> Pooled:
    """Add up two F tests over nodes that are independent regressions.

    One is of all conditions. The other is Hausman's, that a parent's own noise, in ``residuals``
    (node, row), acts on a child as the rest of its variation does.
    """
    sets, parents = problem.sets, problem.parents[: len(residuals)]
    conditions = sets.members[: sets.conditions * (sets.conditions <= _MOST_CONDITIONS)]
    for tables in ((conditions for _ in fits), (residuals[parents[:, node]] for node in fits)):
        pairs = zip(fits.values(), tables, strict=True)
        squares, counts = np.transpose([f.joint_test(t) if t.size else (0, 0) for f, t in pairs])
        if counts.any():
            worst = list(fits)[np.argmax((squares - counts) / np.sqrt(counts.clip(1)))]
            yield worst, squares.sum(), counts.sum()


def pool_innovations(problem: Problem, coupling: Coupling, scores: Floats) -> Pooled:
    """Test all innovations together against the inputs, and then against the conditions.

    This finds a reagent that moves the nodes as a hidden cause does, which no one edge shows.
    """
    size, scored = problem.responses.shape[1], ~np.isnan(problem.responses)
    rows, sets = scored.any(axis=1), problem.sets
    scores = scores[rows]
    scores /= np.sqrt(max(1.0, (scores**2).sum() / scored.sum()))  # a wrong sigma is another fault
    units, pattern = Units(problem.groups[rows], "groups"), coupling.pattern[rows]
    conditions = sets.members[: sets.conditions * (sets.conditions * size <= _MOST_SCORES)]
    for table in (problem.values[rows, size:], conditions.toarray().T[rows]):
        if not 0 < (width := table.shape[1] * size) <= _MOST_SCORES:
            continue
        raw = np.linalg.norm(table, axis=0).clip(1e-150)
        means = units.sums(table) / np.bincount(units.codes).clip(1)[:, None]
        table = (table - means[units.codes]) / raw
        lengths = np.linalg.norm(table, axis=0)
        table /= np.where(lengths > _ROUNDING, lengths, np.inf)
        order = np.argsort(pattern, kind="stable")
        present, starts = np.unique(pattern[order], return_index=True)
        grams = np.array([part.T @ part for part in np.split(table[order], starts[1:])])
        cov = np.tensordot(grams, coupling.slopes[present, :, -size:], (0, 0)).swapaxes(1, 2)
        total, count = chi_squared((products := table.T @ scores).ravel(), cov.reshape(width, -1))
        if count:
            yield int(np.argmax((products**2).sum(axis=0))), total, count

"""What the checks work on: each node's residuals, by regression or as innovations."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import betainc, chdtri

from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.network import moments
from pm_gaussdep.network.experiment import Sample
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.parameters import Parameters
from pm_gaussdep.network.sufficient import alike_rows

#: The kinds of finding. Where p-values tie, a cause comes before its symptoms.
KINDS = (
    "raw counts",
    "influential row",
    "shared factor",
    "dependence",
    "off target",
    "diffuse",
    "curvature",
    "parameters",
    "unequal noise",
    "heavy tails",
    "autocorrelation",
)
#: Half of the false alarms go to the tests that pool all nodes, and the rest to nine other kinds.
_POOLED_SHARE, _SHARE = 1 / 2, 1 / 18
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


def adjust(p_value: float, tests: int, pooled: bool = False) -> float:
    """Return Bonferroni's bound over all kinds, for one of the ``tests`` of one kind."""
    return min(1.0, float(p_value) * tests / (_POOLED_SHARE if pooled else _SHARE))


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


def descendants(parents: Flags) -> Flags:
    """Return, as (node, node), whether a directed path of any length, 0 too, joins the two."""
    size = parents.shape[1]
    reach = parents[:size] | np.eye(size, dtype=bool)
    for _ in range(size.bit_length()):
        reach = reach.astype(np.float32) @ reach.astype(np.float32) > 0  # BLAS takes no booleans
    return reach


#: Sums over many rows are good to this share of their size.
_ROUNDING = 1e-9
#: A regressor adds nothing if the others leave less than this share of its length.
_DETERMINED = 3e-14


def beside(left: Floats, right: Floats) -> Floats:
    """Join columns so that each stays contiguous, which is far quicker for long ones."""
    return np.vstack([left.T, right.T]).T


class Additions(NamedTuple):
    """For each candidate regressor, what adding it alone would do."""

    #: Its product with the residual.
    product: Floats
    #: Its sum of squares, once the regression is removed from it; 0 if that leaves nothing.
    left: Floats
    #: Its sum of squares before.
    whole: Floats


class Regression:
    """Generalised least squares for one node, on vectors that are 0 in the rows it does not score.

    Rows are weighted, and each block of rows that shares an intercept loses as much of its mean
    as makes the noise independent (Fuller and Battese's transformation).
    """

    def __init__(self, problem: Problem, node: int, parents: Floats) -> None:
        self.scored = ~np.isnan(problem.responses[:, node])
        self._weights = 1.0 * self.scored
        self._root = np.sqrt(self._weights)
        self._blocks: csr_array | None = None
        #: The residual and the basis in the rows' own units, kept until a regressor is added.
        self._vectors: Floats | None = None
        #: Each row's leverage on the free intercepts, and the residual degrees of freedom.
        self.leverage, self.freedom = np.zeros(len(self.scored)), int(self.scored.sum())
        if problem.group_variance or problem.shifts[:, node].any():
            self._find_blocks(problem, node)
        #: Orthonormal columns for the regressors so far.
        self.basis = np.empty((len(self.scored), 0))
        self.residual = self._whiten(np.where(self.scored, problem.responses[:, node], 0.0))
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
        length, column = np.linalg.norm(column * self._root), self._whiten(column)
        if np.linalg.norm(column) <= _ROUNDING * length:  # the blocks' intercepts took it all
            return
        for _ in range(2):  # Gram-Schmidt is accurate the second time
            column = column - self.basis @ (column @ self.basis)
        if (left := np.linalg.norm(column)) > _DETERMINED * length:
            self.basis = beside(self.basis, column := column / left)
            residual = self.residual - column * (column @ self.residual)
            self.residual = residual - self.basis @ (residual @ self.basis)
            self.freedom, self._vectors = self.freedom - 1, None

    def additions(self, table: Floats | csr_array, squared: Floats | csr_array) -> Additions:
        """Try each row of ``table`` (candidate, row) as a regressor; ``squared`` is its square."""
        raw, (products, sums) = squared @ self._weights, self._products(table)
        whole = raw - (sums * sums).sum(axis=1)
        left = whole - (products[:, 1:] ** 2).sum(axis=1)
        return Additions(products[:, 0], np.where(left > _ROUNDING * raw, left, 0.0), whole)

    def joint_test(self, table: Floats | csr_array) -> tuple[float, int]:
        """Try all rows of ``table`` together; return a chi-squared with the F test's p-value."""
        products, sums = self._products(table)
        raw, between = csr_array((table * self._weights) @ table.T).toarray(), sums @ sums.T
        left = raw - between - products[:, 1:] @ products[:, 1:].T
        lengths = np.sqrt(raw.diagonal()).clip(1e-150)
        values, vectors = np.linalg.eigh(left / lengths / lengths[:, None])
        count = int((kept := values > _ROUNDING).sum())
        if not 0 < count < self.freedom - 1:
            return 0.0, 0
        explained = ((products[:, 0] / lengths @ vectors[:, kept]) ** 2 / values[kept]).sum()
        left_share = np.clip(1 - explained / self.squares, 0, 1)
        p_value = betainc((self.freedom - count) / 2, count / 2, left_share)
        return chdtri(count, max(p_value, 1e-300)), count

    def _products(self, table: Floats | csr_array) -> tuple[Floats, Floats | csr_array]:
        """Return the products with the residual and the basis, and what the blocks take away."""
        if self._vectors is None:
            self._vectors = (self._demean(beside(self.residual, self.basis)).T * self._root).T
        products = table @ self._vectors
        if self._blocks is None:
            return products, products[:, :0]
        return products, table @ (self._blocks * self._root).T * np.sqrt(1 - self._kept**2)

    def _find_blocks(self, problem: Problem, node: int) -> None:
        rows = np.flatnonzero(self.scored)
        shifts, root = problem.shifts[rows, node], self._root[rows]
        doses = np.unique(shifts, return_inverse=True)[1]
        blocks = np.unique(problem.groups[rows] * len(rows) + doses, return_inverse=True)[1]
        totals = np.bincount(blocks, root**2)
        entries = root / np.sqrt(totals)[blocks]
        self._blocks = csr_array((entries, (blocks, rows)), shape=(len(totals), len(self.scored)))
        self._kept = 1 / np.sqrt(1 + problem.group_variance * totals)
        self._kept[blocks[shifts != 0]] = 0.0
        self.leverage[rows] = entries**2 * (self._kept == 0)[blocks]
        self.freedom -= int((self._kept == 0).sum())

    def _demean(self, vectors: Floats) -> Floats:
        if self._blocks is None:
            return vectors
        return vectors - self._blocks.T @ ((self._blocks @ vectors).T * (1 - self._kept)).T

    def _whiten(self, column: Floats) -> Floats:
        return self._demean(column * self._root)


class Innovations(NamedTuple):
    """The innovations (row, node), the expected levels (row, column), and how the two covary."""

    responses: Floats
    levels: Floats
    coupling: Coupling
    log_likelihood: float


class _Pattern(NamedTuple):
    """The model for rows that have the same set and missing cells."""

    rows: Ints
    seen: Ints
    #: The means (row, node), their response to each intercept, and the levels' covariance.
    mean: Floats
    effects: Floats
    cov: Floats
    #: The inverse covariance of the readings that were seen, and the log of its determinant.
    precision: Floats
    log_determinant: float

    @property
    def scoring(self) -> Floats:
        """The matrix (seen, node) that turns deviations into the intercepts' scores."""
        return self.precision @ self.effects[:, self.seen].T

    @property
    def information(self) -> Floats:
        """The covariance of those scores."""
        return self.effects[:, self.seen] @ self.scoring

    def deviations(self, values: Floats) -> Floats:
        return values[self.rows][:, self.seen] - self.mean[:, self.seen]


def find_patterns(values: Floats, mask: Flags) -> Ints:
    """Return the number of each row's pattern of set and missing cells."""
    packed = np.ascontiguousarray(np.packbits(np.hstack([mask, np.isnan(values)]), axis=1))
    return np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]


def innovations(
    graph: Graph,
    parameters: Parameters,
    noise: Floats,
    correlations: Floats,
    data: tuple[Floats, Flags, Ints],
    groups: Ints | None,
) -> Innovations | None:
    """Score the ``data``: values, mask and patterns. Return ``None`` if there is no equilibrium.

    With ``groups``, each group first gets the intercepts that suit it best.
    """
    (values, mask, pattern), size = data, len(graph.nodes)
    by_pattern = np.split(np.argsort(pattern, kind="stable"), np.cumsum(np.bincount(pattern))[:-1])
    parts = [
        _describe(graph, parameters, noise, correlations, values, mask, rows) for rows in by_pattern
    ]
    if any(np.isnan(part.effects).any() for part in parts):
        return None
    if groups is not None:
        offsets = _best_offsets(parts, values, groups)
        parts = [p._replace(mean=p.mean + offsets[groups[p.rows]] @ p.effects) for p in parts]
    responses, levels, total = np.full((len(values), size), np.nan), values.copy(), 0.0
    slopes = np.zeros((len(parts), size, values.shape[1] + size))
    for part, own in zip(parts, slopes, strict=True):
        rows, seen, deviations = part.rows, part.seen, part.deviations(values)
        information = part.information[seen][:, seen]
        spread = np.sqrt(np.diag(information))
        scoring = part.scoring[:, seen] / spread
        responses[rows[:, None], seen] = deviations @ scoring
        levels[rows, :size] = part.mean + deviations @ part.precision @ part.cov[seen]
        own[seen, :size] = scoring.T @ part.cov[seen]
        own[seen[:, None], values.shape[1] + seen] = information / spread / spread[:, None]
        total += len(rows) * part.log_determinant - (deviations @ part.precision * deviations).sum()
    return Innovations(responses, levels, Coupling(pattern, slopes), total / 2)


def _describe(
    graph: Graph,
    parameters: Parameters,
    noise: Floats,
    correlations: Floats,
    values: Floats,
    mask: Flags,
    rows: Ints,
) -> _Pattern:
    size, chosen = len(graph.nodes), mask[rows[0]]
    fixed = chosen[:size]
    seen = np.flatnonzero(~fixed & ~np.isnan(values[rows[0], :size]))
    effects = moments.effects_under(graph, parameters.weights, fixed)
    own = effects[:size, :size] * ~fixed[:, None]
    mean = np.where(chosen, values[rows], 0.0) @ effects[: len(chosen), :size]
    cov = moments.covariance(graph, effects, parameters.sigma, correlations, fixed)
    readings = np.where(np.isnan(cov), np.eye(size), cov + np.diag(noise**2))[seen][:, seen]
    precision, logged = np.linalg.inv(readings), -np.linalg.slogdet(readings)[1]
    return _Pattern(rows, seen, mean + parameters.intercepts @ own, own, cov, precision, logged)


#: The sweeps of the Gibbs sampler that draws levels.
_SWEEPS = 60


def draw_levels(
    graph: Graph, parameters: Parameters, noise: Floats, correlations: Floats, sample: Sample
) -> Floats:
    """Return the values with one draw of the level behind each count and each value at a limit.

    If the model is right, the table is then a sample of its levels. A Gibbs sampler starts from
    the model and visits one node at a time.
    """
    rng, levels, readout = np.random.default_rng(0), sample.values.copy(), sample.readout
    indirect = readout.indirect(sample.values, sample.mask)
    for rows in alike_rows(np.hstack([sample.mask, np.isnan(sample.values)])):
        part = _describe(graph, parameters, noise, correlations, sample.values, sample.mask, rows)
        cells, mean = np.ix_(rows, part.seen), part.mean[:, part.seen]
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


def _best_offsets(parts: list[_Pattern], values: Floats, groups: Ints) -> Floats:
    """Return each group's maximum likelihood change to the intercepts."""
    size = len(parts[0].effects)
    scores, information = np.zeros((groups.max() + 1, size)), np.zeros((groups.max() + 1, size**2))
    for part in parts:
        np.add.at(scores, groups[part.rows], part.deviations(values) @ part.scoring)
        present, counts = np.unique(groups[part.rows], return_counts=True)
        information[present] += np.outer(counts, part.information)
    scale = np.sqrt(information[:, :: size + 1])
    scale[scale == 0] = 1.0
    scaled = information.reshape(-1, size, size) / scale[:, None] / scale[..., None]
    inverse = np.linalg.pinv(scaled, rcond=1e-12, hermitian=True)
    return (inverse @ (scores / scale)[..., None])[..., 0] / scale

"""Every check of a network, node by node.

What a node's equation lacks is found by forward selection, so that one fault gives one finding.
The noise is tested afterwards, on what is then left.
"""

from collections.abc import Iterator
from copy import copy
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path
from scipy.special import betainc, chdtr, chdtrc, fdtr, fdtrc, ndtr

from pm_gaussdep._shared.influence import Influence, most_influential
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.network.checks.residuals import (
    Misfit,
    Problem,
    Regression,
    Regressors,
    RowSets,
    beside,
    pool_innovations,
    pool_regressions,
)

#: Half of the false alarms go to the tests that pool all nodes, and 1/18 to each other kind.
_POOLED_SHARE, _SHARE = 1 / 2, 1 / 18
#: The most findings about one node's equation, and the most of them that are single rows.
_MOST_STEPS, _MOST_ROWS = 8, 3
#: Products of parents are tried for a node with up to this many.
_MOST_INTERACTING = 6
#: One row is preferred to a regressor, which may only single it out, if it explains this share.
_ROW_SHARE = 0.75


class _Candidates(NamedTuple):
    """Regressors that should add nothing, as (candidate, row), and what each would mean."""

    kind: str
    table: Regressors
    others: Ints
    eligible: Flags


#: A finding, and the regressor that would take it up.
type _Step = tuple[Misfit, Floats]


def _adjust(p_value: float, tests: int, share: float = _SHARE) -> float:
    """Return Bonferroni's bound over all kinds, for one of the ``tests`` of one kind."""
    return min(1.0, float(p_value) * tests / share)


def find_misfits(
    problem: Problem, level: float
) -> tuple[list[Misfit], dict[tuple[int, int], Influence]]:
    """Return the findings whose adjusted p-value is below ``level``, worst first.

    Also return what each influential row does, by node and row. Such a row distorts every fit, so
    any other finding must hold without it.
    """
    search, own = _Search(problem, level), ("influential row", "heavy tails")
    found = search.run()
    rows = [misfit.other for misfit in found if misfit.kind == own[0]]
    if rows and any(misfit.kind not in own for misfit in found):
        responses = problem.responses.copy()
        responses[rows] = np.nan
        again = _Search(problem._replace(responses=responses), level).run()
        found = [m for m in found if m.kind in own] + [m for m in again if m.kind not in own]
    return _significant(found, level), search.rows


class _Search:
    """One pass over the nodes. ``rows`` collects the influential rows."""

    def __init__(self, problem: Problem, level: float) -> None:
        self._problem, self._level = problem, level
        self._size = size = problem.responses.shape[1]
        self._scored = ~np.isnan(problem.responses)
        self.rows: dict[tuple[int, int], Influence] = {}
        #: The nodes whose residuals have shown no fault of their own, and so can test others.
        self._sound = np.ones(size, dtype=bool)
        spread = problem.levels.std(axis=0)
        self._spread = np.where(spread > 0, spread, 1.0)
        self._levels = ((problem.levels - problem.levels.mean(axis=0)) / self._spread).T.copy()
        self._residuals = np.nan_to_num(problem.responses.T)
        self._fits = [
            Regression(problem, node, self._apart(node, np.flatnonzero(parents))[0].T)
            for node, parents in enumerate(problem.parents.T)
        ]
        members = problem.sets.members
        alone = np.flatnonzero(np.diff(members.indptr)[: problem.sets.conditions] == 1)
        self._single_conditions = set(members.indices[members.indptr[alone]].tolist())
        if problem.coupling is None:
            self._share_tables()

    def run(self) -> list[Misfit]:
        """Return the findings, worst first."""
        problem, size = self._problem, self._size
        nodes = [node for node, fit in enumerate(self._fits) if fit.testable]
        scores, found = np.zeros((size, size)), list[Misfit]()
        first = {node: self._next_step(node, self._fits[node], scores[node]) for node in nodes}
        strengths = {node: step[0].strength for node, step in first.items() if step}
        fits = dict(enumerate(self._fits))
        for node in sorted(strengths, key=lambda node: -strengths[node]):
            fits[node], own = self._select(node)
            found += own
            self._sound[node] = not own
        pairs = [misfit.p_value for misfit in found if misfit.kind == "dependence"]
        if nodes:
            joined = problem.parents[:size] | problem.parents[:size].T
            rows = float(np.median([self._fits[node].freedom for node in nodes]))
            found += _shared_factor((scores + scores.T) / 2, joined, rows, min(pairs, default=1.0))
        placed = {misfit.kind for misfit in _significant(found, self._level)}
        if nodes and not placed & {"dependence", "off target", "shared factor"}:
            if problem.coupling is None:
                pooled = pool_regressions(problem, {k: fits[k] for k in nodes}, self._residuals)
            else:
                left = [self._residuals[k] if self._sound[k] else fits[k].residual for k in fits]
                pooled = pool_innovations(problem, problem.coupling, np.transpose(left))
            for node, total, count in pooled:
                p_value = _adjust(chdtrc(count, total), 2, _POOLED_SHARE)
                found.append(Misfit("diffuse", node, -1, total / count, p_value, total - count))
        ordered = _is_sorted(problem.values[:, :size], self._scored, problem.sets)
        for node, fit in fits.items():
            if fit.testable:
                found += _uneven_noise(fit, problem.sets, node, size)
                found += () if ordered else _autocorrelation(fit, node, size)
            if problem.standard and node in nodes and self._sound[node]:
                found.append(_wrong_parameters(fit, node, size))
        return _significant(found, self._level)

    def _share_tables(self) -> None:
        """Find what the candidates of a plain network need, which is the same for every node."""
        size, scored = self._size, self._scored.T
        #: Whether a directed path of any length, 0 too, leads from one node to another.
        steps = shortest_path(csr_array(self._problem.parents[:size]), unweighted=True)
        self._below = steps < np.inf
        self._residuals = np.array([fit.residual for fit in self._fits])
        self._residuals /= np.linalg.norm(self._residuals, axis=1, keepdims=True).clip(1e-300)
        # A descendant's level echoes the node. Its own noise, and the values it was set to, do not.
        usual = (self._levels[:size] * scored).sum(axis=1) / scored.sum(axis=1).clip(1)
        gaps = self._levels[:size] - usual[:, None]
        spreads = np.sqrt([fit.squares / fit.total if fit.total else 0.0 for fit in self._fits])
        own = self._residuals * (spreads * np.linalg.norm(gaps * scored, axis=1))[:, None]
        self._sources = np.where(scored, own, gaps)

    def _apart(self, node: int, columns: Ints | slice) -> tuple[Floats, Floats]:
        """Return some columns' levels, and all residuals, made independent of a node's own."""
        levels, coupling = self._levels[columns], self._problem.coupling
        if coupling is None:
            return levels, self._residuals
        echo = coupling.slopes[:, node].T[:, coupling.pattern] * self._residuals[node]
        levels = levels - echo[columns] / self._spread[columns, None]
        return levels, self._residuals - echo[len(self._levels) :]

    def _candidates(self, node: int) -> Iterator[_Candidates]:
        """Yield the residuals first, and then the other tables."""
        columns, nodes = np.arange(len(self._levels)), np.arange(self._size)
        sound, usable = self._sound & (nodes != node), columns != node
        levels, residuals = self._apart(node, slice(len(columns)))
        yield _Candidates("dependence", residuals, nodes, sound)
        if self._problem.coupling is None:
            usable[: self._size], was_set = ~self._below[node], ~self._scored.all(axis=0)
            sources = sound & self._below[node] & was_set
            yield _Candidates("dependence", self._sources, nodes, sources)
        yield _Candidates("curvature", levels**2, columns, usable)
        parents = np.flatnonzero(self._problem.parents[:, node]).tolist()
        terms = [[parent] * 3 for parent in parents]
        terms += map(list, combinations(parents[:_MOST_INTERACTING], 2))
        if terms:
            table = np.array([levels[term].prod(axis=0) for term in terms])
            firsts = np.array([term[0] for term in terms])
            yield _Candidates("curvature", table, firsts, firsts >= 0)
        yield _Candidates("dependence", levels, columns, usable)
        members = self._problem.sets.members
        sets = np.arange(members.shape[0])
        yield _Candidates("off target", members, sets, sets >= 0)

    def _next_step(self, node: int, fit: Regression, scores: Floats | None = None) -> _Step | None:
        """Return the best addition, if any is significant; later candidates win a tie.

        ``scores`` receives the z-score of the correlation with each other node's residual.
        """
        tables = [table for table in self._candidates(node) if len(table.others)]
        tests = {k: sum(t.eligible.sum() for t in tables if t.kind == k) for k, *_ in tables}
        best, spread = None, np.sqrt(fit.squares / fit.freedom)
        for kind, table, others, eligible in tables:
            product, left, whole = fit.additions(table)
            if scores is not None:
                scores[:] = product * (left > 0) / np.sqrt(whole.clip(1e-300)) / spread
                scores = None
            shares = product**2 * (eligible & (left > 0)) / left.clip(1e-300) / fit.squares
            at = int(np.argmax(shares))
            share = min(shares[at], 1 - 1e-15)
            p_value = betainc((fit.freedom - 1) / 2, 0.5, 1 - share)
            p_value = _adjust(p_value, self._size * max(tests[kind], 1))
            strength = -fit.freedom * np.log1p(-share)
            if p_value < self._level and (not best or strength > best[0].strength * (1 - 1e-6)):
                size = np.copysign(share**0.5, product[at])
                if isinstance(table, csr_array):
                    column = table[[at]].toarray()[0]
                    size = product[at] / left[at] / spread
                    size /= np.sqrt((1 - share) * fit.freedom / (fit.freedom - 1))
                else:
                    column = table[at]
                best = Misfit(kind, node, int(others[at]), size, p_value, strength), column
        row = self._row_step(node, fit)
        beaten = best and row and row[0].strength < best[0].strength * _ROW_SHARE
        return best if beaten or not row else row

    def _row_step(self, node: int, fit: Regression) -> _Step | None:
        own = fit.basis[:, : self._fits[node].basis.shape[1]]  # the estimates that the user has
        scores = beside(own, fit.residual / np.sqrt(fit.squares))
        found = most_influential(scores, 1, fit.freedom, fit.leverage, self._size)
        if found is None or found.row in self._single_conditions:
            return None
        strength = fit.freedom * np.log1p(found.distance**2 / (fit.freedom - 1))
        p_value = _adjust(found.p_value, self._size)
        if p_value >= self._level:
            return None
        self.rows[node, found.row] = found
        misfit = Misfit("influential row", node, found.row, found.shift, p_value, strength)
        return misfit, (np.arange(len(scores)) == found.row).astype(float)

    def _select(self, node: int) -> tuple[Regression, list[Misfit]]:
        """Add what is missing, one step at a time. Return the fit for the noise, and the findings.

        That fit leaves out at most one row, since several far rows are what heavy tails give.
        """
        fit, found, rows = copy(self._fits[node]), list[Misfit](), 0
        for_noise = copy(fit)
        while len(found) < _MOST_STEPS and rows < _MOST_ROWS and fit.testable:
            if (step := self._next_step(node, fit)) is None:
                break
            misfit, column = step
            found.append(misfit)
            fit.add(column)
            rows += (is_row := misfit.kind == "influential row")
            if not is_row or rows == 1:
                for_noise.add(column)
        return for_noise, found


def _significant(misfits: list[Misfit], level: float) -> list[Misfit]:
    """Return the significant findings, worst first, and only the worst for any pair or row."""
    kept: dict[object, Misfit] = {}
    for misfit in sorted(misfits, key=lambda m: (m.p_value, -m.strength)):
        kind, node, other = misfit[:3]
        about = {"dependence": frozenset((node, other)), "influential row": other, "diffuse": None}
        if misfit.p_value < level:
            kept.setdefault((kind, about.get(kind, (node, other))), misfit)
    return list(kept.values())


#: Below these degrees of freedom the approximations for a variance, and for a shape, are poor.
_FEWEST_FOR_VARIANCE, _FEWEST_FOR_SHAPE = 4, 20


def _wrong_parameters(fit: Regression, node: int, nodes: int) -> Misfit:
    """Test that a response is standard normal as it stands, with nothing left for its parents."""
    explained, count = max(fit.total - fit.squares, 0.0), fit.basis.shape[1]
    p_values = (
        chdtrc(count, explained) if count else 1.0,
        chdtrc(fit.scored.sum(), fit.total),  # a fitted sigma divides by all the rows
        chdtr(fit.freedom, fit.squares),
    )
    ratio = fit.total / (fit.freedom + count)
    strength = explained + fit.freedom * (ratio - 1 - np.log(ratio))
    return Misfit("parameters", node, -1, ratio**0.5, _adjust(min(p_values), 3 * nodes), strength)


def _uneven_noise(fit: Regression, sets: RowSets, node: int, nodes: int) -> Iterator[Misfit]:
    """Compare each set's variance with the rest's, and then test the tails within the sets."""
    members, residual = sets.members, fit.residual
    room = np.where(fit.scored, 1 - fit.leverage - (fit.basis**2).sum(axis=1), 0.0)
    usable = room > 1e-6
    standard = residual / np.sqrt(np.where(usable, room, 1.0))
    standard *= np.sqrt(fit.freedom / fit.squares)
    counts = (members @ fit.scored).clip(1)
    own, freedom = members @ residual**2, members @ room
    inner = own - (members @ residual) ** 2 / counts
    others = fit.freedom - freedom
    freedom = freedom - fit.additions(members)[1] / counts
    tested = np.flatnonzero(np.minimum(freedom, others) >= _FEWEST_FOR_VARIANCE)
    rest = (fit.squares - own[tested]).clip(1e-300) / others[tested]
    ratios = inner[tested].clip(1e-300) / freedom[tested] / rest
    for number in tested[freedom[tested] >= _FEWEST_FOR_SHAPE]:
        rows = sets.rows(number)
        standard[rows] /= np.sqrt(np.mean(standard[rows][usable[rows]] ** 2)) or 1.0
    squares = standard[usable] ** 2
    kurtosis = np.mean(squares**2) / np.mean(squares) ** 2
    if len(tested):
        # Box's correction: heavy tails make a variance as noisy as one from fewer rows.
        degrees = np.array([freedom[tested], others[tested]]) * 2 / (max(kurtosis, 3) - 1)
        p_values = 2 * np.minimum(fdtr(*degrees, ratios), fdtrc(*degrees, ratios))
        strengths = np.log(ratios) ** 2 / (2 / degrees).sum(axis=0)
        at = np.lexsort((-strengths, p_values))[0]
        p_value = _adjust(p_values[at], nodes * len(tested))
        yield Misfit("unequal noise", node, tested[at], ratios[at] ** 0.5, p_value, strengths[at])
    if fit.freedom >= _FEWEST_FOR_SHAPE:
        from scipy.stats import kurtosistest  # slow to import

        score = kurtosistest(standard[usable]).statistic  # Anscombe and Glynn's
        yield Misfit("heavy tails", node, -1, kurtosis - 3, _adjust(ndtr(-score), nodes), score**2)


def _autocorrelation(fit: Regression, node: int, nodes: int) -> Iterator[Misfit]:
    """Test the correlation of successive rows, less what the regression alone puts there."""
    pairs, rows = int((fit.scored[1:] & fit.scored[:-1]).sum()), fit.scored.sum()
    if min(pairs, fit.freedom) >= _FEWEST_FOR_SHAPE:
        product = float(fit.residual[1:] @ fit.residual[:-1]) / fit.squares * fit.freedom
        product += (fit.basis[1:] * fit.basis[:-1]).sum()
        if product < 0:  # the intercepts' share depends on the order of the rows; allow the most
            product = min(product + fit.leverage.sum(), 0.0)
        score, size = product / np.sqrt(pairs), product / pairs * rows / fit.freedom
        p_value = _adjust(2 * ndtr(-abs(score)), nodes)
        yield Misfit("autocorrelation", node, -1, np.clip(size, -1, 1), p_value, score**2)


def _is_sorted(values: Floats, free: Flags, sets: RowSets) -> bool:
    """Tell whether a measurement puts the rows of each set in order, so that they are no series."""
    signature = np.sqrt(np.arange(sets.members.shape[0]) + np.pi) @ sets.members
    together = (np.diff(signature) == 0)[:, None] & free[1:] & free[:-1]
    steps = np.where(together, np.diff(values, axis=0), 0.0)
    rises, falls = (steps > 0).sum(axis=0), (steps < 0).sum(axis=0)
    return bool(((rises * falls == 0) & (rises + falls >= _FEWEST_FOR_SHAPE)).any())


#: The factor must explain this share of the dependence beyond chance.
_LEAST_SHARE = 0.6
#: Without its strongest node it must still show this clearly, or that node merely lacks edges.
_LEAST_SCORE = 3.0
#: A node is a member if its loading is this many standard errors from 0.
_MEMBER, _ITERATIONS = 2.5, 100


def _shared_factor(scores: Floats, joined: Flags, rows: float, p_value: float) -> Iterator[Misfit]:
    """Fit one factor to z-scores for the correlations between residuals, from so many ``rows``.

    The pairs that are ``joined`` say little, since an edge takes up their correlation. ``p_value``
    is that of the strongest single pair; the largest eigenvalue may show more.
    """
    size = len(scores)
    apart = ~joined & ~np.eye(size, dtype=bool)
    scores = np.where(apart, scores, 0.0)
    if size < 3 or apart.sum() < 6:
        return
    values, vectors = np.linalg.eigh(scores)
    beyond = max(values[-1] - 2 * np.sqrt(size) - size / np.sqrt(rows), 0.0)
    p_value = min(p_value, _adjust(np.exp(-(beyond**2) / 4), 1))  # Gaussian concentration
    if p_value == 1 or values[-1] <= 0:
        return
    loadings = vectors[:, -1] * np.sqrt(values[-1])
    for _ in range(_ITERATIONS):  # least squares, a damped step at a time
        loadings = (loadings + scores @ loadings / (apart @ loadings**2).clip(1e-12)) / 2
    fitted = np.outer(loadings, loadings) * apart
    pairs, total = apart.sum() / 2, (scores**2).sum() / 2
    left = ((scores - fitted) ** 2).sum() / 2
    share = 1 - max(left - max(pairs - size, 0), 0) / max(total - pairs, 1e-9)
    sureness = np.sqrt((fitted**2).sum(axis=1))
    order = np.argsort(-sureness)
    rest = np.ix_(order[1:], order[1:])
    clear = (scores * fitted)[rest].sum() > _LEAST_SCORE * np.sqrt(2 * (fitted[rest] ** 2).sum())
    members = tuple(order[sureness[order] > _MEMBER].tolist())
    if share >= _LEAST_SHARE and clear and len(members) > 2:
        yield Misfit("shared factor", members[0], members[1], share, p_value, np.inf, members)

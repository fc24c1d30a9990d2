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
from scipy.special import betainc

from pm_gaussdep._shared.influence import Influence, most_influential
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.network.checks import departures
from pm_gaussdep.network.checks.departures import pool_innovations, pool_regressions, shared_factor
from pm_gaussdep.network.checks.residuals import (
    KINDS,
    Misfit,
    Problem,
    Regression,
    adjust,
    beside,
    descendants,
)

#: The most findings about one node's equation, and the most of them that are single rows.
_MOST_STEPS, _MOST_ROWS = 8, 3
#: Products of parents are tried for a node with up to this many.
_MOST_INTERACTING = 6
#: One row is preferred to a regressor, which may only single it out, if it explains this share.
_ROW_SHARE = 0.75


class Candidates(NamedTuple):
    """Regressors that should add nothing, as (candidate, row), and what each would mean."""

    kind: str
    table: Floats | csr_array
    squared: Floats | csr_array
    others: Ints
    eligible: Flags


class _Step(NamedTuple):
    """A finding, and the regressor that would take it up."""

    misfit: Misfit
    column: Floats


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
    return rank_misfits(found, level), search.rows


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
        found, scores = [], np.zeros((size, size))
        first = {node: self._next_step(node, self._fits[node], scores[node]) for node in nodes}
        strengths = {node: step.misfit.strength for node, step in first.items() if step}
        fits = dict(enumerate(self._fits))
        for node in sorted(strengths, key=lambda node: -strengths[node]):
            fits[node], own = self._select(node)
            found += own
            self._sound[node] = not own
        pairs = [misfit.p_value for misfit in found if misfit.kind == "dependence"]
        if nodes:
            joined = problem.parents[:size] | problem.parents[:size].T
            rows = float(np.median([self._fits[node].freedom for node in nodes]))
            found += shared_factor((scores + scores.T) / 2, joined, rows, min(pairs, default=1.0))
        placed = {misfit.kind for misfit in rank_misfits(found, self._level)}
        if nodes and not placed & {"dependence", "off target", "shared factor"}:
            if problem.coupling is None:
                found += pool_regressions(problem, {k: fits[k] for k in nodes}, self._residuals)
            else:
                left = [self._residuals[k] if self._sound[k] else fits[k].residual for k in fits]
                found += pool_innovations(problem, problem.coupling, np.transpose(left))
        ordered = departures.is_sorted(problem.values[:, :size], self._scored, problem.sets)
        for node, fit in fits.items():
            found += departures.raw_counts(problem.values[self._scored[:, node], node], node)
            if fit.testable:
                found += departures.uneven_noise(fit, problem.sets, node, size)
                found += () if ordered else departures.autocorrelation(fit, node, size)
            if problem.standard and node in nodes and self._sound[node]:
                found.append(departures.wrong_parameters(fit, node, size))
        return rank_misfits(found, self._level)

    def _share_tables(self) -> None:
        """Build the candidates of a plain network, which are the same for every node."""
        size, scored = self._size, self._scored.T
        self._below = descendants(self._problem.parents)
        self._residuals = np.array([fit.residual for fit in self._fits])
        self._residuals /= np.linalg.norm(self._residuals, axis=1, keepdims=True).clip(1e-300)
        # A descendant's level echoes the node. Its own noise, and the values it was set to, do not.
        usual = (self._levels[:size] * scored).sum(axis=1) / scored.sum(axis=1).clip(1)
        spreads = np.sqrt([fit.squares / fit.total if fit.total else 0.0 for fit in self._fits])
        lengths = np.linalg.norm((self._levels[:size] - usual[:, None]) * scored, axis=1)
        own = self._residuals * (spreads * lengths)[:, None]
        sources = np.where(scored, own, self._levels[:size] - usual[:, None])
        squares = self._levels**2
        self._tables = (
            (self._levels, squares),
            (squares, squares**2),
            (self._residuals, self._residuals**2),
            (sources, sources**2),
        )

    def _apart(self, node: int, columns: Ints) -> tuple[Floats, Floats]:
        """Return some columns' levels, and all residuals, made independent of a node's own."""
        levels, coupling = self._levels[columns], self._problem.coupling
        if coupling is None:
            return levels, self._residuals
        echo = coupling.slopes[:, node].T[:, coupling.pattern] * self._residuals[node]
        levels = levels - echo[columns] / self._spread[columns, None]
        return levels, self._residuals - echo[len(self._levels) :]

    def _candidates(self, node: int) -> Iterator[Candidates]:
        """Yield the residuals first, and then the other tables."""
        columns, nodes = np.arange(len(self._levels)), np.arange(self._size)
        sound, usable = self._sound & (nodes != node), columns != node
        if self._problem.coupling is None:
            levels, squares, residuals, sources = self._tables
            usable[: self._size] = ~self._below[node]
        else:
            own, others = self._apart(node, columns)
            levels, squares, residuals = (own, own**2), (own**2, own**4), (others, others**2)
        yield Candidates("dependence", *residuals, nodes, sound)
        if self._problem.coupling is None:
            was_set = ~self._scored.all(axis=0)
            yield Candidates("dependence", *sources, nodes, sound & self._below[node] & was_set)
        yield Candidates("curvature", *squares, columns, usable)
        parents = np.flatnonzero(self._problem.parents[:, node]).tolist()
        terms = [[parent] * 3 for parent in parents]
        terms += map(list, combinations(parents[:_MOST_INTERACTING], 2))
        if terms:
            table = np.array([levels[0][term].prod(axis=0) for term in terms])
            firsts = np.array([term[0] for term in terms])
            yield Candidates("curvature", table, table**2, firsts, firsts >= 0)
        yield Candidates("dependence", *levels, columns, usable)
        members = self._problem.sets.members
        sets = np.arange(members.shape[0])
        yield Candidates("off target", members, members, sets, sets >= 0)

    def _next_step(self, node: int, fit: Regression, scores: Floats | None = None) -> _Step | None:
        """Return the best addition, if any is significant; later candidates win a tie.

        ``scores`` receives the z-score of the correlation with each other node's residual.
        """
        tables = [table for table in self._candidates(node) if len(table.others)]
        tests = {kind: sum(t.eligible.sum() for t in tables if t.kind == kind) for kind in KINDS}
        best, spread = None, np.sqrt(fit.squares / fit.freedom)
        for kind, table, squared, others, eligible in tables:
            product, left, whole = fit.additions(table, squared)
            if scores is not None:
                scores[:] = product * (left > 0) / np.sqrt(whole.clip(1e-300)) / spread
                scores = None
            shares = product**2 * (eligible & (left > 0)) / left.clip(1e-300) / fit.squares
            at = int(np.argmax(shares))
            share = min(shares[at], 1 - 1e-15)
            p_value = betainc((fit.freedom - 1) / 2, 0.5, 1 - share)
            p_value = adjust(p_value, self._size * max(tests[kind], 1))
            strength = -fit.freedom * np.log1p(-share)
            if p_value < self._level and (not best or strength > best.misfit.strength * (1 - 1e-6)):
                size = np.copysign(share**0.5, product[at])
                if isinstance(table, csr_array):
                    column = table[[at]].toarray()[0]
                    size = product[at] / left[at] / spread
                    size /= np.sqrt((1 - share) * fit.freedom / (fit.freedom - 1))
                else:
                    column = table[at]
                best = _Step(Misfit(kind, node, int(others[at]), size, p_value, strength), column)
        row = self._row_step(node, fit)
        beaten = best and row and row.misfit.strength < best.misfit.strength * _ROW_SHARE
        return best if beaten or not row else row

    def _row_step(self, node: int, fit: Regression) -> _Step | None:
        own = fit.basis[:, : self._fits[node].basis.shape[1]]  # the estimates that the user has
        scores = beside(own, fit.residual / np.sqrt(fit.squares))
        found = most_influential(scores, 1, fit.freedom, fit.leverage, self._size)
        if found is None or found.row in self._single_conditions:
            return None
        strength = fit.freedom * np.log1p(found.distance**2 / (fit.freedom - 1))
        p_value = adjust(found.p_value, self._size)
        if p_value >= self._level:
            return None
        self.rows[node, found.row] = found
        misfit = Misfit("influential row", node, found.row, found.shift, p_value, strength)
        return _Step(misfit, (np.arange(len(scores)) == found.row).astype(float))

    def _select(self, node: int) -> tuple[Regression, list[Misfit]]:
        """Add what is missing, one step at a time. Return the fit for the noise, and the findings.

        That fit leaves out at most one row, since several far rows are what heavy tails give.
        """
        fit, found, rows = copy(self._fits[node]), list[Misfit](), 0
        for_noise = copy(fit)
        while len(found) < _MOST_STEPS and rows < _MOST_ROWS and fit.testable:
            if (step := self._next_step(node, fit)) is None:
                break
            found.append(step.misfit)
            fit.add(step.column)
            rows += (is_row := step.misfit.kind == "influential row")
            if not is_row or rows == 1:
                for_noise.add(step.column)
        return for_noise, found


def rank_misfits(misfits: list[Misfit], level: float) -> list[Misfit]:
    """Return the significant findings, worst first, and only the worst for any pair or row."""
    kept: dict[object, Misfit] = {}
    for misfit in sorted(misfits, key=lambda m: (m.p_value, -m.strength, KINDS.index(m.kind))):
        ends = {
            "dependence": frozenset((misfit.node, misfit.other)),
            "influential row": misfit.other,
            "shared factor": None,
            "diffuse": None,
        }
        if misfit.p_value < level:
            kept.setdefault((misfit.kind, ends.get(misfit.kind, misfit[1:3])), misfit)
    return list(kept.values())

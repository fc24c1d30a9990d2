"""One node's regression, and what any further regressor would add to it."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import betainc, chdtri

from pm_gaussdep._shared.types import Floats
from pm_gaussdep.network.core.checks.records import Problem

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
        self._weights = problem.weights * self.scored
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

"""A variable's observed values, gathered into a limited number of cells."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.mininfo.core.arrangements import Factor, multiply


class Points:
    """Rows of an encoded table, as places at which to evaluate terms."""

    def __init__(self, values: Floats) -> None:
        self.values = values

    def feature(self, factors: Sequence[Factor]) -> Floats:
        """Return the product of some factors at each point."""
        return multiply(self.values, factors)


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

    def feature(self, factors: Sequence[Factor]) -> Floats:
        """Return the mean of the product of some factors over each cell."""
        return self.mean(multiply(self.table, factors))

    def member(self, cells: Ints, shares: Floats) -> Ints:
        """Return the row that lies a given share of the way through each of some cells."""
        within = np.clip((shares * self.counts[cells]).astype(int), 0, self.counts[cells] - 1)
        return self.order[self.starts[cells] + within]


def partition(key: Floats, most: int, *, fine_tails: bool = False) -> Ints:
    """Return a cell for each row of ``key``: one for each distinct row, if there are few enough.

    Otherwise one column is cut at quantiles, which are evenly spaced or, with ``fine_tails``,
    closer towards both ends. Equal values stay together, and NaN has the last cell to itself.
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
    rank = (np.cumsum(counts) - counts / 2) / counts[~np.isnan(levels)].sum()
    place = np.arccos(1 - 2 * rank.clip(max=1)) / np.pi if fine_tails else rank
    bins = np.where(np.isnan(levels), most, np.floor(place * most))
    return np.unique(bins, return_inverse=True)[1][codes]

"""Counts of tuples, and their plug-in entropies. Everything here is in nats.

The tuples of a sequence fill a contingency table with a *cell* for each combination of states.
Only the cells that occur are stored. Equations are numbered as in Lahiri (2011), *Mutual
information between successive reorientations*.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from pm_gaussdep._shared.arrays import backend
from pm_gaussdep._shared.types import Array, Floats, Ints

#: What an estimate reports, in the order of every last axis called ``quantity``.
QUANTITIES = ("total_correlation", "normalized", "entropy", "joint_entropy")
#: How many cells a batch of tables may hold at once.
BATCH_CELLS = 2_000_000
#: Keys are counted in an array that is up to this many times as long as they are, and else sorted.
_SPARSEST = 4


def entropy(probabilities: Array) -> Array:
    """Return the entropy over the last axis, of numbers or tensors."""
    xp = backend(probabilities).xp
    return -(probabilities * xp.log(xp.where(probabilities > 0, probabilities, 1.0))).sum(axis=-1)


def ratio(numerator: Array, denominator: Array, least: float = 1e-14) -> Array:
    """Divide, giving 0 where the denominator is no more than ``least``."""
    xp = backend(numerator, denominator).xp
    positive = denominator > least
    return positive * numerator / xp.where(positive, denominator, 1.0)


class Entropies(NamedTuple):
    """The entropy of whole tuples, and of each position along a last axis; numbers or tensors."""

    joint: Array
    margins: Array

    @property
    def total_correlation(self) -> Array:
        """The entropies of the positions, less that of the whole (equation 5)."""
        return self.margins.sum(axis=-1) - self.joint

    @property
    def ceiling(self) -> Array:
        """The greatest total correlation that the margins allow."""
        return self.margins.sum(axis=-1) - self.margins.max(axis=-1)

    @property
    def normalized(self) -> Array:
        """The share of the ceiling (equation 6, which is equation 8 for equal margins)."""
        return ratio(self.total_correlation, self.ceiling)

    def quantities(self) -> Floats:
        """Return the ``QUANTITIES`` along a last axis."""
        single = self.margins.mean(axis=-1)
        return np.stack([self.total_correlation, self.normalized, single, self.joint], axis=-1)


@dataclass(frozen=True)
class Cells:
    """Distinct tuples in lexical order: ``symbols[position, cell]`` is a state's code.

    ``states`` is the number of states, and ``pooled`` says whether all positions share one margin.
    """

    symbols: Ints
    states: int
    pooled: bool

    @classmethod
    def complete(cls, states: int, length: int, pooled: bool) -> Self:
        """Return every possible tuple."""
        return cls(np.indices((states,) * length).reshape(length, -1), states, pooled)

    @property
    def length(self) -> int:
        """The number of events in a tuple."""
        return self.symbols.shape[0]

    @property
    def size(self) -> int:
        """The number of cells."""
        return self.symbols.shape[1]

    @property
    def most_information(self) -> float:
        """The greatest total correlation that tuples of these states can have."""
        return float((self.length - 1) * np.log(self.states))

    def margins(self, probabilities: Floats) -> Floats:
        """Return ``(..., position, state)`` margins; pooled (equation 27), one position."""
        tables = probabilities.reshape(-1, self.size)
        size, offsets = len(tables) * self.states, np.arange(len(tables))[:, None] * self.states
        sums = [np.bincount((offsets + own).ravel(), tables.ravel(), size) for own in self.symbols]
        found = np.moveaxis(np.reshape(sums, (-1, *probabilities.shape[:-1], self.states)), 0, -2)
        return found.mean(axis=-2, keepdims=True) if self.pooled else found

    def entropies(self, counts: Array) -> Entropies:
        """Return the plug-in entropies of ``(..., cell)`` counts."""
        probabilities = counts / counts.sum(axis=-1, keepdims=True)
        margins = entropy(self.margins(probabilities))
        shape = (*margins.shape[:-1], self.length)
        return Entropies(entropy(probabilities), np.broadcast_to(margins, shape))

    @property
    def batch_size(self) -> int:
        """How many tables ``entropies`` should be given at once."""
        return max(1, BATCH_CELLS // max(self.size, self.length * self.states))

    def quantities(self, weights: Floats, table: sparse.csr_array) -> Floats:
        """Add up ``(cluster, cell)`` counts by ``(row, cluster)`` weights: ``(row, quantity)``."""
        found = np.empty((len(weights), len(QUANTITIES)))
        for first in range(0, len(weights), self.batch_size):
            batch = slice(first, first + self.batch_size)
            found[batch] = self.entropies(weights[batch] @ table).quantities()
        return found


@dataclass(frozen=True)
class Counts:
    """The tuples of a sequence: the cells that occur, each tuple's cell, and each cell's count."""

    cells: Cells
    cell_of: Ints
    counts: Ints

    @classmethod
    def of(
        cls, codes: Ints, starts: Ints, states: int, length: int, pooled: bool, lag: int
    ) -> Self:
        """Count the tuples that begin at ``starts``, whose events are ``lag`` apart.

        A tuple's key is its codes read as the digits of a number. Keys are replaced by their ranks
        before they overflow, so memory is in proportion to the number of tuples at any length.
        """
        keys: Ints = np.zeros(len(starts), dtype=np.int64)
        span = 1
        for position in range(length):
            if span * states >= 2**63:
                keys = ranks(keys)
                span = int(keys.max()) + 1
            keys *= states
            keys += codes[position * lag :][starts]
            span *= states
        cell_of = ranks(keys)
        symbols = codes[starts[examples(cell_of)] + lag * np.arange(length)[:, None]]
        return cls(Cells(symbols, states, pooled), cell_of, np.bincount(cell_of))

    def entropies(self) -> Entropies:
        """Return the plug-in entropies."""
        return self.cells.entropies(self.counts)

    def by(self, cluster: Ints) -> sparse.csr_array:
        """Return ``(cluster, cell)`` counts, given each tuple's cluster."""
        return sparse.csr_array((np.ones(len(cluster)), (cluster, self.cell_of)))


def ranks(keys: Ints) -> Ints:
    """Return non-negative keys as 0, 1, ..., in the same order and with none skipped."""
    if keys.max() > _SPARSEST * len(keys):
        return np.unique(keys, return_inverse=True)[1]
    return (np.cumsum(np.bincount(keys) > 0) - 1)[keys]


def rank_pairs(first: Ints, second: Ints) -> Ints:
    """Return the `ranks` of pairs of non-negative keys, in lexical order."""
    return ranks(first.astype(np.int64, copy=False) * (int(second.max()) + 1) + second)


def cross_tabulate(first: Ints, second: Ints) -> tuple[Ints, Ints, Ints]:
    """Return both keys of each pair that occurs, in lexical order, and how often it does."""
    pair = rank_pairs(first, second)
    example = examples(pair)
    return first[example], second[example], np.bincount(pair)


def examples(keys: Ints) -> Ints:
    """Return a position at which each of 0, 1, ... occurs among the `ranks` ``keys``."""
    found = np.empty(keys.max() + 1, dtype=np.int64)
    found[keys] = np.arange(len(keys))
    return found

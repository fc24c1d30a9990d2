"""What θ implies for single rows: one variable given the others, and new rows.

A variable's conditional distribution is p(v | rest) ∝ exp(θ·h(v, rest) + a(v)). Rows are encoded,
with shape (rows, slots).
"""

import math
from collections.abc import Iterator

import numpy as np

from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.mininfo.arrangements import EncodedTable
from pm_gaussdep.mininfo.sinkhorn import Cells, Energy, Mixture, Points, balance, softmax_rows
from pm_gaussdep.mininfo.swaps import draw_arrangement

#: The cells of a measurement, and of a vector of them.
CELLS, VECTOR_CELLS = 128, 512
#: Rows times cells: the most from which a(v) is found, and the most predicted at a time.
_BALANCED, _CHUNK = 2**20, 2**16
#: Rows scored at a time. Each is evaluated with the values of all of them.
_SCORED = 128


class Conditional:
    """The distribution of a variable over its ``cells``, for each row of ``thetas``.

    a(v) makes the distributions given the table's own rows average to the variable's margin.
    """

    def __init__(self, table: EncodedTable, variable: int, cells: Cells, thetas: Floats) -> None:
        self.table, self.cells, self.thetas = table, cells, thetas
        self._which = np.flatnonzero(table.involves[:, variable]).tolist()
        self._axis_of = {j: int(j == variable) for j in range(table.n_variables)}
        rows, self._weights = _representatives(cells)
        self._rows = table.values[rows]
        energy, start = self._energy(self._rows, cells), None
        self._adjusting = np.empty((len(thetas), len(cells.mass)))
        for theta, adjusting in zip(thetas, self._adjusting, strict=True):
            mixture = Mixture(self._weights, energy.at(theta))
            adjusting[:] = start = balance(mixture, [cells.mass], start).adjusting

    def _energy(self, rest: Floats, values: Points) -> Energy:
        return Energy(self.table, self._which, [Points(rest), values], self._axis_of)

    def _given(self, energy: Energy, draw: int) -> tuple[Floats, Floats]:
        grid = energy.at(self.thetas[draw])
        grid += self._adjusting[draw]
        return softmax_rows(grid)

    def chunks(self, count: int) -> Iterator[slice]:
        """Split rows into pieces whose probabilities take little memory."""
        size = _CHUNK // len(self.cells.mass)
        return (slice(start, start + size) for start in range(0, count, size))

    def probabilities(self, rows: Floats, draw: int | None = None) -> Floats:
        """Return the probability of each cell given each row: at one θ, or averaged over all."""
        energy = self._energy(rows, self.cells)
        draws = range(len(self.thetas)) if draw is None else [draw]
        return sum((self._given(energy, one)[0] for one in draws), np.zeros(())) / len(draws)

    def log_ratio(self, rows: Floats) -> Floats:
        """Return the log of p(v | rest) / p(v) for each row's own v, averaged over θ.

        The equation that a(v) solves at the observed values defines it at any other.
        """
        own = self._energy(self._rows, self.cells)
        shares = [np.log(self._weights) - self._given(own, k)[1] for k in range(len(self.thetas))]
        logs = np.empty((len(self.thetas), min(len(rows), _SCORED)))
        result = np.empty(len(rows))
        for start in range(0, len(rows), _SCORED):
            some = rows[start : start + _SCORED]
            usual, paired = self._energy(some, self.cells), self._energy(some, Points(some))
            extended = self._energy(self._rows, Points(some))
            for draw, (theta, share) in enumerate(zip(self.thetas, shares, strict=True)):
                adjusting = -softmax_rows(extended.at(theta).T + share)[1]
                total = self._given(usual, draw)[1]
                logs[draw, : len(some)] = paired.at(theta).diagonal() + adjusting - total
            result[start : start + _SCORED] = np.logaddexp.reduce(logs[:, : len(some)])
        return result - np.log(len(self.thetas))


def _representatives(cells: Cells) -> tuple[Ints, Floats]:
    """Return all rows or, of a long table, equally many from each cell; and their weights."""
    if len(cells.codes) * len(cells.mass) <= _BALANCED:
        return np.arange(len(cells.codes)), np.full(len(cells.codes), 1 / len(cells.codes))
    taken = np.minimum(cells.counts, _BALANCED // len(cells.mass) ** 2)
    codes = np.repeat(np.arange(len(taken)), taken)
    within = np.arange(len(codes)) - (np.cumsum(taken) - taken)[codes]
    shuffled = np.lexsort((np.random.default_rng(0).random(len(cells.codes)), cells.codes))
    return shuffled[cells.starts[codes] + within], (cells.mass / taken)[codes]


def quantile_rows(cells: Cells, probabilities: Floats, level: float) -> Ints:
    """Return the row of the table that holds a quantile of each distribution over the cells."""
    cumulative = probabilities.cumsum(axis=1)
    wanted = level * cumulative[:, -1:]
    at = np.arange(len(probabilities)), (cumulative < wanted).sum(axis=1)
    above = (cumulative[at] - wanted[:, 0]) / np.maximum(probabilities[at], 1e-300)
    return cells.member(at[1], 1 - above)


#: New rows are taken from rearranged tables at least this long, and at this many values of θ.
_POPULATION, _BLOCKS = 1000, 40


def population(
    table: EncodedTable, size: int, rng: np.random.Generator, weights: Floats | None
) -> EncodedTable:
    """Return a table of ``size`` observed rows, each as nearly as possible in its proportion."""
    order = rng.permutation(table.n_rows)
    edges = np.cumsum(np.ones(table.n_rows) if weights is None else weights[order])
    picked = np.searchsorted(edges, (np.arange(size) + rng.random()) / size * edges[-1])
    return table.with_values(table.values[order[picked]], table.scores)


def simulate(table: EncodedTable, thetas: Floats, n: int, rng: np.random.Generator) -> Floats:
    """Return new rows, in blocks at random values of θ."""
    chosen = rng.permutation(thetas)[: min(n, _BLOCKS)]
    size = max(_POPULATION, math.ceil(n / len(chosen)))
    blocks = []
    for theta, own in zip(chosen, np.array_split(range(n), len(chosen)), strict=True):
        source = population(table, size, rng, None)
        rows = draw_arrangement(source, theta, rng)
        blocks.append(source.arrange(rows[:, rng.choice(size, len(own), replace=False)]))
    return rng.permutation(np.concatenate(blocks))

"""The joint table of a few of a model's columns, with the others summed out.

`Marginal` does the sum on arrays, exactly or by simulation. `joint_table` chooses the bins, adds
the labels, and says when the result should not be trusted.
"""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import nnls
from scipy.sparse.csgraph import connected_components
from scipy.special import entr

from pm_gaussdep._shared.errors import ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import as_labels, join_labels, label_index, repeated
from pm_gaussdep._shared.limits import Limit, check_count
from pm_gaussdep._shared.types import Floats, LabelsLike
from pm_gaussdep.decomposition.joint_table import labelled_table
from pm_gaussdep.mininfo.arrangements import EncodedTable
from pm_gaussdep.mininfo.conditional import CELLS, population
from pm_gaussdep.mininfo.encoding import MISSING, EncodedColumn, Encoding
from pm_gaussdep.mininfo.newton import inverse, whitener
from pm_gaussdep.mininfo.sinkhorn import Cells, Energy, Mixture, Points, balance, make_cells
from pm_gaussdep.mininfo.swaps import SwapChain

#: The most numbers in one array of energies.
MAX_ENERGIES = 2**24
#: The grid of all connected variables is summed exactly if it has at most this many cells.
_EXACT = 2**17
#: Otherwise the others are simulated: this many rows for all draws, within these bounds for each.
_SIMULATED, _FEWEST, _MOST = 200_000, 1000, 10_000
#: Every split of the axes is tried, for up to this many.
_SPLIT = 10


class Marginal:
    """Plans the table of the ``chosen`` variables. ``cells`` has every variable's own."""

    def __init__(self, table: EncodedTable, chosen: Sequence[int], cells: Sequence[Cells]) -> None:
        self.table, self.chosen, self.cells = table, list(chosen), cells
        linked = table.involves.T.astype(int) @ table.involves > 0
        part = connected_components(linked)[1]
        connected = np.flatnonzero(np.isin(part, part[self.chosen])).tolist()
        self.others = [
            int(j) for j in np.flatnonzero(linked[self.chosen].any(0)) if j not in chosen
        ]
        self.axes = list(chosen)
        if len(self.others) > 1 and self._size(connected) <= _EXACT:
            self.axes, self.others = [*chosen, *(j for j in connected if j not in chosen)], []
        #: Whether the variables next to the chosen ones are simulated, and not summed over.
        self.simulated = len(self.others) > 1
        self._terms = {
            k: own.intersection(self.axes)
            for k, term in enumerate(table.terms)
            if (own := set(term.variables)).intersection(self.axes)
        }
        self._outward = [k for k in self._terms if table.involves[k, self.others].any()]
        self._left, self._right = min(self._splits(), key=lambda split: self._size(*split))
        rows = _FEWEST if self.simulated else self._size(self.others)
        #: About how many energies one draw needs.
        self.work = max(rows * self._size(self._left, self._right), self._size(self.axes))

    def _size(self, *groups: Sequence[int]) -> int:
        return sum(math.prod(len(self.cells[j].mass) for j in group) for group in groups)

    def _splits(self) -> Iterator[tuple[list[int], list[int]]]:
        """Yield the ways to part the axes so that no term joins both parts to other variables."""
        yield self.axes, []
        joined = {frozenset(self._terms[k]) for k in self._outward}
        for count in range(1, len(self.axes) if self.others and len(self.axes) <= _SPLIT else 0):
            for left in map(set, itertools.combinations(self.axes, count)):
                if not any(own & left and own - left for own in joined):
                    yield sorted(left), [j for j in self.axes if j not in left]

    def tables(self, thetas: Floats, bootstrap: bool, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield the table at each θ. With ``bootstrap``, each has its own draw of the margins."""
        order, width = [*self._left, *self._right], self._size(self._left, self._right)
        size = max(min(_SIMULATED // len(thetas), MAX_ENERGIES // (2 * width), _MOST), _FEWEST)
        rows = size if self.simulated else self._size(self.others)
        Limit.CELLS.check(rows * width, "Use fewer columns or bins.", "× rows summed over")
        if self.simulated:
            pilot = SwapChain(population(self.table, _FEWEST, rng, None), rng)
            sweeps = pilot.settle(thetas.mean(axis=0))
        start, weights, cells = None, None, dict(enumerate(self.cells))
        for theta in thetas:
            if bootstrap:
                weights = rng.dirichlet(np.ones(self.table.n_rows))
                cells = {j: self.cells[j].weighted(weights) for j in (*order, *self.others)}
            if self.simulated:
                chain = SwapChain(population(self.table, size, rng, weights), rng)
                chain.run(theta, sweeps)
                rest, mass = Points(chain.table.arrange(chain.rows)), np.full(size, 1 / size)
            elif self.others:
                rest, mass = cells[self.others[0]], cells[self.others[0]].mass
            else:
                rest, mass = Points(self.table.values[:1]), np.ones(1)
            mixture = Mixture(mass, *self._energies(theta, rest, cells))
            start, joint, _ = balance(mixture, [cells[j].mass for j in order], start)
            yield np.einsum(joint, range(len(order)), [order.index(j) for j in self.chosen])

    def _energies(self, theta: Floats, rest: Points, cells: Mapping[int, Cells]) -> list[Floats]:
        def energy(which: Sequence[int], first: Points, variables: Sequence[int]) -> Floats:
            axis_of = dict.fromkeys(self.others, 0) | {j: a for a, j in enumerate(variables, 1)}
            axes = [first, *(cells[j] for j in variables)]
            return Energy(self.table, which, axes, axis_of).at(theta)

        inward = [k for k in self._terms if k not in self._outward]
        between = energy(inward, Points(rest.values[:1]), [*self._left, *self._right])
        left, right = (
            energy([k for k in self._outward if self._terms[k] <= set(side)], rest, side)
            for side in (self._left, self._right)
        )
        return [left, right, between[0]] if self._right else [left + between]


_BINS, _FEWEST_BINS, _VECTOR_CELLS = 32, 6, 256
#: By default, bins keep the work of one draw to this, and draws keep the work and the cells of
#: all to these.
_WORK, _ALL_WORK, _ALL_CELLS, _DRAWS = 2**19, 2**23, 2**25, 200
#: Bins are too coarse if halving their number loses more than this many bits.
_COARSE = 0.05
#: Chance dependence among the columns of a vector is reported above this many bits.
_CHANCE = 0.05


def joint_table(
    encoding: Encoding,
    table: EncodedTable,
    theta: xr.DataArray,
    names: LabelsLike,
    bins: int | None,
    draws: int | None,
    bootstrap: bool,
) -> xr.DataArray:
    """Return probabilities with the batch dimensions of ``theta``, and one for each column."""
    known = encoding.modelled
    columns = encoding.find(known if names is None else as_labels(names, known))
    labels = [column.label for column in columns]
    if not labels or repeated(labels) or {"chain", "draw"}.intersection(labels):
        raise ModelError(
            f"A joint table needs distinct columns, none called 'chain' or 'draw'; got {labels}."
        )
    draws = None if draws is None else check_count("draws", draws)
    bins = None if bins is None else check_count("bins", bins, 2, Limit.STATES)
    grid = _Grid(encoding, table, columns, bins or _BINS)
    while (
        bins is None and grid.bins > _FEWEST_BINS and (grid.size > _WORK or grid.plan.work > _WORK)
    ):
        grid = _Grid(encoding, table, columns, max(grid.bins * 4 // 5, _FEWEST_BINS))
    remedy = "Choose fewer columns, or fewer bins."
    Limit.JOINT_CELLS.check(grid.size, remedy)
    Limit.MARGIN_VALUES.check(sum(grid.shape), remedy)
    most = draws or min(max(_ALL_WORK // grid.plan.work, _DRAWS), _ALL_CELLS // grid.size)
    if theta.ndim > 1:
        theta = theta.isel(draw=slice(None, None, math.ceil(theta[..., 0].size / most)))
    thetas = theta.to_numpy().reshape(math.prod(theta.shape[:-1]), table.n_terms)
    Limit.ARRAY.check(grid.size * len(thetas), "Use fewer draws.", "cells × draws")

    probabilities = grid.tables(thetas, bootstrap)
    if grid.binned and grid.bins > 3:
        _warn_if_coarse(grid, _Grid(encoding, table, columns, grid.bins // 2), thetas.mean(axis=0))
    _warn_if_sparse(grid, labels, table.n_rows)
    coords = {dim: theta[dim].to_numpy() for dim in theta.dims[:-1]} | grid.coords
    shaped = probabilities.reshape(*theta.shape[:-1], *grid.shape)
    return labelled_table(shaped, coords).rename("probability")


class _Grid:
    """The cells of some columns at one number of bins."""

    def __init__(
        self, encoding: Encoding, table: EncodedTable, columns: Sequence[EncodedColumn], bins: int
    ) -> None:
        self.bins = bins
        self._homes = encoding.variables_of([column.label for column in columns])
        self._chosen = list(dict.fromkeys(self._homes))
        #: The axes of each variable: several for the columns of a vector.
        self.axes = [np.flatnonzero(np.equal(self._homes, j)).tolist() for j in self._chosen]
        self._own = [make_cells([column], table, bins, fine_tails=False) for column in columns]
        self._cells: list[Cells] = []
        for j, own in enumerate(map(encoding.columns_of, encoding.variables)):
            if len(own) == 1 and j in self._chosen:
                self._cells.append(self._own[self._homes.index(j)])
            else:
                most = CELLS if len(own) == 1 else min(bins**2, _VECTOR_CELLS)
                self._cells.append(make_cells(own, table, most, fine_tails=True))
        self.shape = [len(cells.mass) for cells in self._own]
        self.size = math.prod(self.shape)
        pairs = list(zip(columns, self._own, strict=True))
        self.coords: dict[Hashable, pd.Index] = {c.label: _labels(c, cells) for c, cells in pairs}
        self.binned = [
            column.label
            for column, cells in pairs
            if len(np.unique(table.values[:, column.slot])) > len(cells.mass)
        ]
        self.plan = Marginal(table, self._chosen, self._cells)

    def tables(self, thetas: Floats, bootstrap: bool) -> Floats:
        """Return the table of the columns at each θ."""
        shares = [self._shares(j) for j in self._chosen]
        order = np.argsort(np.argsort([self._chosen.index(j) for j in self._homes], kind="stable"))
        result = np.empty((len(thetas), *self.shape))
        for at, joint in enumerate(self.plan.tables(thetas, bootstrap, np.random.default_rng(0))):
            for share in shares:
                joint = np.tensordot(joint, share, (0, 0))
            result[at] = joint.transpose(order) / joint.sum()
        return result

    def _shares(self, j: int) -> Floats:
        """Return how each cell of a variable divides among the bins of its chosen columns."""
        cells = self._cells[j]
        own = [bins for bins, home in zip(self._own, self._homes, strict=True) if home == j]
        shares = np.zeros([len(part.mass) for part in (cells, *own)])
        codes = tuple(part.codes for part in (cells, *own))
        np.add.at(shares, codes, 1 / cells.counts[cells.codes])
        return shares


def _labels(column: EncodedColumn, cells: Cells) -> pd.Index:
    """Label each cell by its level, its one value, or the mean of its values."""
    values = column.read(cells.values)
    if column.levels is not None:
        return label_index(MISSING if value is None else value for value in values.tolist())
    own = cells.table[:, column.slot]
    if np.array_equal(cells.values[cells.codes, column.slot], own):
        return pd.Index(column.decode(cells.values).to_numpy())
    return pd.Index(cells.mean(own))


def _warn_if_coarse(fine: _Grid, coarse: _Grid, theta: Floats) -> None:
    """Warn if the total correlation at one θ depends much on the number of bins."""

    def total_correlation(grid: _Grid) -> float:
        joint = grid.tables(theta[None], bootstrap=False)[0]
        margins = (np.einsum(joint, range(joint.ndim), own) for own in grid.axes)
        return (sum(entr(p).sum() for p in margins) - entr(joint).sum()) / math.log(2)

    if (gain := abs(total_correlation(fine) - total_correlation(coarse))) > _COARSE:
        warn(
            f"{fine.bins} bins are coarse for the dependence of {join_labels(fine.binned)}: half "
            f"as many change the total correlation by {gain:.2f} bit, and informations may be too "
            "low by about that much. Use model.joint(columns, bins=...) with more, or choose "
            "fewer columns.",
            ReliabilityWarning,
        )


def _warn_if_sparse(grid: _Grid, labels: Sequence[Hashable], rows: int) -> None:
    """Name columns of one vector whose table, a count of rows, has a large Miller-Madow bias."""
    for axes in grid.axes:
        shape = [grid.shape[axis] for axis in axes]
        freedom = math.prod(shape) - sum(shape) + len(shape) - 1
        if freedom / (2 * rows * math.log(2)) > _CHANCE:
            warn(
                f"The columns {join_labels(labels[axis] for axis in axes)} are in one vector, so "
                f"their table is a count of {rows:,} rows in {math.prod(shape):,} cells. What they "
                "say together about other columns is sound, but an information or atom that sets "
                "them against each other is not. For that, make them separate variables, or use "
                "model.joint(columns, bins=...) with fewer.",
                ReliabilityWarning,
            )


def recentre(table: EncodedTable, thetas: Floats) -> Floats:
    """Shrink posterior draws of θ, so that the informations that they imply can be 0.

    An information grows as θ squared. In standard deviations, a family of k terms has a square that
    is too large by k for the estimate's error, and by k again for the spread of the draws. Each
    family is scaled to take off 2k, or to 0. That is done for all at once by the nonnegative
    garrote (Breiman 1995), so that terms which can stand in for each other are not all lost.
    """
    cov = np.atleast_2d(np.cov(thetas.T))
    families = pd.factorize(np.array([term.family for term in table.terms]))[0]
    members = np.equal.outer(families, range(families.max() + 1))
    squares = (thetas @ inverse(cov * np.equal.outer(families, families)) * thetas) @ members
    excess, white = 2 * members.sum(axis=0), whitener(cov)
    # For independent families, this penalty gives each the factor √(1 - excess / square).
    penalties = excess / (1 + np.sqrt(1 - excess / np.maximum(squares, excess)))
    result = thetas.copy()
    for theta, penalty in zip(result, penalties, strict=True):
        parts = white.T @ (theta[:, None] * members)
        wanted = parts.sum(axis=1) - np.linalg.lstsq(parts.T, penalty)[0]
        theta *= nnls(parts, wanted)[0][families]
    return result

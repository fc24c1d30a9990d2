"""The joint table of a few of a model's variables, with the others summed out.

`Marginal` does the sum on arrays, exactly or by simulation. `joint_table` chooses the bins, adds
the labels, and says when the result should not be trusted.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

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
from pm_gaussdep.mininfo.encoding import MISSING, EncodedColumn
from pm_gaussdep.mininfo.newton import inverse, whitener
from pm_gaussdep.mininfo.sinkhorn import CELLS, Cells, Energy, Mixture, Points, margins_of
from pm_gaussdep.mininfo.swaps import SwapChain

#: The most numbers in one array of energies.
MAX_ENERGIES = 2**24
#: The grid of all connected variables is summed exactly if it has at most this many cells.
_EXACT = 2**17
#: Otherwise the others are simulated: this many rows for all draws, within these bounds for each.
_SIMULATED, _FEWEST, _MOST = 200_000, 1000, 10_000
#: A vector gets the square of the number of bins, up to this many.
_VECTOR_CELLS = 256


class Marginal:
    """Plans the table of the ``chosen`` variables, in which a measurement has so many ``bins``."""

    def __init__(self, table: EncodedTable, chosen: Sequence[int], bins: int) -> None:
        self.table, self.chosen, self.bins, self.cells = table, list(chosen), bins, []
        for j, slots in enumerate(table.encoding.slots):
            most = min(bins**2, _VECTOR_CELLS) if len(slots) > 1 else bins if j in chosen else CELLS
            self.cells.append(Cells(table, j, most, fine_tails=j not in chosen))
        self.shape = [len(self.cells[j].mass) for j in chosen]
        linked = table.involves.T.astype(int) @ table.involves > 0
        part = connected_components(linked)[1]
        connected = np.flatnonzero(np.isin(part, part[self.chosen])).tolist()
        near = np.flatnonzero(linked[self.chosen].any(axis=0)).tolist()
        self.axes, self.others = sorted(chosen), [j for j in near if j not in chosen]
        if len(self.others) > 1 and self._size(connected) <= _EXACT:
            self.axes, self.others = connected, []
        #: Whether the variables next to the chosen ones are simulated, and not summed over.
        self.simulated = len(self.others) > 1
        used = [set(term.variables).intersection(self.axes) for term in table.terms]
        self._terms = {k: own for k, own in enumerate(used) if own}
        self._outward = [k for k in self._terms if table.involves[k, self.others].any()]
        # The axes are cut in two where that is cheapest, if no outward term joins the two parts.
        ends = [(min(self._terms[k]), max(self._terms[k])) for k in self._outward]
        cuts = [at for at, j in enumerate(self.axes) if not any(a < j <= b for a, b in ends)]
        splits = [(self.axes[:at], self.axes[at:]) for at in cuts[1:] if self.others]
        self._left, self._right = min([(self.axes, []), *splits], key=lambda k: self._size(*k))
        rows = _FEWEST if self.simulated else self._size(self.others)
        #: About how many energies one draw needs.
        self.work = max(rows * self._size(self._left, self._right), self._size(self.axes))

    def _size(self, *groups: Sequence[int]) -> int:
        return sum(math.prod(len(self.cells[j].mass) for j in group) for group in groups)

    def total_correlation(self, theta: Floats) -> float:
        """Return the total correlation of the table at one θ, in bits."""
        [joint] = self.tables(theta[None], bootstrap=False)
        return (sum(entr(p).sum() for p in margins_of(joint)) - entr(joint).sum()) / math.log(2)

    def tables(self, thetas: Floats, bootstrap: bool) -> Iterator[Floats]:
        """Yield the table at each θ. With ``bootstrap``, each has its own draw of the margins."""
        rng = np.random.default_rng(0)
        order, width = self.axes, self._size(self._left, self._right)
        size = max(min(_SIMULATED // len(thetas), MAX_ENERGIES // (2 * width), _MOST), _FEWEST)
        rows = size if self.simulated else self._size(self.others)
        Limit.CELLS.check(rows * width, "Use fewer columns or bins.", "× rows summed over")
        if self.simulated:
            pilot = SwapChain(self.table.resampled(_FEWEST, rng), rng)
            sweeps = pilot.settle(thetas.mean(axis=0))
        start, weights, cells = None, None, dict(enumerate(self.cells))
        for theta in thetas:
            if bootstrap:
                weights = rng.dirichlet(np.ones(self.table.n_rows))
                cells = {j: self.cells[j].weighted(weights) for j in (*order, *self.others)}
            if self.simulated:
                chain = SwapChain(self.table.resampled(size, rng, weights), rng)
                chain.run(theta, sweeps)
                rest, mass = Points(chain.table.arrange(chain.rows)), np.full(size, 1 / size)
            elif self.others:
                rest, mass = cells[self.others[0]], cells[self.others[0]].mass
            else:
                rest, mass = Points(self.table.values[:1]), np.ones(1)
            targets = [cells[j].mass for j in order]
            start, joint = Mixture(mass, self._energies(theta, rest, cells), targets).balance(start)
            yield np.einsum(joint, range(len(order)), list(map(order.index, self.chosen)))

    def _energies(self, theta: Floats, rest: Points, cells: Mapping[int, Cells]) -> list[Floats]:
        def energy(which: Sequence[int], first: Points, variables: Sequence[int]) -> Floats:
            return Energy(self.table, which, first, {j: cells[j] for j in variables}).at(theta)

        inward = [k for k in self._terms if k not in self._outward]
        between = energy(inward, Points(rest.values[:1]), self.axes)
        left, right = (
            energy([k for k in self._outward if self._terms[k] <= set(side)], rest, side)
            for side in (self._left, self._right)
        )
        return [left, right, between[0]] if self._right else [left + between]


_BINS, _FEWEST_BINS = 32, 6
#: By default, bins keep the work of one draw to this, and draws keep the work and the cells of
#: all to these.
_WORK, _ALL_WORK, _ALL_CELLS, _DRAWS = 2**19, 2**23, 2**25, 200
#: Bins are too coarse if halving their number loses more than this many bits.
_COARSE = 0.05


def joint_table(
    table: EncodedTable,
    theta: xr.DataArray,
    names: LabelsLike,
    bins: int | None,
    draws: int | None,
    bootstrap: bool,
) -> xr.DataArray:
    """Return probabilities with the batch dimensions of ``theta``, and one for each variable."""
    known = table.encoding.variables
    labels = list(known) if names is None else as_labels(names, known)
    chosen = list(map(table.encoding.variable, labels))
    if not labels or repeated(labels) or not set(labels) <= set(known) - {"chain", "draw"}:
        raise ModelError(
            "A joint table needs distinct variables, none called 'chain' or 'draw', and takes a "
            f"vector whole, by its name. Got {labels}; the variables are {join_labels(known)}."
        )
    draws = None if draws is None else check_count("draws", draws)
    bins = None if bins is None else check_count("bins", bins, 2, Limit.STATES)
    plan = _choose_bins(table, chosen, bins, theta.mean(theta.dims[:-1]).to_numpy())
    size = math.prod(plan.shape)
    most = draws or min(max(_ALL_WORK // plan.work, _DRAWS), _ALL_CELLS // size)
    if theta.ndim > 1:
        theta = theta.isel(draw=slice(None, None, math.ceil(theta[..., 0].size / most)))
    thetas = theta.to_numpy().reshape(math.prod(theta.shape[:-1]), table.n_terms)
    Limit.ARRAY.check(size * len(thetas), "Use fewer draws.", "cells × draws")
    tables = np.reshape(list(plan.tables(thetas, bootstrap)), (*theta.shape[:-1], *plan.shape))
    coords = {dim: theta[dim].to_numpy() for dim in theta.dims[:-1]}
    for name, j in zip(labels, chosen, strict=True):
        coords[name] = _labels(known[name], plan.cells[j], table.values)
    return labelled_table(tables, coords).rename("probability")


def _choose_bins(
    table: EncodedTable, chosen: Sequence[int], bins: int | None, theta: Floats
) -> Marginal:
    """Return a plan. Default bins are cut to what is affordable, or doubled while too coarse."""
    plan = Marginal(table, chosen, bins or _BINS)
    while bins is None and plan.bins > _FEWEST_BINS and plan.work > _WORK:
        plan = Marginal(table, chosen, max(plan.bins * 4 // 5, _FEWEST_BINS))
    remedy = "Choose fewer columns, or fewer bins."
    Limit.JOINT_CELLS.check(math.prod(plan.shape), remedy)
    Limit.MARGIN_VALUES.check(sum(plan.shape), remedy)
    found = Marginal(table, chosen, max(plan.bins // 2, 2)).total_correlation(theta)
    while plan.shape != [len(table.distinct[0][j]) for j in chosen]:
        coarser, found = found, plan.total_correlation(theta)
        if found - coarser < _COARSE:
            break
        finer = Marginal(table, chosen, 2 * plan.bins)
        if bins or finer.bins > CELLS or finer.work > _WORK:
            warn(
                f"{plan.bins} bins are coarse for this dependence: half as many lose "
                f"{found - coarser:.2f} bit, and informations may be too low by about that much. "
                "Use model.joint(columns, bins=...) with more, or choose fewer columns.",
                ReliabilityWarning,
            )
            break
        plan = finer
    return plan


def _labels(columns: Sequence[EncodedColumn], cells: Cells, values: Floats) -> pd.Index:
    """Label each cell by its level, its one value, the mean of its values, or a vector's values."""
    column, typical = columns[0], [own.decode(cells.values).tolist() for own in columns]
    if len(columns) > 1:
        return label_index(zip(*typical, strict=True))
    if np.array_equal(cells.values[cells.codes, column.slot], own := values[:, column.slot]):
        return label_index(MISSING if pd.isna(value) is True else value for value in typical[0])
    return pd.Index(cells.mean(own))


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

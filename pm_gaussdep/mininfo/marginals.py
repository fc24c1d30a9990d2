"""The labelled joint table of a few of a model's columns, and when not to trust it."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import entr

from pm_gaussdep._shared.errors import ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import as_labels, join_labels, label_index, repeated
from pm_gaussdep._shared.options import check_count, check_limit
from pm_gaussdep._shared.types import Floats, LabelsLike
from pm_gaussdep.decomposition.joint_table import labelled_table
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.core.fitted.cells import Cells
from pm_gaussdep.mininfo.core.fitted.conditional import CELLS
from pm_gaussdep.mininfo.core.fitted.marginal import Marginal
from pm_gaussdep.mininfo.inputs.encoding import MISSING, Column, Encoding
from pm_gaussdep.mininfo.inputs.new_rows import find_columns, make_cells

#: The most cells in one table, in all its draws, and along all its axes.
MAX_CELLS, MAX_NUMBERS, MAX_VALUES = 2**21, 2**26, 2000
_BINS, _FEWEST_BINS, _VECTOR_CELLS = 32, 6, 256
#: By default, bins keep the work of one draw to this, and draws the work of all to this.
_WORK, _ALL_WORK, _DRAWS = 2**19, 2**23, 200
#: Bins are too coarse if halving their number loses more than this many bits.
_COARSE = 0.05
#: Chance dependence among the columns of a vector is reported above this many bits.
_CHANCE = 0.05
#: Coverage was measured with at least so many rows, and so many for each term, for so many columns.
VERIFIED_ROWS, VERIFIED_ROWS_PER_TERM, VERIFIED_COLUMNS = 100, 20, 3


def joint_table(
    encoding: Encoding,
    table: Table,
    theta: xr.DataArray,
    names: LabelsLike,
    bins: int | None,
    draws: int | None,
    bootstrap: bool,
) -> xr.DataArray:
    """Return probabilities with the batch dimensions of ``theta``, and one for each column."""
    known = list(encoding.columns)
    columns = find_columns(encoding, known if names is None else as_labels(names, known))
    labels = [column.label for column in columns]
    if not labels or repeated(labels) or {"chain", "draw"}.intersection(labels):
        raise ModelError(
            f"A joint table needs distinct columns, none called 'chain' or 'draw'; got {labels}."
        )
    grid = _Grid(encoding, table, columns, _BINS if bins is None else check_count("bins", bins, 2))
    while (
        bins is None and grid.bins > _FEWEST_BINS and (grid.size > _WORK or grid.plan.work > _WORK)
    ):
        grid = _Grid(encoding, table, columns, max(grid.bins * 4 // 5, _FEWEST_BINS))
    remedy = "Choose fewer columns, or fewer bins."
    check_limit("cells in a joint table", grid.size, MAX_CELLS, remedy)
    check_limit("values of a joint table's columns", sum(grid.shape), MAX_VALUES, remedy)
    most = (
        max(_ALL_WORK // grid.plan.work, _DRAWS) if draws is None else check_count("draws", draws)
    )
    if draws is None:
        most = min(most, MAX_NUMBERS // (2 * grid.size))
    if theta.ndim > 1:
        theta = theta.isel(draw=slice(None, None, math.ceil(theta[..., 0].size / most)))
    thetas = theta.to_numpy().reshape(-1, table.n_terms)
    check_limit("cells times draws", grid.size * len(thetas), MAX_NUMBERS, "Use fewer draws.")

    probabilities = grid.tables(thetas, bootstrap)
    if grid.binned and grid.bins > 3:
        _warn_if_coarse(grid, _Grid(encoding, table, columns, grid.bins // 2), thetas.mean(axis=0))
    _warn_if_sparse(grid, labels, table.n_rows)
    if bootstrap:
        _warn_if_unverified(table, labels, encoding)
    coords = {dim: theta[dim].to_numpy() for dim in theta.dims[:-1]} | grid.coords
    shaped = probabilities.reshape(*theta.shape[:-1], *grid.shape)
    return labelled_table(shaped, coords).rename("probability")


class _Grid:
    """The cells of some columns at one number of bins."""

    def __init__(
        self, encoding: Encoding, table: Table, columns: Sequence[Column], bins: int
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
                joint = (
                    np.moveaxis(joint, 0, -1)
                    if share is None
                    else np.tensordot(joint, share, (0, 0))
                )
            result[at] = joint.transpose(order) / joint.sum()
        return result

    def _shares(self, j: int) -> Floats | None:
        """Return how each cell of a vector divides among the bins of its chosen columns."""
        cells = self._cells[j]
        own = [bins for bins, home in zip(self._own, self._homes, strict=True) if home == j]
        if own[0] is cells:
            return None
        shares = np.zeros([len(part.mass) for part in (cells, *own)])
        np.add.at(
            shares, tuple(part.codes for part in (cells, *own)), 1 / cells.counts[cells.codes]
        )
        return shares


def _labels(column: Column, cells: Cells) -> pd.Index:
    values = column.read(cells.values)
    if column.levels is not None:
        return label_index(MISSING if value is None else value for value in values.tolist())
    own = cells.table[:, column.slot]
    if np.array_equal(cells.values[cells.codes, column.slot], own):
        return pd.Index(column.decode(cells.values).to_numpy())
    return pd.Index(np.where(np.isnan(values), np.nan, cells.mean(own)))


def _warn_if_coarse(fine: _Grid, coarse: _Grid, theta: Floats) -> None:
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


def _warn_if_unverified(table: Table, labels: Sequence[Hashable], encoding: Encoding) -> None:
    if table.n_rows < max(VERIFIED_ROWS, VERIFIED_ROWS_PER_TERM * table.n_terms):
        warn(
            f"Intervals for informations were checked with at least {VERIFIED_ROWS} rows, and "
            f"{VERIFIED_ROWS_PER_TERM} for each term. This model has {table.n_rows} rows for "
            f"{table.n_terms} term{'s' * (table.n_terms > 1)}, so informations may come out too "
            "large. Use more rows, or fewer terms.",
            ReliabilityWarning,
        )
    elif len(labels) > VERIFIED_COLUMNS or not set(labels) <= set(encoding.variables):
        warn(
            f"Intervals for informations were checked for up to {VERIFIED_COLUMNS} columns, none "
            f"of them in a vector, so their coverage for {join_labels(labels)} is not known. To "
            "check it, refit the model to tables from model.simulate.",
            ReliabilityWarning,
        )

"""Draws of mostly empty matrices: in a DataTree, as one sparse row a draw, and as summaries."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pm_gaussdep._shared.options import resolve_ci_prob
from pm_gaussdep._shared.results import summarize_draws
from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.structure.storage import read_draws

#: Draws of up to this many cells in all are stored whole, and summarised at one time.
MOST_DENSE = 10_000_000


def pack(name: str, draws: sparse.csr_array, chains: int, dims: Mapping[str, int]) -> xr.Dataset:
    """Return flattened matrices as one variable with these ``dims``, or if large as two lists.

    ``<name>_cell`` then holds the flat positions that are not 0, padded with -1, and
    ``<name>_value`` their values.
    """
    if draws.shape[0] * draws.shape[1] <= MOST_DENSE:
        values = draws.toarray().reshape(chains, draws.shape[0] // chains, *dims.values())
        return xr.Dataset({name: (("chain", "draw", *dims), values)})
    lengths = np.diff(draws.indptr)
    filled = np.arange(max(lengths.max(), 1)) < lengths.reshape(chains, -1, 1)
    cells, values = np.full(filled.shape, -1, np.int32), np.zeros(filled.shape)
    cells[filled], values[filled] = draws.indices, draws.data
    axes = "chain", "draw", f"{name}_slot"
    return xr.Dataset({f"{name}_cell": (axes, cells), f"{name}_value": (axes, values)})


def unpack(idata: xr.DataTree, name: str, length: int) -> sparse.csr_array:
    """Return what `pack` stored, with the chains end to end. A matrix has ``length`` cells."""
    if name in idata["posterior"]:
        values = read_draws(idata, name)
        return sparse.csr_array(values.reshape(len(values), length))
    cells, values = read_draws(idata, f"{name}_cell"), read_draws(idata, f"{name}_value")
    filled = cells >= 0
    starts = np.append(0, filled.sum(axis=1).cumsum())
    return sparse.csr_array((values[filled], cells[filled], starts), (len(cells), length))


def rescale(draws: sparse.csr_array, factors: Floats) -> sparse.csr_array:
    """Multiply each draw by a matrix of factors, cell by cell."""
    values = draws.data * factors.ravel()[draws.indices]
    return sparse.csr_array((values, draws.indices, draws.indptr), draws.shape)


def summarize_cells(
    draws: sparse.csr_array | Floats, cells: Ints, index: pd.Index, ci_prob: float | None
) -> pd.DataFrame:
    """Return the mean, sd, interval and signs of some cells of flattened draws."""
    count, tail = draws.shape[0], (1 - resolve_ci_prob(ci_prob)) / 2
    table, common = np.zeros((len(cells), 6)), np.arange(len(cells))
    if not isinstance(draws, np.ndarray):
        # A cell that is seldom filled has the interval (0, 0), and is never made dense.
        draws, cells = sparse.csc_array(draws)[:, cells], common
        mean, square = draws.sum(axis=0) / count, draws.power(2).sum(axis=0)
        table[:, 0], table[:, 1] = mean, np.sqrt((square - count * mean**2).clip(0) / count)
        table[:, 1] *= np.sqrt(count / max(count - 1, 1))
        table[:, 4], table[:, 5] = (draws > 0).sum(axis=0) / count, (draws < 0).sum(axis=0) / count
        common = np.flatnonzero(np.diff(draws.indptr) >= max(tail * (count - 1), 1))
    for part in np.array_split(common, 1 + len(common) * count // MOST_DENSE):
        block = draws[:, cells[part]]
        block = block if isinstance(block, np.ndarray) else block.toarray()
        table[part, :4] = summarize_draws(block, pd.Index(part), ci_prob)
        table[part, 4], table[part, 5] = (block > 0).mean(axis=0), (block < 0).mean(axis=0)
    names = ["mean", "sd", "ci_lower", "ci_upper", "prob_positive", "prob_negative"]
    return pd.DataFrame(table, index, names)

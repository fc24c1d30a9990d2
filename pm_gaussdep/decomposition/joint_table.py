"""A joint distribution of categories."""

import math
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pm_gaussdep._shared.display import MOST_ROWS, Displayed, Parts
from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.labels import plain
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.tables.columns import real_array
from pm_gaussdep.decomposition.inputs.probabilities import (
    MAX_CELLS,
    batch_dims,
    labelled_table,
    variables_of,
)

#: Probabilities that were printed and typed in again sum to 1 within this.
_ROUNDING = 0.01


class JointTable(Displayed):
    """The probability of every combination of a few categorical variables.

    `pid`, `dependency_lattice`, `mutual_information`, `conditional_information` and
    `total_correlation` take it in place of a covariance. They treat it as exact; for estimates
    with intervals from rows of categories, use `pid_posterior`.

    Parameters
    ----------
    probabilities : DataArray, Series or array
        One dimension for each variable; ``chain`` and ``draw`` are batches. Cells may be 0, and
        counts are divided by their sum. A Series has one level of its index for each variable, as
        ``data.value_counts()`` does. The variables of an array are named 0, 1, ... The limit is 20
        million cells.

    Attributes
    ----------
    probabilities : DataArray
        The table, which sums to 1 in each draw.

    Examples
    --------
    >>> import pandas as pd
    >>> import pm_gaussdep as gd
    >>> gate = pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "and": [0, 0, 0, 1]})
    >>> table = gd.JointTable(gate.value_counts())
    >>> gd.pid(table, sources=("a", "b"), target="and").to_numpy().round(4)
    array([0.0817, 0.2296, 0.2296, 0.2704])
    """

    def __init__(self, probabilities: xr.DataArray | pd.Series | ArrayLike) -> None:
        table = _as_array(probabilities)
        batch = batch_dims(table)
        if table.ndim == len(batch) or not table.size:
            raise DataError("A JointTable needs one dimension, with levels, for each variable.")
        values = table.to_numpy()
        if not (sound := np.isfinite(values) & (values >= 0)).all():
            at = np.unravel_index(np.argmin(sound), values.shape)
            cell = {
                dim: plain(_levels(table, dim)[k]) for dim, k in zip(table.dims, at, strict=True)
            }
            raise DataError(
                f"The table holds {values[at]} at {cell}. Probabilities must be finite and not "
                "negative; write 0 for a combination that never occurs."
            )
        axes = tuple(axis for axis, dim in enumerate(table.dims) if dim not in batch)
        totals = values.sum(axis=axes, keepdims=True)
        wrong = np.abs(totals - 1) > _ROUNDING
        if wrong.any() and (not totals.all() or (values % 1).any()):
            raise DataError(
                f"The probabilities sum to {totals[wrong].min():.6g}, and not to 1. Divide them by "
                "their sum. Every dimension but chain and draw counts as a variable."
            )
        self.probabilities: xr.DataArray = table.copy(deep=False, data=values / totals)

    def __repr__(self) -> str:
        sizes, variables = self.probabilities.sizes, variables_of(self)
        draws = math.prod(size for dim, size in sizes.items() if dim not in variables)
        shape = " by ".join(f"{sizes[dim]} ({dim})" for dim in variables)
        return f"JointTable, {shape}" + (f", {draws:,} draws" if draws > 1 else "")

    def _parts(self) -> Parts:
        batch = batch_dims(self.probabilities)
        mean = self.probabilities.mean(batch, skipna=False) if batch else self.probabilities
        values, cells, heading = mean.to_numpy().ravel(), np.arange(mean.size), repr(self)
        if mean.size > MOST_ROWS:
            cells = np.argpartition(values, -MOST_ROWS)[-MOST_ROWS:]
            cells = cells[np.argsort(-values[cells])]
            heading += f"; the {MOST_ROWS} likeliest of {mean.size:,} cells"
        places = zip(mean.dims, np.unravel_index(cells, mean.shape), strict=True)
        index = pd.MultiIndex.from_arrays([_levels(mean, dim)[at] for dim, at in places])
        column = "mean probability" if batch else "probability"
        return [heading, pd.DataFrame({column: values[cells]}, index.set_names(mean.dims))]


def _levels(table: xr.DataArray, dim: Hashable) -> pd.Index:
    if dim in table.coords and dim not in table.indexes:
        return pd.Index(table.coords.variables[dim].to_numpy())
    return table.get_index(dim)


def _as_array(source: xr.DataArray | pd.Series | ArrayLike) -> xr.DataArray:
    if isinstance(source, xr.DataArray):
        if source.dtype == np.float64:
            return source
        return source.copy(data=real_array("probabilities", source.to_numpy()))
    if hasattr(source, "columns") or isinstance(source, xr.Dataset):
        raise DataError(
            "A JointTable takes probabilities, and not rows. Pass data.value_counts(), or "
            "crosstab.stack(); for intervals use gd.pid_posterior(data, ...)."
        )
    if not isinstance(source, pd.Series):
        values = real_array("probabilities", source)
        return xr.DataArray(values, dims=range(values.ndim))
    if source.index.has_duplicates:
        raise DataError(f"The table lists {source.index[source.index.duplicated()][0]!r} twice.")
    names = [k if name is None else name for k, name in enumerate(source.index.names)]
    levels = (source.index.get_level_values(k) for k in range(len(names)))
    codes, labels = zip(
        *(pd.factorize(k, True, use_na_sentinel=False) for k in levels), strict=True
    )
    shape = [len(own) for own in labels]
    check_limit("cells", math.prod(shape), MAX_CELLS, "Merge levels, or use fewer variables.")
    values = np.zeros(shape)
    values[codes] = real_array("probabilities", source)
    return labelled_table(values, dict(zip(names, map(np.asarray, labels), strict=True)))

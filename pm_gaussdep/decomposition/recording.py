"""From trials by channels by time to a batch of systems: one at each point of the kept dimensions.

A recording becomes one wide table of trials, with a column for each channel at each point. That
column's label prints as ``'Fz' at time=0.3``, so every error and warning names its point.
`lag_table` is the other way to bring time into a table: earlier values become columns.
"""

import math
from collections.abc import Hashable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.containers import read_observations
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import (
    as_labels,
    join_labels,
    plain,
    repeated,
    storable,
    storable_name,
    suggest,
)
from pm_gaussdep._shared.lags import lag_name, lagged_columns, read_series, with_lags
from pm_gaussdep._shared.limits import Limit, check_choice
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import Array, GroupsLike, Ints, LabelsLike, TableLike
from pm_gaussdep.decomposition.roles import Blocks, Systems, check_blocks, find_columns, listed

type Recording = xr.Dataset | xr.DataArray

#: A channel is constant where its range is below this share of its largest: rounding is all it has.
_FLAT = 1e-11


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class _AtPoint:
    """The label of a variable at one point, counted through the flattened dimensions."""

    label: Hashable
    point: int
    indexes: Mapping[Hashable, pd.Index]

    def __repr__(self) -> str:
        at = np.unravel_index(self.point, [len(index) for index in self.indexes.values()])
        values = (plain(index[k]) for index, k in zip(self.indexes.values(), at, strict=True))
        texts = (f"{value:.6g}" if isinstance(value, float) else repr(value) for value in values)
        where = ", ".join(f"{dim}={text}" for dim, text in zip(self.indexes, texts, strict=True))
        return f"{self.label!r} at {where}"


def read_systems(
    data: TableLike,
    blocks: Blocks,
    covariates: LabelsLike,
    sample_dim: Hashable = None,
    others: Sequence[object] = (),
    **options: Any,
) -> Systems:
    """Return the systems of a table or a recording, with the ``options`` of `Systems`.

    ``others`` are any arguments besides ``groups`` that label the trials of a recording.
    """
    blocks = {**blocks, "covariates": listed(covariates)}
    if sample_dim is not None:
        marks = [*others, options.get("groups")]
        return replace(read_recording(data, blocks, sample_dim, marks), **options)
    wide = [data] if isinstance(data, np.ndarray | xr.DataArray) and data.ndim > 2 else []
    if isinstance(data, xr.Dataset):
        named = (label for block in blocks.values() for label in as_labels(block))
        wide = [data[k] for k in data.data_vars.keys() & named if data[k].ndim > 1]
    if wide:
        raise DataError(
            f"The data have the dimensions {getattr(wide[0], 'dims', wide[0].shape)}, and so are "
            "no table. Pass an xarray object and name its dimension of trials, as in "
            "sample_dim='trial'; the others are kept in the result."
        )
    found = find_columns(table := read_observations(data), blocks)
    return Systems(table, found, table.positions(k for own in found for k in own)[None], **options)


def read_recording(
    data: TableLike, blocks: Blocks, sample_dim: Hashable, others: Sequence[Any] = ()
) -> Systems:
    """Return the systems of a recording. ``others`` are the arguments that label its trials.

    One of those may name a dimension, as ``subjects`` does in subjects by trials by time. Its
    entries then follow one another in the rows.
    """
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise ModelError(
            f"sample_dim names a dimension of an xarray Dataset or DataArray, and the data are a "
            f"{type(data).__name__}. For an array, write xr.DataArray(values, dims=('trial', "
            "'channel', 'time')) with coordinates; for a table, leave out sample_dim."
        )
    check_choice("sample_dim", sample_dim, list(data.dims))
    marks = [name for given in others for name in _names(given, data.sizes[sample_dim])]
    rows = [*(dim for dim in data.dims if dim in marks and dim != sample_dim), sample_dim]
    plainly = {role: k.values if isinstance(k, xr.DataArray) else k for role, k in blocks.items()}
    named = {role: [] if k is None else as_labels(k) for role, k in plainly.items()}
    labels = [label for block in named.values() for label in block]
    arrays = {label: _find(data, label, rows) for label in [*labels, *marks]}
    check_blocks(named)
    for label, array in arrays.items():
        if label in marks and not set(array.dims) <= set(rows):
            raise DataError(f"{label!r} must have one value for each trial, not for {array.dims}.")
        if not set(array.dims) & set(rows):
            raise DataError(f"{label!r} does not vary along {sample_dim!r}: it has {array.dims}.")
    used = dict.fromkeys(dim for array in arrays.values() for dim in array.dims)
    if empty := [dim for dim in used if not data.sizes[dim]]:
        raise DataError(f"The dimension {join_labels(empty)} is empty. Check the selection.")
    dims = {dim: data.sizes[dim] for dim in used if dim not in rows}
    table, positions = _tabulate(data, arrays, dims, rows)
    table.warn_of_total()
    kept: dict[Hashable, int] = {storable_name(dim): size for dim, size in dims.items()}
    every = storable(data.coords.to_dataset()).variables
    coords = {name: c for name, c in every.items() if c.dims and set(c.dims) <= set(kept)}
    columns = np.column_stack([positions[label] for label in labels])
    return Systems(table, list(named.values()), columns, dims=kept, coords=coords)


def _names(given: Any, trials: int) -> list[Hashable]:
    """Return the variables that an argument names; a vector names none."""
    if isinstance(given, list | tuple) and len(given) < trials:
        return [name for name in given if isinstance(name, str)]
    return [given] if isinstance(given, str) else []


def _find(data: Recording, label: Hashable, rows: Sequence[Hashable]) -> xr.DataArray:
    """Return a variable or coordinate by its name, or a channel by its label."""
    names = list(data.variables if isinstance(data, xr.Dataset) else data.coords)
    if label in names or label in rows:
        return data[label]
    arrays = list(data.data_vars.values()) if isinstance(data, xr.Dataset) else [data]
    axes = [
        (array, dim, array.get_index(dim))
        for array in arrays
        for dim in array.dims
        if dim not in rows and rows[-1] in array.dims and array.get_index(dim).dtype.kind in "iuOU"
    ]
    if any(dim == "channel" for _, dim, _ in axes):
        axes = [axis for axis in axes if axis[1] == "channel"]
    found = [(array, dim, index) for array, dim, index in axes if label in index]
    if len(found) > 1:
        raise DataError(
            f"{label!r} could be a label along {join_labels(dim for _, dim, _ in found)}. Keep one "
            "variable with channels, and name that dimension 'channel'."
        )
    if not found:
        known = [*(k for _, _, index in axes for k in index[:200]), *names]
        raise DataError(
            f"The data have no variable, coordinate or channel {label!r}.{suggest(label, known)} "
            f"They have {join_labels(known, 12)}. To use a vector, name it with data.assign_coords."
        )
    array, dim, index = found[0]
    if label in repeated(index):
        raise DataError(f"Duplicate labels along {dim!r}: {label!r}. Rename or drop the copies.")
    return array.isel({dim: index.get_loc(label)}, drop=True)


def _tabulate(
    data: Recording,
    arrays: dict[Hashable, xr.DataArray],
    dims: dict[Hashable, int],
    rows: list[Hashable],
) -> tuple[Table, dict[Hashable, Ints]]:
    """Return the wide table, and for each variable the column that holds it at each point."""
    lengths = {dim: data.sizes[dim] for dim in rows}
    at = dict(zip(rows, np.indices(tuple(lengths.values())).reshape(len(rows), -1), strict=True))
    levels = [data.get_index(dim).to_flat_index()[at[dim]] for dim in rows]
    index = levels[0] if len(rows) == 1 else pd.MultiIndex.from_arrays(levels).to_flat_index()
    indexes, points = {dim: data.get_index(dim) for dim in dims}, math.prod(dims.values())
    columns: dict[Hashable, Array] = {}
    positions: dict[Hashable, Ints] = {}
    for label, array in arrays.items():
        varies = not set(array.dims) <= set(rows)
        positions[label] = len(columns) + np.arange(points) * varies
        if array.ndim == 1:  # pandas keeps categories as such
            columns[label] = array.to_pandas().values.take(at[array.dims[0]])
        elif not varies:
            columns[label] = array.variable.set_dims(lengths).to_numpy().ravel()
        else:
            values = array.variable.set_dims(dims | lengths).to_numpy().reshape(points, -1)
            names = [_AtPoint(label, point, indexes) for point in range(points)]
            _refuse_flat(values, names)
            columns.update(zip(names, values, strict=True))
    vectors = list(columns.values())

    def block(span: slice, chosen: Ints) -> Array:
        own = [vectors[k] for k in chosen]
        numeric = own and all(type(k) is np.ndarray and k.dtype.kind in "biuf" for k in own)
        return np.array([vector[span] for vector in own]).T if numeric else None

    indexed = len(rows) == 1 and rows[0] in data.indexes
    return Table(list(columns), index, vectors.__getitem__, block, indexed=indexed), positions


def _refuse_flat(values: Array, names: list[_AtPoint]) -> None:
    """Refuse a variable ``(point, trial)`` that has one value in every trial at some point."""
    if values.dtype.kind != "f":
        return
    ranges = np.ptp(values, axis=1)
    if len(flat := np.flatnonzero(ranges <= _FLAT * ranges[np.isfinite(ranges)].max(initial=0))):
        raise DataError(
            f"Channels that are constant over the trials carry no information: "
            f"{join_labels((names[point] for point in flat), 3)}. A baseline of one sample does "
            "this, as does padding. Leave out those points, with data.sel or data.drop_sel."
        )


def lag_table(
    data: TableLike, lags: Mapping[Hashable, int | Sequence[int]], *, groups: GroupsLike = None
) -> pd.DataFrame:
    """Add earlier or later values of columns to a table, without crossing a trial boundary.

    Parameters
    ----------
    data : table
        Rows one step apart within each trial. [Dates](practical.md#dates) in the index or in a
        column give their order and their gaps. Without dates, the rows must be in time order.
    lags : dict
        From a column to one lag or several. Lag 2 of ``"x"`` adds the column ``"x[t-2]"``, and
        lag -1 adds ``"x[t+1]"``.
    groups : label, list of labels, or vector, optional
        The trial of each row. Trials follow one another, or take turns row by row.

    Returns
    -------
    DataFrame
        Every column of ``data`` and the new ones. The rows at the ends of each trial that lack a
        lagged value are left out, as are those whose lags cross a gap. The others keep their
        index, and come oldest first.

    Raises
    ------
    LimitError
        Past the [limits](limits.md) on new cells and new columns.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> data = {"trial": [1, 1, 1, 2, 2], "x": [10, 11, 12, 20, 21]}
    >>> gd.lag_table(data, {"x": 1}, groups="trial")
       trial   x  x[t-1]
    1      1  11      10
    2      1  12      11
    4      2  21      20
    """
    table = read_observations(data)
    if not isinstance(lags, Mapping) or not lags:
        raise ModelError(f"lags must map columns to lags, as in {{'x': [1, 2]}}, not {lags!r}.")
    table.positions(lags)
    count = sum(len(some) if isinstance(some, Sized) else 1 for some in lags.values())
    Limit.LAGS.check(count, "Use fewer columns or lags.")
    asked = [(label, lag) for label, some in lags.items() for lag in as_labels(some)]
    wanted = [(label, lag) for label, lag in asked if isinstance(lag, int)]
    if not wanted or len(wanted) < len(asked):
        raise ModelError(f"Lags must be whole numbers of rows, not {lags!r}.")
    if twice := repeated([*table.labels, *(lag_name(*pair) for pair in wanted)]):
        raise ModelError(f"The table would have {join_labels(twice)} twice. Ask for a lag once.")

    tracks, steps = read_series(table, groups), [0, *(lag for _, lag in wanted)]
    now = with_lags(tracks.track, max(steps), -min(steps))
    rows, added = lagged_columns(table, wanted, tracks.rows, tracks.track, now)
    return pd.concat([table.to_frame().iloc[rows], added], axis=1)

"""Offsets to the intercepts, and which row of them each row of data takes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import DataError, DataWarning, ModelError, warn
from pm_gaussdep._shared.labels import join_labels, plain, suggest
from pm_gaussdep._shared.tables.columns import factorize
from pm_gaussdep._shared.tables.frames import as_series
from pm_gaussdep._shared.types import Array
from pm_gaussdep.network.graph import Network
from pm_gaussdep.network.inputs.parameters import current_shape, model_coords, read_vector


def read_offset(net: Network, offset: Any, groups: Any) -> tuple[Array, Array]:
    """Return offsets of shape ``(group, node)``, and the group of each row (or 0 for all)."""
    if offset is None:
        if groups is not None:
            raise ModelError(
                "groups= has no effect without offset=, of shape (group, node). Give both, "
                "for instance offset=pm.Normal('offset', dims=('condition', 'node'))."
            )
        offset = 0.0
    table = pt.as_tensor_variable(read_vector("offset", offset, net.nodes, "node"))
    if table.ndim > 2 or (table.ndim == 1 and groups is not None):
        raise ModelError(
            f"offset has {table.ndim} dimensions, and must be (group, node) with groups=, "
            "or (row, node) without."
        )
    if table.ndim == 1:
        return table[None], pt.constant(0, dtype="int64")
    length = current_shape(table)[0]
    if groups is None:
        return table, pt.arange(table.type.shape[0] or table.shape[0], dtype="int64")
    if is_tensor(groups):
        if groups.ndim != 1 or not groups.dtype.startswith(("int", "uint")):
            raise DataError("groups given as pm.Data must hold one whole number for each row.")
        labels = _row_labels(offset, [], length)
        if labels and list(labels) != list(range(len(labels))) and type(plain(labels[0])) is int:
            warn(
                "groups given as pm.Data are positions among the offset's rows, and not their "
                f"labels ({join_labels(labels)}). Give the rows text labels to avoid the doubt.",
                DataWarning,
            )
        codes = groups.astype("int64")
        return table, pt.where(codes < 0, table.shape[0], codes)  # out of range, not wrapped
    return table, pt.constant(_codes(as_series(groups, "groups"), offset, length), dtype="int64")


def _codes(groups: pd.Series, offset: Any, length: int | None) -> Any:
    """Match groups to the offset's rows: by label if it has any, else by number or sorted order."""
    codes, levels = factorize(groups, "groups")
    labels = _row_labels(offset, levels, length)
    numbered = all(type(level) is int and level >= 0 for level in levels)
    if numbered and max(levels) < (length or np.inf):
        matched = set(levels) & set(labels or ())
        if not matched or (len(matched) < len(levels) == length):
            return np.asarray(levels)[codes]
        if matched == set(levels) and labels and any(labels[level] != level for level in levels):
            warn(
                f"The groups {join_labels(levels)} could be positions or labels of the offset's "
                f"rows ({join_labels(labels)}), and are read as labels. Text labels are safe.",
                DataWarning,
            )
    if labels is None:
        is_categorical = isinstance(groups.dtype, pd.CategoricalDtype)
        labels = list(groups.cat.categories) if is_categorical else levels
        if length not in (None, len(labels)):
            raise ModelError(
                f"offset has {length} rows, but there are {len(labels)} groups "
                f"({join_labels(labels)}). Give it one row for each."
            )
    position = {label: row for row, label in enumerate(labels)}
    if absent := [level for level in levels if level not in position]:
        raise DataError(
            f"offset has no row for the group {join_labels(absent)}.{suggest(absent[0], labels)} "
            f"Its rows are {join_labels(labels)}."
        )
    return np.array([position[level] for level in levels])[codes]


def _row_labels(offset: Any, levels: list[Any], length: int | None) -> Sequence[Any] | None:
    if isinstance(offset, pd.DataFrame) and not isinstance(offset.index, pd.RangeIndex):
        return list(offset.index)
    if isinstance(offset, xr.DataArray) and offset.dims[0] in offset.coords:
        return offset[offset.dims[0]].to_numpy().tolist()
    if not is_tensor(offset):
        return None
    if (labels := model_coords(offset, 0)) is not None:
        return labels
    # An expression such as tau * z has no dims, so look at what it is made of.
    model = pm.Model.get_context(error_if_none=False)
    known = model.named_vars_to_dims if model else {}
    dims = {dim for part in ancestors([offset]) for dim in known.get(part.name, ())}
    options = {tuple(model.coords.get(dim) or ()) for dim in dims}
    fitting = [o for o in options if len(o) == length and set(levels) & set(o)]
    fitting = [o for o in fitting if set(levels) <= set(o)] or fitting
    if not fitting and model and not all(type(level) is int for level in levels):
        every = {tuple(coordinate or ()) for coordinate in model.coords.values()}
        fitting = [o for o in every if len(o) == length and set(levels) <= set(o)]
    if len(fitting) > 1:
        raise ModelError(
            "The model lists the groups in more than one order. Say which the offset follows, "
            "with pm.Deterministic(name, offset, dims=...)."
        )
    return fitting[0] if fitting else None

"""Offsets to the intercepts, and which row of them each row of data takes."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import DataError, DataWarning, ModelError, warn
from pm_gaussdep._shared.labels import join_labels, label_index, plain, suggest
from pm_gaussdep._shared.model.variables import Labelled
from pm_gaussdep._shared.ordering import axis_labels, find_labels
from pm_gaussdep._shared.tables.columns import factorize
from pm_gaussdep._shared.tables.frames import as_series
from pm_gaussdep._shared.tables.groups import group_columns, read_groups
from pm_gaussdep._shared.types import Array, GroupsLike, Ints, Tensor, ValuesLike
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.inputs.parameters import read_vector
from pm_gaussdep.network.model.axes import (
    Rows,
    find_rows,
    in_row_order,
    node_dims,
    read_columns,
    row_labels,
)


def group_vector(frame: pd.DataFrame, groups: GroupsLike) -> pd.Series:
    """Return each row's group. Several columns give tuples."""
    if len(columns := group_columns(frame, groups)) == 1:
        return columns[0]
    codes, labels = read_groups(frame, groups)
    return pd.Series(pd.Categorical.from_codes(codes, label_index(labels)))


def read_offset(
    graph: Graph, offset: ValuesLike | None, groups: Array, data_rows: Rows = None
) -> tuple[Tensor, Tensor]:
    """Return offsets of shape ``(group, node)``, and the group of each row (or 0 for all)."""
    if offset is None:
        if groups is not None:
            raise ModelError(
                "groups= has no effect without offset=, of shape (group, node). Give both, "
                "for instance offset=pm.Normal('offset', dims=('condition', 'node'))."
            )
        offset = 0.0
    offset = _nodes_last(graph, offset, groups is not None)
    table = pt.as_tensor_variable(read_vector("offset", offset, graph.nodes, "node"))
    if table.ndim > 2 or (table.ndim == 1 and groups is not None):
        raise ModelError(
            f"offset has {table.ndim} dimensions, and must be (group, node) with groups=, "
            "or (row, node) without."
        )
    if table.ndim == 1:
        return table[None], pt.constant(0, dtype="int64")
    rows = Labelled.read("offset", table)
    if groups is None:
        own = _table_labels(offset)
        order = find_rows("offset", [own] if own else row_labels(rows), data_rows)
        every = pt.arange(table.type.shape[0] or table.shape[0], dtype="int64")
        return table, every if order is None else pt.constant(order)
    if not is_tensor(groups):
        codes = _codes(as_series(groups, "groups"), offset, rows)
        return table, pt.constant(codes, dtype="int64")
    if groups.ndim == 1:
        groups = in_row_order(Labelled.read("groups", groups), data_rows)
    if groups.ndim != 1 or not groups.dtype.startswith(("int", "uint")):
        raise DataError("groups given as pm.Data must hold one whole number for each row.")
    labels = _table_labels(offset) or rows.coordinate(0)
    if labels and labels != list(range(len(labels))) and type(plain(labels[0])) is int:
        warn(
            "groups given as pm.Data are positions among the offset's rows, and not their "
            f"labels ({join_labels(labels)}). Give the rows text labels to avoid the doubt.",
            DataWarning,
        )
    codes = groups.astype("int64")
    return table, pt.where(codes < 0, table.shape[0], codes)  # out of range, not wrapped


def _nodes_last(graph: Graph, offset: Array, grouped: bool) -> ValuesLike:
    """Transpose an offset whose labels say that its first axis is that of the nodes."""
    if is_tensor(offset):
        read = read_columns("offset", offset, graph, graph.nodes)
        if not read.by_name or read.find_axis(graph.nodes, node_dims(graph)) is not None:
            return read.tensor
        if len(read.shape) == 1 and (grouped or read.shape[0] != len(graph.nodes)):
            return read.tensor[:, None] * np.ones(len(graph.nodes))  # the same for every node
        return read.tensor
    if isinstance(offset, pd.DataFrame | xr.DataArray) and offset.ndim == 2:
        first, last = (
            labels is not None and bool(find_labels(labels, graph.nodes).min() >= 0)
            for labels in (axis_labels(offset, axis, ()) for axis in (0, 1))
        )
        if isinstance(offset, xr.DataArray) and set(offset.dims) & set(node_dims(graph)):
            first, last = (dim in node_dims(graph) for dim in offset.dims)
        return offset.T if first and not last else offset
    return offset


def _codes(groups: pd.Series, offset: ValuesLike, rows: Labelled) -> Ints:
    """Match groups to the offset's rows: by label if it has any, else by number or sorted order."""
    codes, levels = factorize(groups, "groups")
    length = rows.shape[0]
    order = list(groups.cat.categories) if groups.dtype == "category" else levels
    numbered = all(type(level) is int and 0 <= level < (length or np.inf) for level in levels)
    default = np.array(levels) if numbered else find_labels(order, levels)
    if labels := _table_labels(offset):
        places: Ints | None = find_labels(labels, levels)
    else:
        labels, places = rows.coordinate(0), rows.locate(0, levels, default=default.tolist())
        if places is None and labels:
            # Labels that match no group are refused, unless they merely count an expression's
            # rows, or the groups are flags.
            vague = labels == list(range(len(labels))) or groups.dtype == bool
            found, is_expression = find_labels(labels, levels), not getattr(offset, "name", None)
            places = None if found.max() < 0 and vague and is_expression else found

    if numbered:
        if places is None or places.max() < 0 or all(isinstance(k, str) for k in labels or [0]):
            return default[codes]
        if places.min() < 0 and len(levels) == length:
            return default[codes]
        if places.min() >= 0 and (places != default).any():
            warn(
                f"The groups {join_labels(levels)} could be positions or labels of the offset's "
                "rows, and are read as labels. Text labels are safe.",
                DataWarning,
            )
    if places is None:
        if is_tensor(offset) and not all(type(level) is int for level in levels):
            _check_no_other_order(levels, default, length)
        if length not in (None, len(order)):
            raise ModelError(
                f"offset has {length} rows, but there are {len(order)} groups "
                f"({join_labels(order)}). Give it one row for each."
            )
        return default[codes]
    if absent := [level for level, place in zip(levels, places, strict=True) if place < 0]:
        known = labels or [label for trail in rows.trails[0] for label in trail.labels]
        raise DataError(
            f"offset has no row for the group {join_labels(absent)}.{suggest(absent[0], known)} "
            f"Its rows are {join_labels(known)}."
        )
    return places[codes]


def _table_labels(offset: ValuesLike) -> list[Hashable] | None:
    if isinstance(offset, pd.DataFrame) and not isinstance(offset.index, pd.RangeIndex):
        return list(offset.index)
    if isinstance(offset, xr.DataArray) and offset.dims[0] in offset.coords:
        return offset[offset.dims[0]].to_numpy().tolist()
    return None


def _check_no_other_order(levels: Sequence[Hashable], default: Ints, length: int | None) -> None:
    """Refuse to read unlabelled rows in sorted order if the model lists the groups in another."""
    model = pm.Model.get_context(error_if_none=False)
    for dim, labels in (model.coords if model else {}).items():
        fits = labels and len(labels) == length and set(levels) <= set(labels)
        if fits and (find_labels(labels, levels) != default).any():
            raise ModelError(
                f"The rows of offset have no labels, and the dimension {dim!r} lists the groups "
                f"in an order of its own ({join_labels(labels)}). Say which order it follows "
                f"with pm.Deterministic(name, offset, dims=({dim!r}, 'node'))."
            )

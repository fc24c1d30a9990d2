"""Observed data, interventions and offsets, as the tensors that the distribution takes."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.compile import SharedVariable

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import DataError, DataWarning, IdentifiabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.model.values import constant_value, current_shape, current_value
from pm_gaussdep._shared.tables.columns import real_array
from pm_gaussdep._shared.tables.frames import as_frame, check_same_index
from pm_gaussdep._shared.tables.rows import refuse_covariance
from pm_gaussdep._shared.types import Array, Floats, ValuesLike
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.core.sufficient import families
from pm_gaussdep.network.inputs.do import (
    WITH_INDEX,
    Do,
    DoLike,
    is_labelled,
    node_frame,
    read_do,
    read_experiment,
)
from pm_gaussdep.network.inputs.identification import warn_if_open
from pm_gaussdep.network.inputs.rows import checked_families
from pm_gaussdep.network.model.axes import Rows, find_rows, in_row_order, read_columns
from pm_gaussdep.network.model.lengths import check_minibatches, check_rows
from pm_gaussdep.network.model.offsets import group_vector, read_offset


class Setting(NamedTuple):
    """The data, if there are any, and the conditions of their rows as `RVInputs` describes them."""

    observed: Array
    offset: Array
    groups: Array
    mask: Array
    levels: Array

    def take(self, rows: Array) -> "Setting":
        """Return the same rows in another order."""
        axes = {"observed": 2, "groups": 1, "mask": 2, "levels": 2}
        parts = {name: getattr(self, name) for name in axes}
        return self._replace(
            **{k: v[rows] for k, v in parts.items() if v is not None and v.ndim == axes[k]}
        )


def read_setting(
    graph: Graph,
    data: Array,
    do: DoLike,
    groups: Array,
    offset: ValuesLike | None,
    labels: Rows = None,
) -> Setting:
    """Read and check all that has rows, and put them in the order of the variable's ``labels``."""
    observed, frame, rows = None, None, None
    if is_tensor(data):
        observed, rows = _tensor_data(graph, data)
    elif data is not None:
        frame = node_frame(graph.nodes, data, also=[] if is_tensor(groups) else [groups])
        refuse_covariance(frame)
        if groups is not None and not is_tensor(groups):
            by_position = frame is not data and isinstance(groups, pd.Series)
            groups = group_vector(frame, pd.Series(groups).array if by_position else groups)
        elif groups is None and isinstance(offset, pd.DataFrame) and frame is data:
            check_same_index(frame, offset if len(offset) == len(frame) else offset.T, "offset")
        values, mask = read_experiment(graph.nodes, data, None if _is_symbolic(do) else do, frame)
        do = do if _is_symbolic(do) else Do(pt.constant(mask), pt.constant(values, dtype="float64"))
        # A constant is a tensor, which PyMC does not try to impute.
        observed, rows = pt.constant(values, dtype="float64"), _index_of(data)
    if rows is None:
        rows = _index_of(do.mask if isinstance(do, Do) else do)
    known = labels if rows is None else rows
    by_row = groups is None
    setting = Setting(
        observed,
        *read_offset(graph, offset, groups, known),
        *_do_tensors(graph, do, observed, known),
    )
    check_rows(observed, setting.mask, setting.levels, setting.groups)
    check_minibatches(observed, setting.mask, setting.levels, setting.groups, setting.offset)
    if observed is not None:
        _check_data(graph, setting, known if frame is None else frame.index, by_row)
    order = None if labels is None else find_rows("dims", [labels], rows)
    return setting if order is None else setting.take(np.argsort(order))


def _is_symbolic(do: DoLike) -> bool:
    return any(map(is_tensor, (do.mask, do.values) if isinstance(do, Do) else (do,)))


def _index_of(table: object) -> Rows:
    if isinstance(table, pd.DataFrame | pd.Series):
        return table.index
    if isinstance(table, WITH_INDEX) and len(table.dims) and next(iter(table.dims)) in table.coords:
        return table.indexes[next(iter(table.dims))]
    return None


def _tensor_data(graph: Graph, data: Array) -> tuple[Array, Rows]:
    read = read_columns("observed", data, graph, graph.nodes)
    if len(read.shape) != 2 or read.shape[1] not in (None, len(graph.nodes)):
        raise DataError(
            f"observed has shape {read.shape} and needs one column for each "
            f"of the {len(graph.nodes)} nodes. Give pm.Data the values from net.align."
        )
    return read.tensor, read.coordinate(0)


def _do_tensors(graph: Graph, do: DoLike, observed: Array, rows: Rows) -> tuple[Array, Array]:
    """Return the mask, and the values of set cells: as stated, or else from the data."""

    def tensor(what: str, given: Array) -> Array:
        read = read_columns(what, given, graph, graph.nodes)
        return in_row_order(read, rows) if len(read.shape) == 2 else read.tensor

    def table(what: str, given: object, numbers: Array) -> Array:
        index = _index_of(given)
        order = find_rows(what, [] if index is None else [index], rows)
        return numbers if order is None or numbers.ndim < 2 else numbers[order]

    flags: Array = do.mask if isinstance(do, Do) else do
    levels: Array = np.nan
    if is_tensor(flags):
        if isinstance(flags, SharedVariable) and flags.dtype != "bool":
            _check_flags(flags.get_value())
        mask = tensor("do", flags)
    else:
        numbers = read_do(graph.nodes, flags if _is_symbolic(do) else do)
        mask, levels = (table("do", flags, part) for part in numbers)
    if isinstance(do, Do) and is_tensor(do.values):
        levels = tensor("Do.values", do.values)
    elif isinstance(do, Do) and is_tensor(flags):
        if is_labelled(do.values):
            levels = table("Do.values", do.values, read_experiment(graph.nodes, do.values)[0])
        else:
            levels = real_array("Do.values", do.values)
    elif observed is not None and (is_tensor(flags) or np.isnan(levels[mask]).any()):
        levels = observed
    mask = pt.as_tensor_variable(mask).astype("bool")
    levels = pt.as_tensor_variable(
        levels if is_tensor(levels) else pt.constant(levels, dtype="float64")
    )
    if mask.ndim not in (1, 2) or current_shape(mask)[-1] not in (None, len(graph.nodes)):
        raise DataError(f"do has shape {current_shape(mask)}, and must be (row, node).")
    if not levels.ndim or levels.type.broadcastable[-1]:
        levels = levels * np.ones(len(graph.nodes))
    return mask, levels.astype("float64")


def _check_data(graph: Graph, setting: Setting, index: Rows, by_row: bool) -> None:
    """Look for rows that are not observations, and for parameters that the data leave open."""
    values, mask = current_value(setting.observed), current_value(setting.mask)
    if values is None or mask is None:
        return
    values, mask = real_array("observed", values), np.broadcast_to(mask, values.shape)
    is_final = all(constant_value(part) is not None for part in (setting.observed, setting.mask))
    if not is_final:
        refuse_covariance(as_frame(values))
    grouped = bool(setting.groups.ndim)
    groups = current_value(setting.groups) if grouped and not by_row else None
    index = range(len(values)) if index is None or len(index) != len(values) else index
    summaries = checked_families(graph, values, mask, index, groups, grouped and groups is None)
    if not is_final:  # pm.Data may hold placeholders
        return
    if empty := [n for n, gaps in zip(graph.nodes, np.isnan(values).T, strict=True) if gaps.all()]:
        warn(
            f"Every value of {join_labels(empty)} is missing. Such a node is latent, and its "
            "scale and sign are set by the prior alone.",
            IdentifiabilityWarning,
        )
    else:
        pooled = summaries if groups is None else list(families(graph.edge_table, values, mask))
        warn_if_open(graph, pooled, mask)


def _check_flags(mask: Floats) -> None:
    remedy = "A mask says which cells are set; to give their values, use gd.Do(mask, values)."
    if not np.isin(mask, (0, 1)).all():
        raise DataError(f"The pm.Data given as do holds numbers other than 0 and 1. {remedy}")
    if mask.dtype.kind == "f" and not mask.any():
        warn(f"The pm.Data given as do holds only 0.0, so nothing is set. {remedy}", DataWarning)

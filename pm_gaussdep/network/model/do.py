"""Any form of ``do`` as tensors: which nodes are set, to what, and the value of each input."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import DataError, DataWarning, ModelError, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.model.values import constant_value, current_shape, current_value
from pm_gaussdep._shared.types import Array, Flags, Floats
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.core.sufficient import alike_rows
from pm_gaussdep.network.inputs.data import read_conditions, read_levels
from pm_gaussdep.network.inputs.designs import read_condition
from pm_gaussdep.network.inputs.do import AGREEMENT, WITH_INDEX, Do, DoLike, reconcile
from pm_gaussdep.network.model.axes import Rows, find_rows, in_row_order, read_table


def is_symbolic(do: DoLike) -> bool:
    """Tell whether any part of ``do`` is a tensor."""
    return any(map(is_tensor, (do.mask, do.values) if isinstance(do, Do) else (do,)))


def index_of(table: object) -> Rows:
    """Return the labels of the rows of a pandas or xarray table."""
    if isinstance(table, pd.DataFrame | pd.Series):
        return table.index
    if isinstance(table, WITH_INDEX) and len(table.dims) and next(iter(table.dims)) in table.coords:
        return table.indexes[next(iter(table.dims))]
    return None


def with_tensor_levels(graph: Graph, do: DoLike) -> DoLike:
    """Return one condition that holds a tensor, such as a dose in ``pm.Data``, as a `Do`."""
    if not isinstance(do, Mapping) or not any(map(is_tensor, do.values())):
        return do
    values = read_condition(graph, do)[1]
    return Do(np.array([label in do for label in graph.columns]), values)


def node_part(graph: Graph, table: Array) -> Array:
    """Return the nodes' columns of a tensor that may go on to those of the inputs."""
    if not graph.inputs:
        return table
    size = len(graph.nodes)
    if isinstance(table, Constant):
        return pt.constant(table.data[..., :size], dtype=table.dtype)
    return table[..., :size]


def do_tensors(graph: Graph, do: DoLike, data: Array, rows: Rows) -> tuple[Array, Array, Array]:
    """Return the mask, the levels and the doses. What ``do`` leaves unstated is in the ``data``."""
    size, flags = len(graph.nodes), do.mask if isinstance(do, Do) else do
    levels: Array = np.nan
    if is_tensor(flags):
        if isinstance(flags, SharedVariable) and flags.dtype != "bool":
            _check_flags(flags.get_value())
        mask = _read_tensor("do", flags, graph, rows)
    else:
        numbers = read_conditions(graph, flags if is_symbolic(do) else do)
        mask, levels = (_in_order("do", flags, part, rows) for part in numbers)
    if isinstance(do, Do) and is_tensor(do.values):
        levels = _read_tensor("Do.values", do.values, graph, rows)
    elif isinstance(do, Do) and is_tensor(flags):
        levels = _in_order("Do.values", do.values, read_levels(graph, do.values), rows)
    mask = pt.as_tensor_variable(mask).astype("bool")
    if mask.ndim not in (1, 2) or current_shape(mask)[-1] not in (None, size, len(graph.columns)):
        raise DataError(f"do has shape {current_shape(mask)}, and must be (row, node).")
    unstated = not is_tensor(levels) and not (isinstance(do, Do) and is_tensor(flags))
    levels = levels if is_tensor(levels) else pt.constant(levels, dtype="float64")
    doses = _doses(graph, mask, levels, data)
    if unstated and data is not None and (is_tensor(flags) or _lacks_levels(mask, levels, size)):
        levels = data
    if not levels.ndim or levels.type.broadcastable[-1]:
        levels = levels * np.ones(size)
    return node_part(graph, mask), node_part(graph, levels).astype("float64"), doses


def distinct_masks(mask: Array) -> list[Flags]:
    """Return each distinct set of fixed nodes that a mask now holds."""
    if (flags := current_value(mask)) is None:
        return []
    flags = np.atleast_2d(flags)
    return [flags[rows[0]] for rows in alike_rows(flags) if len(rows)]


def _lacks_levels(mask: Array, levels: Array, size: int) -> bool:
    return bool((np.isnan(levels.data) & current_value(mask))[..., :size].any())


def _doses(graph: Graph, mask: Array, levels: Array, data: Array) -> Array:
    """Take the inputs from ``do`` if it states them all, so that new doses need no new data."""
    inputs = len(graph.inputs)
    if not inputs:
        return pt.constant(np.zeros(0), dtype="float64")
    marked, doses, recorded = (_input_part(graph, table) for table in (mask, levels, data))
    marked = pt.zeros(inputs, dtype="bool") if marked is None else marked
    flags = current_value(marked)
    if doses is None:  # one number stands for every cell that is marked
        level = np.nan if levels.ndim or flags is None else levels
        doses = pt.where(np.False_ if flags is None else marked, level, np.full(inputs, np.nan))
    stated = current_value(doses)
    unknown = np.False_ if stated is None else np.isnan(stated)
    if recorded is not None:
        held = current_value(recorded)
        if _agree(stated, held):  # follow the one that pm.set_data can change, or else do
            doses = doses if constant_value(doses) is None else recorded
        elif unknown.any() or (flags is not None and not flags.all()):
            if flags is not None and stated is not None:
                _check_stated(graph, np.where(flags, stated, np.nan), held)
            doses = recorded
    elif unknown.any():
        never = data is not None and np.atleast_2d(unknown).all(axis=0).any()
        if never or flags is None or (flags & unknown).any():
            raise ModelError(
                f"Neither do nor the data give the values of the inputs {join_labels(graph.inputs)}"
                ". Use gd.Do(mask, values) with the arrays from net.align, or {input: value}."
            )
        doses = pt.where(pt.isnan(doses), 0.0, doses)
    return pt.specify_shape(doses.astype("float64"), (*[None] * (doses.ndim - 1), inputs))


def _input_part(graph: Graph, table: Array) -> Array | None:
    if table is None or not table.ndim or current_shape(table)[-1] != len(graph.columns):
        return None
    return table[..., len(graph.nodes) :]


def _agree(stated: Floats | None, held: Floats | None) -> bool:
    if stated is None or held is None or stated.shape != held.shape:
        return False
    return np.allclose(held, stated, rtol=AGREEMENT, atol=0)


def _check_stated(graph: Graph, stated: Floats, doses: Floats | None) -> None:
    if doses is not None and stated.shape[:-1] in ((), doses.shape[:-1]):
        flags = np.broadcast_to(~np.isnan(stated), doses.shape)
        reconcile(doses, flags, stated, graph.inputs, range(len(doses)))


def _read_tensor(what: str, given: Array, graph: Graph, rows: Rows) -> Array:
    read = read_table(what, given, graph)
    return in_row_order(read, rows) if len(read.shape) == 2 else read.tensor


def _in_order(what: str, table: object, numbers: Array, rows: Rows) -> Array:
    """Put the numbers that were read from a table in the order of the data's rows."""
    index = index_of(table)
    order = find_rows(what, [] if index is None else [index], rows)
    return numbers if order is None or numbers.ndim < 2 else numbers[order]


def _check_flags(mask: Floats) -> None:
    remedy = "A mask says which cells are set; to give their values, use gd.Do(mask, values)."
    if not np.isin(mask, (0, 1)).all():
        raise DataError(f"The pm.Data given as do holds numbers other than 0 and 1. {remedy}")
    if mask.dtype.kind == "f" and not mask.any():
        warn(f"The pm.Data given as do holds only 0.0, so nothing is set. {remedy}", DataWarning)

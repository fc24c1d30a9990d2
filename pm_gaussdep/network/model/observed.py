"""Observed data, interventions and offsets, as the tensors that the distribution takes."""

from collections.abc import Mapping
from itertools import compress

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.column import Categories, as_series
from pm_gaussdep._shared.containers import read_observations, read_table, rows_only
from pm_gaussdep._shared.errors import (
    DataError,
    DataWarning,
    IdentifiabilityWarning,
    ModelError,
    warn,
)
from pm_gaussdep._shared.groups import read_groups
from pm_gaussdep._shared.labels import find_labels, join_labels
from pm_gaussdep._shared.model.tensors import constant_value, current_shape, current_value
from pm_gaussdep._shared.table import Table, has_row_labels
from pm_gaussdep._shared.types import Array, Flags, Floats, ValuesLike
from pm_gaussdep.network.conditions import read_condition
from pm_gaussdep.network.do import AGREEMENT, Do, DoLike, DoReader, Marks
from pm_gaussdep.network.experiment import read_for_fit
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.model.axes import Rows, find_rows, in_row_order, read_columns, read_offset
from pm_gaussdep.network.model.layout import Setting, check_rows
from pm_gaussdep.network.sufficient import alike_rows, families
from pm_gaussdep.network.vetting import (
    checked_families,
    is_recursive,
    open_parameters,
    warn_if_design_open,
    warn_if_open,
)


def is_symbolic(do: DoLike) -> bool:
    """Tell whether any part of ``do`` is a tensor."""
    return any(map(is_tensor, (do.mask, do.values) if isinstance(do, Do) else (do,)))


def index_of(table: Array) -> Rows:
    """Return the labels of the rows of a pandas or xarray table."""
    return read_table(table).index if has_row_labels(table) else None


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
    reader = DoReader(graph.nodes, graph.inputs)
    levels: Array = np.nan
    if is_tensor(flags):
        if isinstance(flags, SharedVariable) and flags.dtype != "bool":
            _check_flags(flags.get_value())
        mask = _read_tensor("do", flags, graph, rows)
    else:
        numbers = reader.read(flags if is_symbolic(do) else do).dense(len(graph.columns))
        mask, levels = (_in_order("do", flags, part, rows) for part in numbers)
    if isinstance(do, Do) and is_tensor(do.values):
        levels = _read_tensor("Do.values", do.values, graph, rows)
    elif isinstance(do, Do) and is_tensor(flags):
        levels = _in_order("Do.values", do.values, reader.read_values(do.values), rows)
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
        Marks.of(flags, stated).fill(doses.astype(float), graph.inputs, range(len(doses)))


def _read_tensor(what: str, given: Array, graph: Graph, rows: Rows) -> Array:
    read = read_columns(what, given, graph)
    return in_row_order(read, rows) if len(read.shape) == 2 else read.tensor


def _in_order(what: str, table: object, numbers: Array, rows: Rows) -> Array:
    """Put the numbers that were read from a table in the order of the data's rows."""
    order = find_rows(what, index_of(table), rows)
    return numbers if order is None or numbers.ndim < 2 else numbers[order]


def _check_flags(mask: Floats) -> None:
    remedy = "A mask says which cells are set; to give their values, use gd.Do(mask, values)."
    if not np.isin(mask, (0, 1)).all():
        raise DataError(f"The pm.Data given as do holds numbers other than 0 and 1. {remedy}")
    if mask.dtype.kind == "f" and not mask.any():
        warn(f"The pm.Data given as do holds only 0.0, so nothing is set. {remedy}", DataWarning)


def read_setting(
    graph: Graph,
    data: Array,
    do: DoLike,
    groups: Array,
    offset: ValuesLike | None,
    labels: Rows = None,
    noisy: bool = False,
) -> Setting:
    """Read and check all that has rows, and put them in the order of the variable's ``labels``."""
    values, table, rows, do = None, None, None, with_tensor_levels(graph, do)
    if is_tensor(data):
        values, rows = _tensor_data(graph, data)
    elif data is not None:
        experiment = read_for_fit(graph, data, None if is_symbolic(do) else do)
        # A constant is a tensor, which PyMC does not try to impute.
        values, table = pt.constant(experiment.values, dtype="float64"), experiment.table
        rows = table.index if table.indexed else None
        do = do if is_symbolic(do) else Do(pt.constant(experiment.mask), values)
    if groups is not None and not is_tensor(groups):
        groups = _read_groups(table, groups)
    if rows is None:
        rows = index_of(do.mask if isinstance(do, Do) else do)
    known = labels if rows is None else rows
    setting = Setting(
        None if values is None else node_part(graph, values),
        *read_offset(graph, offset, groups, known),
        *do_tensors(graph, do, values, known),
    )
    check_rows(setting.observed, setting)
    if values is not None:
        _check_data(graph, values, setting, known, groups is not None, noisy)
    order = find_rows("dims", labels, rows)
    return setting if order is None else setting.take(np.argsort(order))


def _read_groups(table: Table | None, groups: Array) -> Categories:
    """Read the groups. One categorical column keeps its unused levels, which may have offsets."""
    if table is None:
        table = rows_only(as_series(groups, "groups").index, indexed=False)
    found, columns = read_groups(table, groups), table.vectors(groups, "groups")
    if len(columns) == 1 and (declared := columns[0].declared_levels):
        return Categories(find_labels(declared, found.levels)[found.codes], declared)
    return found


def _tensor_data(graph: Graph, data: Array) -> tuple[Array, Rows]:
    read = read_columns("observed", data, graph)
    if len(read.shape) != 2 or read.shape[1] not in (None, len(graph.nodes), len(graph.columns)):
        inputs = f", and then for the input {join_labels(graph.inputs)}" * bool(graph.inputs)
        raise DataError(
            f"observed has shape {read.shape} and needs one column for each of the "
            f"{len(graph.nodes)} nodes{inputs}. Give pm.Data the values from net.align."
        )
    return read.tensor, read.labels[0]


def _check_data(
    graph: Graph, table: Array, setting: Setting, index: Rows, grouped: bool, noisy: bool
) -> None:
    """Look for rows that are not observations, and for parameters that the data leave open."""
    values, flags, doses = map(current_value, (table, setting.mask, setting.doses))
    if values is None or flags is None:
        return
    size = len(graph.nodes)
    if values.shape[1] < len(graph.columns):
        if doses is None:
            return
        values = np.hstack([values, np.broadcast_to(doses, (len(values), len(graph.inputs)))])
    index = range(len(values)) if index is None or len(index) != len(values) else index
    mask = np.ones(values.shape, dtype=bool)
    mask[:, :size] = flags
    is_final = all(constant_value(part) is not None for part in (table, setting.mask))
    if not is_final:  # a constant was read as a table already
        values = read_observations(values).numbers(range(values.shape[1]), allow_missing=True)
    if graph.inputs and doses is not None:
        Marks.of(mask[:, size:], doses).fill(values[:, size:].copy(), graph.inputs, index)
    groups = current_value(setting.groups) if grouped else None
    if setting.groups.ndim and groups is None:  # an offset for each row can explain any row
        summaries = list(families(graph.edge_table, values, mask[:, :size]))
    else:
        summaries = checked_families(graph, values, mask, index, noisy=noisy, groups=groups)
    if not is_final:  # pm.Data may hold placeholders
        return
    if empty := list(compress(graph.nodes, np.isnan(values).all(axis=0))):
        warn(
            f"Every value of {join_labels(empty)} is missing. Such a node is latent, and its "
            "scale and sign are set by the prior alone.",
            IdentifiabilityWarning,
        )
        return
    if groups is not None:
        summaries = list(families(graph.edge_table, values, mask[:, :size]))
    if is_recursive(graph, noisy) or open_parameters(graph, summaries, mask):
        warn_if_open(graph, summaries, mask)
    else:
        warn_if_design_open(graph, values, mask, noisy)

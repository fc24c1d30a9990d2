"""Observed data, interventions and offsets, as the tensors that the distribution takes."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.column import Categories
from pm_gaussdep._shared.containers import read_observations, read_table
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.model.tensors import Labelled, constant_value, current_shape, current_value
from pm_gaussdep._shared.table import has_row_labels
from pm_gaussdep._shared.types import Array, Floats, ValuesLike
from pm_gaussdep.network.conditions import read_condition
from pm_gaussdep.network.do import AGREEMENT, Do, DoLike, DoReader, Marks
from pm_gaussdep.network.experiment import Sample, read_every_group, read_for_fit
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.model.axes import Rows, find_rows, in_row_order, match_groups, read_columns
from pm_gaussdep.network.model.layout import RVInputs, check_rows
from pm_gaussdep.network.moments import check_equilibrium
from pm_gaussdep.network.readings import Readings, Readout, read_readings, refuse_undeclared
from pm_gaussdep.network.sem import SEM, parameters_of
from pm_gaussdep.network.sufficient import families
from pm_gaussdep.network.vetting import checked_families, warn_if_open


def is_symbolic(do: DoLike) -> bool:
    """Tell whether any part of ``do`` is a tensor."""
    return any(map(is_tensor, (do.mask, do.values) if isinstance(do, Do) else (do,)))


def index_of(table: Array) -> Rows:
    """Return the labels of the rows of a pandas or xarray table."""
    return read_table(table).index if has_row_labels(table) else None


def with_tensor_levels(graph: Graph, do: DoLike) -> DoLike:
    """Return one condition that holds a tensor, such as a dose in ``pm.Data``, as a `Do`."""
    do = graph.encode(do) if isinstance(do, Mapping) else do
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


def _lacks_levels(mask: Array, levels: Array, size: int) -> bool:
    return bool((np.isnan(levels.data) & current_value(mask))[..., :size].any())


def _doses(graph: Graph, mask: Array, levels: Array, data: Array) -> Array:
    """Take the inputs from a ``do`` that states them all and can change, or else from the data."""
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
        if flags is not None and stated is not None:
            _check_stated(graph, np.where(flags, stated, np.nan), held)
        complete = not unknown.any() and (flags is None or flags.all() or _agree(stated, held))
        doses = doses if complete and constant_value(doses) is None else recorded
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
        raise DataError(f"The pm.Data given as do holds only 0.0, which sets nothing. {remedy}")


def read_inputs(
    sem: SEM,
    noise: Array,
    data: Array,
    do: DoLike,
    groups: Array,
    offset: ValuesLike | None,
    readings: Readings | None,
    labels: Rows = None,
) -> tuple[Array | None, RVInputs]:
    """Return any readings and the variable's inputs, checked and with rows in the order ``labels``.

    ``noise`` stands for the SEM's ``measurement_sigma``.
    """
    graph = sem._graph
    if graph.lags and data is None:
        raise ModelError("A lagged network's rows need observed= for their past. Use sem.simulate.")
    values, table, rows, do = None, None, None, with_tensor_levels(graph, do)
    depth: Array = getattr(readings, "depth", None)
    if readings is not None and is_tensor(depth):
        readings = replace(readings, depth=1)
    if data is None or is_tensor(data):
        readout = read_readings(readings, graph.nodes)
        values, rows = (None, None) if data is None else _tensor_data(graph, data)
    else:
        table = read_table(data)
        sample = read_for_fit(graph, table, None if is_symbolic(do) else do, None, readings)
        # A constant is a tensor, which PyMC does not try to impute.
        values, readout = pt.constant(sample.values, dtype="float64"), sample.readout
        rows = table.index if table.indexed else None
        do = do if is_symbolic(do) else Do(pt.constant(sample.mask), values)
    if groups is not None and not is_tensor(groups):
        groups = read_every_group(table, groups)
    if rows is None:
        rows = index_of(do.mask if isinstance(do, Do) else do)
    known = labels if rows is None else rows
    if is_tensor(depth):
        depth = in_row_order(Labelled.read("depth", depth), known) if depth.ndim else depth
    else:  # one number suits any rows that are to be predicted
        depth = readout.depth if np.ptp(readout.depth) else readout.depth.flat[0]
    by_group = groups is not None and (offset is None or data is not None)
    *offsets, models = match_groups(graph, offset, groups, known, _batches(sem) if by_group else [])
    given = *parameters_of(sem)[:3], noise, sem.correlations
    parameters = [pt.as_tensor(part).astype("float64") for part in given]
    cells = *do_tensors(graph, do, values, known), pt.as_tensor(depth).astype("float64")
    tables = readout.limits, graph.edge_table[:2], graph.link_table, graph.order
    inputs = _with_group_axis(RVInputs._make([*parameters, *offsets, *cells, *tables]), models)
    check_rows(observed := None if values is None else node_part(graph, values), inputs)
    graph.check_size(inputs.by_group or not inputs.is_direct)
    if graph.has_loops and not parameters_of(sem).is_batch:
        weights, flags = constant_value(parameters[1]), current_value(inputs.mask)
        if weights is not None and flags is not None:
            check_equilibrium(graph, weights, np.atleast_2d(flags))
    if values is not None:
        declared = readings is not None or bool(readout.counted.any())
        _check_data(sem, values, inputs, known, groups is not None, declared)
    if (order := find_rows("dims", labels, rows)) is None:
        return observed, inputs
    return None if observed is None else observed[np.argsort(order)], inputs.take(np.argsort(order))


def _batches(sem: SEM) -> list[Labelled]:
    """Return what is declared about the leading axes of a SEM's parameters, if they have any."""
    if sem._axes or not parameters_of(sem).is_batch:
        return sem._axes
    if sem._batch is None:
        return [Labelled.read("the SEM", parameters_of(sem).batch_zeros()[..., None])]
    return [Labelled.read("the SEM", (0.0 * sem._batch).expand_dims("own", -1))]


def _with_group_axis(inputs: RVInputs, models: Array) -> RVInputs:
    """Put the parameters of each group's model in order, or set a batch apart from the rows."""
    (intercepts, *vectors), offset = inputs[:5], inputs.offset
    if models is None:
        if inputs.by_row():
            intercepts, *vectors = (v[..., None, :] if v.ndim > 1 else v for v in inputs[:5])
        vectors = [v[..., None, :] for v in vectors]
    else:
        vectors = [v[models] if v.ndim > 1 else v[None] for v in vectors]
        if intercepts.ndim > 1:
            intercepts, offset = pt.zeros(inputs.size), offset + intercepts[models]
    return RVInputs._make([intercepts, *vectors, offset, *inputs[6:]])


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
    sem: SEM, table: Array, inputs: RVInputs, index: Rows, grouped: bool, declared: bool
) -> None:
    """Look for rows that are not observations, and for parameters that the data leave open."""
    parts = table, inputs.mask, inputs.doses, inputs.depth
    values, flags, doses, depth = map(current_value, parts)
    if values is None or flags is None or doses is None or depth is None:
        return
    graph, size = sem._graph, len(sem.nodes)
    values = np.hstack([values[:, :size], np.broadcast_to(doses, (len(values), len(graph.inputs)))])
    index = range(len(values)) if index is None or len(index) != len(values) else index
    mask = np.ones(values.shape, dtype=bool)
    mask[:, :size] = flags
    is_final = all(constant_value(part) is not None for part in (table, inputs.mask))
    if not is_final:  # a constant was read as a table already
        values = read_observations(values).numbers(range(values.shape[1]), allow_missing=True)
    readout = Readout.of(inputs.limits, np.broadcast_to(depth, len(values)))
    if declared and not is_final:
        readout.checked(values, mask, graph.nodes, index)
    codes = current_value(inputs.groups) if grouped else None
    groups = Categories(np.zeros(len(values), dtype=np.int64) if codes is None else codes, [])
    sample = Sample(values, mask, groups, index, readout, declared)
    # An offset for each row can explain any row, and so can weights that vary.
    shared = all(part.ndim == 1 for part in parameters_of(sem)[1:])
    if shared and (codes is not None or not inputs.groups.ndim):
        checked_families(graph, sample)
    elif not declared:
        refuse_undeclared(values, mask, graph.nodes)
    if is_final:  # pm.Data may hold placeholders
        summaries = list(families(graph.edge_table, sample.levels, mask[:, :size]))
        warn_if_open(graph, summaries, sample)

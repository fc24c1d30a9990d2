"""Observed data, interventions and offsets, as the tensors that the distribution takes."""

from itertools import compress

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import DataError, IdentifiabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.model.values import constant_value, current_value
from pm_gaussdep._shared.tables.columns import real_array
from pm_gaussdep._shared.tables.frames import as_frame, check_same_index
from pm_gaussdep._shared.tables.rows import refuse_covariance
from pm_gaussdep._shared.types import Array, ValuesLike
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.core.sufficient import families
from pm_gaussdep.network.inputs.data import (
    check_inputs,
    data_frame,
    read_data,
    refuse_constant_inputs,
)
from pm_gaussdep.network.inputs.do import (
    Do,
    DoLike,
    reconcile,
)
from pm_gaussdep.network.inputs.identification import (
    open_parameters,
    warn_if_design_open,
    warn_if_open,
)
from pm_gaussdep.network.inputs.rows import checked_families, is_recursive
from pm_gaussdep.network.model.axes import Rows, find_rows, read_table
from pm_gaussdep.network.model.do import (
    do_tensors,
    index_of,
    is_symbolic,
    node_part,
    with_tensor_levels,
)
from pm_gaussdep.network.model.layout import Setting
from pm_gaussdep.network.model.lengths import check_rows
from pm_gaussdep.network.model.offsets import group_vector, read_offset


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
    table, frame, rows, do = None, None, None, with_tensor_levels(graph, do)
    if is_tensor(data):
        table, rows = _tensor_data(graph, data)
    elif data is not None:
        frame = data_frame(graph, data, also=[] if is_tensor(groups) else [groups])
        refuse_covariance(frame)
        if groups is not None and not is_tensor(groups):
            by_position = frame is not data and isinstance(groups, pd.Series)
            groups = group_vector(frame, pd.Series(groups).array if by_position else groups)
        elif groups is None and isinstance(offset, pd.DataFrame) and frame is data:
            check_same_index(frame, offset if len(offset) == len(frame) else offset.T, "offset")
        values, mask, _ = read_data(graph, data, None if is_symbolic(do) else do, frame)
        refuse_constant_inputs(graph, values)
        # A constant is a tensor, which PyMC does not try to impute.
        table, rows = pt.constant(values, dtype="float64"), index_of(data)
        do = do if is_symbolic(do) else Do(pt.constant(mask), table)
    if rows is None:
        rows = index_of(do.mask if isinstance(do, Do) else do)
    known = labels if rows is None else rows
    setting = Setting(
        None if table is None else node_part(graph, table),
        *read_offset(graph, offset, groups, known),
        *do_tensors(graph, do, table, known),
    )
    check_rows(setting.observed, setting)
    if table is not None:
        _check_data(graph, table, setting, known if frame is None else frame.index, groups, noisy)
    order = None if labels is None else find_rows("dims", [labels], rows)
    return setting if order is None else setting.take(np.argsort(order))


def _tensor_data(graph: Graph, data: Array) -> tuple[Array, Rows]:
    read = read_table("observed", data, graph)
    if len(read.shape) != 2 or read.shape[1] not in (None, len(graph.nodes), len(graph.columns)):
        inputs = f", and then for the input {join_labels(graph.inputs)}" * bool(graph.inputs)
        raise DataError(
            f"observed has shape {read.shape} and needs one column for each of the "
            f"{len(graph.nodes)} nodes{inputs}. Give pm.Data the values from net.align."
        )
    return read.tensor, read.coordinate(0)


def _check_data(
    graph: Graph, table: Array, setting: Setting, index: Rows, grouping: object, noisy: bool
) -> None:
    """Look for rows that are not observations, and for parameters that the data leave open."""
    values, flags, doses = map(current_value, (table, setting.mask, setting.doses))
    if values is None or flags is None:
        return
    values, size = real_array("observed", values), len(graph.nodes)
    if values.shape[1] < len(graph.columns):
        if doses is None:
            return
        values = np.hstack([values, np.broadcast_to(doses, (len(values), len(graph.inputs)))])
    index = range(len(values)) if index is None or len(index) != len(values) else index
    mask = np.ones(values.shape, dtype=bool)
    mask[:, :size] = flags
    if graph.inputs and doses is not None:
        check_inputs(graph, values[:, size:], index)
        reconcile(values[:, size:], mask[:, size:], doses, graph.inputs, index)
    is_final = all(constant_value(part) is not None for part in (table, setting.mask))
    if not is_final:
        refuse_covariance(as_frame(values))
    groups = None if grouping is None else current_value(setting.groups)
    unknown = bool(setting.groups.ndim) and groups is None
    summaries = checked_families(
        graph, values, mask, index, noisy=noisy, groups=groups, only_totals=unknown
    )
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

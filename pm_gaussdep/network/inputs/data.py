"""Reading the data of a network that may have inputs and hidden causes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.labels import join_labels, label_index
from pm_gaussdep._shared.tables.columns import numeric_matrix, real_array
from pm_gaussdep._shared.tables.frames import require_columns
from pm_gaussdep._shared.tables.rows import refuse_covariance
from pm_gaussdep._shared.types import Array, Flags, Floats, TableLike
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.inputs.do import (
    Do,
    DoLike,
    is_bare_array,
    is_labelled,
    node_frame,
    read_do,
    read_experiment,
)


class Data(NamedTuple):
    """Values and a mask with the columns `Graph.columns`, and the table that they came from."""

    #: NaN where a reading is missing.
    values: Floats
    #: True where a node was set, and for every input.
    mask: Flags
    frame: pd.DataFrame


def data_frame(graph: Graph, data: Array, also: Sequence[object] = ()) -> pd.DataFrame:
    """Return the data as pandas, if each input has a column and no hidden cause has."""
    if graph.inputs and not is_labelled(data) and np.shape(data)[1:] == (len(graph.nodes),):
        raise DataError(
            f"The data have no column for the input {join_labels(graph.inputs)}. An array needs "
            "the nodes and then the inputs; or give a table with column labels."
        )
    frame = node_frame(graph.columns, data, also=also)
    if seen := [cause for cause in graph.hidden if cause in frame.columns]:
        raise DataError(
            f"The hidden cause {join_labels(seen)} has a column in the data. If it was measured, "
            "make it a node or an input. Otherwise drop the column, or rename the cause."
        )
    if graph.inputs:
        require_columns(frame, [k for k in graph.inputs if k not in frame], "column for the input")
    return frame


def read_for_fit(graph: Graph, data: TableLike, do: DoLike) -> Data:
    """Return `read_data`, refusing a table that cannot be observations of the network."""
    refuse_covariance(frame := data_frame(graph, data))
    found = read_data(graph, data, do, frame)
    refuse_constant_inputs(graph, found.values)
    return found


def read_data(
    graph: Graph, data: TableLike, do: DoLike = None, frame: pd.DataFrame | None = None
) -> Data:
    """Read a table and its interventions. ``frame`` is its `data_frame`, if that is at hand."""
    frame = data_frame(graph, data) if frame is None else frame
    values, mask = read_experiment(graph.columns, data, _widen(graph, do), frame)
    size = len(graph.nodes)
    check_inputs(graph, values[:, size:], frame.index)
    mask[:, size:] = True
    return Data(values, mask, frame)


def check_inputs(graph: Graph, doses: Floats, index: Array = None) -> None:
    """Refuse missing cells in the columns of the inputs."""
    if np.isnan(doses).any():
        for label, column in zip(graph.inputs, doses.T, strict=True):
            remedy = "An input is chosen and has no distribution: fill in 0 where it was not given."
            table = pd.DataFrame(column, index, label_index([label]))
            numeric_matrix(table, [label], missing_remedy=remedy)


def refuse_constant_inputs(graph: Graph, values: Floats) -> None:
    """Refuse data to be fitted in which an input never changes."""
    doses = values[:, len(graph.nodes) :]
    if flat := [k for k, column in zip(graph.inputs, doses.T, strict=True) if not np.ptp(column)]:
        raise DataError(
            f"The input {join_labels(flat)} is constant in the data, so its weights cannot be "
            "told from the intercepts. Add rows with another value, or remove it from the network."
        )


def read_conditions(graph: Graph, do: DoLike) -> tuple[Flags, Floats]:
    """Return `read_do` over `Graph.columns`. Inputs that `Do.values` holds count as set."""
    do = _widen(graph, do)
    mask, stated = read_do(graph.columns, do)
    if graph.inputs and isinstance(do, Do) and np.ndim(stated) and not np.isscalar(do.values):
        doses = np.broadcast_to(read_levels(graph, do.values), mask.shape)[..., len(graph.nodes) :]
        mask[..., len(graph.nodes) :] |= ~np.isnan(doses)
        stated[..., len(graph.nodes) :] = doses
    return mask, stated


def read_levels(graph: Graph, values: Array) -> Floats:
    """Return `Do.values` as numbers, with NaN for an input that they leave out."""
    if not is_labelled(values):
        return _pad(graph, real_array("Do.values", values), np.nan)
    frame = node_frame(graph.columns, values, "Do.values")
    return np.column_stack(
        [
            numeric_matrix(frame, [k], allow_missing=True) if k in frame else [np.nan] * len(frame)
            for k in graph.columns
        ]
    )


def _widen(graph: Graph, do: Array) -> DoLike:
    """Give arrays that cover only the nodes a column for each input."""
    if not graph.inputs:
        return do
    if isinstance(do, Do):
        values = do.values if is_labelled(do.values) else read_levels(graph, do.values)
        return Do(_widen(graph, do.mask), values)
    return _pad(graph, real_array("do", do), 0.0) if is_bare_array(do) else do


def _pad(graph: Graph, array: Floats, filler: float) -> Floats:
    if array.shape[-1:] != (len(graph.nodes),):
        return array
    return np.concatenate([array, np.full((*array.shape[:-1], len(graph.inputs)), filler)], axis=-1)

"""Observed data and their interventions, as the tensors that the distribution takes."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.compile import SharedVariable

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import DataError, DataWarning, IdentifiabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.model.values import current_shape
from pm_gaussdep._shared.types import Array, Floats, TableLike
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.core.sufficient import families
from pm_gaussdep.network.inputs.do import Do, DoLike, read_do, read_experiment
from pm_gaussdep.network.inputs.identification import warn_if_open
from pm_gaussdep.network.inputs.parameters import read_tensor


def is_symbolic(do: DoLike) -> bool:
    """Tell whether any part of ``do`` is a tensor."""
    return any(map(is_tensor, (do.mask, do.values) if isinstance(do, Do) else (do,)))


def do_tensors(graph: Graph, do: DoLike) -> tuple[Array, Array]:
    """Return the mask and the stated values of any form of ``do``, as tensors of one shape."""
    mask: Array
    levels: Array
    if not is_symbolic(do):
        mask, levels = read_do(graph.nodes, do)
    else:
        mask, levels = (do.mask, do.values) if isinstance(do, Do) else (do, np.nan)
        if is_tensor(mask):
            read_tensor("do", mask, graph.nodes)
            if isinstance(mask, SharedVariable) and mask.dtype != "bool":
                _check_flags(mask.get_value())
        else:
            mask = read_do(graph.nodes, mask)[0]
        if isinstance(levels, pd.DataFrame):
            levels = read_experiment(graph.nodes, levels)[0]
        elif is_tensor(levels):
            read_tensor("Do.values", levels, graph.nodes)
    mask, levels = pt.as_tensor_variable(mask), pt.as_tensor_variable(levels).astype("float64")
    if mask.ndim not in (1, 2) or current_shape(mask)[-1] not in (None, len(graph.nodes)):
        raise DataError(f"do has shape {current_shape(mask)}, and must be (row, node).")
    mask, levels = pt.broadcast_arrays(mask.astype("bool"), levels)
    return mask, levels


def with_values(graph: Graph, do: DoLike, observed: Array) -> DoLike:
    """Return ``do`` with the values that it leaves unstated read from the data."""
    if isinstance(do, Do) or do is None:
        return do
    if is_tensor(do):
        return Do(do, observed)
    mask, stated = read_do(graph.nodes, do)
    return Do(mask, observed if np.isnan(stated[mask]).any() else stated)


def read_observed(
    graph: Graph, data: TableLike, do: DoLike, frame: pd.DataFrame
) -> tuple[Array, DoLike]:
    """Return checked data as a constant, which PyMC does not try to impute, and their ``do``."""
    if is_symbolic(do):
        observed = pt.constant(read_experiment(graph.nodes, data, None, frame)[0], dtype="float64")
        return observed, with_values(graph, do, observed)
    values, mask = read_experiment(graph.nodes, data, do, frame)
    if empty := [n for n, gaps in zip(graph.nodes, np.isnan(values).T, strict=True) if gaps.all()]:
        warn(
            f"Every value of {join_labels(empty)} is missing. Such a node is latent, and its "
            "scale and sign are set by the prior alone.",
            IdentifiabilityWarning,
        )
    else:
        warn_if_open(graph, list(families(graph.edge_table, values, mask)), mask)
    return pt.constant(values, dtype="float64"), Do(mask, values)


def _check_flags(mask: Floats) -> None:
    remedy = "A mask says which cells are set; to give their values, use gd.Do(mask, values)."
    if not np.isin(mask, (0, 1)).all():
        raise DataError(f"The pm.Data given as do holds numbers other than 0 and 1. {remedy}")
    if mask.dtype.kind == "f" and not mask.any():
        warn(f"The pm.Data given as do holds only 0.0, so nothing is set. {remedy}", DataWarning)

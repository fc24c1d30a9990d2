"""Which cells of a data set were set by the experimenter, and to what."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import DataError, DataWarning, ModelError, warn
from pm_gaussdep._shared.labels import join_labels, label_index, plain, suggest
from pm_gaussdep._shared.tables.columns import numeric_matrix, real_array
from pm_gaussdep._shared.tables.frames import as_frame, check_same_index
from pm_gaussdep._shared.types import Flags, Floats, TableLike
from pm_gaussdep.network.do import Do, DoLike, Levels

#: A recorded value agrees with the one that was set to this relative precision, that of float32.
AGREEMENT = 1e-6

WITH_INDEX = (pd.DataFrame, pd.Series, xr.Dataset, xr.DataArray)


def is_labelled(table: object) -> bool:
    """Tell whether a table has column labels, which an array does not."""
    if isinstance(table, xr.DataArray):
        return table.ndim == 2 and table.dims[1] in table.coords
    if isinstance(table, np.ndarray):
        return table.dtype.names is not None
    if isinstance(table, list | tuple):
        return bool(table) and isinstance(table[0], Mapping)
    return not np.isscalar(table)


def node_frame(
    nodes: Sequence[Hashable],
    table: TableLike,
    what: str = "data",
    frame: pd.DataFrame | None = None,
    also: Sequence[object] | None = (),
) -> pd.DataFrame:
    """Return a table as pandas, taking the columns of an array to be ``nodes``, in order.

    Only the nodes and the columns that ``also`` names are converted; ``None`` stands for all.
    """
    if frame is None:  # the caller may have converted it
        frame = as_frame(table, what, used=() if also is None else [*nodes, *also])
    if not is_labelled(table):
        if frame.shape[1] != len(nodes):
            raise DataError(
                f"{what} has {frame.shape[1]} unlabelled columns, but there are {len(nodes)} "
                f"nodes ({join_labels(nodes)}). Give a table with column labels."
            )
        return frame.set_axis(label_index(nodes), axis=1)
    # Coordinates hold labels of mixed type as text, and so do the columns of a Polars table.
    as_text = {str(node): node for node in nodes if node not in frame.columns}
    return frame if isinstance(table, pd.DataFrame) else frame.rename(columns=as_text)


def read_experiment(
    nodes: Sequence[Hashable], data: TableLike, do: DoLike = None, frame: pd.DataFrame | None = None
) -> tuple[Floats, Flags]:
    """Return the values (NaN where missing) and the mask of set cells, ordered as ``nodes``.

    ``frame`` is the `node_frame` of the data, if the caller has made it already.
    """
    frame = node_frame(nodes, data) if frame is None else frame
    values = numeric_matrix(frame, nodes, allow_missing=True, role="column for the node")
    mask, stated = read_do(nodes, do, frame, check_index=isinstance(data, WITH_INDEX))
    if np.ndim(mask) == 2 and is_bare_array(do):
        present = [label for label in frame.columns if label in set(nodes)]
        if present != list(nodes):
            raise DataError(
                "do has no column labels, and the data's columns are not in node order, so it is "
                "unclear which order it follows. Give do as a DataFrame, or both as net.align does."
            )
    if not is_labelled(data):
        _check_array_order(nodes, do)
    mask = np.broadcast_to(mask, values.shape).copy()
    return reconcile(values, mask, stated, nodes, frame.index), mask


def _check_array_order(nodes: Sequence[Hashable], do: DoLike) -> None:
    """Look for signs that an array's columns are not in node order, as they are taken to be."""
    remedy = f"Label the data: pd.DataFrame(data, columns=...). The nodes are {join_labels(nodes)}."
    if isinstance(do, pd.DataFrame) and set(do.columns) == set(nodes):
        if list(do.columns) != list(nodes):
            raise DataError(
                "The data have no column labels, and the columns of do are not in node order, so "
                f"it is unclear which order the data follow. {remedy}"
            )
    elif list(nodes) != list(range(len(nodes))) and set(nodes) == set(range(len(nodes))):
        message = "An array's columns are read in node order, so column i is not node i."
        warn(f"{message} {remedy}", DataWarning)


def reconcile(
    values: Floats,
    mask: Flags,
    stated: Floats,
    nodes: Sequence[Hashable],
    rows: Sequence[Hashable],
) -> Floats:
    """Return the data with set cells filled in from ``stated``, refusing any disagreement."""
    stated = np.broadcast_to(stated, values.shape)
    clash = mask & (np.abs(values - stated) > AGREEMENT * np.abs(stated))
    if clash.any():
        row, node = np.argwhere(clash)[0]
        raise DataError(
            f"do sets {nodes[node]!r} to {stated[row, node]} in row {plain(rows[row])!r}, but the "
            f"data hold {values[row, node]}. Correct one. Values are read from the data only if "
            "do is a boolean table given together with them."
        )
    values = np.where(mask & np.isnan(values), stated, values)
    if (unknown := mask & np.isnan(values)).any():
        row, node = np.argwhere(unknown)[0]
        raise DataError(
            f"{nodes[node]!r} was set in row {plain(rows[row])!r}, but its value is missing. A "
            "value that was set has no distribution to average over: fill it in or drop the row."
        )
    return values


def read_do(
    nodes: Sequence[Hashable], do: Any, frame: pd.DataFrame | None = None, check_index: bool = True
) -> tuple[Flags, Floats]:
    """Return the mask and the stated values (NaN if not stated) of any form of ``do``.

    Their shape is ``(node,)`` for one condition and otherwise ``(row, node)``, with the rows of
    the data ``frame`` if there is one.
    """
    source: Any = do.mask if isinstance(do, Do) else do
    if is_tensor(source) or is_tensor(getattr(do, "values", None)):
        raise ModelError("This needs do as numbers, not as pm.Data; use its .get_value().")
    if source is None:
        source = {}
    if isinstance(source, Mapping) and all(np.ndim(value) == 0 for value in source.values()):
        return tuple(part[0] for part in _from_conditions(nodes, [source], frame))

    if is_bare_array(source) and np.shape(source) == (len(nodes),):
        mask = _from_table(nodes, [source], frame)[0]
    else:
        by_row = isinstance(source, list | tuple | pd.Series | np.ndarray) and all(
            row is None or isinstance(row, Mapping) for row in source
        )
        if frame is not None:
            rows = source if by_row else as_frame(source, "do")
            indexed = check_index and isinstance(source, WITH_INDEX)
            check_same_index(frame, rows if indexed else range(len(rows)), "do")
        if by_row:
            return _from_conditions(nodes, source, frame)
        mask = _from_table(nodes, source, frame)
    stated = _stated_values(nodes, do, mask) if isinstance(do, Do) else np.nan
    return mask, np.where(mask, stated, np.nan)


def is_bare_array(do: object) -> bool:
    """Tell whether ``do`` is a mask with no labels."""
    if not isinstance(do, np.ndarray | list | tuple) or not len(do):
        return False
    return not (do[0] is None or isinstance(do[0], Mapping) or is_labelled(do))


def _stated_values(nodes: Sequence[Hashable], do: Do, mask: Flags) -> Floats:
    if not is_labelled(do.values):
        values = real_array("Do.values", do.values)
    else:
        table = node_frame(nodes, do.values, "Do.values")
        if isinstance(do.mask, pd.DataFrame):
            check_same_index(do.mask, table, "Do.values")
        used = np.flatnonzero(np.atleast_2d(mask).any(axis=0)).tolist()
        values = np.full((len(table), len(nodes)), np.nan)
        values[:, used] = numeric_matrix(table, [nodes[j] for j in used], allow_missing=True)
    try:
        values = np.broadcast_to(values, mask.shape)
    except ValueError:
        raise DataError(
            f"Do.values has shape {values.shape} and Do.mask {mask.shape}; they must match."
        ) from None
    if np.isinf(values[mask]).any():
        raise DataError("Do.values must be finite wherever Do.mask is true.")
    return values


def _from_conditions(
    nodes: Sequence[Hashable], conditions: Sequence[Levels | None], frame: pd.DataFrame | None
) -> tuple[Flags, Floats]:
    position = {node: j for j, node in enumerate(nodes)}
    stated = np.full((len(conditions), len(nodes)), np.nan)
    outside: dict[Hashable, None] = {}
    for row, condition in enumerate(conditions):
        for node, value in (condition or {}).items():
            if node in position:
                stated[row, position[node]] = check_level(node, value)
            else:
                outside[node] = None
    _check_outside(list(outside), nodes, frame)
    return ~np.isnan(stated), stated


def check_level(node: Hashable, value: object) -> Floats:
    """Return the value or values to which ``node`` is set, if they are finite numbers."""
    masked = any(map(np.ma.is_masked, value if isinstance(value, list | tuple) else [value]))
    level = np.asarray(np.nan if masked else value)
    if level.dtype.kind not in "iuf" or not np.isfinite(level).all():
        raise ModelError(
            f"do must set {plain(node)!r} to a finite number, as in {{{plain(node)!r}: 0.0}}, "
            f"not to {value!r}."
        )
    return level.astype(float)


def _from_table(nodes: Sequence[Hashable], table: TableLike, frame: pd.DataFrame | None) -> Flags:
    flags = node_frame(nodes, table, "do", also=None)
    marks = numeric_matrix(flags, list(flags.columns), missing_remedy="do must be True or False.")
    if (odd := (marks != 0) & (marks != 1)).any():
        row, column = np.argwhere(odd)[0]
        raise DataError(
            f"A do table holds True or False, but has {marks[row, column]} in column "
            f"{plain(flags.columns[column])!r}, row {plain(flags.index[row])!r}. To give values, "
            "use gd.Do(mask, values) or one {node: value} for each row."
        )
    position = {node: j for j, node in enumerate(nodes)}
    mask = np.zeros((len(flags), len(nodes)), dtype=bool)
    outside = []
    for label, column in zip(flags.columns, marks.T, strict=True):
        if label in position:
            mask[:, position[label]] = column
        elif column.any():
            outside.append(label)
    _check_outside(outside, nodes, frame)
    return mask


def _check_outside(
    targets: list[Hashable], nodes: Sequence[Hashable], frame: pd.DataFrame | None
) -> None:
    """Refuse targets that are not nodes, or only warn if they were at least measured."""
    for target in targets:
        if frame is None or target not in frame.columns:
            raise ModelError(
                f"Unknown intervention target {plain(target)!r}.{suggest(target, nodes)} "
                f"The nodes are {join_labels(nodes, 12)}."
            )
    if targets:
        warn(
            f"do sets {join_labels(targets)}, outside the network, and those interventions are "
            "ignored. If they can reach a node, add them to the graph or drop their rows.",
            DataWarning,
        )

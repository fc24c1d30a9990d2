"""Which cells of a data set were set by the experimenter, and to what."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import DataError, DataWarning, ModelError, warn
from pm_gaussdep._shared.labels import as_labels, join_labels, label_index, plain, suggest, tidy
from pm_gaussdep._shared.tables.columns import check_no_empty_rows, factorize, numeric_matrix
from pm_gaussdep._shared.tables.frames import as_column, as_frame, check_same_index, require_columns

#: A recorded value agrees with the one that was set to this relative precision, that of float32.
AGREEMENT = 1e-6

_WITH_INDEX = (pd.DataFrame, pd.Series, xr.Dataset, xr.DataArray)


@dataclass(frozen=True, eq=False)
class Do:
    """Interventions with their values: the form for drawing with no observed data.

    Parameters
    ----------
    mask : array, table or pm.Data, shape (row, node)
        True where a cell is set.
    values : array, table or pm.Data, broadcastable to ``mask``
        The value of each cell that is set. The other cells are ignored.

    Notes
    -----
    Arrays and ``pm.Data`` are in the order of ``net.nodes``, as `Network.align` returns them.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> do = gd.Do(mask=[[True, False], [False, False]], values=0.0)
    >>> gd.Network([("a", "b")]).align([[0.0, 1.0], [2.0, 3.0]], do)[1].tolist()
    [[True, False], [False, False]]
    """

    mask: Any
    values: Any


def interventions(data: Any, condition: Any, targets: Mapping[Any, Any]) -> pd.DataFrame:
    """Mark the cells that were set, from a column that names each row's condition.

    Parameters
    ----------
    data : table
    condition : label or vector
        The column of conditions, or one condition for each row.
    targets : mapping
        From a condition to the column, or list of columns, that it sets. Conditions that are left
        out are observational.

    Returns
    -------
    pandas.DataFrame
        Boolean, with the index of ``data`` and all its columns but ``condition``.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> data = {"line": ["wt", "ko"], "a": [1.2, 0.0], "b": [0.7, 0.1]}
    >>> gd.interventions(data, "line", {"ko": ["a"]})
           a      b
    0  False  False
    1   True  False
    """
    frame = as_frame(data)
    column = as_column(condition, frame, "condition")
    check_no_empty_rows(frame)
    codes, levels = factorize(column, "the condition")
    by_label = isinstance(condition, Hashable) and condition in frame.columns
    columns = frame.columns.drop([condition]) if by_label else frame.columns
    mask = np.zeros((len(frame), len(columns)), dtype=bool)
    unlisted = {
        tidy(level).casefold().rstrip("."): level for level in levels if level not in targets
    }
    for level, nodes in targets.items():
        if level not in levels:
            raise DataError(
                f"Unknown condition {plain(level)!r}: no row has it.{suggest(level, levels)} "
                f"The conditions are {join_labels(levels, 12)}."
            )
        if (key := tidy(level).casefold()) in unlisted:
            raise DataError(
                f"Some rows have the condition {unlisted[key]!r}, which differs from {level!r} "
                "only in letter case, a stray space or a dot, and would count as observational. "
                "Correct them, or list that condition too, with [] if it sets nothing."
            )
        rows = np.flatnonzero(codes == levels.index(level))
        labels = [] if nodes is None else as_labels(nodes, columns)
        require_columns(frame[columns], labels, "column for the intervention target")
        if isinstance(nodes, Mapping):
            read_experiment(labels, frame.iloc[rows], nodes)  # the stated values must be there
        mask[np.ix_(rows, [columns.get_loc(label) for label in labels])] = True
    return pd.DataFrame(mask, index=frame.index, columns=columns)


def is_labelled(table: Any) -> bool:
    """Tell whether a table has column labels, which an array does not."""
    if isinstance(table, xr.DataArray):
        return table.ndim == 2 and table.dims[1] in table.coords
    if isinstance(table, np.ndarray):
        return table.dtype.names is not None
    if isinstance(table, list | tuple):
        return bool(table) and isinstance(table[0], Mapping)
    return not np.isscalar(table)


def node_frame(nodes: Sequence[Hashable], table: Any, what: str = "data") -> pd.DataFrame:
    """Return a table as pandas, taking the columns of an array to be ``nodes``, in order."""
    frame = as_frame(table, what)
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
    nodes: Sequence[Hashable], data: Any, do: Any = None
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Return the values (NaN where missing) and the mask of set cells, ordered as ``nodes``."""
    frame = node_frame(nodes, data)
    values = numeric_matrix(frame, nodes, allow_missing=True, role="column for the node")
    mask, stated = read_do(nodes, do, frame, check_index=isinstance(data, _WITH_INDEX))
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


def _check_array_order(nodes: Sequence[Hashable], do: Any) -> None:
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
    values: NDArray[np.float64],
    mask: NDArray[np.bool_],
    stated: NDArray[np.float64],
    nodes: Sequence[Hashable],
    rows: Sequence[Any],
) -> NDArray[np.float64]:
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
) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
    """Return the mask and the stated values (NaN if not stated) of any form of ``do``.

    Their shape is ``(node,)`` for one condition and otherwise ``(row, node)``, with the rows of
    the data ``frame`` if there is one.
    """
    source = do.mask if isinstance(do, Do) else do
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
            indexed = check_index and isinstance(source, _WITH_INDEX)
            check_same_index(frame, rows if indexed else range(len(rows)), "do")
        if by_row:
            return _from_conditions(nodes, source, frame)
        mask = _from_table(nodes, source, frame)
    stated = _stated_values(nodes, do, mask) if isinstance(do, Do) else np.nan
    return mask, np.where(mask, stated, np.nan)


def is_bare_array(do: Any) -> bool:
    """Tell whether ``do`` is a mask with no labels."""
    if not isinstance(do, np.ndarray | list | tuple) or not len(do):
        return False
    return not (do[0] is None or isinstance(do[0], Mapping) or is_labelled(do))


def _stated_values(nodes: Sequence[Hashable], do: Do, mask: NDArray[np.bool_]) -> Any:
    if not is_labelled(do.values):
        values = np.asarray(do.values, dtype=float)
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
    nodes: Sequence[Hashable], conditions: Any, frame: pd.DataFrame | None
) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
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


def check_level(node: Hashable, value: Any) -> NDArray[np.float64]:
    """Return the value or values to which ``node`` is set, if they are finite numbers."""
    level = np.asarray(value)
    if level.dtype.kind not in "iuf" or not np.isfinite(level).all():
        raise ModelError(
            f"do must set {plain(node)!r} to a finite number, as in {{{plain(node)!r}: 0.0}}, "
            f"not to {value!r}."
        )
    return level.astype(float)


def _from_table(
    nodes: Sequence[Hashable], table: Any, frame: pd.DataFrame | None
) -> NDArray[np.bool_]:
    flags = node_frame(nodes, table, "do")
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

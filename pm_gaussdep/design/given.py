"""The design of an experiment that is already done."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import DataWarning, warn
from pm_gaussdep._shared.labels import plain
from pm_gaussdep._shared.tables.frames import as_frame
from pm_gaussdep._shared.tables.groups import read_groups
from pm_gaussdep._shared.types import Flags, Floats, GroupsLike, TableLike
from pm_gaussdep.network.graph import Network, graph_of
from pm_gaussdep.network.inputs.data import data_frame, read_data
from pm_gaussdep.network.inputs.designs import DesignList, ReadWithoutNetwork
from pm_gaussdep.network.inputs.do import (
    Do,
    DoLike,
    is_bare_array,
    is_labelled,
    read_do,
    read_experiment,
)


def design_of(
    data: TableLike,
    do: DoLike = None,
    *,
    groups: GroupsLike | None = None,
    net: Network | None = None,
) -> DesignList:
    """Return the design of the experiment that gave ``data``.

    Parameters
    ----------
    data : table
    do : optional
        The interventions, in any form that `GaussianNetwork` takes.
    groups : label, list of labels or vector, optional
        Each row's condition. With it, rows of one group that set the same nodes form one entry,
        with an array of values. Use this with ``intercepts="per_condition"``.
    net : Network, optional
        Needed to read the doses of inputs, to name the columns of an array, or to ignore targets
        outside the network.

    Returns
    -------
    list of (do, replicates)
        One entry for each distinct intervention, in order of first appearance. A row with
        missing cells counts as whole, so drop those first if there are many.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> gd.design_of({"a": [0, 0, 2], "b": [1, 3, 2]}, [{"a": 0}, {"a": 0}, {}])
    [({'a': 0.0}, 2), ({}, 1)]
    """
    if net is None:
        frame, labels, values, mask = _read_targets(data, do, groups)
        size, unread = len(labels), frozenset(frame.columns) - set(labels)
    else:
        graph = graph_of(net)
        values, mask, frame = read_data(graph, data, do, data_frame(graph, data, [groups]))
        labels, size, unread = graph.columns, len(graph.nodes), frozenset()
    is_input = np.arange(len(labels)) >= size
    is_input |= np.array([label in _simulated_inputs(do) for label in labels], dtype=bool)

    levels = np.where(mask, values, 0.0) + 0.0  # adding 0.0 merges -0.0 with 0.0
    keys = levels if groups is None else read_groups(frame, groups).codes
    entries: dict[bytes, list[int]] = {}
    for row, key in enumerate(np.column_stack([mask, keys])):
        entries.setdefault(key.tobytes(), []).append(row)

    def condition(rows: list[int]) -> dict[Hashable, Any]:
        named = mask[rows[0]] & (~is_input | levels[rows].any(axis=0))
        columns = {labels[j]: values[rows, j] for j in np.flatnonzero(named).tolist()}
        found = {k: float(v[0]) if (v == v[0]).all() else v for k, v in columns.items()}
        return ReadWithoutNetwork(found, unread) if unread else found

    return [(condition(rows), len(rows)) for rows in entries.values()]


def _read_targets(
    data: TableLike, do: DoLike, groups: GroupsLike | None
) -> tuple[pd.DataFrame, Sequence[Hashable], Floats, Flags]:
    """Return the table, and the labels, values and mask of the columns that ``do`` sets."""
    inputs = _simulated_inputs(do)
    frame = as_frame(data, used=[*_columns_used(do, groups), *inputs])
    nodes: Sequence[Hashable] = list(frame.columns)
    if is_labelled(data) and is_bare_array(do):
        warn(
            "do has no column labels, and is read in the order of the data's columns. If it "
            "is in node order, as from net.align, pass net= as well.",
            DataWarning,
        )
    mask, stated = read_do(nodes, do, frame, check_index=frame is data)
    mask = np.broadcast_to(mask, frame.shape) | frame.columns.isin(inputs)
    used = np.flatnonzero(mask.any(axis=0)).tolist()  # other columns need not be numeric
    nodes, marks = [plain(nodes[j]) for j in used], mask[:, used]
    if not nodes:
        return frame, nodes, np.empty(marks.shape), marks
    stated = np.broadcast_to(stated, frame.shape)[:, used]
    return frame, nodes, *read_experiment(nodes, frame, Do(marks, stated))


def _simulated_inputs(do: DoLike) -> Sequence[Hashable]:
    """Return the inputs that `SEM.simulate` noted on its table of interventions."""
    return do.attrs.get("inputs", ()) if isinstance(do, pd.DataFrame) else ()


def _columns_used(do: DoLike, groups: GroupsLike | None) -> list[object]:
    """Return the labels or positions of the columns that ``do`` sets, and ``groups``."""
    marks: Any = do.mask if isinstance(do, Do) else do
    if is_bare_array(marks):
        targets = np.flatnonzero(np.atleast_2d(marks).any(axis=0)).tolist()
    elif isinstance(marks, Mapping | None) and not any(map(np.ndim, (marks or {}).values())):
        targets = list(marks or ())
    elif isinstance(marks, list | tuple | pd.Series | np.ndarray):
        targets = list({node for row in marks if isinstance(row, Mapping) for node in row})
    else:
        flags = as_frame(marks, "do")
        targets = list(flags.columns[flags.any()])
    return [*targets, groups]

"""Designs: lists of ``({node: value}, replicates)``, alone or as named candidates."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pm_gaussdep._shared.errors import DataWarning, ModelError, warn
from pm_gaussdep._shared.labels import join_labels, plain, repeated
from pm_gaussdep._shared.options import check_count, check_limit
from pm_gaussdep._shared.tables.columns import factorize
from pm_gaussdep._shared.tables.frames import as_column, as_frame
from pm_gaussdep.network.core.conditions import Condition
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.graph import Network
from pm_gaussdep.network.inputs.do import (
    Do,
    check_level,
    is_bare_array,
    is_labelled,
    node_frame,
    read_do,
    read_experiment,
)

type Design = Sequence[tuple[Mapping[Any, Any] | None, int]]

MAX_CANDIDATES = 200_000


def read_design(graph: Graph, design: Any) -> list[Condition]:
    """Return the entries of a design that have any replicates."""
    conditions = []
    for entry in _entries(design):
        do, replicates = entry[0] or {}, check_count("replicates", entry[1], minimum=0)
        targets = graph.positions(do, "intervention target")
        levels = [check_level(node, value) for node, value in do.items()]
        for node, level in zip(do, levels, strict=True):
            if level.shape not in ((), (replicates,)):
                raise ModelError(
                    f"{node!r} has {level.size} values for {replicates} replicates. "
                    "Give one value, or one for each replicate."
                )
        values = np.empty((replicates if any(v.ndim for v in levels) else 1, len(levels)))
        for column, level in zip(values.T, levels, strict=True):
            column[:] = level
        order = np.argsort(graph.rank[targets])
        if replicates:
            conditions.append(Condition(targets[order], values[:, order], replicates))
    return conditions


def _entries(design: Any) -> list[Any]:
    entries = [design] if isinstance(design, Mapping | str) else list(design)
    for entry in entries:
        is_pair = isinstance(entry, tuple | list) and len(entry) == 2
        if not is_pair or not isinstance(entry[0], Mapping | None):
            raise ModelError(
                "A design is a list of (do, replicates), such as [({'Raf': 0.0}, 40), ({}, 10)]; "
                f"got the entry {entry!r}."
            )
    return entries


def name_candidates(candidates: Any) -> dict[Hashable, Any]:
    """Return candidates by name; those in a list are numbered from 0."""
    named = dict(candidates if isinstance(candidates, Mapping) else enumerate(candidates))
    if not named:
        raise ModelError(
            "The list of candidates is empty. Give at least one, as in "
            "{'Raf off': [({'Raf': 0.0}, 40)]}, or make them with gd.candidate_designs."
        )
    check_limit("candidates", len(named), MAX_CANDIDATES, "Score them in several calls.")
    if twice := repeated(map(str, named)):
        raise ModelError(f"Duplicate candidate names: {join_labels(twice)}. Rename one.")
    return named


def read_candidates(graph: Graph, candidates: Any) -> dict[Hashable, list[Condition]]:
    """Return named candidate designs, checked against a network."""
    read = {}
    for name, design in name_candidates(candidates).items():
        try:
            read[name] = read_design(graph, design)
        except ModelError as error:
            raise ModelError(f"In the candidate {name!r}: {error}") from None
    return read


def design_of(
    data: Any, do: Any = None, *, groups: Any = None, net: Network | None = None
) -> list[tuple[dict[Any, Any], int]]:
    """Return the design of the experiment that gave ``data``.

    Parameters
    ----------
    data : table
    do : optional
        The interventions, in any form that `GaussianNetwork` takes.
    groups : label or vector, optional
        Each row's condition. With it, rows of one group that set the same nodes form one entry,
        with an array of values. Use this with ``intercepts="per_condition"``.
    net : Network, optional
        Needed only to name the columns of an array, or to ignore targets outside the network.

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
        frame = as_frame(data)
        nodes: Sequence[Hashable] = list(frame.columns)
        if is_labelled(data) and is_bare_array(do):
            warn(
                "do has no column labels, and is read in the order of the data's columns. If it "
                "is in node order, as from net.align, pass net= as well.",
                DataWarning,
            )
        mask, stated = read_do(nodes, do, frame, check_index=frame is data)
        mask, stated = np.broadcast_to(mask, frame.shape), np.broadcast_to(stated, frame.shape)
        used = np.flatnonzero(mask.any(axis=0)).tolist()  # other columns need not be numeric
        nodes = [plain(nodes[j]) for j in used]
        values, mask = np.empty((len(frame), 0)), mask[:, used]
        if nodes:
            values, mask = read_experiment(nodes, frame, Do(mask, stated[:, used]))
    else:
        nodes, frame = net.nodes, node_frame(net.nodes, data)
        values, mask = net.align(data, do)

    if groups is None:
        keys: NDArray[Any] = np.where(mask, values, 0.0) + 0.0  # adding 0.0 merges -0.0 with 0.0
    else:
        keys = factorize(as_column(groups, frame, "groups"), "groups")[0]
    entries: dict[bytes, list[int]] = {}
    for row, key in enumerate(np.column_stack([mask, keys])):
        entries.setdefault(key.tobytes(), []).append(row)

    def level(rows: list[int], node: int) -> Any:
        column = values[rows, node]
        return float(column[0]) if (column == column[0]).all() else column

    return [
        ({nodes[j]: level(rows, j) for j in np.flatnonzero(mask[rows[0]]).tolist()}, len(rows))
        for rows in entries.values()
    ]

"""The design of an experiment that is done: what was really measured, and over what range."""

from collections.abc import Hashable, Iterable, Sequence
from copy import copy
from itertools import compress
from typing import Any

import numpy as np

from pm_gaussdep._shared.containers import read_observations, read_table
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.groups import read_groups
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import Array, Flags, Floats, GroupsLike, Ints, TableLike
from pm_gaussdep.network.candidates import level_range
from pm_gaussdep.network.conditions import (
    Condition,
    Design,
    DesignList,
    Setup,
    in_group,
    read_depths,
    read_design,
)
from pm_gaussdep.network.do import Do, DoReader, is_unlabelled
from pm_gaussdep.network.experiment import Experiment, read_for_graph
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.network import Network, graph_of
from pm_gaussdep.network.readings import Readings, Readout, read_readings


def design_of(
    data: TableLike,
    do: Any = None,
    *,
    groups: GroupsLike | None = None,
    tracks: GroupsLike | None = None,
    net: Network | None = None,
    readings: Readings | None = None,
) -> DesignList:
    """Return the design of the experiment that gave ``data``.

    Parameters
    ----------
    data : table
    do : optional
        The interventions, in any form that `GaussianNetwork` takes.
    groups : label, list of labels or vector, optional
        Each row's batch, such as its plate or day. A batch has intercepts of its own, so its rows
        are compared only with each other, and new runs count as a new batch. For a model whose
        weights vary by group, these are its groups, with any batches as a second column.
    tracks : label, list of labels or vector, optional
        For a network with lags, each row's unbroken series.
    net : Network, optional
        Names the columns of an array, and lets targets outside the network be ignored. The doses
        of inputs and the missing cells count with or without it, but are printed only with it.
    readings : Readings, optional
        Which nodes are counts, and their depth, as for `GaussianNetwork`.

    Returns
    -------
    list of (Setup, replicates)
        One entry for each distinct condition, in order of first appearance. Within a batch, rows
        that set the same nodes form one entry, with an array of values if these differ.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> gd.design_of({"a": [0, 0, 2], "b": [1, 3, 2]}, [{"a": 0}, {"a": 0}, {}])
    [({'a': 0.0}, 2), ({}, 1)]
    """
    table, kept = read_observations(data), _Data(copy(data), readings)
    if net is None:
        experiment = _read_targets(table, do, groups)
    else:
        experiment = read_for_graph(graph_of(net).without_past(), table, do, groups)
    labels, values, mask = experiment.columns, experiment.values, experiment.mask
    is_input, (codes, batches) = np.arange(len(labels)) >= len(experiment.nodes), experiment.groups
    levels, gaps = np.where(mask, values, 0.0), np.isnan(values) & (net is not None)

    def setup(rows: Ints) -> Setup:
        named = mask[rows[0]] & (~is_input | levels[rows].any(axis=0))
        columns = {labels[j]: values[rows, j] for j in np.flatnonzero(named).tolist()}
        found = _Measured(
            {k: float(v[0]) if (v == v[0]).all() else v for k, v in columns.items()},
            batch=batches[codes[rows[0]]] if batches else None,
            missing=list(compress(labels, gaps[rows[0]])),
            readings=readings,
        )
        found._data, found._rows = kept, rows
        return found

    keys = mask, gaps, codes if batches else levels, read_groups(table, tracks, "tracks").codes
    return [(setup(rows), len(rows)) for rows in _split_rows(*keys)]


def _read_targets(table: Table, do: Any, groups: GroupsLike | None) -> Experiment:
    """Read an experiment with no network, whose nodes are then the columns that ``do`` sets."""
    flags = do.mask if isinstance(do, Do) else do
    if table.labelled and is_unlabelled(flags) and np.asarray(flags).dtype.kind in "biuf":
        raise DataError(
            "do has no column labels, so it is unclear which column it marks. Give it as a "
            "DataFrame or, if it is in node order, as from net.align, pass net= as well."
        )
    if do is None:  # the rows are only counted, and must all be rows of readings
        table.numbers(table.measured()[:1], allow_missing=True)
    labels = table.labels[: table.matrix_width]
    marks = DoReader(labels, table=table).read(do)
    targets, columns = np.unique(marks.columns, return_inverse=True)
    nodes = tuple(labels[at] for at in targets)
    unshifted = DoReader(nodes, table=table).read(None)
    return Experiment(
        table, nodes, (), marks._replace(columns=columns), unshifted, read_groups(table, groups)
    )


def _split_rows(*keys: Array) -> list[Ints]:
    """Return the rows that have each distinct key, in order of first appearance."""
    found: dict[bytes, list[int]] = {}
    for row, key in enumerate(np.column_stack(keys) + 0.0):  # adding 0.0 merges -0.0 with 0.0
        found.setdefault(key.tobytes(), []).append(row)
    return [np.array(rows) for rows in found.values()]


class _Data:
    """The data behind a design, as the user gave them, so that the design can be pickled."""

    def __init__(self, data: TableLike, readings: Readings | None) -> None:
        self.data, self.readings = data, readings
        self._read: dict[Hashable, tuple[Floats, Readout]] = {}

    def read(self, graph: Graph) -> tuple[Floats, Readout]:
        """Return the values of `Graph.columns`, and how they were read. Every entry asks."""
        if (key := (graph.nodes, graph.inputs)) not in self._read:
            found = read_for_graph(graph, read_table(self.data))
            self._read[key] = found.values, read_readings(self.readings, graph.nodes, found.table)
        return self._read[key]


class _Measured(Setup):
    """An entry whose rows give it their doses, depth and gaps, once the network is known."""

    _data: _Data
    _rows: Ints

    def _conditions(self, graph: Graph, plain: Condition) -> list[Condition]:
        (data, readout), rows = self._data.read(graph), np.resize(self._rows, plain.replicates)
        (batch, group), every = self._place(graph), np.arange(len(graph.columns))
        unset = ~np.isin(every, plain.targets)
        inputs, gaps = every[unset & (every >= len(graph.nodes))], np.isnan(data[rows]) & unset
        values = np.broadcast_to(plain.values, (len(rows), len(plain.targets)))
        values = np.column_stack([values, data[rows[:, None], inputs]])
        # The noise of a count depends on the doses, and outside a batch each dose is a condition.
        apart = batch is None or readout.counted.any()
        found = [
            Condition(
                targets=np.append(plain.targets, inputs),
                values=values[own[: None if np.ptp(values[own], axis=0).any() else 1]],
                replicates=len(own),
                batch=batch,
                missing=tuple(sorted({*plain.missing, *every[gaps[own[0]]].tolist()})),
                depth=read_depths(readout, rows[own]),
            )
            for own in _split_rows(gaps, values * apart)
        ]
        return in_group(graph, found, group)

    def _place(self, graph: Graph) -> tuple[Hashable, Hashable]:
        """Return the batch and the group. If the model has groups, the data's labels hold them."""
        label = self.batch
        if label in graph.groups:
            return None, label
        if not graph.groups:
            return label, self.group
        for part in label if isinstance(label, tuple) else ():
            if part in graph.groups:
                return label, part
        raise ModelError(
            f"The parameters vary among the groups {join_labels(graph.groups)}, so say which "
            "rows are in which, as in gd.design_of(data, do, groups=...)."
        )


def extrapolates(
    graph: Graph, given: Design | None, designs: Iterable[Sequence[Condition]]
) -> Flags | None:
    """Mark the designs that go beyond the levels in the data behind ``given``, if it has any."""
    graph = graph.without_past()
    if not (sources := {do._data for do, _ in given or [] if isinstance(do, _Measured)}):
        return None
    ends = np.vstack([level_range(graph, read_table(own.data), own.readings) for own in sources])
    low, high = np.fmin.reduce(ends), np.fmax.reduce(ends)
    for targets, values, *_ in read_design(graph, given or []):
        low[targets] = np.fmin(low[targets], values.min(axis=0))
        high[targets] = np.fmax(high[targets], values.max(axis=0))

    def beyond(condition: Condition) -> bool:
        levels = np.zeros((len(condition.values), len(low)))  # an input that is not named is 0
        levels[:, : len(graph.nodes)], levels[:, condition.targets] = np.nan, condition.values
        return bool(((levels < low) | (levels > high)).any())

    return np.array([any(map(beyond, design)) for design in designs])

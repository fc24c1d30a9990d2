"""The designs of experiments that could be run, and of one that is done."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from copy import copy
from itertools import combinations, compress, product
from math import prod
from numbers import Real
from typing import Any

import numpy as np

from pm_gaussdep._shared.containers import read_observations
from pm_gaussdep._shared.errors import DataError, ModelError, NotIdentifiedError
from pm_gaussdep._shared.groups import read_groups
from pm_gaussdep._shared.labels import as_dict, as_labels, join_labels
from pm_gaussdep._shared.limits import Limit, check_count, check_kind
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import GroupsLike, Ints, LabelsLike, TableLike, ValuesLike
from pm_gaussdep.design.objective import choose_parameters
from pm_gaussdep.network.conditions import (
    Design,
    DesignList,
    Record,
    Setup,
    read_design,
    split_rows,
)
from pm_gaussdep.network.do import Do, DoReader, check_level, is_unlabelled
from pm_gaussdep.network.experiment import Experiment, read_for_graph
from pm_gaussdep.network.graph import Graph, read_graph
from pm_gaussdep.network.identifiability import identifying_knockouts
from pm_gaussdep.network.network import Network, graph_of
from pm_gaussdep.network.readings import Readings


def candidate_designs(
    net: Network | Iterable[Hashable],
    replicates: int = 1,
    *,
    levels: ValuesLike | Sequence[ValuesLike] | None = None,
    max_targets: int = 1,
    exclude: LabelsLike = (),
    observation: bool = True,
    data: TableLike | None = None,
    readings: Readings | None = None,
    grid: Mapping[Any, Iterable[Any]] | None = None,
) -> dict[str, DesignList]:
    """List single and multiple knock-outs, knock-downs and doses as named designs.

    Parameters
    ----------
    net : Network or list of nodes
    replicates : int, default 1
        The rows in each candidate.
    levels : number, mapping or list of these, optional
        The values to which a node may be set. A mapping or Series gives each node its own level or
        levels, and leaves out the nodes it omits: ``[0.0, wild_type_mean / 2]`` allows knock-outs
        and knock-downs. Inputs take their doses in the same way, but as 0 is no dose, a plain 0
        gives the dose 1 to each input that has no other. The default is 0, but see ``data``.
    max_targets : int, default 1
        The most nodes and inputs set at once; 2 adds all double interventions.
    exclude : node or list of nodes
        Nodes and inputs that cannot be targeted.
    observation : bool, default True
        Include more rows with no intervention, named ``"observe"``.
    data : table, optional
        The observations so far. The default level of each node is then the lowest that it has
        shown, and the default doses of an input are its lowest and highest. Give this whenever 0
        does not mean "off", as with logarithms.
    readings : Readings, optional
        Which columns of ``data`` are counts, whose levels are log rates.
    grid : mapping, optional
        From nodes and inputs to their levels. The candidates are then every combination of these,
        and nothing else. The level ``None`` leaves a node free.

    Returns
    -------
    dict
        From a name such as ``"Raf=0, PKA=0"`` to a design.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> net = gd.Network([("a", "b"), ("b", "c")])
    >>> list(gd.candidate_designs(net, 10, max_targets=2, exclude="c"))
    ['observe', 'a=0', 'b=0', 'a=0, b=0']
    >>> list(gd.candidate_designs(net, grid={"a": [-1, 1], "b": [None, 0]}))
    ['a=-1', 'a=-1, b=0', 'a=1', 'a=1, b=0']
    """
    graph = graph_of(net).without_past() if isinstance(net, Network) else read_graph(nodes=net)
    replicates = check_count("replicates", replicates, 1, Limit.ROWS)
    if grid is not None:
        if levels is not None or max_targets != 1 or len(as_labels(exclude, graph.columns)):
            raise ModelError("A grid lists every level, so give no levels, max_targets or exclude.")
        return _combinations(graph, grid, replicates)
    if levels is None:
        levels = 0.0 if data is None else _observed_levels(graph, data, readings)
    most = min(check_count("max_targets", max_targets, limit=None), len(graph.columns))
    barred = set(graph.positions(as_labels(exclude, graph.columns), "excluded node").tolist())
    allowed = {
        node: _name_levels(node, values)
        for j, (node, values) in enumerate(_levels_by_node(graph, levels).items())
        if values and j not in barred
    }
    counts = [1] + [0] * most  # of candidates with 0, 1, 2, ... targets
    for options in allowed.values():
        counts[1:] = [
            n + len(options) * fewer for n, fewer in zip(counts[1:], counts, strict=False)
        ]
    Limit.CANDIDATES.check(sum(counts[1:]), "Allow fewer nodes or levels.")
    if not allowed:
        raise ModelError("The list of candidates is empty: every node is excluded or has no level.")

    candidates: dict[str, DesignList] = {"observe": [({}, replicates)]} if observation else {}
    for size in range(1, most + 1):
        for nodes in combinations(allowed, size):
            for names in product(*(allowed[node] for node in nodes)):
                do = {node: allowed[node][name] for node, name in zip(nodes, names, strict=True)}
                candidates[", ".join(names)] = [(do, replicates)]
    return candidates


def _combinations(
    graph: Graph, grid: Mapping[Any, Iterable[Any]], replicates: int
) -> dict[str, DesignList]:
    choices: list[list[tuple[str, dict[Hashable, Any]]]] = []
    for node, given in grid.items():
        levels = list(dict.fromkeys(as_labels(given)))
        named = _name_levels(node, [level for level in levels if level is not None])
        free: list[tuple[str, dict[Hashable, Any]]] = [("", {})] * (None in levels)
        choices.append(free + [(name, {node: level}) for name, level in named.items()])
        read_design(graph, [(do, 1) for _, do in choices[-1]])
    Limit.CANDIDATES.check(prod(map(len, choices)), "Allow fewer nodes or levels.")
    return {
        ", ".join(name for name, _ in own if name) or "observe": [
            ({node: level for _, do in own for node, level in do.items()}, replicates)
        ]
        for own in product(*choices)
    }


def _observed_levels(
    graph: Graph, data: TableLike, readings: Readings | None
) -> dict[Hashable, list[float]]:
    """Return each node's lowest value, and the ends of each input's range other than 0."""
    ends = np.column_stack(Record(read_observations(data), readings).range(graph))
    wanted = np.where(np.arange(len(ends))[:, None] < len(graph.nodes), [True, False], ends != 0)
    return {
        label: own[kept].tolist()
        for label, own, kept in zip(graph.columns, ends, wanted & ~np.isnan(ends), strict=True)
    }


def _levels_by_node(
    graph: Graph, levels: ValuesLike | Sequence[ValuesLike]
) -> dict[Hashable, list[float]]:
    found: dict[Hashable, list[float]] = {node: [] for node in graph.columns}
    undosed: tuple[Hashable, ...] = ()
    for level in levels if isinstance(levels, list | tuple | np.ndarray) else [levels]:
        shared = not isinstance(level := as_dict(level), Mapping)
        by_node = dict.fromkeys(found, level) if shared else level
        graph.positions(by_node, "intervention target")
        for node, values in by_node.items():
            own = check_level(node, values).ravel()
            found[node].extend((own[own != 0] if shared and node in graph.inputs else own).tolist())
        undosed = graph.inputs if shared else undosed
    found |= {label: [1.0] for label in undosed if not found[label]}
    return {node: list(dict.fromkeys(values)) for node, values in found.items()}


def _name_levels(node: Hashable, values: Sequence[Any]) -> dict[str, Any]:
    """Name a node's levels with as few digits, from three up, as tell them apart."""
    for digits in range(3, 18):
        named = {
            f"{node}={v:.{digits}g}" if isinstance(v, Real) else f"{node}={v}": v for v in values
        }
        if len(named) == len(values):
            break
    return named


def fewest_knockouts(
    net: Network,
    given: Design | None = None,
    *,
    parameters: LabelsLike = None,
    max_targets: int = 1,
) -> list[dict[Hashable, float]]:
    """Return a smallest set of knock-outs that would identify a network's parameters.

    They come on top of untreated rows and of several doses of each input. The answer holds for
    almost all values of the parameters. Other sets of the same size may do as well.

    Parameters
    ----------
    net : Network
    given : design, optional
        The experiments already done.
    parameters : optional
        As for `DesignScore`. The default is all that any design could identify.
    max_targets : int, default 1
        The most nodes that one experiment may knock out.

    Returns
    -------
    list of {node: 0.0}
        One condition for each experiment. It is empty if none is needed.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> net = gd.Network([("a", "b"), ("h", "a"), ("h", "b")], hidden="h")
    >>> gd.fewest_knockouts(net)
    [{'a': 0.0}]
    """
    check_kind(net, Network, "gd.Network(edges)")
    graph = graph_of(net)
    most = min(check_count("max_targets", max_targets, limit=None), len(graph.nodes))
    wanted, done = choose_parameters(graph, parameters)[0] > 0, read_design(graph, given or [])
    found, lost = identifying_knockouts(graph, done, wanted, most)
    if lost.any():
        raise NotIdentifiedError(
            f"No knock-outs of up to {most} at a time can identify "
            f"{join_labels(compress(graph.parameter_labels, lost))}. Raise max_targets, or leave "
            "those out with parameters=."
        )
    return [{graph.nodes[j]: 0.0 for j in own} for own in found]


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
    table, record = read_observations(data), Record(copy(data), readings)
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
        found = Setup(
            {k: float(v[0]) if (v == v[0]).all() else v for k, v in columns.items()},
            batch=batches[codes[rows[0]]] if batches else None,
            missing=list(compress(labels, gaps[rows[0]])),
            readings=readings,
        )
        found._source = record, rows
        return found

    keys = mask, gaps, codes if batches else levels, read_groups(table, tracks, "tracks").codes
    return [(setup(rows), len(rows)) for rows in split_rows(*keys)]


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

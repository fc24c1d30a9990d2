"""The designs of experiments that could be run, and of one that is done."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import combinations, product
from typing import Any

import numpy as np

from pm_gaussdep._shared.containers import read_observations
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.groups import read_groups
from pm_gaussdep._shared.labels import as_dict, as_labels, find_labels
from pm_gaussdep._shared.limits import Limit, check_count
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import GroupsLike, LabelsLike, TableLike, ValuesLike
from pm_gaussdep.network.conditions import DesignList, ReadWithoutNetwork
from pm_gaussdep.network.do import Do, DoReader, check_level, is_unlabelled
from pm_gaussdep.network.experiment import Experiment, read_for_graph
from pm_gaussdep.network.graph import Graph, read_graph
from pm_gaussdep.network.network import Network, graph_of


def candidate_designs(
    net: Network | Iterable[Hashable],
    replicates: int = 1,
    *,
    levels: ValuesLike | Sequence[ValuesLike] = 0.0,
    max_targets: int = 1,
    exclude: LabelsLike = (),
    observation: bool = True,
) -> dict[str, DesignList]:
    """List single and multiple knock-outs, knock-downs and doses as named designs.

    Parameters
    ----------
    net : Network or list of nodes
    replicates : int, default 1
        The rows in each candidate.
    levels : number, mapping or list of these, default 0.0
        The values to which a node may be set. A mapping or Series gives each node its own level or
        levels, and leaves out the nodes it omits: ``[0.0, wild_type_mean / 2]`` allows knock-outs
        and knock-downs. Inputs take their doses in the same way, but as 0 is no dose, a plain 0
        gives the dose 1 to each input that has no other.
    max_targets : int, default 1
        The most nodes and inputs set at once; 2 adds all double interventions.
    exclude : node or list of nodes
        Nodes and inputs that cannot be targeted.
    observation : bool, default True
        Include more rows with no intervention, named ``"observe"``.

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
    """
    graph = graph_of(net) if isinstance(net, Network) else read_graph(nodes=net)
    replicates = check_count("replicates", replicates, 1, Limit.ROWS)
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


def _name_levels(node: Hashable, values: list[float]) -> dict[str, float]:
    """Name a node's levels with as few digits, from three up, as tell them apart."""
    for digits in range(3, 18):
        named = {f"{node}={value:.{digits}g}": value for value in values}
        if len(named) == len(values):
            break
    return named


def design_of(
    data: TableLike,
    do: Any = None,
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
    table = read_observations(data)
    inputs = do.attrs.get("inputs", ()) if hasattr(do, "attrs") else ()
    if net is None:
        experiment = _read_targets(table, do, inputs, groups)
        unread = frozenset(table.labels) - set(experiment.columns)
    else:
        experiment, unread = read_for_graph(graph_of(net), table, do, groups), frozenset()
    labels, values, mask = experiment.columns, experiment.values, experiment.mask
    is_input = np.arange(len(labels)) >= len(experiment.nodes)

    levels = np.where(mask, values, 0.0) + 0.0  # adding 0.0 merges -0.0 with 0.0
    keys = levels if groups is None else experiment.groups.codes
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
    table: Table, do: Any, inputs: Sequence[Hashable], groups: GroupsLike | None
) -> Experiment:
    """Read an experiment with no network, whose nodes are then the columns that ``do`` sets.

    ``inputs`` are those that `SEM.simulate` noted on its table of interventions.
    """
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
    targets = [labels[at] for at in np.unique(marks.columns)]
    nodes = [label for label in targets if label not in inputs]
    marks = marks._replace(columns=find_labels([*nodes, *inputs], labels)[marks.columns])
    unshifted = DoReader(nodes, table=table).read(None)
    grouping = read_groups(table, groups)
    return Experiment(table, tuple(nodes), tuple(inputs), marks, unshifted, grouping)

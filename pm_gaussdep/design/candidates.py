"""Making the list of experiments that could be run."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import combinations, product

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import as_labels
from pm_gaussdep._shared.options import check_count, check_limit
from pm_gaussdep._shared.types import LabelsLike, ValuesLike
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.graph import Network, graph_of
from pm_gaussdep.network.inputs.designs import MAX_CANDIDATES, DesignList
from pm_gaussdep.network.inputs.do import check_level
from pm_gaussdep.network.inputs.edges import read_graph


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
    replicates = check_count("replicates", replicates)
    most = min(check_count("max_targets", max_targets), len(graph.columns))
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
    check_limit("candidates", sum(counts[1:]), MAX_CANDIDATES, "Allow fewer nodes or levels.")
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
        shared = not isinstance(level, Mapping | pd.Series)
        by_node = (
            dict(level) if isinstance(level, Mapping | pd.Series) else dict.fromkeys(found, level)
        )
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

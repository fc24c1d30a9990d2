"""Edges and nodes as users give them, checked and put in causal order."""

from collections.abc import Hashable, Iterable, Sequence

import networkx as nx
import numpy as np

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels, plain, repeated
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep.network.core.graph import Edge, Graph

type GraphLike = nx.DiGraph | Iterable[Sequence[Hashable]]

MAX_NODES = 5_000


def read_graph(
    source: GraphLike = (), name: str | None = None, *, nodes: Iterable[Hashable] = ()
) -> Graph:
    """Check the arguments of `Network`. With only ``nodes``, the graph has no edges."""
    first = [plain(node) for node in nodes]
    if twice := repeated(first):
        raise ModelError(f"Duplicate nodes: {join_labels(twice)}. List each once.")
    edges = read_edges(source)
    ends = source.nodes if isinstance(source, nx.Graph) else (n for edge in edges for n in edge)
    labels = tuple(dict.fromkeys([*first, *map(plain, ends)]))
    if not labels:
        raise ModelError("The graph has no nodes. For a graph without edges, give nodes=.")
    check_limit("nodes", len(labels), MAX_NODES, "Model a part of the network at a time.")
    graph = Graph(labels, edges, _causal_order(labels, edges), name)
    for what, texts in (("nodes", map(str, labels)), ("edges", graph.edge_labels)):
        if twice := repeated(texts):
            raise ModelError(f"Duplicate {what}: {join_labels(twice)}. Keep one of each.")
    return graph


def read_edges(source: GraphLike) -> tuple[Edge, ...]:
    """Return the ``(parent, child)`` pairs of a directed graph or of a list."""
    if isinstance(source, nx.Graph):
        if not source.is_directed():
            raise ModelError("The graph is undirected. Give a networkx.DiGraph.")
        source = source.edges()
    edges = []
    for edge in source:
        if isinstance(edge, str) or not hasattr(edge, "__len__") or len(edge) != 2:
            raise ModelError(
                f"An edge must be a (parent, child) pair, not {edge!r}. For a table of edges, "
                "give zip(table['source'], table['target'])."
            )
        parent, child = edge
        edges.append((plain(parent), plain(child)))
    return tuple(edges)


def as_digraph(nodes: Iterable[Hashable], edges: Iterable[Edge]) -> nx.DiGraph:
    """Return a ``networkx.DiGraph`` that keeps the order of the nodes."""
    digraph = nx.DiGraph()
    digraph.add_nodes_from(nodes)
    digraph.add_edges_from(edges)
    return digraph


def _causal_order(nodes: Sequence[Hashable], edges: Iterable[Edge]) -> np.ndarray:
    digraph, position = as_digraph(nodes, edges), {node: j for j, node in enumerate(nodes)}
    try:
        return np.array([position[node] for node in nx.topological_sort(digraph)], dtype=np.int64)
    except nx.NetworkXUnfeasible:
        cycle = [parent for parent, _ in nx.find_cycle(digraph)]
        raise ModelError(
            f"The graph has a cycle: {' -> '.join(map(str, [*cycle, cycle[0]]))}. "
            "A Bayesian network has none, so remove one of these edges."
        ) from None

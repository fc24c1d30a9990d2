"""The graph of a network, and the order that it gives to every vector."""

from collections.abc import Hashable, Iterable
from typing import Any

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels, plain, repeated, storable_labels, suggest
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep.network.inputs.do import read_experiment

MAX_NODES = 5_000


class Network:
    """A directed acyclic graph whose nodes are variables.

    Parameters
    ----------
    graph : networkx.DiGraph or iterable of (parent, child)
        The edges, in any order, with any hashable labels.
    name : str, optional
        A prefix for the dimension names, so that two networks can share a model.
    nodes : iterable, optional
        Nodes to put first, in this order. This also adds nodes that have no edges.

    Attributes
    ----------
    nodes : tuple
        The order of intercepts, sigmas and data columns: that of first appearance.
    edges : tuple of (parent, child)
        The order of weights: as given, or that of ``graph.edges``.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> net = gd.Network([("Raf", "Mek"), ("PKA", "Raf")])
    >>> net.coords
    {'node': ['Raf', 'Mek', 'PKA'], 'edge': ['Raf -> Mek', 'PKA -> Raf']}
    """

    def __init__(
        self, graph: Any, name: str | None = None, *, nodes: Iterable[Hashable] = ()
    ) -> None:
        first = [plain(node) for node in nodes]
        if twice := repeated(first):
            raise ModelError(f"Duplicate nodes: {join_labels(twice)}. List each once.")
        self.name = name
        self.edges = _read_edges(graph)
        ends = graph.nodes if isinstance(graph, nx.Graph) else (n for e in self.edges for n in e)
        self.nodes: tuple[Hashable, ...] = tuple(dict.fromkeys([*first, *map(plain, ends)]))
        if not self.nodes:
            raise ModelError("The graph has no nodes. For a graph without edges, give nodes=.")
        check_limit("nodes", len(self.nodes), MAX_NODES, "Model a part of the network at a time.")
        for what, texts in (("nodes", map(str, self.nodes)), ("edges", self._edge_labels)):
            if twice := repeated(texts):
                raise ModelError(f"Duplicate {what}: {join_labels(twice)}. Keep one of each.")

        self._position = {node: position for position, node in enumerate(self.nodes)}
        self._parents = self._positions(parent for parent, _ in self.edges)
        self._children = self._positions(child for _, child in self.edges)
        #: Node positions, parents before their children; and each node's place in that order.
        self._order = self._positions(_sort_topologically(self.to_networkx()))
        self._rank = np.argsort(self._order)

    @property
    def coords(self) -> dict[str, list[Any]]:
        """Coordinates for ``pm.Model``: ``node`` and ``edge``, or ``<name>_node`` and so on."""
        nodes = storable_labels(self.nodes)
        return {self._dim("node"): nodes, self._dim("edge"): self._edge_labels}

    def to_networkx(self) -> nx.DiGraph:
        """Return the graph as a new ``networkx.DiGraph``."""
        graph = nx.DiGraph()
        graph.add_nodes_from(self.nodes)
        graph.add_edges_from(self.edges)
        return graph

    def align(self, data: Any, do: Any = None) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """Return the values, and the mask of cells that were set, as arrays in node order.

        ``pm.Data``, ``pm.set_data`` and ``pm.observe`` drop labels and go by position, so give
        them these arrays and never a table.

        Parameters
        ----------
        data : table
            One column for each node; other columns are ignored. NaN marks a missing cell.
        do : optional
            The interventions, in any form that `GaussianNetwork` takes.

        Examples
        --------
        >>> import pm_gaussdep as gd
        >>> values, mask = gd.Network([("a", "b")]).align({"b": [2], "a": [0]}, [{"a": 0}])
        >>> values.tolist(), mask.tolist()
        ([[0.0, 2.0]], [[True, False]])
        """
        return read_experiment(self.nodes, data, do)

    def __repr__(self) -> str:
        name = f", name={self.name!r}" if self.name else ""
        return f"Network({len(self.nodes)} nodes, {len(self.edges)} edges{name})"

    @property
    def _edge_labels(self) -> list[str]:
        return [f"{parent} -> {child}" for parent, child in self.edges]

    @property
    def _parameter_labels(self) -> list[str]:
        """The weights and then the sigmas, as in the Fisher information."""
        return [*self._edge_labels, *(f"sigma[{node}]" for node in self.nodes)]

    @property
    def _edge_table(self) -> NDArray[np.int64]:
        """Three rows: each edge's parent, its child, and an order in which to follow edges."""
        downstream = np.argsort(self._rank[self._children], kind="stable")
        return np.stack([self._parents, self._children, downstream])

    def _dim(self, kind: str) -> str:
        return f"{self.name}_{kind}" if self.name else kind

    def _positions(self, nodes: Iterable[Hashable], role: str = "node") -> NDArray[np.int64]:
        try:
            return np.array([self._position[node] for node in nodes], dtype=np.int64)
        except KeyError as error:
            [unknown] = error.args
            raise ModelError(
                f"Unknown {role} {plain(unknown)!r}.{suggest(unknown, self.nodes)} "
                f"The nodes are {join_labels(self.nodes, 12)}."
            ) from None


def _read_edges(graph: Any) -> tuple[tuple[Hashable, Hashable], ...]:
    if isinstance(graph, nx.Graph):
        if not graph.is_directed():
            raise ModelError("The graph is undirected. Give a networkx.DiGraph.")
        graph = graph.edges()
    edges = []
    for edge in graph:
        if isinstance(edge, str) or not hasattr(edge, "__len__") or len(edge) != 2:
            raise ModelError(
                f"An edge must be a (parent, child) pair, not {edge!r}. For a table of edges, "
                "give zip(table['source'], table['target'])."
            )
        parent, child = edge
        edges.append((plain(parent), plain(child)))
    return tuple(edges)


def _sort_topologically(graph: nx.DiGraph) -> list[Hashable]:
    try:
        return list(nx.topological_sort(graph))
    except nx.NetworkXUnfeasible:
        cycle = [parent for parent, _ in nx.find_cycle(graph)]
        raise ModelError(
            f"The graph has a cycle: {' -> '.join(map(str, [*cycle, cycle[0]]))}. "
            "A Bayesian network has none, so remove one of these edges."
        ) from None

"""A network's labels and arrays, which give the order to every vector."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels, plain, suggest
from pm_gaussdep._shared.types import Ints

type Edge = tuple[Hashable, Hashable]


@dataclass(frozen=True, eq=False)
class Graph:
    """Nodes and edges that are already checked. Every array holds positions in one of the two."""

    nodes: tuple[Hashable, ...]
    edges: tuple[Edge, ...]
    #: The nodes, parents before their children.
    order: Ints
    name: str | None = None

    @cached_property
    def rank(self) -> Ints:
        """Each node's place in `order`."""
        return np.argsort(self.order)

    @cached_property
    def parents(self) -> Ints:
        """The node at which each edge starts."""
        return self.positions(parent for parent, _ in self.edges)

    @cached_property
    def children(self) -> Ints:
        """The node at which each edge ends."""
        return self.positions(child for _, child in self.edges)

    @property
    def edge_table(self) -> Ints:
        """Three rows: each edge's parent, its child, and an order in which to follow edges."""
        downstream = np.argsort(self.rank[self.children], kind="stable")
        return np.stack([self.parents, self.children, downstream])

    @property
    def edge_labels(self) -> list[str]:
        """The edges as coordinates spell them."""
        return [f"{parent} -> {child}" for parent, child in self.edges]

    @property
    def parameter_labels(self) -> list[str]:
        """The weights and then the sigmas, as in the Fisher information."""
        return [*self.edge_labels, *(f"sigma[{node}]" for node in self.nodes)]

    def dim(self, kind: str) -> str:
        """Return the name of the dimension ``"node"`` or ``"edge"`` in a model."""
        return f"{self.name}_{kind}" if self.name else kind

    def positions(self, nodes: Iterable[Hashable], role: str = "node") -> Ints:
        """Return the position of each node, refusing one that is unknown."""
        try:
            return np.array([self._position[node] for node in nodes], dtype=np.int64)
        except KeyError as error:
            [unknown] = error.args
            raise ModelError(
                f"Unknown {role} {plain(unknown)!r}.{suggest(unknown, self.nodes)} "
                f"The nodes are {join_labels(self.nodes, 12)}."
            ) from None

    @cached_property
    def _position(self) -> dict[Hashable, int]:
        return {node: position for position, node in enumerate(self.nodes)}

"""A network's labels and arrays, which give the order to every vector."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels, plain, suggest
from pm_gaussdep._shared.types import Flags, Ints

type Edge = tuple[Hashable, Hashable]


@dataclass(frozen=True, eq=False)
class Graph:
    """Nodes and edges that are already checked. Arrays hold positions in `variables` or `edges`."""

    #: The measured nodes.
    nodes: tuple[Hashable, ...]
    edges: tuple[Edge, ...]
    #: The nodes, upstream first, with the members of each loop together.
    order: Ints
    name: str | None = None
    inputs: tuple[Hashable, ...] = ()
    hidden: tuple[Hashable, ...] = ()

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """What the data hold, and a condition may set: the nodes and then the inputs."""
        return self.nodes + self.inputs

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The nodes, the inputs and then the hidden causes."""
        return self.columns + self.hidden

    @cached_property
    def is_plain(self) -> bool:
        """Whether there is no loop, input or hidden cause."""
        return not (self.inputs or self.hidden or self.has_loops)

    @cached_property
    def has_loops(self) -> bool:
        """Whether any edge leads upstream."""
        inner = self.parents < len(self.nodes)
        return bool((self.rank[self.parents[inner]] > self.rank[self.children[inner]]).any())

    def loops(self, fixed: Flags | None = None) -> list[Ints]:
        """Return the strongly connected components of two or more nodes that are not ``fixed``."""
        if not self.has_loops:
            return []
        size = len(self.nodes)
        kept = self.parents < size
        if fixed is not None:
            kept &= ~fixed[self.children]
        ends = self.parents[kept], self.children[kept]
        links = coo_array((np.ones(kept.sum()), ends), shape=(size, size))
        labels = connected_components(links, connection="strong")[1]
        return [np.flatnonzero(labels == k) for k in np.flatnonzero(np.bincount(labels) > 1)]

    @cached_property
    def rank(self) -> Ints:
        """Each node's place in `order`."""
        return np.argsort(self.order)

    @cached_property
    def parents(self) -> Ints:
        """The variable at which each edge starts."""
        return np.array([self._position[parent] for parent, _ in self.edges], dtype=np.int64)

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
        """Return the name that a dimension, such as ``"node"`` or ``"edge"``, has in a model."""
        return f"{self.name}_{kind}" if self.name else kind

    def positions(self, labels: Iterable[Hashable], role: str = "node") -> Ints:
        """Return the position of each node or input, refusing any other label."""
        try:
            found = np.array([self._position[label] for label in labels], dtype=np.int64)
        except KeyError as error:
            [unknown] = error.args
            inputs = f" The inputs are {join_labels(self.inputs, 12)}." * bool(self.inputs)
            raise ModelError(
                f"Unknown {role} {plain(unknown)!r}.{suggest(unknown, self.columns)} "
                f"The nodes are {join_labels(self.nodes, 12)}.{inputs}"
            ) from None
        if self.hidden and found.max(initial=0) >= len(self.columns):
            raise ModelError(
                f"The {role} {self.variables[found.max()]!r} is a hidden cause, which can be "
                "neither set nor seen. If it can be, make it a node or an input."
            )
        return found

    @cached_property
    def _position(self) -> dict[Hashable, int]:
        return {label: position for position, label in enumerate(self.variables)}

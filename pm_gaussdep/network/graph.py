"""A network's graph: its labels and arrays, checked and put in causal order."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import networkx as nx
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, plain, repeated, suggest
from pm_gaussdep._shared.lags import lag_name, split_lag
from pm_gaussdep._shared.limits import Limit, check_count, check_known
from pm_gaussdep._shared.types import Array, Flags, Ints, LabelsLike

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
    #: The pairs of nodes whose noises are correlated.
    links: tuple[Edge, ...] = ()
    #: The levels of each categorical input. Each but the first has an indicator among `inputs`.
    #: Draws do not name the first, which is then ``None``.
    levels: Mapping[Hashable, Sequence[Hashable]] = field(default_factory=dict)
    #: How many rows of each track are taken as given.
    lags: int = 0
    #: The column and the lag of each parent from the past. These parents are the last `inputs`.
    past: tuple[tuple[Hashable, int], ...] = ()
    #: Whether readings have noise of their own, as the parameters of a `SEM` may say.
    noisy: bool = False
    #: For designs: whether a condition with no batch has intercepts of its own.
    per_condition: bool = False
    #: For designs: the groups that have parameters of their own, and whether the weights, the
    #: sigmas and the correlations are among those.
    groups: tuple[Hashable, ...] = ()
    varying: tuple[bool, ...] = (False, False, False)

    @property
    def states(self) -> tuple[Hashable, ...]:
        """The nodes, and then the nodes at each lag."""
        steps = range(1, self.lags + 1)
        return self.nodes + tuple(lag_name(node, lag) for lag in steps for node in self.nodes)

    @property
    def past_table(self) -> Ints:
        """Two rows: the position in `columns`, and the lag, of each parent from the past."""
        pairs = [(self._position[label], lag) for label, lag in self.past]
        return np.array(pairs, dtype=np.int64).reshape(-1, 2).T

    @property
    def past_columns(self) -> slice:
        """Where the parents from the past are in `columns`."""
        return slice(len(self.columns) - len(self.past), len(self.columns))

    def without_past(self) -> Self:
        """Return a lagged graph as only the columns that a table of series holds, with no edges."""
        if not self.lags:
            return self
        inputs = self.inputs[: len(self.inputs) - len(self.past)]
        return replace(self, edges=(), inputs=inputs, lags=0, past=())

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
        """Whether the network `is_recursive`, with no input and no parameter of a group."""
        return not (self.inputs or self.groups) and self.is_recursive

    @cached_property
    def is_recursive(self) -> bool:
        """Whether each node is a regression on its measured parents, with noise of its own."""
        return not (self.noisy or self.hidden or self.links or self.has_loops)

    @cached_property
    def has_loops(self) -> bool:
        """Whether any edge leads upstream."""
        return bool((self.variable_rank[self.parents] > self.variable_rank[self.children]).any())

    def check_size(self, otherwise_dense: bool = False) -> None:
        """Refuse a large network whose likelihood is not one regression for each node."""
        if otherwise_dense or not self.is_recursive:
            Limit.DENSE_NODES.check(len(self.nodes), "Model a part of the network at a time.")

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
    def variable_rank(self) -> Ints:
        """Each variable's place in a causal order, in which inputs and hidden causes lead."""
        roots = len(self.variables) - len(self.nodes)
        return np.append(roots + np.argsort(self.order), np.arange(roots))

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
        downstream = np.argsort(self.variable_rank[self.children], kind="stable")
        return np.stack([self.parents, self.children, downstream])

    @property
    def edge_labels(self) -> list[str]:
        """The edges as coordinates spell them."""
        return [f"{parent} -> {child}" for parent, child in self.edges]

    @property
    def link_table(self) -> Ints:
        """Two rows: the ends of each link."""
        return self.positions(end for link in self.links for end in link).reshape(-1, 2).T

    @property
    def link_labels(self) -> list[str]:
        """The links as coordinates spell them."""
        return [f"{one} <-> {other}" for one, other in self.links]

    def with_levels(self, levels: Mapping[Hashable, Sequence[Hashable]]) -> Self:
        """Return the graph with an indicator for each level but the first of these inputs."""
        for label, own in levels.items():
            if len(own) < 2 or repeated(own):
                raise ModelError(f"The input {label!r} needs two or more distinct levels: {own}.")
        names = {label: [f"{label}[{level}]" for level in own[1:]] for label, own in levels.items()}
        edges = tuple((own, child) for at, child in self.edges for own in names.get(at, [at]))
        inputs = tuple(own for label in self.inputs for own in names.get(label, [label]))
        return replace(self, edges=edges, inputs=inputs, levels={**self.levels, **levels})

    def encode(self, do: Mapping[Any, Any]) -> Mapping[Any, Any]:
        """Return a condition with indicators in place of the level of any categorical input."""
        encoded = {label: value for label, value in do.items() if label not in self.levels}
        for label in (label for label in do if label in self.levels):
            levels, given = list(map(str, self.levels[label])), np.asarray(do[label]).astype(str)
            if unknown := np.setdiff1d(given, levels).tolist():
                raise ModelError(
                    f"The input {label!r} has no level {unknown[0]!r}.{suggest(unknown[0], levels)}"
                    f" It has weights for {join_labels(levels[1:], 12)}; for its first level, "
                    "leave it out."
                )
            encoded |= {f"{label}[{level}]": 1.0 * (given == level) for level in levels[1:]}
        return encoded

    @cached_property
    def slots(self) -> Ints:
        """For each group, where its weights, sigmas and correlations are in `parameter_labels`."""
        groups, parts, start = np.arange(len(self.groups) or 1)[:, None], [], 0
        for own, varies in zip((self.edges, self.nodes, self.links), self.varying, strict=True):
            parts.append(start + np.arange(len(own)) + groups * varies * len(own))
            start += len(own) * (len(groups) if varies else 1)
        return np.hstack(parts)

    def spread(self, values: Array) -> Array:
        """Return an entry for each of `parameter_labels`, given one for each of a group's."""
        found = np.empty(self.slots.max() + 1, dtype=np.asarray(values).dtype)
        found[self.slots] = values
        return found

    @property
    def parameter_children(self) -> Ints:
        """The node on which each of `parameter_labels` acts."""
        return self.spread([*self.children, *range(len(self.nodes)), *self.link_table[1]])

    @property
    def parameter_labels(self) -> list[str]:
        """The weights, the sigmas and then the correlations, as in the Fisher information."""
        kinds = self.edge_labels, [f"sigma[{node}]" for node in self.nodes], self.link_labels
        return [
            label + ending
            for labels, varies in zip(kinds, self.varying, strict=True)
            for ending in ([f" in {group}" for group in self.groups] if varies else [""])
            for label in labels
        ]

    @property
    def estimate_labels(self) -> list[str]:
        """The intercepts, and then `parameter_labels`."""
        return [*(f"intercept[{node}]" for node in self.nodes), *self.parameter_labels]

    def dim(self, kind: str) -> str:
        """Return the name that a dimension, such as ``"node"`` or ``"edge"``, has in a model."""
        return f"{self.name}_{kind}" if self.name else kind

    @property
    def node_dims(self) -> list[str]:
        """The names that mark an axis of a model variable as one of nodes."""
        return [f"{dim}{end}" for end in ("_aux", "") for dim in ("node", self.dim("node"))]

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


type GraphLike = nx.DiGraph | Iterable[Sequence[Hashable]]


def read_graph(
    source: GraphLike = (),
    name: str | None = None,
    nodes: Iterable[Hashable] = (),
    feedback: bool | None = None,
    inputs: LabelsLike = None,
    hidden: LabelsLike = None,
    links: Iterable[Sequence[Hashable]] = (),
    lags: int = 0,
) -> Graph:
    """Check the arguments of `Network`. With only ``nodes``, the graph has no edges.

    ``feedback`` is ``None`` for a caller that has no such option.
    """
    first = [plain(node) for node in nodes]
    if twice := repeated(first):
        raise ModelError(f"Duplicate nodes: {join_labels(twice)}. List each once.")
    edges = read_edges(source)
    ends = source.nodes if isinstance(source, nx.Graph) else (n for edge in edges for n in edge)
    pairs = read_edges(links, "A link")
    labels = tuple(dict.fromkeys([*first, *map(plain, ends)]))
    lags = check_count("lags", lags, 0, Limit.LAGS)
    past = _read_past(labels, edges, lags)
    labels = tuple(dict.fromkeys([*(past[k][0] if k in past else k for k in labels), *past]))
    if not labels:
        raise ModelError("The graph has no nodes. For a graph without edges, give nodes=.")
    Limit.NODES.check(len(labels), "Model a part of the network at a time.")
    digraph = as_digraph(labels, edges)
    lagged = [label for label, _ in past.values()]
    listed = _read_roots(digraph, inputs, "input", lagged)  # a learned graph lists its past too
    chosen = (*(label for label in listed if label not in past), *past)
    unseen = _read_roots(digraph, hidden, "hidden")
    if twice := repeated(chosen + unseen):
        raise ModelError(f"{join_labels(twice)} is listed twice in inputs and hidden. Keep one.")
    digraph.remove_nodes_from(chosen + unseen)
    order = _causal_order(digraph, feedback)
    graph = Graph(tuple(digraph), edges, order, name, chosen, unseen, pairs)
    graph = replace(graph, lags=lags, past=tuple(past.values()))
    Limit.NODES.check(len(graph.nodes) * (lags + 1), "Use fewer lags.", "nodes at all lags")
    if isinstance(inputs, Mapping):
        graph = graph.with_levels({k: as_labels(v) for k, v in inputs.items() if v is not None})
    for label in (label for label in lagged if label in unseen or label in graph.levels):
        raise ModelError(f"{label!r} is hidden or categorical, so its past cannot be a parent.")
    _check_links(graph)
    for what, texts in (("nodes", map(str, graph.variables)), ("edges", graph.edge_labels)):
        if twice := repeated(texts):
            raise ModelError(f"Duplicate {what}: {join_labels(twice)}. Keep one of each.")
    return graph


def _read_past(
    labels: Sequence[Hashable], edges: Sequence[Edge], lags: int
) -> dict[Hashable, tuple[Hashable, int]]:
    """Return the column and the lag that each label such as ``"x[t-1]"`` names."""
    past, by_text = {}, {str(label): label for label in labels}
    children = {child for _, child in edges}
    for label in labels if lags else ():
        column, lag = split_lag(label)
        if lag and label in children:
            raise ModelError(
                f"The child {label!r} has a lag. A child is always the present: shift the edge in "
                f"time so that it ends at {column!r}."
            )
        if not 0 <= lag <= lags:
            raise ModelError(f"The parent {label!r} must be 1 to lags={lags} steps in the past.")
        if lag:
            past[label] = by_text.get(str(column), column), lag
    return past


def _check_links(graph: Graph) -> None:
    for link, label in zip(graph.links, graph.link_labels, strict=True):
        for end in link:
            if end in (*graph.inputs, *graph.levels, *graph.hidden):
                what = "hidden cause" if end in graph.hidden else "input"
                raise ModelError(
                    f"The link {label} ends at the {what} {end!r}, which has no noise to "
                    "correlate. Link two nodes, or add an edge from it."
                )
            remedy = f"It is in the link {label}. List a node that has no edge in nodes=."
            check_known("node", end, graph.nodes, remedy)
        if link[0] == link[1]:
            raise ModelError(f"The link {label} joins a node to itself. Remove it.")
    if repeated(map(frozenset, graph.links)):
        raise ModelError("Duplicate links: a link has no direction, so list each pair once.")


def _read_roots(
    digraph: nx.DiGraph, given: LabelsLike, role: str, lagged: Sequence[Hashable] = ()
) -> tuple[Hashable, ...]:
    """Return the inputs or the hidden causes, which have children and no parents."""
    labels = [] if given is None else as_labels(given, digraph)
    what = "input" if role == "input" else "hidden cause"
    for label in labels:
        if label not in digraph or not (digraph.degree[label] or label in lagged):
            hint = "" if label in digraph else suggest(label, digraph)
            raise ModelError(
                f"The {what} {label!r} has no edge.{hint} Add an edge from it to each node on "
                "which it acts."
            )
        if parents := list(digraph.predecessors(label)):
            raise ModelError(
                f"The edge {parents[0]} -> {label} leads into the {what} {label!r}, which can have "
                f"no parents. Remove the edge, or measure {label!r} and make it a node."
            )
        if role == "hidden" and len(children := list(digraph.successors(label))) < 2:
            raise ModelError(
                f"The hidden cause {label!r} has only one child, {children[0]!r}, and cannot be "
                "told from that node's own noise. Remove it, or give it another child."
            )
    if isinstance(given, set | frozenset):  # whose order changes from run to run
        return tuple(label for label in digraph if label in given)
    return tuple(labels)


def read_edges(source: GraphLike, what: str = "An edge") -> tuple[Edge, ...]:
    """Return the ``(parent, child)`` pairs of a directed graph or of a list."""
    if isinstance(source, nx.Graph):
        if not source.is_directed():
            raise ModelError("The graph is undirected. Give a networkx.DiGraph.")
        source = source.edges()
    edges = []
    for edge in source:
        if isinstance(edge, str) or not hasattr(edge, "__len__") or len(edge) != 2:
            raise ModelError(
                f"{what} must be a pair, such as (parent, child), not {edge!r}. For a table, "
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


def _causal_order(digraph: nx.DiGraph, feedback: bool | None) -> Ints:
    for node in nx.nodes_with_selfloops(digraph):
        raise ModelError(
            f"The graph has a self-loop, the cycle: {node} -> {node}. At equilibrium it only "
            "rescales that node's other parameters, and no data can show it, so remove the edge."
        )
    position = {node: j for j, node in enumerate(digraph)}
    if nx.is_directed_acyclic_graph(digraph):
        return np.array([position[node] for node in nx.topological_sort(digraph)], dtype=np.int64)
    if not feedback:
        cycle = [parent for parent, _ in nx.find_cycle(digraph)]
        option = ", or allow loops with feedback=True" * (feedback is not None)
        raise ModelError(
            f"The graph has a cycle: {' -> '.join(map(str, [*cycle, cycle[0]]))}. "
            f"A Bayesian network has none, so remove one of these edges{option}."
        )
    merged = nx.condensation(nx.relabel_nodes(digraph, position))
    members = (sorted(merged.nodes[part]["members"]) for part in nx.topological_sort(merged))
    return np.concatenate(list(members), dtype=np.int64)

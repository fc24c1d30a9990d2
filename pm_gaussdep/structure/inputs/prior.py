"""The prior over graphs: which edges are possible, and what each one costs."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, repeated
from pm_gaussdep._shared.options import check_count
from pm_gaussdep.network.graph import Network, graph_of
from pm_gaussdep.network.inputs.edges import read_edges
from pm_gaussdep.structure.core.families import Flags, Floats, Integers

#: The default prior expects a little under this many edges for each node of a large graph.
EDGES_PER_NODE = 1.5


class Prior(NamedTuple):
    """A prior that multiplies over edges. In each table the row is the parent."""

    log_odds: Floats
    allowed: Flags
    required: Flags
    max_parents: int

    def take(self, order: Integers) -> Self:
        """Return the same prior with the nodes in another order."""
        pairs = np.ix_(order, order)
        return type(self)(
            self.log_odds[pairs], self.allowed[pairs], self.required[pairs], self.max_parents
        )


def read_prior(
    net: Network, required: Any, forbidden: Any, tiers: Any, sparsity: Any, max_parents: Any
) -> Prior:
    """Return the prior over the nodes of ``net``, refusing constraints that no graph meets."""
    nodes, size = net.nodes, len(net.nodes)
    if sparsity is None:
        sparsity = max(0.0, math.log((size - 1) / EDGES_PER_NODE))
    if isinstance(sparsity, bool) or not isinstance(sparsity, Real) or not math.isfinite(sparsity):
        raise ModelError(
            "sparsity is the log of the factor by which each edge lowers a graph's prior, and must "
            f"be a finite number (0 makes all graphs equally likely), not {sparsity!r}."
        )
    limit = size - 1 if max_parents is None else check_count("max_parents", max_parents, minimum=0)
    needed, barred = read_adjacency(net, required, "required"), read_adjacency(net, forbidden)
    backward = _against_tiers(net, tiers)

    def named(edges: Flags) -> str:
        return join_labels(f"{nodes[i]} -> {nodes[j]}" for i, j in np.argwhere(edges))

    if (needed & barred).any():
        raise ModelError(
            f"Contradictory edge constraints: {named(needed & barred)} is both required and "
            "forbidden. Remove it from one list."
        )
    if (needed & backward).any():
        raise ModelError(
            f"Contradictory edge constraints: the required edge {named(needed & backward)} runs "
            "from a later tier to an earlier one. Change the tiers or drop the edge."
        )
    try:
        check_acyclic(net, needed)
    except ModelError as error:
        raise ModelError(f"Contradictory edge constraints among the required. {error}") from None
    if (crowded := np.flatnonzero(needed.sum(axis=0) > limit)).size:
        raise ModelError(
            f"Contradictory edge constraints: {join_labels(nodes[j] for j in crowded)} has more "
            f"required parents than max_parents={limit}. Raise it, or require fewer edges."
        )
    allowed = ~(barred | backward | np.eye(size, dtype=bool))
    return Prior(np.full((size, size), -float(sparsity)), allowed, needed, min(limit, size - 1))


def check_acyclic(net: Network, edges: Flags) -> None:
    """Refuse an adjacency matrix over the nodes of ``net`` that has a cycle, and name the cycle."""
    Network([(net.nodes[i], net.nodes[j]) for i, j in np.argwhere(edges)], nodes=net.nodes)


def read_adjacency(net: Network, edges: Any, what: str = "forbidden") -> Flags:
    """Return pairs, a graph or a boolean table (the row is the parent) as an adjacency matrix."""
    if isinstance(edges, pd.DataFrame) and _is_adjacency(net, edges):
        edges = [(edges.index[i], edges.columns[j]) for i, j in np.argwhere(edges.to_numpy(bool))]
    elif isinstance(edges, pd.DataFrame):
        edges = list(edges.itertuples(index=False, name=None))
    pairs = read_edges(
        edges.edges if isinstance(edges, Network) else () if edges is None else edges
    )
    matrix = np.zeros((len(net.nodes), len(net.nodes)), dtype=bool)
    ends = graph_of(net).positions(
        (node for pair in pairs for node in pair), f"node in the {what} edges:"
    )
    matrix[ends[::2], ends[1::2]] = True
    return matrix


def _is_adjacency(net: Network, table: pd.DataFrame) -> bool:
    """Tell a table of booleans, or of 0 and 1 between all the nodes, from a list of edges."""
    if all(dtype.kind == "b" for dtype in table.dtypes):
        return True
    square = set(table.index) == set(table.columns) == set(net.nodes)
    return square and bool(table.isin([0, 1]).to_numpy().all())


def _against_tiers(net: Network, tiers: Any) -> Flags:
    """Mark the edges from a later tier to an earlier one. Nodes in no tier are unconstrained."""
    if isinstance(tiers, Mapping | pd.Series):
        members = list(tiers.items())
        if not all(isinstance(tier, Real) for _, tier in members):
            raise ModelError(
                "tiers must be a list of lists of nodes, or map each node to a number."
            )
    elif isinstance(tiers, set | frozenset):
        raise ModelError("tiers must be in order, earliest first, and a set has none. Use a list.")
    else:
        lists = enumerate(() if tiers is None else tiers)
        members = [(node, tier) for tier, group in lists for node in as_labels(group, net.nodes)]
    if twice := repeated(node for node, _ in members):
        raise ModelError(
            f"Contradictory tiers: {join_labels(twice)} is listed more than once. Give each node "
            "one tier."
        )
    level = np.full(len(net.nodes), np.nan)
    level[graph_of(net).positions((node for node, _ in members), "node in tiers:")] = [
        t for _, t in members
    ]
    return level[:, None] > level

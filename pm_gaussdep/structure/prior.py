"""The prior over graphs: which edges are possible, and what each one costs."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import as_dict, as_labels, join_labels, repeated
from pm_gaussdep._shared.limits import check_count, check_number
from pm_gaussdep._shared.types import Flags, Floats, Ints, LabelsLike
from pm_gaussdep.network.graph import Graph, GraphLike, read_edges, read_graph
from pm_gaussdep.network.network import Network

type EdgesLike = GraphLike | Network | pd.DataFrame | xr.DataArray | None
type TiersLike = Iterable[LabelsLike] | Mapping[Any, float] | pd.Series | xr.DataArray | None

#: The default prior expects a little under this many edges for each node of a large graph.
EDGES_PER_NODE = 1.5
#: Feedback may amplify or damp a push on a node by at most this factor, R[j, j]. That keeps the
#: network, and the network with any one node set, away from losing its equilibrium.
MAX_FEEDBACK = 20.0
#: A total effect below this is what rounding left of a path that is gone.
NO_PATH = 1e-11
#: What a result calls the columns of its square tables. A table with these rows is transposed.
_CHILD_AXES = ("child", "effect")


class Prior(NamedTuple):
    """A prior that multiplies over edges.

    The arrays are (parent, child), over the nodes and then the inputs. ``log_odds`` is what an
    edge adds to a graph's log weight.
    """

    log_odds: Floats
    allowed: Flags
    required: Flags
    max_parents: int

    def take(self, order: Ints) -> Self:
        """Return the same prior with the nodes in another order."""
        (log_odds, allowed, required, most), pairs = self, np.ix_(order, order)
        return type(self)(log_odds[pairs], allowed[pairs], required[pairs], most)


def read_prior(
    graph: Graph,
    required: EdgesLike,
    forbidden: EdgesLike,
    tiers: TiersLike,
    sparsity: float | None,
    max_parents: int | None,
    first_input: int,
    feedback: bool,
) -> Prior:
    """Return the prior over the nodes of ``graph``, refusing constraints that no graph meets.

    Those from ``first_input`` on have no parents. With ``feedback``, a graph may have cycles.
    """
    nodes, size = graph.nodes, len(graph.nodes)
    if sparsity is None:
        sparsity = max(0.0, math.log((size - 1) / EDGES_PER_NODE))
    wanted = "a finite number: the log of the factor by which each edge lowers a graph's prior"
    sparsity = check_number("sparsity", sparsity, wanted, math.isfinite)
    limit = size - 1 if max_parents is None else check_count("max_parents", max_parents, 0, None)
    needed, barred = read_adjacency(graph, required, "required"), read_adjacency(graph, forbidden)
    backward = _against_tiers(graph, tiers)

    into_input = np.arange(size) >= first_input
    obstacles = {
        "ends at an input, which has no parents. Drop it, or make that column a node": into_input,
        "is both required and forbidden. Remove it from one list": barred,
        "runs from a later tier to an earlier one. Change the tiers or drop the edge": backward,
    }
    for fault, edges in obstacles.items():
        clashes = (f"{nodes[i]} -> {nodes[j]}" for i, j in np.argwhere(needed & edges))
        if clash := join_labels(clashes):
            raise ModelError(f"Contradictory edge constraints: the required edge {clash} {fault}.")
    try:
        check_acyclic(nodes, needed & np.eye(size, dtype=bool) if feedback else needed)
    except ModelError as error:
        raise ModelError(f"Contradictory edge constraints among the required. {error}") from None
    if (crowded := np.flatnonzero(needed.sum(axis=0) > limit)).size:
        raise ModelError(
            f"Contradictory edge constraints: {join_labels(nodes[j] for j in crowded)} has more "
            f"required parents than max_parents={limit}. Raise it, or require fewer edges."
        )
    allowed = ~(barred | backward | into_input | np.eye(size, dtype=bool))
    return Prior(np.full((size, size), -sparsity), allowed, needed, min(limit, size - 1))


def check_acyclic(nodes: Sequence[Hashable], edges: Flags) -> None:
    """Refuse an adjacency matrix that has a cycle, and name the cycle."""
    read_graph([(nodes[i], nodes[j]) for i, j in np.argwhere(edges)], nodes=nodes)


def read_adjacency(graph: Graph, edges: EdgesLike, what: str = "forbidden") -> Flags:
    """Return pairs, a graph or a boolean table (the row is the parent) as an adjacency matrix."""
    if isinstance(edges, pd.DataFrame | xr.DataArray):
        table = pd.DataFrame(edges.to_pandas() if isinstance(edges, xr.DataArray) else edges)
        if not table.isin([0, 1]).to_numpy().all():
            raise ModelError(
                f"A table of {what} edges holds True or False, with the parent in the row. For a "
                "list of edges, give zip(table['source'], table['target'])."
            )
        table = table.T if table.index.name in _CHILD_AXES else table
        edges = [(table.index[i], table.columns[j]) for i, j in np.argwhere(table.to_numpy(bool))]
    elif isinstance(edges, Network):
        edges = edges.edges
    ends = [node for pair in read_edges(() if edges is None else edges) for node in pair]
    matrix = np.zeros((len(graph.nodes), len(graph.nodes)), dtype=bool)
    positions = graph.positions(ends, f"node in the {what} edges:")
    matrix[positions[::2], positions[1::2]] = True
    return matrix


def _against_tiers(graph: Graph, tiers: TiersLike) -> Flags:
    """Mark the edges from a later tier to an earlier one. Nodes in no tier are unconstrained."""
    if isinstance(tiers := as_dict(tiers), Mapping):
        members = list(tiers.items())
        if not all(isinstance(tier, Real) for _, tier in members):
            raise ModelError("tiers must list lists of nodes, or map each node to a number.")
    elif isinstance(tiers, set | frozenset):
        raise ModelError("tiers must be in order, earliest first, and a set has none. Use a list.")
    else:
        lists = enumerate(() if tiers is None else tiers)
        members = [(node, tier) for tier, group in lists for node in as_labels(group, graph.nodes)]
    if twice := repeated(node for node, _ in members):
        raise ModelError(f"In tiers, {join_labels(twice)} is listed more than once. Keep one.")
    level = np.full(len(graph.nodes), np.nan)
    positions = graph.positions((node for node, _ in members), "node in tiers:")
    level[positions] = [tier for _, tier in members]
    return level[:, None] > level

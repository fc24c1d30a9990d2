"""Which edges of a graph could be turned without changing anything that the experiments can see."""

import numpy as np

from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.structure.core.records import Prior

#: Shares from this many graphs have a standard error below 0.04.
_GRAPHS = 200


def reversible_share(graphs: Flags, touched: Flags, prior: Prior) -> Floats:
    """Return, for each pair, the share of the graphs that join it in which it can be turned."""
    patterns = np.unique(touched[touched.any(axis=1)], axis=0)
    fixed = _product(patterns.T, ~patterns) | ~prior.allowed | prior.required
    graphs = graphs[:: max(1, len(graphs) // _GRAPHS)]
    loose = sum(reversible_edges(graph, fixed | fixed.T).astype(int) for graph in graphs)
    return loose / np.maximum((graphs | graphs.mT).sum(axis=0), 1)


def reversible_edges(graph: Flags, fixed: Flags) -> Flags:
    """Return the undirected part of the graph's essential graph, as a symmetric matrix.

    ``fixed`` marks the pairs whose direction is known: by a constraint, or because some condition
    targets one of the two and not the other. Colliders are fixed as well, and Meek's four rules
    then find every direction that follows.
    """
    joined = graph | graph.T
    apart = ~joined & ~np.eye(len(graph), dtype=bool)
    directed = graph & (fixed | _product(apart, graph))
    while True:
        loose = joined & ~directed & ~directed.T
        forced = graph & loose & (_product(directed.T, apart) | _product(directed, directed))
        for tail, head in np.argwhere(graph & loose & ~forced):
            others = np.flatnonzero(loose[tail] & directed[:, head])
            two_ways = apart[others][:, others].any()
            starts = loose[tail] & apart[head]
            detour = (directed[starts].any(axis=0) & directed[:, head] & joined[tail]).any()
            forced[tail, head] = two_ways or detour
        if not forced.any():
            return loose
        directed |= forced


def _product(left: Flags, right: Flags) -> Flags:
    return left.astype(np.float32) @ right.astype(np.float32) > 0  # BLAS takes no booleans

"""Which edges of a graph could be turned without changing anything that the experiments can see."""

from itertools import combinations

import numpy as np

from pm_gaussdep.structure.core.families import Flags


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
            two_ways = any(apart[a, b] for a, b in combinations(others, 2))
            starts = loose[tail] & apart[head]
            detour = (directed[starts].any(axis=0) & directed[:, head] & joined[tail]).any()
            forced[tail, head] = two_ways or detour
        if not forced.any():
            return loose
        directed |= forced


def _product(left: Flags, right: Flags) -> Flags:
    return left.astype(np.float32) @ right.astype(np.float32) > 0

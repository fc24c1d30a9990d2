"""Total effects, means and covariances under an intervention, for numbers and tensors."""

import numpy as np

from pm_gaussdep._shared.arrays import backend
from pm_gaussdep._shared.types import Array, Flags, Floats
from pm_gaussdep.network.core.graph import Graph


def total_effects(weights: Floats) -> Floats:
    """Return ``(I - W)⁻¹`` for acyclic matrices ``(draw, parent, child)``, each in any order.

    The diagonal is 1, and a pair with no path has exactly 0.
    """
    linked, depth = weights != 0, np.zeros(weights.shape[:2], dtype=np.int16)
    for _ in range(weights.shape[1]):
        above, depth = depth, (linked * (depth[:, :, None] + 1)).max(axis=1)
        if np.array_equal(above, depth):
            break
    order, draw = np.argsort(depth), np.arange(len(weights))[:, None, None]
    cells, effects = (draw, order[:, :, None], order[:, None]), np.empty(weights.shape)
    effects[cells] = _sum_over_paths(weights[cells], weights.shape[1])
    return effects


def effects_under(graph: Graph, weights: Array, fixed: Flags) -> Array:
    """Return the total effects of one weight for each edge, with those into ``fixed`` nodes cut."""
    rank, cut = graph.rank, weights * ~fixed[graph.children]
    ordered = backend(cut).scatter(cut, rank[graph.parents], rank[graph.children], len(rank))
    return _sum_over_paths(ordered, len(rank))[..., rank, :][..., rank]


def _sum_over_paths(ordered: Array, size: int) -> Array:
    # In causal order the matrix is triangular, so no rows are pivoted: zeros stay exact and
    # nodes on very different scales lose no precision.
    return backend(ordered).solve(np.eye(size) - ordered, np.eye(size))


def mean(effects: Array, intercepts: Array, fixed: Flags, values: Array) -> Array:
    """Return the mean of every node, given the total effects under the same intervention."""
    inputs = intercepts * ~fixed + values
    return (effects * inputs[..., :, None]).sum(axis=-2)


def covariance(effects: Array, sigma: Array, fixed: Flags) -> Array:
    """Return the covariance of the nodes, given the total effects under the same intervention."""
    factor = effects * (sigma * ~fixed)[..., :, None]
    return factor.mT @ factor

"""Total effects, means and covariances under an intervention, for numbers and tensors."""

import numpy as np

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.kernels import with_shortcut
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.core.layout import Parameters

#: Beyond this many variables LAPACK repays the time that it takes to compile.
_LOOPS_UP_TO = 100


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


def has_equilibrium(graph: Graph, weights: Array, fixed: Flags) -> Array:
    """Tell, for each model, whether I - W has a positive determinant in every loop left free."""
    ops, stable = backend(weights), np.True_
    for loop in graph.loops(fixed):
        inside = np.flatnonzero(np.isin(graph.parents, loop) & np.isin(graph.children, loop))
        rows, columns = np.searchsorted(loop, [graph.parents[inside], graph.children[inside]])
        system = np.eye(len(loop)) - ops.scatter(weights[..., inside], rows, columns, len(loop))
        stable = (ops.xp.linalg.slogdet(system)[0] > 0) & stable
    return stable


def own_effects(graph: Graph, weights: Array, fixed: Flags, effects: Array) -> Array:
    """Return the diagonal of `effects_under`, which is not positive where setting a node runs away.

    It is the determinant with that node set, over the one with it free. If setting the node splits
    its loop, two negative determinants could cancel, so all parts but the largest are checked.
    """
    ops, nodes = backend(effects), np.arange(len(fixed))
    own = ops.diagonal(effects)
    for loop in graph.loops(fixed):
        outside = ~np.isin(nodes, loop)
        for node in loop:
            if smaller := sorted(graph.loops(outside | (nodes == node)), key=len)[:-1]:
                stable = has_equilibrium(graph, weights, ~np.isin(nodes, np.concatenate(smaller)))
                own = own * (stable[..., None] | (np.arange(len(graph.variables)) != node))
    return own


def effects_under(graph: Graph, weights: Array, fixed: Flags) -> Array:
    """Return ``(I - W)⁻¹`` over `Graph.variables`, with the edges into ``fixed`` nodes cut.

    A model that has no equilibrium gets NaN.
    """
    ops, size = backend(weights), len(graph.variables)
    roots = size - len(graph.nodes)
    rank, cut = np.append(roots + graph.rank, np.arange(roots)), weights * ~fixed[graph.children]
    if looped := bool(graph.loops(fixed)):
        stable = has_equilibrium(graph, weights, fixed)[..., None]
        cut = ops.xp.where(stable, cut, 0.0)
    ordered = ops.scatter(cut, rank[graph.parents], rank[graph.children], size)
    effects = _sum_over_paths(ordered, size)[..., rank, :][..., rank]
    return ops.xp.where(stable[..., None], effects, np.nan) if looped else effects


def _sum_over_paths(ordered: Array, size: int) -> Array:
    # In causal order the matrix is triangular but for its loops, so no rows are pivoted outside
    # those: zeros stay exact and nodes on very different scales lose no precision.
    return backend(ordered).solve(np.eye(size) - ordered, np.eye(size))


def mean(effects: Array, intercepts: Array, fixed: Flags, values: Array) -> Array:
    """Return the mean of every node, given `effects_under` the same intervention.

    ``fixed`` marks nodes. ``values`` holds the nodes, with 0 where free, and then the inputs.
    """
    size, columns = len(fixed), values.type.shape[-1] if is_tensor(values) else len(values)
    sources = intercepts * ~fixed + values[:size]
    own = (effects[..., :size, :size] * sources[..., :, None]).sum(axis=-2)
    return own + values[size:] @ effects[..., size:columns, :size] if columns > size else own


def covariance(effects: Array, sigma: Array, fixed: Flags, hidden: int = 0) -> Array:
    """Return the covariance of the nodes' levels, given `effects_under` the same intervention."""
    size = len(fixed)
    factor = effects[..., :size, :size] * (sigma * ~fixed)[..., :, None]
    if not hidden:
        return factor.mT @ factor
    loadings = effects[..., -hidden:, :size]
    return factor.mT @ factor + loadings.mT @ loadings


def quick_covariance(cov: Array, graph: Graph, model: Parameters, fixed: Flags) -> Array:
    """Return the `covariance` ``cov``, made quick to compile if it is of one acyclic model."""
    size = len(graph.variables)
    if not is_tensor(cov) or cov.ndim > 2 or size > _LOOPS_UP_TO or graph.loops(fixed):
        return cov
    order = graph.edge_table[2]
    order = order[~fixed[graph.children[order]]]
    edges = np.stack([graph.parents[order], graph.children[order], order])
    varies = np.append(~fixed, np.arange(len(fixed), size) >= len(graph.columns))
    return with_shortcut(cov, _covariance_by_paths, model.weights, model.sigma, edges, varies)


def _covariance_by_paths(weights: Floats, sigma: Floats, edges: Ints, varies: Flags) -> Floats:
    """Follow each variable's noise down ``edges``, whose rows are parent, child and weight."""
    size = len(sigma)
    cov = np.zeros((size, size))
    for source in range(len(varies)):
        if varies[source]:
            reach = np.zeros(len(varies))
            reach[source] = sigma[source] if source < size else 1.0
            for at in range(edges.shape[1]):
                reach[edges[1, at]] += weights[edges[2, at]] * reach[edges[0, at]]
            for i in range(size):
                own = reach[i]
                if own != 0:
                    for j in range(size):
                        cov[i, j] += own * reach[j]
    return cov


def condition_on(
    centre: Array, cov: Array, readings: Array, seen: Ints, values: Array
) -> tuple[Array, Array]:
    """Return a mean and covariance, given the ``values`` of the readings ``seen``.

    ``cov`` is that of the levels or of the readings, and ``readings`` always of the readings.
    """
    ops = backend(centre, cov, values)
    centre, cov, readings = map(ops.asarray, (centre, cov, readings))
    cross = cov[..., seen, :]
    slopes = ops.solve(readings[..., seen, :][..., seen], cross)
    surprise = values - centre[..., seen]
    left = cov - cross.mT @ slopes
    return centre + (slopes * surprise[..., :, None]).sum(axis=-2), (left + left.mT) / 2

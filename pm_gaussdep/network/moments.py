"""Total effects, means and covariances under an intervention, for numbers and tensors."""

from collections.abc import Iterable

import numpy as np

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.errors import ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.types import Array, Flags, Ints
from pm_gaussdep.network.graph import Graph

#: An eigenvalue of I - W with a smaller real part is 0 but for rounding.
_MARGIN = 1e-10


def has_equilibrium(graph: Graph, weights: Array, fixed: Flags) -> Array:
    """Tell, for each model, whether every loop that is left free settles.

    It does if all eigenvalues of I - W have a positive real part, as when each node relaxes
    towards its equation at one rate. Otherwise it runs away or oscillates.
    """
    ops, stable = backend(weights), np.True_
    for loop in graph.loops(fixed):
        inside = np.flatnonzero(np.isin(graph.parents, loop) & np.isin(graph.children, loop))
        rows, columns = np.searchsorted(loop, [graph.parents[inside], graph.children[inside]])
        system = np.eye(len(loop)) - ops.scatter(weights[..., inside], rows, columns, len(loop))
        stable = settles(system) & stable
    return stable


def settles(system: Array) -> Array:
    """Tell whether all eigenvalues of each matrix have a positive real part."""
    if is_tensor(system):
        xp = backend(system).xp
        return xp.real(xp.linalg.eig(system)[0]).min(axis=-1) > _MARGIN
    # Most loops would settle even if all their weights were positive, which is far quicker to tell.
    system, size = np.nan_to_num(system), system.shape[-1]
    worst = (2 - _MARGIN) * np.eye(size) - np.abs(system)
    stable = np.array((np.linalg.solve(worst, np.ones(size)) > 0).all(axis=-1))
    stable[~stable] = np.linalg.eigvals(system[~stable]).real.min(axis=-1) > _MARGIN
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
    rank, cut = graph.variable_rank, weights * ~fixed[graph.children]
    if looped := bool(graph.loops(fixed)):
        stable = has_equilibrium(graph, weights, fixed)[..., None]
        cut = ops.xp.where(stable, cut, 0.0)
    ordered = ops.scatter(cut, rank[graph.parents], rank[graph.children], size)
    # In causal order the matrix is triangular but for its loops, so no rows are pivoted outside
    # those: zeros stay exact and nodes on very different scales lose no precision.
    effects = ops.solve(np.eye(size) - ordered, np.eye(size))[..., rank, :][..., rank]
    return ops.xp.where(stable[..., None], effects, np.nan) if looped else effects


def mean(effects: Array, intercepts: Array, fixed: Flags, values: Array) -> Array:
    """Return the mean of every node, given `effects_under` the same intervention.

    ``fixed`` marks nodes. ``values`` holds the nodes, with 0 where free, and then the inputs.
    """
    size, columns = len(fixed), values.type.shape[-1] if is_tensor(values) else len(values)
    sources = intercepts * ~fixed + values[:size]
    own = (effects[..., :size, :size] * sources[..., :, None]).sum(axis=-2)
    return own + values[size:] @ effects[..., size:columns, :size] if columns > size else own


def correlation_matrix(links: Ints, correlations: Array, size: int = 0) -> Array:
    """Return the correlations of the nodes' noises. ``links`` is `Graph.link_table`."""
    size = size or int(links.max()) + 1
    half = backend(correlations).scatter(correlations, links[0], links[1], size)
    return half + half.mT + np.eye(size)


def covariance(
    graph: Graph, effects: Array, sigma: Array, correlations: Array, fixed: Flags
) -> Array:
    """Return the covariance of the nodes' levels, given `effects_under` the same intervention."""
    size = len(fixed)
    mixed = factor = effects[..., :size, :size] * (sigma * ~fixed)[..., :, None]
    if graph.links:
        mixed = correlation_matrix(graph.link_table, correlations, size) @ factor
    if not graph.hidden:
        return factor.mT @ mixed
    loadings = effects[..., len(graph.columns) :, :size]
    return factor.mT @ mixed + loadings.mT @ loadings


def covariance_of(
    graph: Graph, fixed: Flags, weights: Array, sigma: Array, correlations: Array = None
) -> Array:
    """Return `covariance` from the parameters, as a formula for `run_formula`."""
    return covariance(graph, effects_under(graph, weights, fixed), sigma, correlations, fixed)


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


def check_equilibrium(graph: Graph, weights: Array, conditions: Iterable[Flags]) -> Array:
    """Check that the weights have an equilibrium with each of these sets of nodes fixed.

    Return which models have, or just true for tensors and where there is no loop.
    """
    if is_tensor(weights) or not graph.has_loops:
        return np.True_
    stable = np.ones(weights.shape[:-1], dtype=bool)
    for fixed in {fixed.tobytes(): fixed for fixed in conditions}.values():
        stable &= has_equilibrium(graph, weights, fixed)
        if not stable.ndim and not stable:
            raise ModelError(_name_the_loop(graph, weights, fixed))
    if not stable.all():
        warn_of_runaway(~stable)
    return stable


def warn_of_runaway(lost: Flags, when: str = "") -> None:
    """Count the draws that have no equilibrium. One alone may be the first of a series."""
    which = f"{lost.sum():,} of {lost.size:,} draws" if lost.ndim else "Some models"
    warn(
        f"{which} have no equilibrium{when}, because feedback runs away or oscillates, and give "
        "NaN. Drop them, or narrow the prior of the loop.",
        ReliabilityWarning,
    )


def warn_if_held_in_check(graph: Graph, diagonal: Array) -> None:
    """Name the nodes without which a loop runs away, from the diagonal of ``(I - W)⁻¹``."""
    if not is_tensor(diagonal) and (lost := diagonal <= 0).any():
        names = join_labels(graph.nodes[j] for j in np.unique(np.nonzero(lost)[-1]))
        warn_of_runaway(np.asarray(lost.any(axis=-1)), f" once {names} is set")


def _name_the_loop(graph: Graph, weights: Array, fixed: Flags) -> str:
    loop = next(
        loop
        for loop in graph.loops(fixed)
        if not has_equilibrium(graph, weights, ~np.isin(range(len(fixed)), loop))
    )
    held = join_labels(graph.nodes[j] for j in np.flatnonzero(fixed))
    return (
        f"There is no equilibrium with {held or 'no node'} set: the feedback among "
        f"{join_labels(graph.nodes[j] for j in loop)} runs away or oscillates, because an "
        "eigenvalue of W there has a real part of 1 or more. Weaken those weights, or set one of "
        "those nodes."
    )

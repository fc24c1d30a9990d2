"""Total effects, means and covariances under an intervention, for numbers and tensors.

With lags, one step is a network whose inputs include the past. Solving it gives a vector
autoregression. Its *state* is the nodes now and at every lag, in the order of `Graph.states`, and
moves by the companion matrix (Lütkepohl, 2005, section 2.1).
"""

from collections.abc import Iterable

import numpy as np

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.errors import ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints
from pm_gaussdep.network.graph import Graph

#: An eigenvalue of I - W with a smaller real part is 0 but for rounding.
_MARGIN = 1e-10
#: A process is stationary if it forgets its start within 2 to this power of steps.
_DOUBLINGS, _FORGOTTEN = 24, 1e-30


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
        stable = _settles(system) & stable
    return stable


def _settles(system: Array) -> Array:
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


def total_effects(graph: Graph, weights: Array, fixed: Flags) -> Array:
    """Return `effects_under` over its diagonal, or NaN where setting a node lets a loop run away.

    The diagonal is the determinant with that node set, over the one with it free. If setting it
    splits its loop, two negative determinants could cancel, so all but the largest are checked.
    """
    effects, nodes = effects_under(graph, weights, fixed), np.arange(len(fixed))
    if not graph.has_loops:
        return effects
    own = backend(effects).diagonal(effects)
    for loop in graph.loops(fixed):
        outside = ~np.isin(nodes, loop)
        for node in loop:
            if smaller := sorted(graph.loops(outside | (nodes == node)), key=len)[:-1]:
                stable = has_equilibrium(graph, weights, ~np.isin(nodes, np.concatenate(smaller)))
                own = own * (stable[..., None] | (np.arange(len(graph.variables)) != node))
    if not is_tensor(own) and (lost := own <= 0).any():
        names = join_labels(graph.nodes[j] for j in np.unique(np.nonzero(lost)[-1]))
        warn_of_runaway(np.asarray(lost.any(axis=-1)), f" once {names} is set")
    return effects / backend(effects).xp.where(own > 0, own, np.nan)[..., :, None]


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


def mean(graph: Graph, weights: Array, intercepts: Array, fixed: Flags, values: Array) -> Array:
    """Return the mean of the `Graph.states`, under a condition that has always held.

    ``fixed`` marks nodes. ``values`` holds the nodes, with 0 where free, and then the inputs.
    """
    size, columns, column = len(fixed), len(graph.columns), graph.past_table[0]
    effects = backend(weights, values).asarray(effects_under(graph, weights, fixed))
    if graph.past:  # an input's past is itself
        own = np.arange(columns - len(column))
        values = values[np.r_[own, column]] * np.r_[own >= 0, column >= size]
    sources = backend(effects).asarray(intercepts) * ~fixed + values[:size]
    step = (effects[..., :size, :size] * sources[..., :, None]).sum(axis=-2)
    step = step + values[size:] @ effects[..., size:columns, :size] if graph.inputs else step
    return _stationary_mean(graph, effects, step) if graph.lags else step


def correlation_matrix(links: Ints, correlations: Array, size: int) -> Array:
    """Return the correlations of the nodes' noises. ``links`` is `Graph.link_table`."""
    half = backend(correlations).scatter(correlations, links[0], links[1], size)
    return half + half.mT + np.eye(size)


def covariance(
    graph: Graph, effects: Array, sigma: Array, correlations: Array, fixed: Flags
) -> Array:
    """Return the covariance of the nodes' levels within a step, given `effects_under`."""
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
    """Return the covariance of the `Graph.states`, as a formula for `run_formula`."""
    effects = effects_under(graph, weights, fixed)
    step = covariance(graph, effects, sigma, correlations, fixed)
    return _stationary_covariance(graph, effects, step) if graph.lags else step


def _reads(graph: Graph, back: int) -> Floats:
    """Return the matrix that picks each past parent from the state of so many steps ``back``."""
    (column, lag), size = graph.past_table, len(graph.nodes)
    places = np.where(column < size, (lag - back) * size + column, -1)
    return 1.0 * (np.arange(len(graph.states))[:, None] == places)


def _companion(graph: Graph, effects: Array) -> Array:
    """Return F, for which the next state is ``state @ F`` plus what enters at the present."""
    size, width = len(graph.nodes), len(graph.states)
    present = _reads(graph, 1) @ effects[..., graph.past_columns, :size]
    return present @ np.eye(size, width) + np.eye(width, k=size)


def _accumulate(companion: Array, total: Array, both_sides: bool) -> Array:
    """Sum ``total @ Fᵏ``, or ``Fᵏᵀ @ total @ Fᵏ``, over all k by doubling; NaN if it diverges."""
    xp = backend(companion, total).xp
    with np.errstate(all="ignore"):
        for _ in range(_DOUBLINGS):
            total = total + (companion.mT @ total if both_sides else total) @ companion
            companion = companion @ companion
            forgotten = abs(companion).sum(axis=(-2, -1)) < _FORGOTTEN
            if not is_tensor(forgotten) and forgotten.all():
                break
    return xp.where(forgotten[..., None, None], total, np.nan)


def _stationary_mean(graph: Graph, effects: Array, step: Array) -> Array:
    entering = step[..., None, :] @ np.eye(len(graph.nodes), len(graph.states))
    return _accumulate(_companion(graph, effects), entering, both_sides=False)[..., 0, :]


def _stationary_covariance(graph: Graph, effects: Array, step: Array) -> Array:
    present = np.eye(len(graph.nodes), len(graph.states))
    total = _accumulate(_companion(graph, effects), present.T @ step @ present, both_sides=True)
    return (total + total.mT) / 2


def past_moments(graph: Graph, effects: Floats, mean: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """Return the stationary mean and covariance of the parents from the past, or NaN if none.

    ``mean`` is that of the nodes and inputs, and ``cov`` that of the nodes, if the past were 0.
    """
    column, size, reads = graph.past_table[0], len(graph.nodes), _reads(graph, 0)
    held = mean[..., column] * (column >= size)
    step = mean[..., :size] + np.vecmat(held, effects[..., graph.past_columns, :size])
    cov = reads.T @ _stationary_covariance(graph, effects, cov) @ reads
    return _stationary_mean(graph, effects, step) @ reads + held, cov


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


def _is_stationary(graph: Graph, weights: Floats, fixed: Flags) -> Flags:
    """Tell which of a batch of weights let the series settle."""
    companion = _companion(graph, effects_under(graph, weights, fixed))
    return ~np.isnan(_accumulate(companion, companion[..., :1, :], both_sides=False)[..., 0, 0])


def check_stationary(graph: Graph, weights: Array, fixed: Flags) -> None:
    """Refuse one set of weights under which the series grow, naming those that grow most."""
    if not is_tensor(weights) and weights.ndim == 1 and not _is_stationary(graph, weights, fixed):
        companion = _companion(graph, effects_under(graph, weights, fixed))
        roots, modes = np.linalg.eig(companion.T)
        shares = np.abs(modes[: len(fixed), np.abs(roots).argmax()])
        nodes = (graph.nodes[j] for j in np.flatnonzero(shares > 1e-6 * shares.max()))
        raise ModelError(
            f"These weights are not stationary: {join_labels(nodes)} never settle, because the "
            f"largest root is {np.abs(roots).max():.4g} and must be under 1. Weaken the weights "
            "from the past, or model the series' differences. A forecast needs no stationarity."
        )


def check_equilibrium(
    graph: Graph, weights: Array, conditions: Iterable[Flags], stationary: bool = False
) -> Array:
    """Check that the weights have an equilibrium with each of these sets of nodes fixed.

    If asked, lags must also be ``stationary``. Return which models pass, or just true for tensors.
    """
    if is_tensor(weights) or not (graph.has_loops or graph.lags):
        return np.True_
    stable = np.ones(weights.shape[:-1], dtype=bool)
    for fixed in {fixed.tobytes(): fixed for fixed in conditions}.values():
        stable &= has_equilibrium(graph, weights, fixed)
        if not stable.ndim and not stable:
            raise ModelError(_name_the_loop(graph, weights, fixed))
        if stationary and graph.lags:
            check_stationary(graph, weights, fixed)
            stable &= _is_stationary(graph, weights, fixed)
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

"""A network with lags as a process in time: its stationary moments.

One step is a network whose inputs include the past. Solving it gives a vector autoregression,
``x[t] = c + past @ A + noise``. The *state* is the nodes now and at every lag, in the order of
`Graph.states`, and moves by the companion matrix (Lütkepohl, 2005, section 2.1).
"""

from collections.abc import Iterable

import numpy as np

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints
from pm_gaussdep.network import moments
from pm_gaussdep.network.graph import Graph

#: A process is stationary if it forgets its start within 2 to this power of steps.
_DOUBLINGS = 24
_FORGOTTEN = 1e-30


def _companion(graph: Graph, effects: Array) -> Array:
    """Return F, for which the next state is ``state @ F`` plus what enters at the present."""
    own = slice(len(graph.columns) - len(graph.past), len(graph.columns))
    return _shift(
        graph.past_table, graph.lags, len(graph.nodes), effects[..., own, : len(graph.nodes)]
    )


def _shift(past: Ints, lags: int, size: int, weights: Array) -> Array:
    """Return `_companion` from the effects ``(..., parent from the past, node)`` within a step."""
    (column, lag), width = past, size * (lags + 1)
    reads = (np.arange(width)[:, None] == (lag - 1) * size + column) & (column < size)
    return (1.0 * reads) @ weights @ np.eye(size, width) + np.eye(width, k=size)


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


def stationary_covariance(
    graph: Graph, fixed: Flags, weights: Array, sigma: Array, correlations: Array = None
) -> Array:
    """Return the covariance of the state, as a formula for `run_formula`."""
    effects = moments.effects_under(graph, weights, fixed)
    present = np.eye(len(fixed), len(graph.states))
    noise = present.T @ moments.covariance(graph, effects, sigma, correlations, fixed) @ present
    total = _accumulate(_companion(graph, effects), noise, both_sides=True)
    return (total + total.mT) / 2


def stationary_mean(
    graph: Graph, effects: Array, intercepts: Array, fixed: Flags, values: Array
) -> Array:
    """Return the mean of the state, under a condition that has always held."""
    size, column = len(fixed), graph.past_table[0]
    own = np.arange(len(graph.columns) - len(column))
    held = values[np.r_[own, column]] * np.r_[own >= 0, column >= size]  # an input's past is itself
    step = moments.mean(effects, intercepts, fixed, held) @ np.eye(size, len(graph.states))
    return _accumulate(_companion(graph, effects), step[..., None, :], both_sides=False)[..., 0, :]


def check_stationary(graph: Graph, weights: Array, fixed: Flags) -> None:
    """Refuse one set of weights under which the series grow, naming those that grow most."""
    if not is_tensor(weights) and weights.ndim == 1 and not is_stationary(graph, weights, fixed):
        companion = _companion(graph, moments.effects_under(graph, weights, fixed))
        roots, modes = np.linalg.eig(companion.T)
        shares = np.abs(modes[: len(fixed), np.abs(roots).argmax()])
        nodes = (graph.nodes[j] for j in np.flatnonzero(shares > 1e-6 * shares.max()))
        raise ModelError(
            f"These weights are not stationary: {join_labels(nodes)} never settle, because the "
            f"largest root is {np.abs(roots).max():.4g} and must be under 1. Weaken the weights "
            "from the past, or model the series' differences. A forecast needs no stationarity."
        )


def past_moments(past: Ints, weights: Floats, mean: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """Return the stationary mean and covariance of the parents from the past, or NaN if none.

    ``past`` is `Graph.past_table`, and ``weights`` is as for `_shift`. ``mean`` is that of the
    nodes and inputs, and ``cov`` that of the nodes, in a step whose past is 0.
    """
    (column, lag), size = past, cov.shape[-1]
    companion, of_node = _shift(past, lag.max() - 1, size, weights), column < size
    present, held = np.eye(size, companion.shape[-1]), mean[..., column] * ~of_node
    step = (mean[..., :size] + np.vecmat(held, weights)) @ present
    picks = (np.arange(present.shape[1])[:, None] == (lag - 1) * size + column) & of_node
    mean = _accumulate(companion, step[..., None, :], both_sides=False)[..., 0, :] @ picks + held
    cov = _accumulate(companion, present.T @ cov @ present, both_sides=True)
    return mean, picks.T @ cov @ picks


def is_stationary(graph: Graph, weights: Floats, fixed: Flags) -> Flags:
    """Tell which of a batch of weights let the series settle."""
    companion = _companion(graph, moments.effects_under(graph, weights, fixed))
    return ~np.isnan(_accumulate(companion, companion[..., :1, :], both_sides=False)[..., 0, 0])


def check_settles(graph: Graph, weights: Array, conditions: Iterable[Flags]) -> Array:
    """Do as `moments.check_equilibrium`, and with lags also demand that the series settle."""
    conditions = list({fixed.tobytes(): fixed for fixed in conditions}.values())
    stable = moments.check_equilibrium(graph, weights, conditions)
    if is_tensor(weights) or not graph.lags:
        return stable
    settles = np.ones(weights.shape[:-1], dtype=bool)
    for fixed in conditions:
        check_stationary(graph, weights, fixed)
        settles &= is_stationary(graph, weights, fixed)
    if (stable & ~settles).any():
        moments.warn_of_runaway(stable & ~settles)
    return stable & settles

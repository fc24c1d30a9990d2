"""Maximum likelihood by quasi-Newton steps, for networks that have no closed form."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pm_gaussdep._shared.types import Floats
from pm_gaussdep.network.core.density import density
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.core.layout import Parameters
from pm_gaussdep.network.core.sufficient import Family, Patterns

#: Starts for a likelihood that may have several maxima.
_STARTS = 10
#: A search has converged once no slope exceeds this, in units of about one standard error.
_FLAT = 0.02
_SEARCH = {"maxcor": 40, "ftol": 1e-14, "gtol": 1e-8, "maxiter": 3000}


class Maximum(NamedTuple):
    """Where one search ended."""

    loglik: float
    parameters: Parameters
    converged: bool


def least_squares(graph: Graph, summaries: Sequence[Family]) -> tuple[Floats, Floats]:
    """Return each node's regression weights and residual sd, for columns of about unit spread."""
    weights, spread = np.zeros(len(graph.edges)), np.ones(len(graph.nodes))
    for node, (edges, columns, counts, _, factor) in enumerate(summaries):
        if counts.sum() > 2 * len(columns):
            weights[edges] = np.linalg.lstsq(factor[:-1, :-1], factor[:-1, -1], rcond=1e-6)[0]
            spread[node] = max(abs(factor[-1, -1]) / np.sqrt(counts.sum()), 1e-7)
    return weights, spread


def find_maxima(
    graph: Graph, data: Patterns, noise: Floats, slopes: Floats, spread: Floats
) -> list[Maximum]:
    """Search from several starts, and return the best first.

    The data are centred, with about unit spread. ``slopes`` and ``spread`` are `least_squares`,
    which gives the first start and the units of the search. The likelihood depends on the square
    of a sigma, so the search can end at 0 as at any other point.
    """
    size, rows = len(graph.nodes), data.counts.sum()
    units, edges = np.concatenate([spread, spread[graph.children], spread]), graph.edge_table

    def unpack(point: Floats) -> Parameters:
        return Parameters(*np.split(point * units, [size, len(units) - size]))

    def cost(point: Floats, wall: float) -> tuple[float, Floats]:
        intercepts, weights, sigma = unpack(point)
        centres = np.broadcast_to(intercepts, (len(data.means), size))
        found = density(data.means, centres, weights, sigma, noise, *data.summaries, edges)
        gradient = np.concatenate([found[3].sum(axis=0), found[4], found[5]]) * units / -rows
        if np.isfinite(found[1][0]) and np.isfinite(gradient).all():
            return found[1][0] / -rows, gradient
        return wall, np.zeros(len(point))  # the line search backs away from this, not from infinity

    rng, maxima = np.random.default_rng(0), []
    hidden = graph.parents >= len(graph.columns)
    looped = np.zeros(len(graph.edges), dtype=bool)
    for loop in graph.loops():
        looped |= np.isin(graph.parents, loop) & np.isin(graph.children, loop)
    several = hidden.any() or looped.any() or noise.any()
    for attempt in range(_STARTS if several else 2):
        shake = rng.normal(0, 0.5, len(slopes))
        weights = slopes * ~looped if attempt == 1 else slopes + shake * (attempt > 1)
        weights = np.where(hidden, shake * spread[graph.children], weights)
        if attempt == 1 and not several:
            weights = 0 * weights
        point = np.concatenate([np.zeros(size), weights, spread]) / units
        for _ in range(40):
            if np.isfinite(first := cost(point, np.inf)[0]):
                break
            point[size:-size][looped] *= 0.7
        for _ in range(3):  # a fresh memory of the curvature often frees a search that is stuck
            end = minimize(cost, point, (first + 1,), "L-BFGS-B", jac=True, options=_SEARCH)
            point, slope = end.x, np.abs(end.jac).max() * np.sqrt(rows)
            if slope < _FLAT / 100:
                break
        maxima.append(Maximum(-end.fun * rows, _tidy(graph, unpack(point)), slope < _FLAT))
    return sorted(maxima, key=lambda maximum: -maximum.loglik)


def _tidy(graph: Graph, found: Parameters) -> Parameters:
    """Make the sigmas positive, and the first weight of each hidden cause too."""
    weights = found.weights.copy()
    for cause in range(len(graph.columns), len(graph.variables)):
        own = np.flatnonzero(graph.parents == cause)
        weights[own] *= np.copysign(1.0, weights[own[0]])
    return Parameters(found.intercepts, weights, np.abs(found.sigma))

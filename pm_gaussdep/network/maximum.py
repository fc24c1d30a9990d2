"""Maximum likelihood by quasi-Newton steps, for a network that has no closed form."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pm_gaussdep._shared.errors import (
    IdentifiabilityWarning,
    NotIdentifiedError,
    ReliabilityWarning,
    warn,
)
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.network.conditions import Condition
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.identifiability import explain_open, not_identified
from pm_gaussdep.network.likelihood import density
from pm_gaussdep.network.parameters import Parameters
from pm_gaussdep.network.slepian_bangs import information_matrix, variances
from pm_gaussdep.network.sufficient import Family, Patterns, conditions_of, families, patterns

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


#: A sigma below this share of its node's residual spread is at the boundary, 0.
_BOUNDARY = 1e-3
#: Another maximum is a rival if its log-likelihood is this close and a weight is this many
#: standard errors away.
_RIVAL_GAP, _RIVAL_DISTANCE = 2.0, 4.0


def fit_numerically(
    graph: Graph, values: Floats, mask: Flags, noise: Floats
) -> tuple[Parameters, Parameters, float]:
    """Return the estimates, their standard errors and the log-likelihood."""
    size, causes = len(graph.nodes), np.zeros(len(graph.hidden))
    seen = (~mask & ~np.isnan(values))[:, :size].sum(axis=0)
    _check_enough_rows(graph, seen)
    centre, scale = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    values, noise, mask = (values - centre) / scale, noise / scale[:size], mask[:, :size]
    conditions, shown = conditions_of(values, mask, with_gaps=True)
    lost = _check_identified(graph, conditions, bool(noise.any()), shown)

    slopes, spread = least_squares(graph, list(families(graph.edge_table, values, mask)))
    best, *others = find_maxima(graph, patterns(values, mask), noise, slopes, spread)
    found = best.parameters._replace(sigma=np.maximum(best.parameters.sigma, 1e-5 * spread))
    information = information_matrix(graph, found, noise, conditions, shown)
    errors = np.sqrt(variances(information))
    errors[size:][lost] = np.inf
    _warn_of_doubts(graph, best, others, errors[size:], spread)

    # Back in the data's units, an intercept also holds its node's weights times the parents' means.
    own, parents = scale[:size], np.append(scale, causes + 1)[graph.parents]
    shifts = np.eye(size, len(information))
    moves = np.append(centre, causes)[graph.parents] / parents
    shifts[graph.children, size + np.arange(len(graph.edges))] = -moves
    per_weight, roots = own[graph.children] / parents, np.sqrt(information.diagonal().clip(1e-300))
    inverse = np.linalg.pinv(information / roots / roots[:, None], 1e-12, hermitian=True)
    intercepts_se = np.sqrt((shifts / roots @ inverse * shifts / roots).sum(axis=1))
    intercepts_se[((shifts != 0) & np.isinf(errors)).any(axis=1)] = np.inf
    intercepts = centre[:size] + own * (shifts @ np.concatenate(found))
    return (
        Parameters(intercepts, found.weights * per_weight, found.sigma * own),
        Parameters(intercepts_se * own, errors[size:-size] * per_weight, errors[-size:] * own),
        float(best.loglik - seen @ np.log(own)),
    )


def _check_enough_rows(graph: Graph, seen: Ints) -> None:
    measured = graph.children[graph.parents < len(graph.columns)]
    for node, rows, parents in zip(
        graph.nodes, seen, np.bincount(measured, minlength=len(seen)), strict=True
    ):
        if rows < parents + 2:
            raise NotIdentifiedError(
                f"The data cannot identify the parameters of {node!r}, which is free and measured "
                f"in {rows} rows and needs {parents + 2}. Add rows, or use gd.GaussianNetwork, "
                "where such parameters keep their prior."
            )


def _check_identified(
    graph: Graph, conditions: Sequence[Condition], noisy: bool, seen: Flags | None
) -> Flags:
    """Refuse a design that leaves anything open but a hidden cause's share of the variances."""
    lost = not_identified(graph, conditions, noisy, seen)
    if not lost.any():
        return lost
    hidden = graph.parents >= len(graph.columns)
    harmless = np.append(hidden, np.isin(range(len(graph.nodes)), graph.children[hidden]))
    if seen is not None and not (lost == not_identified(graph, conditions, noisy)).all():
        names = join_labels(compress(graph.parameter_labels, lost))
        message = f"With these cells missing the data cannot identify {names}."
    else:
        message = f"The design {explain_open(graph, conditions, lost, noisy)}"
    if (lost & ~harmless).any():
        raise NotIdentifiedError(
            f"{message} In gd.GaussianNetwork what is open rests on its prior."
        )
    warn(f"{message} The estimates of what is open are arbitrary.", IdentifiabilityWarning)
    return lost


def _warn_of_doubts(
    graph: Graph, best: Maximum, others: Sequence[Maximum], errors: Floats, spread: Floats
) -> None:
    """Warn if standard errors at the best maximum do not tell the whole uncertainty."""
    edges, measured = len(graph.edges), graph.parents < len(graph.columns)
    at_zero = (best.parameters.sigma < _BOUNDARY * spread) & np.isfinite(errors[edges:])
    rivals = np.zeros(edges, dtype=bool)
    for other in others:
        if other.converged and best.loglik - other.loglik < _RIVAL_GAP:
            gaps = np.abs(other.parameters.weights - best.parameters.weights)
            rivals |= measured & (gaps > _RIVAL_DISTANCE * errors[:edges])
    if not best.converged:
        problem = (
            "The search for the maximum did not converge, as when a weight is barely identified"
        )
    elif rivals.any():
        names = join_labels(compress(graph.edge_labels, rivals))
        problem = f"Another maximum fits about as well, with quite different values of {names}"
    elif at_zero.any():
        problem = (
            f"The sigma of {join_labels(compress(graph.nodes, at_zero))} is estimated as 0, since "
            "hidden causes or measurement_sigma account for all of its noise"
        )
    else:
        return
    warn(
        f"{problem}. The standard errors may mislead: add data, or give the parameters priors in "
        "gd.GaussianNetwork.",
        ReliabilityWarning,
    )

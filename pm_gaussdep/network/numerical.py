"""The maximum likelihood fit of a network that has no closed form, with its standard errors."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from pm_gaussdep._shared.errors import (
    IdentifiabilityWarning,
    NotIdentifiedError,
    ReliabilityWarning,
    warn,
)
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.network.core.conditions import Condition
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.core.identifiability import not_identified
from pm_gaussdep.network.core.layout import Parameters
from pm_gaussdep.network.core.maximum import Maximum, find_maxima, least_squares
from pm_gaussdep.network.core.slepian_bangs import MAX_PARAMETERS, information_matrix, variances
from pm_gaussdep.network.core.sufficient import conditions_of, families, patterns
from pm_gaussdep.network.inputs.open_parameters import explain_open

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
    remedy = "Use gd.GaussianNetwork, or fit a part of the network at a time."
    check_limit(
        "parameters to fit numerically", 2 * size + len(graph.edges), MAX_PARAMETERS, remedy
    )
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

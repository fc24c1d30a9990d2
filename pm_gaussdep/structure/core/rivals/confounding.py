"""Whether one hidden factor explains the untreated rows better than a graph's edges do.

A graph can imitate a factor with enough edges, and then leaves nothing in its residuals. What
gives it away is their number: the factor needs far fewer weights.
"""

from collections.abc import Iterator

import numpy as np

from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.network.checks.residuals import Misfit, adjust

#: A factor needs three weights, so it cannot save any among fewer edges than this.
_FEWEST_EDGES = 5
_STARTS, _ROUNDS, _ROWS_PER_NODE = 2, 15, 3
#: Keeps a node from becoming the factor itself, and every matrix invertible.
_RIDGE = 1e-9


def can_compare(scatter: Floats, rows: int, graph: Flags) -> bool:
    """Tell whether there are the edges and the rows to weigh a graph against a rival."""
    enough = graph.sum() >= _FEWEST_EDGES and rows >= _ROWS_PER_NODE * len(graph)
    return bool(enough and np.diag(scatter).all())


def correlations(scatter: Floats) -> Floats:
    """Return the correlation matrix, kept invertible."""
    spread = np.sqrt(np.diag(scatter))
    return scatter / spread / spread[:, None] + _RIDGE * np.eye(len(scatter))


def price_of_weight(rows: int) -> float:
    """Return what a weight must take from the log of a residual variance."""
    return (np.log(rows) + 2) / rows


def factor_for_edges(scatter: Floats, rows: int, graph: Flags) -> Iterator[Misfit]:
    """Compare ``graph`` with a factor plus some of its edges, by Schwarz's criterion.

    The finding's size is the share of the edges that the factor replaces, and its p-value the
    reciprocal of the approximate Bayes factor.
    """
    if not can_compare(scatter, rows, graph):
        return
    size, corr, price = len(graph), correlations(scatter), price_of_weight(rows)
    weights, noise = prune_regressions(corr, graph, price)
    edges, plain = np.count_nonzero(weights), np.log(noise).sum() + size
    values, vectors = np.linalg.eigh(corr)
    for start in range(1, _STARTS + 1):
        loadings = vectors[:, -start] * np.sqrt(max(values[-start] - 1, 0.1))
        misfit, kept, loadings = _fit_factor(corr, graph, loadings, price)
        members = np.argsort(-np.abs(loadings))[: np.count_nonzero(loadings)].tolist()
        gain = rows / 2 * (plain - misfit + price * (edges - kept - len(members)))
        if gain > 0 and len(members) > 2 and kept + len(members) < edges:
            p_value, share = adjust(np.exp(-gain), _STARTS), 1 - kept / edges
            yield Misfit(
                "shared factor", members[0], members[1], share, p_value, np.inf, tuple(members)
            )


def _fit_factor(
    corr: Floats, graph: Flags, loadings: Floats, price: float
) -> tuple[float, int, Floats]:
    """Run structural EM from no edges; return the deviance of a row, the edges and the loadings."""
    size = len(corr)
    allowed = np.vstack([graph, np.ones(size, dtype=bool)])
    system, noise = np.eye(size), (1 - loadings**2).clip(0.1)
    for _ in range(_ROUNDS):
        variance = 1 / (1 + loadings @ (loadings / noise))
        reading = system @ (loadings / noise) * variance  # turns a row into the factor's mean
        cross = corr @ reading
        cross = cross[:, None] / np.sqrt(variance + reading @ cross)
        weights, noise = prune_regressions(
            np.block([[corr, cross], [cross.T, 1.0]]), allowed, price
        )
        system, loadings = np.eye(size) - weights[:size], weights[size]
        if np.count_nonzero(loadings) < 3:
            break
    cov = np.diag(noise) + np.outer(loadings, loadings)
    misfit = np.linalg.slogdet(cov)[1] + np.trace(np.linalg.solve(cov, system.T @ corr @ system))
    return misfit, int(np.count_nonzero(weights[:size])), loadings


def prune_regressions(corr: Floats, allowed: Flags, price: float) -> tuple[Floats, Floats]:
    """Regress each node on its allowed parents, dropping in turn those not worth their price."""
    weights, noise = np.zeros(allowed.shape), np.ones(allowed.shape[1])
    for node, column in enumerate(allowed.T):
        parents = np.flatnonzero(column)
        while len(parents):
            inverse = np.linalg.inv(corr[parents][:, parents])
            slopes = inverse @ corr[parents, node]
            left = max(corr[node, node] - slopes @ corr[parents, node], _RIDGE)
            losses = slopes**2 / inverse.diagonal() / left
            if losses.min() > np.expm1(price):
                weights[parents, node], noise[node] = slopes, left
                break
            parents = parents[np.arange(len(parents)) != losses.argmin()]
    return weights, noise

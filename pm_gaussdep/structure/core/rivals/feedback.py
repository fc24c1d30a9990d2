"""Whether feedback explains the untreated rows better than an acyclic graph does.

A graph can imitate a loop exactly, but often only with more edges than the loop has. So a search
among graphs with loops looks for one that is far better by Schwarz's criterion. A dense acyclic
graph often has such a rival by chance, so the gain is compared with those in data simulated from
the same graph. Its weights get random signs there, which undoes the cancellations by which it would
imitate a loop.

A *system* is the matrix whose column ``j`` turns a row into node ``j``'s standardised noise: 1 and
minus its weights, over its sigma. A row's log-likelihood is the log of the system's determinant,
less half the squared noise. Rotating two columns into each other leaves that unchanged, which lets
the search reverse an edge, or trade it for a loop, at no loss of fit.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.structure.core.rivals.confounding import (
    can_compare,
    correlations,
    price_of_weight,
    prune_regressions,
)

#: The search takes time as the square of nodes × edges, and is left out beyond these many.
_MOST_NODES, _MOST_EDGES = 20, 40
#: A rival must gain this many nats, and at most so many of the simulations may gain as much.
_LEAST_GAIN, _MOST_AS_LARGE, _SIMULATIONS = 4.0, 1, 39
_TRIALS_PER_EDGE = 80
#: The most passes over the equations after a rotation, and the gain, in prices, that ends them.
_PASSES, _SETTLED = 12, 0.01
#: The search takes a step that loses this many prices with probability 1 / e.
_TEMPERATURE = 0.3
_ROUNDING = 1e-7


class Rival(NamedTuple):
    """A graph with feedback that explains the data better."""

    #: The nodes on its loops, and how far it is ahead, in nats.
    members: list[int]
    gain: float
    p_value: float


def feedback_for_edges(scatter: Floats, rows: int, graph: Flags, allowed: Flags) -> Rival | None:
    """Return a rival to ``graph`` among the ``allowed`` edges, if chance would seldom give one."""
    too_large = len(graph) > _MOST_NODES or graph.sum() > _MOST_EDGES
    if too_large or not can_compare(scatter, rows, graph):
        return None
    rng, unit = np.random.default_rng(0), np.eye(len(graph))
    gain, system = _best_rival(scatter, rows, graph, allowed, rng)
    if not gain > _LEAST_GAIN:
        return None
    weights, noise = prune_regressions(correlations(scatter), graph, price_of_weight(rows))
    as_large = 0
    for _ in range(_SIMULATIONS):
        effects = np.linalg.inv(unit - weights * rng.choice([-1, 1], graph.shape))
        root = np.triu(rng.standard_normal(graph.shape), 1)  # Bartlett's factor of a Wishart
        root += np.diag(np.sqrt(rng.chisquare(rows - np.arange(len(graph)))))
        root = root * np.sqrt(noise) @ effects
        as_large += _best_rival(root.T @ root, rows, weights != 0, allowed, rng)[0] >= gain
        if as_large > _MOST_AS_LARGE:
            return None
    labels = connected_components(system != 0, connection="strong")[1]
    members = np.flatnonzero(np.bincount(labels)[labels] > 1).tolist()
    return Rival(members, gain, (1 + as_large) / (1 + _SIMULATIONS)) if members else None


def _best_rival(
    scatter: Floats, rows: int, graph: Flags, allowed: Flags, rng: np.random.Generator
) -> tuple[float, Floats]:
    """Search from ``graph``; return the best looped graph's gain in nats, and its system."""
    corr, price = correlations(scatter), price_of_weight(rows)
    weights, noise = prune_regressions(corr, graph, price)
    system = (np.eye(len(graph)) - weights) / np.sqrt(noise)
    chances = rng.random((_TRIALS_PER_EDGE * graph.sum(), 4))
    state = np.array([system, np.linalg.inv(system)])
    gain, system = _search(corr.copy(), allowed.copy(), price, state, chances)
    return gain * price * rows / 2, system


@compiled(error_model="numpy")
def _sweep(table: Floats, k: int) -> None:
    """Take variable ``k`` into a regression, or out of it again (Goodnight's sweep operator)."""
    pivot = table[k, k]
    for a in range(len(table)):
        if a != k:
            ratio = table[a, k] / pivot
            for b in range(len(table)):
                if b != k:
                    table[a, b] -= ratio * table[k, b]
    for a in range(len(table)):
        table[a, k] = table[k, a] = table[k, a] / abs(pivot)
    table[k, k] = -1 / pivot


@compiled(error_model="numpy")
def _refit(
    corr: Floats, allowed: Flags, factor: float, state: Floats, node: int, table: Floats
) -> float:
    """Choose one node's parents stepwise, given the other equations; return the gain in volume.

    ``state`` holds the system and its inverse. The determinant is linear in the node's column,
    with a row of the inverse as its slopes, so each set of parents has a closed-form optimum.
    A parent must raise the squared determinant by ``factor``.
    """
    system, inverse, size = state[0], state[1], len(corr)
    for a in range(size):
        for b in range(size):
            table[a, b] = corr[a, b]
        table[a, size] = table[size, a] = inverse[node, a]
    table[size, size] = 0.0
    for a in range(size):
        if a == node or (system[a, node] != 0 and allowed[a, node]):
            _sweep(table, a)
    for _ in range(2 * size):
        best, most = -1, 1 + 1e-9
        for a in range(size):
            if allowed[a, node]:
                ratio = 1 - table[a, size] ** 2 / table[a, a] / table[size, size]
                ratio = ratio * factor if table[a, a] < 0 else ratio / factor
                if ratio > most:
                    best, most = a, ratio
        if best < 0:
            break
        _sweep(table, best)
    growth = math.sqrt(-table[size, size])
    for a in range(size):
        system[a, node] = table[a, size] / growth if table[a, a] < 0 else 0.0
        inverse[node, a] /= growth
    for a in range(size):
        if a != node:
            overlap = 0.0
            for b in range(size):
                overlap += inverse[a, b] * system[b, node]
            for b in range(size):
                inverse[a, b] -= overlap * inverse[node, b]
    return math.log(growth)


@compiled(error_model="numpy")
def _rotate(state: Floats, first: int, second: int, angle: float) -> None:
    cos, sin = math.cos(angle), math.sin(angle)
    for a in range(state.shape[1]):
        x, y = state[0, a, first], state[0, a, second]
        state[0, a, first], state[0, a, second] = cos * x + sin * y, cos * y - sin * x
        x, y = state[1, first, a], state[1, second, a]
        state[1, first, a], state[1, second, a] = cos * x + sin * y, cos * y - sin * x


@compiled(inline="always")
def _on_loop(state: Floats, node: int) -> bool:
    return abs(state[0, node, node] * state[1, node, node] - 1) > _ROUNDING


@compiled(error_model="numpy")
def _search(
    corr: Floats, allowed: Flags, price: float, state: Floats, chances: Floats
) -> tuple[float, Floats]:
    """Return how far the best graph with a loop beats the best without, in prices, and its system.

    Each row of ``chances`` holds the uniform numbers for one trial. A trial rotates the two ends of
    an edge, half the time so as to remove a weight, and refits them and every node on a loop.
    """
    size, factor = len(corr), math.exp(price)
    table, trial, best = np.empty((size + 1, size + 1)), state.copy(), state[0].copy()
    volume, now, cyclic, acyclic = 0.0, -np.inf, -np.inf, -float(np.count_nonzero(state[0]))
    for step in range(len(chances)):
        edge, weight, turn, accept = chances[step]
        tails, heads = np.nonzero(state[0])
        at = int(edge * len(tails))
        first, second = tails[at], heads[at]
        if step and first == second:
            continue
        trial = state.copy()
        if step:
            rows = np.nonzero(state[0, :, second])[0]
            row = rows[int(weight * len(rows))]
            angle = math.atan2(state[0, row, second], state[0, row, first])
            exact = turn < 0.5 and row != second
            _rotate(trial, first, second, angle if exact else math.tau * turn)
        grown, score = volume + _refit(corr, allowed, factor, trial, second, table), -np.inf
        grown += _refit(corr, allowed, factor, trial, first, table)
        for _ in range(_PASSES):
            for node in range(size):
                if step == 0 or node in (first, second) or _on_loop(trial, node):
                    grown += _refit(corr, allowed, factor, trial, node, table)
            before, score = score, 2 * grown / price - float(np.count_nonzero(trial[0]))
            if score < before + _SETTLED:
                break
        if accept < math.exp(min(score - now, 0.0) / _TEMPERATURE):
            state, volume, now = trial, grown, score
        looped = False
        for node in range(size):
            looped |= _on_loop(trial, node)
        if not looped:
            acyclic = max(acyclic, score)
        elif score > cyclic:
            cyclic, best = score, trial[0]
    return cyclic - acyclic, best

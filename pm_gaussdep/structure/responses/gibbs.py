"""The response model's Markov chain, and the moves that leave its posterior unchanged.

With the other equations fixed, the likelihood of a node's coefficients β is that of a linear
regression in g = β / (1 - r·β), where r·β is the gain of the loops through the node. So its sources
are drawn by collapsed Gibbs steps under a normal prior on g. That proposal is exact off a cycle,
and on one a Metropolis step corrects it. The likelihood is raised to the power ``beta``, the
inverse temperature.
"""

from collections.abc import Iterator
from typing import NamedTuple

import networkx as nx
import numpy as np
from numba import int64
from scipy import sparse

from pm_gaussdep._shared.compiling import compiled, writeable
from pm_gaussdep._shared.matrices import add_scaled, dot
from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.structure.prior import MAX_FEEDBACK, NO_PATH
from pm_gaussdep.structure.responses import equations
from pm_gaussdep.structure.responses.equations import ALWAYS, OPTIONAL, Density, State
from pm_gaussdep.structure.storage import flatten

#: The most optional sources that one node may have at a time.
MAX_SOURCES = 64
#: This share of proposals rescale their prior, as strong feedback does, to reach the tails.
_RESCALED = 0.1

#: A sweep updates the next so many nodes at most, which form one block.
_SWEEP = 64
#: It goes round a small graph several times, since a chain there changes modes slowly but cheaply.
_MOST_PASSES = 4
#: The products are computed afresh after this many passes over all nodes, or this many updates.
_FRESH_PASSES, _FRESH_UPDATES = 8, 500
#: Warm-up raises the likelihood's power by stages, from where the largest response has this
#: squared z-score. Very precise data get more stages, so that each multiplies it by about this.
_STAGES, _FIRST_SQUARE, _MOST_RISE = 8, 30.0, 3.0
#: Sources that are always there start with this coefficient, since 0 would mean absent.
_START = 1e-8


class Run(NamedTuple):
    """What a chain returns."""

    #: Flattened, one draw to a row: (parent, child) among nodes and inputs, and (condition, node).
    weights: sparse.csr_array
    pushes: sparse.csr_array
    fits: Floats
    #: For each draw, the sum of the mean responses weighted by the given shares: (draw, node).
    sums: Floats
    #: The mean responses as (perturbation, node), in a single row: their mean over the draws.
    means: Floats


class Chain:
    """A chain that starts with no optional source. ``density`` may be replaced through `adopt`."""

    state: State

    def __init__(self, density: Density, rng: np.random.Generator) -> None:
        self._rng, self._updates, self._order = rng, 0, rng.permutation(len(density.status))
        self.adopt(density, np.zeros(density.status.shape))

    def adopt(self, density: Density, coefficients: Floats | None = None) -> None:
        """Go on under another density, keeping the coefficients that it allows."""
        kept = self.state.coefficients if coefficients is None else coefficients
        kept = np.where(kept == 0, _START * (density.status == ALWAYS), kept * (density.status > 0))
        self.density = writeable(density)
        self.state, self._stale = equations.build_state(self.density, kept), 0

    def advance(self, updates: int, beta: float = 1.0) -> None:
        """Update so many nodes."""
        size = len(self._order)
        for start in range(0, updates, _SWEEP):
            if self._stale >= max(_FRESH_PASSES * size, _FRESH_UPDATES):
                self.adopt(self.density)
            count = min(_SWEEP, updates - start)
            nodes = self._order[np.arange(self._updates, self._updates + count) % size]
            # An update makes one change, and a reversal that is undone makes four.
            with equations.block(self.density, self.state, nodes[:size], 5 * count) as state:
                update_nodes(self.density, state, nodes, beta, self._rng)
            self._stale, self._updates = self._stale + count, self._updates + count

    def warm_up(self, updates: int) -> None:
        """Bring the likelihood in by stages, so that the strongest responses shape the graph."""
        responses, precision, design, *_ = self.density
        squares = responses**2 * np.outer(np.diag(precision), np.diag(design))
        first = _FIRST_SQUARE / max(squares.max(), _FIRST_SQUARE)
        stages = max(_STAGES, int(-np.log(first) / np.log(_MOST_RISE)))
        for beta in np.geomspace(first, 1, stages, endpoint=False):
            self.advance(updates // (2 * _STAGES), float(beta))
        self.advance(max(updates // 2, len(self._order)))
        # Only an edge within a block can be turned, so neighbours now go together.
        joined = nx.from_numpy_array(self.state.coefficients[np.ix_(self._order, self._order)])
        self._order = self._order[list(nx.dfs_preorder_nodes(joined))]


def sweep_length(size: int) -> int:
    """Return how many nodes a sweep updates."""
    return min(_MOST_PASSES * size, _SWEEP)


def run_chain(
    density: Density,
    shares: Floats,
    conditions: int,
    tune: int,
    draws: int,
    thin: int,
    seed: np.random.SeedSequence,
) -> Run:
    """Warm up for ``tune`` sweeps, and keep a draw after every ``thin`` more.

    The perturbations after the ``conditions`` are inputs, whose pushes are their edges.
    """
    size, count = density.responses.shape
    chain, kept = Chain(density, np.random.default_rng(seed)), []
    chain.warm_up(tune * sweep_length(size))
    total = np.zeros((count, size))

    def states() -> Iterator[Floats]:
        for _ in range(draws):
            chain.advance(thin * sweep_length(size))
            total[:] += (means := equations.mean_responses(chain.state))
            kept.append((chain.state.fit[0], shares @ means))
            yield chain.state.coefficients[:, : size + count]

    cells, inputs = flatten(states()), np.arange(size + conditions, size + count)
    at = np.arange(size * (size + count)).reshape(size, -1).T  # by source, and then by node
    # An input has no parents, so its column takes a cell that is always empty.
    edges = np.pad(at[[*range(size), *inputs]], [(0, 0), (0, len(inputs))])
    weights, pushes = cells[:, edges.ravel()], cells[:, at[size : size + conditions].ravel()]
    fits, sums = map(np.array, zip(*kept, strict=True))
    return Run(weights.sorted_indices(), pushes, fits, sums, total[None] / draws)


class Regression(NamedTuple):
    """One node's candidate sources, with those that are always there first."""

    always: int
    #: The precision of one unit of Λ, and the node's product with itself.
    curvature: float
    square: float
    sources: Ints
    #: Each candidate's column in `State.table`; and the node's effect on it, its product with the
    #: node, and its prior variance and odds.
    columns: Ints
    table: Floats
    #: The candidates that are taken, and their rows of the Cholesky factor.
    taken: Ints
    factor: Floats
    #: ``given[k]`` holds each candidate's precision and score, given the first ``k`` taken.
    given: Floats


@compiled(error_model="numpy")
def _regress(density: Density, state: State, node: int, beta: float, stretch: float) -> Regression:
    """Set up the regression on the levels that the sources would have if the node were cut."""
    (size, count), status = density.responses.shape, density.status[node]
    ahead, own = equations.look_downstream(state, node), equations.table_row(density, state, node)
    curvature, scores = beta * dot(ahead[:size], ahead[size:]), ahead[2 * size :] * beta
    add_scaled(scores, curvature, own)
    fixed = [k for k in range(len(status)) if status[k] == ALWAYS]
    sources = np.array(fixed + [k for k in range(len(status)) if status[k] == OPTIONAL])
    found, most = len(sources), min(len(sources), len(fixed) + MAX_SOURCES)
    columns, table, given = sources.copy(), np.empty((4, found)), np.empty((most + 1, 2, found))
    for k, source in enumerate(sources):
        column = columns[k] = source - count * (source >= size + count)
        back = ahead[source] if source < size and abs(ahead[source]) > NO_PATH else 0.0
        square = state.diagonals[column] + back * (back * own[node] - 2 * own[column])
        others = state.degree[source] - int(state.coefficients[node, source] != 0)
        table[0, k], table[1, k] = back, own[column]
        table[2, k] = stretch**2 * density.variance[node, source]
        table[3, k] = equations.prior_odds(density, source, others) if k >= len(fixed) else 0.0
        given[0, 0, k] = curvature * max(square, 0.0) + 1 / table[2, k]
        given[0, 1, k] = scores[column] - back * scores[node]
    space = np.arange(most), np.empty((most, found)), given
    fit = Regression(len(fixed), curvature, own[node], sources, columns, table, *space)
    _take(density, state, fit, int64(0), np.arange(len(fixed)))
    return fit


@compiled(error_model="numpy")
def _take(density: Density, state: State, fit: Regression, depth: int, chosen: Ints) -> int:
    """Condition every candidate on further ones, by steps of Cholesky's method; skip any -1.

    ``depth`` is the number that are taken, before and, as it is returned, after.
    """
    reach, overlap, variance, given = fit.table[0], fit.table[1], fit.table[2], fit.given
    for taken in chosen:
        if taken < 0:
            continue
        row, products = fit.factor[depth], equations.table_row(density, state, fit.columns[taken])
        back, shared = reach[taken], overlap[taken] - reach[taken] * fit.square
        for k, column in enumerate(fit.columns):
            row[k] = fit.curvature * (products[column] - back * overlap[k] - shared * reach[k])
        for earlier in range(depth):
            add_scaled(row, -fit.factor[earlier, taken], fit.factor[earlier])
        row[taken], root = given[depth, 0, taken], np.sqrt(given[depth, 0, taken])
        for k in range(len(row)):
            row[k] /= root
            given[depth + 1, 0, k] = max(given[depth, 0, k] - row[k] ** 2, 1 / variance[k])
            given[depth + 1, 1, k] = given[depth, 1, k] - row[k] * given[depth, 1, taken] / root
        fit.taken[depth], depth = taken, depth + 1
    return depth


@compiled(error_model="numpy")
def _weigh(density: Density, state: State, fit: Regression, slots: Ints, weights: Floats) -> float:
    """Fill in the running total of the weights for one more source; return that of none."""
    depth, size = _take(density, state, fit, fit.always, slots), len(state.table)
    precision, score, parents, top, total = fit.given[depth, 0], fit.given[depth, 1], 0, 0.0, 0.0
    weights[:] = 0.0
    for k in fit.taken[:depth]:
        weights[k], parents = -np.inf, parents + (fit.sources[k] < size)
    for k, source in enumerate(fit.sources):
        is_open = source >= size or parents < density.max_parents
        weights[k] += score[k] ** 2 / precision[k] / 2 if is_open else -np.inf
        top = max(top, weights[k])
    for k in range(len(weights)):
        spread = np.sqrt(precision[k] * fit.table[2, k])
        total = weights[k] = total + fit.table[3, k] * np.exp(weights[k] - top) / spread
    return np.exp(-top)


@compiled(error_model="numpy")
def _choose_sources(
    density: Density, state: State, fit: Regression, slots: Ints, rng: np.random.Generator
) -> None:
    """Draw each slot in turn given the others, which adds, removes and exchanges sources."""
    totals, filling = np.empty(len(fit.sources)), -1.0  # the chance to fill a slot, while known
    for slot, old in enumerate(slots):
        known = old < 0 and filling >= 0
        if known and rng.random() >= filling:
            continue
        slots[slot] = -1
        none = (slots < 0).sum() * _weigh(density, state, fit, slots, totals)
        chosen = (totals <= rng.random() * (totals[-1] + none * (not known))).sum()
        if chosen < len(totals):
            slots[slot], filling = chosen, filling if chosen == old else -1.0
        else:
            filling = totals[-1] / (totals[-1] + none)


@compiled(error_model="numpy")
def _log_correction(
    density: Density, node: int, coefficients: Floats, gain: float, stretch: float
) -> float:
    """Return the log of the true prior over the proposal's, as densities of g."""
    total = -np.log(gain)
    for source in range(len(coefficients)):
        if coefficients[source] != 0:
            square = coefficients[source] ** 2 / density.variance[node, source]
            total += square * ((gain / stretch) ** 2 - 1) / 2 - np.log(gain / stretch)
    return total


@compiled(error_model="numpy")
def _update_node(
    density: Density, state: State, node: int, beta: float, rng: np.random.Generator
) -> None:
    """Draw one node's sources and coefficients."""
    reach = equations.look_downstream(state, node)[: len(state.table)]
    old = state.coefficients[node]
    stretch = np.exp(3 * rng.random() - 1) if rng.random() < _RESCALED else 1.0
    fit = _regress(density, state, node, beta, stretch)
    slots = np.full(len(fit.taken) - fit.always, -1)
    for k in range(fit.always, len(fit.sources)):
        while old[fit.sources[k]] != 0:  # a random arrangement makes the scan reversible
            slot = int(rng.random() * len(slots))
            if slots[slot] < 0:
                slots[slot] = k
                break
    _choose_sources(density, state, fit, slots, rng)

    taken, new = fit.taken[: _take(density, state, fit, fit.always, slots)], np.zeros(len(old))
    for row in range(len(taken) - 1, -1, -1):
        root = fit.factor[row, taken[row]]
        value = fit.given[row, 1, taken[row]] / root + rng.standard_normal()
        for later in taken[row + 1 :]:
            value -= fit.factor[row, later] * new[fit.sources[later]]
        new[fit.sources[taken[row]]] = value / root
    gain = 1 + dot(reach, new)
    if gain > 0:
        new /= gain
        ratio = _log_correction(density, node, new, gain, stretch)
        ratio -= _log_correction(density, node, old, 1 / (1 - dot(reach, old)), stretch)
        if np.log(rng.random()) < ratio:
            equations.replace_equation(density, state, node, new, MAX_FEEDBACK)


@compiled(error_model="numpy")
def reverse_edge(density: Density, state: State, beta: float, rng: np.random.Generator) -> None:
    """Turn an edge whose child has no source that its parent lacks, keeping all mean responses.

    The child's equation is solved for the parent, and the parent's is put into the child's. Doing
    so twice gives the old equations back. Misfits stay where they are.
    """
    (size, count), status, most = density.responses.shape, density.status, MAX_FEEDBACK
    child = state.nodes[int(rng.random() * len(state.nodes))]
    parents = [k for k in range(size) if state.coefficients[child, k] != 0]
    if not parents:
        return
    parent = parents[int(rng.random() * len(parents))]
    nodes = np.array([child, parent])
    old, new = state.coefficients[nodes], state.coefficients[nodes]
    if not status[child, parent] == status[parent, child] == OPTIONAL or old[1, child] != 0:
        return
    if parent not in state.nodes:
        return
    weight, new[0, parent], new[1, child] = old[0, parent], 0.0, 1 / old[0, parent]
    ratio = np.log(equations.prior_odds(density, child, state.degree[child]) / weight**2)
    ratio -= np.log(equations.prior_odds(density, parent, state.degree[parent] - 1))
    for k in range(size + count):
        if k == parent or old[0, k] == old[1, k] == 0:
            continue
        if old[1, k] == 0 or not status[child, k] == status[parent, k] == OPTIONAL:
            return
        new[0, k], new[1, k] = old[0, k] + weight * old[1, k], -old[0, k] / weight
        ratio += np.log(abs(weight)) if old[0, k] == 0 else 0.0

    ratio, done = ratio - beta * state.fit[0], 0
    for end, node in enumerate(nodes):
        for k, variance in enumerate(density.variance[node]):
            if old[end, k] != new[end, k]:
                ratio += (old[end, k] ** 2 - new[end, k] ** 2) / variance / 2
                ratio += (int(old[end, k] != 0) - int(new[end, k] != 0)) * np.log(variance) / 2
        if done == end:
            done += equations.replace_equation(density, state, node, new[end], most)
    if done < 2 or np.log(rng.random()) >= ratio + beta * state.fit[0]:
        for end in range(done - 1, -1, -1):
            equations.replace_equation(density, state, nodes[end], old[end], np.inf)


@compiled(error_model="numpy")
def update_nodes(
    density: Density, state: State, nodes: Ints, beta: float, rng: np.random.Generator
) -> None:
    """Update these nodes in turn, with the likelihood raised to the power ``beta``."""
    for node in nodes:
        _update_node(density, state, node, beta, rng)
        if rng.random() < 0.5:
            reverse_edge(density, state, beta, rng)

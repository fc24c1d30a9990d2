"""The response model's Markov chain, and the moves that leave its posterior unchanged.

With the other equations fixed, the likelihood of a node's coefficients β is that of a linear
regression in g = β / (1 - r·β), where r·β is the gain of the loops through the node. So its sources
are drawn by collapsed Gibbs steps under a normal prior on g. That proposal is exact off a cycle,
and on one a Metropolis step corrects it. The likelihood is raised to the power ``beta``, the
inverse temperature.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.structure.prior import MAX_FEEDBACK
from pm_gaussdep.structure.responses import equations
from pm_gaussdep.structure.responses.equations import (
    ALWAYS,
    OPTIONAL,
    Density,
    State,
    add_scaled,
    dot,
)
from pm_gaussdep.structure.storage import flatten

#: The most optional sources that one node may have at a time.
MAX_SOURCES = 64
#: This share of proposals rescale their prior, as strong feedback does, to reach the tails.
_RESCALED = 0.1
#: Rows of `Regression.table`, which has a column for each candidate. The next three pairs hold its
#: precision and score given no source, given those that are always there, and given a chosen set.
_REACH, _OVERLAP, _VARIANCE, _ODDS, _WEIGHT, _BARE, _FIXED, _GIVEN = 0, 1, 2, 3, 4, 5, 7, 9

#: A sweep updates the next so many nodes at most.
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


class Chain:
    """A chain that starts with no optional source. ``density`` may be replaced through `adopt`."""

    state: State

    def __init__(self, density: Density, rng: np.random.Generator) -> None:
        self._rng, self._updates = rng, 0
        self._order = rng.permutation(len(density.status))
        self.adopt(density, np.zeros(density.status.shape))

    def adopt(self, density: Density, coefficients: Floats | None = None) -> None:
        """Go on under another density, keeping the coefficients that it allows."""
        kept = self.state.coefficients if coefficients is None else coefficients
        kept = np.where(
            (density.status == ALWAYS) & (kept == 0), _START, kept * (density.status > 0)
        )
        # A worker may be given read-only arrays, for which Numba would compile again.
        self.density = Density._make(
            [*(np.require(a, None, ["C", "W"]) for a in density[:-1]), density[-1]]
        )
        self.state, self._stale = equations.build_state(self.density, kept), 0

    def advance(self, updates: int, beta: float = 1.0) -> None:
        """Update so many nodes."""
        size = len(self._order)
        nodes = self._order[np.arange(self._updates, self._updates + updates) % size]
        self._updates += updates
        period = max(_FRESH_PASSES * size, _FRESH_UPDATES)
        for start in range(0, updates, period):
            if self._stale >= period:
                self.adopt(self.density)
            update_nodes(self.density, self.state, nodes[start : start + period], beta, self._rng)
            self._stale += min(period, updates - start)

    def warm_up(self, updates: int) -> None:
        """Bring the likelihood in by stages, so that the strongest responses shape the graph."""
        density = self.density
        squares = density.responses**2 * np.outer(
            np.diag(density.precision), np.diag(density.design)
        )
        first = _FIRST_SQUARE / max(squares.max(), _FIRST_SQUARE)
        stages = max(_STAGES, int(-np.log(first) / np.log(_MOST_RISE)))
        for beta in np.geomspace(first, 1, stages, endpoint=False):
            self.advance(updates // (2 * _STAGES), float(beta))
        self.advance(max(updates // 2, len(self._order)))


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

    def states() -> Iterator[Floats]:
        for _ in range(draws):
            chain.advance(thin * sweep_length(size))
            kept.append((chain.state.fit[0], chain.state.levels[:, :count] @ shares))
            yield chain.state.coefficients[:, : size + count]

    cells, width = flatten(states()).tocoo(), size + count - conditions
    node, source = np.divmod(cells.col.astype(np.int64), size + count)
    is_push = (source >= size) & (source < size + conditions)
    parent = np.where(source < size, source, source - conditions)
    layouts = (
        (~is_push, parent * width + node, width**2),
        (is_push, (source - size) * size + node, conditions * size),
    )
    weights, pushes = (
        sparse.csr_array((cells.data[own], (cells.row[own], at[own])), (draws, length))
        for own, at, length in layouts
    )
    return Run(weights, pushes, *map(np.array, zip(*kept, strict=True)))


class Regression(NamedTuple):
    """One node's candidate sources, with those that are always there first."""

    node: int
    always: int
    #: The precision of one unit of Λ.
    curvature: float
    sources: Ints
    #: Each candidate's column in `State.gram`.
    columns: Ints
    table: Floats
    #: Rows of the Cholesky factor of the sources taken so far, each ending with a whitened score.
    factor: Floats


@compiled(error_model="numpy")
def _regress(
    density: Density,
    state: State,
    node: int,
    downstream: equations.Downstream,
    beta: float,
    stretch: float,
) -> Regression:
    """Set up the regression on the levels that the sources would have if the node were cut."""
    size, count = density.responses.shape
    (reach, miss, curvature), gram = downstream, state.gram
    sources, found, always = np.empty(size + 2 * count, np.int64), 0, 0
    for status in (ALWAYS, OPTIONAL):
        always = found
        for source in range(len(sources)):
            if density.status[node, source] == status:
                sources[found] = source
                found += 1
    outcome = miss.copy()
    add_scaled(outcome, curvature, state.levels[node])
    own = dot(outcome, gram[node, size:])
    columns, table = np.empty(found, np.int64), np.empty((_GIVEN + 2, found))
    for k in range(found):
        source = sources[k]
        if source < size:
            column, back, square = source, reach[source], gram[source, source]
            score = dot(outcome, gram[source, size:])
        else:
            push = (source - size) % count
            column, back, square = size + push, 0.0, density.design[push, push]
            score = dot(outcome, density.design[push])
        square += back * (back * gram[node, node] - 2 * gram[node, column])
        columns[k], table[_REACH, k], table[_OVERLAP, k] = column, back, gram[node, column]
        table[_VARIANCE, k] = stretch**2 * density.variance[node, source]
        table[_BARE, k] = beta * curvature * max(square, 0.0) + 1 / table[_VARIANCE, k]
        table[_BARE + 1, k] = beta * (score - back * own)
        others = state.degree[source] - int(state.coefficients[node, source] != 0)
        table[_ODDS, k] = equations.prior_odds(density, source, others) if k >= always else 0.0
    factor = np.empty((min(found, always + MAX_SOURCES), found + 1))
    fit = Regression(node, always, beta * curvature, sources[:found], columns, table, factor)
    _copy_rows(table, _BARE, _GIVEN)
    for k in range(always):
        _take(density, state, fit, k, k)
    _copy_rows(table, _GIVEN, _FIXED)
    return fit


@compiled()
def _copy_rows(table: Floats, start: int, to: int) -> None:
    for row in range(2):
        for k in range(table.shape[1]):
            table[to + row, k] = table[start + row, k]


@compiled(error_model="numpy")
def _take(density: Density, state: State, fit: Regression, depth: int, taken: int) -> None:
    """Condition every candidate on one more source, by one step of Cholesky's method."""
    size, gram, table, row = len(state.gram), state.gram, fit.table, fit.factor[depth]
    column, back, found = fit.columns[taken], table[_REACH, taken], len(fit.columns)
    shared = table[_OVERLAP, taken] - back * gram[fit.node, fit.node]
    for k in range(found):
        other = fit.columns[k]
        if column < size:
            product = gram[column, other]
        else:
            product = (
                gram[other, column] if other < size else density.design[column - size, other - size]
            )
        row[k] = fit.curvature * (product - back * table[_OVERLAP, k] - shared * table[_REACH, k])
    for earlier in range(depth):
        add_scaled(row[:found], -fit.factor[earlier, taken], fit.factor[earlier])
    root = np.sqrt(table[_GIVEN, taken])
    row[taken], row[found] = root**2, table[_GIVEN + 1, taken] / root
    for k in range(found):
        row[k] /= root
        table[_GIVEN, k] = max(table[_GIVEN, k] - row[k] ** 2, 1 / table[_VARIANCE, k])
        table[_GIVEN + 1, k] -= row[k] * row[found]


@compiled(error_model="numpy")
def _weigh(density: Density, state: State, fit: Regression, slots: Ints, skip: int) -> float:
    """Fill in each candidate's weight for slot ``skip``, given the others; return that of none."""
    table, size, depth, parents = fit.table, len(state.gram), fit.always, 0
    _copy_rows(table, _FIXED, _GIVEN)
    for k in range(fit.always):
        parents += int(fit.sources[k] < size)
    for slot in range(len(slots)):
        if slot != skip and slots[slot] >= 0:
            _take(density, state, fit, depth, slots[slot])
            depth, parents = depth + 1, parents + int(fit.sources[slots[slot]] < size)
    weights, top = table[_WEIGHT], 0.0
    for k in range(len(weights)):
        is_open = k >= fit.always and (fit.sources[k] >= size or parents < density.max_parents)
        weights[k] = table[_GIVEN + 1, k] ** 2 / table[_GIVEN, k] / 2 if is_open else -np.inf
    for slot in range(len(slots)):
        if slot != skip and slots[slot] >= 0:
            weights[slots[slot]] = -np.inf
    for k in range(len(weights)):
        top = max(top, weights[k])
    for k in range(len(weights)):
        spread = np.sqrt(table[_GIVEN, k] * table[_VARIANCE, k])
        weights[k] = table[_ODDS, k] * np.exp(weights[k] - top) / spread
    return np.exp(-top)


@compiled(error_model="numpy")
def _choose_sources(
    density: Density, state: State, fit: Regression, slots: Ints, rng: np.random.Generator
) -> None:
    """Draw each slot in turn given the others, which adds, removes and exchanges sources."""
    weights, filling = fit.table[_WEIGHT], -1.0  # the chance to fill an empty slot, while known
    for slot in range(len(slots)):
        known = slots[slot] < 0 and filling >= 0
        if known and rng.random() >= filling:
            continue
        empty = 0
        for other in range(len(slots)):
            empty += int(other == slot or slots[other] < 0)
        none, total = empty * _weigh(density, state, fit, slots, slot), 0.0
        for weight in weights:
            total += weight
        if slots[slot] < 0:
            filling = total / (total + none)
        point, chosen = rng.random() * (total if known else total + none), -1
        for k in range(len(weights)):
            point -= weights[k]
            if point < 0:
                chosen = k
                break
        if chosen != slots[slot]:
            slots[slot], filling = chosen, -1.0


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
    downstream, old = equations.look_downstream(density, state, node), state.coefficients[node]
    stretch = np.exp(3 * rng.random() - 1) if rng.random() < _RESCALED else 1.0
    fit = _regress(density, state, node, downstream, beta, stretch)
    found = len(fit.sources)
    slots = np.full(min(found - fit.always, MAX_SOURCES), -1)
    for k in range(fit.always, found):
        while old[fit.sources[k]] != 0:  # a random arrangement makes the scan reversible
            slot = int(rng.random() * len(slots))
            if slots[slot] < 0:
                slots[slot] = k
                break
    _choose_sources(density, state, fit, slots, rng)

    taken, depth = np.arange(len(fit.factor)), fit.always
    _copy_rows(fit.table, _FIXED, _GIVEN)
    for k in slots:
        if k >= 0:
            _take(density, state, fit, depth, k)
            taken[depth], depth = k, depth + 1
    new = np.zeros(len(old))
    for row in range(depth - 1, -1, -1):
        value = fit.factor[row, found] + rng.standard_normal()
        for later in range(row + 1, depth):
            value -= fit.factor[row, taken[later]] * new[fit.sources[taken[later]]]
        new[fit.sources[taken[row]]] = value / fit.factor[row, taken[row]]
    gain = 1 + dot(downstream[0], new)
    if gain > 0:
        for source in range(len(new)):
            new[source] /= gain
        ratio = _log_correction(density, node, new, gain, stretch)
        ratio -= _log_correction(density, node, old, 1 / (1 - dot(downstream[0], old)), stretch)
        if np.log(rng.random()) < ratio:
            equations.replace_equation(density, state, node, new, downstream, MAX_FEEDBACK)


@compiled(error_model="numpy")
def reverse_edge(density: Density, state: State, beta: float, rng: np.random.Generator) -> None:
    """Turn an edge whose child has no source that its parent lacks, keeping all mean responses.

    The child's equation is solved for the parent, and the parent's is put into the child's. Doing
    so twice gives the old equations back. Misfits stay where they are.
    """
    size, count = density.responses.shape
    child, parent, parents = int(rng.random() * size), -1, 0
    for source in range(size):
        if state.coefficients[child, source] != 0:
            parents += 1
            parent = source if rng.random() * parents < 1 else parent
    if parent < 0 or density.status[child, parent] != OPTIONAL:
        return
    if density.status[parent, child] != OPTIONAL or state.coefficients[parent, child] != 0:
        return
    below, above = state.coefficients[child].copy(), state.coefficients[parent].copy()
    new_below, new_above, weight = below.copy(), above.copy(), below[parent]
    new_below[parent], new_above[child] = 0.0, 1 / weight
    ratio = np.log(equations.prior_odds(density, child, state.degree[child]) / weight**2)
    ratio -= np.log(equations.prior_odds(density, parent, state.degree[parent] - 1))
    for source in range(size + count):
        if source == parent or below[source] == above[source] == 0:
            continue
        free = density.status[child, source] == density.status[parent, source] == OPTIONAL
        if above[source] == 0 or not free:
            return
        new_below[source] = below[source] + weight * above[source]
        new_above[source] = -below[source] / weight
        ratio += np.log(abs(weight)) if below[source] == 0 else 0.0
    for node, values, sign in (
        (child, new_below, 1.0),
        (parent, new_above, 1.0),
        (child, below, -1.0),
        (parent, above, -1.0),
    ):
        for source in range(size + count):
            if values[source] != 0:
                variance = density.variance[node, source]
                ratio -= sign * (values[source] ** 2 / variance + np.log(variance)) / 2

    before, done = state.fit[0], 0
    for node, values in ((child, new_below), (parent, new_above)):
        downstream = equations.look_downstream(density, state, node)
        if not equations.replace_equation(density, state, node, values, downstream, MAX_FEEDBACK):
            break
        done += 1
    if done < 2 or np.log(rng.random()) >= ratio + beta * (state.fit[0] - before):
        for step in range(done - 1, -1, -1):
            node, values = (parent, above) if step else (child, below)
            downstream = equations.look_downstream(density, state, node)
            equations.replace_equation(density, state, node, values, downstream, np.inf)


@compiled(error_model="numpy")
def update_nodes(
    density: Density, state: State, nodes: Ints, beta: float, rng: np.random.Generator
) -> None:
    """Update these nodes in turn, with the likelihood raised to the power ``beta``."""
    for node in nodes:
        _update_node(density, state, node, beta, rng)
        if rng.random() < 0.5:
            reverse_edge(density, state, beta, rng)

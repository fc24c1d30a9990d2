"""Moves that leave the response model's posterior unchanged.

With the other equations fixed, the likelihood of a node's coefficients β is that of a linear
regression in g = β / (1 - r·β), where r·β is the gain of the loops through the node. So its sources
are drawn by collapsed Gibbs steps under a normal prior on g. That proposal is exact off a cycle,
and on one a Metropolis step corrects it.
"""

from typing import NamedTuple

import numpy as np

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.structure.core.responses.state import (
    ALWAYS,
    MOST_FEEDBACK,
    OPTIONAL,
    Model,
    State,
    add_scaled,
    dot,
    look_downstream,
    prior_odds,
    replace_equation,
)

#: The most optional sources that one node may have at a time.
MOST_SOURCES = 64
#: This share of proposals rescale their prior, as strong feedback does, to reach the tails.
_RESCALED = 0.1
#: Rows of `Regression.table`, which has a column for each candidate. The next three pairs hold its
#: precision and score given no source, given those that are always there, and given a chosen set.
_REACH, _OVERLAP, _VARIANCE, _ODDS, _WEIGHT, _BARE, _FIXED, _GIVEN = 0, 1, 2, 3, 4, 5, 7, 9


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
    model: Model,
    state: State,
    node: int,
    downstream: tuple[Floats, Floats, float],
    heat: float,
    stretch: float,
) -> Regression:
    """Set up the regression on the levels that the sources would have if the node were cut."""
    size, count = model.responses.shape
    (reach, miss, curvature), gram = downstream, state.gram
    sources, found, always = np.empty(size + 2 * count, np.int64), 0, 0
    for status in (ALWAYS, OPTIONAL):
        always = found
        for source in range(len(sources)):
            if model.status[node, source] == status:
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
            column, back, square = size + push, 0.0, model.design[push, push]
            score = dot(outcome, model.design[push])
        square += back * (back * gram[node, node] - 2 * gram[node, column])
        columns[k], table[_REACH, k], table[_OVERLAP, k] = column, back, gram[node, column]
        table[_VARIANCE, k] = stretch**2 * model.variance[node, source]
        table[_BARE, k] = heat * curvature * max(square, 0.0) + 1 / table[_VARIANCE, k]
        table[_BARE + 1, k] = heat * (score - back * own)
        others = state.degree[source] - int(state.coefficients[node, source] != 0)
        table[_ODDS, k] = prior_odds(model, source, others) if k >= always else 0.0
    factor = np.empty((min(found, always + MOST_SOURCES), found + 1))
    fit = Regression(node, always, heat * curvature, sources[:found], columns, table, factor)
    _copy_rows(table, _BARE, _GIVEN)
    for k in range(always):
        _take(model, state, fit, k, k)
    _copy_rows(table, _GIVEN, _FIXED)
    return fit


@compiled()
def _copy_rows(table: Floats, start: int, to: int) -> None:
    for row in range(2):
        for k in range(table.shape[1]):
            table[to + row, k] = table[start + row, k]


@compiled(error_model="numpy")
def _take(model: Model, state: State, fit: Regression, depth: int, taken: int) -> None:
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
                gram[other, column] if other < size else model.design[column - size, other - size]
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
def _weigh(model: Model, state: State, fit: Regression, slots: Ints, skip: int) -> float:
    """Fill in each candidate's weight for slot ``skip``, given the others; return that of none."""
    table, size, depth, parents = fit.table, len(state.gram), fit.always, 0
    _copy_rows(table, _FIXED, _GIVEN)
    for k in range(fit.always):
        parents += int(fit.sources[k] < size)
    for slot in range(len(slots)):
        if slot != skip and slots[slot] >= 0:
            _take(model, state, fit, depth, slots[slot])
            depth, parents = depth + 1, parents + int(fit.sources[slots[slot]] < size)
    weights, top = table[_WEIGHT], 0.0
    for k in range(len(weights)):
        is_open = k >= fit.always and (fit.sources[k] >= size or parents < model.max_parents)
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
def _record(model: Model, state: State, fit: Regression, slots: Ints, chances: Floats) -> None:
    """Add each source's probability given the rest, or its presence if a loop makes that hard."""
    table, held, looped = fit.table, 0, 0
    for k in range(len(fit.sources)):
        if state.coefficients[fit.node, fit.sources[k]] != 0:
            held, looped = held + int(k >= fit.always), looped + int(table[_REACH, k] != 0)
    for slot in range(-1, len(slots)):
        if slot >= 0 and slots[slot] < 0:
            continue
        if looped:
            if slot >= 0:
                chances[fit.sources[slots[slot]]] += 1
        elif slot >= 0 or held < len(slots):
            none = _weigh(model, state, fit, slots, slot)
            first, last = (slots[slot], slots[slot] + 1) if slot >= 0 else (0, len(fit.sources))
            for k in range(first, last):
                if table[_REACH, k] == 0 and table[_WEIGHT, k] > 0:
                    chances[fit.sources[k]] += table[_WEIGHT, k] / (table[_WEIGHT, k] + none)


@compiled(error_model="numpy")
def _choose_sources(
    model: Model, state: State, fit: Regression, slots: Ints, rng: np.random.Generator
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
        none, total = empty * _weigh(model, state, fit, slots, slot), 0.0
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
    model: Model, node: int, coefficients: Floats, gain: float, stretch: float
) -> float:
    """Return the log of the true prior over the proposal's, as densities of g."""
    total = -np.log(gain)
    for source in range(len(coefficients)):
        if coefficients[source] != 0:
            square = coefficients[source] ** 2 / model.variance[node, source]
            total += square * ((gain / stretch) ** 2 - 1) / 2 - np.log(gain / stretch)
    return total


@compiled(error_model="numpy")
def _update_node(
    model: Model, state: State, node: int, heat: float, rng: np.random.Generator, chances: Floats
) -> None:
    """Draw one node's sources and coefficients. ``chances`` is (node, source), or has no rows."""
    downstream, old = look_downstream(model, state, node), state.coefficients[node]
    stretch = np.exp(3 * rng.random() - 1) if rng.random() < _RESCALED else 1.0
    fit = _regress(model, state, node, downstream, heat, stretch)
    found = len(fit.sources)
    slots = np.full(min(found - fit.always, MOST_SOURCES), -1)
    for k in range(fit.always, found):
        while old[fit.sources[k]] != 0:  # a random arrangement makes the scan reversible
            slot = int(rng.random() * len(slots))
            if slots[slot] < 0:
                slots[slot] = k
                break
    if len(chances) and stretch == 1:
        _record(model, state, fit, slots, chances[node])
    elif len(chances):
        for k in slots:
            if k >= 0:
                chances[node, fit.sources[k]] += 1
    _choose_sources(model, state, fit, slots, rng)

    taken, depth = np.arange(len(fit.factor)), fit.always
    _copy_rows(fit.table, _FIXED, _GIVEN)
    for k in slots:
        if k >= 0:
            _take(model, state, fit, depth, k)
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
        ratio = _log_correction(model, node, new, gain, stretch)
        ratio -= _log_correction(model, node, old, 1 / (1 - dot(downstream[0], old)), stretch)
        if np.log(rng.random()) < ratio:
            replace_equation(model, state, node, new, downstream, MOST_FEEDBACK)


@compiled(error_model="numpy")
def reverse_edge(model: Model, state: State, heat: float, rng: np.random.Generator) -> None:
    """Turn an edge whose child has no source that its parent lacks, keeping all mean responses.

    The child's equation is solved for the parent, and the parent's is put into the child's. Doing
    so twice gives the old equations back. Misfits stay where they are.
    """
    size, count = model.responses.shape
    child, parent, parents = int(rng.random() * size), -1, 0
    for source in range(size):
        if state.coefficients[child, source] != 0:
            parents += 1
            parent = source if rng.random() * parents < 1 else parent
    if parent < 0 or model.status[child, parent] != OPTIONAL:
        return
    if model.status[parent, child] != OPTIONAL or state.coefficients[parent, child] != 0:
        return
    below, above = state.coefficients[child].copy(), state.coefficients[parent].copy()
    new_below, new_above, weight = below.copy(), above.copy(), below[parent]
    new_below[parent], new_above[child] = 0.0, 1 / weight
    ratio = np.log(prior_odds(model, child, state.degree[child]) / weight**2)
    ratio -= np.log(prior_odds(model, parent, state.degree[parent] - 1))
    for source in range(size + count):
        if source == parent or below[source] == above[source] == 0:
            continue
        free = model.status[child, source] == model.status[parent, source] == OPTIONAL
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
                variance = model.variance[node, source]
                ratio -= sign * (values[source] ** 2 / variance + np.log(variance)) / 2

    before, done = state.fit[0], 0
    for node, values in ((child, new_below), (parent, new_above)):
        downstream = look_downstream(model, state, node)
        if not replace_equation(model, state, node, values, downstream, MOST_FEEDBACK):
            break
        done += 1
    if done < 2 or np.log(rng.random()) >= ratio + heat * (state.fit[0] - before):
        for step in range(done - 1, -1, -1):
            node, values = (parent, above) if step else (child, below)
            downstream = look_downstream(model, state, node)
            replace_equation(model, state, node, values, downstream, np.inf)


@compiled(error_model="numpy")
def update_nodes(
    model: Model, state: State, nodes: Ints, heat: float, rng: np.random.Generator, chances: Floats
) -> None:
    """Update these nodes in turn, with the likelihood raised to the power ``heat``."""
    for node in nodes:
        _update_node(model, state, node, heat, rng, chances)
        if rng.random() < 0.5:
            reverse_edge(model, state, heat, rng)

"""The mixed model's move: one node's parents, links and noise, given those of all other nodes.

As in residual iterative conditional fitting (Drton, Eichler and Richardson, 2009), the node is a
regression on its parents and on the columns of E Ω⁻¹ of the other nodes, whose coefficients are its
covariances with them. Loops multiply that likelihood by Π (1 - r·β)ⁿ, with one factor for each
pattern of set nodes; r holds the effects of the node on its parents. Collapsed Gibbs steps choose
the regressors under Laplace's approximation, and one Metropolis step makes the whole move exact.

A node's *sources* are the nodes, the inputs, the columns of the design, and the factors. The
likelihood is raised to the power ``heat``.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.structure.prior import MAX_FEEDBACK

#: The prior variance of a link's correlation.
LINK_VARIANCE = 0.25
#: A total effect below this is what rounding left of a path that is gone.
_NO_PATH = 1e-11
#: Newton's method stops when the cubic term of the loops' log factor is below this.
_CUBIC, _NEWTON_STEPS = 0.05, 30
#: An option whose log weight is this far below the present one's is never drawn.
_NEGLIGIBLE = 30.0


class Density(NamedTuple):
    """What stays fixed while a chain runs."""

    #: For each pattern of set nodes: where its rows start in `State.table`, its free nodes, and
    #: how many rows of the data it stands for.
    starts: Ints
    free: Flags
    counts: Floats
    #: As (node, source), the prior log odds of a coefficient: infinite if it is barred or required.
    log_odds: Floats
    #: How many sources are nodes or inputs, and how many of those one node may have.
    width: int
    max_parents: int


class State(NamedTuple):
    """The parameters, and the products that follow from them."""

    #: As (column, row), the sources and then each node's noise E; and their cross-products.
    table: Floats
    gram: Floats
    #: As (node, source): the coefficients, 0 where absent, and the variances of their priors.
    coefficients: Floats
    variance: Floats
    #: Ω, its inverse, and R = (I - W)⁻¹.
    noise: Floats
    precision: Floats
    effects: Floats


class Regression(NamedTuple):
    """One node's regression on its candidates. Regressor 2c is an edge, and 2c + 1 a link."""

    #: Cross-products over the noise variance, with the prior's; the last column is the response.
    products: Floats
    #: What each regressor adds to the log prior density at 0.
    prices: Floats
    #: As (pattern, regressor), the vectors r of the loops' factors; and their powers.
    loops: Floats
    powers: Floats
    #: `_evidence` leaves here the regressors that it used, their Cholesky factor, the mode of
    #: their coefficients, and the gains r·β about which it expanded the loops' factors.
    used: Ints
    factor: Floats
    mode: Floats
    gains: Floats


@compiled(fastmath=True)
def combine(weights: Floats, matrix: Floats, start: int, stop: int) -> Floats:
    """Return ``weights @ matrix[:, start:stop]``, for weights that are mostly 0."""
    result = np.zeros((len(weights), stop - start))
    for a in range(len(weights)):
        total = result[a]
        for b in range(weights.shape[1]):
            weight = weights[a, b]
            if weight != 0:
                row = matrix[b, start:stop]
                for k in range(len(total)):
                    total[k] += weight * row[k]
    return result


@compiled(fastmath=True, _nrt=False)
def _dot(short: Floats, vector: Floats) -> float:
    total = 0.0
    for k in range(len(short)):
        total += short[k] * vector[k]
    return total


@compiled(fastmath=True, _nrt=False)
def _add_outer(matrix: Floats, left: Floats, right: Floats, factor: float) -> None:
    for a in range(len(matrix)):
        weight = factor * left[a]
        if weight != 0:
            for b in range(len(right)):
                matrix[a, b] += weight * right[b]


@compiled()
def refresh_noise(density: Density, state: State, node: int) -> None:
    """Compute a node's noise and its cross-products. Where it was set, the imputed noise stays."""
    table, gram, column = state.table, state.gram, state.coefficients.shape[1] + node
    equation = np.zeros((1, len(table)))
    for source in range(state.coefficients.shape[1]):
        equation[0, source] = (source == node) - state.coefficients[node, source]
    noise = combine(equation, table, int64(0), table.shape[1])[0]
    products = combine(equation, gram, int64(0), len(gram))[0]
    square = 0.0
    for pattern in range(len(density.counts)):
        start, stop = density.starts[pattern], density.starts[pattern + 1]
        for row in range(start, stop):
            if density.free[pattern, node]:
                table[column, row] = noise[row]
            noise[row] = table[column, row] - noise[row]
            square += table[column, row] ** 2
        for other in range(0 if density.free[pattern, node] else len(table)):
            products[other] += _dot(noise[start:stop], table[other, start:stop])
    products[column] = square
    for other in range(len(gram)):
        gram[column, other] = gram[other, column] = products[other]


@compiled(error_model="numpy")
def _cross_products(
    density: Density, state: State, node: int, terms: Floats, masked: Flags
) -> Floats:
    """Return the cross-products of combinations of columns. ``masked`` ones are 0 in set rows."""
    half = combine(terms, state.gram, int64(0), len(state.gram))
    products = combine(terms, half.T.copy(), int64(0), len(terms))
    for pattern in range(len(density.counts)):
        if not density.free[pattern, node]:
            rows = combine(terms, state.table, density.starts[pattern], density.starts[pattern + 1])
            for a in range(len(terms)):
                for b in range(a + 1):
                    if masked[a] or masked[b]:
                        products[a, b] -= _dot(rows[a], rows[b])
                        products[b, a] = products[a, b]
    return products


@compiled(error_model="numpy")
def _loops(
    density: Density, effects: Floats, node: int, candidates: Ints, heat: float
) -> tuple[Floats, Floats]:
    """Return `Regression.loops` and `.powers`. Patterns that cut no path share the first row."""
    size, found = len(effects), 1
    loops = np.zeros((len(density.counts) + 1, 2 * len(candidates)))
    powers, ends = np.zeros(len(loops)), np.empty(size, np.int64)
    for pattern in range(-1, len(density.counts)):
        ends[0], count = node, 1
        if pattern >= 0 and not density.free[pattern, node]:
            continue
        for other in range(size if pattern >= 0 else 0):
            if not density.free[pattern, other] and abs(effects[node, other]) > _NO_PATH:
                ends[count], count = other, count + 1
        own = found if count > 1 else 0
        powers[own] += heat * density.counts[pattern] if pattern >= 0 else 0.0
        if pattern >= 0 and count == 1:
            continue
        rows = np.empty((count, size))
        for a in range(count):
            for b in range(size):
                rows[a, b] = effects[ends[a], b]
        for a in range(count - 1, 0, -1):  # setting a node takes out the paths through it
            _add_outer(rows[:a], rows[:, ends[a]].copy(), rows[a], -1 / rows[a, ends[a]])
        for c, other in enumerate(candidates):
            if other < size and abs(rows[0, other]) > _NO_PATH:
                loops[own, 2 * c] = rows[0, other]
        found += count > 1
    return loops[:found], powers[:found]


@compiled(error_model="numpy", _nrt=False)
def _evidence(fit: Regression, on: Flags, most: int) -> float:
    """Return the log posterior weight of a set of regressors, with at most ``most`` edges."""
    products, prices, loops, powers, used, factor, mode, gains = fit
    count, edges, price, looped = 0, 0, 0.0, 0
    for a in range(len(on)):
        if on[a] != (prices[a] == np.inf):  # a required edge is free, and its absence barred
            price += prices[a] if on[a] else -np.inf
        if on[a]:
            used[count], count, edges = a, count + 1, edges + 1 - a % 2
            looped = len(powers) if loops[0, a] != 0 else looped
    for b in range(len(gains)):
        gains[b] = 0.0
    if edges > most or price == -np.inf:
        return -np.inf
    for step in range(_NEWTON_STEPS):
        total, volume = price, 1.0
        for a in range(count):
            mode[a] = products[used[a], len(on)]
            for c in range(a + 1):
                factor[a, c] = products[used[a], used[c]]
        for b in range(looped):
            slack = 1 / (1 - gains[b])
            odds = gains[b] * slack
            total += powers[b] * (math.log(1 - gains[b]) + odds - odds**2 / 2) if step else 0.0
            for a in range(count):
                pull = powers[b] * slack * loops[b, used[a]]
                if pull != 0:
                    mode[a] += pull * (odds - 1)
                    for c in range(a + 1):
                        factor[a, c] += pull * slack * loops[b, used[c]]
        for a in range(count):
            for c in range(a + 1):
                entry = factor[a, c]
                for d in range(c):
                    entry -= factor[a, d] * factor[c, d]
                factor[a, c] = entry / factor[c, c] if c < a else math.sqrt(entry)
            for c in range(a):
                mode[a] -= factor[a, c] * mode[c]
            mode[a] /= factor[a, a]
            total, volume = total + mode[a] ** 2 / 2, volume * factor[a, a]
            if volume > 1e200:  # one logarithm serves many pivots
                total, volume = total - math.log(volume), 1.0
        if not looped:
            break
        solution, cubic = factor[len(on)], 0.0
        _solve_back(factor, mode, solution, count)
        for last in range(2):
            for b in range(looped):
                move = -gains[b]
                for a in range(count):
                    move += loops[b, used[a]] * solution[a]
                if last:
                    gains[b] += min(move, 0.75 * (1 - gains[b]))
                else:
                    cubic += powers[b] * abs(move / (1 - gains[b])) ** 3
            if cubic < _CUBIC or step == _NEWTON_STEPS - 1:
                break
        if cubic < _CUBIC:
            break
    total -= math.log(volume)
    return total if total < np.inf else -np.inf


@compiled(error_model="numpy", inline="always")
def _solve_back(factor: Floats, whitened: Floats, solution: Floats, count: int) -> None:
    for a in range(count - 1, -1, -1):
        value = whitened[a]
        for c in range(a + 1, count):
            value -= factor[c, a] * solution[c]
        solution[a] = value / factor[a, a]


@compiled(error_model="numpy")
def _choose(fit: Regression, on: Flags, most: int, opened: int, rng: np.random.Generator) -> None:
    """Redraw the first ``opened`` candidates, and try as many exchanges of one for another.

    The moves come in random order, which makes the whole scan reversible.
    """
    moves, scores = np.arange(2 * opened), np.empty(4)
    current = _evidence(fit, on, most)
    for done in range(len(moves)):
        pick = done + int(rng.random() * (len(moves) - done))
        move, moves[pick] = moves[pick], moves[done]
        if move < opened:
            now, best, top = on[2 * move] + 2 * on[2 * move + 1], 0, -np.inf
            for option in range(4):
                on[2 * move], on[2 * move + 1] = option & 1, option >> 1
                scores[option] = current if option == now else _evidence(fit, on, most)
                if scores[option] > current - _NEGLIGIBLE:  # Gumbel's way to draw one of them
                    noisy = scores[option] - math.log(rng.standard_exponential())
                    best, top = (option, noisy) if noisy > top else (best, top)
            on[2 * move], on[2 * move + 1], current = best & 1, best >> 1, scores[best]
            continue
        leaving, entering, seen = -1, int(rng.random() * len(moves)), 0
        for a in range(len(moves)):
            if on[a]:
                seen += 1
                leaving = a if rng.random() * seen < 1 else leaving
        if seen and not on[entering]:
            on[leaving], on[entering] = False, True
            score = _evidence(fit, on, most)
            if score - current > -rng.standard_exponential():
                current = score
            else:
                on[leaving], on[entering] = True, False


@compiled(error_model="numpy", _nrt=False)
def _loop_error(fit: Regression, values: Floats) -> float:
    """Return the loops' log factor, less its expansion by the last call of `_evidence`."""
    error = 0.0
    for b in range(len(fit.powers)):
        move = (_dot(values, fit.loops[b]) - fit.gains[b]) / (1 - fit.gains[b])
        error += fit.powers[b] * (math.log(abs(1 - move)) + move + move**2 / 2)
    return error


@compiled(error_model="numpy", _nrt=False)
def _noise_prior(state: State, links: Floats, left: float) -> float:
    """Return the log prior of a node's row of Ω, over the one that the proposals assume.

    ``left`` is the variance of its noise given the others'. Proposals take its total to be 1.
    """
    total, count, squares = left, 0, 0.0
    for other in range(len(links)):
        if links[other] != 0:
            total += links[other] * _dot(links, state.precision[other])
            count, squares = count + 1, squares + links[other] ** 2 / state.noise[other, other]
    stretch = squares / LINK_VARIANCE * (1 / total - 1)
    return math.log(left) - ((count + 1) * math.log(total) + total + stretch) / 2


@compiled(error_model="numpy")
def _regress(
    density: Density, state: State, node: int, always: Ints, candidates: Ints, weight: float
) -> tuple[Floats, Floats, Floats]:
    """Return the cross-products, with the sources that are always there swept out.

    Also return the candidates' prices and present coefficients. ``weight`` is that of a row.
    """
    (size, sources), first = state.coefficients.shape, len(always)
    count = first + 2 * len(candidates)
    terms, masked = np.zeros((count + 1, len(state.gram))), np.zeros(count + 1, np.bool_)
    variance, old, prices = np.ones(count), np.zeros(count), np.full(count, -np.inf)
    for a in range(count):
        source = always[a] if a < first else candidates[(a - first) // 2]
        masked[a] = a < first or (a - first) % 2 == 0
        if masked[a]:
            terms[a, source], old[a] = 1.0, state.coefficients[node, source]
            variance[a], prices[a] = state.variance[node, source], density.log_odds[node, source]
        elif source < size:
            for other in range(size):
                terms[a, sources + other] = state.precision[source, other]
            old[a], prices[a] = state.noise[node, source], 0.0
            variance[a] = LINK_VARIANCE * state.noise[source, source]
    terms[count, sources + node] = 1.0
    products = _cross_products(density, state, node, terms, masked)
    for a in range(count):
        for b in range(count):  # the response is the noise, plus what the sources explain
            products[a, count] += products[a, b] * old[b] * masked[b]
        for b in range(count + 1):
            products[a, b] *= weight
        products[a, a] += 1 / variance[a]
        prices[a] -= math.log(variance[a]) / 2
    for a in range(first):
        _add_outer(products[a + 1 :], products[a, a + 1 :], products[a], -1 / products[a, a])
    return products, prices[first:], old[first:]


@compiled(error_model="numpy")
def _candidates(
    density: Density, state: State, node: int, visits: Floats, rng: np.random.Generator
) -> tuple[Ints, Ints, int]:
    """Return the sources that are always there, the candidates, and how many of those are open.

    The others are the present parents and links, whose coefficients alone are drawn again.
    """
    size, sources = state.coefficients.shape
    lists, counts = np.empty((3, sources), np.int64), np.zeros(3, np.int64)
    for source in range(sources):
        linked = source < size and state.noise[node, source] != 0
        kind = -1
        if source >= density.width:
            kind = 0 if density.log_odds[node, source] > 0 else -1
        elif source != node and rng.random() < visits[source]:
            kind = 1
        elif source != node and (linked or state.coefficients[node, source] != 0):
            kind = 2
        if kind >= 0:
            lists[kind, counts[kind]] = source
            counts[kind] += 1
    for k in range(counts[2]):
        lists[1, counts[1] + k] = lists[2, k]
    return lists[0, : counts[0]], lists[1, : counts[1] + counts[2]], counts[1]


@compiled(error_model="numpy")
def update_node(
    density: Density,
    state: State,
    node: int,
    visits: Floats,
    link_odds: float,
    heat: float,
    rng: np.random.Generator,
) -> None:
    """Draw a node's equation and its row of Ω. ``visits`` is each column's chance to be open."""
    (size, sources), precision, effects = state.coefficients.shape, state.precision, state.effects
    # Take the node out of Ω, and cut it from its parents.
    left, row, column = 1 / precision[node, node], precision[node].copy(), effects[:, node].copy()
    _add_outer(precision, row, row, -left)
    column[node] -= 1
    _add_outer(effects, column, effects[node].copy(), -1 / effects[node, node])
    links = state.noise[node].copy()
    for other in range(size):
        precision[node, other] = precision[other, node] = 0.0
    links[node] = 0.0

    always, candidates, opened = _candidates(density, state, node, visits, rng)
    products, prices, old = _regress(density, state, node, always, candidates, heat / left)
    first, count = len(always), len(old)
    on = np.empty(count, np.bool_)
    for a in range(count):
        on[a] = old[a] != 0
        prices[a] += link_odds * (a % 2)
    loops, powers = _loops(density, effects, node, candidates, heat)
    space = np.arange(count), np.empty((count + 1, count)), np.empty(count), np.empty(len(powers))
    fit = Regression(products[first:, first:].copy(), prices, loops, powers, *space)
    _evidence(fit, on, density.max_parents)
    ratio = -_loop_error(fit, old) - _noise_prior(state, links, left)
    _choose(fit, on, density.max_parents, opened, rng)
    _evidence(fit, on, density.max_parents)

    drawn, values, taken = np.zeros(first + count), np.empty(count), 0
    for a in range(count):
        if on[a]:
            fit.mode[taken] += rng.standard_normal()
            taken += 1
    _solve_back(fit.factor, fit.mode, values, taken)
    for a in range(taken):
        drawn[first + fit.used[a]] = values[a]
    equation, proposed = np.zeros(sources), np.zeros(size)
    for a in range(first - 1, -1, -1):
        rest = products[a, -1] - _dot(drawn, products[a])
        drawn[a] = (rest + math.sqrt(products[a, a]) * rng.standard_normal()) / products[a, a]
        equation[always[a]] = drawn[a]
    for c, source in enumerate(candidates):
        equation[source] = drawn[first + 2 * c]
        if source < size:
            proposed[source] = drawn[first + 2 * c + 1]
    ratio += _loop_error(fit, drawn[first:]) + _noise_prior(state, proposed, left)
    if ratio > -rng.standard_exponential() and _attach(effects, node, equation, MAX_FEEDBACK):
        links = proposed
        for source in range(sources):
            state.coefficients[node, source] = equation[source]
        refresh_noise(density, state, node)
    else:
        _attach(effects, node, state.coefficients[node], np.inf)
    _update_variance(density, state, node, links, left, heat, rng)


@compiled(error_model="numpy")
def _attach(effects: Floats, node: int, equation: Floats, most: float) -> bool:
    """Give parents to a node that has none, unless a feedback R[k, k] would pass ``most``."""
    reach, arriving = effects[node].copy(), np.zeros(len(effects))
    for parent in range(len(effects)):
        for k in range(len(effects) if equation[parent] != 0 else 0):
            arriving[k] += effects[k, parent] * equation[parent]
    gain = 1 / (1 - arriving[node])
    for k in range(len(effects)):
        if not 1 / most < effects[k, k] + gain * arriving[k] * reach[k] < most:
            return False
    _add_outer(effects, arriving, reach, gain)
    return True


@compiled(error_model="numpy")
def _update_variance(
    density: Density,
    state: State,
    node: int,
    links: Floats,
    left: float,
    heat: float,
    rng: np.random.Generator,
) -> None:
    """Draw the variance of a node's noise given the others', and put the node back into Ω."""
    size, sources = state.coefficients.shape
    slopes = combine(links.reshape(1, size), state.precision, int64(0), size)[0]
    slopes[node], squares, rows = -1.0, 0.0, 0.0
    for other in range(size):
        if slopes[other] != 0:
            squares += slopes[other] * _dot(slopes, state.gram[sources + other, sources:])
    for count in density.counts:
        rows += count
    proposed = heat * squares / (2 * rng.standard_gamma(heat * rows / 2))
    ratio = _noise_prior(state, links, proposed) - _noise_prior(state, links, left)
    if ratio > -rng.standard_exponential():
        left = proposed
    for other in range(size):
        state.noise[node, other] = state.noise[other, node] = links[other]
    state.noise[node, node] = left + _dot(links, slopes)
    _add_outer(state.precision, slopes, slopes, 1 / left)


@compiled()
def update_nodes(
    density: Density,
    state: State,
    nodes: Ints,
    visits: Floats,
    link_odds: float,
    heat: float,
    rng: np.random.Generator,
) -> None:
    """Bring the noise up to date with the table, and then update these nodes in turn."""
    for node in range(len(state.noise)):
        refresh_noise(density, state, node)
    for node in nodes:
        update_node(density, state, node, visits[node], link_odds, heat, rng)

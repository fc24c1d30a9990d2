"""The mixed model's moves on the graph. The main one draws a node's parents, links and noise.

As in residual iterative conditional fitting (Drton, Eichler and Richardson, 2009), the node is a
regression on its parents and on the columns of E Ω⁻¹ of the other nodes, whose coefficients are its
covariances with them. Loops multiply that likelihood by Π (1 - r·β)ⁿ, with one factor for each
pattern of set nodes; r holds the effects of the node on its parents. Collapsed Gibbs steps choose
the regressors under Laplace's approximation, and one Metropolis step makes the whole move exact.

A node's *sources* are the nodes, the inputs, the columns of the design, and the factors.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.matrices import add_outer, add_scaled, combine, dot, invert
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.structure.prior import MAX_FEEDBACK, NO_PATH

#: The prior variance of a link's correlation.
LINK_VARIANCE = 0.25
#: Newton's method stops when the cubic term of the loops' log factor is below this.
_CUBIC, _NEWTON_STEPS = 0.05, 30
#: An option whose log weight is this far below the present one's is never drawn.
_NEGLIGIBLE = 30.0


class Density(NamedTuple):
    """What stays fixed during a sweep."""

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
    #: As (node, column), the chance that an update may add or remove that column.
    visits: Floats
    #: The prior log odds of each link, and the power to which the likelihood is raised.
    link_odds: Floats
    heat: float = 1.0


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
    #: their coefficients, and the gains r·β about which it expanded the loops' factors,
    #: with their last steps.
    used: Ints
    factor: Floats
    mode: Floats
    gains: Floats
    moves: Floats


@compiled()
def refresh_noise(density: Density, state: State, node: int) -> None:
    """Compute a node's noise and its cross-products. Where it was set, the imputed noise stays."""
    table, gram, column = state.table, state.gram, state.coefficients.shape[1] + node
    equation = np.zeros((1, len(table)))
    for source in range(state.coefficients.shape[1]):
        equation[0, source] = (source == node) - state.coefficients[node, source]
    noise = combine(equation, table, int64(0), table.shape[1])[0]
    products = combine(equation, gram, int64(0), len(gram))[0]
    for pattern, free in enumerate(density.free[:, node]):
        start, stop = density.starts[pattern], density.starts[pattern + 1]
        for row in range(start, stop):
            table[column, row] = noise[row] if free else table[column, row]
            noise[row] = table[column, row] - noise[row]
        for other in range(0 if free else len(table)):
            products[other] += dot(noise[start:stop], table[other, start:stop])
    products[column] = dot(table[column], table[column])
    for other in range(len(gram)):
        gram[column, other] = gram[other, column] = products[other]


@compiled(error_model="numpy")
def _loops(density: Density, effects: Floats, node: int, candidates: Ints) -> tuple[Floats, Floats]:
    """Return `Regression.loops` and `.powers`. Patterns that cut no path share the first row."""
    size, found = len(effects), 1
    loops = np.zeros((len(density.counts) + 1, 2 * len(candidates)))
    powers, ends = np.zeros(len(loops)), np.full(size, node)
    for pattern in range(-1, len(density.counts)):
        if pattern >= 0 and not density.free[pattern, node]:
            continue
        count = 1
        for other in range(size if pattern >= 0 else 0):
            if not density.free[pattern, other] and abs(effects[node, other]) > NO_PATH:
                ends[count], count = other, count + 1
        own, found = found * (count > 1), found + (count > 1)
        powers[own] += density.heat * density.counts[pattern] * (pattern >= 0)
        if pattern >= 0 and count == 1:
            continue
        rows = effects[ends[:count]]
        for a in range(count - 1, 0, -1):  # setting a node takes out the paths through it
            add_outer(rows[:a], rows[:, ends[a]].copy(), rows[a], -1 / rows[a, ends[a]])
        for c, other in enumerate(candidates):
            if other < size and abs(rows[0, other]) > NO_PATH:
                loops[own, 2 * c] = rows[0, other]
    return loops[:found], powers[:found]


@compiled(error_model="numpy", _nrt=False)
def _evidence(fit: Regression, on: Flags, most: int) -> float:
    """Return the log posterior weight of a set of regressors, with at most ``most`` edges."""
    products, prices, loops, powers, used, factor, mode, gains, moves = fit
    count, edges, price, looped, solution = 0, 0, 0.0, 0, factor[len(on)]
    for a in range(len(on)):
        if on[a] != (prices[a] == np.inf):  # a required edge is free, and its absence barred
            price += prices[a] if on[a] else -np.inf
        if on[a]:
            used[count], count, edges = a, count + 1, edges + 1 - a % 2
            looped = len(powers) if loops[0, a] != 0 else looped
    gains[:] = 0.0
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
            if volume > 1e200 or a == count - 1:  # one logarithm serves many pivots
                total, volume = total - math.log(volume), 1.0
        _solve_back(factor, mode, solution, count if looped else 0)
        cubic = 0.0
        for b in range(looped):
            moves[b] = -gains[b]
            for a in range(count):
                moves[b] += loops[b, used[a]] * solution[a]
            cubic += powers[b] * abs(moves[b] / (1 - gains[b])) ** 3
        if cubic < _CUBIC or step == _NEWTON_STEPS - 1:
            break
        for b in range(looped):
            gains[b] += min(moves[b], 0.75 * (1 - gains[b]))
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
    moves, current = np.arange(2 * opened), _evidence(fit, on, most)
    for done in range(len(moves)):
        pick = done + int(rng.random() * (len(moves) - done))
        move, moves[pick] = moves[pick], moves[done]
        if move < opened:
            now, best, top = on[2 * move] + 2 * on[2 * move + 1], (0, current), -np.inf
            for option in range(4):
                on[2 * move], on[2 * move + 1] = option & 1, option >> 1
                score = current if option == now else _evidence(fit, on, most)
                if score > current - _NEGLIGIBLE:  # Gumbel's way to draw one of them
                    noisy = score - math.log(rng.standard_exponential())
                    best, top = ((option, score), noisy) if noisy > top else (best, top)
            on[2 * move], on[2 * move + 1], current = best[0] & 1, best[0] >> 1, best[1]
            continue
        leaving, entering, seen = -1, int(rng.random() * len(moves)), 0
        for a in range(len(moves)):
            seen += on[a]
            leaving = a if on[a] and rng.random() * seen < 1 else leaving
        if seen and not on[entering]:
            on[leaving], on[entering] = False, True
            score = _evidence(fit, on, most)
            taken = score - current > -rng.standard_exponential()
            on[leaving], on[entering], current = not taken, taken, score if taken else current


@compiled(error_model="numpy", _nrt=False)
def _loop_error(fit: Regression, values: Floats) -> float:
    """Return the loops' log factor, less its expansion by the last call of `_evidence`."""
    error = 0.0
    for b in range(len(fit.powers)):
        move = (dot(values, fit.loops[b]) - fit.gains[b]) / (1 - fit.gains[b])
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
            total += links[other] * dot(links, state.precision[other])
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
    count, (starts, free) = first + 2 * len(candidates), density[:2]
    terms, is_source = np.zeros((count + 1, len(state.gram))), np.zeros(count + 1, np.bool_)
    variance, old, prices = np.ones(count), np.zeros(count), np.full(count, -np.inf)
    for a in range(count):
        source = always[a] if a < first else candidates[(a - first) // 2]
        if a < first or (a - first) % 2 == 0:
            terms[a, source], old[a], is_source[a] = 1.0, state.coefficients[node, source], True
            variance[a], prices[a] = state.variance[node, source], density.log_odds[node, source]
        elif source < size:
            add_scaled(terms[a, sources:], 1.0, state.precision[source])
            old[a], prices[a] = state.noise[node, source], density.link_odds[node, source]
            variance[a] = LINK_VARIANCE * state.noise[source, source]
    terms[count, sources + node] = 1.0
    half = combine(terms, state.gram, int64(0), len(state.gram))
    products = combine(terms, half.T.copy(), int64(0), count + 1)
    for pattern in range(len(free)):
        if not free[pattern, node]:  # where the node was set, its sources count as 0
            rows = combine(terms, state.table, starts[pattern], starts[pattern + 1])
            for a in range(count + 1):
                for b in range(count + 1):
                    products[a, b] -= dot(rows[a], rows[b]) if is_source[a] | is_source[b] else 0
    for a in range(count):
        for b in range(count):  # the response is the noise, plus what the sources explain
            products[a, count] += products[a, b] * old[b] * is_source[b]
        for b in range(count + 1):
            products[a, b] = weight * products[a, b] + (a == b) / variance[a]
        prices[a] -= math.log(variance[a]) / 2
    for a in range(first):
        add_outer(products[a + 1 :], products[a, a + 1 :], products[a], -1 / products[a, a])
    return products, prices[first:], old[first:]


@compiled(error_model="numpy")
def _candidates(
    density: Density, state: State, node: int, rng: np.random.Generator
) -> tuple[Ints, Ints, int]:
    """Return the sources that are always there, the candidates, and how many of those are open.

    The others are the present parents and links, whose coefficients alone are drawn again.
    """
    (size, sources), opened = state.coefficients.shape, 0
    always = [k for k in range(density.width, sources) if density.log_odds[node, k] > 0]
    candidates = always[:0]
    for k in range(density.width):
        present = state.coefficients[node, k] != 0 or (k < size and state.noise[node, k] != 0)
        is_open = rng.random() < density.visits[node, k]
        if k != node and (is_open or present):
            candidates.insert(opened, k)
            opened += is_open
    return np.array(always), np.array(candidates), opened


@compiled(error_model="numpy")
def update_node(density: Density, state: State, node: int, rng: np.random.Generator) -> None:
    """Draw a node's equation and its row of Ω."""
    (size, sources), precision, effects = state.coefficients.shape, state.precision, state.effects
    # Take the node out of Ω, and cut it from its parents.
    left, row, column = 1 / precision[node, node], precision[node].copy(), effects[:, node].copy()
    add_outer(precision, row, row, -left)
    links, most = state.noise[node].copy(), density.max_parents
    precision[node] = precision[:, node] = links[node] = 0.0
    column[node] -= 1
    add_outer(effects, column, effects[node].copy(), -1 / effects[node, node])

    always, candidates, opened = _candidates(density, state, node, rng)
    products, prices, old = _regress(density, state, node, always, candidates, density.heat / left)
    (loops, powers), on = _loops(density, effects, node, candidates), old != 0
    first, count = len(always), len(old)
    space = np.arange(count), np.empty((count + 1, count)), old.copy(), powers.copy(), powers.copy()
    fit = Regression(products[first:, first:].copy(), prices, loops, powers, *space)
    _evidence(fit, on, most)
    ratio = -_loop_error(fit, old) - _noise_prior(state, links, left)
    _choose(fit, on, most, opened, rng)
    _evidence(fit, on, most)

    drawn, taken = np.zeros(first + count), on.sum()
    for a in range(taken):
        fit.mode[a] += rng.standard_normal()
    _solve_back(fit.factor, fit.mode, fit.mode, taken)
    for a in range(taken):
        drawn[first + fit.used[a]] = fit.mode[a]
    equation, proposed = np.zeros(sources), np.zeros(sources)
    for a in range(first - 1, -1, -1):
        rest = products[a, -1] - dot(drawn, products[a])
        drawn[a] = (rest + math.sqrt(products[a, a]) * rng.standard_normal()) / products[a, a]
        equation[always[a]] = drawn[a]
    for c, source in enumerate(candidates):
        equation[source], proposed[source] = drawn[first + 2 * c], drawn[first + 2 * c + 1]
    ratio += _loop_error(fit, drawn[first:]) + _noise_prior(state, proposed[:size], left)
    if ratio > -rng.standard_exponential() and _attach(effects, node, equation, MAX_FEEDBACK):
        links = proposed[:size]
        for source in range(sources):
            state.coefficients[node, source] = equation[source]
        refresh_noise(density, state, node)
    else:
        _attach(effects, node, state.coefficients[node], np.inf)
    _update_variance(density, state, node, links, left, rng)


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
    add_outer(effects, arriving, reach, gain)
    return True


@compiled(error_model="numpy")
def _update_variance(
    density: Density, state: State, node: int, links: Floats, left: float, rng: np.random.Generator
) -> None:
    """Draw the variance of a node's noise given the others', and put the node back into Ω."""
    size, sources = state.coefficients.shape
    slopes = combine(links.reshape(1, size), state.precision, int64(0), size)[0]
    slopes[node], squares = -1.0, 0.0
    for other in range(size):
        if slopes[other] != 0:
            squares += slopes[other] * dot(slopes, state.gram[sources + other, sources:])
    rows = density.heat * density.counts.sum()
    proposed = density.heat * squares / (2 * rng.standard_gamma(rows / 2))
    ratio = _noise_prior(state, links, proposed) - _noise_prior(state, links, left)
    left = proposed if ratio > -rng.standard_exponential() else left
    for other in range(size):
        state.noise[node, other] = state.noise[other, node] = links[other]
    state.noise[node, node] = left + dot(links, slopes)
    add_outer(state.precision, slopes, slopes, 1 / left)


@compiled()
def update_nodes(density: Density, state: State, nodes: Ints, rng: np.random.Generator) -> None:
    """Bring the noise up to date with the table, update the nodes in this order, and turn edges."""
    for node in nodes:
        refresh_noise(density, state, node)
    for node in nodes:
        update_node(density, state, node, rng)
    # Turning an edge changes neither which nodes these are, nor which pairs are joined.
    plain = [k for k in nodes if _is_plain(density, state, k)]
    for at, one in enumerate(plain):
        for other in plain[:at]:
            if state.coefficients[one, other] != 0:
                turn_edge(density, state, other, one, rng)
            elif state.coefficients[other, one] != 0:
                turn_edge(density, state, one, other, rng)


@compiled()
def _is_plain(density: Density, state: State, node: int) -> bool:
    """Tell whether a node is never set, has no link and is on no loop."""
    free = density.free[:, node].all() and (state.noise[node] != 0).sum() == 1
    return bool(free and abs(state.effects[node, node] - 1) < NO_PATH)


@compiled(error_model="numpy")
def turn_edge(
    density: Density, state: State, parent: int, child: int, rng: np.random.Generator
) -> None:
    """Try to turn an edge, if it is *covered*: its ends have the same other sources.

    The parent's equation is put into the child's, and the parent is regressed on the child. For
    plain nodes that keeps the likelihood, and doing it twice gives the old equations back. So only
    the priors and the Jacobian decide. The state's inverses are left out of date.
    """
    own, noise = state.coefficients, state.noise
    weight, before = own[child, parent], noise[parent, parent]
    after = noise[child, child] + weight**2 * before
    back, left = weight * before / after, before * noise[child, child] / after
    ratio = math.log(before / after) + (before + noise[child, child] - after - left) / 2
    ratio += density.log_odds[parent, child] - density.log_odds[child, parent]
    below, above = own[child].copy(), own[parent].copy()
    for k in range(len(below)):
        below[k] = 0.0 if k == parent else below[k] + weight * above[k]
        above[k] = back if k == child else above[k] - back * below[k]
        squares = own[child, k] ** 2 + own[parent, k] ** 2 - below[k] ** 2 - above[k] ** 2
        covered = k == parent or (own[child, k] != 0) == (own[parent, k] != 0)
        ratio += squares / state.variance[child, k] / 2 if covered else -np.inf
    if ratio > -rng.standard_exponential():
        noise[child, child], noise[parent, parent] = after, left
        for k in range(len(below)):
            own[child, k], own[parent, k] = below[k], above[k]
        refresh_noise(density, state, child)
        refresh_noise(density, state, parent)


@compiled(error_model="numpy")
def noise_density(noise: Floats, shared: Floats, scatter: Floats, rows: float) -> float:
    """Return the log prior of Ω, plus the log-likelihood of so many rows with this ``scatter``.

    Their covariance is Ω plus what is ``shared``.
    """
    if invert(noise.copy(), np.bool_(False))[0]:
        return -np.inf
    precision = noise + shared
    cost = rows * invert(precision, np.bool_(False))[1]
    for a in range(len(noise)):
        cost += dot(precision[a], scatter[a]) + noise[a, a]
        for b in range(len(noise)):
            if noise[a, b] != 0:
                square = noise[a, b] ** 2 / noise[a, a] / noise[b, b]
                cost += math.log(noise[a, a]) + square / LINK_VARIANCE / 2
    return -cost / 2

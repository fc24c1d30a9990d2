"""The response model as its kernels see it, and the rank-one change of one node's equation.

Arrays have one row for each of the p nodes. A node's *sources* are the p nodes, then a push by
each of the C perturbations, and then a misfit in each perturbation. With W the weights and U the
pushes plus the misfits, the mean responses are M = U R, where R = (I - W)⁻¹. The log-likelihood of
the observed responses Y is -tr(Λ (Y - M) P (Y - M)ᵀ) / 2.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Floats, Ints

#: What a source may be to a node.
BARRED, OPTIONAL, ALWAYS = 0, 1, 2
#: Feedback may amplify or damp a push on a node by at most this factor, R[j, j]. That keeps the
#: network, and the network with any one node set, away from losing its equilibrium.
MOST_FEEDBACK = 20.0
#: A total effect below this is what rounding left of a path that is gone.
_NO_PATH = 1e-11
#: A change that reaches under one node in so many touches only their columns.
_FEW = 12


class Model(NamedTuple):
    """The likelihood and the prior."""

    #: Yᵀ and P Yᵀ, as (node, perturbation).
    responses: Floats
    whitened: Floats
    #: P, among the nodes, and Λ, among the perturbations.
    precision: Floats
    design: Floats
    #: As (node, source): BARRED, OPTIONAL or ALWAYS, and the variance of the coefficient's prior.
    status: NDArray[np.int8]
    variance: Floats
    #: By source, for a beta-binomial prior Beta(a, b): a / b, 1 / b, and its optional nodes.
    odds: Floats
    cohesion: Floats
    places: Ints
    max_parents: int


class State(NamedTuple):
    """A graph with its coefficients, and the products that follow from them."""

    #: As (node, source); 0 where a source is absent.
    coefficients: Floats
    #: Mᵀ beside Rᵀ.
    levels: Floats
    #: Mᵀ Λ M beside Mᵀ Λ.
    gram: Floats
    #: How many nodes each source reaches by choice.
    degree: Ints
    #: One number: the log-likelihood.
    fit: Floats


def build_state(model: Model, coefficients: Floats) -> State:
    """Compute every product afresh, which also clears the rounding of many changes."""
    size, count = model.responses.shape
    effects = np.linalg.inv(np.eye(size) - coefficients[:, :size])
    means = effects @ coefficients[:, size:].reshape(size, 2, count).sum(axis=1)
    weighted, misses = means @ model.design, model.responses - means
    fit = -np.vdot(misses @ model.design, model.precision @ misses) / 2
    degree = ((coefficients != 0) & (model.status == OPTIONAL)).sum(axis=0)
    levels, gram = np.hstack([means, effects]), np.hstack([weighted @ means.T, weighted])
    return State(coefficients, levels, gram, degree, np.array([fit]))


@compiled(fastmath=True, error_model="numpy")
def add_scaled(total: Floats, factor: float, vector: Floats) -> None:
    """Add ``factor * vector`` to ``total``; the vector may be the longer."""
    for k in range(len(total)):
        total[k] += factor * vector[k]


@compiled(fastmath=True, error_model="numpy")
def dot(short: Floats, vector: Floats) -> float:
    """Return the product of a vector with the start of another."""
    total = 0.0
    for k in range(len(short)):
        total += short[k] * vector[k]
    return total


@compiled(error_model="numpy")
def prior_odds(model: Model, source: int, others: int) -> float:
    """Return the odds that a source reaches a node, given how many ``others`` it reaches."""
    cohesion, rest = model.cohesion[source], model.places[source] - 1 - others
    return (model.odds[source] + cohesion * others) / (1 + cohesion * rest)


@compiled(error_model="numpy")
def look_downstream(model: Model, state: State, node: int) -> tuple[Floats, Floats, float]:
    """Return r, the effects of setting a node; (Y - M) P r; and r P r."""
    size, count = model.responses.shape
    reach, pull, miss = np.zeros(size), np.zeros(size), np.zeros(count)
    for k in range(size):
        effect = state.levels[k, count + node] / state.levels[node, count + node]
        if abs(effect) > _NO_PATH:
            reach[k] = effect
            add_scaled(pull, effect, model.precision[k])
            add_scaled(miss, effect, model.whitened[k])
    for k in range(size):
        add_scaled(miss, -pull[k], state.levels[k])
    return reach, miss, dot(reach, pull)


@compiled(error_model="numpy")
def replace_equation(
    model: Model,
    state: State,
    node: int,
    new: Floats,
    downstream: tuple[Floats, Floats, float],
    most: float,
) -> bool:
    """Give a node new coefficients, unless some node's feedback would pass the factor ``most``."""
    size, count = model.responses.shape
    reach, miss, curvature = downstream
    levels, gram = state.levels, state.gram
    loop = dot(reach, new)
    if not 1 / most < 1 - loop < most:
        return False
    gain = 1 / (1 - loop)
    # The change in the node's row of levels, and its products with all levels and pushes.
    change, products = np.zeros(count + size), np.zeros(size + count)
    add_scaled(change, -gain, levels[node])
    add_scaled(products, -gain, gram[node])
    change[count + node] += gain
    for source in range(len(new)):
        share = gain * new[source]
        if share != 0 and source < size:
            add_scaled(change, share, levels[source])
            add_scaled(products, share, gram[source])
        elif share != 0:
            push = (source - size) % count
            change[push] += share
            add_scaled(products[size:], share, model.design[push])
            for k in range(size):
                products[k] += share * gram[k, size + push]
    for k in range(size):
        if not 1 / most < levels[k, count + k] + reach[k] * change[count + k] < most:
            return False

    # Taken from the same products as the rest, so that their rounding errors cannot grow.
    square = -gain * products[node]
    for source in range(len(new)):
        if new[source] != 0:
            column = source if source < size else size + (source - size) % count
            square += gain * new[source] * products[column]
    state.fit[0] += dot(miss, products[size:]) - curvature * square / 2
    reached, found = np.empty(size, np.int64), 0
    for k in range(size):
        if reach[k] != 0:
            add_scaled(levels[k], reach[k], change)
            add_scaled(gram[k], reach[k], products)
            reached[found], found = k, found + 1
    for k in range(size):
        share = products[k] + square * reach[k]
        if found * _FEW < size:
            for other in reached[:found]:
                gram[k, other] += share * reach[other]
        else:
            add_scaled(gram[k, :size], share, reach)
    old = state.coefficients[node]
    for source in range(len(new)):
        if model.status[node, source] == OPTIONAL:
            state.degree[source] += int(new[source] != 0) - int(old[source] != 0)
        old[source] = new[source]
    return True

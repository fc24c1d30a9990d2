"""The response model as its sampler sees it, and the rank-one change of one node's equation.

Arrays have one row for each of the p nodes. A node's *sources* are the p nodes, then a push by
each of the C perturbations, and then a misfit in each perturbation. With W the weights and U the
pushes plus the misfits, the mean responses are M = U R, where R = (I - W)⁻¹. The log-likelihood of
the observed responses Y is -tr(Λ (Y - M) P (Y - M)ᵀ) / 2.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.matrices import add_scaled, dot
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints
from pm_gaussdep.structure.prior import NO_PATH, Prior
from pm_gaussdep.structure.responses.screen import Nuisance, Screen

#: What a source may be to a node.
BARRED, OPTIONAL, ALWAYS = 0, 1, 2

#: The prior expects this many targets of an input, and this many stray ones of a reagent.
_INPUT_TARGETS, _STRAY_TARGETS = 1.5, 0.5
#: The shape of the beta prior on an input's share of nodes: so small that it may reach them all.
_INPUT_SHAPE = 0.5
#: A covariate that moves this share of the nodes, and at least so many, by so many standard
#: errors, has these odds of pushing each node itself.
_MOST, _MANY, _MOVED, _COVARIATE_ODDS = 0.8, 6, 3.0, 100.0
#: A nominal push has a prior this many times wider than the change that was seen in its target.
_FREE_PUSH = 3.0
#: Prior log odds are held within this, so that the odds are numbers.
_SUREST = 300
#: A misfit is modelled where its variance is this share of the noise's, and in so many of a
#: node's responses at most.
_LEAST_MISFIT, _MOST_MISFITS = 0.1, 32


class Hyperparameters(NamedTuple):
    """The numbers that a pilot run chooses, in standard units."""

    #: The prior standard deviation of a weight.
    weight_scale: float = 0.5
    #: By what share of itself a weight varies from one perturbation to another.
    misfit: float = 0.0
    #: The variance of a group's and of a treatment's own effect, over that of the noise.
    group_variance: float = 0.0
    treatment_variance: float = 0.0
    #: What predictions add to the latter, for responses too faint for the graph to hold.
    spare_variance: float = 0.0
    #: The shape of the beta prior on each node's share of children; 0 if all have the same.
    hub_shape: float = 0.0
    #: 1 if a reagent may push other nodes than its targets.
    off_target: float = 0.0
    #: 1 if a group with no controls has a free effect, which could pass for any response.
    free_groups: float = 0.0


class Estimates(NamedTuple):
    """What the pilot run fixes. The posterior is conditional on it."""

    hyper: Hyperparameters
    #: The covariance S of one row about its mean.
    noise: Floats
    #: As (perturbation, node), the variance of the misfit when ``hyper.misfit`` is 1.
    exposure: Floats

    def nuisance(self, screen: Screen, left_out: Sequence[int] = ()) -> Nuisance:
        """Return the screen's nuisance under these variances."""
        variances = self.hyper.group_variance, self.hyper.treatment_variance
        alone = ~screen.gram[screen.groups][:, screen.controls].any(axis=1)
        free = screen.groups[alone & bool(self.hyper.free_groups)]
        return Nuisance(screen, *variances, [*free, *left_out])


class Density(NamedTuple):
    """The posterior density that is sampled: the likelihood and the prior, as arrays."""

    #: Yᵀ, as (node, perturbation).
    responses: Floats
    #: P, among the nodes, and Λ, among the perturbations.
    precision: Floats
    design: Floats
    #: As (node, source): BARRED, OPTIONAL or ALWAYS, and the variance of the coefficient's prior.
    status: Array
    variance: Floats
    #: By source, for a beta-binomial prior Beta(a, b): a / b, 1 / b, and the number of trials.
    odds: Floats
    cohesion: Floats
    optional_nodes: Ints
    max_parents: int


def nominal_targets(screen: Screen) -> Flags:
    """Return which nodes each perturbation is known to push."""
    return np.pad(screen.targets > 0, [(0, screen.n_inputs), (0, 0)])


def build_density(
    screen: Screen, prior: Prior, estimates: Estimates, left_out: Sequence[int] = ()
) -> Density:
    """Return the likelihood and the prior, without the means of any treatments ``left_out``.

    ``prior`` covers the nodes and then the inputs, whose edges are their pushes.
    """
    hyper, noise, exposure = estimates
    responses, design = estimates.nuisance(screen, left_out).responses()
    (count, size), nominal = responses.shape, nominal_targets(screen)
    is_input = np.arange(count) >= len(screen.targets)
    errors = np.diag(noise) / np.diag(design)[:, None]
    # What was not measured to within the data's own spread says nothing of a push's size.
    unit = np.where(is_input, 1 / screen.spreads, 1.0)[:, None]
    seen = np.where(errors < 1e4 * unit, responses**2, 0.0) + np.minimum(errors, unit)

    edges = np.where(prior.required, ALWAYS, OPTIONAL * prior.allowed)[:, :size]
    pushes = np.where(nominal, ALWAYS, OPTIONAL * bool(hyper.off_target))
    edges, pushes[is_input] = edges[:size], edges[size:]
    strongest = np.where(nominal | is_input[:, None], seen, 0).max(axis=1, keepdims=True)
    unknown = strongest * np.where(is_input, 1.0, hyper.weight_scale**2)[:, None]
    misfit = hyper.misfit**2 * exposure
    share = np.where(nominal, 0.0, misfit / errors)
    enough = np.maximum(np.sort(share, axis=0)[-min(_MOST_MISFITS, count)], _LEAST_MISFIT)
    status = np.vstack([edges, pushes, ALWAYS * (share >= enough)]).astype(np.int8)
    slab = np.full((size, size), hyper.weight_scale**2)
    variance = np.vstack([slab, np.where(nominal, _FREE_PUSH**2 * seen, unknown), misfit])

    edge_odds = np.exp(prior.log_odds[:size, 0].clip(-_SUREST, _SUREST))
    push_odds = np.where(is_input, _INPUT_TARGETS, _STRAY_TARGETS) / (size - 1)
    # Only a node's own perturbation can show it to be a hub.
    hubs = nominal.any(axis=0) / hyper.hub_shape if hyper.hub_shape else 0.0
    # Left to the sparse prior, two nodes that follow a covariate alike would seem to be joined.
    everywhere = (responses**2 > _MOVED**2 * errors).sum(axis=1) >= max(_MOST * size, _MANY)
    push_odds[everywhere & np.pad(screen.is_covariate, (len(screen.targets), 0))] = _COVARIATE_ODDS
    odds = np.concatenate([edge_odds, push_odds, np.zeros(count)])
    shared = np.where(is_input & (push_odds < _COVARIATE_ODDS), push_odds / _INPUT_SHAPE, 0.0)
    cohesion = [edge_odds * hubs, shared, np.zeros(count)]
    precision, trials = np.linalg.inv(noise), (status == OPTIONAL).sum(axis=1)
    likelihood = responses.T.copy(), (precision + precision.T) / 2, design
    slabs = status.T.copy(), variance.T.copy()
    return Density(*likelihood, *slabs, odds, np.concatenate(cohesion), trials, prior.max_parents)


class State(NamedTuple):
    """A graph with its coefficients, and the products that follow from them.

    The fields from ``nodes`` on are filled only within a `block`.
    """

    #: As (node, source); 0 where a source is absent.
    coefficients: Floats
    #: Side by side, Mᵀ Λ M and Mᵀ Λ, which are each node's *products*, and then Mᵀ and Rᵀ.
    table: Floats
    #: How many nodes each source reaches by choice.
    degree: Ints
    #: One number: the log-likelihood.
    fit: Floats
    #: The nodes that may change. For each, side by side: its row r of R; P r; and the products,
    #: under Λ, of (Y - M) P r with the levels of every node and with every push.
    nodes: Array = None
    ahead: Array = None
    #: The diagonals of Mᵀ Λ M, of Λ and of R, end to end.
    diagonals: Array = None
    #: The table lacks ``left.T @ right``, of which the first ``delayed[0]`` rows are in use.
    left: Array = None
    right: Array = None
    delayed: Array = None


def build_state(density: Density, coefficients: Floats) -> State:
    """Compute every product afresh, which also clears the rounding of many changes."""
    size, count = density.responses.shape
    effects = np.linalg.inv(np.eye(size) - coefficients[:, :size])
    means = effects @ coefficients[:, size:].reshape(size, 2, count).sum(axis=1)
    weighted, misses = means @ density.design, density.responses - means
    fit = -np.vdot(misses @ density.design, density.precision @ misses) / 2
    degree = ((coefficients != 0) & (density.status == OPTIONAL)).sum(axis=0)
    table = np.hstack([weighted @ means.T, weighted, means, effects])
    return State(coefficients, table, degree, np.array([fit]))


def mean_responses(state: State) -> Floats:
    """Return M, as (perturbation, node)."""
    return state.table[:, state.table.shape[1] // 2 : -len(state.table)].T.copy()


@contextmanager
def block(density: Density, state: State, nodes: Ints, changes: int) -> Iterator[State]:
    """Yield a state in which the equations of these nodes can be replaced so many times.

    One change reads and writes the whole table, which for a large screen outgrows the processor's
    cache. So what the nodes need is taken from it at once, and their changes are added at once.
    """
    size, table, width = len(state.table), state.table, state.table.shape[1] // 2
    reach = table[:, nodes - size].T
    reach[np.abs(reach) < NO_PATH] = 0
    misses = (pulls := reach @ density.precision) @ (density.responses - table[:, width:-size])
    ahead = np.hstack([reach, pulls, misses @ table[:, size:width].T, misses @ density.design])
    diagonals = np.r_[table.diagonal(), density.design.diagonal(), table[:, -size:].diagonal()]
    delays = np.empty((2 * changes, size)), np.empty((2 * changes, 2 * width)), np.zeros(1, int)
    yield State(*state[:4], nodes, np.ascontiguousarray(ahead), diagonals, *delays)
    left, right = (own[: delays[2][0]] for own in delays[:2])
    table += left[::2].T @ right[::2]
    table[:, :size] += left[1::2].T @ right[1::2, :size]


@compiled()
def table_row(density: Density, state: State, column: int) -> Floats:
    """Return a node's row of the table, brought up to date; or a push's products alone."""
    table, size, used = state.table, len(state.table), state.delayed[0]
    if column >= size:
        row = np.concatenate((table[:, column], density.design[column - size]))
        _add_rows(row[:size], state.right[:used, column], state.left, size)
        return row
    _add_rows(table[column], state.left[:used, column], state.right, size)
    state.left[:used, column] = 0.0
    return table[column]


@compiled(_nrt=False)
def _add_rows(total: Floats, factors: Floats, rows: Floats, size: int) -> None:
    """Add ``factors @ rows`` to ``total``. Every second row is 0 beyond its first ``size``."""
    for k in range(len(factors)):
        if factors[k] != 0:
            add_scaled(total[:size] if k % 2 else total, factors[k], rows[k])


@compiled(_nrt=False)
def _carry(rows: Floats, nodes: Ints, own: Floats, shares: Floats, change: Floats) -> None:
    """Carry a change into `State.ahead`, in which the changed node had the row ``own``."""
    size = (len(own) - len(shares)) // 2
    for k in range(len(nodes)):
        add_scaled(rows[k], change[nodes[k] - size], own)
        add_scaled(rows[k, 2 * size :], -dot(own[size : 2 * size], rows[k]), change)
        add_scaled(rows[k, 2 * size : 3 * size], dot(shares, rows[k, 2 * size :]), own)


@compiled(error_model="numpy")
def prior_odds(density: Density, source: int, others: int) -> float:
    """Return the odds that a source reaches a node, given how many ``others`` it reaches."""
    cohesion, rest = density.cohesion[source], density.optional_nodes[source] - 1 - others
    return (density.odds[source] + cohesion * others) / (1 + cohesion * rest)


@compiled(error_model="numpy")
def look_downstream(state: State, node: int) -> Floats:
    """Return a node's row of `State.ahead`, scaled so that r holds the effects of setting it."""
    row = state.ahead[(state.nodes == node).argmax()]
    return row / row[node]


@compiled(error_model="numpy")
def replace_equation(density: Density, state: State, node: int, new: Floats, most: float) -> bool:
    """Give a node new coefficients, unless some node's feedback would pass the factor ``most``.

    One column of I - W changes, so the state follows by Sherman and Morrison's formula. ``new`` has
    an entry for each source.
    """
    size, width, own = len(state.table), state.table.shape[1] // 2, look_downstream(state, node)
    reach, pull, feedback = own[:size], own[size : 2 * size], state.diagonals[width:]
    loop = dot(reach, new)
    if not 1 / most < 1 - loop < most:
        return False
    # The change in the node's row of the table is a sum of rows and of pushes, with these shares.
    shares, change = np.zeros(width), np.zeros(2 * width)
    add_scaled(shares, 1 / (1 - loop), new)
    add_scaled(shares[size:], 1 / (1 - loop), new[width:])
    add_scaled(change[width:-size], 1.0, shares[size:])
    shares[node], change[node - size] = -1 / (1 - loop), 1 / (1 - loop)
    for column in range(width):
        if shares[column] != 0:
            row = table_row(density, state, column)
            add_scaled(change[: len(row)], shares[column], row)
    for k in range(size):
        if not 1 / most < feedback[k] + reach[k] * change[k - size] < most:
            return False

    # Taken from the same products as the rest, so that their rounding errors cannot grow.
    square, at, old = dot(shares, change), state.delayed[0], state.coefficients[node]
    state.fit[0] += dot(shares, own[2 * size :]) - dot(reach, pull) * square / 2
    for k in range(2 * width):
        state.right[at, k], state.right[at + 1, k] = change[k], 0.0
    state.delayed[0] += 2
    for k in range(size):
        state.left[at, k] = state.right[at + 1, k] = reach[k]
        state.left[at + 1, k] = change[k] + square * reach[k]
        state.diagonals[k] += reach[k] * (2 * change[k] + square * reach[k])
        feedback[k] += reach[k] * change[k - size]
    _carry(state.ahead, state.nodes, own, shares, change)
    for source in range(len(new)):
        if density.status[node, source] == OPTIONAL:
            state.degree[source] += int(new[source] != 0) - int(old[source] != 0)
        old[source] = new[source]
    return True

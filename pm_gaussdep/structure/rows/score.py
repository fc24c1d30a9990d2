"""The closed-form score of a *family*, which is one node and a set of its parents.

It is the Bayesian Gaussian equivalent (BGe) score of Geiger and Heckerman (2002). `Regressions`
takes each node's free rows, and integrates out the intercepts of groups and shifts. `BGe` adds a
Wishart prior, which gives the `Scores` of all families.

A score needs the determinant and the residual of the family's cross-products. Both come from a
Cholesky factorisation that grows one parent at a time. The factor lives in a *stack*, whose row
``k`` describes the first ``k`` regressors, so that families with a common beginning share their
work. Each parent brings ``1 << paired`` adjacent regressors.

The plain prior's sum of squares is a multiple of the identity. Along a direction in which the data
vary far less than that, it would hide the fit; where they vary far more, it would make edges dear.
So the prior may have a *shape*, in which only such directions follow the data. Nodes that are free
in the same rows share it, so equivalent graphs keep equal scores. It is factorised in the second
half of the stack.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numba import int64
from scipy.special import expit, gammaln

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.structure.observations import Rows
from pm_gaussdep.structure.prior import Prior

#: Prior degrees of freedom of the variance of a node with no parent; each parent adds one.
PRIOR_FREEDOM = 3
# The last four columns of a stack; the others hold the rows of the Cholesky factor.
_SHAPE, _HALF_LOG_DETERMINANT, _PROJECTION, _RESIDUAL = -4, -3, -2, -1


class Scores(NamedTuple):
    """Everything that the posterior over graphs depends on."""

    #: ``gram[j]`` holds the centred cross-products of node ``j``'s regression, with the prior's
    #: added. The response stands in place of the node's own first regressor. If the prior
    #: has a shape, that matrix follows below, so that there are twice as many rows as columns.
    gram: Floats
    #: 1 if each parent has two regressors, its level and its activity; otherwise 0.
    paired: int
    #: Posterior degrees of freedom of each node's variance when it has no parent.
    freedom: Floats
    #: The part of the log marginal likelihood that depends only on (node, number of parents).
    constant: Floats
    #: What each edge adds to the log prior weight of a graph. The row is the parent.
    log_odds: Floats
    #: Which edges may be present, and which must be.
    allowed: Flags
    required: Flags

    def writeable(self) -> Self:
        """Copy what a worker got read-only, for which every kernel would recompile."""
        return self._replace(gram=np.require(self.gram, requirements=["W", "E"]))


class Families(NamedTuple):
    """The distinct parent sets that one node has in a collection of graphs.

    ``parents[f, :sizes[f]]`` are the members of set ``f``; graph ``g`` has set ``of_graph[g]``.
    """

    parents: Ints
    sizes: Ints
    of_graph: Ints


@compiled()
def new_stack(regressors: int) -> Floats:
    """Allocate a stack for families with up to this many regressors."""
    return np.zeros((2 * regressors + 2, regressors + 4))


@compiled(inline="always")
def push_parent(
    gram: Floats, paired: int, child: int, parents: Ints, size: int, stack: Floats
) -> None:
    """Extend a stack that holds ``parents[:size]`` by ``parents[size]``."""
    half = len(stack) // 2
    for part in range(len(gram) // gram.shape[1]):
        first, top = part * gram.shape[1], part * half
        for second in range(1 + paired):
            new, depth = (parents[size] << paired) + second, (size << paired) + second
            row = top + depth + 1
            variance, covariance = gram[first + new, new], gram[first + (child << paired), new]
            for a in range(depth):
                entry = gram[first + (parents[a >> paired] << paired) + (a & paired), new]
                for b in range(a):
                    entry -= stack[row, b] * stack[top + a + 1, b]
                entry /= stack[top + a + 1, a]
                stack[row, a] = entry
                variance -= entry * entry
                covariance -= entry * stack[top + a + 1, _PROJECTION]
            pivot = math.sqrt(variance)
            stack[row, depth] = pivot
            stack[row, _PROJECTION] = covariance / pivot
            volume = stack[row - 1, _HALF_LOG_DETERMINANT] + math.log(pivot)
            stack[row, _HALF_LOG_DETERMINANT] = volume
            stack[row, _RESIDUAL] = stack[row - 1, _RESIDUAL] - covariance * covariance / variance
        if part:
            expected = 0.5 * (PRIOR_FREEDOM + size + 1) * math.log(stack[row, _RESIDUAL])
            stack[row - half, _SHAPE] = stack[row, _HALF_LOG_DETERMINANT] + expected


@compiled()
def fill_stack(
    gram: Floats, paired: int, child: int, parents: Ints, size: int, stack: Floats
) -> None:
    """Factorise the family ``parents[:size]`` from the beginning."""
    for part in range(len(gram) // gram.shape[1]):
        top, response = part * (len(stack) // 2), part * gram.shape[1] + (child << paired)
        stack[top, _RESIDUAL] = gram[response, child << paired]
        if part:
            stack[0, _SHAPE] = 0.5 * PRIOR_FREEDOM * math.log(stack[top, _RESIDUAL])
    for k in range(size):
        push_parent(gram, paired, child, parents, k, stack)


@compiled(inline="always")
def log_evidence(stack: Floats, paired: int, size: int, freedom: float, constant: float) -> float:
    """Return the log marginal likelihood of the first ``size`` parents in the stack."""
    misfit = 0.5 * (freedom + size) * math.log(stack[size << paired, _RESIDUAL])
    constant += stack[size << paired, _SHAPE]
    return constant - stack[size << paired, _HALF_LOG_DETERMINANT] - misfit


@compiled()
def family_evidence(
    scores: Scores, child: int, families: Families, extra: Floats, freedom: float, constant: Floats
) -> Floats:
    """Score one node's families, once for each batch of further rows.

    ``extra`` has shape (batch, regressor, row); the cross-products of its rows are added to
    ``scores.gram``; ``freedom`` and ``constant`` count them in. The result is (batch, family).
    """
    gram, paired = scores.gram[child], scores.paired
    parents, sizes, _ = families
    width = (parents.shape[1] + 1) << paired
    shaped = len(gram) > gram.shape[1]
    stack, local = new_stack(width), np.empty(((1 + shaped) * width, width))
    positions, columns = np.arange(width), np.empty(width, np.int64)
    result = np.empty((len(extra), len(sizes)))
    for batch in range(len(extra)):
        for family in range(len(sizes)):
            size = sizes[family]
            for a in range((size << paired) + 1):
                node = parents[family, a >> paired] if a >> paired < size else child
                columns[a] = (node << paired) + (a & paired)
                for b in range(a + 1):
                    entry = gram[columns[a], columns[b]]
                    for row in range(extra.shape[2]):
                        entry += extra[batch, columns[a], row] * extra[batch, columns[b], row]
                    local[a, b] = local[b, a] = entry
                    if shaped:
                        entry = gram[gram.shape[1] + columns[a], columns[b]]
                        local[width + a, b] = local[width + b, a] = entry
            fill_stack(local, paired, size, positions, size, stack)
            result[batch, family] = log_evidence(stack, paired, size, freedom, constant[size])
    return result


@compiled()
def subset_evidence(scores: Scores, child: int, candidates: Ints) -> Floats:
    """Score every subset of ``candidates``; bit ``b`` of a position stands for candidate ``b``."""
    gram, paired = scores.gram[child], scores.paired
    freedom, constant = scores.freedom[child], scores.constant[child]
    stack = new_stack(len(candidates) << paired)
    parents = np.zeros(len(candidates), np.int64)
    result = np.empty(1 << len(candidates))
    size = int64(0)  # a bare 0 would compile every callee a second time
    fill_stack(gram, paired, child, parents, size, stack)
    result[0] = log_evidence(stack, paired, size, freedom, constant[size])
    for subset in range(1, len(result)):
        # Counting up clears the trailing ones and sets the next bit: pop those, push this.
        bit = 0
        while not subset >> bit & 1:
            bit += 1
        size -= bit
        parents[size] = candidates[bit]
        push_parent(gram, paired, child, parents, size, stack)
        size += 1
        result[subset] = log_evidence(stack, paired, size, freedom, constant[size])
    return result


def distinct_families(graphs: Flags) -> list[Families]:
    """Collect each node's parent sets from adjacency matrices (graph, parent, child)."""
    found = []
    for child in range(graphs.shape[2]):
        packed = np.ascontiguousarray(np.packbits(graphs[:, :, child], axis=1))
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, first, of_graph = np.unique(keys, return_index=True, return_inverse=True)
        members = graphs[first, :, child]
        sizes = members.sum(axis=1)
        parents = np.argsort(~members, axis=1, kind="stable")[:, : sizes.max()]
        found.append(Families(np.ascontiguousarray(parents), sizes, of_graph))
    return found


def node_evidence(scores: Scores, families: list[Families]) -> Floats:
    """Return the log marginal likelihood of each node in each graph, as (node, graph)."""
    nothing = np.empty((1, scores.gram.shape[2], 0))
    rows = []
    for child, own in enumerate(families):
        terms = scores.freedom[child], scores.constant[child]
        rows.append(family_evidence(scores, child, own, nothing, *terms)[0, own.of_graph])
    return np.array(rows)


def graph_scores(scores: Scores, graphs: Flags) -> Floats:
    """Return each graph's log posterior weight: log marginal likelihood plus log prior weight."""
    evidence = node_evidence(scores, distinct_families(graphs)).sum(axis=0)
    return evidence + np.einsum("gij,ij->g", graphs, scores.log_odds)


#: Rounding swallows a prior below this share of a column's sum of squares.
_RESOLUTION = 1e-12
#: A target with more distinct values than this in one condition was measured, not clamped.
_MOST_LEVELS = 10
#: The group variance under which the prior's shape is found. It must not follow the tuned one.
_SHAPE_GROUP_VARIANCE = 0.25
#: A direction's variance, in standard units, and the factor that the prior takes there. Between
#: the inner two the factor is 1, and beyond the outer two it is proportional to the variance.
_VARIANCES, _FACTORS = (0.04, 0.1, 1e3, 1e4), (0.1, 1.0, 1.0, 100.0)
#: With fewer spare rows than this, a direction may be precise by chance.
_SPARE_ROWS = 5
#: Rounding leaves a variance of about this share of the largest in a direction that has none.
_ROUNDING = 1e-14
#: A node is precise if others leave it less variance than this. Its relation includes the columns
#: whose slopes are this many standard errors from 0.
_PRECISE, _CLEAR_SLOPE = 0.02, 5.0


class RowHyperparameters(NamedTuple):
    """The hyperparameters. These defaults give the plain Bayesian Gaussian equivalent score.

    A fit chooses the first two. Results stored by version 0.1 may hold the others.
    """

    #: The prior's sum of squares for each standardised column.
    prior_scale: float = 1.0
    #: The variance of a group's intercept, over the node's noise variance.
    group_variance: float = 0.0
    #: The prior sd of what setting a parent does to a child beyond its slope, in noise sds.
    activity: float = 0.0
    #: The share of a small deviation from baseline that does not reach a node's children.
    measurement_noise: float = 0.0
    #: How many standard units still count as a small deviation.
    noise_range: float = 3.0
    #: The noise variance of loud rows, over that of the others.
    loud_rows: float = 1.0

    @property
    def paired(self) -> int:
        """1 if each parent has a second regressor, for its activity."""
        return int(self.activity > 0)


class Moments(NamedTuple):
    """What each node's free rows give its regression, with the intercepts integrated out."""

    #: Cross-products, as (node, regressor, regressor).
    scatter: Floats
    #: The weighted means (node, regressor) about which they are taken.
    centre: Floats
    #: The noise variance over the variance of the mean.
    weight: Floats
    #: The number of rows, less one for each intercept that has a flat prior.
    rows: Floats
    #: The part of the log marginal likelihood that no parent changes.
    log_factor: Floats


def size_constants(freedom: Floats, hyper: RowHyperparameters, prior: Prior) -> Floats:
    """Return the terms of the log marginal likelihood that depend on the number of parents."""
    sizes = np.arange(len(prior.allowed) + 1)
    terms = gammaln((freedom[..., None] + sizes) / 2) - gammaln((PRIOR_FREEDOM + sizes) / 2)
    terms += (PRIOR_FREEDOM / 2 + sizes) * np.log(hyper.prior_scale)
    terms -= sizes * np.log(hyper.activity or 1.0)
    return np.where(sizes > prior.max_parents, -np.inf, terms)


def _starts(keys: Floats | Ints) -> Ints:
    """Return where each run of equal keys begins; several keys are the rows of a matrix."""
    return np.flatnonzero(np.diff(np.atleast_2d(keys), prepend=np.nan).any(axis=0))


def _pool(rows: Floats, weights: Floats, starts: Ints) -> tuple[Floats, Floats, Floats]:
    """Return the total weight and the mean of each run of rows, and the weighted deviations."""
    totals = np.add.reduceat(weights, starts)
    means = np.add.reduceat(rows * weights[:, None], starts) / totals[:, None]
    deviations = rows - np.repeat(means, np.diff(starts, append=len(rows)), axis=0)
    return totals, means, deviations * np.sqrt(weights)[:, None]


class Regressions:
    """The data in standard units, sorted into *cells*: rows with one group and the same targets."""

    def __init__(
        self, data: Rows, centre: Floats, scale: Floats, shaped: bool, loud: Flags | None = None
    ) -> None:
        self.centre, self.scale, self._inputs = centre, scale, data.inputs
        used = data.touched.any(axis=0)
        keys = np.vstack([data.groups, data.mask.T[used], data.shifts.T[used]])
        order = np.lexsort(keys[::-1])
        self._starts = _starts(keys[:, order])
        self._values = self.standardize(data.values[order])
        self._mask, self._touched = data.mask[order], data.touched[order]
        self._groups = data.groups[order]
        self._loud = np.zeros(len(order), bool) if loud is None else loud[order]
        self._cache: tuple[tuple[float, ...], Moments] | None = None
        squares, grouped = (self._values**2).sum(axis=0), data.groups.max() > 0
        #: The smallest prior scale that rounding leaves intact.
        self.least_prior_scale = _RESOLUTION * squares.max()
        plain = self.moments(RowHyperparameters(group_variance=_SHAPE_GROUP_VARIANCE * grouped))
        #: Each node's prior sum of squares over ``prior_scale``, unless all are the identity.
        self.shapes = _prior_shapes(plain) if shaped else None
        # Damping these would spoil their relation.
        self._undamped = _precise_columns(plain, squares) & shaped

    def standardize(self, values: Floats) -> Floats:
        """Return values as deviations from the baseline, in units of its spread."""
        return (values - self.centre) / self.scale

    def regressors(
        self, hyper: RowHyperparameters, values: Floats, real: Flags, levels: Floats
    ) -> Floats:
        """Return what the nodes pass to their children, with any activity beside each level.

        ``real`` marks deviations that are known not to be measurement noise, and ``levels`` are
        the values of the cells that are set, with 0 elsewhere.
        """
        passed = values
        if hyper.measurement_noise:
            small = expit((hyper.noise_range**2 - values**2) / 2)
            passed = values * (1 - hyper.measurement_noise * small * ~(real | self._undamped))
        if not hyper.paired:
            return passed
        activity = np.broadcast_to(np.clip(levels / self._settings[1], -1, 1), passed.shape)
        return np.stack([passed, activity], axis=-1).reshape(*passed.shape[:-1], -1)

    def activity_slopes(self, hyper: RowHyperparameters) -> Floats:
        """Return, as a column, the slope of each parent's activity on its level in user units."""
        regressors = self._own_regressors(hyper)
        passed, activity = regressors[:, ::2], regressors[:, 1::2]
        slopes = (passed * activity).sum(axis=0) / np.maximum((passed**2).sum(axis=0), 1.0)
        return (slopes / self.scale)[:, None]

    def scores(self, hyper: RowHyperparameters, prior: Prior) -> Scores:
        """Return the scores of all families under these hyperparameters."""
        moments, step = self.moments(hyper), 1 << hyper.paired
        ridge = [hyper.prior_scale, *([hyper.activity**-2] if hyper.paired else [])]
        ridges = np.tile(ridge, len(prior.allowed))
        if self.shapes is None:
            gram = moments.scatter + np.diag(ridges)
        else:
            unit = np.eye(len(ridges))
            shapes = np.tile(unit, (len(prior.allowed), 1, 1))
            shapes[:, ::step, ::step] = self.shapes
            scatter = moments.scatter * (1 + 2 * _ROUNDING * unit)
            gram = np.concatenate([scatter + shapes * ridges, shapes], axis=1)
        freedom = moments.rows + PRIOR_FREEDOM
        constant = size_constants(freedom, hyper, prior) + moments.log_factor[:, None]
        return Scores(gram, hyper.paired, freedom, constant, *prior[:3])

    def moments(self, hyper: RowHyperparameters) -> Moments:
        """Return the moments, which are kept until a hyperparameter that they use changes."""
        key = hyper._replace(prior_scale=1.0, activity=hyper.paired)
        if self._cache is None or self._cache[0] != key:
            self._cache = None  # free the old arrays first
            self._cache = key, self._compute_moments(hyper)
        return self._cache[1]

    @cached_property
    def _settings(self) -> tuple[Floats, Floats]:
        """The level of each set cell, and each column's furthest, for which the activity is 1."""
        levels, stops = np.where(self._mask, self._values, 0.0), [*self._starts[1:], None]
        for cell, node in np.argwhere(self._mask[self._starts] & ~self._inputs):
            if len(np.unique(own := levels[self._starts[cell] : stops[cell], node])) > _MOST_LEVELS:
                own[:] = own.mean()
        reach = levels[np.abs(levels).argmax(axis=0), np.arange(len(self._inputs))]
        return levels, np.where(self._inputs, np.inf, np.where(np.abs(reach) < 1e-6, 1.0, reach))

    def _own_regressors(self, hyper: RowHyperparameters) -> Floats:
        real = self._touched | self._inputs | (self._loud[:, None] & (hyper.loud_rows > 1))
        return self.regressors(hyper, self._values, real, self._settings[0])

    def _compute_moments(self, hyper: RowHyperparameters) -> Moments:
        n_nodes = len(self._inputs)
        width = n_nodes << hyper.paired
        table = self._own_regressors(hyper)
        if hyper.measurement_noise:  # a response then differs from the node's own regressor
            table = np.hstack([table, self._values])
        weights = np.where(self._loud, 1 / hyper.loud_rows, 1.0)
        cell_weights, cell_means, deviations = _pool(table, weights, self._starts)
        within = deviations.T @ deviations
        cell_groups, free = self._groups[self._starts], ~self._mask[self._starts]
        shifted = free & self._touched[self._starts]
        ordinary = free & ~shifted

        scatter = np.empty((n_nodes, width, width))
        centre, weight = np.zeros((n_nodes, width)), np.zeros(n_nodes)
        # Each shifted cell has a flat intercept of its own, which leaves only its inner scatter.
        rows = (~self._mask).sum(axis=0) - shifted.sum(axis=0) - ordinary.any(axis=0)
        log_factor = (np.log(weights).sum() - np.log(cell_weights) @ shifted) / 2
        log_factor -= rows * np.log(np.pi) / 2
        scatter[self._inputs] = 0.0
        for node in np.flatnonzero(~self._inputs).tolist():
            columns = np.arange(width)
            if hyper.measurement_noise:
                columns[node << hyper.paired] = width + node
            lost = deviations[self._mask[:, node]][:, columns]
            scatter[node] = within[np.ix_(columns, columns)] - lost.T @ lost
            if not (cells := ordinary[:, node]).any():
                continue
            totals, means, among_cells = _pool(
                cell_means[cells][:, columns], cell_weights[cells], _starts(cell_groups[cells])
            )
            dilution = 1 + hyper.group_variance * totals
            one_run = np.zeros(1, int)
            [weight[node]], [centre[node]], among_groups = _pool(means, totals / dilution, one_run)
            between = np.vstack([among_cells, among_groups])
            scatter[node] += between.T @ between
            log_factor[node] -= (np.log(dilution).sum() + np.log(weight[node])) / 2
        return Moments(scatter, centre, weight, rows.astype(float), log_factor)


@dataclass(frozen=True, eq=False)
class BGe:
    """The data, the prior and the hyperparameters, which together score any graph."""

    regressions: Regressions
    prior: Prior
    hyper: RowHyperparameters

    @cached_property
    def scores(self) -> Scores:
        """What the kernels need to score a family."""
        return self.regressions.scores(self.hyper, self.prior)


def _alike_nodes(moments: Moments) -> Iterator[tuple[list[int], Floats, float]]:
    """Yield the nodes that are free in the same rows, with their cross-products and freedom."""
    alike, (scatter, _, _, rows, _) = dict[bytes, list[int]](), moments
    for node in np.flatnonzero(rows > 1).tolist():
        alike.setdefault(np.append(np.diag(scatter[node]), rows[node]).tobytes(), []).append(node)
    return ((nodes, scatter[nodes[0]], rows[nodes[0]]) for nodes in alike.values())


def _precise_columns(moments: Moments, squares: Floats) -> Flags:
    """Mark the columns of relations so tight that their readings can hold no measurement noise.

    ``squares`` is each column's sum of squares, which sets the size of its rounding errors.
    """
    found = np.zeros(len(squares), dtype=bool)
    for nodes, scatter, count in _alike_nodes(moments):
        if (spare := count - len(squares)) < _SPARE_ROWS:
            continue
        precision = np.linalg.inv(scatter + np.diag(_ROUNDING * (1 + squares)))
        diagonal = precision.diagonal()
        tight = [node for node in nodes if diagonal[node] * (spare + 1) * _PRECISE > 1]
        shares = precision[tight] ** 2 / np.outer(diagonal[tight], diagonal)
        found |= (shares * (spare + 1 + _CLEAR_SLOPE**2) > _CLEAR_SLOPE**2).any(axis=0)
    return found


def _prior_shapes(moments: Moments) -> Floats | None:
    """Return the prior's shapes, as (node, column, column), or ``None`` if all are the identity."""
    size, shaped = len(moments.rows), False
    shapes = np.tile(np.eye(size), (size, 1, 1))
    for nodes, scatter, count in _alike_nodes(moments):
        if (_shape_factors(np.linalg.eigvalsh(scatter / count), count) != 1).any():
            variances, directions = np.linalg.eigh(scatter / count)
            shape = directions * _shape_factors(variances, count) @ directions.T
            shapes[nodes], shaped = shape + np.diag(_ROUNDING * np.diag(shape)), True
    return shapes if shaped else None


def _shape_factors(variances: Floats, rows: float) -> Floats:
    """Return the shape's eigenvalues, from those of the covariance in ascending order."""
    size = len(variances)
    variances = np.where(variances > _ROUNDING / 4 * variances[-1], variances, 1.0)
    # Chance takes the smallest variance of independent columns down to this (Marchenko-Pastur).
    chance = (1 - np.sqrt(size / rows)) ** 2
    small = (variances / chance).clip(max=1) if rows >= size + _SPARE_ROWS else 1.0
    logs, knots = np.log(np.where(variances > 1, variances, small)), np.log(_VARIANCES)
    beyond = logs - logs.clip(knots[0], knots[-1])
    return np.exp(np.interp(logs, knots, np.log(_FACTORS)) + beyond)

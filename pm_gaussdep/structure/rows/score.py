"""The row model's conjugate regressions: the evidence for parents, and the draws given them.

A *family* is one node and a set of its parents. Its score is the Bayesian Gaussian equivalent (BGe)
one of Geiger and Heckerman (2002). `Regressions` takes each node's free rows, integrates out the
intercepts of groups and shifts, and adds a Wishart prior. That gives the `Scores` of all families.
From those, `BGe` draws each node's equation, or *mechanism*, and simulates further experiments.

The plain prior's sum of squares is a multiple of the identity. Along a direction in which the data
vary far less than that, it would hide the fit; where they vary far more, it would make edges dear.
So the prior may have a *shape*, in which only such directions follow the data. Nodes that are free
in the same rows share it, so equivalent graphs keep equal scores.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import entr, expit, gammaln, softmax

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.structure.forecast import distinct_families
from pm_gaussdep.structure.observations import Rows
from pm_gaussdep.structure.prior import Prior
from pm_gaussdep.structure.protocol import Designs, Treatment
from pm_gaussdep.structure.storage import Stored

#: Prior degrees of freedom of the variance of a node with no parent; each parent adds one.
_PRIOR_FREEDOM = 3
#: With fewer spare rows than this, a direction may be precise by chance.
_SPARE_ROWS = 5
#: Rounding leaves a variance of about this share of the largest in a direction that has none.
_ROUNDING = 1e-14
#: The group variance under which the prior's shape is found. It must not follow the tuned one.
_SHAPE_GROUP_VARIANCE = 0.25
#: A direction's variance, in standard units, and the factor that the prior takes there. Between
#: the inner two the factor is 1, and beyond the outer two it is proportional to the variance.
_VARIANCES, _FACTORS = (0.04, 0.1, 1e3, 1e4), (0.1, 1.0, 1.0, 100.0)
_NUMBERS_PER_BATCH = 2_000_000
#: The terms that a result of version 0.1 may hold, with the values that switch them off.
PATCHES = {"activity": 0.0, "measurement_noise": 0.0, "noise_range": 3.0, "loud_rows": 1.0}
#: A target with more distinct values than this in one condition was measured, not clamped.
_MOST_LEVELS = 10
#: A node is precise if others leave it less variance than this. Its relation includes the columns
#: whose slopes are this many standard errors from 0.
_PRECISE, _CLEAR_SLOPE = 0.02, 5.0


class Moments(NamedTuple):
    """What each node's free rows give its regression, with the intercepts integrated out."""

    #: Cross-products, as (node, column, column).
    scatter: Floats
    #: The weighted means (node, column) about which they are taken.
    centre: Floats
    #: The noise variance over the variance of the mean.
    weight: Floats
    #: The number of rows, less one for each intercept that has a flat prior.
    rows: Floats
    #: The part of the log marginal likelihood that no parent changes.
    log_factor: Floats


class Scores(NamedTuple):
    """Everything that the posterior over graphs depends on."""

    #: ``grams[j, 0]`` holds the cross-products of node ``j``'s regression, with the prior's added.
    #: ``grams[j, 1]`` is the prior's shape, if it has one.
    grams: Floats
    #: Posterior degrees of freedom of each node's variance when it has no parent.
    freedom: Floats
    #: The prior's part of the log marginal likelihood, as (node, number of parents).
    constant: Floats
    prior: Prior


@compiled(error_model="numpy", _nrt=False)
def evidence(
    grams: Floats, freedom: float, constant: Floats, child: int, parents: Flags, work: Floats
) -> float:
    """Return one family's log marginal likelihood, from its node's part of `Scores`.

    ``work`` takes the family's Cholesky factor, with the child last, and in its last row the
    positions of the members.
    """
    count, columns = 0, work[-1]
    for column in range(len(parents)):
        columns[count] = column
        count += parents[column]
    columns[count], total = child, constant[count] + math.lgamma((freedom + count) / 2)
    for part in range(len(grams)):
        for a in range(count + 1):
            for b in range(a + 1):
                entry = grams[part, int(columns[a]), int(columns[b])]
                for c in range(b):
                    entry -= work[a, c] * work[b, c]
                work[a, b] = entry / work[b, b] if b < a else math.sqrt(entry)
            power = 1.0 if a < count else (_PRIOR_FREEDOM if part else freedom) + count
            total += (2 * part - 1) * power * math.log(work[a, a])
    return total


@compiled()
def family_evidence(grams: Floats, freedom: float, constant: Floats, families: Flags) -> Floats:
    """Score sets of parents of the last column, under a batch of grams, as (batch, family)."""
    child = families.shape[1]
    work, found = np.empty((child + 2, child + 1)), np.empty((len(grams), len(families)))
    for batch in range(len(grams)):
        for k in range(len(families)):
            found[batch, k] = evidence(grams[batch], freedom, constant, child, families[k], work)
    return found


def node_evidence(
    scores: Scores, child: int, among: Ints, families: Flags, extra: Floats | None = None
) -> Floats:
    """Score ``families``, which flag parents ``among`` some columns, as (batch, family).

    ``extra`` is a batch of further rows, as (batch, row, column), whose cross-products count too.
    """
    columns = np.append(among, child)
    grams = np.array(scores.grams[child][None, :, columns[:, None], columns], order="C")
    if extra is not None:
        grams = grams.repeat(len(extra), axis=0)
        grams[:, 0] += extra[..., columns].mT @ extra[..., columns]
    terms = scores.freedom[child], scores.constant[child]
    return family_evidence(grams, *terms, np.ascontiguousarray(families))


def graph_evidence(scores: Scores, graphs: Flags) -> Floats:
    """Return each node's log marginal likelihood in (graph, parent, child), as (node, graph)."""
    found = enumerate(map(distinct_families, graphs.transpose(2, 0, 1)))
    return np.array([node_evidence(scores, k, *own[:2])[0, own[2]] for k, own in found])


def graph_scores(scores: Scores, graphs: Flags) -> Floats:
    """Return each graph's log posterior weight: log marginal likelihood plus log prior weight."""
    prior = np.einsum("gij,ij->g", graphs, scores.prior.log_odds)
    return graph_evidence(scores, graphs).sum(axis=0) + prior


class Regressions:
    """The data in standard units, sorted into *cells*: rows with one group and the same targets."""

    def __init__(self, data: Rows, centre: Floats, scale: Floats, shaped: bool) -> None:
        self.centre, self.scale, self.values = centre, scale, (data.values - centre) / scale
        used = data.touched.any(axis=0)
        keys = np.column_stack([data.groups, data.mask[:, used], data.shifts[:, used]])
        _, first, cell, self._sizes = np.unique(keys, True, True, True, axis=0)
        self._cells, self._mask = data.select(first), data.mask & ~data.inputs
        self._means = pd.DataFrame(self.values).groupby(cell).mean().to_numpy()
        self._deviations = self.values - self._means[cell]
        #: The moments that the shapes come from.
        self.plain = self.moments(_SHAPE_GROUP_VARIANCE * (data.groups.max() > 0))
        #: Each node's prior sum of squares over ``prior_scale``, unless all are the identity.
        self.shapes = _prior_shapes(self.plain) if shaped else None

    def moments(self, group_variance: float) -> Moments:
        """Return the moments, given the variance of a group's intercept over that of the noise."""
        cells, width = self._cells, len(self.centre)
        group, shifted = np.unique(cells.groups, return_inverse=True)[1], cells.shifts != 0
        # Each shifted cell has a flat intercept of its own, which leaves only its inner scatter.
        counts = self._sizes[:, None] * ~(cells.mask | shifted)
        totals = pd.DataFrame(counts).groupby(group).sum().to_numpy()
        weights = totals / (1 + group_variance * totals)
        weight, within = weights.sum(axis=0), self._deviations.T @ self._deviations
        scatter, centre = np.zeros((width, width, width)), np.zeros((width, width))
        for node in np.flatnonzero(~cells.inputs):
            means, lost = np.zeros(totals.shape), self._deviations[self._mask[:, node]]
            np.add.at(means, group, counts[:, [node]] * self._means)
            means /= totals[:, [node]].clip(1)
            centre[node] = weights[:, node] @ means / (weight[node] or 1)
            gaps = np.vstack([self._means - means[group], means - centre[node]])
            gaps *= np.sqrt(np.append(counts[:, node], weights[:, node]))[:, None]
            scatter[node] = within - lost.T @ lost + gaps.T @ gaps
        rows = self._sizes @ ~cells.mask - shifted.sum(axis=0) - (weight > 0)
        volume = np.log(self._sizes) @ shifted + np.log1p(group_variance * totals).sum(axis=0)
        volume += np.log(np.where(weight > 0, weight, 1)) + rows * np.log(np.pi)
        return Moments(scatter, centre, weight, 1.0 * rows, -volume / 2)

    def scores(self, prior: Prior, prior_scale: float, group_variance: float) -> Scores:
        """Return the scores. ``prior_scale`` is the prior's sum of squares for each column."""
        moments, unit = self.moments(group_variance), np.eye(len(self.centre))
        grams = moments.scatter[:, None] + prior_scale * unit
        if self.shapes is not None:
            scatter = moments.scatter * (1 + 2 * _ROUNDING * unit)
            grams = np.stack([scatter + prior_scale * self.shapes, self.shapes], axis=1)
        sizes = np.arange(len(unit) + 1)
        terms = (_PRIOR_FREEDOM / 2 + sizes) * np.log(prior_scale)
        terms -= np.where(sizes > prior.max_parents, np.inf, gammaln((_PRIOR_FREEDOM + sizes) / 2))
        constant = terms + moments.log_factor[:, None]
        return Scores(grams, moments.rows + _PRIOR_FREEDOM, constant, prior)


def _prior_shapes(moments: Moments) -> Floats | None:
    """Return the prior's shapes, as (node, column, column), or ``None`` if all are the identity."""
    size, rows = len(moments.rows), moments.rows.clip(1)[:, None]
    variances, axes = np.linalg.eigh(moments.scatter / rows[..., None])
    variances = np.where((variances > _ROUNDING / 4 * variances[:, -1:]) & (rows > 1), variances, 1)
    # Chance takes the smallest variance of independent columns down to this (Marchenko-Pastur).
    chance = np.where(rows >= size + _SPARE_ROWS, (1 - np.sqrt(size / rows)) ** 2, variances)
    logs = np.log(np.where(variances > 1, variances, (variances / chance).clip(max=1)))
    knots = np.log(_VARIANCES)
    logs = np.interp(logs, knots, np.log(_FACTORS)) + logs - logs.clip(knots[0], knots[-1])
    shapes = (axes * np.exp(logs)[:, None]) @ axes.mT * (1 + _ROUNDING * np.eye(size))
    return shapes if logs.any() else None


class Mechanisms(NamedTuple):
    """Draws of every node's equation: (draw, parent, child) or (draw, node), in user units."""

    weight: Floats
    intercept: Floats
    sigma: Floats

    def take(self, draws: Ints | slice) -> Self:
        """Return some of the draws."""
        return type(self)(*(part[draws] for part in self))

    def propagate(
        self, treatment: Treatment, noise: Floats, patch: Callable[[Floats], Floats] | None = None
    ) -> Floats:
        """Return the nodes' values under each draw, as (draw, row, node).

        ``noise`` has that shape too, in units of each node's sigma. ``patch`` gives any further
        terms of the equations, from the values.
        """
        held, levels, shifts, _ = treatment
        values = own = self.intercept[:, None] + self.sigma[:, None] * noise + shifts
        for _ in range(held.shape[-1] + 1):  # each pass settles one more layer of the graph
            free = own + values @ self.weight + (patch(values) if patch else 0)
            values, before = np.where(held, levels, free), values
            if np.array_equal(values, before):
                break
        return values


def batches(count: int, numbers_each: int) -> Iterator[slice]:
    """Split ``count`` items into slices whose arrays stay small."""
    size = max(1, _NUMBERS_PER_BATCH // numbers_each)
    return (slice(start, start + size) for start in range(0, count, size))


class BGe(NamedTuple):
    """The data and the hyperparameters, with the scores that they give."""

    regressions: Regressions
    group_variance: float
    scores: Scores

    def mechanisms(self, graphs: Flags, rng: np.random.Generator) -> Mechanisms:
        """Draw parameters from their normal-inverse-gamma posterior, once for each graph."""
        regressions, scores = self.regressions, self.scores
        slopes, sigma = np.zeros(graphs.shape), np.empty(graphs.shape[:2])
        for child, sizes in enumerate(graphs.sum(axis=1).T):
            for size in np.unique(sizes):
                draws = np.flatnonzero(sizes == size)
                used = np.nonzero(graphs[draws, :, child])[1].reshape(len(draws), size)
                own = np.column_stack([used, np.full(len(draws), child)])
                factor = np.linalg.cholesky(scores.grams[child, 0, own[..., None], own[:, None]])
                squares = rng.chisquare(scores.freedom[child] + size, len(draws))
                sigma[draws, child] = spread = factor[:, -1, -1] / np.sqrt(squares)
                rotated = factor[:, -1, :-1] + spread[:, None] * rng.standard_normal(used.shape)
                found = np.linalg.solve(factor[:, :-1, :-1].mT, rotated[..., None])
                slopes[draws[:, None], used, child] = found[..., 0]
        _, means, rows, *_ = regressions.moments(self.group_variance)
        scale, means = regressions.scale, regressions.centre + regressions.scale * means
        # A node that was never free has a flat intercept; stand one row in for it.
        errors = sigma * rng.standard_normal(sigma.shape) / np.sqrt(np.where(rows, rows, 1))
        slopes *= scale / scale[:, None]
        intercept = means.diagonal() - np.einsum("dpc,cp->dc", slopes, means) + scale * errors
        return Mechanisms(slopes, intercept, scale * sigma)

    def gains(
        self,
        graphs: Flags,
        truths: Mechanisms,
        rank: Ints,
        designs: Designs,
        seed: np.random.SeedSequence,
    ) -> Floats:
        """Return, as (design, truth), how far each simulated result moves the posterior, in nats.

        Each of the ``truths`` simulates every design, with the same noise. The sampled ``graphs``
        are reweighted by their marginal likelihood with the new rows included. The gain is the
        divergence of those weights from equal ones.
        """
        before = graph_evidence(self.scores, graphs).sum(axis=0)
        families = list(map(distinct_families, graphs.transpose(2, 0, 1)))
        moments = self.regressions.moments(self.group_variance)
        gains = np.zeros((len(designs), len(truths.sigma)))
        for row, design in zip(gains, designs, strict=True):
            rng, cells = np.random.default_rng(seed), len(rank) * sum(t.replicates for t in design)
            for batch in batches(len(row), max(cells, len(graphs))) if design else ():
                results = [(t, self.simulate(truths.take(batch), t, rank, rng)) for t in design]
                after = -before
                for child, (among, sets, which) in enumerate(families):
                    scores, extra = self._add_rows(moments, child, results)
                    after = after + node_evidence(scores, child, among, sets, extra)[:, which]
                row[batch] = np.log(len(graphs)) - entr(softmax(after, axis=1)).sum(axis=1)
        return gains.clip(0)

    def simulate(
        self, truths: Mechanisms, treatment: Treatment, rank: Ints, rng: np.random.Generator
    ) -> Floats:
        """Run a treatment as a new group, in standard units, as (truth, row, column).

        The first row is the mean, and the others have the centred cross-products. ``rank`` orders
        the random numbers, so that the order of the columns does not matter.
        """
        shared = np.sqrt(self.group_variance) * rng.standard_normal(truths.sigma.shape)
        noise = shared + rng.standard_normal((treatment.replicates, *shared.shape))
        rows = truths.propagate(treatment, noise.swapaxes(0, 1)[..., rank])
        rows = (rows - self.regressions.centre) / self.regressions.scale
        mean = rows.mean(axis=1, keepdims=True)
        return np.hstack([mean, np.linalg.qr(rows - mean, mode="r")])

    def _add_rows(
        self, moments: Moments, child: int, results: list[tuple[Treatment, Floats]]
    ) -> tuple[Scores, Floats]:
        """Return scores with the new degrees of freedom, and what a node's regression gains."""
        centre, weight = moments.centre[child], moments.weight[child]
        freedom, rows = self.scores.freedom[child], [results[0][1][:, :0]]
        for (held, _, shifts, count), found in results:
            if not held[child]:
                rows.append(found[:, 1:])
                freedom += count - 1
            # The refit will not know the amount of a shift, so the mean is lost.
            if not (held[child] or shifts[child]):
                added = count / (1 + self.group_variance * count)
                gap, share = found[:, :1] - centre, added / (weight + added)
                rows.append(np.sqrt(weight * share) * gap)
                freedom += weight > 0
                centre, weight = centre + share * gap, weight + added
        return self.scores._replace(freedom=np.full(len(moments.rows), freedom)), np.hstack(rows)


class Patches:
    """The terms that version 0.1 could add to the equations, for the predictions of its results.

    With ``activity``, a set parent has a second regressor: its level over the furthest to which it
    was set. With ``measurement_noise``, small deviations are damped before they reach a child.
    """

    def __init__(self, stored: Stored, data: Rows, regressions: Regressions, shaped: bool) -> None:
        self._stored, self._regressions, values = stored, regressions, regressions.values
        _, self._damping, self._range, loudness = stored.attrs(PATCHES).values()
        # Damping the columns of a tight relation would have spoilt it.
        self._precise = _precise_columns(regressions) & shaped
        levels, cells = values * data.mask, np.column_stack([data.groups, data.mask, data.shifts])
        codes = np.unique(cells, axis=0, return_inverse=True)[1]
        for code, node in {(codes[k], j) for k, j in np.argwhere(data.mask & ~data.inputs)}:
            if len(np.unique(own := levels[codes == code, node])) > _MOST_LEVELS:
                levels[codes == code, node] = own.mean()
        reach = levels[np.abs(levels).argmax(axis=0), np.arange(len(data.inputs))]
        self._reach = np.where(data.inputs, np.inf, np.where(np.abs(reach) < 1e-6, 1.0, reach))
        loud = (stored["loud"][:, None] > 0) & (loudness > 1)
        passed = self._passed(values, data.touched | data.inputs | loud)
        products = (passed * np.clip(levels / self._reach, -1, 1)).sum(axis=0)
        self._slopes = products / np.maximum((passed**2).sum(axis=0), 1.0)

    def _passed(self, values: Floats, real: Flags) -> Floats:
        """Return what reaches the children. ``real`` deviations are no measurement noise."""
        small = expit((self._range**2 - values**2) / 2)
        return values * (1 - self._damping * small * ~(real | self._precise))

    def terms(self, draws: slice, treatment: Treatment, values: Floats) -> Floats:
        """Return what these draws add to their linear equations, as (draw, row, node)."""
        centre, scale, stored = self._regressions.centre, self._regressions.scale, self._stored
        values = (values - centre) / scale
        passed = self._passed(values, treatment.held | (treatment.shifts != 0))
        found = (scale * (passed - values)) @ stored["weight"][draws]
        if "activity" in stored:
            activity = np.clip(values * treatment.held / self._reach, -1, 1)
            found += (activity - passed * self._slopes) @ stored["activity"][draws]
        return found


def _precise_columns(regressions: Regressions) -> Flags:
    """Mark the columns of relations so tight that their readings can hold no measurement noise."""
    (scatter, _, _, rows, _), squares = regressions.plain, (regressions.values**2).sum(axis=0)
    found, spare = np.zeros(len(rows), bool), rows - len(rows) + 1
    for node in np.flatnonzero(spare > _SPARE_ROWS):
        precision = np.linalg.inv(scatter[node] + np.diag(_ROUNDING * (1 + squares)))
        if precision[node, node] * spare[node] * _PRECISE > 1:
            shares = precision[node] ** 2 / precision[node, node] / precision.diagonal()
            found |= shares * (spare[node] + _CLEAR_SLOPE**2) > _CLEAR_SLOPE**2
    return found

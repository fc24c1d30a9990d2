"""The closed-form score of a *family*, which is one node and a set of its parents.

It is the Bayesian Gaussian equivalent (BGe) score of Geiger and Heckerman (2002). `Regressions`
takes each node's free rows, integrates out the intercepts of groups and shifts, and adds a Wishart
prior. That gives the `Scores` of all families.

The plain prior's sum of squares is a multiple of the identity. Along a direction in which the data
vary far less than that, it would hide the fit; where they vary far more, it would make edges dear.
So the prior may have a *shape*, in which only such directions follow the data. Nodes that are free
in the same rows share it, so equivalent graphs keep equal scores.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.structure.forecast import distinct_families
from pm_gaussdep.structure.observations import Rows
from pm_gaussdep.structure.prior import Prior

#: Prior degrees of freedom of the variance of a node with no parent; each parent adds one.
PRIOR_FREEDOM = 3
#: With fewer spare rows than this, a direction may be precise by chance.
SPARE_ROWS = 5
#: Rounding leaves a variance of about this share of the largest in a direction that has none.
ROUNDING = 1e-14
#: The group variance under which the prior's shape is found. It must not follow the tuned one.
_SHAPE_GROUP_VARIANCE = 0.25
#: A direction's variance, in standard units, and the factor that the prior takes there. Between
#: the inner two the factor is 1, and beyond the outer two it is proportional to the variance.
_VARIANCES, _FACTORS = (0.04, 0.1, 1e3, 1e4), (0.1, 1.0, 1.0, 100.0)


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
            power = 1.0 if a < count else (PRIOR_FREEDOM if part else freedom) + count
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
            scatter = moments.scatter * (1 + 2 * ROUNDING * unit)
            grams = np.stack([scatter + prior_scale * self.shapes, self.shapes], axis=1)
        sizes = np.arange(len(unit) + 1)
        terms = (PRIOR_FREEDOM / 2 + sizes) * np.log(prior_scale)
        terms -= np.where(sizes > prior.max_parents, np.inf, gammaln((PRIOR_FREEDOM + sizes) / 2))
        constant = terms + moments.log_factor[:, None]
        return Scores(grams, moments.rows + PRIOR_FREEDOM, constant, prior)


def _prior_shapes(moments: Moments) -> Floats | None:
    """Return the prior's shapes, as (node, column, column), or ``None`` if all are the identity."""
    size, rows = len(moments.rows), moments.rows.clip(1)[:, None]
    variances, axes = np.linalg.eigh(moments.scatter / rows[..., None])
    variances = np.where((variances > ROUNDING / 4 * variances[:, -1:]) & (rows > 1), variances, 1)
    # Chance takes the smallest variance of independent columns down to this (Marchenko-Pastur).
    chance = np.where(rows >= size + SPARE_ROWS, (1 - np.sqrt(size / rows)) ** 2, variances)
    logs = np.log(np.where(variances > 1, variances, (variances / chance).clip(max=1)))
    knots = np.log(_VARIANCES)
    logs = np.interp(logs, knots, np.log(_FACTORS)) + logs - logs.clip(knots[0], knots[-1])
    shapes = (axes * np.exp(logs)[:, None]) @ axes.mT * (1 + ROUNDING * np.eye(size))
    return shapes if logs.any() else None

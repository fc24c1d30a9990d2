"""From the rows of an experiment to the cross-products of every node's regression.

Three steps lead to the `Scores` of all families. `find_baseline` gives each column a standard
unit. `Regressions` takes each node's free rows, and integrates out the intercepts of groups and
shifts. `BGe` adds a Wishart prior.

The plain prior's sum of squares is a multiple of the identity. Along a direction in which the data
vary far less than that, it would hide the fit; where they vary far more, it would make edges dear.
So the prior may have a *shape*, in which only such directions follow the data. Nodes that are free
in the same rows share it, so equivalent graphs keep equal scores.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import expit, gammaln

from pm_gaussdep._shared.errors import LimitError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.structure.prior import Prior
from pm_gaussdep.structure.rows.families import PRIOR_FREEDOM, Scores

#: Rounding swallows a prior below this share of a column's sum of squares.
_RESOLUTION = 1e-12
#: A relation is exact if its residuals are this share of the longest column, or less.
_EXACT = 1e-14
#: A column is named as part of a relation if it has this weight in the unit vector.
_INVOLVED = 0.05

_ITERATIONS = 15
_IQR_OF_NORMAL = 1.349
#: Prior chance that a free cell is far from its baseline, in a row with and without a target.
_DISTURBED = (0.2, 0.02)
#: A disturbed cell follows Student's t with 3 df, whose peak is this share of the normal's.
_DISTURBED_SPREAD, _T_PEAK = 5.0, 0.92
#: Loud rows are a minority. Their share starts here, and a part of a row keeps it above 0.
_LOUD_SPREAD, _FIRST_SHARE, _MOST_SHARE, _PRIOR_LOUD_ROWS = 3.0, 0.2, 0.5, 0.1
#: The bulk may be at most this many times narrower than its quartiles say, or ties collapse it.
_MOST_NARROWING = 3
#: A node with fewer free rows has no baseline but its own settings.
_FEWEST_ROWS = 3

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


class Rows(NamedTuple):
    """An experiment as dense arrays (row, column), in any order of the columns."""

    values: Floats
    #: True where a cell was set.
    mask: Flags
    #: Non-zero where a node was shifted; different numbers mean different shifts.
    shifts: Floats
    #: Each row's group, from 0; all -1 if there are no groups.
    groups: Ints
    #: Which columns are inputs. These are set in every row, and have no parents.
    inputs: Flags
    labels: Sequence[Hashable]

    @property
    def touched(self) -> Flags:
        """The cells of nodes that were set or shifted."""
        return (self.mask & ~self.inputs) | (self.shifts != 0)

    @property
    def chosen(self) -> Flags:
        """The cells of nodes that were set, and those of inputs that are not 0."""
        return self.mask & (~self.inputs | (self.values != 0))

    @property
    def treated(self) -> Flags:
        """The rows that have a target, or an input that is not 0."""
        return (self.chosen | self.touched).any(axis=1)

    def select(self, kept: Flags) -> Self:
        """Return some of the rows."""
        values, mask, shifts, groups, inputs, labels = self
        return type(self)(values[kept], mask[kept], shifts[kept], groups[kept], inputs, labels)

    def canonical_order(self) -> Ints:
        """Order the nodes by the shape of their data, which units and labels do not change.

        Working in this order makes even the random parts of a result independent of the order
        in which the columns came.
        """
        centred = self.values - self.values.mean(axis=0)
        return np.argsort(np.log1p(centred**2 / centred.var(axis=0)).mean(axis=0), kind="stable")

    def take(self, order: Ints) -> Self:
        """Return the same data with the nodes in another order."""
        values, mask, shifts = self.values[:, order], self.mask[:, order], self.shifts[:, order]
        labels = [self.labels[column] for column in order]
        return type(self)(values, mask, shifts, self.groups, self.inputs[order], labels)


class Baseline(NamedTuple):
    """Each node's level and spread when undisturbed, and the rows that are noisier than most."""

    centre: Floats
    scale: Floats
    loud: Flags


def find_baseline(data: Rows) -> Baseline:
    """Fit each column as a normal bulk plus disturbed cells, setting aside rows that are loud.

    Knock-outs move their descendants far, so the plain mean and standard deviation describe the
    design more than the noise. The result follows any shift or rescaling of a column.
    """
    values, touched = data.values, data.touched
    usable = ~touched | ((~touched).sum(axis=0) < _FEWEST_ROWS)
    free = np.where(usable, values, np.nan)
    lower, centre, upper = np.nanquantile(free, [0.25, 0.5, 0.75], axis=0)
    start = np.where(upper > lower, (upper - lower) / _IQR_OF_NORMAL, values.std(axis=0))
    start[start == 0] = 1.0  # leaving out a condition can leave a column constant
    scale, least = start, start / _MOST_NARROWING

    treated = data.treated
    chance = np.where(treated, *_DISTURBED)[:, None]
    share = _FIRST_SHARE
    for _ in range(_ITERATIONS):
        deviations = values - centre
        squares = (deviations / scale) ** 2
        # Densities in units of the standard normal's peak.
        far = chance * _T_PEAK / _DISTURBED_SPREAD / (1 + squares / (3 * _DISTURBED_SPREAD**2)) ** 2
        quiet = (1 - chance) * np.exp(-squares / 2)
        noisy = (1 - chance) * np.exp(-squares / (2 * _LOUD_SPREAD**2)) / _LOUD_SPREAD
        log_ratio = (np.log((noisy + far) / (quiet + far)) * usable).sum(axis=1)
        loud = ~treated * expit(np.log(share / (1 - share)) + log_ratio)
        share = min(_MOST_SHARE, (loud.sum() + _PRIOR_LOUD_ROWS) / ((~treated).sum() + 1))

        weights = quiet / (quiet + far) * usable * (1 - loud[:, None])
        total = np.maximum(weights.sum(axis=0), 1.0)
        step = (weights * deviations).sum(axis=0) / total
        scatter = (weights * (deviations - step) ** 2).sum(axis=0)
        centre = centre + step
        # The quartiles' spread counts as half a row.
        scale = np.maximum(np.sqrt((scatter + start**2 / 2) / (total - 0.5)), least)
    doses = data.inputs & (np.ptp(values, axis=0) > 0)
    centre[doses], scale[doses] = values[:, doses].mean(axis=0), values[:, doses].std(axis=0)
    return Baseline(centre, scale, loud > 0.5)


class RowHyperparameters(NamedTuple):
    """The hyperparameters. These defaults give the plain Bayesian Gaussian equivalent score."""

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

    def __init__(self, data: Rows, baseline: Baseline, shaped: bool = False) -> None:
        self.baseline, self._inputs = baseline, data.inputs
        self.grouped = bool(data.groups.max() > 0)
        used = data.touched.any(axis=0)
        keys = np.vstack([data.groups, data.mask.T[used], data.shifts.T[used]])
        order = np.lexsort(keys[::-1])
        self._starts = _starts(keys[:, order])
        self._values = self.standardize(data.values[order])
        self._mask, self._touched = data.mask[order], data.touched[order]
        self._groups, self._loud = data.groups[order], baseline.loud[order]

        #: Whether each node was ever set or shifted, and whether any was set at all.
        self.targeted, self.any_set = used, bool((self._mask & self._touched).any())
        #: The number of rows that have no target, and so may be loud.
        self.untreated = int((~data.treated).sum())
        #: Whether a target varies within a named condition, as a drug's does, and is only nominal.
        self.expects_activity = False
        self._levels = np.where(self._mask, self._values, 0.0)
        stops = [*self._starts[1:], len(order)]
        for cell, node in np.argwhere(self._mask[self._starts] & ~self._inputs):
            levels = self._levels[self._starts[cell] : stops[cell], node]
            if len(np.unique(levels)) > _MOST_LEVELS:
                levels[:], self.expects_activity = levels.mean(), self.grouped
        furthest = np.abs(self._levels).argmax(axis=0)
        self._reach = self._levels[furthest, np.arange(len(used))]
        self._reach[np.abs(self._reach) < 1e-6] = 1.0
        self._reach[self._inputs] = np.inf  # an input has no activity beside its dose
        self._cache: tuple[tuple[float, ...], Moments] | None = None
        self._squares = squares = (self._values**2).sum(axis=0)
        #: The smallest prior scale that rounding leaves intact.
        self.least_prior_scale = min(1.0, _RESOLUTION * squares.max())
        plain = self.moments(
            RowHyperparameters(group_variance=_SHAPE_GROUP_VARIANCE * self.grouped)
        )
        #: Why rounding would decide the scores, if it would. Stored draws can still be used.
        self._refusal = self._check_range(plain, shaped, data.labels)
        #: Each node's prior sum of squares over ``prior_scale``, unless all are the identity.
        self.shapes = _prior_shapes(plain) if shaped else None
        # Damping these would spoil their relation, and so rule out measurement noise for all.
        self._undamped = np.zeros(len(used), dtype=bool)
        if shaped and used.any():
            self._undamped = _precise_columns(plain, squares)

    def _check_range(self, plain: Moments, shaped: bool, labels: Sequence[Hashable]) -> str:
        """Name the columns that pass `Limit.RANGE`, with the remedy; or return ``""``.

        An exact relation, as among inputs that sum to 1, does no harm, since it keeps the plain
        prior. Cross-products cannot tell it from a nearly exact one, but the rows themselves can.
        """
        least = self._squares.max() / Limit.RANGE.size
        cells = np.repeat(self._starts, np.diff(self._starts, append=len(self._values)))
        for [node, *_], scatter, count in _alike_nodes(plain):
            # Unless it follows the data, the prior gives every direction a sum of squares of 1.
            floor = 0 if shaped and count >= len(labels) + _SPARE_ROWS else 1
            if max(np.linalg.eigvalsh(scatter)[0], floor) > least:
                continue
            if least > 1:
                row, column = divmod(int(np.abs(self._values).argmax()), len(labels))
                value = self.baseline.centre + self.baseline.scale * self._values[row]
                return (
                    f"{labels[column]!r} holds {value[column]:g}, so far from its usual values "
                    "that rounding would hide the noise. Check for a code that marks missing "
                    "values, take logs, or for a screen with controls try using='responses'."
                )
            free, keys = ~self._mask[:, node], np.where(self._touched[:, node], cells, -1)
            rows = pd.DataFrame(self._values[free])
            rows -= rows.groupby(keys[free]).transform("mean")  # each shift has its own intercept
            _, lengths, directions = np.linalg.svd(rows, full_matrices=False)
            exact = lengths**2 < _EXACT**2 * self._squares.max()
            for direction in directions[(lengths**2 < least) & ~exact]:
                related = join_labels(sorted(compress(labels, abs(direction) > _INVOLVED), key=str))
                return (
                    f"A linear relation among {related} is so nearly exact that rounding would "
                    "hide its noise. Drop one of them, or replace it by its residual."
                )
        return ""

    def standardize(self, values: Floats) -> Floats:
        """Return values as deviations from the baseline, in units of its spread."""
        return (values - self.baseline.centre) / self.baseline.scale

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
        activity = np.broadcast_to(np.clip(levels / self._reach, -1, 1), passed.shape)
        return np.stack([passed, activity], axis=-1).reshape(*passed.shape[:-1], -1)

    def activity_slopes(self, hyper: RowHyperparameters) -> Floats:
        """Return, as a column, the slope of each parent's activity on its level in user units."""
        regressors = self._own_regressors(hyper)
        passed, activity = regressors[:, ::2], regressors[:, 1::2]
        slopes = (passed * activity).sum(axis=0) / np.maximum((passed**2).sum(axis=0), 1.0)
        return (slopes / self.baseline.scale)[:, None]

    def scores(self, hyper: RowHyperparameters, prior: Prior) -> Scores:
        """Return the scores of all families under these hyperparameters."""
        if self._refusal:
            raise LimitError(self._refusal)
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

    def _own_regressors(self, hyper: RowHyperparameters) -> Floats:
        real = self._touched | self._inputs | (self._loud[:, None] & (hyper.loud_rows > 1))
        return self.regressors(hyper, self._values, real, self._levels)

    def _compute_moments(self, hyper: RowHyperparameters) -> Moments:
        n_nodes = len(self.targeted)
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

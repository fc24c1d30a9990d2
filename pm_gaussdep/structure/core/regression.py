"""The row model: from data to the cross-products of every node's regression, in standard units."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaln

from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.structure.core.baseline import RESOLUTION, Baseline
from pm_gaussdep.structure.core.doubled import add, cross_products, scale
from pm_gaussdep.structure.core.families import PRIOR_FREEDOM, Scores
from pm_gaussdep.structure.core.records import Experiment, Prior
from pm_gaussdep.structure.core.shapes import ROUNDING, precise_columns, prior_shapes, too_far_apart

#: A target with more distinct values than this in one condition was measured, not clamped.
_MOST_LEVELS = 10
#: The group variance under which the prior's shape is found. It must not follow the tuned one.
_SHAPE_GROUP_VARIANCE = 0.25
#: Ordinary cross-products swallow a prior below this share of a column's sum of squares.
_ORDINARY_RESOLUTION = 1e-12


class Settings(NamedTuple):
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

    #: Cross-products (layer, node, regressor, regressor); a second layer doubles their precision.
    scatter: Floats
    #: The weighted means (node, regressor) about which they are taken.
    centre: Floats
    #: The noise variance over the variance of the mean.
    weight: Floats
    #: The number of rows, less one for each intercept that has a flat prior.
    rows: Floats
    #: The part of the log marginal likelihood that no parent changes.
    log_factor: Floats


def size_constants(freedom: Floats, settings: Settings, prior: Prior) -> Floats:
    """Return the terms of the log marginal likelihood that depend on the number of parents."""
    sizes = np.arange(len(prior.allowed) + 1)
    terms = gammaln((freedom[..., None] + sizes) / 2) - gammaln((PRIOR_FREEDOM + sizes) / 2)
    terms += (PRIOR_FREEDOM / 2 + sizes) * np.log(settings.prior_scale)
    terms -= sizes * np.log(settings.activity or 1.0)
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

    def __init__(self, experiment: Experiment, baseline: Baseline, shaped: bool = False) -> None:
        self.baseline, self._inputs = baseline, experiment.inputs
        self.grouped = bool(experiment.groups.max() > 0)
        used = experiment.touched.any(axis=0)
        keys = np.vstack([experiment.groups, experiment.mask.T[used], experiment.shifts.T[used]])
        order = np.lexsort(keys[::-1])
        self._starts = _starts(keys[:, order])
        self._values = self.standardize(experiment.values[order])
        self._mask, self._touched = experiment.mask[order], experiment.touched[order]
        self._groups, self._loud = experiment.groups[order], baseline.loud[order]

        #: Whether each node was ever set or shifted, and whether any was set at all.
        self.targeted, self.any_set = used, bool((self._mask & self._touched).any())
        #: The number of rows that have no target, and so may be loud.
        self.untreated = int((~experiment.treated).sum())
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
        squares = (self._values**2).sum(axis=0)
        plain = self._choose_precision(squares)
        resolution = _ORDINARY_RESOLUTION if self._layers == 1 else RESOLUTION
        #: The smallest prior scale that rounding leaves intact.
        self.least_prior_scale = min(1.0, resolution * squares.max())
        #: Each node's prior sum of squares over ``prior_scale``, unless all are the identity.
        self.shapes = prior_shapes(plain.scatter, plain.rows, squares) if shaped else None
        # Damping these would spoil their relation, and so rule out measurement noise for all.
        self._undamped = np.zeros(len(used), dtype=bool)
        if shaped and used.any():
            self._undamped = precise_columns(plain.scatter, plain.rows, squares)

    def _choose_precision(self, squares: Floats) -> Moments:
        """Take two layers only if the data need them, and return the plain model's moments."""
        settings = Settings(group_variance=_SHAPE_GROUP_VARIANCE * self.grouped)
        self._layers = 1
        ordinary = self.moments(settings)
        if too_far_apart(ordinary.scatter, ordinary.rows, squares):
            self._layers = 2
            precise = self._compute_moments(settings)
            if too_far_apart(precise.scatter, precise.rows, squares):
                self._cache = None
                return precise
            self._layers = 1
        return ordinary

    def standardize(self, values: Floats) -> Floats:
        """Return values as deviations from the baseline, in units of its spread."""
        return (values - self.baseline.centre) / self.baseline.scale

    def regressors(self, settings: Settings, values: Floats, real: Flags, levels: Floats) -> Floats:
        """Return what the nodes pass to their children, with any activity beside each level.

        ``real`` marks deviations that are known not to be measurement noise, and ``levels`` are
        the values of the cells that are set, with 0 elsewhere.
        """
        passed = values
        if settings.measurement_noise:
            small = expit((settings.noise_range**2 - values**2) / 2)
            passed = values * (1 - settings.measurement_noise * small * ~(real | self._undamped))
        if not settings.paired:
            return passed
        activity = np.broadcast_to(np.clip(levels / self._reach, -1, 1), passed.shape)
        return np.stack([passed, activity], axis=-1).reshape(*passed.shape[:-1], -1)

    def activity_slopes(self, settings: Settings) -> Floats:
        """Return, as a column, the slope of each parent's activity on its level in user units."""
        regressors = self._own_regressors(settings)
        passed, activity = regressors[:, ::2], regressors[:, 1::2]
        slopes = (passed * activity).sum(axis=0) / np.maximum((passed**2).sum(axis=0), 1.0)
        return (slopes / self.baseline.scale)[:, None]

    def scores(self, settings: Settings, prior: Prior) -> Scores:
        """Return the scores of all families under these hyperparameters."""
        moments = self.moments(settings)
        ridge = [settings.prior_scale, *([settings.activity**-2] if settings.paired else [])]
        ridges = np.tile(ridge, len(prior.allowed))
        scatter, step = moments.scatter, 1 << settings.paired
        unit = np.zeros((self._layers, 1, len(ridges), len(ridges)))
        unit[0] = np.eye(len(ridges))
        if self.shapes is None:
            gram = add(scatter, ridges * unit)
        else:
            shapes = np.repeat(unit, len(prior.allowed), axis=1)
            shapes[..., ::step, ::step] = self.shapes
            if self._layers == 1:
                scatter = scatter * (1 + 2 * ROUNDING * unit)
            gram = np.concatenate([add(scatter, scale(shapes, ridges)), shapes], axis=2)
        low = gram[1] if self._layers > 1 else np.empty((len(prior.allowed), 0, 0))
        freedom = moments.rows + PRIOR_FREEDOM
        constant = size_constants(freedom, settings, prior) + moments.log_factor[:, None]
        return Scores(gram[0], low, settings.paired, freedom, constant, *prior[:3])

    def moments(self, settings: Settings) -> Moments:
        """Return the moments, which are kept until a hyperparameter that they use changes."""
        key = settings._replace(prior_scale=1.0, activity=settings.paired)
        if self._cache is None or self._cache[0] != key:
            self._cache = None  # free the old arrays first
            self._cache = key, self._compute_moments(settings)
        return self._cache[1]

    def _own_regressors(self, settings: Settings) -> Floats:
        real = self._touched | self._inputs | (self._loud[:, None] & (settings.loud_rows > 1))
        return self.regressors(settings, self._values, real, self._levels)

    def _compute_moments(self, settings: Settings) -> Moments:
        n_nodes = len(self.targeted)
        width = n_nodes << settings.paired
        table = self._own_regressors(settings)
        if settings.measurement_noise:  # a response then differs from the node's own regressor
            table = np.hstack([table, self._values])
        weights = np.where(self._loud, 1 / settings.loud_rows, 1.0)
        cell_weights, cell_means, deviations = _pool(table, weights, self._starts)
        within = cross_products(deviations, self._layers)
        cell_groups, free = self._groups[self._starts], ~self._mask[self._starts]
        shifted = free & self._touched[self._starts]
        ordinary = free & ~shifted

        scatter = np.empty((self._layers, n_nodes, width, width))
        centre, weight = np.zeros((n_nodes, width)), np.zeros(n_nodes)
        # Each shifted cell has a flat intercept of its own, which leaves only its inner scatter.
        rows = (~self._mask).sum(axis=0) - shifted.sum(axis=0) - ordinary.any(axis=0)
        log_factor = (np.log(weights).sum() - np.log(cell_weights) @ shifted) / 2
        log_factor -= rows * np.log(np.pi) / 2
        scatter[:, self._inputs] = 0.0
        for node in np.flatnonzero(~self._inputs).tolist():
            columns = np.arange(width)
            if settings.measurement_noise:
                columns[node << settings.paired] = width + node
            scatter[:, node] = within[:, columns][:, :, columns]
            lost = deviations[self._mask[:, node]][:, columns]
            if lost.any():  # cells of one row have no inner scatter
                scatter[:, node] = add(scatter[:, node], -cross_products(lost, self._layers))
            if not (cells := ordinary[:, node]).any():
                continue
            totals, means, among_cells = _pool(
                cell_means[cells][:, columns], cell_weights[cells], _starts(cell_groups[cells])
            )
            dilution = 1 + settings.group_variance * totals
            one_run = np.zeros(1, int)
            [weight[node]], [centre[node]], among_groups = _pool(means, totals / dilution, one_run)
            between = np.vstack([among_cells, among_groups])
            scatter[:, node] = add(scatter[:, node], cross_products(between, self._layers))
            log_factor[node] -= (np.log(dilution).sum() + np.log(weight[node])) / 2
        return Moments(scatter, centre, weight, rows.astype(float), log_factor)


class RowModel(NamedTuple):
    """The data and prior with their fitted hyperparameters, and the scores that follow."""

    regressions: Regressions
    prior: Prior
    settings: Settings
    scores: Scores

"""Empirical Bayes: the hyperparameters that the data support, summed over graphs.

Every departure from the plain model has a price, so that data which fit the plain model get it.
No step uses the caller's seed or method, so neither changes the posterior that is computed.
"""

import math
from collections.abc import Callable, Collection
from functools import cache, partial

import numpy as np
from scipy.special import entr, logsumexp
from scipy.stats import betabinom

from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.structure.core.chain import PartitionMCMC
from pm_gaussdep.structure.core.exact import ExactPosterior
from pm_gaussdep.structure.core.families import distinct_families, node_evidence
from pm_gaussdep.structure.core.records import Prior
from pm_gaussdep.structure.core.regression import Regressions, Settings

REFINEMENTS = ("prior_scale", "activity", "measurement_noise", "loud_rows", "hubs")
ROUNDS = 6

_GRIDS: dict[str, tuple[float, ...]] = {
    "group_variance": (0.0, *(2.0**power for power in range(-9, 21))),
    "loud_rows": (1.0, 3.0, 9.0, 27.0),
    "measurement_noise": (0.0, 0.5, 0.8, 1.0),
    "noise_range": (2.0, 3.0, 4.0, 5.0, 6.0),
    "activity": (0.0, 1.0, 2.0, 4.0, 8.0, 16.0),
    "prior_scale": tuple(3.0**power for power in range(-12, 3)),
}
#: Where the search starts for what is expected: at 0, the first chain would take it for edges.
_START = Settings(group_variance=0.25, activity=2.0)
#: What a refinement must add to the log evidence before it is used: odds of 20 to 1.
_PRICE = 3.0
#: Out-degrees are beta-binomial. Acyclicity alone spreads them as the first shape does.
_ORDINARY_SHAPE, _HUB_SHAPES = 3.0, (1.0, 0.5, 0.25)
#: A hub's children move together, so those that were never targets can take the credit for one
#: another and hide it. In a large graph with such nodes, the first rounds assume hubs on trial.
_TRIAL_ROUNDS, _TRIAL_SHAPE = 3, 0.5
#: The search sums over all graphs at every step up to this size; beyond, short chains serve.
_EXACT_NODES, _GRAPHS_PER_ROUND, _FIRST_SWEEPS, _LATER_SWEEPS = 12, 30, 48, 12


def fit_hyperparameters(
    regressions: Regressions,
    prior: Prior,
    refinements: Collection[str],
    group_variance: float | None,
    advance: Callable[..., None],
) -> tuple[Settings, Prior, float]:
    """Return the hyperparameters, the prior with any hubs, and their shape (0 if none)."""
    targeted = regressions.targeted
    intervened = bool(targeted.any())
    applies = {
        "group_variance": regressions.grouped and group_variance is None,
        "loud_rows": "loud_rows" in refinements and regressions.baseline.loud.any(),
        "measurement_noise": "measurement_noise" in refinements and intervened,
        "noise_range": "measurement_noise" in refinements and intervened,
        "activity": "activity" in refinements and regressions.any_set,
        "prior_scale": "prior_scale" in refinements,
    }
    names = [name for name in _GRIDS if applies[name]]
    variance = _START.group_variance if applies["group_variance"] else group_variance or 0.0
    active = applies["activity"] and regressions.expects_activity
    settings = Settings(group_variance=variance, activity=_START.activity * active)
    seeks_hubs = "hubs" in refinements and intervened
    current, shape = prior, 0.0
    rng, chain = np.random.default_rng(0), None
    for done in range(ROUNDS if names or seeks_hubs else 0):
        before = settings, shape
        if len(prior.allowed) <= _EXACT_NODES:
            if done == 0 or shape:
                summed = partial(_exact_evidence, regressions, current)
                settings = _climb(settings, names, summed, regressions)
            if seeks_hubs:
                exact = ExactPosterior(regressions.scores(settings, current))
                graphs, chances = exact.draw(_GRAPHS_PER_ROUND, rng), exact.marginals()[0]
        else:
            scores = regressions.scores(settings, current)
            chain = chain or PartitionMCMC(scores, rng)
            chain.scores = scores
            chain.warm_up(_LATER_SWEEPS if done else _FIRST_SWEEPS, anneal=not done)
            graphs, chances = chain.draw(_GRAPHS_PER_ROUND, thin=1)
            evidence = _sampled_evidence(regressions, current, settings, graphs)
            settings = _climb(settings, names, evidence, regressions)
        if seeks_hubs:
            trial = chain is not None and done < _TRIAL_ROUNDS and not targeted.all()
            shape = _TRIAL_SHAPE if trial else _hub_shape(graphs, prior.allowed, targeted)
            current = _with_hubs(prior, chances, targeted, shape)
        advance()
        if not shape and (before == (settings, shape) or chain is None):
            advance(ROUNDS - done - 1)
            break
    return settings, current, shape


def _log_hyperprior(settings: Settings, regressions: Regressions) -> float:
    departures = (
        (bool(settings.paired) != regressions.expects_activity)
        + (settings.measurement_noise > 0)
        + (settings.loud_rows > 1)
    )
    cost = _PRICE * departures + abs(math.log(settings.prior_scale, 3))
    cost += math.log1p(settings.group_variance)  # half-Cauchy on the ratio of sds
    if settings.loud_rows > 1:  # the rows were picked by looking at them
        share = regressions.baseline.loud.sum() / regressions.untreated
        cost += regressions.untreated * (entr(share) + entr(1 - share))
    return -cost


def _exact_evidence(regressions: Regressions, prior: Prior, settings: Settings) -> float:
    return ExactPosterior(regressions.scores(settings, prior)).log_total


def _sampled_evidence(
    regressions: Regressions, prior: Prior, sampled_under: Settings, graphs: Flags
) -> Callable[[Settings], float]:
    """Estimate the log evidence, up to a constant, by reweighting each node's sampled families."""
    families = distinct_families(graphs)
    start = node_evidence(regressions.scores(sampled_under, prior), families)

    def evidence(settings: Settings) -> float:
        change = node_evidence(regressions.scores(settings, prior), families) - start
        return float(logsumexp(change, axis=1).sum())

    return evidence


def _climb(
    settings: Settings,
    names: list[str],
    evidence: Callable[[Settings], float],
    regressions: Regressions,
) -> Settings:
    """Return the best hyperparameters that a search along their grids finds."""

    @cache
    def value(point: Settings) -> float:
        if point.prior_scale < regressions.least_prior_scale:
            return -math.inf
        return evidence(point) + _log_hyperprior(point, regressions)

    def along(name: str, start: Settings) -> Settings:
        if name == "noise_range" and not start.measurement_noise:
            return start
        grid, best = _GRIDS[name], start
        here = grid.index(getattr(start, name))
        for path in (grid[here + 1 :], grid[:here][::-1]):
            last = value(start) - _PRICE  # the first step may lose only because of its price
            for level in path:
                point = start._replace(**{name: level})
                if value(point) > value(best) + 1e-6:
                    best = point
                if value(point) < last:
                    break
                last = value(point)
        return best

    before = None
    while settings != before:
        before = settings
        for name in names:
            settings = along(name, settings)
        if "activity" in names and "group_variance" in names:
            # Both explain the shift of a condition, so one can gain only if the other gives way.
            starts = [settings._replace(activity=level) for level in _GRIDS["activity"]]
            settings = max([settings, *(along("group_variance", s) for s in starts)], key=value)
    return settings


def _hub_shape(graphs: Flags, allowed: Flags, targeted: Flags) -> float:
    """Return the shape that best fits the targets' out-degrees, or 0 if they show no hubs."""
    degrees, possible = graphs.sum(axis=2)[:, targeted], allowed.sum(axis=1)[targeted]
    rate = (degrees.sum(axis=1, keepdims=True) + 0.5) / (possible.sum() + 1)

    def fit(shape: float) -> float:
        return betabinom.logpmf(degrees, possible, shape, shape * (1 - rate) / rate).sum(1).mean()

    best = max(_HUB_SHAPES, key=fit)
    return best if fit(best) > fit(_ORDINARY_SHAPE) + _PRICE else 0.0


def _with_hubs(prior: Prior, chances: Floats, targeted: Flags, shape: float) -> Prior:
    """Give each edge the odds that its parent's *other* edges predict for it.

    Only the edges of targets count, so that graphs which no experiment separates stay equal.
    """
    if not shape:
        return prior
    present = (chances.sum(axis=1, keepdims=True) - chances) * targeted[:, None]
    others = np.where(targeted, prior.allowed.sum(axis=1) - 1, len(targeted) - 2)
    absent = np.maximum(others[:, None] - present, 1e-9)
    against = np.logaddexp(math.log(shape) - prior.log_odds, np.log(absent))
    return prior._replace(log_odds=np.log(shape + present) - against)

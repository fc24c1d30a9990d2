"""Fitting the row model by empirical Bayes: first its hyperparameters, and then its graphs.

The hyperparameters maximise the evidence, summed over graphs, by a coordinate search on grids.
Every departure from the plain model has a price, so that data which fit the plain model get it.
The search uses neither the caller's seed nor method, so neither changes the posterior.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import entr, logsumexp
from scipy.stats import betabinom

from pm_gaussdep._shared.parallel import progress
from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.structure.prior import Prior
from pm_gaussdep.structure.protocol import Options, pool_chains
from pm_gaussdep.structure.rows import families
from pm_gaussdep.structure.rows.families import Scores
from pm_gaussdep.structure.rows.mcmc import PartitionMCMC, run_chain
from pm_gaussdep.structure.rows.mechanisms import total_effect_batches
from pm_gaussdep.structure.rows.partitions import ExactPosterior
from pm_gaussdep.structure.rows.regression import (
    BGe,
    Regressions,
    RowHyperparameters,
    Rows,
    find_baseline,
)
from pm_gaussdep.structure.storage import Marginals

type Seeds = list[np.random.SeedSequence]

REFINEMENTS: tuple[str, ...] = ("prior_scale", "activity", "measurement_noise", "loud_rows", "hubs")
_ROUNDS = 6

_GRIDS: dict[str, tuple[float, ...]] = {
    "group_variance": (0.0, *(2.0**power for power in range(-9, 21))),
    "loud_rows": (1.0, 3.0, 9.0, 27.0),
    "measurement_noise": (0.0, 0.5, 0.8, 1.0),
    "noise_range": (2.0, 3.0, 4.0, 5.0, 6.0),
    "activity": (0.0, 1.0, 2.0, 4.0, 8.0, 16.0),
    "prior_scale": tuple(3.0**power for power in range(-12, 3)),
}
#: Where the search starts for what is expected: at 0, the first chain would take it for edges.
_START = RowHyperparameters(group_variance=0.25, activity=2.0)
#: What a refinement must add to the log evidence before it is used: odds of 20 to 1.
_PRICE = 3.0
#: Out-degrees are beta-binomial. Acyclicity alone spreads them as the first shape does.
_ORDINARY_SHAPE, _HUB_SHAPES = 3.0, (1.0, 0.5, 0.25)
#: A hub's children move together, so those that were never targets can take the credit for one
#: another and hide it. In a large graph with such nodes, the first rounds assume hubs on trial.
_TRIAL_ROUNDS, _TRIAL_SHAPE = 3, 0.5
#: The search sums over all graphs at every step up to this size; beyond, short chains serve.
_EXACT_NODES, _GRAPHS_PER_ROUND, _FIRST_SWEEPS, _LATER_SWEEPS = 12, 30, 48, 12


class Sample(NamedTuple):
    """Graphs (chain, draw, parent, child), their log weights (chain, draw), and their marginals."""

    graphs: Flags
    log_scores: Floats
    marginals: Marginals


def learn(data: Rows, prior: Prior, options: Options, seeds: Seeds) -> tuple[BGe, Sample, float]:
    """Return the model, one chain of graphs for each seed, and the shape of any hubs."""
    regressions = Regressions(data, find_baseline(data), "prior_scale" in options.refinements)
    with progress(_ROUNDS, "Fitting hyperparameters", options.progressbar) as advance:
        hyper, prior, hub_shape = _fit_hyperparameters(regressions, prior, options, advance)
    model = BGe(regressions, prior, hyper)
    sample = _sample_exactly if options.method == "exact" else _sample_by_mcmc
    return model, sample(model.scores, options, seeds), hub_shape


def _sample_exactly(scores: Scores, options: Options, seeds: Seeds) -> Sample:
    with progress(2 + len(seeds), "Summing over graphs", options.progressbar) as advance:
        posterior = ExactPosterior(scores)
        advance()
        edges, ancestors = posterior.marginals()
        advance()
        graphs = []
        for seed in seeds:
            graphs.append(posterior.draw(options.draws, np.random.default_rng(seed)))
            advance()
    edges[scores.required] = ancestors[scores.required] = 1.0
    logs = np.array([families.graph_scores(scores, chain) for chain in graphs])
    marginals = Marginals(edges, ancestors, 0 * edges, r_hat=1.0, ess=float(logs.size))
    return Sample(np.array(graphs), logs, marginals)


def _sample_by_mcmc(scores: Scores, options: Options, seeds: Seeds) -> Sample:
    tasks = [(scores, options.tune, options.draws, options.thin, seed) for seed in seeds]
    runs = options.run_chains(run_chain, tasks)
    graphs = np.array([graphs for graphs, _ in runs])
    halves = np.concatenate([chances for _, chances in runs])
    batches = total_effect_batches(graphs.reshape(-1, *graphs.shape[2:]))
    logs = np.array([families.graph_scores(scores, chain) for chain in graphs])
    paths = np.sum([(batch > 0).sum(axis=0) for batch in batches], axis=0) / logs.size
    # Equivalent graphs tie but for rounding, which ranks would magnify.
    traces = [(logs - logs.max()).round(4), graphs.sum(axis=(2, 3)).astype(float)]
    return Sample(graphs, logs, pool_chains(halves, paths, traces))


def _fit_hyperparameters(
    regressions: Regressions, prior: Prior, options: Options, advance: Callable[..., None]
) -> tuple[RowHyperparameters, Prior, float]:
    """Return the hyperparameters, the prior with any hubs, and their shape (0 if none)."""
    targeted, intervened = regressions.targeted, bool(regressions.targeted.any())
    refinements, group_variance = options.refinements, options.group_variance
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
    hyper = RowHyperparameters(group_variance=variance, activity=_START.activity * active)
    seeks_hubs = "hubs" in refinements and intervened
    current, shape = prior, 0.0
    rng, chain = np.random.default_rng(0), None
    for done in range(_ROUNDS if names or seeks_hubs else 0):
        before = hyper, shape
        if len(prior.allowed) <= _EXACT_NODES:
            if done == 0 or shape:
                summed = partial(_exact_evidence, regressions, current)
                hyper = _climb(hyper, names, summed, regressions)
            if seeks_hubs:
                exact = ExactPosterior(regressions.scores(hyper, current))
                graphs, chances = exact.draw(_GRAPHS_PER_ROUND, rng), exact.marginals()[0]
        else:
            scores = regressions.scores(hyper, current)
            chain = chain or PartitionMCMC(scores, rng)
            chain.scores = scores
            chain.warm_up(_LATER_SWEEPS if done else _FIRST_SWEEPS, anneal=not done)
            graphs, chances = chain.draw(_GRAPHS_PER_ROUND, thin=1)
            evidence = _sampled_evidence(regressions, current, hyper, graphs)
            hyper = _climb(hyper, names, evidence, regressions)
        if seeks_hubs:
            trial = chain is not None and done < _TRIAL_ROUNDS and not targeted.all()
            shape = _TRIAL_SHAPE if trial else _hub_shape(graphs, prior.allowed, targeted)
            current = _with_hubs(prior, chances, targeted, shape)
        advance()
        if not shape and (before == (hyper, shape) or chain is None):
            advance(_ROUNDS - done - 1)
            break
    return hyper, current, shape


def _log_hyperprior(hyper: RowHyperparameters, regressions: Regressions) -> float:
    departures = (
        (bool(hyper.paired) != regressions.expects_activity)
        + (hyper.measurement_noise > 0)
        + (hyper.loud_rows > 1)
    )
    cost = _PRICE * departures + abs(math.log(hyper.prior_scale, 3))
    cost += math.log1p(hyper.group_variance)  # half-Cauchy on the ratio of sds
    if hyper.loud_rows > 1:  # the rows were picked by looking at them
        share = regressions.baseline.loud.sum() / regressions.untreated
        cost += regressions.untreated * (entr(share) + entr(1 - share))
    return -cost


def _exact_evidence(regressions: Regressions, prior: Prior, hyper: RowHyperparameters) -> float:
    return ExactPosterior(regressions.scores(hyper, prior)).log_total


def _sampled_evidence(
    regressions: Regressions, prior: Prior, sampled_under: RowHyperparameters, graphs: Flags
) -> Callable[[RowHyperparameters], float]:
    """Estimate the log evidence, up to a constant, by reweighting each node's sampled families."""
    sampled = families.distinct_families(graphs)
    start = families.node_evidence(regressions.scores(sampled_under, prior), sampled)

    def evidence(hyper: RowHyperparameters) -> float:
        change = families.node_evidence(regressions.scores(hyper, prior), sampled) - start
        return float(logsumexp(change, axis=1).sum())

    return evidence


def _climb(
    hyper: RowHyperparameters,
    names: list[str],
    evidence: Callable[[RowHyperparameters], float],
    regressions: Regressions,
) -> RowHyperparameters:
    """Return the best hyperparameters that a search along their grids finds."""

    @cache
    def value(point: RowHyperparameters) -> float:
        if point.prior_scale < regressions.least_prior_scale:
            return -math.inf
        return evidence(point) + _log_hyperprior(point, regressions)

    def along(name: str, start: RowHyperparameters) -> RowHyperparameters:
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
    while hyper != before:
        before = hyper
        for name in names:
            hyper = along(name, hyper)
        if "activity" in names and "group_variance" in names:
            # Both explain the shift of a condition, so one can gain only if the other gives way.
            starts = [hyper._replace(activity=level) for level in _GRIDS["activity"]]
            hyper = max([hyper, *(along("group_variance", s) for s in starts)], key=value)
    return hyper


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

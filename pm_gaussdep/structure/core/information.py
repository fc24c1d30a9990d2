"""How much a further experiment is expected to tell about the graph."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import entr, softmax

from pm_gaussdep.network.core.conditions import Condition
from pm_gaussdep.structure.core.families import (
    Families,
    Floats,
    Scores,
    family_evidence,
)
from pm_gaussdep.structure.core.mechanisms import Mechanisms, batches, propagate
from pm_gaussdep.structure.core.regression import Regressions, Settings, size_constants
from pm_gaussdep.structure.inputs.prior import Prior


class Forecast(NamedTuple):
    """What every candidate is judged on.

    Attributes
    ----------
    families, evidence
        The sampled graphs, and the log marginal likelihood of each on the data so far.
    worlds
        Parameters, drawn with some of those graphs, that take turns at being the truth.
    seed
        Every candidate meets the same noise.
    """

    regressions: Regressions
    settings: Settings
    prior: Prior
    scores: Scores
    families: list[Families]
    evidence: Floats
    worlds: Mechanisms
    seed: np.random.SeedSequence


def information_gains(forecast: Forecast, designs: Sequence[Sequence[Condition]]) -> Floats:
    """Return, as (design, world), how far each simulated result moves the posterior, in nats.

    The sampled graphs are reweighted by their marginal likelihood with the new rows included.
    The gain is the divergence of those weights from equal ones.
    """
    forecast = forecast._replace(scores=forecast.scores.writeable())
    n_worlds, width = len(forecast.worlds.sigma), forecast.scores.gram.shape[1]
    n_graphs = len(forecast.evidence)
    gains = np.zeros((len(designs), n_worlds))
    for row, design in zip(gains, designs, strict=True):
        rng = np.random.default_rng(forecast.seed)
        n_rows = sum(condition.replicates for condition in design)
        for batch in batches(n_worlds, max(n_rows * width, n_graphs)) if design else ():
            evidence = _updated_evidence(forecast, design, forecast.worlds.take(batch), rng)
            weights = softmax(evidence - forecast.evidence, axis=1)
            row[batch] = np.log(n_graphs) - entr(weights).sum(axis=1)
    return gains.clip(0)


def _simulate(
    forecast: Forecast, condition: Condition, worlds: Mechanisms, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Run one condition; return the mean and the centred rows of (regressors, values)."""
    regressions, settings = forecast.regressions, forecast.settings
    n_worlds, n_nodes = worlds.sigma.shape
    mask = np.zeros((condition.replicates, n_nodes), dtype=bool)
    values = np.tile(regressions.baseline.centre, (condition.replicates, 1))
    mask[:, condition.targets], values[:, condition.targets] = True, condition.values
    noise = np.sqrt(settings.group_variance) * rng.standard_normal((n_worlds, 1, n_nodes))
    noise = noise + rng.standard_normal((condition.replicates, n_worlds, n_nodes)).swapaxes(0, 1)
    levels = regressions.standardize(values)
    values, regressors = propagate(regressions, settings, worlds, mask, levels, noise)
    table = np.concatenate([regressors, values], axis=2)
    mean = table.mean(axis=1)
    centred = table - mean[:, None]
    # Only the cross-products matter, and a triangular factor has them in fewer rows.
    return mean, np.linalg.qr(centred, mode="r") if len(mask) > table.shape[2] else centred


def _updated_evidence(
    forecast: Forecast, design: Sequence[Condition], worlds: Mechanisms, rng: np.random.Generator
) -> Floats:
    """Return each graph's log marginal likelihood after the design, as (world, graph).

    Terms that are the same for all graphs are left out.
    """
    settings, scores = forecast.settings, forecast.scores
    moments = forecast.regressions.moments(settings)
    results = [_simulate(forecast, condition, worlds, rng) for condition in design]
    width = scores.gram.shape[1]
    total = np.zeros((len(worlds.sigma), len(forecast.evidence)))
    for child, (parents, sizes, of_graph) in enumerate(forecast.families):
        columns = np.arange(width)
        columns[child << scores.paired] = width + child
        centre, weight = moments.centre[child], moments.weight[child]
        freedom = scores.freedom[child]
        rows = [np.empty((len(total), 0, width))]
        for condition, (mean, centred) in zip(design, results, strict=True):
            if child in condition.targets:
                continue
            added = condition.replicates / (1 + settings.group_variance * condition.replicates)
            gap, share = mean[:, columns] - centre, added / (weight + added)
            rows += [centred[:, :, columns], np.sqrt(weight * share) * gap[:, None]]
            freedom += condition.replicates - (weight == 0)
            centre, weight = centre + share * gap, weight + added
        extra = np.ascontiguousarray(np.concatenate(rows, axis=1).mT)
        constant = size_constants(np.asarray(freedom), settings, forecast.prior)
        terms = (scores.gram[child], scores.paired, freedom, constant)
        total += family_evidence(*terms, child, parents, sizes, extra)[:, of_graph]
    return total

"""How much a further experiment is expected to tell about the graph."""

from collections.abc import Sequence

import numpy as np
from scipy.special import entr, softmax

from pm_gaussdep._shared.types import Floats
from pm_gaussdep.structure.core.families import Families, family_evidence, node_evidence
from pm_gaussdep.structure.core.mechanisms import Mechanisms, batches, propagate
from pm_gaussdep.structure.core.records import Treatment, treatment_rows
from pm_gaussdep.structure.core.regression import RowModel, size_constants


def information_gains(
    model: RowModel,
    families: list[Families],
    mechanisms: Mechanisms,
    designs: Sequence[Sequence[Treatment]],
    seed: np.random.SeedSequence,
) -> Floats:
    """Return, as (design, draw), how far each simulated result moves the posterior, in nats.

    Each draw of ``mechanisms`` simulates every design, with the same noise. The sampled graphs, in
    ``families``, are reweighted by their marginal likelihood with the new rows included. The gain
    is the divergence of those weights from equal ones.
    """
    model = model._replace(scores=model.scores.writeable())
    before = node_evidence(model.scores, families).sum(axis=0)
    n_draws, width = len(mechanisms.sigma), model.scores.gram.shape[2]
    gains = np.zeros((len(designs), n_draws))
    for row, design in zip(gains, designs, strict=True):
        rng = np.random.default_rng(seed)
        n_rows = sum(condition.replicates for condition in design)
        for batch in batches(n_draws, max(n_rows * width, len(before))) if design else ():
            results = [_reduce(simulate(model, mechanisms.take(batch), c, rng)) for c in design]
            weights = softmax(_updated_evidence(model, families, design, results) - before, axis=1)
            row[batch] = np.log(len(before)) - entr(weights).sum(axis=1)
    return gains.clip(0)


def simulate(
    model: RowModel, mechanisms: Mechanisms, condition: Treatment, rng: np.random.Generator
) -> Floats:
    """Run one condition as a new group; return (draw, row, the regressors and then the values)."""
    n_draws, n_nodes = mechanisms.sigma.shape
    mask, values, shifts = treatment_rows([condition])
    levels = np.where(mask, model.regressions.standardize(values), 0.0)
    noise = np.sqrt(model.settings.group_variance) * rng.standard_normal((n_draws, 1, n_nodes))
    noise = noise + rng.standard_normal((len(mask), n_draws, n_nodes)).swapaxes(0, 1)
    values, regressors = propagate(
        model, mechanisms, mask, levels, noise, shifts / model.regressions.baseline.scale
    )
    return np.concatenate([regressors, values], axis=2)


def _reduce(table: Floats) -> tuple[Floats, Floats]:
    """Return each draw's mean, and rows that have its centred cross-products."""
    mean = table.mean(axis=1)
    centred = table - mean[:, None]
    return mean, np.linalg.qr(centred, mode="r") if table.shape[1] > table.shape[2] else centred


def _updated_evidence(
    model: RowModel,
    families: list[Families],
    design: Sequence[Treatment],
    results: list[tuple[Floats, Floats]],
) -> Floats:
    """Return each graph's log marginal likelihood after the design, as (draw, graph).

    Terms that are the same for all graphs are left out.
    """
    regressions, prior, settings, scores = model
    moments, width = regressions.moments(settings), scores.gram.shape[2]
    total = np.zeros((len(results[0][0]), len(families[0].of_graph)))
    for child, own in enumerate(families):
        columns = np.arange(width)
        columns[child << scores.paired] = width + child
        centre, weight = moments.centre[child], moments.weight[child]
        freedom = scores.freedom[child]
        rows = [np.empty((len(total), 0, width))]
        for condition, (mean, centred) in zip(design, results, strict=True):
            if child in condition.targets:
                continue
            if condition.shifts[child]:  # the refit will not know the amount, so the mean is lost
                rows.append(centred[:, :, columns])
                freedom += condition.replicates - 1
                continue
            added = condition.replicates / (1 + settings.group_variance * condition.replicates)
            gap, share = mean[:, columns] - centre, added / (weight + added)
            rows += [centred[:, :, columns], np.sqrt(weight * share) * gap[:, None]]
            freedom += condition.replicates - (weight == 0)
            centre, weight = centre + share * gap, weight + added
        extra = np.ascontiguousarray(np.concatenate(rows, axis=1).mT)
        constant = size_constants(np.asarray(freedom), settings, prior)
        total += family_evidence(scores, child, own, extra, freedom, constant)[:, own.of_graph]
    return total

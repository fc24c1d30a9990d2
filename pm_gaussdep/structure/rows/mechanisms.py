"""Each node's equation, or *mechanism*, drawn for each graph, and the rows that follow from it.

Simulated rows give predictions, and the information that a further experiment is expected to give
about the graph. Everything is in standard units.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.special import entr, softmax

from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.structure.observations import Rows
from pm_gaussdep.structure.protocol import Treatment, treatment_rows
from pm_gaussdep.structure.rows.score import (
    BGe,
    Families,
    Scores,
    family_evidence,
    node_evidence,
    size_constants,
)

_NUMBERS_PER_BATCH = 2_000_000
#: The most rows of a left-out condition that are simulated.
_SIMULATED_ROWS = 200


class Mechanisms(NamedTuple):
    """Draws of every node's equation, in standard units.

    ``coefficients`` has shape (draw, regressor, child); the others have shape (draw, node).
    """

    coefficients: Floats
    intercepts: Floats
    sigma: Floats

    def take(self, draws: Ints | slice) -> Self:
        """Return some of the draws."""
        return type(self)(*(part[draws] for part in self))


def batches(count: int, numbers_each: int) -> Iterator[slice]:
    """Split ``count`` items into slices whose arrays stay small."""
    size = max(1, _NUMBERS_PER_BATCH // numbers_each)
    return (slice(start, start + size) for start in range(0, count, size))


def draw_mechanisms(model: BGe, graphs: Flags, rng: np.random.Generator) -> Mechanisms:
    """Draw parameters from their normal-inverse-gamma posterior, once for each graph."""
    n_draws, n_nodes = graphs.shape[:2]
    scores, moments = model.scores, model.regressions.moments(model.hyper)
    coefficients = np.zeros((n_draws, n_nodes << scores.paired, n_nodes))
    intercepts, sigma = np.empty((2, n_draws, n_nodes))
    for child in range(n_nodes):
        response, sizes = child << scores.paired, graphs[:, :, child].sum(axis=1)
        for size in np.unique(sizes):
            draws = np.flatnonzero(sizes == size)
            present = np.repeat(graphs[draws, :, child], 1 << scores.paired, axis=1)
            used = np.nonzero(present)[1].reshape(len(draws), size << scores.paired)
            columns = np.column_stack([used, np.full(len(draws), response)])
            factor = np.linalg.cholesky(scores.gram[child][columns[:, :, None], columns[:, None]])
            squares = rng.chisquare(scores.freedom[child] + size, len(draws))
            spread = factor[:, -1, -1] / np.sqrt(squares)
            rotated = factor[:, -1, :-1] + spread[:, None] * rng.standard_normal(used.shape)
            slopes = np.linalg.solve(factor[:, :-1, :-1].mT, rotated[..., None])[..., 0]
            centre = moments.centre[child]
            # A node that was never free has a flat intercept; stand one row in for it.
            error = spread * rng.standard_normal(len(draws)) / np.sqrt(moments.weight[child] or 1)
            intercepts[draws, child] = centre[response] - (centre[used] * slopes).sum(1) + error
            coefficients[draws[:, None], used, child] = slopes
            sigma[draws, child] = spread
    return Mechanisms(coefficients, intercepts, sigma)


def propagate(
    model: BGe,
    mechanisms: Mechanisms,
    mask: Flags,
    levels: Floats,
    noise: Floats,
    shifts: Floats | float = 0.0,
    held: tuple[Flags, Floats] | None = None,
) -> tuple[Floats, Floats]:
    """Return the nodes' values and their regressors under each draw, as (draw, row, ...).

    ``mask`` and ``levels`` (row, node) give the set cells, with level 0 where a cell is free.
    ``noise`` (draw, row, node) is in units of each node's sigma, and ``shifts`` (row, node) is
    added to the equations. ``held`` marks shifted cells whose values are known, and gives them.
    """
    inputs = mechanisms.intercepts[:, None] + mechanisms.sigma[:, None] * noise + shifts
    known, given = (mask, levels) if held is None else (mask | held[0], held[1])
    values, real = np.where(known, given, inputs), known | (shifts != 0)
    for _ in range(mask.shape[1] + 1):  # each pass settles one more layer of the graph
        regressors = model.regressions.regressors(model.hyper, values, real, levels)
        updated = np.where(known, given, inputs + regressors @ mechanisms.coefficients)
        if np.array_equal(updated, values):
            break
        values = updated
    return values, regressors


def draw_means(model: BGe, graphs: Flags, held: Rows, rng: np.random.Generator) -> Floats:
    """Draw the mean of new rows, as (graph, column) in the user's units.

    A shifted node is held at the values that it had.
    """
    count, step = len(held.values), -(-len(held.values) // _SIMULATED_ROWS)
    levels = model.regressions.standardize(held.values)
    levels = levels[::step] - levels[::step].mean(axis=0) + levels.mean(axis=0)
    mask, shifted = held.mask[::step], held.shifts[::step] != 0
    batch_variance = model.hyper.group_variance / len(np.unique(held.groups))
    mechanisms, means = draw_mechanisms(model, graphs, rng), np.empty(graphs.shape[:2])
    for batch in batches(len(graphs), levels.size):
        own = mechanisms.take(batch)
        noise = rng.standard_normal((len(own.sigma), *levels.shape))
        shared = rng.normal(0, np.sqrt(batch_variance + 1 / count), (len(noise), 1, len(mask.T)))
        noise += shared - noise.mean(axis=1, keepdims=True)
        values = propagate(
            model, own, mask, np.where(mask, levels, 0.0), noise, held=(shifted, levels)
        )
        means[batch] = values[0].mean(axis=1)
    return model.regressions.centre + model.regressions.scale * means


def information_gains(
    model: BGe,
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
    scores = model.scores.writeable()
    before = node_evidence(scores, families).sum(axis=0)
    n_draws, width = len(mechanisms.sigma), scores.gram.shape[2]
    gains = np.zeros((len(designs), n_draws))
    for row, design in zip(gains, designs, strict=True):
        rng = np.random.default_rng(seed)
        n_rows = sum(condition.replicates for condition in design)
        for batch in batches(n_draws, max(n_rows * width, len(before))) if design else ():
            results = [_reduce(simulate(model, mechanisms.take(batch), c, rng)) for c in design]
            after = _updated_evidence(model, scores, families, design, results)
            weights = softmax(after - before, axis=1)
            row[batch] = np.log(len(before)) - entr(weights).sum(axis=1)
    return gains.clip(0)


def simulate(
    model: BGe, mechanisms: Mechanisms, condition: Treatment, rng: np.random.Generator
) -> Floats:
    """Run one condition as a new group; return (draw, row, the regressors and then the values)."""
    n_draws, n_nodes = mechanisms.sigma.shape
    mask, values, shifts = treatment_rows([condition])
    levels = np.where(mask, model.regressions.standardize(values), 0.0)
    noise = np.sqrt(model.hyper.group_variance) * rng.standard_normal((n_draws, 1, n_nodes))
    noise = noise + rng.standard_normal((len(mask), n_draws, n_nodes)).swapaxes(0, 1)
    values, regressors = propagate(
        model, mechanisms, mask, levels, noise, shifts / model.regressions.scale
    )
    return np.concatenate([regressors, values], axis=2)


def _reduce(table: Floats) -> tuple[Floats, Floats]:
    """Return each draw's mean, and rows that have its centred cross-products."""
    mean = table.mean(axis=1)
    centred = table - mean[:, None]
    return mean, np.linalg.qr(centred, mode="r") if table.shape[1] > table.shape[2] else centred


def _updated_evidence(
    model: BGe,
    scores: Scores,
    families: list[Families],
    design: Sequence[Treatment],
    results: list[tuple[Floats, Floats]],
) -> Floats:
    """Return each graph's log marginal likelihood after the design, as (draw, graph).

    Terms that are the same for all graphs are left out.
    """
    hyper = model.hyper
    moments, width = model.regressions.moments(hyper), scores.gram.shape[2]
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
            added = condition.replicates / (1 + hyper.group_variance * condition.replicates)
            gap, share = mean[:, columns] - centre, added / (weight + added)
            rows += [centred[:, :, columns], np.sqrt(weight * share) * gap[:, None]]
            freedom += condition.replicates - (weight == 0)
            centre, weight = centre + share * gap, weight + added
        extra = np.ascontiguousarray(np.concatenate(rows, axis=1).mT)
        constant = size_constants(np.asarray(freedom), hyper, model.prior)
        total += family_evidence(scores, child, own, extra, freedom, constant)[:, own.of_graph]
    return total

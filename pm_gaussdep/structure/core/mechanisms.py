"""Parameters drawn for each graph, and the effects and rows that they give."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.network.moments import total_effects
from pm_gaussdep.structure.core.regression import RowModel

_NUMBERS_PER_BATCH = 2_000_000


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


def draw_mechanisms(model: RowModel, graphs: Flags, rng: np.random.Generator) -> Mechanisms:
    """Draw parameters from their normal-inverse-gamma posterior, once for each graph."""
    n_draws, n_nodes = graphs.shape[:2]
    scores, moments = model.scores, model.regressions.moments(model.settings)
    coefficients = np.zeros((n_draws, n_nodes << scores.paired, n_nodes))
    intercepts, sigma = np.empty((2, n_draws, n_nodes))
    for child in range(n_nodes):
        response, sizes = child << scores.paired, graphs[:, :, child].sum(axis=1)
        for size in np.unique(sizes):
            draws = np.flatnonzero(sizes == size)
            present = np.repeat(graphs[draws, :, child], 1 << scores.paired, axis=1)
            used = np.nonzero(present)[1].reshape(len(draws), size << scores.paired)
            columns = np.column_stack([used, np.full(len(draws), response)])
            factor = scores.factors(child, columns)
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
    model: RowModel,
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
        regressors = model.regressions.regressors(model.settings, values, real, levels)
        updated = np.where(known, given, inputs + regressors @ mechanisms.coefficients)
        if np.array_equal(updated, values):
            break
        values = updated
    return values, regressors


def total_effect_draws(weights: Floats | Flags) -> Floats:
    """Return the total effects of many draws, a batch at a time so that memory stays small."""
    effects = np.empty(weights.shape)
    for batch in batches(len(weights), weights[0].size):
        effects[batch] = total_effects(weights[batch].astype(float))
    return effects

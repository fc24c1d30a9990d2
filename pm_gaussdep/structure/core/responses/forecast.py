"""What draws of a graph with cycles imply: total effects, and the levels under new treatments."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.structure.core.responses.screen import Screen
from pm_gaussdep.structure.core.responses.settings import Tuned

#: Work that inverts each draw thins the draws to this many cells, but keeps so many draws.
_MOST_CELLS, _FEWEST_DRAWS = 50_000_000, 200
#: The cells that are dense at one time.
_BATCH = 2_000_000
#: A total effect below this, in standard units, is rounding where there is no path.
_NO_PATH = 1e-12


class Equilibria(NamedTuple):
    """A batch of draws: their positions, weights W (parent, child), and R = (I - W)⁻¹."""

    draws: Ints
    weights: Floats
    effects: Floats

    def hold(self, levels: Floats, held: Flags, values: Floats) -> Floats:
        """Push the ``held`` nodes until they have ``values``; ``levels`` is (draw, node)."""
        rows = self.effects[:, held]
        pushes = np.linalg.solve(rows[:, :, held].mT, (values - levels)[:, held, None])
        return levels + (pushes.mT @ rows)[:, 0]

    def spread(self, pushes: Floats) -> Floats:
        """Return the responses to pushes (draw, node)."""
        return (pushes[:, None] @ self.effects)[:, 0]

    def misfit(self, responses: Floats, share: float, rng: np.random.Generator) -> Floats:
        """Draw what it adds to responses when each weight varies by ``share`` of itself."""
        if not share:
            return np.zeros(responses.shape)
        exposure = (responses[:, None] ** 2 @ self.weights**2)[:, 0]
        return self.spread(share * np.sqrt(exposure) * rng.standard_normal(responses.shape))


class Precedents(NamedTuple):
    """For each node, the strongest condition that targets it alone; zeros if there is none."""

    #: As (target, node): the responses, and the share of a gap in an equation that is misfit.
    responses: Floats
    shares: Floats

    def misfit(self, batch: Equilibria, moved: Floats, targeted: Flags, held: Flags) -> Floats:
        """Return the pushes that repeat the misfits seen when these targets moved this way."""
        size, pushes = len(self.shares), np.zeros(moved.shape)
        for target in np.flatnonzero(targeted[:size] & self.shares.any(axis=1)):
            seen = self.responses[target]
            gaps = seen - seen @ batch.weights[:, :size, :size]
            part = np.clip(moved[:, [target]] / seen[target], 0, 1)
            pushes[:, :size] += part * self.shares[target] * gaps
        return pushes * ~held


def find_precedents(screen: Screen, tuned: Tuned) -> Precedents:
    """Return what single perturbations did beyond the linear graph."""
    responses, design = tuned.nuisance(screen).responses()
    misfit = tuned.settings.misfit**2 * tuned.exposure
    shares = misfit / (misfit + np.diag(tuned.noise) / np.diag(design)[:, None])
    found, single = np.zeros((2, *tuned.noise.shape)), (screen.targets > 0).sum(axis=1) == 1
    for condition, target in np.argwhere(screen.targets * single[:, None]):
        if abs(responses[condition, target]) > abs(found[0, target, target]):
            found[:, target] = responses[condition], shares[condition]
    return Precedents(*found)


def thinned(draws: int, size: int) -> Ints:
    """Return the evenly spaced draws that are inverted, in a graph of ``size`` nodes."""
    count = min(draws, max(_MOST_CELLS // size**2, _FEWEST_DRAWS))
    return np.arange(count) * draws // count


def equilibria(weights: sparse.csr_array, size: int, draws: Ints) -> Iterator[Equilibria]:
    """Yield batches of these draws, from rows that each hold a flattened matrix of weights."""
    for batch in np.array_split(draws, min(len(draws), -(-len(draws) * size**2 // _BATCH))):
        dense = weights[batch].toarray().reshape(-1, size, size)
        effects = np.linalg.inv(np.eye(size) - dense)
        effects[np.abs(effects) < _NO_PATH] = 0
        yield Equilibria(batch, dense, effects)


def total_effects(weights: sparse.csr_array, size: int) -> Iterator[Floats]:
    """Yield batches of the change in the column's node when the row's is set one unit higher."""
    for batch in equilibria(weights, size, thinned(weights.shape[0], size)):
        yield batch.effects / np.diagonal(batch.effects, axis1=1, axis2=2)[..., None]


def forecast(
    weights: sparse.csr_array,
    baseline: Floats,
    tuned: Tuned,
    precedents: Precedents,
    mask: Flags,
    values: Floats,
    shifts: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Draw expected levels, a new experiment's, and single measurements: (3, draw, row, column).

    The columns are the nodes and then the inputs, which ``mask`` always holds.
    """
    settings, size, width = tuned.settings, len(tuned.noise), mask.shape[1]
    root, parts = np.linalg.cholesky(tuned.noise).T, []
    apart = np.sqrt(settings.group_variance + settings.treatment_variance + settings.spare_variance)
    for batch in equilibria(weights, width, thinned(weights.shape[0], width)):
        padding = [(0, 0), (0, 0), (0, width - size)]
        own, noise = np.pad(rng.standard_normal((2, len(batch.draws), size)) @ root, padding)
        start = np.pad(baseline[batch.draws], padding[1:])
        results = np.empty((3, len(start), *mask.shape))
        for row, (held, level, shift) in enumerate(zip(mask, values, shifts, strict=True)):
            expected = batch.hold(start + shift @ batch.effects, held, level)
            if settings.misfit:
                pushes = precedents.misfit(batch, expected - start, held | (shift != 0), held)
                expected = batch.hold(expected + batch.spread(pushes), held, level)
            moved = np.where(np.arange(width) < size, expected - start, 0.0)
            new = expected + apart * own + batch.misfit(moved, settings.misfit, rng)
            results[:, :, row] = expected, *(batch.hold(x, held, level) for x in (new, new + noise))
        parts.append(results)
    return np.concatenate(parts, axis=1)

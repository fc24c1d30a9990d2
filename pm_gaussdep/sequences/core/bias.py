"""The bias of plug-in entropies, to first order and by extrapolation in sample size."""

from typing import NamedTuple

import numpy as np

from pm_gaussdep._shared.types import Floats
from pm_gaussdep.sequences.core.counts import Entropies
from pm_gaussdep.sequences.core.tuples import BLOCK_MULTIPLE, Tuples

_PARTS = (1, 2, 3, 4)
#: The most random splits; the error that they leave is measured and allowed for.
_SPLITS = 100
#: The splits are fewer when they would visit more table entries than this.
_ENTRIES = 20_000_000


def first_order(tuples: Tuples) -> Entropies:
    """Return the entropies less their bias of order 1/N under independence.

    Equation 28 counts rN samples for a pooled margin. An event that is in m tuples enters the
    margin m times, so the effective number is (Σm)² / Σm², whatever the overlap and the tracks.
    """
    tally, size = tuples.tally, len(tuples)
    cells, plugin = tally.cells, tally.entropies()
    occupied = (cells.margins(tally.counts / size) > 0).sum(axis=-1)
    samples = float(size)
    if cells.pooled:
        uses = np.zeros(len(tuples.codes))
        for position in range(cells.length):
            uses[position * tuples.lag :][tuples.starts] += 1
        samples = (cells.length * size) ** 2 / float(uses @ uses)
    corrected = Entropies(
        plugin.joint + (cells.size - 1) / (2 * size),
        plugin.margins + (occupied - 1) / (2 * samples),
    )
    # So few tuples occur in a near cycle that the formula would add information, past the ceiling.
    return plugin if corrected.total_correlation > plugin.total_correlation else corrected


class Extrapolation(NamedTuple):
    """Mean total correlation at each sample size, its limit, and the limit's Monte Carlo error."""

    sizes: Floats
    means: Floats
    limit: float
    error: float


def extrapolate(tuples: Tuples, rng: np.random.Generator) -> Extrapolation:
    """Fit a quadratic in 1/N to the whole sample and to its halves, thirds and quarters.

    The parts are random sets of blocks. Single tuples would lose the overlap, which changes the
    bias, and consecutive halves would differ by any drift.
    """
    tally = tuples.tally
    sizes = len(tuples) / np.array(_PARTS)
    if len(tuples) < BLOCK_MULTIPLE:
        return Extrapolation(sizes, np.full(len(sizes), np.nan), np.nan, np.nan)
    table = tally.by(tuples.blocks())
    blocks, cells = table.shape[0], tally.cells
    splits = int(np.clip(_ENTRIES // (sum(_PARTS) * cells.symbols.size), 2, _SPLITS))
    curves = np.full((len(_PARTS), splits), tally.entropies().total_correlation)
    for curve, parts in zip(curves[1:], _PARTS[1:], strict=True):
        part_of = rng.permuted(np.tile(np.arange(blocks) % parts, (splits, 1)), axis=1)
        chosen = (part_of[:, None] == np.arange(parts)[:, None]).reshape(-1, blocks)
        curve[:] = cells.quantities(chosen, table)[:, 0].reshape(splits, parts).mean(axis=1)
    limits = np.polynomial.polynomial.polyfit(_PARTS, curves, 2)[0]
    return Extrapolation(
        sizes, curves.mean(axis=1), limits.mean(), limits.std(ddof=1) / splits**0.5
    )

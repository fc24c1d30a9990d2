"""The bias and the error of plug-in information, and intervals from them. In nats.

Bias is found to first order in 1/N (Miller and Madow's correction), or by extrapolating from parts
of the data. Standard errors come from the delta method, or from a bootstrap over *clusters* of
tuples: the animals, or blocks of one sequence. Equations are numbered as in Lahiri (2011).
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import SFC64, Generator
from scipy import sparse, special

from pm_gaussdep._shared.limits import Limit, check_count
from pm_gaussdep._shared.parallel import run_tasks, spawn_seeds
from pm_gaussdep._shared.types import Floats, RandomSeed
from pm_gaussdep.sequences.entropies import BATCH_CELLS, Cells, Counts, Entropies, ratio
from pm_gaussdep.sequences.tuples import BLOCK_MULTIPLE, Tuples

#: Counts by ``(cluster, cell)``, each with its cells.
type Tables = Sequence[tuple[Cells, sparse.csr_array]]
#: Maps ``(row, cluster)`` weights to a result for each row.
type Statistic = Callable[[Floats], Floats]
#: What to resample, how many draws to make of it, and how many of them in one task.
type Work = tuple[Any, int, int]

#: The extrapolation deals the data into each of these numbers of parts.
_PARTS = (1, 2, 3, 4)
#: The most random splits.
_SPLITS = 100
#: The splits are fewer when they would visit more table entries than this.
_ENTRIES = 20_000_000
#: A longer series is summed in batches before its autocovariance is taken.
_BATCHES = 8192
#: With more animals than this, the bootstrap alone gives a high enough upper limit.
_JACKKNIFE_ANIMALS = 200


class Resampler:
    """The draws, random numbers and workers that the resamplings of one analysis share.

    Neither the tasks nor their seeds depend on the number of workers, and so no result does.
    """

    def __init__(self, draws: int, seed: RandomSeed, n_jobs: int | None, progressbar: bool) -> None:
        self.draws = check_count("draws", draws, 2, Limit.RESAMPLES)
        # Shuffles need 64 raw bits at a time, which not every user's generator gives.
        self.rng = Generator(SFC64(spawn_seeds(seed, 1)[0]))
        self.n_jobs, self.progressbar = n_jobs, progressbar

    def run(self, function: Callable[..., Floats], work: Iterable[Work], what: str) -> Floats:
        """Return ``function(subject, rng, draws)`` for each piece of work, joined along the draws.

        The draws of each subject are made ``step`` at a time, each step with its own generator.
        """
        steps = [
            (subject, min(step, draws - done))
            for subject, draws, step in work
            for done in range(0, draws, step)
        ]
        rngs = self.rng.spawn(len(steps))
        tasks = [(subject, rng, draws) for (subject, draws), rng in zip(steps, rngs, strict=True)]
        found = run_tasks(
            function, tasks, n_jobs=self.n_jobs, progressbar=self.progressbar, description=what
        )
        return np.concatenate(found)

    def bootstrap(self, statistic: Statistic, clusters: int, step: int) -> tuple[Floats, Floats]:
        """Return a statistic of each resample of the clusters, ``step`` resamples to a task.

        The jackknife's values follow: of all clusters, and then without each, unless they are many.
        """
        work = [(statistic, self.draws, max(step, 1))]
        left_out = 1 - np.eye((clusters + 1) * (clusters <= _JACKKNIFE_ANIMALS), clusters, -1)
        return self.run(partial(_replicate, clusters), work, "Bootstrap"), statistic(left_out)


def _replicate(clusters: int, statistic: Statistic, rng: Generator, draws: int) -> Floats:
    """Weight each cluster by how often it is drawn with replacement."""
    copies = rng.multinomial(clusters, np.full(clusters, 1 / clusters), draws)
    return statistic(copies.astype(float))


def first_order(tuples: Tuples) -> Entropies:
    """Return the entropies less their bias of order 1/N under independence.

    Equation 28 counts rN samples for a pooled margin. An event that is in m tuples enters the
    margin m times, so the effective number is (Σm)² / Σm², whatever the overlap and the tracks.
    """
    cells, plugin, size = tuples.counts.cells, tuples.counts.entropies(), len(tuples)
    samples = float(size)
    if cells.pooled:
        uses = np.zeros(len(tuples.codes))
        for position in range(cells.length):
            uses[position * tuples.lag :][tuples.starts] += 1
        samples = (cells.length * size) ** 2 / float(uses @ uses)
    corrected = Entropies(
        plugin.joint + (cells.size - 1) / (2 * size),
        plugin.margins + (tuples.states_used - 1) / (2 * samples),
    )
    # So few tuples occur in a near cycle that the formula would add information, past the ceiling.
    return plugin if corrected.total_correlation > plugin.total_correlation else corrected


def extrapolate(tuples: Tuples, rng: Generator) -> tuple[pd.Series, float]:
    """Fit a quadratic in 1/N to the whole sample and to its halves, thirds and quarters.

    Returns the mean total correlation at each size, and the limit. The parts are random sets of
    blocks. Single tuples would lose the overlap, which changes the bias, and consecutive halves
    would differ by any drift.
    """
    counts, sizes = tuples.counts, pd.Index(len(tuples) / np.array(_PARTS), name="n_tuples")
    if len(tuples) < BLOCK_MULTIPLE:
        return pd.Series(np.nan, sizes), np.nan
    table = counts.by(tuples.blocks())
    blocks, cells = table.shape[0], counts.cells
    splits = int(np.clip(_ENTRIES // (sum(_PARTS) * cells.symbols.size), 2, _SPLITS))
    curves = np.full((len(_PARTS), splits), counts.entropies().total_correlation)
    for curve, parts in zip(curves[1:], _PARTS[1:], strict=True):
        part_of = rng.permuted(np.tile(np.arange(blocks) % parts, (splits, 1)), axis=1)
        chosen = (part_of[:, None] == np.arange(parts)[:, None]).reshape(-1, blocks)
        curve[:] = cells.quantities(chosen, table)[:, 0].reshape(splits, parts).mean(axis=1)
    means = curves.mean(axis=1)
    return pd.Series(means, sizes), np.polynomial.polynomial.polyfit(_PARTS, means, 2)[0]


def influence(counts: Counts) -> Floats:
    """Return N times the derivatives by the counts (equation 31), as ``(quantity, cell)``."""
    cells, found = counts.cells, counts.entropies()
    probabilities = counts.counts / counts.counts.sum()
    margins = np.broadcast_to(cells.margins(probabilities), (cells.length, cells.states))

    def of_margin(position: int) -> Floats:
        return -np.log(margins[position, cells.symbols[position]]) - found.margins[position]

    joint = -np.log(probabilities) - found.joint
    summed = sum(map(of_margin, range(cells.length)), np.zeros(cells.size))
    single = summed / cells.length
    largest = single if cells.pooled else of_margin(int(found.margins.argmax()))
    total = summed - joint
    normalized = ratio(total - found.normalized * (summed - largest), found.ceiling)
    return np.stack([total, normalized, single, joint])


def delta_method(counts: Counts) -> dict[str, Floats]:
    """Return three standard errors of each quantity.

    ``equation_29`` takes the counts as independent, ``multinomial`` takes only the tuples so,
    and ``serial`` allows for correlation between tuples.
    """
    size = len(counts.cell_of)
    probabilities, slopes = counts.counts / size, influence(counts)
    firsts = np.arange(0, size, -(-size // _BATCHES))
    batches = (np.add.reduceat(slope[counts.cell_of], firsts) for slope in slopes)
    return {
        "equation_29": np.sqrt(slopes**2 @ (probabilities * (1 - probabilities)) / size),
        "multinomial": np.sqrt(slopes**2 @ probabilities / size),
        "serial": np.sqrt([variance_of_sum(series) for series in batches]) / size,
    }


def variance_of_sum(series: Floats) -> float:
    """Return the variance of the sum of a centred series, by Geyer's initial monotone sequence."""
    # ArviZ's has a floor that overstates a strongly alternating series' variance 5 to 10 times.
    size = 1 << (2 * len(series)).bit_length()
    products = np.fft.irfft(np.abs(np.fft.rfft(series, size)) ** 2)
    # Over all lags the products of a centred series cancel, so only the first quarter is used.
    pairs = products[: 2 * (len(series) // 8 + 1)].reshape(-1, 2).sum(axis=1)
    return max(float(2 * np.minimum.accumulate(pairs).clip(min=0).sum() - products[0]), 0.0)


def _weighted_quantities(tables: Tables, weights: Floats) -> Floats:
    """Add up the clusters by each row of weights; return ``(row, table, quantity)``."""
    return np.stack([cells.quantities(weights, table) for cells, table in tables], axis=1)


def bootstrap(tables: Tables, resampler: Resampler) -> tuple[Floats, Floats]:
    """Return `Resampler.bootstrap` of all tables together, as ``(draw, table, quantity)``."""
    clusters = tables[0][1].shape[0]
    step = min(BATCH_CELLS // clusters, *(cells.batch_size for cells, _ in tables))
    return resampler.bootstrap(partial(_weighted_quantities, tables), clusters, step)


def bootstrap_error(replicates: Floats, clusters: int) -> Floats:
    """Return the standard error over the first axis, undoing the bootstrap's factor (G - 1)/G."""
    return replicates.std(axis=0, ddof=1) * np.sqrt(clusters / (clusters - 1))


def critical_value(ci_prob: float, degrees: float) -> float:
    """Return the half-width of Student's interval, in standard errors."""
    return float(special.stdtrit(degrees, (1 + ci_prob) / 2))


def root_error(information: float, se: float, *, resampled: bool) -> float:
    """Return the standard error of the square root of an information.

    If the root has error s, resamples of an information of 0 still spread by √2 s², and dividing
    that by a root near 0 would have no bound. The floor gives s there.
    """
    return float(ratio(se, 2 * np.sqrt(max(information, se / 8**0.5 if resampled else 0.0))))


def root_interval(
    information: float, error: float, left_out: Floats, ci_prob: float, degrees: float
) -> Floats:
    """Return an interval for an information from the standard ``error`` of its square root.

    Information is close to a squared correlation, so its error grows with it and the root's
    does not. Part of that correlation is a variance between animals, which a few animals tend to
    understate, and its error with it. The jackknife's values, ``left_out``, measure that part,
    and the upper limit allows for its chi-squared distribution.
    """
    root = np.sqrt(max(information, 0.0))
    below = above = critical_value(ci_prob, degrees) * error
    if len(left_out):
        animals, roots = len(left_out) - 1, np.sqrt(left_out.clip(min=0))
        shortfall = max((animals - 1) * (roots[0] - roots[1:].mean()), 0.0)
        stretch = (animals - 1) / special.chdtri(animals - 1, (1 + ci_prob) / 2)
        above = shortfall + max(above, animals * shortfall * (stretch - 1))
    return np.array([max(root - below, 0.0), root + above]) ** 2

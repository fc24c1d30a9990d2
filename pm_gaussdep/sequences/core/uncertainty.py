"""Standard errors, by the delta method and by the bootstrap, and intervals from them."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse, special

from pm_gaussdep._shared.types import Floats
from pm_gaussdep.sequences.core.counts import BATCH_CELLS, QUANTITIES, Cells, Tally, ratio
from pm_gaussdep.sequences.core.resampling import Resampler
from pm_gaussdep.sequences.core.tuples import Tuples

#: Counts by ``(cluster, cell)``, each with its cells.
type Tables = Sequence[tuple[Cells, sparse.csr_array]]

#: A longer series is summed in batches before its autocovariance is taken.
_BATCHES = 8192
#: Fewer animals than this can agree by chance, so their bootstrap is not trusted alone.
_FEW_ANIMALS = 10
#: With more animals than this, the bootstrap alone gives a high enough upper limit.
_JACKKNIFE_ANIMALS = 200


class Errors:
    """Standard errors of the quantities by ``all`` methods, and the ``method`` and ``se`` in use.

    That is the bootstrap over animals if there are several, and else the serial error.
    """

    def __init__(self, tuples: Tuples, resampler: Resampler) -> None:
        self.tally, animals = tuples.tally, tuples.n_animals
        self.all, self.method = delta_method(self.tally), "serial"
        self.degrees, self.left_out = np.inf, np.empty((0, len(QUANTITIES)))
        if animals > 1:
            tables = [(self.tally.cells, self.tally.by(tuples.animals))]
            self.all["bootstrap"] = bootstrap_error(bootstrap(tables, resampler)[:, 0], animals)
            self.degrees = animals - 1
            self.left_out = weigh(tables, jackknife_weights(animals))[:, 0]
            if animals >= _FEW_ANIMALS or self.all["bootstrap"][0] >= self.all["serial"][0]:
                self.method = "bootstrap"
        self.se = self.all[self.method]

    def intervals(self, estimates: Floats, ci_prob: float) -> Floats:
        """Return ``(quantity, 2)`` intervals about corrected ``estimates``."""
        plugin = self.tally.entropies().quantities()
        half_widths = critical_value(ci_prob, self.degrees) * self.se
        ends = np.c_[estimates - half_widths, estimates + half_widths]
        for row, most in enumerate([self.tally.cells.most_information, 1.0]):
            error = root_error(plugin[row], self.se[row], resampled=self.method == "bootstrap")
            found = root_interval(plugin[row], error, self.left_out[:, row], ci_prob, self.degrees)
            ends[row] = np.minimum(found, max(most, plugin[row])) + estimates[row] - plugin[row]
        return ends


def influence(tally: Tally) -> Floats:
    """Return N times the derivative of each quantity by each cell's count (equation 31)."""
    cells, found = tally.cells, tally.entropies()
    probabilities = tally.counts / tally.counts.sum()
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


def delta_method(tally: Tally) -> dict[str, Floats]:
    """Return three standard errors of each quantity.

    ``equation_29`` takes the counts as independent, ``multinomial`` takes only the tuples so,
    and ``serial`` allows for correlation between tuples.
    """
    size = len(tally.cell_of)
    probabilities, slopes = tally.counts / size, influence(tally)
    firsts = np.arange(0, size, -(-size // _BATCHES))
    batches = (np.add.reduceat(slope[tally.cell_of], firsts) for slope in slopes)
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


def weigh(tables: Tables, weights: Floats) -> Floats:
    """Add up the clusters by each row of weights; return ``(row, table, quantity)``."""
    return np.stack([cells.quantities(weights, table) for cells, table in tables], axis=1)


def bootstrap(tables: Tables, resampler: Resampler) -> Floats:
    """Resample the clusters of all tables together; return ``(draw, table, quantity)``."""
    clusters = tables[0][1].shape[0]
    step = min(BATCH_CELLS // clusters, *(cells.batch_size for cells, _ in tables))
    return resampler.bootstrap(partial(weigh, tables), clusters, step)


def jackknife_weights(animals: int) -> Floats:
    """Return weights that keep all animals, then that leave out each; none if there are many."""
    if animals > _JACKKNIFE_ANIMALS:
        return np.empty((0, animals))
    return 1 - np.eye(animals + 1, animals, -1)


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

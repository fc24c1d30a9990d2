"""Finding curved dependence: which measurements to cut into quantile bins, and into how many.

A column that is cut becomes a category, so each bin has its own means, and perhaps its own
covariance, for the other columns. That shows tuning curves and products. A cut is made only where
it clearly raises the log score, and then has the number of bins with the best penalised score
(Akaike, 1974).
"""

from itertools import combinations

import numpy as np
from scipy.special import chdtri, entr

from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.decomposition.cells import CHUNK, Fit, cell_sums, distinct

#: The numbers of bins that are tried, for one column and for each of two. Coarse bins are unions of
#: the finest, so one pass over the rows serves them all.
_BINS = {1: (3, 4, 6, 8, 12, 16, 24, 48), 2: (3, 4, 6, 12)}
#: A cell has at least this many rows on average, and twice as many if it holds measurements.
_ROWS_PER_CELL = 3
#: The chance that anything is cut in a batch whose dependence is all straight.
_FALSE_CUT = 0.002


def quantile_bins(values: Floats, bins: int) -> Ints:
    """Return bins of equal counts for columns ``(column, row)``. Tied values share their bin."""
    ordered = np.sort(values)
    twice = [
        np.searchsorted(order, own) + np.searchsorted(order, own, "right")
        for order, own in zip(ordered, values, strict=True)
    ]
    return np.array(twice) * bins // (2 * values.shape[1])


def find_cuts(
    values: Floats, members: Ints, cells: Ints, which: Ints, allowed: list[int], inflation: Floats
) -> Ints:
    """Return the bins ``(system, k)`` of each measurement, or 0 where it stays whole.

    The first four arguments are those of `cell_sums`. ``allowed`` lists the positions that may be
    cut, and ``inflation`` says for each system how far dependent rows and ties raise a chi-square.
    """
    cuts, count = np.zeros(members.shape, dtype=np.int64), int(cells.max()) + 1
    rows, tests = values.shape[1], len(members) * len(allowed) * len(_BINS[1])
    most = (
        min(rows / _ROWS_PER_CELL / (1 + (members.shape[1] > 1)), Limit.CATEGORY_CELLS.size) / count
    )
    if not allowed or most < _BINS[1][0] or (count == 1 and members.shape[1] == 1):
        return cuts
    used, at = np.unique(members[:, allowed], return_inverse=True)
    finest = dict(zip(allowed, at.T, strict=True))
    ranks = quantile_bins(values[used], _BINS[1][-1])
    step = CHUNK // (rows + count * _BINS[1][-1] * members.shape[1] ** 2) + 1
    for start in range(0, len(members), step):
        own = np.arange(start, min(start + step, len(members)))
        sums = cell_sums(values, members[own], cells, which[own], count)
        straight, best = np.zeros((2, len(members))), np.zeros(len(members))
        straight[:, own] = _score(sums[..., None], inflation[own])
        for size, options in _BINS.items():
            tried = [bins for bins in options if bins**size <= most]
            for chosen in combinations(allowed, size) if tried and len(own) else ():
                keys, key = distinct(np.column_stack([which, *(finest[k] for k in chosen)])[own])
                codes, fine = cells[keys[:, 0]], options[-1]
                for column in keys.T[1:]:
                    codes = codes * fine + ranks[column] * fine // _BINS[1][-1]
                rest = np.delete(members[own], chosen, axis=1)
                sums = cell_sums(values, rest, codes, key, count * fine**size)
                merged = _merge(sums.reshape(*sums.shape[:3], count, *[fine] * size), tried, size)
                scores = _score(merged, np.repeat(inflation[own], len(tried)))
                gain, added = scores.reshape(2, len(own), -1) - straight[:, own, None]
                ratio = 2 * gain + added  # of likelihoods: a chi-square, if nothing is curved
                clear = ratio > chdtri(np.maximum(added, 1), _FALSE_CUT / tests)
                penalised = (ratio / 2 - added) * clear
                won = penalised.max(axis=1) > best[own]
                best[own[won]], bins = penalised.max(axis=1)[won], penalised.argmax(axis=1)[won]
                cuts[own[won]] = np.outer(np.take(tried, bins), np.isin(range(len(cuts.T)), chosen))
            own = own[best[own] > 0]  # two columns are cut only where one has helped
    return cuts


def _merge(sums: Floats, tried: list[int], size: int) -> Floats:
    """Give each system a copy for each number of bins, on the last ``size`` axes, padded with 0."""
    fine = sums.shape[-1]
    joins = np.eye(max(tried))[np.outer(tried, range(fine)) // fine][:, None]
    if size == 2:
        merged = joins.mT @ sums[:, :, :, None] @ joins
    else:
        merged = (
            (sums.reshape(-1, fine) @ np.hstack(joins[:, 0]))
            .reshape(*sums.shape[:4], len(tried), -1)
            .swapaxes(3, 4)
        )
    return merged.reshape(*sums.shape[:2], -1, *merged.shape[4:])


def _score(sums: Floats, inflation: Floats) -> Floats:
    """Return the unbiased nats by which a model beats independence, and its parameters.

    ``sums`` is ``(k + 1, k + 1, system, cell, *bins)``, of standardised measurements.
    """
    counts, width = sums[0, 0], len(sums) - 1
    rows, axes = counts[0].sum(), set(range(1, counts.ndim))
    margins = [counts.sum(axis=tuple(axes - {axis})) for axis in axes]
    flat = counts.reshape(len(counts), -1)
    score = rows * (sum(entr(own / rows).sum(axis=1) for own in margins) - entr(flat / rows).sum(1))
    seen = np.array([np.count_nonzero(own, axis=1) for own in margins])
    parameters = seen.prod(axis=0) - 1.0 - (seen - 1).sum(axis=0)
    score -= parameters / 2
    if width:
        fit = Fit.of(sums.reshape(*sums.shape[:3], -1, 1))
        gain, added = np.squeeze(fit.gain_apart(), axis=-1)
        apart = (gain + added / 2) / inflation > added
        score += gain * apart - rows * fit.volume()
        parameters += (np.count_nonzero(flat, axis=1) - 1) * width + added * apart
        parameters += width * (width - 1) / 2
    return np.array([(score + parameters / 2) / inflation - parameters / 2, parameters])

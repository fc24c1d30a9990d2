"""Transforms of the columns of a table."""

import numpy as np
from scipy.special import ndtr, ndtri

from pm_gaussdep._shared.linalg import centre
from pm_gaussdep._shared.types import Floats, Ints

#: The search for a mixture ends when no mean moves by this much, or when the classes lie this far
#: apart, in standard deviations.
_SETTLED, _FAR, _MOST_ROUNDS = 1e-3, 12, 200


def normal_scores(values: Floats) -> Floats:
    """Replace each column by the normal quantiles of its ranks; tied values share their mean."""
    quantiles = ndtri(np.arange(1, len(values) + 1) / (len(values) + 1))
    scores, columns = np.empty(values.shape), np.ascontiguousarray(values.T)
    order = columns.argsort()
    np.put_along_axis(scores.T, order, quantiles, axis=1)
    for index in np.flatnonzero((np.diff(np.take_along_axis(columns, order, 1)) == 0).any(axis=1)):
        _, level, counts = np.unique(columns[index], return_inverse=True, return_counts=True)
        scores[:, index] = (np.add.reduceat(quantiles, np.cumsum(counts) - counts) / counts)[level]
    return scores


def standardise(values: Floats) -> tuple[Floats, Floats]:
    """Return columns of mean 0 and variance 1 (or 0, if constant), and their former scales."""
    centred = centre(values)[1]
    scale = np.sqrt(np.mean(centred**2, axis=0))
    return centred / np.where(scale > 0, scale, 1), scale


def even_rows(values: Floats) -> Floats:
    """Bring rows to one length: a linear relation is kept, and outliers cannot fake one."""
    spread = np.abs(values - np.median(values, axis=0))
    unit = np.nanmedian(np.where(spread > 0, spread, np.nan), axis=0)
    rows = (values - values[(spread / unit).max(axis=1).argmin()]) / unit
    rows /= np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1)
    return rows / np.linalg.norm(rows, axis=0)


def mixture_scores(values: Floats, codes: Ints) -> Floats:
    """Replace each column by the quantiles of its ranks in a mixture of one normal for each class.

    Plain normal scores would squeeze the gap between classes that are far apart. The means of the
    mixture are those of the scores, so the two are found in turn.
    """
    counts, levels = np.bincount(codes), np.arange(1, len(values) + 1) / (len(values) + 1)
    normal, scores = ndtri(levels), np.empty(values.shape)
    for index, column in enumerate(values.T):
        _, level, ties = np.unique(column, return_inverse=True, return_counts=True)
        quantiles, means = normal, np.zeros(len(counts))
        for _ in range(_MOST_ROUNDS):
            own = (np.add.reduceat(quantiles, np.cumsum(ties) - ties) / ties)[level]
            before, means = means, np.bincount(codes, own) / counts
            spread = np.sqrt(np.square(own - means[codes]).sum() / (len(own) - len(counts)))
            means = (means - means[0]) / max(spread, 1e-300)
            if np.abs(means - before).max() < _SETTLED or np.ptp(means) > _FAR * len(counts):
                break
            grid = np.linspace(means.min() - 6, means.max() + 6, 200)
            below = ndtr(grid[:, None] - means) @ counts / len(own)
            quantiles = np.interp(normal, ndtri(below.clip(1e-15, 1 - 1e-15)), grid)
        scores[:, index] = own
    return scores

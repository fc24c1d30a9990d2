"""Transforms of the columns of a table."""

import numpy as np
from scipy.special import ndtri

from pm_gaussdep._shared.linalg import centre
from pm_gaussdep._shared.types import Floats


def normal_scores(values: Floats) -> Floats:
    """Replace each column by the normal quantiles of its ranks; tied values share their mean."""
    quantiles = ndtri(np.arange(1, len(values) + 1) / (len(values) + 1))
    scores = np.empty(values.shape)
    for index, column in enumerate(values.T):
        _, level, counts = np.unique(column, return_inverse=True, return_counts=True)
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

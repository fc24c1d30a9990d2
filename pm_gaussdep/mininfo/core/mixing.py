"""How long the inner chain takes to forget where it was."""

import numpy as np
from scipy import fft

from pm_gaussdep._shared.types import Floats

#: Directions with less than this share of the largest variance are rounding error.
_FLAT = 1e-12


def covariance(draws: Floats) -> Floats:
    """Return the covariance of the columns of ``draws``, always as a matrix."""
    centred = draws - draws.mean(axis=0)
    return centred.T @ centred / max(len(draws) - 1, 1)


def whitener(matrix: Floats) -> Floats:
    """Return W with WᵀMW = I over the directions in which M is not 0, whatever the units."""
    scale = np.sqrt(np.diag(matrix))
    scale = np.where(scale > 0, scale, np.inf)
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    keep = values > _FLAT * max(values[-1], 1.0)
    return vectors[:, keep] / np.sqrt(values[keep]) / scale[:, None]


def integrated_times(series: Floats) -> Floats:
    """Return each column's integrated autocorrelation time, at least 1.

    This is Geyer's (1992) initial monotone sequence estimate. ArviZ's takes 8 to 45 times as long.
    """
    length = len(series)
    size = fft.next_fast_len(2 * length, real=True)
    spectrum = np.abs(fft.rfft(series - series.mean(axis=0), size, axis=0)) ** 2
    lags = fft.irfft(spectrum, size, axis=0)[: length - length % 2]
    correlation = lags / np.where(lags[0] > 0, lags[0], np.inf)
    pairs = np.minimum.accumulate(correlation[::2] + correlation[1::2], axis=0)
    return np.maximum(2 * pairs.clip(min=0).sum(axis=0) - 1, 1.0)


def autocorrelation_times(trace: Floats) -> tuple[float, float]:
    """Return the longest autocorrelation time of any combination of columns, and a typical one.

    Correlated statistics can each mix fast while their difference crawls. The slowest combination
    is chosen on each half of the trace and timed on the other, so that noise is not mistaken
    for it.
    """
    white = whitener(covariance(trace))
    if white.shape[1] == 0:
        return 1.0, 1.0
    series = (trace - trace.mean(axis=0)) @ white
    times = integrated_times(np.column_stack([series, trace]))
    longest, typical = times.max(), times[: series.shape[1]].mean()
    if series.shape[1] > 1:
        lag = max(int(longest / 3), 1)
        halves = np.array_split(series, 2)
        slowest = []
        for chosen_on, timed_on in (halves, halves[::-1]):
            lagged = chosen_on[lag:].T @ chosen_on[:-lag]
            slowest.append(timed_on @ np.linalg.eigh(lagged + lagged.T)[1][:, -1])
        longest = max(longest, integrated_times(np.concatenate(slowest)[:, None])[0])
    return float(longest), float(typical)

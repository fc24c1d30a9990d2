"""What time alone does to series: trends, the response that trials share, and their own levels.

Two series that follow the same *course* seem to drive each other. A measurement's mean can be
subtracted. The shares of categories and the size of a measurement's noise cannot, so the rows are
sorted into *stages*, within which no two courses go together.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import legvander

from pm_gaussdep._shared.groups import Tracks
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep._shared.units import FEWEST, RUN, Units, autocorrelation_time

#: The most terms in a trend, and the most stages.
_MOST_TERMS, _MOST_STAGES = 20, 40


class Course:
    """What time does to any series that has the ``kept`` rows of some tracks.

    That is polynomials in time, and what the trials share at each step: the mean of ten or more,
    or else another polynomial. Each trial, and each track, has its own mean too, if those of some
    ``values`` vary far more than memory explains. Where a mean cannot be told from memory, removing
    it would bias the rest (Nickell, 1981). If no trials are named, the tracks stand for them.
    """

    def __init__(self, values: Floats, tracks: Tracks, kept: Flags) -> None:
        named = tracks.group if tracks.group.any() else tracks.track
        _, starts, trial = np.unique(named, return_index=True, return_inverse=True)
        clock = np.arange(len(trial)) if tracks.clock is None else tracks.clock
        step, time, track = clock - clock[starts][trial], np.flatnonzero(kept), tracks.track[kept]
        # With √rows / 4 terms in all, the polynomials' own bias stays well under the noise.
        terms, ends = np.sqrt(len(time)) / 4, np.flatnonzero(np.diff(track)) + 1
        parts = np.split(time, ends if len(ends) < terms else ends[:0])
        self.bases = [_polynomials(own, terms * len(own) / len(time)) for own in parts]
        self.means, self.shared = list[Ints](), np.empty((len(time), 0))
        if len(starts) >= FEWEST:
            _, code, trials = np.unique(step, return_inverse=True, return_counts=True)
            self.means.append(np.where(trials[code] >= FEWEST, code, -1)[kept])
        elif len(starts) > 1:
            shared = _polynomials(step[kept], terms)
            axes, lengths, _ = np.linalg.svd(shared - self(shared.T).T, full_matrices=False)
            self.shared = axes[:, lengths > 1e-6]
        self._try_means(values, trial[kept])
        if track[-1] >= len(starts):
            self._try_means(values, track)

    def _try_means(self, values: Floats, codes: Ints) -> None:
        """Give each of these runs of rows its own mean, if the means vary beyond their memory."""
        whole = (values - self(values)).var(axis=1)
        self.means.append(codes)
        within = (left := values - self(values)).var(axis=1)
        # Memory alone makes the means vary, by this share of the variance about them.
        share = autocorrelation_time(left.T) * len(np.unique(codes)) / len(codes)
        if RUN * share > 1 or (whole <= within * (1 + RUN * share)).all():
            self.means.pop()

    def __call__(self, values: Floats) -> Floats:
        """Return the course of each series ``(series, row)``."""
        left = values.T
        for codes in 2 * self.means:  # uneven tracks need a second pass
            left = Units(pd.factorize(codes)[0], "groups").centred(left)
        parts = np.split(left, np.cumsum([*map(len, self.bases)])[:-1])
        fits = [basis @ (basis.T @ own) for basis, own in zip(self.bases, parts, strict=True)]
        return values - (left - np.vstack(fits) - self.shared @ (self.shared.T @ left)).T


def _polynomials(time: Ints, terms: float) -> Floats:
    """Return orthonormal columns for about so many powers of time, with the constant at least."""
    scaled = (2 * time - time.min() - time.max()) / max(np.ptp(time), 1)
    return np.linalg.qr(legvander(scaled, int(np.clip(terms, 1, _MOST_TERMS)) - 1))[0]


def stages(courses: Sequence[Floats], now: Ints, lags: int) -> Ints:
    """Return the stage of the rows ``now``, from each series' courses ``(feature, row)``.

    The features are standardised. A stage is halved for as long as the course of one series, and
    the past course of another, have a covariance within stages of over one standard error. It is
    cut along one of the two alone, since a cut along their sum would make them go together.
    """
    owner, stacked = np.repeat(range(len(courses)), [*map(len, courses)]), np.vstack(courses)
    both = [stacked[:, now].T, np.hstack([stacked[:, now - k].T for k in range(1, lags + 1)])]
    stage, others = np.zeros(len(now), dtype=np.int64), owner[:, None] != np.tile(owner, lags)
    for count in range(1, _MOST_STAGES):
        present, past = map(Units(stage, "groups").centred, both)
        shared = present.T @ past * others
        i, j = np.unravel_index(np.abs(shared).argmax(), shared.shape)
        if shared[i, j] ** 2 < len(now):
            break
        inside = stage == np.bincount(stage, present[:, i] * past[:, j] * shared[i, j]).argmax()
        wider = max(present[:, i], past[:, j], key=lambda own: own[inside].var())
        stage[inside & (wider > 0)] = count
    return stage

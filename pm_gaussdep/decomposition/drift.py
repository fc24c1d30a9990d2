"""What time alone does to series: trends, the response that trials share, and their own levels.

Two series that follow the same *course* seem to drive each other. A measurement's mean can be
subtracted. The shares of categories and the size of a measurement's noise cannot, so the rows are
sorted into *stages*, within which no two courses go together.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import legvander

from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep._shared.units import FEWEST, RUN, Units, autocorrelation_time

#: The most terms in a trend, and the most stages.
_MOST_TERMS, _MOST_STAGES = 20, 40


class Course:
    """What time does to any series that has the ``kept`` rows of some tracks.

    That is polynomials in time, and the mean at each step that ten or more tracks reach. Each
    track has its own mean too, if those of some ``values`` vary far more than memory explains.
    Where a mean cannot be told from memory, removing it would bias the rest (Nickell, 1981).
    """

    def __init__(self, values: Floats, track: Ints, kept: Flags) -> None:
        _, starts, track, lengths = np.unique(track, True, True, True)
        step, self.means = np.arange(len(track)) - starts[track], []
        if len(lengths) >= FEWEST:
            self.means.append(step.clip(max=np.sort(lengths)[-FEWEST])[kept])
        # With √rows / 4 terms in all, the polynomials' own bias stays well under the noise.
        time, track, terms = np.flatnonzero(kept), track[kept], np.sqrt(kept.sum()) / 4
        ends = np.flatnonzero(np.diff(track)) + 1
        self.bases = []
        for own in np.split(time, ends if len(ends) < terms else ends[:0]):
            degree = int(np.clip(terms * len(own) / len(time), 1, _MOST_TERMS)) - 1
            scaled = (2 * own - own[0] - own[-1]) / max(np.ptp(own), 1)
            self.bases.append(np.linalg.qr(legvander(scaled, degree))[0])
        whole = (values - self(values)).var(axis=1)
        self.means.append(track)
        within = (left := values - self(values)).var(axis=1)
        # Memory alone makes the tracks' means vary, by this share of the variance within them.
        share = autocorrelation_time(left.T) * (len(ends) + 1) / len(time)
        if RUN * share > 1 or (whole <= within * (1 + RUN * share)).all():
            self.means.pop()

    def __call__(self, values: Floats) -> Floats:
        """Return the course of each series ``(series, row)``."""
        left = values.T
        for codes in 2 * self.means:  # uneven tracks need a second pass
            left = Units(pd.factorize(codes)[0], "groups").centred(left)
        parts = np.split(left, np.cumsum([*map(len, self.bases)])[:-1])
        fits = [basis @ (basis.T @ own) for basis, own in zip(self.bases, parts, strict=True)]
        return values - (left - np.vstack(fits)).T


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

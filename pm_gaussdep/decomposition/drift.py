"""What time alone does to series: slow trends, and the response that trials share.

Two series that follow the same *course* seem to drive each other. A measurement's mean can be
subtracted. The shares of categories and the size of a measurement's noise cannot, so the rows are
sorted into *stages*, within which no two courses go together.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import legvander

from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep._shared.units import FEWEST, Units

#: The most terms in a trend, and the most stages.
_MOST_TERMS, _MOST_STAGES = 20, 40


def course(values: Floats, track: Ints) -> Floats:
    """Return the mean of many equal tracks, plus polynomials in time, for ``(series, row)``.

    The polynomials have √rows / 4 terms in all, which keeps the bias that they cause (Nickell,
    1981) well under the noise. Each track has its own, if there is a term for each.
    """
    lengths, evoked = np.unique(track, return_counts=True)[1], np.zeros((len(values), 1))
    if len(lengths) >= FEWEST and not np.ptp(lengths):
        evoked = np.tile(values.reshape(len(values), len(lengths), -1).mean(axis=1), len(lengths))
    terms, found = np.sqrt(len(track)) / 4, []
    ends = np.cumsum(lengths)[:-1] if len(lengths) <= terms else lengths[:0]
    for part in np.split(values - evoked, ends, axis=1):
        degree = int(np.clip(terms * part.shape[1] / len(track), 1, _MOST_TERMS)) - 1
        basis = np.linalg.qr(legvander(np.linspace(-1, 1, part.shape[1]), degree))[0]
        found.append(part @ basis @ basis.T)
    return evoked + np.hstack(found)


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

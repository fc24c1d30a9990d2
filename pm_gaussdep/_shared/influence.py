"""Finding a row that a Gaussian fit cannot have produced, and that moves the fit by itself."""

from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from pm_gaussdep._shared.types import Floats

#: The chance that any row of Gaussian data is reported, over all the regressions of one call.
FALSE_ALARM = 0.002
#: A row is reported only if leaving it out moves an estimate by this many standard errors, so
#: that the mild outliers of a long real table, which change nothing, pass in silence.
LEAST_SHIFT = 2.0
#: Rounding decides the result once a row leaves less than this share of a spread to the others.
_ROUNDING = 1e-12


class Influence(NamedTuple):
    """What one row does to a regression."""

    row: int
    #: How far it lies from the fit of the other rows, in their standard deviations.
    distance: float
    #: How far it moves a slope or a variance, in standard errors.
    shift: float
    #: The chance that any row of this regression would lie so far.
    p_value: float


def _least_share(dof: float) -> float:
    """Return the share of some direction's spread that a row needs for a shift of LEAST_SHIFT."""
    return float(LEAST_SHIFT / (LEAST_SHIFT + np.sqrt(max(dof, 0))))


def most_influential(
    scores: Floats, responses: int, dof: float, leverage: Floats | float, tests: int = 1
) -> Influence | None:
    """Return the row that most distorts a regression, if any does beyond doubt.

    ``scores`` holds centred predictors and then responses, made orthonormal in that order, as by
    a QR factorisation. ``dof`` is the residual degrees of freedom, ``leverage`` each row's
    leverage on whatever was removed by centring, and ``tests`` how many regressions share the
    false alarms. Wilks' lambda for leaving out one row has a beta distribution for any
    predictors, so a row that an intervention sent far away is no outlier while it fits.
    """
    if dof <= responses:
        return None
    predictors = scores.shape[1] - responses
    squares = np.einsum("ij,ij->i", scores, scores)
    rows = np.flatnonzero(squares > _least_share(dof) * (1 - leverage))
    if not len(rows):
        return None
    own = np.square(scores[rows, predictors:]).sum(axis=1)
    free = 1 - np.broadcast_to(leverage, len(scores))[rows] - squares[rows] + own
    wilks = np.where(free > _ROUNDING, 1 - own / np.maximum(free, _ROUNDING), 1.0)
    wilks = wilks.clip(_ROUNDING, 1)
    p_values = len(scores) * betainc((dof - responses) / 2, responses / 2, wilks)
    if p_values.min() * tests >= FALSE_ALARM:
        return None
    squared = (dof - 1) * (1 / wilks - 1)
    slope = np.sqrt(squared * (1 / free.clip(_ROUNDING, 1) - 1))
    shifts = np.maximum(squared / np.sqrt(2 * dof), slope) * (p_values * tests < FALSE_ALARM)
    at = int(np.argmax(shifts))
    if shifts[at] < LEAST_SHIFT:
        return None
    return Influence(int(rows[at]), squared[at] ** 0.5, shifts[at], p_values[at])


def most_influential_cell(
    standard: Floats, dof: float, leverage: Floats | float
) -> tuple[int, Influence] | None:
    """Do the same for centred columns of variance 1, one at a time; also return the column."""
    farthest = max(standard.max(), -standard.min())  # many times faster than by column
    if farthest**2 / len(standard) <= _least_share(dof) * (1 - np.max(leverage)):
        return None
    column = int(np.argmax(np.maximum(standard.max(axis=0), -standard.min(axis=0))))
    scores = standard[:, [column]] / np.sqrt(len(standard))
    found = most_influential(scores, 1, dof, leverage, tests=standard.shape[1])
    return None if found is None else (column, found)

"""Rows that a Gaussian fit cannot have produced: one that moves the fit, and piles of ties."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from pm_gaussdep._shared.errors import DataWarning, warn
from pm_gaussdep._shared.labels import join_labels, plain
from pm_gaussdep._shared.types import Flags, Floats

#: The chance that any row of Gaussian data is reported, over all the regressions of one call.
FALSE_ALARM = 0.002
#: A row is reported only if leaving it out moves an estimate by this many standard errors, so
#: that the mild outliers of a long real table, which change nothing, pass in silence.
LEAST_SHIFT = 2.0
#: Rounding decides the result once a row leaves less than this share of a spread to the others.
_ROUNDING = 1e-12
#: The rows searched for a value that recurs. More would cost as much as a small fit.
_SEARCHED = 2048
#: A value stands out if it occurs this often, plus as many times the count of the value of this
#: rank. Rounding makes all central values recur alike, and so raises the bar.
_RECURS = 5
#: With fewer distinct values than this a column is a code, and all of them recur.
_FEWEST_VALUES = 10
#: Tied rows matter once they are this share of the rows, wherever their value lies.
_TIED_SHARE = 0.1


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


def name_row(index: Sequence[Hashable], row: int) -> str:
    """Return a row's label, with its position if that differs."""
    label = plain(index[row])
    return f"row {label!r}" + ("" if label == row else f" (position {row})")


def warn_of_influence(
    found: Influence, index: Sequence[Hashable], columns: Sequence[Hashable]
) -> None:
    """Name a row that decides a fit, and the ``columns`` in which it stands out."""
    warn(
        f"One row decides this result: {name_row(index, found.row)} lies {found.distance:,.0f} "
        f"standard deviations from what the other rows imply for {join_labels(columns)}, and "
        f"moves an estimate by {found.shift:,.0f} standard errors. If it is a total, a slip or a "
        "code for a missing value, drop or correct it. If it is real, the data are not Gaussian: "
        "transform them, or compare fits without it.",
        DataWarning,
    )


def warn_of_constant_cells(
    values: Floats, is_set: Flags, index: Sequence[Hashable], labels: Sequence[Hashable]
) -> None:
    """Name a measurement that has exactly one value in many rows where it was not set."""
    remedy = (
        "They are not marked as set. If they are an intervention, mark them in do; a "
        "condition under two names is a common cause. If the value is a detection limit or a code "
        "for a missing cell, the estimates for this node are biased."
    )
    step = -(-len(values) // _SEARCHED)
    ordered = np.sort(np.where(is_set[::step], np.nan, values[::step]).T.copy(), axis=1)
    recurs = ordered[:, _RECURS - 1 :] == ordered[:, : 1 - _RECURS]
    for column in np.flatnonzero(recurs.any(axis=1)).tolist():
        free = ordered[column][~np.isnan(ordered[column])]
        levels, counts = np.unique(free, return_counts=True)
        if len(levels) < _FEWEST_VALUES or counts.max() < _RECURS * (1 + np.sort(counts)[-_RECURS]):
            continue
        level = levels[counts.argmax()]
        rest = free[free != level]
        share, distance = counts.max() / len(free), (level - rest.mean()) / rest.std()
        if share < _TIED_SHARE and share * distance**2 < LEAST_SHIFT * np.sqrt(2 / len(values)):
            continue
        rows = np.flatnonzero((values[:, column] == level) & ~is_set[:, column]).tolist()
        warn(
            f"{plain(labels[column])!r} is exactly {level:g} in {len(rows):,} rows (rows "
            f"{join_labels((index[row] for row in rows), 5)}), which a Gaussian measurement never "
            f"is. {remedy}",
            DataWarning,
        )
        return

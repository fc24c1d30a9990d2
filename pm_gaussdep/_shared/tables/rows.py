"""Rows that are not observations of the model: totals, matrices, and unmarked interventions."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import DataError, DataWarning, warn
from pm_gaussdep._shared.influence import LEAST_SHIFT, Influence
from pm_gaussdep._shared.labels import join_labels, plain
from pm_gaussdep._shared.types import Flags, Floats

#: A printed total agrees with the sum to this share of the absolute values summed.
_PRINTED = 0.01
#: The rows searched for a value that recurs. More would cost as much as a small fit.
_SEARCHED = 2048
#: A value stands out if it occurs this often, plus as many times the count of the value of this
#: rank. Rounding makes all central values recur alike, and so raises the bar.
_RECURS = 5
#: With fewer distinct values than this a column is a code, and all of them recur.
_FEWEST_VALUES = 10
#: Tied rows matter once they are this share of the rows, wherever their value lies.
_TIED_SHARE = 0.1


def refuse_covariance(frame: pd.DataFrame) -> None:
    """Refuse a covariance or correlation matrix, whole or as a triangle, given as observations."""
    if len(frame) < 2 or frame.shape[1] - len(frame) not in (0, 1):  # 1 for a column of labels
        return
    numbers = frame.select_dtypes("number", exclude=["complex", "timedelta"])
    if numbers.shape[1] != len(frame):
        return
    labelled = frame.index.is_unique and set(frame.index) == set(numbers.columns)
    if labelled:
        numbers = numbers.iloc[frame.index.get_indexer(numbers.columns)]
    matrix = numbers.to_numpy(dtype=float, na_value=0.0)
    if not np.isfinite(matrix).all() or (np.diag(matrix) <= 0).any():
        return
    scale = np.sqrt(np.diag(matrix))
    corr = matrix / scale / scale[:, None]
    triangle = not np.triu(corr, 1).any() or not np.tril(corr, -1).any()
    named = labelled and not isinstance(frame.index, pd.RangeIndex)
    shaped = (triangle or np.allclose(corr, corr.T)) and np.abs(corr).max() < 1 + 1e-6
    if shaped and (named or len(frame) > 2):
        raise DataError(
            "This is a covariance or correlation matrix, not a table of observations. Give the "
            "rows that it was computed from. To decompose the matrix itself, pass it to gd.pid."
        )


def is_total(values: Floats, row: int) -> bool:
    """Tell whether a row holds the sum of the others."""
    others = np.delete(values, row, axis=0)
    gaps = np.abs(values[row] - np.nansum(others, axis=0))
    return bool(np.nanmax(gaps / np.nansum(np.abs(others), axis=0).clip(1e-300)) < _PRINTED)


def name_row(index: Sequence[Hashable], row: int) -> str:
    """Return a row's label, with its position if that differs."""
    label = plain(index[row])
    return f"row {label!r}" + ("" if label == row else f" (position {row})")


def warn_of_influence(
    found: Influence, values: Floats, index: Sequence[Hashable], columns: Sequence[Hashable]
) -> None:
    """Name a row that decides a fit. ``found.row`` counts in ``values``, the data as given.

    ``columns`` are those in which the row stands out.
    """
    cause = (
        "It holds the sum of the other rows, as a spreadsheet's total does. Drop it."
        if is_total(values, found.row)
        else "If it is a subtotal, a slip or a code for a missing value, drop or correct it. If "
        "it is real, the data are not Gaussian: transform them, or compare fits without it."
    )
    warn(
        f"One row decides this result: {name_row(index, found.row)} lies {found.distance:,.0f} "
        f"standard deviations from what the other rows imply for {join_labels(columns)}, and "
        f"moves an estimate by {found.shift:,.0f} standard errors. {cause}",
        DataWarning,
    )


def warn_of_constant_cells(
    values: Floats, is_set: Flags | None, index: Sequence[Hashable], labels: Sequence[Hashable]
) -> None:
    """Name a measurement that has exactly one value in many rows where it was not set.

    ``is_set`` is ``None`` for a model that knows no interventions.
    """
    plain_table = is_set is None
    is_set = np.zeros(values.shape, dtype=bool) if is_set is None else is_set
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
        if plain_table:
            warn(
                f"{plain(labels[column])!r} is exactly {level:g} in {len(rows):,} rows (rows "
                f"{join_labels((index[row] for row in rows), 5)}), which a Gaussian column never "
                "is. If that is an intervention or a code for a missing cell, drop those rows. If "
                "it is a detection limit, pass copula=True.",
                DataWarning,
            )
            return
        warn(
            f"{plain(labels[column])!r} is exactly {level:g} in {len(rows):,} rows that are not "
            f"marked as set (rows {join_labels((index[row] for row in rows), 5)}), which a "
            "Gaussian node never is. If they are an intervention, mark them in do; a condition "
            "under two names is a common cause. If the value is a detection limit or a code for "
            "a missing cell, the estimates for this node are biased.",
            DataWarning,
        )
        return

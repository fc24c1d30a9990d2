"""Rows in time order: lagged columns, and how much less autocorrelated rows tell than others.

Series are centred arrays ``(..., row, column)``, and ``trials`` numbers their rows. Rows of
different trials are taken to be independent. An *inflation* is the factor by which autocorrelation
raises a variance (Bartlett, 1946), and so divides the number of rows.
"""

from collections.abc import Hashable, Mapping, Sequence, Sized

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pm_gaussdep._shared.containers import read_observations
from pm_gaussdep._shared.errors import DataError, ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import as_labels, join_labels, repeated
from pm_gaussdep._shared.lags import lag_name, lagged_columns, read_series, with_lags
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.types import Floats, GroupsLike, Ints, TableLike
from pm_gaussdep.decomposition.atoms import Sizes, block_slices

_SHORTEST_WINDOW = 5
#: The chance that independent rows are taken for autocorrelated.
_FALSE_ALARM = 1e-4
#: Autocorrelation matters when it adds this share to the variance of a correlation.
_MATTERS = 0.2
#: The chance that a lag with no autocorrelation stands out, and so lengthens the window.
_STANDS_OUT = 0.01
#: The estimated factor on a bias is noisy, and is kept above this so that it stays positive.
_LEAST_BIAS = 0.25


def lag_table(
    data: TableLike, lags: Mapping[Hashable, int | Sequence[int]], *, groups: GroupsLike = None
) -> pd.DataFrame:
    """Add earlier or later values of columns to a table, without crossing a trial boundary.

    Parameters
    ----------
    data : table
        Rows one step apart within each trial. [Dates](practical.md#dates) in the index or in a
        column give their order and their gaps. Without dates, the rows must be in time order.
    lags : dict
        From a column to one lag or several. Lag 2 of ``"x"`` adds the column ``"x[t-2]"``, and
        lag -1 adds ``"x[t+1]"``.
    groups : label, list of labels, or vector, optional
        The trial of each row. Trials follow one another, or take turns row by row.

    Returns
    -------
    DataFrame
        Every column of ``data`` and the new ones. The rows at the ends of each trial that lack a
        lagged value are left out, as are those whose lags cross a gap. The others keep their
        index, and come oldest first.

    Raises
    ------
    LimitError
        Past the [limits](limits.md) on new cells and new columns.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> data = {"trial": [1, 1, 1, 2, 2], "x": [10, 11, 12, 20, 21]}
    >>> gd.lag_table(data, {"x": 1}, groups="trial")
       trial   x  x[t-1]
    1      1  11      10
    2      1  12      11
    4      2  21      20
    """
    table = read_observations(data)
    if not isinstance(lags, Mapping) or not lags:
        raise ModelError(f"lags must map columns to lags, as in {{'x': [1, 2]}}, not {lags!r}.")
    table.positions(lags)
    count = sum(len(some) if isinstance(some, Sized) else 1 for some in lags.values())
    Limit.LAGS.check(count, "Use fewer columns or lags.")
    asked = [(label, lag) for label, some in lags.items() for lag in as_labels(some)]
    wanted = [(label, lag) for label, lag in asked if isinstance(lag, int)]
    if not wanted or len(wanted) < len(asked):
        raise ModelError(f"Lags must be whole numbers of rows, not {lags!r}.")
    if twice := repeated([*table.labels, *(lag_name(*pair) for pair in wanted)]):
        raise ModelError(f"The table would have {join_labels(twice)} twice. Ask for a lag once.")

    tracks, steps = read_series(table, groups), [0, *(lag for _, lag in wanted)]
    now = with_lags(tracks.track, max(steps), -min(steps))
    rows, added = lagged_columns(table, wanted, tracks.rows, tracks.track, now)
    return pd.concat([table.to_frame().iloc[rows], added], axis=1)


def lagged_rows(series: Floats, trials: Ints, lag: int) -> tuple[Floats, Floats]:
    """Return the rows that are ``lag`` apart within a trial: the later, then the earlier."""
    later, earlier = series[..., lag:, :], series[..., :-lag, :]
    if not trials[-1]:
        return later, earlier
    inside = trials[lag:] == trials[:-lag]
    return later[..., inside, :], earlier[..., inside, :]


def _longest_lag(trials: Ints) -> int:
    return min(int(np.bincount(trials).max()) - 1, len(trials) // 4)


def _autocorrelation(series: Floats, trials: Ints, lag: int) -> tuple[Floats, int]:
    """Return each column's autocorrelation, for columns of variance 1, and the pairs behind it."""
    later, earlier = lagged_rows(series, trials, lag)
    return np.einsum("ij,ij->j", later, earlier) / len(later), len(later)


def autocorrelated_columns(series: Floats, trials: Ints) -> tuple[Ints, Floats]:
    """Return the columns whose autocorrelation is certain and matters, with its largest values."""
    lags = range(1, min(_SHORTEST_WINDOW, _longest_lag(trials)) + 1)
    found = [_autocorrelation(series, trials, lag) for lag in lags]
    if not found:
        return np.array([], dtype=int), np.array([])
    values, pairs = np.array([f[0] for f in found]), np.array([[f[1]] for f in found])
    certain = (np.abs(values) * np.sqrt(pairs) > -ndtri(_FALSE_ALARM / 2 / values.size)).any(axis=0)
    matters = 2 * (values**2 * pairs).sum(axis=0) / len(series) > _MATTERS
    columns = np.flatnonzero(certain & matters)
    return columns, values[np.abs(values).argmax(axis=0)[columns], columns]


def memory(series: Floats, trials: Ints) -> int:
    """Return a number of lags that holds the autocorrelation: twice the last that stands out."""
    longest, last, lag = _longest_lag(trials), 0, 0
    variance = np.ones(series.shape[1])
    limit = -ndtri(_STANDS_OUT / series.shape[1])
    while lag < min(max(2 * last, _SHORTEST_WINDOW), longest):
        lag += 1
        values, pairs = _autocorrelation(series, trials, lag)
        if (values**2 > limit**2 * variance / pairs).any():
            last = lag
        variance += 2 * values**2
    return lag


def inflation(series: Floats, trials: Ints, sizes: Sizes, lags: int) -> tuple[Floats, Floats]:
    """Return the factors by which autocorrelation raises the variance and the three biases.

    Each log-determinant is to first order a quadratic form of the whitened rows, whose matrix
    projects onto its variables, and Isserlis' theorem gives the moments of such forms.
    """
    rows = series.shape[-2]
    factor = np.linalg.cholesky(series.mT @ series / rows)
    white = series @ np.linalg.inv(factor).mT

    def projection(*blocks: slice) -> Floats:
        basis = np.linalg.qr(np.concatenate([factor[..., b, :] for b in blocks], axis=-2).mT)[0]
        return basis @ basis.mT

    def trace(left: Floats, right: Floats) -> Floats:
        return np.einsum("...ij,...ji->...", left, right)

    first, second, target = block_slices(sizes)
    sources = [(first,), (second,), (first, second)]
    # Axes: the source, the target, or both together; then which of the three informations.
    spaces = np.array(
        [
            [projection(*source) for source in sources],
            [projection(target)] * 3,
            [projection(*source, target) for source in sources],
        ]
    )
    forms = spaces[0] + spaces[1] - spaces[2]
    forms = np.concatenate([forms, forms - np.roll(forms, 1, axis=0)])  # and their differences
    variance, bias = np.zeros(forms.shape[:-2]), np.zeros(spaces.shape[1:-2])
    for lag in range(1, lags + 1):
        later, earlier = lagged_rows(white, trials, lag)
        weight = 2 * later.shape[-2] / rows
        moment = later.mT @ earlier / later.shape[-2]
        variance += weight * trace(forms @ moment, forms @ moment.mT)
        seen = spaces @ moment
        totals = np.trace(seen, axis1=-2, axis2=-1)
        deficit = totals**2 + trace(seen, seen) + 2 * totals  # the last term is from centring
        bias += weight * (deficit[2] - deficit[0] - deficit[1]) / 2
    correlations = np.array([sizes[0], sizes[1], sizes[0] + sizes[1]]) * sizes[2]
    bias = np.maximum(1 + np.moveaxis(bias, 0, -1) / correlations, _LEAST_BIAS)
    variance = 1 + (variance / (trace(forms, forms) + 1e-20)).max(axis=0)
    return np.maximum(np.maximum(variance, bias.max(axis=-1)), 1.0), bias


def mean_inflation(series: Floats, trials: Ints) -> tuple[float, bool]:
    """Return the largest factor on the variance of a column's mean, and whether it is certain."""
    spread = series.std(axis=0)
    if not (spread > 1e-9).any():
        return 1.0, False
    series = series[:, spread > 1e-9] / spread[spread > 1e-9]
    found = [_autocorrelation(series, trials, lag + 1) for lag in range(memory(series, trials))]
    if not found:
        return 1.0, False
    total = float(np.sum([values * pairs for values, pairs in found], axis=0).max())
    certain = total / np.sqrt(sum(pairs for _, pairs in found)) > -ndtri(_FALSE_ALARM / len(spread))
    return max(1 + 2 * total / len(series), 1.0), bool(certain)


def class_inflation(within: Floats, indicators: Floats, trials: Ints) -> float:
    """Return the largest factor on the variance of a class's mean, or of a variance within them."""
    totals = np.zeros((within.shape[1], indicators.shape[1] + 1))
    for lag in range(1, memory(within, trials) + 1):
        own, pairs = _autocorrelation(within, trials, lag)
        others = np.outer(own, _autocorrelation(indicators, trials, lag)[0])
        totals += np.column_stack([own**2 - 1 / pairs, others]) * pairs / len(within)
    return max(1 + 2 * float(totals.max()), 1.0)


def warn_of_autocorrelation(where: str, remedy: str = "") -> None:
    """Say in which columns the rows are autocorrelated, and what to do."""
    remedy = remedy or (
        "Pass autocorrelation='correct' if the rows are in time order (with groups= for "
        "trials), or autocorrelation='ignore' if they are independent and merely sorted."
    )
    warn(
        f"The rows are autocorrelated in {where}. Taking them as independent overstates "
        f"the information and understates its uncertainty. {remedy}",
        ReliabilityWarning,
    )


def check_effective_rows(dof: float, labels: Sequence[Hashable]) -> None:
    """Refuse columns whose autocorrelation leaves them too few degrees of freedom."""
    if dof < len(labels) + 2:
        raise DataError(
            f"The rows are so autocorrelated that they are worth {dof + 1:.1f} independent ones, "
            f"too few for the {len(labels)} columns {join_labels(labels)}. Remove slow trends "
            "(by filtering, differencing or covariates=), or use fewer columns."
        )

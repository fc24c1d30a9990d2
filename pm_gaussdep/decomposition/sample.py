"""The columns of a batch of systems, as scores and codes, and the independent units of their rows.

A `Sample` holds each column once, however many systems share it, whether the batch is one table,
the pairs of a scan or the time points of a recording. Arrays of columns are ``(column, row)``.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pm_gaussdep._shared import influence
from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.groups import read_groups, read_trials
from pm_gaussdep._shared.labels import join_labels, label_index
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.linalg import centre, find_determined, refuse_collinear
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep._shared.units import FEWEST, Units
from pm_gaussdep.decomposition import factors as la
from pm_gaussdep.decomposition.cells import Fit, cell_sums, distinct
from pm_gaussdep.decomposition.curves import straighten
from pm_gaussdep.decomposition.roles import Systems

AS_NUMBERS = "To read a column as amounts, convert it with .astype(float)."
#: A column is determined by others when they leave less than this share of its variance.
#: It is far enough above rounding to catch a sum that was stored as float32.
DETERMINED = 1e-12
#: Numbers with more values than this, once the rare ones are pooled, are always measurements.
MOST_LEVELS = 16
#: A series must be worth this many independent rows.
_FEWEST_EFFECTIVE = 6
#: Memory is sought in at most this many columns, evenly spread over the batch.
_WATCHED = 256


@dataclass(frozen=True)
class Sample:
    """The rows in use, arranged trial after trial.

    Attributes
    ----------
    members
        Of shape ``(system, column)``: the covariates, the two sources and the target.
    sizes
        The number of columns in each of those four blocks.
    values
        Standardised scores or numbers. A category has the indicator of its commonest level.
    scale
        The standard deviations that were divided out.
    codes, levels
        Each column as a category, and its number of levels: 0 if it has too many values for that.
    declared
        Whether each column holds text, booleans or categories.
    inflation
        The factor by which dependent rows raise the variance of a correlation.
    """

    labels: list[Hashable]
    members: Ints
    sizes: list[int]
    values: Floats
    scale: Floats
    codes: Ints
    levels: Ints
    declared: Flags
    trials: Ints
    units: Units
    inflation: float

    def __post_init__(self) -> None:
        if self.rows / self.inflation < _FEWEST_EFFECTIVE and self.units.kind == "runs":
            raise DataError(
                f"Too few independent units: the rows of {join_labels(self.labels)} are so "
                f"autocorrelated that they are worth {self.rows / self.inflation:.1f}. Remove slow "
                "trends, by filtering or differencing. If the rows are independent and merely "
                "sorted, pass autocorrelation='ignore'."
            )

    @property
    def rows(self) -> int:
        """The number of rows."""
        return len(self.trials)

    def fixed_in_groups(self, columns: Ints) -> bool:
        """Tell whether there are groups, and some columns all have one value in each of them."""
        inside, stores = np.diff(self.trials) == 0, (self.values, self.codes)
        changes = (np.diff(store[columns])[:, inside].any() for store in stores)
        return bool(self.trials[-1]) and not any(changes)

    def names(self, columns: Sequence[int] | Ints) -> list[Hashable]:
        """Return the labels of some columns."""
        return [self.labels[at] for at in columns]


def standardise(values: Floats) -> tuple[Floats, Floats]:
    """Return columns of mean 0 and variance 1 (or 0, if constant), and their former scales."""
    centred = centre(values.T)[1].T
    scale = np.sqrt(np.vecdot(centred, centred) / values.shape[1])
    centred /= np.where(scale > 0, scale, 1)[:, None]
    return centred, scale


def normal_scores(values: Floats) -> Floats:
    """Replace each column by the normal quantiles of its ranks; tied values share their mean."""
    rows = values.shape[1]
    quantiles, scores = ndtri(np.arange(1, rows + 1) / (rows + 1)), np.empty(values.shape)
    order = values.argsort()
    np.put_along_axis(scores, order, quantiles, axis=1)
    for index in np.flatnonzero((np.diff(np.take_along_axis(values, order, 1)) == 0).any(axis=1)):
        _, level, counts = np.unique(values[index], return_inverse=True, return_counts=True)
        scores[index] = (np.add.reduceat(quantiles, np.cumsum(counts) - counts) / counts)[level]
    return scores


def _pooled_levels(column: Floats) -> Ints:
    """Return codes for the values of a count, in which a rare value joins its neighbour."""
    _, level, counts = np.unique(column, return_inverse=True, return_counts=True)
    least = max(math.sqrt(len(column)) / 4, 2) if len(counts) > 2 else 1
    totals, ends = np.r_[0, np.cumsum(counts)], [0]
    while len(ends) <= MOST_LEVELS + 1 and totals[ends[-1]] + least <= len(column):
        ends.append(int(np.searchsorted(totals, totals[ends[-1]] + least)))
    return np.searchsorted(ends[1:-1], level, side="right")


def arrange(systems: Systems, chosen: Flags | None = None) -> tuple[Table, Ints, Ints]:
    """Return the ``chosen`` rows, trial after trial, with their trials and their positions."""
    table, groups = systems.table, systems.groups
    positions = np.arange(len(table)) if chosen is None else np.flatnonzero(chosen)
    if not len(positions):
        raise DataError("The data have no rows.")
    if chosen is not None and groups is not None:  # other rows may use the same trials again
        codes, names = read_groups(table, groups)
        groups = label_index(names)[codes[chosen]]
    trials = read_trials(table if chosen is None else table.take(positions), groups)
    return table.take(positions[trials.rows]), trials.track, positions[trials.rows]


def read_sample(systems: Systems, chosen: Flags | None = None) -> Sample:
    """Return the checked columns of the systems, in the ``chosen`` rows or in all."""
    table, trials, positions = arrange(systems, chosen)
    sizes, rows = [len(systems.blocks[3]), *systems.sizes], len(trials)
    remedy = "Use the leading principal components of a block, or gd.pid(data.cov()) for estimates."
    Limit.COLUMNS.check(sum(sizes), remedy)
    members, used = pd.factorize(np.roll(systems.columns, sizes[0], axis=1).ravel())
    members, labels = members.reshape(systems.columns.shape), [table.labels[at] for at in used]
    if rows < (needed := max(sum(sizes) + 3, FEWEST)):
        raise DataError(
            f"Too few rows: there are {rows} for the {sum(sizes)} columns "
            f"{join_labels(labels[at] for at in members[0])}, which need at least {needed}. "
            "Use more rows, or fewer columns, such as the leading principal components of a block."
        )
    declared = _declared(systems.table, used, used[members[0, -1]])
    raw, codes = np.empty((len(used), rows)), np.zeros((len(used), rows), dtype=np.int32)
    raw[~declared] = table.numbers([labels[at] for at in np.flatnonzero(~declared)]).T
    for at in np.flatnonzero(declared):  # coded as they first appear, so that no name matters
        raw[at] = codes[at] = pd.factorize(table[labels[at]].categories().codes)[0]
    _refuse_lone_rows(table, labels, codes, [k for k in set(members[:, -1]) if declared[k]])
    some = np.sort(raw[:, :: rows // 512 + 1])
    tied = 2 * np.count_nonzero(np.diff(some), axis=1) < some.shape[1]
    for at in np.flatnonzero(tied & ~declared):
        codes[at] = _pooled_levels(raw[at])
    levels = codes.max(axis=1) + 1
    levels *= declared | (tied & (levels <= MOST_LEVELS))
    ordered = [column.copy() for column in raw if is_sorted(column)]
    for at in np.flatnonzero(declared):
        raw[at] = codes[at] == np.bincount(codes[at]).argmax()

    values, scale = standardise(normal_scores(raw) if systems.copula else raw)
    if systems.copula:
        _refuse_linear(raw, members[(levels[members] == 0).all(axis=1), sizes[0] :], labels)
    elif len(free := np.flatnonzero(levels == 0)) and (
        cell := influence.most_influential_cell(values[free].T, rows - 1, 1 / rows)
    ):
        found = cell[1]._replace(row=int(positions[cell[1].row]))
        influence.warn_of_influence(found, systems.table.index, [labels[free[cell[0]]]])
    if sizes[0] and systems.curves:
        left, origin, members = straighten(values, codes * (levels > 0)[:, None], members, sizes[0])
        if len(left):
            left = standardise(normal_scores(left) if systems.copula else left)[0]
            values, labels = np.vstack([values, left]), [labels[at] for at in origin]
            scale, declared = scale[origin], declared[origin]
            codes, levels = codes[origin], levels[origin]
    units, inflation = find_units(
        values, members, trials, ordered, systems.autocorrelation == "ignore"
    )
    return Sample(
        labels, members, sizes, values, scale, codes, levels, declared, trials, units, inflation
    )


def find_units(
    values: Floats, members: Ints, trials: Ints, ordered: Sequence[Floats], independent: bool
) -> tuple[Units, float]:
    """Return the independent units, and how far they raise the variance of a correlation.

    To first order, an information moves with the products of the target and the other columns.
    Memory is sought in those and in the columns themselves, where it shows sooner. ``ordered``
    holds any column by which the rows are sorted.
    """
    rows, members = len(trials), members[:: members.size // _WATCHED + 1]
    if independent and trials[-1] + 1 < FEWEST:
        return Units(np.arange(rows), "rows"), 1.0
    ends = np.broadcast_arrays(members[:, :-1], members[:, -1:])
    left, right = distinct(np.reshape(ends, (2, -1)).T)[0].T
    watched = values[np.r_[left, np.unique(members)]]
    watched[: len(left)] *= values[right]
    units = Units.find(watched.T, trials, ordered)
    if units.kind == "rows":
        return units, 1.0
    products = standardise(watched[: len(left)])[0].T
    return units, max(float(np.diag(units.covariance(products)).mean()) / rows, 1.0)


def is_sorted(column: Floats) -> bool:
    """Tell whether a column only rises, or only falls."""
    steps = np.diff(column)
    return bool(column[0] != column[-1] and (steps.min() >= 0 or steps.max() <= 0))


def _declared(table: Table, used: Ints, target: int) -> Flags:
    """Tell which columns hold text, booleans or declared categories."""
    # A fraction in the first row clears most columns, which is faster than a look at each. The
    # target is left to that look, since one column of text would spoil the block.
    found, others = np.ones(len(used), dtype=bool), used != target
    if others.any() and (first := table.block(slice(0, 1), used[others])) is not None:
        found[others] = first[0] == np.rint(1.0 * first[0])
    found[found] = [table[table.labels[k]].kind in ("categories", "booleans") for k in used[found]]
    return found


def _refuse_lone_rows(
    table: Table, labels: list[Hashable], codes: Ints, columns: list[int]
) -> None:
    """Refuse a class that has one row, as a spreadsheet's total or a slip does."""
    for at in columns:
        Limit.CLASSES.check(codes[at].max() + 1, "Merge rare classes.", f"in {labels[at]!r}")
        if len(lone := np.flatnonzero(np.bincount(codes[at])[codes[at]] == 1)):
            column = table[labels[at]]
            raise DataError(
                f"The class {join_labels(column.cells.iloc[lone[-1:]])} of {labels[at]!r} has only "
                f"{column.row(lone[-1])}. If it is a spreadsheet's total or a slip, drop or "
                "correct it. If it is real, merge it with another class."
            )


def singular(factors: Floats) -> Ints:
    """Return the systems in whose factor ``(system, k, k)`` a column is determined by others."""
    return np.flatnonzero(~(la.diagonal(factors) ** 2 > DETERMINED).all(axis=1))


def _refuse_linear(raw: Floats, members: Ints, labels: list[Hashable]) -> None:
    """Refuse an exact linear relation, which normal scores would pass off as a close one."""
    values, nothing = np.vstack([np.ones(raw.shape[1]), standardise(raw)[0]]), raw[:1] * 0
    for some in np.array_split(members, members.size * members.shape[1] // 2**20 + 1):
        if not len(some):
            return
        sums = cell_sums(values, some + 1, nothing.astype(int), np.zeros(len(some), dtype=int), 1)
        for own in some[singular(la.cholesky(Fit.of(sums[..., None]).shared)[:, 0, 0])]:
            rows = _even_rows(raw[own].T)
            found = find_determined(la.cholesky(rows.T @ rows), DETERMINED)
            refuse_collinear(found, [labels[at] for at in own])


def _even_rows(values: Floats) -> Floats:
    """Bring rows to one length: a linear relation is kept, and outliers cannot fake one."""
    spread = np.abs(values - np.median(values, axis=0))
    unit = np.nanmedian(np.where(spread > 0, spread, np.nan), axis=0)
    rows = (values - values[(spread / unit).max(axis=1).argmin()]) / unit
    rows /= np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1)
    return rows / np.linalg.norm(rows, axis=0)


def less_covariates(values: Floats, strata: Ints, covariates: Floats) -> Floats:
    """Return columns less a mean for each stratum, and less their regression on the covariates."""
    both = Units(strata, "groups").centred(np.vstack([values, covariates]).T)
    own, design = both[:, : len(values)], both[:, len(values) :]
    return (own - design @ np.linalg.lstsq(design, own)[0]).T

"""The measured columns of a batch of systems: scored, standardised, and less their covariates.

A `Sample` holds each column once, however many systems share it, and so each check is made once,
whether the batch is one table, the pairs of a scan or the time points of a recording.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pm_gaussdep._shared import influence
from pm_gaussdep._shared.errors import DataError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.linalg import centre, find_determined, refuse_collinear, refuse_constant
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.decomposition import factors as la
from pm_gaussdep.decomposition import series
from pm_gaussdep.decomposition.atoms import Sizes

#: A column is determined by others when they leave less than this share of its variance.
#: It is far enough above rounding to catch a sum that was stored as float32.
DETERMINED = 1e-12
#: Excess kurtosis is reported when it matters, and is this many standard errors beyond that.
_KURTOSIS, _STANDARD_ERRORS = 1.5, 8
#: The search for a mixture ends when no mean moves by this much, or when the classes lie this far
#: apart, in standard deviations.
_SETTLED, _FAR, _MOST_ROUNDS = 1e-3, 12, 200


class Rows(NamedTuple):
    """The rows in use, arranged trial after trial."""

    trials: Ints
    positions: Ints  #: of each in the user's table
    index: pd.Index  #: of the user's table


@dataclass(frozen=True)
class Sample:
    """Columns of mean 0 and variance 1, with the covariates regressed out.

    Attributes
    ----------
    values
        Of shape ``(row, column)``.
    members
        Of shape ``(system, k)``: the columns of each system.
    scale
        The standard deviations that were divided out.
    basis
        An orthonormal basis ``(row, covariate)`` of what was regressed out, besides the mean.
    raw
        The measurements as the table has them.
    copula
        Whether ``values`` come from their normal scores.
    """

    rows: Rows
    labels: list[Hashable]
    values: Floats
    members: Ints
    scale: Floats
    basis: Floats
    raw: Floats
    copula: bool

    @property
    def dof(self) -> int:
        """The degrees of freedom of a covariance, were the rows independent."""
        return len(self.values) - 1 - self.basis.shape[1]

    @cached_property
    def by_system(self) -> Floats:
        """The values of each system, as ``(system, k, row)``."""
        return self.values.T[self.members]

    @cached_property
    def scatters(self) -> Floats:
        """The cross-products of each system, as ``(system, k, k)``."""
        return la.cross_products(self.values, self.members)

    def names(self, system: int | np.integer = 0) -> list[Hashable]:
        """Return the labels of one system's columns."""
        return [self.labels[at] for at in self.members[system]]

    def without(self, basis: Floats) -> tuple[Self, list[Hashable]]:
        """Regress out an orthonormal basis; also name the columns of which nothing is left."""
        values, left = standardise(self.values - basis @ (basis.T @ self.values))
        gone = [self.labels[at] for at in np.flatnonzero(left**2 < DETERMINED)]
        basis = np.hstack([self.basis, basis])
        return replace(self, values=values, scale=self.scale * left, basis=basis), gone

    def covariances(self, weights: Floats) -> Floats:
        """Return each system's covariance given the covariates, by weighted least squares.

        Positive ``weights`` of shape ``(weighting, row)`` give ``(weighting, system, k, k)``.
        """
        design, found = np.column_stack([np.ones(len(self.values)), self.basis]), []
        for root in np.sqrt(weights / weights.sum(axis=1, keepdims=True))[..., None]:
            basis, values = np.linalg.qr(root * design)[0], root * self.values
            found.append(la.cross_products(values - basis @ (basis.T @ values), self.members))
        return np.array(found)

    def shuffled_covariances(self, moved: slice, orders: Ints) -> Floats:
        """Return the same with the rows of the ``moved`` columns in each order, ``(order, row)``.

        The residuals move, and the covariates are regressed out of them again (Freedman and Lane,
        1983).
        """
        (systems, size, rows), moving = self.by_system.shape, self.by_system[:, moved]
        if (self.members[:, moved] == self.members[0, moved]).all():  # one block serves them all
            moving = moving[:1]
        block = np.take(moving, orders, axis=-1)  # system, column, order, row
        flat, found = (
            block.reshape(len(block), -1, rows),
            la.zeros((len(orders), systems), size, size),
        )
        found[...] = self.scatters
        again = (flat @ self.basis).reshape(*block.shape[:3], self.basis.shape[1])
        again = again.transpose(2, 0, 1, 3)
        own = found[..., moved, moved] - again @ again.mT
        cross = (flat @ self.by_system.mT).reshape(systems, -1, len(orders), size)
        cross = cross.transpose(2, 0, 1, 3)
        found[..., moved, :], found[..., moved] = cross, cross.mT
        found[..., moved, moved] = own
        return found / rows

    def checked_factors(self, where: str = "") -> Floats:
        """Return the Cholesky factors ``(system, k, k)`` of the correlations, or refuse."""
        factors = la.cholesky(self.scatters / len(self.values))
        for system in _singular(factors):
            kind = "monotone or linear" if self.copula else "linear"
            found = find_determined(factors[system], DETERMINED)
            refuse_collinear(found, self.names(system), kind, where)
        return factors

    def check_raw(self) -> None:
        """Refuse an exact linear relation, which normal scores would pass off as a close one."""
        scatters = la.cross_products(standardise(self.raw)[0], self.members)
        for system in _singular(la.cholesky(scatters / len(self.raw))):
            rows = _even_rows(self.raw[:, self.members[system]])
            factor = la.cholesky(rows.T @ rows)
            refuse_collinear(find_determined(factor, DETERMINED), self.names(system))

    def warn_of_rows(self, factors: Floats | None, tests: int = 1) -> None:
        """Warn of a row that decides the result, or else of a pile of tied values.

        With ``factors``, each system's columns are judged together, and otherwise each column is
        judged alone. ``tests`` samples like this one share the chance of a false alarm.
        """
        values, columns = self.values, np.arange(len(self.labels))
        leverage = 1 / len(values) + np.einsum("ij,ij->i", self.basis, self.basis)
        if factors is None:
            cell = influence.most_influential_cell(values, self.dof, leverage)
            found = cell[1] if cell else None
        else:
            scores = np.linalg.inv(factors * np.sqrt(len(values))) @ self.by_system
            worst = np.einsum("skn,skn->sn", scores, scores).max(axis=1).argmax()
            columns, tests = self.members[worst], tests * len(scores)
            found = influence.most_influential(
                scores[worst].T, len(columns), self.dof, leverage, tests
            )
        _, positions, index = self.rows
        if found:
            far = np.abs(values[found.row, columns])
            named = [self.labels[at] for at in columns[far >= far.max() / 2]]
            influence.warn_of_influence(found._replace(row=int(positions[found.row])), index, named)
        elif not self.copula:
            influence.warn_of_constant_cells(self.raw, None, index[positions], self.labels)

    def warn_of_order(self, sizes: Sizes, remedy: str = "") -> None:
        """Warn if some system is autocorrelated in two of its blocks, which have these sizes.

        A correlation suffers only if both of its sides are autocorrelated, so one is not enough.
        """
        found, values = series.autocorrelated_columns(self.values, self.rows.trials)
        if len(found) < 2:
            return
        blocks = np.add.reduceat(np.isin(self.members, found), np.cumsum([0, *sizes[:-1]]), axis=1)
        if (named := np.isin(found, self.members[np.count_nonzero(blocks, axis=1) > 1])).any():
            where = join_labels(self.labels[at] for at in found[named])
            largest = max(values[named], key=abs)
            series.warn_of_autocorrelation(f"{where} (up to {largest:.2f})", remedy)

    def warn_of_tails(self) -> None:
        """Warn of tails or ties that normal theory cannot bear."""
        excess = np.mean(np.square(np.square(self.values)), axis=0) - 3
        limit = _KURTOSIS + _STANDARD_ERRORS * np.sqrt(24 / len(self.values))
        if heavy := np.flatnonzero(excess > limit).tolist():
            remedy = (
                "Most of their values are tied; gd.pid_test gives p-values that hold all the same."
                if self.copula
                else "Look for outliers, or pass copula=True."
            )
            warn(
                f"The columns {join_labels(self.labels[at] for at in heavy)} are far from normal "
                f"(excess kurtosis up to {excess.max():.1f}), so intervals may be too narrow and "
                f"p-values too small. {remedy}",
                ReliabilityWarning,
            )


def standardise(values: Floats) -> tuple[Floats, Floats]:
    """Return columns of mean 0 and variance 1 (or 0, if constant), and their former scales."""
    centred = centre(values)[1]
    scale = np.sqrt(np.mean(centred**2, axis=0))
    return centred / np.where(scale > 0, scale, 1), scale


def normal_scores(values: Floats) -> Floats:
    """Replace each column by the normal quantiles of its ranks; tied values share their mean."""
    quantiles = ndtri(np.arange(1, len(values) + 1) / (len(values) + 1))
    scores, columns = np.empty(values.shape), np.ascontiguousarray(values.T)
    order = columns.argsort()
    np.put_along_axis(scores.T, order, quantiles, axis=1)
    for index in np.flatnonzero((np.diff(np.take_along_axis(columns, order, 1)) == 0).any(axis=1)):
        _, level, counts = np.unique(columns[index], return_inverse=True, return_counts=True)
        scores[:, index] = (np.add.reduceat(quantiles, np.cumsum(counts) - counts) / counts)[level]
    return scores


def mixture_scores(values: Floats, codes: Ints) -> Floats:
    """Replace each column by the quantiles of its ranks in a mixture of one normal for each class.

    Plain normal scores would squeeze the gap between classes that are far apart. The means of the
    mixture are those of the scores, so the two are found in turn.
    """
    counts, levels = np.bincount(codes), np.arange(1, len(values) + 1) / (len(values) + 1)
    normal, scores = ndtri(levels), np.empty(values.shape)
    for index, column in enumerate(values.T):
        _, level, ties = np.unique(column, return_inverse=True, return_counts=True)
        quantiles, means = normal, np.zeros(len(counts))
        for _ in range(_MOST_ROUNDS):
            own = (np.add.reduceat(quantiles, np.cumsum(ties) - ties) / ties)[level]
            before, means = means, np.bincount(codes, own) / counts
            spread = np.sqrt(np.square(own - means[codes]).sum() / (len(own) - len(counts)))
            means = (means - means[0]) / max(spread, 1e-300)
            if np.abs(means - before).max() < _SETTLED or np.ptp(means) > _FAR * len(counts):
                break
            grid = np.linspace(means.min() - 6, means.max() + 6, 200)
            below = ndtr(grid[:, None] - means) @ counts / len(own)
            quantiles = np.interp(normal, ndtri(below.clip(1e-15, 1 - 1e-15)), grid)
        scores[:, index] = own
    return scores


def read_sample(
    table: Table,
    rows: Rows,
    labels: list[Hashable],
    members: Ints,
    covariates: Sequence[Hashable],
    copula: bool,
    scores: Callable[[Floats], Floats] = normal_scores,
    indicators: Mapping[Hashable, Flags] | None = None,
) -> Sample:
    """Return the checked columns ``labels`` of a table that has been arranged as ``rows`` says.

    A copula replaces them by their ``scores``. Any ``indicators`` then join every system.
    """
    remedy = "Use the leading principal components of a block, or gd.pid(data.cov()) for estimates."
    Limit.COLUMNS.check(members.shape[1], remedy)
    raw, basis = table.numbers(labels), _covariate_basis(table, covariates, copula)
    values = scores(raw) if copula else raw
    if indicators:
        added = np.arange(len(labels), len(labels) + len(indicators))
        values, labels = np.column_stack([values, *indicators.values()]), [*labels, *indicators]
        members = np.column_stack([members, np.tile(added, (len(members), 1))])
    if len(raw) < (needed := members.shape[1] + basis.shape[1] + 3):
        also = f" and the covariates {join_labels(covariates)}" if covariates else ""
        raise DataError(
            f"Too few rows: there are {len(raw)} for the {members.shape[1]} columns "
            f"{join_labels(labels[at] for at in members[0])}{also}, which need at least {needed}. "
            "Use more rows, or fewer columns, such as the leading principal components of a block."
        )
    values, scale = standardise(values)
    refuse_constant([labels[at] for at in np.flatnonzero(scale == 0)])
    sample = Sample(rows, labels, values, members, scale, basis[:, :0], raw, copula)
    sample, gone = sample.without(basis) if covariates else (sample, [])
    if gone:
        raise DataError(
            f"The covariates {join_labels(covariates)} determine {join_labels(gone)} exactly, "
            "and leave nothing to analyse. Drop that column, or the covariate that fixes it."
        )
    return sample


def _covariate_basis(table: Table, labels: Sequence[Hashable], copula: bool) -> Floats:
    """Return an orthonormal basis of the centred covariates, with a mean for each level."""
    if not labels:
        return np.zeros((len(table), 0))
    levelled = [label for label in labels if table[label].kind == "categories"]
    codes = [table[label].categories().codes for label in levelled]
    numbers = table.numbers([label for label in labels if label not in levelled])
    width = numbers.shape[1] + sum(int(code.max()) for code in codes)
    Limit.COVARIATES.check(width, "Merge rare levels.")
    indicators = [code[:, None] == np.arange(1, code.max() + 1) for code in codes]
    design = np.hstack([normal_scores(numbers) if copula else numbers, *indicators])
    basis, strengths, _ = np.linalg.svd(standardise(design)[0], full_matrices=False)
    return basis[:, strengths**2 > DETERMINED * len(table)]


def _singular(factors: Floats) -> Ints:
    return np.flatnonzero(~(la.diagonal(factors) ** 2 > DETERMINED).all(axis=1))


def _even_rows(values: Floats) -> Floats:
    """Bring rows to one length: a linear relation is kept, and outliers cannot fake one."""
    spread = np.abs(values - np.median(values, axis=0))
    unit = np.nanmedian(np.where(spread > 0, spread, np.nan), axis=0)
    rows = (values - values[(spread / unit).max(axis=1).argmin()]) / unit
    rows /= np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1)
    return rows / np.linalg.norm(rows, axis=0)

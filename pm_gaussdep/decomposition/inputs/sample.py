"""From a user's table to checked columns, arranged trial by trial, and their Cholesky factor."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.influence import most_influential, most_influential_cell
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.linalg import find_determined
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.tables.columns import factorize, numeric_matrix
from pm_gaussdep._shared.tables.frames import require_columns
from pm_gaussdep._shared.tables.groups import read_trials
from pm_gaussdep._shared.tables.kinds import kind_of
from pm_gaussdep._shared.tables.rows import (
    warn_of_constant_cells,
    warn_of_influence,
)
from pm_gaussdep._shared.types import Floats, GroupsLike, Ints
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.core.atoms import Sizes
from pm_gaussdep.decomposition.core.transforms import (
    even_rows,
    mixture_scores,
    normal_scores,
    standardise,
)
from pm_gaussdep.decomposition.inputs.routes import Roles

MAX_COLUMNS = 600
MAX_COVARIATES = 2_000
#: A column is determined by others when they leave less than this share of its variance.
#: It is far enough above rounding to catch a sum that was stored as float32.
DETERMINED = 1e-12


@dataclass(frozen=True)
class Columns:
    """Columns of mean 0 and variance 1, with the covariates regressed out, trial after trial."""

    values: Floats
    labels: list[Hashable]
    scale: Floats  #: the standard deviations that were divided out
    covariates: Floats  #: an orthonormal basis of the centred covariates
    trials: Ints
    rows: Ints  #: the position of each row in the table
    given: Floats  #: the numbers as the table has them

    @property
    def dof(self) -> int:
        """The degrees of freedom of their covariance, were the rows independent."""
        return len(self.values) - 1 - self.covariates.shape[1]


@dataclass(frozen=True)
class Sample:
    """The two sources and the target, side by side."""

    columns: Columns
    sizes: list[int]
    factor: Floats  #: of their correlation matrix


def _covariate_basis(frame: pd.DataFrame, labels: Sequence[Hashable], copula: bool) -> Floats:
    if not labels:
        return np.zeros((len(frame), 0))
    require_columns(frame, labels, "covariate")
    levelled = [label for label in labels if kind_of(frame[label]) == "categories"]
    codes = [factorize(frame[label], f"the covariate {label!r}")[0] for label in levelled]
    numbers = numeric_matrix(frame, [label for label in labels if label not in levelled])
    width = numbers.shape[1] + sum(int(code.max()) for code in codes)
    check_limit("covariate columns and levels", width, MAX_COVARIATES, "Merge rare levels.")
    indicators = [code[:, None] == np.arange(1, code.max() + 1) for code in codes]
    design = np.hstack([normal_scores(numbers) if copula else numbers, *indicators])
    basis, strengths, _ = np.linalg.svd(standardise(design)[0], full_matrices=False)
    return basis[:, strengths**2 > DETERMINED * len(frame)]


def read_columns(
    frame: pd.DataFrame,
    labels: list[Hashable],
    together: Sequence[Hashable],
    covariates: list[Hashable],
    copula: bool,
    groups: GroupsLike,
    classes: tuple[Ints, Sequence[Hashable], bool] | None = None,
) -> Columns:
    """Return prepared columns, of which as many as ``together`` will share a covariance.

    ``classes`` appends indicators. It holds each row's class, the names of all classes but the
    first, and whether a copula's scores allow for them.
    """
    values = given = numeric_matrix(frame, labels)
    basis = _covariate_basis(frame, covariates, copula)
    needed = len(together) + basis.shape[1] + 3
    if len(frame) < needed:
        also = f" and the covariates {join_labels(covariates)}" if covariates else ""
        raise DataError(
            f"Too few rows: there are {len(frame)} for the {len(together)} columns "
            f"{join_labels(together)}{also}, which need at least {needed}. Use more rows, or "
            "fewer columns, such as the leading principal components of each block."
        )
    if copula:
        values = (
            mixture_scores(values, classes[0]) if classes and classes[2] else normal_scores(values)
        )
    if classes:
        values = np.hstack([values, classes[0][:, None] == np.arange(1, len(classes[1]) + 1)])
        labels = [*labels, *classes[1]]
    values, scale = standardise(values)
    if flat := [label for label, spread in zip(labels, scale, strict=True) if not spread]:
        raise DataError(f"Constant columns carry no information: {join_labels(flat)}. Drop them.")
    if covariates:
        values, left = standardise(values - basis @ (basis.T @ values))
        if gone := [label for label, s in zip(labels, left, strict=True) if s**2 < DETERMINED]:
            raise DataError(
                f"The covariates {join_labels(covariates)} determine {join_labels(gone)} exactly, "
                "and leave nothing to analyse. Drop that column, or the covariate that fixes it."
            )
        scale = scale * left
    trials = read_trials(frame, groups)
    return Columns(
        values[trials.rows], labels, scale, basis[trials.rows], trials.track, trials.rows, given
    )


def read_sample(roles: Roles, copula: bool, groups: GroupsLike, *, check: bool = True) -> Sample:
    """Return the checked sources and target of a table, all as numbers."""
    frame, labels = roles.frame, [*roles.sources, *roles.blocks[2]]
    check_limit("columns", len(labels), MAX_COLUMNS, "For point estimates, use gd.pid(data.cov()).")
    columns = read_columns(frame, labels, labels, roles.covariates, copula, groups)
    sizes = [len(block) for block in roles.blocks]
    corr = columns.values.T @ columns.values / len(frame)
    factor = checked_factor(corr, labels, sizes, copula)
    if copula:
        check_unscored(columns, sizes)
    if check:
        warn_of_rows(roles, columns, factor, copula)
    return Sample(columns, sizes, factor)


def check_unscored(columns: Columns, sizes: Sizes) -> None:
    """Refuse an exact linear relation, which normal scores would pass off as a close one."""
    rows = even_rows(columns.given)
    checked_factor(rows.T @ rows, columns.labels, sizes, copula=False)


def warn_of_rows(roles: Roles, columns: Columns, factor: Floats | None, copula: bool) -> None:
    """Warn of rows that are no observations. Without a factor, each column is judged alone."""
    values, labels = columns.values, columns.labels
    leverage = 1 / len(values) + np.einsum("ij,ij->i", columns.covariates, columns.covariates)
    if factor is None:
        cell = most_influential_cell(values, columns.dof, leverage)
        found = cell[1] if cell else None
    else:
        whiten = np.linalg.inv(factor * np.sqrt(len(values)))
        found = most_influential(values @ whiten.T, len(labels), columns.dof, leverage)
    if found:
        far = np.abs(values[found.row])
        named = [labels[k] for k in np.flatnonzero(far >= far.max() / 2)]
        index, places = roles.part_of or (roles.frame.index, np.arange(len(values)))
        given = np.full((len(index), len(labels)), np.nan)
        given[places] = columns.given
        found = found._replace(row=int(places[columns.rows[found.row]]))
        warn_of_influence(found, given, index, named)
    elif not copula:
        warn_of_constant_cells(columns.given, None, roles.frame.index, labels)


def checked_factor(corr: Floats, labels: Sequence[Hashable], sizes: Sizes, copula: bool) -> Floats:
    """Return the Cholesky factor of a sample correlation, or say which columns are collinear."""
    factor = la.cholesky(corr)
    if not (found := find_determined(factor, DETERMINED)):
        return factor
    *causes, last = found
    others = join_labels(labels[k] for k in causes)
    kind = "monotone or linear" if copula else "linear"
    if causes[0] < sizes[0] + sizes[1] <= last:
        raise DataError(
            f"The target {labels[last]!r} is collinear with the sources: it is a duplicate or an "
            f"exact {kind} function of {others}, so the information is infinite. Use a target "
            "that was measured separately, or drop one of those columns."
        )
    raise DataError(
        f"Collinear columns: {labels[last]!r} is a duplicate or an exact {kind} function of "
        f"{others}. Drop one of them."
    )

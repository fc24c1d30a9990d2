"""From a table to sources beside a class target, and the checks on that model."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pm_gaussdep._shared.errors import DataError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.linalg import find_determined
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.types import Floats, GroupsLike, Ints
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.core import serial
from pm_gaussdep.decomposition.core.atoms import Sizes
from pm_gaussdep.decomposition.core.mixtures import COARSE, Classes, fit_classes, log_shares_left
from pm_gaussdep.decomposition.core.pvalues import unequal_covariances
from pm_gaussdep.decomposition.core.tables import entropy
from pm_gaussdep.decomposition.core.transforms import standardise
from pm_gaussdep.decomposition.inputs import reliability
from pm_gaussdep.decomposition.inputs.routes import Roles, combine_levels, warn_of_lone_rows
from pm_gaussdep.decomposition.inputs.sample import (
    DETERMINED,
    MAX_COLUMNS,
    Columns,
    Sample,
    check_unscored,
    checked_factor,
    read_columns,
    warn_of_rows,
)

#: What the coverage study spans: the most classes, the widest source, and the fewest rows.
_MOST_CLASSES, _WIDEST, _FEWEST = 8, 5, 50
#: Sources with fewer rows than this for each column fell short in that study.
_PER_COLUMN = 8
#: So did samples shorter than this in which a source left less than this share of the entropy.
_SHORT, _NEARLY_SEPARATE = 100, 0.2
#: So did MMI with fewer classes and rows than these, and two sources that were equally good.
_FEW_CLASSES, _LONG = 5, 500
#: Sources may be equally good, or say nothing, if they are within this many standard errors of it.
_APART = 3
#: Covariances clearly differ if chance gives the difference less often than this, and ignoring it
#: loses this many nats a row, as it does when one variance is 1.8 times the other.
CHANCE, _LOSS = 1e-3, 0.02
#: Covariates matter when they explain this share of a class's indicator, beyond chance.
_EXPLAINED = 0.1


@dataclass(frozen=True)
class ClassColumns:
    """Sources, followed by the indicators of every class but the first."""

    columns: Columns
    within: Columns  #: the sources less their class means
    classes: Classes
    codes: Ints
    names: list[Hashable]


def read_class_columns(
    roles: Roles, together: int, copula: bool, groups: GroupsLike, *, mixture: bool = True
) -> ClassColumns:
    """Return prepared columns, of which ``together`` sources will share a covariance.

    With ``mixture``, a copula's scores are Gaussian within each class, and not over all rows.
    """
    sources, target = roles.sources, roles.blocks[2]
    codes, names = combine_levels(roles.frame, target)
    if len(names) == 1:
        raise DataError(f"The target {join_labels(target)} has the one class {names[0]!r}.")
    tags = [f"{', '.join(map(str, target))}: {name}" for name in names[1:]]
    shared = [*sources[:together], *tags]
    columns = read_columns(
        roles.frame, sources, shared, roles.covariates, copula, groups, (codes, tags, mixture)
    )
    values, indicators = np.split(columns.values, [len(sources)], axis=1)
    basis, strengths, _ = np.linalg.svd(indicators, full_matrices=False)
    if strengths[-1] ** 2 < DETERMINED * len(values):
        raise DataError(
            f"The covariates {join_labels(roles.covariates)} tell some classes of "
            f"{join_labels(target)} apart exactly. Drop the covariate that does."
        )
    residuals, left = standardise(values - basis @ (basis.T @ values))
    if fixed := [label for label, s in zip(sources, left, strict=True) if s**2 < DETERMINED]:
        raise DataError(
            f"The sources {join_labels(fixed)} do not vary within the classes of "
            f"{join_labels(target)}. Drop them, or make every column categorical."
        )
    covariates = np.hstack([columns.covariates, basis])
    within = replace(columns, values=residuals, labels=sources, covariates=covariates)
    classes = Classes(np.bincount(codes).astype(float), columns.scale[len(sources) :], within.dof)
    return ClassColumns(columns, within, classes, codes[columns.rows], names)


def read_class_sample(
    roles: Roles, copula: bool, groups: GroupsLike, *, check: bool = True, mixture: bool = True
) -> tuple[Sample, ClassColumns]:
    """Return the checked sources and class target of a table."""
    width = len(roles.sources)
    check_limit("columns", width, MAX_COLUMNS, "Use the leading principal components of a block.")
    found = read_class_columns(roles, width, copula, groups, mixture=mixture)
    columns, within = found.columns, found.within.values
    sizes = [*map(len, roles.blocks[:2]), len(found.names) - 1]
    corr = columns.values.T @ columns.values / len(within)
    checked_factor(corr[:width, :width], roles.sources, sizes, copula)
    if copula:
        check_unscored(columns, sizes)
    root = factor_within(within.T @ within / len(within), roles.sources)
    if check:
        warn_of_lone_class(found, roles)
        warn_of_rows(roles, found.within, root, copula)
    return Sample(columns, sizes, la.cholesky(corr)), found


def factor_within(corr: Floats, labels: list[Hashable]) -> Floats:
    """Return the factor of the correlations within classes, or say which columns are collinear."""
    root = la.cholesky(corr)
    if tied := find_determined(root, DETERMINED):
        raise DataError(
            f"Collinear columns: within each class, {labels[tied[-1]]!r} is an exact linear "
            f"function of {join_labels(labels[k] for k in tied[:-1])}. Drop one of them."
        )
    return root


def allow_for_order(
    found: ClassColumns, sizes: Sizes, option: str, remedy: str | None = None
) -> Classes:
    """Return the classes with what each row is worth, or warn, as ``autocorrelation`` asks.

    Rows that are merely sorted by class are not autocorrelated about their class means.
    """
    within, columns = found.within, found.columns
    indicators = columns.values[:, len(within.labels) :]
    series = replace(columns, values=np.hstack([within.values, indicators]))
    reliability.check_autocorrelation(series, sizes, option, remedy)
    if option != "correct":
        return found.classes
    worth = 1 / serial.class_inflation(within.values, indicators, within.trials)
    reliability.check_effective_rows(within.dof * worth, within.labels[: sum(sizes[:2])])
    return found.classes._replace(worth=worth)


def warn_of_lone_class(found: ClassColumns, roles: Roles) -> None:
    """Name a row that is a class by itself: it fits its own mean, however wild it is."""
    warn_of_lone_rows(roles, found.codes[None, np.argsort(found.columns.rows)], roles.blocks[2])


def warn_of_covariances(found: ClassColumns, roles: Roles, sets: Ints) -> None:
    """Warn if the classes clearly differ in the covariance of any of these sets of sources."""
    within = found.within
    loss, p_values = unequal_covariances(within.values, found.codes, sets)
    if (clear := np.flatnonzero((p_values * len(sets) < CHANCE) & (loss > _LOSS))).size:
        worst = clear[loss[clear].argmax()]
        warn(
            f"The covariances of {join_labels(within.labels[k] for k in sets[worst])} clearly "
            f"differ between the classes of {join_labels(roles.blocks[2])}. The estimate gives "
            "them one covariance, so it sees only how their means differ, and its intervals may "
            "miss. Transform the sources, cut them into categories with pd.qcut, or fit a "
            "gd.MinInfoModel with terms of the class and two sources.",
            ReliabilityWarning,
        )


def warn_of_model(found: ClassColumns, roles: Roles, copula: bool, sets: Ints) -> None:
    """Warn of all that intervals rest on: the covariances, the tails, and the covariates."""
    warn_of_covariances(found, roles, sets)
    reliability.warn_if_heavy(found.within, copula)
    warn_of_covariates(found, roles)


def warn_of_covariates(found: ClassColumns, roles: Roles) -> None:
    """Warn if the covariates predict the class."""
    counts = found.classes.counts
    shares, chance = counts[1:] / counts.sum(), found.columns.covariates.shape[1] / counts.sum()
    explained = 1 - found.classes.scale**2 / (shares * (1 - shares))
    if explained.max() > _EXPLAINED + 5 * chance:
        warn(
            f"The covariates {join_labels(roles.covariates)} predict the class. Their effect is "
            "taken out of the sources, but what they say of the class is not taken out of its "
            "entropy, so the result can overstate the conditional information.",
            ReliabilityWarning,
        )


def left_by_sources(factors: Floats, sizes: Sizes, classes: Classes) -> Floats:
    """Return the share of the classes' entropy that each source leaves, as ``(2, system)``."""
    fit, shares = fit_classes(factors, classes), classes.counts / classes.counts.sum()
    return np.exp(log_shares_left(fit.root, fit.gaps, shares, sizes[0], COARSE)[:2])


def warn_if_unverified(
    classes: Classes, sizes: Sizes, measures: Sequence[str], left: Floats
) -> None:
    """Warn where coverage has not been shown, or fell short. See `left_by_sources` for ``left``."""
    count, rows = len(classes.counts), classes.counts.sum() * classes.worth
    fewest = max(_FEWEST, _PER_COLUMN * sum(sizes[:2]))
    if count > _MOST_CLASSES or max(sizes[:2]) > _WIDEST or rows < fewest:
        warn(
            f"{count} classes and sources of {tuple(sizes[:2])} columns with {rows:.0f} "
            f"{'rows' if classes.worth == 1 else 'effective rows'} are outside the range in which "
            f"the intervals were verified: up to {_MOST_CLASSES} classes, sources of up to "
            f"{_WIDEST} columns, and at least {_FEWEST} rows and {_PER_COLUMN} for each column. "
            "They may cover less often than they claim. Use more rows, or fewer classes or "
            "columns.",
            ReliabilityWarning,
        )
    elif rows < _SHORT and left.min() < _NEARLY_SEPARATE:
        warn(
            f"One source nearly separates the classes: it leaves {left.min():.0%} of their "
            f"entropy. With fewer than {_SHORT} independent rows, the intervals may then cover "
            "less often than they claim. Use more rows.",
            ReliabilityWarning,
        )
    elif "mmi" in measures and count < _FEW_CLASSES and rows < _LONG:
        whole = entropy(classes.counts / classes.counts.sum(), 1)
        # The root of a likelihood ratio statistic has a standard error of about 1.
        weaker, stronger = np.sort(np.sqrt(2 * rows * whole * np.maximum(1 - left, 0)), axis=0)
        if ((weaker > _APART) & (stronger - weaker < _APART)).any():
            warn(
                "Two sources may be equally good, and MMI depends on which is the weaker. With "
                f"fewer than {_LONG} independent rows, its intervals for redundancy and synergy "
                "may then be too low. Use more rows, or measure='idep'.",
                ReliabilityWarning,
            )

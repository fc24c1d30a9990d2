"""From a user's table to checked columns, their Cholesky factor and its degrees of freedom."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pm_gaussdep._shared.errors import DataError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.linalg import centre
from pm_gaussdep._shared.options import check_choice, check_limit
from pm_gaussdep._shared.tables.columns import factorize, numeric_matrix
from pm_gaussdep._shared.tables.frames import as_frame, require_columns
from pm_gaussdep._shared.types import Array
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.core import serial as _serial
from pm_gaussdep.decomposition.core.atoms import Sizes
from pm_gaussdep.decomposition.core.calibration import Degrees
from pm_gaussdep.decomposition.inputs.blocks import block_labels, check_blocks, name_blocks
from pm_gaussdep.decomposition.inputs.covariance import find_collinear
from pm_gaussdep.decomposition.lags import trial_numbers

MAX_COLUMNS = 600
MAX_COVARIATES = 2_000
#: A column is determined by others when they leave less than this share of its variance.
#: It is far enough above rounding to catch a sum that was stored as float32.
DETERMINED = 1e-12
#: What the coverage study spans: the widest block, the fewest rows, and the fewest for a column.
_WIDEST, _FEWEST, _PER_COLUMN = 10, 50, 5


@dataclass(frozen=True)
class Columns:
    """Columns of mean 0 and variance 1, with the covariates regressed out."""

    values: Array
    labels: list[Hashable]
    scale: Array  #: the standard deviations that were divided out
    covariates: Array  #: an orthonormal basis of the centred covariates
    trials: Array

    @property
    def dof(self) -> int:
        """The degrees of freedom of their covariance, were the rows independent."""
        return len(self.values) - 1 - self.covariates.shape[1]


@dataclass(frozen=True)
class Sample:
    """The two sources and the target, side by side."""

    columns: Columns
    sizes: list[int]
    factor: Array  #: of their correlation matrix


def normal_scores(values: Array) -> Array:
    """Replace each column by the normal quantiles of its ranks; tied values share their mean."""
    quantiles = ndtri(np.arange(1, len(values) + 1) / (len(values) + 1))
    scores = np.empty(values.shape)
    for index, column in enumerate(values.T):
        _, level, counts = np.unique(column, return_inverse=True, return_counts=True)
        scores[:, index] = (np.add.reduceat(quantiles, np.cumsum(counts) - counts) / counts)[level]
    return scores


def _is_categorical(column: pd.Series) -> bool:
    """Tell levels from numbers, counting numbers that were read as text among the numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if column.dtype.kind in "biufcmM":
        return False
    text = column.dropna().astype(str).str.replace(",", ".")
    return bool(pd.to_numeric(text, errors="coerce").isna().mean() > 0.5)


def _standardise(values: Array) -> tuple[Array, Array]:
    centred = centre(values)[1]
    scale = np.sqrt(np.mean(centred**2, axis=0))
    return centred / np.where(scale > 0, scale, 1), scale


def _covariate_basis(frame: pd.DataFrame, labels: Sequence[Hashable], copula: bool) -> Array:
    if not labels:
        return np.zeros((len(frame), 0))
    require_columns(frame, labels, "covariate")
    levelled = [label for label in labels if _is_categorical(frame[label])]
    codes = [factorize(frame[label], f"the covariate {label!r}")[0] for label in levelled]
    numbers = numeric_matrix(frame, [label for label in labels if label not in levelled])
    width = numbers.shape[1] + sum(int(code.max()) for code in codes)
    check_limit("covariate columns and levels", width, MAX_COVARIATES, "Merge rare levels.")
    indicators = [code[:, None] == np.arange(1, code.max() + 1) for code in codes]
    design = np.hstack([normal_scores(numbers) if copula else numbers, *indicators])
    basis, strengths, _ = np.linalg.svd(_standardise(design)[0], full_matrices=False)
    return basis[:, strengths**2 > DETERMINED * len(frame)]


def read_columns(
    frame: pd.DataFrame,
    labels: list[Hashable],
    together: Sequence[Hashable],
    covariates: list[Hashable],
    copula: bool,
    groups: Any,
) -> Columns:
    """Return prepared columns, of which as many as ``together`` will share a covariance."""
    values = numeric_matrix(frame, labels)
    square = values[frame.index.get_indexer(labels)] if frame.index.equals(frame.columns) else None
    if square is not None and square.any() and np.allclose(square, square.T, atol=0):
        raise DataError("This is a covariance, not a table of observations. Pass it to gd.pid.")
    basis = _covariate_basis(frame, covariates, copula)
    needed = len(together) + basis.shape[1] + 3
    if len(frame) < needed:
        also = f" and the covariates {join_labels(covariates)}" if covariates else ""
        raise DataError(
            f"Too few rows: there are {len(frame)} for the {len(together)} columns "
            f"{join_labels(together)}{also}, which need at least {needed}. Use more rows, or "
            "fewer columns, such as the leading principal components of each block."
        )
    values, scale = _standardise(normal_scores(values) if copula else values)
    if flat := [label for label, spread in zip(labels, scale, strict=True) if not spread]:
        raise DataError(f"Constant columns carry no information: {join_labels(flat)}. Drop them.")
    if covariates:
        values, left = _standardise(values - basis @ (basis.T @ values))
        if gone := [label for label, s in zip(labels, left, strict=True) if s**2 < DETERMINED]:
            raise DataError(
                f"The covariates {join_labels(covariates)} determine {join_labels(gone)} exactly, "
                "and leave nothing to analyse. Drop that column, or the covariate that fixes it."
            )
        scale = scale * left
    return Columns(values, labels, scale, basis, trial_numbers(frame, groups))


def read_sample(
    data: Any, sources: Any, target: Any, covariates: Any, copula: bool, groups: Any
) -> Sample:
    """Return the checked sources and target of a table."""
    frame = as_frame(data)
    named = {**name_blocks(sources, target), "covariates": covariates}
    blocks = {role: block_labels(block, frame.columns.tolist()) for role, block in named.items()}
    check_blocks(blocks, optional="covariates")
    conditions = blocks.pop("covariates")
    labels = [label for block in blocks.values() for label in block]
    check_limit("columns", len(labels), MAX_COLUMNS, "For point estimates, use gd.pid(data.cov()).")
    columns = read_columns(frame, labels, labels, conditions, copula, groups)
    sizes = [len(block) for block in blocks.values()]
    corr = columns.values.T @ columns.values / len(frame)
    factor = checked_factor(corr, labels, sizes, copula)
    if copula:
        _check_before_ranking(numeric_matrix(frame, labels), labels, sizes)
    return Sample(columns, sizes, factor)


def _check_before_ranking(values: Array, labels: Sequence[Hashable], sizes: Sizes) -> None:
    """Refuse an exact linear relation, which normal scores would pass off as a close one.

    Rows are brought to one length, which keeps such a relation and stops outliers from faking it.
    """
    spread = np.abs(values - np.median(values, axis=0))
    unit = np.nanmedian(np.where(spread > 0, spread, np.nan), axis=0)
    rows = (values - values[(spread / unit).max(axis=1).argmin()]) / unit
    rows /= np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1)
    rows /= np.linalg.norm(rows, axis=0)
    checked_factor(rows.T @ rows, labels, sizes, copula=False)


def checked_factor(corr: Array, labels: Sequence[Hashable], sizes: Sizes, copula: bool) -> Array:
    """Return the Cholesky factor of a sample correlation, or say which columns are collinear."""
    factor = la.cholesky(corr)
    if (np.diag(factor) ** 2 > DETERMINED).all():
        return factor
    last, causes, _ = find_collinear(corr, factor, DETERMINED)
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


def check_autocorrelation(
    columns: Columns, sizes: Sizes, option: str, remedy: str | None = None
) -> None:
    """Check the option, and give the warning if it asks for one and the rows deserve it.

    A correlation suffers only if both of its sides are autocorrelated, so one block is not enough.
    """
    if check_choice("autocorrelation", option, ("warn", "correct", "ignore")) != "warn":
        return
    found, values = _serial.autocorrelated_columns(columns.values, columns.trials)
    if len(set(np.repeat(range(len(sizes)), sizes)[found])) > 1:
        remedy = remedy or (
            "Pass autocorrelation='correct' if the rows are in time order (with groups= for "
            "trials), or autocorrelation='ignore' if they are independent and merely sorted."
        )
        warn(
            f"The rows are autocorrelated in {join_labels(columns.labels[k] for k in found)} "
            f"(up to {values[np.abs(values).argmax()]:.2f}). Taking them as independent overstates "
            f"the information and understates its uncertainty. {remedy}",
            ReliabilityWarning,
        )


def degrees_of(sample: Sample, autocorrelation: str) -> Degrees:
    """Return the degrees of freedom of a sample, allowing for autocorrelation if asked to."""
    columns = sample.columns
    check_autocorrelation(columns, sample.sizes, autocorrelation)
    if autocorrelation != "correct":
        return Degrees.independent(columns.dof)
    lags = _serial.memory(columns.values, columns.trials)
    variance, bias = _serial.inflation(columns.values, columns.trials, sample.sizes, lags)
    check_effective_rows(columns.dof / variance, columns.labels)
    return Degrees(float(columns.dof / variance), tuple(columns.dof / bias))


def check_effective_rows(dof: float, labels: Sequence[Hashable]) -> None:
    """Refuse columns whose autocorrelation leaves them too few degrees of freedom."""
    if dof < len(labels) + 2:
        raise DataError(
            f"The rows are so autocorrelated that they are worth {dof + 1:.1f} independent ones, "
            f"too few for the {len(labels)} columns {join_labels(labels)}. Remove slow trends "
            "(by filtering, differencing or covariates=), or use fewer columns."
        )


def warn_if_unverified(columns: Columns, sizes: Sizes, dof: float, copula: bool) -> None:
    """Warn where the coverage of calibrated intervals has not been shown."""
    fewest = max(_FEWEST, _PER_COLUMN * sum(sizes))
    if max(sizes) > _WIDEST or dof + 1 < fewest:
        rows = "rows" if dof + 1 == len(columns.values) else "effective rows"
        warn(
            f"Blocks of {tuple(sizes)} columns with {int(dof + 1)} {rows} are outside the range "
            f"in which the intervals were verified: blocks of up to {_WIDEST} columns, and at "
            f"least {_FEWEST} rows and {_PER_COLUMN} for each column. They may cover less often "
            "than they claim. Use more rows or fewer columns.",
            ReliabilityWarning,
        )
    warn_if_heavy(columns, copula)


def warn_if_heavy(columns: Columns, copula: bool) -> None:
    """Warn of tails or ties that normal theory cannot bear."""
    excess = np.mean(np.square(np.square(columns.values)), axis=0) - 3
    # Far beyond what a normal sample of this size shows, and enough to matter in a large one.
    if heavy := np.flatnonzero(excess > 1.5 + 8 * np.sqrt(24 / len(columns.values))).tolist():
        remedy = (
            "Most of their values are tied; gd.pid_test gives p-values that hold all the same."
            if copula
            else "Look for outliers, or pass copula=True."
        )
        warn(
            f"The columns {join_labels(columns.labels[k] for k in heavy)} are far from normal "
            f"(excess kurtosis up to {excess.max():.1f}), so intervals may be too narrow and "
            f"p-values too small. {remedy}",
            ReliabilityWarning,
        )

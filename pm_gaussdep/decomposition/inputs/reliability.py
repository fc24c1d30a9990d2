"""How far normal theory can be trusted for a sample: its effective size, and the warnings."""

from collections.abc import Hashable, Sequence

import numpy as np

from pm_gaussdep._shared.errors import DataError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.options import check_choice
from pm_gaussdep.decomposition.core import serial
from pm_gaussdep.decomposition.core.atoms import Sizes
from pm_gaussdep.decomposition.core.calibration import Degrees
from pm_gaussdep.decomposition.inputs.sample import Columns, Sample

AUTOCORRELATION = ("warn", "correct", "ignore")
#: What the coverage study spans: the widest block, the fewest rows, and the fewest for a column.
_WIDEST, _FEWEST, _PER_COLUMN = 10, 50, 5
#: Excess kurtosis is reported when it matters, and is this many standard errors beyond that.
_KURTOSIS, _STANDARD_ERRORS = 1.5, 8


def check_autocorrelation(
    columns: Columns, sizes: Sizes, option: str, remedy: str | None = None
) -> None:
    """Check the option, and give the warning if it asks for one and the rows deserve it.

    A correlation suffers only if both of its sides are autocorrelated, so one block is not enough.
    """
    if check_choice("autocorrelation", option, AUTOCORRELATION) != "warn":
        return
    found, values = serial.autocorrelated_columns(columns.values, columns.trials)
    if len(set(np.repeat(range(len(sizes)), sizes)[found])) > 1:
        where = join_labels(columns.labels[k] for k in found)
        warn_of_autocorrelation(f"{where} (up to {values[np.abs(values).argmax()]:.2f})", remedy)


def warn_of_autocorrelation(where: str, remedy: str | None) -> None:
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


def degrees_of(sample: Sample, autocorrelation: str) -> Degrees:
    """Return the degrees of freedom of a sample, allowing for autocorrelation if asked to."""
    columns = sample.columns
    check_autocorrelation(columns, sample.sizes, autocorrelation)
    if autocorrelation != "correct":
        return Degrees.independent(columns.dof)
    lags = serial.memory(columns.values, columns.trials)
    variance, bias = serial.inflation(columns.values, columns.trials, sample.sizes, lags)
    spread = float(columns.dof / variance)
    check_effective_rows(spread, columns.labels)
    return Degrees(spread, tuple(columns.dof / bias))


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
    warn_if_few(columns, sizes, dof)
    warn_if_heavy(columns, copula)


def warn_if_few(columns: Columns, sizes: Sizes, dof: float) -> None:
    """Warn of fewer rows, or wider blocks, than the coverage study has."""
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


def warn_if_heavy(columns: Columns, copula: bool) -> None:
    """Warn of tails or ties that normal theory cannot bear."""
    excess = np.mean(np.square(np.square(columns.values)), axis=0) - 3
    limit = _KURTOSIS + _STANDARD_ERRORS * np.sqrt(24 / len(columns.values))
    if heavy := np.flatnonzero(excess > limit).tolist():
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

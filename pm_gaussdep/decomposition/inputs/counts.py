"""From rows of categories to a table of counts."""

import re
from dataclasses import dataclass

import numpy as np

from pm_gaussdep._shared.errors import DataError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.options import check_choice
from pm_gaussdep._shared.tables.frames import require_columns
from pm_gaussdep._shared.tables.groups import read_trials
from pm_gaussdep._shared.types import Floats, GroupsLike, Ints
from pm_gaussdep.decomposition.core import serial
from pm_gaussdep.decomposition.core.tables import count_cells, pointwise_informations
from pm_gaussdep.decomposition.inputs.reliability import AUTOCORRELATION, warn_of_autocorrelation
from pm_gaussdep.decomposition.inputs.routes import Roles, combine_levels, warn_of_lone_rows

#: What the coverage study spans: the most levels of a block, and the fewest rows.
_MOST_LEVELS, _FEWEST = 8, 50
#: In that study, intervals fell short if a source predicted all the rows but this many.
_EXCEPTIONS = 5
#: Autocorrelation matters when it raises the variance of an information by this factor.
_MATTERS = 1.5


@dataclass(frozen=True)
class Counts:
    """The stratum, the two sources and the target of each row, trial after trial."""

    codes: Ints  #: of shape ``(4, row)``
    table: Floats
    trials: Ints


def read_counts(roles: Roles, groups: GroupsLike, *, check: bool = True) -> Counts:
    """Return the checked categories. The covariates together make the strata."""
    frame, blocks = roles.frame, [roles.covariates, *roles.blocks]
    require_columns(frame, [label for block in blocks for label in block])
    if not len(frame):
        raise DataError("The data have no rows.")
    codes = np.array([combine_levels(frame, block)[0] for block in blocks])
    shape = tuple(codes.max(axis=1) + 1)
    for block, size in zip(roles.blocks, shape[1:], strict=True):
        if size == 1:
            raise DataError(
                f"Constant columns carry no information: {join_labels(block)}. Drop them."
            )
    if check:
        warn_of_lone_rows(roles, codes[1:], [*roles.sources, *roles.blocks[2]])
    trials = read_trials(frame, groups)
    return Counts(codes[:, trials.rows], count_cells(codes, shape), trials.track)


def worth_of_counts(counts: Counts, roles: Roles, option: str, remedy: str | None = None) -> float:
    """Return how many independent rows each row is worth, or warn, as the option asks.

    Lagged columns are in time order beyond doubt, so they are corrected where others give a
    warning, unless the caller has a ``remedy`` of its own.
    """
    if check_choice("autocorrelation", option, AUTOCORRELATION) == "ignore":
        return 1.0
    series = pointwise_informations(counts.table, counts.codes)
    factor, certain = serial.mean_inflation(series, counts.trials)
    lagged = any(re.search(r"\[t-\d+\]$", str(label)) for label in roles.sources)
    if option == "correct" or (certain and lagged and remedy is None):
        return 1 / factor
    if certain and factor > _MATTERS:
        where = join_labels([*roles.sources, *roles.blocks[2]])
        warn_of_autocorrelation(f"{where} (each is worth {1 / factor:.2f} of a row)", remedy)
    return 1.0


def warn_if_sparse(counts: Counts, worth: float) -> None:
    """Warn where the coverage of calibrated intervals has not been shown."""
    strata, *levels = counts.table.shape
    rows = counts.table.sum() * worth
    if max(levels) > _MOST_LEVELS or rows < _FEWEST * strata:
        within = f" in {strata} strata" if strata > 1 else ""
        warn(
            f"A table of {' by '.join(map(str, levels))} levels with {rows:.0f} "
            f"{'rows' if worth == 1 else 'effective rows'}{within} is outside the range in which "
            f"the intervals were verified: up to {_MOST_LEVELS} levels, and at least {_FEWEST} "
            "rows. They may cover less often than they claim. Use more rows, or merge levels.",
            ReliabilityWarning,
        )
    else:
        right = max(counts.table.sum(axis=other).max(axis=-1).sum() for other in (1, 2))
        if (wrong := counts.table.sum() - right) * worth <= _EXCEPTIONS:
            warn(
                f"One source predicts the target in all but {wrong:.0f} of the rows. The small "
                "atoms rest on those few rows, and their intervals may be too low. Use more rows.",
                ReliabilityWarning,
            )

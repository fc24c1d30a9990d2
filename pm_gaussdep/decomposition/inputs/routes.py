"""Which columns play which role, what kind each is, and so which estimator suits them."""

import math
from collections.abc import Hashable, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import DataError, DataWarning, LimitError, ModelError, warn
from pm_gaussdep._shared.labels import as_labels, join_labels
from pm_gaussdep._shared.tables.columns import factorize, numeric_matrix
from pm_gaussdep._shared.tables.frames import as_frame, require_columns
from pm_gaussdep._shared.tables.kinds import (
    MOST_CODES,
    few_values,
    holds_codes,
    holds_text,
    kind_of,
)
from pm_gaussdep._shared.tables.rows import name_row, refuse_covariance
from pm_gaussdep._shared.types import Flags, Ints, LabelsLike, TableLike
from pm_gaussdep.decomposition.inputs.blocks import (
    Blocks,
    Sources,
    block_labels,
    check_blocks,
    listed,
    name_blocks,
)

#: All numbers; a class as the target of numbers; all categories.
type Route = Literal["gaussian", "classes", "categories"]

MAX_CLASSES = 32
MAX_CELLS = 10_000
#: Whole numbers look like codes only if each value occurs this often on average.
_RECURRING = 3


@dataclass(frozen=True)
class Roles:
    """A table, with the columns of the two sources, of the target, and of the covariates."""

    frame: pd.DataFrame
    blocks: list[list[Hashable]]
    covariates: list[Hashable]
    #: If the frame is part of the user's table: that table's index, and the rows that were kept.
    part_of: tuple[pd.Index, Ints] | None = None

    @property
    def sources(self) -> list[Hashable]:
        """The columns of both sources."""
        return [*self.blocks[0], *self.blocks[1]]

    def subset(self, rows: Flags) -> Self:
        """Return the same roles in some of the rows."""
        return replace(self, frame=self.frame[rows], part_of=(self.frame.index, rows.nonzero()[0]))


def read_table(data: TableLike, named: Blocks, *used: object, whole: bool = False) -> pd.DataFrame:
    """Return a table of observations. ``used`` holds other arguments that may name columns."""
    frame = as_frame(data, used=() if whole else (*named.values(), *used))
    refuse_covariance(frame)
    for role, block in named.items():
        for part in (block, *(block[:2] if isinstance(block, list | tuple) else ())):
            if _is_vector(part, frame):
                raise ModelError(
                    f"A vector of {len(frame)} values was given as {role}, where the name of a "
                    "column belongs. Put it in the table, as with data.assign(name=values), and "
                    "pass its name."
                )
    return frame


def _is_vector(block: LabelsLike, frame: pd.DataFrame) -> bool:
    if isinstance(block, str | bytes) or not isinstance(block, Sized):
        return False
    if getattr(block, "ndim", 1) == 0 or len(block) != len(frame) or len(frame) < 4:
        return False
    if len(getattr(block, "shape", ())) > 1:
        return True
    known = frame.columns.tolist()
    names = {k for k in as_labels(np.asarray(block, dtype=object)) if isinstance(k, Hashable)}
    return 2 * len(set(block_labels(names, known)) & set(known)) <= len(frame)


def read_roles(
    data: TableLike,
    sources: Sources,
    target: LabelsLike,
    covariates: LabelsLike,
    *used: object,
    whole: bool = False,
) -> Roles:
    """Find the columns of each role. Unless ``whole``, columns that nothing names stay unread."""
    named = {**name_blocks(sources, target), "covariates": listed(covariates)}
    frame = read_table(data, named, *used, whole=whole)
    blocks = {role: block_labels(block, frame.columns.tolist()) for role, block in named.items()}
    check_blocks(blocks, optional="covariates")
    conditions = blocks.pop("covariates")
    return Roles(frame, list(blocks.values()), conditions)


def combine_levels(frame: pd.DataFrame, labels: Sequence[Hashable]) -> tuple[Ints, list[Hashable]]:
    """Return a code for each combination of levels, and their names.

    Codes follow the order in which the combinations first appear, so no result depends on a name.
    """
    codes, parts = np.zeros(len(frame), dtype=np.int64), []
    for label in labels:
        parts.append(factorize(frame[label], f"the column {label!r}"))
        codes = pd.factorize(codes * len(parts[-1][1]) + parts[-1][0])[0]
    first = np.unique(codes, return_index=True)[1]
    names = [tuple(levels[own[row]] for own, levels in parts) for row in first]
    return codes, [name[0] if len(name) == 1 else name for name in names]


def warn_of_lone_rows(roles: Roles, codes: Ints, labels: Sequence[Hashable]) -> None:
    """Name a row that shares its level with no other, in each of ``codes``: ``(block, row)``."""
    lone = np.flatnonzero(np.all([np.bincount(own)[own] == 1 for own in codes], axis=0))
    if len(lone):
        index, places = roles.part_of or (roles.frame.index, np.arange(len(roles.frame)))
        levels = join_labels(roles.frame[label].iloc[lone[-1]] for label in labels)
        others = f" (other such rows: {len(lone) - 1})" if len(lone) > 1 else ""
        warn(
            f"A category rests on one row: only {name_row(index, int(places[lone[-1]]))} has "
            f"{levels} in {join_labels(labels)}{others}. If it is a spreadsheet's total, a blank "
            "line or a slip, drop or correct it, for it counts as information. If it is real, "
            "merge rare levels.",
            DataWarning,
        )


def is_category(column: pd.Series, *, target: bool = False) -> bool:
    """Tell whether a column holds categories. A target of numbers does if it has two values."""
    if (kind := kind_of(column)) == "numbers":
        return target and len(few_values(column)) == 2 < len(column)
    return kind != "numbers as text" and all(isinstance(c, Hashable) for c in column.to_numpy())


def warn_of_codes(frame: pd.DataFrame, labels: Sequence[Hashable]) -> None:
    """Warn of columns of a few whole numbers, which may be the codes of categories."""
    most = min(MOST_CODES, len(frame) // _RECURRING)
    coded = [k for k in labels if kind_of(frame[k]) == "numbers" and holds_codes(frame[k], most)]
    if coded:
        warn(
            f"Only a few whole numbers occur in {join_labels(coded)}. They are read as amounts, so "
            "their order and spacing matter. If they are codes for categories, pass "
            f"data.astype({{{coded[0]!r}: 'category'}}), or in xarray put words in their place. "
            "If they are counts or ratings, this reading is the right one.",
            DataWarning,
        )


def choose_route(roles: Roles, obstacle: str = "", *, check: bool = True) -> Route:
    """Return the estimator for these kinds of column.

    ``obstacle`` says what in the call, if anything, needs a Gaussian target. Where no estimator
    suits the categories, those that can be read as numbers are, with a warning.
    """
    frame, target = roles.frame, roles.blocks[2]
    labels = [*roles.sources, *target]
    if absent := [label for label in labels if label not in frame.columns]:
        require_columns(frame, absent)
    if misread := [label for label in labels if kind_of(frame[label]) == "numbers as text"]:
        numeric_matrix(frame, misread)
    levelled = [label for label in labels if is_category(frame[label], target=label in target)]
    route: Route = "gaussian"
    if levelled:
        route = "classes" if levelled == target else "categories"
        if error := _objection(roles, levelled, route, obstacle):
            if any(holds_text(frame[label]) for label in levelled):
                raise error
            route = "gaussian"
            if check:
                warn(
                    f"The categories in {join_labels(levelled)} are read as Gaussian numbers, so "
                    "the result depends on their codes, and can exceed their entropy. "
                    f"{error}",
                    DataWarning,
                )
    if check:
        warn_of_codes(frame, [label for label in labels if label not in levelled])
    return route


def _objection(
    roles: Roles, levelled: list[Hashable], route: Route, obstacle: str
) -> DataError | LimitError | ModelError | None:
    """Return why the route cannot be taken, if it cannot."""
    frame, target = roles.frame, roles.blocks[2]
    if route == "categories":
        numbers = [label for label in [*roles.sources, *target] if label not in levelled]
        numbers += [k for k in roles.covariates if k in frame and not is_category(frame[k])]
        if numbers:
            return DataError(mixed_advice(roles, levelled, numbers))
    if obstacle:
        return ModelError(obstacle)
    if route == "classes":
        count, needed = _count_levels(frame, target), len(roles.sources) + 2
        remedy = "Merge rare classes. If the target is a measurement, store it as numbers."
        if count > MAX_CLASSES:
            return LimitError(
                f"Too many classes in {join_labels(target)}: {count:,}, where the limit is "
                f"{MAX_CLASSES}. {remedy}"
            )
        if count + needed > len(frame) >= needed + 2:
            return DataError(f"Too few rows: there are {len(frame)} for {count} classes. {remedy}")
        return None
    require_columns(frame, roles.covariates, "covariate")
    counts = [_count_levels(frame, block) for block in (*roles.blocks, roles.covariates) if block]
    if math.prod(counts) > MAX_CELLS:
        return LimitError(
            f"Too many cells in the table of categories: {' by '.join(map(str, counts))} is "
            f"{math.prod(counts):,}, where the limit is {MAX_CELLS:,}. Merge rare levels."
        )
    return None


def _count_levels(frame: pd.DataFrame, labels: list[Hashable]) -> int:
    return len(frame[labels].dropna().drop_duplicates())


def mixed_advice(roles: Roles, levelled: list[Hashable], numbers: list[Hashable]) -> str:
    """Return the lines that decompose a mix of categories and numbers."""
    first, second, target = (block[0] if len(block) == 1 else block for block in roles.blocks)
    columns = [*roles.sources, *roles.blocks[2], *roles.covariates]
    given = f", given={roles.covariates!r}" if roles.covariates else ""
    return (
        f"This mix of categories ({join_labels(levelled)}) and numbers ({join_labels(numbers)}) "
        "needs a minimum information model, unless the numbers are codes: then convert them with "
        ".astype('category'). Otherwise write:\n\n"
        f'statistics = gd.Statistics(data, "pairs", columns={columns!r})\n'
        "with pm.Model(coords=statistics.coords):\n"
        '    theta = pm.Normal("theta", 0, 2 * statistics.scale, dims="term")\n'
        '    gd.MinInfo("table", theta, statistics, observed=data)\n'
        "    idata = pm.sample()\n"
        "model = gd.MinInfoModel.from_posterior(statistics, idata)\n"
        f"atoms = gd.pid(model, sources={(first, second)!r}, target={target!r}{given})"
    )


def gaussian_only(measures: Sequence[str], has_prior: bool = False) -> str:
    """Return the obstacle that these options put in the way of a target of categories."""
    if "broja" in measures:
        return "BROJA has no estimator for categories; measure='idep' and 'mmi' have one."
    if has_prior:
        return "prior_cov needs a Gaussian target; leave it out to treat categories as such."
    return ""

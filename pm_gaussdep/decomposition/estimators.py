"""Informations from the rows of a table, by the estimator that suits the kinds of its columns.

======================  =====================  ====================================
Sources and target      Estimator              Weighted sums over rows
======================  =====================  ====================================
Numbers                 `GaussianEstimator`    Covariances
Numbers, and a class    `ClassEstimator`       Covariances with the class indicators
Categories              `CountEstimator`       Counts in the cells of a table
======================  =====================  ====================================

Each serves a batch of `Systems`, so that a table, a recording, a scan and a test take one path:
`read_systems`, `choose_estimator`, and then `read_estimators`.
"""

import math
import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Protocol, Self

import numpy as np
import pandas as pd

from pm_gaussdep._shared.column import Categories, Column
from pm_gaussdep._shared.errors import (
    DataError,
    DataWarning,
    Held,
    ModelError,
    ReliabilityWarning,
    held_warnings,
    warn,
)
from pm_gaussdep._shared.groups import read_groups, read_trials
from pm_gaussdep._shared.influence import name_row
from pm_gaussdep._shared.labels import join_labels, label_index
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.linalg import refuse_constant
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import Flags, Floats, GroupsLike, Ints, LabelsLike, TableLike
from pm_gaussdep.decomposition import factors as la
from pm_gaussdep.decomposition import mixtures, series
from pm_gaussdep.decomposition.atoms import Informations, block_slices, informations, residuals
from pm_gaussdep.decomposition.joint_table import TINY, table_informations
from pm_gaussdep.decomposition.recording import read_recording
from pm_gaussdep.decomposition.roles import Sources, Systems, listed, name_blocks, read_plain_table
from pm_gaussdep.decomposition.sample import (
    DETERMINED,
    Rows,
    Sample,
    mixture_scores,
    normal_scores,
    read_sample,
    standardise,
)

AS_NUMBERS = "To read a column as amounts, convert it with .astype(float)."
#: Whole numbers look like codes if there are at most so many, each occurring so often on average.
_MOST_CODES, _RECURRING = 12, 3
#: Covariances clearly differ if chance gives the difference less often than this, and ignoring it
#: loses this many nats a row, as it does when one variance is 1.8 times the other.
_CHANCE, _LOSS = 1e-3, 0.02
#: Autocorrelation matters to a table when it raises the variance of an information by this factor.
_MATTERS = 1.5
#: Proportional fitting stops at this gain in nats, far below the standard error of any table.
_TOLERANCE = 1e-7


class Estimator(Protocol):
    """Informations from weighted rows, for a batch of systems. A plain table is a batch of one."""

    #: The name that results record.
    name: ClassVar[str]

    @classmethod
    def read(cls, systems: Systems, rows: Rows, for_test: bool = False) -> Self:
        """Read and check systems that share their covariates, and any class.

        If they are read ``for_test``, no column's transform may depend on another block.
        """

    @property
    def strata(self) -> Ints:
        """For each row, the set within which a shuffle may move it. Sets follow one another."""

    def informations(self, weights: Floats, measures: Sequence[str]) -> Informations:
        """Return what the measures need, each ``(weighting, system)``, in nats.

        ``weights`` is ``(weighting, row)`` and positive. Equal weights give the plug-in estimate.
        """

    def shuffled(self, block: int, orders: Ints, measures: Sequence[str]) -> Informations:
        """Return the same with the rows of one block in each of ``orders``, ``(order, row)``."""

    def memory(self) -> int:
        """Return a number of lags that holds the autocorrelation of the rows."""

    def warn_of_fit(self, tests: int = 1, *, jointly: bool = True) -> None:
        """Warn of rows or classes that the model cannot have produced.

        ``tests`` estimators share the chance of a false alarm. Unless ``jointly``, rows are judged
        in each column alone, which is quicker when many systems share a column.
        """

    def warn_of_order(self, remedy: str = "") -> None:
        """Warn if the rows are autocorrelated enough to matter."""


@dataclass(frozen=True)
class GaussianEstimator:
    """The `Estimator` for sources and a target that are jointly normal."""

    name: ClassVar[str] = "gaussian"
    sample: Sample
    sizes: list[int]
    factors: Floats  #: of the correlations, ``(system, k, k)``
    blocks: list[list[Hashable]]  #: those of `Systems`

    @classmethod
    def read(cls, systems: Systems, rows: Rows, for_test: bool = False) -> Self:
        """Read the columns, refusing any that are constant or collinear."""
        labels, members = systems.distinct(3)
        sample = read_sample(
            systems.table, rows, labels, members, systems.labels(3), systems.copula
        )
        factors = sample.checked_factors()
        if systems.copula:
            sample.check_raw()
        return cls(sample, systems.sizes, factors, systems.blocks)

    @property
    def strata(self) -> Ints:
        """The trials."""
        return self.sample.rows.trials

    def informations(self, weights: Floats, measures: Sequence[str]) -> Informations:
        """Return the informations of the weighted covariances."""
        return self._of(self.sample.covariances(weights), weights, measures)

    def shuffled(self, block: int, orders: Ints, measures: Sequence[str]) -> Informations:
        """Return the informations of the shuffled covariances."""
        found = self.sample.shuffled_covariances(block_slices(self.sizes)[block], orders)
        return self._of(found, np.ones((1, len(self.strata))), measures)

    def _of(self, covariances: Floats, weights: Floats, measures: Sequence[str]) -> Informations:
        left = residuals(la.cholesky(covariances), self.sizes)
        return informations(left, self.sizes[2], broja="broja" in measures)

    def memory(self) -> int:
        """Return the lags over which any column is autocorrelated."""
        return series.memory(self.sample.values, self.strata)

    def warn_of_fit(self, tests: int = 1, *, jointly: bool = True) -> None:
        """Warn of a stray row, or of a pile of ties."""
        self.sample.warn_of_rows(self.factors if jointly else None, tests)

    def warn_of_order(self, remedy: str = "") -> None:
        """Warn if two blocks are autocorrelated."""
        self.sample.warn_of_order(self.sizes, remedy)


@dataclass(frozen=True)
class ClassEstimator(GaussianEstimator):
    """The `Estimator` for a class as the target, and sources that are normal within each class.

    The target's columns are the indicators of every class but the first. Their covariances with the
    sources hold the class means, so the weighted sums are those of a Gaussian target.
    """

    name: ClassVar[str] = "classes"
    within: Sample  #: the sources less their class means
    within_factors: Floats
    classes: mixtures.Classes
    codes: Ints

    @classmethod
    def read(cls, systems: Systems, rows: Rows, for_test: bool = False) -> Self:
        """Read the columns, refusing any that are constant or collinear within the classes."""
        table, target, covariates = systems.table, systems.labels(2), systems.labels(3)
        (codes, levels), named = _combine_levels(table, target), join_labels(target)
        if len(levels) == 1:
            raise DataError(f"The target {named} has the one class {levels[0]!r}.")
        Limit.CLASSES.check(len(levels), f"Merge rare classes. {AS_NUMBERS}", f"in {named}")
        _warn_of_lone_rows(table, rows, codes[None], target)
        indicators: dict[Hashable, Flags] = {
            f"{named} is {level!r}": codes == k for k, level in enumerate(levels) if k
        }
        scores = normal_scores if for_test else partial(mixture_scores, codes=codes)
        labels, members = systems.distinct(2)
        sample = read_sample(
            table, rows, labels, members, covariates, systems.copula, scores, indicators
        )
        (values, classes), scale = np.hsplit(sample.values, [len(labels)]), sample.scale
        basis, strengths, _ = np.linalg.svd(classes, full_matrices=False)
        if strengths[-1] ** 2 < DETERMINED * len(values):
            raise DataError(
                f"The covariates {join_labels(covariates)} tell some classes of {named} apart "
                "exactly. Drop the covariate that does."
            )
        sources = replace(
            sample, labels=labels, values=values, members=members, scale=scale[: len(labels)]
        )
        within, fixed = sources.without(basis)
        if fixed:
            raise DataError(
                f"The sources {join_labels(fixed)} do not vary within the classes of {named}. "
                "Drop them, or make every column categorical."
            )
        within_factors = within.checked_factors(where="within each class, ")
        if systems.copula:
            sources.check_raw()
        factors = la.cholesky(sample.scatters / len(values))
        model = mixtures.Classes(np.bincount(codes).astype(float), scale[len(labels) :], within.dof)
        sizes = [*systems.sizes[:2], len(indicators)]
        return cls(sample, sizes, factors, systems.blocks, within, within_factors, model, codes)

    @property
    def indicators(self) -> Floats:
        """The standardised indicators of the classes, ``(row, class - 1)``."""
        return self.sample.values[:, -self.sizes[2] :]

    def _of(self, covariances: Floats, weights: Floats, measures: Sequence[str]) -> Informations:
        shares = np.array([[np.bincount(self.codes, own) / own.sum()] for own in weights])
        factors = la.cholesky(covariances)
        return mixtures.mixture_informations(factors, self.sizes[0], self.classes, shares)

    def memory(self) -> int:
        """Return the lags over which any source is autocorrelated about its class means."""
        return series.memory(self.within.values, self.strata)

    def warn_of_fit(self, tests: int = 1, *, jointly: bool = True) -> None:
        """Warn of a stray row, of a pile of ties, or of classes that differ in their covariance."""
        within = self.within
        within.warn_of_rows(self.within_factors if jointly else None, tests)
        loss, p_values = mixtures.unequal_covariances(within.values, self.codes, within.members)
        if len(clear := np.flatnonzero((p_values * tests * len(loss) < _CHANCE) & (loss > _LOSS))):
            warn(
                f"The covariances of {join_labels(within.names(clear[loss[clear].argmax()]))} "
                f"clearly differ between the classes of {join_labels(self.blocks[2])}. The "
                "estimate gives them one covariance, so it sees only how their means differ, and "
                "its intervals may miss. Transform the sources, cut them into categories with "
                "pd.qcut, or fit a gd.MinInfoModel with terms of the class and two sources.",
                ReliabilityWarning,
            )

    def warn_of_order(self, remedy: str = "") -> None:
        """Warn if two blocks are autocorrelated, as rows merely sorted by class are not."""
        values = np.hstack([self.within.values, self.indicators])
        replace(self.sample, values=values).warn_of_order(self.sizes, remedy)


@dataclass(frozen=True)
class CountEstimator:
    """The `Estimator` for sources and a target of categories. The covariates make strata."""

    name: ClassVar[str] = "categories"
    #: Of shape ``(system, 4, row)``: the stratum, the two sources and the target.
    codes: Ints
    trials: Ints
    labels: list[list[Hashable]]  #: of each system's sources and target
    #: The rows in the order of `strata`, which are the strata of the covariates in each trial.
    order: Ints
    strata: Ints

    @classmethod
    def read(cls, systems: Systems, rows: Rows, for_test: bool = False) -> Self:
        """Read the levels, refusing a constant block and a table of too many cells."""
        table, codes, labels = systems.table, [], []
        stratum = _combine_levels(table, systems.labels(3)).codes
        for system in range(len(systems)):
            blocks = [systems.labels(block, system) for block in range(3)]
            own = np.array([stratum, *(_combine_levels(table, block).codes for block in blocks)])
            shape = (own.max(axis=1) + 1).tolist()
            refuse_constant([k for at in range(3) if shape[1 + at] == 1 for k in blocks[at]])
            Limit.CATEGORY_CELLS.check(math.prod(shape), f"Merge rare levels. {AS_NUMBERS}")
            codes.append(own)
            labels.append([label for block in blocks for label in block])
            _warn_of_lone_rows(table, rows, own[1:], labels[-1])
        strata = np.unique([rows.trials, stratum], axis=1, return_inverse=True)[1].ravel()
        order = np.argsort(strata, kind="stable")
        return cls(np.array(codes), rows.trials, labels, order, strata[order])

    def informations(self, weights: Floats, measures: Sequence[str]) -> Informations:
        """Return the informations of the weighted counts."""
        tables = ([count_cells(codes, own) for own in weights] for codes in self.codes)
        return self._of(tables, measures)

    def shuffled(self, block: int, orders: Ints, measures: Sequence[str]) -> Informations:
        """Return the informations of the shuffled counts."""
        parts = (np.split(codes[:, self.order], [1 + block, 2 + block]) for codes in self.codes)
        tables = (
            [count_cells([*before, moved[order], *after]) for order in orders]
            for before, [moved], after in parts
        )
        return self._of(tables, measures)

    def _of(self, tables: Iterator[list[Floats]], measures: Sequence[str]) -> Informations:
        """Take each system alone, since their tables may differ in shape."""
        tolerance = _TOLERANCE if "idep" in measures else None
        each = (np.array([table / table.sum() for table in own]) for own in tables)
        found = [np.array(table_informations(shares, tolerance)) for shares in each]
        return Informations(*np.stack(found, axis=-1))

    def memory(self) -> int:
        """Return the lags over which the commonest level of any block is autocorrelated."""
        columns = self.codes[:, 1:].reshape(-1, len(self.trials))
        indicators = np.column_stack([own == np.bincount(own).argmax() for own in columns])
        return series.memory(standardise(indicators.astype(float))[0], self.trials)

    def inflation(self, system: int) -> tuple[float, bool]:
        """Return the inflation of one system's informations, and whether it is certain.

        It is that of the pointwise informations, each less the mean of its row's target.
        """
        counts, pointwise = count_cells(self.codes[system]), []
        for axes in ((2,), (1,), ()):
            margin = counts.sum(axis=axes, keepdims=True)
            logs = np.log(margin / (margin.sum(axis=-1, keepdims=True) + TINY) + TINY)
            totals = [part.sum(axis=(1, 2), keepdims=True) for part in (counts * logs, counts)]
            centred = np.broadcast_to(logs - totals[0] / (totals[1] + TINY), counts.shape)
            pointwise.append(centred[tuple(self.codes[system])])
        return series.mean_inflation(np.column_stack(pointwise), self.trials)

    def warn_of_fit(self, tests: int = 1, *, jointly: bool = True) -> None:
        """Give no warning: a table of probabilities can produce any rows."""

    def warn_of_order(self, remedy: str = "") -> None:
        """Warn of the first system whose informations are clearly autocorrelated."""
        for system, labels in enumerate(self.labels):
            factor, certain = self.inflation(system)
            if certain and factor > _MATTERS:
                where = f"{join_labels(labels)} (each is worth {1 / factor:.2f} of a row)"
                series.warn_of_autocorrelation(where, remedy)
                return


def count_cells(codes: Ints | Sequence[Ints], weights: Floats | None = None) -> Floats:
    """Return the table of the weights, or the counts, of codes ``(axis, row)``."""
    shape = tuple(own.max() + 1 for own in codes)
    cells = np.ravel_multi_index(tuple(codes), shape)
    return np.bincount(cells, weights, math.prod(shape)).reshape(shape).astype(float)


def _combine_levels(table: Table, labels: Sequence[Hashable]) -> Categories:
    """Return a code for each combination of levels.

    Codes follow the order in which the combinations first appear, so no result depends on a name.
    """
    codes, parts = np.zeros(len(table), dtype=np.int64), [table[k].categories() for k in labels]
    for part in parts:
        codes = pd.factorize(codes * len(part.levels) + part.codes)[0]
    first = np.unique(codes, return_index=True)[1]
    names = [tuple(levels[own[row]] for own, levels in parts) for row in first]
    return Categories(codes, [name[0] if len(name) == 1 else name for name in names])


def _warn_of_lone_rows(table: Table, rows: Rows, codes: Ints, labels: Sequence[Hashable]) -> None:
    """Name a row that shares its level with no other, in each of ``codes``: ``(block, row)``."""
    lone = np.flatnonzero(np.all([np.bincount(own)[own] == 1 for own in codes], axis=0))
    if len(lone):
        levels = join_labels(table[label].cells.iloc[lone[-1]] for label in labels)
        others = f" (other such rows: {len(lone) - 1})" if len(lone) > 1 else ""
        row = name_row(rows.index, int(rows.positions[lone[-1]]))
        warn(
            f"A category rests on one row: only {row} has {levels} in {join_labels(labels)}"
            f"{others}. If it is a spreadsheet's total, a blank line or a slip, drop or correct "
            "it, for it counts as information. If it is real, merge rare levels.",
            DataWarning,
        )


def read_systems(
    data: TableLike,
    roles: tuple[Sources, LabelsLike, LabelsLike],
    groups: GroupsLike = None,
    copula: bool = False,
    sample_dim: Hashable = None,
    others: Sequence[object] = (),
) -> Systems:
    """Return the systems of a table or a recording, from its sources, target and covariates.

    ``others`` are any arguments besides ``groups`` that label the trials of a recording.
    """
    blocks = {**name_blocks(*roles[:2]), "covariates": listed(roles[2])}
    if sample_dim is None:
        systems = read_plain_table(data, blocks)
    else:
        systems = read_recording(data, blocks, sample_dim, [*others, groups])
    return replace(systems, groups=groups, copula=copula)


def read_estimators[E: Estimator](
    kind: type[E],
    systems: Systems,
    chosen: Flags | None = None,
    *,
    apart: bool = False,
    for_test: bool = False,
) -> Iterator[E]:
    """Yield estimators that cover the systems in order, from the ``chosen`` rows or from all.

    One estimator takes each run of systems that share their covariates and any class, which is
    usually the whole batch. With ``apart``, each system has its own.
    """
    table, groups = systems.table, systems.groups
    positions = np.arange(len(table)) if chosen is None else np.flatnonzero(chosen)
    if not len(positions):
        raise DataError("The data have no rows.")
    if chosen is not None and groups is not None:  # other rows may use the same trials again
        codes, names = read_groups(table, groups)
        groups = label_index(names)[codes[chosen]]
    trials = read_trials(table if chosen is None else table.take(positions), groups)
    rows = Rows(trials.track, positions[trials.rows], table.index)
    arranged = table.take(rows.positions)
    shared = systems.columns[:, sum(systems.sizes[: 2 if kind is ClassEstimator else 3]) :]
    starts = np.flatnonzero(np.diff(shared, axis=0).any(axis=1) | apart) + 1
    for columns in np.split(systems.columns, starts):
        yield kind.read(replace(systems, table=arranged, columns=columns), rows, for_test)


@contextmanager
def warnings_once(seen: set[tuple[str, ...]], where: str = "") -> Iterator[None]:
    """Give each kind of warning once, while many estimators are read; ``seen`` remembers them.

    ``where`` names the rows being read, and goes before their errors and warnings.
    """
    held: Held = []
    try:
        with held_warnings(held):
            yield
    except DataError as error:
        raise (DataError(f"{where}: {error}") if where else error) from None
    finally:
        for message, category in held:
            # Warnings are of one kind if they begin alike, apart from labels and numbers.
            kind = tuple(re.findall("[A-Za-z]+", re.sub("'[^']*'", "", message))[:3])
            if kind not in seen:
                seen.add(kind)
                warn(f"{where}, and perhaps elsewhere: {message}" if where else message, category)


def choose_estimator(systems: Systems, obstacle: str = "") -> type[Estimator]:
    """Return the estimator for these kinds of column, or refuse categories that have none.

    ``obstacle`` says what in the call, if anything, needs a Gaussian target. A target of numbers
    that has two values is a class, wherever that has an estimator.
    """
    table, (first, second, target, covariates) = systems.table, map(systems.labels, range(4))
    labels = [*first, *second, *target]
    declared = [label for label in labels if is_categorical(table[label])]
    targets = systems.columns[:, len(first) + len(second) : len(labels)].T
    two_valued = [
        label
        for label, every in zip(target, targets, strict=True)
        if label not in declared
        and all(len(_few_values(table[table.labels[at]], 2)) == 2 < len(table) for at in set(every))
    ]
    numbers = [label for label in labels if label not in declared + two_valued]
    mixed = numbers + [label for label in covariates if not is_categorical(table[label])]
    kind: type[Estimator] = GaussianEstimator
    if not obstacle and numbers == first + second:
        kind = ClassEstimator
    elif not obstacle and not mixed:
        kind = CountEstimator
    elif declared and (numbers == first + second or not mixed):
        raise ModelError(
            f"There are categories in {join_labels(declared)}. {obstacle} {AS_NUMBERS}"
        )
    elif declared:
        raise DataError(
            f"This mix of categories ({join_labels(declared)}) and numbers ({join_labels(mixed)}) "
            "has no estimator. Fit a minimum information model to it with gd.fit_mininfo, and pass "
            "the fit's .model to gd.pid. If the numbers are codes, convert them with "
            f".astype('category'). {AS_NUMBERS}"
        )
    warn_of_codes(table, labels if kind is GaussianEstimator else numbers)
    return kind


def is_categorical(column: Column) -> bool:
    """Tell whether a column holds text, booleans or declared categories."""
    return column.kind in ("categories", "booleans")


def _few_values(column: Column, most: int) -> Floats:
    """Return the distinct numbers of a column, or none if there are more than ``most``."""
    values = column.numbers()
    for some in (values[: 4 * most], values):  # the first rows settle most columns
        if len(levels := pd.unique(some[~np.isnan(some)])) > most:
            return values[:0]
    return levels


def warn_of_codes(table: Table, labels: Sequence[Hashable]) -> None:
    """Warn of columns of a few whole numbers, which may be the codes of categories."""
    most = min(_MOST_CODES, len(table) // _RECURRING)
    levels = {label: _few_values(table[label], most) for label in labels}
    if coded := [label for label, own in levels.items() if len(own) > 1 and not (own % 1).any()]:
        warn(
            f"Only a few whole numbers occur in {join_labels(coded)}. They are read as amounts, so "
            "their order and spacing matter. If they are codes for categories, convert them with "
            ".astype('category'), or in xarray put words in their place. If they are counts or "
            "ratings, this reading is the right one.",
            DataWarning,
        )


def gaussian_only(measures: Sequence[str], has_prior: bool = False) -> str:
    """Return the obstacle that these options put in the way of a target of categories."""
    if "broja" in measures:
        return "BROJA has no estimator for categories; measure='idep' and 'mmi' have one."
    return "prior_cov needs a Gaussian target; leave it out for categories." if has_prior else ""

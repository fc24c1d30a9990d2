"""A table of mixed columns as one array of floats, and back again."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import (
    as_labels,
    join_labels,
    label_index,
    plain,
    repeated,
    suggest,
)
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.tables.columns import (
    check_no_empty_rows,
    factorize,
    numeric_matrix,
    real_array,
)
from pm_gaussdep._shared.tables.frames import require_columns
from pm_gaussdep._shared.tables.kinds import kind_of
from pm_gaussdep._shared.tables.near_misses import explain_text
from pm_gaussdep._shared.types import Floats, LabelsLike
from pm_gaussdep.mininfo.core.arrangements import Layout

MAX_LEVELS = 200
MISSING = "missing"


@dataclass(frozen=True)
class Column:
    """How one column is stored.

    A categorical column takes one slot of the array, for the position of its level, where one
    past the last level means missing. A numeric column takes one slot for its value and, if it
    has gaps, a second that is 1 at a gap; the first then holds 0.
    """

    label: Hashable
    slot: int
    dtype: Any
    levels: tuple[Hashable, ...] | None
    reference: int
    has_gaps: bool

    @property
    def slots(self) -> list[int]:
        """Positions of this column in the array."""
        return [self.slot, self.slot + 1][: 1 + (self.has_gaps and self.levels is None)]

    def encode(self, frame: pd.DataFrame) -> list[Floats]:
        """Return one vector for each slot."""
        gaps = frame[self.label].isna().to_numpy()
        if self.levels is None:
            values = numeric_matrix(frame[[self.label]], [self.label], allow_missing=True)[:, 0]
            return [np.where(gaps, 0.0, values), gaps.astype(float)][: len(self.slots)]
        cells = frame[self.label].astype(object).to_numpy()
        codes = pd.Index(self.levels, dtype=object).get_indexer(pd.Index(cells, dtype=object))
        if (unknown := (codes < 0) & ~gaps).any():
            level = plain(cells[unknown][0])
            raise DataError(
                f"Column {self.label!r} holds the level {level!r}, which the statistics have not "
                f"seen.{suggest(level, self.levels)} They know {join_labels(self.levels)}."
            )
        return [np.where(gaps, len(self.levels), codes).astype(float)]

    def read(self, values: Floats) -> np.ndarray:
        """Return the column as a function of it expects: floats, or the levels themselves."""
        own = values[:, self.slot]
        if self.levels is None:
            return np.where(values[:, self.slot + 1] == 1, np.nan, own) if self.has_gaps else own
        if self.has_gaps or len({type(level) for level in self.levels}) > 1:
            return np.array([*self.levels, None], dtype=object)[own.astype(int)]
        return np.array(self.levels)[own.astype(int)]

    def decode(self, values: Floats) -> pd.Series:
        """Return the column with the type that it came in, where that type can hold it."""
        column = pd.Series(self.read(values))
        if self.levels is not None:
            return column.astype(self.dtype)
        try:
            restored = column.astype(self.dtype)
        except (TypeError, ValueError):
            return column
        back = restored.to_numpy(dtype=float, na_value=np.nan)
        return restored if np.array_equal(back, column, equal_nan=True) else column


@dataclass(frozen=True)
class Encoding:
    """The columns of a table, and the variables: sets of columns that move together."""

    columns: dict[Hashable, Column]
    variables: dict[Hashable, tuple[Hashable, ...]]
    missing: str

    @property
    def layout(self) -> Layout:
        """The label of each slot of the array, and the slots of each variable."""
        labels = [
            text
            for label, column in self.columns.items()
            for text in [str(label), f"{label}[{MISSING}]"][: len(column.slots)]
        ]
        slots = [[s for c in self.columns_of(name) for s in c.slots] for name in self.variables]
        return Layout(labels, slots)

    @property
    def gaps(self) -> dict[int, int]:
        """For each numeric column with gaps, the slot of its value and the slot that flags them."""
        return {c.slot: c.slots[1] for c in self.columns.values() if len(c.slots) > 1}

    def columns_of(self, name: Hashable) -> list[Column]:
        """Return the one column, or the columns of the vector, of this name."""
        return [self.columns[label] for label in self.variables.get(name, [name])]

    def variables_of(self, names: Sequence[Hashable]) -> list[int]:
        """Return the position of the variable to which each column or vector belongs."""
        home = {n: j for j, (name, own) in enumerate(self.variables.items()) for n in (name, *own)}
        return [home[name] for name in names]

    def read(self, names: Sequence[Hashable], values: Floats) -> list[np.ndarray]:
        """Return what a function of ``names`` is given: a vector is one array of its columns."""
        return [
            self.columns[name].read(values)
            if name in self.columns
            else np.column_stack([column.read(values) for column in self.columns_of(name)])
            for name in names
        ]

    def check(self, array: ArrayLike) -> Floats:
        """Return a copy of some encoded tables, refusing any other array."""
        values, labels = real_array("An encoded table", array), self.layout.labels
        if values.ndim >= 2 and values.shape[-1] == len(labels) and np.isfinite(values).all():
            counts = {c.slot: len(c.levels) + c.has_gaps for c in self.columns.values() if c.levels}
            if all(np.isin(values[..., slot], range(n)).all() for slot, n in counts.items()):
                return values
        raise DataError(
            f"An array of shape {values.shape} is not a table encoded by these statistics, with "
            f"finite values in the columns {join_labels(labels)}. Pass a DataFrame, "
            "whose columns match by label, or the result of statistics.encode(data)."
        )

    def encode(self, frame: pd.DataFrame) -> Floats:
        """Return the array for a table that has these columns."""
        frame = usable_rows(frame, list(self.columns), self.missing)
        for label, column in self.columns.items():
            if not column.has_gaps and frame[label].isna().any():
                raise DataError(
                    f"Missing values in {label!r}, which had none in the table that the "
                    "statistics were built from. Build gd.Statistics from this table."
                )
        return np.column_stack([v for c in self.columns.values() for v in c.encode(frame)])

    def decode(self, values: Floats) -> pd.DataFrame:
        """Return the table for an array."""
        return pd.DataFrame({label: c.decode(values) for label, c in self.columns.items()})


def usable_rows(frame: pd.DataFrame, labels: Sequence[Hashable], missing: str) -> pd.DataFrame:
    """Return the columns ``labels``, having refused, dropped or kept rows with gaps."""
    require_columns(frame, labels)
    table = frame.iloc[:, frame.columns.get_indexer(label_index(labels))]
    gaps = table.isna().to_numpy()
    if gaps.any() and missing != "drop":
        check_no_empty_rows(frame)
    if gaps.any() and missing == "raise":
        raise DataError(
            f"Missing values in {join_labels(table.columns[gaps.any(axis=0)])} (rows "
            f"{join_labels(table.index[gaps.any(axis=1)], 5)}). Give gd.Statistics missing='drop' "
            "to leave those rows out, or missing='level' to treat a gap as a level of its own."
        )
    if missing == "drop":
        table = table[~gaps.any(axis=1)]
    if len(table) < 2:
        raise DataError(f"Dependence needs at least 2 usable rows, and the data have {len(table)}.")
    return table


def learn_encoding(
    table: pd.DataFrame,
    vectors: Mapping[Hashable, Sequence[Hashable]],
    reference: Mapping[Hashable, Hashable],
    missing: str,
) -> Encoding:
    """Decide how to store each column of ``table``."""
    columns: dict[Hashable, Column] = {}
    variables: dict[Hashable, tuple[Hashable, ...]] = {}
    home = {label: name for name, labels in vectors.items() for label in labels}
    slot = 0
    for label in map(plain, table.columns):
        series = table[label]
        has_gaps = bool(series.isna().any())
        levels, base = None, 0
        if label in reference or _is_categorical(series, label):
            levels = tuple(factorize(series, f"column {label!r}", allow_missing=True)[1])
            remedy = "Merge rare levels, or leave out a column that only identifies the rows."
            check_limit(f"levels in column {label!r}", len(levels), MAX_LEVELS, remedy)
            if label in reference and (level := reference[label]) not in levels:
                raise ModelError(
                    f"The reference level {level!r} does not occur in column {label!r}."
                    f"{suggest(level, levels)} Its levels are {join_labels(levels)}."
                )
            base = levels.index(reference[label]) if label in reference else 0
        columns[label] = Column(label, slot, series.dtype, levels, base, has_gaps)
        slot += len(columns[label].slots)
        name = home.get(label, label)
        variables[name] = tuple(vectors.get(name, [label]))
    return Encoding(columns, variables, missing)


def _is_categorical(series: pd.Series, label: Hashable) -> bool:
    """Tell categories from numbers, refusing numbers that were read as text."""
    if (kind := kind_of(series)) in ("numbers", "booleans") or series.dtype == "category":
        return kind != "numbers"
    text = series[[isinstance(cell, str) for cell in series]]
    if kind == "numbers as text" and len(text):
        raise DataError(
            f"{explain_text(text, label)} If these are categories, state the column's "
            "reference level or use .astype('category')."
        )
    return len(text) > 0  # other objects, such as dates, are refused as numbers


def read_vectors(
    vectors: Mapping[Hashable, LabelsLike] | Iterable[LabelsLike] | None, frame: pd.DataFrame
) -> dict[Hashable, list[Hashable]]:
    """Return the columns of each vector; vectors in a list are named after their columns."""
    if not isinstance(vectors, Mapping):
        listed = () if vectors is None else vectors
        vectors = {"+".join(map(str, as_labels(labels))): labels for labels in listed}
    groups = {name: as_labels(labels, frame.columns) for name, labels in vectors.items()}
    members = [label for labels in groups.values() for label in labels]
    require_columns(frame, members)
    if twice := repeated(members):
        raise ModelError(f"A column can be in one vector only, once: {join_labels(twice)}.")
    if bad := [name for name, labels in groups.items() if name in frame.columns or not labels]:
        raise ModelError(
            f"A vector needs some columns, and a name that is not a column's: {join_labels(bad)}."
        )
    return groups

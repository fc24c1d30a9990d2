"""A table of mixed columns as one array of floats, and back again."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import join_labels, label_index, plain, suggest, tidy
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.tables.columns import check_no_empty_rows, factorize, numeric_matrix
from pm_gaussdep._shared.tables.frames import require_columns
from pm_gaussdep._shared.tables.near_misses import explain_text

MAX_LEVELS = 200
MISSING = "missing"

_LIKE_A_NUMBER = re.compile(r"[-+\u2212]?[\d.,' ]*\d([eE][-+]?\d+)?")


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
    levels: tuple[Any, ...] | None
    reference: int
    has_gaps: bool

    @property
    def slots(self) -> list[int]:
        """Positions of this column in the array."""
        return [self.slot, self.slot + 1][: 1 + (self.has_gaps and self.levels is None)]

    def encode(self, frame: pd.DataFrame) -> list[NDArray[np.float64]]:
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

    def read(self, values: NDArray[np.float64]) -> NDArray[Any]:
        """Return the column as a function of it expects: floats, or the levels themselves."""
        own = values[:, self.slot]
        if self.levels is None:
            return np.where(values[:, self.slot + 1] == 1, np.nan, own) if self.has_gaps else own
        if self.has_gaps or len({type(level) for level in self.levels}) > 1:
            return np.array([*self.levels, None], dtype=object)[own.astype(int)]
        return np.array(self.levels)[own.astype(int)]

    def decode(self, values: NDArray[np.float64]) -> pd.Series:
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

    @property
    def slot_labels(self) -> list[str]:
        """One label for each slot of the array."""
        return [
            text
            for label, column in self.columns.items()
            for text in [str(label), f"{label}[{MISSING}]"][: len(column.slots)]
        ]

    @property
    def variable_slots(self) -> list[list[int]]:
        """The slots of each variable."""
        return [
            [slot for label in labels for slot in self.columns[label].slots]
            for labels in self.variables.values()
        ]

    def encode(self, frame: pd.DataFrame, missing: str) -> NDArray[np.float64]:
        """Return the array for a table that has these columns."""
        frame = usable_rows(frame, list(self.columns), missing)
        for label, column in self.columns.items():
            if not column.has_gaps and frame[label].isna().any():
                raise DataError(
                    f"Missing values in {label!r}, which had none in the table that the "
                    "statistics were built from. Build gd.Statistics from this table."
                )
        return np.column_stack([v for c in self.columns.values() for v in c.encode(frame)])

    def decode(self, values: NDArray[np.float64]) -> pd.DataFrame:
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
    reference: Mapping[Hashable, Any],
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
            base = _find_level(levels, reference[label], label) if label in reference else 0
        columns[label] = Column(label, slot, series.dtype, levels, base, has_gaps)
        slot += len(columns[label].slots)
        name = home.get(label, label)
        variables[name] = tuple(vectors.get(name, [label]))
    return Encoding(columns, variables)


def _find_level(levels: Sequence[Any], level: Any, label: Hashable) -> int:
    if level not in levels:
        raise ModelError(
            f"The reference level {level!r} does not occur in column {label!r}."
            f"{suggest(level, levels)} Its levels are {join_labels(levels)}."
        )
    return levels.index(level)


def _is_categorical(series: pd.Series, label: Hashable) -> bool:
    """Tell categories from numbers, refusing numbers that were read as text."""
    if isinstance(series.dtype, pd.CategoricalDtype) or series.dtype.kind == "b":
        return True
    if series.dtype.kind in "iufcmM":
        return False
    cells = series.dropna()
    is_text = np.array([isinstance(cell, str) for cell in cells], dtype=bool)
    if not is_text.any():
        return len(cells) > 0 and all(isinstance(cell, bool | np.bool_) for cell in cells)
    if _share_of_numbers(cells.unique()) > 0.5:
        raise DataError(
            f"{explain_text(cells[is_text], label)} If these are categories, state the column's "
            "reference level or use .astype('category')."
        )
    return True


def _share_of_numbers(cells: Iterable[Any]) -> float:
    return float(np.mean([_LIKE_A_NUMBER.fullmatch(tidy(cell)) is not None for cell in cells]))

"""A table of mixed columns as one array of floats, and back again.

The array has one row for each observation. Its columns are called *slots*, and hold NaN at the
gaps. A *variable* is a column, or a vector of columns, that is rearranged as one.
"""

import json
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pm_gaussdep._shared.column import Column, real_array
from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.labels import join_labels, match_labels, suggest
from pm_gaussdep._shared.limits import Limit, check_choice, check_known
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import Flags, Floats, Ints

MISSING = "missing"


class EncodedColumn:
    """How one column is stored: as numbers, or as the positions of its ``levels``.

    A column with a ``reference`` level is a category, whatever its type. With ``gap_is_level``, a
    gap is one past the last level. An ``ordered`` category can enter a product by its scores.
    """

    def __init__(
        self, column: Column, slot: int, levels: list[Hashable], reference: Hashable, missing: str
    ) -> None:
        self.label, self.slot, self.dtype = column.label, slot, column.cells.dtype
        if reference is not None:
            check_choice(f"The reference level of column {self.label!r}", reference, levels)
        self.levels, self._missing = levels, missing
        self.reference = 0 if reference is None else levels.index(reference)
        self.gap_is_level = bool(levels and missing == "level" and column.missing.any())
        ordered = getattr(self.dtype, "ordered", False) and len(levels) > 2
        self.ordered = ordered and reference is None and not self.gap_is_level

    def encode(self, column: Column) -> Floats:
        """Return the slot of a column."""
        if not self.levels:
            return column.numbers()
        cells = pd.Index(column.cells, dtype=object)
        codes = pd.Index(self.levels, dtype=object).get_indexer(cells)
        if len(unknown := np.flatnonzero((codes < 0) & ~column.missing)):
            level = cells.tolist()[unknown[0]]
            lost = " A level that only rows with gaps hold is lost with missing='drop'."
            raise DataError(
                f"Column {self.label!r} holds the level {level!r} in {column.row(unknown[0])}, and "
                f"the statistics know only {join_labels(self.levels)}."
                f"{suggest(level, self.levels)}{lost * (self._missing == 'drop')}"
            )
        return np.where(column.missing, len(self.levels) if self.gap_is_level else np.nan, codes)

    def read(self, values: Floats) -> np.ndarray:
        """Return the column as a function of it expects: floats, or the levels themselves."""
        own = values[:, self.slot]
        if not self.levels:
            return own
        plain = len(kinds := set(map(type, self.levels))) == 1 and tuple not in kinds
        if plain and not (self.gap_is_level or np.isnan(own).any()):
            return np.array(self.levels)[own.astype(int)]
        return np.array([*self.levels, None], dtype=object)[np.nan_to_num(own, nan=-1).astype(int)]

    def decode(self, values: Floats) -> pd.Series:
        """Return the column with the type that it came in, where that type can hold it."""
        return cast_if_exact(pd.Series(self.read(values)), self.dtype)


class Encoding:
    """The columns of a table, and the variables: sets of columns that move together.

    ``variables`` gives the labels of each one's columns. The columns ``groups`` belong to none.
    """

    def __init__(
        self,
        table: Table,
        variables: Mapping[Hashable, Sequence[Hashable]],
        groups: Sequence[Hashable],
        reference: Mapping[Hashable, Hashable],
        missing: str,
    ) -> None:
        self.groups, self.missing = groups, missing
        used = {*groups, *(label for own in variables.values() for label in own)}
        self.columns: dict[Hashable, EncodedColumn] = {}
        for slot, label in enumerate(filter(used.__contains__, table.labels)):
            column, levels = table[label], []
            if label in groups or label in reference or column.kind in ("categories", "booleans"):
                levels = column.categories(allow_missing=label not in groups).levels
            if label not in groups:
                remedy = "Merge rare levels, or leave out a column that only identifies the rows."
                Limit.LEVELS.check(len(levels), remedy, f"in column {label!r}")
            self.columns[label] = EncodedColumn(column, slot, levels, reference.get(label), missing)
        self.variables = {name: [self.columns[k] for k in own] for name, own in variables.items()}
        #: The label of each slot, and the slots of each variable and of the groups.
        self.labels = list(map(str, self.columns))
        self.slots = [[column.slot for column in own] for own in self.variables.values()]
        self.grouping = [self.columns[label].slot for label in groups]
        #: The variable that each of those slots belongs to.
        self.owner = {slot: j for j, slots in enumerate(self.slots) for slot in slots}
        self.categories = [column for column in self.columns.values() if column.levels]

    @property
    def coordinate(self) -> list[str]:
        """The labels of the slots in draws, which must mean the same beside any other encoding.

        A category's label lists its levels in the order of their codes, as ``sex["m", "f"]``.
        """
        labels = self.labels.copy()
        for column in self.categories:
            labels[column.slot] += json.dumps(list(map(str, column.levels)), ensure_ascii=False)
        return labels

    def slots_along(self, draws: xr.DataArray, dim: Hashable) -> list[Hashable]:
        """Return the labels along a dimension, less the levels that `coordinate` adds."""
        names = [str(column.label) for column in self.categories]
        labels = draws.get_index(dim)
        return [next((k for k in names if str(own).startswith(f'{k}["')), own) for own in labels]

    def align(self, draws: xr.DataArray) -> xr.DataArray:
        """Return draws with any labelled slots last, in this encoding's order and with its codes.

        A category whose label lists no levels keeps its codes.
        """
        dims = [dim for dim in draws.dims if set(self.slots_along(draws, dim)) & set(self.labels)]
        if not dims:
            return draws
        order = match_labels("draws", self.slots_along(draws, dims[-1]), self.labels)
        draws = draws.isel({dims[-1]: order}).transpose(..., dims[-1]).copy()
        for column in self.categories:
            if stored := draws.get_index(dims[-1])[column.slot].removeprefix(str(column.label)):
                codes = match_labels(f"Column {column.label!r}", column.levels, json.loads(stored))
                own = draws.data[..., column.slot]
                own[:] = np.select([own == k for k in range(len(codes))], codes.tolist(), own)
        return draws

    def find(self, name: Hashable) -> list[EncodedColumn]:
        """Return the one column, or the columns of the vector, of a name that the user gave."""
        known = [k for k in self.variables | self.columns if k not in self.groups]
        remedy = f"The model has {join_labels(known, 12)}; gd.Statistics takes more in columns=."
        check_known("column", name, known, remedy)
        return self.variables.get(name) or [self.columns[name]]

    def variable(self, name: Hashable) -> int:
        """Return the position of the variable to which a column or vector belongs."""
        return self.owner[self.find(name)[0].slot]

    def read(self, names: Sequence[Hashable], values: Floats) -> list[np.ndarray]:
        """Return what a function of ``names`` is given: a vector is one array of its columns."""
        arrays = {name: [column.read(values) for column in self.find(name)] for name in names}
        return [arrays[k][0] if k in self.columns else np.column_stack(arrays[k]) for k in names]

    def group_codes(self, values: Floats) -> Ints:
        """Return a number for each encoded row's group, which is the same in every table."""
        codes = np.zeros(len(values), dtype=np.int64)
        for column in map(self.columns.__getitem__, self.groups):
            codes = codes * len(column.levels) + values[:, column.slot].astype(np.int64)
        return codes

    def gaps(self, values: Floats) -> Flags:
        """Return which variables each encoded row lacks, with shape (variables, rows)."""
        return np.array([np.isnan(values[:, slots]).any(axis=1) for slots in self.slots])

    def check(self, array: ArrayLike) -> Floats:
        """Return a copy of some encoded tables, refusing any other array."""
        values = real_array("An encoded table", array)
        if values.ndim >= 2 and values.shape[-1] == len(self.labels):
            sizes = {c.slot: len(c.levels) + c.gap_is_level for c in self.categories}
            gaps = np.isnan(values) & (self.missing in ("fit", "level"))
            gaps[..., self.grouping] = False
            known = np.where(gaps, 0, values)
            coded = all(np.isin(known[..., slot], range(n)).all() for slot, n in sizes.items())
            if coded and np.isfinite(known).all():
                return values
        raise DataError(
            f"An array of shape {values.shape} is not a table encoded by these statistics, with "
            f"finite values in the columns {join_labels(self.labels)}. Pass a DataFrame, "
            "whose columns match by label, or the result of statistics.encode(data)."
        )

    def encode(self, table: Table, labels: Iterable[Hashable] | None = None) -> Floats:
        """Return the array for a table. If only some ``labels`` are read, the others are gaps."""
        values = np.full((len(table), len(self.columns)), np.nan)
        for label in self.columns if labels is None else labels:
            if label in self.groups:
                table[label].categories()  # refuses a row that has no group
            values[:, self.columns[label].slot] = self.columns[label].encode(table[label])
        for name, slots, gaps in zip(self.variables, self.slots, self.gaps(values), strict=True):
            if (partial := gaps & ~np.isnan(values[:, slots]).all(axis=1)).any():
                raise DataError(
                    f"The vector {name!r} is partly missing in rows "
                    f"{join_labels(table.index[partial], 5)}. The model does not describe how its "
                    "columns depend on each other, so give all of them or none."
                )
        return values

    def decode(self, values: Floats) -> pd.DataFrame:
        """Return the table for an array."""
        return pd.DataFrame({label: c.decode(values) for label, c in self.columns.items()})


def cast_if_exact(column: pd.Series, dtype: Any) -> pd.Series:
    """Return a column with another type, if that type holds every value as it is."""
    if isinstance(dtype, pd.CategoricalDtype) and not column.dropna().isin(dtype.categories).all():
        return column
    with suppress(TypeError, ValueError):
        cast, present = column.astype(dtype), column.notna()
        if cast.notna().equals(present) and cast[present].tolist() == column[present].tolist():
            return cast
    return column


def usable_rows(table: Table, labels: Sequence[Hashable], missing: str) -> Table:
    """Refuse, drop or keep the rows that have gaps in the columns ``labels``."""
    table.positions(labels)
    gaps = np.array([table[label].missing for label in labels])
    if missing != "drop":
        table.check_no_empty_rows(np.flatnonzero(gaps.all(axis=0)))
    if missing == "raise":
        remedy = "Leave missing= at its default to fit them, or leave them out by missing='drop'."
        table.check_complete(np.where(gaps.T, np.nan, 0), labels, remedy)
    if missing == "drop":
        table = table.take(~gaps.any(axis=0))
    if len(table) < 2:
        raise DataError(f"Dependence needs at least 2 usable rows, and the data have {len(table)}.")
    return table


#: So many new values have a median that can be trusted.
_MANY_ROWS = 10


def refuse_far(column: Column, fitted: Floats) -> None:
    """Refuse a value a whole range outside the fitted ones, or many whose median is half as far.

    On the long side of a skewed column, the range counts as many times over as that side is longer.
    """
    low, mean, high, values = fitted.min(), fitted.mean(), fitted.max(), column.numbers()
    if low == high:
        return
    skew = (high - mean) / (mean - low)
    outside = np.maximum((low - values) * min(skew, 1), (values - high) / max(skew, 1))
    outside = outside[rows := np.flatnonzero(~column.missing)] / (high - low)
    if (outside > 1).any() or (len(rows) >= _MANY_ROWS and np.median(outside) > 0.5):
        row = rows[outside.argmax()]
        raise DataError(
            f"Column {column.label!r} holds {values[row]:.4g} in {column.row(row)}, and ran from "
            f"{low:.4g} to {high:.4g} in the fitted table. The model does not extrapolate. Give "
            "the column in the same units, or leave out such rows."
        )

"""A table of mixed columns as one array of floats, and back again.

The array has one row for each observation. Its columns are called *slots*, and hold NaN at the
gaps. A *variable* is a column, or a vector of columns, that is rearranged as one.
"""

import json
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pm_gaussdep._shared.column import Column, real_array
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, match_labels, repeated, suggest
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import Flags, Floats, LabelsLike
from pm_gaussdep.mininfo.arrangements import EncodedTable, Layout

MISSING = "missing"


@dataclass(frozen=True)
class EncodedColumn:
    """How one column is stored.

    A category is stored as the position of its level. With ``gap_is_level``, a gap is one past the
    last level. An ``ordered`` category can enter a product by its scores.
    """

    label: Hashable
    slot: int
    dtype: Any
    levels: tuple[Hashable, ...] | None = None
    reference: int = 0
    gap_is_level: bool = False
    ordered: bool = False

    def encode(self, column: Column, remedy: str = "") -> Floats:
        """Return the slot of a column. ``remedy`` is added to the refusal of an unknown level."""
        gaps = column.missing
        if self.levels is None:
            return column.numbers()
        cells = pd.Index(column.cells, dtype=object)
        codes = pd.Index(self.levels, dtype=object).get_indexer(cells)
        if len(unknown := np.flatnonzero((codes < 0) & ~gaps)):
            level = cells.tolist()[unknown[0]]
            raise DataError(
                f"Column {self.label!r} holds the level {level!r} in {column.row(unknown[0])}, and "
                f"the statistics know only {join_labels(self.levels)}."
                f"{suggest(level, self.levels)}{remedy}"
            )
        return np.where(gaps, float(len(self.levels)) if self.gap_is_level else np.nan, codes)

    def read(self, values: Floats) -> np.ndarray:
        """Return the column as a function of it expects: floats, or the levels themselves."""
        own = values[:, self.slot]
        if self.levels is None:
            return own
        plain = len(kinds := set(map(type, self.levels))) == 1 and tuple not in kinds
        if plain and not (self.gap_is_level or np.isnan(own).any()):
            return np.array(self.levels)[own.astype(int)]
        return np.array([*self.levels, None], dtype=object)[np.nan_to_num(own, nan=-1).astype(int)]

    def decode(self, values: Floats) -> pd.Series:
        """Return the column with the type that it came in, where that type can hold it."""
        column = pd.Series(self.read(values))
        return cast_if_exact(column, self.dtype)


@dataclass(frozen=True)
class Encoding:
    """The columns of a table, and the variables: sets of columns that move together.

    The columns ``groups`` belong to no variable.
    """

    columns: dict[Hashable, EncodedColumn]
    variables: dict[Hashable, tuple[Hashable, ...]]
    groups: Sequence[Hashable]
    missing: str

    @property
    def layout(self) -> Layout:
        """The label of each slot of the array, and the slots of each variable and of the groups."""
        slots = [[column.slot for column in self.columns_of(name)] for name in self.variables]
        grouping = [self.columns[label].slot for label in self.groups]
        return Layout(list(map(str, self.columns)), slots, grouping)

    @property
    def modelled(self) -> list[Hashable]:
        """The labels of the columns that belong to a variable."""
        return [label for label in self.columns if label not in self.groups]

    @property
    def coordinate(self) -> list[str]:
        """The labels of the slots in draws, which must mean the same beside any other encoding.

        A category's label lists its levels in the order of their codes, as ``sex["m", "f"]``.
        """
        labels = self.layout.labels
        for column in self.categories:
            texts = [str(level) for level in column.levels or ()]
            labels[column.slot] += json.dumps(texts, ensure_ascii=False)
        return labels

    @property
    def categories(self) -> list[EncodedColumn]:
        """The columns that are stored as codes."""
        return [column for column in self.columns.values() if column.levels]

    def slots_along(self, draws: xr.DataArray, dim: Hashable) -> list[Hashable]:
        """Return the labels along a dimension, less the levels that `coordinate` adds."""
        names = [str(column.label) for column in self.categories]
        return [
            next((name for name in names if str(label).startswith(f'{name}["')), label)
            for label in draws.get_index(dim)
        ]

    def align(self, draws: xr.DataArray) -> xr.DataArray:
        """Return draws with any labelled slots last, in this encoding's order and with its codes.

        A category whose label lists no levels keeps its codes.
        """
        slots = self.layout.labels
        if not (dims := [d for d in draws.dims if set(self.slots_along(draws, d)) & set(slots)]):
            return draws
        order = match_labels("draws", self.slots_along(draws, dims[-1]), slots)
        draws = draws.isel({dims[-1]: order}).transpose(..., dims[-1])
        values = draws.to_numpy().copy()
        for column in self.categories:
            label = str(draws.get_index(dims[-1])[column.slot])
            if label != self.coordinate[column.slot] and label != slots[column.slot]:
                stored = json.loads(label.removeprefix(slots[column.slot]))
                codes = match_labels(f"Column {column.label!r}", column.levels or (), stored)
                own = values[..., column.slot]
                own[:] = np.select([own == k for k in range(len(codes))], codes.tolist(), own)
        return draws.copy(data=values)

    def find(self, names: Sequence[Hashable]) -> list[EncodedColumn]:
        """Return the columns for names that the user gave, each of a column or of a vector."""
        known = [*self.modelled, *self.variables]
        for name in names:
            if not isinstance(name, Hashable) or name not in known:
                raise ModelError(
                    f"The model has no column {name!r}.{suggest(name, known)} Its columns are "
                    f"{join_labels(self.modelled, 12)}; gd.Statistics takes more in columns=."
                )
        return [column for name in names for column in self.columns_of(name)]

    def columns_of(self, name: Hashable) -> list[EncodedColumn]:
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
        if values.ndim >= 2 and values.shape[-1] == len(labels) and not np.isinf(values).any():
            sizes = {c.slot: len(c.levels or ()) + c.gap_is_level for c in self.categories}
            known = np.nan_to_num(values) if self.missing in ("fit", "level") else values
            coded = all(np.isin(known[..., slot], range(n)).all() for slot, n in sizes.items())
            if coded and not np.isnan(known).any():
                return values
        raise DataError(
            f"An array of shape {values.shape} is not a table encoded by these statistics, with "
            f"finite values in the columns {join_labels(labels)}. Pass a DataFrame, "
            "whose columns match by label, or the result of statistics.encode(data)."
        )

    def encode(self, table: Table) -> Floats:
        """Return the array for a table that has these columns, and only `usable_rows`."""
        for label in self.groups:
            table[label].categories()  # refuses a row that has no group
        for name in self.variables:
            self.gaps_of(table, name)
        return np.column_stack([own.encode(table[label]) for label, own in self.columns.items()])

    def gaps_of(self, table: Table, name: Hashable) -> Flags:
        """Return the rows that lack a variable. A gap that is a level does not count."""
        empty = np.array([table[column.label].missing for column in self.columns_of(name)])
        gaps = (empty & [[not column.gap_is_level] for column in self.columns_of(name)]).any(axis=0)
        if (partial := gaps & ~empty.all(axis=0)).any():
            raise DataError(
                f"The vector {name!r} is partly missing in rows "
                f"{join_labels(table.index[partial], 5)}. The model does not describe how its "
                "columns depend on each other, so give all of them or none."
            )
        return gaps

    def decode(self, values: Floats) -> pd.DataFrame:
        """Return the table for an array."""
        return pd.DataFrame({label: c.decode(values) for label, c in self.columns.items()})


def cast_if_exact(column: pd.Series, dtype: Any) -> pd.Series:
    """Return a column with another type, if that type holds every value as it is."""
    if isinstance(dtype, pd.CategoricalDtype) and not column.dropna().isin(dtype.categories).all():
        return column
    try:
        cast = column.astype(dtype)
    except (TypeError, ValueError):
        return column
    present = column.notna()
    exact = cast.notna().equals(present) and cast[present].tolist() == column[present].tolist()
    return cast if exact else column


def usable_rows(table: Table, labels: Sequence[Hashable], missing: str) -> Table:
    """Refuse, drop or keep the rows that have gaps in the columns ``labels``."""
    table.positions(labels)
    gaps = np.array([table[label].missing for label in labels])
    if missing != "drop":
        table.check_no_empty_rows(np.flatnonzero(gaps.all(axis=0)))
    if gaps.any() and missing == "raise":
        raise DataError(
            f"Missing values in {join_labels(compress(labels, gaps.any(axis=1)))} (rows "
            f"{join_labels(table.index[gaps.any(axis=0)], 5)}). Leave missing= at its default to "
            "fit them, or give missing='drop' to leave those rows out."
        )
    if missing == "drop":
        table = table.take(~gaps.any(axis=0))
    if len(table) < 2:
        raise DataError(f"Dependence needs at least 2 usable rows, and the data have {len(table)}.")
    return table


def learn_encoding(
    table: Table,
    labels: Sequence[Hashable],
    vectors: Mapping[Hashable, Sequence[Hashable]],
    reference: Mapping[Hashable, Hashable],
    groups: Sequence[Hashable],
    missing: str,
) -> Encoding:
    """Decide how to store the columns ``labels``. One with a ``reference`` level is a category."""
    columns: dict[Hashable, EncodedColumn] = {}
    variables: dict[Hashable, tuple[Hashable, ...]] = {}
    home = {label: name for name, own in vectors.items() for label in own}
    for slot, label in enumerate(labels):
        column, dtype = table[label], table[label].cells.dtype
        columns[label] = EncodedColumn(label, slot, dtype)
        if label in groups:
            columns[label] = EncodedColumn(label, slot, dtype, tuple(column.categories().levels))
            continue
        if label in reference or column.kind in ("categories", "booleans"):
            levels = tuple(column.categories(allow_missing=True).levels)
            remedy = "Merge rare levels, or leave out a column that only identifies the rows."
            Limit.LEVELS.check(len(levels), remedy, f"in column {label!r}")
            if label in reference and (level := reference[label]) not in levels:
                raise ModelError(
                    f"The reference level {level!r} does not occur in column {label!r}."
                    f"{suggest(level, levels)} Its levels are {join_labels(levels)}."
                )
            base = levels.index(reference[label]) if label in reference else 0
            extra = missing == "level" and bool(column.missing.any())
            ordered = getattr(dtype, "ordered", False) and len(levels) > 2
            ordered &= not extra and label not in reference
            columns[label] = EncodedColumn(label, slot, dtype, levels, base, extra, ordered)
        name = home.get(label, label)
        variables[name] = tuple(vectors.get(name, [label]))
    return Encoding(columns, variables, groups, missing)


def read_vectors(
    vectors: Mapping[Hashable, LabelsLike], table: Table
) -> dict[Hashable, list[Hashable]]:
    """Return the columns of each vector."""
    if not isinstance(vectors, Mapping):
        raise ModelError("vectors must be a dict, such as {'wind': ['east', 'north']}.")
    groups = {name: as_labels(labels, table.labels) for name, labels in vectors.items()}
    members = [label for labels in groups.values() for label in labels]
    table.positions(members)
    if twice := repeated(members):
        raise ModelError(f"A column can be in one vector only, once: {join_labels(twice)}.")
    if bad := [name for name, labels in groups.items() if name in table or not labels]:
        raise ModelError(
            f"A vector needs some columns, and a name that is not a column's: {join_labels(bad)}."
        )
    return groups


def read_rows(
    encoding: Encoding, fitted: EncodedTable, table: Table, variables: Collection[int]
) -> tuple[Floats, Flags]:
    """Return new rows for a fitted model, of which only ``variables`` are read.

    The first result is encoded, with shape (rows, slots). The second has shape (rows, variables),
    and tells which variables each row lacks; the first holds a typical value in their place.
    """
    values = np.tile(fitted.arrange(fitted.centre), (len(table), 1))
    gaps = np.ones((len(table), fitted.n_variables), dtype=bool)
    names = list(encoding.variables)
    if not len(table):
        raise DataError("The table has no rows.")
    for label in encoding.groups if fitted.groups.any() else ():
        table[label].categories()  # refuses a row that has no group
        values[:, encoding.columns[label].slot] = encoding.columns[label].encode(table[label])
    dropped = " A level that only rows with gaps hold is lost with missing='drop'."
    for j in variables:
        gaps[:, j] = encoding.gaps_of(table, names[j])
        for column in encoding.columns_of(names[j]):
            encoded = column.encode(table[column.label], dropped * (encoding.missing == "drop"))
            values[~gaps[:, j], column.slot] = encoded[~gaps[:, j]]
            if column.levels is None:
                _refuse_far(table[column.label], fitted.values[:, column.slot])
    return values, gaps


#: So many new values have a median that can be trusted.
_MANY_ROWS = 10


def _refuse_far(column: Column, fitted: Floats) -> None:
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

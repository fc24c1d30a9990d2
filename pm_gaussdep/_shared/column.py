"""One column or vector of the user's, as numbers or as the codes of categories."""

import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Number
from typing import Literal, NamedTuple, Self

import narwhals as nw
import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.errors import DataError, DataWarning, warn
from pm_gaussdep._shared.labels import join_labels, plain, repeated, tidy
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints

type Kind = Literal["numbers", "booleans", "categories", "dates"]

#: A number in any notation that a spreadsheet saves.
_NUMBER = re.compile(r"[(<>]?[-+\u2212]?[$€£]?[\d.,' ]*\d[.,]?([eE][-+]?\d+)? ?[-)%€]?")


class Categories(NamedTuple):
    """Each row's position among the levels, or -1 where it is missing, and the levels."""

    codes: Ints
    levels: list[Hashable]


@dataclass(frozen=True, eq=False)
class Column:
    """One entry for each row, from any container.

    Attributes
    ----------
    cells
        The values with their own type and row labels, for handing them back to the user. They may
        be the caller's, and are never modified.
    what
        Its name in messages, such as ``"column 'a'"`` or ``"groups"``.
    label
        Its label in the table that it came from, if any.
    """

    cells: pd.Series
    what: str
    label: Hashable = None

    @classmethod
    def read(cls, values: Array, what: str) -> Self:
        """Read any one-dimensional collection. A masked entry is missing."""
        return cls(as_series(values, what), what)

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def kind(self) -> Kind:
        """What the column holds.

        Text in which most values are written as numbers counts as numbers, so that `numbers`
        names the cell that is not one, and no measurement is taken for a category.
        """
        dtype = self.cells.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            return "categories"
        if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
            return "dates"
        if dtype.kind in "biufc":
            return "booleans" if dtype.kind == "b" else "numbers"
        cells = self.cells.dropna()
        if pd.api.types.infer_dtype(cells) == "boolean":
            return "booleans"
        if all(isinstance(cell, Number) for cell in cells):
            return "numbers"
        counts = cells.astype(str).value_counts()
        numbers = counts[[_NUMBER.fullmatch(tidy(text)) is not None for text in counts.index]]
        # Doses beside a "control" recur and fill few cells; readings beside an "n.d." do not recur.
        measured = 2 * numbers.sum() >= len(cells) or 2 * len(numbers) > numbers.sum()
        return "numbers" if measured and 2 * len(numbers) > len(counts) else "categories"

    @property
    def missing(self) -> Flags:
        """Where there is no value."""
        return self.cells.isna().to_numpy()

    @property
    def declared_levels(self) -> list[Hashable] | None:
        """The levels of a categorical type in its own order, used or not; else ``None``."""
        if not isinstance(self.cells.dtype, pd.CategoricalDtype):
            return None
        return [plain(level) for level in self.cells.dtype.categories]

    def row(self, position: int | np.integer) -> str:
        """Return a row's label, for a message."""
        return f"row {plain(self.cells.index[position])!r}"

    def numbers(self) -> Floats:
        """Return the values as floats, with NaN where missing. The result may be a view."""
        cells = self.cells
        if isinstance(cells.dtype, pd.CategoricalDtype):
            cells = cells.astype(object)
        if cells.dtype.kind in "biuf":
            values = cells.to_numpy(dtype=float, na_value=np.nan)
        else:
            real = np.array([_is_real(cell) for cell in cells], dtype=bool)
            if len(odd := np.flatnonzero(~real & ~self.missing)):
                raise self._not_numbers(odd)
            values = np.where(real, cells.to_numpy(dtype=object), np.nan).astype(float)
        if np.isinf(values).any():
            row = np.isinf(values).argmax()
            raise DataError(
                f"Values must be finite, but {self.what} holds {values[row]} in {self.row(row)}. "
                "The log of 0 is a common cause."
            )
        return values

    def _not_numbers(self, rows: Ints) -> DataError:
        """Name the first of ``rows`` that ``pd.to_numeric`` cannot read, or else the first."""
        unread = pd.to_numeric(self.cells.iloc[rows].astype(str), errors="coerce").isna()
        row = rows[unread.to_numpy().argmax()]
        cell = plain(self.cells.iloc[row])
        if not isinstance(cell, str):
            remedy = "Convert it to real numbers."
        elif unread.any():
            remedy = (
                "Correct the cell, or drop the row if it is a note, a header or a total. A file "
                "may need decimal=',' for decimal commas, thousands= for thousands separators, or "
                "na_values= for marks of missing values. For categories, use .astype('category')."
            )
        else:
            remedy = (
                "The numbers are stored as text: convert them with pd.to_numeric, or with "
                ".astype('category') if they name categories."
            )
        return DataError(
            f"Expected numbers in {self.what}, but it holds {cell!r} in {self.row(row)}. {remedy}"
        )

    def factorize(self) -> Categories:
        """Return the codes and the levels in use: in a categorical's own order, else sorted."""
        try:
            codes, uniques = pd.factorize(self.cells, sort=True)
        except TypeError:  # levels of mixed types have no order
            if odd := [at for at, cell in enumerate(self.cells) if not isinstance(cell, Hashable)]:
                raise DataError(
                    f"Expected one label in each row of {self.what}, but it holds "
                    f"{self.cells.iloc[odd[0]]!r} in {self.row(odd[0])}. Convert it to text."
                ) from None
            codes, uniques = pd.factorize(self.cells)
        return Categories(codes.astype(np.int64), [plain(level) for level in uniques])

    def categories(self, *, allow_missing: bool = False) -> Categories:
        """Return `factorize`, and warn of levels that differ only by spaces, a dot or case."""
        codes, levels = self.factorize()
        if not allow_missing and (codes < 0).any():
            rows = join_labels(self.cells.index[codes < 0], 5)
            raise DataError(
                f"Missing values in {self.what} (rows {rows}). Give every row a label, or drop "
                "those rows; empty rows in a file are a common cause."
            )
        texts = [level for level in levels if isinstance(level, str)]
        # Single letters in both cases, such as "L" and "l", are usually meant.
        keys = [tidy(text).casefold().rstrip(".") if len(text) > 1 else text for text in texts]
        if clash := repeated(keys):
            alike = [text for text, key in zip(texts, keys, strict=True) if key == clash[0]]
            warn(
                f"The levels {join_labels(alike)} of {self.what} differ only in letter case or by "
                "a stray space or dot, and count as different. If they are one level, spell them "
                "alike, for instance with .str.strip(' .').str.lower().",
                DataWarning,
            )
        return Categories(codes, levels)


def _is_real(cell: object) -> bool:
    odd = complex | np.complexfloating | np.timedelta64
    return isinstance(cell, Number | np.bool_) and not isinstance(cell, odd)


def as_series(values: Array, what: str, *, keep_order: bool = False) -> pd.Series:
    """Return any one-dimensional collection as a pandas Series.

    An unordered Arrow dictionary lists its values as they first appear, so its levels are sorted,
    unless ``keep_order`` says that their order came from the user.
    """
    if isinstance(values, pd.Series):
        if hasattr(getattr(values.dtype, "pyarrow_dtype", None), "index_type"):
            return as_series(values.array.__arrow_array__(), what).set_axis(values.index)
        if values.dtype == object and any(cell is np.ma.masked for cell in values.array):
            return values.map(lambda cell: None if cell is np.ma.masked else cell)
        return values
    if nw.dependencies.is_polars_series(values):
        return _from_polars(nw.from_native(values, series_only=True))
    if isinstance(values, xr.DataArray) and values.ndim == 1:
        return values.to_series()
    if isinstance(getattr(values, "null_count", None), int):  # Arrow
        cells = values.to_pandas()
        if cells.dtype == "category" and not (keep_order or cells.cat.ordered):
            return cells.cat.reorder_categories(cells.cat.categories.sort_values())
        return cells
    flat = getattr(values, "ndim", 1) == 1 and isinstance(values, Iterable)
    if not flat or isinstance(values, str | bytes | Mapping | set):
        raise DataError(
            f"Expected one entry for each row in {what}, which must be one-dimensional; got "
            f"{type(values).__name__} of shape {np.shape(values)}."
        )
    if np.ma.is_masked(values) and values.dtype.kind not in "iuf":
        values = values.tolist()
    if not hasattr(values, "dtype"):
        values = [None if cell is np.ma.masked else cell for cell in values]
    return as_series(pd.Series(values), what)


def _from_polars(column: nw.Series) -> pd.Series:
    """Convert through NumPy, because ``to_pandas`` needs PyArrow."""
    if isinstance(column.dtype, nw.Enum):
        return pd.Series(pd.Categorical(column.to_list(), list(column.dtype.categories)))
    if isinstance(column.dtype, nw.Categorical):
        return pd.Series(pd.Categorical(column.to_list()))
    in_numpy = not column.dtype.is_nested() and column.dtype not in (nw.Int128, nw.UInt128)
    return pd.Series(column.to_numpy() if in_numpy else column.to_list())


def real_array(what: str, values: Array) -> Floats:
    """Return numbers of any shape as floats, with NaN where they are masked or missing."""
    if isinstance(values, pd.Series | pd.DataFrame):
        values = values.to_numpy(dtype=object, na_value=np.nan).tolist()
    elif isinstance(values, list | tuple):
        values = [np.nan if cell is np.ma.masked else cell for cell in values]
    try:
        array = np.ma.asarray(values)
        objects = array.data.flat if array.dtype == object else ()
        if array.dtype.kind in "cmM" or any(map(np.iscomplexobj, objects)):
            raise TypeError(f"it holds {array.data.flat[0]!r}, of type {array.dtype}")
        return np.ma.filled(array.astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must be an array of real numbers: {error}.") from None

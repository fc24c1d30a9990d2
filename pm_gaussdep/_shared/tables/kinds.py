"""The one reader for what kind of column a table holds: numbers, or categories."""

import re
from collections.abc import Hashable
from numbers import Number
from typing import Literal

import numpy as np
import pandas as pd

from pm_gaussdep._shared.labels import tidy
from pm_gaussdep._shared.types import Floats

type Kind = Literal["numbers", "booleans", "categories", "numbers as text"]

#: More distinct numbers than this are measurements, unless they keep recurring.
MOST_CODES = 12

_NUMBER = re.compile(r"[-+\u2212]?[\d.,' ]*\d[.,]?([eE][-+]?\d+)?")
_FRACTION = re.compile(r"[-+\u2212]?\d*[.,]\d+")


def looks_numeric(cell: object) -> bool:
    """Tell whether a cell is a number, in any notation that a spreadsheet saves."""
    return _NUMBER.fullmatch(tidy(cell)) is not None


def looks_fractional(cell: object) -> bool:
    """Tell whether a cell is a number written with a decimal point or comma."""
    return _FRACTION.fullmatch(tidy(cell)) is not None


def kind_of(column: pd.Series) -> Kind:
    """Return what a column holds. Dates and complex values count among the numbers.

    Text is numbers that were misread if most of its levels look like numbers, and they either
    fill most of the cells or, among marks such as "n.d.", look like measurements.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "categories"
    if column.dtype.kind in "biufcmM":
        return "booleans" if column.dtype.kind == "b" else "numbers"
    cells = column.dropna()
    if len(cells) and all(isinstance(cell, bool | np.bool_) for cell in cells):
        return "booleans"
    if all(isinstance(cell, Number) for cell in cells):
        return "numbers"
    levels = cells.astype(str).value_counts()
    numbers = levels[[looks_numeric(level) for level in levels.index]]
    if 2 * len(numbers) <= len(levels) and 2 * numbers.sum() <= len(cells):
        return "categories"
    measured = 2 * len(numbers) > numbers.sum() and (
        len(numbers) > MOST_CODES or any(map(looks_fractional, numbers.index))
    )
    mostly = 2 * len(numbers) > len(levels) and 2 * numbers.sum() >= len(cells)
    return "numbers as text" if mostly or measured else "categories"


def few_values(column: pd.Series, most: int = MOST_CODES) -> Floats:
    """Return the distinct values of a column of numbers, or none if there are over ``most``."""
    values = column.to_numpy()
    if len(pd.unique(values[: 4 * most])) > most + 1:
        return np.empty(0)
    levels = pd.unique(values[~pd.isna(values)])
    kinds = int, float, np.integer, np.floating, np.bool_
    few = len(levels) <= most and all(isinstance(level, kinds) for level in levels)
    return levels.astype(float) if few and np.isfinite(levels.astype(float)).all() else np.empty(0)


def holds_codes(column: pd.Series, most: int) -> bool:
    """Tell whether a column holds from two to ``most`` whole numbers, as codes for labels do."""
    levels = few_values(column, most)
    return len(levels) > 1 and not (levels % 1).any()


def holds_names(column: pd.Series) -> bool:
    """Tell whether a column holds words alone, and so can be left out of "all the numbers"."""
    if column.dtype.kind in "biufcmM":
        return False
    levels = column.dropna().astype(object)
    if not all(isinstance(level, str) for level in levels):
        return False
    return not any(map(looks_numeric, pd.unique(levels)))


def holds_text(column: pd.Series) -> bool:
    """Tell whether any cell is neither a number nor a boolean, so that no array can hold it."""
    if column.dtype.kind in "biuf":
        return False
    return not all(isinstance(level, Number | np.bool_) for level in column.dropna().unique())


def number_columns(frame: pd.DataFrame) -> set[Hashable]:
    """Return the columns whose type is integer or float, without looking at each."""
    return {label for label, dtype in frame.dtypes.items() if dtype.kind in "iuf"}

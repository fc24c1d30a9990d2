"""The user's table, whose columns are each converted once, when they are first used."""

import re
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.column import Column, as_series
from pm_gaussdep._shared.errors import DataError, DataWarning, warn
from pm_gaussdep._shared.labels import (
    as_labels,
    find_labels,
    join_labels,
    label_index,
    plain,
    repeated,
    suggest,
)
from pm_gaussdep._shared.types import Array, Flags, Floats, GroupsLike, Ints

#: The most cells of a sparse or stored matrix that are dense at one time.
BLOCK = 2_000_000
#: A printed total agrees with the sum to this relative precision.
_PRINTED = 1e-3
#: A total runs across its table, so it is sought in this many leading columns of numbers, and only
#: in a table with no more rows than a spreadsheet has.
_SEARCHED, _SPREADSHEET = 16, 2**20
_ALL = slice(None)
_FILL = "Fill them in, or drop those rows with data.dropna(subset=[those columns])."


@dataclass(frozen=True, eq=False)
class Table:
    """The user's data, whatever held them, with the labels of their columns and rows.

    Attributes
    ----------
    labels
        The columns. Those of an array are 0, 1 and so on.
    index
        The rows' labels, for messages and for results that have a row for each.
    fetch
        Gives the column at a position, in any container.
    block
        Gives some rows of some columns as one array of numbers, or ``None`` if it cannot.
    labelled, indexed
        Whether the user gave the columns, and the rows, their labels.
    matrix_width
        For an AnnData or a sparse matrix, how many leading columns the matrix holds. The others
        are those of ``.obs``.
    """

    labels: Sequence[Hashable]
    index: pd.Index
    fetch: Callable[[int], Array]
    block: Callable[[slice, Ints], Array] = lambda rows, columns: None
    labelled: bool = True
    indexed: bool = False
    matrix_width: int | None = None
    _columns: dict[int, Column] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, label: object) -> bool:
        return isinstance(label, Hashable) and label in self._positions

    def __getitem__(self, label: Hashable) -> Column:
        return self._column(int(self.positions([label])[0]))

    def _column(self, at: int) -> Column:
        if at not in self._columns:
            what = f"column {plain(self.labels[at])!r}"
            cells = as_series(self.fetch(at), what)
            if len(cells) != len(self):
                raise DataError(
                    f"The columns differ in length: {what} has {len(cells)} rows, not {len(self)}."
                )
            self._columns[at] = Column(cells.set_axis(self.index), what, self.labels[at])
        return self._columns[at]

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        """Each label's position, or -1 for one that occurs twice. A matrix hides its notes."""
        found = {label: at for at, label in reversed(list(enumerate(self.labels)))}
        width = self.matrix_width or len(self.labels)
        return found | dict.fromkeys(
            repeated(self.labels[:width]) + repeated(self.labels[width:]), -1
        )

    def positions(self, labels: Iterable[Hashable], role: str = "column") -> Ints:
        """Return the position of each column, refusing labels that are absent or ambiguous."""
        labels = [plain(label) for label in labels]
        if absent := [label for label in labels if label not in self]:
            raise DataError(
                f"The data have no {role} {join_labels(absent)}.{suggest(absent[0], self.labels)} "
                f"{self.list_columns()}"
            )
        if twice := [label for label in labels if self._positions[label] < 0]:
            raise DataError(
                f"Duplicate column labels: {join_labels(dict.fromkeys(twice))}. Rename or drop "
                "the copies."
            )
        return np.array([self._positions[label] for label in labels], dtype=np.int64)

    def list_columns(self) -> str:
        """Say which columns there are, and why a file may seem to lack some."""
        return (
            f"The columns are {join_labels(self.labels, 12)}. If a file has other columns than "
            "these, read it with its separator (sep=), from its header and not a title row "
            "(skiprows=), and with no column as the index."
        )

    def named(self, labels: Sequence[Hashable], what: str = "data") -> Self:
        """Return the table with ``labels`` in place of their text, or of an array's positions."""
        if self.labelled:
            if all(label in self for label in labels):
                return self
            found = dict(zip(find_labels(self.labels, labels).tolist(), labels, strict=True))
            return replace(self, labels=[found.get(at, k) for at, k in enumerate(self.labels)])
        if len(self.labels) != len(labels):
            raise DataError(
                f"{what} has {len(self.labels)} unlabelled columns, but needs {len(labels)} "
                f"({join_labels(labels)}). Give a table with column labels."
            )
        return replace(self, labels=list(labels))

    def measured(self, besides: Collection[Hashable] = ()) -> list[Hashable]:
        """Return the columns to use when none is named: all but those of categories or dates."""
        labels = [label for label in self.labels[: self.matrix_width] if label not in besides]
        if self.block(slice(0, 1), self.positions(labels)) is None:
            labels = [label for label in labels if self[label].kind in ("numbers", "booleans")]
        if not (named := self.with_names(labels)):
            raise DataError(f"No column of numbers is left to analyse. {self.list_columns()}")
        return named

    def with_names(self, labels: Sequence[Hashable]) -> list[Hashable]:
        """Return ``labels``, less empty columns with no header. Refuse others that have none."""
        nameless = [k for k in labels if re.fullmatch(r"Unnamed: \d+|_duplicated_\d+|", str(k))]
        if filled := [label for label in nameless if not self[label].missing.all()]:
            raise DataError(
                f"The column {filled[0]!r} has no name. Name it or drop it. If it is a saved "
                "index, read the file with index_col=0; if it is below a title row, with skiprows=."
            )
        return [label for label in labels if label not in nameless]

    def numbers(
        self,
        labels: Sequence[Hashable],
        rows: slice = _ALL,
        *,
        allow_missing: bool = False,
        missing_remedy: str = _FILL,
    ) -> Floats:
        """Return columns as a new ``(row, column)`` array, refusing text and infinities."""
        positions, index = self.positions(labels), self.index[rows]
        if len(self) == 0:
            raise DataError("The data have no rows.")
        values = np.empty((len(index), len(labels)))
        if (block := self.block(rows, positions)) is not None:
            values[:] = block
        if block is None or np.isinf(values).any():
            for column, label in zip(values.T, labels, strict=True):
                column[:] = self[label].numbers()[rows]
        if (missing := np.isnan(values)).any():
            self.check_no_empty_rows(np.arange(len(self))[rows][missing.all(axis=1)], allow_missing)
            if not allow_missing:
                self.check_complete(values, labels, missing_remedy, rows)
        return values

    def check_complete(
        self, values: Floats, labels: Sequence[Hashable], remedy: str = _FILL, rows: slice = _ALL
    ) -> None:
        """Refuse missing cells among ``values``, which hold the columns ``labels``."""
        if (missing := np.isnan(values)).any():
            gappy = [k for k, some in zip(labels, missing.any(axis=0), strict=True) if some]
            raise DataError(
                f"Missing values in {join_labels(gappy)} "
                f"(rows {join_labels(self.index[rows][missing.any(axis=1)], 5)}). "
                f"{'Drop the empty column.' if missing.all(axis=0).any() else remedy}"
            )

    def check_no_empty_rows(self, rows: Ints, only_warn: bool = False) -> None:
        """Refuse any of ``rows`` that hold nothing, as a spreadsheet leaves below its data."""
        for label in self.labels:
            if len(self.labels) < 2 or not len(rows := rows[self[label].missing[rows]]):
                return
        message = (
            f"The data have empty rows ({join_labels(self.index[rows], 5)}), missing in all of "
            f"{join_labels(self.labels)}. Remove them with data.dropna(how='all')."
        )
        if not only_warn:
            raise DataError(message)
        warn(message, DataWarning)

    def warn_of_total(self) -> None:
        """Name a row that holds the sum of the others, whichever columns the caller will use."""
        if self.matrix_width is not None or len(self) > _SPREADSHEET:
            return
        if (row := find_total(list(islice(self._columns_of_numbers(), _SEARCHED)))) is not None:
            warn(
                f"Row {plain(self.index[row])!r} holds the sum of the other rows, as a "
                "spreadsheet's total does. If it is one, drop it.",
                DataWarning,
            )

    def _columns_of_numbers(self) -> Iterator[Floats]:
        """Yield each column of a numeric type, with 0 for a cell that holds no finite number."""
        for at in range(len(self.labels)):
            with suppress(DataError):  # a column is refused only when it is used
                if (cells := self._column(at).cells).dtype.kind in "iuf":
                    values = np.asarray(cells.array, dtype=float)
                    yield np.where(np.isfinite(values), values, 0.0)

    def vector(self, given: Array, what: str) -> Column:
        """Return the column that the argument ``what`` names, or the vector that it is."""
        if given in self or isinstance(given, str) or not isinstance(given, Iterable):
            if not self.labels:
                raise DataError(f"{what}={given!r} names a column, so pass the table as data=.")
            self.positions([given], f"{what} column")
            # In an AnnData, this is a column of .obs even if a gene has the same name.
            return self._column(len(self.labels) - 1 - list(self.labels)[::-1].index(given))
        cells = as_series(given, what)
        self.check_rows(cells.index, what, has_row_labels(given))
        return Column(cells.set_axis(self.index), what)

    def vectors(self, given: GroupsLike | None, what: str) -> list[Column]:
        """Return what ``what`` stands for: nothing, a label, a list of labels or a vector."""
        if given is None:
            return []
        if isinstance(given, list | tuple) and 0 < len(given) <= len(self.labels):
            named = all(label in self for label in as_labels(given, self.labels))
            if len(given) != len(self) and (named or all(type(k) is str for k in given)):
                return [self.vector(label, what) for label in as_labels(given, self.labels)]
        return [self.vector(given, what)]

    def check_rows(self, index: pd.Index, what: str, indexed: bool = True) -> None:
        """Refuse ``what`` unless it has these rows: their number, and labels if both have any."""
        if len(index) != len(self):
            raise DataError(
                f"Mismatched lengths: {what} has {len(index)} rows and the data have {len(self)}. "
                "Give one entry for each row."
            )
        if not (indexed and self.indexed) or index.equals(self.index):
            return
        for row, (ours, theirs) in enumerate(zip(self.index, index, strict=True)):
            if ours != theirs and str(ours) != str(theirs):
                raise DataError(
                    f"The index of {what} does not match the index of the data: row {row} is "
                    f"labelled {plain(theirs)!r} there and {plain(ours)!r} in the data. Rows are "
                    "never aligned silently. Use .loc[data.index] to match by label, or "
                    ".to_numpy() to match by position."
                )

    def take(self, rows: Ints | Flags) -> Self:
        """Return some of the rows."""
        kept = np.arange(len(self))[rows]

        def fetch(at: int) -> pd.Series:
            return self._column(at).cells.iloc[rows]

        def block(span: slice, columns: Ints) -> Array:
            first, last = kept[span].min(initial=len(self) - 1), kept[span].max(initial=0)
            around = self.block(slice(first, last + 1), columns)
            return None if around is None else around[kept[span] - first]

        return replace(self, index=self.index[rows], fetch=fetch, block=block)

    def joined(self, extra: "Table") -> Self:
        """Return the table with the columns of ``extra``, in place of any with their labels."""
        labels = [*self.labels, *(label for label in extra.labels if label not in self)]

        def fetch(at: int) -> Array:
            return extra[labels[at]].cells if labels[at] in extra else self.fetch(at)

        def block(rows: slice, columns: Ints) -> Array:
            return None if any(labels[at] in extra for at in columns) else self.block(rows, columns)

        return replace(self, labels=labels, fetch=fetch, block=block)

    def spans(self, width: int) -> Iterator[slice]:
        """Yield blocks of rows that are small enough to hold densely, at ``width`` columns."""
        step = max(1, BLOCK // max(width, 1))
        return (slice(start, start + step) for start in range(0, len(self) or 1, step))

    def to_frame(self, labels: Sequence[Hashable] | None = None) -> pd.DataFrame:
        """Return a copy of the columns with their own types, for a result."""
        labels = self.labels if labels is None else labels
        cells = (self._column(at).cells.array for at in self.positions(labels).tolist())
        frame = pd.DataFrame(dict(enumerate(cells)), self.index)
        return frame.set_axis(label_index(labels), axis=1)


def find_total(columns: Sequence[Floats]) -> int | None:
    """Return a row that is the largest in one column, and a sum in most of those that it fills.

    Its other cells may hold a mean or a count.
    """
    for lead in filter(len, columns):
        row = int((sizes := np.abs(lead)).argmax())
        # Among small whole numbers, an ordinary row is often the sum of a few others.
        if _is_sum(lead, row) and np.count_nonzero(sizes == sizes[row]) == 1:
            votes = [_is_sum(values, row) for values in columns if values[row]]
            if 2 * sum(votes) > len(votes):
                return row
    return None


def _is_sum(values: Floats, row: int) -> bool:
    """Tell whether a cell is the sum of five or more: all the others, or all those above it."""
    return any(
        abs(part.sum() - 2 * values[row]) <= 2 * _PRINTED * abs(values[row])
        and np.count_nonzero(part) > 5
        for part in (values, values[: row + 1])
    )


def has_row_labels(values: object) -> bool:
    """Tell whether a vector or a table has labels for its rows."""
    if isinstance(values, xr.DataArray | xr.Dataset):
        return next(iter(values.dims), None) in values.coords
    return isinstance(values, pd.Series | pd.DataFrame)

"""Interventions in every form that users give them, read as a list of marked cells."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.column import Column, real_array
from pm_gaussdep._shared.containers import read_table
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.groups import read_groups
from pm_gaussdep._shared.labels import as_labels, join_labels, plain, suggest, tidy
from pm_gaussdep._shared.table import Table, has_row_labels
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints, LabelsLike, TableLike, Tensor

#: A recorded value agrees with the one that was set to this relative precision, that of float32.
AGREEMENT = 1e-6
#: What control rows are usually called, in lower case and with letters only.
CONTROLS = frozenset(
    {"", "control", "ctrl", "nontargeting", "nt", "ntc", "wt", "wildtype", "none", "unperturbed"}
)


@dataclass(frozen=True, eq=False)
class Do:
    """Interventions with their values: the form for drawing with no observed data.

    Parameters
    ----------
    mask : array, table or pm.Data, shape (row, node)
        True where a cell is set.
    values : array, table or pm.Data, broadcastable to ``mask``
        The value of each cell that is set. The other cells are ignored.

    Notes
    -----
    Arrays and ``pm.Data`` are in the order of ``net.nodes``, as `Network.align` returns them.
    Further columns of ``values`` hold the inputs, in the order of ``net.inputs``.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> do = gd.Do(mask=[[True, False], [False, False]], values=0.0)
    >>> gd.Network([("a", "b")]).align([[0.0, 1.0], [2.0, 3.0]], do)[1].tolist()
    [[True, False], [False, False]]
    """

    mask: TableLike | Tensor
    values: TableLike | Tensor


#: One condition: the value to which each node is set.
type Levels = Mapping[Any, ArrayLike | Tensor]
#: A table of flags, one condition for each row or for all, a `Do`, or the names of targets.
type DoLike = TableLike | Tensor | Levels | Sequence[Levels | None] | Do | str | None


class Marks(NamedTuple):
    """The cells that an intervention targets. A screen has too many cells for a dense table."""

    rows: Ints
    columns: Ints
    #: The value that was set, or the dose of a shift; NaN where it is not stated.
    levels: Floats
    #: The number of rows, or ``None`` for one condition that holds in any number of them.
    length: int | None
    #: Each row's reagent as text, if further columns tell reagents apart.
    reagents: Sequence[str] | None = None

    @classmethod
    def of(cls, mask: Flags, levels: Floats) -> Self:
        """Return the marks of a dense ``mask`` of shape ``(row, column)``."""
        rows, columns = np.nonzero(mask)
        return cls(rows, columns, np.broadcast_to(levels, mask.shape)[rows, columns], len(mask))

    def dense(self, width: int) -> tuple[Flags, Floats]:
        """Return the mask and the levels, of shape ``(row, width)`` or just ``(width,)``."""
        shape = (1 if self.length is None else self.length, width)
        mask, levels = np.zeros(shape, dtype=bool), np.full(shape, np.nan)
        mask[self.rows, self.columns], levels[self.rows, self.columns] = True, self.levels
        return (mask[0], levels[0]) if self.length is None else (mask, levels)

    def fill(self, values: Floats, labels: Sequence[Hashable], index: Array) -> Floats:
        """Write stated levels into the gaps of readings ``(row, column)``; refuse disagreement."""
        seen = values[self.rows, self.columns]
        merged = np.where(np.isnan(seen), self.levels, seen)
        clash = np.abs(seen - self.levels) > AGREEMENT * np.abs(self.levels)
        for at in np.flatnonzero(clash | np.isnan(merged)):
            node, row = labels[self.columns[at]], plain(index[self.rows[at]])
            raise DataError(
                f"do sets {node!r} to {self.levels[at]} in row {row!r}, but the data hold "
                f"{seen[at]}. Correct one. Values are read from the data only if do is a boolean "
                "table given together with them."
                if clash[at]
                else f"{node!r} was set in row {row!r}, but its value is missing. A value that was "
                "set has no distribution to average over: fill it in or drop the row."
            )
        values[self.rows, self.columns] = merged
        return values


def check_level(node: Hashable, value: object, what: str = "do") -> Floats:
    """Return the value or values to which ``node`` is set, if they are finite numbers."""
    masked = any(map(np.ma.is_masked, value if isinstance(value, list | tuple) else [value]))
    level = np.asarray(np.nan if masked else value)
    if level.dtype.kind not in "iuf" or not np.isfinite(level).all():
        raise ModelError(
            f"{what} must set {plain(node)!r} to a finite number, as in {{{plain(node)!r}: 0.0}}, "
            f"not to {value!r}."
        )
    return level.astype(float)


class DoReader:
    """Reads ``do``, or ``shifts``, which takes the same forms.

    Parameters
    ----------
    nodes, inputs
        The labels that `Marks.columns` counts, in this order.
    table
        The data whose rows are marked, if there are any.
    what
        ``"do"`` or ``"shifts"``. The numbers in a table of shifts are doses, and true is 1.
    control
        The names of control rows in a column of targets, if not the usual ones.
    strangers
        If given, it receives the rows of each named target that is neither a node nor an input.

    Attributes
    ----------
    outside
        The targets met so far that are columns of the data but neither nodes nor inputs. Their
        marks are left out.
    read_names
        Whether a column of targets was read, the only form that ``control`` applies to.
    """

    def __init__(
        self,
        nodes: Sequence[Hashable],
        inputs: Sequence[Hashable] = (),
        table: Table | None = None,
        what: str = "do",
        control: LabelsLike = None,
        strangers: dict[str, Flags] | None = None,
    ) -> None:
        self.nodes, self.labels = list(nodes), [*nodes, *inputs]
        self.table, self.what, self.control = table, what, control
        self.outside: dict[Hashable, None] = {}
        self.read_names, self.strangers = False, strangers
        self._positions = {label: at for at, label in enumerate(self.labels)}

    def read(self, given: Array) -> Marks:
        """Return the cells that any form marks."""
        source: Array = given.mask if isinstance(given, Do) else given
        if is_tensor(source) or (isinstance(given, Do) and is_tensor(given.values)):
            raise ModelError(f"This needs {self.what} as numbers, not pm.Data; use .get_value().")
        if isinstance(given, Do) and is_unlabelled(source) and np.ndim(source) == 2:
            # The arrays of a Do are in node order, whatever the order of the data's columns.
            labels = self.labels if np.shape(source)[1] == len(self.labels) else self.nodes
            source = replace(read_table(source).named(labels, "Do.mask"), labelled=True)
        marks = self._read_marks({} if source is None else source)
        if marks.length is None and self.table is not None:
            rows, cells = np.indices((len(self.table), len(marks.rows))).reshape(2, -1)
            marks = Marks(rows, marks.columns[cells], marks.levels[cells], len(self.table))
        if isinstance(given, Do):
            marks = self._with_values(marks, given)
        levels, kept = marks.levels, marks.columns >= 0
        if self.what == "shifts":
            levels, kept = np.nan_to_num(levels, nan=1.0), kept & (levels != 0)
        return Marks(marks.rows[kept], marks.columns[kept], levels[kept], *marks[3:])

    def read_values(self, values: Array) -> Floats:
        """Return `Do.values` with a column for each node and input, or one for all of them."""
        if is_unlabelled(values):
            numbers = real_array("Do.values", values)
            if numbers.shape[-1:] != (len(self.nodes),):
                return numbers
            inputs = np.full((*numbers.shape[:-1], len(self.labels) - len(self.nodes)), np.nan)
            return np.concatenate([numbers, inputs], axis=-1)
        table = read_table(values, "Do.values").named(self.labels, "Do.values")
        numbers = np.full((len(table), len(self.labels)), np.nan)
        for column, label in zip(numbers.T, self.labels, strict=True):
            column[:] = table[label].numbers() if label in table else np.nan
        return numbers

    def _read_marks(self, given: Array) -> Marks:
        if isinstance(given, Mapping) and all(np.ndim(value) == 0 for value in given.values()):
            return self._from_conditions([given], None)
        if names_columns(given, self.table):
            return self._from_named_columns(as_labels(given))
        if not _is_vector(given):
            return self._from_table(given)
        column = Column.read(given, self.what)
        if any(isinstance(cell, str) for cell in column.cells):
            self._check_rows(column.cells.index, has_row_labels(given))
            return self._from_names(column)
        if all(isinstance(cell, Mapping) for cell in column.cells.dropna()):
            self._check_rows(column.cells.index, has_row_labels(given))
            rows = zip(column.cells, column.missing, strict=True)
            return self._from_conditions([{} if gone else row for row, gone in rows], len(column))
        if not is_unlabelled(given):
            raise DataError(f"{self.what} as a vector must name each row's targets, as text.")
        return self._from_table([list(given)], one_condition=True)

    def _check_rows(self, index: Array, indexed: bool) -> None:
        if self.table is not None:
            self.table.check_rows(index, self.what, indexed)

    def _column(self, label: Hashable) -> int:
        """Return a target's column, or -1 if it was measured but is outside the network."""
        if label in self._positions:
            return self._positions[label]
        if self.table is None or label not in self.table:
            raise ModelError(
                f"Unknown intervention target {plain(label)!r} in {self.what}."
                f"{suggest(label, self.labels)} The nodes are {join_labels(self.nodes, 12)}."
            )
        self.outside[label] = None
        return -1

    def _from_conditions(self, conditions: Sequence[Levels], length: int | None) -> Marks:
        cells = [
            (row, self._column(node), self._level(node, value))
            for row, condition in enumerate(conditions)
            for node, value in condition.items()
        ]
        rows, columns, levels = np.array(cells, dtype=float).reshape(-1, 3).T
        return Marks(rows.astype(np.int64), columns.astype(np.int64), levels, length)

    def _level(self, node: Hashable, value: object) -> float:
        level = check_level(node, 1 if value is True and self.what != "do" else value, self.what)
        if level.ndim:
            raise ModelError(f"{self.what} must give {node!r} one number in each row.")
        return float(level)

    def _from_table(self, given: Array, one_condition: bool = False) -> Marks:
        flags = read_table(given, self.what)
        if not one_condition:
            self._check_rows(flags.index, flags.indexed)
        if flags.labelled:
            flags = flags.named(self.labels)
            if self.table is not None and not self.table.labelled:
                self._check_order(flags)
        else:
            flags = flags.named(self._unlabelled_columns(len(flags.labels), sparse.issparse(given)))
        parts, remedy = [], f"{self.what} must be True or False."
        for span in flags.spans(len(flags.labels)):
            block = flags.numbers(flags.labels, span, missing_remedy=remedy)
            rows, columns = np.nonzero(block)
            parts.append((rows + span.start, columns, block[rows, columns]))
        rows, columns, numbers = map(np.concatenate, zip(*parts, strict=True))
        for at in np.flatnonzero(numbers != 1) if self.what == "do" else ():
            raise DataError(
                f"A do table holds True or False, but has {numbers[at]} in column "
                f"{flags.labels[columns[at]]!r}, row {plain(flags.index[rows[at]])!r}. To give "
                "values, use gd.Do(mask, values) or one {node: value} for each row."
            )
        used, codes = np.unique(columns, return_inverse=True)
        columns = np.array([self._column(flags.labels[at]) for at in used], dtype=np.int64)[codes]
        levels = numbers * (np.nan if self.what == "do" else 1)
        return Marks(rows, columns, levels, None if one_condition else len(flags))

    def _unlabelled_columns(self, width: int, is_sparse: bool) -> Sequence[Hashable]:
        """Return the columns of an array: the nodes and inputs, or those of the data's matrix."""
        measured = [] if self.table is None else self.table.labels[: self.table.matrix_width]
        own = self.labels if width == len(self.labels) else self.nodes
        if width == len(measured) and (is_sparse or width != len(own)):
            return measured
        if self.table is not None:
            self._check_order(self.table)
        return own

    def _check_order(self, labelled: Table) -> None:
        """Refuse an array beside a table whose own order it might be following."""
        present = [label for label in labelled.labels if label in self._positions]
        if len(present) >= len(self.nodes) and present != self.labels[: len(present)]:
            raise DataError(
                f"One of the data and {self.what} has no column labels, and the columns of the "
                "other are not in node order, so it is unclear which order the first follows. "
                "Give both as DataFrames, or both as net.align does."
            )

    def _from_named_columns(self, labels: list[Hashable]) -> Marks:
        """Read a column of targets, and any further columns that tell their reagents apart."""
        if self.table is None:
            raise DataError(f"{self.what}={labels[0]!r} names a column, and there are no data.")
        marks = self._from_names(self.table.vector(labels[0], self.what))
        if len(labels) == 1:
            return marks
        treated, reagents = np.unique(marks.rows), np.full(len(self.table), "", dtype=object)
        codes, names = read_groups(self.table.take(treated), labels[1:], self.what)
        texts = np.array([", ".join(map(str, as_labels(name))) for name in names], dtype=object)
        reagents[treated] = texts[codes]
        return marks._replace(reagents=list(reagents))

    def _from_names(self, column: Column) -> Marks:
        """Read names such as ``"Stat1"``, ``"Stat1+Irf1"`` and ``"control"``.

        A blank is a control only if no row is named as one, since it may be a cell with no guide.
        """
        self.read_names = True
        codes, levels = column.factorize()
        measured = () if self.table is None else self.table.labels[: self.table.matrix_width]
        known = {str(label): label for label in (*measured, *self.labels)}
        controls = None if self.control is None else set(map(str, as_labels(self.control)))
        targets = sparse.lil_array((len(levels) + 1, len(self.labels)))
        blank, named = column.missing.copy(), False
        for code, level in enumerate(levels):
            # Blanks turn whole numbers into floats.
            text = str(int(level) if isinstance(level, float) and level.is_integer() else level)
            whole = text in known or text in (controls or ())
            for name in [text] if whole else map(str.strip, re.split(r"[+;,|]", text)):
                letters = re.sub(r"[\W_]", "", tidy(name).casefold())
                usual = letters in CONTROLS and name not in known
                if not name or (usual if controls is None else name in controls):
                    named |= bool(letters)
                    if name == text.strip() and not letters and name not in (controls or ()):
                        blank |= codes == code
                elif self.strangers is not None and known.get(name) not in self._positions:
                    self.strangers[name] = self.strangers.get(name, False) | (codes == code)
                elif name not in known:
                    raise ModelError(
                        f"Unknown intervention target {name!r} in {self.what}: the data have no "
                        f"such column.{suggest(name, self.nodes)} Call control rows 'control', or "
                        "name them with control= in gd.sample_structure. Join several targets with "
                        "'+', and give a reagent whose target was not measured as an input."
                    )
                elif (at := self._column(known[name])) >= 0:
                    targets[code, at] = 1
        if named and blank.any() and "" not in (controls or ()):
            raise DataError(
                f"{blank.sum():,} rows have no target in {self.what}, while others are named as "
                "controls. A cell with no guide call may hold any guide, so drop those rows. If "
                "they are controls, name them so."
            )
        rows, columns = targets.tocsr()[codes % (len(levels) + 1)].nonzero()
        unstated = np.full(len(rows), np.nan)
        return Marks(rows.astype(np.int64), columns.astype(np.int64), unstated, len(column))

    def _with_values(self, marks: Marks, given: Do) -> Marks:
        """Give marks their `Do.values`. An input that has a value there counts as marked."""
        values, size = self.read_values(given.values), len(self.nodes)
        if has_row_labels(given.mask) and has_row_labels(given.values):
            read_table(given.mask).check_rows(read_table(given.values).index, "Do.values")
        shape = (1 if marks.length is None else marks.length, len(self.labels))
        try:
            full = np.broadcast_to(values, shape)
        except ValueError:
            raise DataError(
                f"Do.values has shape {values.shape} and Do.mask {shape}; they must match."
            ) from None
        rows, columns = marks.rows, marks.columns
        if values.shape[-1:] == shape[1:] and self.what == "do":
            dosed, inputs = np.nonzero(~np.isnan(full[:, size:]))
            rows, columns = np.append(rows, dosed), np.append(columns, size + inputs)
        if np.isinf(levels := full[rows, columns]).any():
            raise DataError("Do.values must be finite wherever Do.mask is true.")
        return marks._replace(rows=rows, columns=columns, levels=levels)


def names_columns(given: object, table: Table | None) -> bool:
    """Tell whether ``do`` is the label of a column of targets, or a short list of labels."""
    if not isinstance(given, list | tuple) or table is None or not 0 < len(given) < len(table):
        return isinstance(given, str)
    return all(isinstance(label, str) for label in given) and given[0] in table


def is_unlabelled(values: object) -> bool:
    """Tell whether a table is a number, a plain array or nested lists."""
    if isinstance(values, list | tuple):
        return not (values and isinstance(values[0], Mapping | None))
    if hasattr(values, "coords") and hasattr(values, "ndim"):  # a DataArray
        return values.ndim != 2 or not read_table(values).labelled
    return np.isscalar(values) or (isinstance(values, np.ndarray) and not values.dtype.names)


def _is_vector(given: Array) -> bool:
    if isinstance(given, list | tuple):
        return not given or isinstance(given[0], Mapping) or np.ndim(given[0]) == 0
    if isinstance(given, np.ndarray) and given.dtype.names:
        return False
    return len(given.shape) == 1 if hasattr(given, "shape") else hasattr(given, "null_count")

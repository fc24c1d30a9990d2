"""Which nodes each row's perturbation targets: from a column of names, or any form of ``do``."""

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, suggest, tidy
from pm_gaussdep._shared.tables.columns import factorize
from pm_gaussdep._shared.tables.frames import as_column, as_frame, check_same_index
from pm_gaussdep._shared.tables.groups import read_groups
from pm_gaussdep._shared.types import Array, Floats, Ints, LabelsLike
from pm_gaussdep.structure.inputs.experiment import read_shifts
from pm_gaussdep.structure.inputs.old_do import Do, is_bare_array, is_labelled, read_do
from pm_gaussdep.structure.inputs.responses.readings import Readings

#: What control rows are usually called, in lower case and with letters only.
CONTROLS = frozenset(
    {"", "control", "ctrl", "nontargeting", "nt", "ntc", "wt", "wildtype", "none", "unperturbed"}
)
_SEPARATORS = re.compile(r"[+;,|]")


class Marks(NamedTuple):
    """The targeted cells, with a number for each: the value stated, the dose, or NaN."""

    rows: Ints
    nodes: Ints
    numbers: Floats
    #: Each row's reagent as text, if further columns tell reagents apart.
    reagents: Sequence[str] | None = None


def column_labels(given: object) -> list[Hashable]:
    """Return the labels, if ``do`` or ``shifts`` may be one column's label or a few."""
    few = isinstance(given, list | tuple) and len(given) < 4
    labels = as_labels(given) if few or isinstance(given, str) else []
    return labels if all(isinstance(label, str) for label in labels) else []


def read_marks(what: str, given: Array, readings: Readings, control: LabelsLike) -> Marks:
    """Read ``do`` or ``shifts``, as ``what`` says, without a dense table of all the cells."""
    notes = readings.notes
    if labels := column_labels(given):
        marks = _from_names(as_column(labels[0], notes, what), what, readings, control)
        if len(labels) == 1:
            return marks
        untreated = ~np.isin(np.arange(len(notes)), marks.rows)
        reagents = pd.DataFrame({k: as_column(k, notes, what).astype(object) for k in labels[1:]})
        reagents[untreated] = ""
        codes, names = read_groups(reagents, list(reagents.columns), f"the reagents in {what}")
        texts = np.array([", ".join(map(str, as_labels(name))) for name in names], dtype=object)
        return marks._replace(reagents=list(texts[codes]))
    if holds_target_names(given):
        vector = given if readings.indexed or not isinstance(given, pd.Series) else given.to_numpy()
        return _from_names(as_column(vector, notes, what), what, readings, control)
    if sparse.issparse(given):
        return _from_sparse(given, what, readings)
    found: list[tuple[Ints, Ints, Floats]] = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    for rows, part in () if given is None else _blocks(given, what, readings):
        frame = pd.DataFrame(index=notes.index[rows], columns=readings.measured[:0])
        if isinstance(part, pd.DataFrame):
            others = part.columns.intersection(readings.measured).difference(readings.nodes)
            _refuse_outside([label for label in others if part[label].any()])
            if all(dtype == np.dtype(bool) for dtype in part.dtypes):  # most are all False
                part = part.loc[:, part.to_numpy().any(axis=0) | (np.arange(part.shape[1]) == 0)]
        if what == "do":
            mask, numbers = read_do(readings.nodes, part, frame, check_index=False)
        else:
            numbers = read_shifts(readings.nodes, part, frame, check_index=False)
            mask = numbers != 0
        shape = len(frame), len(readings.nodes)
        at, nodes = np.nonzero(np.broadcast_to(mask, shape))
        found.append((at + rows.start, nodes, np.broadcast_to(numbers, shape)[at, nodes]))
    at, nodes, numbers = map(np.concatenate, zip(*found, strict=True))
    return Marks(at, nodes, numbers)


def holds_target_names(given: Array) -> bool:
    """Tell whether ``do`` or ``shifts`` is a vector of text."""
    if isinstance(given, str | Mapping | Do | None) or getattr(given, "ndim", 1) != 1:
        return False
    return not hasattr(given, "columns") and any(isinstance(cell, str) for cell in given)


def _blocks(given: Array, what: str, readings: Readings) -> Iterator[tuple[slice, Array]]:
    """Yield each block of rows, with its part of any form of ``do``."""
    source: Array = given.mask if isinstance(given, Do) else given
    if isinstance(source, Mapping) and all(
        np.ndim(value) == 0 for value in list[Array](source.values())
    ):
        return ((rows, given) for rows in readings.spans())
    if is_bare_array(source):
        present = [label for label in readings.measured if label in set(readings.nodes)]
        if present != readings.nodes:
            raise DataError(
                f"{what} has no column labels, and the data's columns are not in node order, so it "
                f"is unclear which order it follows. Give {what} as a DataFrame."
            )
        if np.ndim(source) == 1:
            return ((rows, given) for rows in readings.spans())

    def by_rows(table: Array) -> Array:
        if isinstance(table, list | tuple | np.ndarray | pd.Series) or not is_labelled(table):
            return table
        return as_frame(table, what)

    def cut(table: Array, rows: slice) -> Array:
        return table.iloc[rows] if isinstance(table, pd.DataFrame | pd.Series) else table[rows]

    table = by_rows(source)
    indexed = readings.indexed and table is source
    check_same_index(readings.notes, table if indexed else range(len(table)), what)
    if not isinstance(given, Do):
        return ((rows, cut(table, rows)) for rows in readings.spans())
    values = by_rows(given.values)
    varied = np.ndim(values) == 2 and len(values) == len(table)
    return (
        (rows, Do(cut(table, rows), cut(values, rows) if varied else values))
        for rows in readings.spans()
    )


def _from_sparse(given: Array, what: str, readings: Readings) -> Marks:
    shape = (
        len(readings.notes),
        len(readings.measured if readings.matrix is not None else readings.nodes),
    )
    if given.shape != shape:
        raise DataError(f"{what} has shape {given.shape}, and the data have {shape}.")
    rows, columns, numbers = sparse.find(given)
    if not np.isfinite(numbers).all() or (what == "do" and (numbers != 1).any()):
        raise DataError(f"A sparse {what} holds True for each target; only shifts takes doses.")
    labels = list(readings.measured if readings.matrix is not None else readings.nodes)
    position = {node: at for at, node in enumerate(readings.nodes)}
    _refuse_outside([labels[k] for k in np.unique(columns) if labels[k] not in position])
    nodes = np.array([position.get(label, -1) for label in labels])[columns]
    return Marks(rows, nodes, np.full(len(rows), np.nan) if what == "do" else 1.0 * numbers)


def _from_names(column: pd.Series, what: str, readings: Readings, control: LabelsLike) -> Marks:
    """Read names such as ``"Stat1"``, ``"Stat1+Irf1"`` and ``"control"``; a blank is no target."""
    codes, levels = factorize(column, what, allow_missing=True)
    position = {str(node): at for at, node in enumerate(readings.nodes)}
    measured = set(map(str, readings.measured))
    controls = None if control is None else set(map(str, as_labels(control)))
    table = sparse.lil_array((len(levels) + 1, len(position)))
    outside, unknown = list[str](), list[str]()
    for code, level in enumerate(map(str, levels)):
        if level not in measured and level not in (controls or ()):
            level = re.sub(r"^(-?\d+)\.0$", r"\1", level)  # blanks turn whole numbers into floats
        whole = level in measured or level in (controls or ())
        for name in [level] if whole else map(str.strip, _SEPARATORS.split(level)):
            usual = re.sub(r"[\W_]", "", tidy(name).casefold()) in CONTROLS and name not in measured
            if not name or (usual if controls is None else name in controls):
                continue
            if name in position:
                table[code, position[name]] = 1
            else:
                (outside if name in measured else unknown).append(name)
    if unknown:
        raise ModelError(
            f"Unknown intervention target {join_labels(dict.fromkeys(unknown))} in {what}: the "
            f"data have no such column.{suggest(unknown[0], readings.nodes)} Name control rows "
            "with control=, join several targets with '+', and give a reagent whose target was "
            "not measured as one of inputs=."
        )
    _refuse_outside(outside)
    rows, nodes = table.tocsr()[codes % (len(levels) + 1)].nonzero()
    return Marks(rows, nodes, np.full(len(rows), np.nan if what == "do" else 1.0))


def _refuse_outside(targets: Sequence[Hashable]) -> None:
    if targets:
        raise ModelError(
            f"The intervention targets {join_labels(dict.fromkeys(targets))} are not among nodes=, "
            "and their rows are no controls. Add them to nodes, or drop their rows."
        )

"""A table, an AnnData or a sparse matrix, read one block of rows at a time."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd
from scipy import sparse

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, label_index, plain, repeated
from pm_gaussdep._shared.tables.columns import check_no_empty_rows, numeric_matrix
from pm_gaussdep._shared.tables.frames import (
    as_frame,
    check_same_index,
    is_annotated,
    require_columns,
)
from pm_gaussdep._shared.tables.rows import refuse_covariance
from pm_gaussdep._shared.types import Array, Floats, GroupsLike, LabelsLike
from pm_gaussdep.structure.inputs.experiment import find_nodes
from pm_gaussdep.structure.inputs.old_do import is_labelled, node_frame

#: The most cells that are dense at one time.
BLOCK = 2_000_000
#: Inputs are not centred, so a mean of more standard deviations than this would hide their effects.
_FURTHEST = 10_000


@dataclass(frozen=True)
class Readings:
    """The nodes' values, and what is known about each row."""

    nodes: list[Hashable]
    #: The whole table, an AnnData's ``obs``, or only an index.
    notes: pd.DataFrame
    #: Every column that was measured, whether or not it is a node.
    measured: pd.Index
    #: The matrix, with a column for each of ``measured``; ``None`` if ``notes`` has the values.
    matrix: Array
    #: Whether the rows have labels of the user's, which other arguments must then match.
    indexed: bool

    def spans(self) -> Iterator[slice]:
        """Yield the blocks of rows."""
        step = max(1, BLOCK // len(self.nodes))
        return (slice(start, start + step) for start in range(0, len(self.notes), step))

    def block(self, rows: slice, nodes: Sequence[Hashable] | None = None) -> Floats:
        """Return some rows of some nodes as finite numbers, in a new array."""
        nodes = self.nodes if nodes is None else nodes
        if self.matrix is None:
            return numeric_matrix(self.notes.iloc[rows], nodes, role="column for the node")
        part = self.matrix[rows][:, self.measured.get_indexer(label_index(nodes))]
        part = part.toarray() if sparse.issparse(part) else np.asanyarray(part)
        if part.dtype.kind in "biuf" and not np.ma.is_masked(part) and np.isfinite(part).all():
            return np.array(part, dtype=float)
        return numeric_matrix(pd.DataFrame(part, self.notes.index[rows], label_index(nodes)), nodes)


def open_readings(
    data: Array, nodes: LabelsLike, groups: GroupsLike, others: Sequence[object]
) -> Readings:
    """Find the nodes, reading no values. ``others`` may name columns that are not nodes."""
    if is_annotated(data):
        return _from_matrix(data.X, data.obs, pd.Index(data.var_names), nodes)
    if sparse.issparse(data):
        notes, measured = pd.DataFrame(index=range(data.shape[0])), pd.RangeIndex(data.shape[1])
        named = None if nodes is None else as_labels(nodes)
        if named is not None and len(named) == len(measured):
            return _from_matrix(data, notes, label_index(named), None)
        if named is not None and not all(isinstance(label, int) for label in named):
            raise DataError(
                f"The matrix has {len(measured):,} unlabelled columns and nodes has {len(named):,} "
                "labels. Give one label for each column, or an AnnData to choose among them."
            )
        return _from_matrix(data, notes, measured, named)
    frame = as_frame(data, used=() if nodes is None else [nodes, groups, others])
    refuse_covariance(frame)
    check_no_empty_rows(frame)
    apart = [label for label in others if isinstance(label, Hashable) and label in frame.columns]
    grouping = as_labels(groups) if isinstance(groups, str | list) else []
    unused = [label for label in apart if nodes is None and label not in grouping]
    labels = find_nodes(frame.drop(columns=unused), nodes, groups)
    if both := [label for label in labels if label in apart]:
        raise ModelError(f"{join_labels(both)} cannot be a node as well as an input or a label.")
    if is_labelled(data) or not apart:
        frame = node_frame(labels, data, frame=frame)
    require_columns(frame, labels, "column for the node")
    return Readings(labels, frame, frame.columns, None, isinstance(data, pd.DataFrame))


def _from_matrix(
    matrix: Array, notes: pd.DataFrame, measured: pd.Index, nodes: LabelsLike
) -> Readings:
    if matrix is None:
        raise DataError(
            "The AnnData has no .X. Put the layer to use there: adata.X = adata.layers[k]."
        )
    if twice := repeated(measured):
        raise DataError(
            f"Duplicate column labels: {join_labels(twice)}. Rename the copies, for instance with "
            "adata.var_names_make_unique()."
        )
    labels = [plain(k) for k in measured] if nodes is None else as_labels(nodes, measured)
    require_columns(pd.DataFrame(columns=measured), labels, "column for the node")
    if len(labels) < 2:
        raise DataError(f"A graph needs at least two columns, and there are {len(labels)}.")
    matrix = matrix.tocsr() if sparse.issparse(matrix) else matrix
    numbered = list(map(str, notes.index)) == list(map(str, range(len(notes))))
    return Readings(labels, notes, measured, matrix, len(notes.columns) > 0 or not numbered)


def input_labels(inputs: object) -> list[Hashable]:
    """Return the columns that ``inputs`` names; none if it is a table of its own."""
    return [] if isinstance(inputs, pd.DataFrame | Mapping | None) else as_labels(inputs)


def read_inputs(readings: Readings, inputs: Array) -> pd.DataFrame:
    """Return the inputs as numbers. A sparse matrix has no notes, so they may be a table."""
    table, labels = readings.notes, input_labels(inputs)
    if isinstance(inputs, pd.DataFrame | Mapping):
        table = as_frame(inputs, "inputs")
        labelled = readings.indexed and table is inputs
        check_same_index(readings.notes, table if labelled else range(len(table)), "inputs")
        labels = as_labels(table.columns)
    if twice := repeated([*readings.nodes, *labels]):
        raise ModelError(f"{join_labels(twice)} is listed twice among the nodes and inputs.")
    values = numeric_matrix(table, labels, role="column for the input")
    if flat := [label for label, v in zip(labels, values.T, strict=True) if not np.ptp(v)]:
        raise DataError(
            f"The inputs {join_labels(flat)} never vary, and so tell nothing. Drop them."
        )
    if far := list(compress(labels, np.abs(values.mean(axis=0)) > _FURTHEST * values.std(axis=0))):
        raise DataError(
            f"The inputs {join_labels(far)} lie over {_FURTHEST:,} standard deviations from 0, as "
            "time stamps do, so rounding would hide their effects. Subtract a typical value."
        )
    return pd.DataFrame(values, columns=label_index(labels))

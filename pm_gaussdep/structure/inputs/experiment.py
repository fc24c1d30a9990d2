"""Reading an experiment's nodes, set cells, shifted cells, groups and inputs."""

import re
from collections.abc import Hashable, Mapping, Sequence, Sized
from itertools import compress

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import (
    DataError,
    DataWarning,
    IdentifiabilityWarning,
    ModelError,
    warn,
)
from pm_gaussdep._shared.labels import as_labels, join_labels, plain, repeated
from pm_gaussdep._shared.tables.columns import check_full_rank, check_no_empty_rows, numeric_matrix
from pm_gaussdep._shared.tables.frames import as_frame, require_columns
from pm_gaussdep._shared.tables.groups import group_columns, read_groups
from pm_gaussdep._shared.tables.kinds import holds_codes, holds_names, looks_numeric
from pm_gaussdep._shared.tables.near_misses import explain_header
from pm_gaussdep._shared.tables.rows import warn_of_constant_cells
from pm_gaussdep._shared.types import Flags, Floats, GroupsLike, LabelsLike, TableLike
from pm_gaussdep.structure.core.records import Experiment
from pm_gaussdep.structure.inputs.old_do import (
    Do,
    DoLike,
    is_labelled,
    node_frame,
    read_do,
    read_experiment,
)

#: A column of up to this many whole numbers is more likely a label than a measurement.
_MOST_CODES = 20


def find_inputs(frame: pd.DataFrame, inputs: LabelsLike, nodes: LabelsLike) -> list[Hashable]:
    """Return the labels of the inputs, each a column that is no node."""
    if (
        isinstance(inputs, pd.DataFrame | Mapping)
        or len(np.shape(getattr(inputs, "values", 0))) > 1
    ):
        raise ModelError("inputs takes the labels of columns. Add those columns to the data.")
    found = [] if inputs is None else as_labels(inputs, frame.columns)
    require_columns(frame, found, "column for the input")
    if twice := repeated([*found, *({*as_labels(nodes, frame.columns)} & {*found})]):
        raise ModelError(
            f"{join_labels(twice)} is listed twice among inputs and nodes. List each column once."
        )
    return found


def find_nodes(
    frame: pd.DataFrame, nodes: LabelsLike, groups: GroupsLike, inputs: Sequence[Hashable] = ()
) -> list[Hashable]:
    """Return ``nodes``, or else every column but the groups, the inputs and columns of names."""
    if nodes is not None:
        found = as_labels(nodes, frame.columns)
    else:
        grouping = [*_grouping_labels(frame, groups), *inputs]
        found = [plain(k) for k, v in frame.items() if not (k in grouping or holds_names(v))]
        found = [label for label in found if not _is_padding(label, frame[label])]
        _check_header(frame, found)
        _warn_of_codes(frame, found)
    if len(found) < 2 - bool(inputs):
        pieces = [re.split("[;\t|,]", str(label))[0] for label in frame.columns[:1]]
        raise DataError(
            f"A graph needs at least two numeric columns, and there are {len(found)} among "
            f"{join_labels(frame.columns)}.{explain_header(frame, pieces) if pieces else ''}"
        )
    return found


def _is_padding(label: Hashable, column: pd.Series) -> bool:
    """Tell whether a column has neither name nor values, as a comma at each line's end gives."""
    nameless = re.fullmatch(r"Unnamed: \d+|_duplicated_\d+|", str(label))
    return bool(nameless and column.isna().all())


def _grouping_labels(frame: pd.DataFrame, groups: GroupsLike) -> list[Hashable]:
    """Return the columns that ``groups`` names, or that hold the vector that it is."""
    given = group_columns(frame, groups)
    if isinstance(groups, str) or not isinstance(groups, Sized) or len(groups) != len(frame):
        return [column.name for column in given]
    return [label for label, column in frame.items() if _is_copy(column, given[0])]


def _is_copy(column: pd.Series, vector: pd.Series) -> bool:
    """Tell whether a vector is this column, perhaps with its levels renamed or turned to text."""
    return pd.Index(column).equals(pd.Index(vector)) or (
        np.array_equal(pd.factorize(column)[0], pd.factorize(vector)[0])
        and (vector.name == column.name or np.array_equal(column.map(str), vector.map(str)))
    )


def _warn_of_codes(frame: pd.DataFrame, labels: list[Hashable]) -> None:
    """Warn of columns that look like numbered conditions, among columns of measurements."""
    most = min(_MOST_CODES, len(frame) // 2)
    kept = [(plain(label), column) for label, column in frame.items() if label in labels]
    codes = [
        label
        for label, column in kept
        if holds_codes(column, most)
        or (column.dtype == "category" and 1 < column.nunique() <= most)
    ]
    if codes and any(column.dtype.kind == "f" and label not in codes for label, column in kept):
        warn(
            f"{join_labels(codes)} became nodes, but hold only a few whole numbers, as a condition "
            "or a batch does. Pass such a column as groups=, or list the columns to use in nodes=.",
            DataWarning,
        )


def _check_header(frame: pd.DataFrame, labels: list[Hashable]) -> None:
    """Refuse the headers of a misread file, whose columns would otherwise all become nodes."""
    texts = [label for label in labels if isinstance(label, str)]
    if nameless := [text for text in texts if re.fullmatch(r"Unnamed: \d+|", text)]:
        remedy = "a saved index. Read the file with index_col=0"
        if frame[nameless[0]].isna().any():
            remedy = "a stray note beside the table. Drop it"
        if frame[nameless[0]].dtype.kind not in "iuf":
            remedy = "because a title row was read as the header. Read the file with skiprows="
        raise DataError(
            f"The column {nameless[0]!r} has no name, which is probably {remedy}, or list the "
            "columns to use in nodes=."
        )
    if texts == labels and all(map(looks_numeric, texts)) and "." in "".join(texts):
        raise DataError(
            f"The header holds numbers ({join_labels(texts, 3)}). If the file has none, read it "
            "with names=; if these are the labels, list them in nodes=."
        )
    for text in texts:
        if f"{text}.1" in texts and f"{text}.2" not in texts:
            warn(
                f"The data have both {text!r} and '{text}.1', which is how pandas reads a "
                "duplicate header. Both become nodes; if that is right, list them in nodes=.",
                DataWarning,
            )


def read_data(
    nodes: Sequence[Hashable],
    data: TableLike,
    frame: pd.DataFrame,
    do: DoLike,
    groups: GroupsLike,
    shifts: DoLike,
    inputs: Sequence[Hashable] = (),
) -> Experiment:
    """Return ``frame``, which ``data`` became, as the nodes and then the inputs, once checked."""
    check_no_empty_rows(frame)
    data = frame if inputs and not is_labelled(data) else data
    values, mask = read_experiment(nodes, data, do, node_frame(nodes, data, frame=frame))
    if np.isnan(values).any():
        numeric_matrix(pd.DataFrame(values, frame.index, pd.Index(nodes)), nodes)
    codes = np.full(len(frame), -1) if groups is None else read_groups(frame, groups).codes
    moved = read_shifts(nodes, shifts, frame, check_index=frame is data)
    if (both := mask & (moved != 0)).any():
        row, node = np.argwhere(both)[0]
        raise DataError(
            f"{nodes[node]!r} is both set and shifted in row {plain(frame.index[row])!r}. "
            "Mark it in do or in shifts, not in both."
        )
    _check_variation(nodes, values, mask)
    warn_of_constant_cells(values, mask, frame.index, nodes)
    doses, after = read_doses(frame, inputs), ((0, 0), (0, len(inputs)))
    mask, flags = np.pad(mask, after, constant_values=True), np.arange(len(nodes) + len(inputs))
    return Experiment(
        np.hstack([values, doses]), mask, np.pad(moved, after), codes, flags >= len(nodes)
    )


def read_doses(frame: pd.DataFrame, inputs: Sequence[Hashable]) -> Floats:
    """Return the columns of the inputs, refusing one that is missing anywhere or never varies."""
    remedy = "An input must be known in every row; if a blank means none, use .fillna(0)."
    doses = numeric_matrix(frame, inputs, missing_remedy=remedy)
    if flat := list(compress(inputs, np.ptp(doses, axis=0) == 0)):
        raise DataError(
            f"The input {join_labels(flat)} is constant, so its effect cannot be told from an "
            "intercept. Drop it, or add rows at another level."
        )
    return doses


def read_shifts(
    nodes: Sequence[Hashable], shifts: DoLike, frame: pd.DataFrame, check_index: bool
) -> Floats:
    """Return each cell's dose: 0 where it was not shifted."""
    if isinstance(shifts, list | tuple) and all(isinstance(s, Mapping | None) for s in shifts):
        shifts = [{k: 1 if v is True else v for k, v in (row or {}).items()} for row in shifts]
    elif not isinstance(shifts, Mapping | Do | None):
        table = shifts if isinstance(shifts, np.ndarray) else as_frame(shifts, "shifts")
        if np.asarray(table).dtype.kind in "iuf":  # doses, not only True and False
            shifts = Do(table != 0, table)
    try:
        mask, stated = read_do(nodes, shifts, frame, check_index)
    except (DataError, ModelError) as error:
        raise type(error)(f"In shifts, which takes the forms of do: {error}") from None
    doses = np.where(mask, np.nan_to_num(stated, nan=1.0), 0.0)
    return np.broadcast_to(doses, (len(frame), len(nodes))).copy()


def _check_variation(nodes: Sequence[Hashable], values: Floats, mask: Flags) -> None:
    if len(values) < 3:
        raise DataError(f"Learning a graph needs at least 3 rows, and there are {len(values)}.")
    flat = [
        node
        for node, column, fixed in zip(nodes, values.T, mask.T, strict=True)
        if np.ptp(column if (~fixed).sum() < 2 else column[~fixed]) == 0
    ]
    if flat:
        raise DataError(
            f"Constant columns carry no information: {join_labels(flat)} never vary unless they "
            "are set. Drop them."
        )
    # Columns that the experimenter chose throughout may well be collinear.
    rarely_free = (~mask).sum(axis=0) < 2
    measured = np.flatnonzero(~rarely_free).tolist()
    if len(values) > len(nodes) and measured:
        check_full_rank(values[:, measured], [nodes[j] for j in measured])
    if rarely_free.any():
        warn(
            f"The data say nothing about the parents of "
            f"{join_labels(compress(nodes, rarely_free))}, which are free in "
            "fewer than two rows. Edges into them keep their prior; tiers= can rule those out.",
            IdentifiabilityWarning,
        )

"""Reading an experiment's nodes, set cells, shifted cells and groups, and conditions to predict."""

import re
from collections.abc import Hashable, Mapping, Sequence, Sized
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import (
    DataError,
    DataWarning,
    IdentifiabilityWarning,
    ModelError,
    warn,
)
from pm_gaussdep._shared.labels import as_labels, join_labels, plain
from pm_gaussdep._shared.tables.columns import check_full_rank, check_no_empty_rows, numeric_matrix
from pm_gaussdep._shared.tables.frames import as_frame
from pm_gaussdep._shared.tables.groups import group_columns, read_groups
from pm_gaussdep._shared.tables.kinds import holds_names, looks_numeric
from pm_gaussdep._shared.tables.near_misses import explain_header
from pm_gaussdep._shared.tables.rows import warn_of_constant_cells
from pm_gaussdep._shared.types import Floats, GroupsLike, LabelsLike, TableLike
from pm_gaussdep.network.inputs.designs import Design
from pm_gaussdep.network.inputs.do import Do, DoLike, Levels, node_frame, read_do, read_experiment
from pm_gaussdep.structure.core.records import Experiment

type Conditions = Levels | Sequence[Levels | None] | Mapping[Any, Levels] | None

#: A column of up to this many whole numbers is more likely a label than a measurement.
_MOST_CODES = 20


def find_nodes(frame: pd.DataFrame, nodes: LabelsLike, groups: GroupsLike) -> list[Hashable]:
    """Return ``nodes``, or else every column but the groups and columns of names."""
    if nodes is not None:
        found = as_labels(nodes, frame.columns)
    else:
        grouping = _grouping_labels(frame, groups)
        found = [plain(k) for k, v in frame.items() if not (k in grouping or holds_names(v))]
        found = [label for label in found if not _is_padding(label, frame[label])]
        _check_header(frame, found)
        _warn_of_codes(frame, found)
    if len(found) < 2:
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
        if (column.dtype.kind in "biu" or column.dtype == "category")
        and 1 < column.nunique() <= most
    ]
    if codes and any(column.dtype.kind == "f" for _, column in kept):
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
) -> Experiment:
    """Return ``frame``, which ``data`` became, in node order; refuse what cannot be scored."""
    check_no_empty_rows(frame)
    values, mask = read_experiment(nodes, data, do, node_frame(nodes, data, frame=frame))
    if np.isnan(values).any():
        numeric_matrix(pd.DataFrame(values, frame.index, pd.Index(nodes)), nodes)
    codes = np.full(len(frame), -1) if groups is None else read_groups(frame, groups).codes
    moved = _read_shifts(nodes, shifts, frame, check_index=frame is data)
    if (both := mask & (moved != 0)).any():
        row, node = np.argwhere(both)[0]
        raise DataError(
            f"{nodes[node]!r} is both set and shifted in row {plain(frame.index[row])!r}. "
            "Mark it in do or in shifts, not in both."
        )
    experiment = Experiment(values, mask, moved, codes)
    _check_variation(nodes, experiment)
    warn_of_constant_cells(values, mask, frame.index, nodes)
    return experiment


def _read_shifts(
    nodes: Sequence[Hashable], shifts: DoLike, frame: pd.DataFrame, check_index: bool
) -> Floats:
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


def _check_variation(nodes: Sequence[Hashable], experiment: Experiment) -> None:
    values, mask = experiment.values, experiment.mask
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


def read_conditions(do: object) -> tuple[list[Hashable], Design]:
    """Return the names of several conditions, or none for a single one, and one row of each."""
    if isinstance(do, Mapping) and do and all(isinstance(c, Mapping) for c in do.values()):
        return list(do), [(condition, 1) for condition in do.values()]
    if isinstance(do, Mapping | None):
        return [], [(do, 1)]
    if isinstance(do, list | tuple) and do and all(isinstance(c, Mapping | None) for c in do):
        return list(range(len(do))), [(condition, 1) for condition in do]
    raise ModelError(
        "do must be a condition such as {'Raf': 0.0, 'PKA': 0.0}, or a non-empty list or dict of "
        f"conditions, not {do!r}."
    )

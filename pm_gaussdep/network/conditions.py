"""Marking interventions from a column of conditions."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.labels import as_labels, join_labels, plain, suggest, tidy
from pm_gaussdep._shared.tables.columns import check_no_empty_rows, factorize
from pm_gaussdep._shared.tables.frames import as_column, as_frame, is_annotated, require_columns
from pm_gaussdep._shared.types import ColumnLike, LabelsLike, TableLike
from pm_gaussdep.network.inputs.do import read_experiment


def interventions(
    data: TableLike, condition: ColumnLike, targets: Mapping[Any, LabelsLike]
) -> pd.DataFrame:
    """Mark the cells that were set, from a column that names each row's condition.

    Parameters
    ----------
    data : table or AnnData
        For an AnnData the conditions are in ``.obs``, and the targets are among ``.var_names``.
    condition : label or vector
        The column of conditions, or one condition for each row.
    targets : mapping
        From a condition to the column, or list of columns, that it sets. Conditions that are left
        out are observational.

    Returns
    -------
    pandas.DataFrame
        Boolean, with the index of ``data`` and all its columns but ``condition``.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> data = {"line": ["wt", "ko"], "a": [1.2, 0.0], "b": [0.7, 0.1]}
    >>> gd.interventions(data, "line", {"ko": ["a"]})
           a      b
    0  False  False
    1   True  False
    """
    annotated: Any = data if is_annotated(data) else None
    frame = (
        as_frame(data, used=[condition, *targets.values()]) if annotated is None else annotated.obs
    )
    column = as_column(condition, frame, "condition")
    if annotated is None:
        check_no_empty_rows(frame)
    codes, levels = factorize(column, "the condition")
    by_label = isinstance(condition, Hashable) and condition in frame.columns
    columns = frame.columns.drop([condition]) if by_label else frame.columns
    columns = columns if annotated is None else pd.Index(annotated.var_names)
    mask = np.zeros((len(frame), len(columns)), dtype=bool)
    header = frame[columns] if annotated is None else pd.DataFrame(columns=columns)
    unlisted = {
        tidy(level).casefold().rstrip("."): level for level in levels if level not in targets
    }
    for level, nodes in targets.items():
        if level not in levels:
            raise DataError(
                f"Unknown condition {plain(level)!r}: no row has it.{suggest(level, levels)} "
                f"The conditions are {join_labels(levels, 12)}."
            )
        if (key := tidy(level).casefold()) in unlisted:
            raise DataError(
                f"Some rows have the condition {unlisted[key]!r}, which differs from {level!r} "
                "only in letter case, a stray space or a dot, and would count as observational. "
                "Correct them, or list that condition too, with [] if it sets nothing."
            )
        rows = np.flatnonzero(codes == levels.index(level))
        labels = [] if nodes is None else as_labels(nodes, columns)
        require_columns(header, labels, "column for the intervention target")
        if isinstance(nodes, Mapping) and annotated is None:
            read_experiment(labels, frame.iloc[rows], nodes)  # the stated values must be there
        mask[np.ix_(rows, [columns.get_loc(label) for label in labels])] = True
    return pd.DataFrame(mask, index=frame.index, columns=columns)

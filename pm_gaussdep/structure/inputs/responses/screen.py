"""From a screen as the user has it to its sufficient statistics, in three passes over the rows."""

from collections.abc import Hashable
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.influence import most_influential
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.tables.groups import read_groups
from pm_gaussdep._shared.tables.rows import warn_of_constant_cells, warn_of_influence
from pm_gaussdep._shared.types import Array, Flags, Floats, GroupsLike, LabelsLike
from pm_gaussdep.structure.core.responses.screen import Screen
from pm_gaussdep.structure.inputs.responses.conditions import (
    MAX_CONDITIONS,
    find_conditions,
    find_treatments,
)
from pm_gaussdep.structure.inputs.responses.readings import Readings
from pm_gaussdep.structure.inputs.responses.targets import (
    Marks,
    column_labels,
    holds_target_names,
    read_marks,
)

_FEWEST_ROWS = 5
#: The controls that are kept, to see which columns are continuous.
_SAMPLED_CONTROLS = 2_000


class Labels(NamedTuple):
    """The names of a `Screen`'s parts."""

    nodes: list[Hashable]
    inputs: list[Hashable]
    conditions: list[str]
    treatments: list[str]


class _Survey(NamedTuple):
    """What a first pass over the rows finds."""

    centre: Floats
    #: The reading of each cell of ``do``.
    seen: Floats
    controls: Floats
    counts: Flags


def read_screen(
    readings: Readings,
    do: Array,
    shifts: Array,
    groups: GroupsLike,
    inputs: pd.DataFrame,
    control: LabelsLike,
) -> tuple[Screen, Labels, Flags]:
    """Return the statistics, their labels, and which nodes hold raw counts."""
    notes, size = readings.notes, len(readings.nodes)
    if control is not None and not any(
        column_labels(given) or holds_target_names(given) for given in (do, shifts)
    ):
        raise ModelError("control names the control rows in a column of targets. Give do= as one.")
    sets = read_marks("do", do, readings, control)
    moves = read_marks("shifts", shifts, readings, control)
    untreated = np.ones(len(notes), dtype=bool)
    untreated[sets.rows] = untreated[moves.rows] = False
    _check_design(untreated, inputs)
    batches = read_groups(notes, groups)
    remedy = "Merge batches that were run together."
    check_limit("groups", len(batches.labels), MAX_CONDITIONS, remedy)

    survey = _survey(readings, sets, untreated)
    steps = np.diff(np.sort(survey.controls, axis=0), axis=0)
    continuous = (steps == 0).sum(axis=0) <= len(steps) / 10
    conditions = find_conditions(readings, sets, moves, survey.seen, continuous)
    codes, condition, names = find_treatments(conditions, inputs)
    parts = [sparse.eye_array(len(names), format="csr")[codes], sparse.csr_array(inputs.to_numpy())]
    if len(batches.labels) > 1:
        parts.append(sparse.eye_array(len(batches.labels), format="csr")[batches.codes])
    design = sparse.csr_array(sparse.hstack(parts))
    cross, scatter = np.zeros((design.shape[1], size)), np.zeros((size, size))
    for rows in readings.spans():
        block = readings.block(rows) - survey.centre
        cross += design[rows].T @ block
        scatter += block.T @ block
    scale = np.sqrt(np.diag(scatter) / len(notes))
    screen = Screen(
        (design.T @ design).toarray(),
        cross / scale,
        scatter / np.outer(scale, scale),
        survey.centre,
        scale,
        condition,
        conditions.targets,
        inputs.shape[1],
    )
    if not survey.counts.any():
        _warn_of_rows(readings, screen, design, sets)
        _warn_of_ties(readings, survey.controls, untreated, inputs)
    return screen, Labels(readings.nodes, list(inputs), conditions.names, names), survey.counts


def _check_design(untreated: Flags, inputs: pd.DataFrame) -> None:
    if untreated.all() and not inputs.shape[1]:
        raise DataError(
            "using='responses' learns from what interventions did, and there are no interventions "
            "here. Mark them with do=, shifts= or inputs=, or keep using='rows'."
        )
    doses, ones = inputs.to_numpy()[untreated], np.ones(untreated.sum())
    if not untreated.any() or (
        untreated.all() and np.allclose(doses @ np.linalg.lstsq(doses, ones)[0], ones, 0, 1e-9)
    ):
        raise DataError(
            "There are no control rows: every row is perturbed, so a response has nothing to be "
            "measured against. Add rows with no target and no reagent. If a column of targets has "
            "them under a name of its own, give that as control=."
        )
    if len(untreated) < _FEWEST_ROWS:
        raise DataError(
            f"Learning from responses needs at least {_FEWEST_ROWS} rows, and there are "
            f"{len(untreated)}."
        )


def _survey(readings: Readings, sets: Marks, untreated: Flags) -> _Survey:
    size = len(readings.nodes)
    total, seen, controls = np.zeros(size), np.empty(len(sets.rows)), np.zeros((0, size))
    low, high, whole = np.full(size, np.inf), np.full(size, -np.inf), np.ones(size, dtype=bool)
    for rows in readings.spans():
        block, inside = readings.block(rows), (rows.start <= sets.rows) & (sets.rows < rows.stop)
        seen[inside] = block[sets.rows[inside] - rows.start, sets.nodes[inside]]
        total += block.sum(axis=0)
        low, high = np.minimum(low, block.min(axis=0)), np.maximum(high, block.max(axis=0))
        whole &= (block == np.rint(block)).all(axis=0)
        if len(controls) < _SAMPLED_CONTROLS:
            controls = np.vstack([controls, block[untreated[rows]]])[:_SAMPLED_CONTROLS]
    if (low == high).any():
        raise DataError(
            "Constant columns carry no information: "
            f"{join_labels(compress(readings.nodes, low == high))}. Drop them."
        )
    counts = whole & (low >= 0) & (high > 1)
    return _Survey(total / len(untreated), seen, controls, counts & (counts.mean() > 0.5))


def _warn_of_rows(
    readings: Readings, screen: Screen, design: sparse.csr_array, sets: Marks
) -> None:
    """Name a row that lies so far from its replicates that it decides a column's noise."""
    sizes = np.diag(screen.gram)
    inverse = np.linalg.inv(screen.gram + 1e-9 * np.diag(sizes))
    means, total = inverse @ screen.cross, len(readings.notes)
    freedom = total - len(sizes) + bool(len(screen.groups))
    squares, extremes = np.zeros((2, len(screen.scale)))

    def residuals(rows: slice, nodes: list[int]) -> Floats:
        block = readings.block(rows, [readings.nodes[node] for node in nodes])
        return (block - screen.centre[nodes]) / screen.scale[nodes] - design[rows] @ means[:, nodes]

    for rows in readings.spans():
        block = residuals(rows, list(range(len(squares)))) ** 2
        squares, extremes = squares + block.sum(axis=0), np.maximum(extremes, block.max(axis=0))
    worst = int(np.argmax(extremes / np.maximum(squares, 1e-12 * total)))
    free = np.ones(total, dtype=bool)
    free[sets.rows[sets.nodes == worst]] = False
    scores = np.vstack([residuals(rows, [worst]) for rows in readings.spans()])[free]
    parts = (design[rows] for rows in readings.spans())
    leverage = np.concatenate([(part * (part @ inverse)).sum(axis=1) for part in parts])[free]
    freedom -= int((~free).sum())
    if freedom < 3 or (length := np.linalg.norm(scores)) < 1e-6:
        return
    if found := most_influential(scores / length, 1, freedom, leverage, tests=len(squares)):
        shown = [readings.nodes[worst], *readings.nodes[:3]]
        values = np.vstack(
            [readings.block(rows, list(dict.fromkeys(shown))) for rows in readings.spans()]
        )
        found = found._replace(row=int(np.flatnonzero(free)[found.row]))
        warn_of_influence(found, values, readings.notes.index, shown[:1])


def _warn_of_ties(
    readings: Readings, controls: Floats, untreated: Flags, inputs: pd.DataFrame
) -> None:
    """Name an unmarked intervention among the controls. Zeros in most columns are not one."""
    floored = (controls == controls.min(axis=0)).sum(axis=0) > 2
    if floored.mean() <= 0.5 and not (inputs.nunique() == 2).any():
        index = readings.notes.index[untreated]
        warn_of_constant_cells(controls, np.zeros(controls.shape, bool), index, readings.nodes)

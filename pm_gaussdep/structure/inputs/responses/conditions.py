"""Sorting a screen's rows into conditions and treatments, and naming those."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.labels import plain
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.network.do import AGREEMENT
from pm_gaussdep.structure.core.responses.screen import SET, SHIFTED
from pm_gaussdep.structure.inputs.responses.readings import Readings
from pm_gaussdep.structure.inputs.responses.targets import Marks

MAX_CONDITIONS = 4_000
#: A node that is set to more values than this has them sorted into as many ranges.
_SET_LEVELS = 4
#: An input with more values than this is a covariate, and defines no treatments.
_INPUT_LEVELS = 12

#: A target, what is done to it, and the level or dose that tells conditions apart.
type _Mark = tuple[int, int, float]


class Conditions(NamedTuple):
    """Each row's condition (-1 for none), and each condition's targets and name."""

    codes: Ints
    targets: NDArray[np.int8]
    names: list[str]


def find_conditions(
    readings: Readings, do: Marks, shifts: Marks, seen: Floats, continuous: Flags
) -> Conditions:
    """Group the rows. ``seen`` holds the reading of each cell of ``do``."""
    nodes, index = readings.nodes, readings.notes.index
    if (clash := np.abs(seen - do.numbers) > AGREEMENT * np.abs(do.numbers)).any():
        at = clash.argmax()
        raise DataError(
            f"do sets {nodes[do.nodes[at]]!r} to {do.numbers[at]} in row "
            f"{plain(index[do.rows[at]])!r}, but the data hold {seen[at]}. Correct one."
        )
    cells = [marks.rows * len(nodes) + marks.nodes for marks in (do, shifts)]
    if len(both := np.intersect1d(cells[0], cells[1])):
        row, node = divmod(int(both[0]), len(nodes))
        raise DataError(
            f"{nodes[node]!r} is both set and shifted in row {plain(index[row])!r}. "
            "Mark it in do or in shifts, not in both."
        )
    marked: dict[int, list[_Mark]] = {}
    levels = _set_levels(do, seen, continuous)
    for marks, kind, numbers in ((do, SET, levels), (shifts, SHIFTED, shifts.numbers)):
        for row, node, number in zip(*(a.tolist() for a in (*marks[:2], numbers)), strict=True):
            marked.setdefault(row, []).append((node, kind, number))
    keys = {
        row: (tuple(sorted(own)), " ".join(m.reagents[row] for m in (do, shifts) if m.reagents))
        for row, own in marked.items()
    }
    distinct = {key: code for code, key in enumerate(sorted(set(keys.values())))}
    remedy = (
        "Give reagents that share a target one number in shifts, or model a part of the screen."
    )
    check_limit("conditions", len(distinct), MAX_CONDITIONS, remedy)
    codes, targets = np.full(len(index), -1), np.zeros((len(distinct), len(nodes)), np.int8)
    codes[list(keys)] = [distinct[key] for key in keys.values()]
    for (own, _), code in distinct.items():
        for node, kind, _ in own:
            targets[code, node] = kind
    # A knock-out whose target is still read with noise is, for the noise's estimate, a shift.
    spread = pd.Series(seen).groupby([codes[do.rows], do.nodes]).std()
    for code, node in spread.index[spread > 0]:
        targets[code, node] = SHIFTED
    return Conditions(codes, targets, _names(list(distinct), nodes))


def _set_levels(do: Marks, seen: Floats, continuous: Flags) -> Floats:
    """Return a level for each set cell, or infinity where levels do not tell conditions apart.

    Sorting rows by a noisy reading would bring the hidden causes back. So only stated values
    count, or a few exact ones in a column that is otherwise continuous.
    """
    levels = np.full(len(seen), np.inf)
    for node, cells in pd.Series(seen).groupby(do.nodes).indices.items():
        values, stated = seen[cells], not np.isnan(do.numbers[cells]).any()
        if len(np.unique(values)) > _SET_LEVELS:
            if stated:
                edges = np.quantile(values, np.arange(_SET_LEVELS) / _SET_LEVELS)
                levels[cells] = edges[np.searchsorted(edges, values, "right") - 1]
        elif stated or continuous[node]:
            levels[cells] = values
    return levels


def _names(keys: Sequence[tuple[tuple[_Mark, ...], str]], nodes: Sequence[Hashable]) -> list[str]:
    """Name each condition after its targets, with what else it takes to tell it from the others."""

    def name(marks: tuple[_Mark, ...], reagent: str, detailed: bool) -> str:
        parts = []
        for node, kind, number in marks:
            if kind == SET:
                detail = " set" if np.isinf(number) else f"={number:.10g}"
            else:
                detail = " shifted" + f" {number:.10g}" * (number != 1)
            parts.append(f"{nodes[node]}{detail * detailed}")
        return "+".join(parts) + f" ({reagent.strip()})" * bool(reagent.strip())

    short = Counter(name(*key, False) for key in keys)
    return [name(*key, short[name(*key, False)] > 1) for key in keys]


def find_treatments(conditions: Conditions, inputs: pd.DataFrame) -> tuple[Ints, Ints, list[str]]:
    """Return each row's treatment, and each treatment's condition and name."""
    few = inputs.loc[:, (inputs.nunique() <= _INPUT_LEVELS).to_numpy(dtype=bool)]
    for used in (few, few.iloc[:, :0]):
        table = np.column_stack([conditions.codes, used.to_numpy(dtype=float)])
        keys, codes = np.unique(table, axis=0, return_inverse=True)
        if len(keys) <= MAX_CONDITIONS + 1:
            break
    names = []
    for code, *doses in keys.tolist():
        parts = [conditions.names[int(code)]] if code >= 0 else []
        parts += [f"{k}={dose:g}" for k, dose in zip(used.columns, doses, strict=True) if dose]
        names.append(", ".join(parts) or "control")
    return codes.ravel(), keys[:, 0].astype(int), names

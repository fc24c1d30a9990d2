"""Which axis of a transition table holds the groups, which the pasts, and which the next state."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.model.tracing import Trail
from pm_gaussdep._shared.model.variables import Labelled
from pm_gaussdep._shared.ordering import axis_labels, find_labels
from pm_gaussdep._shared.tables.columns import real_array
from pm_gaussdep._shared.types import ValuesLike

#: Wide enough for rows that were computed in float32.
ROW_SUM_TOLERANCE = 1e-5


def read_labelled(what: str, values: ValuesLike) -> Labelled:
    """Read a tensor, or numbers with any labels that pandas or xarray gives them."""
    if is_tensor(values):
        return Labelled.read(what, values)
    found = Labelled.read(what, real_array(what, values))
    labels: list[list[Hashable] | None]
    if isinstance(values, pd.DataFrame | pd.Series):
        labels = [list(axis) for axis in values.axes]
    elif isinstance(values, xr.DataArray):
        labels = [axis_labels(values, axis, ()) for axis in range(values.ndim)]
        found = replace(found, dims=tuple(map(str, values.dims)))
    else:
        return found
    trails = [[Trail(what, tuple(own), tuple(range(len(own))))] if own else [] for own in labels]
    return replace(found, trails=trails)


def arrange(table: Labelled, groups: Sequence[Hashable], states: Sequence[Hashable]) -> Labelled:
    """Return the table as ``(..., past, state)``, moving an axis only on the word of its labels."""
    last = _next_state_axis(table)
    table = table.transpose([*(k for k in range(len(table.shape)) if k != last), last])
    states = table.coordinate(-1) or states

    def holds(axis: int, labels: Sequence[Hashable]) -> bool:
        own = table.coordinate(axis)
        return bool(own and labels and find_labels(own, labels).min() >= 0)

    def is_past(axis: int) -> bool:
        size = table.shape[axis] == len(states)
        return table.dims[axis] in ("state", "past") or (size and holds(axis, states))

    def is_group(axis: int) -> bool:
        counts = table.coordinate(axis) == list(range(table.shape[axis] or 0))
        by_labels = holds(axis, groups) and not counts and not is_past(axis)
        return table.dims[axis] == "group" or by_labels

    if len(table.shape) == 1 or (len(table.shape) == 2 and is_group(0)):
        return _without_memory(table)
    if len(table.shape) != 3:
        return table
    first, second = (2 * is_group(axis) - is_past(axis) for axis in (0, 1))
    if second > first and (is_group(1) or (table.dims[1] and table.shape[1] != 1)):
        return table.transpose([1, 0, 2])
    if table.by_name and first == second and table.shape[0] == table.shape[1]:
        raise ModelError(
            f"The dimensions {table.dims[:2]} of transition could each be the groups or the past. "
            "Call them 'group' and 'state', as the coords of gd.Sequences do."
        )
    return table


def _next_state_axis(table: Labelled) -> int:
    if "next_state" in table.dims and (table.by_name or table.dims[-1] is not None):
        return len(table.dims) - 1 - table.dims[::-1].index("next_state")
    if table.by_name and len(table.shape) > 1:
        with suppress(NotImplementedError):  # an improper prior has no draws
            draw = pm.draw(table.tensor, random_seed=0, mode="FAST_COMPILE")
            for axis in reversed(range(draw.ndim)):
                if np.allclose(draw.sum(axis=axis), 1, atol=ROW_SUM_TOLERANCE):
                    return axis
    return len(table.shape) - 1


def _without_memory(table: Labelled) -> Labelled:
    return replace(
        table,
        tensor=table.tensor[..., None, :],
        shape=(*table.shape[:-1], 1, table.shape[-1]),
        dims=(*table.dims[:-1], None, table.dims[-1]),
        trails=[*table.trails[:-1], [], table.trails[-1]],
    )

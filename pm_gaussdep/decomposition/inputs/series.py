"""From a table of time series to their past and future, side by side."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.errors import DataError, ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.options import check_choice, check_limit
from pm_gaussdep._shared.tables.dates import grid_steps
from pm_gaussdep._shared.tables.groups import group_columns, read_trials
from pm_gaussdep._shared.tables.kinds import holds_names
from pm_gaussdep._shared.tables.lags import find_lag, lag_name
from pm_gaussdep._shared.types import Floats, GroupsLike, Ints, LabelsLike, TableLike
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.core import serial
from pm_gaussdep.decomposition.core.transforms import standardise
from pm_gaussdep.decomposition.inputs import sample
from pm_gaussdep.decomposition.inputs.blocks import block_labels, check_blocks, listed
from pm_gaussdep.decomposition.inputs.reliability import warn_if_heavy
from pm_gaussdep.decomposition.inputs.routes import Roles, read_table

MAX_SERIES = 1_500
_FEWEST_ROWS = 7
#: What the coverage study spans, in independent rows that a series is worth.
_FEWEST_EFFECTIVE = 25


class Series(NamedTuple):
    """The standardised past of every series, and then the future of every series."""

    values: Floats
    labels: list[Hashable]
    trials: Ints  #: numbers the unbroken stretches of rows
    memory: Ints  #: the lags over which the rows of each series are correlated


def read_series(
    data: TableLike,
    lag: int,
    columns: LabelsLike,
    sample_dim: Hashable,
    covariates: LabelsLike,
    copula: bool,
    groups: GroupsLike,
    intervals: bool,
) -> Series:
    """Return checked series, with the rows that are ``lag`` apart within a trial."""
    columns, covariates = listed(columns), listed(covariates)
    named = {"columns": columns, "covariates": covariates}
    frame = read_table(_time_first(data, sample_dim), named, groups, whole=columns is None)
    known = frame.columns.tolist()
    conditions = block_labels(covariates, known)
    if columns is None:
        taken = {*conditions, *(column.name for column in group_columns(frame, groups))}
        taken |= set(frame.select_dtypes(["datetime", "datetimetz", "timedelta"]))
        columns = [label for label in known if label not in taken and not holds_names(frame[label])]
    labels = block_labels(columns, known)
    remedy = "Each column is a series, and each row a time: transpose the data if need be."
    check_limit("series", len(labels), MAX_SERIES, remedy)
    check_blocks({"columns": labels, "covariates": conditions}, optional="covariates")
    if len(labels) < 2:
        raise ModelError(f"A scan needs at least two series, but has only {join_labels(labels)}.")

    past, future, stretches = _lagged_positions(frame, groups, lag, labels)
    read = sample.read_columns(frame, labels, labels[:2], conditions, copula, groups)
    values, scale = standardise(np.hstack([read.values[past], read.values[future]]))
    names = [*(lag_name(label, lag) for label in labels), *labels]
    if flat := [name for name, spread in zip(names, scale, strict=True) if not spread]:
        raise DataError(f"Constant columns carry no information: {join_labels(flat)}. Drop them.")
    _refuse_collinear(values, names, copula)
    sample.warn_of_rows(Roles(frame, [labels, [], []], conditions), read, None, copula)
    if not intervals:
        return Series(values, labels, stretches, np.zeros(len(labels), dtype=int))
    warn_if_heavy(read, copula)
    memory = np.array([serial.memory(column[:, None], read.trials) for column in read.values.T])
    _warn_if_short(read, memory, len(values))
    return Series(values, labels, stretches, memory + lag)


def _time_first(data: TableLike, sample_dim: Hashable) -> TableLike:
    if not isinstance(data, xr.DataArray | xr.Dataset):
        if sample_dim is not None:
            raise ModelError("sample_dim names a dimension of an xarray object. Leave it out.")
        return data
    if sample_dim is not None:
        return data.transpose(check_choice("sample_dim", sample_dim, list(data.dims)), ...)
    if isinstance(data, xr.DataArray) and "time" in data.dims[1:]:
        raise ModelError(f"The dimensions are {data.dims}. Pass sample_dim='time' for the rows.")
    return data


def _lagged_positions(
    frame: pd.DataFrame, groups: GroupsLike, lag: int, labels: list[Hashable]
) -> tuple[Ints, Ints, Ints]:
    """Return the earlier and the later of each pair of arranged rows, and its unbroken stretch."""
    trials = read_trials(frame, groups)
    lengths = np.bincount(trials.track, minlength=1)
    if lengths.min() <= lag:
        where = f"The series {join_labels(labels, 3)} have"
        if trials.group_labels:
            shortest = trials.group[trials.track == lengths.argmin()][0]
            where = f"The group {trials.group_labels[shortest]!r} has"
        raise DataError(
            f"{where} {lengths.min()} rows, too short for a lag of {lag}. Use a shorter lag, or "
            "longer series."
        )
    clock = np.cumsum(np.r_[0, grid_steps(frame, trials.rows, trials.track)])
    past = find_lag(clock, np.arange(len(frame)), lag)
    future = np.flatnonzero((past >= 0) & (trials.track[past] == trials.track))
    if len(future) < _FEWEST_ROWS:
        raise DataError(
            f"The series {join_labels(labels, 3)} are too short for a lag of {lag}: it leaves "
            f"{len(future)} pairs of rows, and {_FEWEST_ROWS} are needed. Use a shorter lag, or "
            "longer series."
        )
    return past[future], future, np.cumsum(np.r_[0, np.diff(clock[future]) > 1])


def _refuse_collinear(values: Floats, names: list[Hashable], copula: bool) -> None:
    corr, count = values.T @ values / len(values), len(names) // 2
    for first in range(count - 1):
        pairs = np.column_stack(np.broadcast_arrays(first, np.arange(first + 1, count)))
        cells = np.hstack([pairs, pairs + count])
        matrices = corr[cells[:, :, None], cells[:, None]]
        sound = (la.diagonal(la.cholesky(matrices)) ** 2 > sample.DETERMINED).all(axis=1)
        for bad in np.flatnonzero(~sound):
            sample.checked_factor(matrices[bad], [names[k] for k in cells[bad]], (2, 2, 0), copula)


def _warn_if_short(read: sample.Columns, memory: Ints, rows: int) -> None:
    inflation = np.ones(len(memory))
    for lag in range(1, memory.max() + 1):
        later, earlier = serial.lagged_rows(read.values, read.trials, lag)
        inflation += 2 * (lag <= memory) * (np.einsum("ij,ij->j", later, earlier) / rows) ** 2
    if len(short := np.flatnonzero(rows / inflation < _FEWEST_EFFECTIVE)):
        warn(
            f"The series {join_labels(read.labels[k] for k in short)} are worth as few as "
            f"{rows / inflation.max():.0f} independent rows, and the intervals were verified from "
            f"{_FEWEST_EFFECTIVE}. They may cover less often than they claim. Remove slow trends, "
            "or use longer series.",
            ReliabilityWarning,
        )

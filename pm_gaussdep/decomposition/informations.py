"""Informations of a given distribution, for numbers and for tensors."""

from collections.abc import Hashable, Sequence
from typing import TypedDict, Unpack, overload

import numpy as np
import xarray as xr

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import as_labels
from pm_gaussdep._shared.options import nats_per
from pm_gaussdep._shared.types import Array, Floats, HasColumns, LabelsLike, Tensor
from pm_gaussdep.decomposition.core.atoms import dependence, dependence_bias
from pm_gaussdep.decomposition.core.recordings.phiid import (
    from_total_correlations,
    o_information_of_factor,
)
from pm_gaussdep.decomposition.core.tables import table_correlation
from pm_gaussdep.decomposition.inputs.blocks import (
    Blocks,
    block_labels,
)
from pm_gaussdep.decomposition.inputs.covariance import (
    Covariance,
    CovarianceLike,
    Do,
    read_covariance,
)
from pm_gaussdep.decomposition.inputs.factoring import Selection, select
from pm_gaussdep.decomposition.inputs.probabilities import (
    JointLike,
    Tables,
    is_joint,
    read_tables,
    variables_of,
)

#: One value for each matrix, of the same kind as the covariance.
type Information = float | Floats | xr.DataArray | Tensor


class _Options(TypedDict, total=False):
    do: Do | None
    labels: Sequence[Hashable] | None
    sample_size: int | None
    units: str


class _Given(_Options, total=False):
    given: LabelsLike


def _dependence(chosen: Selection, sample_size: int | None, units: str) -> Information:
    unit, dof = nats_per(units), chosen.degrees(sample_size)
    nats = chosen.apply(lambda factor: dependence(factor, chosen.sizes))
    if dof is None:
        return _label(backend(nats).xp.maximum(nats, 0) / unit, chosen.cov, units)
    return _label((nats - dependence_bias(chosen.sizes, dof)) / unit, chosen.cov, units)


def _table_dependence(tables: Tables, units: str) -> Information:
    nats = table_correlation(tables.values, len(tables.blocks))
    return _label(nats / nats_per(units), tables, units)


def _label(value: Array, batch: Covariance | Tables, units: str) -> Information:
    if batch.dims:
        return xr.DataArray(value, batch.coords, batch.dims, attrs={"units": units})
    return value if is_tensor(value) or np.ndim(value) else float(value)


@overload
def mutual_information(
    cov: xr.DataArray, x: LabelsLike, y: LabelsLike, **options: Unpack[_Given]
) -> float | xr.DataArray: ...
@overload
def mutual_information(
    cov: HasColumns, x: LabelsLike, y: LabelsLike, **options: Unpack[_Given]
) -> float: ...
@overload
def mutual_information(
    cov: CovarianceLike | JointLike, x: LabelsLike, y: LabelsLike, **options: Unpack[_Given]
) -> Information: ...
def mutual_information(
    cov: CovarianceLike | JointLike,
    x: LabelsLike,
    y: LabelsLike,
    *,
    given: LabelsLike = None,
    do: Do | None = None,
    labels: Sequence[Hashable] | None = None,
    sample_size: int | None = None,
    units: str = "bits",
) -> Information:
    """Return the mutual information I(x; y) of two blocks of variables.

    Parameters
    ----------
    cov : covariance
        In any form that `pid` takes.
    x, y : label, position, or list of them
        The two blocks.
    given, do, labels, units
        As in `pid`.
    sample_size : int, optional
        The number of rows behind a sample covariance. If given, the estimate is exactly
        unbiased, and so can be negative.

    Returns
    -------
    float, array, DataArray or tensor
        One value for each matrix, of the same kind as ``cov``.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> round(gd.mutual_information([[1, 0.7], [0.7, 1]], 0, 1), 4)
    0.4857
    """
    if is_joint(cov):
        options = {"do": do, "labels": labels, "sample_size": sample_size}
        return _table_dependence(read_tables(cov, {"x": x, "y": y}, given, **options), units)
    chosen = select(read_covariance(cov, do, labels), {"x": x, "y": y}, given)
    return _dependence(chosen, sample_size, units)


@overload
def conditional_information(
    cov: xr.DataArray, x: LabelsLike, y: LabelsLike, given: LabelsLike, **options: Unpack[_Options]
) -> float | xr.DataArray: ...
@overload
def conditional_information(
    cov: HasColumns, x: LabelsLike, y: LabelsLike, given: LabelsLike, **options: Unpack[_Options]
) -> float: ...
@overload
def conditional_information(
    cov: CovarianceLike | JointLike,
    x: LabelsLike,
    y: LabelsLike,
    given: LabelsLike,
    **options: Unpack[_Options],
) -> Information: ...
def conditional_information(
    cov: CovarianceLike | JointLike,
    x: LabelsLike,
    y: LabelsLike,
    given: LabelsLike,
    *,
    do: Do | None = None,
    labels: Sequence[Hashable] | None = None,
    sample_size: int | None = None,
    units: str = "bits",
) -> Information:
    """Return the conditional mutual information I(x; y | given).

    The arguments and the result are those of `mutual_information`.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> cov = [[1, 0.8484, 0.6383], [0.8484, 1, 0.7168], [0.6383, 0.7168, 1]]
    >>> names = ["biceps", "forearm", "grip"]
    >>> round(gd.conditional_information(cov, "forearm", "grip", "biceps", labels=names), 4)
    0.1476
    """
    return mutual_information(
        cov, x, y, given=given, do=do, labels=labels, sample_size=sample_size, units=units
    )


@overload
def total_correlation(
    cov: xr.DataArray, variables: Sequence[LabelsLike] | None = None, **options: Unpack[_Given]
) -> float | xr.DataArray: ...
@overload
def total_correlation(
    cov: HasColumns, variables: Sequence[LabelsLike] | None = None, **options: Unpack[_Given]
) -> float: ...
@overload
def total_correlation(
    cov: CovarianceLike | JointLike,
    variables: Sequence[LabelsLike] | None = None,
    **options: Unpack[_Given],
) -> Information: ...
def total_correlation(
    cov: CovarianceLike | JointLike,
    variables: Sequence[LabelsLike] | None = None,
    *,
    given: LabelsLike = None,
    do: Do | None = None,
    labels: Sequence[Hashable] | None = None,
    sample_size: int | None = None,
    units: str = "bits",
) -> Information:
    """Return the sum of the variables' entropies less their joint entropy.

    Parameters
    ----------
    cov : covariance
        In any form that `pid` takes.
    variables : list, optional
        Labels or positions; a list within the list counts as one vector variable. The default is
        every variable that is neither in ``given`` nor fixed by ``do``.
    given, do, labels, sample_size, units
        As in `mutual_information`.

    Returns
    -------
    float, array, DataArray or tensor
        One value for each matrix, of the same kind as ``cov``.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> round(gd.total_correlation([[1, 0.5, 0.5], [0.5, 1, 0.5], [0.5, 0.5, 1]]), 4)
    0.5
    """
    if is_joint(cov):
        blocks = _each_variable(variables, variables_of(cov), given)
        tables = read_tables(cov, blocks, given, do=do, labels=labels, sample_size=sample_size)
        return _table_dependence(tables, units)
    found = read_covariance(cov, do, labels)
    blocks = _each_variable(variables, found.labels, given, found.fixed)
    return _dependence(select(found, blocks, given), sample_size, units)


def o_information(
    cov: CovarianceLike | JointLike,
    columns: Sequence[LabelsLike] | None = None,
    *,
    given: LabelsLike = None,
    do: Do | None = None,
    labels: Sequence[Hashable] | None = None,
    sample_size: int | None = None,
    units: str = "bits",
) -> Information:
    """Return the O-information: redundancy less synergy among three or more variables.

    It has no target and needs no measure of redundancy. It is positive where the variables mostly
    share the same information, and negative where they mostly hold it jointly.

    Parameters
    ----------
    cov : covariance
        In any form that `pid` takes, such as a batch of posterior draws.
    columns : list, optional
        As ``variables`` in `total_correlation`.
    given, do, labels, sample_size, units
        As in `mutual_information`.

    Returns
    -------
    float, array, DataArray or tensor
        One value for each matrix, of the same kind as ``cov``.

    Examples
    --------
    Two independent variables and their noisy sum:

    >>> import pm_gaussdep as gd
    >>> round(gd.o_information([[1, 0, 1], [0, 1, 1], [1, 1, 3]]), 4)
    -0.2075
    """
    unit, name = nats_per(units), "O-information"
    if is_joint(cov):
        blocks = _each_variable(columns, variables_of(cov), given, (), name, 3)
        tables = read_tables(cov, blocks, given, do=do, labels=labels, sample_size=sample_size)
        count = len(blocks)
        parts = [table_correlation(tables.values.sum(k - count), count - 1) for k in range(count)]
        nats = from_total_correlations(table_correlation(tables.values, count), parts)
        return _label(nats / unit, tables, units)
    found = read_covariance(cov, do, labels)
    chosen = select(
        found, _each_variable(columns, found.labels, given, found.fixed, name, 3), given
    )
    sizes, dof = chosen.sizes, chosen.degrees(sample_size)
    nats = chosen.apply(lambda factor: o_information_of_factor(factor, sizes))
    if dof is not None:
        biases = [dependence_bias(sizes[:k] + sizes[k + 1 :], dof) for k in range(len(sizes))]
        nats = nats - from_total_correlations(dependence_bias(sizes, dof), biases)
    return _label(nats / unit, found, units)


def _each_variable(
    variables: Sequence[LabelsLike] | None,
    known: Sequence[Hashable] | None,
    given: LabelsLike,
    fixed: Sequence[Hashable] = (),
    name: str = "Total correlation",
    fewest: int = 2,
) -> Blocks:
    if variables is None:
        if known is None:
            raise ModelError("The size of this tensor is not known; pass variables or labels.")
        left_out = {*fixed, *block_labels(given, known)}
        variables = [[label] for label in known if label not in left_out]
    blocks = {f"variable {number}": block for number, block in enumerate(as_labels(variables))}
    if len(blocks) < fewest:
        count = {2: "two", 3: "three"}[fewest]
        raise ModelError(f"{name} needs at least {count} variables, not {variables!r}.")
    return blocks

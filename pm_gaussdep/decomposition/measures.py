"""Decompositions and informations of a given distribution, for numbers and for tensors."""

from collections.abc import Hashable, Sequence
from typing import Required, TypedDict, Unpack, overload

import numpy as np
import xarray as xr

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import as_labels
from pm_gaussdep._shared.options import check_count, nats_per
from pm_gaussdep._shared.types import Array, Floats, HasColumns, LabelsLike, Tensor
from pm_gaussdep.decomposition.core.atoms import ATOMS, dependence, dependence_bias
from pm_gaussdep.decomposition.core.tables import table_atoms, table_correlation
from pm_gaussdep.decomposition.inputs.blocks import (
    Blocks,
    Sources,
    block_labels,
    describe_blocks,
    name_blocks,
    read_measures,
)
from pm_gaussdep.decomposition.inputs.covariance import (
    Covariance,
    CovarianceLike,
    Do,
    HasCovariance,
    NumbersLike,
    check_measured,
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


class _Roles(_Given, total=False):
    sources: Required[Sources]
    target: Required[LabelsLike]
    measure: str | Sequence[str]
    measured: bool


@overload
def pid(cov: NumbersLike | JointLike, **options: Unpack[_Roles]) -> xr.DataArray: ...
@overload
def pid(
    cov: HasCovariance | Sequence[object], **options: Unpack[_Roles]
) -> xr.DataArray | Tensor: ...
@overload
def pid(cov: Tensor, **options: Unpack[_Roles]) -> Tensor: ...
def pid(
    cov: CovarianceLike | JointLike,
    *,
    sources: Sources,
    target: LabelsLike,
    measure: str | Sequence[str] = "idep",
    given: LabelsLike = None,
    do: Do | None = None,
    measured: bool = True,
    labels: Sequence[Hashable] | None = None,
    sample_size: int | None = None,
    units: str = "bits",
) -> xr.DataArray | Tensor:
    """Split the information that two sources carry about a target into four atoms.

    Parameters
    ----------
    cov : DataFrame, DataArray, array, tensor, SEM, or the output of ``pm.LKJCholeskyCov``
        A covariance or correlation matrix; leading dimensions are batches. Only the chosen
        variables need a positive definite covariance. A `JointTable`, or a minimum information
        distribution or model, may stand in its place, for Idep and MMI.
    sources : pair
        Each is a label, a position, or a list of them. Integers are positions unless the
        covariance has integer labels.
    target : label, position, or list of them
        What the sources inform about.
    measure : {"idep", "mmi", "broja"}, or a list of them
        A list adds the dimension ``measure``.
    given : label, position, or list of them, optional
        Variables to condition on.
    do : dict, optional
        An intervention ``{node: value}`` on a SEM. It may hold the doses of inputs.
    measured : bool, default True
        Decompose a SEM's readings. ``False`` takes the levels beneath its measurement noise.
    labels : sequence, optional
        Names for the variables of an array or tensor.
    sample_size : int, optional
        The number of rows behind a sample covariance. If given, the analytic bias correction is
        applied to the informations before the atoms are formed.
    units : {"bits", "nats"}
        The unit of information.

    Returns
    -------
    DataArray or tensor
        The last dimension is ``atom``: redundant, unique_0, unique_1, synergy. The atoms are never
        negative, and sum to the joint information. A tensor gives a tensor.

    See Also
    --------
    PID : The same as a node of a PyMC model.
    pid_posterior : Atoms with calibrated uncertainty, from a table.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> cov = [[1, -0.2, 0.7], [-0.2, 1, -0.7], [0.7, -0.7, 1]]
    >>> gd.pid(cov, sources=(0, 1), target=2, measure=["idep", "mmi"]).to_pandas().round(4)
    atom     redundant  unique_0  unique_1  synergy
    measure
    idep        0.1981    0.2877    0.2877   0.4504
    mmi         0.4857    0.0000    0.0000   0.7380
    """
    measures, unit = read_measures(measure), nats_per(units)
    blocks = name_blocks(sources, target)
    if is_joint(cov):
        check_measured(measured)
        if "broja" in measures:
            raise ModelError("BROJA needs a covariance. For a table, use 'idep' or 'mmi'.")
        tables = read_tables(cov, blocks, given, do=do, labels=labels, sample_size=sample_size)
        atoms = table_atoms(tables.values, measures) / unit
        return label_atoms(atoms, tables, tables.blocks, measure, units)
    chosen = select(read_covariance(cov, do, labels, measured), blocks, given)
    atoms = chosen.atoms(measures, _degrees(chosen, sample_size)) / unit
    if is_tensor(atoms):
        return atoms[..., 0, :] if isinstance(measure, str) else atoms
    return label_atoms(atoms, chosen.cov, chosen.blocks, measure, units)


def label_atoms(
    atoms: Floats,
    cov: Covariance | Tables,
    blocks: list[list[Hashable]],
    measure: str | Sequence[str],
    units: str,
) -> xr.DataArray:
    """Label atoms of shape ``(..., measure, atom)`` that come from the batch of ``cov``."""
    coords: dict[Hashable, list[str]] = {"measure": read_measures(measure), "atom": list(ATOMS)}
    if isinstance(measure, str):
        atoms = atoms[..., 0, :]
        del coords["measure"]
    batch = cov.dims or tuple(f"dim_{axis}" for axis in range(atoms.ndim - len(coords)))
    attrs = {
        "units": units,
        "measure": ", ".join(read_measures(measure)),
        **describe_blocks(blocks),
    }
    return xr.DataArray(atoms, {**cov.coords, **coords}, (*batch, *coords), name="pid", attrs=attrs)


def _degrees(chosen: Selection, sample_size: int | None) -> int | None:
    if sample_size is None:
        return None
    if is_tensor(chosen.cov.values):
        raise ModelError("sample_size corrects a sample covariance, and does not apply to tensors.")
    return check_count("sample_size", sample_size, len(chosen.labels) + 3) - 1 - chosen.conditions


def _dependence(chosen: Selection, sample_size: int | None, units: str) -> Information:
    unit, dof = nats_per(units), _degrees(chosen, sample_size)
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


def _each_variable(
    variables: Sequence[LabelsLike] | None,
    known: Sequence[Hashable] | None,
    given: LabelsLike,
    fixed: Sequence[Hashable] = (),
) -> Blocks:
    if variables is None:
        if known is None:
            raise ModelError("The size of this tensor is not known; pass variables or labels.")
        left_out = {*fixed, *block_labels(given, known)}
        variables = [[label] for label in known if label not in left_out]
    blocks = {f"variable {number}": block for number, block in enumerate(as_labels(variables))}
    if len(blocks) < 2:
        raise ModelError(f"Total correlation needs at least two variables, not {variables!r}.")
    return blocks

"""Decompositions of a given distribution, for numbers and for tensors."""

from collections.abc import Hashable, Sequence
from functools import cache
from typing import Required, TypedDict, Unpack, overload

import numpy as np
import xarray as xr

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.options import nats_per
from pm_gaussdep._shared.types import Floats, LabelsLike, Tensor
from pm_gaussdep.decomposition.core.atoms import ATOMS
from pm_gaussdep.decomposition.core.tables import table_atoms
from pm_gaussdep.decomposition.inputs.blocks import (
    Sources,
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
from pm_gaussdep.decomposition.inputs.factoring import select
from pm_gaussdep.decomposition.inputs.probabilities import (
    JointLike,
    Tables,
    is_joint,
    read_tables,
)


class _Roles(TypedDict, total=False):
    sources: Required[Sources]
    target: Required[LabelsLike]
    measure: str | Sequence[str]
    given: LabelsLike
    do: Do | None
    measured: bool
    labels: Sequence[Hashable] | None
    sample_size: int | None
    units: str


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
        distribution or model, may stand in its place, for Idep and MMI. At most 10,000 variables
        can be chosen.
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
    atoms = chosen.atoms(measures, chosen.degrees(sample_size)) / unit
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
    measures, single = read_measures(measure), isinstance(measure, str)
    atoms, blank = atoms[..., 0, :] if single else atoms, _blank(tuple(measures), single)
    attrs = {"units": units, "measure": ", ".join(measures), **describe_blocks(blocks)}
    if atoms.ndim == blank.ndim and not cov.coords:
        labelled = blank.copy(deep=False, data=atoms)
        labelled.attrs = attrs
        return labelled
    batch = cov.dims or tuple(f"dim_{axis}" for axis in range(atoms.ndim - blank.ndim))
    coords = {**cov.coords, **blank.coords}
    return xr.DataArray(atoms, coords, (*batch, *blank.dims), name="pid", attrs=attrs)


@cache
def _blank(measures: tuple[str, ...], single: bool) -> xr.DataArray:
    """Return a result to copy: building its indexes takes longer than a small decomposition."""
    coords = {"atom": list(ATOMS)} if single else {"measure": list(measures), "atom": list(ATOMS)}
    return xr.DataArray(np.zeros([len(c) for c in coords.values()]), coords, list(coords), "pid")

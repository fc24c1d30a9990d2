"""The decomposition as a node of a PyMC model."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import as_labels, repeated
from pm_gaussdep._shared.model.variables import Labelled
from pm_gaussdep._shared.options import nats_per
from pm_gaussdep._shared.types import LabelsLike, Tensor
from pm_gaussdep.decomposition.core.atoms import ATOMS
from pm_gaussdep.decomposition.inputs.blocks import Sources, name_blocks, read_measures
from pm_gaussdep.decomposition.inputs.covariance import (
    CovarianceLike,
    Do,
    HasCovariance,
    read_covariance,
)
from pm_gaussdep.decomposition.inputs.diagnosis import check_symmetric
from pm_gaussdep.decomposition.inputs.factoring import Selection, select


def PID(
    name: str,
    cov: CovarianceLike,
    *,
    sources: Sources,
    target: LabelsLike,
    measure: str | Sequence[str] = "idep",
    given: LabelsLike = None,
    do: Do | None = None,
    labels: Sequence[Hashable] | None = None,
    units: str = "bits",
    dims: str | Sequence[str] | None = None,
) -> Tensor:
    """Add a partial information decomposition to the current model, as a Deterministic.

    It is differentiable wherever no two branches of its measure tie, has a finite gradient where
    they do, and runs under Numba and JAX.

    Parameters
    ----------
    name : str
        The name of the variable.
    cov : SEM, tensor, the output of ``pm.LKJCholeskyCov``, or numbers
        The covariance, in any form that `pid` takes. A model variable whose last two ``dims`` hold
        the same names is labelled by them, and so is an expression in it.
    sources, target, measure, given, do, labels, units
        As in `pid`. A list of measures adds the dimension ``<name>_measure``.
    dims : str or sequence of str, optional
        Names for the batch dimensions of ``cov``.

    Returns
    -------
    TensorVariable
        The last dimension is ``atom``: redundant, unique_0, unique_1, synergy.

    See Also
    --------
    calibrate_pid : Remove the upward bias that a weak prior leaves in these draws. It matters
        when the blocks are large or the information is small.

    Examples
    --------
    >>> import pymc as pm
    >>> import pm_gaussdep as gd
    >>> with pm.Model() as model:
    ...     lkj = pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
    ...     atoms = gd.PID("pid", lkj, labels=["a", "b", "y"], sources=("a", "b"), target="y")
    >>> model.coords["atom"]
    ('redundant', 'unique_0', 'unique_1', 'synergy')
    """
    model, measures, unit = pm.modelcontext(None), read_measures(measure), nats_per(units)
    if labels is None and is_tensor(cov):
        labels = _labels_in_model(cov)
    found = read_covariance(cov, do, labels)
    chosen = select(found, name_blocks(sources, target), given)
    atoms = chosen.atoms(measures) / unit
    atoms = pt.as_tensor_variable(atoms[..., 0, :] if isinstance(measure, str) else atoms)
    if is_tensor(found.values) and not isinstance(cov, HasCovariance | tuple):
        _check_one_value(model, chosen)

    own: dict[str, Sequence[str]] = {"atom": ATOMS}
    if not isinstance(measure, str):
        own = {f"{name}_measure": measures, **own}
    batch = atoms.ndim - len(own)
    named = [] if dims is None else [dim for dim in as_labels(dims) if dim not in own]
    if named and len(named) != batch:
        raise ModelError(f"dims names {len(named)} batch dimensions, but cov has {batch}.")
    if not named and found.dims and all(dim in model.coords for dim in found.dims):
        named = list(found.dims)
    if not named:
        named = [f"{name}_dim_{axis}" for axis in range(batch)]
        for axis, dim in enumerate(named):
            length = atoms.type.shape[axis] or atoms.shape[axis].eval(mode="FAST_COMPILE")
            model.add_coord(str(dim), range(int(length)))
    for dim, values in own.items():
        model.add_coord(dim, values)
    return pm.Deterministic(name, atoms, dims=(*named, *own))


def _labels_in_model(cov: Tensor) -> list[Hashable] | None:
    """Return the names along a tensor's last two axes, if both have the same."""
    if cov.ndim < 2:
        return None
    rows, columns = map(Labelled.read("cov", cov).coordinate, (-2, -1))
    named = rows and all(isinstance(label, str) for label in rows) and not repeated(rows)
    return rows if named and rows == columns else None


def _check_one_value(model: pm.Model, chosen: Selection) -> None:
    """Check one value of a tensor now, since a compiled graph can only answer with NaN."""
    tensor = chosen.cov.values
    try:
        with np.errstate(all="ignore"):
            value = pm.draw(tensor, random_seed=0, mode="FAST_COMPILE")
    except (NotImplementedError, ValueError):  # an improper or extreme prior
        return
    if set(model.basic_RVs).isdisjoint(ancestors([tensor])):
        replace(chosen, cov=replace(chosen.cov, values=value)).apply()
    else:  # a draw from a wide prior may be singular through no fault of the model
        check_symmetric(value[..., chosen.positions, :][..., chosen.positions], chosen.labels)

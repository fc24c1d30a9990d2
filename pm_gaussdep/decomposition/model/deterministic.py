"""The decomposition as a node of a PyMC model."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import as_labels
from pm_gaussdep.decomposition.core.atoms import ATOMS
from pm_gaussdep.decomposition.inputs.blocks import name_blocks, read_measures
from pm_gaussdep.decomposition.inputs.covariance import check_symmetric, is_sem, read_covariance
from pm_gaussdep.decomposition.measures import pid


def PID(
    name: str,
    cov: Any,
    *,
    sources: Any,
    target: Any,
    measure: str | Sequence[str] = "idep",
    given: Any = None,
    do: Mapping[Any, Any] | None = None,
    labels: Sequence[Hashable] | None = None,
    units: str = "bits",
    dims: str | Sequence[str] | None = None,
) -> Any:
    """Add a partial information decomposition to the current model, as a Deterministic.

    It is differentiable wherever no two branches of its measure tie, has a finite gradient where
    they do, and runs under Numba and JAX.

    Parameters
    ----------
    name : str
        The name of the variable.
    cov : SEM, tensor, the output of ``pm.LKJCholeskyCov``, or numbers
        The covariance, in any form that `pid` takes. A model variable whose last two ``dims`` hold
        the same names is labelled by them.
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
    model = pm.modelcontext(None)
    if labels is None and is_tensor(cov):
        labels = _labels_in_model(model, cov)
    options: dict[str, Any] = {"given": given, "do": do, "labels": labels, "units": units}
    atoms = pid(cov, sources=sources, target=target, measure=measure, **options)
    if is_tensor(atoms) and not is_sem(cov) and not isinstance(cov, tuple):
        _try_out(model, cov, labels, name_blocks(sources, target), given)

    own: dict[str, Sequence[str]] = {"atom": ATOMS}
    if not isinstance(measure, str):
        own = {f"{name}_measure": read_measures(measure), **own}
    batch = atoms.ndim - len(own)
    named = [] if dims is None else [dim for dim in as_labels(dims) if dim not in own]
    if named and len(named) != batch:
        raise ModelError(f"dims names {len(named)} batch dimensions, but cov has {batch}.")
    if isinstance(atoms, xr.DataArray):
        if not named and all(dim in model.coords for dim in atoms.dims[:batch]):
            named = list(atoms.dims[:batch])
        atoms = pt.as_tensor_variable(atoms.to_numpy())
    if not named:
        named = [f"{name}_dim_{axis}" for axis in range(batch)]
        for axis, dim in enumerate(named):
            length = atoms.type.shape[axis] or atoms.shape[axis].eval(mode="FAST_COMPILE")
            model.add_coord(str(dim), range(int(length)))
    for dim, values in own.items():
        model.add_coord(dim, values)
    return pm.Deterministic(name, atoms, dims=(*named, *own))


def _labels_in_model(model: Any, cov: Any) -> list[str] | None:
    """Return the names along a model variable's last two dimensions, if both have the same."""
    if model.named_vars.get(cov.name) is not cov:
        return None
    dims = model.named_vars_to_dims.get(cov.name, ())[-2:]
    sides = [list(model.coords.get(dim) or ()) for dim in dims]
    named = len(sides) == 2 and sides[0] == sides[1] and all(isinstance(k, str) for k in sides[0])
    return [str(name) for name in sides[0]] if named and sides[0] else None


def _try_out(model: Any, cov: Any, labels: Any, blocks: Mapping[str, Any], given: Any) -> None:
    """Check one value of a tensor now, since a compiled graph can only answer with NaN."""
    chosen = read_covariance(cov, labels=labels).select(blocks, given)
    tensor = chosen.cov.values
    try:
        with np.errstate(all="ignore"):
            value = pm.draw(tensor, random_seed=0, mode="FAST_COMPILE")
    except (NotImplementedError, ValueError):  # an improper or extreme prior
        return
    if set(model.basic_RVs).isdisjoint(ancestors([tensor])):
        replace(chosen, cov=replace(chosen.cov, values=value)).apply(lambda factor: factor)
    else:  # a draw from a wide prior may be singular through no fault of the model
        check_symmetric(value[..., chosen.positions, :][..., chosen.positions], chosen.labels)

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
from pm_gaussdep._shared.model.values import current_shape
from pm_gaussdep._shared.options import nats_per
from pm_gaussdep._shared.ordering import axis_labels, match_labels
from pm_gaussdep._shared.types import Ints, LabelsLike, Tensor
from pm_gaussdep.decomposition.core.atoms import ATOMS
from pm_gaussdep.decomposition.inputs.blocks import Sources, name_blocks, read_measures
from pm_gaussdep.decomposition.inputs.covariance import (
    Covariance,
    CovarianceLike,
    Do,
    HasCovariance,
    read_covariance,
)
from pm_gaussdep.decomposition.inputs.diagnosis import check_symmetric
from pm_gaussdep.decomposition.inputs.factoring import Selection, select
from pm_gaussdep.decomposition.model.shortcut import quick_atoms


def PID(
    name: str,
    cov: CovarianceLike,
    *,
    sources: Sources,
    target: LabelsLike,
    measure: str | Sequence[str] = "idep",
    given: LabelsLike = None,
    do: Do | None = None,
    measured: bool = True,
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
        The covariance, in any form that `pid` takes. A model variable, from ``pymc`` or
        ``pymc.dims``, is labelled by its coordinates, and so is an expression in it. Its two sides
        may list them in different orders.
    sources, target, measure, given, do, measured, labels, units
        As in `pid`. A list of measures adds the dimension ``<name>_measure``.
    dims : str or sequence of str, optional
        Names for the batch dimensions of ``cov``. A batch that has labels is matched to their
        coordinates by label.

    Returns
    -------
    TensorVariable
        The last dimension is ``atom``: redundant, unique_0, unique_1, synergy.

    See Also
    --------
    calibrate_pid : Remove the upward bias that a weak prior leaves in these draws. It matters
        when the blocks are large or the information is small.

    Notes
    -----
    Under a weak prior, each free correlation between a source and the target raises the posterior
    of their information by about 1.44/n bit, for n rows. Two blocks of 5 have 25 correlations,
    which add 0.36 bit at 100 rows. The bias also matters for an atom that may be zero, whose
    interval almost never reaches zero, and for equally strong sources under MMI or BROJA. The
    shrinkage of an LKJ(1) prior does not remove it.

    A node over more than five variables needs linear algebra, which is slower to compile. `pid` on
    the stored draws gives the same numbers without compiling.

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
    found = read_covariance(cov, do, labels, measured)
    chosen = select(found, name_blocks(sources, target), given)
    atoms = quick_atoms(chosen, measures) / unit
    atoms = pt.as_tensor_variable(atoms[..., 0, :] if isinstance(measure, str) else atoms)
    if is_tensor(found.values) and not isinstance(cov, HasCovariance | tuple):
        _check_one_value(model, chosen)

    own: dict[str, Sequence[str]] = {"atom": ATOMS}
    if not isinstance(measure, str):
        own = {f"{name}_measure": measures, **own}
    named = [] if dims is None else [str(dim) for dim in as_labels(dims) if dim not in own]
    atoms, named = _label_batch(model, name, atoms, found, named)
    for axis, (dim, values) in enumerate(own.items(), len(named)):
        if model.coords.get(dim) is None:
            model.add_coord(dim, values)
        atoms = _take(atoms, match_labels(f"The node's {dim}", values, model.coords[dim]), axis)
    return pm.Deterministic(name, atoms, dims=(*named, *own))


def _take(atoms: Tensor, order: Ints, axis: int) -> Tensor:
    return atoms if (order == np.arange(len(order))).all() else pt.take(atoms, order, axis)


def _label_batch(
    model: pm.Model, name: str, atoms: Tensor, cov: Covariance, named: list[str]
) -> tuple[Tensor, list[str]]:
    """Return the atoms with their batch in the order of the model's coordinates, and its dims."""
    batch, axes = cov.values.ndim - 2, cov.axes
    if named and len(named) != batch:
        raise ModelError(f"dims names {len(named)} batch dimensions, but cov has {batch}.")
    had = list(axes.dims[:batch] if axes else cov.dims or [None] * batch)
    if not named and (not axes or axes.by_name) and all(dim in model.coords for dim in had):
        named = [str(dim) for dim in had]
    if not named:
        named = [f"{name}_dim_{axis}" for axis in range(batch)]
        for dim, length in zip(named, current_shape(atoms), strict=False):
            if length is None:
                raise ModelError("The length of the batch of cov is not known; pass dims=.")
            model.add_coord(dim, range(length))
        return atoms, named

    def labels_of(axis: int) -> list[Hashable] | None:
        if axes:
            return axes.coordinate(axis)
        own = cov.coords.get(had[axis])
        return None if own is None else axis_labels(own, 0, model.coords.get(named[axis]) or ())

    def find(dim: str) -> int | None:
        wanted = set(model.coords.get(dim) or ())
        alike = [axis for axis in range(batch) if wanted and set(labels_of(axis) or ()) == wanted]
        return had.index(dim) if dim in had else alike[0] if len(alike) == 1 else None

    found = [find(dim) for dim in named]
    spare = iter(axis for axis in range(batch) if axis not in found)
    sources = [next(spare) if axis is None else axis for axis in found]
    if repeated(sources):
        sources = list(range(batch))
    for dim, axis in zip(named, sources, strict=True):
        wanted, given = model.coords.get(dim), labels_of(axis)
        if wanted and axes and axes.shape[axis] == len(wanted):
            atoms = _take(atoms, axes.order(axis, wanted), axis)
        elif wanted and given:
            order = match_labels(f"The dimension {had[axis]!r} of cov", given, wanted)
            atoms = _take(atoms, order, axis)
        elif given and dim not in model.coords:
            model.add_coord(dim, given)
    if sources != sorted(sources):
        atoms = atoms.transpose(*sources, *range(batch, atoms.ndim))
    return atoms, named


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

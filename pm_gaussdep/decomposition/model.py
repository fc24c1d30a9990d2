"""The decomposition as a node of a PyMC model."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.kernels import run_formula
from pm_gaussdep._shared.labels import as_labels, label_index, storable_values
from pm_gaussdep._shared.model.tensors import Labelled, coordinate
from pm_gaussdep._shared.results import nats_per
from pm_gaussdep._shared.types import LabelsLike, Tensor
from pm_gaussdep.decomposition import covariance
from pm_gaussdep.decomposition.atoms import ATOMS, atoms_of_factor
from pm_gaussdep.decomposition.covariance import Covariance, CovarianceLike, Do
from pm_gaussdep.decomposition.roles import Sources, describe_blocks, name_blocks, read_measures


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
        The covariance, in any form that `pid` takes. A variable with ``dims=``, or one from
        ``pymc.dims``, is labelled by its coordinates, and its two sides may list them in different
        orders. Any other expression is read by position: name it with ``labels``, or declare its
        dimensions with ``pm.Deterministic``.
    sources, target, measure, given, do, measured, labels, units
        As in `pid`. A list of measures adds the dimension ``<name>_measure``.
    dims : str or sequence of str, optional
        Names for the batch dimensions of ``cov``. A batch that has labels is matched to their
        coordinates by label.

    Returns
    -------
    TensorVariable
        The last dimension is ``atom``: redundant, unique_0, unique_1, synergy. The model also
        gets the data ``<name>_widths``, the number of variables in each block, from whose
        coordinate `plot_pid` reads the names of the sources and the target.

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

    Under Numba the atoms of a draw come from NumPy, so recording them adds little to compiling. A
    gradient, as in a Potential, compiles the whole formula, which is slow past five variables.
    `pid` on the stored draws gives the same numbers, and is faster for many draws.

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
    found = covariance.read_covariance(cov, do, labels, measured)
    chosen = covariance.select(found, name_blocks(sources, target), given)
    formula = partial(atoms_of_factor, sizes=chosen.sizes, measures=measures)
    if is_tensor(found.values):
        of_cov = partial(covariance.apply_unchecked, formula, chosen.positions, chosen.conditions)
        atoms = run_formula(of_cov, found.values)
    else:
        atoms = pt.as_tensor_variable(chosen.apply(formula))
    if found.axes and not isinstance(cov, tuple):  # a SEM and an LKJ prior are sound by design
        _check_one_value(model, chosen)

    own: dict[str, list[Any]] = {f"{name}_measure": measures, "atom": list(ATOMS)}
    if isinstance(measure, str):
        atoms, own = atoms[..., 0, :], {"atom": list(ATOMS)}
    named = [] if dims is None else [str(dim) for dim in as_labels(dims) if dim not in own]
    node, named = _with_batch_dims(name, _labelled(atoms / unit, found, own), len(own), named)
    for axis, dim in enumerate(named := [*named, *own]):
        wanted, given_labels = coordinate(dim), node.labels[axis]
        if wanted and (given_labels or node.shape[axis] == len(wanted)):
            node = node.in_order(axis, wanted)
        elif given_labels:
            model.add_coord(dim, pd.Index(storable_values(label_index(given_labels))))
    # Only numbers reach a trace, so the blocks' names go there as the coordinate of a constant.
    roles = model.name_for(f"{name}_role")
    model.add_coord(roles, list(describe_blocks(chosen.blocks).values()))
    pm.Data(f"{name}_widths", np.array(chosen.sizes), dims=roles)
    return pm.Deterministic(name, node.tensor, dims=tuple(named))


def _labelled(atoms: Tensor, cov: Covariance, own: dict[str, list[Any]]) -> Labelled:
    """Return the atoms with what is known of the batch of ``cov``, and with their ``own`` axes."""
    batch = xr.DataArray(cov.values, cov.coords, (*cov.dims, "", " ")) if cov.dims else cov.values
    axes = cov.axes or Labelled.read("cov", batch)
    return replace(
        axes,
        tensor=atoms,
        shape=(*axes.shape[:-2], *map(len, own.values())),
        dims=(*axes.dims[:-2], *own),
        labels=(*axes.labels[:-2], *own.values()),
        by_name=axes.by_name or bool(cov.dims),
    )


def _with_batch_dims(
    name: str, node: Labelled, own: int, named: list[str]
) -> tuple[Labelled, list[str]]:
    """Return the node with its batch arranged as the dimensions ``named``, or as default ones."""
    had, coords = list(node.dims[:-own]), pm.modelcontext(None).coords
    if not named and node.by_name and all(dim in coords for dim in had):
        return node, [str(dim) for dim in had]
    if not named:
        if None in node.shape:
            raise ModelError("The length of the batch of cov is not known; pass dims=.")
        counted: tuple[list[Any], ...] = tuple(list(range(length or 0)) for length in node.shape)
        node = replace(node, labels=counted[:-own] + node.labels[-own:])
        return node, [f"{name}_dim_{axis}" for axis in range(len(had))]
    if len(named) != len(had):
        raise ModelError(f"dims names {len(named)} batch dimensions, but cov has {len(had)}.")
    others = (axis for axis, dim in enumerate(had) if dim not in named)
    axes = [had.index(dim) if dim in had else next(others) for dim in named]
    return node.transpose([*axes, *range(len(had), len(had) + own)]), named


def _check_one_value(model: pm.Model, chosen: covariance.Selection) -> None:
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
        covariance.check_symmetric(value, chosen)

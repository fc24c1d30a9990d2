"""Atoms and informations of a given distribution: a covariance, or a table of probabilities.

Each function reads its blocks with `covariance` or `joint_table`, applies a formula, and labels the
result. A covariance may be numbers, a batch of posterior draws, or a tensor.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import as_labels, storable
from pm_gaussdep._shared.results import nats_per
from pm_gaussdep._shared.types import Array, Flags, Floats, LabelsLike, RandomSeed
from pm_gaussdep.decomposition import atoms, covariance, joint_table, roles
from pm_gaussdep.decomposition import factors as la
from pm_gaussdep.decomposition.atoms import ATOMS, PHIID_AXES
from pm_gaussdep.decomposition.calibration import atoms_of, calibrate_draws
from pm_gaussdep.decomposition.covariance import Covariance, CovarianceLike, Do, select
from pm_gaussdep.decomposition.estimators import coordinates
from pm_gaussdep.decomposition.joint_table import JointLike, Tables, is_joint, read_tables
from pm_gaussdep.decomposition.roles import Blocks, Sources

_FEWEST_DRAWS = 10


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
) -> Array:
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
    measures, unit = roles.read_measures(measure), nats_per(units)
    blocks = roles.name_blocks(sources, target)
    if is_joint(cov):
        if "broja" in measures or not measured:
            raise ModelError("BROJA and measured=False do not apply to a table of probabilities.")
        tables = read_tables(cov, blocks, given, do=do, labels=labels, sample_size=sample_size)
        values = joint_table.table_atoms(tables.values, measures) / unit
        return _label_atoms(values, tables, tables.blocks, measure, units)
    chosen = select(covariance.read_covariance(cov, do, labels, measured), blocks, given)
    sizes, dof = chosen.sizes, chosen.degrees(sample_size)
    values = chosen.apply(lambda factor: atoms.atoms_of_factor(factor, sizes, measures, dof)) / unit
    if is_tensor(values):
        return values[..., 0, :] if isinstance(measure, str) else values
    return _label_atoms(values, chosen.cov, chosen.blocks, measure, units)


def _label_atoms(
    values: Floats,
    cov: Covariance | Tables,
    blocks: list[list[Hashable]],
    measure: str | Sequence[str],
    units: str,
) -> xr.DataArray:
    """Label atoms of shape ``(..., measure, atom)`` that come from the batch of ``cov``."""
    measures, single = roles.read_measures(measure), isinstance(measure, str)
    values, blank = values[..., 0, :] if single else values, _blank(tuple(measures), single)
    attrs = {"units": units, "measure": ", ".join(measures), **roles.describe_blocks(blocks)}
    if values.ndim == blank.ndim and not cov.coords:
        labelled = blank.copy(deep=False, data=values)
        labelled.attrs = attrs
        return labelled
    return _label(values, cov, blank.coords, "pid", attrs)


def _label(
    values: Floats, cov: Covariance | Tables, axes: Mapping[Any, Any], name: str, attrs: Any
) -> xr.DataArray:
    """Label values whose last ``axes`` follow the batch of ``cov``."""
    batch = cov.dims or tuple(f"dim_{axis}" for axis in range(values.ndim - len(axes)))
    return storable(xr.DataArray(values, {**cov.coords, **axes}, (*batch, *axes), name, attrs))


@cache
def _blank(measures: tuple[str, ...], single: bool) -> xr.DataArray:
    """Return a result to copy: building its indexes takes longer than a small decomposition."""
    coords = {"atom": list(ATOMS)} if single else {"measure": list(measures), "atom": list(ATOMS)}
    return xr.DataArray(np.zeros([len(c) for c in coords.values()]), coords, list(coords), "pid")


def calibrate_pid(
    cov: CovarianceLike,
    *,
    estimate: CovarianceLike,
    sources: Sources,
    target: LabelsLike,
    measure: str | Sequence[str] = "idep",
    given: LabelsLike = None,
    do: Do | None = None,
    labels: Sequence[Hashable] | None = None,
    units: str = "bits",
    random_seed: RandomSeed = None,
) -> xr.DataArray:
    """Turn posterior draws of a covariance into atoms without the bias of a `PID` node.

    Under a weak prior, noise raises an information twice: once in the data, and once in the draws.
    The second rise can be measured from the draws, and both are removed. A prior also pulls on
    an information, so the draws are first moved to the maximum likelihood estimate. That discards
    what the prior knows: use this with priors that are meant to be weak.

    Parameters
    ----------
    cov : SEM, DataArray or array
        Posterior draws of one covariance, such as ``gd.SEM.from_posterior(...)`` or
        ``idata.posterior["cov"]``. Use some hundreds at least.
    estimate : SEM or covariance
        The maximum likelihood fit of the same model: ``gd.fit_network(...).sem``, or
        ``data.cov()`` if the covariance is unconstrained.
    sources, target, measure, given, do, labels, units
        As in `pid`.
    random_seed : int or Generator, optional
        The same seed gives the same draws.

    Returns
    -------
    DataArray
        The batch dimensions of ``cov``, then ``atom``.

    Examples
    --------
    Twelve independent variables, whose atoms are all zero:

    >>> import numpy as np
    >>> from scipy import stats
    >>> import pm_gaussdep as gd
    >>> data = np.random.default_rng(0).normal(size=(100, 12))
    >>> draws = stats.invwishart(100, data.T @ data).rvs(500, random_state=0)
    >>> roles = {"sources": (range(4), range(4, 8)), "target": range(8, 12)}
    >>> bool(gd.pid(draws, **roles).sel(atom="unique_0").quantile(0.05) > 0.05)
    True
    >>> atoms = gd.calibrate_pid(draws, estimate=np.cov(data.T), random_seed=0, **roles)
    >>> float(atoms.sel(atom="unique_0").quantile(0.05))
    0.0
    """
    measures, unit = roles.read_measures(measure), nats_per(units)
    blocks = roles.name_blocks(sources, target)
    found = covariance.read_covariance(cov, do, labels)
    if is_tensor(found.values):
        raise ModelError("calibrate_pid works on draws after sampling, not on tensors.")
    batch = found.values.shape[:-2]
    if len(batch) > (2 if found.dims in (None, ("chain", "draw"), ("draw", "chain")) else 1):
        raise DataError(
            f"cov must hold draws of one covariance, but has the batch {found.dims or batch}. "
            "Select one entry of every dimension but chain and draw."
        )
    if np.prod(batch) < _FEWEST_DRAWS:
        raise DataError(f"cov must hold posterior draws, but its batch shape is {batch}.")
    chosen = select(found, blocks, given)
    factors = chosen.apply().reshape(-1, sum(chosen.sizes), sum(chosen.sizes))
    point = _read_estimate(estimate, do, found.labels)
    if set(chosen.labels) <= set(point.labels or ()):  # positions count in cov, not in the estimate
        blocks = dict(zip(blocks, chosen.blocks, strict=True))
        given = chosen.labels[: chosen.conditions]
    centre = select(point, blocks, given).apply()
    # Keep the draws' scatter about their mean, and move it to the estimate.
    whiten = np.tril(np.linalg.inv(la.cholesky(la.gram(factors).mean(axis=0))))
    both = (la.matmul(centre @ whiten, la.pack(factors)), centre[None])
    drawn, best = (coordinates(k, chosen.sizes, "broja" in measures)[:, None] for k in both)
    drawn = calibrate_draws(drawn, best, np.random.default_rng(random_seed))
    values = np.moveaxis(atoms_of(drawn, measures)[0], -1, 0) / unit
    if not np.isfinite(values).all():
        raise DataError("The draws are too widely spread to calibrate: use more rows of data.")
    values = values.reshape(batch + values.shape[1:])
    return _label_atoms(values, found, chosen.blocks, measure, units)


def _read_estimate(
    estimate: CovarianceLike, do: Do | None, labels: Sequence[Hashable] | None
) -> Covariance:
    if do and not isinstance(estimate, covariance.HasCovariance):
        raise ModelError("With do, the estimate must be a SEM, to take the same intervention.")
    point = covariance.read_covariance(estimate, do)
    if is_tensor(point.values) or point.values.ndim != 2:
        raise ModelError("estimate must be one covariance, of numbers.")
    unlabelled = isinstance(estimate, np.ndarray | list)
    return covariance.read_covariance(estimate, labels=labels) if unlabelled else point


def phiid(
    cov: CovarianceLike,
    *,
    sources: Sources,
    targets: Sources,
    given: LabelsLike = None,
    do: Do | None = None,
    labels: Sequence[Hashable] | None = None,
    units: str = "bits",
) -> Array:
    """Split the information between two sources and two targets into 16 atoms.

    This is the integrated information decomposition (ΦID) under MMI. Usually the sources are the
    past of two series, and the targets their future.

    Parameters
    ----------
    cov : covariance
        Numbers, a batch or a tensor, in any form that `pid` takes.
    sources, targets : pair
        Each of the four is a label, a position, or a list of them.
    given, do, labels, units
        As in `pid`.

    Returns
    -------
    DataArray or tensor
        The last dimensions are ``atom``, how the sources hold the information, and
        ``target_atom``, how the targets do. The atoms sum to the joint information, and some can
        be negative. Their sum over ``target_atom`` is the MMI `pid` about both targets.

    See Also
    --------
    phiid_scan : Every pair of series in a table, with intervals.

    Examples
    --------
    The first source is copied, with noise, to the second target:

    >>> import pm_gaussdep as gd
    >>> cov = [[1, 0, 0, 0.7], [0, 1, 0, 0], [0, 0, 1, 0], [0.7, 0, 0, 1]]
    >>> atoms = gd.phiid(cov, sources=(0, 1), targets=(2, 3))
    >>> round(atoms.sel(atom="unique_0", target_atom="unique_1").item(), 4)
    0.4857
    """
    unit = nats_per(units)
    if is_joint(cov):
        raise ModelError("phiid needs a covariance, and does not take a table of probabilities.")
    names = ("source_0", "source_1", "target_0", "target_1")
    blocks = [*roles.read_pair("sources", sources), *roles.read_pair("targets", targets)]
    named = {role.replace("_", " "): block for role, block in zip(names, blocks, strict=True)}
    chosen = select(covariance.read_covariance(cov, do, labels), named, given)
    nine = partial(atoms.nine_informations, sizes=chosen.sizes)
    values = chosen.apply(lambda factor: atoms.phiid_atoms(nine(factor))) / unit
    attrs = {"units": units, "measure": "mmi", **roles.describe_blocks(chosen.blocks, names)}
    return values if is_tensor(values) else _label(values, chosen.cov, PHIID_AXES, "phiid", attrs)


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
) -> Array:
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
    return _of_entropies(False, cov, [x, y], given, units, do, labels, sample_size)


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
) -> Array:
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
    return _of_entropies(False, cov, [x, y], given, units, do, labels, sample_size)


def total_correlation(
    cov: CovarianceLike | JointLike,
    variables: Sequence[LabelsLike] | None = None,
    *,
    given: LabelsLike = None,
    do: Do | None = None,
    labels: Sequence[Hashable] | None = None,
    sample_size: int | None = None,
    units: str = "bits",
) -> Array:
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
    return _of_entropies(False, cov, variables, given, units, do, labels, sample_size)


def o_information(
    cov: CovarianceLike | JointLike,
    columns: Sequence[LabelsLike] | None = None,
    *,
    given: LabelsLike = None,
    do: Do | None = None,
    labels: Sequence[Hashable] | None = None,
    sample_size: int | None = None,
    units: str = "bits",
) -> Array:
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
    return _of_entropies(True, cov, columns, given, units, do, labels, sample_size)


def _of_entropies(
    dual: bool,
    cov: CovarianceLike | JointLike,
    variables: Sequence[LabelsLike] | None,
    given: LabelsLike,
    units: str,
    do: Do | None,
    labels: Sequence[Hashable] | None,
    sample_size: int | None,
) -> Array:
    """Return the total correlation, or the O-information: that less the ``dual`` one."""
    unit = nats_per(units)
    found: Covariance | Tables
    if is_joint(cov):
        blocks = _each_variable(variables, joint_table.variables_of(cov), given, (), 2 + dual)
        found = read_tables(cov, blocks, given, do=do, labels=labels, sample_size=sample_size)
        nats = _combine(partial(joint_table.entropy_of, found), len(blocks), dual)
    else:
        found = covariance.read_covariance(cov, do, labels)
        blocks = _each_variable(variables, found.labels, given, found.fixed, 2 + dual)
        chosen = select(found, blocks, given)
        sizes, dof = np.array(chosen.sizes), chosen.degrees(sample_size)
        formula = atoms.o_information_of_factor if dual else atoms.dependence
        nats = chosen.apply(partial(formula, sizes=chosen.sizes))
        if dof is not None:
            bias = _combine(lambda own: atoms.volume_bias(sizes[own].sum(), dof), len(sizes), dual)
            nats = nats - bias
    value = (nats if dual or sample_size else backend(nats).xp.maximum(nats, 0)) / unit
    if found.dims:
        return storable(xr.DataArray(value, found.coords, found.dims, attrs={"units": units}))
    return value if is_tensor(value) or np.ndim(value) else float(value)


def _combine(entropy: Callable[[Flags], Array], count: int, dual: bool) -> Array:
    """Return that sum from the ``entropy`` of any set of the blocks, or from its bias."""
    each, whole = np.eye(count, dtype=bool), entropy(np.ones(count, dtype=bool))
    total = sum(map(entropy, each)) - whole
    return total - sum(map(entropy, ~each)) + (count - 1) * whole if dual else total


def _each_variable(
    variables: Sequence[LabelsLike] | None,
    known: Sequence[Hashable] | None,
    given: LabelsLike,
    fixed: Sequence[Hashable],
    fewest: int,
) -> Blocks:
    if variables is None:
        if known is None:
            raise ModelError("The size of this tensor is not known; pass variables or labels.")
        left_out = {*fixed, *roles.block_labels(given, known)}
        variables = [[label] for label in known if label not in left_out]
    blocks = {f"variable {number}": block for number, block in enumerate(as_labels(variables))}
    if len(blocks) < fewest:
        raise ModelError(f"This quantity needs at least {fewest} variables, not {variables!r}.")
    return blocks

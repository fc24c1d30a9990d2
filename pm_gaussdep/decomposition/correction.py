"""Calibration after sampling, for the covariances of a user's own model."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.options import nats_per
from pm_gaussdep._shared.types import Floats, LabelsLike, RandomSeed
from pm_gaussdep.decomposition.core import calibration
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.core.atoms import residuals
from pm_gaussdep.decomposition.inputs.blocks import Sources, name_blocks, read_measures
from pm_gaussdep.decomposition.inputs.covariance import (
    Covariance,
    CovarianceLike,
    Do,
    HasCovariance,
    read_covariance,
)
from pm_gaussdep.decomposition.inputs.factoring import select
from pm_gaussdep.decomposition.measures import label_atoms

_FEWEST_DRAWS = 10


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
    measures, unit, blocks = read_measures(measure), nats_per(units), name_blocks(sources, target)
    found = read_covariance(cov, do, labels)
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
    sizes, size, broja = chosen.sizes, sum(chosen.sizes), "broja" in measures
    factors = la.pack(chosen.apply().reshape(-1, size, size))
    point = _read_estimate(estimate, do, found.labels)
    if set(chosen.labels) <= set(point.labels or ()):  # positions count in cov, not in the estimate
        blocks = dict(zip(blocks, chosen.blocks, strict=True))
        given = chosen.labels[: chosen.conditions]
    centre = select(point, blocks, given).apply()
    # Keep the draws' scatter about their mean, and move it to the estimate.
    whiten = np.tril(np.linalg.inv(la.cholesky(la.gram(factors).mean(axis=0))))
    scatter = la.matmul(whiten, factors)
    draws = calibration.coordinates(residuals(la.matmul(centre, scatter), sizes), sizes[2], broja)
    biases = draws.mean(axis=1) - calibration.coordinates(residuals(centre, sizes), sizes[2], False)
    rng = np.random.default_rng(random_seed)

    def noise(pairs: int) -> Floats:
        one = scatter[rng.integers(len(scatter), size=pairs)]
        mirror = np.eye(size) / la.diagonal(one)[..., None] - np.tril(one, -1)
        return la.pack(np.stack([one, mirror], axis=1).reshape(-1, size, size))

    centred = calibration.recentre(draws, centre, sizes, biases[:3].tolist(), noise, broja=broja)
    draws = calibration.allow_for_kinks(centred, rng)
    atoms = calibration.atoms_of_coordinates(draws, measures, sizes[2]) / unit
    if not np.isfinite(atoms).all():
        raise DataError("The draws are too widely spread to calibrate: use more rows of data.")
    return label_atoms(atoms.reshape(batch + atoms.shape[1:]), found, chosen.blocks, measure, units)


def _read_estimate(
    estimate: CovarianceLike, do: Do | None, labels: Sequence[Hashable] | None
) -> Covariance:
    if do and not isinstance(estimate, HasCovariance):
        raise ModelError("With do, the estimate must be a SEM, to take the same intervention.")
    point = read_covariance(estimate, do)
    if is_tensor(point.values) or point.values.ndim != 2:
        raise ModelError("estimate must be one covariance, of numbers.")
    unlabelled = isinstance(estimate, np.ndarray | list)
    return read_covariance(estimate, labels=labels) if unlabelled else point

"""How information flows from two sources to two targets, for a covariance or for many series."""

from collections.abc import Hashable, Sequence
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
import xarray as xr

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import storable_labels
from pm_gaussdep._shared.options import check_count, nats_per, resolve_ci_prob
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep._shared.types import GroupsLike, LabelsLike, RandomSeed, TableLike, Tensor
from pm_gaussdep.decomposition.core.atoms import ATOMS
from pm_gaussdep.decomposition.core.recordings.lagged import pair_intervals
from pm_gaussdep.decomposition.core.recordings.phiid import phiid_atoms
from pm_gaussdep.decomposition.inputs.blocks import Sources, read_pair, read_scan_draws
from pm_gaussdep.decomposition.inputs.covariance import CovarianceLike, Do, read_covariance
from pm_gaussdep.decomposition.inputs.factoring import select
from pm_gaussdep.decomposition.inputs.probabilities import is_joint
from pm_gaussdep.decomposition.inputs.series import read_series

_AXES: dict[Hashable, list[str]] = {"atom": list(ATOMS), "target_atom": list(ATOMS)}
#: A task takes the pairs between two runs of this many series.
_RUN = 20


def phiid(
    cov: CovarianceLike,
    *,
    sources: Sources,
    targets: Sources,
    given: LabelsLike = None,
    do: Do | None = None,
    labels: Sequence[Hashable] | None = None,
    units: str = "bits",
) -> xr.DataArray | Tensor:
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
    roles = ("source_0", "source_1", "target_0", "target_1")
    blocks = [*read_pair("sources", sources), *read_pair("targets", targets)]
    named = {role.replace("_", " "): block for role, block in zip(roles, blocks, strict=True)}
    chosen = select(read_covariance(cov, do, labels), named, given)
    atoms = chosen.apply(lambda factor: phiid_atoms(factor, chosen.sizes)) / unit
    if is_tensor(atoms):
        return atoms
    batch = chosen.cov.dims or tuple(f"dim_{axis}" for axis in range(atoms.ndim - 2))
    attrs = {"units": units, "measure": "mmi"}
    attrs |= {role: ", ".join(map(str, b)) for role, b in zip(roles, chosen.blocks, strict=True)}
    coords: dict[Hashable, object] = {**chosen.cov.coords, **_AXES}
    return xr.DataArray(atoms, coords, (*batch, *_AXES), name="phiid", attrs=attrs)


def phiid_scan(
    data: TableLike,
    lag: int = 1,
    *,
    columns: LabelsLike = None,
    sample_dim: Hashable = None,
    draws: int = 500,
    ci_prob: float | None = None,
    covariates: LabelsLike = None,
    copula: bool = False,
    groups: GroupsLike = None,
    units: str = "bits",
    random_seed: RandomSeed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Decompose what every pair of series says about its own future, as `phiid` does.

    The intervals allow for autocorrelation. They assume stationary Gaussian series, and hold one
    at a time.

    Parameters
    ----------
    data : table
        One column for each series, with rows in time order and evenly spaced. The limit is 1,500
        series.
    lag : int
        The number of rows from the past to the future.
    columns : list of columns, optional
        The default is every column but covariates, ``groups``, dates and names.
    sample_dim : str, optional
        The dimension of time, if ``data`` is a DataArray. The default is its first.
    draws : int
        The number of draws behind each interval. With 0 there are estimates alone.
    groups : column, list of columns, or vector, optional
        The run or trial of each row. No lag crosses from one to the next.
    ci_prob, covariates, copula, units, random_seed, n_jobs, progressbar
        As in `pid_scan`.

    Returns
    -------
    Dataset
        ``redundancy`` (redundant to redundant) and ``synergy`` (synergy to synergy) are symmetric
        matrices over ``series`` and ``series_aux``, with NaN on the diagonal. ``phiid`` holds all
        16 atoms, with ``series`` as number 0. These are plug-in estimates, and each has an
        interval, such as ``synergy_lower`` and ``synergy_upper``.

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> noise = np.random.default_rng(0).normal(size=(501, 4))
    >>> scan = gd.phiid_scan(noise[1:] + noise[:-1], random_seed=0, progressbar=False)
    >>> scan["synergy"].shape, round(scan["synergy"].median().item(), 1)
    ((4, 4), 0.4)
    """
    unit, lag, draws = nats_per(units), check_count("lag", lag), read_scan_draws(draws)
    ci_prob = resolve_ci_prob(ci_prob)
    series = read_series(data, lag, columns, sample_dim, covariates, copula, groups, draws > 0)
    count = len(series.labels)
    half = np.random.default_rng(random_seed).standard_normal((10, (draws + 1) // 2))
    work = partial(pair_intervals, series.values, series.trials, np.hstack([half, -half]), ci_prob)
    runs = np.split(np.arange(count), range(_RUN, count, _RUN))
    tiles = (
        np.array([(a, b) for a in one for b in other if a < b])
        for one, other in combinations_with_replacement(runs, 2)
    )
    places = [pairs for pairs in tiles if len(pairs)]
    tasks = [(np.hstack([p, p + count]), series.memory[p].max(axis=1)) for p in places]
    parts = run_tasks(work, tasks, n_jobs=n_jobs, progressbar=progressbar, description="Pairs")

    found, swap = np.full((len(parts[0]), count, count, 4, 4), np.nan), [0, 2, 1, 3]
    for pairs, part in zip(places, parts, strict=True):
        first, second = pairs.T
        found[:, first, second] = part / unit
        found[:, second, first] = part[..., swap, :][..., swap] / unit
    sides = ("series", "series_aux")
    variables: dict[str, tuple[object, ...]] = {}
    for suffix, atoms in zip(("", "_lower", "_upper"), found, strict=False):
        variables[f"redundancy{suffix}"] = (sides, atoms[..., 0, 0].copy(), {"units": units})
        variables[f"synergy{suffix}"] = (sides, atoms[..., 3, 3].copy(), {"units": units})
        variables[f"phiid{suffix}"] = ((*sides, *_AXES), atoms, {"units": units})
    attrs = {"units": units, "measure": "mmi", "lag": lag, "ci_prob": ci_prob}
    coords: dict[Hashable, object] = dict.fromkeys(sides, storable_labels(series.labels))
    coords.update(_AXES)
    return xr.Dataset(variables, coords, attrs | {"rows": len(series.values)})

"""Integrated information decomposition (Mediano et al., 2021), of a covariance or of many series.

In a scan, the rows of a pair hold the past of both series and then their future. Successive rows
overlap and are autocorrelated, so the errors of its nine informations come from the jackknife
of `calibration`. docs/methods/recordings.md has the steps.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.containers import read_observations, read_table
from pm_gaussdep._shared.errors import DataError, ModelError, held_warnings
from pm_gaussdep._shared.labels import join_labels, label_index, storable, storable_labels
from pm_gaussdep._shared.lags import lag_name, read_series, with_lags
from pm_gaussdep._shared.limits import Limit, check_choice, check_count
from pm_gaussdep._shared.linalg import refuse_constant
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep._shared.results import nats_per, resolve_ci_prob
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import (
    Array,
    Floats,
    GroupsLike,
    Ints,
    LabelsLike,
    RandomSeed,
    TableLike,
    Tensor,
)
from pm_gaussdep.decomposition import atoms, roles
from pm_gaussdep.decomposition import factors as la
from pm_gaussdep.decomposition.atoms import ATOMS, Sizes
from pm_gaussdep.decomposition.calibration import SCAN_POOLS, Jackknife, Noise, leave_one_out
from pm_gaussdep.decomposition.cells import distinct
from pm_gaussdep.decomposition.covariance import CovarianceLike, Do, read_covariance, select
from pm_gaussdep.decomposition.estimators import Estimator, read_estimators
from pm_gaussdep.decomposition.joint_table import is_joint
from pm_gaussdep.decomposition.roles import Sources, Systems
from pm_gaussdep.decomposition.sample import (
    AS_NUMBERS,
    DETERMINED,
    is_sorted,
    less_covariates,
    read_sample,
)

type Lesser = Callable[[Array, Array], Array]

_AXES: dict[Hashable, list[str]] = {"atom": list(ATOMS), "target_atom": list(ATOMS)}
_PER_TASK = 512


def _moebius(shared: Array, first: Array, second: Array, joint: Array) -> list[Array]:
    return [shared, first - shared, second - shared, joint - first - second + shared]


def nine_informations(factor: Array, sizes: Sizes) -> list[list[Array]]:
    """Return what each source, and both, say about each target and about both."""
    split, volume = sizes[2], atoms.log_volume_of_rows
    whole, *given = (
        [la.log_volume(f[..., :split, :split]), volume(f[..., split:, :]), la.log_volume(f)]
        for f in atoms.residuals(factor, (*sizes[:2], split + sizes[3]))
    )
    return [[before - after for before, after in zip(whole, row, strict=True)] for row in given]


def phiid_atoms(rows: Array, lesser: Lesser | None = None) -> Array:
    """Return atoms ``(..., atom, target_atom)`` under MMI, from the `nine_informations`."""
    lesser = lesser or backend(rows[0][0]).xp.minimum  # a redundancy is the lesser of two
    rows = [[lesser(*row[:2]), *row] for row in rows]
    rows.insert(0, [lesser(*pair) for pair in zip(*rows[:2], strict=True)])
    by_target = [_moebius(*column) for column in zip(*rows, strict=True)]
    return atoms.as_matrices([_moebius(*row) for row in zip(*by_target, strict=True)])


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
    names = ("source_0", "source_1", "target_0", "target_1")
    blocks = [*roles.read_pair("sources", sources), *roles.read_pair("targets", targets)]
    named = {role.replace("_", " "): block for role, block in zip(names, blocks, strict=True)}
    chosen = select(read_covariance(cov, do, labels), named, given)
    values = chosen.apply(lambda own: phiid_atoms(nine_informations(own, chosen.sizes))) / unit
    if is_tensor(values):
        return values
    batch = chosen.cov.dims or tuple(f"dim_{axis}" for axis in range(values.ndim - 2))
    attrs = {"units": units, "measure": "mmi"}
    attrs |= {role: ", ".join(map(str, b)) for role, b in zip(names, chosen.blocks, strict=True)}
    coords: dict[Hashable, object] = {**chosen.cov.coords, **_AXES}
    return storable(xr.DataArray(values, coords, (*batch, *_AXES), name="phiid", attrs=attrs))


def phiid_scan(
    data: TableLike,
    lag: int = 1,
    *,
    columns: LabelsLike = None,
    sample_dim: Hashable = None,
    draws: int = 500,
    ci_prob: float | None = None,
    covariates: LabelsLike = None,
    copula: bool = True,
    groups: GroupsLike = None,
    units: str = "bits",
    random_seed: RandomSeed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Decompose what every pair of series says about its own future, as `phiid` does.

    The intervals allow for autocorrelation. They assume stationary series whose dependence is
    monotone, and hold one at a time.

    Parameters
    ----------
    data : table
        One column for each series, with rows in time order and evenly spaced.
    lag : int
        The number of rows from the past to the future.
    columns : list of columns, optional
        The default is every column but covariates, ``groups``, dates and categories.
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
        16 atoms, with ``series`` as number 0. These are corrected for bias, and each has an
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
    unit, ci_prob = nats_per(units), resolve_ci_prob(ci_prob)
    lag, draws = check_count("lag", lag, 1, Limit.ROWS), roles.read_scan_draws(draws)
    if isinstance(data, xr.DataArray | xr.Dataset) and sample_dim is not None:
        data = data.transpose(check_choice("sample_dim", sample_dim, list(data.dims)), ...)
    elif sample_dim is not None:
        raise ModelError("sample_dim names a dimension of an xarray object. Leave it out.")
    elif isinstance(data, xr.DataArray) and "time" in data.dims[1:]:
        raise ModelError(f"The dimensions are {data.dims}. Pass sample_dim='time' for the rows.")
    table = read_observations(data)
    [covariates] = roles.find_columns(table, {"covariates": covariates})
    columns = roles.other_columns(table, covariates, groups) if columns is None else columns
    labels, _ = roles.find_columns(table, {"columns": columns, "covariates": covariates})
    remedy = "Each column is a series, and each row a time: transpose the data if need be."
    Limit.SERIES.check(len(labels), remedy)
    if len(labels) < 2:
        raise ModelError(f"A scan needs two series, and has {len(labels)}. {table.list_columns()}")

    count, pairs = len(labels), np.column_stack(np.triu_indices(len(labels), 1))
    one, pools = _read_pairs(table, labels, covariates, pairs, lag, groups, copula)
    noise = Noise.draw(pools.max() + 1, draws, random_seed, np.float32) if draws else None
    work = partial(_summarise, pools, noise, ci_prob)
    tasks = [(part.compact(),) for part in one.parts(1, _PER_TASK)]
    parts = run_tasks(work, tasks, n_jobs=n_jobs, progressbar=progressbar, description="Pairs")

    found, swap = np.full((len(parts[0]), count, count, 4, 4), np.nan), [0, 2, 1, 3]
    for (own,), part in zip(tasks, parts, strict=True):
        first, second = pairs[own.systems].T
        found[:, first, second] = part / unit
        found[:, second, first] = part[..., swap, :][..., swap] / unit
    sides = ("series", "series_aux")
    variables: dict[str, tuple[object, ...]] = {}
    for suffix, ends in zip(("", "_lower", "_upper"), found, strict=False):
        variables[f"redundancy{suffix}"] = (sides, ends[..., 0, 0].copy(), {"units": units})
        variables[f"synergy{suffix}"] = (sides, ends[..., 3, 3].copy(), {"units": units})
        variables[f"phiid{suffix}"] = ((*sides, *_AXES), ends, {"units": units})
    attrs = {"units": units, "measure": "mmi", "lag": lag, "ci_prob": ci_prob}
    coords: dict[Hashable, object] = dict.fromkeys(sides, storable_labels(labels))
    coords.update(_AXES)
    return xr.Dataset(variables, coords, attrs | {"rows": len(pools)})


def _read_pairs(
    table: Table,
    labels: list[Hashable],
    covariates: list[Hashable],
    pairs: Ints,
    lag: int,
    groups: GroupsLike,
    copula: bool,
) -> tuple[Estimator, Ints]:
    """Return the estimator of each pair's past and future, less the covariates, and its pools."""
    trials, count = read_series(table, groups), len(labels)
    if trials.group_labels and (lengths := np.bincount(trials.group)).min() <= lag:
        raise DataError(
            f"The group {trials.group_labels[lengths.argmin()]!r} has {lengths.min()} rows, too "
            f"few for a lag of {lag}. Use a shorter lag, or longer series."
        )
    future = with_lags(trials.track, lag)
    columns = np.array([table.positions([label, *covariates]) for label in labels])
    alone = Systems(table, [[], [], labels[:1], covariates], columns, None, copula, False, "ignore")
    sample = read_sample(alone)
    own, given = sample.members[:, -1], sample.members[0, :-1]
    if named := join_labels(sample.names(own[sample.declared[own]])):
        raise DataError(f"The series {named} hold categories, and ΦID needs numbers. {AS_NUMBERS}")
    levelled, measured = given[sample.declared[given]], given[~sample.declared[given]]
    strata = distinct(np.column_stack([sample.trials, *sample.codes[levelled]]))[1]
    left = less_covariates(sample.values[own], strata, sample.values[measured])[:, trials.rows]
    if named := join_labels(sample.names([k for k in own if is_sorted(sample.values[k])])):
        raise DataError(f"The series {named} only rise or fall, as a clock does. Leave them out.")
    names = [*(lag_name(label, lag) for label in labels), *labels]
    values = np.vstack([left[:, future - lag], left[:, future]])
    refuse_constant(names[at] for at in np.flatnonzero(values.var(axis=1) < DETERMINED))
    lagged = read_table(pd.DataFrame(values.T, columns=label_index(names)))
    blocks, both = [names[:1], names[1:2], labels[:2], []], np.hstack([pairs, pairs + count])
    systems = Systems(lagged, blocks, both, trials.group[future], copula, curves=False)
    with held_warnings([]):  # the series have had theirs
        sample = read_sample(systems)
    return read_estimators(systems, sample)[0][0], sample.units.pooled(SCAN_POOLS)


def _summarise(pools: Ints, noise: Noise | None, ci_prob: float, one: Estimator) -> Floats:
    """Return ``(3, pair, atom, target_atom)``: the atoms, and the ends of their intervals."""

    def nine(factor: Floats) -> Floats:
        return np.concatenate(nine_informations(factor, (1, 1, 1, 1)))

    def sixteen(nats: Floats, lesser: Lesser | None = None) -> Floats:
        return np.moveaxis(
            phiid_atoms(nats.clip(min=0).reshape(3, 3, *nats.shape[1:]), lesser), 1, -1
        )

    found = Jackknife.of(one.apply(nine, pools, leave_one_out(pools)))
    estimate = sixteen(found.estimate - found.bias)[..., 0]
    if noise is None:
        return estimate[None]
    ends = np.empty((2, *estimate.shape))
    for run in found.runs(noise):
        draws = (own := found.part(run)).errors(noise)
        draws += own.curvature(draws) + (own.estimate - own.bias).astype(draws.dtype)
        one_way, other = (atoms.interval_ends(sixteen(draws, k), ci_prob) for k in (None, _blindly))
        ends[:, run] = np.minimum(one_way, other)[..., 0], np.maximum(one_way, other)[..., 1]
    return np.stack([estimate, *ends])


def _blindly(one: Floats, other: Floats) -> Floats:
    """Return, of two sets of draws, the one that was the lesser in the draw before.

    Near a tie, the lesser of two estimates is too small, and that of two draws more so. A draw
    that had no say in the choice is free of the second error. Intervals hold both kinds of draw.
    """
    return one + np.roll(other < one, 1, axis=-1) * (other - one)

"""Integrated information decomposition (Mediano et al., 2021), of a covariance or of many series.

In a scan, the rows of a pair hold the past of both series and then their future. Successive rows
overlap and are autocorrelated, so their covariance is not Wishart, and its errors come from
Bartlett's formula. docs/methods/recordings.md has the steps.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.containers import read_observations
from pm_gaussdep._shared.errors import DataError, ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.groups import Tracks
from pm_gaussdep._shared.labels import join_labels, storable, storable_labels
from pm_gaussdep._shared.lags import lag_name, read_series, with_lags
from pm_gaussdep._shared.limits import Limit, check_choice, check_count
from pm_gaussdep._shared.linalg import refuse_constant
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep._shared.results import nats_per, resolve_ci_prob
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
from pm_gaussdep.decomposition.covariance import CovarianceLike, Do, read_covariance, select
from pm_gaussdep.decomposition.joint_table import is_joint
from pm_gaussdep.decomposition.roles import Sources
from pm_gaussdep.decomposition.sample import Rows, Sample, read_sample, standardise
from pm_gaussdep.decomposition.series import lagged_rows, memory

_FEWEST_ROWS = 7
#: What the coverage study spans, in the effective rows of a series.
_FEWEST_EFFECTIVE = 25

_AXES: dict[Hashable, list[str]] = {"atom": list(ATOMS), "target_atom": list(ATOMS)}
#: A task takes the pairs between two runs of this many series.
_RUN = 20

_SCALARS = (1, 1, 1, 1)
#: Draws that are held at one time.
_CHUNK = 2**12
#: The errors are widened by this share, because their variance is itself an estimate.
_WIDENING = 0.15
#: On a tie, the draws lie this many times as far from the truth as from the estimate, on average.
_TIE_BIAS = 2 + np.sqrt(2)
_ROW, _COLUMN = np.tril_indices(4)


def _moebius(shared: Array, first: Array, second: Array, joint: Array) -> list[Array]:
    return [shared, first - shared, second - shared, joint - first - second + shared]


def phiid_atoms(factor: Array, sizes: Sizes) -> Array:
    """Return atoms ``(..., atom, target_atom)`` under MMI, for two sources and two targets."""
    split, volume = sizes[2], atoms.log_volume_of_rows
    whole, *given = (
        [la.log_volume(f[..., :split, :split]), volume(f[..., split:, :]), la.log_volume(f)]
        for f in atoms.residuals(factor, (*sizes[:2], split + sizes[3]))
    )
    xp = backend(whole[0]).xp
    # Each source, and both, about each target and both. A redundancy is the lesser of two.
    rows = [[before - after for before, after in zip(whole, row, strict=True)] for row in given]
    rows = [[xp.minimum(*row[:2]), *row] for row in rows]
    rows.insert(0, [xp.minimum(*pair) for pair in zip(*rows[:2], strict=True)])
    by_target = [_moebius(*column) for column in zip(*rows, strict=True)]
    values = xp.stack([xp.stack(_moebius(*row)) for row in zip(*by_target, strict=True)])
    return values.transpose(*range(2, values.ndim), 0, 1)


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
    values = chosen.apply(lambda factor: phiid_atoms(factor, chosen.sizes)) / unit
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

    trials, count = read_series(table, groups), len(labels)
    past, future, stretches = _lagged_positions(trials, lag)
    rows = Rows(trials.track, trials.rows, table.index)
    pairs = np.column_stack(np.triu_indices(count, 1))
    sample = read_sample(table.take(trials.rows), rows, labels, pairs, covariates, copula)
    values = _past_and_future(sample, past, future, lag)
    sample.warn_of_rows(None)
    if draws:
        sample.warn_of_tails()
    lags = _memories(sample, len(values)) + lag if draws else np.zeros(count, dtype=int)

    half = np.random.default_rng(random_seed).standard_normal((10, (draws + 1) // 2))
    work = partial(pair_intervals, values, stretches, np.hstack([half, -half]), ci_prob)
    tile = pairs[:, 0] // _RUN * count + pairs[:, 1] // _RUN
    order = np.argsort(tile, kind="stable")
    tiles = np.split(pairs[order], np.flatnonzero(np.diff(tile[order])) + 1)
    tasks = [(np.hstack([p, p + count]), lags[p].max(axis=1)) for p in tiles]
    parts = run_tasks(work, tasks, n_jobs=n_jobs, progressbar=progressbar, description="Pairs")

    found, swap = np.full((len(parts[0]), count, count, 4, 4), np.nan), [0, 2, 1, 3]
    for own, part in zip(tiles, parts, strict=True):
        first, second = own.T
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
    return xr.Dataset(variables, coords, attrs | {"rows": len(values)})


def _lagged_positions(trials: Tracks, lag: int) -> tuple[Ints, Ints, Ints]:
    """Return the earlier and the later of each pair of arranged rows, and its unbroken stretch."""
    lengths = np.bincount(trials.group, minlength=1)
    remedy = f"a lag of {lag}. Use a shorter lag, or longer series."
    if trials.group_labels and lengths.min() <= lag:
        group = trials.group_labels[lengths.argmin()]
        raise DataError(f"The group {group!r} has {lengths.min()} rows, too few for {remedy}")
    future = with_lags(trials.track, lag)
    if len(future) < _FEWEST_ROWS:
        raise DataError(
            f"There must be {_FEWEST_ROWS} pairs of rows, not {len(future)}, at {remedy}"
        )
    return future - lag, future, np.cumsum(np.r_[0, np.diff(future) > 1])


def _past_and_future(sample: Sample, past: Ints, future: Ints, lag: int) -> Floats:
    """Return the standardised past of every series, and then the future of every series."""
    values, scale = standardise(np.hstack([sample.values[past], sample.values[future]]))
    names = [*(lag_name(label, lag) for label in sample.labels), *sample.labels]
    refuse_constant([names[at] for at in np.flatnonzero(scale == 0)])
    members = np.hstack([sample.members, sample.members + len(sample.labels)])
    for part in np.array_split(members, len(members) // 2**16 + 1):
        replace(sample, labels=names, values=values, members=part).checked_factors()
    return values


def _memories(sample: Sample, rows: int) -> Ints:
    """Return the lags over which each series is autocorrelated, and warn of any that is short."""
    trials, inflation = sample.rows.trials, np.ones(len(sample.labels))
    lags = np.array([memory(column[:, None], trials) for column in sample.values.T])
    for lag in range(1, lags.max() + 1):
        later, earlier = lagged_rows(sample.values, trials, lag)
        inflation += 2 * (lag <= lags) * (np.einsum("ij,ij->j", later, earlier) / rows) ** 2
    if len(short := np.flatnonzero(rows / inflation < _FEWEST_EFFECTIVE)):
        warn(
            f"The series {join_labels(sample.labels[k] for k in short)} are worth as few as "
            f"{rows / inflation.max():.0f} independent rows, and the intervals were verified from "
            f"{_FEWEST_EFFECTIVE}. They may cover less often than they claim. Remove slow trends, "
            "or use longer series.",
            ReliabilityWarning,
        )
    return lags


def _errors(autocov: Floats, rows: int) -> tuple[Floats, Floats]:
    """Return the bias of the slopes and log variances of whitened rows, and a covariance's root.

    They fill a lower triangle. ``autocov`` is ``(pair, lag, 4, 4)``, from lag 0.
    """
    both_ways = np.concatenate([autocov, autocov[:, 1:].mT], axis=1)
    flat = both_ways.reshape(len(autocov), -1, 16)
    products = (flat.mT @ flat).reshape(-1, 4, 4, 4, 4)
    bartlett = (np.einsum("nikjm->nijkm", products) + np.einsum("nimjk->nijkm", products)) / rows
    values, vectors = np.linalg.eigh(bartlett[:, _ROW[:, None], _COLUMN[:, None], _ROW, _COLUMN])
    root = vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.mT
    # One part of the bias comes of removing the means, and one of dividing by noisy variances.
    curvature = np.einsum("nikjk,jk->nij", bartlett, np.tri(4))
    curvature -= np.einsum("niiii,ij->nij", bartlett, np.eye(4)) / 2
    return -(both_ways.sum(axis=1) / rows + curvature)[:, _ROW, _COLUMN], root


def _moved_atoms(factor: Floats, errors: Floats) -> Floats:
    """Return atoms ``(pair, 4, 4, draw)`` after moving the slopes and the log variances."""
    noise = la.zeros(errors.shape[::2], 4, 4)
    for error, i, j in zip(errors.swapaxes(0, 1), _ROW, _COLUMN, strict=True):
        noise[..., i, j] = np.exp(error / 2) if i == j else error * noise[..., j, j]
    return np.moveaxis(phiid_atoms(la.matmul(factor[:, None], noise), _SCALARS), 1, -1)


def pair_intervals(
    series: Floats, trials: Ints, normals: Floats, ci_prob: float, pairs: Ints, lags: Ints
) -> Floats:
    """Return ``(3, pair, atom, target_atom)``: the plug-in atoms, and their intervals.

    ``pairs`` holds the four columns of ``series`` for each pair, ``lags`` how long each pair's
    autocorrelation lasts, and ``normals`` ten standard normal variates for each draw.
    """
    used, pairs = np.unique(pairs, return_inverse=True)
    series, rows, cells = series[:, used], len(series), (pairs[:, :, None], pairs[:, None])
    factor = la.cholesky((series.T @ series / rows)[cells])
    estimate = phiid_atoms(factor, _SCALARS)
    if not normals.size:
        return estimate[None]
    autocov = np.zeros((len(pairs), lags.max() + 1, 4, 4))
    autocov[:, 0] = np.eye(4)
    whiten = np.linalg.inv(factor)
    for lag in range(1, min(int(lags.max()), rows - 1) + 1):
        later, earlier = lagged_rows(series, trials, lag)
        moment = (later.T @ earlier / rows)[cells] * (lag <= lags)[:, None, None]
        autocov[:, lag] = whiten @ moment @ whiten.mT
    bias, root = _errors(autocov, rows)

    found, step = np.empty((3, *estimate.shape)), max(_CHUNK // normals.shape[1], 1)
    for start in range(0, len(pairs), step):
        part = slice(start, start + step)
        errors = (1 + _WIDENING) * root[part] @ normals - bias[part, :, None]
        draws = _moved_atoms(factor[part], errors)
        found[:2, part] = np.moveaxis(atoms.interval_ends(draws, ci_prob), -1, 0)
        found[2, part] = draws[..., draws.shape[-1] // 2]
    centre = _moved_atoms(factor, -bias[..., None])[..., 0]
    return np.stack([estimate, *_allow_for_kinks(centre, *found)])


def _allow_for_kinks(
    estimate: Floats, low: Floats, high: Floats, median: Floats
) -> tuple[Floats, Floats]:
    """Extend percentile intervals to hold their mirror images, and copies without their bias.

    All three agree where an atom is smooth. At a zero or a tie the estimate and the draws are
    biased the same way, and the percentile interval alone misses the truth.
    """
    under, over = 2 * estimate - high, 2 * estimate - low
    # Double redundancy is one information, whose root is close to normal.
    centre, bottom, top = (np.sqrt(np.maximum(x[:, 0, 0], 0)) for x in (estimate, low, high))
    under[:, 0, 0] = np.maximum(2 * centre - top, 0) ** 2
    over[:, 0, 0] = (2 * centre - bottom) ** 2
    shift = _TIE_BIAS * (estimate - median)
    shift[:, 0, 0] = np.maximum(shift[:, 0, 0], -low[:, 0, 0])
    return np.min([low, under, low + shift], axis=0), np.max([high, over, high + shift], axis=0)

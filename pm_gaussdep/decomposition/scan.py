"""Scans: every pair of sources against a target, or every pair of series against its own future.

Each is a batch of small systems, whose draws are summarised as they are made. Their errors come
from the jackknife of `calibration`. docs/methods/recordings.md has the steps for series.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from pm_gaussdep._shared.containers import read_observations, read_table
from pm_gaussdep._shared.errors import DataError, ModelError, held_warnings
from pm_gaussdep._shared.labels import join_labels, label_index, storable_labels
from pm_gaussdep._shared.lags import lag_name, read_series, with_lags
from pm_gaussdep._shared.limits import Limit, check_choice, check_count
from pm_gaussdep._shared.linalg import refuse_constant
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep._shared.results import nats_per, resolve_ci_prob
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import Floats, GroupsLike, Ints, LabelsLike, RandomSeed, TableLike
from pm_gaussdep._shared.units import Units
from pm_gaussdep.decomposition import atoms, calibration, roles
from pm_gaussdep.decomposition.atoms import ATOMS, PHIID_AXES, interval_ends, with_joint
from pm_gaussdep.decomposition.calibration import SCAN_POOLS, Jackknife, Noise, atoms_of
from pm_gaussdep.decomposition.cells import distinct
from pm_gaussdep.decomposition.estimators import Estimator, read_estimators
from pm_gaussdep.decomposition.roles import Systems
from pm_gaussdep.decomposition.sample import (
    AS_NUMBERS,
    DETERMINED,
    is_sorted,
    less_covariates,
    read_sample,
)

ADJUSTMENTS = ("fdr", "fdr_by", "holm", "none")
_QUANTITIES = (*ATOMS, "joint")
_PER_TASK = 1024


def pid_scan(
    data: TableLike,
    *,
    target: LabelsLike,
    sources: LabelsLike = None,
    measure: str | Sequence[str] = "idep",
    draws: int = 500,
    ci_prob: float | None = None,
    adjustment: str = "fdr",
    covariates: LabelsLike = None,
    copula: bool = True,
    curves: bool = True,
    autocorrelation: str = "correct",
    groups: GroupsLike = None,
    units: str = "bits",
    random_seed: RandomSeed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Decompose the information that every pair of sources carries about each target.

    Draws are summarised as they are made, so memory grows with the table returned and no faster.
    There may be more sources than rows.

    Parameters
    ----------
    data : table
        One row for each observation.
    target : column, or list of columns
        Each is a separate target, of any kind.
    sources : list of columns, optional
        The default is every column that is not a target, a covariate, in ``groups``, or of
        dates, names of rows or one word throughout. A target may be listed too; it is then a source
        for the other targets. A constant source, such as a silent neuron, has no information.
    draws : int
        The number of draws behind each interval. With 0 the table holds the estimates alone.
    ci_prob : float, optional
        The probability of each equal-tailed interval. The default is ArviZ's.
    adjustment : {"fdr", "fdr_by", "holm", "none"}
        The control for multiple comparisons: the false discovery rate by Benjamini and Hochberg,
        the same under any dependence (Benjamini and Yekutieli), or the family-wise error rate.
    measure, covariates, copula, curves, autocorrelation, groups, units, random_seed
        As in `pid_posterior`.
    n_jobs : int, optional
        The number of joblib workers. It does not change the result.
    progressbar : bool
        Whether to show progress.

    Returns
    -------
    DataFrame
        One row for each ``target``, ``source_0`` and ``source_1`` (and ``measure``, for a list).
        Each atom, and their sum ``joint``, has five columns, such as: ``synergy``, the
        bias-corrected estimate; ``synergy_lower`` and ``synergy_upper``, its calibrated interval;
        ``synergy_p``, the p-value for its being zero; and ``synergy_q``,
        the adjusted p-value. All the atoms of the table are one family, and ``joint`` is another.

    Notes
    -----
    Select pairs by the adjusted p-values. The largest of many estimates are too large, so the lower
    end of each interval allows for its rank in the table: the intervals of the best pairs cover as
    often as they claim, however many of them you take (Benjamini and Yekutieli, 2005).

    Curves are sought in a pair if one of its sources shows one by itself.

    The result must be within the [limits](limits.md) on size.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import pm_gaussdep as gd
    >>> data = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 5)), columns=list("abcdy"))
    >>> data["y"] += data["a"] + data["c"]
    >>> scan = gd.pid_scan(data, target="y", random_seed=0, progressbar=False)
    >>> scan.loc[scan["synergy_q"] < 0.05, ["source_0", "source_1"]]
      source_0 source_1
    1        a        c
    """
    measures, draws = roles.read_measures(measure), roles.read_scan_draws(draws)
    unit, ci_prob = nats_per(units), resolve_ci_prob(ci_prob)
    check_choice("adjustment", adjustment, ADJUSTMENTS)
    table = read_observations(data)
    named = {"the targets": target, "covariates": covariates}
    targets, covariates = roles.find_columns(table, named)
    if sources is None:
        sources = roles.other_columns(table, targets + covariates, groups, categories=True)
    sources, _ = roles.find_columns(table, {"the sources": sources, "covariates": covariates})
    triplets = _triplets(table.positions(sources), table.positions(targets), len(measures))
    columns = np.hstack([triplets, np.tile(table.positions(covariates), (len(triplets), 1))])
    blocks = [*([table.labels[at]] for at in triplets[0]), covariates]
    systems = Systems(table, blocks, columns, groups, copula, curves, autocorrelation, True)
    sample = read_sample(systems)
    fitted = read_estimators(systems, sample, measures)[0]
    pools = min(sample.units.count, SCAN_POOLS)
    noise = Noise.draw(pools, draws, random_seed, np.float32) if draws else None
    work = partial(_summarise, sample.units, sample.inflation, measures, noise, ci_prob)
    found = _in_tasks(work, fitted, n_jobs, progressbar)

    codes, used = pd.factorize(triplets.ravel())
    names, codes = label_index(table.labels[at] for at in used), codes.reshape(triplets.shape)
    result: dict[str, pd.Index | np.ndarray] = {
        role: names[np.repeat(codes[:, k], len(measures))]
        for role, k in (("target", 2), ("source_0", 0), ("source_1", 1))
    }
    if not isinstance(measure, str):
        result["measure"] = np.tile(measures, len(triplets))
    summaries = {"": found[..., 0] / unit}
    if draws:
        lower, p_values = _allow_for_selection(found, ci_prob, pools - 1), found[..., 3]
        joint = np.tile(adjust(p_values[:, :1, -1], adjustment), len(measures))
        summaries |= {"_lower": lower / unit, "_upper": found[..., 2] / unit, "_p": p_values}
        summaries["_q"] = np.dstack([adjust(p_values[..., :-1], adjustment), joint])
    for k, name in enumerate(_QUANTITIES):
        result |= {name + suffix: part[..., k].ravel() for suffix, part in summaries.items()}
    frame = pd.DataFrame(result, copy=False)
    frame.attrs = {"units": units, "ci_prob": ci_prob, "adjustment": adjustment}
    frame.attrs["measure"] = ", ".join(measures)
    return frame


def _in_tasks(
    work: Callable[[Estimator], Floats], fitted: list[Estimator], n_jobs: int | None, bar: bool
) -> Floats:
    """Return the ``work`` on every system, in order along the first axis."""
    parts = [part for one in fitted for part in one.parts(1, _PER_TASK)]
    tasks = [(replace(part.compact(), systems=np.arange(len(part.systems))),) for part in parts]
    done = run_tasks(work, tasks, n_jobs=n_jobs, progressbar=bar, description="Pairs")
    return np.concatenate(done)[np.argsort(np.concatenate([part.systems for part in parts]))]


def _triplets(sources: Ints, targets: Ints, measures: int) -> Ints:
    """Return the columns ``(triplet, 3)`` of each pair of sources with each other target."""
    count = sum(math.comb(len(sources) - both, 2) for both in np.isin(targets, sources).tolist())
    if not count:
        raise ModelError("A scan needs at least two sources besides the target.")
    Limit.SCAN_ROWS.check(count * measures, "Scan fewer targets or sources at once.")
    first, second = sources[np.array(np.triu_indices(len(sources), 1))]
    kept = ((end, (first != end) & (second != end)) for end in targets)
    rows = [np.column_stack([first[k], second[k], np.full(k.sum(), end)]) for end, k in kept]
    return np.concatenate(rows)


def _summarise(
    units: Units,
    inflation: float,
    measures: list[str],
    noise: Noise | None,
    ci_prob: float,
    one: Estimator,
) -> Floats:
    """Return ``(system, measure, 5, 4)``.

    For the atoms and their sum, these are the estimate, an interval's ends, and a p-value.
    """
    fit = calibration.jackknife if noise is None else calibration.with_doubts
    found = fit([one], units.pooled(SCAN_POOLS), measures)
    most, table = calibration.ceilings([one]), np.zeros((len(one.systems), len(measures), 5, 4))
    table[..., :1] = with_joint(atoms_of(found.estimate - found.bias, measures, most), axis=2)
    if noise is not None:
        for run, own in found.runs(noise):
            draws = calibration.calibrated_draws(own, noise)
            drawn = with_joint(atoms_of(draws, measures, most[:, run]), axis=2)
            table[run, ..., 1:3] = interval_ends(drawn, ci_prob)
        for k, measure in enumerate(measures):
            table[:, k, :, 3] = calibration.atom_p_values(found, one, units, inflation, measure)
    return table


def _allow_for_selection(found: Floats, ci_prob: float, dof: int) -> Floats:
    """Return lower ends that hold the false coverage rate of any number of the largest estimates.

    The pair of rank r among m gets r / m of the usual chance of a miss. That lies beyond the draws,
    so the end is moved out as Student's t is, on the scale of the root. It is 0 wherever a test
    at that level allows 0.
    """
    estimate, lower, tail = np.sqrt(found[..., 0]), np.sqrt(found[..., 1]), (1 - ci_prob) / 2
    ranks = np.arange(1, len(found) + 1)
    stretch = stdtrit(dof, tail * ranks / len(found)) / stdtrit(dof, tail) - 1
    order = (-estimate).argsort(axis=0, kind="stable").argsort(axis=0)
    lower = np.maximum(lower - stretch[order] * np.maximum(estimate - lower, 0), 0)
    return lower**2 * (found[..., 3] <= 2 * tail * ranks[order] / len(found))


def adjust(p_values: Floats, method: str) -> Floats:
    """Return p-values adjusted for their number, taking the whole array as one family."""
    if method == "none":
        return p_values
    flat = p_values.ravel()
    if method == "holm":
        order = np.argsort(flat)
        adjusted = np.empty(len(flat))
        adjusted[order] = np.maximum.accumulate(flat[order] * np.arange(len(flat), 0, -1))
        return np.minimum(adjusted, 1).reshape(p_values.shape)
    from scipy.stats import false_discovery_control  # slow to import, and workers never need it

    rates = false_discovery_control(flat, method="bh" if method == "fdr" else "by")
    return np.reshape(rates, p_values.shape)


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
    work = partial(_summarise_flow, pools, noise, ci_prob)
    ends = _in_tasks(work, [one], n_jobs, progressbar).swapaxes(0, 1) / unit
    found, swap = np.full((len(ends), count, count, 4, 4), np.nan), [0, 2, 1, 3]
    found[:, *pairs.T], found[:, *pairs.T[::-1]] = ends, ends[..., swap, :][..., swap]
    sides = ("series", "series_aux")
    variables: dict[str, tuple[object, ...]] = {}
    for suffix, end in zip(("", "_lower", "_upper"), found, strict=False):
        variables[f"redundancy{suffix}"] = (sides, end[..., 0, 0].copy(), {"units": units})
        variables[f"synergy{suffix}"] = (sides, end[..., 3, 3].copy(), {"units": units})
        variables[f"phiid{suffix}"] = ((*sides, *PHIID_AXES), end, {"units": units})
    attrs = {"units": units, "measure": "mmi", "lag": lag, "ci_prob": ci_prob}
    coords = dict.fromkeys(sides, storable_labels(labels)) | PHIID_AXES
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


def _summarise_flow(pools: Ints, noise: Noise | None, ci_prob: float, one: Estimator) -> Floats:
    """Return ``(pair, 3, atom, target_atom)``: the atoms, and the ends of their intervals."""

    def nine(factor: Floats) -> Floats:
        return np.concatenate(atoms.nine_informations(factor, (1, 1, 1, 1)))

    def sixteen(nats: Floats, lesser: atoms.Lesser | None = None) -> Floats:
        return np.moveaxis(
            atoms.phiid_atoms(nats.clip(min=0).reshape(3, 3, *nats.shape[1:]), lesser), 1, -1
        )

    found = Jackknife.of(one.apply(nine, pools, calibration.leave_one_out(pools)))
    estimate = sixteen(found.estimate - found.bias)[..., 0]
    if noise is None:
        return estimate[:, None]
    ends = np.empty((2, *estimate.shape))
    for run, own in found.runs(noise):
        draws = own.errors(noise)
        draws += own.curvature(draws) + (own.estimate - own.bias).astype(draws.dtype)
        one_way, other = (interval_ends(sixteen(draws, k), ci_prob) for k in (None, _blindly))
        ends[:, run] = np.minimum(one_way, other)[..., 0], np.maximum(one_way, other)[..., 1]
    return np.stack([estimate, *ends], axis=1)


def _blindly(one: Floats, other: Floats) -> Floats:
    """Return, of two sets of draws, the one that was the lesser in the draw before.

    Near a tie, the lesser of two estimates is too small, and that of two draws more so. A draw
    that had no say in the choice is free of the second error. Intervals hold both kinds of draw.
    """
    return one + np.roll(other < one, 1, axis=-1) * (other - one)

"""Posterior draws of a decomposition from a table or a recording, for conditions and subjects.

The data become `Systems`, these an `Estimator`, and that a `Posterior`, which draws. With
conditions or subjects, each set of rows takes that path by itself. docs/methods/recordings.md
derives the mean of a population.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pm_gaussdep._shared.errors import DataError, ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.groups import read_groups
from pm_gaussdep._shared.labels import as_labels, join_labels, suggest
from pm_gaussdep._shared.limits import Limit, check_count
from pm_gaussdep._shared.parallel import spawn_seeds
from pm_gaussdep._shared.results import make_datatree, nats_per
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import (
    ColumnLike,
    Flags,
    Floats,
    GroupsLike,
    LabelsLike,
    RandomSeed,
    TableLike,
)
from pm_gaussdep.decomposition import estimators, roles
from pm_gaussdep.decomposition.atoms import ATOMS
from pm_gaussdep.decomposition.calibration import GaussianPosterior, Options, Posterior
from pm_gaussdep.decomposition.categorical import ClassPosterior, CountPosterior
from pm_gaussdep.decomposition.covariance import CovarianceLike
from pm_gaussdep.decomposition.roles import Sources, Systems

#: The posterior of each estimator, by its name.
POSTERIORS: dict[str, Any] = {
    "gaussian": GaussianPosterior,
    "classes": ClassPosterior,
    "categories": CountPosterior,
}
#: The fewest subjects in the coverage study.
_FEWEST_SUBJECTS = 5
#: The noise between subjects is widened by these shares, downward and upward: atoms are skewed.
_WIDENING = (0.1, 0.4)
#: The biases of two kinks can cancel in the draws. This share of a subject's error allows for it.
_UNSHOWN = 0.12
#: Each atom's variance is raised as if this many subjects varied as much as in the widest atom.
_BORROWED = 1.0


def pid_posterior(
    data: TableLike,
    *,
    sources: Sources,
    target: LabelsLike,
    sample_dim: Hashable = None,
    subjects: GroupsLike = None,
    measure: str | Sequence[str] = "idep",
    draws: int = 4000,
    covariates: LabelsLike = None,
    copula: bool = False,
    autocorrelation: str = "warn",
    groups: GroupsLike = None,
    calibrate: bool | None = None,
    prior_cov: CovarianceLike | None = None,
    prior_rows: float | None = None,
    units: str = "bits",
    random_seed: RandomSeed = None,
) -> xr.DataTree:
    """Draw from the posterior of a partial information decomposition, without MCMC.

    The conjugate posterior of an information is biased upward, badly so for large blocks. By
    default it is calibrated, so that equal-tailed intervals cover the true atoms as often as they
    claim. A `ReliabilityWarning` says when the data are outside the range where that was shown.

    Parameters
    ----------
    data : table
        One row for each observation. Text, boolean and categorical columns are categories, and so
        is a target of numbers that has two values. The sources may be numbers with a target of
        either kind, or every column may be categories.
    sources : pair
        Each is a column, or a list of columns.
    target : column, or list of columns
        What the sources inform about.
    sample_dim : str, optional
        The dimension of trials, if ``data`` is a Dataset or DataArray. Columns are then its
        variables, its coordinates, or labels along a dimension of channels. Every other dimension
        of those, such as time, is kept, with one posterior at each point. The draws of two points
        are independent, although their data are not: do not average or subtract them.
    subjects : column, coordinate, dimension or vector, optional
        The subject of each row. ``pid`` is then the mean of the atoms in the population that the
        subjects come from, and ``pid_subject`` holds each subject's own posterior.
    measure : {"idep", "mmi", "broja"}, or a list of them
        A list adds the dimension ``measure``; the measures then share their draws. BROJA needs
        a target of numbers.
    draws : int
        The number of draws, all in one chain.
    covariates : column, or list of columns, optional
        Columns to condition on. Text and categorical columns get one mean for each level. With a
        class target they are taken out of the sources; in a table of categories they are strata.
        Make numeric codes categorical first.
    copula : bool
        Replace each column by its normal scores first. Tied values stay tied. With a class target
        the scores are normal within each class. This removes skew and the pull of outliers.
    autocorrelation : {"warn", "correct", "ignore"}
        What to do about rows that depend on their neighbours. ``"correct"`` estimates how many
        independent rows they are worth. It assumes stationary series. Independent rows that are
        sorted can set off the warning; pass ``"ignore"`` for those.
    groups : column, list of columns, or vector, optional
        The trial of each row. Autocorrelation is measured within trials only. Trials follow one
        another, or take turns row by row. Their means are not removed unless the column is in
        ``covariates`` too.
    calibrate : bool, optional
        ``False`` gives the plain conjugate posterior. The default is to calibrate unless there is a
        prior. Without ``prior_cov`` the prior is Jeffreys'.
    prior_cov : covariance, optional
        The centre of an inverse-Wishart prior, in the units of the data (of the normal scores,
        with ``copula``). It is labelled, or else in the order first source, second, target.
    prior_rows : float, optional
        The weight of that prior: its degrees of freedom, or the number of rows that it is worth.
    units : {"bits", "nats"}
        The unit of information.
    random_seed : int or Generator, optional
        The same seed gives the same draws.

    Returns
    -------
    DataTree
        ``posterior["pid"]`` has dimensions (chain, draw, atom), with any that are kept before
        ``atom``. Each draw is a valid decomposition. The attribute ``estimator`` records the model
        that the kinds of column chose, and ``effective_rows`` how many independent rows the
        ``rows`` are worth.

    See Also
    --------
    lag_table : Lagged sources and targets.
    zero_probability : The probability that an atom is exactly zero.

    Notes
    -----
    Use equal-tailed intervals. Highest-density intervals were not checked, and suit these draws
    badly, since many are exactly zero.

    With a class target, no draw exceeds the entropy of the classes, and their names do not matter.
    When every column is categories, the covariates must be too, cells may be empty, and lagged
    columns such as those of `sequence_tuples` are corrected for autocorrelation without being
    asked.

    BROJA, ``prior_cov``, `lattice_test` and `zero_probability` need numbers throughout, and
    `pid_scan` needs sources of numbers. There, and in any mix that has no estimator, categories are
    refused, and a target of numbers is read as numbers even if it has two values. To read booleans
    or ordered codes as amounts, convert them with ``.astype(float)``.

    A warning names a row that decides the result or is a class by itself, as a spreadsheet's total
    is, and a column that has exactly one value in many rows.

    In a recording, each kind of warning is given once, and names points that deserve it. Points are
    computed together, which is much faster than a loop unless the blocks have several columns.
    ``autocorrelation="correct"``, a table of categories, or a covariate that changes with time
    takes as long as a loop. The first long recording or scan compiles a kernel, which takes a few
    seconds.

    There must be at least 3 more rows than columns and covariates. See also the
    [limits](limits.md) on size.

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> a, b, noise = np.random.default_rng(0).normal(size=(3, 500))
    >>> data = {"a": a, "b": b, "y": a + b + noise}
    >>> idata = gd.pid_posterior(data, sources=("a", "b"), target="y", random_seed=1)
    >>> synergy = idata.posterior["pid"].sel(atom="synergy")
    >>> synergy.quantile([0.05, 0.95]).to_numpy().round(1)
    array([0.2, 0.3])
    """
    calibrate = prior_cov is None and prior_rows is None if calibrate is None else calibrate
    measures, draws = roles.read_measures(measure), check_count("draws", draws)
    options = Options(measures, draws, autocorrelation, calibrate, prior_cov, prior_rows)
    named = sources, target, covariates
    systems = estimators.read_systems(data, named, groups, copula, sample_dim, [subjects])
    return _draw(systems, {}, subjects, options, measure, units, random_seed)


def pid_difference(
    data: TableLike,
    *,
    condition: ColumnLike,
    sources: Sources,
    target: LabelsLike,
    contrast: Sequence[Hashable] | None = None,
    sample_dim: Hashable = None,
    subjects: GroupsLike = None,
    measure: str | Sequence[str] = "idep",
    draws: int = 4000,
    covariates: LabelsLike = None,
    copula: bool = False,
    autocorrelation: str = "warn",
    groups: GroupsLike = None,
    calibrate: bool | None = None,
    prior_cov: CovarianceLike | None = None,
    prior_rows: float | None = None,
    units: str = "bits",
    random_seed: RandomSeed = None,
) -> xr.DataTree:
    """Draw the atoms of two conditions, and their difference.

    The two sets of rows are taken to be independent samples, unless ``subjects`` pairs them. Each
    is calibrated by itself, so conditions of unequal size do not differ merely through their bias.

    Parameters
    ----------
    data : table
        The rows of both conditions.
    condition : column or vector
        The condition of each row.
    contrast : pair of levels, optional
        ``(a, b)`` gives a minus b. With exactly two levels, the default is the second minus the
        first, in sorted or categorical order.
    subjects : column, coordinate, dimension or vector, optional
        The subject of each row. Every subject needs both conditions. ``difference`` is then the
        population's mean difference, and ``difference_subject`` each subject's.
    sources, target, sample_dim, measure, draws, covariates, copula, autocorrelation, groups
        As in `pid_posterior`.
    calibrate, prior_cov, prior_rows, units, random_seed
        Likewise; a prior applies to each condition.

    Returns
    -------
    DataTree
        ``posterior["pid"]`` has the extra dimension ``condition``; ``posterior["difference"]`` is
        its first entry minus its second.

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> a, b, noise = np.random.default_rng(0).normal(size=(3, 600))
    >>> state = np.repeat(["rest", "task"], 300)
    >>> data = {"a": a, "b": b, "y": a + b * (state == "task") + noise, "state": state}
    >>> idata = gd.pid_difference(
    ...     data, condition="state", sources=("a", "b"), target="y", random_seed=1
    ... )
    >>> idata.posterior.attrs["contrast"]
    'task - rest'
    >>> bool(idata.posterior["difference"].sel(atom="synergy").quantile(0.05) > 0)
    True
    """
    calibrate = prior_cov is None and prior_rows is None if calibrate is None else calibrate
    measures, draws = roles.read_measures(measure), check_count("draws", draws)
    options = Options(measures, draws, autocorrelation, calibrate, prior_cov, prior_rows)
    named = sources, target, covariates
    systems = estimators.read_systems(
        data, named, groups, copula, sample_dim, [condition, subjects]
    )
    codes, levels = systems.table.vector(condition, "condition").categories()
    pair = levels[::-1] if contrast is None else as_labels(contrast)
    if len(pair) != 2 or pair[0] == pair[1]:
        raise ModelError(
            f"contrast must be two different levels of the condition: {join_labels(levels)}."
        )
    if absent := [level for level in pair if level not in levels]:
        raise DataError(
            f"No row has the condition {join_labels(absent)}.{suggest(absent[0], levels)} "
            f"The levels are {join_labels(levels)}."
        )
    conditions = {level: codes == levels.index(level) for level in pair}
    return _draw(systems, conditions, subjects, options, measure, units, random_seed)


def _draw(
    systems: Systems,
    conditions: dict[Hashable, Flags],
    subjects: GroupsLike,
    options: Options,
    measure: str | Sequence[str],
    units: str,
    random_seed: RandomSeed,
) -> xr.DataTree:
    """Draw for the rows of each condition, or for all rows if there are none; and for subjects."""
    unit, table = nats_per(units), systems.table
    if subjects is not None and not options.calibrate:
        raise ModelError(
            "subjects= needs the calibrated posterior: the bias of each subject's atoms would not "
            "average out. Leave out calibrate and the prior."
        )
    members = {} if subjects is None else _read_subjects(table, conditions, subjects)
    axes = {"condition": conditions, "subject": members, "measure": options.measures, "atom": ATOMS}
    coords: dict[str, list[Any]] = {dim: list(labels) for dim, labels in axes.items() if labels}
    systems.refuse_dims("chain", "draw", *coords)
    parts = (max(len(conditions), 1), max(len(members), 1))
    shape = (*parts, len(systems), len(options.measures), len(ATOMS), options.draws)
    remedy = "Use fewer draws, or select fewer time points or other points."
    Limit.RESULT.check(math.prod(shape), remedy)

    estimator, posteriors = _fit(systems, conditions, members, options)
    seeds = spawn_seeds(random_seed, 3) if conditions or members else [random_seed]
    rngs, each = [np.random.default_rng(seed) for seed in seeds], np.empty(shape)
    bounds = np.empty((*parts, 4, *shape[2:-1]))
    for at, fitted in zip(np.ndindex(parts), posteriors, strict=True):
        _fill(each[at], bounds[at] if members else None, fitted, rngs[at[0]])
    found = {"": np.moveaxis(each[:, 0], -1, 0)}
    if members:
        variances = np.array([[own.var(axis=-1) for own in condition] for condition in each])
        mean = population_atoms(bounds, variances, options.draws, rngs[2])
        ceiling = max(one.ceiling for fitted in posteriors for one in fitted)
        mean = _under_ceiling(mean, ceiling) if np.isfinite(ceiling) else mean
        found = {"": mean, "_subject": np.moveaxis(each, -1, 0)}
    for atoms in found.values():
        atoms /= unit

    fewest = [min(one.effective_rows for one in fitted) for fitted in posteriors]
    effective = np.reshape(fewest, parts).sum(axis=1).tolist()
    attrs: dict[str, Any] = {
        **roles.describe_blocks(systems.blocks[:3]),
        **({"covariates": ", ".join(map(str, systems.blocks[3]))} if systems.blocks[3] else {}),
        "measure": ", ".join(options.measures),
        "method": "calibrated" if options.calibrate else "conjugate",
        "estimator": estimator,
        "rows": [int(rows.sum()) for rows in conditions.values()] or len(table),
        "effective_rows": effective if conditions else effective[0],
        **({"contrast": " - ".join(map(str, conditions))} if conditions else {}),
    }
    last = ["atom"] if isinstance(measure, str) else ["measure", "atom"]
    return _label(found, systems, coords, last, units, attrs)


def _fit(
    systems: Systems,
    conditions: dict[Hashable, Flags],
    subjects: dict[Hashable, Flags],
    options: Options,
) -> tuple[str, list[list[Posterior]]]:
    """Return the estimator's name, and the posteriors of each subject in each condition."""
    subsets: dict[str, Flags | None] = {"": None}
    used = systems
    if conditions:
        subsets = {f"the condition {level!r}": rows for level, rows in conditions.items()}
        used = replace(systems, table=systems.table.take(np.any([*conditions.values()], axis=0)))
    if subjects:
        subsets = {
            f"the subject {name!r}{where and ' in '}{where}": own if rows is None else own & rows
            for where, rows in subsets.items()
            for name, own in subjects.items()
        }
    kind = estimators.choose_estimator(
        used, estimators.gaussian_only(options.measures, options.has_prior)
    )
    apart = options.autocorrelation == "correct"  # each point has a memory of its own
    posteriors: list[list[Posterior]] = [[] for _ in subsets]
    seen: set[tuple[str, ...]] = set()
    for fitted, (where, rows) in zip(posteriors, subsets.items(), strict=True):
        with estimators.warnings_once(seen, where and f"For {where}"):
            for one in estimators.read_estimators(kind, systems, rows, apart=apart):
                one.warn_of_fit(len(subsets))
                fitted.append(POSTERIORS[kind.name].fit(one, options))
    return kind.name, posteriors


def _fill(
    draws: Floats, bounds: Floats | None, posteriors: list[Posterior], rng: np.random.Generator
) -> None:
    """Fill ``draws``, ``(system, measure, atom, draw)``, and any `Posterior.bias_bounds`."""
    stop = 0
    for posterior in posteriors:
        start = stop
        for atoms in posterior.draws(rng):
            # Systems may share random numbers, so each begins at another one of its draws.
            draws[stop], stop = np.roll(atoms, stop, axis=-1), stop + 1
        if bounds is not None:
            bounds[:, start:stop] = posterior.bias_bounds(draws[start:stop], rng)


def _label(
    found: dict[str, Floats],
    systems: Systems,
    coords: dict[str, list[Any]],
    last: list[str],
    units: str,
    attrs: dict[str, Any],
) -> xr.DataTree:
    """Return draws ``(draw, condition, ...)`` as one chain; the keys end the variables' names."""
    sizes = {dim: len(labels) for dim, labels in coords.items()} | systems.dims
    variables, dims = {}, {}
    for suffix, atoms in found.items():
        own = [*(["subject"] if suffix else []), *systems.dims, *last]
        kinds = {"pid": (atoms, own)}
        if "condition" in coords:
            kinds = {
                "pid": (atoms, ["condition", *own]),
                "difference": (atoms[:, 0] - atoms[:, 1], own),
            }
        for name, (values, kept) in kinds.items():
            dims[name + suffix] = kept
            variables[name + suffix] = values.reshape(1, len(values), *(sizes[d] for d in kept))
    idata = make_datatree(variables, dims=dims, coords=coords, attrs=attrs)
    if systems.coords:
        idata["posterior"].coords.update(systems.coords)
    for name in variables:
        idata["posterior"].variables[name].attrs["units"] = units
    return idata


def _read_subjects(
    table: Table, conditions: dict[Hashable, Flags], subjects: GroupsLike
) -> dict[Hashable, Flags]:
    """Return the rows of each subject, refusing any that lacks a condition."""
    codes, names = read_groups(table, subjects, "subjects")
    used = np.any([*conditions.values()], axis=0) if conditions else slice(None)
    present = np.unique(codes[used]).tolist()
    if len(present) < 2:
        raise DataError(
            f"A population needs several subjects, and there is only {join_labels(names)}. "
            "Leave out subjects=."
        )
    for level, rows in conditions.items():
        if lacking := [names[k] for k in np.setdiff1d(present, codes[rows])]:
            raise DataError(
                f"The subjects {join_labels(lacking)} have only one condition, with no trials in "
                f"{level!r}. Conditions are paired within subjects, so leave those out. To compare "
                "two groups of subjects, call gd.pid_posterior on each and subtract the draws."
            )
    if len(present) < _FEWEST_SUBJECTS:
        warn(
            f"There are {len(present)} subjects, and the population's intervals were verified from "
            f"{_FEWEST_SUBJECTS}. They may cover less often than they claim.",
            ReliabilityWarning,
        )
    return {names[k]: codes == k for k in present}


def population_atoms(
    bounds: Floats, variances: Floats, draws: int, rng: np.random.Generator
) -> Floats:
    """Return draws ``(draw, condition, ...)`` of the mean atoms of the population.

    Noise averages out over subjects, and bias does not. What bias is left in a subject's atoms is
    known only as a range, so every draw takes the same point between the `Posterior.bias_bounds`
    of all subjects.

    ``bounds`` is ``(condition, subject, 4, ...)``, and ``variances`` holds those of each subject's
    own draws. The noise is Student's, with the covariance of the subjects across all that follows
    their axis and across conditions, so that a difference between conditions is a paired one.
    """
    conditions, count, _, *shape = bounds.shape
    bounds = bounds.reshape(conditions, count, 4, -1)
    spread = bounds.mean(axis=2) - bounds.mean(axis=(1, 2))[:, None]
    # A few subjects can agree by chance more closely than their own noise allows.
    apart = spread - spread.mean(axis=0) if conditions > 1 else spread
    seen = conditions * np.square(apart).sum(axis=1) / (count - 1)
    own = variances.mean(axis=1).reshape(conditions, -1)
    unseen = np.maximum(own / 2 - seen, 0)
    # They can also all fall on the flat side of a kink, where only the other atoms show a spread.
    by_atom = seen.reshape(conditions, -1, shape[-1])
    borrowed = np.maximum(by_atom.max(axis=-1, keepdims=True) - by_atom, 0)
    unseen += _BORROWED / count * borrowed.reshape(unseen.shape)
    weights = rng.standard_normal((draws, count)) / np.sqrt(rng.chisquare(count - 1, (draws, 1)))
    found = weights @ spread / np.sqrt(count)
    found *= 1 + np.where(found < 0, *_WIDENING)
    normals = np.tile(rng.standard_normal((conditions, draws, shape[-1])), by_atom.shape[1])
    found += np.sqrt(unseen / count + _UNSHOWN**2 * own)[:, None] * normals
    outer, inner = rng.random((2, conditions, draws))
    shares = [a * b for a in (1 - outer, outer) for b in (1 - inner, inner)]
    found += np.stack(shares, axis=-1) @ bounds.mean(axis=1)
    return np.maximum(found, 0).swapaxes(0, 1).reshape(draws, conditions, *shape)


def _under_ceiling(atoms: Floats, ceiling: float) -> Floats:
    """Return the nearest atoms, along the last axis, that are not negative and sum to no more."""
    totals = np.sort(atoms)[..., ::-1].cumsum(axis=-1)
    cut = ((totals - ceiling) / np.arange(1, atoms.shape[-1] + 1)).max(axis=-1, keepdims=True)
    return np.maximum(atoms - np.maximum(cut, 0), 0)

"""Posterior draws of a decomposition from a table or a recording, for conditions and subjects.

The data become `Systems`, these estimators, and those a `Jackknife`, from which draws are made.
With conditions or subjects, each set of rows takes that path by itself.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.groups import read_groups
from pm_gaussdep._shared.labels import as_labels, join_labels, storable_name, suggest
from pm_gaussdep._shared.limits import Limit, check_choice, check_count
from pm_gaussdep._shared.parallel import spawn_seeds
from pm_gaussdep._shared.results import make_datatree, nats_per
from pm_gaussdep._shared.types import (
    ColumnLike,
    Flags,
    Floats,
    GroupsLike,
    LabelsLike,
    RandomSeed,
    TableLike,
)
from pm_gaussdep.decomposition import calibration, estimators, population, roles
from pm_gaussdep.decomposition import factors as la
from pm_gaussdep.decomposition.atoms import ATOMS
from pm_gaussdep.decomposition.calibration import POOLS, Jackknife, Noise, atoms_of
from pm_gaussdep.decomposition.cells import CHUNK, Fit
from pm_gaussdep.decomposition.covariance import CovarianceLike, read_covariance, select
from pm_gaussdep.decomposition.estimators import Estimator
from pm_gaussdep.decomposition.recording import read_systems
from pm_gaussdep.decomposition.roles import Blocks, Sources, Systems
from pm_gaussdep.decomposition.sample import Sample, read_sample


def pid_posterior(
    data: TableLike,
    *,
    sources: Sources,
    target: LabelsLike,
    sample_dim: Hashable = None,
    subjects: GroupsLike = None,
    average: LabelsLike = None,
    measure: str | Sequence[str] = "idep",
    draws: int = 4000,
    covariates: LabelsLike = None,
    copula: bool | None = None,
    curves: bool = True,
    autocorrelation: str = "correct",
    groups: GroupsLike = None,
    calibrate: bool | None = None,
    prior_cov: CovarianceLike | None = None,
    prior_rows: float | None = None,
    units: str = "bits",
    random_seed: RandomSeed = None,
) -> xr.DataTree:
    """Draw from the posterior of a partial information decomposition, without MCMC.

    Noise looks like information, so an ordinary posterior lies too high. These draws are
    calibrated, so that equal-tailed intervals cover the true atoms about as often as they claim.
    They allow for series, groups, skew, outliers and curved dependence without being asked.

    Parameters
    ----------
    data : table
        One row for each observation, in time order if there is one. Any column may hold
        measurements, counts, booleans or categories.
    sources : pair
        Each is a column, or a list of columns.
    target : column, or list of columns
        What the sources inform about.
    sample_dim : str, optional
        The dimension of trials, if ``data`` is a Dataset or DataArray. Columns are then its
        variables, its coordinates, or labels along a dimension of channels. Every other dimension
        of those, such as time, is kept. The draws of all points are joint.
    subjects : column, coordinate, dimension or vector, optional
        The subject of each row. ``pid`` is then the mean of the atoms in the population that the
        subjects come from, and ``pid_subject`` holds each subject's own posterior.
    average : str, or list of them, optional
        Kept dimensions, such as ``"time"``, to average over. The informations are averaged before
        the atoms are formed, so that a window of noise does not add up to a finding.
    measure : {"idep", "mmi", "broja"}, or a list of them
        A list adds the dimension ``measure``; the measures then share their draws. BROJA needs
        sources and a target of measurements.
    draws : int
        The number of draws, all in one chain.
    covariates : column, or list of columns, optional
        Columns to condition on. Each combination of the categories among them is a stratum.
    copula : bool, optional
        Whether to replace measurements by normal scores, which removes skew and the pull of
        outliers. ``False`` takes them to be normal as they are. The default is to take scores
        unless the posterior is uncalibrated.
    curves : bool
        ``False`` assumes that all numbers depend on each other monotonically, so that none is read
        as a category or gets a spline. That gives narrower intervals if it is true.
    autocorrelation : {"correct", "ignore"}
        By default, rows that resemble their neighbours count in runs. ``"ignore"`` states that the
        order of the rows means nothing, as in a table that is sorted by some other column.
    groups : column, list of columns, or vector, optional
        The trial, animal or other independent unit of each row. Ten or more set the uncertainty.
        Their means are not removed unless the column is in ``covariates`` too.
    calibrate : bool, optional
        ``False`` gives the plain conjugate posterior of measurements, under Jeffreys' prior, and
        draws about the uncorrected estimate if there are categories. The default is to calibrate
        unless there is a prior.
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
        ``atom``. Each draw is a valid decomposition. The attribute ``estimator`` is
        ``"gaussian"``, ``"classes"``, ``"categories"``, ``"mixed"`` or ``"curved"``, and ``cut``
        lists any numbers that were read as categories or got a spline. ``effective_rows`` says how
        many independent rows the ``rows`` are worth.

    See Also
    --------
    information_posterior : Mutual and conditional information, in the same way.
    lag_table : Lagged sources and targets.
    zero_probability : The probability that an atom is exactly zero.

    Notes
    -----
    Use equal-tailed intervals. Highest-density intervals were not checked, and suit these draws
    badly, since many are exactly zero.

    No category is read as a number, and the names of categories do not matter. To read booleans or
    ordered codes as amounts, convert them with ``.astype(float)`` and pass ``curves=False``.

    There must be at least 10 rows, and 3 more than there are columns. See also the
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
    options = _Options(measure, draws, average, calibrate, prior_cov, prior_rows, units)
    blocks = roles.name_blocks(sources, target)
    reading = options.reading(copula, curves, autocorrelation, groups)
    systems = read_systems(data, blocks, covariates, sample_dim, [subjects], **reading)
    return _draw(systems, {}, subjects, options, random_seed)


def information_posterior(
    data: TableLike,
    x: LabelsLike,
    y: LabelsLike,
    *,
    given: LabelsLike = None,
    sample_dim: Hashable = None,
    subjects: GroupsLike = None,
    average: LabelsLike = None,
    draws: int = 4000,
    copula: bool | None = None,
    curves: bool = True,
    autocorrelation: str = "correct",
    groups: GroupsLike = None,
    calibrate: bool | None = None,
    prior_cov: CovarianceLike | None = None,
    prior_rows: float | None = None,
    units: str = "bits",
    random_seed: RandomSeed = None,
) -> xr.DataTree:
    """Draw from the posterior of the mutual information I(x; y), or of I(x; y | given).

    The draws are calibrated as those of `pid_posterior` are, for any mix of columns.

    Parameters
    ----------
    data : table
        One row for each observation, in time order if there is one.
    x, y : column, or list of columns
        The two blocks. If one is a stimulus or a class that is coded in numbers, make it ``y``.
    given : column, or list of columns, optional
        Columns to condition on.
    sample_dim, subjects, average, draws, copula, curves, autocorrelation, groups
        As in `pid_posterior`.
    calibrate, prior_cov, prior_rows, units, random_seed
        Likewise.

    Returns
    -------
    DataTree
        ``posterior["information"]`` has dimensions (chain, draw), and any that are kept. With
        ``subjects``, ``posterior["information_subject"]`` holds each subject's own.

    Examples
    --------
    A neuron that is tuned to an angle has no correlation with it:

    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> rng = np.random.default_rng(0)
    >>> angle = rng.uniform(-np.pi, np.pi, 600)
    >>> data = {"spikes": rng.poisson(20 + 15 * np.cos(angle)), "angle": angle}
    >>> idata = gd.information_posterior(data, "spikes", "angle", random_seed=1)
    >>> bool(idata.posterior["information"].quantile(0.05) > 1)
    True
    """
    options = _Options(None, draws, average, calibrate, prior_cov, prior_rows, units)
    blocks: Blocks = {"x": roles.listed(x), "nothing": None, "y": roles.listed(y)}
    reading = options.reading(copula, curves, autocorrelation, groups)
    systems = read_systems(data, blocks, given, sample_dim, [subjects], **reading)
    return _draw(systems, {}, subjects, options, random_seed)


def pid_difference(
    data: TableLike,
    *,
    condition: ColumnLike,
    sources: Sources,
    target: LabelsLike,
    contrast: Sequence[Hashable] | None = None,
    sample_dim: Hashable = None,
    subjects: GroupsLike = None,
    average: LabelsLike = None,
    measure: str | Sequence[str] = "idep",
    draws: int = 4000,
    covariates: LabelsLike = None,
    copula: bool | None = None,
    curves: bool = True,
    autocorrelation: str = "correct",
    groups: GroupsLike = None,
    calibrate: bool | None = None,
    prior_cov: CovarianceLike | None = None,
    prior_rows: float | None = None,
    units: str = "bits",
    random_seed: RandomSeed = None,
) -> xr.DataTree:
    """Draw the atoms of two conditions, and their difference.

    The two sets of rows are taken to be independent samples, unless ``subjects`` pairs them, or
    both hold the same ``groups``. Each is calibrated by itself, so conditions of unequal size do
    not differ merely through their bias.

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
    sources, target, sample_dim, average, measure, draws, covariates, copula, curves
        As in `pid_posterior`.
    autocorrelation, groups, calibrate, prior_cov, prior_rows, units, random_seed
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
    options = _Options(measure, draws, average, calibrate, prior_cov, prior_rows, units)
    blocks = roles.name_blocks(sources, target)
    reading = options.reading(copula, curves, autocorrelation, groups)
    systems = read_systems(data, blocks, covariates, sample_dim, [condition, subjects], **reading)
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
    return _draw(systems, conditions, subjects, options, random_seed)


def draw_informations(systems: Systems, draws: int, random_seed: RandomSeed) -> xr.DataTree:
    """Return the group ``posterior`` of `information_posterior` for a batch of systems, in nats."""
    options = _Options(None, draws, None, None, None, None, "nats")
    return _draw(systems, {}, None, options, random_seed).children["posterior"]


@dataclass
class _Options:
    """The checked options of a posterior. With no ``measure``, it is of one information."""

    measure: str | Sequence[str] | None
    draws: int
    average: LabelsLike
    calibrate: bool | None
    prior_cov: CovarianceLike | None
    prior_rows: float | None
    units: str

    def __post_init__(self) -> None:
        self.measures = roles.read_measures("mmi" if self.measure is None else self.measure)
        self.draws = check_count("draws", self.draws)
        has_prior = self.prior_cov is not None or self.prior_rows is not None
        self.calibrate = not has_prior if self.calibrate is None else self.calibrate
        weighted = isinstance(self.prior_rows, Real) and 0 < float(self.prior_rows) < np.inf
        if has_prior and self.calibrate:
            raise ModelError("Calibration would undo the prior. Leave out one or the other.")
        if has_prior and (self.prior_cov is None or not weighted):
            raise ModelError("A prior needs both prior_cov and a positive number prior_rows.")

    def reading(
        self, copula: bool | None, curves: bool, autocorrelation: str, groups: GroupsLike
    ) -> dict[str, Any]:
        """Return the options of `Systems`. A conjugate posterior takes numbers as they are."""
        scores = self.calibrate if copula is None else copula
        options = {"autocorrelation": autocorrelation, "groups": groups}
        return {"copula": bool(scores), "curves": bool(curves and self.calibrate), **options}


def _draw(
    systems: Systems,
    conditions: dict[Hashable, Flags],
    subjects: GroupsLike,
    options: _Options,
    random_seed: RandomSeed,
) -> xr.DataTree:
    """Draw for the rows of each condition, or for all rows if there are none; and for subjects."""
    unit, table = nats_per(options.units), systems.table
    named = [] if options.average is None else map(storable_name, as_labels(options.average))
    averaged = [check_choice("average", dim, systems.dims) for dim in named]
    if (subjects is not None or averaged) and not options.calibrate:
        raise ModelError(
            "subjects= and average= need the calibrated posterior, since a bias does not average "
            "out. Leave out calibrate and the prior."
        )
    members = {} if subjects is None else population.read_subjects(table, conditions, subjects)
    axes = {"condition": conditions, "subject": members, "measure": options.measures, "atom": ATOMS}
    coords: dict[str, list[Any]] = {dim: list(labels) for dim, labels in axes.items() if labels}
    systems.refuse_dims("chain", "draw", *coords)
    dims = {dim: size for dim, size in systems.dims.items() if dim not in averaged}
    parts = (max(len(conditions), 1), max(len(members), 1))
    shape = (*parts, math.prod(dims.values()), len(options.measures), len(ATOMS), options.draws)
    remedy = "Use fewer draws, or select fewer time points or other points."
    Limit.RESULT.check(math.prod(shape), remedy)

    each, bounds = np.empty(shape), np.empty((*parts, 4, *shape[2:-1]))
    seeds, facts = spawn_seeds(random_seed, math.prod(parts) + 1), []
    group = read_groups(table, systems.groups).codes
    seed_of: dict[bytes, np.random.SeedSequence] = {}
    subsets = _subsets(conditions, members, len(table))
    for at, seed, (where, rows) in zip(np.ndindex(parts), seeds, subsets, strict=False):
        try:
            sample = read_sample(systems, rows)
            fitted, plan = estimators.read_estimators(systems, sample, options.measures)
        except DataError as error:
            raise (DataError(f"For {where}: {error}") if where else error) from None
        if sample.units.kind == "groups":  # the same groups get the same weights, which pairs them
            seed = seed_of.setdefault(pd.unique(group[rows]).tobytes(), seed)
        rng, most = np.random.default_rng(seed), calibration.ceilings(fitted)
        if options.prior_rows:
            estimators.refuse_cells(fitted[0], sample, plan, "prior_cov needs numbers; omit it.")
        if not options.calibrate and fitted[0].name == "gaussian":
            each[at] = _conjugate(fitted[0], sample, systems, options, rng)
        else:
            found = calibration.with_doubts(fitted, sample.units.pooled(POOLS), options.measures)
            *averages, most = (_mean(k, systems.dims, averaged) for k in (*found, most))
            own = bounds[at] if members else None
            _fill(each[at], own, Jackknife(*averages), most, options, rng)
        names, cut = [one.name for one in fitted], estimators.describe(sample, plan)
        facts.append((names, cut, sample.rows / sample.inflation, most[2].max()))

    used, cuts, effective, ceilings = zip(*facts, strict=True)
    drawn = {"": np.moveaxis(each[:, 0], -1, 0)}
    if members:
        rng, ceiling = np.random.default_rng(seeds[-1]), max(ceilings)
        if options.measure is None:
            bounds, each = bounds[..., 1:2], each[..., 1:2, :]
        mean = population.mean_atoms(bounds, each.var(axis=-1), options.draws, rng)
        mean = population.under_ceiling(mean, ceiling) if np.isfinite(ceiling) else mean
        drawn = {"": mean, "_subject": np.moveaxis(each, -1, 0)}
    for atoms in drawn.values():
        atoms /= unit
    worth = np.reshape(effective, parts).sum(axis=1).tolist()
    attrs: dict[str, Any] = {
        "method": "calibrated" if options.calibrate else "conjugate",
        "estimator": ", ".join(sorted({name for own in used for name in own})),
        "rows": [int(rows.sum()) for rows in conditions.values()] or len(table),
        "effective_rows": worth if conditions else worth[0],
        "cut": ", ".join(filter(None, dict.fromkeys(cuts))),
        "contrast": " - ".join(map(str, conditions)),
        "average": ", ".join(map(str, averaged)),
    }
    kept = {name: c for name, c in systems.coords.items() if set(c.dims) <= set(dims)}
    return _label(drawn, replace(systems, dims=dims, coords=kept), coords, options, attrs)


def _subsets(
    conditions: dict[Hashable, Flags], subjects: dict[Hashable, Flags], rows: int
) -> Iterator[tuple[str, Flags]]:
    """Yield the words that name each subject in each condition, and their rows."""
    for level, chosen in (conditions or {None: np.ones(rows, dtype=bool)}).items():
        where = [f"the condition {level!r}"] if conditions else []
        for name, own in (subjects or {None: chosen}).items():
            yield " in ".join([f"the subject {name!r}"] * bool(subjects) + where), own & chosen


def _mean(values: Floats, dims: dict[Hashable, int], averaged: list[Hashable]) -> Floats:
    """Average an array ``(quantity, system, k)`` over some of the systems' dimensions."""
    cube = values.reshape(len(values), *dims.values(), -1)
    axes = tuple(1 + at for at, dim in enumerate(dims) if dim in averaged)
    return cube.mean(axis=axes).reshape(len(values), -1, values.shape[-1])


def _fill(
    atoms: Floats,
    bounds: Floats | None,
    found: Jackknife,
    most: Floats,
    options: _Options,
    rng: np.random.Generator,
) -> None:
    """Fill ``atoms``, ``(system, measure, atom, draw)``, and any `population.bias_bounds`."""
    noise = Noise.draw(found.influence.shape[-1], options.draws, rng)
    for run, own in found.runs(noise):
        if options.calibrate:
            draws = calibration.calibrated_draws(own, noise)
        else:
            draws = calibration.centred_draws(own, noise) + own.bias
        atoms[run] = atoms_of(draws[..., : options.draws], options.measures, most[:, run])
        if bounds is not None:
            bounds[:, run] = population.bias_bounds(own, noise, options.measures)


def _conjugate(
    one: Estimator, sample: Sample, systems: Systems, options: _Options, rng: np.random.Generator
) -> Floats:
    """Return atoms ``(system, measure, atom, draw)`` of inverse-Wishart draws."""
    fit, given, sizes = Fit.of(one.sums()), one.sizes[0], one.sizes[1:]
    dof = (fit.dof.max() - given) / sample.inflation
    scatter = la.gram(la.cholesky(fit.shared)[:, 0, 0, given:, given:]) * fit.dof.max()
    scatter /= sample.inflation
    if options.prior_cov is not None and options.prior_rows:
        root = _read_prior(options.prior_cov, [k for own in systems.blocks[:3] for k in own])
        scales = sample.scale[sample.members[:, -sum(sizes) :], None]
        scatter += options.prior_rows * la.gram(root / scales)
        dof += options.prior_rows
    size, broja = sum(sizes), "broja" in options.measures
    found = np.empty((6, len(scatter), options.draws))
    for span in np.array_split(range(options.draws), options.draws * size**2 // (4 * CHUNK) + 1):
        for system, factor in enumerate(la.cholesky(scatter)):
            noise = la.posterior_noise(size, max(dof, size), len(span), rng)
            found[:, system, span] = estimators.coordinates(la.matmul(factor, noise), sizes, broja)
    return atoms_of(found, options.measures)


def _read_prior(cov: CovarianceLike, labels: list[Hashable]) -> Floats:
    """Return the factor of a covariance that has these labels, or else this order."""
    prior = read_covariance(cov)
    if prior.values.ndim != 2:
        raise ModelError(f"prior_cov must be one matrix, but has shape {prior.values.shape}.")
    if not hasattr(cov, "columns") and prior.labels == list(range(len(prior.values))):
        prior = read_covariance(prior.values, labels=labels)
    return select(prior, {"prior_cov": labels}).apply()


def _label(
    found: dict[str, Floats],
    systems: Systems,
    coords: dict[str, list[Any]],
    options: _Options,
    facts: dict[str, Any],
) -> xr.DataTree:
    """Return draws ``(draw, condition, ...)`` as one chain; the keys end the variables' names."""
    name, last = "pid", ["atom"] if isinstance(options.measure, str) else ["measure", "atom"]
    first, second, target, given = (", ".join(map(str, block)) for block in systems.blocks)
    attrs = dict(zip(roles.ROLES, (first, second, target), strict=True))
    attrs |= {"covariates": given, "measure": ", ".join(options.measures)}
    if options.measure is None:  # the one source has all the information
        name, last, attrs = "information", [], {"x": first, "y": target, "given": given}
        found = {suffix: atoms.sum(axis=-1) for suffix, atoms in found.items()}
    sizes = {dim: len(labels) for dim, labels in coords.items()} | systems.dims
    variables, dims = {}, {}
    for suffix, atoms in found.items():
        own = [*(["subject"] if suffix else []), *systems.dims, *last]
        kinds = {name: (atoms, own)}
        if "condition" in coords:
            difference = atoms[:, 0] - atoms[:, 1]
            kinds = {name: (atoms, ["condition", *own]), "difference": (difference, own)}
        for kind, (values, kept) in kinds.items():
            dims[kind + suffix] = kept
            variables[kind + suffix] = values.reshape(1, len(values), *(sizes[d] for d in kept))
    attrs = {key: value for key, value in (attrs | facts).items() if value != ""}
    idata = make_datatree(variables, dims=dims, coords=coords, attrs=attrs)
    if systems.coords:
        idata["posterior"].coords.update(systems.coords)
    for kind in variables:
        idata["posterior"].variables[kind].attrs["units"] = options.units
    return idata

"""Tests of a decomposition against shuffled data, or against the user's own surrogates.

The rows of every point of a recording move alike, and each step treats the data as one more
surrogate, so the tests are exact. Over many points, p-values come from the maximum statistic
(Nichols and Holmes, 2002) or from the mass of clusters (Maris and Oostenveld, 2007). Statistics are
arrays ``(draw, point, quantity)`` in which draw 0 is the data, and each quantity is its own family.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import batched
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import DataError, ModelError, held_warnings
from pm_gaussdep._shared.labels import join_labels, storable_name
from pm_gaussdep._shared.limits import Limit, check_choice, check_count
from pm_gaussdep._shared.parallel import run_tasks, spawn_seeds
from pm_gaussdep._shared.results import nats_per
from pm_gaussdep._shared.types import (
    Flags,
    Floats,
    GroupsLike,
    Ints,
    LabelsLike,
    RandomSeed,
    TableLike,
)
from pm_gaussdep._shared.units import FEWEST, Units
from pm_gaussdep.decomposition import roles
from pm_gaussdep.decomposition.atoms import ATOMS, block_slices, with_joint
from pm_gaussdep.decomposition.calibration import atoms_of, replicate
from pm_gaussdep.decomposition.cells import CHUNK, distinct
from pm_gaussdep.decomposition.estimators import Estimator, read_estimators
from pm_gaussdep.decomposition.recording import read_systems
from pm_gaussdep.decomposition.roles import ROLES, Sources, Systems
from pm_gaussdep.decomposition.sample import Sample, less_covariates, read_sample

type Surrogate = Callable[[Any, np.random.Generator], TableLike]

_PER_TASK = 125
#: A category moves among this many rows that are alike in what the covariates say of it.
_NEIGHBOURS = 8
#: A step along a coordinate is a gap if it is this many times the steps on either side.
_GAP = 1.5
#: A point joins a cluster when its statistic is in this upper share of its own surrogates.
CLUSTER_SHARE = 0.05
ROUNDING = 1e-12
_NULLS = ("permutation", "block", "circular")
_OWN = ("measure", "atom")


@dataclass(frozen=True, repr=False)
class PIDTest(Displayed):
    """Observed atoms beside their distribution under a null; made by `pid_test`.

    Attributes
    ----------
    observed : DataArray
        The plug-in atoms and their sum, ``joint``, at every point: each time point, for instance.
    null : DataArray
        The same for each surrogate, along the dimension ``draw``.
    description : str
        How the surrogates were made.
    cluster : str or None
        The dimension along which points form clusters.

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> data = np.random.default_rng(0).normal(size=(100, 3))
    >>> test = gd.pid_test(data, sources=(0, 1), target=2, draws=99, progressbar=False)
    >>> list(test.to_dataframe().columns)
    ['observed', 'null_mean', 'excess', 'p_value']
    """

    observed: xr.DataArray
    null: xr.DataArray
    description: str
    cluster: Hashable = None
    _number_format = None

    @property
    def p_value(self) -> xr.DataArray:
        """The share of surrogates, counting the data as one, that reach the observed value.

        With several points it controls the family-wise error over all of them, for each atom:
        the data are compared with each surrogate's largest value, or with its largest cluster.
        """
        statistics = self._statistics()
        if self.cluster is not None:
            statistics = cluster_masses(statistics, self._joined)[0]
        return self._labelled(against_largest(statistics)).transpose(*self.observed.dims)

    @property
    def p_uncorrected(self) -> xr.DataArray:
        """The p-value of each point by itself."""
        reached = (self.null >= self.observed - ROUNDING).sum("draw")
        return ((1 + reached) / (1 + self.null.sizes["draw"])).drop_attrs(deep=False)

    @property
    def clusters(self) -> pd.DataFrame:
        """One row for each cluster: its atom, ``start``, ``stop``, ``mass`` and ``p_value``.

        A small p-value says that there is an effect in the cluster, and not where it begins.
        """
        if self.cluster is None:
            raise ModelError("There are no clusters: pass cluster='time' to gd.pid_test.")
        masses, labels = cluster_masses(self._statistics(), self._joined)
        columns = {"label": labels, "mass": masses[0], "p_value": against_largest(masses)}
        found = xr.Dataset({name: self._labelled(values) for name, values in columns.items()})
        table = found.reset_coords(drop=True).to_dataframe()
        others = [dim for dim in (*_OWN, *self._kept[:-1]) if dim in found.dims]
        table = table[table["label"] > 0].reset_index()
        summary = table.groupby([*others, "label"], sort=False).agg(
            start=(self.cluster, "first"),
            stop=(self.cluster, "last"),
            mass=("mass", "first"),
            p_value=("p_value", "first"),
        )
        summary = summary.droplevel("label").reset_index()
        return summary.sort_values(["p_value", "mass"], ascending=[True, False], ignore_index=True)

    def to_dataframe(self) -> pd.DataFrame:
        """Return the observed values, the null's mean, their difference, and the p-values."""
        mean = self.null.mean("draw")
        columns = {"observed": self.observed, "null_mean": mean, "excess": self.observed - mean}
        columns["p_value"] = self.p_value
        if self._kept:
            columns["p_uncorrected"] = self.p_uncorrected
        return xr.Dataset(columns).to_dataframe()

    def _parts(self) -> Parts:
        heading = f"{self.null.sizes['draw']} {self.description}, in {self.observed.attrs['units']}"
        if self.cluster is not None:
            table = self.clusters
            table = table.round(dict.fromkeys(table.select_dtypes("floating"), 4))
            return [f"{heading}; clusters along {self.cluster}", table if len(table) else "None."]
        return [heading, self.to_dataframe().round(4)]

    @property
    def _kept(self) -> list[Hashable]:
        """The dimensions of the points, ending with that of the clusters."""
        kept = [dim for dim in self.observed.dims if dim not in _OWN]
        return sorted(kept, key=lambda dim: dim == self.cluster)

    @property
    def _joined(self) -> Flags:
        """Whether each point along the clusters' dimension is a neighbour of the one before."""
        places = self.observed[self.cluster].to_numpy()
        steps = np.abs(np.diff(1.0 * places if places.dtype.kind == "u" else places).astype(float))
        beside = np.minimum(np.r_[np.inf, steps[:-1]], np.r_[steps[1:], np.inf])
        return np.r_[False, steps <= _GAP * beside[: len(steps)]]

    def _statistics(self) -> Floats:
        """Return the data and then the surrogates, as ``(draw, point, quantity)``."""
        observed = self.observed.transpose(*self._kept, ...)
        both = [observed.to_numpy()[None], self.null.transpose("draw", *observed.dims).to_numpy()]
        points = int(np.prod(observed.shape[: len(self._kept)]))
        return np.concatenate(both).reshape(-1, points, observed.size // points)

    def _labelled(self, values: np.ndarray) -> xr.DataArray:
        model = self.observed.transpose(*self._kept, ...).drop_attrs(deep=False)
        return model.copy(data=values.reshape(model.shape))


def against_largest(statistics: Floats) -> Floats:
    """Return the share of draws whose largest statistic reaches the data's at each point."""
    return (statistics.max(axis=1, keepdims=True) >= statistics[0] - ROUNDING).mean(axis=0)


def cluster_masses(statistics: Floats, joined: Flags) -> tuple[Floats, Ints]:
    """Return the mass of the cluster that holds each point, and the labels of the data's clusters.

    Points come in lines, and ``joined`` says which in a line are neighbours of the one before. A
    cluster is a run of neighbours above their thresholds, and its mass is their summed excess over
    those thresholds. Label 0 is no cluster.
    """
    threshold = np.quantile(statistics, 1 - CLUSTER_SHARE, axis=0, method="lower")
    masses, own = np.empty(statistics.shape), np.empty(statistics.shape[1:], dtype=int)
    for quantity in range(statistics.shape[-1]):
        excess = statistics[..., quantity] - threshold[:, quantity]
        above = excess.reshape(-1, len(joined)) > ROUNDING
        starts = above & ~(np.roll(above, 1, axis=1) & joined)
        labels = (np.cumsum(starts) * above.ravel()).reshape(excess.shape)
        sums = np.bincount(labels.ravel(), np.where(labels, excess, 0).ravel())
        masses[..., quantity], own[:, quantity] = sums[labels], labels[0]
    return masses, own


def pid_test(
    data: TableLike,
    *,
    sources: Sources,
    target: LabelsLike,
    sample_dim: Hashable = None,
    cluster: Hashable = None,
    null: str | Surrogate | Iterable[TableLike] | None = None,
    shuffle: str = "target",
    block_length: int | None = None,
    measure: str | Sequence[str] = "idep",
    draws: int = 999,
    covariates: LabelsLike = None,
    copula: bool = True,
    curves: bool = True,
    groups: GroupsLike = None,
    units: str = "bits",
    random_seed: RandomSeed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> PIDTest:
    """Compare the atoms with those of surrogate data in which a dependence is destroyed.

    The null hypothesis is that the shuffled block is independent of the other two. A small p-value
    for one atom rejects that; it does not show that this atom, rather than another, is above zero.

    Parameters
    ----------
    data, sources, target, sample_dim, measure, covariates, copula, curves, units, random_seed
        As in `pid_posterior`. With covariates, the residuals of measurements are shuffled, and
        categories move among rows whose covariates are alike.
    cluster : str, optional
        A kept dimension, such as time, whose neighbouring points form clusters. The p-values are
        then those of a cluster permutation test. Otherwise they come from the maximum statistic.
        Either way they hold over all points together, since whole trials are shuffled. A cluster
        stops at a gap in the coordinate.
    null : {"permutation", "block", "circular"}, callable, or iterable of tables, optional
        By default, what moves is what is independent: single rows, a series by rotation, or whole
        groups. ``"permutation"`` moves single rows, ``"block"`` runs of them, and ``"circular"``
        rotates them, each within any groups. Your own surrogates are tables with the columns of
        ``data``, or a function ``(table, rng) -> table``.
    shuffle : {"target", "source_0", "source_1"}
        The block whose rows move, all its columns together.
    block_length : int, optional
        Rows in a block. The default is set from how long the autocorrelation lasts.
    draws : int
        The number of surrogates, unless they are given as tables.
    groups : column, list of columns, or vector, optional
        The trial of each row. Rows move within their trials. By default whole trials change places
        instead, if the shuffled block is constant in each, or if ten or more each hold a series.
    n_jobs : int, optional
        The number of joblib workers. It does not change the result.
    progressbar : bool
        Whether to show progress.

    Returns
    -------
    PIDTest
        Observed and surrogate atoms, and p-values.

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> a, b, noise = np.random.default_rng(0).normal(size=(3, 200))
    >>> test = gd.pid_test(
    ...     {"a": a, "b": b, "y": a + b + noise},
    ...     sources=("a", "b"),
    ...     target="y",
    ...     random_seed=0,
    ...     progressbar=False,
    ... )
    >>> float(test.p_value.sel(atom="joint"))
    0.001
    """
    measures, unit = roles.read_measures(measure), nats_per(units)
    draws = check_count("draws", draws)
    moved = 1 + ROLES.index(check_choice("shuffle", shuffle, ROLES))
    named = check_choice("null", null, _NULLS) if isinstance(null, str) else None
    if block_length is not None and named != "block":
        raise ModelError("block_length applies only to null='block'.")
    read = partial(read_systems, sample_dim=sample_dim, copula=copula, curves=curves)
    systems = read(data, roles.name_blocks(sources, target), covariates, groups=groups)
    systems.refuse_dims("draw", "measure", "atom")
    if cluster is not None:
        _check_cluster(systems, cluster := storable_name(cluster))
    remedy = "Use fewer draws, or select fewer time points or other points."
    Limit.ARRAY.check(draws * len(systems) * len(measures) * 5, remedy, "surrogate atoms")
    sample = read_sample(systems)
    observed = read_estimators(systems, sample, measures, for_test=True)[0]

    run = partial(run_tasks, n_jobs=n_jobs, progressbar=progressbar, description="Surrogates")
    if null is None or isinstance(null, str):
        scheme = _choose_scheme(sample, moved, null, block_length)
        counts = [*map(len, batched(range(draws), _PER_TASK))]
        tasks = zip(counts, spawn_seeds(random_seed, len(counts)), strict=True)
        movers = [mover for one in observed for mover in _movers(one, moved, scheme)]
        parts = run(partial(_shuffled_atoms, movers, measures, moved), tasks)
        description = f"{scheme.name} of {shuffle}"
    else:
        whole = systems.table.to_frame() if callable(null) and sample_dim is None else data
        items = _own_surrogates(null, whole, draws, random_seed)
        blocks = roles.name_blocks(systems.blocks[:2], systems.blocks[2])
        again = partial(read, blocks=blocks, covariates=systems.blocks[3])
        work = partial(_own_atoms, again, _points(systems), measures)
        parts = run(work, zip(batched(items, _PER_TASK)))
        description = "surrogates of your own"

    atoms = with_joint(np.concatenate([_plug_in_atoms(observed, measures), *parts]) / unit)
    labelled = xr.DataArray(
        atoms.reshape(len(atoms), *systems.dims.values(), *atoms.shape[2:]),
        {**systems.coords, "measure": measures, "atom": [*ATOMS, "joint"]},
        ("draw", *systems.dims, "measure", "atom"),
        attrs={"units": units},
    )
    if isinstance(measure, str):
        labelled = labelled.isel(measure=0, drop=True)
    return PIDTest(labelled[0], labelled[1:], description, cluster)


def _plug_in_atoms(fitted: list[Estimator], measures: list[str]) -> Floats:
    """Return the atoms ``(1, system, measure, atom)``."""
    pools = np.zeros(fitted[0].values.shape[1], dtype=np.int64)
    with np.errstate(invalid="ignore", divide="ignore"):
        found = replicate(fitted, pools, measures, np.ones((1, 1)))
        atoms = np.moveaxis(atoms_of(found, measures), -1, 0)
    # Heavily tied columns can coincide after a shuffle; their information has no bound.
    return np.nan_to_num(atoms, nan=1e9, posinf=1e9)


@dataclass(frozen=True)
class Scheme:
    """How rows are shuffled: each stays in its stratum, and moves with the others of its block.

    With no ``blocks``, each stratum is rotated. With ``lead``, the moved columns are constant in a
    block, so its first row can fill another block of any length.
    """

    name: str
    strata: Ints
    blocks: Ints | None
    lead: bool = False

    def orders(self, count: int, rng: np.random.Generator) -> Ints:
        """Return ``count`` orders of the rows, as ``(order, row)``."""
        rows, lengths = np.argsort(self.strata, kind="stable"), np.bincount(self.strata)
        strata, found = self.strata[rows], np.empty((count, len(rows)), dtype=np.int64)
        if self.blocks is None:
            start = (np.cumsum(lengths) - lengths)[strata]
            shifts = rng.integers(lengths, size=(count, len(lengths)))[:, strata]
            found[:, rows] = rows[start + (np.arange(len(rows)) - start + shifts) % lengths[strata]]
            return found
        if self.lead:
            first = np.unique(self.blocks, return_index=True)[1]
            among = Scheme("", pd.factorize(self.strata[first])[0], np.arange(len(first)))
            return first[among.orders(count, rng)][:, self.blocks]
        keys = strata + rng.random((count, self.blocks[-1] + 1))[:, self.blocks[rows]]
        single = self.blocks[-1] + 1 == len(rows)
        found[:, rows] = rows[np.argsort(keys, axis=1, kind=None if single else "stable")]
        return found


def _choose_scheme(sample: Sample, block: int, null: str | None, length: int | None) -> Scheme:
    """Return the shuffle that was asked for, or else the one that keeps the rows' dependence."""
    trials, rows = sample.trials.astype(np.int64), np.arange(sample.rows)
    units, whole = sample.units, np.zeros_like(rows)
    if trials[-1]:
        columns = np.unique(sample.members[:, block_slices(sample.sizes)[block]])
        fixed = sample.fixed_in_groups(columns)
        if fixed and null is None:
            return Scheme("permutations of whole groups", whole, trials, lead=True)
        if fixed:
            raise ModelError(
                f"There is nothing to shuffle: {join_labels(sample.names(columns))} is constant "
                "within each group. Leave out null=, and whole groups will change places."
            )
        watched = sample.values[:: len(sample.values) // 256 + 1]
        units = Units.find(less_covariates(watched, trials, watched[:0]).T)
    if null is None and units.kind == "runs" and trials[-1] + 1 >= FEWEST:
        return Scheme("permutations of whole groups", whole, trials)
    if null == "circular" or (null is None and units.kind == "runs"):
        return Scheme("circular shifts", trials, None)
    if null != "block":
        return Scheme("permutations", trials, rows)
    length = sample.rows // units.count if length is None else length
    if np.bincount(trials).max() <= check_count("block_length", length, 1, Limit.ROWS):
        raise ModelError(
            f"There is nothing to shuffle: no trial is longer than {length} row(s). "
            "Use a smaller block_length or longer groups."
        )
    starts = (rows - np.searchsorted(trials, trials)) % length == 0
    return Scheme(f"permutations in blocks of {length}", trials, np.cumsum(starts) - 1)


def _movers(one: Estimator, block: int, scheme: Scheme) -> list[tuple[Estimator, Floats, Scheme]]:
    """Split systems by their covariates, and return what may move in each without its relation.

    That is the residuals of the measurements (Freedman and Lane, 1983), and categories within a
    scheme whose strata hold rows that are alike.
    """
    given, found = one.sizes[0], []
    keys, which = distinct(np.column_stack([one.coded[:, 0], one.measured[:, :given]]))
    for number, (stratum, *covariates) in enumerate(keys):
        part, own = one.part(np.flatnonzero(which == number)).compact(), scheme
        strata, design, moving = one.codes[stratum], one.values[covariates], part.values
        if given or stratum:
            moving = less_covariates(part.values, strata, design)
        if part.levels[block] > 1 and (given or stratum):
            levels = part.codes[part.coded[0, block]]
            indicators = 1.0 * (levels == np.arange(part.levels[block])[:, None])
            fitted = indicators - less_covariates(indicators, strata, design)
            lead = np.linalg.svd(fitted - fitted.mean(axis=1, keepdims=True), False)[2][0]
            alike = lead.argsort(kind="stable").argsort() // _NEIGHBOURS * bool(given)
            own = replace(own, strata=distinct(np.column_stack([own.strata, strata, alike]))[1])
        found.append((part, moving, own))
    return found


def _shuffled_atoms(
    movers: list[tuple[Estimator, Floats, Scheme]],
    measures: list[str],
    block: int,
    count: int,
    seed: RandomSeed,
) -> Floats:
    """Return the atoms ``(count, system, measure, atom)`` of shuffles."""
    found = np.empty((count, sum(len(one.systems) for one, *_ in movers), len(measures), 4))
    for one, moving, scheme in movers:
        rng, used = np.random.default_rng(seed), len(one.values) + math.prod(one.levels)
        step = 16 * CHUNK // (one.values.shape[1] * used) + 1
        for start in range(0, count, step):
            orders = scheme.orders(size := min(step, count - start), rng)
            atoms = _plug_in_atoms([_copies(one, block, moving, orders)], measures)
            found[start : start + size, one.systems] = atoms.reshape(size, -1, len(measures), 4)
    return found


def _copies(one: Estimator, block: int, moving: Floats, orders: Ints) -> Estimator:
    """Return a copy of every system for each order of a block's rows."""
    span, count = block_slices(one.sizes)[block], len(orders)
    columns, place = np.unique(one.measured[:, span], return_inverse=True)
    levels, level = np.unique(one.coded[:, block], return_inverse=True)
    values = (one.values[columns] - moving[columns])[:, None] + moving[columns][:, orders]
    order, system = np.divmod(np.arange(count * len(one.systems)), len(one.systems))
    found = replace(one.part(system), values=np.vstack([one.values, *values]))
    found.systems[:] = np.arange(len(system))
    found.measured[:, span] = len(one.values) + place[system] * count + order[:, None]
    if one.levels[block] == 1:
        return found
    found.coded[:, block] = len(one.codes) + level[system] * count + order
    return replace(found, codes=np.vstack([one.codes, *one.codes[levels][:, orders]]))


def _own_atoms(
    read: Callable[[TableLike], Systems],
    points: dict[Hashable, list[Hashable]],
    measures: list[str],
    surrogates: Sequence[Any],
) -> Floats:
    """Return the atoms of surrogates, each of which is data or a function that makes them."""
    found = []
    try:
        for surrogate in (own() if callable(own) else own for own in surrogates):
            with held_warnings([]):  # the data have had theirs
                systems = read(surrogate)
                if list(_points(systems).items()) != list(points.items()):
                    raise DataError(f"It must have the data's {join_labels(points)}, in order.")
                fitted = read_estimators(systems, read_sample(systems), measures, for_test=True)[0]
                found.append(_plug_in_atoms(fitted, measures))
    except DataError as error:
        raise DataError(f"In a surrogate: {error}") from None
    return np.concatenate(found)


def _points(systems: Systems) -> dict[Hashable, list[Hashable]]:
    """Return the labels along each kept dimension."""
    return {
        dim: list(systems.coords[dim].to_numpy() if dim in systems.coords else range(size))
        for dim, size in systems.dims.items()
    }


def _own_surrogates(null: Any, whole: Any, draws: int, seed: RandomSeed) -> list[Any]:
    """Return the user's surrogates, or else calls of the user's function that will make them."""
    if callable(null):
        return [partial(_call, null, whole, own) for own in spawn_seeds(seed, draws)]
    one = hasattr(null, "columns") or hasattr(null, "dims")
    if isinstance(null, Iterable) and not one and (tables := list(null)):
        return tables
    raise ModelError("null must be a name, a function (table, rng), or a list of surrogate tables.")


def _call(function: Surrogate, frame: pd.DataFrame | xr.Dataset, seed: RandomSeed) -> TableLike:
    return function(frame.copy(deep=True), np.random.default_rng(seed))


def _check_cluster(systems: Systems, cluster: Hashable) -> None:
    if not systems.dims:
        raise ModelError(
            "cluster needs a dimension such as time beside the trials. Pass an xarray Dataset or "
            "DataArray, with sample_dim."
        )
    check_choice("cluster", cluster, systems.dims)
    if cluster in systems.coords:
        index = systems.coords[cluster].to_index()
        ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
        if (names := index.dtype.kind not in "iufmM") or not ordered:
            mend = "drop_vars({!r}), if each lies beside the next" if names else "sortby({!r})"
            raise DataError(
                f"Clusters need neighbours, but the coordinate {cluster!r} does not hold numbers "
                "or times in order. Leave out cluster= to use the maximum statistic, which needs "
                f"no order. Or use data.{mend.format(cluster)}."
            )

"""Tests of a decomposition against shuffled data, or against the user's own surrogates.

The rows of every point of a recording move alike, and each step treats the data as one more
surrogate, so the tests are exact. Over many points, p-values come from the maximum statistic
(Nichols and Holmes, 2002) or from the mass of clusters (Maris and Oostenveld, 2007). Statistics are
arrays ``(draw, point, quantity)`` in which draw 0 is the data, and each quantity is its own family.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import DataError, ModelError, held_warnings
from pm_gaussdep._shared.labels import join_labels, storable_name
from pm_gaussdep._shared.limits import Limit, check_choice, check_count
from pm_gaussdep._shared.parallel import run_tasks, spawn_seeds
from pm_gaussdep._shared.results import nats_per
from pm_gaussdep._shared.types import Floats, GroupsLike, Ints, LabelsLike, RandomSeed, TableLike
from pm_gaussdep.decomposition import estimators, roles
from pm_gaussdep.decomposition.atoms import ATOMS, clean_atoms, with_joint
from pm_gaussdep.decomposition.estimators import Estimator
from pm_gaussdep.decomposition.roles import ROLES, Sources, Systems

type Surrogate = Callable[[Any, np.random.Generator], TableLike]

_PER_TASK = 50
#: Shuffled numbers held at one time.
_CHUNK = 2**22
#: A point joins a cluster when its statistic is in this upper share of its own surrogates.
CLUSTER_SHARE = 0.05
ROUNDING = 1e-12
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
        if not self._kept:
            return self.p_uncorrected
        statistics = self._statistics()
        if self.cluster is not None:
            statistics = cluster_masses(statistics, self.observed.sizes[self.cluster])[0]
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
        masses, labels = cluster_masses(self._statistics(), self.observed.sizes[self.cluster])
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
    ordered = np.sort(statistics.max(axis=1), axis=0)
    pairs = zip(ordered.T, statistics[0].T, strict=True)
    below = np.column_stack([np.searchsorted(null, own - ROUNDING) for null, own in pairs])
    return (len(ordered) - below) / len(ordered)


def cluster_masses(statistics: Floats, length: int) -> tuple[Floats, Ints]:
    """Return the mass of the cluster that holds each point, and the labels of the data's clusters.

    Points come in lines of ``length`` neighbours. A cluster is a run of them above their
    thresholds, and its mass is their summed excess over those thresholds. Label 0 is no cluster.
    """
    threshold = np.quantile(statistics, 1 - CLUSTER_SHARE, axis=0, method="lower")
    masses, own = np.empty(statistics.shape), np.empty(statistics.shape[1:], dtype=int)
    along = np.array([[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    for quantity in range(statistics.shape[-1]):
        with np.errstate(invalid="ignore"):  # tied columns can make surrogates infinite
            excess = statistics[..., quantity] - threshold[:, quantity]
        labels = ndimage.label(excess.reshape(-1, length) > ROUNDING, along)[0].reshape(
            excess.shape
        )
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
    null: str | Surrogate | Iterable[TableLike] = "permutation",
    shuffle: str = "target",
    block_length: int | None = None,
    measure: str | Sequence[str] = "idep",
    draws: int = 999,
    covariates: LabelsLike = None,
    copula: bool = False,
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
    data, sources, target, sample_dim, measure, covariates, copula, units, random_seed
        As in `pid_posterior`. With covariates, the residuals are shuffled; in a table of
        categories, rows move within their strata.
    cluster : str, optional
        A kept dimension, such as time, whose neighbouring points form clusters. The p-values are
        then those of a cluster permutation test. Otherwise they come from the maximum statistic.
        Either way they hold over all points together, since whole trials are shuffled.
    null : {"permutation", "block", "circular"}, callable, or iterable of tables
        ``"permutation"`` suits independent rows. ``"block"`` permutes runs of rows and
        ``"circular"`` rotates them, so that autocorrelation is kept. Your own surrogates are
        tables with the columns of ``data``, or a function ``(table, rng) -> table``.
    shuffle : {"target", "source_0", "source_1"}
        The block whose rows move, all its columns together.
    block_length : int, optional
        Rows in a block. The default is set from how long the autocorrelation lasts.
    draws : int
        The number of surrogates, unless they are given as tables.
    groups : column, list of columns, or vector, optional
        The trial of each row. Rows never move out of their trial.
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
    moved = ROLES.index(check_choice("shuffle", shuffle, ROLES))
    named = null if isinstance(null, str) else ""
    if isinstance(null, str):
        check_choice("null", null, ("permutation", "block", "circular"))
    if block_length is not None and named != "block":
        raise ModelError("block_length applies only to null='block'.")
    read = partial(estimators.read_systems, groups=groups, copula=copula, sample_dim=sample_dim)
    systems = read(data, (sources, target, covariates))
    systems.refuse_dims("draw", "measure", "atom")
    _check_cluster(systems, cluster := cluster and storable_name(cluster))
    remedy = "Use fewer draws, or select fewer time points or other points."
    Limit.ARRAY.check(draws * len(systems) * len(measures) * 5, remedy, "surrogate atoms")
    kind = estimators.choose_estimator(systems, estimators.gaussian_only(measures))
    with estimators.warnings_once(set()):
        observed = list(estimators.read_estimators(kind, systems, for_test=True))
        for one in observed:
            one.warn_of_fit()
            if named == "permutation":
                one.warn_of_order("Use null='circular' or null='block'.")

    run = partial(run_tasks, n_jobs=n_jobs, progressbar=progressbar, description="Surrogates")
    if named:
        length = _block_length(observed, named, block_length)
        counts = [min(_PER_TASK, draws - start) for start in range(0, draws, _PER_TASK)]
        step = max(_CHUNK // (systems.columns.size * (len(systems.table) + sum(systems.sizes))), 1)
        tasks = zip(counts, spawn_seeds(random_seed, len(counts)), strict=True)
        parts = run(partial(_shuffled_atoms, observed, measures, moved, length, step), tasks)
        kinds = {"circular": "circular shifts", "block": f"permutations in blocks of {length}"}
        description = f"{kinds.get(named, 'permutations')} of {shuffle}"
    else:
        whole = systems.table.to_frame() if callable(null) and sample_dim is None else data
        items = _own_surrogates(null, whole, draws, random_seed)
        again = partial(read, roles=(systems.blocks[:2], *systems.blocks[2:]), groups=None)
        work = partial(_own_atoms, again, _points(systems), kind, measures)
        parts = run(work, [(items[at : at + _PER_TASK],) for at in range(0, len(items), _PER_TASK)])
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


def _plug_in_atoms(observed: Iterable[Estimator], measures: list[str]) -> Floats:
    """Return the atoms ``(1, system, measure, atom)`` of equally weighted rows."""
    each = (one.informations(np.ones((1, len(one.strata))), measures) for one in observed)
    return np.concatenate([clean_atoms(found, measures) for found in each], axis=1)


def shuffled_rows(
    strata: Ints, block_length: int | None, count: int, rng: np.random.Generator
) -> Ints:
    """Return ``count`` orders of the rows: blocks permuted in each stratum, or else a rotation."""
    lengths = np.bincount(strata)
    start = (np.cumsum(lengths) - lengths)[strata]
    step = np.arange(len(strata)) - start
    if block_length is None:
        shifts = rng.integers(lengths, size=(count, len(lengths)))
        return start + (step + shifts[:, strata]) % lengths[strata]
    block = np.cumsum(step % block_length == 0) - 1
    keys = strata + rng.random((count, block[-1] + 1))[:, block]
    return np.argsort(keys, axis=1, kind="stable" if block_length > 1 else None)


def _shuffled_atoms(
    observed: list[Estimator],
    measures: list[str],
    block: int,
    length: int | None,
    step: int,
    count: int,
    seed: RandomSeed,
) -> Floats:
    """Return the atoms ``(count, system, measure, atom)`` of shuffles, ``step`` at a time."""
    each = []
    for one in observed:
        rng, parts = np.random.default_rng(seed), []
        for start in range(0, count, step):
            orders = shuffled_rows(one.strata, length, min(step, count - start), rng)
            with np.errstate(invalid="ignore", divide="ignore"):
                parts.append(clean_atoms(one.shuffled(block, orders, measures), measures))
        each.append(np.concatenate(parts))
    atoms = np.concatenate(each, axis=1)
    # Heavily tied columns can coincide after a shuffle; their information is infinite.
    return np.where(np.isfinite(atoms), atoms, np.inf)


def _block_length(observed: list[Estimator], null: str, length: int | None) -> int | None:
    """Return the rows that move together, or ``None`` for a rotation."""
    if null != "block":
        length = 1 if null == "permutation" else None
    elif length is None:
        length = 2 * max(1, *(one.memory() for one in observed))
    else:
        length = check_count("block_length", length, 1, Limit.ROWS)
    if np.bincount(observed[0].strata).max() <= (length or 1):
        raise ModelError(
            f"There is nothing to shuffle: no trial is longer than {length or 1} row(s). "
            "Use a smaller block_length or longer groups."
        )
    return length


def _own_atoms(
    read: Callable[[TableLike], Systems],
    points: dict[Hashable, list[Hashable]],
    kind: type[Estimator],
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
                found.append(
                    _plug_in_atoms(
                        estimators.read_estimators(kind, systems, for_test=True), measures
                    )
                )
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
    if cluster is None:
        return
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

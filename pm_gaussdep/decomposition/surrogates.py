"""Tests of a decomposition against shuffled data, or against the user's own surrogates."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.options import check_choice, check_count, nats_per
from pm_gaussdep._shared.parallel import run_tasks, spawn_seeds
from pm_gaussdep._shared.types import Floats, GroupsLike, Ints, LabelsLike, RandomSeed, TableLike
from pm_gaussdep.decomposition.core.atoms import ATOMS, atoms_of_factor
from pm_gaussdep.decomposition.core.mixtures import class_atoms
from pm_gaussdep.decomposition.core.serial import memory
from pm_gaussdep.decomposition.core.shuffling import (
    SURROGATE_TOLERANCE,
    shuffled_atoms,
    shuffled_table_atoms,
)
from pm_gaussdep.decomposition.core.tables import table_atoms
from pm_gaussdep.decomposition.core.transforms import standardise
from pm_gaussdep.decomposition.inputs.blocks import (
    ROLES,
    Sources,
    read_draws,
    read_measures,
)
from pm_gaussdep.decomposition.inputs.classes import (
    allow_for_order,
    read_class_sample,
    warn_of_covariances,
)
from pm_gaussdep.decomposition.inputs.counts import read_counts, worth_of_counts
from pm_gaussdep.decomposition.inputs.reliability import check_autocorrelation
from pm_gaussdep.decomposition.inputs.routes import (
    Roles,
    Route,
    choose_route,
    gaussian_only,
    read_roles,
)
from pm_gaussdep.decomposition.inputs.sample import read_sample

type Surrogate = Callable[[pd.DataFrame, np.random.Generator], TableLike]

_PER_TASK = 50


@dataclass(frozen=True)
class PIDTest:
    """Observed atoms beside their distribution under a null; made by `pid_test`.

    Attributes
    ----------
    observed : DataArray
        The plug-in atoms and their sum, ``joint``.
    null : DataArray
        The same for each surrogate, along the dimension ``draw``.
    description : str
        How the surrogates were made.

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

    @property
    def p_value(self) -> xr.DataArray:
        """The share of surrogates, counting the data as one, that reach the observed value."""
        reached = (self.null >= self.observed - 1e-12).sum("draw")
        return ((1 + reached) / (1 + self.null.sizes["draw"])).drop_attrs()

    def to_dataframe(self) -> pd.DataFrame:
        """Return the observed values, the null's mean, their difference, and the p-values."""
        mean = self.null.mean("draw")
        columns = {"observed": self.observed, "null_mean": mean, "excess": self.observed - mean}
        return xr.Dataset({**columns, "p_value": self.p_value}).to_dataframe()

    def __repr__(self) -> str:
        heading = f"{self.null.sizes['draw']} {self.description}, in {self.observed.attrs['units']}"
        return f"{heading}\n{self.to_dataframe().round(4)}"


class _Observed(NamedTuple):
    """What a test needs from a table, whatever the kind of its columns."""

    atoms: Floats
    #: The atoms of shuffles, from the block that moves, the length of a run, a count and a seed.
    shuffled: Callable[..., Floats]
    series: Floats  #: whose autocorrelation a run must span
    trials: Ints
    warn_of_order: Callable[[], object]


def _observe(
    roles: Roles, route: Route, measures: list[str], copula: bool, groups: GroupsLike, check: bool
) -> _Observed:
    remedy = "Use null='circular' or null='block'."
    if route == "categories":
        counts = read_counts(roles, groups)
        indicators = [row == np.bincount(row).argmax() for row in counts.codes[1:]]
        return _Observed(
            table_atoms(counts.table / counts.table.sum(), measures, SURROGATE_TOLERANCE),
            partial(shuffled_table_atoms, counts.codes, counts.trials, measures),
            standardise(np.column_stack(indicators).astype(float))[0],
            counts.trials,
            partial(worth_of_counts, counts, roles, "warn", remedy),
        )
    warn_of_order: Callable[[], object]
    if route == "classes":  # scores that knew the classes could not be shuffled against them
        sample, found = read_class_sample(roles, copula, groups, check=check, mixture=False)
        atoms_of = partial(
            class_atoms, sizes=sample.sizes, classes=found.classes, measures=measures
        )
        warn_of_order = partial(allow_for_order, found, sample.sizes, "warn", remedy)
        series = found.within.values
        if check:
            warn_of_covariances(found, roles, np.arange(len(roles.sources))[None])
    else:
        sample = read_sample(roles, copula, groups, check=check)
        atoms_of = partial(atoms_of_factor, sizes=sample.sizes, measures=measures)
        warn_of_order = partial(check_autocorrelation, sample.columns, sample.sizes, "warn", remedy)
        series = sample.columns.values
    columns = sample.columns
    arrays = columns.values, columns.covariates, columns.trials
    shuffled = partial(shuffled_atoms, *arrays, sample.sizes, atoms_of)
    return _Observed(atoms_of(sample.factor), shuffled, series, columns.trials, warn_of_order)


def _own_atoms[T](
    blocks: list[list[Hashable]],
    covariates: list[Hashable],
    observe: Callable[[Roles], _Observed],
    make: Callable[[T], TableLike],
    items: Sequence[T],
) -> Floats:
    """Return the atoms of the tables that ``make`` gives for each item."""
    try:
        tables = (read_roles(make(item), blocks[:2], blocks[2], covariates) for item in items)
        return np.array([observe(roles).atoms for roles in tables])
    except DataError as error:
        raise DataError(f"In a surrogate: {error}") from None


def _same(table: TableLike) -> TableLike:
    return table


def _call(function: Surrogate, frame: pd.DataFrame, seed: RandomSeed) -> TableLike:
    return function(frame.copy(), np.random.default_rng(seed))


def _block_length(columns: _Observed, null: str, block_length: int | None) -> int | None:
    if null == "block" and block_length is None:
        block_length = 2 * max(memory(columns.series, columns.trials), 1)
    length = {"permutation": 1, "circular": None}.get(null, block_length)
    if np.bincount(columns.trials).max() <= (length or 1):
        raise ModelError(
            f"There is nothing to shuffle: no trial is longer than {length or 1} row(s). "
            "Use a smaller block_length or longer groups."
        )
    return length


def pid_test(
    data: TableLike,
    *,
    sources: Sources,
    target: LabelsLike,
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
    data, sources, target, measure, covariates, copula, units, random_seed
        As in `pid_posterior`. With covariates, the residuals are shuffled; in a table of
        categories, rows move within their strata.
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
    measures, unit, draws = read_measures(measure), nats_per(units), read_draws(draws)
    moved = ROLES.index(check_choice("shuffle", shuffle, ROLES))
    if block_length is not None:
        block_length = check_count("block_length", block_length)
        if not isinstance(null, str) or null != "block":
            raise ModelError("block_length applies only to null='block'.")
    roles = read_roles(data, sources, target, covariates, groups, whole=callable(null))
    route = choose_route(roles, gaussian_only(measures))
    observe = partial(_observe, route=route, measures=measures, copula=copula)
    observed, frame = observe(roles, groups=groups, check=True), roles.frame
    work: Callable[..., Floats]
    if isinstance(null, str):
        if check_choice("null", null, ("permutation", "block", "circular")) == "permutation":
            observed.warn_of_order()
        length = _block_length(observed, null, block_length)
        work = partial(observed.shuffled, moved, length)
        counts = [min(_PER_TASK, draws - start) for start in range(0, draws, _PER_TASK)]
        tasks: list[tuple[object, ...]] = list(
            zip(counts, spawn_seeds(random_seed, len(counts)), strict=True)
        )
        kind = {"circular": "circular shifts", "block": f"permutations in blocks of {length}"}
        description = f"{kind.get(null, 'permutations')} of {shuffle}"
    else:
        items = spawn_seeds(random_seed, draws) if callable(null) else _tables(null)
        make: Callable[..., TableLike] = partial(_call, null, frame) if callable(null) else _same
        plainly = partial(observe, groups=None, check=False)
        work = partial(_own_atoms, roles.blocks, roles.covariates, plainly, make)
        tasks = [(items[start : start + _PER_TASK],) for start in range(0, len(items), _PER_TASK)]
        description = "surrogates of your own"
    parts = run_tasks(work, tasks, n_jobs=n_jobs, progressbar=progressbar, description="Surrogates")

    atoms = np.concatenate([observed.atoms[None], *parts]) / unit
    labelled = xr.DataArray(
        np.concatenate([atoms, atoms.sum(axis=-1, keepdims=True)], axis=-1),
        {"measure": measures, "atom": [*ATOMS, "joint"]},
        ("draw", "measure", "atom"),
        attrs={"units": units},
    )
    if isinstance(measure, str):
        labelled = labelled.isel(measure=0, drop=True)
    return PIDTest(labelled[0], labelled[1:], description)


def _tables(null: Iterable[TableLike]) -> list[TableLike]:
    if isinstance(null, Iterable) and not hasattr(null, "columns") and (tables := list(null)):
        return tables
    raise ModelError("null must be a name, a function (table, rng), or a list of surrogate tables.")

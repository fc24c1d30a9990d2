"""Tests of a decomposition against shuffled data, or against the user's own surrogates."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.options import check_choice, check_count, check_limit, nats_per
from pm_gaussdep._shared.parallel import run_tasks, spawn_seeds
from pm_gaussdep._shared.types import Floats, GroupsLike, LabelsLike, RandomSeed, TableLike
from pm_gaussdep.decomposition.core.atoms import ATOMS
from pm_gaussdep.decomposition.core.serial import memory
from pm_gaussdep.decomposition.inputs.blocks import (
    ROLES,
    Sources,
    read_draws,
    read_measures,
)
from pm_gaussdep.decomposition.inputs.recording import Recording, read_recording
from pm_gaussdep.decomposition.inputs.routes import (
    choose_route,
    gaussian_only,
)
from pm_gaussdep.decomposition.recordings.observing import Observed, Reading, observe
from pm_gaussdep.decomposition.recordings.results import PIDTest

type Surrogate = Callable[[Any, np.random.Generator], TableLike]

MAX_ATOMS = 100_000_000
_PER_TASK = 50


def _own_atoms[T](
    read: Callable[[TableLike], Recording],
    like: Recording,
    how: Reading,
    make: Callable[[T], TableLike],
    items: Sequence[T],
) -> Floats:
    """Return the atoms of the data that ``make`` gives for each item."""
    found = []
    try:
        for surrogate in (read(make(item)) for item in items):
            if not surrogate.has_places_of(like):
                raise DataError(f"It must have the data's {join_labels(like.sizes)}, in order.")
            found.append(observe(surrogate, how).atoms)
    except DataError as error:
        raise DataError(f"In a surrogate: {error}") from None
    return np.array(found)


def _same(table: TableLike) -> TableLike:
    return table


def _call(function: Surrogate, frame: pd.DataFrame | xr.Dataset, seed: RandomSeed) -> TableLike:
    return function(frame.copy(deep=True), np.random.default_rng(seed))


def _block_length(columns: Observed, null: str, block_length: int | None) -> int | None:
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
        A kept dimension, such as time, whose neighbouring places form clusters. The p-values are
        then those of a cluster permutation test. Otherwise they come from the maximum statistic.
        Either way they hold over all places together, since whole trials are shuffled.
    null : {"permutation", "block", "circular"}, callable, or iterable of tables
        ``"permutation"`` suits independent rows. ``"block"`` permutes runs of rows and
        ``"circular"`` rotates them, so that autocorrelation is kept. Your own surrogates are
        tables with the columns of ``data``, or a function ``(table, rng) -> table``.
    shuffle : {"target", "source_0", "source_1"}
        The block whose rows move, all its columns together.
    block_length : int, optional
        Rows in a block. The default is set from how long the autocorrelation lasts.
    draws : int
        The number of surrogates, unless they are given as tables. The limits are a million, and 100
        million for draws × places × measures × 5.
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
    read = partial(read_recording, sample_dim=sample_dim, whole=callable(null))
    recording = read(
        data, sources=sources, target=target, covariates=covariates, others={"groups": groups}
    )
    recording.refuse_dims("draw", "measure", "atom")
    _check_cluster(recording, cluster)
    roles, places = recording.roles, recording.sizes
    remedy = "Use fewer draws, or select fewer time points or other places at once."
    check_limit("surrogate atoms", draws * recording.places * len(measures) * 5, MAX_ATOMS, remedy)
    how = Reading(choose_route(roles, gaussian_only(measures)), measures, copula)
    independent = isinstance(null, str) and null == "permutation"
    observed = observe(recording, how._replace(groups=groups, check=True, independent=independent))
    work: Callable[..., Floats]
    if isinstance(null, str):
        check_choice("null", null, ("permutation", "block", "circular"))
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
        whole = roles.frame if sample_dim is None else data
        make: Callable[..., TableLike] = partial(_call, null, whole) if callable(null) else _same
        named = {"sources": roles.blocks[:2], "target": roles.blocks[2], "others": {}}
        again = partial(read, covariates=roles.covariates, whole=False, **named)
        work = partial(_own_atoms, again, recording, how, make)
        tasks = [(items[start : start + _PER_TASK],) for start in range(0, len(items), _PER_TASK)]
        description = "surrogates of your own"
    parts = run_tasks(work, tasks, n_jobs=n_jobs, progressbar=progressbar, description="Surrogates")

    atoms = np.concatenate([observed.atoms[None], *parts]) / unit
    atoms = np.concatenate([atoms, atoms.sum(axis=-1, keepdims=True)], axis=-1)
    labelled = xr.DataArray(
        atoms.reshape(len(atoms), *places.values(), *atoms.shape[2:]),
        {**recording.coords, "measure": measures, "atom": [*ATOMS, "joint"]},
        ("draw", *places, "measure", "atom"),
        attrs={"units": units},
    )
    if isinstance(measure, str):
        labelled = labelled.isel(measure=0, drop=True)
    return PIDTest(labelled[0], labelled[1:], description, cluster)


def _check_cluster(recording: Recording, cluster: Hashable) -> None:
    if cluster is None:
        return
    if not recording.sizes:
        raise ModelError(
            "cluster needs a dimension such as time beside the trials. Pass an xarray Dataset or "
            "DataArray, with sample_dim."
        )
    check_choice("cluster", cluster, recording.sizes)
    if cluster in recording.coords:
        index = recording.coords[cluster].to_index()
        ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
        if index.dtype.kind not in "iufmM" or not ordered:
            raise DataError(
                f"Clusters need neighbours, but the coordinate {cluster!r} does not hold numbers "
                f"or times in order. Sort it with data.sortby({cluster!r}), or leave out cluster= "
                "to use the maximum statistic, which needs no order."
            )


def _tables(null: Iterable[TableLike]) -> list[TableLike]:
    one = hasattr(null, "columns") or hasattr(null, "dims")
    if isinstance(null, Iterable) and not one and (tables := list(null)):
        return tables
    raise ModelError("null must be a name, a function (table, rng), or a list of surrogate tables.")

"""What a surrogate test needs from the data, at every place and for every kind of column."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pm_gaussdep._shared.types import Floats, GroupsLike, Ints
from pm_gaussdep.decomposition.core.atoms import Sizes, atoms_of_factor
from pm_gaussdep.decomposition.core.mixtures import class_atoms
from pm_gaussdep.decomposition.core.shuffling import (
    SURROGATE_TOLERANCE,
    shuffled_atoms,
    shuffled_table_atoms,
)
from pm_gaussdep.decomposition.core.tables import table_atoms
from pm_gaussdep.decomposition.core.transforms import standardise
from pm_gaussdep.decomposition.inputs import places
from pm_gaussdep.decomposition.inputs.classes import (
    ClassColumns,
    allow_for_order,
    read_class_sample,
    warn_of_covariances,
)
from pm_gaussdep.decomposition.inputs.counts import read_counts, worth_of_counts
from pm_gaussdep.decomposition.inputs.recording import Notes, Recording
from pm_gaussdep.decomposition.inputs.reliability import check_autocorrelation
from pm_gaussdep.decomposition.inputs.routes import Roles, Route
from pm_gaussdep.decomposition.inputs.sample import read_sample

_REMEDY = "Use null='circular' or null='block'."


class Observed(NamedTuple):
    """The data of a test."""

    atoms: Floats  #: ``(place, measure, atom)``
    #: The atoms of shuffles, from the block that moves, the length of a run, a count and a seed.
    shuffled: Callable[..., Floats]
    series: Floats  #: whose autocorrelation a run must span
    trials: Ints


class Reading(NamedTuple):
    """How the data are read."""

    route: Route
    measures: list[str]
    copula: bool
    groups: GroupsLike = None
    check: bool = False  #: whether to warn of rows and of covariances
    independent: bool = False  #: whether to warn of autocorrelation


def observe(recording: Recording, how: Reading) -> Observed:
    """Return the atoms at every place, and the means to shuffle all places alike."""
    places.refuse_flat_places(recording)
    notes = Notes(recording.places)
    if recording.sizes and places.reads_at_once(recording, how.route):
        # Scores that knew the classes could not be shuffled against them.
        found = places.read_places(
            recording, how.route, how.copula, how.groups, notes, mixture=False
        )
        if how.check:
            places.warn_of_places(found, recording, how.copula, notes)
        if how.independent:
            places.warn_of_order(found, recording, notes, _REMEDY)
        columns, sizes = found.first.columns, found.first.sizes
        atoms_of = _atoms_of(sizes, found.target, how.measures)
        arrays = found.values, columns.covariates, columns.trials
        series = found.within.mT.reshape(-1, len(columns.trials)).T
        shuffled = partial(shuffled_atoms, *arrays, sizes, atoms_of)
        return Observed(atoms_of(found.factor), shuffled, series, columns.trials)
    each = []
    for place in range(recording.places):
        with notes.at(recording.name(place)):
            each.append(_observe_table(recording.at(place), how))
    atoms, shuffles, series, trials = zip(*each, strict=True)
    return Observed(
        np.concatenate(atoms), partial(_in_turn, shuffles), np.hstack(series), trials[0]
    )


def _in_turn(shuffles: list[Callable[..., Floats]], *arguments: object) -> Floats:
    """Shuffle each place with the same seed, and so in the same way."""
    return np.concatenate([shuffled(*arguments) for shuffled in shuffles], axis=1)


def _atoms_of(
    sizes: Sizes, target: ClassColumns | None, measures: list[str]
) -> Callable[[Floats], Floats]:
    if target:
        return partial(class_atoms, sizes=sizes, classes=target.classes, measures=measures)
    return partial(atoms_of_factor, sizes=sizes, measures=measures)


def _observe_table(roles: Roles, how: Reading) -> Observed:
    route, measures, copula, groups, check, independent = how
    order = "warn" if independent else "ignore"
    if route == "categories":
        counts = read_counts(roles, groups, check=check)
        worth_of_counts(counts, roles, order, _REMEDY)
        indicators = [row == np.bincount(row).argmax() for row in counts.codes[1:]]
        return Observed(
            table_atoms(counts.table / counts.table.sum(), measures, SURROGATE_TOLERANCE)[None],
            partial(shuffled_table_atoms, counts.codes, counts.trials, measures),
            standardise(np.column_stack(indicators).astype(float))[0],
            counts.trials,
        )
    target = None
    if route == "classes":
        sample, target = read_class_sample(roles, copula, groups, check=check, mixture=False)
        if check:
            warn_of_covariances(target, roles, np.arange(len(roles.sources))[None])
        allow_for_order(target, sample.sizes, order, _REMEDY)
    else:
        sample = read_sample(roles, copula, groups, check=check)
        check_autocorrelation(sample.columns, sample.sizes, order, _REMEDY)
    columns, atoms_of = sample.columns, _atoms_of(sample.sizes, target, measures)
    arrays = columns.values[None], columns.covariates, columns.trials
    shuffled = partial(shuffled_atoms, *arrays, sample.sizes, atoms_of)
    series = (target.within if target else columns).values
    return Observed(atoms_of(sample.factor)[None], shuffled, series, columns.trials)

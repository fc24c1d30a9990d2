"""Posterior draws for each condition and each subject, and for the subjects' population."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pm_gaussdep._shared.errors import DataError, ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels, label_index
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.parallel import spawn_seeds
from pm_gaussdep._shared.tables.groups import read_groups
from pm_gaussdep._shared.types import Flags, Floats, GroupsLike, RandomSeed
from pm_gaussdep.decomposition.core.atoms import under_ceiling
from pm_gaussdep.decomposition.core.recordings.population import population_atoms
from pm_gaussdep.decomposition.estimators import Settings
from pm_gaussdep.decomposition.inputs.recording import Notes, Recording
from pm_gaussdep.decomposition.inputs.routes import Route
from pm_gaussdep.decomposition.recordings.drawing import draw_places

MAX_NUMBERS = 250_000_000
#: The fewest subjects in the coverage study.
_FEWEST = 5


class Study(NamedTuple):
    """Draws in nats. Without subjects, ``atoms`` are those of all the rows together."""

    atoms: Floats  #: ``(draw, condition, place, measure, atom)``
    each: Floats | None  #: ``(draw, condition, subject, place, measure, atom)``
    subjects: list[Hashable]
    worth: list[float]  #: the independent rows behind each condition, at the place with fewest


def draw_study(
    recording: Recording,
    route: Route,
    conditions: dict[Hashable, Flags],
    subjects: GroupsLike,
    groups: GroupsLike,
    asked: Settings,
    random_seed: RandomSeed,
) -> Study:
    """Draw for the rows of each of ``conditions``, or for all the rows if there are none."""
    if asked.population and not asked.calibrate:
        raise ModelError(
            "subjects= needs the calibrated posterior: the bias of each subject's atoms would not "
            "average out. Leave out calibrate and the prior."
        )
    members = _read_subjects(recording, conditions, subjects) if asked.population else {}
    shape = (max(len(conditions), 1), max(len(members), 1), recording.places, len(asked.measures))
    remedy = "Use fewer draws, or select fewer time points or other places at once."
    check_limit("numbers in the result", int(np.prod(shape)) * 4 * asked.draws, MAX_NUMBERS, remedy)
    notes = Notes(int(np.prod(shape[:3])))
    if not conditions and not members:
        rng = np.random.default_rng(random_seed)
        found = draw_places(recording, route, groups, asked, rng, notes)
        return Study(found.atoms.swapaxes(0, 1)[:, None], None, [], [found.worth])

    trial, names = read_groups(recording.roles.frame, groups)
    every = np.ones(len(trial), dtype=bool)
    parts = {f"In the condition {level!r}": rows for level, rows in conditions.items()}
    each = np.empty((*shape, 4, asked.draws))
    corners, worth = np.empty((*shape[:2], 4, *shape[2:], 4)), np.zeros(shape[:2])
    rngs = [np.random.default_rng(seed) for seed in spawn_seeds(random_seed, 3)]
    for c, (part, chosen) in enumerate((parts or {"": every}).items()):
        lead = f"{part}, for" if part else "For"
        named = {f"{lead} the subject {name!r}": chosen & own for name, own in members.items()}
        for s, (where, rows) in enumerate((named or {part: chosen}).items()):
            trials = label_index(names)[trial[rows]] if names else None
            found = draw_places(recording.subset(rows, where), route, trials, asked, rngs[c], notes)
            each[c, s], worth[c, s] = np.moveaxis(found.atoms, 1, -1), found.worth
            if members:
                corners[c, s] = found.corners.swapaxes(0, 1)
    draws, totals = np.moveaxis(each, -1, 0), worth.sum(axis=1).tolist()
    if not members:
        return Study(draws[:, :, 0], None, [], totals)
    variances = np.array([[own.var(axis=-1) for own in condition] for condition in each])
    population = population_atoms(corners, variances, asked.draws, rngs[2])
    if route != "gaussian":
        population = under_ceiling(population, np.log(_most_classes(recording)))
    return Study(population, draws, list(members), totals)


def _most_classes(recording: Recording) -> int:
    target = recording.roles.blocks[2]
    places = recording.places if recording.varying.keys() & target else 1
    return max(len(recording.at(k).frame[target].drop_duplicates()) for k in range(places))


def _read_subjects(
    recording: Recording, conditions: dict[Hashable, Flags], subjects: GroupsLike
) -> dict[Hashable, Flags]:
    codes, names = read_groups(recording.roles.frame, subjects, "subjects")
    used: Sequence[Flags] = list(conditions.values()) or [np.ones(len(codes), dtype=bool)]
    present = np.unique(codes[np.any(used, axis=0)]).tolist()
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
    if len(present) < _FEWEST:
        warn(
            f"There are {len(present)} subjects, and the population's intervals were verified from "
            f"{_FEWEST}. They may cover less often than they claim.",
            ReliabilityWarning,
        )
    return {names[k]: codes == k for k in present}

"""Posterior draws at every place of a recording."""

from collections.abc import Iterator

import numpy as np

from pm_gaussdep._shared.options import check_choice
from pm_gaussdep._shared.types import Floats, GroupsLike
from pm_gaussdep.decomposition import estimators
from pm_gaussdep.decomposition.core import calibration
from pm_gaussdep.decomposition.core.recordings.population import class_corners, gaussian_corners
from pm_gaussdep.decomposition.estimators import Drawn, Settings
from pm_gaussdep.decomposition.inputs import classes, places, reliability
from pm_gaussdep.decomposition.inputs.recording import Notes, Recording
from pm_gaussdep.decomposition.inputs.routes import Route

#: Draws that are worked at one time.
_CHUNK = 2**14


def draw_places(
    recording: Recording,
    route: Route,
    groups: GroupsLike,
    asked: Settings,
    rng: np.random.Generator,
    notes: Notes,
) -> Drawn:
    """Return draws with the places along a first axis. Those of two places are independent."""
    check_choice("autocorrelation", asked.autocorrelation, reliability.AUTOCORRELATION)
    places.refuse_flat_places(recording)
    many = bool(recording.sizes) or asked.population
    alike = asked.autocorrelation != "correct" and not asked.has_prior
    if many and alike and places.reads_at_once(recording, route):
        return _at_once(recording, route, groups, asked, rng, notes)
    each = []
    for place in range(recording.places):
        with notes.at(recording.name(place)):
            each.append(estimators.ESTIMATORS[route](recording.at(place), groups, asked, rng))
    atoms, worth, corners = zip(*each, strict=True)
    return Drawn(np.array(atoms), min(worth), np.array(corners))


def _at_once(
    recording: Recording,
    route: Route,
    groups: GroupsLike,
    asked: Settings,
    rng: np.random.Generator,
    notes: Notes,
) -> Drawn:
    found = places.read_places(recording, route, asked.copula, groups, notes)
    sizes, columns, target = found.first.sizes, found.first.columns, found.target
    places.warn_of_places(found, recording, asked.copula, notes)
    if asked.autocorrelation == "warn":
        places.warn_of_order(found, recording, notes)
    if asked.calibrate or target:
        places.warn_of_tails(found, recording, asked.copula, notes)
    with notes.at(recording.name()):
        if target:
            classes.warn_of_covariates(target, recording.roles)
        if asked.calibrate and target:
            left = classes.left_by_sources(found.factor, sizes, target.classes)
            classes.warn_if_unverified(target.classes, sizes, asked.measures, left)
        elif asked.calibrate:
            reliability.warn_if_few(columns, sizes, columns.dof)

    atoms = np.empty((recording.places, len(asked.measures), 4, asked.draws))
    made = max(asked.draws, calibration.LEAST_DRAWS) if target else asked.draws
    twice, shifts = np.tile(rng.permutation(made), 2), rng.permutation(max(len(atoms), made)) % made
    # Places share random numbers, so each takes its draws in an order of its own.
    for place, own in enumerate(_each_place(found, asked, rng)):
        np.take(own, twice[shifts[place] :][: asked.draws], -1, atoms[place], "clip")
    corners = _corners(found, asked, rng) if asked.population else np.empty(0)
    worth = len(columns.values) if target else columns.dof + 1
    return Drawn(np.moveaxis(atoms, -1, 1), float(worth), corners)


def _each_place(
    found: places.Places, asked: Settings, rng: np.random.Generator
) -> Iterator[Floats]:
    """Yield the draws ``(measure, atom, draw)`` of one place after another."""
    sizes, dof = found.first.sizes, found.first.columns.dof
    if found.target:
        yield from estimators.class_draws(found.factor, sizes, found.target.classes, asked, rng)
    elif max(sizes) == 1 and asked.calibrate and len(found.factor) > 1:
        from pm_gaussdep.decomposition.core.scalars import scalar_atoms  # Numba is slow to import

        for atoms in scalar_atoms(found.factor, dof, asked.measures, asked.draws, rng):
            yield from atoms[:, :, :4]
    else:
        degrees = calibration.Degrees.independent(dof)
        for factor in found.factor:
            yield np.moveaxis(estimators.gaussian_draws(factor, sizes, degrees, asked, rng), 0, -1)


def _corners(found: places.Places, asked: Settings, rng: np.random.Generator) -> Floats:
    sizes, measures = found.first.sizes, asked.measures
    degrees = calibration.Degrees.independent(found.first.columns.dof)
    if not found.target and max(sizes) > 1:
        return np.array([gaussian_corners(f, sizes, degrees, measures, rng) for f in found.factor])
    step = _CHUNK // calibration.LEAST_DRAWS
    parts = [
        class_corners(run, sizes, found.target.classes, measures, rng)
        if found.target
        else gaussian_corners(run, sizes, degrees, measures, rng)
        for run in np.split(found.factor, range(step, len(found.factor), step))
    ]
    return np.concatenate(parts, axis=1).swapaxes(0, 1)

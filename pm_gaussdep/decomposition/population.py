"""The mean atoms of the population that some subjects come from.

docs/methods/recordings.md derives the steps.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from pm_gaussdep._shared.errors import DataError, ReliabilityWarning, warn
from pm_gaussdep._shared.groups import read_groups
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import Flags, Floats, GroupsLike
from pm_gaussdep.decomposition.calibration import (
    KINK_RANGE,
    Jackknife,
    Noise,
    atoms_of,
    centred_draws,
)

#: The fewest subjects in the coverage study.
_FEWEST_SUBJECTS = 5
#: The noise between subjects is widened by these shares, downward and upward: atoms are skewed.
_WIDENING = (0.1, 0.4)
#: The biases of two kinks can cancel in the draws. This share of a subject's error allows for it.
_UNSHOWN = 0.12
#: Each atom's variance is raised as if this many subjects varied as much as in the widest atom.
_BORROWED = 1.0


def read_subjects(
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


def bias_bounds(found: Jackknife, noise: Noise, measures: Sequence[str]) -> Floats:
    """Return atoms ``(4, system, measure, atom)`` at the ends of two ranges of their bias.

    One is the jackknife's doubt, and one that of the kinks. A subject tells its population these.
    """
    spread, bounds = centred_draws(found, noise), []
    spread -= spread.mean(axis=-1, keepdims=True)
    for share in (0, 1):
        centre = found.estimate - found.bias + share * found.doubt.sum(axis=-1, keepdims=True)
        estimate = atoms_of(centre, measures)[..., 0]
        shown = atoms_of(centre + spread, measures).mean(axis=-1) - estimate
        bounds += [estimate - k * shown for k in KINK_RANGE]
    return np.array(bounds)


def mean_atoms(bounds: Floats, variances: Floats, draws: int, rng: np.random.Generator) -> Floats:
    """Return draws ``(draw, condition, ...)`` of the mean atoms of the population.

    Noise averages out over subjects, and bias does not. What bias is left in a subject's atoms is
    known only as a range, so every draw takes the same point between the `bias_bounds`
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


def under_ceiling(atoms: Floats, ceiling: float) -> Floats:
    """Return the nearest atoms, along the last axis, that are not negative and sum to no more."""
    totals = np.sort(atoms)[..., ::-1].cumsum(axis=-1)
    cut = ((totals - ceiling) / np.arange(1, atoms.shape[-1] + 1)).max(axis=-1, keepdims=True)
    return np.maximum(atoms - np.maximum(cut, 0), 0)

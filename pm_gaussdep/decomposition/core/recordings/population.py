"""The mean atoms of a population, from a sample of its subjects.

Noise averages out over subjects, and bias does not. What bias is left in a subject's atoms is known
only as a range, so each subject gives four "corners", an array ``(4, ..., measure, atom)``, and
every draw takes the same point between them in all subjects. See docs/methods/recordings.md.
"""

from collections.abc import Sequence

import numpy as np

from pm_gaussdep._shared.types import Floats
from pm_gaussdep.decomposition.core import calibration, categorical
from pm_gaussdep.decomposition.core.atoms import Sizes, clean_atoms, residuals
from pm_gaussdep.decomposition.core.mixtures import Classes

#: The bias at a kink, as multiples of the one that draws show. On a tie it is 1 / (√2 - 1) = 2.41.
_KINK_RANGE = (-0.5, 3.0)
#: The bias of a class's informations, as multiples of the one that draws show.
_CLASS_RANGE = (0.85, 1.15)
#: The range for a table of categories, in standard deviations from the mean of its draws.
_TABLE_RANGE = (-1.3, 1.1)
#: The noise between subjects is widened by these shares, downward and upward: atoms are skewed.
_WIDENING = (0.1, 0.4)
#: The biases of two kinks can cancel in the draws. This share of a subject's error allows for it.
_UNSHOWN = 0.12
#: Each atom's variance is raised as if this many subjects varied as much as in the widest atom.
_BORROWED = 1.0


def _across_kinks(estimate: Floats, draws: Floats) -> list[Floats]:
    """Return atoms less the least and the most bias that their kinks can cause."""
    shown = draws.mean(axis=-3) - estimate[..., 0, :, :]
    return [estimate[..., 0, :, :] - multiple * shown for multiple in _KINK_RANGE]


def gaussian_corners(
    factor: Floats,
    sizes: Sizes,
    degrees: calibration.Degrees,
    measures: Sequence[str],
    rng: np.random.Generator,
) -> Floats:
    """Return the corners of a Gaussian system. Only scalars take a batch."""
    centred = calibration.centred_posterior(
        factor, sizes, degrees, calibration.LEAST_DRAWS, rng, broja="broja" in measures
    )
    lift = centred.lift
    if max(sizes) == 1:
        plugin = calibration.coordinates(residuals(factor, sizes), 1, broja=False)
        lift = 2 * (centred.draws.mean(axis=-1) - plugin)
    corners = []
    for bias in centred.broja_bias:
        draws = centred.draws - np.asarray(lift)[..., None]
        draws[-1] -= bias
        both = (draws.mean(axis=-1, keepdims=True), draws)
        corners += _across_kinks(
            *(calibration.atoms_of_coordinates(one, measures, sizes[2]) for one in both)
        )
    return np.array(corners)


def class_corners(
    factor: Floats,
    sizes: Sizes,
    classes: Classes,
    measures: Sequence[str],
    rng: np.random.Generator,
) -> Floats:
    """Return the corners of a system with a class as its target."""
    found = categorical.draw_classes(factor, sizes, classes, calibration.LEAST_DRAWS, rng)
    rise, corners = found.draws.mean(axis=-1, keepdims=True) - found.estimate, []
    for multiple in _CLASS_RANGE:
        draws = found.draws.copy()
        draws[:4] -= (1 + multiple) * rise[:4]
        both = (found._replace(draws=one) for one in (draws.mean(axis=-1, keepdims=True), draws))
        corners += _across_kinks(
            *(clean_atoms(categorical.class_informations(one), measures) for one in both)
        )
    return np.array(corners)


def table_corners(atoms: Floats) -> Floats:
    """Return the corners of a table of categories, from its calibrated draws."""
    return np.array([atoms.mean(axis=0) + k * atoms.std(axis=0) for k in _TABLE_RANGE * 2])


def population_atoms(
    corners: Floats, variances: Floats, draws: int, rng: np.random.Generator
) -> Floats:
    """Return draws ``(draw, condition, ...)`` of the mean atoms of the population.

    ``corners`` is ``(condition, subject, 4, ...)``, and ``variances`` holds those of each subject's
    own draws. The noise is Student's, with the covariance of the subjects across all that follows
    their axis and across conditions, so that a difference between conditions is a paired one.
    """
    conditions, count, _, *shape = corners.shape
    corners = corners.reshape(conditions, count, 4, -1)
    spread = corners.mean(axis=2) - corners.mean(axis=(1, 2))[:, None]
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
    found += np.stack(shares, axis=-1) @ corners.mean(axis=1)
    return np.maximum(found, 0).swapaxes(0, 1).reshape(draws, conditions, *shape)

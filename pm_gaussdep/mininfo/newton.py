"""Newton's method for the concave problems of this part, whatever their units."""

from collections.abc import Callable

import numpy as np

from pm_gaussdep._shared.types import Floats

#: A value, its gradient, and minus its Hessian.
type Expansion = tuple[float, Floats, Floats]


def inverse(matrix: Floats) -> Floats:
    """Return the inverse of a positive definite matrix, or a pseudo-inverse if it is singular."""
    white = whitener(matrix)
    return white @ white.T


def maximise(
    expand: Callable[[Floats], Expansion], start: Floats, tolerance: float = 1e-10
) -> tuple[Floats, Expansion, bool]:
    """Maximise a concave function by Newton's method, halving steps until they pass Armijo's test.

    Return the best point, the expansion there, and whether the gain left is below ``tolerance``.
    """
    point, here = start, expand(start)
    for _ in range(100):
        step = inverse(here[2]) @ here[1]
        gain = step @ here[1]
        if gain / 2 <= max(tolerance, 1e-14 * abs(here[0])):
            return point, here, True
        for size in 0.5 ** np.arange(40):
            there = expand(point + size * step)
            if there[0] >= here[0] + 1e-4 * size * gain:
                point, here = point + size * step, there
                break
        else:
            break
    return point, here, False


#: Directions with less than this share of the largest variance are rounding error.
_FLAT = 1e-12


def whitener(matrix: Floats) -> Floats:
    """Return W with WᵀMW = I over the directions in which M is not 0, whatever the units."""
    scale = np.sqrt(np.diag(matrix))
    scale = np.where(scale > 0, scale, np.inf)
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    keep = values > _FLAT * max(values[-1], 1.0)
    return vectors[:, keep] / np.sqrt(values[keep]) / scale[:, None]

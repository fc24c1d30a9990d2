"""Random covariances, as triangular factors that multiply the factor of a given one.

Draws come in mirrored pairs, ``2k`` and ``2k + 1``. Each has the exact distribution, and half the
difference and half the sum of a pair separate first-order from second-order noise.
"""

from collections.abc import Iterator

import numpy as np

from pm_gaussdep._shared.types import Floats
from pm_gaussdep.decomposition.core import linalg as la

#: Numbers in the factors that are held at one time.
_CHUNK = 2**18


def _bartlett(degrees: Floats, pairs: int, rng: np.random.Generator) -> Floats:
    size = len(degrees)
    factors = la.zeros((2 * pairs,), size, size)
    for row in range(size):
        normals = rng.standard_normal((row, pairs)).T
        factors[0::2, row, :row] = normals
        factors[1::2, row, :row] = -normals
        # Mirror the chi variates by rank.
        ordered = np.sqrt(np.sort(rng.chisquare(degrees[row], 2 * pairs)))
        ranks = rng.permutation(pairs)
        ranks = np.where(rng.random(pairs) < 0.5, ranks, -1 - ranks)
        factors[0::2, row, row] = ordered[ranks]
        factors[1::2, row, row] = ordered[-1 - ranks]
    return factors


def chunks(draws: int, size: int) -> Iterator[int]:
    """Yield numbers of pairs that add up to at least ``draws`` draws."""
    pairs, step = -(-draws // 2), max(_CHUNK // (2 * size**2), 1)
    parts = -(-pairs // step)
    return (pairs // parts + (part < pairs % parts) for part in range(parts))


def sampling_noise(size: int, dof: float, pairs: int, rng: np.random.Generator) -> Floats:
    """Return factors of sample covariances with ``dof`` degrees, when the true one is I."""
    return la.pack(_bartlett(dof - np.arange(size, dtype=float), pairs, rng) / np.sqrt(dof))


def posterior_noise(size: int, dof: float, pairs: int, rng: np.random.Generator) -> Floats:
    """Return factors of inverse-Wishart covariances, when the sample covariance is I."""
    inverse = la.pack(_bartlett(dof - np.arange(size, dtype=float)[::-1], pairs, rng))
    return la.solve_lower(inverse, np.broadcast_to(np.sqrt(dof) * np.eye(size), inverse.shape))


def halves(paired: Floats) -> tuple[Floats, Floats]:
    """Return the odd and even parts of mirrored pairs along the last axis."""
    one, other = paired[..., 0::2], paired[..., 1::2]
    return (one - other) / 2, (one + other) / 2


def add_odd(paired: Floats, change: Floats) -> Floats:
    """Add to the odd part of mirrored pairs along the last axis."""
    return paired + np.stack([change, -change], axis=-1).reshape(paired.shape)


def quantiles(draws: Floats, ci_prob: float) -> Floats:
    """Replace the last axis by the ends of an equal-tailed interval, sorting ``draws`` in place."""
    draws.sort()  # several times faster than np.quantile
    ends = (draws.shape[-1] - 1) * np.array([1 - ci_prob, 1 + ci_prob]) / 2
    low, high = draws[..., ends.astype(int)], draws[..., ends.astype(int) + 1]
    return low + ends % 1 * (high - low)

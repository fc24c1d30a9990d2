"""What the compiled samplers share."""

from typing import Any

import numpy as np

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Floats

#: Feedback may amplify or damp a push on a node by at most this factor, R[j, j]. That keeps the
#: network, and the network with any one node set, away from losing its equilibrium.
MAX_FEEDBACK = 20.0
#: A total effect below this is what rounding left of a path that is gone.
NO_PATH = 1e-11


def writeable[T: tuple[Any, ...]](record: T) -> T:
    """Copy the arrays that a worker got read-only, for which every kernel would compile again."""
    own = (np.require(a, None, ["C", "W", "E"]) if hasattr(a, "flags") else a for a in record)
    return type(record)(*own)


@compiled(fastmath=True, _nrt=False)
def dot(short: Floats, vector: Floats) -> float:
    """Return the product of a vector with the start of another."""
    total = 0.0
    for k in range(len(short)):
        total += short[k] * vector[k]
    return total


@compiled(fastmath=True, _nrt=False)
def add_scaled(total: Floats, factor: float, vector: Floats) -> None:
    """Add ``factor * vector`` to ``total``; the vector may be the longer."""
    for k in range(len(total) if factor != 0 else 0):
        total[k] += factor * vector[k]


@compiled(_nrt=False)
def add_outer(matrix: Floats, left: Floats, right: Floats, factor: float) -> None:
    """Add a multiple of an outer product to a matrix. It is fast if ``left`` is mostly 0."""
    for a in range(len(matrix)):
        add_scaled(matrix[a], factor * left[a], right)


@compiled()
def combine(weights: Floats, matrix: Floats, start: int, stop: int) -> Floats:
    """Return ``weights @ matrix[:, start:stop]``, for weights that are mostly 0."""
    result = np.zeros((len(weights), stop - start))
    for a in range(len(weights)):
        for b in range(weights.shape[1]):
            if weights[a, b] != 0:
                add_scaled(result[a], weights[a, b], matrix[b, start:stop])
    return result

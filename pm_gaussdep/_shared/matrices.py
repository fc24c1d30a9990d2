"""Linear algebra on small matrices, for compiled code, where Numba's own is slow."""

import numpy as np

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Floats, Ints

#: Sums may be vectorised, while NaN and infinity keep their meaning.
OPTIONS: dict[str, object] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}


@compiled(**OPTIONS)
def invert(matrix: Floats, pivoting: np.bool_) -> tuple[int, float]:
    """Invert in place, by Gauss-Jordan; return the determinant's changes of sign, and its log.

    For a symmetric matrix without pivoting, those changes count the negative eigenvalues. They are
    -1 if it is singular. Unlike LAPACK through Numba, this costs nothing to call and never raises.
    """
    size, flips, log_det = len(matrix), 0, 0.0
    swaps, lead = np.empty(size, np.int64), np.empty(size)
    for k in range(size):
        best = k
        for i in range(k + 1, size if pivoting else 0):
            if abs(matrix[i, k]) > abs(matrix[best, k]):
                best = i
        swaps[k], pivot = best, matrix[best, k]
        if not 0 < abs(pivot) < np.inf:
            return -1, -np.inf
        flips += (pivot < 0) != (best != k)
        log_det += np.log(abs(pivot))
        matrix[best, k] = 1.0
        for j in range(size):
            lead[j] = matrix[best, j] / pivot
            matrix[best, j] = matrix[k, j]
            matrix[k, j] = lead[j]
        for i in range(size):
            factor = matrix[i, k]
            if i != k and factor != 0:
                matrix[i, k] = 0.0
                for j in range(size):
                    matrix[i, j] -= factor * lead[j]
    for k in range(size - 1, -1, -1):
        for i in range(size if swaps[k] != k else 0):
            matrix[i, k], matrix[i, swaps[k]] = matrix[i, swaps[k]], matrix[i, k]
    return flips, log_det


@compiled(**OPTIONS)
def block(matrix: Floats, kept: Ints) -> Floats:
    """Return some rows and the same columns. Numba is slow to compile its own indexing by lists."""
    found = np.empty((len(kept), len(kept)))
    for i in range(len(kept)):
        for j in range(len(kept)):
            found[i, j] = matrix[kept[i], kept[j]]
    return found


@compiled(_nrt=False, **OPTIONS)
def dot(short: Floats, vector: Floats) -> float:
    """Return the product of a vector with the start of another."""
    total = 0.0
    for k in range(len(short)):
        total += short[k] * vector[k]
    return total


@compiled(_nrt=False, **OPTIONS)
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

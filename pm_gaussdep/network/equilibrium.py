"""The determinant of ``I - W`` with some nodes held fixed, compiled for the likelihood.

It is a product over the loops that are left, so a network with none needs no inversion.
"""

import numpy as np

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Flags, Floats, Ints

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


@compiled(**OPTIONS)
def _ancestors(edges: Ints, fixed: Flags) -> Flags:
    """Mark, in a row for each node, the nodes from which edges into free nodes lead to it."""
    size, grown = len(fixed), True
    marked = np.zeros((size, size), np.bool_)
    while grown:
        grown = False
        for edge in edges[2]:
            parent, child = edges[0, edge], edges[1, edge]
            if parent < size and not fixed[child]:
                marked[child, parent], own, inherited = True, marked[child], marked[parent]
                for j in range(size):
                    grown |= inherited[j] > own[j]
                    own[j] |= inherited[j]
    return marked


@compiled(**OPTIONS)
def log_determinant(system: Floats, edges: Ints, fixed: Flags) -> tuple[float, Floats]:
    """Return the log determinant of ``I - W`` among the free nodes, and its gradient in that.

    The log is minus infinity if any one loop's determinant is not positive, since it runs away.
    """
    marked, total = _ancestors(edges, fixed), 0.0
    gradient = np.zeros(system.shape)
    for node in range(len(fixed)):
        if marked[node, node]:
            loop = np.nonzero(marked[node] & marked[:, node])[0]
            inverse = block(system, loop)
            flips, log_det = invert(inverse, np.bool_(True))
            total += -np.inf if flips % 2 else log_det
            for i in range(len(loop)):
                marked[loop[i], loop[i]] = False  # so that the loop is met only once
                for j in range(len(loop)):
                    gradient[loop[i], loop[j]] = inverse[j, i]
    return total, gradient

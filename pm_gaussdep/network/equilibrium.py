"""The equilibrium of a network with some nodes held fixed, compiled for the likelihood.

The system is ``I - W`` among the nodes. It is inverted once, and each set node then changes the
inverse by rank one. `moments` has the same mathematics for NumPy and PyTensor.
"""

import numpy as np

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Flags, Floats, Ints

#: Sums may be vectorised, while NaN and infinity keep their meaning.
OPTIONS: dict[str, object] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
#: An update loses precision, and the inverse is found afresh, once a node's effect on itself is
#: this many times larger or smaller than 1. That effect does not depend on the nodes' units.
_NEARLY_SINGULAR = 1e5


@compiled(**OPTIONS)
def invert(matrix: Floats, pivoting: np.bool_) -> tuple[float, float]:
    """Invert in place, by Gauss-Jordan; return the determinant's sign and the log of its size.

    Unlike LAPACK through Numba, this costs nothing to call and raises nothing when it fails.
    """
    size, sign, log_det = len(matrix), 1.0, 0.0
    swaps, lead = np.empty(size, np.int64), np.empty(size)
    for k in range(size):
        best = k
        for i in range(k + 1, size if pivoting else 0):
            if abs(matrix[i, k]) > abs(matrix[best, k]):
                best = i
        swaps[k], pivot = best, matrix[best, k]
        if not 0 < abs(pivot) < np.inf:
            return 0.0, -np.inf
        if (pivot < 0) != (best != k):
            sign = -sign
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
    return sign, log_det


@compiled(**OPTIONS)
def _components(edges: Ints, fixed: Flags) -> Ints:
    """Label the free nodes by strongly connected component, as Tarjan does; set nodes get -1."""
    size = len(fixed)
    work = np.zeros((7, size), np.int64)
    label, index, low, stack = work[0], work[1], work[2], work[3]
    path, cursor, end = work[4], work[5], work[6]
    for at in range(edges.shape[1]):  # the edges into one node are together in this order
        child = edges[1, edges[2, at]]
        if end[child] == 0:
            cursor[child] = at
        end[child] = at + 1
    for node in range(size):
        label[node] = -1
    count = top = 0
    for root in range(size):
        path[0], depth = root, -1 if index[root] or fixed[root] else 0
        while depth >= 0:
            node = path[depth]
            if index[node] == 0:
                count, top = count + 1, top + 1
                index[node], low[node], stack[top - 1] = count, count, node
            if cursor[node] == end[node]:
                while low[node] == index[node] and label[node] < 0:
                    top -= 1
                    label[stack[top]] = node
                depth -= 1
                continue
            parent = edges[0, edges[2, cursor[node]]]
            if parent < size and not fixed[parent] and label[parent] < 0:
                if index[parent] == 0:
                    depth += 1
                    path[depth] = parent
                    continue
                low[node] = min(low[node], low[parent])
            cursor[node] += 1
    return label


@compiled(**OPTIONS)
def _smaller_loops_settle(system: Floats, edges: Ints, fixed: Flags) -> bool:
    """Tell whether every loop but the largest has a positive determinant."""
    label, size = _components(edges, fixed), len(fixed)
    counts, members, largest = np.zeros(size, np.int64), np.empty(size, np.int64), 0
    for node in range(size):
        if label[node] >= 0:
            counts[label[node]] += 1
            if counts[label[node]] > counts[largest]:
                largest = label[node]
    for loop in range(size):
        if counts[loop] < 2 or loop == largest:
            continue
        found = 0
        for node in range(size):
            if label[node] == loop:
                members[found] = node
                found += 1
        block = np.empty((found, found))
        for i in range(found):
            for j in range(found):
                block[i, j] = system[members[i], members[j]]
        if invert(block, np.bool_(True))[0] <= 0:
            return False
    return True


@compiled(**OPTIONS)
def prepare(weights: Floats, edges: Ints, size: int) -> tuple[Floats, Floats, float, float]:
    """Return the system, its inverse, and its determinant's sign (0 if in doubt) and log."""
    system = np.zeros((size, size))
    for node in range(size):
        system[node, node] = 1.0
    for edge in range(len(weights)):
        if edges[0, edge] < size:
            system[edges[0, edge], edges[1, edge]] = -weights[edge]
    inverse = system.copy()
    sign, log_det = invert(inverse, np.bool_(True))
    for node in range(size):
        if not abs(inverse[node, node]) < _NEARLY_SINGULAR:
            sign = 0.0
    return system, inverse, sign, log_det


@compiled(**OPTIONS)
def hold(
    prepared: tuple[Floats, Floats, float, float], edges: Ints, fixed: Flags
) -> tuple[Floats, float]:
    """Return the inverse of the system among the free nodes, and the log of its determinant.

    The log is minus infinity if there is no equilibrium. Entries for set nodes mean nothing.
    """
    system, inverse, sign, log_det = prepared
    size, effects = len(fixed), inverse.copy()
    for k in range(size):
        if fixed[k] and sign != 0:
            pivot = effects[k, k]
            if not 1 / _NEARLY_SINGULAR < abs(pivot) < _NEARLY_SINGULAR:
                sign = 0.0
            sign, log_det = sign if pivot > 0 else -sign, log_det + np.log(abs(pivot))
            lead = effects[k].copy()
            for i in range(size):
                factor = effects[i, k] / pivot
                if factor != 0:
                    for j in range(size):
                        effects[i, j] -= factor * lead[j]
    if sign == 0:
        for i in range(size):
            for j in range(size):
                effects[i, j] = 1.0 * (i == j) if fixed[i] or fixed[j] else system[i, j]
        sign, log_det = invert(effects, np.bool_(True))
    return effects, log_det if sign > 0 and _smaller_loops_settle(system, edges, fixed) else -np.inf

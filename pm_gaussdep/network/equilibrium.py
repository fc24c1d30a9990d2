"""The determinant of ``I - W`` with some nodes held fixed, compiled for the likelihood.

It is a product over the loops that are left, so a network with none needs no inversion.
"""

import numpy as np

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.matrices import OPTIONS, block, invert
from pm_gaussdep._shared.types import Flags, Floats, Ints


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

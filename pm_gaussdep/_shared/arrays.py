"""One spelling for NumPy and PyTensor, so that a formula is written once for both."""

import sys
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType

import numpy as np

from pm_gaussdep._shared.types import Array


@dataclass(frozen=True)
class Backend:
    """Array functions; the linear algebra takes leading batch dimensions.

    ``xp`` is ``numpy`` or ``pytensor.tensor``, for the many functions that they spell alike.
    """

    xp: ModuleType

    def asarray(self, value: Array) -> Array:
        """Return an array, or a tensor, of float64."""
        if self.xp is np:
            return np.asarray(value, dtype=float)
        return self.xp.as_tensor_variable(value).astype("float64")

    def cholesky(self, matrices: Array) -> Array:
        """Return the lower Cholesky factors."""
        return self.xp.linalg.cholesky(matrices)

    def solve(self, matrices: Array, right: Array) -> Array:
        """Solve for right sides that are matrices too."""
        return self.xp.linalg.solve(matrices, right)

    def solve_lower(self, factors: Array, right: Array) -> Array:
        """Do the same for lower triangular matrices."""
        if self.xp is np:  # SciPy's triangular solver loops over a batch in Python
            return np.linalg.solve(factors, right)
        return self.xp.linalg.solve_triangular(factors, right, lower=True, b_ndim=2)

    def diagonal(self, matrices: Array) -> Array:
        """Return the diagonal of each matrix."""
        return self.xp.diagonal(matrices, axis1=-2, axis2=-1)

    def scatter(self, values: Array, rows: Array, columns: Array, size: int) -> Array:
        """Return square matrices that hold the last axis of ``values`` in the given cells."""
        if is_tensor(values) and values.ndim == 1:  # this form compiles several seconds faster
            blank = self.asarray(np.zeros(size * size))
            return blank[rows * size + columns].inc(values).reshape((size, size))
        matrices = self.xp.zeros((*tuple(values.shape)[:-1], size, size))
        if is_tensor(matrices):
            return matrices[..., rows, columns].set(values)
        matrices[..., rows, columns] = values
        return matrices


def is_tensor(value: object) -> bool:
    """Tell whether ``value`` is symbolic, without importing PyTensor to find out."""
    graph = sys.modules.get("pytensor.graph.basic")
    return graph is not None and isinstance(value, graph.Variable)


def backend(*values: object) -> Backend:
    """Return the PyTensor backend if any value is a tensor, and otherwise NumPy's."""
    return Backend(import_module("pytensor.tensor") if any(map(is_tensor, values)) else np)

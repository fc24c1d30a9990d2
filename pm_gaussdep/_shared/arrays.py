"""One spelling for NumPy and PyTensor, so that a formula is written once for both."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from types import ModuleType

import numpy as np

from pm_gaussdep._shared.types import Array


@dataclass(frozen=True)
class Backend:
    """Array functions; the linear algebra takes leading batch dimensions.

    ``xp`` is ``numpy`` or ``pytensor.tensor``, for the many functions that they spell alike.
    """

    xp: ModuleType
    asarray: Callable[[Array], Array]
    cholesky: Callable[[Array], Array]
    solve: Callable[[Array, Array], Array]
    solve_lower: Callable[[Array, Array], Array]
    eigvalsh: Callable[[Array], Array]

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
    return _tensors() if any(is_tensor(value) for value in values) else _NUMBERS


_NUMBERS = Backend(
    xp=np,
    asarray=lambda value: np.asarray(value, dtype=float),
    cholesky=np.linalg.cholesky,
    solve=np.linalg.solve,
    solve_lower=np.linalg.solve,  # SciPy's triangular solver loops over a batch in Python
    eigvalsh=np.linalg.eigvalsh,
)


@cache
def _tensors() -> Backend:
    import pytensor.tensor as pt

    def eigvalsh(matrices: Array) -> Array:
        return pt.vectorize(lambda one: pt.linalg.eigh(one)[0], "(m,m)->(m)")(matrices)

    return Backend(
        xp=pt,
        asarray=lambda value: pt.as_tensor_variable(value).astype("float64"),
        cholesky=pt.linalg.cholesky,
        solve=lambda a, b: pt.linalg.solve(a, b, b_ndim=2),
        solve_lower=lambda a, b: pt.linalg.solve_triangular(a, b, lower=True, b_ndim=2),
        eigvalsh=eigvalsh,
    )

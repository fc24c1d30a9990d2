"""Running a compiled kernel on numbers or on tensors."""

from collections.abc import Callable

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.compiling import RowKernel, call_kernel
from pm_gaussdep._shared.types import Array


def run_kernel(kernel: RowKernel, width: int, *arrays: Array) -> Array:
    """Run a kernel now, or in a graph if any array is a tensor. It gives ``width`` values a row."""
    if any(is_tensor(array) for array in arrays):
        from pm_gaussdep._shared.model.ops import KernelOp

        return KernelOp(kernel, width)(*arrays)
    return call_kernel(kernel, *arrays)


def with_shortcut(value: Array, kernel: Callable[..., Array], *arrays: Array) -> Array:
    """Return the tensor ``value``, which Numba will get by compiling ``kernel(*arrays)``."""
    from pm_gaussdep._shared.model.shortcuts import Shortcut

    return Shortcut(kernel)(value, *arrays)

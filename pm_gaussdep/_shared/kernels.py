"""Running a compiled kernel, or a formula, on numbers or as one node of a graph."""

from collections.abc import Callable
from functools import partial
from importlib import import_module

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.compiling import RowKernel, call_kernel
from pm_gaussdep._shared.types import Array, Floats


def run_kernel(kernel: RowKernel, width: int, *arrays: Array) -> Array:
    """Run a kernel now, or in a graph if any array is a tensor. It gives ``width`` values a row."""
    if not any(map(is_tensor, arrays)):
        return call_kernel(kernel, *arrays)
    from pm_gaussdep._shared.model.ops import KernelOp

    by_name = partial(_call_by_name, kernel.__module__, kernel.__name__)
    return KernelOp(by_name, (None, int(width)))(*arrays)


def _call_by_name(module: str, name: str, *arrays: Array) -> Floats:
    """Find a kernel by its name, so that a pickled Op still uses Numba's disk cache."""
    return call_kernel(getattr(import_module(module), name), *arrays)


def run_formula(formula: Callable[..., Array], *arrays: Array) -> Array:
    """Return ``formula(*arrays)``, for a formula that takes numbers or tensors of floats.

    A graph gets one node, which is quick to compile, if the result's shape is known. The formula
    must be a module's function, or a ``functools.partial`` of one.
    """
    value = formula(*arrays)
    if not is_tensor(value) or None in value.type.shape:
        return value
    from pm_gaussdep._shared.model.ops import FormulaOp

    return FormulaOp(formula, value.type.shape)(*arrays)

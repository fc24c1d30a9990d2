"""Running a compiled kernel, or a formula, on numbers or as one node of a graph."""

from collections.abc import Callable
from functools import partial
from importlib import import_module

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.compiling import RowKernel, call_kernel
from pm_gaussdep._shared.types import Array, Floats


def run_function(function: Callable[..., Floats], shape: tuple[int, ...], *arrays: Array) -> Array:
    """Call a function now, or in a graph if any array is a tensor.

    It gives an array of this ``shape`` for each row of the first, and can be pickled.
    """
    if not any(map(is_tensor, arrays)):
        return function(*arrays)
    from pm_gaussdep._shared.model.ops import KernelOp

    return KernelOp(function, (None, *map(int, shape)))(*arrays)


def run_kernel(kernel: RowKernel, width: int, *arrays: Array) -> Array:
    """Do as `run_function` for a compiled kernel, which gives ``width`` values a row."""
    by_name = partial(_call_by_name, kernel.__module__, kernel.__name__)
    return run_function(by_name, (width,), *arrays)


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

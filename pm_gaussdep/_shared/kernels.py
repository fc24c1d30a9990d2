"""Running a function, or a formula, on numbers or as one node of a graph."""

from collections.abc import Callable

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.types import Array, Floats


def run_function(function: Callable[..., Floats], shape: tuple[int, ...], *arrays: Array) -> Array:
    """Call a function now, or in a graph if any array is a tensor.

    It gives an array of this ``shape`` for each row of the first, and can be pickled.
    """
    if not any(map(is_tensor, arrays)):
        return function(*arrays)
    from pm_gaussdep._shared.model.ops import KernelOp

    return KernelOp(function, (None, *map(int, shape)))(*arrays)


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

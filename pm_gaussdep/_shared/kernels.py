"""Running a compiled kernel on numbers or on tensors."""

from collections.abc import Callable

from pm_gaussdep._shared.types import Array


def with_shortcut(value: Array, kernel: Callable[..., Array], *arrays: Array) -> Array:
    """Return the tensor ``value``, which Numba will get by compiling ``kernel(*arrays)``."""
    from pm_gaussdep._shared.model.shortcuts import Shortcut

    return Shortcut(kernel)(value, *arrays)

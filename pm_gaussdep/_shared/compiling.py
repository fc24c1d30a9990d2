"""Compiling kernels with Numba, under cache keys that follow all of their code."""

import ast
import zlib
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable


@cache
def checksum(module: str) -> int:
    """Return a number that changes with a module's source, or that of a sibling that it imports."""
    spec = find_spec(module)
    assert spec
    source = Path(str(spec.origin)).read_bytes()
    total, package = zlib.crc32(source), module.partition(".")[0]
    for line in ast.parse(source).body:
        if isinstance(line, ast.ImportFrom) and str(line.module).startswith(package):
            names = [str(line.module)]
            if (parent := find_spec(names[0])) and parent.submodule_search_locations:
                names = [f"{line.module}.{alias.name}" for alias in line.names]
            for name in filter(find_spec, names):  # a package also holds plain values
                total = zlib.crc32(checksum(name).to_bytes(4), total)
    return total


def compiled[F: Callable[..., object]](**options: object) -> Callable[[F], F]:
    """Return ``numba.njit`` with a disk cache that also watches the modules a kernel draws on.

    Numba itself watches only the kernel's own file, and names the cache after the function.
    """

    def decorate(function: F) -> F:
        function.__qualname__ += f"_{checksum(function.__module__):08x}"
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # Numba found no folder that it may write to
            return numba.njit(**options)(function)

    return decorate


def subroutine[F: Callable[..., object]](function: F) -> F:
    """Let kernels call a function. It stays plain Python, and no wrapper is compiled for it."""
    return register_jitable(error_model="numpy", no_cfunc_wrapper=True)(function)


def writeable[T: tuple[Any, ...]](record: T) -> T:
    """Copy the arrays that a worker got read-only, for which every kernel would compile again."""
    own = (np.require(a, None, ["C", "W", "E"]) if hasattr(a, "flags") else a for a in record)
    return type(record)(*own)

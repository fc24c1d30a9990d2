"""The one way to give an Op to Numba and JAX, and an Op for any compiled kernel."""

from collections.abc import Callable, Sequence
from importlib import import_module

import numpy as np
import pytensor.tensor as pt
from numba import objmode
from pytensor.compile import optdb
from pytensor.graph import Apply, FunctionGraph, Op
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.link.numba.dispatch.basic import (
    numba_njit,
    register_funcify_and_cache_key,
    register_funcify_default_op_cache_key,
)
from pytensor.tensor.blockwise import Blockwise

from pm_gaussdep._shared.compiling import RowKernel, call_kernel, checksum
from pm_gaussdep._shared.types import Array, Floats, Tensor

type Implementation[O] = Callable[[O, Apply], Callable[..., Array]]


def register_op[O: Op](
    kind: type[O], *, numba: Implementation[O], jax: Implementation[O], cached: bool = True
) -> None:
    """Register the functions that implement an Op, each made from the Op and its node.

    PyTensor's cache ignores code, so the key holds a checksum of the module of ``numba`` and of
    the modules that it imports. Code from anywhere else needs its checksum in the Op's props. A
    function that holds Python objects cannot be ``cached``.
    """

    def for_numba(op: O, node: Apply, **_: object) -> tuple[Callable[..., Array], int | None]:
        return numba_njit(numba(op, node)), checksum(numba.__module__) if cached else None

    register = register_funcify_default_op_cache_key if cached else register_funcify_and_cache_key
    register(kind)(for_numba)

    # JAX is slow to import and has no hook of its own, so this waits for a graph that needs it.
    @node_rewriter([kind, Blockwise])
    def for_jax(fgraph: FunctionGraph, node: Apply) -> None:
        from pytensor.link.jax.dispatch import jax_funcify

        jax_funcify.register(kind, lambda op, node=None, **_: jax(op, node))

    optdb.register(f"gaussdep_{kind.__name__}_for_jax", dfs_rewriter(for_jax), "jax", position=100)


class KernelOp(Op):
    """Calls a kernel, which maps each row of its first input to ``width`` values.

    The graph has one node whatever the size of the problem. There is no gradient.
    """

    __props__ = ("module", "function", "version", "width")

    def __init__(self, kernel: RowKernel, width: int) -> None:
        self.module, self.function = kernel.__module__, kernel.__name__
        self.version, self.width = checksum(self.module), int(width)

    @property
    def kernel(self) -> RowKernel:
        """The kernel, found by name so that a pickled Op still uses Numba's disk cache."""
        return getattr(import_module(self.module), self.function)

    def make_node(self, *inputs: Array) -> Apply:
        """Wrap the inputs as tensors."""
        tensors = [pt.as_tensor_variable(array) for array in inputs]
        shape = (tensors[0].type.shape[0], self.width)
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape)])

    def infer_shape(self, node: Apply, shapes: Sequence[Sequence[Tensor]]) -> list[Array]:
        """Give the shape without running the kernel."""
        return [(shapes[0][0], self.width)]

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array]]) -> None:
        """Run the kernel from Python."""
        outputs[0][0] = call_kernel(self.kernel, *inputs)


def _numba_kernel(op: KernelOp, node: Apply) -> Callable[..., Floats]:
    # Calling through Python costs microseconds. Linked into a graph, a kernel would be optimised
    # afresh, for seconds, with each of the functions that PyTensor wraps around it.
    def on_host(arrays: tuple[Array, ...]) -> Floats:
        return np.ascontiguousarray(call_kernel(op.kernel, *arrays), float)

    def call(*arrays: Array) -> Floats:
        with objmode(result="float64[:, ::1]"):
            result = on_host(arrays)
        return result

    return call


def _jax_kernel(op: KernelOp, node: Apply) -> Callable[..., Array]:
    import jax

    def on_host(*arrays: Array) -> Floats:
        return call_kernel(op.kernel, *arrays)

    def call(*arrays: Array) -> Array:
        result = jax.ShapeDtypeStruct((arrays[0].shape[0], op.width), np.float64)
        return jax.pure_callback(on_host, result, *arrays, vmap_method="sequential")

    return call


register_op(KernelOp, numba=_numba_kernel, jax=_jax_kernel)

"""A graph whose value Numba gets from a small kernel, which is much quicker to compile."""

from collections.abc import Callable, Sequence
from importlib import import_module

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply, FunctionGraph, Op
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from pm_gaussdep._shared.compiling import checksum
from pm_gaussdep._shared.types import Array, Tensor


class _HasKernel(Op):
    """Holds the name of a plain function that Numba can compile, and its code's checksum."""

    __props__: tuple[str, ...] = ("module", "function", "version")

    def __init__(self, kernel: Callable[..., Array]) -> None:
        self.module, self.function = kernel.__module__, kernel.__name__
        self.version = checksum(self.module)

    @property
    def kernel(self) -> Callable[..., Array]:
        return getattr(import_module(self.module), self.function)


class Shortcut(_HasKernel):
    """Stands for its first input, which the kernel computes from the others.

    Only the value under Numba comes from the kernel. Gradients, batches and other backends use the
    graph of the first input.
    """

    view_map = {0: [0]}  # noqa: RUF012

    def make_node(self, value: Tensor, *arrays: Array) -> Apply:
        """Give the output the type of the value."""
        return Apply(self, [value, *map(pt.as_tensor_variable, arrays)], [value.type()])

    def infer_shape(self, node: Apply, shapes: Sequence[Array]) -> list[Array]:
        """Give the shape of the value."""
        return [shapes[0]]

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array]]) -> None:
        """Pass the value through."""
        outputs[0][0] = inputs[0]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Leave out the kernel's arguments."""
        return [[at == 0] for at in range(len(node.inputs))]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: object, cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        """Differentiate the value's own graph."""
        return [cotangents[0], *(disconnected_type() for _ in inputs[1:])]

    def pushforward(self, inputs: object, outputs: object, tangents: Sequence[Tensor]) -> Array:
        """Differentiate the value's own graph."""
        return [tangents[0]]


class _Call(_HasKernel):
    """Calls the kernel. It takes the place of a `Shortcut` when Numba compiles a graph."""

    __props__ = (*_HasKernel.__props__, "shape")

    def __init__(self, kernel: Callable[..., Array], shape: tuple[int | None, ...]) -> None:
        super().__init__(kernel)
        self.shape = shape

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=self.shape)])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array]]) -> None:
        with np.errstate(all="ignore"):
            outputs[0][0] = self.kernel(*inputs)


@register_funcify_default_op_cache_key(_Call)
def _for_numba(op: _Call, node: Apply, **_: object) -> Callable[..., Array]:
    # Reordered arithmetic would turn exact zeros into rounding errors of either sign.
    return numba_njit(op.kernel, fastmath=False, error_model="numpy")


@_vectorize_node.register(Shortcut)
def _for_batches(op: Shortcut, node: Apply, value: Tensor, *arrays: Tensor) -> list[Tensor]:
    return [value]


@node_rewriter([Shortcut])
def _use_kernel(fgraph: FunctionGraph, node: Apply) -> list[Tensor]:
    value, *arrays = node.inputs
    return [_Call(node.op.kernel, value.type.shape)(*arrays).astype(value.dtype)]


@node_rewriter([Shortcut])
def _use_graph(fgraph: FunctionGraph, node: Apply) -> list[Tensor]:
    return node.inputs[:1]


# These come before the other rewrites, so that no time goes on the branch that is dropped.
optdb.register("gaussdep_use_kernel", dfs_rewriter(_use_kernel), "numba", position=0.1)
optdb.register(
    "gaussdep_use_graph", dfs_rewriter(_use_graph), "fast_run", "fast_compile", "jax", position=0.2
)

"""PyTensor operations: the compiled kernels, and a density whose sum has a shortcut."""

import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import disconnected_type
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize, register_specialize

from pm_gaussdep._shared.types import Array
from pm_gaussdep.network.core import information as kernels


class KernelOp(Op):
    """Calls a function in `kernels`, which maps each row of its first input to ``width`` values.

    The graph has one node whatever the size of the network. There is no gradient.
    """

    __props__ = ("kernel", "width")

    def __init__(self, kernel: str, width: int) -> None:
        self.kernel, self.width = kernel, int(width)

    def make_node(self, *inputs: Any) -> Apply:
        """Wrap the inputs as tensors."""
        tensors = [pt.as_tensor_variable(array) for array in inputs]
        shape = (tensors[0].type.shape[0], self.width)
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape)])

    def infer_shape(self, node: Apply, shapes: Any) -> list[tuple[Any, ...]]:
        """Give the shape without running the kernel."""
        return [(shapes[0][0], self.width)]

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Run the kernel from Python."""
        outputs[0][0] = kernels.call(self.kernel, *inputs)


@register_funcify_default_op_cache_key(KernelOp)
def _numba_kernel(op: KernelOp, node: Apply, **_: Any) -> tuple[Callable[..., Any], int]:
    kernel = getattr(kernels, op.kernel)
    # Copies are contiguous and writable, so the kernel's one cached compilation serves.
    names = [f"x{position}" for position in range(len(node.inputs))]
    scope = {"kernel": kernel}
    copies = ", ".join(f"{name}.copy()" for name in names)
    exec(f"def call({', '.join(names)}): return kernel(({copies}))", scope)
    # PyTensor's cache does not look at the kernel's code, so its checksum is the version.
    return numba_njit(scope["call"]), zlib.crc32(Path(kernels.__file__).read_bytes())


class RowsAndTotal(Op):
    """Stands for its first input, a density by row, whose sum is its second, cheaper, input.

    Samplers canonicalise the summed density before they differentiate it, and so get the total.
    ``pm.compute_log_likelihood`` does not sum, and gets the rows.
    """

    __props__ = ()
    view_map = {0: [0]}  # noqa: RUF012

    def make_node(self, rows: Array, total: Array) -> Apply:
        """Give the output the type of the rows."""
        return Apply(self, [rows, total], [rows.type()])

    def infer_shape(self, node: Apply, shapes: Any) -> list[Any]:
        """Give the shape of the rows."""
        return [shapes[0]]

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Pass the rows through."""
        outputs[0][0] = inputs[0]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Connect the output to the rows alone."""
        return [[True], [False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Differentiate through the rows."""
        return [cotangents[0], disconnected_type()]


@register_canonicalize
@node_rewriter([Sum])
def gaussdep_use_total(fgraph: Any, node: Apply) -> list[Array] | None:
    """Replace the sum of the rows by their total."""
    source = node.inputs[0].owner
    if source and isinstance(source.op, RowsAndTotal) and node.outputs[0].ndim == 0:
        return [source.inputs[1]]
    return None


@register_specialize("fast_compile")
@node_rewriter([RowsAndTotal])
def gaussdep_use_rows(fgraph: Any, node: Apply) -> list[Array]:
    """Drop the total where it is the rows that are wanted."""
    return [node.inputs[0]]


def _jax_kernel(op: KernelOp, **_: Any) -> Callable[..., Any]:
    import jax

    def on_host(*arrays: Any) -> Any:
        return kernels.call(op.kernel, *arrays)

    def call(*arrays: Any) -> Any:
        result = jax.ShapeDtypeStruct((arrays[0].shape[0], op.width), np.float64)
        return jax.pure_callback(on_host, result, *arrays, vmap_method="sequential")

    return call


@node_rewriter([KernelOp])
def _register_with_jax(fgraph: Any, node: Apply) -> None:
    """Register the kernels when a graph is first compiled for JAX, which is slow to import."""
    from pytensor.link.jax.dispatch import jax_funcify

    jax_funcify.register(KernelOp, _jax_kernel)


optdb.register("gaussdep_kernels_for_jax", dfs_rewriter(_register_with_jax), "jax", position=100)

"""PyTensor operations: a density by row whose sum has a shortcut, and the compiled density."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph import Apply, FunctionGraph, Op
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.scalar import Second
from pytensor.tensor.basic import get_underlying_scalar_constant_value
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize, register_specialize

from pm_gaussdep._shared.model.ops import host_call, register_op
from pm_gaussdep._shared.types import Array, Tensor
from pm_gaussdep.network.likelihood import AXES, DTYPES, density, density_kernel


class RowsAndTotal(Op):
    """Stands for its first input, a density by row, whose sum is its second, cheaper, input.

    Samplers canonicalise the summed density before they differentiate it, and so get the total.
    ``pm.compute_log_likelihood`` does not sum, and gets the rows. Any axes of the total are
    the leading axes of the rows, as when Pathfinder evaluates many points at once.
    """

    __props__ = ()
    view_map = {0: [0]}  # noqa: RUF012

    def make_node(self, rows: Array, total: Array) -> Apply:
        """Give the output the type of the rows."""
        return Apply(self, [rows, total], [rows.type()])

    def infer_shape(self, node: Apply, shapes: Sequence[Array]) -> list[Array]:
        """Give the shape of the rows."""
        return [shapes[0]]

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array]]) -> None:
        """Pass the rows through."""
        outputs[0][0] = inputs[0]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: object, cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        """Differentiate through the total if every row has the same weight, as in ``pm.fit``."""
        rows, total = inputs
        if (weight := _spread_scalar(cotangents[0])) is not None:
            return [pt.zeros_like(rows, opt=True), pt.full_like(total, weight)]
        return [cotangents[0], pt.zeros_like(total, opt=True)]


def _spread_scalar(cotangent: Tensor) -> Tensor | None:
    """Return the scalar that the gradient of a sum has copied to every row, if that is all."""
    node = cotangent.owner
    if node and isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, Second):
        return node.inputs[1].squeeze() if all(node.inputs[1].type.broadcastable) else None
    return None


@_vectorize_node.register(RowsAndTotal)
def _vectorize(op: RowsAndTotal, node: Apply, rows: Tensor, total: Tensor) -> list[Tensor]:
    batch = rows.ndim - node.inputs[0].ndim + node.inputs[1].ndim
    return [op(rows, total) if total.broadcastable == rows.broadcastable[:batch] else rows]


@register_canonicalize
@node_rewriter([Sum])
def gaussdep_use_total(fgraph: FunctionGraph, node: Apply) -> list[Array] | None:
    """Replace the sum of the rows by their total."""
    source = node.inputs[0].owner
    if not (source and isinstance(source.op, RowsAndTotal)):
        return None
    (rows, total), [result] = source.inputs, node.outputs
    if result.ndim == 0:
        return [(total.sum() if total.ndim else total).astype(result.dtype)]
    if node.op.axis == tuple(range(total.ndim, rows.ndim)):
        return [total.astype(result.dtype)]
    return None


@register_specialize("fast_compile")
@node_rewriter([RowsAndTotal])
def gaussdep_use_rows(fgraph: FunctionGraph, node: Apply) -> list[Array]:
    """Drop the total where it is the rows that are wanted."""
    return [node.inputs[0]]


#: The kernel has a gradient in this many of its first arguments.
_SMOOTH = 3


class NetworkDensity(Op):
    """Gives each row's log-density or, if ``summed``, their total and then its gradients.

    The inputs are those of the kernel in `network.likelihood`. There are no second derivatives.
    """

    __props__ = ("summed",)

    def __init__(self, summed: bool) -> None:
        self.summed = summed
        self.gufunc_signature = AXES + ("->(),(r,c),(r,p),(g,t)" if summed else "->(r)")

    def make_node(self, *inputs: Array) -> Apply:
        """Give the inputs the kernel's types."""
        typed = zip(inputs, DTYPES, strict=True)
        tensors = [pt.as_tensor_variable(array).astype(dtype) for array, dtype in typed]
        shapes = self.infer_shape(None, [tensor.type.shape for tensor in tensors])
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def infer_shape(self, node: Apply | None, shapes: Sequence[Array]) -> list[Array]:
        """Give the shapes without running the kernel."""
        return [(), *shapes[:_SMOOTH]] if self.summed else [tuple(shapes[0])[:1]]

    def evaluate(self, *arrays: Array) -> list[Array]:
        """Return the outputs for numbers."""
        rows, total, *gradients = density(*arrays)
        return [total.reshape(()), *gradients] if self.summed else [rows]

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array]]) -> None:
        """Run the kernel from Python."""
        for storage, result in zip(outputs, self.evaluate(*inputs), strict=True):
            storage[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Leave out the counts, the patterns and the summaries."""
        return [[at < _SMOOTH] * len(node.outputs) for at in range(len(node.inputs))]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        """Scale the total's gradients, or take those of a total with the cotangent as counts."""
        smooth, (cotangent, *others) = inputs[:_SMOOTH], cotangents
        if not all(isinstance(other.type, DisconnectedType) for other in others):
            found = [grad_not_implemented(self, at, given) for at, given in enumerate(smooth)]
        elif self.summed:
            found = [cotangent * gradient for gradient in outputs[1:]]
        elif get_underlying_scalar_constant_value(cotangent, raise_not_constant=False) == 0:
            found = [given.zeros_like() for given in smooth]
        else:
            found = NetworkDensity(True)(*smooth, cotangent, *inputs[_SMOOTH + 1 :])[1:]
        return [*found, *(disconnected_type() for _ in inputs[_SMOOTH:])]


def _for_numba(op: NetworkDensity, node: Apply) -> Callable[..., Array]:
    import numba

    kernel, whole = density_kernel(), np.ascontiguousarray

    @numba.njit
    def run(a: tuple[Array, ...]) -> tuple[Array, ...]:
        return kernel(
            *(whole(a[0]), whole(a[1]), whole(a[2]), whole(a[3]), whole(a[4]), whole(a[5])),
            *(whole(a[6]), whole(a[7]), whole(a[8]), whole(a[9]), whole(a[10]), whole(a[11])),
            *(whole(a[12]), whole(a[13]), whole(a[14])),
        )

    def rows(*arrays: Array) -> Array:
        return run(arrays)[0]

    def total(*arrays: Array) -> Array:
        found = run(arrays)
        return np.asarray(found[1][0]), found[2], found[3], found[4]

    return total if op.summed else rows


def _for_jax(op: NetworkDensity, node: Apply) -> Callable[..., Array]:
    import jax

    def on_host(which: NetworkDensity, *arrays: Array) -> Array:
        shapes = which.infer_shape(None, [array.shape for array in arrays])
        results = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
        return host_call(which.evaluate, results, *arrays)

    def forward(*arrays: Array) -> tuple[Array, Array]:
        found = on_host(op, *arrays)
        return (tuple(found), found[1:]) if op.summed else (found[0], arrays)

    def backward(kept: Array, cotangent: Array) -> tuple[Array, ...]:
        if op.summed:
            found = [cotangent[0] * gradient for gradient in kept]
        else:
            counted = (*kept[:_SMOOTH], cotangent, *kept[_SMOOTH + 1 :])
            found = on_host(NetworkDensity(True), *counted)[1:]
        return (*found, *[None] * (len(DTYPES) - _SMOOTH))

    call: Any = jax.custom_vjp(lambda *arrays: forward(*arrays)[0])
    call.defvjp(forward, backward)
    return lambda *arrays: call(*map(jax.numpy.asarray, arrays))


register_op(NetworkDensity, numba=_for_numba, jax=_for_jax)

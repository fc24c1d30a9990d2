"""The compiled log-density of a network as PyTensor operations, with their gradients."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.tensor.basic import get_underlying_scalar_constant_value

from pm_gaussdep._shared.model.ops import register_op
from pm_gaussdep._shared.types import Array, Tensor
from pm_gaussdep.network.core.density import ARGUMENTS, density, density_kernel

#: The kernel has a gradient in this many of its first arguments.
_SMOOTH = 5
_INPUTS = "(r,c),(r,p),(e),(p),(p),(r),(r,p),(m,c),(s),(c,c),(k,e)"


class NetworkDensity(Op):
    """Gives each row's log-density or, if ``summed``, their total and then its gradients.

    The inputs are those of the kernel in `core.density`. There are no second derivatives.
    """

    __props__ = ("summed",)

    def __init__(self, summed: bool) -> None:
        self.summed = summed
        self.gufunc_signature = f"{_INPUTS}->{'(),(r,c),(r,p),(e),(p),(p)' if summed else '(r)'}"

    def make_node(self, *inputs: Array) -> Apply:
        """Give the inputs the kernel's types."""
        typed = zip(inputs, ARGUMENTS.values(), strict=True)
        tensors = [pt.as_tensor_variable(array).astype(dtype) for array, (dtype, _) in typed]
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
            *(whole(a[6]), whole(a[7]), whole(a[8]), whole(a[9]), whole(a[10])),
        )

    def rows(*arrays: Array) -> Array:
        return run(arrays)[0]

    def total(*arrays: Array) -> Array:
        found = run(arrays)
        return np.asarray(found[1][0]), found[2], found[3], found[4], found[5], found[6]

    return total if op.summed else rows


def _for_jax(op: NetworkDensity, node: Apply) -> Callable[..., Array]:
    import jax

    def on_host(which: NetworkDensity, *arrays: Array) -> Array:
        shapes = which.infer_shape(None, [array.shape for array in arrays])
        results = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
        return jax.pure_callback(which.evaluate, results, *arrays, vmap_method="sequential")

    def forward(*arrays: Array) -> tuple[Array, Array]:
        found = on_host(op, *arrays)
        return (tuple(found), found[1:]) if op.summed else (found[0], arrays)

    def backward(kept: Array, cotangent: Array) -> tuple[Array, ...]:
        if op.summed:
            found = [cotangent[0] * gradient for gradient in kept]
        else:
            found = on_host(NetworkDensity(True), *kept[:_SMOOTH], cotangent, *kept[_SMOOTH + 1 :])[
                1:
            ]
        return (*found, *[None] * (len(ARGUMENTS) - _SMOOTH))

    call: Any = jax.custom_vjp(lambda *arrays: forward(*arrays)[0])
    call.defvjp(forward, backward)
    return lambda *arrays: call(*map(jax.numpy.asarray, arrays))


register_op(NetworkDensity, numba=_for_numba, jax=_for_jax)

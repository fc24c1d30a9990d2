"""The one way to give an Op to Numba and JAX, and Ops that call NumPy code."""

from collections.abc import Callable, Sequence

import joblib
import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph import Apply, FunctionGraph, Op
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.link.numba.dispatch.basic import (
    numba_njit,
    register_funcify_and_cache_key,
    register_funcify_default_op_cache_key,
)
from pytensor.tensor.blockwise import Blockwise

from pm_gaussdep._shared.compiling import checksum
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


def host_call(function: Callable[..., Array], results: Array, *arrays: Array) -> Array:
    """Call NumPy code from JAX, in float64 even where JAX itself has only float32.

    ``results`` holds a ``jax.ShapeDtypeStruct`` for each array that the function returns.
    """
    import jax

    def narrow(result: Array) -> Array:
        return jax.ShapeDtypeStruct(result.shape, jax.dtypes.canonicalize_dtype(result.dtype))

    def widen(array: Array) -> Array:
        return np.asarray(array, {"f": np.float64, "i": np.int64}.get(array.dtype.kind))

    def on_host(*own: Array) -> Array:
        found = function(*map(widen, own))
        return jax.tree.map(lambda value, kind: np.asarray(value, kind.dtype), found, results)

    results = jax.tree.map(narrow, results)
    return jax.pure_callback(on_host, results, *arrays, vmap_method="sequential")


class KernelOp(Op):
    """Calls a pure function of arrays, which returns one array of floats of a given ``shape``.

    The graph has one node whatever the size of the problem, so there is little to compile. A
    length of ``None`` stands for that of the same axis of the first input. There is no gradient.
    """

    __props__ = ("key", "shape")

    def __init__(self, function: Callable[..., Array], shape: tuple[int | None, ...]) -> None:
        self.function, self.shape, self.key = function, shape, joblib.hash(function)

    def make_node(self, *inputs: Array) -> Apply:
        """Wrap the inputs as tensors."""
        tensors = [pt.as_tensor_variable(array) for array in inputs]
        shape = self.shape_for(tensors[0].type.shape)
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape)])

    def infer_shape(self, node: Apply, shapes: Sequence[Sequence[Tensor]]) -> list[Array]:
        """Give the shape without calling the function."""
        return [self.shape_for(shapes[0])]

    def shape_for(self, first: Array) -> tuple[Array, ...]:
        """Return the result's shape, given that of the first input."""
        return tuple(first[axis] if n is None else n for axis, n in enumerate(self.shape))

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array]]) -> None:
        """Call the function."""
        outputs[0][0] = self.evaluate(*inputs)

    def evaluate(self, *arrays: Array) -> Floats:
        """Return the function's value as a new contiguous array."""
        with np.errstate(all="ignore"):
            return np.array(self.function(*arrays), dtype=float, order="C")


class FormulaOp(KernelOp):
    """Calls a formula that takes tensors as well as numbers, and whose result has a fixed shape.

    Values come from NumPy, which spares Numba tens of seconds of compiling linear algebra.
    Gradients, and JAX, use the formula's graph.
    """

    def evaluate(self, *arrays: Array) -> Floats:
        """Return the value, or NaN if a factorisation fails, as it would be in a graph."""
        try:
            return super().evaluate(*arrays)
        except np.linalg.LinAlgError:
            return np.full(np.array(self.shape, dtype=int), np.nan)

    def pullback(
        self, inputs: Sequence[Tensor], outputs: object, cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        """Differentiate the formula's graph."""
        apart = [one.copy() for one in inputs]  # one input may be computed from another
        known = {self.function(*apart): cotangents[0]}
        return pytensor.grad(None, apart, known_grads=known, disconnected_inputs="ignore")


def numba_kernel(op: KernelOp, node: Apply) -> Callable[..., Floats]:
    """Return the Op's function for Numba."""
    # Calling through Python costs microseconds. Linked into a graph, a kernel would be optimised
    # afresh, for seconds, with each of the functions that PyTensor wraps around it.
    floats = numba.types.Array(numba.float64, len(op.shape), "C")

    def on_host(arrays: tuple[Array, ...]) -> Floats:
        return op.evaluate(*arrays)

    def call(*arrays: Array) -> Floats:
        with numba.objmode(result=floats):
            result = on_host(arrays)
        return result

    return call


def jax_kernel(op: KernelOp, node: Apply) -> Callable[..., Array]:
    """Return the Op's function for JAX."""
    import jax

    def call(*arrays: Array) -> Array:
        shape = op.shape_for(arrays[0].shape)
        return host_call(op.evaluate, jax.ShapeDtypeStruct(shape, np.float64), *arrays)

    return call


def _jax_formula(op: KernelOp, node: Apply) -> Callable[..., Array]:
    from pymc.sampling.jax import get_jaxified_graph

    inputs = [one.type() for one in node.inputs]
    function = get_jaxified_graph(inputs, [op.function(*inputs)])
    return lambda *arrays: function(*arrays)[0]


register_op(KernelOp, numba=numba_kernel, jax=jax_kernel)
register_op(FormulaOp, numba=numba_kernel, jax=_jax_formula)

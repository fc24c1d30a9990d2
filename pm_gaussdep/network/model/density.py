"""The log-density of a network as a PyTensor graph: by row, and summed at a cost free of rows.

Its two operations come last: a density by row whose sum has a shortcut, and the compiled kernel.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.compile import SharedVariable
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph import Apply, FunctionGraph, Op
from pytensor.graph.basic import Constant
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import graph_inputs
from pytensor.scalar import Second
from pytensor.tensor.basic import get_underlying_scalar_constant_value
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize, register_specialize
from scipy import sparse

from pm_gaussdep._shared.arrays import backend
from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.model.ops import host_call, register_op
from pm_gaussdep._shared.model.tensors import constant_value
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints, Tensor
from pm_gaussdep.network.do import AGREEMENT, Marks
from pm_gaussdep.network.likelihood import AXES, DTYPES, density, density_kernel
from pm_gaussdep.network.model.layout import RVInputs, check_rows, resized_together
from pm_gaussdep.network.readings import Readout
from pm_gaussdep.network.sufficient import Patterns, families, patterns, single_rows

_HALF_LOG_TWO_PI = 0.5 * np.log(2 * np.pi)


def log_density(value: Array, given: RVInputs) -> Array:
    """Return the log-density of each row of ``value``, in which NaN marks a missing cell."""
    check_rows(value, given)
    by_row = value, given.mask, given.levels, given.doses, given.groups, given.depth
    fixed = [constant_value(part) for part in by_row]
    conditions = {"sigma > 0": [given.sigma > 0]}
    if constant_value(given.noise) is None:
        conditions["measurement_sigma >= 0"] = [given.noise >= 0]
    if any(array is None for array in fixed):
        found, conditions["the data hold every input, and what do sets"] = _symbolic(value, given)
    else:
        found = _constant(given, *fixed)
    for message, own in conditions.items():
        found = [check_parameters(part, *own, msg=message) for part in found]
    return RowsAndTotal()(*found) if len(found) == 2 else found[0]


def _constant(given: RVInputs, *fixed: Array) -> list[Array]:
    """Return the rows of constant data and, for one model of one table, their summarised total."""
    *cells, doses, groups, depth = fixed
    shapes = (part.shape[:-1] for part in (*cells, doses))
    batch = np.broadcast_shapes(*shapes, groups.shape, depth.shape)
    shape = (*batch, given.size)
    values, mask, levels = (np.broadcast_to(part, shape).reshape(-1, given.size) for part in cells)
    names = [f"net.nodes[{position}]" for position in range(given.size)]
    values = Marks.of(mask, levels).fill(values.astype(float), names, range(len(values)))
    given = given._replace(mask=mask.reshape(shape))
    plain = given.is_regression and not np.isnan(values).any()
    rows = (_regression_rows if plain else _kernel_rows)(values.reshape(shape), given)[0]
    if len(shape) != 2 or _is_batch(given):
        return [rows]

    groups, depth = np.broadcast_to(groups, batch), np.broadcast_to(depth, batch)
    table = np.hstack([values, np.broadcast_to(doses, (*batch, doses.shape[-1]))])
    if not plain:
        readout = Readout.of(np.array(constant_value(given.limits)), depth)
        found = patterns(table, mask, groups, readout, given.by_group, summarise_counts=True)
        return [rows, summarised_total(found, given)]
    if 2 * (groups.max(initial=0) + 1) > len(values):  # the summaries would be no smaller
        return [rows]
    return [rows, _total(table, mask, groups, given)]


def _is_batch(given: RVInputs) -> bool:
    return given.intercepts.ndim > 1 or any(part.ndim > 2 for part in given[1:5])


def _symbolic(value: Array, given: RVInputs) -> tuple[list[Array], list[Array]]:
    """Return the rows and any total of data that can change, and what those must satisfy."""
    # pm.Data refuses NaN, so most symbolic values can do without the kernel for missing cells.
    roots = list(graph_inputs([value]))
    held = [r.get_value(borrow=True) for r in roots if isinstance(r, SharedVariable)]
    if any(np.ma.is_masked(array) for array in held):
        raise DataError(
            "pm.set_data was given missing cells, which pm.Data cannot hold. Use "
            "freeze_dims_and_data(model), or give such data as a table or through pm.observe."
        )
    held += [root.data for root in roots if isinstance(root, Constant)]
    is_input = value.owner is None and not held
    has_gaps = is_input or any(isinstance(a, np.ndarray) and np.isnan(a).any() for a in held)
    value = resized_together(value, value, given)
    stated = given.mask & ~pt.isnan(given.levels)
    differs = pt.abs(value - given.levels) > AGREEMENT * pt.abs(given.levels)
    sound = [~(stated & differs)] + [~pt.isnan(given.doses)] * bool(given.doses.type.shape[-1])
    route = _regression_rows if given.is_regression and not has_gaps else _kernel_rows
    return route(pt.where(stated, given.levels, value), given), sound


def _regression_rows(values: Array, given: RVInputs) -> list[Array]:
    """Return the log-density of complete rows of an acyclic network with independent noise."""
    size, free, given = given.size, 1.0 - given.mask, given.for_rows()
    columns = size + pt.as_tensor_variable(given.doses).type.shape[-1]
    matrix = backend(given.weights).scatter(given.weights, given.edges[0], given.edges[1], columns)
    product = operator.matmul if matrix.ndim == 2 else pt.vecmat
    if columns > size:
        matrix, driven = matrix[..., :size, :size], product(given.doses, matrix[..., size:, :size])
    inherited = product(values, matrix) + driven if columns > size else product(values, matrix)
    residuals = values - inherited - given.intercepts - given.offset[given.groups]
    normaliser = (free * (pt.log(given.sigma) + _HALF_LOG_TWO_PI)).sum(axis=-1)
    squares = ((residuals * (free / given.sigma)) ** 2).sum(axis=-1)
    return [-normaliser - 0.5 * squares]


def _total(values: Floats, mask: Flags, groups: Ints, given: RVInputs) -> Array:
    """Return the summed log-density of complete rows from their sufficient statistics.

    A node's residual sum of squares is that of a few rows: its groups' means, each times the root
    of its count, and its triangular factor. All nodes' rows form one sparse regression.
    """
    given = given.for_rows()
    summaries = list(families(given.graph.edge_table, values, mask, groups))
    counts = np.column_stack([family.counts for family in summaries])
    blocks = [np.vstack([f.means * np.sqrt(f.counts)[:, None], f.factor]) for f in summaries]
    node = np.repeat(np.arange(given.size), list(map(len, blocks)))
    means = np.searchsorted(node, np.arange(given.size)) + np.arange(len(counts))[:, None]
    centres = np.sqrt(counts) * (given.intercepts + given.offset[: len(counts)])
    # Flat indices fuse with their arithmetic, and compile faster than a slice and an index.
    misfits = pt.as_tensor(np.concatenate([block[:, -1] for block in blocks]))
    misfits = misfits[means.ravel()].inc(-centres.ravel())
    design = sparse.block_diag([sparse.coo_array(block[:, :-1]) for block in blocks])
    rows, columns, entries = sparse.find(design)
    if len(rows):
        edges = np.concatenate([family.edges for family in summaries])[columns]
        misfits = misfits[rows].inc(-entries * given.weights[edges])
    normaliser = (counts.sum(axis=0, dtype=float) * (pt.log(given.sigma) + _HALF_LOG_TWO_PI)).sum()
    return -normaliser - 0.5 * ((misfits / given.sigma[node]) ** 2).sum()


def _parameters(given: RVInputs) -> Array:
    """Return the weights, sigmas, noises and correlations side by side, for the kernel."""
    blank = sum(pt.zeros((*tuple(part.shape)[:-1], 1)) for part in given[1:5])
    return pt.concatenate([part + blank for part in given[1:5] if part.type.shape[-1]], axis=-1)


def _arguments(found: Patterns, centres: Array, given: RVInputs) -> tuple[Array, ...]:
    parameters = _parameters(given)
    parameters = parameters.reshape((-1, parameters.shape[-1])) if _is_batch(given) else parameters
    tables = given.graph.edge_table, given.links, given.limits
    return found.means, centres, parameters, *found.summaries, *tables


def summarised_total(found: Patterns, given: RVInputs) -> Array:
    """Return the summed log-density of constant readings and inputs, from their summaries."""
    centres = given.intercepts + given.offset[found.groups]
    return NetworkDensity(True)(*_arguments(found, centres, given))[0] + found.constant


def _kernel_rows(values: Array, given: RVInputs) -> list[Array]:
    """Return each row's log-density and, for one table, their sum in one pass."""
    size, inputs = given.size, given.doses.type.shape[-1]
    shape = tuple(_parameters(given).shape)[:-2]
    models = given.groups if given.by_group else 0
    if shape:
        models = pt.arange(pt.prod(shape), dtype="int64").reshape(shape)
    parts = [values, given.intercepts + given.offset[given.groups], given.mask, given.doses]
    parts = [*map(pt.as_tensor, parts), pt.as_tensor(models)[..., None], given.depth[..., None]]
    blank: Array = sum(pt.zeros((*tuple(p.shape)[:-1], 1), dtype="bool") for p in parts)
    batch = tuple(blank.shape)[:-1]

    def flat(part: Array, width: int) -> Array:
        whole = pt.broadcast_to(part, (*batch, width))
        return whole if len(batch) == 1 else whole.reshape((-1, width))

    values, centres, mask = (flat(part, size) for part in parts[:3])
    values = pt.concatenate([values, flat(parts[3], inputs)], axis=-1) if inputs else values
    models, depth = (flat(part, 1)[:, 0] for part in parts[4:])
    arguments = _arguments(single_rows(values, mask, models, depth), centres, given)
    rows = NetworkDensity(False)(*arguments)
    if len(batch) == 1:
        return [rows, NetworkDensity(True)(*arguments)[0]]
    return [pt.specify_shape(rows.reshape(batch), blank.type.shape[:-1])]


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

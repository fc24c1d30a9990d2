"""A density by row whose sum has a shortcut."""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.graph import Apply, FunctionGraph, Op
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.scalar import Second
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize, register_specialize

from pm_gaussdep._shared.types import Array, Tensor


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

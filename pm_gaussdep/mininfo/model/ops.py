"""The permutation likelihood in a graph: its sums, its log-density and its random variable."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.gradient import grad_undefined
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.raise_op import Assert
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.utils import normalize_size_param

from pm_gaussdep._shared.errors import ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.model.ops import register_op
from pm_gaussdep._shared.model.values import current_value
from pm_gaussdep._shared.types import Array, Floats, Tensor
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.core.chain import UNSETTLED, draw_arrangement
from pm_gaussdep.mininfo.model.normaliser import LIVING, Normaliser
from pm_gaussdep.mininfo.model.potential import Psi

#: The place of θ among the inputs of a `MinInfoRV`.
THETA = 2
_RESIZED = "The pm.Data of a gd.MinInfo now holds another number of tables. Build the model again."


def _sums(cells: Floats, table: Table) -> Floats:
    """Return the sums of the terms for a flattened rearrangement of the table."""
    return table.evaluate(table.locate(table.unflatten(cells))).sum(axis=1) - table.observed


def _draw(packed: Floats, table: Table) -> Floats:
    """Return a rearranged table, given θ, a seed and the table's cells in one vector."""
    theta, [seed], cells = np.split(packed, table.n_terms + np.arange(2))
    if not np.isfinite(theta).all():
        raise ModelError(f"theta must be finite to draw from gd.MinInfo, not {theta}.")
    table = table.with_values(table.unflatten(cells))
    rows, settled = draw_arrangement(table, theta, np.random.default_rng(int(seed)))
    if not settled:
        warn(UNSETTLED, ReliabilityWarning)
    return table.arrange(rows).ravel()


def answer(fingerprint: int, method: str, argument: Floats) -> Floats:
    """Return the sums or a draw, for compiled code."""
    return {"sums": _sums, "draw": _draw}[method](argument, LIVING[fingerprint].table)


class TableOp(Op):
    """The ``sums`` or a ``draw`` of a normaliser's table, from one vector to another.

    Terms may be any Python functions, so compiled code calls back for the answer. The answer for
    the argument ``usual`` is compiled in, so a sampler never does.
    """

    __props__ = ("fingerprint", "method", "digest")
    gufunc_signature = "(i)->(o)"

    def __init__(self, normaliser: Normaliser, method: str, usual: Floats | None = None) -> None:
        self.normaliser, self.method, self.fingerprint = (
            normaliser,
            method,
            normaliser.table.fingerprint,
        )
        self.size = normaliser.table.values.size if method == "draw" else normaliser.table.n_terms
        self.usual = np.full(1, np.nan) if usual is None else np.array(usual, dtype=float)
        self.known = np.zeros(self.size) if usual is None else self.answer(self.usual)
        self.digest = zlib.crc32(self.usual.tobytes())

    def __str__(self) -> str:
        return f"MinInfo{{{self.method}}}"

    def answer(self, argument: Array) -> Floats:
        """Return the answer from Python."""
        return answer(self.fingerprint, self.method, np.asarray(argument, dtype=float))

    def make_node(self, argument: Array) -> Apply:
        """Apply to a vector."""
        vector = pt.as_tensor(argument).astype("float64")
        return Apply(self, [vector], [pt.tensor(dtype="float64", shape=(self.size,))])

    def perform(self, node: Apply, inputs: Sequence[Floats], outputs: list[list[Floats]]) -> None:
        """Evaluate without compiling."""
        usual = np.array_equal(inputs[0], self.usual)
        outputs[0][0] = self.known.copy() if usual else self.answer(inputs[0])

    def infer_shape(self, node: Apply, shapes: object) -> list[tuple[int]]:
        """Give the length of the answer without asking for it."""
        return [(self.size,)]

    def do_constant_folding(self, fgraph: object, node: Apply) -> bool:
        """Fold only the usual answer, because a rewrite would swallow errors and warnings."""
        [argument] = node.inputs
        return isinstance(argument, Constant) and np.array_equal(argument.data, self.usual)

    def pullback(self, inputs: list[Tensor], outputs: object, cotangents: object) -> list[Tensor]:
        """Give no gradient: arrangements are discrete."""
        return [grad_undefined(self, 0, inputs[0])]


def _for_numba(op: TableOp, node: Apply) -> Callable[[Floats], Floats]:
    fingerprint, method, known = (
        op.fingerprint,
        op.method,
        op.known[: op.size * (op.method == "sums")],
    )
    # Numba cannot cache code with a constant of more than a megabyte.
    pieces = tuple(np.array_split(op.usual, 1 + op.usual.size // 100_000))

    def call(argument: Floats) -> Floats:
        start, same = 0, True
        for piece in pieces:
            same = same and start + len(piece) <= len(argument)
            for i in range(len(piece) if same else 0):
                same &= argument[start + i] == piece[i]
            start += len(piece)
        if same and start == len(argument):
            return known.copy()
        own = argument.copy()
        with numba.objmode(result="float64[::1]"):
            result = answer(fingerprint, method, own)
        return result

    return call


def _for_jax(op: TableOp, node: Apply) -> Callable[[Array], Array]:
    import jax

    def on_host(argument: Array) -> Array:
        result = jax.ShapeDtypeStruct((op.size,), jax.numpy.result_type(float))
        return jax.pure_callback(op.answer, result, argument, vmap_method="sequential")

    return on_host


register_op(TableOp, numba=_for_numba, jax=_for_jax)


def _apply(op: TableOp, argument: Tensor) -> Tensor:
    """Apply ``op`` along the last axis."""
    return op(argument) if argument.ndim == 1 else Blockwise(op)(argument)


def log_likelihood(rv: "MinInfoRV", value: Tensor, theta: Tensor) -> Tensor:
    """Return the conditional log-likelihood of encoded tables: one number for each."""
    normaliser, table = rv.normaliser, rv.normaliser.table
    flat, now = value.flatten(value.ndim - 1), current_value(value)
    if isinstance(value, Constant):
        cells = np.asarray(value.data, dtype=float).reshape((*value.data.shape[:-2], -1))
        sums = pt.constant(np.apply_along_axis(_sums, -1, cells, table))
    elif now is None or now.ndim > 3:
        sums = _apply(TableOp(normaliser, "sums"), flat)
    elif now.ndim == 2:
        sums = TableOp(normaliser, "sums", now.ravel())(flat)
    else:
        flat = Assert(_RESIZED)(flat, pt.eq(value.shape[0], len(now)))
        sums = pt.stack(
            [TableOp(normaliser, "sums", own.ravel())(flat[k]) for k, own in enumerate(now)]
        )
    potential = Psi(normaliser, theta, rv.in_model).along_last_axis(theta)[0]
    return (theta * sums).sum(axis=-1) - potential - table.log_arrangements


class MinInfoRV(SymbolicRandomVariable):
    """A random rearrangement of the table ``margins``, under the terms of ``normaliser``."""

    name = "mininfo"
    extended_signature = "[rng],[size],(k),(n,c)->[rng],(n,c)"
    _print_name = ("MinInfo", "\\operatorname{MinInfo}")
    normaliser: Normaliser
    #: Whether it was made as a named variable of a model, and so has a prior somewhere.
    in_model: bool

    @classmethod
    def rv_op(
        cls,
        theta: Array,
        margins: Array,
        *,
        normaliser: Normaliser,
        in_model: bool = False,
        size: Any = None,
        rng: Any = None,
    ) -> Tensor:
        """Return the random variable."""
        rng, size, theta = normalize_rng_param(rng), normalize_size_param(size), pt.as_tensor(theta)
        margins = pt.as_tensor(margins)
        if rv_size_is_none(size):
            batch = tuple(pt.broadcast_arrays(theta[..., 0], margins[..., 0, 0])[0].shape)
        else:
            batch = tuple(size)
        next_rng, seed = pt.random.uniform(
            0, 2.0**52, size=(*batch, 1), rng=rng, return_next_rng=True
        )
        each = pt.broadcast_to(theta, (*batch, normaliser.table.n_terms))
        cells = margins.flatten(margins.ndim - 1)
        cells = pt.broadcast_to(cells, (*batch, cells.shape[-1]))
        flat = _apply(TableOp(normaliser, "draw"), pt.concatenate([each, seed, cells], axis=-1))
        draws = flat.reshape((*batch, *normaliser.table.values.shape))
        op = cls(inputs=[rng, size, theta, margins], outputs=[next_rng, draws])
        op.normaliser, op.in_model = normaliser, in_model
        return op(rng, size, theta, margins)

    def rebuild_rv(self, *args: Any, **kwargs: Any) -> Tensor:
        """Return the random variable for another θ or size."""
        return self.rv_op(*args, normaliser=self.normaliser, in_model=self.in_model, **kwargs)

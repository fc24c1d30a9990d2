"""PyTensor operations for the permutation likelihood: its normaliser, and its random variable."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.gradient import grad_not_implemented, grad_undefined
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.utils import normalize_size_param

from pm_gaussdep._shared.model.ops import register_op
from pm_gaussdep._shared.types import Array, Floats, Tensor
from pm_gaussdep.mininfo.model.normaliser import Normaliser, answer

#: The place of θ among the inputs of a `MinInfoRV`.
THETA = 2


class NormaliserOp(Op):
    """A method of a `Normaliser`, from one vector to another.

    Compiled code calls back into Python for the answer. That costs a few microseconds, and lets
    Ψ be tabulated only when needed, and its use be watched under any sampler.
    """

    __props__ = ("fingerprint", "method")
    gufunc_signature = "(i)->(o)"

    def __init__(self, normaliser: Normaliser, method: str) -> None:
        self.normaliser, self.method = normaliser, method
        table = normaliser.table
        self.fingerprint = table.fingerprint
        sizes = {"value": 1, "hessian": table.n_terms**2, "draw": table.values.size}
        self.size = sizes.get(method, table.n_terms)

    def __str__(self) -> str:
        return f"MinInfo{{{self.method}}}"

    def make_node(self, argument: Array) -> Apply:
        """Apply to a vector."""
        vector = pt.as_tensor(argument).astype("float64")
        return Apply(self, [vector], [pt.tensor(dtype="float64", shape=(self.size,))])

    def perform(self, node: Apply, inputs: Sequence[Floats], outputs: list[list[Floats]]) -> None:
        """Evaluate without compiling."""
        outputs[0][0] = answer(self.fingerprint, self.method, inputs[0])

    def infer_shape(self, node: Apply, shapes: object) -> list[tuple[int]]:
        """Give the length of the answer without asking for it."""
        return [(self.size,)]

    def do_constant_folding(self, fgraph: object, node: Apply) -> bool:
        """Decline, because a rewrite would swallow errors and warnings."""
        return False

    def prepare_node(self, node: Apply, *args: object, **kwargs: object) -> None:
        """Get ready for a new run, in the process and thread that the user hears."""
        self.normaliser.start_run()
        if self.method == "gradient":
            self.normaliser.tabulation()

    def pullback(
        self, inputs: list[Tensor], outputs: object, cotangents: list[Tensor]
    ) -> list[Tensor]:
        """Differentiate Ψ, up to twice."""
        [theta], [cotangent] = inputs, cotangents
        if self.method == "value":
            return [cotangent[0] * NormaliserOp(self.normaliser, "gradient")(theta)]
        if self.method == "gradient":
            hessian = NormaliserOp(self.normaliser, "hessian")(theta).reshape(
                (self.size, self.size)
            )
            return [(hessian * cotangent).sum(axis=1)]
        missing = grad_not_implemented if self.method == "hessian" else grad_undefined
        return [missing(self, 0, theta)]


def _for_numba(op: NormaliserOp, node: Apply) -> Callable[[Floats], Floats]:
    op.prepare_node(node)
    fingerprint, method = op.fingerprint, op.method

    def call(argument: Floats) -> Floats:
        own = argument.copy()
        with numba.objmode(result="float64[::1]"):
            result = answer(fingerprint, method, own)
        return result

    return call


def _for_jax(op: NormaliserOp, node: Apply) -> NoReturn:
    raise NotImplementedError(
        "gd.MinInfo cannot run under JAX. Use pm.sample() or nuts_sampler='nutpie' with the "
        "default back end, or gd.PseudoMinInfo, an approximation that runs anywhere."
    )


register_op(NormaliserOp, numba=_for_numba, jax=_for_jax)


def _apply(normaliser: Normaliser, method: str, argument: Tensor) -> Tensor:
    """Apply a method of ``normaliser`` along the last axis."""
    op = NormaliserOp(normaliser, method)
    return op(argument) if argument.ndim == 1 else Blockwise(op)(argument)


def log_likelihood(normaliser: Normaliser, value: Tensor, theta: Tensor) -> Tensor:
    """Return the conditional log-likelihood of encoded tables: one number for each."""
    table = normaliser.table
    if isinstance(value, Constant):
        flat = np.asarray(value.data, dtype=float).reshape((*value.data.shape[:-2], -1))
        sums = pt.constant(np.apply_along_axis(normaliser.sums, -1, flat))
    else:
        sums = _apply(normaliser, "sums", value.flatten(value.ndim - 1))
    potential = _apply(normaliser, "value", theta)[..., 0]
    return (theta * sums).sum(axis=-1) - potential - table.log_arrangements


class MinInfoRV(SymbolicRandomVariable):
    """A random rearrangement of the table ``margins``, under the terms of ``normaliser``."""

    name = "mininfo"
    extended_signature = "[rng],[size],(k),(n,c)->[rng],(n,c)"
    _print_name = ("MinInfo", "\\operatorname{MinInfo}")
    normaliser: Normaliser

    @classmethod
    def rv_op(
        cls,
        theta: Array,
        margins: Array,
        *,
        normaliser: Normaliser,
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
        flat = _apply(normaliser, "draw", pt.concatenate([each, seed, cells], axis=-1))
        draws = flat.reshape((*batch, *normaliser.table.values.shape))
        op = cls(inputs=[rng, size, theta, margins], outputs=[next_rng, draws])
        op.normaliser = normaliser
        return op(rng, size, theta, margins)

    def rebuild_rv(self, *args: Any, **kwargs: Any) -> Tensor:
        """Return the random variable for another θ or size."""
        return self.rv_op(*args, normaliser=self.normaliser, **kwargs)

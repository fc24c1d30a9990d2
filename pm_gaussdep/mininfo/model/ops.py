"""PyTensor operations for the permutation likelihood: its normaliser, and its random variable."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.compile.mode import optdb
from pytensor.gradient import grad_not_implemented, grad_undefined
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.utils import normalize_size_param

from pm_gaussdep.mininfo.model.normaliser import Normaliser, answer

#: PyTensor's cache ignores the code of `_compile_question`: raise this whenever that changes.
_NUMBA_VERSION = 1


class Question(Op):
    """A method of a `Normaliser`, from one vector to another.

    Compiled code calls back into Python for the answer. That costs a few microseconds, and lets
    the table of Ψ be built only when needed, and its use be watched under any sampler.
    """

    __props__ = ("fingerprint", "question")
    gufunc_signature = "(i)->(o)"

    def __init__(self, normaliser: Normaliser, question: str) -> None:
        self.normaliser, self.question = normaliser, question
        table = normaliser.table
        self.fingerprint = table.fingerprint
        sizes = {"value": 1, "hessian": table.n_terms**2, "draw": table.values.size}
        self.size = sizes.get(question, table.n_terms)

    def __str__(self) -> str:
        return f"MinInfo{{{self.question}}}"

    def make_node(self, argument: Any) -> Apply:
        """Apply to a vector."""
        vector = pt.as_tensor(argument).astype("float64")
        return Apply(self, [vector], [pt.tensor(dtype="float64", shape=(self.size,))])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Sequence[list[Any]]) -> None:
        """Evaluate without compiling."""
        outputs[0][0] = answer(self.fingerprint, self.question, inputs[0])

    def infer_shape(self, node: Apply, shapes: Any) -> list[tuple[int]]:
        """Give the length of the answer without asking for it."""
        return [(self.size,)]

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        """Decline, because a rewrite would swallow errors and warnings."""
        return False

    def prepare_node(self, node: Apply, *args: Any, **kwargs: Any) -> None:
        """Get ready for a new run, in the process and thread that the user hears."""
        self.normaliser.start_run()
        if self.question == "gradient":
            self.normaliser.tabulation()

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        """Differentiate Ψ, up to twice."""
        [theta], [cotangent] = inputs, cotangents
        if self.question == "value":
            return [cotangent[0] * Question(self.normaliser, "gradient")(theta)]
        if self.question == "gradient":
            hessian = Question(self.normaliser, "hessian")(theta).reshape((self.size, self.size))
            return [(hessian * cotangent).sum(axis=1)]
        missing = grad_not_implemented if self.question == "hessian" else grad_undefined
        return [missing(self, 0, theta)]


@register_funcify_default_op_cache_key(Question)
def _compile_question(op: Question, node: Apply, **kwargs: Any) -> tuple[Callable[..., Any], int]:
    op.prepare_node(node)
    fingerprint, question = op.fingerprint, op.question

    @numba_njit
    def ask(argument: Any) -> Any:
        own = argument.copy()
        with numba.objmode(result="float64[::1]"):
            result = answer(fingerprint, question, own)
        return result

    return ask, _NUMBA_VERSION


@node_rewriter([Question, Blockwise])
def _refuse_jax(fgraph: Any, node: Apply) -> None:
    """Explain, when a graph is about to be given to JAX, why that cannot work."""
    if isinstance(getattr(node.op, "core_op", node.op), Question):
        from pytensor.link.jax.dispatch import jax_funcify

        jax_funcify.register(Question)(_no_jax)


def _no_jax(op: Question, **kwargs: Any) -> None:
    raise NotImplementedError(
        "gd.MinInfo cannot run under JAX. Use pm.sample() or nuts_sampler='nutpie' with the "
        "default back end, or gd.PseudoMinInfo, an approximation that runs anywhere."
    )


# Importing JAX is slow, so the refusal is registered only once a JAX graph is being compiled.
optdb.register("gaussdep_mininfo_refuse_jax", in2out(_refuse_jax), "jax", position=100)


def ask(normaliser: Normaliser, question: str, argument: Any) -> Any:
    """Apply a method of ``normaliser`` along the last axis."""
    op = Question(normaliser, question)
    return op(argument) if argument.ndim == 1 else Blockwise(op)(argument)


def log_likelihood(normaliser: Normaliser, value: Any, theta: Any) -> Any:
    """Return the conditional log-likelihood of encoded tables: one number for each."""
    table = normaliser.table
    if isinstance(value, Constant):
        flat = np.asarray(value.data, dtype=float).reshape((*value.data.shape[:-2], -1))
        sums = pt.constant(np.apply_along_axis(normaliser.sums, -1, flat))
    else:
        sums = ask(normaliser, "sums", value.flatten(value.ndim - 1))
    potential = ask(normaliser, "value", theta)[..., 0]
    return (theta * sums).sum(axis=-1) - potential - table.log_arrangements


class MinInfoRV(SymbolicRandomVariable):
    """A random rearrangement of the table of ``normaliser``."""

    name = "mininfo"
    extended_signature = "[rng],[size],(k)->[rng],(n,c)"
    _print_name = ("MinInfo", "\\operatorname{MinInfo}")
    normaliser: Normaliser

    @classmethod
    def rv_op(cls, theta: Any, *, normaliser: Normaliser, size: Any = None, rng: Any = None) -> Any:
        """Return the random variable."""
        rng, size, theta = normalize_rng_param(rng), normalize_size_param(size), pt.as_tensor(theta)
        batch = tuple(theta.shape)[:-1] if rv_size_is_none(size) else tuple(size)
        next_rng, seed = pt.random.uniform(
            0, 2.0**52, size=(*batch, 1), rng=rng, return_next_rng=True
        )
        each = pt.broadcast_to(theta, (*batch, normaliser.table.n_terms))
        flat = ask(normaliser, "draw", pt.concatenate([each, seed], axis=-1))
        draws = flat.reshape((*batch, *normaliser.table.values.shape))
        op = cls(inputs=[rng, size, theta], outputs=[next_rng, draws])
        op.normaliser = normaliser
        return op(rng, size, theta)

    def rebuild_rv(self, *args: Any, **kwargs: Any) -> Any:
        """Return the random variable for another θ or size."""
        return self.rv_op(*args, normaliser=self.normaliser, **kwargs)

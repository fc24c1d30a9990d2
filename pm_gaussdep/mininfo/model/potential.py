"""The normaliser Ψ in a graph: a pure function of θ."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.graph.replace import _vectorize_node

from pm_gaussdep._shared.model.ops import host_call, register_op
from pm_gaussdep._shared.types import Array, Floats, Tensor
from pm_gaussdep.mininfo.model.normaliser import LIVING, Normaliser

#: The step of the differences that give the Hessian, in standard errors under independence.
_STEP = 1e-4


class Psi(Op):
    """Ψ and its gradient for each row of a matrix of θ.

    The table is tabulated only if a graph that needs it is compiled.
    ``origin`` is the θ that it was made for, by which its model can be recognised then.
    """

    __props__ = ("fingerprint",)

    def __init__(self, normaliser: Normaliser, origin: Tensor, in_model: bool) -> None:
        self.normaliser, self.origin, self.in_model = normaliser, origin, in_model
        self.fingerprint = normaliser.table.fingerprint

    def make_node(self, thetas: Tensor) -> Apply:
        """Apply to a matrix."""
        outputs = [pt.tensor(dtype="float64", shape=thetas.type.shape[:n]) for n in (1, 2)]
        return Apply(self, [thetas.astype("float64")], outputs)

    def infer_shape(self, node: Apply, shapes: Sequence[Sequence[Tensor]]) -> list[Array]:
        """Give the shapes without evaluating."""
        return [shapes[0][:1], shapes[0]]

    def along_last_axis(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return Ψ and its gradient for a θ with any leading axes."""
        if theta.ndim == 1:
            value, mean = self(theta[None])
            return value[0], mean[0]
        value, mean = self(theta.reshape((-1, self.normaliser.table.n_terms)))
        return value.reshape(tuple(theta.shape)[:-1]), mean.reshape(tuple(theta.shape))

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Floats]]) -> None:
        """Evaluate from Python."""
        outputs[0][0], outputs[1][0] = self.normaliser.tabulation.evaluate(inputs[0])

    def do_constant_folding(self, fgraph: object, node: Apply) -> bool:
        """Decline, so that nothing is tabulated before a function is compiled."""
        return False

    @cached_property
    def steps(self) -> Floats:
        """The step in each θ for central differences."""
        table = self.normaliser.table
        spread = table.evaluate(table.shuffled(np.random.default_rng(0))).std(axis=1)
        return _STEP / np.sqrt(table.n_rows) / np.where(spread > 0, spread, 1.0)

    def pullback(
        self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]
    ) -> list[Tensor]:
        """Differentiate Ψ exactly, and its gradient by central differences."""
        [thetas], (of_value, of_mean), parts = inputs, cotangents, []
        if not isinstance(of_value.type, DisconnectedType):
            parts.append(of_value[:, None] * outputs[1])
        if not isinstance(of_mean.type, DisconnectedType):
            steps = np.diag(self.steps)
            up, down = (self.along_last_axis(thetas[:, None] + own)[1] for own in (steps, -steps))
            parts.append(((up - down) * of_mean[:, None]).sum(axis=-1) / (2 * self.steps))
        return [sum(parts[1:], parts[0])]


@_vectorize_node.register(Psi)
def _vectorize(op: Psi, node: Apply, thetas: Tensor) -> list[Tensor]:
    return list(op.along_last_axis(thetas))


def _psi_by_fingerprint(fingerprint: int, thetas: Floats) -> tuple[Floats, Floats]:
    return LIVING[fingerprint].tabulation.evaluate(thetas)


def _psi_for_numba(op: Psi, node: Apply) -> Callable[[Floats], tuple[Floats, Floats]]:
    fingerprint = op.fingerprint

    def call(thetas: Floats) -> tuple[Floats, Floats]:
        with numba.objmode(values="float64[::1]", means="float64[:, ::1]"):
            values, means = _psi_by_fingerprint(fingerprint, thetas)
        return values, means

    vars(call)["normaliser"] = op.normaliser  # nutpie keeps this function, and not the graph
    return call


def _psi_for_jax(op: Psi, node: Apply) -> Callable[[Array], tuple[Array, Array]]:
    import jax

    @jax.custom_jvp
    def call(thetas: Array) -> tuple[Array, Array]:
        results = tuple(jax.ShapeDtypeStruct(thetas.shape[:n], np.float64) for n in (1, 2))
        return host_call(op.normaliser.tabulation.evaluate, results, thetas)

    @call.defjvp
    def derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        values, means = call(*primals)
        [thetas], [direction], steps = primals, tangents, np.diag(op.steps)
        up, down = (jax.vmap(lambda step: call(thetas + step)[1])(own) for own in (steps, -steps))
        bend = jax.numpy.einsum("kij,ik->ij", up - down, direction / (2 * op.steps))
        return (values, means), ((means * direction).sum(axis=1), bend)

    return call


register_op(Psi, numba=_psi_for_numba, jax=_psi_for_jax)

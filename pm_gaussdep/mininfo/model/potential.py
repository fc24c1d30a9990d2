"""The normaliser Ψ in a graph: a pure function of θ, whose arrays become constants on compiling."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, FunctionGraph, Op
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter

from pm_gaussdep._shared.model.ops import register_op
from pm_gaussdep._shared.types import Array, Floats, Tensor
from pm_gaussdep.mininfo.core.potential import evaluate_potential
from pm_gaussdep.mininfo.model.normaliser import Normaliser

#: The step of the differences that give the Hessian, in standard errors under independence.
_STEP = 1e-4


class Tabulated(Op):
    """Ψ and its gradient for each row of a matrix of θ, given the arrays of a tabulation."""

    __props__: tuple[str, ...] = ()

    def make_node(self, thetas: Tensor, *arrays: Array) -> Apply:
        """Apply to a matrix."""
        outputs = [pt.tensor(dtype="float64", shape=thetas.type.shape[:n]) for n in (1, 2)]
        constants = [pt.constant(array, dtype=array.dtype) for array in arrays]
        return Apply(self, [thetas.astype("float64"), *constants], outputs)

    def infer_shape(self, node: Apply, shapes: Sequence[Sequence[Tensor]]) -> list[Array]:
        """Give the shapes without evaluating."""
        return [shapes[0][:1], shapes[0]]

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Floats]]) -> None:
        """Evaluate from Python."""
        outputs[0][0], outputs[1][0] = evaluate_potential(
            np.array(inputs[0], order="C"), *inputs[1:]
        )


class Psi(Tabulated):
    """The same for a table that is tabulated only if a graph that needs it is compiled.

    ``origin`` is the θ that it was made for, by which its model can be recognised then.
    """

    __props__ = ("fingerprint",)

    def __init__(self, normaliser: Normaliser, origin: Tensor, in_model: bool) -> None:
        self.normaliser, self.origin, self.in_model = normaliser, origin, in_model
        self.fingerprint = normaliser.table.fingerprint

    def along_last_axis(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return Ψ and its gradient for a θ with any leading axes."""
        if theta.ndim == 1:
            value, mean = self(theta[None])
            return value[0], mean[0]
        value, mean = self(theta.reshape((-1, self.normaliser.table.n_terms)))
        return value.reshape(tuple(theta.shape)[:-1]), mean.reshape(tuple(theta.shape))

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Floats]]) -> None:
        """Evaluate from Python."""
        super().perform(node, [inputs[0], *self.normaliser.tabulation.arrays], outputs)

    def do_constant_folding(self, fgraph: object, node: Apply) -> bool:
        """Decline, so that nothing is tabulated before a function is compiled."""
        return False

    @cached_property
    def _steps(self) -> Floats:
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
            steps = np.diag(self._steps)
            up, down = (self.along_last_axis(thetas[:, None] + own)[1] for own in (steps, -steps))
            parts.append(((up - down) * of_mean[:, None]).sum(axis=-1) / (2 * self._steps))
        return [sum(parts[1:], parts[0])]


@_vectorize_node.register(Psi)
def _vectorize(op: Psi, node: Apply, thetas: Tensor) -> list[Tensor]:
    return list(op.along_last_axis(thetas))


@node_rewriter([Psi])
def _tabulate(fgraph: FunctionGraph, node: Apply) -> list[Tensor]:
    return Tabulated()(node.inputs[0], *node.op.normaliser.tabulation.arrays)


optdb.register(
    "gaussdep_tabulate", dfs_rewriter(_tabulate), "fast_run", "minimum_compile", position=2.5
)


def _for_numba(op: Tabulated, node: Apply) -> Callable[..., tuple[Floats, Floats]]:
    def call(thetas: Floats, *arrays: Array) -> tuple[Floats, Floats]:
        return evaluate_potential(thetas.copy(), *arrays)

    return call


def _for_jax(op: Tabulated, node: Apply) -> Callable[..., tuple[Array, Array]]:
    import jax
    import jax.numpy as jnp

    centre, root, powers, coefficients, (radius, level), sums, log_weights, _ = (
        constant.data for constant in node.inputs[1:]
    )
    integrated = coefficients / (1 + (powers > 0).sum(axis=1))

    def from_draws(theta: Array) -> Array:
        return jax.nn.logsumexp(theta @ sums + log_weights)

    def from_surface(z: Array, shrink: Array) -> Array:
        edge = jnp.append(1.0, shrink * z)
        monomials = math.prod(edge[own] for own in powers.T)
        return level + z @ (
            shrink * integrated @ monomials + (1 - shrink) * coefficients @ monomials
        )

    def beyond(theta: Array) -> Array:
        z = root @ (theta - centre)
        distance = jnp.sqrt(jnp.maximum(z @ z, radius**2))
        value, far = from_surface(z, radius / distance), jnp.minimum(distance - radius, 1.0)
        return value + far**2 * (3 - 2 * far) * jnp.maximum(from_draws(theta) - value, 0.0)

    def within(theta: Array) -> Array:
        return from_surface(root @ (theta - centre), 1.0)

    def evaluate(theta: Array) -> tuple[Array, Array]:
        if radius in (0, np.inf):
            return jax.value_and_grad(within if radius else from_draws)(theta)
        inside = jnp.linalg.norm(root @ (theta - centre)) < radius
        return jax.lax.cond(inside, jax.value_and_grad(within), jax.value_and_grad(beyond), theta)

    # Differentiating a branch would store the draws' weights even where they are not used.
    @jax.custom_jvp
    def potential(theta: Array) -> Array:
        return evaluate(theta)[0]

    @potential.defjvp
    def derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, mean = evaluate(*primals)
        return value, mean @ tangents[0]

    return lambda thetas, *arrays: jax.lax.map(jax.value_and_grad(potential), thetas)


register_op(Tabulated, numba=_for_numba, jax=_for_jax)

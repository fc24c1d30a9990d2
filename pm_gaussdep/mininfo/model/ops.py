"""The permutation likelihood in a graph: its normaliser, its log-density and its random variable.

Terms may be any Python functions, and a tabulation is too large to compile in, so compiled code
calls back to Python. It holds only the table's fingerprint, which lets PyTensor cache it.
"""

import weakref
import zlib
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.gradient import grad_undefined
from pytensor.graph import Apply, Constant
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.utils import normalize_size_param

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.model.ops import KernelOp, jax_kernel, numba_kernel, register_op
from pm_gaussdep._shared.model.tensors import current_value
from pm_gaussdep._shared.types import Array, Floats, Tensor
from pm_gaussdep.mininfo.arrangements import EncodedTable
from pm_gaussdep.mininfo.gaps import complete
from pm_gaussdep.mininfo.inference import widening
from pm_gaussdep.mininfo.normaliser import Tabulation, tabulate
from pm_gaussdep.mininfo.swaps import draw_arrangement

#: The position of θ among the inputs of a `MinInfoRV`.
THETA = 2
#: The shapes that each method of a normaliser takes and gives, for k terms.
_SIGNATURES = {
    "psi": "(k)->()",
    "mean": "(k)->(k)",
    "information": "(k)->(k,k)",
    "sums": "(i,j)->(k)",
    "widening": "(i,j)->(k,m)",
    "draw": "(i,j),(k),(s)->(n,c)",
}
#: The methods that give Ψ and its gradient, each with the method for its derivative.
DERIVATIVES = {"psi": "mean", "mean": "information"}
#: The normalisers by fingerprint. The Ops in a graph keep the normalisers alive.
LIVING: weakref.WeakValueDictionary[int, "Normaliser"] = weakref.WeakValueDictionary()
#: So do compiled functions, which may outlive their graph. A function must not refer to its
#: normaliser, or Numba would pickle that into the code, and copy it at every call.
_COMPILED = weakref.WeakKeyDictionary[object, "Normaliser"]()


def normaliser_of(table: EncodedTable) -> "Normaliser":
    """Return the one normaliser for a table's contents."""
    return LIVING.setdefault(table.fingerprint, Normaliser(table))


class Normaliser:
    """A table, with its Ψ once that has been needed."""

    def __init__(self, table: EncodedTable) -> None:
        self.table = table
        self._widenings: dict[int, Floats] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return normaliser_of, (self.table,), vars(self)

    @cached_property
    def tabulation(self) -> Tabulation:
        """Ψ, relative to the observed sums and to Ψ(0). The data seed it, in every process."""
        return tabulate(self.table, self.table.fingerprint)

    def psi(self, theta: Floats) -> float:
        """Return Ψ at θ, which is exactly 0 at 0."""
        return _reweight(self.table.fingerprint, tuple(theta.tolist()))[0] * theta.any()

    def mean(self, theta: Floats) -> Floats:
        """Return the gradient of Ψ, which is the mean of the sums."""
        return _reweight(self.table.fingerprint, tuple(theta.tolist()))[1]

    def information(self, theta: Floats) -> Floats:
        """Return the Hessian of Ψ, which is the covariance of the sums."""
        return self.tabulation.expand(theta)[2]

    def sums(self, values: Floats) -> Floats:
        """Return the sums of the terms for a rearrangement of the table, less the observed sums."""
        return self.table.evaluate(self.table.locate(values)).sum(axis=1) - self.table.observed

    def widening(self, values: Floats) -> Floats:
        """Return [M, b] for an observed table, whose likelihood is to be taken at Mθ + b."""
        if (key := zlib.crc32(values.tobytes())) not in self._widenings:
            self._widenings[key] = widening(self.observing(values))
        return self._widenings[key]

    def observing(self, values: Floats) -> EncodedTable:
        """Return the table for a rearrangement of this one."""
        table, rows = self.table, self.table.locate(values)
        return table if table.gaps.any() else table.with_values(table.arrange(rows))

    def draw(self, values: Floats, theta: Floats, seed: Floats) -> Floats:
        """Return a rearrangement of any encoded table of this size, drawn at θ, gaps and all."""
        if not np.isfinite(theta).all():
            raise ModelError(f"theta must be finite to draw from gd.MinInfo, not {theta}.")
        self.table.check_shape(values.shape)
        rng = np.random.default_rng(int(seed[0] * 2**52))
        table = complete(self.table.with_values(values), theta, rng)
        return table.arrange(draw_arrangement(table, theta, rng))


@lru_cache(maxsize=64)
def _reweight(fingerprint: int, theta: tuple[float, ...]) -> tuple[float, Floats]:
    """Remember recent answers: a graph asks for Ψ and its gradient apart, and often at one θ."""
    tabulation = LIVING[fingerprint].tabulation
    weights, psi = tabulation.weigh(np.array(theta))
    return float(psi), tabulation.sums @ weights


def _answer(fingerprint: int, method: str, *arrays: Array) -> Floats:
    """Call a method of a living normaliser."""
    return getattr(LIVING[fingerprint], method)(*(np.asarray(own, dtype=float) for own in arrays))


class NormaliserOp(KernelOp):
    """Calls a method of a `Normaliser` that `_SIGNATURES` lists, for one θ or table.

    ``origin`` is the θ that it was made for, by which its model can be recognised when a graph is
    compiled. ``in_model`` is as for `MinInfoRV`.
    """

    def __init__(
        self,
        normaliser: Normaliser,
        method: str,
        origin: Tensor | None = None,
        in_model: bool = False,
    ) -> None:
        self.normaliser, self.method, table = normaliser, method, normaliser.table
        self.origin, self.in_model, self.gufunc_signature = origin, in_model, _SIGNATURES[method]
        sizes = {"k": table.n_terms, "m": table.n_terms + 1, "n": table.n_rows}
        sizes["c"], axes = table.values.shape[1], self.gufunc_signature.partition("->")[2]
        shape = tuple(sizes[axis] for axis in axes if axis in sizes)
        super().__init__(partial(_answer, table.fingerprint, method), shape)

    def derivative(self) -> "NormaliserOp":
        """Return the Op for the next derivative of Ψ."""
        return NormaliserOp(self.normaliser, DERIVATIVES[self.method], self.origin, self.in_model)

    def do_constant_folding(self, fgraph: object, node: Apply) -> bool:
        """Decline: a rewrite would swallow errors and warnings, and tabulate Ψ unasked."""
        return False

    def pullback(
        self, inputs: list[Tensor], outputs: object, cotangents: list[Tensor]
    ) -> list[Tensor]:
        """Differentiate Ψ, twice at most. Arrangements are discrete, and have no gradient."""
        if self.method not in DERIVATIVES:
            return [grad_undefined(self, k, array) for k, array in enumerate(inputs)]
        product = self.derivative()(*inputs) * cotangents[0]
        return [product.sum(axis=1) if self.shape else product]


class _Batched(Blockwise):
    """A `NormaliserOp` over any leading axes."""

    do_constant_folding = NormaliserOp.do_constant_folding


def _for_numba(op: NormaliserOp, node: Apply) -> Callable[..., Floats]:
    _COMPILED[call := numba_kernel(KernelOp(op.function, op.shape), node)] = op.normaliser
    return call


def _for_jax(op: NormaliserOp, node: Apply) -> Callable[..., Array]:
    import jax

    if op.method not in DERIVATIVES:
        return jax_kernel(op, node)
    smooth, derivative = jax.custom_jvp(jax_kernel(op, node)), _for_jax(op.derivative(), node)
    smooth.defjvps(lambda direction, _, theta: derivative(theta) @ direction)
    return smooth


register_op(NormaliserOp, numba=_for_numba, jax=_for_jax)


def widened(rv: "MinInfoRV", value: Tensor, theta: Tensor) -> Tensor:
    """Return the θ at which to take an observed table's likelihood, to widen it as a fit is."""
    now = current_value(value) if rv.in_model and value.ndim == 2 else None
    if now is None or not (known := rv.normaliser.widening(now.astype(float)))[:, -1].any():
        return theta
    fixed = isinstance(value, Constant)
    both = pt.as_tensor(known if fixed else NormaliserOp(rv.normaliser, "widening")(value))
    return (both[:, :-1] * theta[..., None, :]).sum(axis=-1) + both[:, -1]


def log_likelihood(rv: "MinInfoRV", value: Tensor, theta: Tensor) -> Tensor:
    """Return the conditional log-likelihood of encoded tables: one number for each."""
    normaliser = rv.normaliser
    sums = _Batched(NormaliserOp(normaliser, "sums"))(value)
    if (now := current_value(value)) is not None:
        # Refuse other data here, since a sampler may hide an error in compiled code.
        known = np.vectorize(normaliser.sums, signature=_SIGNATURES["sums"])(now.astype(float))
        sums = pt.constant(known, dtype="float64") if isinstance(value, Constant) else sums
    op, theta = NormaliserOp(normaliser, "psi", theta, rv.in_model), widened(rv, value, theta)
    psi = _Batched(op)(theta)
    return (theta * sums).sum(axis=-1) - psi - normaliser.table.log_arrangements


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
        batch = (theta[..., 0] + margins[..., 0, 0]).shape if rv_size_is_none(size) else size
        next_rng, seed = pt.random.uniform(size=(*batch, 1), rng=rng, return_next_rng=True)
        draws = _Batched(NormaliserOp(normaliser, "draw"))(margins, theta, seed)
        op = cls(inputs=[rng, size, theta, margins], outputs=[next_rng, draws])
        op.normaliser, op.in_model = normaliser, in_model
        return op(rng, size, theta, margins)

    def rebuild_rv(self, *args: Any, **kwargs: Any) -> Tensor:
        """Return the random variable for another θ or size."""
        return self.rv_op(*args, normaliser=self.normaliser, in_model=self.in_model, **kwargs)

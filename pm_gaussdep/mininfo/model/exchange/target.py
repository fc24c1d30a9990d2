"""The part of a model that an exchange step sees, compiled as one function."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.blocking import DictToArrayBijection, PointType, RaveledVars
from pymc.pytensorf import join_nonshared_inputs
from pymc.vartypes import discrete_types
from pytensor.gradient import NullTypeGradError
from pytensor.graph import rewrite_graph
from pytensor.graph.traversal import ancestors

from pm_gaussdep._shared.types import Floats, Tensor
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.core.newton import Expansion
from pm_gaussdep.mininfo.model.ops import THETA, MinInfoRV, NormaliserOp

#: The surrogate is quadratic up to a squared distance of about this many times the number of
#: terms, and linear beyond. Like the true log-likelihood, it then has heavy tails.
_QUADRATIC_RANGE = 10.0


class State(NamedTuple):
    """The model at one position. ``logp`` includes ``surrogate``, in place of the likelihoods."""

    position: Floats
    logp: float
    surrogate: float
    theta: Floats
    gradient: Floats


def observed_tables(model: pm.Model) -> list[Tensor]:
    """Return the observed ``gd.MinInfo`` variables of a model."""
    return [rv for rv in model.observed_RVs if isinstance(rv.owner.op, MinInfoRV)]


def theta_of(model: pm.Model, rv: Tensor) -> Tensor:
    """Return the θ of a ``gd.MinInfo`` variable, as a function of the model's value variables."""
    return model.replace_rvs_by_values([rv.owner.inputs[THETA]])[0]


def inputs_of(model: pm.Model, graphs: Sequence[Tensor]) -> list[Tensor]:
    """Return the value variables on which ``graphs`` depend."""
    found = set(ancestors(graphs))
    return [var for var in model.value_vars if var in found]


def theta_inputs(model: pm.Model) -> list[Tensor]:
    """Return the value variables on which any observed table's θ depends."""
    return inputs_of(model, [theta_of(model, rv) for rv in observed_tables(model)])


def normaliser_inputs(model: pm.Model) -> dict[int, set[str]]:
    """Return, by fingerprint, the variables in those terms of a model that hold a normaliser."""
    found: dict[int, set[str]] = {}
    for term in model.logp(sum=False):
        for var in ancestors([term]):
            op = var.owner and getattr(var.owner.op, "core_op", var.owner.op)
            if isinstance(op, NormaliserOp) and op.method == "value":
                names = {own.name for own in inputs_of(model, [term])}
                found.setdefault(op.fingerprint, set()).update(names)
    return found


class Target:
    """The terms of a model that depend on ``variables``, with a surrogate for each likelihood.

    The continuous variables form one vector, the position. Every other variable that matters is
    read from ``point``.
    """

    def __init__(
        self,
        model: pm.Model,
        variables: Sequence[Tensor],
        point: PointType,
        compile_kwargs: Mapping[str, object],
    ) -> None:
        def matters(graph: Tensor) -> bool:
            return not set(variables).isdisjoint(ancestors([graph]))

        likelihoods = [rv for rv in observed_tables(model) if matters(theta_of(model, rv))]
        self._normalisers = [rv.owner.op.normaliser for rv in likelihoods]
        data = [model.rvs_to_values[rv] for rv in likelihoods]
        self._data = pytensor.function([], data, mode="FAST_COMPILE")
        self._per_table = [
            normaliser
            for normaliser, values in zip(self._normalisers, self._data(), strict=True)
            for _ in np.ndindex(values.shape[:-2])
        ]
        thetas = [
            pt.broadcast_to(theta_of(model, rv), (*values.shape[:-2], own.table.n_terms)).ravel()
            for rv, own, values in zip(likelihoods, self._normalisers, self._data(), strict=True)
        ]
        owners = [*model.free_RVs, *model.observed_RVs, *model.potentials]
        terms = [
            pt.as_tensor(term, allow_xtensor_conversion=True).sum()
            for owner, term in zip(owners, model.logp(owners, sum=False), strict=True)
            if owner not in likelihoods and matters(term)
        ]
        graphs = [pt.add(0.0, *terms).astype("float64"), pt.concatenate(thetas)]

        continuous = [var for var in variables if var.dtype not in discrete_types]
        others = [var for var in inputs_of(model, graphs) if var not in continuous]
        self._continuous, self._others = (
            {v.name: v.dtype for v in own} for own in (continuous, others)
        )
        start = _select(point, self._continuous)
        flat, self._layout = DictToArrayBijection.map(start)
        self.size = len(flat)
        # An empty vector makes the position float64, and gives one where all else is discrete.
        pad = pt.dvector("empty padding")
        graphs, position = join_nonshared_inputs(
            {**start, pad.name: np.empty(0)}, graphs, [*continuous, pad]
        )
        self._fixed: PointType = {}
        #: The centre, slope and information of the likelihoods' quadratic approximation.
        self.surrogate: Sequence[Floats] = ()

        rest, theta = rewrite_graph(graphs, include=("canonicalize", "stabilize"))
        centre, slope, information = pt.dvector(), pt.dvector(), pt.dmatrix()
        offset, extent = theta - centre, _QUADRATIC_RANGE * theta.shape[0]
        pull = (information * offset).sum(axis=1)
        root = pt.sqrt(1 + (offset * pull).sum() / extent)
        surrogate = (slope * offset).sum() - extent * (root - 1)
        try:
            gradient = pytensor.grad(rest + surrogate, position, disconnected_inputs="ignore")
            self.differentiable = True
        except (NotImplementedError, NullTypeGradError):
            gradient, self.differentiable = pt.zeros_like(position), False
        self._function = model.compile_fn(
            [pt.concatenate([pt.stack([rest + surrogate, surrogate]), gradient, theta])],
            inputs=[position, centre, slope, information, *others],
            point_fn=False,
            **{"on_unused_input": "ignore", **compile_kwargs},
        )
        self._function.trust_input = True

    def tables(self) -> list[Table]:
        """Return the tables as they are now observed, in the order of θ."""
        tables = []
        for normaliser, stack in zip(self._normalisers, self._data(), strict=True):
            for values in np.asarray(stack, dtype=float).reshape(-1, *stack.shape[-2:]):
                table = normaliser.table
                tables.append(table.with_values(table.arrange(table.locate(values))))
        return tables

    def announce(self, thetas: Sequence[Floats]) -> None:
        """Tell the normalisers where the chain now is, since another step may start from there."""
        for normaliser, theta in zip(self._per_table, thetas, strict=True):
            normaliser.expect(theta)

    def read(self, point: PointType) -> State:
        """Return the state at ``point``, and hold its other variables fixed from now on."""
        self._fixed = _select(point, self._others)
        return self(DictToArrayBijection.map(_select(point, self._continuous)).data.astype(float))

    def write(self, position: Floats, point: PointType) -> PointType:
        """Return a copy of ``point`` with the continuous variables at ``position``."""
        return DictToArrayBijection.rmap(RaveledVars(position, self._layout), dict(point))

    def __call__(self, position: Floats) -> State:
        """Return the state at a position; its ``logp`` is -inf where anything is undefined."""
        out = np.array(self._function(position, *self.surrogate, *self._fixed.values())[0])
        logp = float(out[0])
        logp = logp if -np.inf < logp < np.inf else -np.inf
        return State(position, logp, out[1], out[2 + self.size :], out[2 : 2 + self.size])

    def expand(self, position: Floats, scale: Floats) -> Expansion:
        """Return a concave quadratic model of the surrogate posterior, by finite differences.

        ``scale`` is a rough standard deviation for each coordinate.
        """
        centre, slope, information = self.surrogate
        here = self(position)
        if here.logp == -np.inf:
            return -np.inf, np.zeros(self.size), np.diag(scale**-2.0)
        jacobian = np.zeros((len(centre), self.size))
        gradient, curvature = np.zeros(self.size), np.zeros(self.size)
        for i, step in enumerate(1e-2 * scale):
            up, down = (self(position + s * (np.arange(self.size) == i)) for s in (step, -step))
            if min(up.logp, down.logp) > -np.inf:
                low, middle, high = (state.logp - state.surrogate for state in (down, here, up))
                gradient[i] = (high - low) / (2 * step)
                curvature[i] = abs(high - 2 * middle + low) / step**2
            else:  # at the edge of the support
                up, down = (state if state.logp > -np.inf else here for state in (up, down))
            jacobian[:, i] = (up.theta - down.theta) / max((up.position - down.position)[i], step)
        # The tail of a scale's logarithm is straight, and its slope is all that sets a length.
        curvature = np.maximum(curvature, np.minimum(gradient**2, 1.0))
        matrix = jacobian.T @ information @ jacobian + np.diag(curvature)
        matrix += np.diag(np.where(np.diag(matrix) > 0, 1e-9 * np.diag(matrix), 1.0))
        offset = here.theta - centre
        value = here.logp - here.surrogate + offset @ (slope - information @ offset / 2)
        return float(value), gradient + jacobian.T @ (slope - information @ offset), matrix


def _select(point: PointType, dtypes: Mapping[str, str]) -> PointType:
    return {name: np.asarray(point[name], dtype) for name, dtype in dtypes.items()}

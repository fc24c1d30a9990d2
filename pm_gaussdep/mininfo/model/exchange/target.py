"""The part of a model that an exchange step sees, compiled as one function."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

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
from pm_gaussdep.mininfo.model.ops import THETA, MinInfoRV

#: The surrogate is quadratic up to a squared distance of about this many times the number of
#: terms, and linear beyond. Like the true log-likelihood, it then has heavy tails.
_QUADRATIC_RANGE = 10.0
_POOL = 300


class State(NamedTuple):
    """The model at one position. ``logp`` includes ``surrogate``, in place of the likelihoods."""

    position: Floats
    logp: float
    surrogate: float
    theta: Floats
    gradient: Floats


class Density(Protocol):
    """A log-density over positions, in which the likelihoods' part is known separately."""

    size: int
    differentiable: bool
    #: The centre, slope and information of a quadratic approximation to the likelihoods.
    surrogate: Sequence[Floats]

    def __call__(self, position: Floats) -> State:
        """Return the state at a position; its ``logp`` is -inf where anything is undefined."""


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
        #: Positions drawn from the priors, from which chains start and take long jumps.
        self.pool = np.column_stack(
            [np.empty((_POOL, 0)), *(_draw_prior(model, v, start[v.name]) for v in continuous)]
        )
        # An empty vector makes the position float64, and gives one where all else is discrete.
        pad = pt.dvector("empty padding")
        graphs, position = join_nonshared_inputs(
            {**start, pad.name: np.empty(0)}, graphs, [*continuous, pad]
        )
        self._fixed: PointType = {}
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


def _draw_prior(model: pm.Model, var: Tensor, start: Floats) -> Floats:
    """Return rows of draws of a value variable, or of points near its start if it has no draws."""
    rv, rng = model.values_to_rvs[var], np.random.default_rng(list(var.name.encode()))
    if (transform := model.rvs_to_transforms[rv]) is not None:
        rv = transform.forward(rv, *rv.owner.inputs)
    try:
        with np.errstate(all="ignore"):
            draws = pm.draw(rv, _POOL, random_seed=rng, mode="FAST_COMPILE")
    except (NotImplementedError, ValueError):  # as for pm.Flat
        draws = start + rng.standard_normal((_POOL, *start.shape))
    return np.where(np.isfinite(draws), draws, start).reshape(_POOL, -1)


def _select(point: PointType, dtypes: Mapping[str, str]) -> PointType:
    return {name: np.asarray(point[name], dtype) for name, dtype in dtypes.items()}

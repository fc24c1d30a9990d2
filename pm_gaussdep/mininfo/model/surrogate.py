"""The surrogate posterior, from which the exchange step takes its proposals.

An inner run is costly, so it should judge a proposal that is both distant and likely. Such
proposals come from ordinary MCMC on a surrogate: the model's own priors, with a quadratic
approximation for each likelihood (Liu's 2001 surrogate transitions). `Target` is that density, and
`Proposals` moves on it. The functions at the end give its curvature, and jump between modes.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import DictToArrayBijection, PointType, RaveledVars
from pymc.pytensorf import join_nonshared_inputs
from pymc.vartypes import discrete_types
from pytensor.gradient import NullTypeGradError
from pytensor.graph import rewrite_graph
from pytensor.graph.traversal import ancestors
from scipy.optimize import approx_fprime

from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.model.tensors import current_value
from pm_gaussdep._shared.types import Floats, Tensor
from pm_gaussdep.mininfo.arrangements import EncodedTable
from pm_gaussdep.mininfo.model.ops import THETA, MinInfoRV, widened
from pm_gaussdep.mininfo.newton import Expansion, inverse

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
        size = sum(np.size(point[var.name]) for var in variables)
        Limit.EXCHANGE_PARAMETERS.check(size, "Use gd.PseudoMinInfo, or fewer parameters.")

        def matters(graph: Tensor) -> bool:
            return not set(variables).isdisjoint(ancestors([graph]))

        likelihoods = [rv for rv in observed_tables(model) if matters(theta_of(model, rv))]
        self.normalisers = [rv.owner.op.normaliser for rv in likelihoods]
        self._data = list(map(values_of := model.rvs_to_values.get, likelihoods))
        thetas = [widened(rv.owner.op, values_of(rv), theta_of(model, rv)) for rv in likelihoods]
        owners = [*model.free_RVs, *model.observed_RVs, *model.potentials]
        logps = zip(owners, model.logp(owners, sum=False), strict=True)
        terms = [term for owner, term in logps if owner not in likelihoods and matters(term)]
        totals = [pt.as_tensor(term, allow_xtensor_conversion=True).sum() for term in terms]
        graphs = [pt.add(0.0, *totals).astype("float64"), pt.concatenate(thetas)]

        continuous = [var for var in variables if var.dtype not in discrete_types]
        #: The discrete variables, each with its number of values if that is known.
        self.levels = {v.name: _count_levels(model, v) for v in variables if v not in continuous}
        others = [var for var in inputs_of(model, graphs) if var not in continuous]
        self._continuous, self._others = continuous, others
        start = _select(point, self._continuous)
        flat, self._layout = DictToArrayBijection.map(start)
        self.size = len(flat)
        draws = [_draw_prior(model, var, start[var.name]) for var in continuous]
        #: Positions drawn from the priors, from which chains take long jumps.
        self.pool = np.column_stack([np.empty((_POOL, 0)), *draws])
        # An empty vector makes the position float64, and gives one where all else is discrete.
        pad, start["empty padding"] = pt.dvector("empty padding"), np.empty(0)
        graphs, position = join_nonshared_inputs(start, graphs, [*continuous, pad])
        self._fixed: PointType = {}
        #: The centre, slope and information of a quadratic approximation to the likelihoods.
        self.surrogate: Sequence[Floats] = ()

        rest, theta = rewrite_graph(graphs, include=("canonicalize", "stabilize"))
        centre, slope, information = pt.dvector(), pt.dvector(), pt.dmatrix()
        offset, extent = theta - centre, _QUADRATIC_RANGE * theta.shape[0]
        pull = (information * offset).sum(axis=1)
        root = pt.sqrt(1 + (offset * pull).sum() / extent)
        surrogate = (slope * offset).sum() - extent * (root - 1)
        try:
            gradient = pt.grad(rest + surrogate, position, disconnected_inputs="ignore")
            self._differentiable = True
        except (NotImplementedError, NullTypeGradError):
            gradient, self._differentiable = pt.zeros_like(position), False
        inputs = [position, centre, slope, information, *others]
        packed = pt.concatenate([pt.stack([rest + surrogate, surrogate]), gradient, theta])
        options = {"on_unused_input": "ignore", **compile_kwargs}
        self._function = model.compile_fn([packed], inputs=inputs, point_fn=False, **options)
        self._function.trust_input = True

    def tables(self) -> list[EncodedTable]:
        """Return the tables as they are now observed, in the order of θ."""
        pairs = zip(self.normalisers, map(current_value, self._data), strict=True)
        return [own.observing(np.asarray(values, dtype=float)) for own, values in pairs]

    def read(self, point: PointType) -> State:
        """Return the state at ``point``, and hold its other variables fixed from now on."""
        self._fixed = _select(point, self._others)
        return self(DictToArrayBijection.map(_select(point, self._continuous)).data.astype(float))

    def write(self, position: Floats, point: PointType) -> PointType:
        """Return a copy of ``point`` with the continuous variables at ``position``."""
        return DictToArrayBijection.rmap(RaveledVars(position, self._layout), dict(point))

    def __call__(self, position: Floats) -> State:
        """Return the state at a position; its ``logp`` is -inf where anything is undefined."""
        out = self._evaluate(position)
        gradient, theta = out[2 : 2 + self.size], out[2 + self.size :]
        if not self._differentiable:
            with np.errstate(invalid="ignore"):
                gradient = approx_fprime(position, lambda at: self._evaluate(at)[0])
        return State(position, out[0] if np.isfinite(out[0]) else -np.inf, out[1], theta, gradient)

    def _evaluate(self, position: Floats) -> Floats:
        return np.array(self._function(position, *self.surrogate, *self._fixed.values())[0])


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


def _count_levels(model: pm.Model, var: Tensor) -> int | None:
    """Return the number of values of a binary or categorical variable; others are counts."""
    if isinstance((node := model.values_to_rvs[var].owner).op, pm.Categorical):
        return int(node.op.dist_params(node)[0].shape[-1].eval(mode="FAST_COMPILE"))
    return 2 if isinstance(node.op, pm.Bernoulli) else None


def _select(point: PointType, variables: Sequence[Tensor]) -> PointType:
    return {var.name: np.asarray(point[var.name], var.dtype) for var in variables}


_MAX_LEAPFROGS = 64
#: Acceptance rates to tune for. An exchange is noisy, so even a short move often fails.
_HAMILTONIAN_RATE, _WALK_RATE, _EXCHANGE_RATE = 0.85, 0.3, 0.3


def acceptance(log_ratio: float) -> float:
    """Return the Metropolis probability, which is 0 for an undefined ratio."""
    return 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))


class RobbinsMonro:
    """A positive setting, adapted until an acceptance rate meets its aim."""

    def __init__(self, value: float, aim: float, lowest: float, highest: float) -> None:
        self.value, self._aim, self._lowest, self._highest = value, aim, lowest, highest
        self._updates = 0

    def update(self, rate: float) -> None:
        """Take one Robbins-Monro step."""
        self._updates += 1
        value = self.value * math.exp(2 * (rate - self._aim) / (self._updates + 3) ** 0.55)
        self.value = min(max(value, self._lowest), self._highest)


class Proposals:
    """Moves of the continuous variables, in coordinates that whiten the posterior."""

    def __init__(self, size: int) -> None:
        self.root = np.eye(size)
        self.history: list[Floats] = []
        self.step_size = RobbinsMonro(0.8 / max(size, 1) ** 0.25, _HAMILTONIAN_RATE, 1e-4, 1.0)
        #: How far a surrogate transition goes, where 1 reaches an independent point.
        self.trajectory = RobbinsMonro(1.0, _EXCHANGE_RATE, 0.1, 1.0)
        self.walk_scale = RobbinsMonro(1.7 / max(size, 1) ** 0.5, _WALK_RATE, 1e-4, 5.0)
        self._curvatures: list[Floats] = []

    @property
    def scale(self) -> Floats:
        """The standard deviation assumed for each coordinate."""
        return np.linalg.norm(self.root, axis=1)

    def reshape(self, curvature: Floats) -> None:
        """Blend the recent positions' covariance with what the local curvature suggests."""
        self._curvatures.append(curvature)
        local = inverse(np.mean(self._curvatures[len(self._curvatures) // 2 :], axis=0))
        recent = np.array(self.history[len(self.history) // 2 :]).reshape(-1, len(local))
        centred = recent - recent.sum(axis=0) / max(len(recent), 1)
        weight = 20 + 10 * len(local)
        blend = (centred.T @ centred + weight * local) / (len(recent) + weight)
        self.root = np.linalg.cholesky(blend + 1e-10 * np.diag(np.diag(blend)))

    def walk(self, target: Target, state: State, rng: np.random.Generator) -> State:
        """Return a random-walk proposal."""
        step = self.walk_scale.value * self.root @ rng.standard_normal(target.size)
        return target(state.position + step)

    def transition(
        self, target: Target, start: State, rng: np.random.Generator, tune: bool
    ) -> State:
        """Take a Hamiltonian Monte Carlo step on the surrogate, of random length and step size."""
        duration = self.trajectory.value * math.pi / 2 * (0.8 + 0.5 * rng.random())
        size = self.step_size.value * (1.3 - rng.random() ** 2)
        count = math.ceil(duration / size)
        size, count = duration / count, min(count, _MAX_LEAPFROGS)
        momentum = rng.standard_normal(target.size)
        energy, state, root = momentum @ momentum / 2 - start.logp, start, size * self.root
        with np.errstate(all="ignore"):
            kick = state.gradient @ root / 2
            for _ in range(count):
                momentum += kick
                state = target(state.position + root @ momentum)
                if state.logp == -np.inf:
                    break
                kick = state.gradient @ root / 2
                momentum += kick
            chance = acceptance(float(energy - momentum @ momentum / 2) + state.logp)
        if tune:
            self.step_size.update(chance)
        return state if rng.random() < chance else start


def expand(target: Target, position: Floats, scale: Floats) -> Expansion:
    """Return a concave quadratic model of the surrogate posterior, by finite differences.

    ``scale`` is a rough standard deviation for each coordinate.
    """
    (centre, slope, information), here, steps = target.surrogate, target(position), 1e-2 * scale
    sides = [list(map(target, position + np.diag(sign * steps))) for sign in (1, -1)]
    middle = here.logp - here.surrogate
    high, low = np.array([[state.logp - state.surrogate for state in side] for side in sides])
    up, down = np.array([[state.theta for state in side] for side in sides])
    with np.errstate(invalid="ignore"):  # a difference that leaves the support counts as 0
        found = (high - low) / 2, np.abs(high - 2 * middle + low) / steps, (up - down).T / 2
    gradient, curvature, jacobian = (np.where(np.isfinite(own), own / steps, 0) for own in found)
    # The tail of a scale's logarithm is straight, and its slope is all that sets a length.
    curvature = np.maximum(curvature, np.minimum(gradient**2, 1.0))
    matrix = jacobian.T @ information @ jacobian + np.diag(curvature)
    matrix += np.diag(np.where(np.diag(matrix) > 0, 1e-9 * np.diag(matrix), 1.0))
    offset = here.theta - centre
    value = middle + offset @ (slope - information @ offset / 2)
    return float(value), gradient + jacobian.T @ (slope - information @ offset), matrix


def jump(target: Target, state: State, rng: np.random.Generator) -> State:
    """Return the result of several leaps, which are reversible for the surrogate posterior.

    A leap adds the difference of two prior draws, mostly in one coordinate (ter Braak 2006). That
    is symmetric, and leads from any mode of the prior to any other.
    """
    count, size = min(10 + 5 * target.size, 40), target.size
    first, second = target.pool[rng.integers(_POOL, size=(2, count))]
    only = rng.integers(size + -(-size // 4), size=(count, 1))
    with np.errstate(all="ignore"):
        for step in (first - second) * ((only == np.arange(size)) | (only >= size)):
            offer = target(state.position + step)
            state = offer if rng.random() < acceptance(offer.logp - state.logp) else state
    return state

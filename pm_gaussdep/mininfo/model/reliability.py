"""Warning, when a function is compiled, if its model's posterior lies where Ψ is not trusted.

PyMC has no hook that every sampler passes, so the guard is a PyTensor rewriter that changes
nothing. When a graph can move the θ of a tabulated Ψ, it makes a short pilot run on prior ×
tabulated likelihood, to see where a sampler would go.
"""

import weakref
from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import DictToArrayBijection, RaveledVars
from pytensor.compile import SharedVariable, get_mode, optdb
from pytensor.graph import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.graph.traversal import ancestors, applys_between
from pytensor.tensor.random.type import RandomType
from scipy.linalg import block_diag

from pm_gaussdep._shared.errors import ReliabilityWarning, warn
from pm_gaussdep._shared.model.tensors import constant_value
from pm_gaussdep._shared.types import Floats
from pm_gaussdep.mininfo.model.ops import NormaliserOp, psi_op
from pm_gaussdep.mininfo.model.surrogate import Proposals, State, find_mode, inputs_of

#: PyMC often compiles outside a model's context, so models are recognised by their variables.
_MODELS: weakref.WeakSet[pm.Model] = weakref.WeakSet()
_UNRELIABLE = (
    "The tabulated normaliser of gd.MinInfo is not reliable at the θ where it is being used, so "
    "the result may be wrong. This happens with many terms or rows, or with a prior far from the "
    "data. Use pm.sample(step=gd.ExchangeStep()), which does not rest on it."
)
_UNCHECKED = (
    "The tabulated normaliser of gd.MinInfo could not be checked against the prior: the model is "
    "very large, undefined at its initial point, or used outside `with model:`. Call "
    "gd.check_mininfo on the draws, or use pm.sample(step=gd.ExchangeStep())."
)


def remember(model: pm.Model | None) -> None:
    """Note a model in which a ``gd.MinInfo`` may later be compiled."""
    _MODELS.update([model.root] if model else [])


class _Judge(GraphRewriter):
    """Judges each Ψ whose θ is a constant, or one that the function can move."""

    def add_requirements(self, fgraph: FunctionGraph) -> None:
        """Judge before any rewriting, during which errors would be swallowed."""
        free = [var for var in fgraph.inputs if not isinstance(var, SharedVariable)]
        # PyMC's Gibbs steps take every variable as an input, and move only the discrete ones.
        moving = {var for var in free if getattr(var, "dtype", "").startswith("int")} or set(free)
        moving |= {var for var in fgraph.inputs if isinstance(var.type, RandomType)}
        moved: dict[int, NormaliserOp] = {}
        for node in fgraph.apply_nodes:
            if (op := psi_op(node)) is None:
                continue
            tabulation = op.normaliser.tabulation
            if (fixed := constant_value(node.inputs[0])) is not None:
                if not all(map(tabulation.trusts, fixed.reshape(-1, fixed.shape[-1]))):
                    warn(_UNRELIABLE, ReliabilityWarning)
            elif not (tabulation.exact or moving.isdisjoint(ancestors(node.inputs))):
                moved[op.fingerprint] = op
        if moved and (doubt := _judge(list(moved.values()))):
            warn(doubt, ReliabilityWarning)

    def apply(self, fgraph: FunctionGraph) -> None:
        """Change nothing."""


def _judge(ops: list[NormaliserOp]) -> str | None:
    """Find the model that some normalisers belong to, and return any warning about it."""
    if any(op.normaliser.tabulation.rough for op in ops):
        return _UNRELIABLE
    sources, context = set(ancestors([op.origin for op in ops])), pm.Model.get_context(False)
    models = [model for model in _MODELS if sources.intersection(model.value_vars)]
    models += [context.root] if context else [m for m in _MODELS if sources & set(m.free_RVs)]
    verdict = stays_trusted(models[0], ops) if models else None
    if verdict is None:
        return _UNCHECKED if any(op.in_model for op in ops) else None
    return None if verdict else _UNRELIABLE


REWRITE = "gaussdep_judge_normaliser"
_MAX_PARAMETERS, _MAX_WORK = 500, 800
#: Draws after which a run may stop, with the shares of them outside that pass it and that fail it.
_REVIEWS = {60: (0.0, 0.5), 150: (0.02, 0.25), 400: (0.1, 0.1)}


class _Posterior:
    """The part of a model that is connected to some normalisers, as a `Density`."""

    differentiable = False
    surrogate: Sequence[Floats] = ()

    def __init__(self, model: pm.Model, ops: list[NormaliserOp]) -> None:
        terms = [pt.as_tensor(t, allow_xtensor_conversion=True) for t in model.logp(sum=False)]
        tables = {op.fingerprint for op in ops}
        nodes = {node: op for node in applys_between([], terms) if (op := psi_op(node))}
        nodes = {node: op for node, op in nodes.items() if op.fingerprint in tables}
        thetas = [node.inputs[0] for node in nodes]
        direct, reach = inputs_of(model, thetas), [set(inputs_of(model, [t])) for t in terms]
        found = set(direct)
        while more := set().union(*(own for own in reach if own & found)) - found:
            found |= more
        variables, point = [v for v in model.value_vars if v in found], model.initial_point(0)
        flat, self._layout = DictToArrayBijection.map({v.name: point[v.name] for v in variables})
        owners = [var for var in variables for _ in range(np.size(point[var.name]))]
        self.direct = np.array([var in direct for var in owners])
        self._whole = np.array([var.dtype.startswith("int") for var in owners])
        self.start, self.size = flat.astype(float), len(flat)
        logp = pt.add(0.0, *(t.sum() for t, own in zip(terms, reach, strict=True) if own & found))
        outputs = [logp, pt.add(0.0, *(node.outputs[0].sum() for node in nodes)), *thetas]
        mode = get_mode("FAST_COMPILE").excluding(REWRITE, "canonicalize")
        self._function = model.compile_fn(outputs, inputs=variables, mode=mode, point_fn=False)
        self.tabulations = [
            op.normaliser.tabulation
            for op, theta in zip(nodes.values(), self._evaluate(self.start)[2:], strict=True)
            for _ in np.ndindex(theta.shape[:-1])
        ]

    def _evaluate(self, position: Floats) -> list[Floats]:
        flat = RaveledVars(np.where(self._whole, position.round(), position), self._layout)
        return self._function(*DictToArrayBijection.rmap(flat).values())

    def __call__(self, position: Floats) -> State:
        try:
            logp, potential, *thetas = self._evaluate(position)
        except (IndexError, ValueError):  # a discrete variable, outside its support
            return State(position, -np.inf, 0.0, position, position)
        value, theta = float(logp) if np.isfinite(logp) else -np.inf, np.concatenate(thetas, None)
        return State(position, value, -float(potential), theta, position)


def stays_trusted(model: pm.Model, ops: list[NormaliserOp]) -> bool | None:
    """Return whether the posterior lies where the tabulations are trusted, if that can be told."""
    with np.errstate(all="ignore"):
        posterior = _Posterior(model, ops)
        if not 0 < posterior.size <= _MAX_PARAMETERS or posterior(posterior.start).logp == -np.inf:
            return None
        tables, proposals = posterior.tabulations, Proposals(posterior.size)
        centre = np.concatenate([table.centre for table in tables])
        posterior.surrogate = centre, 0 * centre, block_diag(*(t.information for t in tables))
        # A hierarchy's joint mode is in the neck of its funnel, so its scales are left to the run.
        scale = np.full(posterior.size, 0.1)
        position, curvature = find_mode(posterior, posterior.start, scale, posterior.direct)
        state, rng, outside = posterior(position), np.random.default_rng(0), []
        proposals.trajectory.value, ends = 0.7, np.cumsum([len(t.centre) for t in tables])
        for draw in range(1, max(_REVIEWS) + 1):
            if draw % 10 == 1:
                proposals.reshape(curvature)
            state = proposals.transition(posterior, state, rng, True)
            proposals.history.append(state.position)
            pairs = list(zip(tables, np.split(state.theta, ends[:-1]), strict=True))
            outside.append([not table.trusts(theta) for table, theta in pairs])
            if draw in _REVIEWS:
                share = np.mean(outside[draw // 5 :], axis=0).max()
                low, high = _REVIEWS[draw if draw * posterior.size < _MAX_WORK else max(_REVIEWS)]
                if not low < share < high:
                    return bool(share <= low)
    return False


optdb.register(REWRITE, _Judge(), "fast_run", "fast_compile", position=0)

"""A short run on prior × tabulated likelihood, to see where a sampler would go."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import DictToArrayBijection, RaveledVars
from pytensor.compile import get_mode
from pytensor.graph.traversal import applys_between
from scipy.linalg import block_diag

from pm_gaussdep._shared.types import Floats
from pm_gaussdep.mininfo.model.exchange.modes import find_mode
from pm_gaussdep.mininfo.model.exchange.proposals import Proposals
from pm_gaussdep.mininfo.model.exchange.target import State, inputs_of
from pm_gaussdep.mininfo.model.potential import Psi

REWRITE = "gaussdep_judge_normaliser"
_MAX_PARAMETERS, _MAX_WORK = 500, 800
#: Draws after which a run may stop, with the shares of them outside that pass it and that fail it.
_REVIEWS = {60: (0.0, 0.5), 150: (0.02, 0.25), 400: (0.1, 0.1)}


class _Posterior:
    """The part of a model that is connected to some normalisers, as a `Density`."""

    differentiable = False
    surrogate: Sequence[Floats] = ()

    def __init__(self, model: pm.Model, ops: list[Psi]) -> None:
        terms = [pt.as_tensor(t, allow_xtensor_conversion=True) for t in model.logp(sum=False)]
        nodes = [node for node in applys_between([], terms) if node.op in ops]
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
        rows = zip(nodes, self._evaluate(self.start)[2:], strict=True)
        self.tabulations = [node.op.normaliser.tabulation for node, own in rows for _ in own]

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


def stays_trusted(model: pm.Model, ops: list[Psi]) -> bool | None:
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

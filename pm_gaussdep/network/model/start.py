"""Starting a sampler where the loops have an equilibrium."""

import logging
from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import join_nonshared_inputs
from pytensor.graph.traversal import ancestors
from scipy.optimize import minimize

from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.types import Flags, Floats, Tensor
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.moments import has_equilibrium

#: Samplers move each starting coordinate by up to 1, and PyMC's own tries that 11 times. It then
#: fails for under 1% of chains if this share of such trials has an equilibrium.
_GOOD_SHARE, _TRIALS = 0.35, 100
#: The cost of moving a coordinate from its start, beside that of a loop's weight, both squared.
_INERTIA = 0.01


def start_at_equilibrium(
    model: pm.Model, graph: Graph, weights: Tensor, conditions: Sequence[Flags]
) -> None:
    """Give the weights' priors initial values with weaker loops, if they need them and have none.

    The start is otherwise left alone, because PyMC cannot transform a model with initial values.
    """
    sources = set(ancestors([weights]))
    priors = [rv for rv in model.free_RVs if rv in sources]
    continuous = all(rv.dtype.startswith("float") for rv in priors)
    if not (priors and continuous) or any(
        model.rvs_to_initial_values[v] is not None for v in priors
    ):
        return
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        point = make_initial_point_fn(model=model)(0)
        values = [model.rvs_to_values[rv] for rv in priors]
        outputs = model.replace_rvs_by_values([weights, *priors])
        outputs, flat = join_nonshared_inputs(point, outputs, values)
        evaluate = pytensor.function([flat], outputs, allow_input_downcast=True)
        start = np.concatenate([np.ravel(point[value.name]) for value in values]).astype(float)
        jitter = np.random.default_rng(0).uniform(-1, 1, (_TRIALS, len(start)))

        def share(centre: Floats) -> float:
            trials = np.array([evaluate(centre + step)[0] for step in jitter])
            stable = np.ones(len(trials), dtype=bool)
            for fixed in conditions:
                stable &= has_equilibrium(graph, trials, fixed)
            return float(stable.mean())

        looped = sum(np.isin(graph.parents, k) & np.isin(graph.children, k) for k in graph.loops())
        if not (evaluate(start)[0] * looped).any() or (before := share(start)) >= _GOOD_SHARE:
            return
        cost = ((outputs[0] * looped) ** 2).sum() + _INERTIA * ((flat - start) ** 2).sum()
        objective = pytensor.function(
            [flat], [cost, pt.grad(cost, flat)], allow_input_downcast=True
        )
    best = minimize(objective, start, jac=True, method="L-BFGS-B").x
    if share(best) > before:
        for rv, value in zip(priors, evaluate(best)[1:], strict=True):
            model.set_initval(rv, value)
        logging.getLogger("pymc").warning(
            "The priors would start the sampler where the loops have no equilibrium, so %s got "
            "initial values. Before pm.compute_log_likelihood or pm.do, which refuse those, "
            "remove them with model.set_initval(variable, None).",
            join_labels(rv.name for rv in priors),
        )

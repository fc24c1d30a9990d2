"""Leaving a model's ``measurement_sigma`` with its draws, where `SEM.from_posterior` finds it."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import equal_computations

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import ReliabilityWarning, warn
from pm_gaussdep._shared.labels import storable_labels
from pm_gaussdep._shared.model.values import constant_value, current_value
from pm_gaussdep._shared.types import Array
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.inputs.parameters import read_vector


def record_noise(model: pm.Model, graph: Graph, noise: Array | None) -> None:
    """Add the noise to the model as a Deterministic, which goes wherever the draws go.

    Constants are also added as data, which ``pm.sample(var_names=...)`` cannot leave out. Noise
    that can change leaves a mark there, so that draws without it are not taken to have none.
    """
    name, dim = graph.dim("measurement_sigma"), graph.dim("node")
    if (existing := model.named_vars.get(model.name_for(name))) is not None:
        if not _is_same(graph, existing, noise):
            warn(
                f"The model's variable {name!r} is not this SEM's measurement_sigma, though "
                "gd.SEM.from_posterior would take it to be. Rename it, or give the network a name.",
                ReliabilityWarning,
            )
    elif noise is not None:
        labelled = list(model.coords.get(dim) or ()) == storable_labels(graph.nodes)
        dims = (*[None] * (noise.ndim - 1), dim) if labelled else None
        pm.Deterministic(name, pt.as_tensor_variable(noise), dims=dims)
        if (fixed := constant_value(pt.as_tensor_variable(noise))) is not None:
            pm.Data(f"{name}_record", np.array(fixed), dims=dims)
    marks = f"{name}_record", f"{name}_needed"
    if noise is not None and not any(model.name_for(mark) in model.named_vars for mark in marks):
        pm.Data(marks[1], np.array(1))


def _is_same(graph: Graph, existing: Array, noise: Array | None) -> bool:
    if noise is None or not is_tensor(noise):
        held = current_value(read_vector(existing.name, existing, graph.nodes, "node"))
        return held is not None and np.allclose(held, 0.0 if noise is None else noise, atol=0)
    if existing.owner and noise in existing.owner.inputs:
        return True
    return equal_computations([read_vector(existing.name, existing, graph.nodes, "node")], [noise])

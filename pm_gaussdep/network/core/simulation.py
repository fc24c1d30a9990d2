"""Drawing rows from a network."""

from collections.abc import Sequence

import numpy as np

from pm_gaussdep._shared.compiling import call_kernel, compiled
from pm_gaussdep._shared.types import Array, Flags, Floats
from pm_gaussdep.network.core.conditions import Condition, design_rows
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.core.layout import Parameters
from pm_gaussdep.network.core.moments import effects_under


def simulate_rows(
    graph: Graph,
    models: Parameters,
    noise: Floats | None,
    conditions: Sequence[Condition],
    rng: np.random.Generator,
) -> tuple[Floats, Flags]:
    """Return readings and inputs, shaped ``(*batch, row, column)``, and the nodes that were set."""
    size, columns, batch = len(graph.nodes), len(graph.columns), models.sigma.shape[:-1]
    mask, values = design_rows(conditions, columns)
    mask[:, size:] = True
    data = rng.standard_normal((*batch, len(mask), len(graph.variables)))
    data[..., :size] *= models.sigma[..., None, :]
    data[..., :size] += models.intercepts[..., None, :]
    np.copyto(data[..., :columns], values, where=mask)
    mask, edges = mask[:, :size], graph.edge_table
    if graph.has_loops:
        patterns, codes = np.unique(mask, axis=0, return_inverse=True)
        for code, fixed in enumerate(patterns):
            effects = effects_under(graph, models.weights, fixed)[..., :size]
            data[..., codes == code, :size] = data[..., codes == code, :] @ effects
        np.copyto(data[..., :size], values[:, :size], where=mask)
    else:
        for at in np.ndindex(batch):
            data[at] = call_kernel(propagate, data[at], ~mask, models.weights[at][None], edges)
    if noise is not None:
        data[..., :size] += noise[..., None, :] * ~mask * rng.standard_normal(batch + mask.shape)
    return data[..., :columns], mask


@compiled(error_model="numpy")
def propagate(arrays: tuple[Array, ...]) -> Floats:
    """Return rows of ``inputs`` plus the effect of each node's parents, where it is ``free``.

    ``weights`` has one row, or one for each row of ``inputs``. ``edges`` is `Graph.edge_table`.
    """
    inputs, free, weights, edges = arrays
    values = inputs.copy()
    for row in range(len(values)):
        own = row if len(weights) > 1 else 0
        for edge in edges[2]:
            parent, child = edges[0, edge], edges[1, edge]
            if free[row, child]:
                values[row, child] += weights[own, edge] * values[row, parent]
    return values

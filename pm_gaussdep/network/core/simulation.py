"""Drawing rows from a network."""

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Array, Floats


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

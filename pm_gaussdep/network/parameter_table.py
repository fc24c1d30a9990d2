"""The parameters of a network as one table, for showing."""

import numpy as np
import pandas as pd

from pm_gaussdep._shared.display import describe_draws
from pm_gaussdep._shared.types import Floats
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.core.layout import Parameters


def parameter_table(graph: Graph, rows: Parameters, noise: Floats | None) -> pd.DataFrame:
    """Return each parameter's value, or its mean and sd over the rows of a batch."""
    labels = [*(f"intercept[{node}]" for node in graph.nodes), *graph.parameter_labels]
    parts = [rows.intercepts, rows.weights, rows.sigma]
    if noise is not None:
        labels += [f"measurement_sigma[{node}]" for node in graph.nodes]
        parts.append(noise)
    return describe_draws(np.hstack(parts), pd.Index(labels), "value")

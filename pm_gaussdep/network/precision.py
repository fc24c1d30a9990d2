"""What one design would tell about a model's weights and sigmas."""

from collections.abc import Sequence

import numpy as np

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import IdentifiabilityWarning, warn
from pm_gaussdep._shared.types import Array
from pm_gaussdep.network.core.conditions import Condition
from pm_gaussdep.network.core.fisher import PackedDesigns
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.core.identifiability import not_identified
from pm_gaussdep.network.core.layout import Parameters
from pm_gaussdep.network.core.slepian_bangs import DenseDesigns
from pm_gaussdep.network.inputs.open_parameters import explain_open, warn_of_special_values


def design_precision(
    graph: Graph,
    draws: Parameters,
    noise: Array | None,
    conditions: Sequence[Condition],
    intercepts: str,
    *,
    matrices: bool,
) -> Array:
    """Return each draw's Fisher information or standard errors, and warn of what stays open."""
    noisy = noise is not None
    if (lost := not_identified(graph, conditions, noisy, intercepts=intercepts)).any():
        reasons = explain_open(graph, conditions, lost, noisy, intercepts)
        warn(f"The design is singular: it {reasons}", IdentifiabilityWarning)
    if graph.is_plain and not noisy:
        plain = PackedDesigns.build(graph, [conditions], intercepts)
        return plain.matrices(draws) if matrices else plain.variances(draws) ** 0.5
    packed = DenseDesigns.build(graph, [conditions], intercepts)
    if matrices:
        return packed.matrices(draws, noise)
    variances = packed.variances(draws, noise) + np.where(lost, np.inf, 0.0)
    if not is_tensor(variances):
        warn_of_special_values(graph, np.isinf(variances) & ~lost)
    return variances**0.5

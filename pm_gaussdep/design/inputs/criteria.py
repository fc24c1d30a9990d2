"""What a design is scored on: the criterion and parameters, and designs that are singular."""

from collections.abc import Hashable, Sequence
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pm_gaussdep._shared.errors import IdentifiabilityWarning, ModelError, warn
from pm_gaussdep._shared.labels import as_labels, join_labels, suggest
from pm_gaussdep._shared.options import check_choice
from pm_gaussdep.network.core.conditions import Condition
from pm_gaussdep.network.core.fisher import unidentified
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.inputs.parameters import label_text

_DESIGNS_NAMED = 3


def check_criterion(criterion: str) -> str:
    """Return a criterion that users may ask for."""
    return check_choice("criterion", criterion, ("D", "A", "E"))


def choose_parameters(graph: Graph, parameters: Any) -> NDArray[np.bool_]:
    """Mark, among the weights and then the sigmas, those that ``parameters`` names."""
    labels = graph.parameter_labels
    if parameters is None:
        return np.ones(len(labels), dtype=bool)
    places: dict[str, Any] = {label: position for position, label in enumerate(labels)}
    places |= {"weights": slice(len(graph.edges)), "sigma": slice(len(graph.edges), None)}
    wanted = np.zeros(len(labels), dtype=bool)
    for label in map(label_text, as_labels(parameters, graph.edges)):
        if label not in places:
            raise ModelError(
                f"Unknown parameter {label!r}.{suggest(label, places)} Give 'weights', 'sigma', "
                f"(parent, child) pairs, or labels such as {join_labels([labels[0], labels[-1]])}."
            )
        wanted[places[label]] = True
    if not wanted.any():
        raise ModelError("parameters is empty. Name at least one weight or sigma.")
    return wanted


def warn_singular(
    graph: Graph,
    base: Sequence[Condition],
    singular: dict[Hashable, list[Condition]],
    wanted: NDArray[np.bool_],
    intercepts: str,
) -> None:
    """Warn of candidates that score 0, naming the wanted parameters that they leave open."""
    if not singular:
        return
    parts = []
    for name, design in list(singular.items())[:_DESIGNS_NAMED]:
        lost = unidentified(graph, [*base, *design], intercepts) & wanted
        names = join_labels(compress(graph.parameter_labels, lost))
        parts.append(f"{name!r} cannot identify {names or 'the weights to working precision'}")
    if len(singular) > _DESIGNS_NAMED:
        parts.append(f"and {len(singular) - _DESIGNS_NAMED} more")
    warn(
        f"Singular designs get the worst score, 0: {'; '.join(parts)}. A knock-out says nothing "
        "about its own node: add the experiments already done with given=, add observational "
        "rows, or score fewer parameters with parameters=.",
        IdentifiabilityWarning,
    )

"""What a design is scored on: the criterion and parameters, and designs that are singular."""

from collections.abc import Hashable, Sequence
from itertools import compress

import numpy as np

from pm_gaussdep._shared.errors import IdentifiabilityWarning, ModelError, warn
from pm_gaussdep._shared.labels import as_labels, join_labels, suggest
from pm_gaussdep._shared.options import check_choice
from pm_gaussdep._shared.ordering import label_text
from pm_gaussdep._shared.types import Flags, Floats, LabelsLike
from pm_gaussdep.design.core.criteria import Objective
from pm_gaussdep.network.core.conditions import Condition
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.core.identifiability import never_identified, not_identified
from pm_gaussdep.network.inputs.open_parameters import what_would_identify

_DESIGNS_NAMED = 3


def check_criterion(criterion: str) -> str:
    """Return a criterion that users may ask for."""
    return check_choice("criterion", criterion, ("D", "A", "E"))


def choose_parameters(graph: Graph, parameters: LabelsLike) -> Floats:
    """Mark, in one row over the weights and then the sigmas, those that ``parameters`` names.

    What no design could identify is left as a nuisance, unless it is named or is all there is.
    """
    labels, possible = graph.parameter_labels, ~never_identified(graph)
    places: dict[str, int | slice] = {label: position for position, label in enumerate(labels)}
    places |= {"weights": slice(len(graph.edges)), "sigma": slice(len(graph.edges), None)}
    chosen = ["weights", "sigma"] if parameters is None else as_labels(parameters, graph.edges)
    wanted = np.zeros(len(labels), dtype=bool)
    for label in map(label_text, chosen):
        if label not in places:
            raise ModelError(
                f"Unknown parameter {label!r}.{suggest(label, places)} Give 'weights', 'sigma', "
                f"(parent, child) pairs, or labels such as {join_labels([labels[0], labels[-1]])}."
            )
        wanted[places[label]] = True
        possible[places[label]] |= isinstance(places[label], int)
    if not wanted.any():
        raise ModelError("parameters is empty. Name at least one weight or sigma.")
    return np.array([wanted & possible if (wanted & possible).any() else wanted], dtype=float)


def warn_singular(
    objective: Objective,
    base: Sequence[Condition],
    designs: dict[Hashable, list[Condition]],
    is_singular: Flags,
) -> None:
    """Warn of candidates that score 0, naming the wanted parameters that they leave open."""
    if not (singular := list(compress(designs.items(), is_singular))):
        return
    graph, parts, advice = objective.graph, [], ""
    for name, design in singular[:_DESIGNS_NAMED]:
        whole, noisy, intercepts = [*base, *design], objective.noisy, objective.intercepts
        lost = not_identified(graph, whole, noisy, intercepts=intercepts) & objective.involved
        names = join_labels(compress(graph.parameter_labels, lost))
        parts.append(f"{name!r} cannot identify {names or 'the weights at these values'}")
        if lost.any() and not advice and (noisy or not graph.is_plain):
            advice = f" For {name!r}: {what_would_identify(graph, whole, lost, noisy, intercepts)}"
    if len(singular) > _DESIGNS_NAMED:
        parts.append(f"and {len(singular) - _DESIGNS_NAMED} more")
    warn(
        f"Singular designs get the worst score, 0: {'; '.join(parts)}.{advice} A knock-out says "
        "nothing about its own node: add the experiments already done with given=, add "
        "observational rows, or score fewer parameters with parameters=.",
        IdentifiabilityWarning,
    )

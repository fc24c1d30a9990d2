"""Naming the parameters that a design leaves open, and the experiments that would settle them."""

from collections.abc import Sequence
from itertools import combinations, compress

import numpy as np

from pm_gaussdep._shared.errors import IdentifiabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.network.core.conditions import Condition
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.core.identifiability import complete_design, never_identified

#: Options times parameters cubed in one search, which then takes seconds.
_MOST_WORK = 5e10
_MOST_NAMED = 20


def explain_open(
    graph: Graph,
    conditions: Sequence[Condition],
    lost: Flags,
    noisy: bool = False,
    intercepts: str = "shared",
) -> str:
    """Return "cannot identify", the ``lost`` weights and sigmas, and `what_would_identify`."""
    advice = what_would_identify(graph, conditions, lost, noisy, intercepts)
    return f"cannot identify {_names(graph, lost)}. {advice}"


def what_would_identify(
    graph: Graph, conditions: Sequence[Condition], lost: Flags, noisy: bool, intercepts: str
) -> str:
    """Say which further conditions would identify the ``lost`` parameters, or that none would."""
    if graph.is_plain and not noisy:
        return (
            "Each node must be free in at least two rows, and its parents must vary there, as "
            "they do in rows with no intervention."
        )
    never, sentences = lost & never_identified(graph), []
    if (rest := lost & ~never).any():
        subject = _names(graph, rest) if never.any() else "them"
        sentences.append(_search(graph, conditions, rest, subject, noisy, intercepts))
    if never.any():
        sentences.append(
            f"No knock-out would identify {_names(graph, never) if rest.any() else 'them'}: the "
            "data show only the covariance that hidden causes and sigmas give together. The other "
            "parameters do not suffer from that."
        )
    return " ".join(sentences)


def _search(
    graph: Graph,
    conditions: Sequence[Condition],
    lost: Flags,
    subject: str,
    noisy: bool,
    intercepts: str,
) -> str:
    size, work = len(graph.nodes), (2 * len(graph.nodes) + len(graph.edges)) ** 3
    nodes = np.unique(np.append(graph.children, np.arange(size))[lost])
    near = np.union1d(nodes, graph.parents[np.isin(graph.children, nodes)])
    doses = [(k,) for k in range(size, len(graph.columns))]
    singles = [(), *((j,) for j in range(size)), *doses]
    pairs = [*singles, *combinations(near[near < size].tolist(), 2)]
    chosen, left, tried = list[tuple[int, ...]](), lost, False
    units = _dose_units(graph, conditions)
    for targets in (singles, pairs):
        if left.any() and len(targets) * work <= _MOST_WORK:
            options = [_option(own, units) for own in targets]
            at, left = complete_design(graph, conditions, options, lost, noisy, intercepts)
            chosen, tried = [targets[k] for k in at], True
    several = "Setting their parents, one at a time and together, to several levels would identify"
    if not tried or (left == lost).all():
        return f"{several} {subject}."
    if not chosen:
        return f"More rows of the same conditions would identify {subject}."
    found = _names(graph, lost & ~left) if left.any() else subject
    rest = f" {several} {_names(graph, left)}." * bool(left.any())
    return f"Adding {_describe(graph, chosen)} would identify {found}.{rest}"


def _dose_units(graph: Graph, conditions: Sequence[Condition]) -> Floats:
    """Return 0 for each node, and for each input its largest dose so far, or else 1."""
    largest = np.zeros(len(graph.columns))
    for targets, values, _ in conditions:
        largest[targets] = np.maximum(largest[targets], np.abs(values).max(axis=0))
    return np.where(largest > 0, largest, 1.0) * (np.arange(len(largest)) >= len(graph.nodes))


def _option(targets: tuple[int, ...], units: Floats) -> Condition:
    """Return a knock-out of these nodes, or several doses of an input."""
    values = np.outer([1.0, 2.0, 3.0], units[list(targets)])
    return Condition(np.array(targets, dtype=np.int64), values, len(values))


def _describe(graph: Graph, chosen: Sequence[tuple[int, ...]]) -> str:
    single = [own[0] for own in chosen if len(own) == 1]
    nodes = [graph.nodes[j] for j in single if j < len(graph.nodes)]
    inputs = [graph.columns[j] for j in single if j >= len(graph.nodes)]
    parts = ["rows with no intervention"] * (() in chosen)
    if nodes:
        each = "each of " * (len(nodes) > 1)
        parts.append(f"a knock-out of {each}{join_labels(nodes, _MOST_NAMED)}")
    parts += [
        f"a double knock-out of {graph.nodes[own[0]]!r} with {graph.nodes[own[1]]!r}"
        for own in chosen
        if len(own) == 2
    ]
    if inputs:
        parts.append(f"several doses of {join_labels(inputs, _MOST_NAMED)}")
    return " and ".join(parts)


def warn_of_special_values(graph: Graph, lost: Flags) -> None:
    """Name what is open only at the values of some models; ``lost`` has a row for each."""
    if lost.any():
        warn(
            f"The design cannot identify {_names(graph, lost.any(axis=0))} at the values of "
            f"{lost.any(axis=1).sum():,} of the {len(lost):,} models, though it could at others. "
            "A weight of 0 is the usual cause.",
            IdentifiabilityWarning,
        )


def _names(graph: Graph, marked: Flags) -> str:
    return join_labels(compress(graph.parameter_labels, marked), _MOST_NAMED)

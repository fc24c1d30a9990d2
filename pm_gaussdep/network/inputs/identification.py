"""Which parameters a data set leaves open, and data that no Gaussian network can have made."""

from collections.abc import Sequence

from pm_gaussdep._shared.errors import DataError, IdentifiabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.linalg import find_dependence
from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.core.identifiability import not_identified
from pm_gaussdep.network.core.slepian_bangs import MAX_PARAMETERS
from pm_gaussdep.network.core.sufficient import Family, conditions_of
from pm_gaussdep.network.inputs.open_parameters import explain_open


def open_parameters(graph: Graph, summaries: Sequence[Family], mask: Flags) -> dict[str, list[str]]:
    """Return, by reason, the parameters that have no estimate; refuse degenerate columns."""
    labels, found = graph.edge_labels, {}
    for j, (node, family) in enumerate(zip(graph.nodes, summaries, strict=True)):
        rows, parents = int(family.counts.sum()), len(family.edges)
        every = [f"intercept[{node}]", *(labels[e] for e in family.edges), f"sigma[{node}]"]
        if rows < min(parents + 2, int((~mask[:, j]).sum())):
            continue  # rows with missing cells hold information that the summary lacks
        if rows == 0:
            found[f"{node!r} is set by intervention in every row"] = every
            continue
        if rows < parents + 2:
            reason = f"{node!r} is free in {rows} rows and needs {parents + 2}"
            found[reason] = every[-1:] if rows > parents else every
            continue
        kept = list(range(parents + 1))
        while dependent := [kept[i] for i in find_dependence(family.factor[:, kept])]:
            columns = family.columns[dependent]
            names = [graph.columns[column] for column in columns]
            state = "is constant" if len(names) == 1 else "are collinear"
            reason = f"{join_labels(names)} {state} in the rows where {node!r} is free"
            # Dependence among values that were all chosen is a fault of the design.
            if dependent[-1] == parents or not mask[~mask[:, j]][:, columns].all():
                raise DataError(
                    f"{reason}, which a variable with noise cannot be. Drop a constant or "
                    "duplicated column from the network, or mark cells that were set with do=."
                )
            found[reason] = [every[0], *(every[1 + i] for i in dependent)]
            kept.remove(dependent[-1])
    return found


def warn_if_design_open(graph: Graph, values: Floats, mask: Flags, noisy: bool) -> None:
    """Do what `warn_if_open` does, for a network whose nodes cannot be judged one by one."""
    if 2 * len(graph.nodes) + len(graph.edges) > MAX_PARAMETERS:
        return
    conditions = conditions_of(values, mask[:, : len(graph.nodes)])[0]
    if (lost := not_identified(graph, conditions, noisy)).any():
        advice = explain_open(graph, conditions, lost, noisy)
        warn(f"The data {advice} What is open rests on its prior.", IdentifiabilityWarning)


def warn_if_open(graph: Graph, summaries: Sequence[Family], mask: Flags) -> None:
    """Name the parameters whose posterior will be their prior, in whole or in part."""
    if found := open_parameters(graph, summaries, mask):
        message = f"The data cannot identify {describe_open(found)}. These rest on their prior."
        warn(message, IdentifiabilityWarning)


def describe_open(found: dict[str, list[str]], most: int = 8) -> str:
    """Put the result of `open_parameters` in words."""
    parts = [f"{join_labels(names)} ({reason})" for reason, names in found.items()]
    return "; ".join(parts[:most]) + (f"; and {len(parts) - most} more" * (len(parts) > most))

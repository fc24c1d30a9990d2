"""Before a fit: rows that are not observations, and parameters that the data leave open."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np
from scipy.linalg import orth
from scipy.linalg.lapack import dtrtri

from pm_gaussdep._shared.errors import DataError, IdentifiabilityWarning, warn
from pm_gaussdep._shared.influence import (
    Influence,
    most_influential,
    warn_of_constant_cells,
    warn_of_influence,
)
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.linalg import centre, find_dependence
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.network.experiment import Sample
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.identifiability import explain_open, not_identified
from pm_gaussdep.network.readings import refuse_undeclared
from pm_gaussdep.network.sufficient import (
    Family,
    alike_rows,
    centre_within,
    conditions_of,
    regressions,
)

#: A factor is singular if the columns before one leave less than this share of its length.
_SINGULAR = 1e-9


def checked_families(graph: Graph, sample: Sample) -> list[Family]:
    """Summarise the data by node, and name a row that decides the fit or was set unmarked.

    Rows are judged against the means of their groups.
    """
    size, summaries, found = len(graph.nodes), [], []
    values, mask, direct = sample.levels, sample.mask, sample.is_direct
    groups, by_node = sample.groups.codes, direct and graph.is_recursive
    if not sample.declared:
        refuse_undeclared(values, mask, graph.nodes)
        warn_of_constant_cells(values[:, :size], mask[:, :size], sample.rows, graph.nodes)
    for family, rows, centred in regressions(graph.edge_table, values, mask[:, :size], groups):
        summaries.append(family)
        if by_node and (row := _in_family(family, centred, groups[rows], size)):
            found.append((row._replace(row=int(rows[row.row])), int(family.columns[-1])))
    if direct and not graph.is_recursive:
        found = list(_in_conditions(values, mask, groups))
    if found:
        row, node = max(found, key=lambda pair: pair[0].shift)
        warn_of_influence(row, sample.rows, [graph.nodes[node]])
    return summaries


def _in_family(family: Family, centred: Floats, groups: Ints, tests: int) -> Influence | None:
    """Judge a node's regression on its parents. A singular one is refused elsewhere."""
    factor, dof = family.factor, len(centred) - np.count_nonzero(family.counts) - len(family.edges)
    if dof <= 1 or (np.abs(factor.diagonal()) <= _SINGULAR * np.abs(factor).max(axis=0)).any():
        return None
    leverage = 1 / family.counts[groups]
    return most_influential((dtrtri(factor)[0].T @ centred.T).T, 1, int(dof), leverage, tests)


def _in_conditions(values: Floats, mask: Flags, groups: Ints) -> Iterator[tuple[Influence, int]]:
    """Judge the complete rows that set the same nodes, where the rest are jointly Gaussian."""
    whole = np.flatnonzero(~np.isnan(values).any(axis=1))
    entries = [whole[rows] for rows in alike_rows(mask[whole]) if len(rows) > 3]
    for rows in entries:
        _, _, own, counts = np.unique_all(groups[rows])
        centred, fixed = centre_within(centre(values[rows])[1], own, counts)[1], mask[rows[0]]
        centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
        chosen = orth(centred[:, fixed], _SINGULAR)
        left = centred[:, ~fixed] - chosen @ (chosen.T @ centred[:, ~fixed])
        dof = len(rows) - len(counts) - chosen.shape[1]
        if not left.size or (lengths := np.linalg.norm(left, axis=0)).min() <= _SINGULAR:
            continue
        left /= lengths
        tests = len(entries)
        if dof > 2 * left.shape[1]:
            responses = orth(left, _SINGULAR)
        else:  # too few rows for a covariance, so only the farthest cell is judged
            responses, tests = left[:, [np.abs(left).max(axis=0).argmax()]], tests * left.shape[1]
        scores = np.hstack([chosen, responses])
        if row := most_influential(scores, responses.shape[1], dof, 1 / counts[own], tests):
            node = np.flatnonzero(~fixed)[np.abs(left[row.row]).argmax()]
            yield row._replace(row=int(rows[row.row])), int(node)


def open_parameters(graph: Graph, summaries: Sequence[Family], mask: Flags) -> dict[str, list[str]]:
    """Return, by reason, the parameters that have no estimate; refuse degenerate columns."""
    labels, found = graph.edge_labels, {}
    for j, (node, family) in enumerate(zip(graph.nodes, summaries, strict=True)):
        rows, parents = int(family.counts.sum()), len(family.edges)
        spent = int((family.counts > 0).sum()) - 1  # on the intercepts of further groups
        every = [f"intercept[{node}]", *(labels[e] for e in family.edges), f"sigma[{node}]"]
        if rows < min(parents + spent + 2, int((~mask[:, j]).sum())):
            continue  # rows with missing cells hold information that the summary lacks
        if rows == 0:
            found[f"{node!r} is set by intervention in every row"] = every
            continue
        if rows < parents + spent + 2:
            reason = f"{node!r} is free in {rows} rows and needs {parents + spent + 2}"
            found[reason] = every[-1:] if rows > parents + spent else every
            continue
        kept = list(range(parents + 1))
        while dependent := [kept[i] for i in find_dependence(family.factor[:, kept])]:
            columns = family.columns[dependent]
            names = [graph.columns[column] for column in columns]
            state = "is constant" if len(names) == 1 else "are collinear"
            reason = f"{join_labels(names)} {state} in the rows where {node!r} is free"
            reason += ", within each group" * bool(spent)
            # Dependence among values that were all chosen is a fault of the design.
            if dependent[-1] == parents or not mask[~mask[:, j]][:, columns].all():
                raise DataError(
                    f"{reason}, which a variable with noise cannot be. Drop a constant or "
                    "duplicated column from the network, or mark cells that were set with do=."
                )
            found[reason] = [every[0], *(every[1 + i] for i in dependent)]
            kept.remove(dependent[-1])
    return found


def warn_if_open(graph: Graph, summaries: Sequence[Family], sample: Sample) -> None:
    """Name the parameters whose posterior will be their prior, in whole or in part."""
    size, problem = len(graph.nodes), ""
    if empty := list(compress(graph.nodes, np.isnan(sample.values).all(axis=0))):
        problem = f"cannot identify the scale or sign of {join_labels(empty)}, which is never read."
    elif found := open_parameters(graph, summaries, sample.mask):
        problem = f"cannot identify {describe_open(found)}."
    elif not graph.is_recursive and count_parameters(graph) <= Limit.PARAMETERS.size:
        conditions = conditions_of(sample.values, sample.mask[:, :size])
        if (lost := not_identified(graph, conditions)).any():
            problem = explain_open(graph, conditions, lost)
    if problem:
        warn(f"The data {problem} What is open rests on its prior.", IdentifiabilityWarning)


def count_parameters(graph: Graph) -> int:
    """Return the number that `Limit.PARAMETERS` limits."""
    return 2 * len(graph.nodes) + len(graph.edges) + len(graph.links)


def describe_open(found: dict[str, list[str]], most: int = 8) -> str:
    """Put the result of `open_parameters` in words."""
    parts = [f"{join_labels(names)} ({reason})" for reason, names in found.items()]
    return "; ".join(parts[:most]) + (f"; and {len(parts) - most} more" * (len(parts) > most))

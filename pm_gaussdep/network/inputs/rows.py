"""Finding rows that are not observations of a network."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
from scipy.linalg import orth
from scipy.linalg.lapack import dtrtri

from pm_gaussdep._shared.errors import DataWarning, warn
from pm_gaussdep._shared.influence import Influence, most_influential
from pm_gaussdep._shared.labels import plain
from pm_gaussdep._shared.linalg import centre
from pm_gaussdep._shared.tables.rows import is_total, warn_of_constant_cells, warn_of_influence
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.core.sufficient import Family, alike_rows, centre_within, regressions

#: A factor is singular if the columns before one leave less than this share of its length.
_SINGULAR = 1e-9
#: A printed total is half of its column's sum, to this relative precision.
_SUMMED = 1e-3


def checked_families(
    graph: Graph,
    values: Floats,
    mask: Flags,
    index: Sequence[Hashable],
    *,
    noisy: bool = False,
    groups: Ints | None = None,
    only_totals: bool = False,
) -> list[Family]:
    """Summarise the data by node, and warn of a row that decides the fit or was set unmarked.

    ``values`` and ``mask`` have the columns `Graph.columns`. Rows are judged against the means of
    their ``groups``. ``only_totals`` is for models whose offsets could explain any other row.
    """
    size, summaries, found = len(graph.nodes), [], []
    by_node = is_recursive(graph, noisy)
    for family, rows, centred in regressions(graph.edge_table, values, mask[:, :size], groups):
        summaries.append(family)
        if by_node and (
            row := _in_family(family, centred, None if groups is None else groups[rows], size)
        ):
            found.append((row._replace(row=int(rows[row.row])), int(family.columns[-1])))
    if not by_node:
        found = list(_in_conditions(values, mask, groups))
    warn_of_constant_cells(values[:, :size], mask[:, :size], index, graph.nodes)
    if found:
        row, node = max(found, key=lambda pair: pair[0].shift)
        if not only_totals or is_total(values, row.row):
            warn_of_influence(row, values, index, [graph.nodes[node]])
    elif graph.inputs:
        _warn_of_total(values, index)
    return summaries


def _warn_of_total(values: Floats, index: Sequence[Hashable]) -> None:
    """Name a total that passes for a row with very large doses, and so bends the fit to itself."""
    half = np.nansum(values, axis=0) / 2
    row = int(np.abs(values[:, -1]).argmax())
    if len(values) > 5 and half.all() and np.allclose(values[row], half, rtol=_SUMMED, atol=0):
        warn(
            f"One row decides this result: row {plain(index[row])!r} holds the sum of the other "
            "rows, as a spreadsheet's total does. Drop it.",
            DataWarning,
        )


def is_recursive(graph: Graph, noisy: bool) -> bool:
    """Tell whether the likelihood is one regression for each node, on its measured parents."""
    return not (graph.has_loops or graph.hidden or noisy)


def _in_family(
    family: Family, centred: Floats, groups: Ints | None, tests: int
) -> Influence | None:
    """Judge a node's regression on its parents. A singular one is refused elsewhere."""
    factor, dof = family.factor, len(centred) - np.count_nonzero(family.counts) - len(family.edges)
    if dof <= 1 or (np.abs(factor.diagonal()) <= _SINGULAR * np.abs(factor).max(axis=0)).any():
        return None
    leverage = 1 / len(centred) if groups is None else 1 / family.counts[groups]
    return most_influential((dtrtri(factor)[0].T @ centred.T).T, 1, int(dof), leverage, tests)


def _in_conditions(
    values: Floats, mask: Flags, groups: Ints | None
) -> Iterator[tuple[Influence, int]]:
    """Judge the complete rows that set the same nodes, where the rest are jointly Gaussian."""
    whole = np.flatnonzero(~np.isnan(values).any(axis=1))
    entries = [whole[rows] for rows in alike_rows(mask[whole]) if len(rows) > 3]
    for rows in entries:
        centred, fixed = centre(values[rows])[1], mask[rows[0]]
        leverage: Floats | float = 1 / len(rows)
        if groups is not None:
            _, own, counts = np.unique(groups[rows], return_inverse=True, return_counts=True)
            centred, leverage = centre_within(centred, own, counts)[1], 1 / counts[own]
        centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
        chosen = orth(centred[:, fixed], _SINGULAR)
        left = centred[:, ~fixed] - chosen @ (chosen.T @ centred[:, ~fixed])
        dof = len(rows) - round(np.mean(leverage) * len(rows)) - chosen.shape[1]
        if not left.size or (lengths := np.linalg.norm(left, axis=0)).min() <= _SINGULAR:
            continue
        left /= lengths
        tests = len(entries)
        if dof > 2 * left.shape[1]:
            responses = orth(left, _SINGULAR)
        else:  # too few rows for a covariance, so only the farthest cell is judged
            responses, tests = left[:, [np.abs(left).max(axis=0).argmax()]], tests * left.shape[1]
        scores = np.hstack([chosen, responses])
        if row := most_influential(scores, responses.shape[1], dof, leverage, tests):
            node = np.flatnonzero(~fixed)[np.abs(left[row.row]).argmax()]
            yield row._replace(row=int(rows[row.row])), int(node)

"""Finding rows that are not observations of a network."""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy.linalg.lapack import dtrtri

from pm_gaussdep._shared.influence import Influence, most_influential
from pm_gaussdep._shared.tables.rows import is_total, warn_of_constant_cells, warn_of_influence
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.core.sufficient import Family, regressions

#: A factor is singular if the columns before one leave less than this share of its length.
_SINGULAR = 1e-9


def checked_families(
    graph: Graph,
    values: Floats,
    mask: Flags,
    index: Sequence[Hashable],
    groups: Ints | None = None,
    only_totals: bool = False,
) -> list[Family]:
    """Summarise the data by node, and warn of a row that decides the fit or was set unmarked.

    Rows are judged against the means of their ``groups``. ``only_totals`` is for models whose
    offsets could explain any other row.
    """
    summaries, found = [], []
    for node, (family, rows, centred) in enumerate(
        regressions(graph.edge_table, values, mask, groups)
    ):
        summaries.append(family)
        leverage = 1 / max(len(rows), 1) if groups is None else 1 / family.counts[groups[rows]]
        dof = len(rows) - np.count_nonzero(family.counts) - len(family.edges)
        if row := _influence(centred, family.factor, 1, dof, leverage, len(graph.nodes)):
            found.append((row._replace(row=int(rows[row.row])), [graph.nodes[node]]))
    warn_of_constant_cells(values, mask, index, graph.nodes)
    if found:
        row, nodes = max(found, key=lambda pair: pair[0].shift)
        if not only_totals or is_total(values, row.row):
            warn_of_influence(row, values, index, nodes)
    return summaries


def _influence(
    centred: Floats, factor: Floats, responses: int, dof: int, leverage: Floats | float, tests: int
) -> Influence | None:
    """Judge a regression whose responses come last. A singular one is refused elsewhere."""
    if dof <= responses or (np.abs(factor.diagonal()) <= _SINGULAR * np.abs(factor).max(0)).any():
        return None
    scores = (dtrtri(factor)[0].T @ centred.T).T
    return most_influential(scores, responses, dof, leverage, tests)

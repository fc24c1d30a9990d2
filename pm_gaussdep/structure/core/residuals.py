"""What is left of each node in the row model once one graph has explained what it can."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pm_gaussdep._shared.influence import Influence, most_influential
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.structure.core.records import Experiment

#: A regressor that earlier ones leave less than this share of its length adds nothing.
_ROUNDING = 1e-9


class Family(NamedTuple):
    """One node's regression on its parents, over the rows in which it was free."""

    rows: Ints
    #: Each row's *block*: rows that share an intercept.
    blocks: Ints
    #: The centred parents and then the node, made orthonormal; the last column is the residual.
    scores: Floats
    #: Each row's leverage on its block's intercept.
    leverage: Floats
    freedom: int


def fit_families(experiment: Experiment, graph: Flags, weights: Floats) -> Iterator[Family]:
    """Regress each node on its parents, with an intercept for each group and each shift."""
    values, mask, shifts, groups = experiment[:4]
    for node in range(len(graph)):
        rows = np.flatnonzero(~mask[:, node])
        doses = np.unique(shifts[rows, node], return_inverse=True)[1]
        blocks = np.unique(groups[rows] * len(rows) + doses, return_inverse=True)[1]
        own, totals = weights[rows], np.bincount(blocks, weights[rows])
        table = values[:, [*np.flatnonzero(graph[:, node]), node]][rows]
        for column in table.T:
            column -= (np.bincount(blocks, column * own) / totals)[blocks]
        table *= np.sqrt(own)[:, None]
        freedom, scores = 0, table[:, :0]
        if len(rows) > table.shape[1]:
            scores, upper = np.linalg.qr(table)
            useful = np.abs(np.diag(upper)) > _ROUNDING * np.linalg.norm(table, axis=0)
            if not useful.all():
                scores = np.linalg.qr(table[:, useful])[0]
            freedom = (len(rows) - len(totals) - scores.shape[1] + 1) * int(useful[-1])
        yield Family(rows, blocks, scores, own / totals[blocks], freedom)


def influential_row(families: list[Family]) -> tuple[int, Influence] | None:
    """Return the node and the row that one row distorts most, if any does beyond doubt."""
    found = []
    for node, (rows, _, scores, leverage, freedom) in enumerate(families):
        if worst := most_influential(scores, 1, freedom, leverage, tests=len(families)):
            found.append((node, worst._replace(row=int(rows[worst.row]))))
    return max(found, key=lambda pair: pair[1].shift, default=None)


def autocorrelations(families: list[Family]) -> tuple[Floats, Floats]:
    """Return each node's correlation between successive rows of a block, and its z-score."""
    sizes, scores = np.zeros((2, len(families)))
    for node, family in enumerate(families):
        follows = (np.diff(family.rows) == 1) & (np.diff(family.blocks) == 0)
        if family.freedom > 2 and follows.any():
            residual = family.scores[:, -1]
            sizes[node] = (residual[1:] * residual[:-1]) @ follows * len(residual) / follows.sum()
            scores[node] = sizes[node] * np.sqrt(follows.sum()) * family.freedom / len(residual)
    return sizes, scores

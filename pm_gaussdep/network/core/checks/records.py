"""What the checks of a network take, and what they find."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pm_gaussdep._shared.types import Flags, Floats, Ints

#: The kinds of finding. Where p-values tie, a cause comes before its symptoms.
KINDS = (
    "raw counts",
    "influential row",
    "shared factor",
    "dependence",
    "off target",
    "diffuse",
    "curvature",
    "parameters",
    "unequal noise",
    "heavy tails",
    "autocorrelation",
)
#: Half of the false alarms go to the tests that pool all nodes, and the rest to nine other kinds.
_POOLED_SHARE, _SHARE = 1 / 2, 1 / 18
#: A column with more distinct values than this is a dose or a covariate, and names no condition.
MOST_LEVELS = 10


class Misfit(NamedTuple):
    """One finding. ``other`` is a column, a set of rows or a row, by its kind, or else -1."""

    kind: str
    node: int
    other: int
    size: float
    p_value: float
    #: About twice the log likelihood ratio, which still ranks when p-values underflow.
    strength: float
    #: The nodes that a shared factor moves, most of all first.
    members: tuple[int, ...] = ()


class RowSets(NamedTuple):
    """Rows that may differ from the rest: each treated condition, and then each group."""

    #: Shape (set, row).
    members: csr_array
    conditions: int

    def rows(self, number: int) -> Ints:
        """Return the rows of one set."""
        return self.members.indices[self.members.indptr[number] : self.members.indptr[number + 1]]


class Coupling(NamedTuple):
    """How each column, and then each response, covaries with a node's response under the model."""

    #: Each row's pattern of set and missing cells.
    pattern: Ints
    #: Shape (pattern, node, column and then node).
    slopes: Floats


class Problem(NamedTuple):
    """A graph and its data. Every table has a row for each of the data's; nodes come first."""

    #: Shape (row, column), as recorded, and the same with missing cells filled in.
    values: Floats
    levels: Floats
    #: What each node's parents should explain, up to noise; NaN where it was set or is missing.
    responses: Floats
    #: Shape (column, node): true for a parent.
    parents: Flags
    sets: RowSets
    #: Rows of a group share an intercept, with this variance over the noise's: 0 to infinity.
    groups: Ints
    group_variance: float
    #: Shape (row, node): each value but 0 gives its rows a free intercept in each group.
    shifts: Floats
    #: Each row's precision.
    weights: Floats
    #: ``None`` for an acyclic graph with independent noise, where a response is independent of
    #: everything but its descendants.
    coupling: Coupling | None = None
    #: Whether the responses claim to be standard normal already.
    standard: bool = False


def adjust(p_value: float, tests: int, pooled: bool = False) -> float:
    """Return Bonferroni's bound over all kinds, for one of the ``tests`` of one kind."""
    return min(1.0, float(p_value) * tests / (_POOLED_SHARE if pooled else _SHARE))


def find_sets(values: Floats, chosen: Flags, shifts: Floats, groups: Ints) -> RowSets:
    """Collect the rows of each condition and group. ``chosen`` marks set cells and doses."""
    key = np.zeros(len(values), dtype=np.int64)
    columns = [np.where(on, own, np.inf) for own, on in zip(values.T, chosen.T, strict=True)]
    for column in [*columns, *np.where(shifts != 0, shifts, np.inf).T]:
        if (rows := np.flatnonzero(column < np.inf)).size:
            levels, codes = np.unique(column[rows], return_inverse=True)
            pairs = key[rows] * MOST_LEVELS + codes * (len(levels) <= MOST_LEVELS)
            key[rows] = key.max() + 1 + np.unique(pairs, return_inverse=True)[1]
    rows = np.flatnonzero(key)
    used, numbers = np.unique(key[rows], return_inverse=True)
    if groups.max() > 0:
        rows, numbers = np.append(rows, np.arange(len(key))), np.append(numbers, len(used) + groups)
    shape = numbers.max(initial=-1) + 1, len(key)
    return RowSets(csr_array((np.ones(len(rows)), (numbers, rows)), shape=shape), len(used))


def descendants(parents: Flags) -> Flags:
    """Return, as (node, node), whether a directed path of any length, 0 too, joins the two."""
    size = parents.shape[1]
    reach = parents[:size] | np.eye(size, dtype=bool)
    for _ in range(size.bit_length()):
        reach = reach.astype(np.float32) @ reach.astype(np.float32) > 0  # BLAS takes no booleans
    return reach

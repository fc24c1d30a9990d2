"""All that the likelihood needs from complete rows: counts, means and triangular factors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pm_gaussdep._shared.linalg import centre
from pm_gaussdep._shared.types import Flags, Floats, Ints


class Family(NamedTuple):
    """A node and its parents, over the rows where the node was free. The node's column is last."""

    #: The positions of the edges into the node, and of the columns.
    edges: Ints
    columns: Ints
    #: Rows, and column means, in each group.
    counts: Ints
    means: Floats
    #: Square and upper triangular; ``factor.T @ factor`` is the scatter about the group means.
    #: Sums of squares would lose all precision when the mean is 1e8 and the spread is 1.
    factor: Floats


def families(
    edges: Ints,
    values: Floats,
    mask: Flags,
    groups: Ints | None = None,
) -> Iterator[Family]:
    """Summarise the data for each node in turn. ``edges`` has rows of parents and children.

    A row that misses one of a family's cells is left out of that family.
    """
    return (family for family, _, _ in regressions(edges, values, mask, groups))


def regressions(
    edges: Ints, values: Floats, mask: Flags, groups: Ints | None = None
) -> Iterator[tuple[Family, Ints, Floats]]:
    """Yield each of the `families` with the rows that it uses, and its centred columns there."""
    size = 1 if groups is None else int(groups.max(initial=0)) + 1
    by_column = np.ascontiguousarray(values.T)
    missing = np.isnan(by_column)
    for node in range(values.shape[1]):
        incoming = np.flatnonzero(edges[1] == node)
        columns = np.append(edges[0, incoming], node)
        rows = np.flatnonzero(~mask[:, node] & ~missing[columns].any(axis=0))
        own = np.zeros(len(rows), dtype=np.int64) if groups is None else groups[rows]
        counts = np.bincount(own, minlength=size)
        means, factor = np.zeros((size, len(columns))), np.zeros((len(columns), len(columns)))
        centred = by_column[columns].take(rows, axis=1).T
        if len(rows):
            mean, centred = centre(centred)
            if size > 1:
                sums = [np.bincount(own, column, size) for column in centred.T]
                means = np.column_stack(sums) / np.maximum(counts, 1)[:, None]
                centred -= means[own]
            means += mean
            factor[: len(rows)] = np.linalg.qr(centred, mode="r")
        yield Family(incoming, columns, counts, means, factor), rows, centred

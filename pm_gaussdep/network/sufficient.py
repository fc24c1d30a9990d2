"""All that the likelihood needs from the data: counts, means and triangular factors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pm_gaussdep._shared.linalg import centre
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.network.conditions import Condition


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

    ``values`` has the nodes and then the inputs, and ``mask`` the nodes alone. Hidden causes are
    in no family, and a row that misses one of a family's cells is left out of that family.
    """
    return (family for family, _, _ in regressions(edges, values, mask, groups))


def regressions(
    edges: Ints, values: Floats, mask: Flags, groups: Ints | None = None
) -> Iterator[tuple[Family, Ints, Floats]]:
    """Yield each of the `families` with the rows that it uses, and its centred columns there."""
    size = 1 if groups is None else int(groups.max(initial=0)) + 1
    by_column = np.ascontiguousarray(values.T)
    missing = np.isnan(by_column)
    for node in range(mask.shape[1]):
        incoming = np.flatnonzero((edges[1] == node) & (edges[0] < values.shape[1]))
        columns = np.append(edges[0, incoming], node)
        rows = np.flatnonzero(~mask[:, node] & ~missing[columns].any(axis=0))
        own = np.zeros(len(rows), dtype=np.int64) if groups is None else groups[rows]
        counts = np.bincount(own, minlength=size)
        means, factor = np.zeros((size, len(columns))), np.zeros((len(columns), len(columns)))
        centred = by_column[columns].take(rows, axis=1).T
        if len(rows):
            mean, centred = centre(centred)
            if size > 1:
                means, centred = centre_within(centred, own, counts)
            means += mean
            factor[: len(rows)] = np.linalg.qr(centred, mode="r")
        yield Family(incoming, columns, counts, means, factor), rows, centred


def centre_within(values: Floats, groups: Ints, counts: Ints) -> tuple[Floats, Floats]:
    """Return each group's column means, and the values less those of their group."""
    sums = [np.bincount(groups, column, len(counts)) for column in values.T]
    means = np.column_stack(sums) / np.maximum(counts, 1)[:, None]
    return means, values - means[groups]


class Patterns(NamedTuple):
    """The rows that share a group and a pattern of set and missing cells, as one mean each."""

    #: The readings, NaN where missing, and then the inputs.
    means: Floats
    groups: Ints
    counts: Floats
    mask: Flags
    #: One triangular factor for each pattern, of the scatter about those means. The factors are
    #: stacked, and ``factors[starts[k]:starts[k + 1]]`` goes with mean ``k``.
    factors: Floats
    starts: Ints
    #: ``factors.T @ factors``.
    scatter: Floats

    @property
    def summaries(self) -> tuple[Floats, Flags, Floats, Ints, Floats]:
        """The arguments of the `density` kernel from ``counts`` to ``scatter``."""
        return self.counts, self.mask, self.factors, self.starts, self.scatter


def alike_rows(flags: Flags) -> list[Ints]:
    """Return the positions of the rows that have each distinct pattern of flags."""
    packed = np.packbits(flags, axis=1)
    order = np.lexsort(packed.T[::-1])
    return np.split(order, 1 + np.flatnonzero(np.diff(packed[order], axis=0).any(axis=1)))


def patterns(values: Floats, mask: Flags, groups: Ints | None = None) -> Patterns:
    """Summarise the data for any network. The arrays are those of `families`."""
    missing, codes = np.isnan(values), np.zeros(len(values), np.int64) if groups is None else groups
    firsts, counts, means, lengths, factors = [], [], [], [], [values[:0]]
    for rows in alike_rows(np.hstack([mask, missing])):
        rows = rows[np.argsort(codes[rows], kind="stable")]
        starts = np.flatnonzero(np.diff(codes[rows], prepend=-1))
        sizes, own = np.diff(starts, append=len(rows)), np.zeros(len(starts), dtype=np.int64)
        mean = values[rows[starts]]
        if len(starts) < len(rows):
            shifted = np.nan_to_num(values[rows] - np.repeat(mean, sizes, axis=0))
            shift = np.add.reduceat(shifted, starts) / sizes[:, None]
            factors.append(np.linalg.qr(shifted - np.repeat(shift, sizes, axis=0), mode="r"))
            mean, own[0] = mean + shift, len(factors[-1])
        firsts.append(rows[starts])
        counts.append(sizes)
        means.append(mean)
        lengths.append(own)
    first, stacked = np.concatenate(firsts), np.vstack(factors)
    return Patterns(
        np.vstack(means),
        codes[first],
        np.concatenate(counts).astype(float),
        mask[first],
        stacked,
        np.cumsum(np.concatenate([[0], *lengths])),
        stacked.T @ stacked,
    )


def conditions_of(
    values: Floats, mask: Flags, with_gaps: bool = False
) -> tuple[list[Condition], Flags | None]:
    """Return the design that data followed and, ``with_gaps``, the nodes that each entry shows."""
    size, conditions = mask.shape[1], []
    missing = np.isnan(values[:, :size]) & with_gaps
    for rows in (entries := alike_rows(np.hstack([mask, missing]))):
        targets = np.append(np.flatnonzero(mask[rows[0]]), np.arange(size, values.shape[1]))
        conditions.append(Condition(targets, values[np.ix_(rows, targets)], len(rows)))
    return conditions, ~missing[[rows[0] for rows in entries]] if missing.any() else None

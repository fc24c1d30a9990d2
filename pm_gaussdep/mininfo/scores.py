"""Normal scores: what ranks say of the normal variable behind a column, in any group."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from pm_gaussdep._shared.types import Floats, Ints

#: In a group of this many rows, its own ranks count as much as those of the whole table.
_HALF_TRUSTED = 10
#: Groups lie this far apart on one axis, so that a single interpolation serves them all.
_APART = 1e4


def _between(below: Floats, own: Floats | Ints, total: Ints | float) -> Floats:
    """Return the mean of a standard normal over ``own`` ranks that have so many ``below``."""
    edges = np.array([below, below + own])
    density = np.exp(-(ndtri(np.minimum(edges, total - edges).clip(0) / total) ** 2) / 2)
    return (density[0] - density[1]) * total / own / np.sqrt(2 * np.pi)


class Scores(NamedTuple):
    """One column's distinct values, with their scores in the whole table and in each group."""

    levels: Floats
    pooled: Floats
    #: If there are groups: their codes, each row's place on the one axis, and its score.
    by_group: tuple[Ints, Floats, Floats] | None = None

    @classmethod
    def of(cls, levels: Floats, counts: Floats | Ints) -> Self:
        """Score values by their shares. Two get 0 and 1, so that θ stays a log odds ratio."""
        ranked = _between(np.cumsum(counts, dtype=float) - counts, counts, float(counts.sum()))
        return cls(levels, ranked if len(levels) > 2 else np.arange(float(len(levels))))

    def within(self, rows: Ints, groups: Ints) -> Self:
        """Score again within ``groups``, given the position of each row's value among the levels.

        Each group has its own margins, so its own ranks are the right ones. A few ranks say little
        of how far apart values are, so they are shrunk towards the table's scores, centred in the
        group and with a variance of 1 there.
        """
        codes, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
        if len(codes) == 1 or len(self.levels) <= 2:
            return self
        order = np.lexsort((rows, group))
        pooled, group = self.pooled[rows[order]], group[order]
        places, first = _APART * group + pooled, (np.cumsum(sizes) - sizes)[group]
        below, above = (np.searchsorted(places, places, side) for side in ("left", "right"))
        own = _between(1.0 * below - first, above - below, sizes[group])
        centred = pooled - (np.bincount(group, pooled) / sizes)[group]
        centred /= np.sqrt(centred @ centred / max(len(rows) - len(codes), 1)).clip(1e-8)
        trust = (sizes**2 / (sizes**2 + _HALF_TRUSTED**2))[group]
        return self._replace(by_group=(codes, places, trust * own + (1 - trust) * centred))

    def at(self, values: Floats, groups: Ints) -> Floats:
        """Score any values: between the scores of their neighbours, or as the nearest one."""
        pooled = np.interp(values, self.levels, self.pooled)
        if self.by_group is None:
            return pooled
        codes, places, scores = self.by_group
        return np.interp(_APART * np.searchsorted(codes, groups) + pooled, places, scores)

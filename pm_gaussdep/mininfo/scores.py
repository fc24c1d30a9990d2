"""Normal scores: what ranks say of the normal variable behind a column, in any group."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.types import Floats, Ints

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
    #: How far the groups differ in spread or shape, over the noise of a typical group's ranks.
    excess: float | None = None

    @classmethod
    def of(cls, levels: Floats, counts: Floats | Ints) -> Self:
        """Score values by their shares. Two get 0 and 1, so that θ stays a log odds ratio."""
        ranked = _between(np.cumsum(counts, dtype=float) - counts, counts, float(counts.sum()))
        return cls(levels, ranked if len(levels) > 2 else np.arange(float(len(levels))))

    def within(self, rows: Ints, groups: Ints, excess: float | None = None) -> Self:
        """Score again within ``groups``, given the position of each row's value among the levels.

        A group's own ranks suit any margin, but few of them are noisy. The table's scores, centred
        in the group, have no such noise, but are wrong if the groups differ in spread or shape. The
        two are weighed by those errors. The noise is their gap when the rows are dealt at random.
        """
        codes, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
        order = np.lexsort((rows, group))
        varies = np.diff(rows[order])[np.diff(group[order]) == 0].any()
        if len(codes) == 1 or len(self.levels) <= 2 or not varies:
            return self
        pooled, group = self.pooled[rows[order]], group[order]
        own, centred = _in_groups(pooled, sizes)
        if excess is None:
            dealt = np.random.default_rng(0).permutation(np.sort(pooled))
            noise = np.mean(np.subtract(*_in_groups(dealt, np.sort(sizes))) ** 2)
            excess = max(float(np.mean((own - centred) ** 2) / noise) - 1, 0)
        trust = (excess / (excess + sizes.mean() / sizes))[group]
        by_group = codes, _APART * group + pooled, trust * own + (1 - trust) * centred
        return self._replace(by_group=by_group, excess=excess)

    def at(self, values: Floats, groups: Ints) -> Floats:
        """Score any values: between the scores of their neighbours, or as the nearest one."""
        pooled = np.interp(values, self.levels, self.pooled)
        if self.by_group is None:
            return pooled
        codes, places, scores = self.by_group
        if not np.isin(groups, codes).all():
            raise DataError("Some rows are in a group that the fitted table lacks. Leave them out.")
        return np.interp(_APART * np.searchsorted(codes, groups) + pooled, places, scores)

    def ties(self, rows: Ints) -> Floats:
        """Return what ties add to each row's pull on the scores' spread, beyond half its square."""
        edges = ndtri(np.cumsum(np.bincount(rows))[:-1] / len(rows))
        return (self.pooled**2 / 2 - np.append(0, np.cumsum(edges * np.diff(self.pooled))))[rows]


def _in_groups(pooled: Floats, sizes: Ints) -> tuple[Floats, Floats]:
    """Return the scores of each group's own ranks, and the ``pooled`` ones standardised in groups.

    The rows come group by group, and are returned in rising order within each.
    """
    group = np.repeat(np.arange(len(sizes)), sizes)
    pooled = pooled[np.lexsort((pooled, group))]
    places, first = _APART * group + pooled, (np.cumsum(sizes) - sizes)[group]
    below, above = (np.searchsorted(places, places, side) for side in ("left", "right"))
    centred = pooled - (np.bincount(group, pooled) / sizes)[group]
    centred /= np.sqrt(centred @ centred / (len(group) - len(sizes))).clip(1e-8)
    return _between(1.0 * below - first, above - below, sizes[group]), centred

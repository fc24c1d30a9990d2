"""Which rows are independent: each row, named groups, or runs of neighbours.

An estimate is close to a mean of the rows' influence values, so its uncertainty follows from their
sums within independent units: by the sandwich (Liang and Zeger, 1986), or by the Bayesian bootstrap
(Rubin, 1981).
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from scipy import sparse
from scipy.special import chdtri, ndtri

from pm_gaussdep._shared.types import Floats, Ints

#: Fewer groups than this cannot show their own spread.
FEWEST = 10
#: A run is five autocorrelation times long. It may shrink to two, so that a short series has
#: `FEWEST` runs; a still shorter one has down to half as many.
RUN, _SHORT_RUN = 5, 2
#: The chance that independent rows are taken for a series.
_FALSE_ALARM = 0.004
#: Blocks stop growing at this many autocorrelation times, or once they are fewer than this.
_WINDOW, _FEWEST_BLOCKS = 10, 8


@dataclass(frozen=True, eq=False)
class Units:
    """The independent unit of each row, counting from 0."""

    codes: Ints
    kind: Literal["rows", "groups", "runs"]

    @classmethod
    def find(
        cls, influence: Floats, groups: Ints | None = None, columns: Iterable[Floats] = ()
    ) -> Self:
        """Take the groups if there are enough, and else runs as long as the rows' memory.

        ``influence`` has shape ``(row, estimate)``. ``columns`` are those analysed: a table that is
        sorted by one of them has a trend in its influence values, which is no memory.
        """
        if groups is not None and len(np.unique(groups)) >= FEWEST:
            return cls(np.unique(groups, return_inverse=True)[1], "groups")
        rows = np.arange(len(influence))
        for column in columns:
            if (np.diff(column) >= 0).all() or (np.diff(column) <= 0).all():
                influence = _less_trend(influence, column)
                break
        if (time := autocorrelation_time(influence)) == 1:
            return cls(rows, "rows")
        short = np.clip(len(rows) / (_SHORT_RUN * time), FEWEST // 2, FEWEST)
        count = min(int(max(len(rows) / (RUN * time), short)), len(rows))
        return cls(rows * count // len(rows), "runs")

    @property
    def count(self) -> int:
        """The number of units. One fewer is the degrees of freedom of their spread."""
        return int(self.codes.max()) + 1

    def sums(self, values: Floats) -> Floats:
        """Sum values of shape ``(row, k)`` within each unit."""
        rows = np.arange(len(self.codes))
        return sparse.csr_array((np.ones(len(rows)), (self.codes, rows))) @ values

    def centred(self, values: Floats) -> Floats:
        """Return values of shape ``(row, k)``, less the mean of each unit."""
        return values - (self.sums(values) / np.bincount(self.codes)[:, None])[self.codes]

    def pooled(self, most: int) -> Ints:
        """Return for each row one of ``most`` pools of whole units, or of fewer if units are fewer.

        Units are dealt out in a fixed, scrambled order, so that no pool follows a design's cycle.
        """
        return np.random.default_rng(0).permutation(self.count)[self.codes] % most

    def covariance(self, influence: Floats) -> Floats:
        """Return the sandwich covariance of estimates whose errors are the columns' sums."""
        sums = self.sums(influence - influence.mean(axis=0))
        return sums.T @ sums * self.count / (self.count - 1)


def autocorrelation_time(values: Floats) -> float:
    """Return the longest integrated autocorrelation time among columns, or 1 if none shows any.

    The rows are summed in blocks that double in length (Flyvbjerg and Petersen, 1989). Memory makes
    the sums vary more than those of independent rows, by a ratio that tends to the time sought.
    Long blocks thus show a weak memory, such as a batch effect, that no single lag does.
    """
    (size, columns), length = values.shape, 1
    sums, time, shorter = values - values.mean(axis=0), np.ones(columns), np.ones(columns)
    variance = np.einsum("ij,ij->j", sums, sums) / max(size - 1, 1)
    while len(sums) >= _FEWEST_BLOCKS:
        pairs, length = sums[1:] + sums[:-1], 2 * length
        expected = variance * len(pairs) * length * (1 - length / size)
        ratio = np.einsum("ij,ij->j", pairs, pairs) / np.where(variance > 0, expected, np.inf)
        freedom = size / (0.5 if length == 2 else 0.75 * length)  # of blocks that overlap by half
        clear = ratio * freedom > chdtri(freedom, _FALSE_ALARM / length / columns)
        clear &= (time == 1) | (length <= _WINDOW * time)
        # The ratio falls short in proportion to 1 / length, so two lengths give its limit.
        time = np.where(clear, np.maximum(2 * ratio - shorter, time), time)
        sums, shorter = pairs[::2], ratio
    return float(time.max())


def _less_trend(values: Floats, column: Floats) -> Floats:
    """Remove from ``values`` a quartic in a column's normal scores, or a mean for each few values.

    A column of ``values`` that is all trend becomes zero, since the error of the fit is smooth.
    """
    _, level, counts = np.unique(column, return_inverse=True, return_counts=True)
    if len(counts) * FEWEST <= len(column):
        left = Units(level, "groups").centred(values)
    else:
        basis = np.vander(ndtri((np.cumsum(counts) - counts / 2)[level] / len(column)), 5)
        left = values - basis @ np.linalg.lstsq(basis, values)[0]
    return left * (left.var(axis=0) > 0.01 * values.var(axis=0))

"""Which rows are independent: each row, named groups, or runs of neighbours.

An estimate is close to a mean of the rows' influence values, so its uncertainty follows from their
sums within independent units: by the sandwich (Liang and Zeger, 1986), or by the Bayesian bootstrap
(Rubin, 1981).
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from scipy import fft, sparse
from scipy.special import ndtri

from pm_gaussdep._shared.types import Floats, Ints

#: Fewer groups than this cannot show their own spread, and a series is cut into no fewer runs.
FEWEST = 10
#: A run is this many autocorrelation times long.
_RUN = 5
#: The chance that independent rows are taken for a series.
_FALSE_ALARM = 0.002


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
        count = min(max(int(len(rows) / (_RUN * time)), FEWEST), len(rows))
        return cls(rows * count // len(rows), "runs")

    @property
    def count(self) -> int:
        """The number of units. One fewer is the degrees of freedom of their spread."""
        return int(self.codes.max()) + 1

    def sums(self, values: Floats) -> Floats:
        """Sum values of shape ``(row, k)`` within each unit."""
        rows = np.arange(len(self.codes))
        return sparse.csr_array((np.ones(len(rows)), (self.codes, rows))) @ values

    def covariance(self, influence: Floats) -> Floats:
        """Return the sandwich covariance of estimates whose errors are the columns' sums."""
        sums = self.sums(influence - influence.mean(axis=0))
        return sums.T @ sums * self.count / (self.count - 1)


def autocorrelation_time(values: Floats) -> float:
    """Return the longest integrated autocorrelation time among columns, or 1 if none shows any.

    Each column's autocorrelations are summed up to the first that chance could explain.
    """
    size, centred = len(values), values - values.mean(axis=0)
    length = fft.next_fast_len(2 * size, real=True)
    power = np.abs(fft.rfft(centred, length, axis=0)) ** 2
    products = fft.irfft(power, length, axis=0)[: size // 4 + 1]
    correlations = products[1:] / np.where(products[0] > 0, products[0], np.inf)
    clear = correlations > -ndtri(_FALSE_ALARM / values.shape[1]) / np.sqrt(size)
    return 1 + 2 * float((correlations * np.cumprod(clear, axis=0)).sum(axis=0).max())


def _less_trend(values: Floats, column: Floats) -> Floats:
    """Remove from ``values`` a quartic in a column's normal scores."""
    ranks = np.searchsorted(np.sort(column), column) + np.searchsorted(
        np.sort(column), column, "right"
    )
    basis = np.vander(ndtri(ranks / (2 * len(column))), 5)
    return values - basis @ np.linalg.lstsq(basis, values)[0]

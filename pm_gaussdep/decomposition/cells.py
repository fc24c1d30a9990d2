"""The conditional Gaussian family (Lauritzen and Wermuth, 1989), fitted from weighted sums.

Categories index *cells*, and within a cell the measurements are normal. One cell is the Gaussian
case, and no measurement is a table. Columns are stored as ``(column, row)``, and a fit has the
batch ``(system, cell, weighting)``.
"""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, ndtri

from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.decomposition import factors as la
from pm_gaussdep.decomposition.atoms import volume_bias

#: Numbers that are worked at one time.
CHUNK = 2**18
#: The weight of a cell that has no rows, whose logarithm must be finite.
EMPTY = 1e-30
#: The chance that cells which share a covariance are each given their own.
_CHANCE = 0.05
#: Added to the variances of standardised columns, so that every weighting has a Cholesky factor.
_JITTER = 1e-14
#: The rounds of `scores_within`, and the points at which it inverts a mixture.
_ROUNDS, _POINTS = 12, 48


def distinct(keys: Ints) -> tuple[Ints, Ints]:
    """Return the different rows of ``keys`` as they first appear, and which of them each row is."""
    which, span = np.zeros(len(keys), dtype=np.int64), 1
    for column, size in zip(keys.T, (keys.max(axis=0) + 1).tolist(), strict=True):
        if span * size >= 2**62:
            which, span = pd.factorize(which)[0], len(keys)
        which, span = which * size + column, span * size
    which = pd.factorize(which)[0]
    found = np.empty((which.max() + 1, keys.shape[1]), dtype=keys.dtype)
    found[which] = keys
    return found, which


def cell_sums(values: Floats, members: Ints, codes: Ints, which: Ints, cells: int) -> Floats:
    """Return the sums ``(k + 1, k + 1, system, cell)`` of products of 1 and the measurements.

    ``members``, ``(system, k)``, lists each system's columns of ``values``, whose column 0 holds
    ones. ``which`` names its column of ``codes``. A sum that systems share is taken once.
    """
    members = np.vstack([np.zeros(len(members), dtype=np.int64), members.T])
    one, other = np.tril_indices(len(members))
    keys = np.broadcast_arrays(members[one], members[other], which)
    terms, at = distinct(np.stack(keys).reshape(3, -1).T)
    sums, step = [], CHUNK // 4 // values.shape[1] + 1
    # If all systems have the same few cells, a matrix product is the faster way to sum.
    inside = 1.0 * (np.arange(cells) == codes.T) if len(codes) == 1 and cells <= 32 else None
    for start in range(0, len(terms), step):
        left, right, own = terms[start : start + step].T
        products = values[left] * values[right]
        if inside is not None:
            sums.append((products @ inside).ravel())
        else:
            index = codes[own] + cells * np.arange(len(own))[:, None]
            sums.append(np.bincount(index.ravel(), products.ravel(), len(own) * cells))
    place = np.empty((len(members), len(members), len(which)), dtype=np.int64)
    place[one, other] = place[other, one] = at.reshape(len(one), -1)
    return np.concatenate(sums).reshape(-1, cells)[place]


class Fit(NamedTuple):
    """The weight, the mean and the scatter of each cell, with matrices on the last two axes."""

    counts: Floats
    means: Floats  #: as columns
    scatters: Floats

    @classmethod
    def of(cls, sums: Floats) -> Self:
        """Fit sums ``(k + 1, k + 1, system, cell, weighting)``."""
        counts = np.maximum(sums[0, 0], EMPTY)
        means = sums[1:, :1] / counts
        scatters = sums[1:, 1:] - means * sums[:1, 1:]
        return cls(counts, *(np.moveaxis(part, (0, 1), (-2, -1)) for part in (means, scatters)))

    @property
    def width(self) -> int:
        """The number of measurements."""
        return self.scatters.shape[-1]

    @property
    def shares(self) -> Floats:
        """The probability of each cell."""
        return self.counts / self.counts.sum(axis=1, keepdims=True)

    @property
    def dof(self) -> Floats:
        """The rows less the cells that they occupy, with a cell axis of length 1."""
        return np.maximum(np.maximum(self.counts - 1, 0).sum(axis=1, keepdims=True), 1)

    @property
    def shared(self) -> Floats:
        """The pooled covariance within cells, with a cell axis of length 1."""
        pooled = self.scatters.sum(axis=1, keepdims=True) / self.dof[..., None, None]
        pooled += _JITTER * np.eye(self.width)
        return pooled

    def covariances(self, apart: Flags) -> Floats:
        """Return each cell's covariance: the shared one, unless `differ` has marked it ``apart``.

        A cell's own is shrunk towards the shared one, by an inverse-Wishart prior of k + 2 rows.
        """
        shared = self.shared
        if not apart.any():
            return shared
        dof = np.maximum(self.counts - 1, 0)[..., None, None]
        weight = apart[:, None, :, None, None] / (dof + self.width + 2)
        return shared + weight * (self.scatters - dof * shared)

    def volume(self) -> Floats:
        """Return for each system an unbiased half log-determinant of the shared covariance."""
        return _unbiased_volume(self.shared, self.dof)[:, 0, 0]

    def gain_apart(self) -> tuple[Floats, Floats]:
        """Return the unbiased nats that the rows gain from a covariance for each cell.

        Also return the parameters that this adds. Cells with too few rows keep the shared one.
        This is Box's (1949) statistic, with one row of the shared covariance against ties.
        """
        shared, large = self.shared, self.counts > self.width + 2
        counts = np.where(large, self.counts, self.width + 3)
        own = _unbiased_volume((self.scatters + shared) / counts[..., None, None], counts)
        pooled = (self.scatters * large[..., None, None]).sum(axis=1, keepdims=True) + shared
        dof = ((counts - 1) * large).sum(axis=1, keepdims=True) + 1
        gains = _unbiased_volume(pooled / dof[..., None, None], np.maximum(dof, self.width)) - own
        added = np.maximum(large.sum(axis=1) - 1, 0) * self.width * (self.width + 1) / 2
        return (gains * counts * large).sum(axis=1), added

    def first(self) -> Self:
        """Return the fit of the first weighting alone."""
        return type(self)(*(part[:, :, :1] for part in self))

    def differ(self, inflation: Floats) -> Flags:
        """Tell whether the cells differ in their covariance, as ``(system, weighting)``."""
        if self.counts.shape[1] == 1 or not self.width:
            return np.zeros(self.counts.shape[::2], dtype=bool)
        gain, added = self.gain_apart()
        ratio = (2 * gain + added) / inflation[:, None]
        return (added > 0) & (chdtrc(np.maximum(added, 1), np.maximum(ratio, 0)) < _CHANCE)


def _unbiased_volume(cov: Floats, dof: Floats) -> Floats:
    width = cov.shape[-1]
    bias = volume_bias(width, np.maximum(dof, width)) - width * np.log(dof / 2) / 2
    return la.log_volume(la.cholesky(cov)) - bias


def attenuated(cov: Floats, rows: float) -> Floats:
    """Return the mean covariance of the normal scores of so many rows, if ``cov`` is true.

    A score's error is a sum of Hermite polynomials, whose degree j adds 1/(j n) to its variance and
    r^(2j - 1) times that to a covariance. Ranks resolve degrees up to about 1.75 log n.
    """
    scale = np.sqrt(la.diagonal(cov))
    corr = cov / scale[..., None] / scale[..., None, :]
    degrees = range(3, round(1.75 * np.log(rows)) + 1)
    return cov * (1 - sum((1 - corr ** (2 * j - 2)) / j for j in degrees) / rows)


def scores_within(scores: Floats, codes: Ints, cells: int) -> Floats:
    """Transform each column of normal scores, keeping its order, to be normal within its cells.

    Plain scores squeeze the gap between cells that are far apart. Here the ranks become quantiles
    of a mixture of one normal for each cell, which is fitted to them in turn. Both arrays are
    ``(column, row)``.
    """
    columns, found = np.arange(len(scores))[:, None], scores
    index = (codes + cells * columns).ravel()

    def total(values: Floats | None) -> np.ndarray:
        return np.bincount(index, values, len(scores) * cells).reshape(-1, cells, 1)

    counts, apart = total(None), 20.0 * columns  # one interpolation serves every column
    for _ in range(_ROUNDS):
        means = total(found.ravel()) / np.maximum(counts, 1)
        squares = total(np.square(found).ravel()) - counts * means**2
        shared = squares.sum(axis=1, keepdims=True) / scores.shape[1] + 1e-6
        spreads = np.sqrt((squares + 10 * shared) / (counts + 10))
        low, high = (means - 5 * spreads).min(axis=1), (means + 5 * spreads).max(axis=1)
        grid = low + (high - low) * np.linspace(0, 1, _POINTS)
        below = (counts.mT @ ndtr((grid[:, None] - means) / spreads))[:, 0] / scores.shape[1]
        found = np.interp(scores + apart, (ndtri(below).clip(-9, 9) + apart).ravel(), grid.ravel())
        found -= found.mean(axis=1, keepdims=True)
        found /= found.std(axis=1, keepdims=True)
    return found

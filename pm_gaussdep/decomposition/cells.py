"""The conditional Gaussian family (Lauritzen and Wermuth, 1989), fitted from weighted sums.

Categories index *cells*, and within a cell the measurements are normal. One cell is the Gaussian
case, and no measurement is a table. Columns are stored as ``(column, row)``, and a fit has the
batch ``(system, cell, weighting)``. Cells that are fine bins of a measurement follow a `Curve`.
"""

import math
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri, ndtr, ndtri

from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.decomposition import factors as la
from pm_gaussdep.decomposition.atoms import volume_bias

#: Numbers that are worked at one time.
CHUNK = 2**18
#: The weight of a cell that has no rows, whose logarithm must be finite.
EMPTY = 1e-30
#: The chance that cells which share a covariance are each given their own, and that normal rows
#: are found to have a stray among them.
_CHANCE = 0.05
#: Added to the variances of standardised columns, so that every weighting has a Cholesky factor.
_JITTER = 1e-14
#: The rounds of `scores_within`, and the points at which it inverts a mixture.
_ROUNDS, _POINTS = 12, 48
#: Fine bins are equally likely under a normal of this spread, so they are narrow in the tails too.
_STRETCH = math.sqrt(2)
#: The rows' worth by which a spline is drawn to zero, and the steps that fit its shares.
_RIDGE, _STEPS = 0.02, 8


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


def strays(own: Floats) -> tuple[Flags, Floats]:
    """Mark the stray rows of standardised systems ``(system, k, row)``, and give all distances.

    A stray row lies further out than any normal row would, by Mahalanobis's distance. Normal
    scores limit a wild value, but it still conflicts with the columns on which it should depend.
    """
    precision = np.linalg.inv(np.vecdot(own[:, None], own[:, :, None]) / own.shape[2])
    distances = np.einsum("skr,skr->sr", precision @ own, own)
    return distances > chdtri(own.shape[1], _CHANCE / own.shape[2]), distances


def without_strays(values: Floats, members: Ints) -> tuple[Floats, Ints]:
    """Return `cell_sums`' first two arguments, with a system's most central row for its strays."""
    stray, distances = strays(own := values[members])
    if not len(at := np.flatnonzero(stray.any(axis=1))):
        return values, members
    central, members = own[at, :, distances[at].argmin(axis=1), None], members.copy()
    members[at] = len(values) + np.arange(members[at].size).reshape(len(at), -1)
    return np.vstack([values, *np.where(stray[at, None], central, own[at])]), members


def fine_bins(values: Floats, bins: int) -> Ints:
    """Return the bins of a `Curve` for columns ``(column, row)``. Tied values share their bin."""
    inner = ndtr(_STRETCH * ndtri(np.arange(1, bins) / bins))
    edges = np.sort(values)[:, (inner * values.shape[1]).astype(int)]
    pairs = zip(edges, values, strict=True)
    return np.array([np.searchsorted(e, v) + np.searchsorted(e, v, "right") for e, v in pairs]) // 2


class Curve(NamedTuple):
    """A spline along the fine bins of one column, or of two, in each cell of the categories.

    The means of the measurements follow the spline, and so do the shares of the categories. It is
    quadratic in the bins' normal scores, so it holds every straight line. Covariances that differ
    do so between as many runs of bins as the spline has terms.
    """

    basis: Floats  #: ``(bin, term)``: B-splines, which are positive and sum to 1
    layout: Ints  #: the cells, as ``(category, *bins)``
    groups: Ints  #: for each cell, the group that shares its covariance

    @staticmethod
    def bins(rows: int, columns: int) -> int:
        """Return the bins of each of so many columns. What they lose falls as 1/rows at first."""
        return int(np.clip(2 * math.sqrt(rows) / columns, 16, 48 / columns))

    @classmethod
    @lru_cache(64)
    def of(cls, levels: tuple[int, ...], terms: tuple[int, ...]) -> Self:
        """Return the curve over cells of shape ``levels``, along the axes that have ``terms``."""
        along, basis, groups = np.flatnonzero(terms), np.ones((1, 1)), np.zeros(1, dtype=np.int64)
        for size, count in zip(levels, terms, strict=True):
            own = np.arange(size)
            if count:
                scores = _STRETCH * ndtri((own + 0.5) / size)
                own = (ndtr(scores) * count).astype(int)
                basis = np.kron(basis, splines(scores, count)).astype(float)
            groups = np.add.outer(groups * (own[-1] + 1), own).ravel()
        layout = np.moveaxis(np.arange(len(groups)).reshape(levels), along, range(-len(along), 0))
        return cls(basis, layout.reshape(-1, *np.take(levels, along)), groups)

    def _split(self, array: Floats) -> Floats:
        """Turn ``(..., cell, weighting)`` to ``(..., weighting, category, bin)``."""
        return array.mT[..., self.layout.reshape(len(self.layout), -1)]

    def _join(self, array: Floats) -> Floats:
        """Undo `_split`."""
        return array.reshape(*array.shape[:-2], self.layout.size)[
            ..., self.layout.argsort(axis=None)
        ].mT

    def regress(self, counts: Floats, totals: Floats) -> tuple[Floats, Floats]:
        """Return the least-squares means of the cells' ``totals``, and the cells' leverages."""
        size, weights = self.basis.shape[1], self._split(counts)
        products = (self.basis[:, None] * self.basis[..., None]).reshape(-1, size**2)
        gram = _times(weights, products).reshape(*weights.shape[:-1], size, size)
        inverse = np.linalg.inv(gram + _RIDGE * np.eye(size))
        terms = np.einsum("...ij,...j->...i", inverse, _times(self._split(totals), self.basis))
        leverages = weights * _times(inverse.reshape(*weights.shape[:-1], -1), products.T)
        return self._join(_times(terms, self.basis.T)), self._join(leverages)

    def independent(self, counts: Floats) -> Floats:
        """Return the cells' counts if the categories and each column's bins were independent."""
        cube = self._split(counts).reshape(*counts.shape[::2], *self.layout.shape)
        axes, rows = set(range(2, cube.ndim)), counts.sum(axis=1)[..., None, None]
        product = math.prod(cube.sum(tuple(axes - {axis}), keepdims=True) for axis in axes)
        return self._join(np.reshape(product, (*cube.shape[:3], -1)) / rows ** (len(axes) - 1))

    def ratios(self, counts: Floats) -> Floats:
        """Return the fitted counts over the `independent` ones, by EM (Richardson, 1972)."""
        if self.layout.size == self.layout.shape[1]:
            return np.ones(counts.shape)
        seen, expected = self._split(counts), self._split(self.independent(counts))
        room, ratios = _times(expected, self.basis) + _RIDGE, np.ones(seen.shape)
        terms = np.ones(room.shape)
        for _ in range(_STEPS):
            terms = (terms * _times(seen / ratios, self.basis) + _RIDGE) / room
            ratios = _times(terms, self.basis.T)
        return self._join(ratios)

    def parameters(self, counts: Floats) -> Floats:
        """Count for each system the parameters of those `ratios`. Ties can leave some unused."""
        cube = self._split(counts).reshape(len(counts), *self.layout.shape) > 0
        axes, terms = set(range(1, cube.ndim)), self.basis.shape[1] ** (1 / (cube.ndim - 2))
        seen = np.array([cube.any(tuple(axes - {axis})).sum(axis=1) for axis in axes], dtype=float)
        seen[1:] = seen[1:].clip(max=terms)
        return seen.prod(axis=0) - 1 - (seen - 1).sum(axis=0)


def _times(array: Floats, matrix: Floats) -> Floats:
    """Return ``array @ matrix`` as one product, which is far faster than one for each batch."""
    return (array.reshape(-1, len(matrix)) @ matrix).reshape(*array.shape[:-1], matrix.shape[1])


def splines(scores: Floats, terms: int) -> Floats:
    """Return quadratic B-splines with knots at normal quantiles, by de Boor's recursion."""
    edge = np.abs(scores).max() + 0.01
    knots = ndtri(np.linspace(0, 1, terms - 1)).clip(-edge, edge)
    knots = np.pad(knots, 2, "linear_ramp", end_values=(-edge - 0.01, edge + 0.01))
    basis = np.diff(1.0 * (scores[:, None] < knots))
    for degree in (1, 2):
        ramp = (scores[:, None] - knots[:-degree]) / (knots[degree:] - knots[:-degree])
        basis = (ramp * basis)[:, :-1] + ((1 - ramp) * basis)[:, 1:]
    return basis


class Fit(NamedTuple):
    """The weight and the mean of each cell, and the scatter of each group of cells.

    Matrices are on the last two axes. Without a curve, each cell is a group.
    """

    counts: Floats
    means: Floats  #: as columns
    scatters: Floats
    dofs: Floats  #: each group's rows, less those that its means take
    groups: Ints | slice

    @classmethod
    def of(cls, sums: Floats, curve: Curve | None = None) -> Self:
        """Fit sums ``(k + 1, k + 1, system, cell, weighting)``."""
        counts, totals = np.maximum(sums[0, 0], EMPTY), sums[1:, :1]
        if curve is None:
            means, dofs = totals / counts, np.maximum(counts - 1, 0)
            scatters = sums[1:, 1:] - means * sums[:1, 1:]
        else:
            means, leverages = curve.regress(counts, totals)
            scatters = sums[1:, 1:] - means * sums[:1, 1:]
            scatters -= (totals - counts * means) * means.swapaxes(0, 1)
            inside = 1.0 * (curve.groups[:, None] == np.arange(curve.groups.max() + 1))
            scatters, dofs = (_times(k.mT, inside).mT for k in (scatters, counts - leverages))
        means, scatters = (np.moveaxis(part, (0, 1), (-2, -1)) for part in (means, scatters))
        return cls(counts, means, scatters, dofs, curve.groups if curve else slice(None))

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
        """The rows less those that the means take, with a cell axis of length 1."""
        return np.maximum(self.dofs.sum(axis=1, keepdims=True), 1)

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
        dof = self.dofs[..., None, None]
        weight = apart[:, None, :, None, None] / (dof + self.width + 2)
        return (shared + weight * (self.scatters - dof * shared))[:, self.groups]

    def box_test(self) -> tuple[Floats, Floats]:
        """Return Box's (1949) chi-square for a covariance in each group, and its parameters.

        Groups with too few rows keep the shared one, of which each gets one row against ties.
        """
        shared, large, width = self.shared, self.dofs > self.width + 1, self.width
        counts = np.where(large, self.dofs + 1, width + 3)
        own = la.log_volume(la.cholesky((self.scatters + shared) / counts[..., None, None]))
        pooled = (self.scatters * large[..., None, None]).sum(axis=1, keepdims=True) + shared
        dof = (self.dofs * large).sum(axis=1, keepdims=True) + 1
        gains = la.log_volume(la.cholesky(pooled / dof[..., None, None])) - own
        chance = volume_shortfall(width, dof) - volume_shortfall(width, counts)
        added = np.maximum(large.sum(axis=1) - 1, 0) * width * (width + 1) / 2
        seen, mean = ((part * counts * large).sum(axis=1) for part in (gains, chance))
        return added * seen / np.maximum(mean, EMPTY), added

    def first(self) -> Self:
        """Return the fit of the first weighting alone."""
        return self._replace(**{name: getattr(self, name)[:, :, :1] for name in self._fields[:4]})

    def differ(self, inflation: Floats) -> Flags:
        """Tell whether the cells differ in their covariance, as ``(system, weighting)``."""
        if self.counts.shape[1] == 1 or not self.width:
            return np.zeros(self.counts.shape[::2], dtype=bool)
        ratio, added = self.box_test()
        return chdtrc(np.maximum(added, 1), np.maximum(ratio / inflation[:, None], 0)) < _CHANCE


def volume_shortfall(width: int, dof: Floats) -> Floats:
    """Return the bias, which is negative, of half the log-determinant of a sample covariance."""
    dof = np.maximum(dof, width)
    return volume_bias(width, dof) - width * np.log(dof / 2) / 2


def attenuated(cov: Floats, rows: float) -> Floats:
    """Return the mean covariance of the normal scores of so many rows, if ``cov`` is true.

    A score's error is a sum of Hermite polynomials, whose degree j adds 1/(j n) to its variance and
    r^(2j - 1) times that to a covariance. Ranks resolve degrees up to about 1.75 log n.
    """
    scale = np.sqrt(la.diagonal(cov))
    corr = cov / scale[..., None] / scale[..., None, :]
    terms = np.r_[0, 0, 1 / np.arange(3, round(1.75 * np.log(rows)) + 1)]
    return cov * (1 - (terms.sum() - np.polyval(terms[::-1], corr**2)) / rows)


def scores_within(scores: Floats, codes: Ints, cells: int, curve: Curve | None) -> Floats:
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
        first, second = total(found.ravel()), total(np.square(found).ravel())
        fit = Fit.of(np.array([[counts, first], [first, second]]), curve)
        variances = (fit.scatters + 10 * fit.shared)[..., 0, 0] / (fit.dofs + 10) + 1e-6
        means, spreads = fit.means[..., 0, 0], np.sqrt(variances[:, fit.groups])
        low, high = (means - 5 * spreads).min(axis=1), (means + 5 * spreads).max(axis=1)
        grid = low + (high - low) * np.linspace(0, 1, _POINTS)
        below = (counts.mT @ ndtr((grid[:, None] - means) / spreads))[:, 0] / scores.shape[1]
        found = np.interp(scores + apart, (ndtri(below).clip(-9, 9) + apart).ravel(), grid.ravel())
        found -= found.mean(axis=1, keepdims=True)
        found /= found.std(axis=1, keepdims=True)
    return found

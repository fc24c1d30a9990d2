"""Informations about a class, in nats, when the sources are Gaussian within each class.

The classes share one covariance, as in linear discriminant analysis. Their means are given as
``gaps`` from that of the first class, of shape ``(..., column, class - 1)``. Leading dimensions are
batches. An information is the entropy of the class less what the sources leave of it, which is an
integral: tabulated for two classes, and taken by quadrature for more.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.decomposition import factors as la
from pm_gaussdep.decomposition.atoms import Informations, volume_bias
from pm_gaussdep.decomposition.joint_table import entropy

#: Points of integration about each class: for an estimate, a surrogate, and one draw of many.
FINE, MEDIUM, COARSE = 4096, 256, 32
#: Numbers that are worked at one time.
_CHUNK = 2**16
#: The table for two classes spans these values of log(1 + distance²) and of the absolute log odds.
_FARTHEST, _LONGEST_ODDS = 6.0, 16.0
_STEPS = (256, 160)
_LEAST_SHARE = 1e-30


class Classes(NamedTuple):
    """How a class target enters a sample: as indicators of every class but the first."""

    counts: Floats  #: the rows in each class
    scale: Floats  #: the standard deviations that were divided out of the indicators
    dof: float  #: of the covariance within classes
    efficiency: float = 1.0  #: the effective rows, as a share of the rows


class Fit(NamedTuple):
    """The estimates of the model."""

    root: Floats  #: the Cholesky factor of the covariance within classes
    gaps: Floats
    error: Floats  #: a factor of the covariance of one column's gaps, if its variance is 1


def fit_classes(factor: Floats, classes: Classes) -> Fit:
    """Return the fit from the factor of the correlations of the sources and the indicators."""
    corr, split = la.gram(factor), factor.shape[-1] - len(classes.counts) + 1
    rows, scale = classes.counts.sum(), classes.scale[..., None]
    whiten = np.linalg.inv(la.cholesky(corr[..., split:, split:]))
    explained = corr[..., :split, split:] @ whiten.mT
    within = (corr[..., :split, :split] - explained @ explained.mT) * (rows / classes.dof)
    error = whiten.mT / scale / np.sqrt(rows * classes.efficiency)
    return Fit(la.cholesky(within), explained @ whiten / scale.mT, error)


def log_shares_left(root: Floats, gaps: Floats, shares: Floats, first: int, points: int) -> Floats:
    """Return the log of the share of the class's entropy that is left, along a new first axis.

    It is left by the first source, which has ``first`` columns; by the second; by both; and by
    both under M7, which drops their covariance within a class.
    """
    both = la.solve_lower(root, gaps)
    one = both[..., :first, :]
    other = la.solve_lower(la.cholesky(la.gram(root[..., first:, :])), gaps[..., first:, :])
    whitened = (one, other, both, np.concatenate([one, other], axis=-2))
    if gaps.shape[-1] == 1:
        return _two_classes(np.array([np.square(w[..., 0]).sum(axis=-1) for w in whitened]), shares)
    return np.array([_many_classes(w, shares, points) for w in whitened])


def mixture_informations(
    factor: Floats, first: int, classes: Classes, shares: Floats
) -> Informations:
    """Return the plug-in informations of a factor as in `fit_classes`, or NaN if it is singular.

    The first source has ``first`` columns, and ``shares`` is ``(..., class)``.
    """
    sound = np.isfinite(la.log_volume(factor))
    fit = fit_classes(np.where(sound[..., None, None], factor, np.eye(factor.shape[-1])), classes)
    left = np.where(sound, log_shares_left(fit.root, fit.gaps, shares, first, MEDIUM), np.nan)
    one, other, joint, under_m7 = -entropy(shares, 1) * np.expm1(left)
    return Informations(one, other, joint, one + other - under_m7, 0)


def unequal_covariances(within: Floats, codes: Ints, members: Ints) -> tuple[Floats, Floats]:
    """Return for each system the nats a row that one covariance loses, and a p-value.

    ``within`` is ``(row, column)``, less the class means, and ``members`` is ``(system, column)``.
    This is Box's (1949) test, scaled to have its exact mean and divided by the kurtosis, which
    would otherwise set it off. Classes with too few rows for a covariance are left out.
    """
    width, counts = members.shape[1], np.bincount(codes)
    if len(large := np.flatnonzero(counts > width + 2)) < 2:
        return np.zeros(len(members)), np.ones(len(members))
    dofs = (counts[large] - 1).tolist()
    pooled, apart = np.zeros((len(members), width, width)), np.zeros(len(members))
    fourth = np.zeros(within.shape[1])

    def volume(scatter: Floats, dof: int) -> Floats:
        return dof * la.log_volume(la.cholesky(scatter / dof + 1e-9 * np.eye(width)))

    def bias(dof: int) -> float:
        return dof * (volume_bias(width, dof) - width * np.log(dof) / 2)

    for level, dof in zip(large, dofs, strict=True):
        rows = within[codes == level]
        scatter, squares = la.cross_products(rows, members), np.square(rows)
        pooled, apart = pooled + scatter, apart + volume(scatter, dof)
        fourth += np.square(squares / (squares.sum(axis=0) / dof + 1e-9)).sum(axis=0)
    expected = bias(sum(dofs)) - sum(map(bias, dofs))
    tails = np.maximum((fourth[members].mean(axis=1) / sum(dofs) - 1) / 2, 1)
    ratio = (volume(pooled, sum(dofs)) - apart) / tails
    df = (len(large) - 1) * math.comb(width + 1, 2)
    return (ratio - expected) / sum(dofs), chdtrc(df, df * np.maximum(ratio, 0) / expected)


@cache
def _two_class_table() -> Floats:
    """Tabulate the log share left, less its leading term, which is an eighth of distance²."""
    distance = np.sqrt(np.expm1(np.linspace(0, _FARTHEST, _STEPS[0] + 1)))[:, None, None]
    odds = np.linspace(0, _LONGEST_ODDS, _STEPS[1] + 1)[:, None]
    # Midway between the classes, the log likelihood ratio is the distance times a normal variate.
    reach = np.minimum(8, 50 / (distance + 1e-9))
    normal = reach * np.linspace(-1, 1, 81)
    ratio = np.abs(distance * normal + odds)
    terms = 2 * np.cosh(ratio / 2) * np.log1p(np.exp(-ratio)) + ratio * np.exp(-ratio / 2)
    integral = np.log((terms * np.exp(-(normal**2) / 2) * reach).sum(axis=-1))
    return integral - integral[0]


@cache
def _two_class_rises() -> Floats:
    return np.diff(_two_class_table(), append=0)


def _two_classes(squares: Floats, shares: Floats) -> Floats:
    """Interpolate in the table; ``squares`` are the squared distances between the classes."""
    table, odds = _two_class_table(), np.abs(np.log(shares[..., 0] / shares[..., 1]))
    down = np.fmin(np.log1p(squares) / _FARTHEST, 1 - 1e-9) * _STEPS[0]
    across = np.fmin(odds / _LONGEST_ODDS, 1 - 1e-9) * _STEPS[1]
    row, column, width = down.astype(int), across.astype(int), table.shape[1]
    cell, across = row * width + column, across - column
    rise = _two_class_rises()
    near, far = (table.take(at) + rise.take(at) * across for at in (cell, cell + width))
    return np.maximum(near + (down - row) * (far - near) - squares / 8, np.log(_LEAST_SHARE))


@cache
def _normal_rule(dimensions: int, points: int) -> tuple[Floats, Floats]:
    """Return nodes and weights that have the first three moments of a standard normal.

    Classes that are far apart overlap only in their tails, so the nodes are spread out.
    """
    if dimensions == 1:
        count = 3 * math.isqrt(points) + 1
        nodes = np.linspace(-1, 1, count)[:, None] * min(count**0.5, 9)
        weights = np.exp(-(nodes[:, 0] ** 2) / 2)
    else:  # a Kronecker sequence, from the generalised golden ratio
        ratio, spread = 2.0, 1 + 1 / dimensions
        for _ in range(40):
            ratio = (1 + ratio) ** (1 / (dimensions + 1))
        counter = np.arange(1, max(points // 2, 3 * dimensions) + 1)[:, None]
        half = ndtri((0.5 + counter / ratio ** np.arange(1, dimensions + 1)) % 1)
        if dimensions > 7:  # its first points then lie near a plane
            half = np.random.default_rng(0).standard_normal(half.shape)
        nodes = spread * np.concatenate([half, -half])
        weights = np.exp(-np.square(nodes).sum(axis=1) * (1 - spread**-2) / 2)
    weights /= weights.sum()
    return nodes @ np.linalg.inv(np.linalg.cholesky(nodes.T * weights @ nodes)).T, weights


def _many_classes(gaps: Floats, shares: Floats, points: int) -> Floats:
    """Average the entropy of the class given a point, over the points about each class."""
    batch, count = gaps.shape[:-2], gaps.shape[-1] + 1
    if gaps.shape[-2] >= count:  # only the space that the means span matters
        inner = la.gram(gaps.mT)
        gaps = la.cholesky(inner * (1 + 1e-10 * np.eye(count - 1)) + 1e-30 * np.eye(count - 1)).mT
    nodes, weights = _normal_rule(gaps.shape[-2], points)
    means = np.zeros((count, gaps.shape[-2], math.prod(batch)))
    means[1:] = gaps.reshape(-1, *gaps.shape[-2:]).T
    prior = np.broadcast_to(shares, (*batch, count)).reshape(-1, count).T
    left, step = np.zeros(prior.shape[1]), max(_CHUNK // (count * len(nodes)), 1)
    for start in range(0, len(left), step):
        own, share = means[..., start : start + step], prior[:, start : start + step]
        along = nodes @ own
        for k in range(count):
            offsets = np.log(share / share[k]) - np.square(own - own[k]).sum(axis=1) / 2
            logits = along - along[k] + offsets[:, None]
            odds = np.exp(np.maximum(logits, -100, out=logits))
            total = odds.sum(axis=0)
            doubt = np.log(total) - np.einsum("knb,knb->nb", odds, logits) / total
            left[start : start + step] += share[k] * (weights @ doubt)
    return np.log(np.clip(left / entropy(prior.T, 1), _LEAST_SHARE, 1)).reshape(batch)

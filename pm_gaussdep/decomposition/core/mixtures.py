"""Informations about a class, in nats, when the sources are Gaussian within each class.

The classes share one covariance. Their means are given as ``gaps`` from that of the first class,
of shape ``(..., column, class - 1)``. Leading dimensions are batches.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pm_gaussdep._shared.types import Floats
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.core.atoms import Informations, Sizes, form_atoms
from pm_gaussdep.decomposition.core.tables import entropy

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
    worth: float = 1.0  #: the independent rows that each row is worth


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
    error = whiten.mT / scale / np.sqrt(rows * classes.worth)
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


def class_atoms(factor: Floats, sizes: Sizes, classes: Classes, measures: Sequence[str]) -> Floats:
    """Return plug-in atoms of shape ``(..., measure, atom)``."""
    sound = np.isfinite(la.log_volume(factor))[..., None, None]  # a surrogate may be singular
    fit = fit_classes(np.where(sound, factor, np.eye(factor.shape[-1])), classes)
    shares = classes.counts / classes.counts.sum()
    left = log_shares_left(fit.root, fit.gaps, shares, sizes[0], MEDIUM)
    first, second, joint, under_m7 = -entropy(shares, 1) * np.expm1(left)
    atoms = form_atoms(Informations(first, second, joint, first + second - under_m7, 0), measures)
    return np.where(sound, atoms, np.nan)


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

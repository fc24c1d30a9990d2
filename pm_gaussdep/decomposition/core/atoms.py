"""The decomposition on plain arrays and tensors, in nats, with no labels and no checks.

A covariance enters as its lower Cholesky factor, ordered first source, second source, target.
Leading dimensions are batches. The trailing block of a factor is the factor of the conditional
covariance, so conditioning is slicing.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import digamma

from pm_gaussdep._shared.arrays import backend
from pm_gaussdep._shared.types import Array, Floats
from pm_gaussdep.decomposition.core import linalg as la

ATOMS = ("redundant", "unique_0", "unique_1", "synergy")
MEASURES = ("idep", "mmi", "broja")

#: The number of columns in the first source, the second source and the target.
type Sizes = Sequence[int]


class Residuals(NamedTuple):
    """Cholesky factors of the target's covariance given nothing, each source, and both."""

    target: Array
    first: Array
    second: Array
    joint: Array

    def less(self, first: float, second: float, joint: float) -> "Residuals":
        """Return residuals inflated evenly, so that the three informations fall by this much."""
        width = self.target.shape[-1]
        pairs = zip(self[1:], (first, second, joint), strict=True)
        return Residuals(self.target, *(factor * np.exp(bias / width) for factor, bias in pairs))


class Informations(NamedTuple):
    """All that the atoms depend on, whichever kind of distribution gave it."""

    first: Array  #: I(X0; Y)
    second: Array  #: I(X1; Y)
    joint: Array  #: I(X0, X1; Y)
    markov: Array  #: I(X0; X1) under M7, where the sources are independent given the target
    lesser: Array  #: the smaller unique information of BROJA; 0 unless it was asked for
    #: I(X0, X1; Y) under M8, which keeps every pair; None where that is the distribution itself
    pairwise: Array | None = None


def block_slices(sizes: Sizes) -> list[slice]:
    """Return the slices of consecutive blocks."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def residuals(factor: Array, sizes: Sizes) -> Residuals:
    """Return what is left of the target's covariance after each regression."""
    first, second, target = block_slices(sizes)
    both = slice(0, second.stop)
    joint = factor[..., target, target]
    given_first = la.gram(factor[..., target, first.stop :])
    marginal = given_first + la.gram(factor[..., target, first])
    rows = factor[..., second, both]
    cross = la.matmul(rows, factor[..., target, both].mT)
    explained = la.solve_lower(la.cholesky(la.gram(rows)), cross)
    given_second = marginal - la.gram(explained.mT)
    return Residuals(
        la.cholesky(marginal), la.cholesky(given_first), la.cholesky(given_second), joint
    )


def informations(left: Residuals, width: int, *, broja: bool = False) -> Informations:
    """Return the informations about a target of ``width`` columns."""
    whole = la.log_volume(left.target)
    xp = backend(whole).xp
    first, second, joint = (whole - la.log_volume(factor) for factor in left[1:])
    ratio = la.solve_lower(left.first, left.second)
    share = la.solve_lower(left.target, left.second)
    # Under M7 the sources add their precisions; this is what the first adds to the second.
    gain = la.gram(ratio.mT) - la.gram(share.mT) + np.eye(width)
    markov = first - la.log_volume(la.cholesky(gain))
    lesser = xp.zeros_like(first)
    if broja and width > 1:
        logs = la.log_singular_values(ratio)
        lesser = xp.minimum(xp.maximum(logs, 0).sum(axis=-1), xp.maximum(-logs, 0).sum(axis=-1))
    return Informations(first, second, joint, markov, lesser)


def form_atoms(found: Informations, measures: Sequence[str]) -> Array:
    """Return atoms of shape ``(..., measure, atom)``, which are never negative.

    Informations that no covariance has, through rounding or a correction, are first moved to the
    nearest bound. Each zero atom is a number less itself, and so is exactly zero.
    """
    xp = backend(found.first).xp
    first, second = xp.maximum(found.first, 0), xp.maximum(found.second, 0)
    most = xp.minimum(first, second)
    overlap = most - xp.maximum(found.joint - xp.maximum(first, second), 0)
    bound = overlap
    if found.pairwise is not None:
        bound = xp.maximum(first + second - found.pairwise, overlap)
    least = xp.minimum(xp.maximum(xp.maximum(found.markov, bound), 0), most)

    def redundancy(measure: str) -> Array:
        if measure == "broja":
            return xp.maximum(most - xp.maximum(found.lesser, 0), least)
        return least if measure == "idep" else most

    rows = [(r, first - r, second - r, r - overlap) for r in map(redundancy, measures)]
    atoms = np.array(rows) if xp is np else xp.stack([xp.stack(row) for row in rows])
    return atoms.transpose(*range(2, atoms.ndim), 0, 1)


def clean_atoms(found: Informations, measures: Sequence[str]) -> Array:
    """Return the atoms of numbers, with exact zeros in place of rounding errors."""
    atoms = form_atoms(found, measures)
    return atoms * (atoms > 1e-13)


def atoms_of_factor(
    factor: Array, sizes: Sizes, measures: Sequence[str], dof: float | None = None
) -> Array:
    """Return atoms of shape ``(..., measure, atom)``, less the bias of ``dof`` degrees."""
    left = residuals(factor, sizes)
    if dof is not None:
        left = left.less(*plugin_biases(sizes, dof))
    return form_atoms(informations(left, sizes[2], broja="broja" in measures), measures)


def atoms_of_matrix(cov: Array, sizes: Sizes, measures: Sequence[str]) -> Array | None:
    """Return the atoms of one small covariance with a few calls to LAPACK, and little else.

    Return ``None`` unless it is clearly a covariance: `atoms_of_factor` is then more exact.
    """
    split, both = sizes[0], sizes[0] + sizes[1]
    factor, failed = lapack.dpotrf(cov, lower=True)
    roots, variances = factor.diagonal().tolist(), cov.diagonal().tolist()
    clear = all(root**2 > 1e-4 * variance for root, variance in zip(roots, variances, strict=True))
    if failed or not clear or ("broja" in measures and sizes[2] > 1):
        return None

    def logs(matrix: Array) -> list[float]:
        return list(map(math.log, lapack.dpotrf(matrix, lower=True)[0].diagonal().tolist()))

    # Reversed, the pivots are of Y, of X1 given Y, and so on; M7 keeps X0 given Y as it is.
    forward, backward, after = list(map(math.log, roots)), logs(cov[::-1, ::-1]), sizes[2]
    explained = cov[:both, both:] @ lapack.dposv(cov[both:, both:], cov[both:, :both])[1]
    under_m7 = cov[:both, :both].copy()
    under_m7[split:, :split] = explained[split:, :split]
    alone = sum(logs(cov[split:both, split:both]))
    first = sum(forward[:split]) - sum(logs(cov[:split, :split] - explained[:split, :split]))
    second = alone - sum(backward[after : after + sizes[1]])
    joint = sum(backward[:after]) - sum(forward[both:])
    markov = alone - sum(logs(under_m7)[split:])
    return form_atoms(Informations(first, second, joint, markov, 0.0), measures)


def dependence(factor: Array, sizes: Sizes) -> Array:
    """Return the total correlation of consecutive blocks: for two, their mutual information."""
    terms = [
        la.log_volume(la.cholesky(la.gram(factor[..., block, : block.stop])))
        - la.log_volume(factor[..., block, block])
        for block in block_slices(sizes)[1:]
    ]
    return sum(terms[1:], terms[0])


def volume_bias(size: int, dof: float) -> float:
    """Return the mean of half the log-determinant of a Wishart matrix whose scale is I / 2."""
    return float(digamma((dof - np.arange(size)) / 2).sum()) / 2


def dependence_bias(sizes: Sizes, dof: float) -> float:
    """Return the exact bias of `dependence` for a sample covariance, whatever the true one."""
    return sum(volume_bias(size, dof) for size in sizes) - volume_bias(sum(sizes), dof)


def plugin_biases(sizes: Sizes, dof: float | Sequence[float]) -> tuple[float, ...]:
    """Return the biases of I(X0; Y), I(X1; Y) and I(X0, X1; Y); ``dof`` may differ for each."""
    first, second, target = sizes
    pairs = zip((first, second, first + second), np.broadcast_to(dof, 3), strict=True)
    return tuple(dependence_bias((size, target), degrees) for size, degrees in pairs)


def under_ceiling(atoms: Floats, ceiling: float) -> Floats:
    """Return the nearest atoms, along the last axis, that are not negative and sum to no more."""
    totals = np.sort(atoms)[..., ::-1].cumsum(axis=-1)
    cut = ((totals - ceiling) / np.arange(1, atoms.shape[-1] + 1)).max(axis=-1, keepdims=True)
    return np.maximum(atoms - np.maximum(cut, 0), 0)

"""The atoms of a decomposition, and the Gaussian formulas behind them (Kay and Ince, 2018).

Every kind of distribution gives the same few `Informations`, from which `form_atoms` makes the
atoms. Values are in nats, and nothing here is labelled or checked. One formula serves NumPy arrays
and PyTensor tensors alike, and leading dimensions are batches.

A covariance enters as its lower Cholesky factor, ordered first source, second source, target. The
trailing block of a factor is the factor of the conditional covariance, so conditioning is slicing.
The module ends with the biases that normal theory gives a sample covariance.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.types import Array, Floats, Ints
from pm_gaussdep.decomposition import factors as la

ATOMS = ("redundant", "unique_0", "unique_1", "synergy")
#: The axes of the integrated information decomposition (Mediano et al., 2021).
PHIID_AXES = {"atom": list(ATOMS), "target_atom": list(ATOMS)}
MEASURES = ("idep", "mmi", "broja")

#: The number of columns in the first source, the second source and the target.
type Sizes = Sequence[int]
#: What takes the place of a minimum.
type Lesser = Callable[[Array, Array], Array]


class Residuals(NamedTuple):
    """Cholesky factors of the target's covariance given nothing, each source, and both."""

    target: Array
    first: Array
    second: Array
    joint: Array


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


def block_positions(sizes: Sizes, blocks: Sequence[int]) -> Ints:
    """Return the positions that some of the consecutive blocks hold, in rising order."""
    return np.flatnonzero(np.repeat([block in blocks for block in range(len(sizes))], sizes))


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

    return as_matrices([(r, first - r, second - r, r - overlap) for r in map(redundancy, measures)])


def as_matrices(rows: Sequence[Sequence[Array]]) -> Array:
    """Return a batch of matrices, from rows of entries that each hold the batch."""
    xp = backend(rows[0][0]).xp
    values = np.array(rows) if xp is np else xp.stack([xp.stack(list(row)) for row in rows])
    return values.transpose(*range(2, values.ndim), 0, 1)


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
        # Each residual is inflated evenly, so that its information falls by the bias.
        factors = np.exp(np.array([0, *plugin_biases(sizes, dof)]) / sizes[2])
        left = Residuals(*(own * factor for own, factor in zip(left, factors, strict=True)))
    return form_atoms(informations(left, sizes[2], broja="broja" in measures), measures)


def with_joint(atoms: Floats, axis: int = -1) -> Floats:
    """Return the four atoms along ``axis`` and then their sum, the joint information."""
    return np.concatenate([atoms, atoms.sum(axis=axis, keepdims=True)], axis=axis)


def interval_ends(draws: Floats, ci_prob: float) -> Floats:
    """Replace the last axis by the ends of an equal-tailed interval, sorting ``draws`` in place."""
    draws.sort()  # several times faster than np.quantile
    ends = (draws.shape[-1] - 1) * np.array([1 - ci_prob, 1 + ci_prob]) / 2
    low, high = draws[..., ends.astype(int)], draws[..., ends.astype(int) + 1]
    return low + ends % 1 * (high - low)


def log_volume_of_rows(rows: Array) -> Array:
    """Return half the log-determinant of the variables that some rows of a factor stand for."""
    return la.log_volume(la.cholesky(la.gram(rows)))


def dependence(factor: Array, sizes: Sizes) -> Array:
    """Return the total correlation of consecutive blocks: for two, their mutual information."""
    terms = [
        log_volume_of_rows(factor[..., block, : block.stop])
        - la.log_volume(factor[..., block, block])
        for block in block_slices(sizes)[1:]
    ]
    return sum(terms[1:], terms[0])


def o_information_of_factor(factor: Array, sizes: Sizes) -> Array:
    """Return the O-information of consecutive blocks (Rosas et al., 2019)."""
    identity = np.eye(sum(sizes))
    if not is_tensor(factor):
        identity = np.broadcast_to(identity.astype(factor.dtype), factor.shape)
    inverse = la.solve_lower(factor, identity)
    # A block's entropy, and its entropy given the rest, which comes from the precision.
    terms = [
        log_volume_of_rows(factor[..., block, : block.stop])
        - log_volume_of_rows(inverse[..., block.start :, block].mT)
        for block in block_slices(sizes)
    ]
    return sum(terms, -2 * la.log_volume(factor))


def _moebius(shared: Array, first: Array, second: Array, joint: Array) -> list[Array]:
    return [shared, first - shared, second - shared, joint - first - second + shared]


def nine_informations(factor: Array, sizes: Sizes) -> list[list[Array]]:
    """Return what each source, and both, say about each target and about both."""
    split, volume = sizes[2], log_volume_of_rows
    whole, *given = (
        [la.log_volume(f[..., :split, :split]), volume(f[..., split:, :]), la.log_volume(f)]
        for f in residuals(factor, (*sizes[:2], split + sizes[3]))
    )
    return [[before - after for before, after in zip(whole, row, strict=True)] for row in given]


def phiid_atoms(rows: Array, lesser: Lesser | None = None) -> Array:
    """Return atoms ``(..., atom, target_atom)`` under MMI, from the `nine_informations`."""
    lesser = lesser or backend(rows[0][0]).xp.minimum  # a redundancy is the lesser of two
    rows = [[lesser(*row[:2]), *row] for row in rows]
    rows.insert(0, [lesser(*pair) for pair in zip(*rows[:2], strict=True)])
    by_target = [_moebius(*column) for column in zip(*rows, strict=True)]
    return as_matrices([_moebius(*row) for row in zip(*by_target, strict=True)])


def volume_bias(size: int, dof: Array) -> Array:
    """Return the mean of half the log-determinant of a Wishart matrix whose scale is I / 2."""
    return digamma(np.subtract.outer(dof, np.arange(size)) / 2).sum(axis=-1) / 2


def plugin_biases(sizes: Sizes, dof: float) -> list[float]:
    """Return the exact biases of I(X0; Y), I(X1; Y) and I(X0, X1; Y), whatever the truth."""
    (first, second, target), bias = sizes, partial(volume_bias, dof=dof)
    return [bias(k) + bias(target) - bias(k + target) for k in (first, second, first + second)]

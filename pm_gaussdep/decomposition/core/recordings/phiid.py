"""Integrated information decomposition (Mediano et al.) and O-information (Rosas et al.).

As in `atoms`, a covariance enters as its lower Cholesky factor, of numbers or of tensors.
"""

from collections.abc import Sequence

import numpy as np

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.types import Array
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.core.atoms import Sizes, block_slices, residuals


def _volume(rows: Array) -> Array:
    return la.log_volume(la.cholesky(la.gram(rows)))


def _moebius(shared: Array, first: Array, second: Array, joint: Array) -> list[Array]:
    return [shared, first - shared, second - shared, joint - first - second + shared]


def phiid_atoms(factor: Array, sizes: Sizes) -> Array:
    """Return atoms ``(..., atom, target_atom)`` under MMI, for two sources and two targets."""
    split = sizes[2]
    whole, *given = (
        [la.log_volume(f[..., :split, :split]), _volume(f[..., split:, :]), la.log_volume(f)]
        for f in residuals(factor, (*sizes[:2], split + sizes[3]))
    )
    xp = backend(whole[0]).xp
    # Each source, and both, about each target and both. A redundancy is the lesser of two.
    rows = [[before - after for before, after in zip(whole, row, strict=True)] for row in given]
    rows = [[xp.minimum(*row[:2]), *row] for row in rows]
    rows.insert(0, [xp.minimum(*pair) for pair in zip(*rows[:2], strict=True)])
    by_target = [_moebius(*column) for column in zip(*rows, strict=True)]
    atoms = xp.stack([xp.stack(_moebius(*row)) for row in zip(*by_target, strict=True)])
    return atoms.transpose(*range(2, atoms.ndim), 0, 1)


def o_information_of_factor(factor: Array, sizes: Sizes) -> Array:
    """Return the total correlation of consecutive blocks less their dual total correlation."""
    identity = np.eye(sum(sizes))
    if not is_tensor(factor):
        identity = np.broadcast_to(identity.astype(factor.dtype), factor.shape)
    inverse = la.solve_lower(factor, identity)
    # A block's entropy, and its entropy given the rest, which comes from the precision.
    terms = [
        _volume(factor[..., block, : block.stop]) - _volume(inverse[..., block.start :, block].mT)
        for block in block_slices(sizes)
    ]
    return sum(terms, -2 * la.log_volume(factor))


def from_total_correlations(whole: Array, without_each: Sequence[Array]) -> Array:
    """Return the O-information from the total correlations of all blocks, and of all but each."""
    return sum(without_each, (2 - len(without_each)) * whole)

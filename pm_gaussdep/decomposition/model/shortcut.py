"""The atoms of one small tensor by plain loops, which compile far sooner than their graph."""

from collections.abc import Sequence

import numpy as np

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.compiling import subroutine
from pm_gaussdep._shared.kernels import with_shortcut
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints
from pm_gaussdep.decomposition.inputs.diagnosis import differ
from pm_gaussdep.decomposition.inputs.factoring import Selection

#: Beyond this many chosen variables LAPACK repays the time that it takes to compile.
_LOOPS_UP_TO = 30

_differ = subroutine(differ)


def quick_atoms(chosen: Selection, measures: Sequence[str]) -> Array:
    """Return `Selection.atoms`, with the kernel as a shortcut where it applies."""
    atoms, cov = chosen.atoms(measures), chosen.cov.values
    if not is_tensor(cov) or cov.ndim > 2 or len(chosen.positions) > _LOOPS_UP_TO:
        return atoms
    # The kernel checks no index, and has no singular values.
    if None in cov.type.shape or ("broja" in measures and chosen.sizes[2] > 1):
        return atoms
    ends = np.cumsum([chosen.conditions, *chosen.sizes])
    is_idep = np.array([measure == "idep" for measure in measures])
    return with_shortcut(atoms, _atoms, cov, np.array(chosen.positions), ends, is_idep)


def _atoms(cov: Floats, positions: Ints, ends: Ints, is_idep: Flags) -> Floats:
    """Return atoms ``(measure, atom)`` as `core.atoms` does, or NaN if ``cov`` is no covariance.

    The conditions, the two sources and the target stop at these ``ends`` of ``positions``.
    """
    size, half = len(positions), 0.5
    for i in positions:
        for j in positions:
            if _differ(cov[i, j], cov[j, i], cov[i, i], cov[j, j]):
                half = np.nan
    given = np.zeros((size, size))
    for i in range(size):
        for j in range(size):
            given[i, j] = half * (cov[positions[i], positions[j]] + cov[positions[j], positions[i]])
    x0, x1, y = (ends[0], ends[1]), (ends[1], ends[2]), (ends[2], ends[3])
    given = _regress(given, (np.int64(0), ends[0]))[0]

    given_first = _regress(given, x0)[0]
    given_second, alone = _regress(given, x1)
    given_target, whole = _regress(given, y)
    first, second = whole - _regress(given_first, y)[1], whole - _regress(given_second, y)[1]
    joint = whole - _regress(_regress(given_first, x1)[0], y)[1]
    for i in range(*x0):  # M7 keeps only the covariance of the sources that the target explains
        for j in range(*x1):
            given[i, j] = given[j, i] = given[i, j] - given_target[i, j]
    markov = alone - _regress(_regress(given, x0)[0], x1)[1]

    first, second = np.maximum(first, 0.0), np.maximum(second, 0.0)
    most = np.nan if np.isnan(joint) else np.minimum(first, second)
    overlap = most - np.maximum(joint - np.maximum(first, second), 0.0)
    least = np.minimum(np.maximum(np.maximum(markov, overlap), 0.0), most)
    atoms = np.zeros((len(is_idep), 4))
    for row in range(len(atoms)):
        atoms[row, 0] = redundant = least if is_idep[row] else most
        atoms[row, 1], atoms[row, 2] = first - redundant, second - redundant
        atoms[row, 3] = redundant - overlap
    return atoms


@subroutine
def _regress(cov: Floats, block: tuple[np.int64, np.int64]) -> tuple[Floats, float]:
    """Return the covariance of the rest given a block, and half the block's log-determinant."""
    size, volume = len(cov), 0.0
    left = np.zeros((size, size))
    for i in range(size):
        for j in range(size):
            left[i, j] = cov[i, j]
    for k in range(block[0], block[1]):
        pivot = left[k, k] if left[k, k] >= 0 else np.nan
        volume += 0.5 * np.log(pivot)
        for i in range(size):
            if i != k:
                slope = left[i, k] / pivot
                for j in range(size):
                    if j != k:
                        left[i, j] -= slope * left[k, j]
    return left, volume

"""Surrogates made by moving rows within their trials."""

import numpy as np

from pm_gaussdep._shared.types import Floats, Ints, RandomSeed
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.core.atoms import Sizes, atoms_of_factor

#: Shuffled numbers held at one time.
_CHUNK = 2**20


def shuffled_rows(
    trials: Ints, block_length: int | None, count: int, rng: np.random.Generator
) -> Ints:
    """Return ``count`` orders of the rows: blocks permuted in each trial, or else a rotation."""
    lengths = np.bincount(trials)
    start = (np.cumsum(lengths) - lengths)[trials]
    step = np.arange(len(trials)) - start
    if block_length is None:
        shifts = rng.integers(lengths, size=(count, len(lengths)))
        return start + (step + shifts[:, trials]) % lengths[trials]
    block = np.cumsum(step % block_length == 0) - 1
    keys = trials + rng.random((count, block[-1] + 1))[:, block]
    return np.argsort(keys, axis=1, kind="stable" if block_length > 1 else None)


def shuffled_atoms(
    values: Floats,
    basis: Floats,
    trials: Ints,
    sizes: Sizes,
    measures: list[str],
    moved: slice,
    length: int | None,
    count: int,
    seed: RandomSeed,
) -> Floats:
    """Return the atoms of ``count`` shuffles of the ``moved`` columns, given the covariates."""
    rng = np.random.default_rng(seed)
    scatter = np.tile(values.T @ values, (count, 1, 1))
    step = max(_CHUNK // values[:, moved].size, 1)
    for start in range(0, count, step):
        part = scatter[start : start + step]
        block = values[:, moved][shuffled_rows(trials, length, len(part), rng)]
        own = part[:, moved, moved] - la.gram(block.mT @ basis)  # the covariates go again
        part[:, moved] = block.mT @ values
        part[:, :, moved] = part[:, moved].mT
        part[:, moved, moved] = own
    with np.errstate(invalid="ignore", divide="ignore"):
        atoms = atoms_of_factor(la.cholesky(la.pack(scatter)), sizes, measures)
    # Heavily tied columns can coincide after a shuffle; their information is infinite.
    return np.where(np.isfinite(atoms), atoms, np.inf)

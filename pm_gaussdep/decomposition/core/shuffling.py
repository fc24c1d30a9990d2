"""Surrogates made by moving rows within their trials."""

from collections.abc import Callable

import numpy as np

from pm_gaussdep._shared.types import Floats, Ints, RandomSeed
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.core.atoms import Sizes, block_slices
from pm_gaussdep.decomposition.core.tables import count_cells, table_atoms

#: Shuffled numbers held at one time.
_CHUNK = 2**20
#: Proportional fitting stops at this gain, for surrogates and the data that they are compared with.
SURROGATE_TOLERANCE = 1e-7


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
    atoms_of: Callable[[Floats], Floats],
    role: int,
    length: int | None,
    count: int,
    seed: RandomSeed,
) -> Floats:
    """Return the atoms ``(count, place, ...)`` of shuffles of one block, given the covariates.

    ``values`` is ``(place, row, column)``, and the rows of all places move together.
    """
    rng, moved = np.random.default_rng(seed), block_slices(sizes)[role]
    (places, rows, size), moving = values.shape, values[..., moved].mT
    if (moving == moving[0]).all():  # a target with one value for each trial
        moving = moving[:1]
    scatter, found = values.mT @ values, []
    step = max(_CHUNK // max(moving.size, scatter.size), 1)
    for start in range(0, count, step):
        orders = shuffled_rows(trials, length, min(step, count - start), rng)
        block = np.take(moving, orders, axis=-1)  # place, column, shuffle, row
        flat, part = (
            block.reshape(len(block), -1, rows),
            la.zeros((len(orders), places), size, size),
        )
        part[...] = scatter
        again = (flat @ basis).reshape(*block.shape[:3], basis.shape[1]).transpose(2, 0, 1, 3)
        own = part[..., moved, moved] - again @ again.mT  # the covariates go again
        cross = (flat @ values).reshape(places, -1, len(orders), size).transpose(2, 0, 1, 3)
        part[..., moved, :], part[..., moved] = cross, cross.mT
        part[..., moved, moved] = own
        with np.errstate(invalid="ignore", divide="ignore"):
            found.append(atoms_of(la.cholesky(part / rows)))
    atoms = np.concatenate(found)
    # Heavily tied columns can coincide after a shuffle; their information is infinite.
    return np.where(np.isfinite(atoms), atoms, np.inf)


def shuffled_table_atoms(
    codes: Ints,
    trials: Ints,
    measures: list[str],
    role: int,
    length: int | None,
    count: int,
    seed: RandomSeed,
) -> Floats:
    """Return the same for one table of categories, shuffling within trials and strata."""
    rng, shape = np.random.default_rng(seed), tuple(codes.max(axis=1) + 1)
    cell = np.unique(trials.astype(np.int64) * shape[0] + codes[0], return_inverse=True)[1]
    order = np.argsort(cell, kind="stable")
    codes, cell, tables = codes[:, order], cell[order], []
    for _ in range(count):
        shuffled = codes.copy()
        shuffled[1 + role] = codes[1 + role, shuffled_rows(cell, length, 1, rng)[0]]
        tables.append(count_cells(shuffled, shape))
    return table_atoms(np.array(tables) / len(cell), measures, SURROGATE_TOLERANCE)[:, None]

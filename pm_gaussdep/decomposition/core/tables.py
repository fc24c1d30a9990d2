"""Informations of tables of probabilities, in nats.

A table has the shape ``(..., stratum, first source, second source, target)``. Leading dimensions
are batches, and every information is conditional on the stratum.
"""

import math
from collections.abc import Sequence

import numpy as np

from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.decomposition.core.atoms import Informations, clean_atoms

_TINY = 1e-300
#: Cells that are worked at one time.
_CHUNK = 2**18
_MOST_CYCLES = 2000
#: Empty cells can send a potential to infinity. Products of two must stay finite.
_LARGEST_POTENTIAL = 200.0


def entropy(tables: Floats, axes: int) -> Floats:
    """Return the entropy of the last ``axes`` axes."""
    flat = tables.reshape(*tables.shape[: tables.ndim - axes], -1)
    return -np.vecdot(flat, np.log(flat + _TINY))


def count_cells(codes: Ints, shape: tuple[int, ...]) -> Floats:
    """Return the table of counts of codes ``(axis, row)``."""
    cells = np.ravel_multi_index(tuple(codes), shape)
    return np.bincount(cells, minlength=math.prod(shape)).reshape(shape).astype(float)


def pointwise_informations(counts: Floats, codes: Ints) -> Floats:
    """Return what each row adds to the three informations, less the mean of its target's level."""
    series = []
    for axes in ((2,), (1,), ()):
        margin = counts.sum(axis=axes, keepdims=True)
        given = np.broadcast_to(margin / (margin.sum(axis=-1, keepdims=True) + _TINY), counts.shape)
        logs = np.log(given + _TINY)
        totals = [part.sum(axis=(1, 2), keepdims=True) for part in (counts * logs, counts)]
        series.append((logs - totals[0] / (totals[1] + _TINY))[tuple(codes)])
    return np.column_stack(series)


def table_correlation(tables: Floats, variables: int) -> Floats:
    """Return the total correlation of the last axes, given the axis before them."""
    axes = set(range(-variables, 0))
    strata = entropy(tables.sum(axis=tuple(axes)), 1)
    alone = sum(entropy(tables.sum(axis=tuple(axes - {axis})), 2) - strata for axis in axes)
    return np.maximum(alone + strata - entropy(tables, variables + 1), 0)


def table_informations(tables: Floats, tolerance: float | None = 1e-13) -> Informations:
    """Return the five informations. ``tolerance=None`` leaves out M8, which MMI does not need."""
    batch, shape = tables.shape[:-4], tables.shape[-4:]
    flat, step = tables.reshape(-1, *shape), max(_CHUNK // math.prod(shape), 1)
    parts = [_informations(flat[k : k + step], tolerance) for k in range(0, len(flat), step)]
    first, second, joint, markov, pairwise = np.concatenate(parts, axis=1).reshape(5, *batch)
    return Informations(first, second, joint, markov, np.zeros(batch), pairwise)


def table_atoms(tables: Floats, measures: Sequence[str], tolerance: float = 1e-13) -> Floats:
    """Return atoms of shape ``(..., measure, atom)``."""
    needed = tolerance if "idep" in measures else None
    return clean_atoms(table_informations(tables, needed), measures)


def _informations(tables: Floats, tolerance: float | None) -> Floats:
    sources = np.einsum("nzabc->nzab", tables)
    one, other = np.einsum("nzabc->nzac", tables), np.einsum("nzabc->nzbc", tables)
    target = np.einsum("nzac->nzc", one)
    strata = entropy(target.sum(axis=-1), 1)
    whole = entropy(target, 2) - strata
    alone = [entropy(np.einsum("nzac->nza", margin), 2) for margin in (one, other)]
    first, second = whole + alone[0] - entropy(one, 3), whole + alone[1] - entropy(other, 3)
    joint = whole + entropy(sources, 3) - entropy(tables, 4)
    under_m7 = one / (target[..., None, :] + _TINY) @ other.mT
    markov = alone[0] + alone[1] - strata - entropy(under_m7, 3)
    pairwise = joint
    if tolerance is not None:
        ab, ay, by = (margin.reshape(-1, *margin.shape[2:]) for margin in (sources, one, other))
        left = _pairwise_equivocation(ab, ay, by, tolerance)
        pairwise = whole - left.reshape(len(tables), -1).sum(axis=1)
        pairwise = np.minimum(np.maximum(pairwise, np.maximum(first, second)), joint)
    return np.array([first, second, joint, markov, pairwise])


def _pairwise_equivocation(sources: Floats, one: Floats, other: Floats, tolerance: float) -> Floats:
    """Return H(Y | X0, X1) under M8, which keeps the three given margins.

    There p(y | x0, x1) is proportional to exp(u[x0, y] + v[x1, y]), and iterative proportional
    fitting finds u and v. Alone it needs millions of steps when empty cells put them at infinity,
    so each two steps are extrapolated (SQUAREM: Varadhan and Roland, 2008).
    """
    split = one.shape[1]
    margins = np.concatenate([one, other], axis=1)

    def fit(potentials: Floats) -> tuple[Floats, Floats]:
        """Take one step, and give the cross-entropy before it, which is never too low."""
        scalings = np.exp(potentials) * (margins > 0)
        u, v = scalings[:, :split], scalings[:, split:]
        totals = u @ v.mT + _TINY
        loss = np.einsum("nab,nab->n", sources, np.log(totals))
        loss -= np.einsum("nac,nac->n", margins, potentials)
        u[:] = margins[:, :split] / (sources / totals @ v + _TINY)
        v[:] = margins[:, split:] / ((sources / (u @ v.mT + _TINY)).mT @ u + _TINY)
        return np.log(np.where(scalings > 0, scalings, 1)), loss

    found, active = np.full(len(margins), np.inf), np.arange(len(margins))
    start, reach = np.zeros(margins.shape), np.full(len(margins), 4.0)
    for _ in range(_MOST_CYCLES):
        once, loss = fit(start)
        going = (found[active] - loss > tolerance) & (loss > tolerance)
        found[active] = np.minimum(found[active], loss)
        if not going.all():
            state = (active, sources, margins, start, once, reach)
            active, sources, margins, start, once, reach = (part[going] for part in state)
            if not len(active):
                break
        twice, loss = fit(once)
        step, bend = once - start, twice - 2 * once + start
        lengths = [np.einsum("nac,nac,nac->n", margins, part, part) for part in (step, bend)]
        leap = np.clip(np.sqrt(lengths[0] / (lengths[1] + _TINY)), 1, reach)[:, None, None]
        guess = start + 2 * leap * step + leap**2 * bend
        with np.errstate(over="ignore", invalid="ignore"):
            settled, new = fit(guess.clip(-_LARGEST_POTENTIAL, _LARGEST_POTENTIAL))
            better = (new <= loss) & (np.abs(settled).max(axis=(1, 2)) <= _LARGEST_POTENTIAL)
        start = np.where(better[:, None, None], settled, twice)
        reach = np.where(better, np.maximum(reach, 4 * leap[:, 0, 0]), 1 + leap[:, 0, 0] / 4)
    return found

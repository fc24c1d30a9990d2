"""Drawing the missing cells of rows, and whole new rows."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.core.chain import draw_arrangement
from pm_gaussdep.mininfo.core.fitted.conditional import Conditional

#: Gibbs sweeps over a row with several gaps, and the observed rows among which it finds a start.
_SWEEPS, _DONORS = 12, 128
#: Before those, the offers to swap all its gaps at once, and the observed rows that make them.
_SWAPS, _PARTNERS = 48, 2048
_CHUNK = 2048
#: New rows are taken from rearranged tables at least this long, and at this many values of θ.
_POPULATION, _BLOCKS = 1000, 40


def complete(
    table: Table,
    rows: Floats,
    gaps: Flags,
    conditional: Callable[[int], Conditional],
    allowed: Sequence[Floats],
    draw: int,
    rng: np.random.Generator,
) -> Floats:
    """Return rows whose variables are drawn, at one θ, wherever ``gaps`` is true.

    One gap is drawn exactly. Several are first drawn together from observed rows, because the
    Gibbs sampling that follows moves slowly between clusters and along strong dependence.
    """
    rows, several = rows.copy(), gaps.sum(axis=1) > 1
    for start in range(0, int(several.sum()), _CHUNK):
        some = np.flatnonzero(several)[start : start + _CHUNK]
        theta = conditional(int(gaps[some[0]].argmax())).thetas[draw]
        rows[some] = _borrow(table, rows[some], gaps[some], theta, rng)
    for sweep in range(_SWEEPS if several.any() else 1):
        for j, slots in enumerate(table.layout.slots):
            if len(some := np.flatnonzero(gaps[:, j] & (several | (sweep == 0)))):
                drawn = conditional(j).sample(rows[some], draw, allowed[j], rng)
                rows[np.ix_(some, slots)] = table.values[np.ix_(drawn, slots)]
    return rows


def _borrow(
    table: Table, rows: Floats, gaps: Flags, theta: Floats, rng: np.random.Generator
) -> Floats:
    """Fill each row's gaps from one observed row: a near one, and then any that it swaps with.

    If observed rows are draws from the model, a swap with one is a Metropolis step for the gaps'
    joint conditional distribution, in which every adjusting function cancels.
    """
    partners = table.values[rng.choice(table.n_rows, min(table.n_rows, _PARTNERS), replace=False)]
    source = _nearest(table, partners[:_DONORS], rows, gaps, rng)
    both = Table(table.layout, table.terms, np.vstack([partners, rows]))
    own = len(partners) + np.arange(len(rows))
    which = np.flatnonzero(table.involves[:, gaps.any(axis=0)].any(axis=1)).tolist()
    for _ in range(_SWAPS):
        other = rng.integers(len(partners), size=len(rows))
        pairs = [(other, own), (source, other), (source, own), (other, other)]
        terms = both.evaluate(np.hstack([np.where(gaps.T, *pair) for pair in pairs]), which)
        gain = [1, 1, -1, -1] @ (theta[which] @ terms).reshape(4, -1)
        source = np.where(rng.exponential(size=len(rows)) > -gain, other, source)
    return both.arrange(np.where(gaps.T, source, own))


def _nearest(
    table: Table, donors: Floats, rows: Floats, gaps: Flags, rng: np.random.Generator
) -> Ints:
    """Return, for each row, a donor that is close to it in the variables that it has."""
    absent = np.empty(rows.shape, dtype=bool)
    for j, slots in enumerate(table.layout.slots):
        absent[:, slots] = gaps[:, [j]]
    mean, spread = donors.mean(axis=0), donors.std(axis=0)
    theirs, ours = ((v - mean) / np.where(spread > 0, spread, 1) for v in (donors, rows))
    distance = ~absent @ theirs.T**2 - 2 * (~absent * ours) @ theirs.T
    return (distance + 0.1 * rng.random(distance.shape)).argmin(axis=1)


def population(table: Table, size: int, rng: np.random.Generator, weights: Floats | None) -> Table:
    """Return a table of ``size`` observed rows, each as nearly as possible in its proportion."""
    order = rng.permutation(table.n_rows)
    edges = np.cumsum(np.ones(table.n_rows) if weights is None else weights[order])
    picked = np.searchsorted(edges, (np.arange(size) + rng.random()) / size * edges[-1])
    return table.with_values(table.values[order[picked]])


def simulate(table: Table, thetas: Floats, n: int, rng: np.random.Generator) -> tuple[Floats, bool]:
    """Return new rows, in blocks at random values of θ, and whether every chain settled."""
    chosen = rng.permutation(thetas)[: min(n, _BLOCKS)]
    size = max(_POPULATION, math.ceil(n / len(chosen)))
    blocks, settled = [], True
    for theta, own in zip(chosen, np.array_split(range(n), len(chosen)), strict=True):
        source = population(table, size, rng, None)
        rows, mixed = draw_arrangement(source, theta, rng)
        blocks.append(source.arrange(rows[:, rng.choice(size, len(own), replace=False)]))
        settled &= mixed
    return rng.permutation(np.concatenate(blocks)), settled

"""Besag's pseudo-likelihood over pairs of rows, and whether it has a maximum (section 3.4)."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.optimize import linprog
from scipy.special import expit

from pm_gaussdep._shared.errors import NotIdentifiedError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.linalg import find_dependence
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.core.mixing import whitener
from pm_gaussdep.mininfo.core.newton import Expansion, inverse, maximise

MAX_SWAPS = 1_000_000_000
#: Contrasts held at a time, counting each term.
_CHUNK = 2**17
#: Pairs that suffice for a starting value, or for a first try at showing that an estimate exists.
_FEW_PAIRS = 5000
_CONSTRAINTS = 400

#: Two vectors of rows, some terms, and those terms' contrasts with shape (terms, pairs).
type Chunk = tuple[Ints, Ints, Ints, Floats]


class Contrasts:
    """The contrasts u = h(observed) - h(after one swap), a chunk at a time.

    The rows stand in a circle, in random order, and each is paired with its next neighbour, then
    its next but one, and so on. So any first ``pairs`` pairs use all rows equally.
    """

    def __init__(
        self, table: Table, pairs: int | None = None, tick: Callable[[], None] = lambda: None
    ) -> None:
        every = table.n_rows * (table.n_rows - 1) // 2
        self.table, self._tick = table, tick
        self.pairs = every if pairs is None else min(pairs, every)
        remedy = "Pair each row with some of the others, as with partners=200."
        check_limit("swaps", self.pairs * table.n_variables, MAX_SWAPS, remedy)
        self._order = np.random.default_rng(0).permutation(table.n_rows)
        self._own = table.evaluate(table.identity())
        small = self.pairs * int(table.involves.sum()) <= 2 * _CHUNK
        self._kept = list(self._compute()) if small else None

    @classmethod
    def few(cls, table: Table) -> "Contrasts":
        """Return enough swaps for a rough answer."""
        return cls(table, max(_FEW_PAIRS, 2 * table.n_rows, 50 * table.n_terms))

    def __iter__(self) -> Iterator[Chunk]:
        self._tick()
        return iter(self._kept or self._compute())

    def _compute(self) -> Iterator[Chunk]:
        table, n = self.table, self.table.n_rows
        size = _CHUNK // max(table.involves.sum(axis=0).max(), table.n_variables)
        for start in range(0, self.pairs, size):
            shift, place = np.divmod(np.arange(start, min(start + size, self.pairs)), n)
            s, t = self._order[place], self._order[(place + shift + 1) % n]
            first, second = (np.tile(rows, (table.n_variables, 1)) for rows in (s, t))
            for j in np.flatnonzero(table.involves.any(axis=0)):
                which = np.flatnonzero(table.involves[:, j])
                own = self._own[which]
                first[j], second[j] = t, s
                after = table.evaluate(first, list(which)) + table.evaluate(second, list(which))
                first[j], second[j] = s, t
                yield s, t, which, own.take(s, axis=1) + own.take(t, axis=1) - after

    def expand(self, theta: Floats, smoothing: float = 0.0) -> Expansion:
        """Return the log pseudo-likelihood and its derivatives.

        ``smoothing`` gives that share of each comparison to the swapped table, so a maximum exists.
        """
        value, gradient, curvature = 0.0, np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
        for _, _, which, u in self:
            odds = theta[which] @ u
            small = np.exp(-np.abs(odds))
            value += (np.minimum(odds, 0) - np.log1p(small) - smoothing * odds).sum()
            gradient[which] += u @ (np.where(odds > 0, small, 1.0) / (1 + small) - smoothing)
            curvature[np.ix_(which, which)] += (u * (small / (1 + small) ** 2)) @ u.T
        return value, gradient, curvature


def rough_estimate(table: Table) -> Floats:
    """Return a quick estimate that is finite for any data."""
    expand = partial(Contrasts.few(table).expand, smoothing=0.25 / (table.n_rows + 1))
    return maximise(expand, np.zeros(table.n_terms), tolerance=1e-2)[0]


def pseudo_estimate(swaps: Contrasts) -> tuple[Floats, Floats]:
    """Return the estimate, which must exist, and its sandwich covariance."""
    table = swaps.table
    tolerance = 1e-12 * swaps.pairs / table.n_rows
    theta, (_, _, curvature), converged = maximise(swaps.expand, rough_estimate(table), tolerance)
    if not converged:
        raise NotIdentifiedError(
            "The pseudo-likelihood is too flat to maximise. The data are nearly separated or the "
            "terms nearly dependent: use fewer terms, or gd.MinInfo with a prior."
        )
    scores = np.zeros((table.n_terms, table.n_rows))
    for s, t, which, u in swaps:
        for k, score in zip(which, u * expit(-theta[which] @ u), strict=True):
            scores[k] += np.bincount(s, score, table.n_rows) + np.bincount(t, score, table.n_rows)
    influence = inverse(curvature) @ scores
    return theta, influence @ influence.T


def surely_exists(table: Table) -> bool:
    """Return whether a few swaps show that an estimate exists; if they do, all of them would."""
    return not _separating_terms(Contrasts.few(table))


def check_existence(table: Table, pairs: int | None = None) -> None:
    """Refuse data whose pseudo-likelihood has no maximum (Lemma 4).

    If it has one, so has the conditional likelihood (Theorem 4).
    """
    swaps_include_few = pairs is None or pairs >= Contrasts.few(table).pairs
    if swaps_include_few and surely_exists(table):
        return
    if involved := _separating_terms(Contrasts(table, pairs)):
        raise NotIdentifiedError(
            "No finite estimate can be shown to exist: the data are separated along "
            f"{join_labels(table.labels[k] for k in involved)}. No swap of two entries makes that "
            "dependence stronger, so the pseudo-likelihood rises for ever as θ grows. Use "
            "regularization=True with method='cle', or gd.MinInfo with a proper prior, or remove "
            "the terms."
        )


def _separating_terms(swaps: Contrasts) -> list[int]:
    """Return the terms of a direction v with v·u ≥ 0 for every swap, or none if there is none.

    A linear programme proposes v from some of the swaps, and those that contradict it are added.
    """
    n_terms = swaps.table.n_terms
    _, total, scatter = swaps.expand(np.zeros(n_terms))
    white = whitener(scatter / swaps.pairs)
    scale = np.sqrt(np.diag(scatter))
    if white.shape[1] < n_terms:
        values, vectors = np.linalg.eigh(scatter / np.outer(*[np.where(scale > 0, scale, 1)] * 2))
        root = vectors.T * np.sqrt(np.where(values > 1e-12 * values[-1], values, 0))[:, None]
        return find_dependence(root) or list(range(n_terms))
    gain = white.T @ total
    if np.abs(gain).max() < 1e-9:
        return []
    constraints = np.empty((0, n_terms))
    direction = np.sign(gain)
    while np.abs(direction).max() > 0.5:
        worst = np.empty((0, n_terms))
        for _, _, which, u in swaps:
            rows = u.T @ white[which]
            norms = np.linalg.norm(rows, axis=1)
            against = (rows @ direction < -1e-6 * norms) & (norms > 1e-9)
            worst = np.concatenate([worst, rows[against] / norms[against, None]])
            worst = worst[np.argsort(worst @ direction)[:_CONSTRAINTS]]
        if not len(worst):
            weight = np.abs(white @ direction) * scale
            return np.flatnonzero(weight > 1e-4 * weight.max()).tolist()
        constraints = np.concatenate([constraints, worst])
        objective = -gain / np.abs(gain).max()
        solved = linprog(objective, -constraints, np.zeros(len(constraints)), bounds=(-1, 1))
        direction = np.asarray(solved.x)
    return []

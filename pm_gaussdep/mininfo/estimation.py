"""Estimates of θ, and likelihood ratios (sections 3.3 and 3.4 of Sei and Yano).

Besag's pseudo-likelihood compares the observed table with every table that is one swap away. It
needs no simulation, tells whether an estimate exists, and gives a start for the conditional
estimate. That is found by Monte Carlo Fisher scoring, and likelihood ratios by path sampling.
`widen` adds to an estimate's covariance what the likelihood leaves out.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.special import expit

from pm_gaussdep._shared.errors import NotIdentifiedError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.linalg import find_dependence
from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep._shared.units import Units
from pm_gaussdep.mininfo.arrangements import EncodedTable, normal_edges
from pm_gaussdep.mininfo.newton import Expansion, inverse, maximise, whitener
from pm_gaussdep.mininfo.swaps import Probe, SwapChain

#: Contrasts held at a time, counting each term.
_CHUNK = 2**17
#: Pairs that suffice for a starting value, or for a first try at showing that an estimate exists.
_FEW_PAIRS = 5000
_CONSTRAINTS = 400

#: Two vectors of rows, some terms, and those terms' contrasts with shape (terms, pairs).
type Chunk = tuple[Ints, Ints, Ints, Floats]


class Contrasts:
    """The contrasts u = h(observed) - h(after one swap), a chunk at a time.

    The rows of a group stand in a circle, in random order, and each is paired with its next
    neighbour, then its next but one, and so on. So any first ``pairs`` pairs use all rows equally.
    """

    def __init__(
        self, table: EncodedTable, pairs: int | None = None, tick: Callable[[], None] = lambda: None
    ) -> None:
        every = table.n_rows * (int(np.bincount(table.groups).max()) // 2)
        self.table, self._tick = table, tick
        self.pairs = every if pairs is None else min(pairs, every)
        remedy = "Pair each row with some of the others, as with partners=200."
        Limit.SWAPS.check(self.pairs * table.n_variables, remedy)
        order = np.random.default_rng(0).permutation(table.n_rows)
        self._order = order[np.argsort(table.groups[order], kind="stable")]
        self._own = table.evaluate(table.identity())
        small = self.pairs * int(table.involves.sum()) <= 2 * _CHUNK
        self._kept = list(self._compute()) if small else None

    @classmethod
    def few(cls, table: EncodedTable) -> "Contrasts":
        """Return enough swaps for a rough answer."""
        return cls(table, max(_FEW_PAIRS, 2 * table.n_rows, 50 * table.n_terms))

    def __iter__(self) -> Iterator[Chunk]:
        self._tick()
        return iter(self._kept or self._compute())

    def _compute(self) -> Iterator[Chunk]:
        table, n = self.table, self.table.n_rows
        size = _CHUNK // max(table.involves.sum(axis=0).max(), table.n_variables)
        groups, sizes = table.groups[self._order], np.bincount(table.groups)
        circle, place = sizes[groups], np.arange(n) - (np.cumsum(sizes) - sizes)[groups]
        for start in range(0, self.pairs, size):
            shift, seat = np.divmod(np.arange(start, min(start + size, self.pairs)), n)
            new = 2 * (shift * circle[seat] + place[seat]) < circle[seat] * (circle[seat] - 1)
            other = seat - place[seat] + (place[seat] + shift + 1) % circle[seat]
            s, t = self._order[seat[new]], self._order[other[new]]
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


def rough_estimate(table: EncodedTable) -> Floats:
    """Return a quick estimate that is finite for any data."""
    expand = partial(Contrasts.few(table).expand, smoothing=0.25 / (table.n_rows + 1))
    return maximise(expand, np.zeros(table.n_terms), tolerance=1e-2)[0]


def pseudo_estimate(swaps: Contrasts) -> tuple[Floats, Floats]:
    """Return the estimate, which must exist, and each row's influence on it: (rows, terms)."""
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
    # A pair's score went to both its rows, so a group's sum would count it twice.
    return theta, (scores.T - group_means(table, scores.T) / 2) @ inverse(curvature)


def surely_exists(table: EncodedTable) -> bool:
    """Return whether a few swaps show that an estimate exists; if they do, all of them would."""
    return not _separating_terms(Contrasts.few(table))


def check_existence(table: EncodedTable, pairs: int | None = None) -> None:
    """Refuse data whose pseudo-likelihood has no maximum (Lemma 4).

    If it has one, so has the conditional likelihood (Theorem 4). With gaps, each family of terms is
    checked alone, on the rows that hold its columns.
    """
    if table.gaps.any():
        for family, variables in {term.family: term.variables for term in table.terms}.items():
            terms = [term for term in table.terms if term.family == family]
            whole = table.values[~table.gaps[variables].any(axis=0)]
            check_existence(EncodedTable(table.layout, terms, whole), pairs)
        return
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


class Reweighted(NamedTuple):
    """Stored draws reweighted to one θ: Ψ, its gradient, and the draws that they are worth."""

    value: float
    mean: Floats
    effective_draws: float


@dataclass(frozen=True)
class WeightedDraws:
    """Ψ(θ) = log Σ exp(θ·h + b) over draws h, which are the columns of ``sums``.

    Like a chain's sums, h is relative to the observed table, so -Ψ is the log-likelihood up to a
    constant. ``redundancy`` is 1 for an independent draw, more for one that resembles its
    neighbours, and 0 for an exact term.
    """

    sums: Floats
    log_weights: Floats
    redundancy: Floats

    def _weigh(self, theta: Floats) -> tuple[float, Floats]:
        """Return Ψ at θ, and the draws' weights there."""
        weights = theta @ self.sums + self.log_weights
        top = weights.max()
        np.exp(np.maximum(weights - top, -60.0, out=weights), out=weights)
        total = weights.sum()
        return float(top + np.log(total)), weights / total

    def reweight(self, theta: Floats) -> Reweighted:
        """Return Ψ and its gradient at θ."""
        value, weights = self._weigh(theta)
        noise = float(weights**2 @ self.redundancy)
        return Reweighted(value, self.sums @ weights, math.inf if noise == 0 else 1 / noise)

    def expand(self, theta: Floats) -> Expansion:
        """Return the log-likelihood -Ψ at θ, its gradient, and the information."""
        value, weights = self._weigh(theta)
        mean = self.sums @ weights
        centred = self.sums - mean[:, None]
        return -value, -mean, (centred * weights) @ centred.T


#: No probe waits longer than this many sweeps to see its chain mix.
MAX_PROBE = 40_000
#: A long run is cut short after this many sweeps for each draw that was asked of it.
_MAX_THINNING = 200
_MAX_PROBES, _MAX_REFINEMENTS = 80, 5
#: A run reweighted to less than this share of its draws is too far from the root to refine it.
_MIN_OVERLAP = 0.05
#: Runs on a path are this many standard errors apart, so that a cubic joins them closely.
_SPACING = 0.7
_RUNGS = 30


@dataclass(frozen=True)
class Estimate:
    """A root of the score, the information there, and the run that gave them.

    ``target`` is the mean of the sums at the root, which is 0 without regularization.
    """

    theta: Floats
    information: Floats
    probe: Probe
    target: Floats
    converged: bool


def probe_length(table: EncodedTable) -> int:
    """Return the fewest sweeps from which to judge a table's covariance and mixing."""
    return max(300, 20 * table.n_terms)


def long_run(chain: SwapChain, theta: Floats, draws: int, time: float) -> Probe:
    """Return a run worth about ``draws`` independent draws, if ``time`` is its true time."""
    return chain.probe(theta, math.ceil(draws * min(time, _MAX_THINNING)), MAX_PROBE)


def solve(
    chain: SwapChain, regularization: float = 0.0, draws: int = 0, start: Floats | None = None
) -> Estimate:
    """Find the θ at which the terms have their observed sums on average.

    ``regularization`` is the weight λ of the conjugate prior, centred on independence. With
    ``draws=0`` the answer is good to about half a standard error; otherwise it is refined by
    reweighting that many effective draws (Geyer and Thompson 1992).
    """
    table = chain.table
    target = np.zeros(table.n_terms)
    if regularization:
        shuffled = SwapChain(table, chain.rng, table.shuffled(chain.rng))
        independent = shuffled.run(target, max(probe_length(table), draws)).mean(axis=0)
        target = independent * regularization / (1 + regularization)
    probe, converged = _approach(chain, rough_estimate(table) if start is None else start, target)
    if not (draws and converged):
        return Estimate(probe.theta, probe.information, probe, target, converged)
    theta = probe.theta
    for _ in range(_MAX_REFINEMENTS):
        probe = long_run(chain, theta, draws, probe.longest_time)
        even = np.zeros(len(probe.sums))
        stored = WeightedDraws(np.ascontiguousarray((probe.sums - target).T), even, even + 1)
        shift, (_, _, information), found = maximise(stored.expand, np.zeros(table.n_terms))
        if not found or stored.reweight(shift).effective_draws < _MIN_OVERLAP * len(even):
            probe, converged = _approach(chain, theta, target)
            theta = probe.theta
            continue
        theta = theta + shift
        if shift @ information @ shift < 0.5 + 2 * table.n_terms / probe.effective_draws:
            return Estimate(theta, information, probe, target, True)
    return Estimate(theta, probe.information, probe, target, False)


def find_centre(chain: SwapChain, draws: int = 0) -> Estimate:
    """Return a point where the likelihood is high, even if it has no maximum."""
    if surely_exists(chain.table) and (estimate := solve(chain, 0.0, draws)).converged:
        return estimate
    return solve(chain, 1 / chain.table.n_rows, draws)


def _approach(chain: SwapChain, theta: Floats, target: Floats) -> tuple[Probe, bool]:
    """Take Fisher scoring steps, halving those that fail, until only noise is left."""
    n_terms, length = len(theta), probe_length(chain.table)
    best, size = None, 1.0
    for _ in range(_MAX_PROBES):
        before = chain.rows.copy()
        probe = chain.probe(theta, length, MAX_PROBE)
        white = whitener(probe.information)
        moving = white.shape[1] == n_terms
        if best is None and not moving:
            theta = 0.7 * theta
            continue
        noise = 3 * n_terms / probe.effective_draws
        if best is not None:
            metric = whitener(best.information)
            old, new = (np.sum(((target - p.mean) @ metric) ** 2) for p in (best, probe))
            if not moving or new > (1 - size / 4) * old + noise:
                size, chain.rows = size / 2, before
                theta = (best.theta + theta) / 2
                continue
        gap = (target - probe.mean) @ white
        if gap @ gap < 0.1 + noise:
            return probe, True
        best, size = probe, min(2 * size, 1.0)
        theta = theta + size * white @ gap
    return best or probe, False


def sample_path(
    chain: SwapChain, start: Floats, end: Floats, draws: int, rungs: int
) -> list[Probe]:
    """Return runs along the line from ``start`` to ``end``.

    They are `_SPACING` apart, or as much more as keeps them to about ``rungs``.
    """
    direction = end - start
    probes: list[Probe] = []
    done = 0.0
    while True:
        time = probes[-1].typical_time if probes else 1.5
        probes.append(long_run(chain, start + done * direction, draws, time))
        if done == 1.0:
            return probes
        length = math.sqrt(max(float(direction @ probes[-1].information @ direction), 1e-12))
        # Growing steps bound the count even where the information falls steeply.
        step = max(_SPACING / length, min(1 / rungs, (done + 1 / length) * 8 / rungs))
        done = min(done + min(step, 0.25), 1.0)


def potential_difference(first: Probe, second: Probe) -> float:
    """Return Ψ at the second run less Ψ at the first, by the cubic through their moments."""
    step = second.theta - first.theta
    bend = step @ (first.information - second.information) @ step
    # Ψ is convex, so the answer lies between its two tangents, however far apart the runs.
    room = abs(step @ (second.mean - first.mean)) / 2
    return float(step @ (first.mean + second.mean) / 2 + np.clip(bend / 12, -room, room))


def log_likelihood_ratio(
    chain: SwapChain, start: Floats, end: Floats, draws: int
) -> tuple[float, float]:
    """Return the log-likelihood at ``end`` less that at ``start``, and its Monte Carlo error.

    This is path sampling (Gelman and Meng 1998), along the line between them.
    """
    probes = sample_path(chain, start, end, draws, _RUNGS)
    thetas = np.array([probes[0].theta, *(probe.theta for probe in probes), probes[-1].theta])
    widths = (thetas[2:] - thetas[:-2]) / 2
    variance = sum(
        width @ probe.information @ width / probe.effective_draws
        for width, probe in zip(widths, probes, strict=True)
    )
    return -sum(map(potential_difference, probes, probes[1:])), math.sqrt(variance)


def group_means(table: EncodedTable, values: Floats) -> Floats:
    """Return, for each row of ``values``, the mean over its group."""
    sums = Units(table.groups, "groups").sums(values)
    return (sums / np.bincount(table.groups)[:, None])[table.groups]


def interactions(table: EncodedTable, fitted_on: Ints) -> Floats:
    """Return each row's terms less an additive fit and their group's mean: (rows, terms).

    That is nearly the row's share of the score (Lemma S.7). The fit is quadratic in each feature
    and column, and is made on the arrangement ``fitted_on``.
    """

    def design(rows: Ints) -> list[Floats]:
        features = np.take_along_axis(table.features, rows[table.feature_owner], axis=1)
        own = np.column_stack([features.T, table.arrange(rows)])
        own = (own - own.mean(axis=0)) / np.where(np.ptp(own, axis=0) > 0, own.std(axis=0), 1)
        both = np.hstack([own, own**2]), table.evaluate(rows).T
        return [one - group_means(table, one) for one in both]

    (basis, terms), (x, y) = design(table.identity()), design(fitted_on)
    return terms - basis @ (inverse(x.T @ x) @ (x.T @ y))


def find_units(table: EncodedTable, completed: EncodedTable) -> Units:
    """Return which rows of a table are independent, given the same table without gaps."""
    columns = np.delete(table.given, table.layout.grouping, axis=1)
    unsorted = not _is_sorted(columns[~table.gaps.any(axis=0)])
    scores = interactions(completed, completed.identity()) * unsorted
    return Units.find(scores, table.groups, columns.T)


def _is_sorted(rows: Floats) -> bool:
    """Tell whether rows were sorted by two columns, or listed from counts; that is no memory."""
    steps, half = np.diff(rows, axis=0), len(rows) / 2
    for first, column in enumerate(rows.T):
        within = steps[steps[:, first] == 0]
        one_way = (within >= 0).all(axis=0) ^ (within <= 0).all(axis=0)
        if one_way.any() and len(np.unique(column)) == len(rows) - len(within) <= half:
            return True
    blocks = steps.any(axis=1).sum() + 1
    return bool(blocks <= half and blocks == len(np.unique(rows, axis=0)))


#: Tables from which each group's expected sums are found.
_TABLES = 40


def row_scores(chain: SwapChain, theta: Floats) -> Floats:
    """Return each row's share of the conditional score; the shares of a group add up to its own."""
    table, sweeps = chain.table, chain.settle(theta) // 2
    # Fitted on the observed rows of a series, the additive part would take up some of its noise.
    scores, excess = interactions(table, chain.rows), table.evaluate(table.identity())
    for _ in range(_TABLES):
        chain.run(theta, sweeps)
        excess -= table.evaluate(chain.rows) / _TABLES
    return scores + group_means(table, excess.T)


def _through_scores(table: EncodedTable, theta: Floats) -> Floats:
    """Return each row's influence on θ by way of the ranks, with shape (rows, terms).

    Ranks fix the spread of a column's scores, where the population's scores would spread a little
    more or less. θ shrinks or grows to make up for that.
    """
    influence = np.zeros((table.n_rows, table.n_terms))
    for slot, (_, codes) in table.ranked.items():
        if len(scores := table.scores[slot][1]) > 2:
            below = np.cumsum(normal_edges(np.bincount(codes)) * np.diff(scores))
            own = (scores**2 - np.append(0, below))[codes] / np.sum(scores[codes] ** 2)
            powers = [term.scored.count(slot) for term in table.terms]
            influence += np.outer(own - own.mean(), powers * theta)
    return influence


class Errors(NamedTuple):
    """An estimate, with the covariance that its likelihood implies, and its whole covariance.

    Dependent rows multiplied each term's variance by its ``inflation``, and leave that many degrees
    of ``freedom``.
    """

    theta: Floats
    plain: Floats
    cov: Floats
    inflation: Floats
    freedom: float


#: The degrees of freedom of independent rows, which makes t and F into the normal and χ².
MANY = 1e10


def widen(
    table: EncodedTable,
    completed: EncodedTable,
    theta: Floats,
    influence: Callable[[], Floats],
    within: Floats,
    between: Floats | float = 0.0,
) -> Errors:
    """Allow for the error of the scores, and for rows that are not independent.

    ``within`` is the covariance of a complete table's estimate, and ``between`` what gaps add. Each
    term gets the larger of its own variance and the sandwich over `Units`. The whole sandwich would
    be singular with fewer units than terms.
    """
    ranks, units = _through_scores(completed, theta), find_units(table, completed)
    cov, inflation, freedom = within + ranks.T @ ranks, np.ones(len(theta)), MANY
    if units.kind != "rows":
        sandwich = units.covariance(influence() + ranks)
        inflation, freedom = np.maximum(np.diag(sandwich) / np.diag(cov), 1), units.count - 1
    cov = (cov + between) * np.sqrt(np.outer(inflation, inflation))
    return Errors(theta, within + between, cov, inflation, freedom)

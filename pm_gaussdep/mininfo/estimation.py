"""Estimates of θ, and likelihood ratios (sections 3.3 and 3.4 of Sei and Yano).

Besag's pseudo-likelihood compares the observed table with every table that is one swap away. It
needs no simulation, tells whether an estimate exists, and gives a start for the conditional
estimate. That is found by Monte Carlo Fisher scoring, and likelihood ratios by path sampling.
`widen` adds to an estimate's covariance what the likelihood leaves out.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pm_gaussdep._shared.errors import NotIdentifiedError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.linalg import find_dependence
from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep._shared.units import Units
from pm_gaussdep.mininfo.arrangements import EncodedTable, pick_rows
from pm_gaussdep.mininfo.newton import Expansion, inverse, maximise, whitener
from pm_gaussdep.mininfo.sinkhorn import softmax_rows
from pm_gaussdep.mininfo.swaps import Probe, SwapChain
from pm_gaussdep.mininfo.terms import SCORE

#: Contrasts held at a time, counting each term.
_CHUNK = 2**17
#: Pairs that suffice for a starting value, or for a first try at showing that an estimate exists.
_FEW_PAIRS = 5000
#: Partners for each row, from which its influence is found well enough.
_PARTNERS = 60

#: Two vectors of rows, some terms, and those terms' contrasts with shape (terms, pairs).
type Chunk = tuple[Ints, Ints, Ints, Floats]


class Contrasts:
    """The contrasts u = h(observed) - h(after one swap), a chunk at a time.

    The rows of a group stand in a circle, in random order, and each is paired with its next
    neighbour, then its next but one, and so on. So any first ``pairs`` pairs use all rows equally.
    """

    def __init__(self, table: EncodedTable, pairs: int | None = None) -> None:
        every = table.n_rows * (int(np.bincount(table.groups).max()) // 2)
        self.table, self.pairs = table, min(pairs or every, every)
        remedy = "Pair each row with some of the others, as with partners=200."
        Limit.SWAPS.check(self.pairs * table.n_variables, remedy)
        order = np.random.default_rng(0).permutation(table.n_rows)
        self._order = order[np.argsort(table.groups[order], kind="stable")]

    @classmethod
    def few(cls, table: EncodedTable, partners: int = 4) -> "Contrasts":
        """Return enough swaps for a rough answer."""
        return cls(table, max(_FEW_PAIRS, partners * table.n_rows // 2, 50 * table.n_terms))

    def __iter__(self) -> Iterator[Chunk]:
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
            for swap, used in zip(np.eye(len(first), dtype=bool), table.involves.T, strict=True):
                which = np.flatnonzero(used)
                yield s, t, which, table.contrasts(first, second, swap[:, None], which.tolist())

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

    def influence(self, theta: Floats) -> Floats:
        """Return each row's influence on an estimate near θ, with shape (rows, terms)."""
        n, groups = self.table.n_rows, self.table.groups
        scores = np.zeros((len(theta), n))
        for s, t, which, u in self:
            for k, score in zip(which, u * expit(-theta[which] @ u), strict=True):
                scores[k] += np.bincount(s, score, n) + np.bincount(t, score, n)
        # A pair's score went to both its rows, so a group's sum would count it twice.
        means = Units(groups, "groups").sums(scores.T) / np.bincount(groups)[:, None]
        return (scores.T - means[groups] / 2) @ inverse(self.expand(theta)[2])


def rough_estimate(table: EncodedTable) -> Floats:
    """Return a quick estimate that is finite for any data."""
    expand = partial(Contrasts.few(table).expand, smoothing=0.25 / (table.n_rows + 1))
    return maximise(expand, np.zeros(table.n_terms), tolerance=1e-2)[0]


def pseudo_estimate(swaps: Contrasts) -> Floats:
    """Return the estimate, or refuse data whose pseudo-likelihood has no maximum (Lemma 4).

    The search ends once little is left to gain. Near a maximum, one more step then changes nothing.
    Along a separation the slope dies away as exp(-θ·u), so every step divides the curvature by e.
    """
    table, tolerance = swaps.table, 1e-8 * swaps.pairs / swaps.table.n_rows
    theta, (_, gradient, curvature), _ = maximise(swaps.expand, rough_estimate(table), tolerance)
    white = whitener(curvature)
    step = white @ (gradient @ white)
    kept = np.linalg.eigvalsh(white.T @ swaps.expand(theta + step)[2] @ white) > 0.8
    if kept.sum() == table.n_terms:
        return theta + step
    scale = np.sqrt(np.diag(scatter := swaps.expand(0 * theta)[2])) + 1e-300
    weight = np.abs(step if len(kept) == len(step) else theta) * scale
    large = np.flatnonzero(weight >= 0.01 * weight.max()).tolist()
    involved = find_dependence(scatter / scale[:, None]) or large
    raise NotIdentifiedError(
        "No finite estimate can be shown to exist: the data are separated along "
        f"{join_labels(table.labels[k] for k in involved)}. No swap of two entries makes that "
        "dependence stronger, so the pseudo-likelihood rises for ever as θ grows. Use "
        "regularization=True with method='cle', or gd.MinInfo with a proper prior, or remove them."
    )


def surely_exists(table: EncodedTable) -> bool:
    """Return whether a few swaps show that an estimate exists; if they do, all of them would."""
    with suppress(NotIdentifiedError):
        pseudo_estimate(Contrasts.few(table))
        return True
    return False


def check_existence(table: EncodedTable, pairs: int | None = None) -> None:
    """Refuse data unless the pseudo-likelihood has a maximum, and so the conditional (Theorem 4).

    With gaps, each family of terms is checked alone, on the rows that hold its columns.
    """
    if table.gaps.any():
        for family, variables in {term.family: term.variables for term in table.terms}.items():
            terms = [term for term in table.terms if term.family == family]
            whole = table.values[~table.gaps[variables].any(axis=0)]
            check_existence(EncodedTable(table.encoding, terms, whole), pairs)
    elif not surely_exists(table):
        pseudo_estimate(Contrasts(table, pairs))


@dataclass(frozen=True)
class WeightedDraws:
    """Ψ(θ) = log Σ exp(θ·h + b) over draws h, which are the columns of ``sums``.

    Like a chain's sums, h is relative to the observed table, so -Ψ is the log-likelihood up to a
    constant.
    """

    sums: Floats
    log_weights: Floats | float

    def weigh(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the draws' weights at θ, and Ψ there."""
        return softmax_rows(theta @ self.sums + self.log_weights)

    def expand(self, theta: Floats) -> Expansion:
        """Return the log-likelihood -Ψ at θ, its gradient, and the information."""
        weights, psi = self.weigh(theta)
        mean = self.sums @ weights
        centred = self.sums - mean[:, None]
        return -float(psi), -mean, (centred * weights) @ centred.T


#: A long run is cut short after this many sweeps for each draw that was asked of it.
_MAX_THINNING = 200
_MAX_PROBES = 80
#: Squared distances from the root, in standard errors: near enough to stop, and to reweight.
_NEAR, _WITHIN_REACH = 0.1, 0.5
#: Runs on a path are this many standard errors apart, so that a cubic joins them closely.
_SPACING = 0.7


def probe_length(table: EncodedTable) -> int:
    """Return the fewest sweeps from which to judge a table's covariance and mixing."""
    return max(300, 20 * table.n_terms)


def long_run(chain: SwapChain, theta: Floats, draws: int, time: float) -> Probe:
    """Return a run worth about ``draws`` independent draws, if ``time`` is its true time."""
    return chain.probe(theta, math.ceil(draws * min(time, _MAX_THINNING)))


def target_sums(chain: SwapChain, regularization: float, draws: int = 0) -> Floats:
    """Return the mean that the sums have at the estimate, which is 0 without regularization.

    ``regularization`` is the weight λ of the conjugate prior, centred on independence.
    """
    table, zero = chain.table, np.zeros(chain.table.n_terms)
    if not regularization:
        return zero
    shuffled = SwapChain(table, chain.rng, table.shuffled(chain.rng))
    independent = shuffled.run(zero, max(probe_length(table), draws)).mean(axis=0)
    return independent * regularization / (1 + regularization)


#: θ, its covariance for a complete table, and what gaps and simulation add to that.
type Estimate = tuple[Floats, Floats, Floats]
#: The fewest effective draws a term, for a covariance matrix that can be inverted.
_DRAWS_TO_FIT = 30


def conditional_estimate(chain: SwapChain, regularization: float, draws: int) -> Estimate | None:
    """Return the estimate for a table without gaps, or ``None`` if the search does not converge.

    The last step reweights that many effective ``draws`` (Geyer and Thompson 1992).
    """
    draws = max(draws, _DRAWS_TO_FIT * chain.table.n_terms)
    probe, converged = solve(chain, target := target_sums(chain, regularization, draws))
    if converged:
        length = math.ceil(draws * min(probe.longest_time, _MAX_THINNING))
        probe, converged = solve(chain, target, probe.theta, length)
    stored = WeightedDraws(np.ascontiguousarray((probe.sums - target).T), 0.0)
    shift, (_, _, information), found = maximise(stored.expand, 0 * target)
    cov = inverse(information) / (1 + regularization)
    return (probe.theta + shift, cov, cov / probe.effective_draws) if converged and found else None


def find_centre(chain: SwapChain) -> Probe:
    """Return a run at a point where the likelihood is high, even if it has no maximum."""
    if surely_exists(chain.table) and (found := solve(chain, target_sums(chain, 0)))[1]:
        return found[0]
    return solve(chain, target_sums(chain, 1 / chain.table.n_rows))[0]


def solve(
    chain: SwapChain, target: Floats, start: Floats | None = None, length: int = 0
) -> tuple[Probe, bool]:
    """Return a run near the θ at which the sums have the mean ``target``, and whether it is near.

    It takes Fisher scoring steps, and halves those that fail. Without a ``length`` the runs are
    short, and the answer is good to about half a standard error.
    """
    theta, best, size = rough_estimate(chain.table) if start is None else start, None, 1.0
    for _ in range(_MAX_PROBES):
        before = chain.rows.copy()
        probe = chain.probe(theta, length or probe_length(chain.table))
        white = whitener(probe.information)
        moving = white.shape[1] == len(theta)
        if best is None and not moving:
            theta = 0.7 * theta
            continue
        noise = 3 * len(theta) / probe.effective_draws
        if best is not None:
            metric = whitener(best.information)
            old, new = (np.sum(((target - p.mean) @ metric) ** 2) for p in (best, probe))
            if not moving or new > (1 - size / 4) * old + noise:
                size, chain.rows = size / 2, before
                theta = (best.theta + theta) / 2
                continue
        gap = (target - probe.mean) @ white
        if gap @ gap < (_WITHIN_REACH if length else _NEAR) + noise:
            return probe, True
        best, size = probe, min(2 * size, 1.0)
        theta = theta + size * white @ gap
    return best or probe, False


def sample_path(
    chain: SwapChain, start: Floats, end: Floats, draws: int, rungs: int = 30
) -> list[Probe]:
    """Return runs along the line from ``start`` to ``end``.

    They are `_SPACING` apart, or as much more as keeps them to about ``rungs``.
    """
    direction = end - start
    probes, done = [long_run(chain, start, draws, 1.5)], 0.0
    while done < 1:
        length = math.sqrt(max(float(direction @ probes[-1].information @ direction), 1e-12))
        # Growing steps bound the count even where the information falls steeply.
        step = max(_SPACING / length, min(1 / rungs, (done + 1 / length) * 8 / rungs))
        done = min(done + min(step, 0.25), 1.0)
        probes.append(long_run(chain, start + done * direction, draws, probes[-1].typical_time))
    return probes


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
    probes = sample_path(chain, start, end, draws)
    thetas = np.array([probes[0].theta, *(probe.theta for probe in probes), probes[-1].theta])
    widths = (thetas[2:] - thetas[:-2]) / 2
    spreads = [probe.information / probe.effective_draws for probe in probes]
    variance = np.einsum("ri,rij,rj", widths, spreads, widths)
    return -sum(map(potential_difference, probes, probes[1:])), math.sqrt(variance)


def row_influence(table: EncodedTable, theta: Floats) -> Floats:
    """Return each row's influence on θ, by the pseudo-likelihood, which is nearly efficient."""
    return Contrasts.few(table, _PARTNERS).influence(theta)


def find_units(table: EncodedTable, influence: Floats | None = None) -> Units:
    """Return which rows of a table are independent, by default judging from a rough estimate."""
    influence = row_influence(table, rough_estimate(table)) if influence is None else influence
    columns = np.delete(table.given, table.encoding.grouping, axis=1)
    unsorted = not _is_sorted(columns[~table.gaps.any(axis=0)])
    return Units.find(influence * unsorted, table.groups, columns.T)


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


def _through_scores(table: EncodedTable, theta: Floats) -> Floats:
    """Return each row's influence on θ by way of the ranks, with shape (rows, terms).

    Ranks fix the spread of a column's scores, where the population's scores would spread a little
    more or less. θ shrinks or grows to make up for that.
    """
    slots, powers = _ranked_slots(table)
    influence = np.zeros((table.n_rows, table.n_terms))
    room = 1 - 1 / np.bincount(table.groups)[table.groups]  # a group's mean is not estimated
    for slot, power in zip(slots, powers.T, strict=True):
        squares = table.multiply([(slot, SCORE)]) ** 2
        own = (squares / 2 + room * table.scores[slot].ties(table.ranked[slot][1])) / squares.sum()
        influence += np.outer(own - room * own.sum() / room.sum(), power * theta)
    return influence


def _ranked_slots(table: EncodedTable) -> tuple[list[int], Floats]:
    """Return the slots whose scores come from ranks, and their powers as (term, slot)."""
    slots = [slot for slot, scores in table.scores.items() if len(scores.levels) > 2]
    return slots, np.array([[term.scored.count(k) for k in slots] for term in table.terms], float)


#: Resamples from which the bias of the scores is found.
_RESAMPLES = 12


def lost_to_ranks(table: EncodedTable, theta: Floats, rng: np.random.Generator) -> Floats:
    """Return rows of what θ may have lost, since ranks give the population's scores with noise.

    The bootstrap imitates that. A resample's pseudo-likelihood is compared under the table's scores
    and under its own, with θ rescaled to their spreads, so that only the noise differs.
    """
    slots, powers = _ranked_slots(table)
    if not slots:
        return np.zeros((_RESAMPLES, len(theta)))
    slopes = []
    for _ in range(_RESAMPLES):
        values = table.values[pick_rows(table.groups, table.groups, rng)]
        fixed = table.with_values(values, table.scores)
        for own in (fixed, fixed.filled(fixed.identity)):
            variances = [[t.moments([(k, SCORE)])[1] + 1e-18 for k in slots] for t in (fixed, own)]
            factor = np.prod(np.divide(variances[0], variances[1]) ** (powers / 2), axis=1)
            slopes.append(Contrasts.few(own).expand(theta * factor)[1] * factor)
    curvature = Contrasts.few(table).expand(theta)[2]
    return np.subtract(slopes[::2], slopes[1::2]) @ inverse(curvature)


class Errors(NamedTuple):
    """An estimate, with the covariance that its likelihood implies, and its whole covariance.

    Dependent rows multiplied each term's variance by its ``inflation``, and leave that many degrees
    of ``freedom``. The likelihood is highest at ``peak``, which differs from θ by its bias.
    """

    theta: Floats
    peak: Floats
    plain: Floats
    cov: Floats
    inflation: Floats
    freedom: float


#: The degrees of freedom of independent rows, which makes t and F into the normal and χ².
MANY = 1e10


def widen(table: EncodedTable, whole: EncodedTable, found: Estimate, influence: Floats) -> Errors:
    """Allow for the error of the scores, and for rows that are not independent.

    ``whole`` is the table with any gaps filled. Each term gets the larger of its own variance and
    the sandwich over `Units`. The whole sandwich would be singular with fewer units than terms.
    """
    theta, within, between = found
    ranks, units = _through_scores(whole, theta), find_units(table, influence)
    cov, inflation, freedom = within + ranks.T @ ranks, np.ones(len(theta)), MANY
    if units.kind != "rows":
        sandwich = units.covariance(influence + ranks)
        inflation, freedom = np.maximum(np.diag(sandwich) / np.diag(cov), 1), units.count - 1
    if units.kind == "runs":
        # Runs of L rows miss what spans their ends: (τ - 1/τ) / 2L of a geometric memory of time τ.
        missed = (inflation - 1 / inflation) * units.count / (2 * table.n_rows)
        inflation = inflation * (1 + missed)
    cov = (cov + between) * np.sqrt(np.outer(inflation, inflation))
    return Errors(theta, theta, within + between, cov, inflation, freedom)

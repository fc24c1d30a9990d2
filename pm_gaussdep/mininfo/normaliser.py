"""The normaliser Ψ(θ) of the permutation likelihood, tabulated, and where that can be trusted.

Ψ is the log of a sum over all arrangements. A tiny table's are enumerated. Otherwise the inner
chain is run at *anchors*, which are values of θ around the estimate and on the path to it from 0,
and all their draws are pooled by multistate reweighting. A table past the limits gets a quadratic.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.special import logsumexp, ndtri
from scipy.stats import qmc

from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.types import Floats
from pm_gaussdep.mininfo.arrangements import EncodedTable
from pm_gaussdep.mininfo.estimation import (
    Estimate,
    Reweighted,
    WeightedDraws,
    find_centre,
    long_run,
    potential_difference,
    sample_path,
)
from pm_gaussdep.mininfo.newton import Expansion, maximise, whitener
from pm_gaussdep.mininfo.swaps import Probe, SwapChain

#: An anchor is cut off if Ψ there, relative to 0 or to the centre, is less sure than this.
_MAX_LEVEL_ERROR = 0.5
#: The most anchors on the path from independence, and the draws at each.
_RUNGS, _RUNG_DRAWS = 120, 400
#: Where stored draws are worth fewer independent ones than this, they are not trusted.
_MIN_EFFECTIVE_DRAWS = 15
#: A table gets a quarter of the draws and rungs if a sweep costs this many compiled swaps.
_SLOW_SWEEP = 20_000
#: A swap in NumPy costs this many compiled ones.
_NUMPY_COST = 40
#: Anchors lie wider than the posterior by this over √terms, and still overlap.
_WIDENING = 1.2
#: Their number, and the draws at each, for up to so many terms.
_CLOUDS = {1: (32, 500), 3: (64, 400), 6: (128, 300), 8: (256, 160), 20: (256, 360)}


@dataclass(frozen=True)
class Quadratic:
    """Ψ to second order about the θ of one run, and 0 at 0. It stands in for stored draws."""

    run: Probe

    def expand(self, theta: Floats) -> Expansion:
        """Return the log-likelihood -Ψ at θ, its gradient, and the information."""
        information = self.run.information
        at_zero = self.run.mean - information @ self.run.theta
        mean = at_zero + information @ theta
        return -float(theta @ (at_zero + mean)) / 2, -mean, information

    def reweight(self, theta: Floats) -> Reweighted:
        """Return Ψ and its gradient at θ, which no draws support."""
        value, gradient, _ = self.expand(theta)
        return Reweighted(-value, -gradient, 0.0)


@dataclass(frozen=True)
class Tabulation:
    """Ψ for one table, relative to its observed sums and to Ψ(0).

    The likelihood is high at ``centre``, and has ``information`` there. Beyond ``low`` and
    ``high`` nothing is trusted: all weight may rest on many copies of the most extreme table that
    was seen, and the effective number of draws would not show it.
    """

    psi: WeightedDraws | Quadratic
    centre: Floats
    information: Floats
    low: Floats
    high: Floats

    @property
    def exact(self) -> bool:
        """Whether every arrangement was enumerated."""
        return bool(np.isinf(self.high).all())

    @property
    def rough(self) -> bool:
        """Whether no θ but 0 is trusted."""
        return bool((self.low == self.high).all())

    def trusts(self, theta: Floats) -> bool:
        """Return whether Ψ can be relied on at θ."""
        if not ((self.low <= theta) & (theta <= self.high)).all():
            return False
        return not theta.any() or self.psi.reweight(theta).effective_draws >= _MIN_EFFECTIVE_DRAWS


def seeded_tabulation(table: EncodedTable) -> Tabulation:
    """Return the Ψ of ``gd.MinInfo``. It is seeded by the data, so every process gets the same."""
    return tabulate(table, np.random.default_rng(table.fingerprint))


def tabulate(table: EncodedTable, rng: np.random.Generator) -> Tabulation:
    """Run the inner chain around the conditional estimate and along the path to it from 0."""
    zero, cells = np.zeros(table.n_terms), table.n_rows * table.n_variables
    if (exact := enumerate_draws(table)) is not None:
        return Tabulation(exact, zero, exact.expand(zero)[2], zero - np.inf, zero + np.inf)
    if cells > Limit.TABULATED_CELLS.size or table.n_terms > Limit.TABULATED_TERMS.size:
        # Finite and cheap, which is enough beside an exchange step. It is never trusted.
        probe = find_centre(SwapChain(table, rng)).probe
        return Tabulation(Quadratic(probe), probe.theta, probe.information, zero, zero)
    divisor = 4 if cells * (_NUMPY_COST if table.lookup is None else 1) > _SLOW_SWEEP else 1
    chain = SwapChain(table, rng)
    estimate = find_centre(chain, draws=500)
    shuffled, each = SwapChain(table, rng, table.shuffled(rng)), _RUNG_DRAWS // divisor
    path = sample_path(shuffled, zero, estimate.theta, each, _RUNGS // divisor)
    path = [_thin(probe, each) for probe in path]
    return _pool(chain, estimate, path, divisor)


def _pool(chain: SwapChain, estimate: Estimate, path: Sequence[Probe], divisor: int) -> Tabulation:
    """Run at a cloud of anchors about the estimate, and pool those draws with the path's."""
    n_terms, home, white = len(estimate.theta), chain.rows.copy(), whitener(estimate.information)
    count, each = next(size for most, size in _CLOUDS.items() if n_terms <= most)
    uniform = qmc.Sobol(n_terms, rng=chain.rng).random(count)[:, : white.shape[1]]
    normal = ndtri(uniform.clip(1e-6, 1 - 1e-6))
    cloud = estimate.theta + (1 + _WIDENING / np.sqrt(n_terms)) * normal @ white.T
    runs, each = list(path), each // divisor
    for theta in cloud:
        chain.rows = home.copy()
        runs.append(_thin(long_run(chain, theta, each, estimate.probe.typical_time), each))

    anchors = np.array([run.theta for run in runs])
    log_weights, variance = mbar(anchors, [run.sums for run in runs], _guess_potentials(runs))
    joined = variance[[0, len(path) - 1]].min(axis=0) < _MAX_LEVEL_ERROR**2
    sums = np.concatenate([run.sums for run in runs])
    draws = merge_draws(sums, log_weights, np.concatenate(list(map(_redundancy, runs, joined))))
    margin = np.ptp(cloud, axis=0) / 2
    box = np.array([anchors.min(axis=0) - margin, anchors.max(axis=0) + margin]) * joined.any()
    return Tabulation(draws, estimate.theta, estimate.information, *box)


def _redundancy(run: Probe, joined: bool = True) -> Floats:
    """Count the draws of an anchor that is cut off, or that did not mix, for nearly nothing."""
    return np.full(len(run.sums), run.typical_time if joined and run.effective_draws >= 10 else 1e3)


def _thin(probe: Probe, count: int) -> Probe:
    """Return evenly spaced draws of a run, with its times in units of their spacing."""
    sums = probe.sums[np.linspace(0, len(probe.sums) - 1, count).astype(int)]
    spacing = len(probe.sums) / count
    times = (max(time / spacing, 1.0) for time in (probe.longest_time, probe.typical_time))
    return Probe(probe.theta, sums, *times)


def _guess_potentials(runs: Sequence[Probe]) -> Floats:
    """Return Ψ at each anchor, integrated from the first along links between near neighbours."""
    thetas, means = np.array([run.theta for run in runs]), np.array([run.mean for run in runs])
    products = thetas @ means.T
    # The symmetric Kullback-Leibler divergence; SciPy would read 0 as no link.
    divergence = np.add.outer(np.diag(products), np.diag(products)) - products - products.T
    tree = minimum_spanning_tree(np.abs(divergence) + 1e-6)
    order, parents = breadth_first_order(tree, 0, directed=False)
    potentials = np.zeros(len(runs))
    for number in order[1:]:
        potentials[number] = potentials[parents[number]] + potential_difference(
            runs[parents[number]], runs[number]
        )
    return potentials


#: Tables with at most this many arrangements, up to the order of the rows, are enumerated.
MAX_ENUMERATED = 50_000
_CHUNK = 2**18
#: A faint pull to its first guess holds an anchor that shares no draws with the others.
_PULL = 1e-3


def merge_draws(sums: Floats, log_weights: Floats, redundancy: Floats) -> WeightedDraws:
    """Merge draws (the rows of ``sums``) that are equal, and scale the weights so that Ψ(0) = 0."""
    spread = np.ptp(sums, axis=0)
    keys = np.round(sums / np.where(spread > 0, spread, 1.0) * 1e11)
    _, first, group, count = np.unique(
        keys, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    # Equal draws have equal weights.
    merged = log_weights[first] + np.log(count)
    return WeightedDraws(
        np.ascontiguousarray(sums[first].T),
        merged - logsumexp(merged),
        np.bincount(group.ravel(), redundancy) / count**2,
    )


def enumerate_draws(table: EncodedTable) -> WeightedDraws | None:
    """Return every arrangement of a table, or ``None`` if there are too many."""
    n, d = table.n_rows, table.n_variables
    if (d - 1) * math.lgamma(n + 1) > math.log(MAX_ENUMERATED):
        return None
    orders = np.array(list(itertools.permutations(range(n))))
    # The order of the rows changes no sum, so the first variable stays where it is.
    choice = np.indices((1, *[len(orders)] * (d - 1))).reshape(d, -1)
    values = table.evaluate(orders[choice].reshape(d, -1))
    sums = values.reshape(table.n_terms, -1, n).sum(axis=2).T - table.observed
    return merge_draws(sums, np.zeros(len(sums)), np.zeros(len(sums)))


def mbar(anchors: Floats, draws: Sequence[Floats], guess: Floats) -> tuple[Floats, Floats]:
    """Return log weights that pool the draws of all anchors (MBAR; Shirts and Chodera 2008).

    ``guess`` holds rough values of Ψ at the anchors, which are refined together. Also returned is
    the variance of the difference in Ψ between every two anchors: large if no chain of shared
    draws joins them, and infinite if the values could not be refined.
    """
    sums = np.concatenate(draws)
    counts = np.array([len(own) for own in draws])
    log_weights = np.empty(len(sums))
    size = max(_CHUNK // len(anchors), 1)

    def expand(potentials: Floats) -> Expansion:
        shares, overlap = np.zeros(len(anchors)), np.zeros((len(anchors), len(anchors)))
        for start in range(0, len(sums), size):
            weights = sums[start : start + size] @ anchors.T
            weights += np.log(counts) - potentials
            top = weights.max(axis=1, keepdims=True)
            weights -= top
            np.exp(np.maximum(weights, -60.0, out=weights), out=weights)
            total = weights.sum(axis=1, keepdims=True)
            weights /= total
            log_weights[start : start + size] = -(top + np.log(total))[:, 0]
            shares += weights.sum(axis=0)
            overlap += weights.T @ weights
        pull = _PULL * (potentials - guess)
        value = log_weights.sum() - counts @ potentials - pull @ (potentials - guess) / 2
        return value, shares - counts - pull, np.diag(shares + _PULL) - overlap

    _, (_, _, curvature), converged = maximise(expand, guess, tolerance=1e-2, iterations=30)
    if not converged:
        return log_weights, np.full(curvature.shape, np.inf)
    cov = np.linalg.inv(curvature)
    return log_weights, np.add.outer(np.diag(cov), np.diag(cov)) - 2 * cov

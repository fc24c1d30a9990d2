"""Tabulating the normaliser Ψ around the data, and knowing where the tabulation holds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.special import ndtri
from scipy.stats import qmc

from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.types import Floats
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.core.chain import Probe, SwapChain
from pm_gaussdep.mininfo.core.mixing import whitener
from pm_gaussdep.mininfo.core.newton import Expansion
from pm_gaussdep.mininfo.core.reweighting import (
    Reweighted,
    WeightedDraws,
    enumerate_draws,
    mbar,
    merge_draws,
)
from pm_gaussdep.mininfo.core.scoring import (
    Estimate,
    find_centre,
    long_run,
    potential_difference,
    sample_path,
)

MAX_TABULATED_CELLS, MAX_TABULATED_TERMS = 100_000, 20
#: The share of a posterior that may lie where a tabulation is not trusted.
TOLERATED = 0.04
#: An anchor is cut off if Ψ there, relative to 0 or to the centre, is less sure than this.
_MAX_LEVEL_ERROR = 0.5
#: The most anchors on the path from independence, and the draws at each.
_RUNGS, _RUNG_DRAWS = 120, 400
#: Where stored draws are worth fewer independent ones than this, they are not trusted.
_MIN_EFFECTIVE_DRAWS = 15
#: A table gets a quarter of the draws and rungs if a sweep costs this many compiled swaps.
_DEAR = 20_000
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

    def evaluate(self, thetas: Floats) -> tuple[Floats, Floats]:
        """Return Ψ and its gradient at each row of ``thetas``, which has shape (count, terms)."""
        values, means = np.empty(len(thetas)), np.empty(thetas.shape)
        for row, theta in enumerate(thetas):
            value, means[row], _ = self.psi.reweight(theta)
            values[row] = value if theta.any() else 0.0
        return values, means

    def trusts(self, theta: Floats) -> bool:
        """Return whether Ψ can be relied on at θ."""
        if not ((self.low <= theta) & (theta <= self.high)).all():
            return False
        return not theta.any() or self.psi.reweight(theta).effective_draws >= _MIN_EFFECTIVE_DRAWS


def within_limits(table: Table) -> bool:
    """Return whether a table is small enough, with few enough terms, to be tabulated."""
    cells = table.n_rows * table.n_variables
    return cells <= MAX_TABULATED_CELLS and table.n_terms <= MAX_TABULATED_TERMS


def seeded_tabulation(table: Table) -> Tabulation:
    """Return the Ψ of ``gd.MinInfo``. It is seeded by the data, so every process gets the same."""
    rng = np.random.default_rng(table.fingerprint)
    return tabulate(table, rng) if within_limits(table) else _approximate(table, rng)


def tabulate(table: Table, rng: np.random.Generator) -> Tabulation:
    """Run the inner chain around the conditional estimate and along the path to it from 0."""
    zero, cells = np.zeros(table.n_terms), table.n_rows * table.n_variables
    if (exact := enumerate_draws(table)) is not None:
        return Tabulation(exact, zero, exact.expand(zero)[2], zero - np.inf, zero + np.inf)
    check_limit(
        "rows times variables for a tabulated normaliser",
        cells,
        MAX_TABULATED_CELLS,
        "Use pm.sample(step=gd.ExchangeStep()), which needs no tabulation, or gd.PseudoMinInfo.",
    )
    if not within_limits(table):
        return _approximate(table, rng)
    thrift = 4 if cells * (_NUMPY_COST if table.lookup is None else 1) > _DEAR else 1
    chain = SwapChain(table, rng)
    estimate = find_centre(chain, draws=500)
    shuffled, each = SwapChain(table, rng, table.shuffled(rng)), _RUNG_DRAWS // thrift
    path = sample_path(shuffled, zero, estimate.theta, each, _RUNGS // thrift)
    path = [_thin(probe, each) for probe in path]
    return _by_reweighting(chain, estimate, path, thrift)


def _approximate(table: Table, rng: np.random.Generator) -> Tabulation:
    """Return a quadratic from a few short runs. It is finite and cheap, and is never trusted."""
    probe, zero = find_centre(SwapChain(table, rng)).probe, np.zeros(table.n_terms)
    return Tabulation(Quadratic(probe), probe.theta, probe.information, zero, zero)


def _by_reweighting(
    chain: SwapChain, estimate: Estimate, path: Sequence[Probe], thrift: int
) -> Tabulation:
    """Run at a cloud of anchors about the estimate, and pool those draws with the path's."""
    n_terms, home, white = len(estimate.theta), chain.rows.copy(), whitener(estimate.information)
    count, each = next(size for most, size in _CLOUDS.items() if n_terms <= most)
    uniform = qmc.Sobol(n_terms, rng=chain.rng).random(count)[:, : white.shape[1]]
    normal = ndtri(uniform.clip(1e-6, 1 - 1e-6))
    cloud = estimate.theta + (1 + _WIDENING / np.sqrt(n_terms)) * normal @ white.T
    runs, each = list(path), each // thrift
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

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
from pm_gaussdep.mininfo.core.reweighting import (
    Reweighted,
    WeightedDraws,
    enumerate_draws,
    mbar,
    merge_draws,
)
from pm_gaussdep.mininfo.core.scoring import (
    find_centre,
    long_run,
    potential_difference,
    sample_path,
)

MAX_TABULATED_CELLS = 100_000
#: Where a tabulation is worth fewer independent draws than this, it is not trusted.
MIN_EFFECTIVE_DRAWS = 15
#: The share of a posterior that may lie where a tabulation is not trusted.
TOLERATED = 0.04
#: An anchor is cut off if Ψ there, relative to 0 or to the centre, is less sure than this.
_MAX_LEVEL_ERROR = 0.5
#: The most anchors on the path from independence, and the draws at each.
_RUNGS, _RUNG_DRAWS = 120, 400
#: Anchors lie wider than the posterior by this over √terms, which is as far as they still overlap.
_WIDENING = 1.2
#: Anchors, and draws at each, for up to so many terms. Past 20 terms, no number would be enough.
_CLOUDS = {1: (32, 500), 3: (64, 400), 6: (128, 300), 8: (256, 160), 20: (256, 360)}
_TOKEN_CLOUD = (64, 200)


@dataclass(frozen=True)
class Tabulation:
    """Draws pooled from runs at anchors, most of which surround ``centre``.

    Beyond ``low`` and ``high`` nothing is trusted. There, all weight may rest on many copies of
    the most extreme table that was seen, and the effective number of draws would not show it.
    """

    draws: WeightedDraws
    centre: Floats
    low: Floats
    high: Floats

    @property
    def exact(self) -> bool:
        """Whether every arrangement was enumerated."""
        return bool(np.isinf(self.high).all())

    def trusts(self, theta: Floats, found: Reweighted) -> bool:
        """Return whether what was ``found`` by reweighting to θ can be relied on."""
        inside = bool(np.all((self.low <= theta) & (theta <= self.high)))
        return inside and found.effective_draws >= MIN_EFFECTIVE_DRAWS


def tabulate(table: Table, rng: np.random.Generator) -> Tabulation:
    """Run the inner chain around the conditional estimate and along the path to it from 0."""
    n_terms = table.n_terms
    zero = np.zeros(n_terms)
    if (exact := enumerate_draws(table)) is not None:
        return Tabulation(exact, zero, zero - np.inf, zero + np.inf)
    check_limit(
        "rows times variables for a tabulated normaliser",
        table.n_rows * table.n_variables,
        MAX_TABULATED_CELLS,
        "Use pm.sample(step=gd.ExchangeStep()), which needs no tabulation, or gd.PseudoMinInfo.",
    )
    chain = SwapChain(table, rng)
    estimate = find_centre(chain, draws=max(500, 20 * n_terms))
    home = chain.rows.copy()
    shuffled = SwapChain(table, rng, table.shuffled(rng))
    path = sample_path(shuffled, zero, estimate.theta, _RUNG_DRAWS, _RUNGS)
    count, each = next((size for most, size in _CLOUDS.items() if n_terms <= most), _TOKEN_CLOUD)
    white = whitener(estimate.information)
    normal = ndtri(qmc.Sobol(n_terms, rng=rng).random(count))[:, : white.shape[1]]
    cloud = estimate.theta + (1 + _WIDENING / np.sqrt(n_terms)) * normal @ white.T
    runs = [_thin(probe, _RUNG_DRAWS) for probe in path]
    for theta in cloud:
        chain.rows = home.copy()
        runs.append(_thin(long_run(chain, theta, each, estimate.probe.typical_time), each))

    anchors = np.array([run.theta for run in runs])
    log_weights, variance = mbar(anchors, [run.sums for run in runs], _guess_potentials(runs))
    joined = variance[[0, len(path) - 1]].min(axis=0) < _MAX_LEVEL_ERROR**2
    # The draws of an anchor that is cut off, or whose chain did not mix, count for nearly nothing.
    redundancy = [
        np.full(len(run.sums), run.typical_time if good and run.effective_draws >= 10 else 1e3)
        for run, good in zip(runs, joined, strict=True)
    ]
    sums = np.concatenate([run.sums for run in runs])
    pooled = merge_draws(sums, log_weights, np.concatenate(redundancy))
    if not joined.any():
        return Tabulation(pooled, estimate.theta, zero, zero)
    margin = np.ptp(cloud, axis=0) / 2
    return Tabulation(pooled, estimate.theta, anchors.min(0) - margin, anchors.max(0) + margin)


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

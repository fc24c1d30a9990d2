"""Tabulating the normaliser Ψ around the data, and knowing where the tabulation holds."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.special import logsumexp, ndtri
from scipy.stats import qmc

from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.core.chain import Probe, SwapChain
from pm_gaussdep.mininfo.core.mixing import whitener
from pm_gaussdep.mininfo.core.potential import Tabulation
from pm_gaussdep.mininfo.core.reweighting import (
    WeightedDraws,
    enumerate_draws,
    mbar,
    merge_draws,
    pooled_weights,
)
from pm_gaussdep.mininfo.core.scoring import (
    Estimate,
    find_centre,
    long_run,
    potential_difference,
    sample_path,
)
from pm_gaussdep.mininfo.core.surface import (
    Surface,
    bending_axes,
    count_anchors,
    fit_surface,
    polynomial,
    quadratic_surface,
    rim_anchors,
)

MAX_TABULATED_CELLS, MAX_TABULATED_TERMS = 100_000, 20
#: The share of a posterior that may lie where a tabulation is not trusted.
TOLERATED = 0.04
#: An anchor is cut off if Ψ there, relative to 0 or to the centre, is less sure than this.
_MAX_LEVEL_ERROR = 0.5
#: The most anchors on the path from independence, and the draws at each.
_RUNGS, _RUNG_DRAWS = 120, 400
#: The effective draws behind a surface. The mean of a posterior errs by their inverse square root.
_SURFACE_DRAWS = 12_000
#: A table gets a quarter of the draws and rungs if a sweep costs this many compiled swaps.
_DEAR = 20_000
#: A swap in NumPy costs this many compiled ones.
_NUMPY_COST = 40
#: Slower chains, in sweeps, are not given a surface.
_MAX_SURFACE_TIME = 200
#: Without a surface, anchors lie wider than the posterior by this over √terms, and still overlap.
_WIDENING = 1.2
#: Their number, and the draws at each, for up to so many terms.
_CLOUDS = {1: (32, 500), 3: (64, 400), 6: (128, 300), 8: (256, 160), 20: (256, 360)}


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
        information = exact.expand(zero)[2]
        unused = quadratic_surface(zero, zero, information, 0.0)
        return Tabulation(exact, unused, information, zero - np.inf, zero + np.inf)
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
    smooth = _with_surface(SwapChain(table, rng, chain.rows), estimate, path, thrift)
    return smooth or _by_reweighting(chain, estimate, path, thrift)


def _approximate(table: Table, rng: np.random.Generator) -> Tabulation:
    """Return a quadratic from a few short runs. It is finite and cheap, and is never trusted."""
    probe, zero = find_centre(SwapChain(table, rng)).probe, np.zeros(table.n_terms)
    surface = quadratic_surface(probe.theta, probe.mean, probe.information, np.inf)
    unused = WeightedDraws(zero[:, None], np.zeros(1), np.ones(1))
    return Tabulation(unused, surface, probe.information, zero, zero).levelled()


def _normal_points(count: int, size: int, rng: np.random.Generator) -> Floats:
    return ndtri(qmc.Sobol(size, rng=rng).random(count).clip(1e-6, 1 - 1e-6))


def _with_surface(
    chain: SwapChain, estimate: Estimate, path: Sequence[Probe], thrift: int
) -> Tabulation | None:
    """Fit a polynomial to short runs at many anchors; return ``None`` if none describes them."""
    n_terms, probe, white = len(estimate.theta), estimate.probe, whitener(estimate.information)
    if white.shape[1] < n_terms or probe.longest_time > _MAX_SURFACE_TIME:
        return None
    count, width = count_anchors(n_terms), 1.2 + 0.6 / math.sqrt(n_terms)
    radius = width * math.sqrt(n_terms + 1.5 * math.sqrt(2 * n_terms))
    z = width * _normal_points(count, n_terms, chain.rng)
    sweeps = math.ceil(_SURFACE_DRAWS / thrift * probe.typical_time / (2 * count))

    def visit_twice(points: Floats) -> tuple[Ints, Floats]:
        order = np.concatenate([chain.rng.permutation(len(points)) for _ in range(2)])
        anchors, settling = estimate.theta + points[order] @ white.T, 3 * probe.longest_time
        return order, np.array(list(chain.visit(anchors, math.ceil(settling), sweeps)))

    order, runs = visit_twice(z)
    rotation = bending_axes(z[order], runs.mean(axis=1) @ white)
    z, white = z @ rotation, white @ rotation
    rim = rim_anchors(z[: count // 16], radius)
    later, more = visit_twice(rim)
    z, order, runs = np.vstack([z, rim]), np.append(order, count + later), np.vstack([runs, more])
    cloud = estimate.theta + z @ white.T
    if (fitted := fit_surface(z, order, runs.mean(axis=1) @ white, radius)) is None:
        return None

    levels = np.cumsum([0.0, *map(potential_difference, path, path[1:])])
    surface = Surface(estimate.theta, np.linalg.inv(white), *fitted, radius, levels[-1])
    # With many terms, stored draws reach little further than the surface, so few are kept.
    spacing = math.ceil(probe.typical_time * (1 if n_terms <= 4 else 4))
    kept = runs[:, ::spacing]
    sums = np.concatenate([*(run.sums for run in path), *kept])
    anchors = np.concatenate([[run.theta for run in path], cloud])
    counts = [*(len(run.sums) for run in path), *[2 * kept.shape[1]] * len(z)]
    potentials = np.concatenate([levels, levels[-1] + polynomial(z, *fitted)])
    log_weights = pooled_weights(sums, anchors.T.copy(), np.log(counts) - potentials)
    redundancy = [*map(_redundancy, path), np.full(kept[..., 0].size, 1.5)]
    draws = merge_draws(sums, log_weights, np.concatenate(redundancy))
    # The path, and not the draws' own total, ties them to the surface.
    draws.log_weights[:] += logsumexp(log_weights)
    return Tabulation(draws, surface, estimate.information, *_box(anchors, cloud)).levelled()


def _by_reweighting(
    chain: SwapChain, estimate: Estimate, path: Sequence[Probe], thrift: int
) -> Tabulation:
    """Pool long runs at fewer anchors, which assumes nothing about the shape of Ψ."""
    n_terms, home, white = len(estimate.theta), chain.rows.copy(), whitener(estimate.information)
    count, each = next(size for most, size in _CLOUDS.items() if n_terms <= most)
    normal = _normal_points(count, n_terms, chain.rng)[:, : white.shape[1]]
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
    zero = np.zeros(n_terms)
    unused = quadratic_surface(estimate.theta, zero, estimate.information, 0.0)
    box = _box(anchors, cloud) if joined.any() else (zero, zero)
    return Tabulation(draws, unused, estimate.information, *box)


def _redundancy(run: Probe, joined: bool = True) -> Floats:
    """Count the draws of an anchor that is cut off, or that did not mix, for nearly nothing."""
    return np.full(len(run.sums), run.typical_time if joined and run.effective_draws >= 10 else 1e3)


def _box(anchors: Floats, cloud: Floats) -> tuple[Floats, Floats]:
    margin = np.ptp(cloud, axis=0) / 2
    return anchors.min(axis=0) - margin, anchors.max(axis=0) + margin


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

"""The conditional estimate by Monte Carlo scoring, and likelihood ratios by path sampling."""

import math
from dataclasses import dataclass

import numpy as np

from pm_gaussdep._shared.types import Floats
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.core.chain import Probe, SwapChain
from pm_gaussdep.mininfo.core.mixing import whitener
from pm_gaussdep.mininfo.core.newton import maximise
from pm_gaussdep.mininfo.core.pseudo import rough_estimate, surely_exists
from pm_gaussdep.mininfo.core.reweighting import WeightedDraws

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
    """A root of the score, the information there, and the run that gave them."""

    theta: Floats
    information: Floats
    probe: Probe
    converged: bool


def probe_length(table: Table) -> int:
    """Return the fewest sweeps from which to judge a table's covariance and mixing."""
    return max(300, 20 * table.n_terms)


def long_run(chain: SwapChain, theta: Floats, draws: int, time: float) -> Probe:
    """Return a run worth about ``draws`` independent draws, if ``time`` is its true time."""
    return chain.probe(theta, math.ceil(draws * min(time, _MAX_THINNING)), MAX_PROBE)


def solve(chain: SwapChain, regularization: float = 0.0, draws: int = 0) -> Estimate:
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
    probe, converged = _approach(chain, rough_estimate(table), target)
    if not (draws and converged):
        return Estimate(probe.theta, probe.information, probe, converged)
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
            return Estimate(theta, information, probe, True)
    return Estimate(theta, probe.information, probe, False)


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
    """Return the log-likelihood at ``end`` less that at ``start``, and its Monte Carlo error."""
    probes = sample_path(chain, start, end, draws, _RUNGS)
    thetas = np.array([probes[0].theta, *(probe.theta for probe in probes), probes[-1].theta])
    widths = (thetas[2:] - thetas[:-2]) / 2
    variance = sum(
        width @ probe.information @ width / probe.effective_draws
        for width, probe in zip(widths, probes, strict=True)
    )
    return -sum(map(potential_difference, probes, probes[1:])), math.sqrt(variance)

"""Integrating out the levels behind counts and values at a limit, by expectation propagation."""

import math

import numpy as np

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.matrices import OPTIONS
from pm_gaussdep._shared.types import Flags, Floats, Ints

LOG_TWO_PI = np.log(2 * np.pi)
#: Expectation propagation ends once no mean moves by this many sds, or after this many sweeps.
_SETTLED, _SWEEPS = 1e-4, 30
#: The trapezoid rule errs by about ``exp(-2 π² sd² / step²)`` on a normal density, and by about
#: ``exp(-π² / step)`` on the edge of a Poisson probability. These steps make both under 1e-7.
_STEP_IN_SDS, _STEP_IN_LOGS = 0.9, 0.6
#: Its points end at this share of the peak, or at this many on a side, for a level sd over 150.
_NEGLIGIBLE, _MOST_POINTS = 1e-10, 2000


@compiled(**OPTIONS)
def hide_indirect(readings: Floats, mask: Flags, limits: Floats) -> tuple[Flags, Floats, Flags]:
    """Return the cells with no known level, the readings with 0 there, and rows to `propagate`."""
    missing, filled = np.isnan(readings), readings.copy()
    indirect = np.zeros(len(mask), np.bool_)
    for row in range(len(mask)):
        for j, value in enumerate(readings[row]):
            if j < mask.shape[1] and not (mask[row, j] or missing[row, j]):
                missing[row, j] = value <= limits[0, j] or value >= limits[1, j] or limits[2, j] > 0
                indirect[row] |= missing[row, j]
            filled[row, j] = 0.0 if missing[row, j] else value
    return missing, filled, indirect


@compiled(**OPTIONS)
def propagate(
    prior: Floats, nodes: Ints, cells: tuple[Floats, Floats, float], limits: Floats
) -> tuple[float, Floats, Floats]:
    """Integrate one row's counts and censored values over their levels, by Minka's (2001) method.

    ``prior`` is the covariance of the slots given the plain cells, and ``nodes`` names the first
    slots. ``cells`` holds the row's readings, its expected levels and its depth. Each reading is
    stood in for by a Gaussian factor that gives its level the right mean and variance. Return the
    readings' log-probability, and the slots' further shift and new covariance. For one reading the
    result is exact.
    """
    (readings, expected, depth), rank = cells, len(prior)
    cov, work, total = prior.copy(), np.zeros((5, rank)), 0.0
    shift, precisions, pulls, corrections, lead = work[0], work[1], work[2], work[3], work[4]
    for _ in range(_SWEEPS):
        largest, sites = 0.0, 0
        for a in range(len(nodes)):
            node = nodes[a]
            if node >= limits.shape[1] or np.isnan(readings[node]):
                continue
            mean, variance, value = -shift[a], cov[a, a], readings[node]
            # The cavity is what all the other cells say of this level, less its expected value.
            outer = 1 / (1 / variance - precisions[a])
            centre = outer * (mean / variance - pulls[a])
            if limits[2, node] > 0:
                log_rate = np.log(depth * limits[2, node]) + expected[node] + centre
                evidence, moved, inner = _count(value, log_rate, outer)
            else:
                gap = value - expected[node] - centre
                evidence, moved, inner = _censored(value <= limits[0, node], gap, outer)
            if not (np.isfinite(evidence) and limits[0, node] <= value <= limits[1, node]):
                return -np.inf, shift, cov
            new = centre + moved
            precisions[a], pulls[a] = 1 / inner - 1 / outer, new / inner - centre / outer
            total += 0.5 * (new**2 / inner - mean**2 / variance + np.log(inner / variance))
            change = 0.5 * (new**2 / inner - centre**2 / outer + np.log(inner / outer))
            total, corrections[a] = total + evidence - change - corrections[a], evidence - change
            largest, sites = max(largest, (new - mean) ** 2 / inner), sites + 1
            for b in range(rank):
                lead[b] = cov[a, b] / variance
            for b in range(rank):
                shift[b] -= lead[b] * (new - mean)
                for c in range(rank):
                    cov[b, c] -= lead[b] * lead[c] * (variance - inner)
        if sites == 1 or largest < _SETTLED**2:
            break
    return total, shift, cov


@compiled(**OPTIONS)
def _censored(below: bool, gap: float, variance: float) -> tuple[float, float, float]:
    """Return the log-probability, mean and variance of a centred normal beyond ``gap``."""
    spread = -np.sqrt(variance) if below else np.sqrt(variance)
    z = gap / spread
    log_density = -0.5 * (z * z + LOG_TWO_PI)
    if z > 25:  # the tail underflows further out, where the series for Mills's ratio is precise
        hazard = z + 1 / z - 2 / z**3 + 10 / z**5
        return log_density - np.log(hazard), spread * hazard, variance / (z * z + 6)
    tail = 0.5 * math.erfc(z / np.sqrt(2))
    hazard = np.exp(log_density) / tail
    return np.log(tail), spread * hazard, variance * (1 - hazard * (hazard - z))


@compiled(**OPTIONS)
def _count(count: float, log_rate: float, variance: float) -> tuple[float, float, float]:
    """Return a count's log-probability, and the mean and variance of a centred normal given it.

    The count has the mean ``exp(log_rate + normal)``. The trapezoid rule runs outwards from the
    mode. Gauss-Hermite points would not do: a count of 0 cuts a wide normal off on one side only.
    """
    if count < 0 or count != np.floor(count):
        return -np.inf, 0.0, variance
    # The mode solves Lambert's equation x + log x = target, where x is the rate times the variance.
    target = np.log(variance) + log_rate + count * variance
    x = target if target > 1 else np.log1p(np.exp(max(target, -600.0)))
    for _ in range(3):
        x *= (1 + max(target, -600.0) - np.log(x)) / (1 + x)
    # The two forms are equal, but the first takes no difference of large numbers.
    mode = np.log(x / variance) - log_rate if x > 1 else count * variance - x
    rate = np.exp(log_rate + mode)
    width = ((1 + x) / variance / _STEP_IN_SDS**2 + 1 / _STEP_IN_LOGS**2) ** -0.5
    mass, first, second = 1.0, 0.0, 0.0
    for side in (-width, width):
        for k in range(1, _MOST_POINTS):
            step = side * k
            fall = count * step - rate * (np.exp(step) - 1) - step * (mode + step / 2) / variance
            weight = np.exp(fall)
            mass, first, second = mass + weight, first + weight * step, second + weight * step**2
            if not weight > _NEGLIGIBLE:
                break
    peak = count * (log_rate + mode) - rate - math.lgamma(count + 1) - mode**2 / variance / 2
    evidence = peak + np.log(mass * width / np.sqrt(variance)) - LOG_TWO_PI / 2
    return evidence, mode + first / mass, second / mass - (first / mass) ** 2

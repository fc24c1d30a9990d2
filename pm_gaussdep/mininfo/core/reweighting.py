"""The normaliser Ψ as a weighted sum over stored draws."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Floats
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.core.newton import Expansion, maximise
from pm_gaussdep.mininfo.core.swaps import FAST_MATH, exp_of_negative

#: Tables with at most this many arrangements, up to the order of the rows, are enumerated.
MAX_ENUMERATED = 50_000
_CHUNK = 2**18
_BLOCK = 1024
#: A faint pull to its first guess holds an anchor that shares no draws with the others.
_PULL = 1e-3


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

    def reweight(self, theta: Floats) -> Reweighted:
        """Return Ψ and its gradient at θ."""
        mean = np.zeros(len(theta))
        theta = np.array(theta, dtype=float)
        value, noise = reweight_draws(self.sums, self.log_weights, self.redundancy, theta, mean)
        return Reweighted(value, mean, math.inf if noise == 0 else 1 / noise)

    def expand(self, theta: Floats) -> Expansion:
        """Return the log-likelihood -Ψ at θ, its gradient, and the information."""
        exponents = theta @ self.sums + self.log_weights
        weights = softmax(exponents)
        mean = self.sums @ weights
        centred = self.sums - mean[:, None]
        return -float(logsumexp(exponents)), -mean, (centred * weights) @ centred.T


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


def enumerate_draws(table: Table) -> WeightedDraws | None:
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


@compiled(nogil=True, fastmath=FAST_MATH, error_model="numpy")
def reweight_draws(
    sums: Floats, log_weights: Floats, redundancy: Floats, theta: Floats, mean: Floats
) -> tuple[float, float]:
    """Return log Σ exp(θ·h + b) and Σ redundancy·w², and write the mean of h to ``mean``.

    A sampler calls this at every step, and memory is what limits it. So the draws are read once,
    a block at a time, and the totals rescaled whenever a larger exponent is met.

    Call it from Python only. A compiled caller gets a copy that is optimised again, and so adds
    in another order. Which copy a process then runs depends on what it has loaded from Numba's
    cache, and two processes with one seed would disagree in the last digits.
    """
    buffer = np.empty(_BLOCK)
    top, total, noise = -np.inf, 0.0, 0.0
    for k in range(len(theta)):
        mean[k] = 0.0
    for start in range(0, len(log_weights), _BLOCK):
        stop = min(start + _BLOCK, len(log_weights))
        weights, own = buffer[: stop - start], log_weights[start:stop]
        for i in range(len(weights)):
            weights[i] = own[i]
        for k in range(len(theta)):
            own, slope = sums[k, start:stop], theta[k]
            for i in range(len(weights)):
                weights[i] += slope * own[i]
        higher = 0
        for i in range(len(weights)):
            higher += weights[i] > top
        if higher:
            before = top
            for i in range(len(weights)):
                top = max(top, weights[i])
            shrink = math.exp(before - top)
            total, noise = total * shrink, noise * shrink**2
            for k in range(len(theta)):
                mean[k] *= shrink
        own = redundancy[start:stop]
        for i in range(len(weights)):
            weights[i] = exp_of_negative(weights[i] - top)
        for i in range(len(weights)):
            total += weights[i]
            noise += weights[i] ** 2 * own[i]
        for k in range(len(theta)):
            own, moment = sums[k, start:stop], 0.0
            for i in range(len(weights)):
                moment += weights[i] * own[i]
            mean[k] += moment
    for k in range(len(theta)):
        mean[k] /= total
    return top + math.log(total), noise / total**2

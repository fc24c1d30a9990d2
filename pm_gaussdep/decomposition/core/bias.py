"""Biases that have no closed form, found by simulation."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import isotonic_regression

from pm_gaussdep._shared.types import Floats
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.core import tuning
from pm_gaussdep.decomposition.core.atoms import Residuals, Sizes, informations, residuals
from pm_gaussdep.decomposition.core.wishart import add_odd, chunks, halves

#: From a number of pairs to that many mirrored pairs of factors that add sampling noise.
type Noise = Callable[[int], Floats]

_SIMULATIONS = 128


def markov_bias(
    factor: Floats, sizes: Sizes, biases: Sequence[float], noise: Noise
) -> tuple[float, Residuals]:
    """Return the bias left in the redundancy of M7, and the residuals of simulated samples.

    The bias found by simulating from the sample is itself biased, since the sample holds noise.
    Simulating again from each simulated sample measures that, and extrapolation removes it.
    """

    def markov(left: Residuals) -> Floats:
        return informations(left, sizes[2]).markov

    truth = markov(residuals(factor, sizes))
    errors, samples = [], []
    for pairs in chunks(_SIMULATIONS, sum(sizes)):
        once = la.matmul(factor, noise(pairs))
        left = residuals(once, sizes)
        samples.append(left.less(*biases))
        more = noise(2 * pairs)
        twice = [residuals(la.matmul(once, la.pack(more[side::2])), sizes) for side in (0, 1)]
        again = sum(markov(one.less(*biases)) for one in twice) / 2 - markov(left)
        errors.append(2 * (markov(samples[-1]) - truth) - again)
    resampled = Residuals(*(la.pack(np.concatenate(part)) for part in zip(*samples, strict=True)))
    return float(np.concatenate(errors).mean()), resampled


def _contrast(left: Residuals) -> tuple[Floats, Floats]:
    """Return the difference of the two residual covariances, and the target's, over their sum."""
    whole = la.cholesky(la.gram(left.first) + la.gram(left.second))
    target, first, second = (la.gram(la.solve_lower(whole, factor)) for factor in left[:3])
    return second - first, target


def _uniques(spectra: Floats) -> float:
    """Return the mean sum of BROJA's unique informations, from eigenvalues of the contrast."""
    return float(np.arctanh(np.minimum(np.abs(spectra), 1 - 1e-15)).sum(axis=-1).mean())


def broja_bias(
    left: Residuals, biases: Sequence[float], resampled: Residuals
) -> tuple[float, float]:
    """Return the range in which the bias of the sum of BROJA's unique informations may lie.

    Noise pushes eigenvalues apart, and the data cannot tell tied eigenvalues from close ones.
    The two ends are the biases under the widest and the tightest spectrum that could be true.
    """
    truth, target = _contrast(left)
    observed = _contrast(left.less(*biases))[0]
    # Along these axes each entry has one level of signal, and so one surplus of noise.
    axes = np.linalg.eigh(target)[1]
    noise = np.moveaxis(axes.T @ (_contrast(resampled)[0] - truth) @ axes, 0, -1)
    odd, even = halves(noise)
    surplus = 2 * even.var(axis=-1) / np.maximum(np.mean(odd**2, axis=-1), 1e-300)
    kept = np.sqrt(np.maximum(1 - surplus, 0))
    noise = np.moveaxis(add_odd(noise, (kept[..., None] - 1) * odd), -1, 0)
    values, vectors = np.linalg.eigh(axes.T @ observed @ axes)
    noise = vectors.T @ noise @ vectors

    def disturbed(spectrum: Floats) -> Floats:
        return np.linalg.eigvalsh(np.diag(spectrum) + noise)

    repulsion = disturbed(values).mean(axis=0) - values
    spectra = [isotonic_regression(values - k * repulsion).x for k in tuning.REPULSION_MULTIPLES]
    low, high = sorted(max(_uniques(disturbed(s)) - _uniques(s), 0.0) for s in spectra)
    return tuning.BROJA_MARGINS[0] * low, tuning.BROJA_MARGINS[1] * high

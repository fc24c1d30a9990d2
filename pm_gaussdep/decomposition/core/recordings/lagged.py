"""Intervals for the integrated information atoms of pairs of stationary series.

The rows of a pair hold the past of both series and then their future. Successive rows overlap and
are autocorrelated, so their covariance is not Wishart. docs/methods/recordings.md has the steps.
"""

import numpy as np

from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.core.recordings.phiid import phiid_atoms
from pm_gaussdep.decomposition.core.serial import lagged_rows
from pm_gaussdep.decomposition.core.wishart import quantiles

SCALARS = (1, 1, 1, 1)
#: Draws that are held at one time.
_CHUNK = 2**12
#: The errors are widened by this share, because their variance is itself an estimate.
_WIDENING = 0.15
#: On a tie, the draws lie this many times as far from the truth as from the estimate, on average.
_TIE_BIAS = 2 + np.sqrt(2)
_ROW, _COLUMN = np.tril_indices(4)


def _errors(autocov: Floats, rows: int) -> tuple[Floats, Floats]:
    """Return the bias of the slopes and log variances of whitened rows, and a covariance's root.

    They fill a lower triangle. ``autocov`` is ``(pair, lag, 4, 4)``, from lag 0.
    """
    both_ways = np.concatenate([autocov, autocov[:, 1:].mT], axis=1)
    flat = both_ways.reshape(len(autocov), -1, 16)
    products = (flat.mT @ flat).reshape(-1, 4, 4, 4, 4)
    bartlett = (np.einsum("nikjm->nijkm", products) + np.einsum("nimjk->nijkm", products)) / rows
    values, vectors = np.linalg.eigh(bartlett[:, _ROW[:, None], _COLUMN[:, None], _ROW, _COLUMN])
    root = vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.mT
    # One part of the bias comes of removing the means, and one of dividing by noisy variances.
    curvature = np.einsum("nikjk,jk->nij", bartlett, np.tri(4))
    curvature -= np.einsum("niiii,ij->nij", bartlett, np.eye(4)) / 2
    return -(both_ways.sum(axis=1) / rows + curvature)[:, _ROW, _COLUMN], root


def _moved_atoms(factor: Floats, errors: Floats) -> Floats:
    """Return atoms ``(pair, 4, 4, draw)`` after moving the slopes and the log variances."""
    noise = la.zeros(errors.shape[::2], 4, 4)
    for error, i, j in zip(errors.swapaxes(0, 1), _ROW, _COLUMN, strict=True):
        noise[..., i, j] = np.exp(error / 2) if i == j else error * noise[..., j, j]
    return np.moveaxis(phiid_atoms(la.matmul(factor[:, None], noise), SCALARS), 1, -1)


def pair_intervals(
    series: Floats, trials: Ints, normals: Floats, ci_prob: float, pairs: Ints, lags: Ints
) -> Floats:
    """Return ``(3, pair, atom, target_atom)``: the plug-in atoms, and their intervals.

    ``pairs`` holds the four columns of ``series`` for each pair, ``lags`` how long each pair's
    autocorrelation lasts, and ``normals`` ten standard normal variates for each draw.
    """
    used, pairs = np.unique(pairs, return_inverse=True)
    series, rows, cells = series[:, used], len(series), (pairs[:, :, None], pairs[:, None])
    factor = la.cholesky((series.T @ series / rows)[cells])
    estimate = phiid_atoms(factor, SCALARS)
    if not normals.size:
        return estimate[None]
    autocov = np.zeros((len(pairs), lags.max() + 1, 4, 4))
    autocov[:, 0] = np.eye(4)
    whiten = np.linalg.inv(factor)
    for lag in range(1, min(int(lags.max()), rows - 1) + 1):
        later, earlier = lagged_rows(series, trials, lag)
        moment = (later.T @ earlier / rows)[cells] * (lag <= lags)[:, None, None]
        autocov[:, lag] = whiten @ moment @ whiten.mT
    bias, root = _errors(autocov, rows)

    found, step = np.empty((3, *estimate.shape)), max(_CHUNK // normals.shape[1], 1)
    for start in range(0, len(pairs), step):
        part = slice(start, start + step)
        errors = (1 + _WIDENING) * root[part] @ normals - bias[part, :, None]
        draws = _moved_atoms(factor[part], errors)
        found[:2, part] = np.moveaxis(quantiles(draws, ci_prob), -1, 0)
        found[2, part] = draws[..., draws.shape[-1] // 2]
    centre = _moved_atoms(factor, -bias[..., None])[..., 0]
    return np.stack([estimate, *_allow_for_kinks(centre, *found)])


def _allow_for_kinks(
    estimate: Floats, low: Floats, high: Floats, median: Floats
) -> tuple[Floats, Floats]:
    """Extend percentile intervals to hold their mirror images, and copies without their bias.

    All three agree where an atom is smooth. At a zero or a tie the estimate and the draws are
    biased the same way, and the percentile interval alone misses the truth.
    """
    under, over = 2 * estimate - high, 2 * estimate - low
    # Double redundancy is one information, whose root is close to normal.
    centre, bottom, top = (np.sqrt(np.maximum(x[:, 0, 0], 0)) for x in (estimate, low, high))
    under[:, 0, 0] = np.maximum(2 * centre - top, 0) ** 2
    over[:, 0, 0] = (2 * centre - bottom) ** 2
    shift = _TIE_BIAS * (estimate - median)
    shift[:, 0, 0] = np.maximum(shift[:, 0, 0], -low[:, 0, 0])
    return np.min([low, under, low + shift], axis=0), np.max([high, over, high + shift], axis=0)

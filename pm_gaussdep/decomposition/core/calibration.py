"""Posterior draws of the informations, and the corrections that make their intervals cover.

The atoms have kinks and the informations behind them do not, so the work is done on the
informations. Their draws are an array ``(5, ..., draw)`` of "coordinates": I(X0; Y), I(X1; Y),
I(X0, X1; Y), the redundancy of M7, and the sum of BROJA's two unique informations.
docs/methods/decomposition.md derives each step.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pm_gaussdep._shared.types import Floats
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.core import tuning
from pm_gaussdep.decomposition.core.atoms import (
    Informations,
    Residuals,
    Sizes,
    clean_atoms,
    informations,
    plugin_biases,
    residuals,
)
from pm_gaussdep.decomposition.core.bias import Noise, broja_bias, markov_bias
from pm_gaussdep.decomposition.core.wishart import (
    add_odd,
    chunks,
    halves,
    posterior_noise,
    sampling_noise,
)

#: The corrections are estimated from the draws, so at least this many are made.
LEAST_DRAWS = 500

_WILKS, _MARKOV, _UNIQUES = slice(0, 3), 3, 4
#: Differences at whose zero a measure changes branch: I(X0; Y) - I(X1; Y), and Idep's synergy.
TIES = np.array([[1.0, -1, 0, 0, 0], [-1, -1, 1, 1, 0]])


class Degrees(NamedTuple):
    """Degrees of freedom of a sample covariance. They differ when rows are autocorrelated."""

    spread: float  #: sets the width of the posterior
    bias: tuple[float, ...]  #: set the biases of I(X0; Y), I(X1; Y) and I(X0, X1; Y)

    @classmethod
    def independent(cls, dof: float) -> "Degrees":
        """Return the degrees of freedom of independent rows."""
        return cls(dof, (dof, dof, dof))


class Centred(NamedTuple):
    """Coordinates with their biases removed, but for BROJA's, which is known only as a range."""

    draws: Floats
    broja_bias: tuple[float, float] = (0.0, 0.0)
    lift: Floats | float = 0.0  #: how far the means of the draws lie above unbiased estimates


def coordinates(left: Residuals, width: int, broja: bool) -> Floats:
    """Return the five coordinates along a new first axis."""
    first, second, joint, markov, lesser, _ = informations(left, width, broja=broja)
    return np.stack([first, second, joint, markov, 2 * lesser + np.abs(first - second)])


def atoms_of_coordinates(draws: Floats, measures: Sequence[str], width: int) -> Floats:
    """Return atoms of shape ``(..., draw, measure, atom)``."""
    first, second, joint, markov, uniques = draws
    lesser = (uniques - np.abs(first - second)) / 2 * (width > 1)
    return clean_atoms(Informations(first, second, joint, markov, lesser), measures)


def conjugate(
    factor: Floats,
    sizes: Sizes,
    dof: float,
    draws: int,
    rng: np.random.Generator,
    *,
    broja: bool,
    biases: Sequence[float] | None = None,
) -> Floats:
    """Return the coordinates of inverse-Wishart draws, in mirrored pairs."""
    parts = []
    for pairs in chunks(draws, sum(sizes)):
        noise = posterior_noise(sum(sizes), dof, pairs, rng)
        left = residuals(la.matmul(factor[..., None, :, :], noise), sizes)
        parts.append(coordinates(left if biases is None else left.less(*biases), sizes[2], broja))
    return np.concatenate(parts, axis=-1)


def centred_posterior(
    factor: Floats,
    sizes: Sizes,
    degrees: Degrees,
    draws: int,
    rng: np.random.Generator,
    *,
    broja: bool,
) -> Centred:
    """Return the conjugate posterior, recentred and narrowed. Only scalars take a batch."""
    draws = max(draws, LEAST_DRAWS)
    if max(sizes) == 1:  # with one correlation in each information, it is centred already
        return Centred(conjugate(factor, sizes, degrees.spread, draws, rng, broja=False))
    biases, dof = plugin_biases(sizes, degrees.bias), min(degrees.bias[:2])
    found = conjugate(factor, sizes, degrees.spread, draws, rng, broja=broja, biases=biases)
    found = _narrow(found, 1 - 1 / _correlations(sizes))
    noise = partial(sampling_noise, sum(sizes), dof, rng=rng)
    return recentre(found, factor, sizes, biases, noise, broja=broja)


def _correlations(sizes: Sizes) -> int:
    """Return the number of correlations between the target and the smaller source."""
    return sizes[2] * min(sizes[:2])


def _narrow(draws: Floats, strength: float) -> Floats:
    """Remove the variance that comes of taking the noise in the sample for signal."""
    odd, even = halves(draws - draws.mean(axis=-1, keepdims=True))
    values, vectors = np.linalg.eigh(odd[_WILKS] @ odd[_WILKS].T)
    whiten = (vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1]))).T
    second_order = whiten @ even[_WILKS]
    ratios, turn = np.linalg.eigh(second_order @ second_order.T)
    scores = turn.T @ whiten @ odd[_WILKS]  # orthonormal rows
    # With no signal at all the ratio is a half.
    kept = np.sqrt(1 - tuning.SURPLUS_REMOVED * strength * np.minimum(ratios, 0.5))
    return add_odd(draws, (odd @ scores.T * (kept - 1)) @ scores)


def recentre(
    draws: Floats,
    factor: Floats,
    sizes: Sizes,
    biases: Sequence[float],
    noise: Noise,
    *,
    broja: bool,
) -> Centred:
    """Move draws to the estimate ``factor`` less its biases, given those of the first three."""
    width = sizes[2]
    left = residuals(factor, sizes)
    centre = coordinates(left.less(*biases), width, broja)
    remainder, resampled = markov_bias(factor, sizes, biases, noise)
    centre[_MARKOV] -= remainder
    # The variance of an information grows with it, so a distribution whose tails are right has
    # its mean above the unbiased estimate: by twice the bias that one correlation causes.
    one, other = (2 * biases[k] / (sizes[k] * width) for k in (0, 1))
    markov = 2 * (informations(left, width).markov - centre[_MARKOV]) / _correlations(sizes)
    lift = np.array([one, other, one + other, markov, 0])
    moved = draws + (centre + lift - draws.mean(axis=-1))[:, None]
    if broja and width > 1:
        return Centred(moved, broja_bias(left, biases, resampled), lift)
    return Centred(moved, lift=lift)


def widen(draws: Floats, share: float | Floats) -> Floats:
    """Widen draws about their mean, for the error of forming atoms from several noisy branches."""
    mean = draws.mean(axis=-1, keepdims=True)
    spread = draws - mean
    squares = spread[_WILKS] ** 2
    skew = np.mean(squares * spread[_WILKS], axis=-1) / (squares.mean(axis=-1) ** 1.5 + 1e-300)
    return mean + spread * (1 + share * (1 + np.clip(skew.max(axis=0), 0, 1))[..., None])


def on_tie(beyond: Floats) -> Floats:
    """Return the weight of a tie, from the share of draws that lie beyond it: at most a half."""
    return beyond**2 / (beyond**2 + tuning.TIE_HALF_WEIGHT_SHARE**2) / 2


def allow_for_kinks(centred: Centred, rng: np.random.Generator) -> Floats:
    """Return coordinates from which the atoms, kinks and all, get intervals that cover.

    The least of two uncertain numbers is biased when they are nearly equal, and no draw from a
    smooth posterior has them equal. So up to half of the draws are moved onto each nearby tie.
    """
    draws = widen(centred.draws, tuning.WIDENING)
    chance, fraction = rng.random((2, draws.shape[-1]))
    low, high = centred.broja_bias
    if high:
        # BROJA lies between MMI and Idep, and equals either in systems that are quite natural.
        first, second, joint, markov, uniques = draws
        over_mmi = uniques - np.abs(first - second)
        under_idep = first + second - 2 * np.maximum(markov, first + second - joint) - uniques
        as_mmi = chance < on_tie(np.mean(over_mmi <= high))
        as_idep = 1 - chance < on_tie(np.mean(under_idep <= -low)) / 2
        draws[_UNIQUES] += tuning.BROJA_WIDENING * (over_mmi - over_mmi.mean())
        draws[_UNIQUES] -= low + (high - low) * fraction
    move_onto_ties(draws, chance, tuning.TIE_WEIGHTS)
    if high:
        draws[_UNIQUES, as_mmi] = 0
        draws[_UNIQUES, as_idep] = np.abs(draws[:2, as_idep]).sum(axis=0)
    return draws


def move_onto_ties(
    draws: Floats, chance: Floats, weights: Sequence[float], spared: float | None = None
) -> None:
    """Move some draws onto each nearby tie, by regression; ``chance`` is uniform, one a draw.

    Draws more than ``spared`` standard deviations out, on the side away from a tie, stay there.
    """
    # The two ties take different draws, or the move onto one would spoil the move onto the other.
    for tie, weight, luck in zip(TIES, weights, (chance, 1 - chance), strict=True):
        difference = np.tensordot(tie, draws[: len(tie)], 1)
        mean = difference.mean(axis=-1, keepdims=True)
        variance = difference.var(axis=-1, keepdims=True) + 1e-300
        slopes = np.einsum("k...i,...i->k...", draws, difference - mean)[..., None] / len(chance)
        above = np.mean(difference > 0, axis=-1, keepdims=True)
        tied = luck < weight * on_tie(np.minimum(above, 1 - above))
        if spared is not None:
            tied = tied & ((difference - mean) * np.sign(mean) < spared * np.sqrt(variance))
        draws -= slopes / variance * (difference * tied)


def calibrated_atoms(
    factor: Floats,
    sizes: Sizes,
    degrees: Degrees,
    measures: Sequence[str],
    draws: int,
    rng: np.random.Generator,
) -> Floats:
    """Return calibrated draws ``(..., draw, measure, atom)``. Only scalars take a batch."""
    centred = centred_posterior(factor, sizes, degrees, draws, rng, broja="broja" in measures)
    found = allow_for_kinks(centred, rng)
    return atoms_of_coordinates(unpair(found, draws, rng), measures, sizes[2])


def unpair(paired: Floats, draws: int, rng: np.random.Generator) -> Floats:
    """Return ``draws`` of the draws in random order, so that neighbours are independent."""
    return paired[..., rng.permutation(paired.shape[-1])[:draws]]

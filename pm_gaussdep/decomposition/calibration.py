"""From estimates under a few weightings of the rows to draws, intervals and p-values.

The independent units are pooled into a few dozen, and each pool is left out in turn (Quenouille,
1956; Kott, 2001). That gives every information's bias and each pool's influence on it, whatever the
estimator. Draws weight those influences as the Bayesian bootstrap does (Rubin, 1981).

The atoms have kinks and the informations behind them do not, so the work is done on the
coordinates of `estimators`, as arrays ``(coordinate, system, draw)``. docs/methods/decomposition.md
derives each step.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.special import fdtrc, stdtr

from pm_gaussdep._shared.types import Floats, Ints, RandomSeed
from pm_gaussdep._shared.units import Units
from pm_gaussdep.decomposition import atoms
from pm_gaussdep.decomposition.atoms import Informations
from pm_gaussdep.decomposition.estimators import Estimator

#: The pools of one result, and of each system in a scan. A width has an error of 1/√(2 pools).
POOLS, SCAN_POOLS = 64, 20
#: The coordinates, as the weights that pick each one out.
_FIRST, _SECOND, _JOINT, _MARKOV, _BEYOND, _ = np.eye(6)
#: Differences at whose zero a measure changes branch: I(X0; Y) - I(X1; Y), and M8's information
#: less M7's.
TIES = np.array([_FIRST - _SECOND, _JOINT - _BEYOND - _FIRST - _SECOND + _MARKOV])
#: The weights of those ties. More helps the atoms that peak on a tie, and costs those that vanish.
TIE_WEIGHTS = (0.85, 0.5)
#: A tie has half of its greatest weight when this share of the draws lies beyond it.
TIE_HALF_WEIGHT_SHARE = 0.035
#: Draws are widened by this share, because an atom combines several noisy branches.
WIDENING = 0.1
#: The bias at a kink, as multiples of the one that draws show. On a tie it is 1 / (√2 - 1) = 2.41.
KINK_RANGE = (-0.5, 3.0)
#: The ties are judged from the draws, so at least this many are made.
LEAST_DRAWS = 500

#: Informations that are never negative: each source alone, each given the other, and what lies
#: beyond M8.
_EDGES = np.array([_FIRST, _SECOND, _JOINT - _SECOND, _JOINT - _FIRST, _BEYOND])
#: The coordinates that fall if a row misleads the first source, the second, or both.
_EXCEPTIONS = (np.array([_FIRST, _SECOND, _FIRST + _SECOND + _JOINT]) + _MARKOV).T
#: Draws that are worked at one time, so that they stay in the processor's cache.
_CHUNK = 2**16
_TINY = 1e-18
#: The resamples that measure the bias of BROJA.
_RESAMPLES = 128


def leave_one_out(pools: Ints) -> Floats:
    """Return weights ``(weighting, pool)``: first all ones, and then each pool left out."""
    count = int(pools.max()) + 1
    return np.vstack([np.ones(count), 1 - np.eye(count)])


class Noise(NamedTuple):
    """The random numbers of each draw, which all systems and coordinates share."""

    weights: Floats  #: ``(pool, draw)``, of mean 0 and variance 1 before they are widened
    luck: Floats  #: ``(5, draw)``, uniform: for the ties, and for each doubt

    @classmethod
    def draw(cls, pools: int, draws: int, seed: RandomSeed, dtype: type = float) -> Self:
        """Draw a Dirichlet's gamma variates, over a spread that so few pools leave uncertain."""
        draws, rng = max(draws, LEAST_DRAWS), np.random.default_rng(seed)
        weights = rng.standard_exponential((pools, draws)) - 1
        weights *= (1 + WIDENING) * np.sqrt((pools - 1) / rng.chisquare(pools - 1, draws))
        return cls(weights.astype(dtype), rng.random((5, draws)).astype(dtype))


class Jackknife(NamedTuple):
    """Estimates ``(quantity, system, 1)``, with their bias and the influence of each pool.

    The influences are ``(quantity, system, pool)``, and their squares sum to the variance.
    """

    estimate: Floats
    bias: Floats
    influence: Floats
    #: Errors ``(quantity, system, 4)`` that lie between 0 and this, for all that the data can say.
    doubt: Floats

    @classmethod
    def of(cls, found: Floats) -> Self:
        """Summarise the values under the weights of `leave_one_out`, along the last axis."""
        whole, others, count = found[..., :1], found[..., 1:], found.shape[-1] - 1
        mean = others.mean(axis=-1, keepdims=True)
        influence = (mean - others) * np.sqrt(1 - 1 / count)
        return cls(whole, (count - 1) * (mean - whole), influence, np.zeros((*whole.shape[:-1], 4)))

    @property
    def variance(self) -> Floats:
        """The variance of each estimate."""
        return np.vecdot(self.influence, self.influence)[..., None] + _TINY

    @property
    def per_parameter(self) -> Floats:
        """The bias that one parameter gives an information: 1/2n, for independent normal rows.

        An information is a sum of squares, whose variance is four times its size times this.
        """
        ratio = self.variance / (4 * np.maximum(self.estimate, _TINY))
        return np.minimum(ratio, np.maximum(self.bias, 0))

    def doubt_broja(self, shown: Floats) -> None:
        """Let the bias of BROJA span the `KINK_RANGE`, given the one that draws have ``shown``."""
        least, most = np.multiply.outer(KINK_RANGE, np.abs(shown))
        self.bias[5], self.doubt[5, :, :1] = least, least - most

    def combined(self, matrix: Floats) -> Self:
        """Return linear combinations of the quantities."""
        return type(self)(*((matrix @ k.swapaxes(0, 1)).swapaxes(0, 1) for k in self))

    def runs(self, noise: Noise) -> Iterator[tuple[slice, Self]]:
        """Yield runs of systems whose draws fit in the processor's cache, each with its part."""
        step = _CHUNK // noise.luck.shape[1] + 1
        for start in range(0, self.bias.shape[1], step):
            run = slice(start, start + step)
            yield run, type(self)(*(part[:, run] for part in self))

    def errors(self, noise: Noise) -> Floats:
        """Return first-order errors ``(quantity, system, draw)``."""
        flat = self.influence.reshape(-1, len(noise.weights)).astype(noise.weights.dtype)
        return (flat @ noise.weights).reshape(*self.influence.shape[:2], -1)

    def curvature(self, errors: Floats, out: Floats | None = None) -> Floats:
        """Return the second-order part of draws of informations, which are normal in their root."""
        found = np.square(errors, out=out)
        found *= (self.per_parameter / self.variance).astype(errors.dtype)
        return found

    def p_values(self, df: Floats, units: Units, inflation: float) -> Floats:
        """Test that each information is zero: it is then a chi-square with the mean `bias`.

        This is the correction of Rao and Scott (1981). The mean is no less than that of ``df``
        parameters in the effective rows, and an F allows for its error when units are few.
        """
        df, rows = np.maximum(df, 1), len(units.codes) / inflation
        mean = np.maximum(self.bias[..., 0], df / (2 * rows))
        left = rows if units.kind == "rows" else self.influence.shape[-1] - 1
        return fdtrc(df, left, np.maximum(self.estimate[..., 0], 0) / mean)

    def p_positive(self) -> Floats:
        """Test that each difference is zero or less, by Student's t."""
        ratio = (self.bias - self.estimate) / np.sqrt(self.variance)
        return stdtr(self.influence.shape[-1] - 1, ratio)[..., 0]


def replicate(
    estimators: Sequence[Estimator], pools: Ints, measures: Sequence[str], weights: Floats
) -> Floats:
    """Return the coordinates of the estimators' systems, in order, under each weighting."""
    found = np.concatenate([one.informations(pools, weights, measures) for one in estimators], 1)
    return found[:, np.argsort(np.concatenate([one.systems for one in estimators]))]


def jackknife(estimators: Sequence[Estimator], pools: Ints, measures: Sequence[str]) -> Jackknife:
    """Return the jackknife of the coordinates, without its doubts."""
    return Jackknife.of(replicate(estimators, pools, measures, leave_one_out(pools)))


def with_doubts(estimators: Sequence[Estimator], pools: Ints, measures: Sequence[str]) -> Jackknife:
    """Return the jackknife, with the errors that leaving out one pool cannot show."""
    found = jackknife(estimators, pools, measures)
    # BROJA has a kink wherever an eigenvalue is 1, which only the bootstrap's longer steps cross.
    if "broja" in measures and estimators[0].sizes[3] > 1:
        weights = np.random.default_rng(0).standard_exponential((_RESAMPLES, pools.max() + 1))
        weights[0] = 1
        lesser = replicate(estimators, pools, measures, weights)[5]
        found.doubt_broja(lesser[:, 1:].mean(axis=-1, keepdims=True) - lesser[:, :1])
    # An information near its ceiling is a rule with few exceptions, and one more may lie unseen.
    near = (found.estimate[:3] / ceilings(estimators).clip(_TINY)).clip(0, 1)[..., 0].T
    surprise = near**4 * 2 * np.log(len(pools)) / len(pools)
    found.doubt[..., 1:] = -surprise * _EXCEPTIONS[:, None]
    found.doubt[3, :, 1:] *= (found.estimate[3] / found.estimate[:3, :, 0].T.clip(_TINY)).clip(0, 1)
    for one in estimators:
        if one.name == "categories":  # the jackknife misses part of the bias of a rare cell
            whole = [[2], [4 if one.levels[2] > 1 else 0]]  # a lone source has the whole table
            found.doubt[whole, one.systems, 0] = -one.rare_cells() / 2 / len(pools)
        # Only the user can say whether a stray row is an error, so the draws span both answers.
        for some in one.trimmed() if math.prod(one.levels) == 1 else ():
            without = some.informations(0 * pools, np.ones((1, 1)), measures)
            found.doubt[:, some.systems, :1] += without - found.estimate[:, some.systems]
    return found


def centred_draws(found: Jackknife, noise: Noise) -> Floats:
    """Return draws of the coordinates about their unbiased estimates, with their curvature."""
    draws, edges = found.errors(noise), found.combined(_EDGES)
    first, second, joint, markov, beyond, _ = draws
    lifts = np.array([first, second, joint - second, joint - first, beyond])
    lifts = edges.curvature(lifts, out=lifts)
    # M7's redundancy is nearly a multiple of I(X0; Y) I(X1; Y), and is curved as that product is.
    one, other, _, shared = np.maximum(found.estimate[:4], 1e-9).astype(draws.dtype)
    first += lifts[0]
    second += lifts[1]
    product = first * second + lifts[0] * other + lifts[1] * one
    markov += np.minimum(shared / (one * other), 4) * product
    joint += lifts[:4].sum(axis=0) / 2
    beyond += lifts[4]
    draws += (found.estimate - found.bias).astype(draws.dtype)
    return draws


def allow_for_kinks(draws: Floats, doubt: Floats, luck: Floats) -> Floats:
    """Change draws so that the atoms, kinks and all, get intervals that cover.

    The least of two uncertain numbers is biased when they are nearly equal, and no draw from a
    smooth posterior has them equal. So some draws are moved onto each nearby tie, by regression.
    """
    some, shares = doubt.any(axis=(0, 2)), np.vstack([luck[1], np.maximum(3 * luck[2:] - 2, 0)])
    draws[:, some] += doubt[:, some].astype(draws.dtype) @ shares
    count = draws.shape[-1]
    # The two ties take different draws, or the move onto one would spoil the move onto the other.
    for tie, weight, own in zip(TIES, TIE_WEIGHTS, (luck[0], 1 - luck[0]), strict=True):
        gap = (tie.astype(draws.dtype) @ draws.reshape(len(tie), -1)).reshape(draws.shape[1:])
        spread = gap - gap.mean(axis=-1, keepdims=True)
        slopes = np.vecdot(draws, spread) / (np.vecdot(spread, spread) + _TINY)
        above = (gap > 0).sum(axis=-1, keepdims=True, dtype=np.int32) / count
        gap *= own < (weight * _on_tie(np.minimum(above, 1 - above))).astype(own.dtype)
        for coordinate in np.flatnonzero(slopes.any(axis=1)):
            draws[coordinate] -= slopes[coordinate, :, None] * gap
    if draws[5].any():  # BROJA equals MMI in systems that are quite natural, and often on a tie
        draws[5] *= luck[0] > _on_tie(np.mean(draws[5] <= 0, axis=-1, keepdims=True))
    return draws


def _on_tie(beyond: Floats) -> Floats:
    """Return the weight of a tie, from the share of draws that lie beyond it: at most a half."""
    return beyond**2 / (beyond**2 + TIE_HALF_WEIGHT_SHARE**2) / 2


def calibrated_draws(found: Jackknife, noise: Noise) -> Floats:
    """Return the draws of the coordinates from which atoms are formed."""
    return allow_for_kinks(centred_draws(found, noise), found.doubt, noise.luck)


def calibrate_draws(draws: Floats, estimate: Floats, rng: np.random.Generator) -> Floats:
    """Do the same for any posterior's draws, which lie as far above the estimate as it does."""
    spread = draws - draws.mean(axis=-1, keepdims=True)
    bias = draws.mean(axis=-1, keepdims=True) - estimate
    found = Jackknife(estimate, bias, spread / np.sqrt(draws.shape[-1]), np.zeros((6, 1, 4)))
    found.doubt_broja(bias[5].copy())
    lifts = found.combined(_EDGES).per_parameter
    draws = estimate - bias + (1 + WIDENING) * spread
    draws[:2] += lifts[:2]
    draws[2] += lifts[:4].sum(axis=0) / 2
    return allow_for_kinks(draws, found.doubt, rng.random((5, draws.shape[-1])))


def ceilings(estimators: Sequence[Estimator]) -> Floats:
    """Return the most that the three informations can be, ``(3, system, 1)``: a log of levels."""
    found = np.empty((3, sum(len(one.systems) for one in estimators), 1))
    for one in estimators:
        first, second, target = np.where(one.sizes, np.inf, np.log(one.levels))[1:]
        found[:, one.systems] = np.minimum([first, second, first + second], target)[:, None, None]
    return found


def atoms_of(draws: Floats, measures: Sequence[str], most: Floats | None = None) -> Floats:
    """Return atoms ``(system, measure, atom, draw)``, from coordinates under their `ceilings`."""
    first, second, joint, markov, beyond, lesser = draws
    if most is not None and np.isfinite(most).any():
        first, second, joint = np.minimum(draws[:3], most := most.astype(draws.dtype))
        joint = np.minimum(joint, np.minimum(first.clip(0) + most[1], second.clip(0) + most[0]))
    found = Informations(first, second, joint, markov, lesser, joint - np.maximum(beyond, 0))
    return np.moveaxis(atoms.clean_atoms(found, measures), 1, -1)


def atom_p_values(
    found: Jackknife, one: Estimator, units: Units, inflation: float, measure: str
) -> Floats:
    """Return p-values ``(system, 5)``: for the four atoms, then for the joint information.

    An atom is zero on a union of simple hypotheses. It is shown to be positive only when all are
    rejected, so its p-value is the largest of theirs, as in an intersection-union test.
    """
    (parameters, apart), tested = one.parameters(), np.vstack([_EDGES, _JOINT])
    edges = found.combined(tested).p_values(tested @ parameters, units, inflation)
    edges *= 1 + apart  # where the data chose the larger of two models, they had two chances
    alone, given, beyond, joint = edges[:2], edges[2:4], edges[4], edges[5]
    lead, excess = found.combined(TIES + np.outer([0, 1], _BEYOND)).p_positive()
    unique, synergy = np.maximum(alone, given), given.max(axis=0)
    if measure == "idep":  # M9 must beat M7 or M8
        synergy = np.maximum(synergy, 2 * np.minimum(excess, beyond))
    else:  # MMI, which BROJA equals for a scalar target: a source is unique if it is the stronger
        unique = np.maximum(unique, [2 * lead, 2 - 2 * lead])
    return np.minimum(np.column_stack([alone.max(axis=0), *unique, synergy, joint]), 1)

"""Posterior draws for a Gaussian target, and the corrections that make their intervals cover.

The atoms have kinks and the informations behind them do not, so the work is done on the
informations. Their draws are an array ``(5, ..., draw)`` of "coordinates": I(X0; Y), I(X1; Y),
I(X0, X1; Y), the redundancy of M7, and the sum of BROJA's two unique informations. Draws come in
mirrored pairs until `unpair` shuffles them. docs/methods/decomposition.md derives each step.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import starmap
from numbers import Real
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from scipy.optimize import isotonic_regression

from pm_gaussdep._shared.errors import ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.limits import check_choice
from pm_gaussdep._shared.types import Floats, Ints, RandomSeed
from pm_gaussdep.decomposition import atoms, series
from pm_gaussdep.decomposition import factors as la
from pm_gaussdep.decomposition.atoms import TIES, Informations, Residuals, Sizes
from pm_gaussdep.decomposition.covariance import CovarianceLike, read_covariance, select
from pm_gaussdep.decomposition.estimators import GaussianEstimator
from pm_gaussdep.decomposition.factors import chunks, posterior_noise, sampling_noise

# No theory fixes the next seven constants. benchmarks/studies/pid_tuning.py searches for them, and
# pid_held_out.py reports coverage on other systems. Run both after changing any.

#: Units of second-order variance removed, of a surplus of two whose estimate is noisy.
SURPLUS_REMOVED = 1.5
#: Draws are widened by this share, and by up to as much again when they are skewed, because an
#: atom combines several noisy branches.
WIDENING = 0.1
#: The weights of the ties I(X0; Y) = I(X1; Y) and synergy = 0. More weight helps the atoms that
#: peak on a tie, and costs those that vanish on it.
TIE_WEIGHTS = (0.85, 0.5)
#: A tie has half of its greatest weight when this share of the draws lies beyond it.
TIE_HALF_WEIGHT_SHARE = 0.035
#: Multiples of the simulated repulsion of eigenvalues that undo the least and the most of it that
#: can be noise. Exactly tied eigenvalues need 1 / (√2 - 1) = 2.41.
REPULSION_MULTIPLES = (1.0, 3.0)
#: Margins on the range of BROJA's bias, so that neither end is in the tail of the draws.
BROJA_MARGINS = (0.8, 1.2)
#: BROJA's excess over MMI is widened by this share, for the error in that range.
BROJA_WIDENING = 0.4

#: The corrections are estimated from the draws, so at least this many are made.
LEAST_DRAWS = 500

_WILKS, _MARKOV, _UNIQUES = slice(0, 3), 3, 4
_SIMULATIONS = 128
#: Fewer draws than this, over a batch of scalar systems, are made without the compiled kernel.
_COMPILED_FROM = 100_000
#: Draws, or rows of series, that are held at one time.
CHUNK = 2**14
#: Systems of a scan whose effective rows are within this ratio share their random numbers.
_DOF_STEP = 1.03
#: What the coverage study spans: the widest block, the fewest rows, and the fewest for a column.
_WIDEST, _FEWEST, _PER_COLUMN = 10, 50, 5
#: The bias at a kink, as multiples of the one that draws show. On a tie it is 1 / (√2 - 1) = 2.41.
_KINK_RANGE = (-0.5, 3.0)

#: From a number of pairs to that many mirrored pairs of factors that add sampling noise.
type Noise = Callable[[int], Floats]


@dataclass(frozen=True)
class Options:
    """The checked options of a posterior, named as in `pid_posterior`."""

    measures: list[str]
    draws: int
    autocorrelation: str = "warn"
    calibrate: bool = True
    prior_cov: CovarianceLike | None = None
    prior_rows: float | None = None

    def __post_init__(self) -> None:
        check_choice("autocorrelation", self.autocorrelation, ("warn", "correct", "ignore"))
        weighted = isinstance(self.prior_rows, Real) and 0 < float(self.prior_rows) < np.inf
        if self.has_prior and self.calibrate:
            raise ModelError("Calibration would undo the prior. Leave out one or the other.")
        if self.has_prior and (self.prior_cov is None or not weighted):
            raise ModelError("A prior needs both prior_cov and a positive number prior_rows.")

    @property
    def has_prior(self) -> bool:
        """Whether any part of a prior was given."""
        return self.prior_cov is not None or self.prior_rows is not None


class Posterior(Protocol):
    """The posterior of each system of an `Estimator`, in nats. It holds none of the rows."""

    @property
    def effective_rows(self) -> float:
        """How many independent rows would tell as much, in the system that has fewest."""

    @property
    def ceiling(self) -> float:
        """The most information that any system can have."""

    def draws(self, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield each system's draws ``(measure, atom, draw)``. They may share random numbers."""

    def bias_bounds(self, draws: Floats, rng: np.random.Generator) -> Floats:
        """Return atoms ``(4, system, measure, atom)`` at the ends of two ranges of their bias.

        These are what a subject tells its population. ``draws`` are those of `draws`, stacked.
        """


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


def halves(paired: Floats) -> tuple[Floats, Floats]:
    """Return the odd and even parts of mirrored pairs along the last axis."""
    one, other = paired[..., 0::2], paired[..., 1::2]
    return (one - other) / 2, (one + other) / 2


def add_odd(paired: Floats, change: Floats) -> Floats:
    """Add to the odd part of mirrored pairs along the last axis."""
    return paired + np.stack([change, -change], axis=-1).reshape(paired.shape)


def coordinates(left: Residuals, width: int, broja: bool) -> Floats:
    """Return the five coordinates along a new first axis."""
    first, second, joint, markov, lesser, _ = atoms.informations(left, width, broja=broja)
    return np.stack([first, second, joint, markov, 2 * lesser + np.abs(first - second)])


def atoms_of_coordinates(draws: Floats, measures: Sequence[str], width: int) -> Floats:
    """Return atoms of shape ``(..., draw, measure, atom)``."""
    first, second, joint, markov, uniques = draws
    lesser = (uniques - np.abs(first - second)) / 2 * (width > 1)
    return atoms.clean_atoms(Informations(first, second, joint, markov, lesser), measures)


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
        left = atoms.residuals(la.matmul(factor[..., None, :, :], noise), sizes)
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
    biases, dof = atoms.plugin_biases(sizes, degrees.bias), min(degrees.bias[:2])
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
    kept = np.sqrt(1 - SURPLUS_REMOVED * strength * np.minimum(ratios, 0.5))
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
    left = atoms.residuals(factor, sizes)
    centre = coordinates(left.less(*biases), width, broja)
    remainder, resampled = markov_bias(factor, sizes, biases, noise)
    centre[_MARKOV] -= remainder
    # The variance of an information grows with it, so a distribution whose tails are right has
    # its mean above the unbiased estimate: by twice the bias that one correlation causes.
    one, other = (2 * biases[k] / (sizes[k] * width) for k in (0, 1))
    markov = 2 * (atoms.informations(left, width).markov - centre[_MARKOV]) / _correlations(sizes)
    lift = np.array([one, other, one + other, markov, 0])
    moved = draws + (centre + lift - draws.mean(axis=-1))[:, None]
    if broja and width > 1:
        return Centred(moved, broja_bias(left, biases, resampled), lift)
    return Centred(moved, lift=lift)


def markov_bias(
    factor: Floats, sizes: Sizes, biases: Sequence[float], noise: Noise
) -> tuple[float, Residuals]:
    """Return the bias left in the redundancy of M7, and the residuals of simulated samples.

    The bias found by simulating from the sample is itself biased, since the sample holds noise.
    Simulating again from each simulated sample measures that, and extrapolation removes it.
    """

    def markov(left: Residuals) -> Floats:
        return atoms.informations(left, sizes[2]).markov

    truth = markov(atoms.residuals(factor, sizes))
    errors, samples = [], []
    for pairs in chunks(_SIMULATIONS, sum(sizes)):
        once = la.matmul(factor, noise(pairs))
        left = atoms.residuals(once, sizes)
        samples.append(left.less(*biases))
        more = noise(2 * pairs)
        twice = [atoms.residuals(la.matmul(once, la.pack(more[side::2])), sizes) for side in (0, 1)]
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
    spectra = [isotonic_regression(values - k * repulsion).x for k in REPULSION_MULTIPLES]
    low, high = sorted(max(_uniques(disturbed(s)) - _uniques(s), 0.0) for s in spectra)
    return BROJA_MARGINS[0] * low, BROJA_MARGINS[1] * high


def widen(draws: Floats, share: float | Floats) -> Floats:
    """Widen draws about their mean, for the error of forming atoms from several noisy branches."""
    mean = draws.mean(axis=-1, keepdims=True)
    spread = draws - mean
    squares = spread[_WILKS] ** 2
    skew = np.mean(squares * spread[_WILKS], axis=-1) / (squares.mean(axis=-1) ** 1.5 + 1e-300)
    return mean + spread * (1 + share * (1 + np.clip(skew.max(axis=0), 0, 1))[..., None])


def on_tie(beyond: Floats) -> Floats:
    """Return the weight of a tie, from the share of draws that lie beyond it: at most a half."""
    return beyond**2 / (beyond**2 + TIE_HALF_WEIGHT_SHARE**2) / 2


def allow_for_kinks(centred: Centred, rng: np.random.Generator) -> Floats:
    """Return coordinates from which the atoms, kinks and all, get intervals that cover.

    The least of two uncertain numbers is biased when they are nearly equal, and no draw from a
    smooth posterior has them equal. So up to half of the draws are moved onto each nearby tie.
    """
    draws = widen(centred.draws, WIDENING)
    chance, fraction = rng.random((2, draws.shape[-1]))
    low, high = centred.broja_bias
    if high:
        # BROJA lies between MMI and Idep, and equals either in systems that are quite natural.
        first, second, joint, markov, uniques = draws
        over_mmi = uniques - np.abs(first - second)
        under_idep = first + second - 2 * np.maximum(markov, first + second - joint) - uniques
        as_mmi = chance < on_tie(np.mean(over_mmi <= high))
        as_idep = 1 - chance < on_tie(np.mean(under_idep <= -low)) / 2
        draws[_UNIQUES] += BROJA_WIDENING * (over_mmi - over_mmi.mean())
        draws[_UNIQUES] -= low + (high - low) * fraction
    move_onto_ties(draws, chance, TIE_WEIGHTS)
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


def calibrated_scalars(
    factors: Floats, dof: float, measures: Sequence[str], draws: int, rng: np.random.Generator
) -> Iterator[Floats]:
    """Yield `calibrated_atoms` and their sum as ``(system, measure, 5, draw)``, in runs of systems.

    The systems share their random numbers, and each array may be overwritten by the next.
    """
    made = max(draws, LEAST_DRAWS)
    if len(factors) * made <= _COMPILED_FROM:
        values = calibrated_atoms(
            factors, (1, 1, 1), Degrees.independent(dof), measures, draws, rng
        )
        yield atoms.with_joint(np.moveaxis(values, 1, -1), axis=2)
        return
    from pm_gaussdep.decomposition.scalars import scalar_atoms  # Numba is slow to import

    noise = np.concatenate([posterior_noise(3, dof, pairs, rng) for pairs in chunks(made, 3)])
    chance, order = rng.random((2, len(noise)))[0], rng.permutation(len(noise))
    luck = np.array([chance[order], 1 - chance[order]]) / np.array(TIE_WEIGHTS)[:, None]
    for run in scalar_atoms(factors, noise[order], luck, WIDENING, TIE_HALF_WEIGHT_SHARE, measures):
        yield run[..., :draws]


def calibrate_covariances(
    factors: Floats, centre: Floats, sizes: Sizes, measures: Sequence[str], rng: np.random.Generator
) -> Floats:
    """Return atoms ``(draw, measure, atom)`` from any posterior's factors, and its estimate's."""
    factors, size, broja = la.pack(factors), sum(sizes), "broja" in measures
    # Keep the draws' scatter about their mean, and move it to the estimate.
    whiten = np.tril(np.linalg.inv(la.cholesky(la.gram(factors).mean(axis=0))))
    scatter = la.matmul(whiten, factors)
    draws = coordinates(atoms.residuals(la.matmul(centre, scatter), sizes), sizes[2], broja)
    biases = draws.mean(axis=1) - coordinates(atoms.residuals(centre, sizes), sizes[2], False)

    def noise(pairs: int) -> Floats:
        one = scatter[rng.integers(len(scatter), size=pairs)]
        mirror = np.eye(size) / la.diagonal(one)[..., None] - np.tril(one, -1)
        return la.pack(np.stack([one, mirror], axis=1).reshape(-1, size, size))

    centred = recentre(draws, centre, sizes, biases[:3].tolist(), noise, broja=broja)
    draws = allow_for_kinks(centred, rng)
    return atoms_of_coordinates(draws, measures, sizes[2])


def warn_of_range(what: str, effective: float, rows: float, verified: str) -> None:
    """Warn that ``what``, with so many effective rows, lies outside the ``verified`` range."""
    warn(
        f"{what} with {int(effective)} {'rows' if effective == rows else 'effective rows'} are "
        f"outside the range in which the intervals were verified: {verified}. They may cover less "
        "often than they claim. Use more rows, or fewer columns or levels.",
        ReliabilityWarning,
    )


def across_kinks(estimate: Floats, draws: Floats) -> list[Floats]:
    """Return atoms less the least and the most bias that their kinks can cause."""
    shown = draws.mean(axis=-3) - estimate[..., 0, :, :]
    return [estimate[..., 0, :, :] - multiple * shown for multiple in _KINK_RANGE]


@dataclass(frozen=True)
class GaussianPosterior:
    """The `Posterior` of a `GaussianEstimator`: inverse-Wishart, and by default calibrated."""

    factors: Floats  #: ``(system, k, k)``
    sizes: Sizes
    dof: Floats  #: ``(system, 4)``: `Degrees`, for the spread and then for the three biases
    options: Options
    effective_rows: float
    ceiling: float = np.inf

    @classmethod
    def fit(
        cls,
        estimator: GaussianEstimator,
        options: Options,
        run: Callable[[Any, Any], Iterable[Floats]] = starmap,
    ) -> Self:
        """Allow for autocorrelation and for any prior. ``run`` maps a function over its tasks."""
        sample, sizes, factors = estimator.sample, estimator.sizes, estimator.factors
        dof = np.broadcast_to(float(sample.dof), (len(factors), 4))
        if options.autocorrelation == "warn":
            estimator.warn_of_order()
        elif options.autocorrelation == "correct":
            work = partial(_inflations, sample.values, estimator.strata, sizes, estimator.memory())
            parts = np.split(sample.members, range(1024, len(factors), 1024))
            dof = dof / np.concatenate(list(run(work, [(part,) for part in parts])))
            series.check_effective_rows(dof[:, 0].min(), sample.names(dof[:, 0].argmin()))
        rows, fewest = dof[:, 0].min() + 1, max(_FEWEST, _PER_COLUMN * sum(sizes))
        if options.calibrate and options.draws:
            if max(sizes) > _WIDEST or rows < fewest:
                verified = f"blocks of up to {_WIDEST} columns, from {fewest} rows"
                warn_of_range(
                    f"Blocks of {tuple(sizes)} columns", rows, len(sample.values), verified
                )
            sample.warn_of_tails()
        if options.prior_cov is not None and options.prior_rows:
            variance = len(sample.values) / sample.dof  # of the standardised columns, unbiased
            scatter = dof[:, :1, None] * variance * la.gram(factors)
            root = _read_prior(options.prior_cov, [k for own in estimator.blocks[:3] for k in own])
            scatter += options.prior_rows * la.gram(root / sample.scale[sample.members, None])
            factors, dof = la.cholesky(scatter), dof + options.prior_rows
        return cls(factors, sizes, dof, options, float(rows))

    def part(self, systems: slice) -> Self:
        """Return the posterior of some systems."""
        return replace(self, factors=self.factors[systems], dof=self.dof[systems])

    def degrees(self, system: int = 0) -> Degrees:
        """Return the degrees of freedom of one system."""
        return Degrees(self.dof[system, 0], tuple(self.dof[system, 1:]))

    def draws(self, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield each system's draws. Calibrated scalars all take the least degrees of freedom."""
        sizes, measures, draws = self.sizes, self.options.measures, self.options.draws
        if self.options.calibrate and max(sizes) == 1:
            for run in calibrated_scalars(self.factors, self.dof[:, 0].min(), measures, draws, rng):
                yield from run[:, :, :4]
            return
        for system, factor in enumerate(self.factors):
            if self.options.calibrate:
                values = calibrated_atoms(factor, sizes, self.degrees(system), measures, draws, rng)
            else:
                dof = self.dof[system, 0]
                found = conjugate(factor, sizes, dof, draws, rng, broja="broja" in measures)
                values = atoms_of_coordinates(unpair(found, draws, rng), measures, sizes[2])
            yield np.moveaxis(values, 0, -1)

    def bias_bounds(self, draws: Floats, rng: np.random.Generator) -> Floats:
        """Return the atoms at the ends of the range of BROJA's bias, and of the kinks'."""
        sizes, measures, parts = self.sizes, self.options.measures, []
        step = CHUNK // LEAST_DRAWS if max(sizes) == 1 else 1
        for start in range(0, len(self.factors), step):
            factor = self.factors[start : start + step] if step > 1 else self.factors[start]
            found, biases, lift = centred_posterior(
                factor, sizes, self.degrees(start), LEAST_DRAWS, rng, broja="broja" in measures
            )
            if step > 1:
                lift = 2 * (
                    found.mean(axis=-1) - coordinates(atoms.residuals(factor, sizes), 1, False)
                )
            bounds = []
            for bias in biases:
                moved = found - np.asarray(lift)[..., None]
                moved[_UNIQUES] -= bias
                both = (moved.mean(axis=-1, keepdims=True), moved)
                bounds += across_kinks(*(atoms_of_coordinates(k, measures, sizes[2]) for k in both))
            parts.append(np.reshape(bounds, (4, -1, len(measures), 4)))
        return np.concatenate(parts, axis=1)

    def summarise(self, ci_prob: float, seed: RandomSeed) -> Floats:
        """Return ``(system, measure, 5, 4)`` for a scan of scalar systems.

        For the atoms and their sum, these are the estimate, an interval's ends, and a p-value.
        """
        measures, draws, dof = self.options.measures, self.options.draws, self.dof[:, 0]
        found = np.empty((len(dof), len(measures), 5, 4))
        level = np.floor(np.log(dof) / np.log(_DOF_STEP))
        for rows in (level == value for value in np.unique(level)):
            own, least = la.pack(self.factors[rows]), dof[rows].min()
            found[rows, ..., 0] = atoms.with_joint(
                atoms.atoms_of_factor(own, self.sizes, measures, least)
            )
            if draws:
                runs = calibrated_scalars(own, least, measures, draws, np.random.default_rng(seed))
                found[rows, ..., 1:3] = np.concatenate(
                    [atoms.interval_ends(k, ci_prob) for k in runs]
                )
        for k, measure in enumerate(measures if draws else ()):
            p, q, r = la.gram(self.factors)[:, [0, 0, 1], [1, 2, 2]].T
            found[:, k, :, 3] = atoms.atom_p_values(p, q, r, dof, measure)
        return found


def _read_prior(cov: CovarianceLike, labels: list[Hashable]) -> Floats:
    """Return the factor of a covariance that has these labels, or else this order."""
    prior = read_covariance(cov)
    if prior.values.ndim != 2:
        raise ModelError(f"prior_cov must be one matrix, but has shape {prior.values.shape}.")
    if not hasattr(cov, "columns") and prior.labels == list(range(len(prior.values))):
        prior = read_covariance(prior.values, labels=labels)
    return select(prior, {"prior_cov": labels}).apply()


def _inflations(values: Floats, trials: Ints, sizes: Sizes, lags: int, members: Ints) -> Floats:
    """Return `series.inflation` as ``(system, 4)``, holding the rows of few systems at a time."""
    step = max(16 * CHUNK // len(values), 1)
    parts = (values.T[members[k : k + step]].mT for k in range(0, len(members), step))
    return np.vstack([np.column_stack(series.inflation(k, trials, sizes, lags)) for k in parts])

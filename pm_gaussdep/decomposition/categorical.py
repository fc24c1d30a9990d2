"""Posterior draws for a target of categories, and the corrections that make their intervals cover.

Sampling is costly and knows no tuned constant; calibration is cheap, and takes batches. Draws are
arrays ``(coordinate, ..., draw)`` that begin as those of `calibration` do, and end with the
entropy of the target. docs/methods/decomposition.md derives each step.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import digamma, exp1, fdtrc, ndtr

from pm_gaussdep._shared.errors import ReliabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.types import Flags, Floats, RandomSeed
from pm_gaussdep.decomposition import atoms, calibration, series
from pm_gaussdep.decomposition import factors as la
from pm_gaussdep.decomposition.atoms import Informations, Sizes
from pm_gaussdep.decomposition.calibration import CHUNK, LEAST_DRAWS, Options
from pm_gaussdep.decomposition.estimators import ClassEstimator, CountEstimator, count_cells
from pm_gaussdep.decomposition.factors import posterior_noise
from pm_gaussdep.decomposition.joint_table import entropy, table_informations
from pm_gaussdep.decomposition.mixtures import COARSE, FINE, Classes, fit_classes, log_shares_left

# The constants without an underscore are set as those of `calibration` are.

#: A class target: the share by which draws are widened, the weights of the two ties, and the
#: range of the true bias, as multiples of the one that the draws show.
CLASS_WIDENING = 0.25
CLASS_TIE_WEIGHTS = (0.85, 0.5)
CLASS_BIAS_RANGE = (0.6, 1.5)
#: The weight of a bound, such as an information of 0 or of the target's whole entropy.
CLASS_BOUND_WEIGHT = 0.2

#: All categories: the same, with the range for the bias of M7's redundancy.
TABLE_WIDENING = 0.2
TABLE_TIE_WEIGHTS = (0.85, 0.5)
TABLE_MARKOV_RANGE = (0.0, 3.0)
TABLE_BOUND_WEIGHT = 0.4
#: A table with four rows a cell or fewer is widened by this much more.
TABLE_SPARSE_WIDENING = 0.3
#: The most bias in what a table holds beyond M8, as a multiple of that simulated from M8.
TABLE_NULL_MARGIN = 1.3
#: The error that each cell seen once adds to an entropy, in nats, times the number of rows.
TABLE_SINGLES = 2.0

#: Numbers that are drawn at one time.
_CHUNK = 2**19
_ROUNDING = 1e-12
#: Draws this many standard deviations out are never moved onto a tie: they set an interval's end.
_SPARED = 1.0
#: Cycles of proportional fitting, and tables simulated from the fit.
_NULL_CYCLES, _NULL_TABLES = 10, 60
#: The bias of a class's informations, as multiples of the one that draws show.
_CLASS_RANGE = (0.85, 1.15)
#: The range for a table of categories, in standard deviations from the mean of its draws.
_TABLE_RANGE = (-1.3, 1.1)
#: What the coverage study spans: the most classes or levels, the widest source, the fewest rows.
_MOST_CLASSES, _WIDEST, _FEWEST = 8, 5, 50
#: Sources with fewer rows than this for each column fell short in that study.
_PER_COLUMN = 8
#: So did samples shorter than this in which a source left less than this share of the entropy.
_SHORT, _NEARLY_SEPARATE = 100, 0.2
#: So did MMI with fewer classes and rows than these, and two sources that were equally good.
_FEW_CLASSES, _LONG = 5, 500
#: Sources may be equally good, or say nothing, if they are within this many standard errors of it.
_APART = 3
#: Covariates matter when they explain this share of a class's indicator, beyond chance.
_EXPLAINED = 0.1
#: In that study, intervals fell short if a source predicted all the rows but this many.
_EXCEPTIONS = 5


class ClassDraws(NamedTuple):
    """Conjugate draws: four strengths, in the order of `log_shares_left`, and the entropy."""

    draws: Floats
    estimate: Floats  #: the plug-in coordinates, as one draw
    gaps: Floats  #: the number of free gaps between means behind each strength, as one draw
    most: Floats  #: the entropy of equal classes
    rank: Floats  #: of the space that the means span


def _strengths(left: Floats, whole: Floats, rank: int) -> Floats:
    """Return informations on a scale with no ceiling, on which their bias hardly varies.

    It resembles the Gaussian information of ``rank`` equal channels. The entropy comes last.
    """
    strengths = np.log1p(-2 / rank * whole * left) * rank / 2
    return np.concatenate([strengths, np.broadcast_to(whole, left[:1].shape)])


def _from_strengths(strengths: Floats, whole: Floats, rank: Floats) -> Floats:
    left = -np.expm1(2 / rank * np.maximum(strengths, 0)) * rank / (2 * whole)
    return np.minimum(strengths, 0) - whole * np.expm1(left)


def draw_classes(
    factor: Floats, sizes: Sizes, classes: Classes, draws: int, rng: np.random.Generator
) -> ClassDraws:
    """Draw under Jeffreys' prior. The members of a batch share their random numbers."""
    batch, width, count = factor.shape[:-2], sizes[0] + sizes[1], len(classes.counts)
    fit = fit_classes(factor.reshape(-1, *factor.shape[-2:]), classes)
    shares, rank = classes.counts / classes.counts.sum(), min(width, count - 1)
    estimate, rough = (
        _strengths(log_shares_left(*fit[:2], shares, sizes[0], points), entropy(shares, 1), rank)
        for points in (FINE, COARSE)
    )
    parts, step = [], 2 * max(_CHUNK // (2 * width * (width + count)), 1)
    for size in np.diff([*range(0, draws, step), draws]).tolist():
        noise = posterior_noise(width, classes.dof * classes.efficiency, (size + 1) // 2, rng)[
            :size
        ]
        normals = rng.standard_normal(((size + 1) // 2, 1, width, count - 1))
        normals = la.pack(np.hstack([normals, -normals]).reshape(-1, width, count - 1)[:size])
        drawn = rng.dirichlet(np.maximum(classes.counts * classes.efficiency, 0.5), size)
        members, found, spread = max(step // (8 * size), 1), [], la.matmul(noise, normals)
        for start in range(0, len(fit.root), members):
            root, gaps, error = (part[start : start + members, None] for part in fit)
            moved = la.matmul(la.matmul(root, spread), error.mT)
            moved += gaps
            found.append(log_shares_left(la.matmul(root, noise), moved, drawn, sizes[0], COARSE))
        parts.append(_strengths(np.concatenate(found, axis=1), entropy(drawn, 1), rank))
    # The error of the coarse integral is nearly the same for a draw as for the estimate.
    joined = np.concatenate(parts, axis=-1) + (estimate - rough)[..., None]
    free = np.reshape([sizes[0], sizes[1], width, width], (4, *[1] * len(batch), 1)) * (count - 1.0)
    joined, estimate = joined.reshape(5, *batch, draws), estimate.reshape(5, *batch, 1)
    return ClassDraws(joined, estimate, free, np.log([count]), np.array([rank]))


def class_informations(found: ClassDraws) -> Informations:
    """Return the informations of the draws as they are."""
    first, second, joint, under_m7 = _from_strengths(found.draws[:4], found.draws[4], found.rank)
    return Informations(first, second, joint, first + second - under_m7, 0)


def unbiased_classes(found: ClassDraws) -> Informations:
    """Return the estimate, as one draw, less its bias: how far the draws lie above it."""
    centre = 2 * found.estimate - found.draws.mean(axis=-1, keepdims=True)
    centre[4] = found.estimate[4]
    return class_informations(found._replace(draws=centre))


def calibrate_classes(found: ClassDraws, rng: np.random.Generator) -> Informations:
    """Return draws of the informations whose atoms have intervals that cover."""
    chance, fraction = rng.random((2, found.draws.shape[-1]))
    bias = found.draws.mean(axis=-1, keepdims=True) - found.estimate
    low, high = CLASS_BIAS_RANGE
    draws = found.draws - 2 * bias
    # As for a Gaussian target, tails that are right put the mean above the unbiased estimate.
    lift = 2 / found.gaps
    lift[2:] *= 2
    draws[:4] += bias[:4] * (lift + (1 - low - (high - low) * fraction) * (1 - 1 / found.gaps))
    whole = draws[4].clip(found.draws[4].min(axis=-1, keepdims=True))
    draws[3] = draws[0] + draws[1] - draws[3]
    draws = calibration.widen(draws, CLASS_WIDENING)
    calibration.move_onto_ties(draws, chance, CLASS_TIE_WEIGHTS, _SPARED)
    draws[3] = draws[0] + draws[1] - draws[3]
    first, second, joint, under_m7 = _from_strengths(draws[:4], whole, found.rank)
    bounded = _onto_bounds(
        np.array([first, second, joint]),
        whole,
        found.most,
        (1 - chance) / CLASS_BOUND_WEIGHT,
    )
    # Once a source says nothing, M7 says what the other does; it stays equal to M8 where it was.
    markov = first + second - under_m7 + (bounded[0] + bounded[1] - bounded[2])
    return Informations(bounded[0], bounded[1], bounded[2], markov - (first + second - joint), 0)


@dataclass(frozen=True)
class ClassPosterior:
    """The `Posterior` of a `ClassEstimator`."""

    factors: Floats  #: ``(system, k, k)``
    sizes: Sizes
    classes: Classes
    options: Options
    effective_rows: float
    ceiling: float

    @classmethod
    def fit(cls, estimator: ClassEstimator, options: Options, run: object = None) -> Self:
        """Allow for autocorrelation, and warn of all that the intervals rest on.

        All systems share one allowance, so there is no work for ``run`` to share out.
        """
        within, classes = estimator.within, estimator.classes
        if options.autocorrelation == "warn":
            estimator.warn_of_order()
        elif options.autocorrelation == "correct":
            factor = series.class_inflation(within.values, estimator.indicators, estimator.strata)
            series.check_effective_rows(within.dof / factor, within.names())
            classes = classes._replace(efficiency=1 / factor)
        within.warn_of_tails()
        rows, shares = len(within.values), classes.counts[1:] / len(within.values)
        explained = 1 - classes.scale**2 / (shares * (1 - shares))
        if explained.max() > _EXPLAINED + 5 * estimator.sample.basis.shape[1] / rows:
            warn(
                f"The covariates {join_labels(estimator.blocks[3])} predict the class. Their "
                "effect is taken out of the sources, but what they say of the class is not taken "
                "out of its entropy, so the result can overstate the conditional information.",
                ReliabilityWarning,
            )
        effective, ceiling = rows * classes.efficiency, np.log(len(classes.counts))
        found = cls(estimator.factors, estimator.sizes, classes, options, effective, ceiling)
        if options.calibrate:
            found._warn_if_unverified()
        return found

    def _warn_if_unverified(self) -> None:
        """Warn where coverage has not been shown, or fell short."""
        counts, rows, widths = self.classes.counts, self.effective_rows, tuple(self.sizes[:2])
        count, fewest = len(counts), max(_FEWEST, _PER_COLUMN * sum(widths))
        if count > _MOST_CLASSES or max(widths) > _WIDEST or rows < fewest:
            verified = f"up to {_MOST_CLASSES} classes and {_WIDEST} columns, from {fewest} rows"
            calibration.warn_of_range(
                f"{count} classes and {widths} columns", rows, counts.sum(), verified
            )
            return
        fit, shares = fit_classes(self.factors, self.classes), counts / counts.sum()
        left = np.exp(log_shares_left(fit.root, fit.gaps, shares, widths[0], COARSE)[:2])
        # The root of a likelihood ratio statistic has a standard error of about 1.
        weaker, stronger = np.sort(np.sqrt(2 * rows * entropy(shares, 1) * (1 - left).clip(0)), 0)
        tied = "mmi" in self.options.measures and any(
            (weaker > _APART) & (stronger - weaker < _APART)
        )
        if rows < _SHORT and left.min() < _NEARLY_SEPARATE:
            warn(
                f"One source nearly separates the classes: it leaves {left.min():.0%} of their "
                f"entropy. With fewer than {_SHORT} independent rows, the intervals may then cover "
                "less often than they claim. Use more rows.",
                ReliabilityWarning,
            )
        elif tied and count < _FEW_CLASSES and rows < _LONG:
            warn(
                "Two sources may be equally good, and MMI depends on which is the weaker. With "
                f"fewer than {_LONG} independent rows, its intervals for redundancy and synergy "
                "may then be too low. Use more rows, or measure='idep'.",
                ReliabilityWarning,
            )

    def part(self, systems: slice) -> Self:
        """Return the posterior of some systems."""
        return replace(self, factors=self.factors[systems])

    def _runs(self, step: int) -> list[Floats]:
        return np.split(self.factors, range(step, len(self.factors), step))

    def draws(self, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield each system's draws. Long runs are drawn together, and short ones calibrated."""
        draws = max(self.options.draws, LEAST_DRAWS)
        short = CHUNK // 2 // draws + 1
        for run in self._runs(16 * CHUNK // draws + 1):
            found = draw_classes(run, self.sizes, self.classes, draws, rng)
            for part in (slice(start, start + short) for start in range(0, len(run), short)):
                some = found._replace(draws=found.draws[:, part], estimate=found.estimate[:, part])
                own = (
                    calibrate_classes(some, rng)
                    if self.options.calibrate
                    else class_informations(some)
                )
                values = np.moveaxis(atoms.clean_atoms(own, self.options.measures), 1, -1)
                yield from calibration.unpair(values, self.options.draws, rng)

    def bias_bounds(self, draws: Floats, rng: np.random.Generator) -> Floats:
        """Return the atoms at the ends of the range of the informations' bias and the kinks'."""
        parts, measures = [], self.options.measures
        for run in self._runs(CHUNK // LEAST_DRAWS):
            found = draw_classes(run, self.sizes, self.classes, LEAST_DRAWS, rng)
            rise, bounds = found.draws.mean(axis=-1, keepdims=True) - found.estimate, []
            for multiple in _CLASS_RANGE:
                moved = found.draws.copy()
                moved[:4] -= (1 + multiple) * rise[:4]
                both = (found._replace(draws=k) for k in (moved.mean(-1, keepdims=True), moved))
                bounds += calibration.across_kinks(
                    *(atoms.clean_atoms(class_informations(k), measures) for k in both)
                )
            parts.append(bounds)
        return np.concatenate(parts, axis=1)

    def summarise(self, ci_prob: float, seed: RandomSeed) -> Floats:
        """Do as `GaussianPosterior.summarise`, for pairs of scalar sources."""
        measures, draws, parts = self.options.measures, max(self.options.draws, LEAST_DRAWS), []
        for run in self._runs(max(2 * CHUNK // draws, 1)):
            rng = np.random.default_rng(seed)
            drawn = draw_classes(run, self.sizes, self.classes, draws, rng)
            parts.append(found := np.empty((len(run), len(measures), 5, 4)))
            found[..., 0] = atoms.with_joint(
                atoms.clean_atoms(unbiased_classes(drawn), measures)[:, 0]
            )
            if not self.options.draws:
                continue
            values = np.moveaxis(atoms.clean_atoms(calibrate_classes(drawn, rng), measures), 1, -1)
            found[..., 1:3] = atoms.interval_ends(atoms.with_joint(values, axis=2), ci_prob)
            centred = drawn.draws - 2 * (drawn.draws.mean(axis=-1, keepdims=True) - drawn.estimate)
            dof = self.classes.dof * self.classes.efficiency
            for k, measure in enumerate(measures):
                found[:, k, :, 3] = class_p_values(la.gram(run), dof, centred, measure)
        return np.concatenate(parts)


def class_p_values(corr: Floats, dof: float, strengths: Floats, measure: str) -> Floats:
    """Do the same for a class target, from the correlations of two sources and the indicators.

    ``strengths`` holds draws of the four informations, which compare them where no test is exact.
    """
    order = [*range(2, corr.shape[-1]), 0, 1]
    root, gaps = la.cholesky(corr[:, order][:, :, order])[:, -2:, -2:], corr.shape[-1] - 2
    alone = np.square(root).sum(axis=-1).T  # Wilks' lambda of each source, then of both
    both = (root[:, 0, 0] * root[:, 1, 1]) ** 2 / (1 - corr[:, 0, 1] ** 2)

    def f_test(wilks: Floats, explained: int, left: float) -> Floats:
        return fdtrc(explained, left, np.maximum(1 / wilks - 1, 0) * left / explained)

    def exceeds(one: int, other: int) -> Floats:
        lead = strengths[one] - strengths[other]
        return np.minimum(2 * ndtr(-lead.mean(axis=-1) / (lead.std(axis=-1) + 1e-300)), 1)

    single, given = f_test(alone, gaps, dof), f_test(both / alone[::-1], gaps, dof - 1)
    unique, synergy = np.maximum(single, given), given.max(axis=0)
    if measure == "idep":
        synergy = np.maximum(synergy, exceeds(2, 3))
    else:
        unique = np.maximum(unique, [exceeds(0, 1), exceeds(1, 0)])
    joint = f_test(np.sqrt(both), 2 * gaps, 2 * (dof - 1))
    return np.column_stack([single.max(axis=0), *unique, synergy, joint])


class TableDraws(NamedTuple):
    """Draws of I(X0; Y), I(X1; Y), M8's information, M7's redundancy, I(X0, X1; Y) and H(Y)."""

    draws: Floats
    estimate: Floats  #: the plug-in coordinates, as one draw
    centre: Floats  #: the mean of the draws that keep the empty cells empty, as one draw
    #: The least and the most that the estimate lacks of H(Y | X0), H(Y | X1), H(Y | X0, X1) and
    #: H(Y), and the standard error that cells seen once add to each.
    lacking: Floats
    #: The mean and the standard deviation of the estimate of I(X0, X1; Y) less M8's, under M8.
    null: Floats
    rows: Floats
    cells: Floats
    most: Floats  #: the entropy of equal classes


def _table_coordinates(tables: Floats, tolerance: float | None) -> Floats:
    first, second, joint, markov, _, pairwise = table_informations(tables, tolerance)
    target = tables.sum(axis=(-3, -2))
    whole = entropy(target, 2) - entropy(target.sum(axis=-1), 1)
    return np.array([first, second, pairwise, markov, joint, whole])


def _entropy_lacking(counts: Floats) -> Floats:
    """Return the least and the most that a plug-in entropy lacks, and the cells seen once.

    Grassberger's (1988) correction leaves a known bias for a cell that expects few rows. The cells
    seen once expect at least an even share of what the empty cells hold, and at most what the
    cells seen twice allow.
    """
    seen = counts[counts > 0]
    once, twice = (seen == 1).sum(), (seen == 2).sum()
    wobble = (-1.0) ** seen / (seen * (seen + 1))
    known = seen @ (np.log(seen) - digamma(seen) - wobble)
    rarest = max(once, 0.5) / max(counts.size - len(seen), 0.1)
    commonest = max(2 * (twice + 1 + np.sqrt(twice + 1)) / max(once, 1), rarest)
    rates = np.minimum([commonest, rarest], 20)
    unseen = np.exp(rates) * exp1(rates) - (1 + np.expm1(-rates) / rates) / rates
    return np.array([*(known + once * np.maximum(unseen, 0)), once]) / seen.sum()


def _null_triple(
    counts: Floats, rows: int, tolerance: float | None, rng: np.random.Generator
) -> Floats:
    """Return the mean and the spread of what tables from the fitted M8 seem to hold beyond it."""
    fitted = np.ones(counts.shape)
    for axis in (1, 2, 3) * _NULL_CYCLES:
        fitted *= counts.sum(axis, keepdims=True) / (fitted.sum(axis, keepdims=True) + 1e-300)
    samples = rng.multinomial(rows, fitted.ravel() / fitted.sum(), _NULL_TABLES) / rows
    found = table_informations(samples.reshape(-1, *counts.shape), tolerance)
    return np.array(
        [[np.mean(found.joint - found.pairwise)], [np.std(found.joint - found.pairwise)]]
    )


def draw_tables(
    counts: Floats, efficiency: float, draws: int, rng: np.random.Generator
) -> TableDraws:
    """Draw tables by the Bayesian bootstrap. Every other one has a row in some empty cell."""
    rows, flat = counts.sum(), counts.ravel()
    tolerance = 1e-2 / rows  # far below any standard error
    seen, empty = np.flatnonzero(flat), np.flatnonzero(flat == 0)
    parts, step = [], 2 * max(_CHUNK // (2 * flat.size), 1)
    for size in np.diff([*range(0, draws, step), draws]).tolist():
        tables = np.zeros((size, flat.size))
        tables[:, seen] = rng.standard_gamma(flat[seen] * efficiency, (size, len(seen)))
        if len(empty):
            odd = np.arange(1, size, 2)
            tables[odd, rng.choice(empty, len(odd))] = rng.standard_exponential(len(odd))
        tables /= tables.sum(axis=1, keepdims=True)
        parts.append(_table_coordinates(tables.reshape(size, *counts.shape), tolerance))
    found = np.concatenate(parts, axis=1)
    margins = [counts.sum(axis=axes) for axes in ((2,), (1,), (), (1, 2))]
    lacking = np.array([_entropy_lacking(m) - _entropy_lacking(m.sum(axis=-1)) for m in margins]).T
    lacking[2] = np.sqrt(np.maximum(lacking[2], 0) / rows)
    lacking[:2] /= efficiency
    return TableDraws(
        found,
        _table_coordinates(counts / rows, tolerance)[:, None],
        found[:, :: 2 if len(empty) else 1].mean(axis=1, keepdims=True),
        lacking[..., None],
        _null_triple(counts, max(round(rows * efficiency), 1), tolerance, rng),
        np.array([rows * efficiency]),
        np.array([flat.size]),
        np.log([counts.shape[-1]]),
    )


def table_draw_informations(found: TableDraws) -> Informations:
    """Return the informations of the draws as they are."""
    first, second, pairwise, markov, joint, _ = found.draws
    return Informations(first, second, joint, markov, 0, pairwise)


def calibrate_tables(found: TableDraws, rng: np.random.Generator) -> Informations:
    """Return draws of the informations whose atoms have intervals that cover."""
    count = found.draws.shape[-1]
    chance, fraction, luck, mix = rng.random((4, count))
    least, most, error = found.lacking
    # Sparse tables are often at an end of the range: uniform, or with cells that cannot occur.
    lacks = least + (most - least) * np.clip(1.5 * fraction - 0.25, 0, 1)
    normals = rng.standard_normal((4, *[1] * (least.ndim - 2), count))
    one, other, both, whole = lacks + TABLE_SINGLES * error * normals
    # M8 and M7 have no such formula: they keep their ratios to the biases that the draws show.
    rise = found.centre - found.estimate
    falls = np.maximum(rise[:5] - rise[5], _ROUNDING)
    shown = both * np.maximum(1 - falls[2] / falls[4], 0)
    under_m8 = found.null[0] * TABLE_NULL_MARGIN
    paired = both - shown - (under_m8 - shown) * np.clip(1.5 * mix - 0.25, 0, 1)
    # M7's redundancy follows the target's entropy only as far as the sources tell the target.
    told = found.estimate[3] / (found.estimate[5] + _ROUNDING)
    share = np.clip((rise[3] - told * rise[5]) / (falls[0] + falls[1]), 0, 1)
    low, high = TABLE_MARKOV_RANGE
    markov = (one + other) * share * (share + (1 - share) * (low + (high - low) * luck))
    markov += (1 - told) * whole
    shifts = [whole - lack for lack in (one, other, paired, markov, both, 0)]
    draws = found.draws - rise + np.array(shifts)
    free = 1 - found.estimate[:5] / (found.estimate[5] + _ROUNDING)
    for coordinate, sources in ((0, 1), (1, 1), (2, 2), (4, 2)):
        draws[coordinate] += sources * free[coordinate] / found.rows
    sparseness = np.minimum(np.sqrt(4 * found.cells / found.rows), 1)
    draws = calibration.widen(draws, TABLE_WIDENING + TABLE_SPARSE_WIDENING * sparseness)
    calibration.move_onto_ties(draws, chance, TABLE_TIE_WEIGHTS, _SPARED)
    first, second, pairwise, markov, joint, whole = draws
    chance = (1 - chance) / TABLE_BOUND_WEIGHT
    flat = _is_on(joint - pairwise, chance)
    apart = _is_on(np.maximum(markov, first + second - pairwise), chance)
    joint = np.where(flat, np.minimum(joint, pairwise), joint)
    bounded = _onto_bounds(np.array([first, second, joint]), whole, found.most, chance)
    moved = bounded[0] + bounded[1] - first - second
    markov = markov + moved - (bounded[2] - joint) * flat
    pairwise = np.where(flat, bounded[2], pairwise)
    pairwise = np.where(apart, np.maximum(pairwise, bounded[0] + bounded[1]), pairwise)
    return Informations(bounded[0], bounded[1], bounded[2], markov * ~apart, 0, pairwise)


def _share_beyond(room: Floats) -> Floats:
    return (room <= _ROUNDING).sum(axis=-1, keepdims=True, dtype=np.int32) / room.shape[-1]


def _is_on(room: Floats, luck: Floats) -> Flags:
    """Choose draws to put on a bound, given how much room each leaves to it."""
    return luck < calibration.on_tie(_share_beyond(room))


def _onto_bounds(three: Floats, whole: Floats, most: Floats, luck: Floats) -> Floats:
    """Return I(X0; Y), I(X1; Y) and I(X0, X1; Y), between their floors and the entropy ``whole``.

    An atom can need several bounds at once, as the synergy of XOR needs all of them. So the same
    draws are put on every bound that the data allow.
    """
    ceiling = np.where(_is_on(most - whole, luck), most, whole.clip(0, most))
    scale = ceiling / np.maximum(whole, _ROUNDING)

    def place(value: Floats, room: Floats, floor: Floats) -> Floats:
        above, below = _share_beyond(whole - value), _share_beyond(room)
        free = np.minimum(np.maximum(value * scale, floor), ceiling)
        bound = np.where(above > below, ceiling, floor)
        return np.where(luck < calibration.on_tie(np.maximum(above, below)), bound, free)

    first, second = (place(value, value, np.zeros(1)) for value in three[:2])
    joint = place(three[2], three[2] - three[:2].max(axis=0), np.maximum(first, second))
    return np.array([first, second, joint])


@dataclass(frozen=True)
class CountPosterior:
    """The `Posterior` of a `CountEstimator`."""

    #: Each system's counts, and the independent rows that each of its rows amounts to.
    tables: list[tuple[Floats, float]]
    options: Options
    effective_rows: float
    ceiling: float

    @classmethod
    def fit(cls, estimator: CountEstimator, options: Options) -> Self:
        """Allow for autocorrelation: if asked to, or unasked if it is certain in lagged columns."""
        lagged = any(re.search(r"\[t-\d+\]$", str(label)) for label in estimator.labels[0])
        if options.autocorrelation == "warn" and not lagged:
            estimator.warn_of_order()
        tables, correct = [], options.autocorrelation == "correct"
        for system, codes in enumerate(estimator.codes):
            measured = correct or (lagged and options.autocorrelation == "warn")
            factor, certain = estimator.inflation(system) if measured else (1.0, False)
            tables.append((count_cells(codes), 1 / factor if correct or certain else 1.0))
            if options.calibrate:
                _warn_if_sparse(*tables[-1])
        rows = len(estimator.trials) * min(efficiency for _, efficiency in tables)
        return cls(tables, options, rows, np.log(estimator.codes[:, 3].max() + 1))

    def draws(self, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield each system's draws."""
        for counts, efficiency in self.tables:
            found = draw_tables(counts, efficiency, max(self.options.draws, LEAST_DRAWS), rng)
            own = (
                calibrate_tables(found, rng)
                if self.options.calibrate
                else table_draw_informations(found)
            )
            values = np.moveaxis(atoms.clean_atoms(own, self.options.measures), 0, -1)
            yield calibration.unpair(values, self.options.draws, rng)

    def bias_bounds(self, draws: Floats, rng: np.random.Generator) -> Floats:
        """Return the ends of one range about the mean of the calibrated draws, twice."""
        return np.array([draws.mean(axis=-1) + k * draws.std(axis=-1) for k in _TABLE_RANGE * 2])


def _warn_if_sparse(counts: Floats, efficiency: float) -> None:
    """Warn where the coverage of calibrated intervals has not been shown."""
    (strata, *levels), rows = counts.shape, counts.sum() * efficiency
    right = max(counts.sum(axis=other).max(axis=-1).sum() for other in (1, 2))
    if max(levels) > _MOST_CLASSES or rows < _FEWEST * strata:
        verified = f"up to {_MOST_CLASSES} levels, and at least {_FEWEST} rows in each stratum"
        calibration.warn_of_range(
            f"Tables of {' by '.join(map(str, levels))} levels", rows, counts.sum(), verified
        )
    elif (wrong := counts.sum() - right) * efficiency <= _EXCEPTIONS:
        warn(
            f"One source predicts the target in all but {wrong:.0f} of the rows. The small atoms "
            "rest on those few rows, and their intervals may be too low. Use more rows.",
            ReliabilityWarning,
        )

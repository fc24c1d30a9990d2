"""Posterior draws for a target of categories, and the corrections that make their intervals cover.

Sampling is costly and knows no tuned constant; calibration is cheap, and takes batches. Draws are
arrays ``(coordinate, ..., draw)`` that begin as those of `calibration` do, and end with the
entropy of the target. docs/methods/decomposition.md derives each step.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, exp1

from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.core import tuning
from pm_gaussdep.decomposition.core.atoms import Informations, Sizes
from pm_gaussdep.decomposition.core.calibration import move_onto_ties, on_tie, widen
from pm_gaussdep.decomposition.core.mixtures import (
    COARSE,
    FINE,
    Classes,
    fit_classes,
    log_shares_left,
)
from pm_gaussdep.decomposition.core.tables import entropy, table_informations
from pm_gaussdep.decomposition.core.wishart import posterior_noise

#: Numbers that are drawn at one time.
_CHUNK = 2**19
_ROUNDING = 1e-12
#: Draws this many standard deviations out are never moved onto a tie: they set an interval's end.
_SPARED = 1.0
#: Cycles of proportional fitting, and tables simulated from the fit.
_NULL_CYCLES, _NULL_TABLES = 10, 60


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
        noise = posterior_noise(width, classes.dof * classes.worth, (size + 1) // 2, rng)[:size]
        normals = rng.standard_normal(((size + 1) // 2, 1, width, count - 1))
        normals = la.pack(np.hstack([normals, -normals]).reshape(-1, width, count - 1)[:size])
        drawn = rng.dirichlet(np.maximum(classes.counts * classes.worth, 0.5), size)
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
    low, high = tuning.CLASS_BIAS_RANGE
    draws = found.draws - 2 * bias
    # As for a Gaussian target, tails that are right put the mean above the unbiased estimate.
    lift = 2 / found.gaps
    lift[2:] *= 2
    draws[:4] += bias[:4] * (lift + (1 - low - (high - low) * fraction) * (1 - 1 / found.gaps))
    whole = draws[4].clip(found.draws[4].min(axis=-1, keepdims=True))
    draws[3] = draws[0] + draws[1] - draws[3]
    draws = widen(draws, tuning.CLASS_WIDENING)
    move_onto_ties(draws, chance, tuning.CLASS_TIE_WEIGHTS, _SPARED)
    draws[3] = draws[0] + draws[1] - draws[3]
    first, second, joint, under_m7 = _from_strengths(draws[:4], whole, found.rank)
    bounded = _onto_bounds(
        np.array([first, second, joint]),
        whole,
        found.most,
        (1 - chance) / tuning.CLASS_BOUND_WEIGHT,
    )
    # Once a source says nothing, M7 says what the other does; it stays equal to M8 where it was.
    markov = first + second - under_m7 + (bounded[0] + bounded[1] - bounded[2])
    return Informations(bounded[0], bounded[1], bounded[2], markov - (first + second - joint), 0)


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


def draw_tables(counts: Floats, worth: float, draws: int, rng: np.random.Generator) -> TableDraws:
    """Draw tables by the Bayesian bootstrap. Every other one has a row in some empty cell."""
    rows, flat = counts.sum(), counts.ravel()
    tolerance = 1e-2 / rows  # far below any standard error
    seen, empty = np.flatnonzero(flat), np.flatnonzero(flat == 0)
    parts, step = [], 2 * max(_CHUNK // (2 * flat.size), 1)
    for size in np.diff([*range(0, draws, step), draws]).tolist():
        tables = np.zeros((size, flat.size))
        tables[:, seen] = rng.standard_gamma(flat[seen] * worth, (size, len(seen)))
        if len(empty):
            odd = np.arange(1, size, 2)
            tables[odd, rng.choice(empty, len(odd))] = rng.standard_exponential(len(odd))
        tables /= tables.sum(axis=1, keepdims=True)
        parts.append(_table_coordinates(tables.reshape(size, *counts.shape), tolerance))
    found = np.concatenate(parts, axis=1)
    margins = [counts.sum(axis=axes) for axes in ((2,), (1,), (), (1, 2))]
    lacking = np.array([_entropy_lacking(m) - _entropy_lacking(m.sum(axis=-1)) for m in margins]).T
    lacking[2] = np.sqrt(np.maximum(lacking[2], 0) / rows)
    lacking[:2] /= worth
    return TableDraws(
        found,
        _table_coordinates(counts / rows, tolerance)[:, None],
        found[:, :: 2 if len(empty) else 1].mean(axis=1, keepdims=True),
        lacking[..., None],
        _null_triple(counts, max(round(rows * worth), 1), tolerance, rng),
        np.array([rows * worth]),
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
    one, other, both, whole = lacks + tuning.TABLE_SINGLES * error * normals
    # M8 and M7 have no such formula: they keep their ratios to the biases that the draws show.
    rise = found.centre - found.estimate
    falls = np.maximum(rise[:5] - rise[5], _ROUNDING)
    shown = both * np.maximum(1 - falls[2] / falls[4], 0)
    under_m8 = found.null[0] * tuning.TABLE_NULL_MARGIN
    paired = both - shown - (under_m8 - shown) * np.clip(1.5 * mix - 0.25, 0, 1)
    # M7's redundancy follows the target's entropy only as far as the sources tell the target.
    told = found.estimate[3] / (found.estimate[5] + _ROUNDING)
    share = np.clip((rise[3] - told * rise[5]) / (falls[0] + falls[1]), 0, 1)
    low, high = tuning.TABLE_MARKOV_RANGE
    markov = (one + other) * share * (share + (1 - share) * (low + (high - low) * luck))
    markov += (1 - told) * whole
    shifts = [whole - lack for lack in (one, other, paired, markov, both, 0)]
    draws = found.draws - rise + np.array(shifts)
    free = 1 - found.estimate[:5] / (found.estimate[5] + _ROUNDING)
    for coordinate, sources in ((0, 1), (1, 1), (2, 2), (4, 2)):
        draws[coordinate] += sources * free[coordinate] / found.rows
    sparseness = np.minimum(np.sqrt(4 * found.cells / found.rows), 1)
    draws = widen(draws, tuning.TABLE_WIDENING + tuning.TABLE_SPARSE_WIDENING * sparseness)
    move_onto_ties(draws, chance, tuning.TABLE_TIE_WEIGHTS, _SPARED)
    first, second, pairwise, markov, joint, whole = draws
    chance = (1 - chance) / tuning.TABLE_BOUND_WEIGHT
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
    return luck < on_tie(_share_beyond(room))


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
        return np.where(luck < on_tie(np.maximum(above, below)), bound, free)

    first, second = (place(value, value, np.zeros(1)) for value in three[:2])
    joint = place(three[2], three[2] - three[:2].max(axis=0), np.maximum(first, second))
    return np.array([first, second, joint])

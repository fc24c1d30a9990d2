"""Finding curved dependence: along which measurements, and with how many terms of a spline.

A column along which the others bend is put on a grid of fine bins, which index cells as a category
does. The cells are not free: they follow a `Curve`, of which straight dependence is a special case.
That shows tuning curves and products. A curve is taken only where it clearly raises the log score,
and then has the number of terms with the best penalised score (Akaike, 1974).

Curves along covariates are found in the same way, and are then taken out by `straighten`.
"""

from functools import reduce
from itertools import combinations

import numpy as np
from scipy.linalg import khatri_rao
from scipy.special import chdtri

from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep._shared.units import Units
from pm_gaussdep.decomposition import factors as la
from pm_gaussdep.decomposition.cells import (
    CHUNK,
    Curve,
    Fit,
    cell_sums,
    distinct,
    fine_bins,
    splines,
    volume_shortfall,
    without_strays,
)

#: The numbers of terms that are tried, for one column and for each of two.
_TERMS = {1: (3, 4, 6, 9, 14, 24), 2: (3, 4, 6, 8)}
#: A term has at least this many rows on average, and twice as many if there are measurements.
_ROWS_PER_TERM = 2
#: The chance that any curve is found in a batch whose dependence is all straight.
_FALSE_CURVE = 0.002
#: A term along a covariate takes a degree of freedom that no estimator counts, so it needs more.
_ROWS_PER_TAKEN = 10
#: No row's spread is taken to be under this share of the mean spread.
_LEAST_SPREAD = 0.2
#: A variance that is mere rounding, in standard units.
_ROUNDING = 1e-9


def find_curves(
    values: Floats,
    members: Ints,
    cells: Ints,
    which: Ints,
    given: int,
    allowed: list[int],
    inflation: Floats,
) -> Ints:
    """Return the terms ``(system, k)`` of each measurement's spline, or 0 where it has none.

    The first four arguments are those of `cell_sums`, and the first ``given`` measurements are
    covariates. ``allowed`` lists the positions that may have a spline, and ``inflation`` says for
    each system how far dependent rows and ties raise a chi-square.
    """
    found, best = np.zeros(members.shape, dtype=np.int64), np.zeros(len(members))
    count, rows, width = int(cells.max()) + 1, values.shape[1], members.shape[1]
    most, active = rows / _ROWS_PER_TERM / (1 + (width > 1)) / count, np.arange(len(members))
    chance = _FALSE_CURVE / max(len(members) * len(allowed) * len(_TERMS[1]), 1)
    for size, options in _TERMS.items():
        choices, bins = np.array([*combinations(allowed, size)]), Curve.bins(rows, size)
        tried = [terms for terms in options if terms**size <= most and 2 * terms <= bins]
        if not (len(choices) and tried) or count * bins**size > Limit.CATEGORY_CELLS.size:
            break
        # Each choice of columns becomes a system, with those columns next to the covariates.
        orders = [[*dict.fromkeys([*range(given), *own, *range(width)])] for own in choices]
        step = 4 * CHUNK // len(choices) // (rows + count * bins**size * width**2) + 1
        for own in (active[at : at + step] for at in range(0, len(active), step)):
            columns, kept = values, members[own]
            if count == 1:  # a few wild values would pass for a spread that grows in the tails
                columns, kept = without_strays(columns, kept)
            each, arranged = np.repeat(own, len(choices)), kept[:, orders].reshape(-1, width)
            chosen, scale = np.arange(given, given + size), inflation[each]
            sums = cell_sums(columns, arranged, cells, which[each], count)
            straight = _given_covariates(sums[..., None], None, given, size, scale)
            noise = _noise_of_scores(Fit.of(sums[..., None]).shared[:, 0, 0], chosen)
            keys, key = distinct(np.column_stack([which[each], arranged[:, chosen]]))
            codes = cells[keys[:, 0]]
            for column in keys.T[1:]:
                codes = codes * bins + fine_bins(columns[column], bins)
            rest = np.delete(arranged, chosen, axis=1)
            sums = cell_sums(columns, rest, codes, key, count * bins**size)[..., None]
            curves = [Curve.of((count, *[bins] * size), (0, *[terms] * size)) for terms in tried]
            scores = [_given_covariates(sums, curve, given, 0, scale) for curve in curves]
            ratio, added = np.stack(scores, axis=-1) - straight[..., None]
            clear = ratio > chdtri(np.maximum(added, 1), chance) * noise[:, None]
            penalised = ((ratio / 2 - added) * clear).reshape(len(own), -1)
            won = penalised.max(axis=1) > best[own]
            choice, terms = np.divmod(penalised.argmax(axis=1)[won], len(tried))
            best[own[won]], found[own[won]] = penalised.max(axis=1)[won], 0
            found[own[won, None], choices[choice]] = np.take(tried, terms)[:, None]
        active = active[best[active] > 0]  # two columns get a spline only where one has helped
    return found


def _noise_of_scores(cov: Floats, chosen: Ints) -> Floats:
    """Return the factor by which the errors of normal scores raise the chi-square of a curve.

    A column's error is mostly a parabola in its score, times its sample skewness. That passes for
    curved dependence where little else is left, as in a sum that has hardly any noise.
    """
    scale = np.sqrt(la.diagonal(cov))
    corr = cov / scale[..., None] / scale[:, None]
    along = corr[..., chosen] ** 2
    return (2 + (along * (np.linalg.inv(corr) * corr**3 @ along)).sum(axis=1).max(axis=1)) / 3


def _given_covariates(
    sums: Floats, curve: Curve | None, given: int, chosen: int, inflation: Floats
) -> Floats:
    """Return `_score`, without what the covariates owe to the cells and the next measurements.

    A covariate that is far from normal, such as a dose, would otherwise call for a curve itself.
    """
    found = _score(sums, curve, inflation)
    if given:
        both, alone = slice(1 + given + chosen), np.r_[0, 1 + given : 1 + given + chosen]
        found -= _score(sums[both, both], curve, inflation)
        found += _score(sums[np.ix_(alone, alone)], curve, inflation)
    return found


def _score(sums: Floats, curve: Curve | None, inflation: Floats) -> Floats:
    """Return the ratio of likelihoods by which a model beats independence, and its parameters.

    ``sums`` are those of `Fit.of`, of standardised measurements. The ratio is a chi-square if the
    parameters are all zero.
    """
    counts, width = sums[0, 0], len(sums) - 1
    rows, (ratio, parameters) = counts[0].sum(), np.zeros((2, len(counts)))
    if curve:
        ratio = 2 * (counts * np.log(curve.ratios(counts))).sum(axis=(1, 2))
        parameters = curve.parameters(counts)
    if width:
        fit = Fit.of(sums, curve)
        (box, added), dof = np.squeeze(fit.box_test(), axis=-1), fit.dof[:, 0, 0]
        apart, own = box / inflation > 2 * added, (rows - 1 - dof + (width - 1) / 2) * width
        volume = la.log_volume(la.cholesky(fit.shared))[:, 0, 0] - volume_shortfall(width, dof)
        ratio += own - (dof + rows) * volume + box * apart
        parameters += own + added * apart
    return np.array([ratio / inflation, parameters])


def straighten(values: Floats, codes: Ints, members: Ints, given: int) -> tuple[Floats, Ints, Ints]:
    """Give a new column to each measurement that bends along the ``given`` first members.

    The estimators take covariates to act in straight lines, so a curve that two columns share would
    pass for dependence. Given the covariates, no information changes when a column is moved and
    scaled by any function of them. So a column that bends is replaced by its scaled residual.

    The arrays are those of a `Sample`, in which a measurement's ``codes`` are all 0.
    Return those columns, the old column behind each of the old and the new, and the new members.
    """
    found, origin, members = [values[:0]], np.arange(len(values)), members.copy()
    (keys, which), measured = distinct(members[:, :given]), values.any(axis=1) & ~codes.any(axis=1)
    for number, key in enumerate(keys):
        own = members[which == number, given:]
        used = np.unique(own[measured[own]])
        strata, covariates = Units(distinct(codes[key].T)[1], "groups"), values[key[measured[key]]]
        bent, left, basis = residuals(values[used], strata, covariates, len(keys))
        sizes = np.abs(left[bent])
        spread = 1 + sizes @ basis @ basis.T / sizes.mean(axis=1, keepdims=True)
        place = np.arange(len(values))
        place[used[bent]] = len(origin) + np.arange(bent.sum())
        members[which == number, given:], origin = place[own], np.r_[origin, used[bent]]
        found.append(left[bent] / spread.clip(_LEAST_SPREAD))
    return np.vstack(found), origin, members


def residuals(
    values: Floats, strata: Units, covariates: Floats, calls: int
) -> tuple[Flags, Floats, Floats]:
    """Return which columns clearly bend along the covariates, all residuals, and their basis.

    The regression grows by a spline of each covariate in turn, and then by products of two
    splines, for as long as one clearly helps. So many ``calls`` share the chance of a false curve.
    """
    basis = linear = _new_directions(covariates.T, strata, covariates.T[:, :0])
    left, bent, count = strata.centred(values.T).T, np.zeros(len(values), bool), len(covariates)
    left, rows = left - left @ basis @ basis.T, len(basis) - strata.count + 1
    for step in range(count * (count + 1) // 2 * bool(len(values))):
        along = covariates[[step]] if step < count else _likeliest_pair(left, covariates)
        options, best, gain = _TERMS[len(along)], basis[:, :0], 0.0
        chance = _FALSE_CURVE / (calls * len(values) * count ** len(along) * len(options))
        room = rows / _ROWS_PER_TAKEN - basis.shape[1] + linear.shape[1]
        for terms in (k for k in options if k ** len(along) <= room):
            spline = reduce(khatri_rao, (splines(scores, terms).T for scores in along))
            new = _new_directions(spline.T, strata, basis)
            share = np.square(left @ new).sum(axis=1) / (np.vecdot(left, left) + _ROUNDING * rows)
            ratio = -(rows - basis.shape[1] - (added := new.shape[1])) * np.log1p(-share)
            clear = ratio > chdtri(max(added, 1), chance)
            if (score := (ratio - 2 * added) @ clear) > gain:
                best, gain, bent = new, score, bent | clear
        if step >= count and not gain:
            break
        basis, left = np.hstack([basis, best]), left - left @ best @ best.T
    return bent, left, basis


def _likeliest_pair(left: Floats, covariates: Floats) -> Floats:
    """Return the two covariates whose product goes most with what is ``left`` of some column."""
    moments = np.array(
        [(own * covariates) @ covariates.T / (own.std() + _ROUNDING) for own in left]
    )
    one, other = np.triu_indices(len(covariates), 1)
    at = np.abs(moments[:, one, other]).max(axis=0).argmax()
    return covariates[[one[at], other[at]]]


def _new_directions(columns: Floats, strata: Units, basis: Floats) -> Floats:
    """Return an orthonormal basis of what ``(row, k)`` adds to the strata and to ``basis``."""
    columns = strata.centred(columns)
    columns -= basis @ (basis.T @ columns)
    sizes, axes = np.linalg.eigh(columns.T @ columns)
    kept = sizes > _ROUNDING * len(columns)
    return columns @ (axes[:, kept] / np.sqrt(sizes[kept]))

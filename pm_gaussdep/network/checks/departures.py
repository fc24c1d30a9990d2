"""Tests of the noise that is left: in one node, pooled over the nodes, and for a shared factor."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtr, chdtrc, fdtr, fdtrc, ndtr

from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.network.checks.residuals import (
    Coupling,
    Misfit,
    Problem,
    Regression,
    RowSets,
    adjust,
)

#: Below these degrees of freedom the approximations for a variance, and for a shape, are poor.
_FEWEST_FOR_VARIANCE, _FEWEST_FOR_SHAPE = 4, 20
#: Counts vary at least about as much as Poisson's; a rounded measurement may vary far less.
_LEAST_DISPERSION = 0.5
#: Floats much larger than this are whole numbers whatever they measure.
_LARGEST_COUNT = 1e15


def wrong_parameters(fit: Regression, node: int, nodes: int) -> Misfit:
    """Test that a response is standard normal as it stands, with nothing left for its parents."""
    explained, count = max(fit.total - fit.squares, 0.0), fit.basis.shape[1]
    p_values = (
        chdtrc(count, explained) if count else 1.0,
        chdtrc(fit.scored.sum(), fit.total),  # a fitted sigma divides by all the rows
        chdtr(fit.freedom, fit.squares),
    )
    ratio = fit.total / (fit.freedom + count)
    strength = explained + fit.freedom * (ratio - 1 - np.log(ratio))
    return Misfit("parameters", node, -1, ratio**0.5, adjust(min(p_values), 3 * nodes), strength)


def uneven_noise(fit: Regression, sets: RowSets, node: int, nodes: int) -> Iterator[Misfit]:
    """Compare each set's variance with the rest's, and then test the tails within the sets."""
    members, residual = sets.members, fit.residual
    room = np.where(fit.scored, 1 - fit.leverage - (fit.basis**2).sum(axis=1), 0.0)
    usable = room > 1e-6
    standard = residual / np.sqrt(np.where(usable, room, 1.0))
    standard *= np.sqrt(fit.freedom / fit.squares)
    counts = (members @ fit.scored).clip(1)
    own, freedom = members @ residual**2, members @ room
    inner = own - (members @ residual) ** 2 / counts
    others = fit.freedom - freedom
    freedom = freedom - fit.additions(members, members).left / counts
    tested = np.flatnonzero(np.minimum(freedom, others) >= _FEWEST_FOR_VARIANCE)
    rest = (fit.squares - own[tested]).clip(1e-300) / others[tested]
    ratios = inner[tested].clip(1e-300) / freedom[tested] / rest
    for number in tested[freedom[tested] >= _FEWEST_FOR_SHAPE]:
        rows = sets.rows(number)
        standard[rows] /= np.sqrt(np.mean(standard[rows][usable[rows]] ** 2)) or 1.0
    squares = standard[usable] ** 2
    kurtosis = np.mean(squares**2) / np.mean(squares) ** 2
    if len(tested):
        # Box's correction: heavy tails make a variance as noisy as one from fewer rows.
        degrees = np.array([freedom[tested], others[tested]]) * 2 / (max(kurtosis, 3) - 1)
        p_values = 2 * np.minimum(fdtr(*degrees, ratios), fdtrc(*degrees, ratios))
        strengths = np.log(ratios) ** 2 / (2 / degrees).sum(axis=0)
        at = np.lexsort((-strengths, p_values))[0]
        p_value = adjust(p_values[at], nodes * len(tested))
        yield Misfit("unequal noise", node, tested[at], ratios[at] ** 0.5, p_value, strengths[at])
    if fit.freedom >= _FEWEST_FOR_SHAPE:
        score = _kurtosis_score(kurtosis, len(squares))
        yield Misfit("heavy tails", node, -1, kurtosis - 3, adjust(ndtr(-score), nodes), score**2)


def _kurtosis_score(kurtosis: float, n: float) -> float:
    """Return a sample kurtosis as a standard normal, by Anscombe and Glynn's formula."""
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    excess = max(kurtosis - 3 * (n - 1) / (n + 1), 0.0) / np.sqrt(variance)
    skew = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skew *= np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / skew * (2 / skew + np.sqrt(1 + 4 / skew**2))
    root = np.cbrt((1 - 2 / a) / (1 + excess * np.sqrt(2 / (a - 4))))
    return float((1 - 2 / (9 * a) - root) / np.sqrt(2 / (9 * a)))


def autocorrelation(fit: Regression, node: int, nodes: int) -> Iterator[Misfit]:
    """Test the correlation of successive rows, less what the regression alone puts there."""
    pairs, rows = int((fit.scored[1:] & fit.scored[:-1]).sum()), fit.scored.sum()
    if min(pairs, fit.freedom) >= _FEWEST_FOR_SHAPE:
        product = float(fit.residual[1:] @ fit.residual[:-1]) / fit.squares * fit.freedom
        product += (fit.basis[1:] * fit.basis[:-1]).sum()
        if product < 0:  # the intercepts' share depends on the order of the rows; allow the most
            product = min(product + fit.leverage.sum(), 0.0)
        score, size = product / np.sqrt(pairs), product / pairs * rows / fit.freedom
        p_value = adjust(2 * ndtr(-abs(score)), nodes)
        yield Misfit("autocorrelation", node, -1, np.clip(size, -1, 1), p_value, score**2)


def is_sorted(values: Floats, free: Flags, sets: RowSets) -> bool:
    """Tell whether a measurement puts the rows of each set in order, so that they are no series."""
    signature = np.sqrt(np.arange(sets.members.shape[0]) + np.pi) @ sets.members
    together = (np.diff(signature) == 0)[:, None] & free[1:] & free[:-1]
    steps = np.where(together, np.diff(values, axis=0), 0.0)
    rises, falls = (steps > 0).sum(axis=0), (steps < 0).sum(axis=0)
    return bool(((rises * falls == 0) & (rises + falls >= _FEWEST_FOR_SHAPE)).any())


def raw_counts(column: Floats, node: int) -> Iterator[Misfit]:
    """Report a node whose free values are counts. The size is their skewness."""
    whole = len(column) >= _FEWEST_FOR_SHAPE and column.min() >= 0 and not (column % 1).any()
    whole = whole and column.max() < _LARGEST_COUNT
    if whole and np.ptp(column) > 1 and column.var() > _LEAST_DISPERSION * column.mean():
        skew = np.mean((column - column.mean()) ** 3) / column.std() ** 3
        yield Misfit("raw counts", node, -1, skew, 0.0, np.inf)


#: A joint test takes the cube of its size, so it is left out beyond these many conditions, or
#: these many regressors × nodes.
_MOST_CONDITIONS, _MOST_SCORES = 300, 1500
_ROUNDING = 1e-9


def pool_regressions(
    problem: Problem, fits: dict[int, Regression], residuals: Floats
) -> Iterator[Misfit]:
    """Add up two F tests over nodes that are independent regressions.

    One is of all conditions. The other is Hausman's, that a parent's own noise, in ``residuals``
    (node, row), acts on a child as the rest of its variation does.
    """
    sets, parents = problem.sets, problem.parents[: len(residuals)]
    conditions = sets.members[: sets.conditions * (sets.conditions <= _MOST_CONDITIONS)]
    for tables in ((conditions for _ in fits), (residuals[parents[:, node]] for node in fits)):
        pairs = zip(fits.values(), tables, strict=True)
        squares, counts = np.transpose([f.joint_test(t) if t.size else (0, 0) for f, t in pairs])
        if counts.any():
            worst = list(fits)[np.argmax((squares - counts) / np.sqrt(counts.clip(1)))]
            yield _misfit(worst, squares.sum(), counts.sum())


def pool_innovations(problem: Problem, coupling: Coupling, scores: Floats) -> Iterator[Misfit]:
    """Test all innovations together against the inputs, and then against the conditions.

    This finds a reagent that moves the nodes as a hidden cause does, which no one edge shows.
    """
    size, scored = problem.responses.shape[1], ~np.isnan(problem.responses)
    rows, sets = scored.any(axis=1), problem.sets
    scores = scores[rows]
    scores /= np.sqrt(max(1.0, (scores**2).sum() / scored.sum()))  # a wrong sigma is another fault
    groups, pattern = problem.groups[rows], coupling.pattern[rows]
    conditions = sets.members[: sets.conditions * (sets.conditions * size <= _MOST_SCORES)]
    for table in (problem.values[rows, size:], conditions.toarray().T[rows]):
        if not 0 < (width := table.shape[1] * size) <= _MOST_SCORES:
            continue
        raw = np.linalg.norm(table, axis=0).clip(1e-150)
        means = np.array(
            [np.bincount(groups, own) / np.bincount(groups).clip(1) for own in table.T]
        )
        table = (table - means.T[groups]) / raw
        table *= np.linalg.norm(table, axis=0) > _ROUNDING
        table /= np.linalg.norm(table, axis=0).clip(_ROUNDING)
        order = np.argsort(pattern, kind="stable")
        present, starts = np.unique(pattern[order], return_index=True)
        grams = np.array([part.T @ part for part in np.split(table[order], starts[1:])])
        cov = np.tensordot(grams, coupling.slopes[present, :, -size:], (0, 0))
        values, vectors = np.linalg.eigh(cov.swapaxes(1, 2).reshape(width, width))
        if (kept := values > _ROUNDING).any():
            products = table.T @ scores
            total = ((products.ravel() @ vectors[:, kept]) ** 2 / values[kept]).sum()
            yield _misfit(int(np.argmax((products**2).sum(axis=0))), total, int(kept.sum()))


def _misfit(node: int, total: float, count: float) -> Misfit:
    p_value = adjust(chdtrc(count, total), 2, pooled=True)
    return Misfit("diffuse", node, -1, total / count, p_value, total - count)


#: The factor must explain this share of the dependence beyond chance.
_LEAST_SHARE = 0.6
#: Without its strongest node it must still show this clearly, or that node merely lacks edges.
_LEAST_SCORE = 3.0
#: A node is a member if its loading is this many standard errors from 0.
_MEMBER, _ITERATIONS = 2.5, 100


def shared_factor(scores: Floats, joined: Flags, rows: float, p_value: float) -> Iterator[Misfit]:
    """Fit one factor to z-scores for the correlations between residuals, from so many ``rows``.

    The pairs that are ``joined`` say little, since an edge takes up their correlation. ``p_value``
    is that of the strongest single pair; the largest eigenvalue may show more.
    """
    size = len(scores)
    apart = ~joined & ~np.eye(size, dtype=bool)
    scores = np.where(apart, scores, 0.0)
    if size < 3 or apart.sum() < 6:
        return
    values, vectors = np.linalg.eigh(scores)
    beyond = max(values[-1] - 2 * np.sqrt(size) - size / np.sqrt(rows), 0.0)
    p_value = min(p_value, adjust(np.exp(-(beyond**2) / 4), 1))  # Gaussian concentration
    if p_value == 1 or values[-1] <= 0:
        return
    loadings = vectors[:, -1] * np.sqrt(values[-1])
    for _ in range(_ITERATIONS):  # least squares, a damped step at a time
        loadings = (loadings + scores @ loadings / (apart @ loadings**2).clip(1e-12)) / 2
    fitted = np.outer(loadings, loadings) * apart
    pairs, total = apart.sum() / 2, (scores**2).sum() / 2
    left = ((scores - fitted) ** 2).sum() / 2
    share = 1 - max(left - max(pairs - size, 0), 0) / max(total - pairs, 1e-9)
    sureness = np.sqrt((fitted**2).sum(axis=1))
    order = np.argsort(-sureness)
    rest = np.ix_(order[1:], order[1:])
    clear = (scores * fitted)[rest].sum() > _LEAST_SCORE * np.sqrt(2 * (fitted[rest] ** 2).sum())
    members = tuple(order[sureness[order] > _MEMBER].tolist())
    if share >= _LEAST_SHARE and clear and len(members) > 2:
        yield Misfit("shared factor", members[0], members[1], share, p_value, np.inf, members)

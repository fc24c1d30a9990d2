"""P-values for "this atom is zero", for scalar sources and target, and their adjustment.

An atom is zero on a union of simple hypotheses about the correlations p (between the sources), q
and r (of each with the target). It is shown to be positive only when all of them are rejected, so
its p-value is the largest of theirs. That holds whatever the other atoms are.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtr, stdtr

from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.core.atoms import volume_bias

ADJUSTMENTS = ("fdr", "fdr_by", "holm", "none")


def _two_sided(t: Floats, dof: Floats) -> Floats:
    return 2 * stdtr(dof, -np.abs(t))


def _correlation_test(value: Floats, dof: Floats) -> Floats:
    return _two_sided(value * np.sqrt(dof / (1 - value**2)), dof)


def _partial(value: Floats, one: Floats, other: Floats) -> Floats:
    return (value - one * other) / np.sqrt((1 - one**2) * (1 - other**2))


def _wald(function: Callable[..., Floats], p: Floats, q: Floats, r: Floats, dof: Floats) -> Floats:
    """Return the t statistic of a smooth function of the correlations, by the delta method."""
    point = np.array([p, q, r])
    steps = 1e-20j * np.eye(3)[..., None]
    gp, gq, gr = (function(*(point + step)).imag / 1e-20 for step in steps)
    one = np.ones_like(p)
    corr = np.array([[one, p, q], [p, one, r], [q, r, one]])
    # The gradient with respect to the covariance, whose diagonal rescales the correlations.
    slope = np.array(
        [[-gp * p - gq * q, gp, gq], [gp, -gp * p - gr * r, gr], [gq, gr, -gq * q - gr * r]]
    )
    product = np.einsum("ijn,jkn->ikn", slope, corr)
    variance = np.einsum("ijn,jin->n", product, product) / 2 / (dof - 2)
    return function(p, q, r) / np.sqrt(variance + 1e-300)


def _past_far_boundary(p: Floats, q: Floats, r: Floats) -> Floats:
    """Idep's synergy is zero for p between q r and the root of this function."""
    return (p + q * r) * (q**2 + r**2 - 2 * (q * r) ** 2) - 2 * q * r * (1 - (q * r) ** 2)


def atom_p_values(p: Floats, q: Floats, r: Floats, dof: Floats, measure: str) -> Floats:
    """Return p-values ``(triplet, 5)``: for the four atoms, then for the joint information."""
    first, second = _correlation_test(q, dof - 1), _correlation_test(r, dof - 1)
    first_given = _correlation_test(_partial(q, p, r), dof - 2)
    second_given = _correlation_test(_partial(r, p, q), dof - 2)
    unique = np.maximum([first, second], [first_given, second_given])
    synergy = np.maximum(first_given, second_given)
    if measure == "idep":
        near, far = _partial(p, q, r), _wald(_past_far_boundary, p, q, r, dof)
        outside = np.maximum(_correlation_test(near, dof - 2), _two_sided(far, dof - 2))
        synergy = np.where(near * far > 0, np.maximum(synergy, outside), 1.0)
    else:  # MMI, which BROJA equals for a scalar target: a source is unique if it is the stronger
        minus = _wald(lambda p, q, r: np.arctanh(q) - np.arctanh(r), p, q, r, dof)
        plus = _wald(lambda p, q, r: np.arctanh(q) + np.arctanh(r), p, q, r, dof)
        unequal = _two_sided(np.minimum(np.abs(minus), np.abs(plus)), dof - 2)
        stronger = [np.abs(q) > np.abs(r), np.abs(r) > np.abs(q)]
        unique = np.where(stronger, np.maximum(unique, unequal), 1.0)
    unexplained = (1 - q**2) * (1 - _partial(r, p, q) ** 2)
    joint = fdtrc(2, dof - 2, (1 / unexplained - 1) * (dof - 2) / 2)
    return np.column_stack([np.maximum(first, second), *unique, synergy, joint])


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


def unequal_covariances(within: Floats, codes: Ints, sets: Ints) -> tuple[Floats, Floats]:
    """Return for each set of columns the nats a row that one covariance loses, and a p-value.

    This is Box's test, scaled to have its exact mean and divided by the kurtosis, which would
    otherwise set it off. Classes with too few rows for a covariance are left out.
    """
    width, counts = sets.shape[1], np.bincount(codes)
    if len(large := np.flatnonzero(counts > width + 2)) < 2:
        return np.zeros(len(sets)), np.ones(len(sets))
    index, dofs = (sets[:, :, None], sets[:, None]), (counts[large] - 1).tolist()
    pooled, apart = np.zeros((len(sets), width, width)), np.zeros(len(sets))
    fourth = np.zeros(within.shape[1])

    def volume(scatter: Floats, dof: int) -> Floats:
        return dof * la.log_volume(la.cholesky(scatter / dof + 1e-9 * np.eye(width)))

    def bias(dof: int) -> float:
        return dof * (volume_bias(width, dof) - width * np.log(dof) / 2)

    for level, dof in zip(large, dofs, strict=True):
        rows = within[codes == level]
        scatter = rows.T @ rows
        pooled, apart = pooled + scatter[index], apart + volume(scatter[index], dof)
        fourth += np.square(np.square(rows) / (np.diag(scatter) / dof + 1e-9)).sum(axis=0)
    expected = bias(sum(dofs)) - sum(map(bias, dofs))
    tails = np.maximum((fourth[sets].mean(axis=1) / sum(dofs) - 1) / 2, 1)
    ratio, df = (
        (volume(pooled, sum(dofs)) - apart) / tails,
        (len(large) - 1) * math.comb(width + 1, 2),
    )
    return (ratio - expected) / sum(dofs), chdtrc(df, df * np.maximum(ratio, 0) / expected)


def adjust(p_values: Floats, method: str) -> Floats:
    """Return p-values adjusted for their number, taking the whole array as one family."""
    if method == "none":
        return p_values
    flat = p_values.ravel()
    if method == "holm":
        order = np.argsort(flat)
        adjusted = np.empty(len(flat))
        adjusted[order] = np.maximum.accumulate(flat[order] * np.arange(len(flat), 0, -1))
        return np.minimum(adjusted, 1).reshape(p_values.shape)
    from scipy.stats import false_discovery_control  # slow to import, and workers never need it

    rates = false_discovery_control(flat, method="bh" if method == "fdr" else "by")
    return np.reshape(rates, p_values.shape)

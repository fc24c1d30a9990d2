"""P-values for "this atom is zero", for scalar sources and target, and their adjustment.

An atom is zero on a union of simple hypotheses about the correlations p (between the sources), q
and r (of each with the target). It is shown to be positive only when all of them are rejected, so
its p-value is the largest of theirs. That holds whatever the other atoms are.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import fdtrc, stdtr

from pm_gaussdep._shared.types import Floats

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

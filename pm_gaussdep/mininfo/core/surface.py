"""The normaliser Ψ near the data as a polynomial: a response surface, fitted to its gradient.

Everything is in whitened coordinates z, which count standard errors from the estimate.
"""

import math
from functools import cache
from itertools import combinations_with_replacement as _products
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.mininfo.core.swaps import FAST_MATH

#: The polynomial is quartic for up to this many terms, and cubic for more.
_MAX_QUARTIC = 15
#: In the two directions that bend most, it has two degrees more.
_BENDING = 2
#: What a fit may leave beyond its Monte Carlo error: the variance of its gradient's error, and
#: the share of one anchor's sums that the chain carries over to the next.
_MISFIT, _CARRY_OVER = 0.001, 0.01
#: At the edge, the slope outwards must be at least this share of a quadratic's.
_LEAST_SLOPE = 0.2


class Surface(NamedTuple):
    """Ψ = ``level`` + a polynomial in z = ``root`` (θ - ``centre``), for |z| up to ``radius``.

    Its gradient is ``coefficients`` times the monomials, each the product of the entries of
    (1, z) that ``powers`` lists. Further out, it follows its tangent along each ray from the
    centre, which a convex function never falls below.
    """

    centre: Floats
    root: Floats
    powers: Ints
    coefficients: Floats
    radius: float
    level: float = 0.0


def quadratic_surface(centre: Floats, slope: Floats, information: Floats, radius: float) -> Surface:
    """Return the surface with a given gradient and Hessian at its centre, in unscaled θ."""
    coefficients = np.column_stack([slope, information])
    powers = np.arange(len(centre) + 1, dtype=np.uint32)[:, None]
    return Surface(centre, np.eye(len(centre)), powers, coefficients, radius)


@cache
def _terms(n_axes: int) -> list[tuple[int, ...]]:
    """Return the polynomial's terms, each as the axes that it multiplies, counted from 1."""
    full, axes = 4 if n_axes <= _MAX_QUARTIC else 3, range(1, n_axes + 1)
    terms = [term for degree in range(full) for term in _products(axes, degree + 1)]
    for degree, most in ((full + 1, 2), (full + 2, 1)):
        for others in range(most + 1):
            leading = _products(axes[:_BENDING], degree - others)
            terms += [a + b for a in leading for b in _products(axes[_BENDING:], others)]
    return terms


def count_anchors(n_terms: int) -> int:
    """Return a power of two that is enough anchors for a fit, with many to spare for its test."""
    return 2 ** math.ceil(math.log2(max(6 * len(_terms(n_terms)) / n_terms, 64)))


def _monomials(z: Floats, powers: Ints) -> Floats:
    padded = np.vstack([np.ones(len(z)), z.T])
    return np.transpose(math.prod(padded[own] for own in powers.T))


def bending_axes(z: Floats, gradients: Floats) -> Floats:
    """Return a rotation whose first columns are the directions in which Ψ is least quadratic."""
    design = np.column_stack([np.ones(len(z)), z])
    residuals = gradients - design @ np.linalg.lstsq(design, gradients)[0]
    return np.linalg.eigh(residuals.T @ residuals)[1][:, ::-1]


def rim_anchors(z: Floats, radius: float) -> Floats:
    """Move anchors to the edge in the bending directions, where high degrees would run wild."""
    leading, others = z[:, :_BENDING], z[:, _BENDING:]
    rim = 0.9 * radius * leading / np.linalg.norm(leading, axis=1, keepdims=True)
    return np.column_stack([rim, others / 2])


def fit_gradient(z: Floats, gradients: Floats) -> tuple[Ints, Floats]:
    """Return the monomials and coefficients of the polynomial's gradient, by least squares.

    A term of the polynomial appears in several entries of the gradient, so all are fitted at once.
    """
    terms, found = _terms(z.shape[1]), dict[tuple[int, ...], int]()
    entries = []
    for number, term in enumerate(terms):
        for axis in set(term):
            rest = term[: term.index(axis)] + term[term.index(axis) + 1 :]
            entries.append((axis - 1, found.setdefault(rest, len(found)), number, term.count(axis)))
    axes, columns, numbers, exponents = np.array(entries).T
    width = max(map(len, found))
    powers = np.array([own + (0,) * (width - len(own)) for own in found], dtype=np.uint32)
    monomials = _monomials(z, powers)
    gram, moments = monomials.T @ monomials, gradients.T @ monomials
    matrix = np.zeros((len(terms), len(terms)))
    for axis in range(z.shape[1]):
        column, number, exponent = (own[axes == axis] for own in (columns, numbers, exponents))
        matrix[np.ix_(number, number)] += (
            np.outer(exponent, exponent) * gram[np.ix_(column, column)]
        )
    right = np.bincount(numbers, exponents * moments[axes, columns])
    coefficients = np.zeros(moments.shape)
    coefficients[axes, columns] = (
        exponents * linalg.cho_solve(linalg.cho_factor(matrix), right)[numbers]
    )
    return powers, coefficients


def fit_surface(
    z: Floats, order: Ints, gradients: Floats, radius: float
) -> tuple[Ints, Floats] | None:
    """Fit gradients measured at ``z[order]``, twice at each; return ``None`` if the fit is poor.

    The two visits to an anchor give the pure error, for the usual test of lack of fit.
    """
    first, second = (
        gradients[np.argsort(order, kind="stable")].reshape(len(z), 2, -1).swapaxes(0, 1)
    )
    mean = (first + second) / 2
    powers, coefficients = fit_gradient(z, mean)
    fitted = _monomials(z, powers) @ coefficients.T
    noise, freedom = np.mean((first - second) ** 2) / 4, mean.size - len(_terms(z.shape[1]))
    misfit = np.sum((mean - fitted) ** 2) / freedom - noise
    uneven = math.sqrt(np.mean((first - second) ** 4) / 3) / 4  # some anchors are far noisier
    previous = z[order[:-1]]
    carried = np.sum((gradients - fitted[order])[1:] * previous) / np.sum(previous**2)
    edge = z * radius / np.linalg.norm(z, axis=1, keepdims=True)
    slopes = np.sum(edge * (_monomials(edge, powers) @ coefficients.T), axis=1) / radius**2
    good = (
        misfit < _MISFIT + 4 * uneven * math.sqrt(2 / freedom + 2 / mean.size)
        and carried < _CARRY_OVER + 3 * math.sqrt(2 * noise / np.sum(previous**2))
        and slopes.min() > _LEAST_SLOPE
    )
    return (powers, coefficients) if good else None


def polynomial(z: Floats, powers: Ints, coefficients: Floats) -> Floats:
    """Return the polynomial at each row of ``z``, however far out."""
    integrated = coefficients / (1 + (powers > 0).sum(axis=1))
    return np.sum(z * (_monomials(z, powers) @ integrated.T), axis=1)


@compiled(fastmath=FAST_MATH, error_model="numpy")
def evaluate_surface(
    z: Floats, distance: float, powers: Ints, coefficients: Floats, radius: float, slope: Floats
) -> float:
    """Return the surface less its level at ``z``, and write its gradient in z to ``slope``."""
    shrink = radius / distance if distance > radius else 1.0
    edge, bend, parts = np.empty(len(z) + 1), np.empty(len(z)), np.empty((3, len(powers)))
    edge[0] = 1.0
    for k in range(len(z)):
        edge[k + 1] = shrink * z[k]
    for m in range(len(powers)):
        monomial, degree = 1.0, 0
        for factor in range(powers.shape[1]):
            monomial, degree = monomial * edge[powers[m, factor]], degree + (powers[m, factor] > 0)
        parts[0, m], parts[1, m], parts[2, m] = monomial, monomial / (degree + 1), monomial * degree
    value = outwards = 0.0
    for k in range(len(z)):
        gradient = integral = change = 0.0
        for m in range(len(powers)):
            gradient += coefficients[k, m] * parts[0, m]
            integral += coefficients[k, m] * parts[1, m]
            change += coefficients[k, m] * parts[2, m]
        value += z[k] * (shrink * integral + (1 - shrink) * gradient)
        slope[k], bend[k] = gradient, change
        outwards += z[k] * change
    for k in range(len(z) if shrink < 1 else 0):  # the tangent turns as its ray does
        slope[k] += (1 - shrink) * (bend[k] - z[k] * outwards / distance**2)
    return value

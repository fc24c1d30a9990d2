"""Cross-products in doubled precision, for data whose scales are far apart.

Squaring the data squares the ratio of their scales, so a noise of 1e-8 of a column's spread is lost
in ordinary cross-products. Here a number is the sum of a high and a low float, which gives 32
digits (Dekker's arithmetic). The arithmetic takes numbers in a kernel, and arrays outside one.

An array *in layers* has a first axis of length 2 for those parts, or of length 1 if it is ordinary.
"""

import math

import numpy as np
from numba.extending import register_jitable

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Floats

type Doubled = tuple[float, float]

#: One operation errs by about this share of its operands.
PRECISION = 1e-32
_SPLITTER = 2.0**27 + 1


@register_jitable
def _normalized[T: (float, Floats)](high: T, low: T) -> tuple[T, T]:
    total = high + low
    return total, low - (total - high)


@register_jitable
def _halves[T: (float, Floats)](value: T) -> tuple[T, T]:
    """Split a float into two of 26 bits, whose products are exact."""
    wide = _SPLITTER * value
    high = wide - (wide - value)
    return high, value - high


@register_jitable
def plus[T: (float, Floats)](x: tuple[T, T], y: tuple[T, T]) -> tuple[T, T]:
    """Return ``x + y``."""
    total = x[0] + y[0]
    taken = total - x[0]
    return _normalized(total, (x[0] - (total - taken)) + (y[0] - taken) + x[1] + y[1])


@register_jitable
def times[T: (float, Floats)](x: tuple[T, T], y: tuple[T, T]) -> tuple[T, T]:
    """Return ``x * y``."""
    product, (a, b), (c, d) = x[0] * y[0], _halves(x[0]), _halves(y[0])
    error = a * c - product + a * d + b * c + b * d
    return _normalized(product, error + (x[0] * y[1] + x[1] * y[0]))


@register_jitable
def less_product(total: Doubled, x: Doubled, y: Doubled) -> Doubled:
    """Return ``total - x * y``."""
    return plus(total, times((-x[0], -x[1]), y))


@register_jitable
def over(x: Doubled, y: Doubled) -> Doubled:
    """Return ``x / y``."""
    first = x[0] / y[0]
    return _normalized(first, less_product(x, (first, 0.0), y)[0] / y[0])


@register_jitable
def root(x: Doubled) -> Doubled:
    """Return the square root of a positive number."""
    first = math.sqrt(x[0])
    return _normalized(first, less_product(x, (first, 0.0), (first, 0.0))[0] / (2 * first))


@register_jitable
def above_rounding(x: Doubled, whole: float) -> Doubled:
    """Return what is left of a sum of squares, but no less than the rounding error of the whole."""
    return x if x[0] > PRECISION * whole else (PRECISION * whole, 0.0)


def add(first: Floats, second: Floats) -> Floats:
    """Add two arrays in layers."""
    if len(first) == 1:
        return first + second
    return np.array(plus((first[0], first[1]), (second[0], second[1])))


def scale(layers: Floats, factors: Floats) -> Floats:
    """Multiply an array in layers by ordinary numbers."""
    if len(layers) == 1:
        return layers * factors
    return np.array(times((layers[0], layers[1]), (factors, 0 * factors)))


def cross_products(rows: Floats, layers: int) -> Floats:
    """Return ``rows.T @ rows`` in so many layers."""
    return (rows.T @ rows)[None] if layers == 1 else _cross_products(np.ascontiguousarray(rows))


@compiled()
def _cross_products(rows: Floats) -> Floats:
    result = np.zeros((2, rows.shape[1], rows.shape[1]))
    for row in rows:
        for a in range(len(row)):
            high, low, value = result[0, a], result[1, a], (row[a], 0.0)
            for b in range(a + 1):
                high[b], low[b] = plus((high[b], low[b]), times(value, (row[b], 0.0)))
    for a in range(rows.shape[1]):
        for b in range(a):
            result[0, b, a], result[1, b, a] = result[0, a, b], result[1, a, b]
    return result


@compiled()
def cholesky(high: Floats, low: Floats, least: Floats) -> Floats:
    """Return the lower Cholesky factor, rounded to floats.

    A column that earlier ones leave a sum of squares of at most ``least`` gives a column of zeros.
    """
    first, second = np.zeros(high.shape), np.zeros(high.shape)
    for b in range(len(high)):
        pivot = (0.0, 0.0)
        for a in range(b, len(high)):
            entry = (high[a, b], low[a, b])
            for k in range(b):
                own, other = (first[a, k], second[a, k]), (first[b, k], second[b, k])
                entry = less_product(entry, own, other)
            if a == b:
                if entry[0] <= least[b]:
                    break
                pivot = root(entry)
            first[a, b], second[a, b] = over(entry, pivot)
    return first

"""The shape of the prior, where the data's scales are too far apart for one number to serve.

The plain prior's sum of squares is a multiple of the identity. Along a direction in which the data
vary far less than that, it would hide the fit; where they vary far more, it would make edges dear.
Only such directions follow the data. The prior stays a Wishart, so nodes that are free in the same
rows share it, and equivalent graphs keep equal scores.

Cross-products come in layers, as (layer, node, column, column). ``squares`` is each column's sum
of squares over all rows, which sets the size of their rounding errors.
"""

from collections.abc import Iterator

import numpy as np

from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.structure.core import doubled
from pm_gaussdep.structure.core.baseline import RESOLUTION

#: A direction's variance, in standard units, and the factor that the prior takes there. Between
#: the inner two the factor is 1, and beyond the outer two it is proportional to the variance.
_VARIANCES, _FACTORS = (0.04, 0.1, 1e3, 1e4), (0.1, 1.0, 1.0, 100.0)
#: With fewer spare rows than this, a direction may be precise by chance.
_SPARE_ROWS = 5
#: Rounding leaves a variance of about this share of the largest in a direction that has none.
ROUNDING = 1e-14
#: Ordinary cross-products give log scores to about 1e-5 while no sum of squares is more than this
#: many times the smallest variance.
_ORDINARY_RANGE = 1e11
#: A node is precise if others leave it less variance than this. Its relation includes the columns
#: whose slopes are this many standard errors from 0.
_PRECISE, _CLEAR_SLOPE = 0.02, 5.0


def too_far_apart(scatter: Floats, rows: Floats, squares: Floats) -> bool:
    """Tell whether ordinary cross-products would lose some node's smallest variance.

    With one layer this is also true of a direction that has none, which two layers can tell apart.
    """
    least = 1.0
    for _, own, count in _distinct(scatter, rows):
        if count < len(squares) + _SPARE_ROWS:  # the prior's sum of squares is then the smallest
            least = min(least, 1 / count)
        elif len(own) == 1:
            least = min(least, np.linalg.eigvalsh(own[0])[0] / count)
        else:
            lengths = np.linalg.svdvals(_root(own, squares)[0])
            least = min(least, lengths.min(initial=np.inf) ** 2 / count)
    return bool(squares.max() > _ORDINARY_RANGE * least)


def prior_shapes(scatter: Floats, rows: Floats, squares: Floats) -> Floats | None:
    """Return each node's shape, in the layers of ``scatter``, or ``None`` if all are plain."""
    shapes, shaped = np.zeros(scatter.shape), False
    shapes[0] = np.eye(len(squares))
    for nodes, own, count in _distinct(scatter, rows):
        shape = _shape(own[0] / count, count) if len(own) == 1 else _doubled(own, count, squares)
        if shape is not None:
            shapes[:, nodes], shaped = shape[:, None], True
    return shapes if shaped else None


def precise_columns(scatter: Floats, rows: Floats, squares: Floats) -> Flags:
    """Mark the columns of relations so tight that their readings can hold no measurement noise."""
    found = np.zeros(len(squares), dtype=bool)
    for nodes, own, count in _distinct(scatter, rows):
        if (spare := count - len(squares)) < _SPARE_ROWS:
            continue
        if len(own) == 1:
            precision = np.linalg.inv(own[0] + np.diag(ROUNDING * (1 + squares)))
        else:
            factor = np.vstack(_root(own, squares))
            inverse = np.linalg.inv(factor[np.argsort((factor != 0).argmax(axis=1))])
            precision = inverse @ inverse.T
        diagonal = precision.diagonal()
        tight = [node for node in nodes if diagonal[node] * (spare + 1) * _PRECISE > 1]
        shares = precision[tight] ** 2 / np.outer(diagonal[tight], diagonal)
        found |= (shares * (spare + 1 + _CLEAR_SLOPE**2) > _CLEAR_SLOPE**2).any(axis=0)
    return found


def _distinct(scatter: Floats, rows: Floats) -> Iterator[tuple[list[int], Floats, float]]:
    """Yield the nodes that are free in the same rows, with their cross-products and freedom."""
    alike = dict[bytes, list[int]]()
    for node in np.flatnonzero(rows > 1).tolist():
        key = np.append(np.diag(scatter[0, node]), rows[node]).tobytes()
        alike.setdefault(key, []).append(node)
    return ((nodes, scatter[:, nodes[0]], rows[nodes[0]]) for nodes in alike.values())


def _shape(cov: Floats, rows: float) -> Floats | None:
    def factors(variances: Floats) -> Floats:
        present = variances > ROUNDING / 4 * variances[-1]
        return _factors(np.where(present, variances, 1.0), len(cov), rows)

    if (factors(np.linalg.eigvalsh(cov)) == 1).all():
        return None
    variances, directions = np.linalg.eigh(cov)
    shape = directions * factors(variances) @ directions.T
    return (shape + np.diag(ROUNDING * np.diag(shape)))[None]


def _doubled(scatter: Floats, rows: float, squares: Floats) -> Floats:
    """Build the shape from combinations of the rows of the data's triangular factor.

    Rounding mixes up the smallest directions, but does no harm, since they share one multiplier.
    """
    factor, absent = _root(scatter, squares)
    turn, lengths, _ = np.linalg.svd(factor, full_matrices=False)
    variances = np.maximum(lengths**2 / rows, doubled.PRECISION**2)
    factors = _factors(variances, len(squares), rows)
    if rows < len(squares) + _SPARE_ROWS:
        factors, absent = (factors - 1).clip(0), np.eye(len(squares))
    scaled = np.sqrt(factors / variances / rows)[:, None] * (turn.T @ factor)
    return doubled.cross_products(np.vstack([scaled, absent]), 2)


def _root(scatter: Floats, squares: Floats) -> tuple[Floats, Floats]:
    """Return rows that have these cross-products, and a unit row for each column that adds none."""
    factor = doubled.cholesky(scatter[0].copy(), scatter[1].copy(), RESOLUTION * squares).T
    present = np.diag(factor) > 0
    return factor[present], np.eye(len(factor))[~present]


def _factors(variances: Floats, size: int, rows: float) -> Floats:
    # Chance takes the smallest variance of independent columns down to this (Marchenko-Pastur).
    chance = (1 - np.sqrt(size / rows)) ** 2
    small = (variances / chance).clip(max=1) if rows >= size + _SPARE_ROWS else 1.0
    logs, knots = np.log(np.where(variances > 1, variances, small)), np.log(_VARIANCES)
    beyond = logs - logs.clip(knots[0], knots[-1])
    return np.exp(np.interp(logs, knots, np.log(_FACTORS)) + beyond)

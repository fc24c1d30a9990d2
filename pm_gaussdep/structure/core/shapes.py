"""The shape of the prior, where the data's scales are too far apart for one number to serve.

The plain prior's sum of squares is a multiple of the identity. Along a direction in which the data
vary far less than that, it would hide the fit; where they vary far more, it would make edges dear.
Only such directions follow the data. The prior stays a Wishart, so nodes that are free in the same
rows share it, and equivalent graphs keep equal scores.
"""

import numpy as np

from pm_gaussdep._shared.types import Floats

#: A direction's variance, in standard units, and the factor that the prior takes there. Between
#: the inner two the factor is 1, and beyond the outer two it is proportional to the variance.
_VARIANCES, _FACTORS = (0.04, 0.1, 1e3, 1e4), (0.1, 1.0, 1.0, 100.0)
#: With fewer spare rows than this, a direction may be precise by chance.
_SPARE_ROWS = 5
#: Rounding leaves a variance of about this share of the largest in a direction that has none.
ROUNDING = 1e-14


def prior_shapes(scatter: Floats, rows: Floats) -> Floats | None:
    """Return each node's shape from its cross-products, or ``None`` if all are the identity."""
    size = scatter.shape[1]
    shapes, known = {}, dict[bytes, Floats | None]()
    for node in np.flatnonzero(rows > 1).tolist():
        key = np.append(np.diag(scatter[node]), rows[node]).tobytes()
        if key not in known:
            known[key] = _shape(scatter[node] / rows[node], rows[node])
        if (shape := known[key]) is not None:
            shapes[node] = shape
    return np.array([shapes.get(k, np.eye(size)) for k in range(len(rows))]) if shapes else None


def _shape(cov: Floats, rows: float) -> Floats | None:
    if (_factors(np.linalg.eigvalsh(cov), rows) == 1).all():
        return None
    variances, directions = np.linalg.eigh(cov)
    shape = directions * _factors(variances, rows) @ directions.T
    return shape + np.diag(ROUNDING * np.diag(shape))


def _factors(variances: Floats, rows: float) -> Floats:
    # Chance takes the smallest variance of independent columns down to this (Marchenko-Pastur).
    chance = (1 - np.sqrt(len(variances) / rows)) ** 2
    judged = (variances > ROUNDING / 4 * variances[-1]) & (rows >= len(variances) + _SPARE_ROWS)
    small = np.where(judged, variances / max(chance, ROUNDING), 1.0).clip(10 * ROUNDING, 1)
    logs, knots = np.log(np.where(variances > 1, variances, small)), np.log(_VARIANCES)
    beyond = logs - logs.clip(knots[0], knots[-1])
    return np.exp(np.interp(logs, knots, np.log(_FACTORS)) + beyond)

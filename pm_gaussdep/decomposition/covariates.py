"""Taking out of measurements what a covariate does to them along a curve.

The estimators take covariates to act in straight lines. A curve that two columns share would then
pass for dependence between them. Given the covariates, no information changes when a column is
moved and scaled by any function of them, so a column that bends is replaced by its residual.
"""

import numpy as np
from scipy.linalg import orth
from scipy.special import chdtri

from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep._shared.units import Units
from pm_gaussdep.decomposition.cells import distinct, splines
from pm_gaussdep.decomposition.curves import FALSE_CURVE, TERMS

#: Each term of a spline takes a degree of freedom that no estimator counts, so it needs many rows.
_ROWS_PER_TERM = 10
#: No row's spread is taken to be under this share of the mean spread.
_LEAST_SPREAD = 0.2
#: A variance that is mere rounding, in standard units.
_ROUNDING = 1e-9


def straighten(values: Floats, codes: Ints, members: Ints, given: int) -> tuple[Floats, Ints, Ints]:
    """Give a new column to each measurement that bends along the ``given`` first members.

    The arrays are those of a `Sample`, in which a measurement's ``codes`` are all 0.
    Return those columns, the old column behind each of the old and the new, and the new members.
    """
    found, origin, members = [values[:0]], np.arange(len(values)), members.copy()
    (keys, which), measured = distinct(members[:, :given]), values.any(axis=1) & ~codes.any(axis=1)
    for number, key in enumerate(keys):
        own = members[which == number, given:]
        used = np.unique(own[measured[own]])
        left, chance = values[used], FALSE_CURVE / (len(keys) * given * max(len(used), 1))
        strata, covariates = Units(distinct(codes[key].T)[1], "groups"), values[key[measured[key]]]
        for along in covariates:
            left = _residuals(left, strata, covariates, along, chance)
        bent, place = (left != values[used]).any(axis=1), np.arange(len(values))
        place[used[bent]] = len(origin) + np.arange(bent.sum())
        members[which == number, given:], origin = place[own], np.r_[origin, used[bent]]
        found.append(left[bent])
    return np.vstack(found), origin, members


def _residuals(
    values: Floats, strata: Units, covariates: Floats, along: Floats, chance: float
) -> Floats:
    """Return the columns, with scaled residuals from its best spline for any that clearly bends."""
    rows, best, found = len(along), np.zeros(len(values)), values.copy()
    values, straight = strata.centred(values.T).T, orth(strata.centred(covariates.T))
    before = (values - values @ straight @ straight.T).var(axis=1) + _ROUNDING
    for terms in (k for k in TERMS[1] if k * _ROWS_PER_TERM <= rows - strata.count + 1):
        basis = orth(np.hstack([straight, strata.centred(splines(along, terms))]))
        left, added = values - values @ basis @ basis.T, basis.shape[1] - straight.shape[1]
        freedom = rows - strata.count - basis.shape[1]
        ratio = freedom * np.log(before / (left.var(axis=1) + _ROUNDING))
        won = (ratio > chdtri(added, chance / len(TERMS[1]))) & (ratio - 2 * added > best)
        sizes = np.abs(left[won])
        spread = 1 + sizes @ basis @ basis.T / sizes.mean(axis=1, keepdims=True)
        found[won], best[won] = left[won] / spread.clip(_LEAST_SPREAD), ratio[won] - 2 * added
    return found

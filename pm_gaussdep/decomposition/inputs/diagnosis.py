"""Whether a matrix is a covariance, and if not, why not."""

from collections.abc import Hashable, Sequence

import numpy as np

from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.linalg import find_determined
from pm_gaussdep._shared.types import Array, Flags, Floats
from pm_gaussdep.decomposition.core import linalg as la

#: A variable is determined by others when they leave less than this share of its variance.
SINGULAR = 1e-13
#: The error that a correlation may have; float32 rounding passes.
_ROUNDING = 1e-6


def asymmetric(matrices: Array, rows: slice = slice(None), columns: slice = slice(None)) -> Array:
    """Mark the entries that differ from their mirror images."""
    variances, mirror = la.diagonal(matrices), matrices[..., columns, rows].mT
    scales = variances[..., rows, None], variances[..., None, columns]
    return differ(matrices[..., rows, columns], mirror, *scales)


def differ(entry: Array, mirror: Array, row_variance: Array, column_variance: Array) -> Array:
    """Tell whether an entry and its mirror image differ by more than rounding."""
    scale = _ROUNDING * abs(row_variance) ** 0.5 * abs(column_variance) ** 0.5
    return ~(abs(entry - mirror) <= scale)


def all_symmetric(matrices: Floats) -> Flags:
    """Compare strips of the lower triangle, since transposing a large matrix whole is slow."""
    strips = (slice(start, start + 64) for start in range(0, matrices.shape[-1], 64))
    found = [asymmetric(matrices, s, slice(0, s.stop)).any(axis=(-2, -1)) for s in strips]
    return ~np.any(found, axis=0)


def check_symmetric(matrices: Floats, labels: Sequence[Hashable]) -> None:
    """Refuse finite matrices that are not symmetric."""
    for matrix in matrices.reshape(-1, *matrices.shape[-2:]):
        if np.isfinite(matrix).all() and asymmetric(matrix).any():
            raise DataError(f"The covariance {_describe_asymmetry(matrix, labels)}")


def _describe_asymmetry(matrix: Floats, labels: Sequence[Hashable]) -> str:
    i, j = np.argwhere(asymmetric(matrix))[0]
    return (
        f"is not symmetric: it has {matrix[i, j]:.6g} at ({labels[i]!r}, {labels[j]!r}) and "
        f"{matrix[j, i]:.6g} at ({labels[j]!r}, {labels[i]!r}).{_explain_triangle(matrix)}"
    )


def _explain_triangle(matrix: Floats) -> str:
    """Say what to do with a triangle. One of correlations, or with blanks, is no factor."""
    filled, variances = np.nan_to_num(matrix), np.diag(np.diag(matrix))
    if (
        not np.isfinite(variances).all()
        or ((filled != 0) & (filled.T != 0) & (variances == 0)).any()
    ):
        return ""
    blanks = np.isnan(matrix)
    if (blanks & blanks.T).any() or np.isinf(matrix).any():
        return ""
    mirror = " It is one triangle: mirror it, with m + m.T - np.diag(np.diag(m))"
    if blanks.any():
        return f"{mirror}, after filling the blanks with 0."
    if np.allclose(np.diag(matrix), 1):
        return f"{mirror}."
    if np.linalg.eigvalsh(filled + filled.T - variances)[0] <= 0:
        return " It is triangular: for a Cholesky factor, pass chol @ chol.T."
    return f"{mirror}, if it was printed so. If it is a Cholesky factor, pass m @ m.T instead."


def diagnose(matrix: Floats, factor: Floats, labels: Sequence[Hashable]) -> str:
    """Finish the sentence that says why a matrix is no covariance."""
    if not np.isfinite(matrix).all():
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        cause = _explain_triangle(matrix) or (
            " Entries must be finite and not masked; look for missing values or a constant column "
            "in the data."
        )
        return f"holds {matrix[i, j]} at ({labels[i]!r}, {labels[j]!r}).{cause}"
    if asymmetric(matrix).any():
        return _describe_asymmetry(matrix, labels)
    variances = np.diag(matrix)
    if flat := [label for label, v in zip(labels, variances, strict=True) if v <= 0]:
        return (
            f"is not positive definite: the variance of {join_labels(flat)} is not positive. "
            "A constant column, or a node fixed by do, carries no information; leave it out."
        )
    factor = factor / np.sqrt(variances)[:, None]
    *causes, last = find_determined(factor, SINGULAR)
    others = join_labels(labels[k] for k in causes)
    if np.sum(factor[last, :last] ** 2) > 1 + _ROUNDING:  # more than all its variance is explained
        return (
            f"is not positive definite: no data can have these correlations of {labels[last]!r} "
            f"with {others}. Check the entries, and compute them all from the same rows."
        )
    return (
        f"is not positive definite: {labels[last]!r} is collinear with {others} (a duplicate or "
        "an exact linear function). Drop one of them; "
        "a sample covariance also needs more rows than columns."
    )

"""Centring columns, and finding those that others determine."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.labels import join_labels, plain
from pm_gaussdep._shared.types import Flags, Floats

#: A column is collinear when the others leave less than this share of its variance.
_COLLINEAR = 1e-14
#: A standardised slope below this is rounding error, and names no cause.
_SLOPE = 1e-5
#: The relative error that storing and a few sums leave in a float64, and in a float32.
_DOUBLE, _SINGLE = 1e-14, 1e-7
#: A column with more than this share of its spread left is not determined, however coarse it is.
_CLEARLY_FREE = 1e-3


def centre(values: Floats) -> tuple[Floats, Floats]:
    """Return column means and the data less them; a constant column becomes exactly zero."""
    shifted = values - values[0]
    mean = shifted.mean(axis=0)
    return values[0] + mean, shifted - mean


def find_dependence(centred: Floats) -> list[int]:
    """Return the positions of a set of linearly dependent columns, or ``[]`` if there is none.

    ``centred`` is centred data, or any factor of their scatter. The last position is the first
    column that earlier ones determine; alone, it is a column of zeros.
    """
    norms = np.linalg.norm(centred, axis=0)
    if (norms == 0).any():
        return [int(np.argmax(norms == 0))]
    upper = np.linalg.qr(centred / norms, mode="r")
    factor = np.zeros((len(norms), len(norms)))
    factor[:, : len(upper)] = upper.T
    return find_determined(factor, _COLLINEAR)


def was_single(values: Floats, axis: int | tuple[int, ...]) -> Flags:
    """Tell where numbers have been rounded to float32, whatever their type is.

    They all fit in one, and are not just whole numbers that it holds exactly.
    """
    with np.errstate(over="ignore"):
        fits = (values.astype(np.float32) == values).all(axis)
    return fits & ((values != values.round()) | (abs(values) > 2**24)).any(axis)


def find_exact_dependence(values: Floats) -> list[int]:
    """Do the same from uncentred data, counting only what holds to the rounding of their values.

    No column may be constant.
    """
    centred = centre(values)[1]
    norms = np.linalg.norm(centred, axis=0)
    precision = np.where(was_single(values, 0), _SINGLE, _DOUBLE)
    errors = precision * np.linalg.norm(values, axis=0) / norms
    upper = np.linalg.qr(centred / norms, mode="r")
    for last in np.flatnonzero(np.abs(np.diag(upper)) < _CLEARLY_FREE).tolist():
        slopes = np.linalg.solve(upper[:last, :last], upper[:last, last])
        if abs(upper[last, last]) <= np.linalg.norm(np.append(slopes, 1) * errors[: last + 1]):
            return [*np.flatnonzero(np.abs(slopes) > _SLOPE).tolist(), last]
    return []


def find_determined(factor: Floats, share: float) -> list[int]:
    """Do as `find_dependence` from the lower Cholesky factor of a correlation matrix.

    A column is determined if earlier ones leave it no more than ``share`` of its variance, or if
    the factorisation broke down there and left NaN on the diagonal.
    """
    free = np.diag(factor) ** 2 > share
    if free.all():
        return []
    last = int(np.argmin(free))
    slopes = np.linalg.solve(factor[:last, :last].T, factor[last, :last])
    return [*np.flatnonzero(np.abs(slopes) > _SLOPE).tolist(), last]


def refuse_constant(labels: Iterable[Hashable], note: str = "") -> None:
    """Refuse these columns, if there are any, for having one value."""
    if flat := join_labels(labels):
        raise DataError(f"Constant columns carry no information: {flat}{note}. Drop them.")


def refuse_collinear(
    found: list[int], labels: Sequence[Hashable], kind: str = "linear", where: str = ""
) -> None:
    """Refuse the columns, if there are any, that one of the searches above has ``found``."""
    if found:
        *others, last = (labels[position] for position in found)
        raise DataError(
            f"Collinear columns: {where}{plain(last)!r} is a duplicate or an exact {kind} function "
            f"of {join_labels(others)}. Drop one of them, or use one that was measured apart."
        )

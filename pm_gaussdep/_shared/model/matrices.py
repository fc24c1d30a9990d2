"""The forms in which a PyMC model holds a covariance, and the labels along its sides."""

import math
from collections.abc import Hashable, Sequence
from itertools import permutations

import numpy as np
import pytensor.tensor as pt
from pymc.math import expand_packed_triangular

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import join_labels, plain, repeated
from pm_gaussdep._shared.model.variables import Labelled
from pm_gaussdep._shared.types import Array, Tensor


def covariance_tensor(source: Array) -> Labelled:
    """Return matrices from a tensor, nested lists of them, or either output of LKJCholeskyCov."""
    if isinstance(source, tuple) and _is_lkj_output(source):
        source = source[0] @ source[0].mT
    found = Labelled.read("The covariance", source if is_tensor(source) else _stack(source))
    if found.tensor.dtype.startswith("complex"):
        raise DataError(f"A covariance must hold real numbers, not {found.tensor.dtype}.")
    if len(found.shape) > 1:
        sides = _sides(found)
        return found.transpose([k for k in range(len(found.shape)) if k not in sides] + sides)
    length = found.tensor.type.shape[0] if found.shape else None
    size = math.isqrt(2 * (length or 0))
    if length != size * (size + 1) // 2:
        return found
    factor = expand_packed_triangular(size, found.tensor.astype("float64"))
    return Labelled(found.what, factor @ factor.T, (size, size), (None, None), [[], []])


def _stack(rows: Array) -> Tensor:
    if isinstance(rows, list | tuple):
        return pt.stack([_stack(row) for row in rows])
    return pt.as_tensor(rows, allow_xtensor_conversion=True)


def _is_lkj_output(parts: Sequence[Tensor]) -> bool:
    tensors = len(parts) == 3 and all(map(is_tensor, parts))
    return tensors and parts[0].ndim == parts[1].ndim == parts[2].ndim + 1


def _names(found: Labelled, axis: int) -> list[Hashable]:
    """Return one full set of labels that an axis certainly has, unless they merely count."""
    for trail in found.trails[axis]:
        names = [plain(label) for label in trail.labels]
        counts = trail.coordinate == tuple(range(len(trail.coordinate)))
        if trail.certain and not counts and None not in names and not repeated(names):
            return names
    return []


def _sides(found: Labelled) -> list[int]:
    """Return the two axes of the matrices: the last two, unless their labels rule that out."""
    names = [set(_names(found, axis)) for axis in range(len(found.shape))]
    last = [len(names) - 2, len(names) - 1]
    unlike = found.shape[-2] != found.shape[-1] or (names[-1] and names[-2] - names[-1])
    pairs = [list(pair) for pair in permutations(range(len(names)), 2)]
    twins = [[i, j] for i, j in pairs if f"{found.dims[i]}_aux" == found.dims[j]]
    alike = [[i, j] for i, j in pairs if i < j and names[i] and names[i] == names[j]]
    return max(twins or alike, default=last) if found.by_name or unlike else last


def align_sides(
    found: Labelled, labels: Sequence[Hashable] | None
) -> tuple[Tensor, list[Hashable] | None]:
    """Return matrices whose columns are in the order of their rows, and the model's labels.

    ``labels`` may rename the variables, but not give a name of the model's to another variable.
    """
    tensor = found.tensor.astype("float64")
    if tensor.ndim < 2 or found.shape[-1] != found.shape[-2]:
        return tensor, None
    rows, columns = _names(found, -2), _names(found, -1)
    names = rows or columns
    if names:
        found.order(-2, names)
        if ((order := found.order(-1, names)) != np.arange(len(names))).any():
            tensor = tensor[..., order]
    if labels is not None and len(labels) == found.shape[-1]:
        places = found.locate(-2 if rows or not columns else -1, labels)
        if places is not None and ((places >= 0) & (places != np.arange(len(places)))).any():
            raise ModelError(
                f"The covariance has the labels {join_labels(names)} in the model, and labels= "
                "lists them in another order; leave out labels=."
            )
    return tensor, names or None

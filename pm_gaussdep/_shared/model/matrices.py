"""The forms in which a PyMC model holds a covariance."""

import math
from collections.abc import Sequence

import pytensor.tensor as pt
from pymc.math import expand_packed_triangular

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.types import Array, Tensor


def covariance_tensor(source: Array) -> Tensor:
    """Return matrices from a tensor, nested lists of them, or either output of LKJCholeskyCov."""
    if isinstance(source, tuple) and _is_lkj_output(source):
        return source[0] @ source[0].mT
    tensor = pt.as_tensor_variable(source if is_tensor(source) else pt.stacklists(source))
    tensor = tensor.astype("float64")
    length = tensor.type.shape[0] if tensor.ndim == 1 else None
    size = math.isqrt(2 * (length or 0))
    if length != size * (size + 1) // 2:
        return tensor
    factor = expand_packed_triangular(size, tensor)
    return factor @ factor.T


def _is_lkj_output(parts: Sequence[Tensor]) -> bool:
    tensors = len(parts) == 3 and all(map(is_tensor, parts))
    return tensors and parts[0].ndim == parts[1].ndim == parts[2].ndim + 1

"""The shape and the value that a tensor has now, before anything is sampled."""

import numpy as np
from pymc.pytensorf import constant_fold, resolve_shapes
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pm_gaussdep._shared.types import Array, Tensor


def constant_value(tensor: Tensor) -> Array | None:
    """Return the value of a tensor that depends on constants alone."""
    if isinstance(tensor, Constant):
        return np.asarray(tensor.data)
    if all(isinstance(root, Constant) for root in graph_inputs([tensor])):
        return np.asarray(constant_fold([tensor])[0])
    return None


def current_value(tensor: Tensor) -> Array | None:
    """Return the value of a tensor that depends on constants and ``pm.Data`` alone."""
    if isinstance(tensor, Constant):
        return np.asarray(tensor.data)
    for root in graph_inputs([tensor]):
        if not isinstance(root, Constant | SharedVariable) or isinstance(root.type, RandomType):
            return None
    return tensor.eval(mode="FAST_COMPILE")


def current_shape(tensor: Tensor) -> tuple[int | None, ...]:
    """Return a tensor's shape with its data as they now stand, with ``None`` where unknown."""
    if None not in tensor.type.shape:
        return tensor.type.shape
    lengths = map(current_value, resolve_shapes(tuple(tensor.shape)))
    return tuple(None if length is None else int(length) for length in lengths)

"""The shape, the present value and the labels of a tensor in a model.

A variable with declared dimensions (``dims=``, or ``pymc.dims``) is matched by label, in the root
of its model. Any other expression is positional. It is refused if one of its ancestors lists the
labels in another order, or if there is no model to ask about its named ancestors.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold, resolve_shapes
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.column import real_array
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import (
    axis_labels,
    find_labels,
    join_labels,
    match_labels,
    merely_counts,
    plain,
)
from pm_gaussdep._shared.types import Array, Ints, Tensor

type Labels = list[Hashable] | None
#: The dimension and the labels of each axis of a variable.
type Axes = list[tuple[str | None, Labels]]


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


def root_model() -> pm.Model | None:
    """Return the outermost open model, which alone lists the variables of all nested ones."""
    model = pm.Model.get_context(error_if_none=False, allow_block_model_access=True)
    return model.root if isinstance(model, pm.Model) else None


def coordinate(dim: str | None) -> Labels:
    """Return the labels of one of the open model's dimensions, if it has any."""
    labels = model.coords.get(dim) if (model := root_model()) else None
    return None if labels is None else [plain(label) for label in labels]


def declared_dims(variable: Variable) -> Sequence[str | None]:
    """Return the dimensions that a variable has from ``dims=`` or ``pymc.dims``, if any."""
    if (model := root_model()) and model.named_vars.get(variable.name) is variable:
        return model.named_vars_to_dims.get(variable.name) or getattr(variable.type, "dims", ())
    return getattr(variable.type, "dims", ())


@dataclass(frozen=True)
class Labelled:
    """A plain tensor, with what is declared about its axes.

    Attributes
    ----------
    what
        Its name in messages.
    shape
        With the data as they now stand, and ``None`` where it cannot be known.
    dims, labels
        Each axis's declared dimension and labels, or ``None``.
    inherited
        The dimensions of each of its nearest ancestors that declare any, with their labels.
    by_name
        Whether it came from ``pymc.dims``, where the order of the axes means nothing.
    """

    what: str
    tensor: Tensor
    shape: tuple[int | None, ...]
    dims: tuple[str | None, ...]
    labels: tuple[Labels, ...]
    inherited: list[Axes]
    by_name: bool = False

    @classmethod
    def read(cls, what: str, value: Array) -> Self:
        """Read a tensor, a ``pymc.dims`` variable, or numbers with any pandas or xarray labels."""
        if not is_tensor(value):
            tensor = pt.as_tensor(real_array(what, value))
            # Labels that count are kept, since they may be wanted in another order.
            own = tuple(axis_labels(value, k, range(n)) for k, n in enumerate(tensor.type.shape))
            names = tuple(getattr(value, "dims", [None] * tensor.ndim))
            return cls(what, tensor, tensor.type.shape, names, own, [])
        tensor = pt.as_tensor(value, allow_xtensor_conversion=True)
        shape, dims = current_shape(tensor), tuple(declared_dims(value) or [None] * tensor.ndim)
        labels = tuple(
            own if own and length in (None, len(own)) else None
            for own, length in zip(map(coordinate, dims), shape, strict=True)
        )
        by_name = hasattr(value.type, "dims")
        pin_labels(value)
        return cls(what, tensor, shape, dims, labels, _inherited(what, value), by_name)

    def order(self, axis: int, wanted: Sequence[Hashable]) -> Ints:
        """Return the position of each wanted label along an axis that has one entry for each."""
        own = self.labels[axis]
        if own is not None and not merely_counts(own, wanted):
            return match_labels(self.what, own, wanted)
        if own is None:
            self.check_positional(axis, wanted)
        return np.arange(len(wanted))

    def check_positional(self, axis: int, wanted: Sequence[Hashable]) -> None:
        """Refuse to read an axis in the order ``wanted`` if an ancestor lists them otherwise.

        That is in another order, or only along another axis that has the same length.
        """
        axis %= len(self.shape)
        for axes in self.inherited:
            found = {
                at: find_labels(labels, wanted)
                for at, (_, labels) in enumerate(axes)
                if labels and not merely_counts(labels, wanted)
            }
            full = [at for at, positions in found.items() if positions.min(initial=0) >= 0]
            alike = len(axes) == len(self.shape) and axis not in full
            for at, positions in found.items():
                transposed = alike and at in full and self.shape[at] == self.shape[axis]
                if transposed or (np.diff(positions[positions >= 0]) < 0).any():
                    raise ModelError(
                        f"{self.what} has no dims of its own, so its axis {axis} would be read in "
                        f"the order {join_labels(wanted)}. But it is computed from a variable "
                        f"whose axis {at} is the dimension {axes[at][0]!r}, with the labels "
                        f"{join_labels(axes[at][1] or [])}. Say which order it follows with "
                        "pm.Deterministic(name, value, dims=...)."
                    )

    def in_order(self, axis: int, wanted: Sequence[Hashable]) -> Self:
        """Return the same variable with an axis in the order of ``wanted``, and so labelled."""
        order, tensor, labels = self.order(axis, wanted), self.tensor, list(self.labels)
        if (order != np.arange(len(order))).any():
            tensor = tensor[(*[slice(None)] * (axis % tensor.ndim), order)]
        labels[axis] = list(wanted)
        return replace(self, tensor=tensor, labels=tuple(labels))

    def find_axis(self, wanted: Sequence[Hashable], dims: Collection[str] = ()) -> int | None:
        """Return the last axis that has one of ``dims``, or else whose labels are ``wanted``."""
        named = [axis for axis, dim in enumerate(self.dims) if dim in dims]
        labelled = [
            axis
            for axis, own in enumerate(self.labels)
            if own and len(own) == len(wanted) and find_labels(own, wanted).min() >= 0
        ]
        return max(named or labelled, default=None)

    def transpose(self, axes: Sequence[int]) -> Self:
        """Return the same variable with its axes in another order."""
        if list(axes) == list(range(len(self.shape))):
            return self
        return replace(
            self,
            tensor=self.tensor.transpose(axes),
            shape=tuple(self.shape[k] for k in axes),
            dims=tuple(self.dims[k] for k in axes),
            labels=tuple(self.labels[k] for k in axes),
        )

    def with_last(self, axis: int) -> Self:
        """Return the same variable with one axis moved to the end."""
        return self.transpose([*(k for k in range(len(self.shape)) if k != axis), axis])


def _inherited(what: str, value: Variable) -> list[Axes]:
    """Return the axes of an expression's nearest ancestors that declare their dimensions."""
    if (model := root_model()) is None:
        for one in ancestors([value]):
            random = one.owner and any(isinstance(k.type, RandomType) for k in one.owner.inputs)
            if one.name and getattr(one, "ndim", 0) and (random or isinstance(one, SharedVariable)):
                raise ModelError(
                    f"{what} comes from the model variable {one.name!r}, whose labels only its "
                    "model knows. Make this call inside the block `with model:`."
                )
        return []
    settled = [k for k in model.named_vars.values() if all(declared_dims(k) or [None])]
    found = dict.fromkeys(tuple(declared_dims(k)) for k in ancestors([value], blockers=settled))
    return [[(dim, coordinate(dim)) for dim in dims] for dims in found if dims]


def pin_labels(value: Variable, dim: str | None = None) -> None:
    """Make ``pm.set_data`` refuse to reorder the labels of the ``pm.Data`` behind a tensor.

    Labels are matched once, when the model is built, and PyMC has no hook for new coordinates. So
    the data's ``set_value`` is wrapped. Other labels, as for new rows, pass, except on ``dim``.
    """
    if (model := root_model()) is None:
        return
    for data in graph_inputs([value]):
        if isinstance(data, SharedVariable) and (dims := declared_dims(data)):
            pinned = {own: model.coords.get(own) for own in dims}
            data.set_value = partial(_set_if_unmoved, data.set_value, model.coords, pinned, dim)


def _set_if_unmoved(
    set_value: Array, coords: Mapping, pinned: Mapping, fixed: str | None, *args: Any, **kwargs: Any
) -> None:
    for dim, old in pinned.items():
        if old and (new := coords[dim]) != old and (dim == fixed or set(new) == set(old)):
            raise ModelError(
                f"The dimension {dim!r} was matched by its labels ({join_labels(old)}) when the "
                f"model was built, and cannot become {join_labels(new)}. Put the new values in "
                "the old order and give the old coordinate, or build the model again."
            )
    set_value(*args, **kwargs)

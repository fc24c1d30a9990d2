"""Reading a transition table for a model: its shape, its labels, and whether it is valid."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.graph.traversal import ancestors

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels, plain, suggest
from pm_gaussdep._shared.types import Array
from pm_gaussdep.sequences.core.chains import Chains, order_of
from pm_gaussdep.sequences.core.layout import Ints

ROW_SUM_TOLERANCE = 1e-6


def evaluate_shape(shape: Any) -> tuple[int, ...]:
    """Return the current value of a shape, which may depend on a model's dimensions."""
    (folded,) = constant_fold([pt.as_tensor_variable(shape)], raise_not_constant=False)
    return tuple(map(int, folded.eval(mode="FAST_COMPILE") if is_tensor(folded) else folded))


@dataclass(frozen=True)
class Transition:
    """A tensor of shape ``(..., past, state)``, with the name and labels of each dimension."""

    tensor: Array
    shape: tuple[int, ...]
    dims: tuple[str | None, ...]
    labels: tuple[Sequence[Any] | None, ...]
    numbers: Array | None

    @classmethod
    def read(cls, table: Any) -> "Transition":
        """Read numbers, a DataFrame or a tensor. A vector is a table with one row."""
        numbers, model = None, pm.Model.get_context(error_if_none=False)
        tensor = pt.as_tensor_variable(table if is_tensor(table) else np.array(table, dtype=float))
        if tensor.ndim == 0:
            raise ModelError("transition must be a table of probabilities, not one number.")
        shape = tensor.type.shape
        if None in shape:
            shape = evaluate_shape(tensor.shape)
        dims: tuple[str | None, ...] = (None,) * tensor.ndim
        labels: tuple[Any, ...] = dims
        if model is not None and model.named_vars.get(tensor.name) is tensor:
            dims = tuple(model.named_vars_to_dims.get(tensor.name, dims))
            labels = tuple(model.coords.get(dim) for dim in dims)
        elif isinstance(table, pd.DataFrame | pd.Series):
            labels = tuple(list(axis) for axis in table.axes)
        if isinstance(tensor, pt.TensorConstant):
            numbers = np.atleast_2d(tensor.data)
        if tensor.ndim == 1:
            tensor, shape, dims, labels = tensor[None], (1, *shape), (None, *dims), (None, *labels)
        found = cls(pt.specify_shape(tensor.astype("float64"), shape), shape, dims, labels, numbers)
        found._check()
        return found

    def _check(self) -> None:
        order = order_of(*self.shape[-2:])
        rows, columns = self.labels[-2:]
        if order and rows is not None and columns is not None:
            pasts = list(pd.MultiIndex.from_product([columns] * order)) if order > 1 else columns
            if list(rows) != list(pasts) and set(rows) == set(pasts):
                raise ModelError(
                    f"The rows of transition ({join_labels(rows)}) are not in the order of its "
                    f"columns ({join_labels(columns)}). List the states alike in both."
                )
        if self.numbers is not None:
            sums = self.numbers.sum(axis=-1)
            bad = ~((np.abs(sums - 1) < ROW_SUM_TOLERANCE) & (self.numbers >= 0).all(axis=-1))
            if bad.any():
                raise ModelError(
                    f"Each row of transition must be probabilities that add up to 1, but one is "
                    f"{self.numbers[bad][0].tolist()}. A row is the past; a column, the next state."
                )

    def check_stationary(self) -> None:
        """Refuse numbers that have more than one stationary distribution."""
        pasts, states = self.shape[-2:]
        if self.numbers is not None and pasts > 1:
            balance = Chains(self.numbers.reshape(-1, pasts, states), pasts, states).balance()
            if (np.linalg.matrix_rank(balance) < pasts).any():
                raise ModelError(
                    "transition has no single stationary distribution, because some states never "
                    "lead to each other. Give those moves a small probability."
                )

    @property
    def tables(self) -> Array:
        """The tensor with exactly one leading dimension."""
        return self.tensor.reshape((int(np.prod(self.shape[:-2])), *self.shape[-2:]))

    def positions(self, axis: int, wanted: Sequence[Any], what: str) -> Ints:
        """Return where each state or group is along an axis: by label, if the axis has labels."""
        size, labels = self.shape[axis], self.labels[axis]
        if labels is not None:
            found = _find(wanted, labels)
            if min(found) >= 0:
                return np.array(found)
        else:
            self._refuse_other_order(wanted, size, what)
        whole = all(isinstance(label, Integral) and 0 <= int(label) < size for label in wanted)
        if whole and (len(wanted) < size or sorted(wanted) == list(range(size))):
            return np.array(wanted, dtype=int)
        if labels is not None and list(labels) != list(range(size)):
            absent = [label for label, place in zip(wanted, found, strict=True) if place < 0]
            raise ModelError(
                f"transition has no entry for the {what} {join_labels(absent)}; its labels are "
                f"{join_labels(labels)}.{suggest(absent[0], labels)}"
            )
        if len(wanted) != size:
            raise ModelError(
                f"transition has room for {size} {what}, and the data have {len(wanted)}: "
                f"{join_labels(wanted)}. Its shape must be (pasts, states) or (groups, pasts, "
                "states). To allow for a state that never occurs, pass a pd.Categorical."
            )
        return np.arange(size)

    def _refuse_other_order(self, wanted: Sequence[Any], size: int, what: str) -> None:
        """Refuse an unlabelled axis that is computed from the same labels in another order."""
        model = pm.Model.get_context(error_if_none=False)
        if model is None or len(wanted) != size:
            return
        for source in ancestors([self.tensor]):
            for dim in model.named_vars_to_dims.get(source.name, ()):
                labels = model.coords.get(dim) or ()
                found = _find(wanted, labels) if len(labels) == size else [-1]
                if min(found) >= 0 and found != sorted(found):
                    raise ModelError(
                        f"transition has no dims, so its {what} are taken in the order "
                        f"{join_labels(wanted)}. But it is computed from {source.name!r}, whose "
                        f"dimension {dim!r} lists them as {join_labels(labels)}. Take the "
                        "coordinates from gd.Sequences(...).coords, or give transition its dims "
                        "with pm.Deterministic."
                    )


def _find(wanted: Sequence[Any], labels: Sequence[Any]) -> list[int]:
    """Return the position of each wanted label, or else of its text, or else -1."""
    where = {str(plain(label)): position for position, label in enumerate(labels)}
    where |= {plain(label): position for position, label in enumerate(labels)}
    return [where.get(label, where.get(str(label), -1)) for label in wanted]

"""Reading a transition table for a model: its shape, its labels, and whether it is valid."""

from collections.abc import Hashable, Sequence
from numbers import Integral

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels, suggest
from pm_gaussdep._shared.model.tracing import declared_dims
from pm_gaussdep._shared.model.variables import Labelled
from pm_gaussdep._shared.ordering import find_labels
from pm_gaussdep._shared.types import Ints, Tensor, ValuesLike
from pm_gaussdep.sequences.core.chains import Chains, order_of

ROW_SUM_TOLERANCE = 1e-6


class Transition:
    """Numbers, a DataFrame or a tensor of shape ``(..., past, state)``; a vector is one row.

    ``dims`` and ``labels`` are those that it was given itself, and ``numbers`` its fixed value.
    """

    def __init__(self, table: ValuesLike) -> None:
        tensor = pt.as_tensor_variable(table if is_tensor(table) else np.array(table, dtype=float))
        self.variable = Labelled.read("transition", pt.atleast_2d(tensor))
        self.shape = tuple(length for length in self.variable.shape if length is not None)
        if tensor.ndim == 0 or None in self.variable.shape:
            raise ModelError("transition must be a table of probabilities, of a fixed shape.")
        model = pm.Model.get_context(error_if_none=False)
        self.dims = tuple(declared_dims(tensor, model)) if model else ()
        labels = [model.coords.get(dim) for dim in self.dims]
        if isinstance(table, pd.DataFrame | pd.Series):
            labels = [list(axis) for axis in table.axes]
        self.labels = [None] * (len(self.shape) - len(labels)) + labels
        self.numbers = np.atleast_2d(tensor.data) if isinstance(tensor, pt.TensorConstant) else None
        self._check()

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
    def tables(self) -> Tensor:
        """The tensor with exactly one leading dimension."""
        tensor = pt.specify_shape(self.variable.tensor.astype("float64"), self.shape)
        return tensor.reshape((int(np.prod(self.shape[:-2])), *self.shape[-2:]))

    def positions(self, axis: int, wanted: Sequence[Hashable], what: str) -> Ints:
        """Return where each state or group is along an axis: by label, if the axis has labels."""
        size, labels = self.shape[axis], self.labels[axis]
        if labels is None and len(wanted) == size:
            self._refuse_other_order(wanted, what)
        found = find_labels(labels or self.variable.coordinate(axis) or (), wanted)
        if found.min() >= 0:
            return found
        if all(isinstance(label, Integral) and 0 <= int(label) < size for label in wanted):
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

    def _refuse_other_order(self, wanted: Sequence[Hashable], what: str) -> None:
        """Refuse a source with these labels in another order, whichever axis it reaches."""
        model = pm.Model.get_context(error_if_none=False)
        for source in ancestors([self.variable.tensor]) if model else ():
            for dim in model.named_vars_to_dims.get(source.name, ()):
                labels = model.coords.get(dim) or ()
                found = find_labels(labels if len(labels) == len(wanted) else (), wanted)
                if found.min() >= 0 and (np.diff(found) < 0).any():
                    raise ModelError(
                        f"transition has no dims, so its {what} are taken in the order "
                        f"{join_labels(wanted)}. But it is computed from {source.name!r}, whose "
                        f"dimension {dim!r} lists them as {join_labels(labels)}. Take the "
                        "coordinates from gd.Sequences(...).coords, or give transition its dims "
                        "with pm.Deterministic."
                    )

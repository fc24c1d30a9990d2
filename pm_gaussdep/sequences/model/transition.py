"""Reading a transition table for a model: its shape, its labels, and whether it is valid."""

import re
from collections.abc import Hashable, Sequence
from itertools import product
from numbers import Integral

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels, suggest
from pm_gaussdep._shared.model.tracing import declared_dims
from pm_gaussdep._shared.model.values import constant_value
from pm_gaussdep._shared.ordering import loose_spelling
from pm_gaussdep._shared.types import Ints, Tensor, ValuesLike
from pm_gaussdep.sequences.core.chains import Chains, order_of
from pm_gaussdep.sequences.model.axes import ROW_SUM_TOLERANCE, arrange, read_labelled

_SEPARATORS = re.compile(r"""->|(?<=\w)-(?=\w)|[\s,;:|/'"()\[\]_>→]""")
_same_shape = CheckAndRaise(
    ModelError, "transition has changed shape, through pm.Data or dims. Build the model again."
)


class Transition:
    """A table of shape ``(..., past, state)``, whose rows are in the order that its columns imply.

    ``groups`` and ``states`` are those of the data. The columns keep their order, or with
    ``reorder`` take that of ``states``; ``codes`` then holds the column of each state.
    ``named`` says whether the table has labels of its own, and ``numbers`` is its fixed value.
    """

    def __init__(
        self,
        table: ValuesLike,
        groups: Sequence[Hashable] = (),
        states: Sequence[Hashable] = (),
        reorder: bool = False,
    ) -> None:
        given = read_labelled("transition", table)
        if not given.shape or None in given.shape:
            raise ModelError("transition must be a table of probabilities, of a fixed shape.")
        model = pm.Model.get_context(error_if_none=False)
        self.named = not is_tensor(table) or bool(model and declared_dims(table, model))
        self.variable = arrange(given, groups, states)
        self.shape = tuple(length or 0 for length in self.variable.shape)
        self.order = order_of(*self.shape[-2:])
        self.codes = self.positions(-1, states, "states") if states else np.arange(0)

        rows, columns = self._match_pasts(states), np.arange(self.shape[-1])
        if reorder:
            columns = np.r_[self.codes, np.setdiff1d(columns, self.codes)]
            rows = rows.reshape([len(columns)] * self.order)[np.ix_(*[columns] * self.order)]
            self.codes = np.arange(len(states))
        tensor = self.variable.tensor
        if tensor.type.shape != self.shape:
            fits = pt.eq(tensor.shape, np.array(self.shape)).all()
            tensor = pt.specify_shape(_same_shape(tensor, fits), self.shape)
        for axis, places in ((-2, np.ravel(rows)), (-1, columns)):
            if (np.diff(places) < 0).any():
                tensor = pt.take(tensor, places, axis=tensor.ndim + axis)
        self.tensor = tensor
        fixed = isinstance(given.tensor, pt.TensorConstant)
        self.numbers = constant_value(tensor) if fixed else None
        self._check_numbers()

    def _match_pasts(self, states: Sequence[Hashable]) -> Ints:
        """Return the row of each past, with the pasts in the order that the columns imply."""
        table, default = self.variable, np.arange(self.shape[-2])
        labels = table.coordinate(-1)
        if len(states) == self.shape[-1] and not (labels and self._are_codes(states)):
            labels = [states[at] for at in np.argsort(self.codes)]
        elif certain := [trail.labels for trail in table.trails[-1] if trail.certain]:
            labels = labels or self._fill_reference_level(certain[0])
            table.locate(-1, labels)  # refuses parts that list the states differently
        if not self.order or not labels or not table.trails[-2]:
            return default
        if self.order == 1:
            rows = table.order(-2, labels)
        else:
            rows = table.order(-2, list(product(labels, repeat=self.order)), _past_spelling)
        if not table.trails[-1] and (rows != default).any():
            raise ModelError(
                f"The columns of transition have no labels, so its states are taken in the order "
                f"{join_labels(labels)}, but its rows are labelled in another. Take the "
                "coordinates from gd.Sequences(...).coords, or give transition its dims with "
                "pm.Deterministic."
            )
        return rows

    def _are_codes(self, states: Sequence[Hashable]) -> bool:
        places = self.variable.locate(-1, states, None if self.named else loose_spelling)
        return places is None or bool(places.min() < 0)

    def _fill_reference_level(self, labels: list[Hashable]) -> list[Hashable]:
        """Give the one column that has no label the one label of the rows that is left."""
        left = [label for label in self.variable.coordinate(-2) or () if label not in labels]
        if len(left) == labels.count(None) == 1:
            return [left[0] if label is None else label for label in labels]
        return labels

    def _check_numbers(self) -> None:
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
        shape = (int(np.prod(self.shape[:-2])), *self.shape[-2:])
        return self.tensor.astype("float64").reshape(shape)

    def positions(self, axis: int, wanted: Sequence[Hashable], what: str) -> Ints:
        """Return where each state or group is along an axis: by label, if the axis has labels."""
        size, labels = self.shape[axis], self.variable.coordinate(axis)
        found = self.variable.locate(axis, wanted, None if self.named else loose_spelling)
        if found is not None and found.min() >= 0:
            return found
        if all(isinstance(label, Integral) and 0 <= int(label) < size for label in wanted):
            return np.array(wanted, dtype=int)
        found = np.full(len(wanted), -1) if found is None else found
        moved = ((found >= 0) & (found != np.arange(len(wanted)))).any()
        if moved or (self.named and labels not in (None, list(range(size)))):
            labels = labels or self.variable.trails[axis][0].labels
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


def _past_spelling(past: Hashable) -> str:
    """Return a past without its punctuation, so that ``("L", "R")`` and ``"LR"`` are alike."""
    return _SEPARATORS.sub("", str(past))

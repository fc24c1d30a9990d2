"""θ·h on a grid, each of whose axes runs over the values of one or more variables."""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from pm_gaussdep._shared.types import Floats
from pm_gaussdep.mininfo.core.arrangements import Factor, Table, Term, call_function
from pm_gaussdep.mininfo.core.fitted.cells import Points


class Energy:
    """The terms ``which`` of a table, up to a sum of functions of single axes.

    ``axis_of`` gives the axis of each variable. What is left out is fixed by the table's most
    central row, so it is the same for any points, and columns far from 0 lose no precision.
    """

    def __init__(
        self, table: Table, which: Sequence[int], axes: Sequence[Points], axis_of: Mapping[int, int]
    ) -> None:
        self.shape = tuple(len(points.values) for points in axes)
        self._axes, self._axis_of = axes, axis_of
        self._centre = Points(table.arrange(table.centre))
        owner = {slot: j for j, slots in enumerate(table.layout.slots) for slot in slots}
        products: dict[tuple[int, ...], dict[int, list[Floats]]] = {}
        functions: dict[str, list[int]] = {}
        for k in which:
            term = table.terms[k]
            used = tuple(sorted({axis_of[j] for j in term.variables}))
            if len(used) > 1 and term.function:
                functions.setdefault(term.family, []).append(k)
            elif len(used) > 1:
                parts = [[f for f in term.factors if axis_of[owner[f[0]]] == a] for a in used]
                products.setdefault(used, {})[k] = self._features(used, parts)
        self._products = [
            (used, list(own), [np.column_stack(side) for side in zip(*own.values(), strict=True)])
            for used, own in products.items()
        ]
        self._functions = [
            (own, self._tabulate([table.terms[k] for k in own])) for own in functions.values()
        ]

    def _features(self, used: Sequence[int], parts: Sequence[Sequence[Factor]]) -> list[Floats]:
        return [
            self._axes[axis].feature(part) - (self._centre.feature(part) if len(used) == 2 else 0)
            for axis, part in zip(used, parts, strict=True)
        ]

    def _tabulate(self, family: Sequence[Term]) -> Floats:
        """Return a function's outputs, on a last axis, less their additive part."""
        term = family[0]
        assert term.function is not None
        homes = [self._axis_of[j] for j in term.variables]
        read = {axis: term.function.read(self._axes[axis].values) for axis in set(homes)}
        centre = term.function.read(self._centre.values)

        def along(*varied: int) -> Floats:
            shape = [size if axis in varied else 1 for axis, size in enumerate(self.shape)]
            at = np.indices(shape).reshape(len(shape), -1)
            arguments = [
                (read[axis] if axis in varied else centre)[i][at[axis]]
                for i, axis in enumerate(homes)
            ]
            outputs = call_function(term, arguments).reshape(*shape, -1)
            return outputs[..., [own.output or 0 for own in family]]

        origin = along()
        return along(*read) - origin - sum(along(axis) - origin for axis in read)

    def at(self, theta: Floats) -> Floats:
        """Return a new array of the grid's shape, for one θ of all the table's terms."""
        parts = [values @ theta[own] for own, values in self._functions]
        for used, own, features in self._products:
            *leading, last = features
            left = reduce(lambda a, b: (a[:, None] * b).reshape(-1, len(own)), leading)
            shape = [size if axis in used else 1 for axis, size in enumerate(self.shape)]
            part = (left @ (last * theta[own]).T).reshape(shape)
            for axis in used if len(used) > 2 else ():
                part -= part.mean(axis=tuple(set(used) - {axis}), keepdims=True)
            parts.append(part)
        if len(parts) == 1 and parts[0].shape == self.shape:
            return parts[0]
        return sum(parts, np.zeros(self.shape))

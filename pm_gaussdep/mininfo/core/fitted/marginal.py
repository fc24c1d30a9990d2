"""The joint distribution of a few variables, with the model's other variables summed out."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from pm_gaussdep._shared.errors import ReliabilityWarning, warn
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.types import Floats
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.core.chain import UNSETTLED, SwapChain
from pm_gaussdep.mininfo.core.fitted.balancing import Mixture, balance
from pm_gaussdep.mininfo.core.fitted.cells import Cells, Points
from pm_gaussdep.mininfo.core.fitted.energy import Energy
from pm_gaussdep.mininfo.core.fitted.rows import population

#: The most numbers in one array of energies.
MAX_ENERGIES = 2**24
#: The grid of all connected variables is summed exactly if it has at most this many cells.
_EXACT = 2**17
#: Otherwise the others are simulated: this many rows for all draws, within these bounds for each.
_SIMULATED, _FEWEST, _MOST = 200_000, 1000, 10_000
_MAX_PROBE = 2000
#: Every split of the axes is tried, for up to this many.
_SPLIT = 10


class Marginal:
    """Plans the table of the ``chosen`` variables. ``cells`` has every variable's own."""

    def __init__(self, table: Table, chosen: Sequence[int], cells: Sequence[Cells]) -> None:
        self.table, self.chosen, self.cells = table, list(chosen), cells
        linked = table.involves.T.astype(int) @ table.involves > 0
        part = connected_components(linked)[1]
        connected = np.flatnonzero(np.isin(part, part[self.chosen])).tolist()
        self.others = [
            int(j) for j in np.flatnonzero(linked[self.chosen].any(0)) if j not in chosen
        ]
        self.axes = list(chosen)
        if len(self.others) > 1 and self._size(connected) <= _EXACT:
            self.axes, self.others = [*chosen, *(j for j in connected if j not in chosen)], []
        #: Whether the variables next to the chosen ones are simulated, and not summed over.
        self.simulated = len(self.others) > 1
        self._terms = {
            k: own.intersection(self.axes)
            for k, term in enumerate(table.terms)
            if (own := set(term.variables)).intersection(self.axes)
        }
        self._outward = [k for k in self._terms if table.involves[k, self.others].any()]
        self._left, self._right = min(self._splits(), key=lambda split: self._size(*split))
        rows = _FEWEST if self.simulated else self._size(self.others)
        #: About how many energies one draw needs.
        self.work = max(rows * self._size(self._left, self._right), self._size(self.axes))

    def _size(self, *groups: Sequence[int]) -> int:
        return sum(math.prod(len(self.cells[j].mass) for j in group) for group in groups)

    def _splits(self) -> Iterator[tuple[list[int], list[int]]]:
        """Yield the ways to part the axes so that no term joins both parts to other variables."""
        yield self.axes, []
        joined = {frozenset(self._terms[k]) for k in self._outward}
        for count in range(1, len(self.axes) if self.others and len(self.axes) <= _SPLIT else 0):
            for left in map(set, itertools.combinations(self.axes, count)):
                if not any(own & left and own - left for own in joined):
                    yield sorted(left), [j for j in self.axes if j not in left]

    def tables(self, thetas: Floats, bootstrap: bool, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield the table at each θ. With ``bootstrap``, each has its own draw of the margins."""
        order, width = [*self._left, *self._right], self._size(self._left, self._right)
        size = max(min(_SIMULATED // len(thetas), MAX_ENERGIES // (2 * width), _MOST), _FEWEST)
        rows = size if self.simulated else self._size(self.others)
        check_limit("cells times rows", rows * width, MAX_ENERGIES, "Use fewer columns or bins.")
        sweeps = self._sweeps(thetas.mean(axis=0), rng) if self.simulated else 0
        start, weights, cells = None, None, dict(enumerate(self.cells))
        for theta in thetas:
            if bootstrap:
                weights = rng.dirichlet(np.ones(self.table.n_rows))
                cells = {j: self.cells[j].weighted(weights) for j in (*order, *self.others)}
            if self.simulated:
                chain = SwapChain(population(self.table, size, rng, weights), rng)
                chain.run(theta, sweeps)
                rest, mass = Points(chain.table.arrange(chain.rows)), np.full(size, 1 / size)
            elif self.others:
                rest, mass = cells[self.others[0]], cells[self.others[0]].mass
            else:
                rest, mass = Points(self.table.values[:1]), np.ones(1)
            mixture = Mixture(mass, *self._energies(theta, rest, cells))
            start, joint, _ = balance(mixture, [cells[j].mass for j in order], start)
            yield np.einsum(joint, range(len(order)), [order.index(j) for j in self.chosen])

    def _energies(self, theta: Floats, rest: Points, cells: Mapping[int, Cells]) -> list[Floats]:
        def energy(which: Sequence[int], first: Points, variables: Sequence[int]) -> Floats:
            axis_of = dict.fromkeys(self.others, 0) | {j: a for a, j in enumerate(variables, 1)}
            axes = [first, *(cells[j] for j in variables)]
            return Energy(self.table, which, axes, axis_of).at(theta)

        inward = [k for k in self._terms if k not in self._outward]
        between = energy(inward, Points(rest.values[:1]), [*self._left, *self._right])
        left, right = (
            energy([k for k in self._outward if self._terms[k] <= set(side)], rest, side)
            for side in (self._left, self._right)
        )
        return [left, right, between[0]] if self._right else [left + between]

    def _sweeps(self, theta: Floats, rng: np.random.Generator) -> int:
        """Return the sweeps after which a table has forgotten the observed arrangement."""
        chain = SwapChain(population(self.table, _FEWEST, rng, None), rng)
        probe = chain.probe(theta, 100, _MAX_PROBE)
        if probe.longest_time > _MAX_PROBE / 10:
            warn(UNSETTLED, ReliabilityWarning)
        return 5 + math.ceil(4 * min(probe.longest_time, _MAX_PROBE / 10))

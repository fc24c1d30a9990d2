"""The tuples chosen from some sequences, as every estimate needs them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pm_gaussdep._shared.types import Flags, Ints
from pm_gaussdep.sequences.core.counts import Tally, renumber
from pm_gaussdep.sequences.core.layout import Layout

#: This many blocks divide evenly into halves, thirds and quarters.
BLOCK_MULTIPLE = 12


@dataclass(frozen=True)
class Tuples:
    """Arranged codes, in which a missing event reads 0, and the first event of each tuple.

    The events of a tuple are ``lag`` apart.
    """

    layout: Layout
    codes: Ints
    present: Flags
    allowed: Flags | None
    starts: Ints
    tally: Tally
    lag: int = 1

    def __len__(self) -> int:
        return len(self.starts)

    @cached_property
    def animals(self) -> Ints:
        """Each tuple's animal, numbering only those that have a tuple."""
        return renumber(self.layout.group[self.starts])

    @property
    def n_animals(self) -> int:
        """How many animals have a tuple."""
        return int(self.animals[-1]) + 1

    def blocks(self) -> Ints:
        """Cut the tuples into about √N consecutive blocks, and at most 240."""
        size = len(self)
        count = min(size, BLOCK_MULTIPLE * int(np.clip(round(size**0.5 / BLOCK_MULTIPLE), 1, 20)))
        return np.arange(size) * count // size

    def split(self) -> Iterator[tuple[int, "Tuples"]]:
        """Yield the number and the tuples of each group that has any."""
        layout, cells = self.layout, self.tally.cells
        bounds = np.searchsorted(layout.group, np.arange(layout.group[-1] + 2))
        firsts = np.searchsorted(self.starts, bounds)
        for group in np.flatnonzero(np.diff(firsts)).tolist():
            own = slice(bounds[group], bounds[group + 1])
            codes, starts = self.codes[own], self.starts[firsts[group] : firsts[group + 1]]
            starts = starts - own.start
            times = None if layout.times is None else layout.times[own]
            part = Layout(layout.rows[own], 0 * layout.group[own], layout.track[own], (), times)
            allowed = None if self.allowed is None else self.allowed[own.start : own.stop - 1]
            tally = Tally.of(codes, starts, cells.states, cells.length, cells.pooled, self.lag)
            yield group, Tuples(part, codes, self.present[own], allowed, starts, tally, self.lag)

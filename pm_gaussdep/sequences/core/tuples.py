"""The tuples chosen from some sequences, as every estimate needs them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pm_gaussdep._shared.types import Flags, Ints
from pm_gaussdep.sequences.core.counts import Tally, entropy, renumber
from pm_gaussdep.sequences.core.layout import Layout

#: This many blocks divide evenly into halves, thirds and quarters.
BLOCK_MULTIPLE = 12


@dataclass(frozen=True)
class Tuples:
    """Arranged codes, in which a missing event reads 0, and the first event of each tuple."""

    layout: Layout
    codes: Ints
    present: Flags
    allowed: Flags | None
    starts: Ints
    tally: Tally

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


def markov_deviance(tuples: Tuples) -> tuple[float, float]:
    """Return a first-order chain's deviance, and the degrees of freedom of the cells that occur."""
    states, length = tuples.tally.cells.states, tuples.tally.cells.length

    def part(first: int, size: int) -> Tally:
        return Tally.of(tuples.codes, tuples.starts + first, states, size, pooled=True)

    past, pair, last = part(0, length - 1), part(length - 2, 2), part(length - 2, 1)
    parts = (past, pair, last, tuples.tally)
    information = np.dot([entropy(each.counts / len(tuples)) for each in parts], [1, 1, -1, -1])
    pasts = np.bincount(past.cells.symbols[-1], minlength=states)
    futures = np.bincount(pair.cells.symbols[0], minlength=states)
    df = np.maximum(pasts - 1, 0) @ np.maximum(futures - 1, 0)
    return max(2 * len(tuples) * float(information), 0.0), float(df)

"""The tuples chosen from some sequences, as every estimate needs them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pm_gaussdep._shared.errors import DataError, ReliabilityWarning, warn
from pm_gaussdep._shared.options import check_choice, check_count
from pm_gaussdep.sequences.core.counts import Tally, renumber
from pm_gaussdep.sequences.core.layout import Flags, Ints, Layout
from pm_gaussdep.sequences.events import Sequences

#: Expansions in 1/N need about this many tuples for each possible cell.
TUPLES_PER_CELL = 5


@dataclass(frozen=True)
class Tuples:
    """Arranged codes, in which a missing event reads 0, and the first event of each tuple."""

    layout: Layout
    codes: Ints
    present: Flags
    allowed: Flags | None
    starts: Ints
    tally: Tally

    @classmethod
    def choose(
        cls,
        sequences: Sequences,
        length: int,
        *,
        overlap: bool = True,
        margins: str | None = None,
        min_gap: Any = None,
        max_gap: Any = None,
    ) -> "Tuples":
        """Find and count the tuples. Margins are pooled, unless the gaps are restricted."""
        length = check_count("length", length, 2)
        layout, states = sequences._layout, len(sequences.states)
        allowed = layout.allowed_gaps(min_gap, max_gap)
        if margins is None:
            margins = "pooled" if allowed is None else "separate"
        pooled = check_choice("margins", margins, ("pooled", "separate")) == "pooled"
        arranged = sequences._arranged
        present = arranged >= 0
        codes: Ints = np.maximum(arranged, 0).astype(np.min_scalar_type(states - 1))
        starts = layout.tuple_starts(present, length, overlap=overlap, allowed=allowed)
        tally = Tally.of(codes, starts, states, length, pooled)
        symbols = tally.cells.symbols
        if symbols.min() == symbols.max():
            which = "value" if sequences.edges is None else "bin"
            raise DataError(
                f"The sequence is constant: every event in a tuple has the {which} "
                f"{sequences.states[symbols[0, 0]]!r}, so there is no information to measure. "
                "Check the column, and any bins."
            )
        return cls(layout, codes, present, allowed, starts, tally)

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
        """Cut the tuples into about √N consecutive blocks, a multiple of 12 where possible."""
        size = len(self)
        count = min(size, 12 * int(np.clip(round(size**0.5 / 12), 1, 20)))
        return np.arange(size) * count // size

    def warn_if_sparse(self) -> bool:
        """Warn, and return true, if there are too few tuples for the cells."""
        cells = self.tally.cells
        used = (cells.margins(self.tally.counts.astype(float)) > 0).sum(axis=-1)
        log_cells = np.log(np.broadcast_to(used, cells.length)).sum()
        if np.log(len(self) / TUPLES_PER_CELL) >= log_cells - 1e-9:
            return False
        warn(
            f"Too few tuples for the bins: {len(self):,} tuples for {used.max()} states at length "
            f"{cells.length}, where {TUPLES_PER_CELL} for each possible tuple are needed. Bias "
            "corrections and intervals are unreliable; a shuffle's p-value still holds. Use a "
            "shorter length or fewer states (bins=, if the values are measurements).",
            ReliabilityWarning,
        )
        return True

"""Which event follows which: animals, tracks and times."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from pm_gaussdep._shared.types import Flags, Floats, Ints


def positions_in_runs(linked: Flags) -> Ints:
    """Return how many events precede each one in its run; ``linked[i]`` joins i to i + 1."""
    steps = np.arange(len(linked) + 1, dtype=np.int32)
    firsts = steps.copy()
    firsts[1:][linked] = 0
    return steps - np.maximum.accumulate(firsts, out=firsts)


@dataclass(frozen=True)
class Layout:
    """Events arranged by animal, then track, then their order in the table.

    ``rows`` holds each arranged event's row in the caller's table. The other arrays are arranged.
    """

    rows: Ints
    group: Ints
    track: Ints
    group_labels: tuple[Hashable, ...]
    times: Floats | None

    @property
    def same_track(self) -> Flags:
        """Whether each event but the last is in the track of the next."""
        return self.track[1:] == self.track[:-1]

    def tracks_share_a_clock(self) -> bool:
        """Return whether each animal has one track, or tracks that follow each other in time."""
        firsts = np.flatnonzero(np.r_[True, ~self.same_track])
        group = self.group[firsts]
        same_animal = group[1:] == group[:-1]
        if self.times is None:
            return not same_animal.any()
        starts, ends = self.times[firsts], self.times[np.r_[firsts[1:] - 1, -1]]
        order = np.lexsort((ends, starts, group))
        return not (same_animal & (starts[order[1:]] < ends[order[:-1]])).any()

    def links(self, present: Flags) -> Flags:
        """Return whether each event but the last is followed, unbroken, by the next."""
        return self.same_track & present[1:] & present[:-1]

    @property
    def time_rounding(self) -> float:
        """How far rounding can move the difference of two times."""
        return 0.0 if self.times is None else 4 * float(np.spacing(np.abs(self.times).max()))


@dataclass(frozen=True)
class Events:
    """A layout, and each row's position in ``states``, or -1 where it is missing."""

    layout: Layout
    codes: Ints
    states: tuple[Hashable, ...]
    edges: Floats | None

    @property
    def arranged(self) -> Ints:
        """The codes in the order of the layout."""
        return self.codes[self.layout.rows]

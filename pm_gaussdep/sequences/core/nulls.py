"""Null hypotheses: which events may trade places, and the information when they do."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.options import check_choice, check_count, check_limit
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep.sequences.core import kernels as _kernels
from pm_gaussdep.sequences.core.counts import BATCH_CELLS, Cells, Tally, ratio, renumber
from pm_gaussdep.sequences.core.layout import Flags, Floats, Ints, as_duration, positions_in_runs
from pm_gaussdep.sequences.core.tuples import Tuples

MAX_DRAWS = 10_000_000

#: Up to this many possible tuples are counted in a full table, indexed by 16 bits.
_DENSE_CELLS = 2**16 - 1
_EVENTS_PER_TASK = 50_000_000
_DRAWS_PER_TASK = 250


def check_draws(draws: Any) -> int:
    """Return the number of resamples."""
    count = check_count("draws", draws, 2)
    check_limit("draws", count, MAX_DRAWS, "Use fewer.")
    return count


@dataclass(frozen=True)
class Null:
    """A way to resample a sequence within strata.

    ``members`` lists the events stratum by stratum, or is ``None`` if they are in that order.
    """

    codes: Ints
    members: Ints | None
    bounds: Ints
    replace: bool
    starts: Ints
    states: int
    length: int
    pooled: bool
    description: str

    @classmethod
    def of(
        cls, tuples: Tuples, method: str = "shuffle", within: str = "all", window: Any = None
    ) -> "Null":
        """Resample by ``method`` within each group or track, and within each window."""
        check_choice("null", method, ("shuffle", "bootstrap"))
        stratum, description = _strata(tuples, within, window)
        members = None
        if not tuples.present.all() or (stratum[1:] < stratum[:-1]).any():
            members = np.flatnonzero(tuples.present)
            members = members[np.argsort(stratum[members], kind="stable")]
            stratum = stratum[members]
        bounds = np.r_[0, np.flatnonzero(stratum[1:] != stratum[:-1]) + 1, len(stratum)]
        cells = tuples.tally.cells
        return cls(
            codes=tuples.codes,
            members=members,
            bounds=bounds,
            replace=method == "bootstrap",
            starts=tuples.starts,
            states=cells.states,
            length=cells.length,
            pooled=cells.pooled,
            description=f"{method} {description}",
        )

    def resamples(self, seeds: NDArray[np.uint64]) -> Iterator[Ints]:
        """Yield the sequence resampled with each seed, always in the same buffer."""
        events = np.array(self.codes)
        source = events.copy() if self.members is None else events[self.members]
        out = events if self.members is None else np.empty_like(source)
        bounds = np.array(self.bounds)  # a worker's read-only copy would compile again
        for seed in np.array(seeds):
            _kernels.resample(source, bounds, self.replace, seed, out)
            if self.members is not None:
                events[self.members] = out
            yield events

    def tally(self, events: Ints) -> Tally:
        """Count the tuples of a resampled sequence."""
        return Tally.of(events, self.starts, self.states, self.length, self.pooled)

    @property
    def dense_cells(self) -> int | None:
        """The number of possible tuples, if a table of them all is the faster way to count."""
        cells = self.states ** min(self.length, 17)
        return cells if cells <= min(_DENSE_CELLS, max(4 * len(self.starts), 256)) else None

    def information(self, seeds: NDArray[np.uint64]) -> Floats:
        """Return the plug-in total correlation of the resample for each seed."""
        if (size := self.dense_cells) is None:
            tallies = map(self.tally, self.resamples(seeds))
            return np.array([tally.entropies().total_correlation for tally in tallies])
        is_start = np.zeros(self.starts[-1] + 1, dtype=np.uint8)
        is_start[self.starts] = 1
        counts = np.zeros((len(seeds), size + 1, _kernels.COPIES), dtype=np.uint32)
        for events, table in zip(self.resamples(seeds), counts, strict=True):
            _kernels.count_tuples(events, is_start, self.states, self.length, table)
        cells = Cells.complete(self.states, self.length, self.pooled)
        return cells.entropies(counts[:, 1:].sum(axis=-1)).total_correlation

    @property
    def draws_per_task(self) -> int:
        """How many resamples take a fraction of a second, in bounded memory."""
        if (size := self.dense_cells) is None:
            most = _EVENTS_PER_TASK // (10 * self.length * len(self.codes))
        else:
            most = min(_EVENTS_PER_TASK // len(self.codes), BATCH_CELLS // size)
        return int(np.clip(most, 4, _DRAWS_PER_TASK))


def draw_seeds(rng: np.random.Generator, draws: int) -> NDArray[np.uint64]:
    """Return a seed for each resample, so that none depends on how the work is divided."""
    return rng.integers(2**64, size=(draws, 3), dtype=np.uint64)


def simulate(
    requests: Sequence[tuple[Null, int]],
    rng: np.random.Generator,
    *,
    n_jobs: int | None,
    progressbar: bool,
) -> list[Floats]:
    """Return the total correlations under each null, with the number of draws beside it."""
    tasks = []
    for null, draws in requests:
        seeds, step = draw_seeds(rng, draws), null.draws_per_task
        tasks += [(null, seeds[first : first + step]) for first in range(0, draws, step)]
    parts = run_tasks(
        Null.information, tasks, n_jobs=n_jobs, progressbar=progressbar, description="Resampling"
    )
    return np.split(np.concatenate(parts), np.cumsum([draws for _, draws in requests])[:-1])


def p_value(observed: float, null: Floats) -> float:
    """Return the share of the resamples, and the data themselves, with as much information."""
    return float((1 + np.count_nonzero(null >= observed - 1e-13)) / (1 + len(null)))


def _strata(tuples: Tuples, within: str, window: Any) -> tuple[Ints, str]:
    layout = tuples.layout
    units = {"groups": layout.group, "tracks": layout.track, "all": np.zeros_like(layout.group)}
    stratum = units[check_choice("within", within, units)]
    description = "of all events" if stratum[-1] == 0 else f"within {within}"
    if tuples.allowed is not None:
        # A value may depend on the gaps beside it, so it trades places only with events whose
        # gaps are chosen alike. Each position of a tuple then keeps its distribution.
        kind = np.r_[0, layout.same_track * (1 + tuples.allowed), 0]
        stratum = _cross(stratum, 3 * kind[:-1] + kind[1:])
    if window is None:
        return stratum, description
    if within == "groups" and not layout.tracks_share_a_clock():
        # The first window of one track is not at the same time as the first of another.
        stratum, description = _cross(stratum, layout.track), "within tracks"
    if layout.times is None:
        events = check_count("window, which counts events when there are no times,", window, 2)
        number = positions_in_runs(layout.same_track) // events
        return _cross(stratum, number), f"{description}, in windows of {events} events"
    width = as_duration("window", window)
    if width == 0:
        raise ModelError("window must be longer than 0.")
    number = np.unique(np.floor(layout.times / width), return_inverse=True)[1]
    stratum = _cross(stratum, number)
    description += f", in time windows of {width:g}"
    if (held := _straddlers(tuples, number)) is not None:
        stratum = _cross(stratum, np.cumsum(held) * held)
        description += ", holding events whose gap spans two windows"
    return stratum, description


def _cross(first: Ints, second: Ints) -> Ints:
    """Return one label for each pair of labels."""
    return renumber(first.astype(np.int64) * (int(second.max()) + 1) + second)


def _straddlers(tuples: Tuples, window: Ints) -> Flags | None:
    """If values depend on the gap after or before them, mark those whose gap leaves the window.

    The gap that spans a window's edge tends to be long, so its event is not exchangeable with
    the others even without memory. Holding an event in place never makes a test invalid.
    """
    layout = tuples.layout
    assert layout.times is not None
    usable = layout.links(tuples.present)
    gaps = np.diff(layout.times)[usable]
    if np.ptp(gaps) <= layout.time_rounding:
        return None
    # The Kruskal-Wallis statistic of the gaps by state, for the event on each side of a gap.
    ranks = pd.Series(gaps).rank().to_numpy()
    scores = (ranks - ranks.mean()) / ranks.std(ddof=1)
    after, before = (
        ratio(np.bincount(codes, scores) ** 2, np.bincount(codes)).sum()
        for codes in (tuples.codes[:-1][usable], tuples.codes[1:][usable])
    )
    if special.chdtrc(tuples.tally.cells.states - 1, max(after, before)) > 0.01:
        return None
    edge = ~layout.same_track | (window[1:] != window[:-1])
    return np.r_[edge, True] if after >= before else np.r_[True, edge]

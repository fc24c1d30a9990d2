"""Null hypotheses: which events may trade places, and the information when they do."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.sequences.core import kernels
from pm_gaussdep.sequences.core.counts import BATCH_CELLS, Cells, Tally
from pm_gaussdep.sequences.core.resampling import Resampler
from pm_gaussdep.sequences.core.tuples import Tuples

#: Informations closer than this, in nats, are tied.
ROUNDING = 1e-13
#: Enough resamples for a mean whose error adds 1% to the variance of the estimate.
BIAS_DRAWS = 100
#: Up to this many possible tuples are counted in a full table, indexed by 16 bits.
_DENSE_CELLS = 2**16 - 1
#: A task of this many events and draws takes a fraction of a second.
_EVENTS_PER_TASK = 50_000_000
_DRAWS_PER_TASK = 250


class Null:
    """A way to resample a sequence within strata.

    ``members`` lists the events stratum by stratum, or is ``None`` if they are in that order.
    """

    def __init__(self, tuples: Tuples, stratum: Ints, replace: bool, description: str) -> None:
        cells = tuples.tally.cells
        self.states, self.length, self.pooled = cells.states, cells.length, cells.pooled
        self.codes, self.starts, self.lag = tuples.codes, tuples.starts, tuples.lag
        self.replace, self.description = replace, description
        self.members: Ints | None = None
        if not tuples.present.all() or (stratum[1:] < stratum[:-1]).any():
            present = np.flatnonzero(tuples.present)
            self.members = present[np.argsort(stratum[present], kind="stable")]
            stratum = stratum[self.members]
        self.bounds = np.r_[0, np.flatnonzero(stratum[1:] != stratum[:-1]) + 1, len(stratum)]

    def resamples(self, seeds: NDArray[np.uint64]) -> Iterator[Ints]:
        """Yield the sequence resampled with each seed, always in the same buffer."""
        events = np.array(self.codes)
        source = events.copy() if self.members is None else events[self.members]
        out = events if self.members is None else np.empty_like(source)
        bounds = np.array(self.bounds)  # a worker's read-only copy would compile again
        for seed in np.array(seeds):
            kernels.resample(source, bounds, self.replace, seed, out)
            if self.members is not None:
                events[self.members] = out
            yield events

    def tally(self, events: Ints) -> Tally:
        """Count the tuples of a resampled sequence."""
        return Tally.of(events, self.starts, self.states, self.length, self.pooled, self.lag)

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
        counts = np.zeros((len(seeds), size + 1, kernels.COPIES), dtype=np.uint32)
        for events, table in zip(self.resamples(seeds), counts, strict=True):
            kernels.count_tuples(events, is_start, self.states, self.length, self.lag, table)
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


def simulate(requests: Sequence[tuple[Null, int]], resampler: Resampler) -> list[Floats]:
    """Return the total correlations under each null, with the number of draws beside it."""
    tasks, jobs, shown = [], resampler.n_jobs, resampler.progressbar
    for null, draws in requests:
        seeds, step = draw_seeds(resampler.rng, draws), null.draws_per_task
        tasks += [(null, seeds[first : first + step]) for first in range(0, draws, step)]
    parts = run_tasks(
        Null.information, tasks, n_jobs=jobs, progressbar=shown, description="Resampling"
    )
    return np.split(np.concatenate(parts), np.cumsum([draws for _, draws in requests])[:-1])


def p_value(observed: float, null: Floats) -> float:
    """Return the share of the resamples, and the data themselves, with as much information."""
    return float((1 + np.count_nonzero(null >= observed - ROUNDING)) / (1 + len(null)))

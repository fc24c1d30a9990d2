"""Testing whether each animal follows a first-order chain of its own."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.sequences.core import kernels
from pm_gaussdep.sequences.core.counts import Tally, ratio, renumber
from pm_gaussdep.sequences.core.nulls import draw_seeds
from pm_gaussdep.sequences.core.resampling import Resampler
from pm_gaussdep.sequences.core.tuples import Tuples

#: A task of this many events and draws takes a fraction of a second.
_EVENTS_PER_TASK = 5_000_000
#: Statistics that differ by less than this are tied.
_ROUNDING = 1e-7


def deviance(tally: Tally, animals: Ints | None = None) -> tuple[float, float]:
    """Return the deviance of a first-order chain for each animal, or of one for all.

    The degrees of freedom that follow count only the cells that occur.
    """
    cells, counts = tally.cells, tally.counts
    owner, cell = np.zeros(cells.size, dtype=np.int64), np.arange(cells.size)
    if animals is not None:
        keys = animals * cells.size + tally.cell_of
        if (animals[-1] + 1) * cells.size > 4 * len(keys):
            keys, counts = np.unique(keys, return_counts=True)
        else:
            keys = np.flatnonzero(counts := np.bincount(keys))
            counts = counts[keys]
        owner, cell = np.divmod(keys, cells.size)
    symbols = cells.symbols.astype(np.int64)
    past_of_cell = np.cumsum(np.diff(symbols[:-1], prepend=-1).any(axis=0))
    last = renumber(owner * cells.states + symbols[-2, cell])
    pair = renumber(last * cells.states + symbols[-1, cell])
    past = renumber(owner * (cells.size + 1) + past_of_cell[cell])
    totals = [counts, *(np.bincount(part, counts) for part in (last, past, pair))]
    value = 2 * np.dot([xlogy(n, n).sum() for n in totals], [1, 1, -1, -1])

    def free(part: Ints) -> Ints:
        """Count, less one, the pasts or the pairs of each last event."""
        last_of = np.empty(part.max() + 1, dtype=np.int64)
        last_of[part] = last
        return np.bincount(last_of) - 1

    return max(float(value), 0.0), float(free(past) @ free(pair))


def keep_transitions(tuples: Tuples, seeds: NDArray[np.uint64]) -> Iterator[Ints]:
    """Yield shuffles in which each unbroken run keeps its first event and its transitions."""
    linked, states = tuples.layout.links(tuples.present), tuples.tally.cells.states
    run = np.cumsum(np.r_[0, ~linked])
    nodes = renumber(run * states + tuples.codes).astype(np.int64)
    code_of = np.empty(nodes.max() + 1, dtype=tuples.codes.dtype)
    code_of[nodes] = tuples.codes
    sources = nodes[:-1][linked]
    targets = nodes[1:][linked][np.argsort(sources, kind="stable")]
    bounds = np.r_[0, np.cumsum(np.bincount(sources, minlength=len(code_of)))]
    runs, out = np.flatnonzero(np.r_[True, ~linked, True]), np.empty_like(nodes)
    for seed in np.array(seeds):
        kernels.walk_again(targets, bounds, nodes, runs, seed, out)
        yield code_of[out]


def _statistics(codes: Ints, lengths: Sequence[Tuples]) -> Floats:
    """Return the deviance within animals, the pooled one, and C_r, for each length."""
    found = []
    for tuples in lengths:
        cells = tuples.tally.cells
        tally = Tally.of(codes, tuples.starts, cells.states, cells.length, cells.pooled)
        within, pooled = deviance(tally, tuples.animals)[0], deviance(tally)[0]
        found.append([within, pooled, tally.entropies().normalized])
    return np.array(found)


def _shuffled_statistics(lengths: Sequence[Tuples], seeds: NDArray[np.uint64]) -> Floats:
    return np.array([_statistics(codes, lengths) for codes in keep_transitions(lengths[0], seeds)])


def shuffle_test(lengths: Sequence[Tuples], resampler: Resampler) -> tuple[Floats, Floats, bool]:
    """Return each length's p-value and excess of C_r, and whether any shuffle made a difference.

    The deviance within animals finds memory of any kind, and the pooled one, in either direction,
    a weak memory that they share. The larger standard score is tested. The data and the shuffles
    are standardised together, so they stay exchangeable and the test is exact.
    """
    seeds, codes = draw_seeds(resampler.rng, resampler.draws), lengths[0].codes
    step = int(np.clip(_EVENTS_PER_TASK // (len(codes) * len(lengths)), 10, 250))
    parts = run_tasks(
        _shuffled_statistics,
        [(lengths, seeds[first : first + step]) for first in range(0, len(seeds), step)],
        n_jobs=resampler.n_jobs,
        progressbar=resampler.progressbar,
        description="Shuffling",
    )
    found = np.concatenate([_statistics(codes, lengths)[None], *parts])
    deviances, normalized = found[..., :2], found[..., 2]
    scores = ratio(deviances - deviances.mean(axis=0), deviances.std(axis=0), _ROUNDING)
    largest = np.maximum(scores[..., 0], np.abs(scores[..., 1]))
    p_values = (largest >= largest[0] - _ROUNDING).mean(axis=0)
    return p_values, normalized[0] - normalized[1:].mean(axis=0), bool(scores.any())

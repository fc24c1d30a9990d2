"""Does an event depend on more than the last one? Tests of a first-order chain for each animal."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from pm_gaussdep._shared.limits import Limit, check_count
from pm_gaussdep._shared.results import nats_per, resolve_ci_prob
from pm_gaussdep._shared.types import Floats, Ints, RandomSeed
from pm_gaussdep.sequences.entropies import Counts, cross_tabulate, examples, rank_pairs, ratio
from pm_gaussdep.sequences.events import Duration, EventsLike, Reading, as_sequences
from pm_gaussdep.sequences.information import Corrected
from pm_gaussdep.sequences.nulls import default_windows, warn_if_powerless
from pm_gaussdep.sequences.shuffles import euler_paths
from pm_gaussdep.sequences.tuples import Tuples, read_tuples
from pm_gaussdep.sequences.uncertainty import Resampler

#: A task of this many events and draws takes a fraction of a second.
_EVENTS_PER_TASK = 5_000_000
#: Statistics that differ by less than this are tied.
_ROUNDING = 1e-7


def sequence_markov_check(
    values: EventsLike,
    max_length: int = 4,
    *,
    window: Duration | None = None,
    draws: int = 1000,
    ci_prob: float | None = None,
    units: str = "bits",
    random_seed: RandomSeed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
    **reading: Unpack[Reading],
) -> pd.DataFrame:
    """Tabulate the normalised total correlation against the length of the tuple.

    It is the same at every length for a first-order Markov chain. It rises if earlier events
    matter too, and also if animals differ or drift, because a longer past then says more about
    the animal and the time. So the test gives each window of each track its own chain: it
    compares the data with shuffles that keep every window's count of each transition. That is
    exact for windows of any length.

    Parameters
    ----------
    values : array-like, label, or Sequences
        The events, as :class:`Sequences` takes them, or already read.
    max_length : int
        The longest tuple, at least 3.
    window : float or timedelta, optional
        As for :func:`sequence_information`. The default is longer with more than two states, and
        shorter wherever the trials change together, as they do after a stimulus.
    draws, ci_prob, units, random_seed, n_jobs, progressbar
        As for :func:`sequence_information`. Every event is shuffled ``draws`` times, so for
        millions of events lower ``draws`` or set ``n_jobs``.
    **reading
        ``groups``, ``bins``, ``tracks``, ``times``, ``data`` and ``labels``, as for
        :class:`Sequences`.

    Returns
    -------
    DataFrame
        A row for each length from 2, with ``n_tuples``, ``total_correlation``, and
        ``normalized`` with its ``se``, ``ci_lower`` and ``ci_upper``, corrected for bias.
        ``deviance`` and ``df`` compare a first-order chain for each animal with one that remembers
        the whole tuple; pairs have nothing to test, and get NaN. ``p_value`` comes from the
        shuffles, and is at least ``1 / (draws + 1)``.
        ``expected`` is what those first-order chains would give for ``normalized``.

    Examples
    --------
    Each turn tends to repeat the one before last, which pairs cannot show:

    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> flips = np.random.default_rng(0).random((2000, 2)) < 0.2
    >>> check = gd.sequence_markov_check((flips.cumsum(axis=0) % 2).ravel(), 3, random_seed=0)
    >>> check["normalized"].abs().round(1).tolist(), bool(check.loc[3, "p_value"] < 0.001)
    ([0.0, 0.1], True)
    """
    scale, ci_prob = nats_per(units), resolve_ci_prob(ci_prob)
    resampler = Resampler(draws, random_seed, n_jobs, progressbar)
    max_length = check_count("max_length", max_length, 3, Limit.LAGS)
    events = as_sequences(values, reading)
    longest = read_tuples(events, max_length)  # first, so that too great a length fails at once
    if window is None:  # each state is left as often in a window as if there were two
        number, words, _ = default_windows(longest, max(len(events.states) / 2, 1))
    else:
        number, words = longest.timeline.windows(window)
    lengths = [*(read_tuples(events, n) for n in range(2, max_length)), longest]
    found = np.array([Corrected(tuples, resampler, ci_prob).table for tuples in lengths])
    index = pd.Index(np.arange(2, max_length + 1), name="length")
    table = pd.DataFrame({"n_tuples": [len(tuples) for tuples in lengths]}, index)
    table["total_correlation"] = found[:, 0, 0] / scale
    table[["normalized", "se", "ci_lower", "ci_upper"]] = found[:, 1, [0, 2, 3, 4]]
    deviances = [_deviance(tuples.counts, tuples.animals) for tuples in lengths[1:]]
    table[["deviance", "df"]] = np.array([(np.nan, np.nan), *deviances])
    p_values, excess = _shuffle_test(lengths[1:], number, resampler)
    table["p_value"] = np.r_[np.nan, p_values]
    table["expected"] = table["normalized"] - np.r_[0, excess]
    table.attrs.update(units=units, ci_prob=ci_prob, window=words)
    return table


def _deviance(counted: Counts, animals: Ints | None = None) -> tuple[float, float]:
    """Return the deviance of a first-order chain for each animal, or for all, and its freedom.

    This is the G-test that a tuple's final event is independent of its earlier ones, given the last
    before it. The degrees of freedom count only the pasts and pairs that occur.
    """
    cells = counted.cells
    cell: Ints = np.arange(cells.size)
    owner, counts = np.zeros_like(cell), counted.counts
    if animals is not None:
        owner, cell, counts = cross_tabulate(animals, counted.cell_of)
    symbols = cells.symbols.astype(np.int64)
    past_of_cell = np.cumsum(np.diff(symbols[:-1], prepend=-1).any(axis=0))
    last = rank_pairs(owner, symbols[-2, cell])
    pair = rank_pairs(last, symbols[-1, cell])
    past = rank_pairs(owner, past_of_cell[cell])
    totals = [counts, *(np.bincount(part, counts) for part in (last, past, pair))]
    value = 2 * np.dot([special.xlogy(n, n).sum() for n in totals], [1, 1, -1, -1])
    pasts, pairs = (np.bincount(last[examples(part)]) for part in (past, pair))
    return max(float(value), 0.0), float((pasts - 1) @ (pairs - 1))


def _shuffle_test(
    lengths: Sequence[Tuples], window: Ints, resampler: Resampler
) -> tuple[Floats, Floats]:
    """Return each length's p-value and excess of C_r.

    The deviance within animals finds memory of any kind, and the pooled one, in either direction,
    a weak memory that they share. The larger standard score is tested. The data and the shuffles
    are standardised together, so they stay exchangeable and the test is exact.
    """
    codes = lengths[0].codes
    step = int(np.clip(_EVENTS_PER_TASK // (len(codes) * len(lengths)), 10, 250))
    work = [(window, resampler.draws, step)]
    shuffled = resampler.run(partial(_shuffled_statistics, lengths), work, "Shuffling")
    found = np.concatenate([_statistics(codes, lengths)[None], shuffled])
    warn_if_powerless(found[0], shuffled)
    deviances, normalized = found[..., :2], found[..., 2]
    scores = ratio(deviances - deviances.mean(axis=0), deviances.std(axis=0), _ROUNDING)
    largest = np.maximum(scores[..., 0], np.abs(scores[..., 1]))
    p_values = (largest >= largest[0] - _ROUNDING).mean(axis=0)
    return p_values, normalized[0] - normalized[1:].mean(axis=0)


def _statistics(codes: Ints, lengths: Sequence[Tuples]) -> Floats:
    """Return the deviance within animals, the pooled one, and C_r, as ``(length, 3)``."""
    found = []
    for tuples in lengths:
        cells = tuples.counts.cells
        counts = Counts.of(codes, tuples.starts, cells.states, cells.length, cells.pooled, lag=1)
        within, pooled = _deviance(counts, tuples.animals)[0], _deviance(counts)[0]
        found.append([within, pooled, counts.entropies().normalized])
    return np.array(found)


def _shuffled_statistics(
    lengths: Sequence[Tuples], window: Ints, rng: Generator, draws: int
) -> Floats:
    """Return the `_statistics` of each shuffle, as ``(draw, length, 3)``."""
    shuffles = keep_transitions(lengths[0], window, rng, draws)
    return np.array([_statistics(codes, lengths) for codes in shuffles])


def keep_transitions(tuples: Tuples, window: Ints, rng: Generator, draws: int) -> Iterator[Ints]:
    """Yield shuffles in which each run keeps its first event and its count of each transition.

    A run ends with its ``window``. Under any first-order chain for each window, these are equally
    likely. Each is an Euler path through a graph that has a node for each state of each run, and
    an edge for each transition.
    """
    linked = tuples.timeline.links(tuples.present) & (window[1:] == window[:-1])
    nodes = rank_pairs(np.cumsum(np.r_[0, ~linked]), tuples.codes).astype(np.int64)
    code_of = tuples.codes[examples(nodes)]
    sources = nodes[:-1][linked]
    targets = nodes[1:][linked][np.argsort(sources, kind="stable")]
    bounds = np.r_[0, np.cumsum(np.bincount(sources, minlength=len(code_of)))]
    runs, out = np.flatnonzero(np.r_[True, ~linked, True]), np.empty_like(nodes)
    for _ in range(draws):
        euler_paths(targets, bounds, nodes, runs, rng, out)
        yield code_of[out]

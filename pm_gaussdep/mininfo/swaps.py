"""The inner chain: Metropolis swaps that rearrange a table (Table 2 of Sei and Yano).

`SwapChain` runs the compiled kernel `sweep`, and measures how fast it mixes.

The rows of each group are seated in random order, and now and then seated afresh. A sweep visits
the variables in random order. Within one, it twice pairs the first half of a group's seats with the
second half, turned by a random shift, and offers every pair a swap. The pairs are disjoint and
contiguous, so the processor judges several at once. Each such matching is reversible, and every
sequence of them is as likely as its reverse, so a run is reversible too. The bridged exchange step
relies on that.

The kernel's loops count in unsigned integers and take no slices; otherwise they would not
vectorise.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit, uint64
from numpy.random import Generator
from scipy.signal import fftconvolve

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.errors import ReliabilityWarning, warn
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.linalg import centre, find_dependence
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints
from pm_gaussdep.mininfo.arrangements import EncodedTable
from pm_gaussdep.mininfo.newton import whitener

#: Simultaneous swaps are thinned to this share, lest the chain cycle where it would take them all.
OFFERED = 0.9
#: Rows in one half never meet, so the seating changes once in this many sweeps, at random.
_SITTING = 8

#: A table's features, starts and factors, the codes of its values, and its lookup of functions.
type Terms = tuple[Floats, Ints, Ints, Ints, Floats, Ints, Ints]
#: The rows, group by group; where each group starts; and the cells that may move.
type Seating = tuple[Ints, Ints, Flags]


@njit(inline="always")
def _shuffle(order: Ints, rng: Generator) -> None:
    """Shuffle in place, several times as fast as Numba's own ``rng.shuffle``."""
    for i in range(1, len(order)):
        other = uint64(rng.random() * (i + 1))
        order[i], order[other] = order[other], order[i]


@njit(inline="always")
def _product(current: Floats, factors: Ints, k: int, skip: int) -> int:
    """Return a row of ``current`` that holds term ``k`` but for ``skip``. The last is scratch."""
    if factors.shape[1] == 2 or factors[k, 2] < 0:
        return uint64(factors[k, 0] + factors[k, 1] - skip)
    scratch, begun = uint64(len(current) - 1), False
    for position in range(factors.shape[1]):
        f = factors[k, position]
        if f >= 0 and f != skip:
            for i in range(uint64(current.shape[1])):
                current[scratch, i] = current[uint64(f), i] * (current[scratch, i] if begun else 1)
            begun = True
    return scratch


@njit(inline="always")
def _locate(cells: Ints, terms: Terms, functions: Ints, rows: Ints, skip: int) -> None:
    """Find each row's position in the lookup of each function, but for the variable ``skip``."""
    codes, _, offsets, strides = terms[3:]
    for at, k in enumerate(functions):
        cells[at] = offsets[k]
        for j in range(len(rows)):
            for i in range(cells.shape[1] if strides[k, j] and j != skip else 0):
                cells[at, i] += strides[k, j] * codes[j, uint64(rows[j, i])]


@njit(inline="always")
def _swap(values: Floats | Ints, which: int, gain: Floats, s: int, t: int, count: int) -> None:
    for i in range(count):
        first, second, yes = values[which, s + i], values[which, t + i], gain[i] > 0
        values[which, s + i] = second if yes else first
        values[which, t + i] = first if yes else second


@compiled(nogil=True, fastmath={"reassoc", "contract", "nsz"}, error_model="numpy")
def sweep(
    arrangement: Ints, seating: Seating, terms: Terms, thetas: Floats, rng: Generator, sums: Floats
) -> int:
    """Sweep an arrangement in place once for each row of ``thetas``; return the swaps accepted.

    The sums of the terms after each sweep are written to ``sums``.
    """
    features, starts, factors, codes, lookup, offsets, strides = terms
    seats, bounds, free = seating[0].copy(), seating[1], seating[2]
    d, n, functions = len(arrangement), uint64(len(seats)), np.nonzero(offsets >= 0)[0]
    # By seat: the arrangement, the features, and the position in the lookup of each function.
    rows, barred, gain = np.empty_like(arrangement), np.empty((d, n)), np.empty(n)
    current, slopes = np.empty((len(features) + 1, n)), np.empty((len(features), n))
    cells = np.empty((len(functions), n), np.int64)
    order, accepted, seated = np.arange(d), 0, False
    for number, theta in enumerate(thetas):
        for group in range(0 if seated else len(bounds) - 1):
            _shuffle(seats[bounds[group] : bounds[group + 1]], rng)
        for j in range(0 if seated else d):
            for i in range(n):
                rows[j, i], barred[j, i] = arrangement[j, seats[i]], 1e300 * (1 - free[j, seats[i]])
            for f in range(uint64(starts[j]), uint64(starts[j + 1])):
                for i in range(n):
                    current[f, i] = features[f, np.uint32(rows[j, i])]
        _shuffle(order, rng)
        for turn in range(d):
            # The other variables stay put meanwhile, so each row's coefficients are fixed.
            j, first, last = uint64(order[turn]), starts[order[turn]], starts[order[turn] + 1]
            for f in range(uint64(first), uint64(last)):
                for i in range(n):
                    slopes[f, i] = 0.0
            for term in range(len(factors)):
                for position in range(factors.shape[1]):
                    own, weight = factors[term, position], theta[term]
                    if first <= own < last:
                        rest = _product(current, factors, term, own)
                        for i in range(n):
                            slopes[uint64(own), i] += weight * current[rest, i]
            _locate(cells, terms, functions, rows, order[turn])
            for matching in range(2 * len(bounds) - 2):
                begin, end = bounds[matching // 2], bounds[matching // 2 + 1]
                half, odd = (end - begin) >> uint64(1), (end - begin) & uint64(1)
                left = begin + odd * uint64(rng.random() < 0.5)  # an odd row out is first or last
                by, right = uint64(rng.random() * half), left + half
                # Seats s + i and t + i are paired, before and after the shift wraps round.
                for s, t, count in (left, right + by, half - by), (right - by, right, by):
                    for i in range(count):
                        gain[i] = -barred[j, s + i] - barred[j, t + i]
                    for f in range(uint64(first), uint64(last)):
                        for i in range(count):
                            slope = slopes[f, t + i] - slopes[f, s + i]
                            gain[i] += (current[f, s + i] - current[f, t + i]) * slope
                    for at, k in enumerate(functions):
                        for i in range(count if strides[k, j] else uint64(0)):
                            mine = codes[j, uint64(rows[j, s + i])] * strides[k, j]
                            yours = codes[j, uint64(rows[j, t + i])] * strides[k, j]
                            here, there = cells[at, s + i], cells[at, t + i]
                            before = lookup[uint64(here + mine)] + lookup[uint64(there + yours)]
                            after = lookup[uint64(here + yours)] + lookup[uint64(there + mine)]
                            gain[i] += theta[k] * (after - before)
                    for i in range(count):  # a swap is made if this is positive
                        gain[i] = min(gain[i], 0.0) + math.log(OFFERED) + rng.standard_exponential()
                        accepted += gain[i] > 0
                    for f in range(uint64(first), uint64(last)):
                        _swap(current, f, gain, s, t, count)
                    _swap(rows, j, gain, s, t, count)
        for term in range(len(factors)):
            if offsets[term] < 0:
                rest, total = _product(current, factors, term, factors[term, 0]), 0.0
                for i in range(n):
                    total += current[uint64(factors[term, 0]), i] * current[rest, i]
                sums[number, term] = total
        _locate(cells, terms, functions, rows, -1)
        for at, k in enumerate(functions):
            sums[number, k] = lookup[cells[at]].sum()
        seated = rng.random() > 1 / _SITTING and number + 1 < len(thetas)
        for j in range(0 if seated else d):
            for i in range(n):
                arrangement[j, seats[i]] = rows[j, i]
    return accepted


def integrated_times(series: Floats) -> Floats:
    """Return each column's integrated autocorrelation time, at least 1.

    This is Geyer's (1992) initial monotone sequence estimate. ArviZ's takes 8 to 45 times as long.
    """
    centred, length = series - series.mean(axis=0), len(series)
    lags = fftconvolve(centred, centred[::-1], axes=0)[length - 1 :][: length - length % 2]
    correlation = lags / np.where(lags[0] > 0, lags[0], np.inf)
    pairs = np.minimum.accumulate(correlation[::2] + correlation[1::2], axis=0)
    return np.maximum(2 * pairs.clip(min=0).sum(axis=0) - 1, 1.0)


def autocorrelation_times(trace: Floats) -> tuple[float, float]:
    """Return the longest autocorrelation time of any combination of columns, and a typical one.

    Correlated statistics can each mix fast while their difference crawls. The slowest combination
    is chosen on each half of the trace and timed on the other, so that noise is not mistaken
    for it.
    """
    white = whitener(np.atleast_2d(np.cov(trace.T)))
    if white.shape[1] == 0:
        return 1.0, 1.0
    series = (trace - trace.mean(axis=0)) @ white
    times = integrated_times(np.column_stack([series, trace]))
    longest, typical = times.max(), times[: series.shape[1]].mean()
    if series.shape[1] > 1:
        lag = max(int(longest / 3), 1)
        halves = np.array_split(series, 2)
        slowest = []
        for chosen_on, timed_on in (halves, halves[::-1]):
            lagged = chosen_on[lag:].T @ chosen_on[:-lag]
            slowest.append(timed_on @ np.linalg.eigh(lagged + lagged.T)[1][:, -1])
        longest = max(longest, integrated_times(np.concatenate(slowest)[:, None])[0])
    return float(longest), float(typical)


#: Compiled code returns to Python, and so hears Ctrl-C, after about this many operations.
_WORK_PER_CALL = 2**25
#: A probe lasts this many autocorrelation times, if it may.
_TIMES_PER_PROBE = 40
#: No probe waits longer than this many sweeps to see its chain mix.
MAX_PROBE = 40_000
#: A draw of a whole table gives up waiting for its chain after this many sweeps.
_MAX_SETTLING = 2**13


@dataclass(frozen=True)
class Probe:
    """A run at one θ that was long enough to measure the chain there.

    ``sums`` has shape (sweeps, terms). The autocorrelation times are in sweeps.
    """

    theta: Floats
    sums: Floats
    longest_time: float
    typical_time: float

    @property
    def mean(self) -> Floats:
        """The mean of the sums."""
        return self.sums.mean(axis=0)

    @cached_property
    def information(self) -> Floats:
        """The covariance of the sums, which is the Fisher information G."""
        return np.atleast_2d(np.cov(self.sums.T))

    @cached_property
    def moved(self) -> bool:
        """Whether every combination of the terms moved, since separation may freeze just one."""
        return bool(np.ptp(self.sums, axis=0).all()) and not find_dependence(centre(self.sums)[1])

    @property
    def effective_draws(self) -> float:
        """The number of independent draws that the run is worth."""
        return len(self.sums) / self.longest_time


class SwapChain:
    """The inner chain. All sums of terms are given less those of the observed table.

    ``rows`` is the arrangement to start from. Only the cells that are ``free`` move.
    """

    def __init__(
        self, table: EncodedTable, rng: Generator, rows: Ints | None = None, free: Array = True
    ) -> None:
        self.table, self.rng = table, rng
        self.rows: Ints = (table.identity if rows is None else rows).astype(np.int32, order="C")
        #: The share of swaps that the latest run accepted.
        self.swap_rate = 0.0
        self._groups = table.groups[self.rows[0]]
        self._free = np.full(self.rows.shape, free, dtype=bool)
        members = np.argsort(self._groups, kind="stable").astype(np.uint32)
        bounds = np.append(0, np.cumsum(np.bincount(self._groups))).astype(np.uint64)
        self._seating = members, bounds, self._free
        work = len(members) * (8 * table.n_variables + 2 * int(table.involves.sum()))
        self.sweeps_per_call = max(_WORK_PER_CALL // work, 1)

    @cached_property
    def _rounding(self) -> Floats:
        shuffled = self.table.evaluate(self.table.shuffled(np.random.default_rng(0)))
        return 1e-13 * (np.abs(shuffled).sum(axis=1) + np.abs(self.table.observed))

    def follow(self, thetas: Floats) -> Floats:
        """Sweep once at each row of ``thetas``, and return the sums after each sweep."""
        table, sums, accepted = self.table, np.zeros(thetas.shape), 0
        if (lookup := table.lookup) is None:
            for theta, out in zip(thetas, sums, strict=True):
                accepted += self._sweep_in_numpy(theta)
                out[:] = table.evaluate(self.rows).sum(axis=1)
        else:
            codes = table.distinct[1] if len(lookup[0]) else np.zeros((len(self.rows), 1), int)
            terms = table.features, table.starts, table.factors, codes, *lookup
            for start in range(0, len(thetas), self.sweeps_per_call):
                part = slice(start, start + self.sweeps_per_call)
                schedule = np.array(thetas[part], dtype=float, order="C")
                accepted += sweep(self.rows, self._seating, terms, schedule, self.rng, sums[part])
        self.swap_rate = accepted / max(len(thetas) * self.rows.size, 1)
        return sums - table.observed

    def run(self, theta: Floats, sweeps: int) -> Floats:
        """Sweep at one θ, and return the sums after each sweep."""
        Limit.RESULT.check(sweeps * len(theta), "Use fewer draws or sweeps.", "sweeps × terms")
        return self.follow(theta[None].repeat(sweeps, axis=0))

    def _sweep_in_numpy(self, theta: Floats) -> int:
        """Sweep with functions too large to tabulate: disjoint pairs of rows swap all at once."""
        table, rows, rng, groups, accepted = self.table, self.rows, self.rng, self._groups, 0
        for j in rng.permutation(len(rows)).repeat(2):
            order = np.roll(np.argsort(groups + rng.random(len(groups))), rng.integers(2))
            s, t = order[:-1:2], order[1::2]
            which, swap = np.flatnonzero(table.involves[:, j]), np.arange(len(rows))[:, None] == j
            loss = theta[which] @ table.contrasts(rows[:, s], rows[:, t], swap, which.tolist())
            accept = rng.random(len(s)) < OFFERED * np.exp(-np.maximum(loss, 0))
            accept &= (groups[s] == groups[t]) & self._free[j, s] & self._free[j, t]
            rows[j, s[accept]], rows[j, t[accept]] = rows[j, t[accept]], rows[j, s[accept]]
            accepted += int(accept.sum())
        return accepted

    def probe(self, theta: Floats, sweeps: int, most: int = MAX_PROBE) -> Probe:
        """Run at least ``sweeps`` sweeps, and up to ``most`` until its mixing can be judged.

        The first fifth of the run is left out.
        """
        sums = self.run(theta, sweeps + sweeps // 4)
        while True:
            kept = sums[len(sums) // 5 :]
            # A frozen chain still shows the rounding error of sums taken in changing order.
            kept = np.where(np.ptp(kept, axis=0) <= self._rounding, 0.0, kept - kept[0])
            longest, typical = autocorrelation_times(kept)
            if len(kept) >= min(_TIMES_PER_PROBE * longest, most):
                return Probe(theta, kept + sums[len(sums) // 5], longest, typical)
            sums = np.concatenate([sums, self.run(theta, len(sums))])

    def settle(self, theta: Floats) -> int:
        """Run at θ until the chain has settled; return the sweeps in which it forgets its past."""
        probe = self.probe(theta, 100, _MAX_SETTLING)
        if probe.effective_draws < _TIMES_PER_PROBE:
            warn(
                f"A table was drawn before its chain had settled, after {_MAX_SETTLING:,} sweeps "
                "or more, so it is only approximate. θ is so large that nearly every swap is "
                "refused: compare it, or its prior, with statistics.scale.",
                ReliabilityWarning,
            )
        return 5 + math.ceil(4 * min(probe.longest_time, _MAX_SETTLING / _TIMES_PER_PROBE))


def draw_arrangement(table: EncodedTable, theta: Floats, rng: Generator) -> Ints:
    """Return an arrangement drawn at θ, from a shuffled one by annealing and then a long run."""
    chain = SwapChain(table, rng, table.shuffled(rng))
    if theta.any():
        chain.follow(np.geomspace(0.01, 1, 32)[:, None] * theta)
        # The probe stopped when it liked what it saw; move on, so that this does not bias the draw.
        chain.run(theta, chain.settle(theta))
    return chain.rows

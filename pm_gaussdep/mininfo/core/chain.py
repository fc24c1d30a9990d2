"""A Markov chain over the rearrangements of a table (Table 2 of Sei and Yano)."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pm_gaussdep._shared.linalg import centre, find_dependence
from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.core.mixing import autocorrelation_times, covariance
from pm_gaussdep.mininfo.core.swaps import OFFERED, Terms, sweep

#: Compiled code returns to Python, and so hears Ctrl-C, after about this many operations.
_WORK_PER_CALL = 2**25
#: A probe lasts this many autocorrelation times, if it may.
_TIMES_PER_PROBE = 40
#: A draw of a whole table gives up waiting for its chain after this many sweeps.
_MAX_SETTLING = 2**13
#: The inner run of an exchange step is too short if it lasts fewer autocorrelation times.
SHORTEST_RUN = 1.25

UNSETTLED = (
    f"A table was drawn before its chain had settled, after {_MAX_SETTLING:,} sweeps or more, so "
    "it is only approximate. θ is so large that nearly every swap is refused: θ is in the units of "
    "the columns, so scale it, or its prior, by their standard deviations."
)


@dataclass(frozen=True)
class Probe:
    """What a run at one θ showed: sums of the terms, and autocorrelation times in sweeps."""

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
        return covariance(self.sums)

    @cached_property
    def moved(self) -> bool:
        """Whether every combination of the terms moved, since separation may freeze just one."""
        return bool(np.ptp(self.sums, axis=0).all()) and not find_dependence(centre(self.sums)[1])

    @property
    def effective_draws(self) -> float:
        """The number of independent draws that the run is worth."""
        return len(self.sums) / self.longest_time


class SwapChain:
    """The inner chain. All sums of terms are given less those of the observed table."""

    def __init__(
        self,
        table: Table,
        rng: np.random.Generator,
        rows: Ints | None = None,
        tick: Callable[[], None] | None = None,
    ) -> None:
        self.table, self.rng, self._tick = table, rng, tick
        self.rows: Ints = table.identity() if rows is None else rows.astype(np.int32)
        #: The share of swaps that the latest run accepted.
        self.swap_rate = 0.0
        lookup = table.lookup
        self._arrays: Terms | None = None
        if lookup is not None:
            codes = table.distinct[1] if len(lookup.values) else np.zeros((len(self.rows), 1), int)
            self._arrays = (table.features, table.starts, table.factors, codes, *lookup)
        work = table.n_rows * (8 * table.n_variables + 2 * int(table.involves.sum()))
        self.sweeps_per_call = max(_WORK_PER_CALL // work, 1)
        magnitude = np.abs(table.evaluate(table.shuffled(np.random.default_rng(0)))).sum(axis=1)
        self._rounding = 1e-13 * (magnitude + np.abs(table.observed))

    def follow(self, thetas: Floats) -> Floats:
        """Sweep once at each row of ``thetas``, and return the sums after each sweep."""
        sums, accepted = np.empty(thetas.shape), 0
        if self._arrays is None:
            for theta, out in zip(thetas, sums, strict=True):
                accepted += self._sweep_in_numpy(theta)
                out[:] = self.table.evaluate(self.rows).sum(axis=1)
        else:
            for start in range(0, len(thetas), self.sweeps_per_call):
                part = slice(start, start + self.sweeps_per_call)
                seed = int(self.rng.random() * 2**53)
                schedule = np.array(thetas[part], dtype=float, order="C")
                accepted += sweep(self.rows, self._arrays, schedule, seed, sums[part])
        self.swap_rate = accepted / max(len(thetas) * self.rows.size, 1)
        sums -= self.table.observed
        return sums

    def run(self, theta: Floats, sweeps: int) -> Floats:
        """Sweep at one θ, and return the sums after each sweep."""
        return self.follow(theta[None].repeat(sweeps, axis=0))

    def visit(self, anchors: Floats, settling: int, sweeps: int) -> Iterator[Floats]:
        """Move to each anchor in turn, and yield the sums of ``sweeps`` more sweeps there."""
        for theta in anchors:
            yield self.run(theta, settling + sweeps)[settling:]

    def _sweep_in_numpy(self, theta: Floats) -> int:
        """Sweep with functions too large to tabulate: disjoint pairs of rows swap all at once."""
        table, rng, accepted = self.table, self.rng, 0
        half = table.n_rows // 2
        for j in rng.permutation(table.n_variables):
            which = np.flatnonzero(table.involves[:, j]).tolist()
            density = theta[which] @ table.evaluate(self.rows, which)
            for _ in range(2):
                s, t = rng.permutation(table.n_rows)[: 2 * half].reshape(2, half)
                offer = self.rows.copy()
                offer[j, s], offer[j, t] = self.rows[j, t], self.rows[j, s]
                change = theta[which] @ table.evaluate(offer, which) - density
                accept = change[s] + change[t] > -rng.standard_exponential(half)
                accept &= rng.random(half) < OFFERED
                moved = np.concatenate([s[accept], t[accept]])
                self.rows[j, moved] = offer[j, moved]
                density[moved] += change[moved]
                accepted += int(accept.sum())
        return accepted

    def probe(self, theta: Floats, sweeps: int, most: int) -> Probe:
        """Run at least ``sweeps`` sweeps, and up to ``most`` until its mixing can be judged.

        The first fifth of the run is left out.
        """
        sums = self.run(theta, sweeps + sweeps // 4)
        if self._tick:
            self._tick()
        while True:
            kept = sums[len(sums) // 5 :]
            # A frozen chain still shows the rounding error of sums taken in changing order.
            kept = np.where(np.ptp(kept, axis=0) <= self._rounding, 0.0, kept - kept[0])
            longest, typical = autocorrelation_times(kept)
            if len(kept) >= min(_TIMES_PER_PROBE * longest, most):
                return Probe(theta, kept + sums[len(sums) // 5], longest, typical)
            sums = np.concatenate([sums, self.run(theta, len(sums))])


def draw_arrangement(table: Table, theta: Floats, rng: np.random.Generator) -> tuple[Ints, bool]:
    """Return an arrangement drawn at θ, and whether its chain was seen to settle."""
    chain = SwapChain(table, rng, table.shuffled(rng))
    if not theta.any():
        return chain.rows, True
    chain.follow(np.geomspace(0.01, 1, 32)[:, None] * theta)
    probe = chain.probe(theta, 100, _MAX_SETTLING)
    # The probe stopped when it liked what it saw; move on, so that this does not bias the draw.
    chain.run(theta, 10 + math.ceil(min(4 * probe.longest_time, _MAX_SETTLING)))
    return chain.rows, probe.effective_draws >= _TIMES_PER_PROBE

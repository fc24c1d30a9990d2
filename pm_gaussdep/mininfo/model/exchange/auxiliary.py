"""The auxiliary table of the exchange algorithm, which stands in for the normaliser."""

import math
from collections.abc import Sequence

import numpy as np

from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.core.chain import SHORTEST_RUN, Probe, SwapChain
from pm_gaussdep.mininfo.core.scoring import MAX_PROBE, find_centre, probe_length

#: An inner run lasts this many autocorrelation times.
TIMES = 2.0
MAX_SWEEPS = 2000
#: Mixing varies with θ, so the time reported, and the time that a run covers, are high quantiles.
_REPORTED, _COVERED = 0.7, 0.9
#: The number of probes that the reported time rests on.
RECENT = 10
#: The variance that a bridge leaves in the log acceptance ratio. Less costs more than it gains.
#: With many terms the surrogate's own errors refuse more proposals, so less is left.
_NOISE, _NOISE_FOR_MANY, _MANY_TERMS = 2.5, 1.5, 20


class Auxiliary:
    """A rearrangement of one observed table, kept in equilibrium at the chain's current θ.

    It also holds what probes of its inner chain have shown: a quadratic approximation to the
    log-likelihood (``centre``, ``slope``, ``information``), and how long an inner run must be.
    """

    def __init__(self, table: Table, rng: np.random.Generator, sweeps: int | None) -> None:
        self._chain = SwapChain(table, rng)
        self._fixed = sweeps
        #: The autocorrelation time of the inner chain, in sweeps.
        self.time = 1.0
        self.probes = [find_centre(self._chain).probe]
        self.swap_rate = self._chain.swap_rate
        self.refit(self.probes)

    def probe(self, theta: Floats) -> None:
        """Measure the inner chain at θ."""
        length = max(probe_length(self._chain.table), math.ceil(10 * self.time))
        found = self._chain.probe(theta, min(length, MAX_PROBE), MAX_PROBE)
        self.swap_rate = self._chain.swap_rate
        self.probes.append(found)
        self.time = float(np.quantile([p.longest_time for p in self.probes[-RECENT:]], _REPORTED))

    def refit(self, probes: Sequence[Probe]) -> None:
        """Set the approximation and the length of the inner run from ``probes``."""
        self.centre = np.mean([probe.theta for probe in probes], axis=0)
        self.slope = -np.mean([probe.mean for probe in probes], axis=0)
        self.information = np.mean([probe.information for probe in probes], axis=0)
        self._typical_time = float(np.mean([probe.typical_time for probe in probes]))
        times = [probe.longest_time for probe in probes]
        self.time = float(np.quantile(times, _REPORTED))
        if not all(probe.moved for probe in probes):
            # Far out on separated data a term freezes. That says nothing of the run needed at the
            # posterior's near edge, so ask every probe that did move, the first included.
            times = [probe.longest_time for probe in self.probes if probe.moved] or times
        needed = math.ceil(TIMES * np.quantile(times, _COVERED, method="higher"))
        self.sweeps = self._fixed or min(needed, MAX_SWEEPS)

    @property
    def too_short(self) -> bool:
        """Whether the inner run is too short for the latest measurements."""
        return self.sweeps < SHORTEST_RUN * self.time

    def compare(self, theta: Floats, proposal: Floats) -> tuple[float, Ints]:
        """Return an estimate of the log-likelihood ratio, and the rows to keep if it is accepted.

        A table is drawn at the proposal, then led back towards θ in small steps (Murray,
        Ghahramani and MacKay 2006). Their number depends on the two points symmetrically, as
        detailed balance requires.
        """
        chain, jump = self._chain, proposal - theta
        if not jump.any():
            return 0.0, chain.rows
        distance = float(jump @ self.information @ jump)
        noise = _NOISE if len(jump) <= _MANY_TERMS else _NOISE_FOR_MANY
        levels = int(min(distance, 20 * (len(jump) + 5)) * self._typical_time / noise)
        current, chain.rows = chain.rows, chain.rows.copy()
        drawn = chain.run(proposal, self.sweeps)[-1]
        rows = chain.rows.copy()
        back = proposal - np.arange(1, levels + 1)[:, None] / (levels + 1) * jump
        total = drawn + chain.follow(back).sum(axis=0) if levels else drawn
        chain.rows = current
        return float(-jump @ total / (levels + 1)), rows

    def keep(self, rows: Ints) -> None:
        """Adopt the rows of an accepted proposal."""
        self._chain.rows = rows

"""The exchange algorithm (Murray, Ghahramani and MacKay 2006), which needs no normaliser.

A proposed θ is judged against an `Auxiliary` table, rearranged at that θ by the inner chain.
`ExchangeChain` holds one chain's moves, its warm-up, and its checks on itself.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from pymc.blocking import PointType
from scipy.linalg import block_diag

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.mininfo.arrangements import EncodedTable
from pm_gaussdep.mininfo.estimation import find_centre, probe_length
from pm_gaussdep.mininfo.gaps import GapChain
from pm_gaussdep.mininfo.model.surrogate import Proposals, State, Target, acceptance, expand, jump
from pm_gaussdep.mininfo.newton import maximise
from pm_gaussdep.mininfo.swaps import MAX_PROBE, Probe, SwapChain

#: An inner run lasts this many autocorrelation times, and is lengthened if it falls to this many.
TIMES, _FEWEST_TIMES = 2.0, 1.5
MAX_SWEEPS = 10_000
#: Mixing varies with θ, so the time reported, and the time that a run covers, are high quantiles.
_REPORTED, _COVERED = 0.7, 0.9
#: The number of probes that the reported time rests on.
RECENT = 10
#: The variance that a bridge leaves in the log acceptance ratio. Less costs more than it gains.
_NOISE = 2.0


class Auxiliary:
    """A rearrangement of one observed table, kept in equilibrium at the chain's current θ.

    It also holds what probes of its inner chain have shown: a quadratic approximation to the
    log-likelihood (``centre``, ``slope``, ``information``), and how long an inner run must be.
    """

    def __init__(self, table: EncodedTable, rng: np.random.Generator, sweeps: int | None) -> None:
        self.chain, self._fewest = GapChain(table, rng), sweeps or 1
        self.probes = [find_centre(self.chain)]
        self._refit(self.probes)

    def _refit(self, probes: list[Probe]) -> None:
        """Set the approximation and the length of the inner run from ``probes``."""
        self.centre = np.mean([probe.theta for probe in probes], axis=0)
        self.slope = -np.mean([probe.mean for probe in probes], axis=0)
        self.information = np.mean([probe.information for probe in probes], axis=0)
        self._typical_time = float(np.mean([probe.typical_time for probe in probes]))
        times = [probe.longest_time for probe in probes]
        #: The autocorrelation time of the inner chain, in sweeps.
        self.time = float(np.quantile(times, _REPORTED))
        if not all(probe.moved for probe in probes):
            # Far out on separated data a term freezes. That says nothing of the run needed at the
            # posterior's near edge, so ask every probe that did move, the first included.
            times = [probe.longest_time for probe in self.probes if probe.moved] or times
        needed = math.ceil(TIMES * np.quantile(times, _COVERED, method="higher"))
        self.sweeps = max(self._fewest, min(needed, MAX_SWEEPS))

    def probe(self, theta: Floats, tune: bool) -> None:
        """Measure the inner chain at θ, and fit everything to the later half of the warm-up.

        After warm-up, only lengthen a run that is too short.
        """
        length = max(probe_length(self.chain.table), math.ceil(10 * self.time))
        self.probes.append(self.chain.probe(theta, min(length, MAX_PROBE)))
        if tune:
            return self._refit(self.probes[len(self.probes) // 2 :])
        del self.probes[:-RECENT]
        self.time = float(np.quantile([probe.longest_time for probe in self.probes], _REPORTED))
        if _FEWEST_TIMES * self.time > max(self.sweeps, MAX_SWEEPS):
            raise ModelError(
                f"gd.ExchangeStep would need an inner run of over {MAX_SWEEPS:,} sweeps, since "
                "nearly every swap is refused at this θ. A column nearly determines another: drop "
                "one, or use a prior with light tails, such as pm.Normal(..., 0, statistics.scale)."
            )
        if _FEWEST_TIMES * self.time > self.sweeps:
            self.sweeps = math.ceil(TIMES * self.time)

    def refill(self, theta: Floats) -> None:
        """Draw any gaps given θ, and move the approximation to the table so completed.

        The new slope is measured apart from the current θ, on which proposals must not depend.
        """
        if self.chain.table.gaps.any():
            self.chain.refill(theta, 2 * self.sweeps)
            sums = SwapChain(self.chain.table, self.chain.rng).run(self.centre, 4 * self.sweeps)
            self.slope = -sums[self.sweeps :].mean(axis=0)

    def compare(self, theta: Floats, proposal: Floats) -> tuple[float, Ints]:
        """Return an estimate of the log-likelihood ratio, and the rows to keep if it is accepted.

        A table is drawn at the proposal, then led back towards θ in small steps (Murray,
        Ghahramani and MacKay 2006). Their number depends on the two points symmetrically, as
        detailed balance requires.
        """
        chain, jump = self.chain, proposal - theta
        if not jump.any():
            return 0.0, chain.rows
        distance = float(jump @ self.information @ jump)
        levels = int(min(distance, 20 * (len(jump) + 5)) * self._typical_time / _NOISE)
        current, chain.rows = chain.rows, chain.rows.copy()
        drawn = chain.run(proposal, self.sweeps)[-1]
        rows = chain.rows.copy()
        back = proposal - np.arange(1, levels + 1)[:, None] / (levels + 1) * jump
        total = drawn + chain.follow(back).sum(axis=0) if levels else drawn
        chain.rows = current
        return float(-jump @ total / (levels + 1)), rows


_PROBES_IN_WARM_UP, _MOVES_IN_WARM_UP = 30, 2
_DRAWS_BETWEEN_CHECKS, _DRAWS_BETWEEN_JUMPS = 50, 2
#: A plain proposal that the surrogate puts this many nats lower is screened before any inner run.
_HOPELESS = 6.0
#: At the start: the most searches for a mode, each after a refit; then moves away from it.
_MODE_SEARCHES, _SPREADING_MOVES = 12, 20


class ExchangeChain:
    """The state of one chain. It holds no compiled code, so that PyMC can copy it."""

    def __init__(
        self, target: Target, rng: np.random.Generator, sweeps: int | None, warm_up: int
    ) -> None:
        self._rng = rng
        self.auxiliaries = [Auxiliary(table, rng, sweeps) for table in target.tables()]
        self._ends = np.cumsum([len(auxiliary.centre) for auxiliary in self.auxiliaries])[:-1]
        self.proposals = Proposals(target.size)
        self._between_refits = max(warm_up // _PROBES_IN_WARM_UP, 5)
        self._iteration = 0

    def each(self, theta: Floats) -> Iterator[tuple[Auxiliary, Floats]]:
        """Pair each table's auxiliary with its part of θ."""
        return zip(self.auxiliaries, np.split(theta, self._ends, axis=-1), strict=True)

    def _approximate(self) -> tuple[Floats, Floats, Floats]:
        parts = [(own.centre, own.slope, own.information) for own in self.auxiliaries]
        centres, slopes, informations = zip(*parts, strict=True)
        return np.concatenate(centres), np.concatenate(slopes), block_diag(*informations)

    def advance(
        self, target: Target, point: PointType, moves: int, tune: bool
    ) -> tuple[PointType, float]:
        """Return the next point, and the mean chance with which its proposals were accepted."""
        rng, proposals = self._rng, self.proposals
        target.surrogate = self._approximate()
        state = target.read(point)
        if self._iteration == 0:
            state = self._start(target, state)
        self._iteration += 1
        chances, moves = [], min(moves, _MOVES_IN_WARM_UP) if tune else moves
        if target.size:
            for _ in range(moves):
                proposal = proposals.transition(target, state, rng, tune)
                moved, (state, chance) = proposal is not state, self._exchange(state, proposal)
                chances.append(chance)
                if tune and moved:
                    proposals.trajectory.update(chance)
            if self._iteration % _DRAWS_BETWEEN_JUMPS == 0:
                state, _ = self._exchange(state, jump(target, state, rng))
            # A local move that owes nothing to the surrogate reaches tails that it misses.
            state, chance = self._exchange(state, proposals.walk(target, state, rng), True)
            if tune:
                proposals.walk_scale.update(chance)
        point = target.write(state.position, point)
        for name, count in target.levels.items():
            for index in np.ndindex(np.shape(point[name])):
                offer = {**point, name: (values := np.array(point[name]))}
                step = rng.choice([-1, 1]) * rng.geometric(0.5)
                values[index] = values[index] + step if count is None else rng.integers(count)
                state, chance = self._exchange(state, proposal := target.read(offer), True)
                point = offer if state is proposal else point
                chances.append(chance)
        if tune:
            proposals.history.append(state.position)
        if self._iteration % (self._between_refits if tune else _DRAWS_BETWEEN_CHECKS) == 0:
            self._probe(target, target.read(point), tune)
        for auxiliary, theta in self.each(state.theta):
            auxiliary.refill(theta)
        return point, sum(chances) / len(chances)

    def _exchange(self, state: State, proposal: State, plain: bool = False) -> tuple[State, float]:
        """Judge a move that is reversible for the surrogate; return the result and its chance.

        A ``plain`` move is symmetric instead, and owes nothing to the surrogate. If that finds it
        hopeless, it is mostly refused without an inner run (delayed acceptance).
        """
        change = proposal.logp - state.logp if plain else 0.0
        screen = math.copysign(max(abs(change) - _HOPELESS, 0.0), change)
        if proposal is state or self._rng.random() >= acceptance(screen):
            return state, 0.0
        both = np.stack([state.theta, proposal.theta])
        results = [auxiliary.compare(*thetas) for auxiliary, thetas in self.each(both)]
        ratio = sum(ratio for ratio, _ in results) - (proposal.surrogate - state.surrogate)
        chance = acceptance(ratio + change - screen)
        if self._rng.random() >= chance:
            return state, chance
        for auxiliary, (_, rows) in zip(self.auxiliaries, results, strict=True):
            auxiliary.chain.rows = rows
        return proposal, chance

    def _probe(self, target: Target, state: State, tune: bool = True) -> None:
        """Probe at the current θ. In warm-up, fit the surrogate and the proposals again."""
        for auxiliary, theta in self.each(state.theta):
            auxiliary.probe(theta, tune)
        target.surrogate = self._approximate()
        if tune and target.size:
            self.proposals.reshape(expand(target, state.position, self.proposals.scale)[2])

    def _start(self, target: Target, state: State) -> State:
        """Return a state near the posterior, with the surrogate fitted there.

        In a column's own units, the initial point may be thousands of standard errors away.
        """
        if state.logp == -np.inf:
            raise ModelError(
                "The model's log-density is not finite at the initial point, or theta is not. "
                "Give pm.sample other initvals; model.debug() shows which term is at fault."
            )
        scale = np.full(target.size, 0.1)
        for _ in range(_MODE_SEARCHES if target.size else 0):
            quadratic = partial(expand, target, scale=scale)
            position, (_, _, curvature), _ = maximise(quadratic, state.position, 0.05)
            scale, before, state = np.diag(curvature) ** -0.5, state, target(position)
            moved = state.position - before.position
            if moved @ curvature @ moved < 1 and len(self.auxiliaries[0].probes) > 1:
                break
            self._probe(target, state)
        for _ in range(2):
            self._probe(target, state)
        state = target(state.position)
        # The surrogate alone spreads the chains out, and gives the step size a start.
        for _ in range(_SPREADING_MOVES if target.size else 0):
            state = self.proposals.transition(target, state, self._rng, True)
            state = jump(target, state, self._rng)
        self._probe(target, state)
        return target(state.position)

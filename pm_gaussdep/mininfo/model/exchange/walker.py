"""One chain of the exchange algorithm: its moves, its warm-up, and its checks on itself."""

import math
from collections.abc import Mapping

import numpy as np
from pymc.blocking import PointType
from scipy.linalg import block_diag

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.mininfo.model.exchange.auxiliary import RECENT, Auxiliary
from pm_gaussdep.mininfo.model.exchange.modes import (
    choose_start,
    expand,
    find_mode,
    has_valleys,
    jump,
)
from pm_gaussdep.mininfo.model.exchange.proposals import Proposals, acceptance
from pm_gaussdep.mininfo.model.exchange.target import State, Target

_PROBES_IN_WARM_UP, _MOVES_IN_WARM_UP = 30, 2
_DRAWS_BETWEEN_CHECKS = 50
#: A plain proposal that the surrogate puts this many nats lower is screened before any inner run.
_HOPELESS = 6.0
#: At the start: the most searches for a mode, each after a refit; then moves away from it.
_MODE_SEARCHES, _SPREADING_MOVES = 12, 20


class Walker:
    """The state of one chain. It holds no compiled code, so that PyMC can copy it."""

    def __init__(
        self, target: Target, rng: np.random.Generator, sweeps: int | None, warm_up: int
    ) -> None:
        tables = target.tables()
        self._rng = rng
        self.auxiliaries = [Auxiliary(table, rng, sweeps) for table in tables]
        ends = np.cumsum([table.n_terms for table in tables])
        self._spans = [slice(end - t.n_terms, end) for end, t in zip(ends, tables, strict=True)]
        self.proposals = Proposals(target.size)
        self._between_refits = max(warm_up // _PROBES_IN_WARM_UP, 5)
        self._iteration = 0
        #: Whether the posterior has shown more than one mode.
        self._jumps = False
        self._surrogate = self._approximate()

    def _approximate(self) -> tuple[Floats, Floats, Floats]:
        return (
            np.concatenate([auxiliary.centre for auxiliary in self.auxiliaries]),
            np.concatenate([auxiliary.slope for auxiliary in self.auxiliaries]),
            block_diag(*(auxiliary.information for auxiliary in self.auxiliaries)),
        )

    def advance(
        self,
        target: Target,
        point: PointType,
        levels: Mapping[str, int | None],
        moves: int,
        tune: bool,
    ) -> tuple[PointType, float]:
        """Return the next point, and the mean chance with which its proposals were accepted.

        ``levels`` has the discrete variables, each with its number of values if that is known.
        """
        rng, proposals = self._rng, self.proposals
        target.surrogate = self._surrogate
        state = target.read(point)
        if self._iteration == 0:
            state = self._start(target, state, tune)
        self._iteration += 1
        chances, moves = [], min(moves, _MOVES_IN_WARM_UP) if tune else moves
        for _ in range(moves if target.size else 0):
            proposal = proposals.transition(target, state, rng, tune)
            if proposal is state:
                chances.append(0.0)
                continue
            state, chance = self._exchange(state, proposal, state.surrogate - proposal.surrogate)
            chances.append(chance)
            if tune:
                proposals.trajectory.update(chance)
        if self._jumps and (proposal := jump(target, state, rng)) is not state:
            state, _ = self._exchange(state, proposal, state.surrogate - proposal.surrogate)
        if target.size:
            # A local move that owes nothing to the surrogate reaches tails that it misses.
            proposal = proposals.walk(target, state, proposals.walk_scale.value, rng)
            state, chance = self._screen_and_exchange(state, proposal)
            if tune:
                proposals.walk_scale.update(chance)
        point = target.write(state.position, point)
        for name, count in levels.items():
            for index in np.ndindex(np.shape(point[name])):
                offer = {**point, name: _redraw(point[name], index, count, rng)}
                proposal = target.read(offer)
                state, chance = self._screen_and_exchange(state, proposal)
                point = offer if state is proposal else point
                chances.append(chance)
        if tune:
            proposals.history.append(state.position)
            if self._iteration % self._between_refits == 0:
                self._refit(target, target.read(point))
        elif self._iteration % _DRAWS_BETWEEN_CHECKS == 0:
            self._probe(state.theta)
            for auxiliary in self.auxiliaries:
                del auxiliary.probes[:-RECENT]
        return point, sum(chances) / len(chances)

    def _exchange(self, state: State, proposal: State, known: float) -> tuple[State, float]:
        """Accept on the likelihood ratio times exp(``known``); return the result and its chance."""
        results = [
            auxiliary.compare(state.theta[span], proposal.theta[span])
            for auxiliary, span in zip(self.auxiliaries, self._spans, strict=True)
        ]
        chance = acceptance(known + sum(ratio for ratio, _ in results))
        if self._rng.random() >= chance:
            return state, chance
        for auxiliary, (_, rows) in zip(self.auxiliaries, results, strict=True):
            auxiliary.keep(rows)
        return proposal, chance

    def _screen_and_exchange(self, state: State, proposal: State) -> tuple[State, float]:
        """Judge a symmetric proposal in two stages (delayed acceptance)."""
        change = proposal.logp - state.logp
        screen = math.copysign(max(abs(change) - _HOPELESS, 0.0), change)
        if self._rng.random() >= acceptance(screen):
            return state, 0.0
        return self._exchange(
            state, proposal, change - (proposal.surrogate - state.surrogate) - screen
        )

    def _probe(self, theta: Floats) -> None:
        for auxiliary, span in zip(self.auxiliaries, self._spans, strict=True):
            auxiliary.probe(theta[span])

    def _refit(self, target: Target, state: State) -> None:
        """Probe at the current θ, and fit everything to the later half of the warm-up so far."""
        self._probe(state.theta)
        for auxiliary in self.auxiliaries:
            auxiliary.refit(auxiliary.probes[len(auxiliary.probes) // 2 :])
        target.surrogate = self._surrogate = self._approximate()
        if target.size:
            self.proposals.reshape(expand(target, state.position, self.proposals.scale)[2])

    def _start(self, target: Target, state: State, tune: bool) -> State:
        """Return a state near the posterior, with the surrogate fitted there.

        In a column's own units, the initial point may be thousands of standard errors away.
        """
        if state.logp == -np.inf:
            raise ModelError(
                "The model's log-density is not finite at the initial point, or theta is not. "
                "Give pm.sample other initvals; model.debug() shows which term is at fault."
            )
        scale = np.full(target.size, 0.1)
        if tune and target.size:
            state, self._jumps = choose_start(target, state, self._rng)
        for _ in range(_MODE_SEARCHES if tune and target.size else 0):
            position, curvature = find_mode(target, state.position, scale)
            scale, before, state = np.diag(curvature) ** -0.5, state, target(position)
            moved = state.position - before.position
            if moved @ curvature @ moved < 1 and len(self.auxiliaries[0].probes) > 1:
                break
            self._refit(target, state)
        for _ in range(2):
            self._refit(target, state)
        state = target(state.position)
        if tune and target.size:
            # The surrogate alone spreads the chains out, and gives the step size a start.
            for _ in range(_SPREADING_MOVES):
                state = self.proposals.transition(target, state, self._rng, True)
            self._refit(target, state)
        state = target(state.position)
        self._jumps = self._jumps or (target.size > 0 and has_valleys(target, state, self._rng))
        return state


def _redraw(
    values: Ints, index: tuple[int, ...], count: int | None, rng: np.random.Generator
) -> Ints:
    """Return ``values`` with one entry changed by a symmetric proposal."""
    changed = np.array(values)
    if count is None:
        changed[index] += rng.choice([-1, 1]) * rng.geometric(0.5)
    else:
        changed[index] = rng.integers(count)
    return changed

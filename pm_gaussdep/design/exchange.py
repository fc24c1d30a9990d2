"""The best split of a budget: solve the continuous problem, round it, and exchange runs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.design.tabulation import Allocations

#: Costs are compared with this relative slack, so that 3 × 0.1 fits in 0.3.
SLACK = 1 + 1e-9
#: A design this close to the bound is good enough, whether continuous or whole.
_ENOUGH = 1 - 1e-4
#: An exchange must gain more than rounding error.
_GAIN = 1 + 1e-9
#: A step scores this many moves, which the gradient picks from all.
_SHORTLIST = 4
#: The restarts for each option and plate, and in all.
_RESTARTS_EACH, RESTARTS = 4, 100
#: No restart begins after this much work, which takes a few seconds. It is counted in numbers
#: scored and not in time, so that a plan can be repeated. A call costs as much as `_CALL` numbers.
_WORK, _CALL = 45_000_000, 10_000
_ITERATIONS = 300


class Found(NamedTuple):
    """The best allocations ``(plate, option)`` in whole units and in fractions."""

    whole: Floats
    relaxed: Floats
    #: No allocation has a higher mean score.
    bound: float


class Search:
    """A search among options with ``costs``. With a ``block_size``, their ``rows`` fill plates."""

    def __init__(
        self, space: Allocations, costs: Floats, budget: float, rows: Floats, block_size: int | None
    ) -> None:
        self._space, self._costs, self._budget = space, costs, budget * SLACK
        self._rows, self._size = rows, np.inf if block_size is None else block_size
        self._most, self._work = budget / costs, 0
        self._rng = np.random.default_rng(0)
        #: By `_key`: the scores found so far, and the allocations that no trade improves.
        self._known, self._settled = dict[int, float](), set[int]()

    def run(self, advance: Callable[[], None], restarts: int = RESTARTS) -> Found:
        """Return the best allocation found, from the rounded optimum and from restarts near it."""
        relaxed, bound = self._relax(1)
        if (plates := int(np.ceil((relaxed @ self._rows).item() / self._size / SLACK))) > 1:
            relaxed, bound = self._relax(plates)
        best, score = self._exchange(np.floor(relaxed * SLACK), bound)
        for _ in range(min(restarts, _RESTARTS_EACH * best.size)):
            if score >= _ENOUGH * bound or self._work > _WORK:
                break
            trial, found = self._exchange(self._disturb(best, relaxed), bound)
            if found * _GAIN >= score:  # moving among equals helps to leave a plateau
                best, score = trial, found
            advance()
        return Found(best, relaxed, float(max(bound, score)))

    def _relax(self, plates: int) -> tuple[Floats, float]:
        """Return the best allocation if units could be divided, and a bound on every score.

        The score is concave in the options' shares of the budget, so equal plates are best, and no
        allocation lies above the tangent plane: the equivalence theorem of Kiefer and Wolfowitz.
        """
        count, best, score, bound = len(self._costs), 0 * self._costs, 0.0, np.inf

        def allocation(shares: Floats) -> Floats:
            return np.tile(shares * self._most / plates, (plates, 1))

        def loss(weights: Floats) -> tuple[float, Floats]:
            nonlocal best, score, bound
            total = weights.sum() or 1.0
            value, slopes = self._space.slopes(allocation(weights / total), self._most, whole=False)
            gains = slopes[0] * self._most - slopes[0] * self._most @ weights / total
            best, score = (weights / total, value) if value > score else (best, score)
            bound = min(bound, value + gains.max())
            return -count * np.log(value), -count * gains / (value * total)

        def stop(intermediate_result: OptimizeResult) -> None:
            if score >= _ENOUGH**0.1 * bound:
                raise StopIteration

        options = {"maxfun": _ITERATIONS, "ftol": 1e-12, "gtol": 0.0}
        bounds = [(0, None)] * count
        minimize(
            loss,
            np.ones(count),
            (),
            "L-BFGS-B",
            True,
            bounds=bounds,
            callback=stop,
            options=options,
        )
        return allocation(best), bound

    def _exchange(self, amounts: Floats, bound: float) -> tuple[Floats, float]:
        """Trade each option in use for a better one, while any gains (Cook and Nachtsheim 1980)."""
        amounts, score = self._fill(amounts)
        untried = list(self._rng.permutation(np.argwhere(amounts)))
        while untried and score < _ENOUGH * bound and _key(amounts) not in self._settled:
            trial, found = self._fill(self._trade(amounts, *untried.pop()))
            if found > score * _GAIN:
                amounts, score = trial, found
                untried = list(self._rng.permutation(np.argwhere(amounts)))
        self._settled.add(_key(amounts))
        return amounts, score

    def _trade(self, amounts: Floats, plate: int, out: int) -> Floats:
        """Give up all units of one option, or just enough, for the best other one."""
        fewer = self._add(amounts, plate, out, -1)
        allowed = self._room(self._add(amounts, plate, out, -amounts[plate, out]))
        allowed[plate, out] = 0
        trials = []
        for at, option in self._shortlist(fewer, allowed):
            needed = (self._costs[option] - self._budget + self._spent(amounts)) / self._costs[out]
            for given in {max(np.ceil(needed), 1), amounts[plate, out]}:
                freed = self._add(amounts, plate, out, -given)
                trials.append(self._add(freed, at, option, self._room(freed)[at, option]))
        return trials[np.argmax(self._scores(trials))] if trials else amounts

    def _fill(self, amounts: Floats) -> tuple[Floats, float]:
        """Spend what is left where it gains most for its cost, and return the score too."""
        while (room := self._room(amounts)).any():
            steps = np.maximum(room // (np.count_nonzero(amounts) + 2), 1)
            moves = self._shortlist(amounts, room)
            trials = [self._add(amounts, at, option, steps[at, option]) for at, option in moves]
            now, *scores = self._scores([amounts, *trials])
            gains = (scores - now) / (steps * self._costs)[tuple(moves.T)]
            amounts = trials[np.argmax(gains)]
        return amounts, float(self._scores([amounts])[0])

    def _disturb(self, amounts: Floats, relaxed: Floats) -> Floats:
        """Drop some units and buy a few at random, favouring those of the relaxed optimum."""
        rng, used = self._rng, np.count_nonzero(amounts)
        amounts = np.maximum(amounts - rng.poisson(rng.exponential(), amounts.shape), 0.0)
        chances = relaxed + relaxed.mean()
        for _ in range(rng.integers(used) + 1):
            if (open_ := chances * (self._room(amounts) > 0)).any():
                amounts.flat[rng.choice(amounts.size, p=open_.ravel() / open_.sum())] += 1
        return amounts

    def _shortlist(self, amounts: Floats, room: Floats) -> Ints:
        """Return the plates and options with room whose slopes are steepest for their cost."""
        self._work += 2 * (_CALL + len(amounts) * self._space.size)
        slopes = self._space.slopes(amounts, self._most, whole=True)[1] / self._costs
        return np.argwhere(room)[np.argsort(-slopes[room > 0])[:_SHORTLIST]]

    def _scores(self, trials: list[Floats]) -> Floats:
        keys = list(map(_key, trials))
        if new := {
            key: own for key, own in zip(keys, trials, strict=True) if key not in self._known
        }:
            self._work += _CALL + len(new) * len(trials[0]) * self._space.size
            scores = self._space.scores(np.array(list(new.values()))).mean(axis=1)
            self._known.update(zip(new, scores, strict=True))
        return np.array([self._known[key] for key in keys])

    def _room(self, amounts: Floats) -> Floats:
        """Return how many more units of each option would fit on each plate."""
        space = (self._size - amounts @ self._rows)[:, None] / self._rows
        return np.floor(
            np.minimum(space, (self._budget - self._spent(amounts)) / self._costs)
        ).clip(0)

    def _spent(self, amounts: Floats) -> float:
        return float(amounts.sum(axis=0) @ self._costs)

    @staticmethod
    def _add(amounts: Floats, plate: int, option: int, units: float) -> Floats:
        changed = amounts.copy()
        changed[plate, option] += units
        return changed


def _key(amounts: Floats) -> int:
    return hash(amounts.tobytes())

"""The best split of a budget: an approximate design, then an exact one by exchange."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from scipy.optimize import minimize

from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.design.criteria import Objective
from pm_gaussdep.network.conditions import Condition

#: Costs are compared with this relative slack, so that 3 × 0.1 fits in 0.3.
SLACK = 1 + 1e-9
#: Listing allocations recurses once for each option.
_MOST_OPTIONS = 100
#: Scores times nodes in one task: about 50 ms of work, below which a worker saves nothing.
_TASK_SIZE = 300_000


class Allocations:
    """Scores for so many units of each option, added to a base design and averaged over draws.

    The information's sums are additive, so a change is scored without redoing the allocation.
    With ``relaxed``, units may be fractions.
    """

    def __init__(
        self,
        objective: Objective,
        designs: Sequence[Sequence[Condition]],
        costs: Floats,
        budget: float,
        n_jobs: int | None,
    ) -> None:
        self.costs, self.budget = costs, budget
        self._objective, self._packed, self._n_jobs = objective, objective.pack(designs), n_jobs

    def score(self, amounts: Floats, relaxed: bool = False) -> float:
        """Return the score of one allocation."""
        return float(self.after_adding(amounts, np.zeros(1, dtype=np.int64), 0.0, relaxed)[0])

    def after_adding(
        self, start: Floats, options: Ints, units: Floats | float, relaxed: bool = False
    ) -> Floats:
        """Score ``start`` with units of each option added, one option at a time."""
        changes = np.broadcast_to(units, options.shape)
        return self.after(start, options[:, None], changes[:, None], relaxed)

    def after(self, start: Floats, options: Ints, changes: Floats, relaxed: bool = False) -> Floats:
        """Score ``start`` after each row i, which adds ``changes[i, k]`` of ``options[i, k]``."""
        arrays, options = self._packed.arrays, np.broadcast_to(options, changes.shape)
        base = arrays.entries[1]
        _, bought, paid = self._entries(0 * start, np.arange(len(start)), start, relaxed)
        counts, own, amounts = self._entries(start, options.ravel(), changes.ravel(), relaxed)
        ends = np.cumsum([0, base + len(bought), *counts.reshape(options.shape).sum(axis=1)])
        arrays = arrays._replace(
            entries=ends.astype(np.int64),
            entry_condition=np.concatenate([np.arange(base), bought, own]),
            amounts=np.concatenate([arrays.amounts[:base], paid, amounts]),
        )
        packed = self._packed._replace(arrays=arrays)  # type: ignore[arg-type]
        return self._objective.scores_in_tasks(packed, _TASK_SIZE, self._n_jobs).mean(axis=0)

    def _entries(
        self, start: Floats, options: Ints, change: Floats, relaxed: bool
    ) -> tuple[Ints, Ints, Floats]:
        """Return how many entries each change has, their conditions, and their amounts."""
        arrays = self._packed.arrays
        firsts = arrays.entries[options + 1]
        counts = (arrays.entries[options + 2] - firsts) * (change != 0)
        own = np.repeat(firsts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
        # An intercept is paid for with the first replicate; the relaxation spreads that cost.
        opened = (start[options] + change > 0) - 1.0 * (start[options] > 0)
        spent = change / (self.budget / self.costs[options]) if relaxed else opened
        rows = arrays.amounts[own, 0] * np.repeat(change, counts)
        return counts, own, np.column_stack([rows, np.repeat(arrays.per_condition * spent, counts)])


def full_allocations(costs: Floats, budget: float, most: int) -> Floats | None:
    """Return every allocation to which no unit can be added, or ``None`` if there are too many."""
    if len(costs) > _MOST_OPTIONS:
        return None
    order = np.argsort(-costs, kind="stable")

    def extend(taken: list[int], left: float) -> Iterator[list[int]]:
        affordable = int(left // costs[order[len(taken)]])
        if len(taken) == len(costs) - 1:  # the cheapest option takes what remains
            yield [*taken, affordable]
            return
        for units in range(affordable + 1):
            yield from extend([*taken, units], left - units * costs[order[len(taken)]])

    found = list(islice(extend([], budget * SLACK), most + 1))
    return None if len(found) > most else np.array(found, dtype=float)[:, np.argsort(order)]


#: Up to this many allocations are simply all scored.
EXHAUSTIVE = 3_000
#: More options than this make a wide search, which gives up the last digits for speed.
_WIDE = 20

#: A share of the budget: the step of the gradient, and the least that counts as in use.
_STEP, _LEAST_SHARE = 1e-7, 1e-9
#: SLSQP's work is cubic in the options, so they are first thinned to this many; a step drops
#: those below this fraction of the largest share.
_WORKING_SET, _NEGLIGIBLE = 40, 1e-3
#: The options that join the working set in each round.
_ENTERING = 10
#: By the equivalence theorem, slopes this close put the log score as close to its optimum.
_GAP = 1e-5
#: The gain in log score that ends the rounds, and SLSQP's own tolerance. The E criterion has kinks,
#: along which a wide search would creep for minutes.
_TOLERANCES, _WIDE_TOLERANCES = (1e-8, 1e-9), (1e-3, 1e-6)
#: Caps on the thinning steps, the rounds and SLSQP's iterations, which those kinks can reach.
_THINNINGS, _ROUNDS, _ITERATIONS = 30, 25, 60

#: A wide exchange stops at this efficiency. Any exchange must gain more than rounding error.
_ENOUGH, _GAIN = 0.999, 1 + 1e-10
#: A trade that leaves money over may win only once that is spent, so this many leaders are filled.
_LEADERS = 8
#: A neighbourhood frees up to this many units of each option in use, admits this many unused
#: options, and is searched if it has at most this many allocations.
_FREED, _ADMITTED, _NEIGHBOURS = 3, 2, 1_000


def relax(space: Allocations, start: Floats) -> Floats:
    """Return the best allocation if units could be divided.

    Shares of the budget are optimised over a working set, to which the options with the steepest
    gain are added until none is steeper than those in use.
    """
    units, every = space.budget / space.costs, np.arange(len(space.costs))

    def gains(shares: Floats, among: Ints) -> tuple[float, Floats]:
        """Return the log score and its gradient in the shares of the options ``among``."""
        steps = np.append(_STEP * units[among], 0.0)
        scores = space.after_adding(shares * units, np.append(among, 0), steps, relaxed=True)
        logs = np.log(np.maximum(scores, np.finfo(float).tiny))
        return logs[-1], (logs[:-1] - logs[-1]) / _STEP

    def loss(own: Floats, among: Ints) -> tuple[float, Floats]:
        score, slopes = gains(np.bincount(among, np.maximum(own, 0.0), len(every)), among)
        return -score, -slopes

    least_gain, tolerance = _WIDE_TOLERANCES if len(every) > _WIDE else _TOLERANCES
    shares = start / units / (start / units).sum()
    for _ in range(_THINNINGS):  # the multiplicative algorithm thins without becoming singular
        if (shares > 0).sum() <= _WORKING_SET:
            break
        moved = shares * np.maximum(gains(shares, every)[1], 0.0) ** 2
        moved[moved < _NEGLIGIBLE * moved.max()] = 0.0
        if not moved.any() or not space.score(moved / moved.sum() * units, relaxed=True):
            break
        shares = moved / moved.sum()
    for _ in range(_ROUNDS):
        score, slopes = gains(shares, every)
        if slopes.max() - slopes @ shares < _GAP:
            break
        among = np.union1d(np.flatnonzero(shares > 0), np.argsort(-slopes)[:_ENTERING])
        found = minimize(
            loss,
            shares[among],
            args=(among,),
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(among),
            constraints={"type": "eq", "fun": lambda x: x.sum() - 1, "jac": np.ones_like},
            options={"maxiter": _ITERATIONS, "ftol": tolerance},
        ).x
        trial = np.bincount(among, np.where(found > _LEAST_SHARE, found, 0.0), len(every))
        gained = gains(trial / trial.sum(), every[:0])[0] - score
        if gained > 0:
            shares = trial / trial.sum()
        if gained < least_gain:
            break
    return shares * units


class Exchange:
    """A local search in whole units, from a fractional allocation rounded down.

    Trades and respending each find optima that the other misses.
    """

    def __init__(self, space: Allocations, relaxed: Floats) -> None:
        self.space, self.relaxed, self.costs = space, relaxed, space.costs
        self.budget, self.every = space.budget * SLACK, np.arange(len(relaxed))
        self.shortlist, self.enough = self.every, np.inf
        if len(relaxed) > _WIDE:  # trade only among the options that are nearly worth buying
            bound = space.score(relaxed, relaxed=True)
            gain = space.after_adding(relaxed, self.every, 1.0, relaxed=True) - bound
            near = [*np.argsort(-gain / self.costs)[:_WIDE], np.argmin(self.costs)]
            self.shortlist, self.enough = np.union1d(np.flatnonzero(relaxed), near), _ENOUGH * bound

    def run(self) -> Floats:
        """Return the best allocation found."""
        best, most = self._climb(np.floor(self.relaxed * SLACK)), self.budget // self.costs
        # Where each condition costs an intercept, one alone can beat every mixture near it.
        alone = self.space.after_adding(0 * most, self.every, most)
        if alone.max() > self.space.score(best):
            return self._climb(most * (self.every == np.argmax(alone)))
        return best

    def _climb(self, amounts: Floats) -> Floats:
        """Move to a better neighbour while there is one, trying the cheaper search first."""
        amounts = self._fill(amounts)
        while (score := self.space.score(amounts)) < self.enough:
            for search in (self._trade, self._respend):
                if self.space.score(trial := search(amounts)) > score * _GAIN:
                    amounts = self._fill(trial)
                    break
            else:
                break
        return amounts

    def _fill(self, amounts: Floats) -> Floats:
        """Spend what is left, a unit at a time, where it gains most for its cost."""
        costs, shortlist = self.costs, self.shortlist
        while len(open_ := shortlist[costs[shortlist] <= self.budget - amounts @ costs]):
            scores = self.space.after_adding(amounts, open_, 1.0)
            gain = (scores - self.space.score(amounts)) / costs[open_]
            if not scores.any():  # still singular: follow the fractional allocation
                gain = (self.relaxed - amounts)[open_]
            amounts = amounts + (self.every == open_[np.argmax(gain)])
        return amounts

    def _trade(self, amounts: Floats) -> Floats:
        """Return the best exchange of units of one option for units of another (Fedorov)."""
        costs, left, rows = self.costs[self.shortlist], self.budget - amounts @ self.costs, []
        for out in np.flatnonzero(amounts):
            # Give up one unit, two, or all; and just enough to afford one of the other.
            needed = np.ceil((costs - left) / self.costs[out])
            for given in (1.0, 2.0, amounts[out], needed):
                removed = np.clip(given, 1, amounts[out])
                added = (left + removed * self.costs[out]) // costs
                row = np.column_stack(np.broadcast_arrays(out, self.shortlist, -removed, added))
                rows.append(row[(added > 0) & (self.shortlist != out)])
        moves = np.unique(np.vstack(rows), axis=0)
        options, steps = moves[:, :2].astype(np.int64), moves[:, 2:]
        leaders = np.argsort(-self.space.after(amounts, options, steps))[:_LEADERS]
        trials = (amounts + np.bincount(options[k], steps[k], len(amounts)) for k in leaders)
        return max(map(self._fill, trials), key=self.space.score, default=amounts)

    def _respend(self, amounts: Floats) -> Floats:
        """Take a few units from every option in use, and return the best way to spend that."""
        unused = np.flatnonzero(amounts + self.relaxed == 0)
        loss = self.space.score(amounts) - self.space.after_adding(amounts, unused, 1.0)
        admitted = unused[np.argsort(loss / self.costs[unused])[:_ADMITTED]]
        used = np.union1d(np.flatnonzero(amounts + self.relaxed), admitted)
        for freed in range(_FREED, 0, -1):
            kept = np.maximum(amounts - freed, 0.0)
            left = float(self.budget - kept @ self.costs) / SLACK
            if (ways := full_allocations(self.costs[used], left, _NEIGHBOURS)) is not None:
                kept[used] += ways[np.argmax(self.space.after(kept, used, ways))]
                return kept
        return amounts

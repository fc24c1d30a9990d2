"""Searching for the best split of a budget, in whole units and in fractions."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

type Amounts = NDArray[np.float64]
#: ``evaluate(start, options, changes)`` scores ``start`` after each row of changes: row i adds
#: ``changes[i, k]`` units of option ``options[i, k]``. The last argument allows fractions.
type Evaluate = Callable[[Amounts, NDArray[np.int64], Amounts, bool], Amounts]

#: Costs are compared with this relative slack, so that 3 × 0.1 fits in 0.3.
SLACK = 1 + 1e-9
#: Up to this many allocations are simply all scored.
EXHAUSTIVE = 3_000
_NEIGHBOURS, _SHORTLIST, _ENOUGH = 1_000, 20, 0.999
_GAIN = 1 + 1e-10


def value(evaluate: Evaluate, amounts: Amounts, relaxed: bool = False) -> float:
    """Return the score of one allocation."""
    return float(evaluate(amounts, np.zeros((1, 1), dtype=np.int64), np.zeros((1, 1)), relaxed)[0])


def full_allocations(costs: Amounts, budget: float, most: int) -> Amounts | None:
    """Return every allocation to which no unit can be added, or ``None`` if there are too many."""
    order = np.argsort(-costs, kind="stable")
    if len(costs) > 100:
        return None

    def extend(taken: list[int], left: float) -> Iterator[list[int]]:
        affordable = int(left // costs[order[len(taken)]])
        if len(taken) == len(costs) - 1:  # the cheapest option takes what remains
            yield [*taken, affordable]
            return
        for units in range(affordable + 1):
            yield from extend([*taken, units], left - units * costs[order[len(taken)]])

    found = []
    for allocation in extend([], budget * SLACK):
        found.append(allocation)
        if len(found) > most:
            return None
    return np.array(found, dtype=float)[:, np.argsort(order)]


def relax(evaluate: Evaluate, costs: Amounts, budget: float, start: Amounts) -> Amounts:
    """Return the best allocation if units could be divided.

    Shares of the budget are optimised over a working set, to which the options with the steepest
    gain are added until none is steeper than those in use.
    """
    units, every = budget / costs, np.arange(len(costs))

    def gains(shares: Amounts, among: NDArray[np.int64]) -> tuple[float, Amounts]:
        """Return the log score and its gradient in the shares of the options ``among``."""
        steps = np.append(1e-7 * units[among], 0.0)
        scores = evaluate(shares * units, np.append(among, 0)[:, None], steps[:, None], True)
        logs = np.log(np.maximum(scores, 1e-300))
        return logs[-1], (logs[:-1] - logs[-1]) / 1e-7

    def loss(own: Amounts, among: NDArray[np.int64]) -> tuple[float, Amounts]:
        shares = np.zeros(len(costs))
        shares[among] = np.maximum(own, 0.0)
        score, slopes = gains(shares, among)
        return -score, -slopes

    # The E criterion has kinks, along which a wide search would creep for minutes.
    tolerance = 1e-9 if len(costs) <= _SHORTLIST else 1e-4
    shares = start / units / (start / units).sum()
    for _ in range(30):  # multiplicative steps thin a wide start without becoming singular
        if (shares > 0).sum() <= 40:
            break
        moved = shares * np.maximum(gains(shares, every)[1], 0.0) ** 2
        moved[moved < 1e-3 * moved.max()] = 0.0
        if not moved.any() or not value(evaluate, moved / moved.sum() * units, True):
            break
        shares = moved / moved.sum()
    for _ in range(25):
        score, slopes = gains(shares, every)
        if slopes.max() - slopes @ shares < 1e-5:
            break
        among = np.union1d(np.flatnonzero(shares > 0), np.argsort(-slopes)[:10])
        found = minimize(
            loss,
            shares[among],
            args=(among,),
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(among),
            constraints={"type": "eq", "fun": lambda x: x.sum() - 1, "jac": np.ones_like},
            options={"maxiter": 60, "ftol": min(tolerance, 1e-6)},
        ).x
        trial = np.zeros(len(costs))
        trial[among] = np.where(found > 1e-9, found, 0.0)
        gained = gains(trial / trial.sum(), every[:0])[0] - score
        if gained > 0:
            shares = trial / trial.sum()
        if gained < 10 * tolerance:
            break
    return shares * units


def round_and_exchange(
    evaluate: Evaluate, costs: Amounts, budget: float, relaxed: Amounts
) -> Amounts:
    """Round a fractional allocation, then trade units between options while that helps."""
    budget, every, enough = budget * SLACK, np.arange(len(costs)), np.inf
    shortlist = every
    if len(costs) > _SHORTLIST:
        # Trade only among the options that are nearly worth buying, and stop when little is left.
        bound = value(evaluate, relaxed, True)
        gain = evaluate(relaxed, every[:, None], np.ones((len(costs), 1)), True) - bound
        near = [*np.argsort(-gain / costs)[:_SHORTLIST], np.argmin(costs)]
        shortlist, enough = np.union1d(np.flatnonzero(relaxed), near), _ENOUGH * bound

    def fill(amounts: Amounts) -> Amounts:
        """Spend what is left, a unit at a time, where it gains most for its cost."""
        while len(open_ := shortlist[costs[shortlist] <= budget - amounts @ costs]):
            scores = evaluate(amounts, open_[:, None], np.ones((len(open_), 1)), False)
            gain = (scores - value(evaluate, amounts)) / costs[open_]
            if not scores.any():  # still singular: follow the fractional allocation
                gain = (relaxed - amounts)[open_]
            amounts = amounts + (every == open_[np.argmax(gain)])
        return amounts

    def exchange(amounts: Amounts) -> Amounts:
        while (best := value(evaluate, amounts)) < enough:
            left = budget - amounts @ costs
            pairs, changes = [], []
            for out in np.flatnonzero(amounts):
                # Give up one unit, two, or all; and just enough to afford one of the other.
                needed = np.clip(np.ceil((costs - left) / costs[out]), 1, amounts[out])
                for given in (1.0, 2.0, amounts[out], needed):
                    removed = np.minimum(np.broadcast_to(given, len(costs)), amounts[out])
                    added = (left + removed * costs[out]) // costs
                    keep = (added > 0) & (every != out) & np.isin(every, shortlist)
                    pairs.append(np.column_stack([np.full(len(costs), out), every])[keep])
                    changes.append(np.column_stack([-removed, added])[keep])
            moves = np.unique(np.hstack([np.vstack(pairs), np.vstack(changes)]), axis=0)
            options, steps = moves[:, :2].astype(np.int64), moves[:, 2:]
            scores = evaluate(amounts, options, steps, False)
            # A move that leaves money over may win only once that is spent, so try the leaders.
            trials = []
            for move in np.argsort(-scores)[:8]:
                trial = amounts.copy()
                trial[options[move]] += steps[move]
                trials.append(fill(trial))
            results = [value(evaluate, trial) for trial in trials]
            if max(results, default=0.0) <= best * _GAIN:
                break
            amounts = trials[int(np.argmax(results))]
        return amounts

    def reshuffle(amounts: Amounts) -> Amounts:
        """Take a few units from every option in use, and try each way to spend that again."""
        unused = np.flatnonzero(amounts + relaxed == 0)
        gain = evaluate(amounts, unused[:, None], np.ones((len(unused), 1)), False)
        runners_up = unused[np.argsort((value(evaluate, amounts) - gain) / costs[unused])[:2]]
        used = np.union1d(np.flatnonzero(amounts + relaxed), runners_up)
        for taken in (3, 2, 1):
            kept = np.maximum(amounts - taken, 0.0)
            ways = full_allocations(costs[used], float(budget - kept @ costs) / SLACK, _NEIGHBOURS)
            if ways is not None:
                scores = evaluate(kept, np.broadcast_to(used, ways.shape), ways, False)
                kept[used] += ways[np.argmax(scores)]
                return kept if scores.max() > value(evaluate, amounts) * _GAIN else amounts
        return amounts

    def improve(amounts: Amounts) -> Amounts:
        best = exchange(fill(amounts))
        while value(evaluate, best) < enough and (better := reshuffle(best)) is not best:
            best = exchange(fill(better))
        return best

    best = improve(np.floor(relaxed * SLACK))
    # Where each condition costs an intercept, one condition alone can beat every mixture near it.
    alone = evaluate(0 * costs, every[:, None], (budget // costs)[:, None], False)
    if alone.max() > value(evaluate, best):
        return improve(budget // costs * (every == np.argmax(alone)))
    return best

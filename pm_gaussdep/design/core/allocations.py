"""The whole-number splits of a budget, and the score of any split."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.design.core.criteria import Objective
from pm_gaussdep.network.core.conditions import Condition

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

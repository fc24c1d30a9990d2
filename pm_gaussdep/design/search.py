"""The best split of a budget: solve the continuous problem, round it, and exchange runs.

An allocation is an array of shape ``(plate, option)``. Without blocks it has one plate, which
shares its intercepts with the runs already done. Its score, and the gradient of that, come from a
table of each option's information.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints
from pm_gaussdep.design.objective import Objective
from pm_gaussdep.network.conditions import Condition
from pm_gaussdep.network.fisher import Designs, profile
from pm_gaussdep.network.parameters import Models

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
#: Added to an information whose diagonal is about 1, so that singular designs can be ranked.
_RIDGE = 1e-11
#: A power mean of this order is a smooth stand-in for the maximum (Kiefer, 1974).
_NEARLY_MAX = 1000.0
#: The intercepts' share is capped as if there were these rows, so that a fraction of a row has a
#: slope. It is exact from two rows on, for which a sigma has 2 / 1.5.
_FEW_ROWS = 4 / 3
_DRAWS_PER_TASK = 25


class Allocations:
    """Scores for so many units of each option, added to a base design.

    The sums behind an information are linear in the units bought of an option, and in whether it
    is bought at all, since an intercept of its own is paid for once. The table has a row for the
    base design, one for each option and, if any has such intercepts, one more for each.
    """

    def __init__(
        self,
        objective: Objective,
        designs: Sequence[Sequence[Condition]],
        blocked: bool,
        n_jobs: int | None,
    ) -> None:
        (base, *options), draws = designs, len(objective.draws.sigma)
        self._objective, self._count = objective, len(options)
        self._free = objective.pack(designs).free_rows
        batched = any(condition.batch is not None for option in options for condition in option)
        if paid := batched or objective.graph.per_condition:
            options = [repeat_design(option, times) for times in (2, 4) for option in options]
        packed = objective.pack([base, *options])
        cells = draws * len(options) * packed.form.cells * (1 + blocked)
        Limit.ARRAY.check(cells, "Lower draws=, or shortlist with gd.rank_designs.", "the search")
        some = (slice(at, at + _DRAWS_PER_TASK) for at in range(0, draws, _DRAWS_PER_TASK))
        tasks = [(packed, objective.draws.take(own), blocked) for own in some]
        sums = list(map(np.hstack, zip(*run_tasks(_tabulate, tasks, n_jobs=n_jobs), strict=True)))
        each = zip(packed.form.parameters, sums[::3], strict=True)
        self._groups = [_Group.build(objective.wanted, *own) for own in each]
        self._shapes, self._ends = [s.shape[1:] for s in sums], np.cumsum([s[0].size for s in sums])
        self._table = np.hstack([own.reshape(len(own), -1) for own in sums])
        #: The numbers in the information of one plate, over all draws.
        self.size = self._table.shape[1]
        if paid:
            twice, more = np.split(self._table[1:], 2)
            twice[:], more[:] = (more - twice) / 2, 2 * twice - more

    def scores(self, trials: Floats) -> Floats:
        """Return the scores ``(trial, draw)`` of whole allocations ``(trial, plate, option)``."""
        return self._criterion(self._solve(trials, trials > 0, whole=True)[0], np.inf)[0]

    def slopes(self, amounts: Floats, most: Floats, whole: bool) -> tuple[float, Floats]:
        """Return an allocation's mean score over the draws, and its gradient.

        What an option pays once is spread over the ``most`` units that can be bought of it.
        """
        opened = amounts > 0 if whole else amounts / most
        covariances, backwards = self._solve(amounts[None], opened[None], whole)
        scores, pulls = self._criterion(covariances, _NEARLY_MAX)
        weights = scores[..., None, None, None] / scores.size
        gradient = [
            part.reshape(len(amounts), -1)
            for backward, pull in zip(backwards, pulls, strict=True)
            for part in backward(pull * weights)
        ]
        slopes, once = np.hsplit(np.hstack(gradient) @ self._table[1:].T, [self._count])
        return float(scores.mean()), slopes + once / most if once.size else slopes

    def _solve(self, trials: Floats, opened: Array, whole: bool) -> tuple[Array, ...]:
        """Return what `_Group.solve` does, for every group."""
        plates = trials.shape[:2]
        factors = np.concatenate([np.full((*plates, 1), 1 / plates[1]), trials, opened], axis=-1)
        factors = factors.reshape(-1, factors.shape[-1])[:, : len(self._table)]
        used = factors.any(axis=0) if whole else slice(None)
        flat = np.hsplit(factors[:, used] @ self._table[used], self._ends[:-1])
        sums = [own.reshape(*plates, *shape) for own, shape in zip(flat, self._shapes, strict=True)]
        lone = (self._free[0] + trials.sum(axis=1) @ self._free[1:] <= 1) & whole
        each = zip(self._groups, sums[::3], sums[1::3], sums[2::3], strict=True)
        return tuple(zip(*(group.solve(lone, *own) for group, *own in each), strict=True))

    def _criterion(
        self, covariances: Sequence[Floats], order: float
    ) -> tuple[Floats, list[Floats]]:
        """Return the scores of covariances ``(trial, draw, block, f, f)``, and ``-d log score/dC``.

        A score is one over a mean of the variances or eigenvalues: geometric for D, arithmetic for
        A and a target, and of the given ``order`` for E and the worst variance.
        """
        criterion, wanted = self._objective.criterion, self._objective.wanted
        count = wanted.shape[1] if wanted.ndim == 3 else wanted.sum()
        if criterion == "D":
            padded = [c + group.unused for c, group in zip(covariances, self._groups, strict=True)]
            log_det = sum(np.linalg.slogdet(c)[1].sum(axis=-1) for c in padded)
            return np.exp(-log_det / count), [np.linalg.inv(c) / count for c in padded]
        if wanted.ndim == 3:  # every block bears on the same targets
            covariances = [np.concatenate(covariances, axis=2).sum(axis=2, keepdims=True)]
        pairs = [
            np.linalg.eigh(c) if criterion == "E" else (c.diagonal(0, -2, -1), np.eye(c.shape[-1]))
            for c in covariances
        ]
        order = order if criterion in ("E", "worst") else 1.0
        top = np.max([values.max(axis=(2, 3), keepdims=True) for values, _ in pairs], axis=0)
        ratios = [np.maximum(values / top, 0.0) for values, _ in pairs]
        total = sum((ratio**order).sum(axis=(2, 3), keepdims=True) for ratio in ratios)
        pulls = [
            vectors * (ratio ** (order - 1) / (top * total))[..., None, :] @ vectors.mT
            for ratio, (_, vectors) in zip(ratios, pairs, strict=True)
        ]
        scores = 1 / (top * (total / count) ** (1 / order))
        return scores[..., 0, 0], pulls * (len(self._groups) // len(pulls))


def repeat_design(conditions: Sequence[Condition], times: int) -> list[Condition]:
    """Return a design with so many times the replicates of each condition."""
    each = ((c, np.tile(c.values, (times if len(c.values) > 1 else 1, 1))) for c in conditions)
    return [c._replace(values=values, replicates=times * c.replicates) for c, values in each]


def _tabulate(packed: Designs, draws: Models, closed: bool) -> list[Floats]:
    """Return the three sums of each of the `Blocks` in turn, for every design and draw."""
    found = packed.sums(draws, closed=closed)
    return [part + 0 * own.total[..., :1, :1] for own in found for part in own[:3]]


class _Group(NamedTuple):
    """What is asked of equally large `Blocks`."""

    #: The gradients ``(draw, block, parameter, f)`` of the functions whose variances are scored,
    #: and an identity matrix for the columns that hold none.
    functions: Floats
    unused: Floats
    #: Each parameter's position, and a typical size of its information.
    parameters: Ints
    typical: Floats

    @classmethod
    def build(cls, wanted: Floats, parameters: Ints, total: Floats) -> Self:
        wanted, size = wanted[..., parameters], parameters.shape[1]
        if wanted.ndim == 3:  # each marked parameter is a function
            wanted = wanted[:, None] * np.eye(size)[:, None]
        functions = np.moveaxis(wanted, 1, -1)
        unused = ~functions.any(axis=-2, keepdims=True) * np.eye(functions.shape[-1])
        typical = total.diagonal(0, -2, -1)[..., -size:].mean(axis=0)
        return cls(functions, unused, parameters, np.where(typical > 0, typical, 1.0))

    def solve(
        self, lone: Flags, total: Floats, within: Floats, rows: Floats
    ) -> tuple[Floats, Callable[[Floats], list[Floats]]]:
        """Return the functions' covariance C from sums of shape ``(trial, plate, draw, ...)``.

        Also return the map from a matrix P to the gradient of ``-trace(PC)`` in the three sums.
        ``lone`` marks the parameters of nodes that are free in one row at most, which the
        intercept uses up.
        """
        size, share = self.parameters.shape[1], 1 / np.maximum(rows, _FEW_ROWS)
        information, slopes = profile(total - within * share, total.shape[-1] - size)
        information = information.sum(axis=1)
        terms = np.abs(total.diagonal(0, -2, -1)[..., -size:]).sum(axis=1) + self.typical
        units = terms[..., None] ** -0.5
        kept = units * np.where(lone[:, None, self.parameters, None], _RIDGE**0.5, 1.0)
        scaled = information * kept * kept.mT
        scaled += np.eye(size) * (_RIDGE - np.minimum(scaled, 0.0))
        solved = np.linalg.solve(scaled, functions := units * self.functions)

        def backward(pull: Floats) -> list[Floats]:
            own = (kept * solved)[:, None].repeat(total.shape[1], axis=1)
            lifted = np.concatenate([-slopes @ own, own], axis=-2)
            slope = lifted @ pull[:, None] @ lifted.mT
            by_within = -slope * share if within.shape == total.shape else 0 * within
            by_rows = (slope * within).sum(axis=(-2, -1), keepdims=True) * (rows > _FEW_ROWS)
            return [slope, by_within, by_rows * share**2]

        return functions.mT @ solved, backward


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

        start, bounds = np.ones(count), [(0, None)] * count  # with bounds, SciPy takes L-BFGS-B
        options = {"maxfun": _ITERATIONS, "ftol": 1e-12, "gtol": 0.0}
        minimize(loss, start, jac=True, bounds=bounds, callback=stop, options=options)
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
        new = {key: own for key, own in zip(keys, trials, strict=True) if key not in self._known}
        if new:
            self._work += _CALL + len(new) * len(trials[0]) * self._space.size
            scores = self._space.scores(np.array(list(new.values()))).mean(axis=1)
            self._known.update(zip(new, scores, strict=True))
        return np.array([self._known[key] for key in keys])

    def _room(self, amounts: Floats) -> Floats:
        """Return how many more units of each option would fit on each plate."""
        space = (self._size - amounts @ self._rows)[:, None] / self._rows
        money = (self._budget - self._spent(amounts)) / self._costs
        return np.floor(np.minimum(space, money)).clip(0)

    def _spent(self, amounts: Floats) -> float:
        return float(amounts.sum(axis=0) @ self._costs)

    @staticmethod
    def _add(amounts: Floats, plate: int, option: int, units: float) -> Floats:
        changed = amounts.copy()
        changed[plate, option] += units
        return changed


def _key(amounts: Floats) -> int:
    return hash(amounts.tobytes())

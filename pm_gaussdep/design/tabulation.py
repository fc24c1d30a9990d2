"""The score of any allocation of runs, and its gradient, from each option's tabulated information.

An allocation is an array of shape ``(plate, option)``. Without blocks it has one plate, which
shares its intercepts with the runs already done.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints
from pm_gaussdep.design.criteria import Objective
from pm_gaussdep.network.conditions import Condition, free_rows, repeat_design
from pm_gaussdep.network.slepian_bangs import profile

#: Added to an information whose diagonal is about 1, so that singular designs can be ranked.
_RIDGE = 1e-11
#: A power mean of this order is a smooth stand-in for the maximum (Kiefer, 1974).
_NEARLY_MAX = 1000.0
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
        self._free = np.array([free_rows(design, len(objective.graph.nodes)) for design in designs])
        batched = any(condition.batch is not None for option in options for condition in option)
        if paid := batched or objective.intercepts != "shared":
            options = [repeat_design(option, times) for times in (2, 4) for option in options]
        packed = objective.pack([base, *options])
        cells = draws * len(options) * packed.block_cells * (1 + blocked)
        Limit.ARRAY.check(cells, "Lower draws=, or shortlist with gd.rank_designs.", "the search")
        some = (slice(at, at + _DRAWS_PER_TASK) for at in range(0, draws, _DRAWS_PER_TASK))
        tasks = [(objective.take(own), packed, blocked) for own in some]
        parts = list(zip(*run_tasks(Objective.blocks, tasks, n_jobs=n_jobs), strict=True))
        sums = [np.concatenate([own[k] for own in same], 1) for same in parts for k in range(3)]
        self._groups = [
            _Group.build(objective, same[0].parameters, total)
            for same, total in zip(parts, sums[::3], strict=True)
        ]
        self._shapes, self._ends = [s.shape[1:] for s in sums], np.cumsum([s[0].size for s in sums])
        del parts
        self._table = np.hstack([own.reshape(len(own), -1) for own in sums])
        if paid:
            twice, more = np.split(self._table[1:], 2)
            twice[:], more[:] = (more - twice) / 2, 2 * twice - more

    @property
    def size(self) -> int:
        """The numbers in the information of one plate, over all draws."""
        return self._table.shape[1]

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


class _Group(NamedTuple):
    """What is asked of equally large `Blocks`."""

    #: The gradients ``(draw, block, parameter, f)`` of the functions whose variances are scored,
    #: and an identity matrix for the columns that hold none.
    functions: Floats
    unused: Floats
    #: The node on which each parameter acts, and a typical size of its information.
    children: Ints
    typical: Floats

    @classmethod
    def build(cls, objective: Objective, parameters: Ints, total: Floats) -> Self:
        wanted, size = objective.wanted[..., parameters], parameters.shape[1]
        functions = (
            np.moveaxis(wanted, 1, -1) if wanted.ndim == 4 else wanted[..., None] * np.eye(size)
        )
        unused = ~functions.any(axis=-2, keepdims=True) * np.eye(functions.shape[-1])
        typical = total.diagonal(0, -2, -1)[..., -size:].mean(axis=0)
        children = objective.graph.parameter_children[parameters]
        return cls(functions, unused, children, np.where(typical > 0, typical, 1.0))

    def solve(
        self, lone: Flags, total: Floats, within: Floats, rows: Floats
    ) -> tuple[Floats, Callable[[Floats], list[Floats]]]:
        """Return the functions' covariance C from sums of shape ``(trial, plate, draw, ...)``.

        Also return the map from a matrix P to the gradient of ``-trace(PC)`` in the three sums.
        ``lone`` marks the nodes that are free in one row at most, which their intercept uses up.
        """
        size, share = self.children.shape[1], 1 / np.maximum(rows, 2.0)
        information, slopes = profile(total - within * share, total.shape[-1] - size)
        information = information.sum(axis=1)
        terms = np.abs(total.diagonal(0, -2, -1)[..., -size:]).sum(axis=1) + self.typical
        units = terms[..., None] ** -0.5
        kept = units * np.where(lone[:, None, self.children, None], _RIDGE**0.5, 1.0)
        scaled = information * kept * kept.mT
        scaled += np.eye(size) * (_RIDGE - np.minimum(scaled, 0.0))
        solved = np.linalg.solve(scaled, functions := units * self.functions)

        def backward(pull: Floats) -> list[Floats]:
            own = (kept * solved)[:, None].repeat(total.shape[1], axis=1)
            lifted = np.concatenate([-slopes @ own, own], axis=-2)
            slope = lifted @ pull[:, None] @ lifted.mT
            by_within = -slope * share if within.shape == total.shape else 0 * within
            by_rows = (slope * within).sum(axis=(-2, -1), keepdims=True) * share**2 * (rows > 2)
            return [slope, by_within, by_rows]

        return functions.mT @ solved, backward

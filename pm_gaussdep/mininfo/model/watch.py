"""Deciding whether an algorithm's result rests on values of Ψ that cannot be trusted.

Every sampler and optimiser strays outside the table now and then: in warm-up, in a proposal that
it rejects, in a line search. That does no harm, and must not raise an alarm. The table errs
towards too high a likelihood outside, so a posterior that stays inside is right.
"""

import math

import numpy as np

from pm_gaussdep._shared.types import Floats
from pm_gaussdep.mininfo.core.tabulation import TOLERATED
from pm_gaussdep.mininfo.model.callers import Purpose

_MEMORY = 4096
#: Of a finished search, at most this many points are taken to have come after its warm-up.
_LAST_POINTS = 2500
#: This many points of a search lie near each other, and are worth about one draw.
_TRAJECTORY = 4


class Watch:
    """The record of one chain."""

    def __init__(self) -> None:
        self._seen: dict[bytes, None] = {}
        self._states = self._doubtful_states = 0
        self._history: list[tuple[float, bool]] = []
        self._next_review = 256

    def alarmed(self, purpose: Purpose, theta: Floats, loglik: float, trusted: bool) -> bool:
        """Record an evaluation, and return whether the user must now be told."""
        match purpose:
            case Purpose.WARM_UP:
                self._states = self._doubtful_states = 0
                return False
            case Purpose.STEP:
                return self.revisits(theta) and self._count(trusted)
            case Purpose.DRAWS:
                return self._count(trusted)
            case Purpose.OPTIMISER:
                self._history = [(loglik, trusted)]
                return False
            case Purpose.SEARCH:
                return self._has_stayed(loglik, trusted)
        return not trusted

    def ends_outside(self, purpose: Purpose) -> bool:
        """Judge an optimisation or a search that has finished, by its last points."""
        count = min(math.ceil(len(self._history) / 3), _LAST_POINTS)
        if count == 0:
            return False
        share = 1 - sum(trusted for _, trusted in self._history[-count:]) / count
        return share == 1 or (purpose is Purpose.SEARCH and _too_many(share, count / _TRAJECTORY))

    def revisits(self, theta: Floats) -> bool:
        """Tell a chain's states from its proposals: a step evaluates its start a second time."""
        key = theta.astype(np.float32).tobytes()
        if key in self._seen:
            return True
        if len(self._seen) >= _MEMORY:
            del self._seen[next(iter(self._seen))]
        self._seen[key] = None
        return False

    def _count(self, trusted: bool) -> bool:
        self._states += 1
        self._doubtful_states += not trusted
        return _too_many(self._doubtful_states / self._states, self._states)

    def _has_stayed(self, loglik: float, trusted: bool) -> bool:
        """Judge the later half of a run, unless its likelihood is still climbing."""
        self._history.append((loglik, trusted))
        if len(self._history) < self._next_review:
            return False
        record = np.array(self._history[len(self._history) // 2 :])
        # Forgetting keeps the memory bounded, and the verdict prompt in a long run.
        del self._history[: -8 * _MEMORY]
        self._next_review = math.ceil(1.1 * len(self._history))
        earlier, later = np.array_split(record, 2)
        low, middle, high = np.quantile(later[:, 0], [0.1, 0.5, 0.9])
        if middle - np.median(earlier[:, 0]) > high - low:
            return False
        return _too_many(
            1 - max(earlier[:, 1].mean(), later[:, 1].mean()), len(record) / _TRAJECTORY
        )


def _too_many(share: float, count: float) -> bool:
    """Allow for chance: a few draws outside mean little, unless there are few inside."""
    return share > TOLERATED + 2.5 / math.sqrt(count)

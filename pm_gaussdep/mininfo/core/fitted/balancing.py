"""Adjusting functions that give some variables their margins, in a mixture over fixed rows.

Row t, of weight w(t), gives the variables the distribution exp(energy(t, x) + Σ aᵢ(xᵢ)) / Z(t).
This is Sinkhorn's problem with the rows as one more margin, which is met exactly at every step.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pm_gaussdep._shared.errors import ReliabilityWarning, warn
from pm_gaussdep._shared.types import Floats
from pm_gaussdep.mininfo.core.sinkhorn import margins_of, overlaps, spread

#: The relative error left in the margins: by an early stage, by the last, and before a warning.
_ROUGH, _TOLERANCE, _TOLERATED = 1e-2, 1e-6, 1e-2
_TINY = 1e-300


class Mixture(NamedTuple):
    """Energies. ``left`` has an axis of rows, and then one for each of the first variables.

    Any other variables have the same in ``right``, and ``between`` has an axis for each variable
    of both. That spares an array of rows by all cells, where no term needs one.
    """

    weights: Floats
    left: Floats
    right: Floats | None = None
    between: Floats | None = None


class Balance(NamedTuple):
    """The adjusting functions, end to end; the joint distribution; and its margins' error."""

    adjusting: Floats
    joint: Floats
    error: float


def balance(mixture: Mixture, targets: Sequence[Floats], start: Floats | None = None) -> Balance:
    """Match the margins ``targets``, from the solution ``start`` of a similar problem if any.

    From nothing, the dependence is raised in stages.
    """
    if start is not None and (found := _newton(mixture, targets, start)).error < _TOLERANCE:
        return found
    energies = [part for part in mixture[1:] if part is not None]
    stages = max(math.ceil(math.log2(1 + sum(map(np.ptp, energies))) / 2) - 1, 1)
    start = logs = np.log(np.concatenate(targets))
    for strength in 4.0 ** np.arange(1 - stages, 1):
        weaker = Mixture(mixture.weights, *(strength * part for part in energies))
        found = _newton(weaker, targets, start, _TOLERANCE if strength == 1 else _ROUGH)
        start = 4 * found.adjusting - 3 * logs
    if not found.error < _TOLERATED:
        warn(
            "The model's margins could not be matched to the table's, so this result is not "
            "reliable. θ is so large that the distribution is nearly degenerate: compare it with "
            "statistics.scale.",
            ReliabilityWarning,
        )
    return found


def softmax_rows(energy: Floats) -> tuple[Floats, Floats]:
    """Turn each row into probabilities, in place; also return the log of what it was divided by."""
    top = energy.max(axis=1, keepdims=True)
    energy -= top
    total = np.exp(energy, out=energy).sum(axis=1, keepdims=True)
    energy /= total
    return energy, (top + np.log(total))[:, 0]


class _Dual:
    """The concave function whose maximum has the margins that are wanted."""

    def __init__(self, mixture: Mixture, targets: Sequence[Floats]) -> None:
        self.mixture, self.wanted = mixture, np.concatenate(targets)
        self.shape = [len(target) for target in targets]
        sides = [] if mixture.right is None else [mixture.left, mixture.right]
        self.sides = [softmax_rows(side.reshape(len(side), -1).copy())[0] for side in sides]

    def at(self, adjusting: Floats) -> tuple[float, Floats, Floats]:
        """Return its value, the joint distribution, and each row's margins, end to end."""
        weights, left, right, between = self.mixture
        added = spread(np.split(adjusting, np.cumsum(self.shape)[:-1]))
        if right is None or between is None:
            given, log_total = softmax_rows((left + added).reshape(len(left), -1))
            joint, by_row = weights @ given, [given.reshape(left.shape)]
        else:
            first, second = self.sides
            kernel, shift = softmax_rows((between + added).reshape(1, -1))
            kernel = kernel.reshape(first.shape[1], second.shape[1])
            own, other = first * (second @ kernel.T), second * (first @ kernel)
            total = other.sum(axis=1, keepdims=True) + _TINY
            joint = kernel * (first.T @ (second * (weights[:, None] / total)))
            log_total = np.log(total[:, 0]) + shift
            by_row = [(own / total).reshape(left.shape), (other / total).reshape(right.shape)]
        margins = [np.einsum(p, range(p.ndim), [0, a]) for p in by_row for a in range(1, p.ndim)]
        value = float(self.wanted @ adjusting - weights @ log_total)
        return value, joint.reshape(self.shape), np.hstack(margins)


def _newton(
    mixture: Mixture, targets: Sequence[Floats], start: Floats, tolerance: float = _TOLERANCE
) -> Balance:
    """Take Newton steps on the logs of the margins, or a Sinkhorn step where those fail."""
    dual, adjusting = _Dual(mixture, targets), start
    # A constant added to one adjusting function changes nothing; this makes the step unique.
    gauge = block_diag(*(np.tile(target, (len(target), 1)) for target in targets))
    here = dual.at(adjusting)
    for _ in range(50):
        value, joint, by_row = here
        margins = np.concatenate(margins_of(joint)) + _TINY
        gap = np.log(dual.wanted / margins)
        if np.abs(gap).max() < tolerance:
            break
        curvature = overlaps(joint) - (by_row.T * mixture.weights) @ by_row
        jacobian = curvature / margins[:, None] + gauge + 1e-9 * np.eye(len(gap))
        step = np.linalg.solve(jacobian, gap)
        step *= min(1, (20 + np.abs(gap).max()) / np.abs(step).max())
        for move in (*(step / 3**k for k in range(5)), gap / len(targets)):
            if (here := dual.at(adjusting + move))[0] >= value - 1e-13 * (1 + abs(value)):
                break
        adjusting = adjusting + move
    error = np.abs(np.concatenate(margins_of(here[1])) / dual.wanted - 1).max()
    return Balance(adjusting, here[1], float(error))

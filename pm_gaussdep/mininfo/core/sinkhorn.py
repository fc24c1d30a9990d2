"""Scaling an array to given margins (Appendix B of Sei and Yano)."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from pm_gaussdep._shared.errors import ReliabilityWarning, warn
from pm_gaussdep._shared.types import Floats
from pm_gaussdep.mininfo.core.newton import Expansion, inverse, maximise

#: The error left in the margins: by an early stage, by the last, and before a warning.
_ROUGH, _TOLERANCE, _TOLERATED = 1e-4, 1e-10, 1e-7


def sinkhorn(log_kernel: Floats, targets: Sequence[Floats]) -> tuple[list[Floats], Floats]:
    """Return the functions to add to ``log_kernel`` to give it these margins, and the result.

    Sinkhorn's iteration, in log space, crawls when the dependence is strong. So the dependence is
    raised in stages, and Newton's method on the same objective finishes each.
    """
    splits = np.cumsum(log_kernel.shape)[:-1]
    wanted = np.concatenate(targets)
    # Only the part of the kernel that is not additive makes the problem hard.
    axes = range(log_kernel.ndim)
    means = [sums * len(sums) / log_kernel.size for sums in margins_of(log_kernel)]
    interaction = log_kernel - spread(means)
    stages = max(math.ceil(math.log2(1 + np.ptp(interaction)) / 2), 1)
    scalings, strength = np.log(wanted), 0.0

    def expand(scalings: Floats) -> Expansion:
        joint = np.exp(np.minimum(strength * interaction + spread(np.split(scalings, splits)), 50))
        gap = wanted - np.concatenate(margins_of(joint))
        return wanted @ scalings - joint.sum(), gap, overlaps(joint) + 1e-11 * np.diag(wanted)

    for strength in 4.0 ** np.arange(1 - stages, 1):
        scalings = 4 * scalings - 3 * np.log(wanted)
        for _ in range(30):
            parts = np.split(scalings, splits)
            for axis in itertools.islice(itertools.cycle(axes), 10 * len(axes)):
                others = tuple(other for other in axes if other != axis)
                log_joint = strength * interaction + spread(parts)
                top = log_joint.max(axis=others, keepdims=True)
                margin = np.log(np.exp(log_joint - top).sum(axis=others)) + top.ravel()
                parts[axis] += np.log(targets[axis]) - margin
            error = np.abs(expand(scalings)[1]).max()
            if error < (_TOLERANCE if strength == 1 else _ROUGH):
                break
            scalings = maximise(expand, scalings, tolerance=0.0, iterations=20)[0]
    if error > _TOLERATED:
        warn(
            f"Sinkhorn scaling matched the margins only to {error:.1g}. θ is so large that the "
            "distribution is nearly degenerate: use a smaller one.",
            ReliabilityWarning,
        )
    parts = np.split(scalings, splits)
    joint = np.exp(interaction + spread(parts))
    return [part - mean for part, mean in zip(parts, means, strict=True)], joint


def fisher_information(h: Floats, joint: Floats) -> Floats:
    """Return the covariance of what an additive function leaves of the rows of h (Lemma S.7)."""
    cross = np.array([np.concatenate(margins_of(term.reshape(joint.shape) * joint)) for term in h])
    fitted, splits = cross @ inverse(overlaps(joint)), np.cumsum(joint.shape)[:-1]
    residual = h - [spread(np.split(row, splits)).ravel() for row in fitted]
    return (residual * joint.ravel()) @ residual.T


def spread(parts: Sequence[Floats]) -> Floats:
    """Return the additive function of these parts, on the whole grid."""
    return sum(np.meshgrid(*parts, indexing="ij", sparse=True, copy=False), np.zeros(()))


def margins_of(joint: Floats) -> list[Floats]:
    """Return the margin along each axis."""
    return [np.einsum(joint, range(joint.ndim), [axis]) for axis in range(joint.ndim)]


def overlaps(joint: Floats) -> Floats:
    """Return the probability of every two values together: the Gram matrix of their indicators."""
    axes, margins = range(joint.ndim), margins_of(joint)
    return np.block(
        [
            [np.diag(margins[i]) if i == j else np.einsum(joint, axes, [i, j]) for j in axes]
            for i in axes
        ]
    )

"""Weights whose feedback runs away: an error for one model, and a count for a batch."""

from collections.abc import Iterable

import numpy as np

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.types import Array, Flags
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.core.moments import has_equilibrium


def check_equilibrium(graph: Graph, weights: Array, conditions: Iterable[Flags]) -> Array:
    """Check that the weights have an equilibrium with each of these sets of nodes fixed.

    Return which models have, or just true for tensors and where there is no loop.
    """
    if is_tensor(weights) or not graph.has_loops:
        return np.True_
    stable = np.ones(weights.shape[:-1], dtype=bool)
    for fixed in {fixed.tobytes(): fixed for fixed in conditions}.values():
        stable &= has_equilibrium(graph, weights, fixed)
        if not stable.ndim and not stable:
            raise ModelError(_name_the_loop(graph, weights, fixed))
    if not stable.all():
        warn_of_runaway(~stable)
    return stable


def warn_of_runaway(lost: Flags) -> None:
    """Count the draws that have no equilibrium. One alone may be the first of a series."""
    which = f"{lost.sum():,} of {lost.size:,} draws" if lost.ndim else "Some draws"
    warn(
        f"{which} have no equilibrium, because positive feedback runs away, and give NaN. "
        "Drop them, or narrow the prior of the loop.",
        ReliabilityWarning,
    )


def warn_if_held_in_check(graph: Graph, diagonal: Array) -> None:
    """Name the nodes without which a loop runs away, from the diagonal of ``(I - W)⁻¹``."""
    if not is_tensor(diagonal) and (lost := diagonal <= 0).any():
        names = join_labels(graph.nodes[j] for j in np.unique(np.nonzero(lost)[-1]))
        draws = f" in {lost.any(axis=-1).sum():,} draws" * (lost.ndim > 1)
        warn(
            f"Setting {names} leaves no equilibrium{draws}, so total effects from there are NaN.",
            ReliabilityWarning,
        )


def _name_the_loop(graph: Graph, weights: Array, fixed: Flags) -> str:
    loop = next(
        loop
        for loop in graph.loops(fixed)
        if not has_equilibrium(graph, weights, ~np.isin(range(len(fixed)), loop))
    )
    held = join_labels(graph.nodes[j] for j in np.flatnonzero(fixed))
    return (
        f"There is no equilibrium with {held or 'no node'} set: the positive feedback among "
        f"{join_labels(graph.nodes[j] for j in loop)} runs away, because the determinant of "
        "I - W there is not positive. Weaken those weights, or set one of those nodes."
    )

"""The conditions of an experiment, as arrays."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pm_gaussdep._shared.types import Flags, Floats, Ints


class Condition(NamedTuple):
    """One entry of a design, checked against a network."""

    #: Positions in `Graph.columns` of the nodes that are set, parents first, and then the inputs.
    targets: Ints
    #: Shape ``(1, target)``, or ``(replicate, target)`` if the values differ by replicate.
    values: Floats
    replicates: int


def fixed_nodes(conditions: Iterable[Condition], n_nodes: int) -> Iterator[Flags]:
    """Yield, for each condition, which nodes it sets."""
    for condition in conditions:
        fixed = np.zeros(n_nodes, dtype=bool)
        fixed[condition.targets[condition.targets < n_nodes]] = True
        yield fixed


def design_rows(conditions: Sequence[Condition], n_nodes: int) -> tuple[Flags, Floats]:
    """Return the mask and the values (0 where free) of a design, one row for each replicate."""
    shape = (sum(condition.replicates for condition in conditions), n_nodes)
    mask, values, start = np.zeros(shape, dtype=bool), np.zeros(shape), 0
    for targets, levels, replicates in conditions:
        rows = slice(start, start := start + replicates)
        mask[rows, targets], values[rows, targets] = True, levels
    return mask, values

"""Designs packed into arrays, and their Fisher information."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from pm_gaussdep._shared.arrays import backend
from pm_gaussdep._shared.compiling import run_kernel
from pm_gaussdep._shared.options import check_choice
from pm_gaussdep._shared.types import Array, Flags, Ints
from pm_gaussdep.network.core.conditions import Condition
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.core.information import DesignArrays, information
from pm_gaussdep.network.core.layout import Parameters

#: Pooling spells out an entry's rows, so an entry with more than these stays apart.
_MOST_POOLED = 100


class PackedDesigns(NamedTuple):
    """A base design and candidates to add to it, ready to evaluate at any parameters."""

    #: The positions of the graph's edges and nodes, in the kernels' order.
    edges: Ints
    nodes: Ints
    arrays: DesignArrays

    @classmethod
    def build(
        cls,
        graph: Graph,
        designs: Sequence[Sequence[Condition]],
        intercepts: str,
        last: Flags | None = None,
    ) -> Self:
        """Pack ``designs``, the first being the base. Weights marked ``last`` end their block."""
        packed = pack_conditions(designs, intercepts)[1]
        packed["target_node"] = graph.rank[packed["target_node"]]
        child = graph.rank[graph.children]
        edges = np.lexsort((0 * child if last is None else last[: len(child)], child))
        first = _starts(np.bincount(child, minlength=len(graph.nodes)))
        arrays = DesignArrays(first, graph.rank[graph.parents][edges], **packed)
        return cls(edges, graph.order, arrays)

    @property
    def order(self) -> Ints:
        """Positions among `Graph.parameter_labels`, in the kernels' order."""
        return np.concatenate([self.edges, len(self.edges) + self.nodes])

    @property
    def cost(self) -> int:
        """The work of one score, in units of one node's."""
        return len(self.nodes)

    def reorder(self, draws: Parameters) -> Parameters:
        """Put rows of parameters in the kernels' order."""
        intercepts, weights, sigma = draws
        return Parameters(intercepts[:, self.nodes], weights[:, self.edges], sigma[:, self.nodes])

    def information(self, draws: Parameters) -> tuple[Array, Array]:
        """Return the base design's non-zero information, and its Cramér-Rao variances, by draw.

        A parameter that is not identified has an infinite variance.
        """
        cells, order = len(self._cells()[0]), self.order
        values = run_kernel(information, cells + len(order), *self.reorder(draws), *self.arrays)
        return values[:, :cells], values[:, cells + np.argsort(order)]

    def variances(self, draws: Parameters) -> Array:
        """Return the base design's Cramér-Rao variances, shaped ``(draw, parameter)``."""
        return self.information(draws)[1]

    def matrices(self, draws: Parameters) -> Array:
        """Return the base design's Fisher information, shaped ``(draw, parameter, parameter)``."""
        values = self.information(draws)[0]
        return backend(values).scatter(values, *self._cells(), len(self.order))

    def _cells(self) -> tuple[Ints, Ints]:
        """Return the row and column of each entry that the information kernel gives."""
        blocks, sigmas = np.split(self.edges, self.arrays.first[1:-1]), len(self.edges) + self.nodes
        rows = [np.repeat(block, len(block)) for block in blocks]
        columns = [np.tile(block, len(block)) for block in blocks]
        return np.concatenate([*rows, sigmas]), np.concatenate([*columns, sigmas])


def pack_conditions(
    designs: Sequence[Sequence[Condition]], intercepts: str, pool: bool = True
) -> tuple[list[Condition], dict[str, Array]]:
    """Return the designs' conditions in one list, and the fields of `DesignArrays` for them."""
    separate = check_choice("intercepts", intercepts, ("shared", "per_condition")) != "shared"
    if pool and not separate:
        designs = [_pool(design) for design in designs]
    conditions = [condition for design in designs for condition in design]
    counts = [len(condition.targets) for condition in conditions]
    starts = _starts(counts)
    levels = np.zeros((starts[-1], 1 + max(counts, default=0)))
    nodes = np.zeros(starts[-1], dtype=np.int64)
    for start, count, (targets, values, _) in zip(starts, counts, conditions, strict=False):
        nodes[start : start + count] = targets
        levels[start : start + count, 0] = values[0]
        if len(values) > 1 and count:
            shifted = values - values[0]  # a level that never varies has exactly no spread
            levels[start : start + count, 0] += shifted.mean(axis=0)
            levels[start : start + count, 1 : 1 + count] = np.cov(shifted.T, ddof=0)
    return conditions, {
        "targets": starts,
        "target_node": nodes,
        "levels": levels,
        "entries": _starts([len(design) for design in designs]),
        "entry_condition": np.arange(len(conditions), dtype=np.int64),
        "amounts": np.array([(c.replicates, separate) for c in conditions], float).reshape(-1, 2),
        "per_condition": np.array([separate], dtype=np.int64),
    }


def _starts(counts: Sequence[int] | Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def _pool(design: Sequence[Condition]) -> Sequence[Condition]:
    """Merge the many small entries that a measured, varying level gives: they cost a pass each."""
    if len(design) < 2:
        return design
    pooled, alike = [], dict[bytes, list[Condition]]()
    for condition in design:
        if condition.replicates > _MOST_POOLED:
            pooled.append(condition)
        else:
            alike.setdefault(condition.targets.tobytes(), []).append(condition)
    for group in alike.values():
        values = np.concatenate(
            [np.broadcast_to(c.values, (c.replicates, len(c.targets))) for c in group]
        )
        pooled.append(Condition(group[0].targets, values, len(values)))
    return pooled

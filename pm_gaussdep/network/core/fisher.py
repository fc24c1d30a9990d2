"""Designs packed into arrays, and their Fisher information and scores."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.options import check_choice
from pm_gaussdep._shared.types import Array
from pm_gaussdep.network.core import information as kernels
from pm_gaussdep.network.core.conditions import Condition
from pm_gaussdep.network.core.graph import Graph


def run_kernel(name: str, width: Any, *arrays: Array) -> Array:
    """Run a kernel, now or in a graph; it maps each row of ``arrays[0]`` to ``width`` values."""
    if any(is_tensor(array) for array in arrays):
        from pm_gaussdep.network.model.ops import KernelOp

        return KernelOp(name, width)(*arrays)
    return kernels.call(name, *arrays)


class Arrays(NamedTuple):
    """What the Fisher kernels read. Nodes are in causal order, and edges by their child."""

    #: The edges into node j are ``first[j]:first[j + 1]``; ``parent`` is where each starts.
    first: NDArray[np.int64]
    parent: NDArray[np.int64]
    #: Condition c sets the nodes ``target_node[targets[c]:targets[c + 1]]``.
    targets: NDArray[np.int64]
    target_node: NDArray[np.int64]
    #: For each target: its mean level, then its covariance with the condition's targets.
    levels: NDArray[np.float64]
    #: Design d has the entries ``entries[d]:entries[d + 1]``. Design 0 is added to each other one.
    entries: NDArray[np.int64]
    entry_condition: NDArray[np.int64]
    #: For each entry: its rows, and the intercepts that it costs. Negative amounts remove.
    amounts: NDArray[np.float64]
    #: The position in ``kernels.CRITERIA``, and whether each condition has its own intercepts.
    options: NDArray[np.int64]


class Plan(NamedTuple):
    """A base design and candidates to add to it, ready to evaluate at any parameters."""

    graph: Graph
    #: The network's edge positions, in the kernels' order.
    edge_order: NDArray[np.int64]
    arrays: Arrays

    @classmethod
    def build(
        cls,
        graph: Graph,
        designs: Sequence[Sequence[Condition]],
        intercepts: str,
        criterion: str = "D",
        wanted: NDArray[np.bool_] | None = None,
    ) -> Self:
        """Pack ``designs``, the first being the base. ``wanted`` marks the parameters scored."""
        separate = check_choice("intercepts", intercepts, ("shared", "per_condition")) != "shared"
        if not separate:
            designs = [_pool(design) for design in designs]
        conditions = [condition for design in designs for condition in design]
        counts = [len(condition.targets) for condition in conditions]
        starts = _starts(counts)
        levels = np.zeros((starts[-1], 1 + max(counts, default=0)))
        nodes = np.zeros(starts[-1], dtype=np.int64)
        for start, count, (targets, values, _) in zip(starts, counts, conditions, strict=False):
            nodes[start : start + count] = graph.rank[targets]
            levels[start : start + count, 0] = values[0]
            if len(values) > 1 and count:
                shifted = values - values[0]  # a level that never varies has exactly no spread
                levels[start : start + count, 0] += shifted.mean(axis=0)
                levels[start : start + count, 1 : 1 + count] = np.cov(shifted.T, ddof=0)

        child = graph.rank[graph.children]
        last = np.zeros(len(child)) if wanted is None else wanted[: len(child)]
        edge_order = np.lexsort((last, child))
        arrays = Arrays(
            first=_starts(np.bincount(child, minlength=len(graph.nodes))),
            parent=graph.rank[graph.parents][edge_order],
            targets=starts,
            target_node=nodes,
            levels=levels,
            entries=_starts([len(design) for design in designs]),
            entry_condition=np.arange(len(conditions), dtype=np.int64),
            amounts=np.array([(c.replicates, separate) for c in conditions], float).reshape(-1, 2),
            options=np.array([kernels.CRITERIA.index(criterion), separate], dtype=np.int64),
        )
        return cls(graph, edge_order, arrays)

    def scores(self, parameters: Array, wanted: NDArray[Any]) -> Array:
        """Return shape ``(draw, candidate)`` for rows of weights, sigmas and intercepts.

        ``wanted`` marks the weights and sigmas to score, or holds a target's gradient by draw.
        """
        wanted = np.atleast_2d(wanted).astype(float)[:, self._order[: wanted.shape[-1]]]
        width = len(self.arrays.entries) - 2
        return run_kernel("scores", width, parameters[:, self._order], wanted, *self.arrays)

    def information(self, parameters: Array) -> Array:
        """Return the base design's Fisher information, shaped ``(draw, parameter, parameter)``."""
        rows, columns = self._cells()
        size = len(self.graph.parameter_labels)
        values = self._evaluate(parameters)[:, : len(rows)]
        return backend(values).scatter(values, rows, columns, size)

    def variances(self, parameters: Array) -> Array:
        """Return the base design's Cramér-Rao variances, infinite where there is none."""
        size = len(self.graph.parameter_labels)
        return self._evaluate(parameters)[:, -size:][:, np.argsort(self._order[:size])]

    def _evaluate(self, parameters: Array) -> Array:
        width = len(self._cells()[0]) + len(self.graph.parameter_labels)
        return run_kernel("information", width, parameters[:, self._order], *self.arrays)

    @property
    def _order(self) -> NDArray[np.int64]:
        """Positions among the weights, sigmas and intercepts, in the kernels' order."""
        edges, nodes = len(self.graph.edges), self.graph.order
        return np.concatenate([self.edge_order, edges + nodes, edges + len(nodes) + nodes])

    def _cells(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Return the row and column of each entry that the information kernel gives."""
        blocks = np.split(self.edge_order, self.arrays.first[1:-1])
        sigmas = len(self.graph.edges) + self.graph.order
        rows = [np.repeat(block, len(block)) for block in blocks]
        columns = [np.tile(block, len(block)) for block in blocks]
        return np.concatenate([*rows, sigmas]), np.concatenate([*columns, sigmas])


def generic_case(
    graph: Graph, designs: Sequence[Sequence[Condition]]
) -> tuple[NDArray[np.float64], list[list[Condition]]]:
    """Return parameters, and the designs on their scale, that are singular only if all would be.

    Moving and stretching one node's levels keeps every linear dependence among the levels.
    """
    rng, size = np.random.default_rng(0), len(graph.nodes)
    parents = np.bincount(graph.children, minlength=size)[graph.children]
    weights = rng.uniform(0.5, 1.0, len(graph.edges)) / parents
    low, high = np.full(size, np.inf), np.full(size, -np.inf)
    for targets, values, _ in (condition for design in designs for condition in design):
        low[targets] = np.minimum(low[targets], values.min(axis=0))
        high[targets] = np.maximum(high[targets], values.max(axis=0))
    span = np.where(high > low, high - low, 1.0)
    scaled = [
        [c._replace(values=(low[c.targets] - c.values) / span[c.targets]) for c in design]
        for design in designs
    ]
    return np.concatenate([weights, rng.uniform(0.5, 1.5, 2 * size)])[None], scaled


def unidentified(
    graph: Graph, design: Sequence[Condition], intercepts: str = "shared"
) -> NDArray[np.bool_]:
    """Mark the weights and sigmas that a design cannot identify, whatever their values."""
    parameters, designs = generic_case(graph, [design])
    return np.isinf(Plan.build(graph, designs, intercepts).variances(parameters)[0])


def _starts(counts: Any) -> NDArray[np.int64]:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def _pool(design: Sequence[Condition]) -> Sequence[Condition]:
    """Merge the many small entries that a measured, varying level gives: they cost a pass each."""
    if len(design) < 2:
        return design
    pooled, alike = [], dict[bytes, list[Condition]]()
    for condition in design:
        if condition.replicates > 100:
            pooled.append(condition)
        else:
            alike.setdefault(condition.targets.tobytes(), []).append(condition)
    for group in alike.values():
        values = np.concatenate(
            [np.broadcast_to(c.values, (c.replicates, len(c.targets))) for c in group]
        )
        pooled.append(Condition(group[0].targets, values, len(values)))
    return pooled

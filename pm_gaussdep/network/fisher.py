"""The Fisher information of an acyclic network, for many designs (Nuel, Rau and Jaffrézic).

Nodes are numbered in causal order, and edges by their child. The information is block diagonal,
with one block for the weights into each node and one entry for each sigma, so no kernel forms the
whole matrix.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Self

import numpy as np
from numba import njit

from pm_gaussdep._shared.arrays import backend
from pm_gaussdep._shared.compiling import compiled, subroutine
from pm_gaussdep._shared.kernels import run_kernel
from pm_gaussdep._shared.limits import check_choice
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints
from pm_gaussdep.network.conditions import Condition
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.parameters import Models, Parameters

type Moments = tuple[Floats, Floats, Floats]

#: A pivot below this share of the terms that were summed to form it is rounding error.
_SINGULAR = 1e-12
#: A dependence between weights, in units of their standard errors, that is not rounding error.
ALIASED = 1e-6

kernel = compiled(error_model="numpy", nogil=True)
_inlined = njit(error_model="numpy", inline="always")


class DesignArrays(NamedTuple):
    """A graph and its designs, as the kernels read them."""

    #: The edges into node j are ``first[j]:first[j + 1]``; ``parent`` is where each starts.
    first: Ints
    parent: Ints
    #: Condition c sets the nodes ``target_node[targets[c]:targets[c + 1]]``.
    targets: Ints
    target_node: Ints
    #: For each target: its mean level, then its covariance with the condition's targets.
    levels: Floats
    #: Design d has the conditions ``entries[d]:entries[d + 1]``. Design 0 is added to each other.
    entries: Ints
    #: Each condition's rows, and its batch. Batch 0 is open: all designs share its intercepts. Any
    #: other has intercepts of its own, and its conditions lie together.
    rows: Floats
    batch: Ints
    #: Each condition's share of the rows of its batch, or 0 in the open one.
    share: Floats


class Blocks(NamedTuple):
    """Equally large blocks of the information, as sums to which every condition adds.

    The information is ``total - within / rows``, with the leading intercepts then profiled out.
    """

    #: Shape ``(design, draw, block, k, k)``, or ending in 1, 1 for a single number.
    total: Floats
    within: Floats
    rows: Floats
    #: Shape ``(block, parameter)``: positions among `Graph.parameter_labels`.
    parameters: Ints


@subroutine
def observational_moments(draws: Parameters, draw: int, first: Ints, parent: Ints) -> Moments:
    """Return the mean, total effects and covariance with no intervention, by recursion."""
    size, weights = len(first) - 1, draws.weights[draw]
    mean, effects, cov = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
    for j in range(size):
        mean[j], effects[j, j] = draws.intercepts[draw, j], 1.0
        for edge in range(first[j], first[j + 1]):
            mean[j] += weights[edge] * mean[parent[edge]]
            for i in range(j):
                effects[i, j] += weights[edge] * effects[i, parent[edge]]
                cov[j, i] += weights[edge] * cov[parent[edge], i]
        cov[j, j] = draws.sigma[draw, j] ** 2
        for edge in range(first[j], first[j + 1]):
            cov[j, j] += weights[edge] * cov[j, parent[edge]]
        for i in range(j):
            cov[i, j] = cov[j, i]
    return mean, effects, cov


@subroutine
def workspace(first: Ints) -> tuple[Floats, ...]:
    """Return zeroed sums for a design and for one batch, and room to sweep any one block.

    The sums run over the rows where each node is free. For each node in turn they are: the rows,
    the information about its sigma from closed batches, the shift of each parent's mean, and for
    each pair of parents their covariance and the product of their shifts. The information of
    closed batches is added to those products.
    """
    length = most = 0
    for j in range(len(first) - 1):
        parents = first[j + 1] - first[j]
        length, most = length + 2 + parents * (parents + 2), max(most, parents)
    return (
        np.zeros(length),
        np.zeros(length),
        np.zeros((most, most)),
        np.zeros(most),
        np.zeros(most),
    )


@subroutine
def add_design(
    work: tuple[Floats, ...], design: int | np.int64, observed: Moments, designs: DesignArrays
) -> None:
    """Add a design's conditions to the sums of a `workspace`.

    Setting the nodes S to v moves any row x to x + (v - x[S]) @ reach, so a condition is a
    low-rank change to the observational moments and needs no matrix inverse.
    """
    first, parent, targets, target_node, levels, entries, _, batch, share = designs
    mean, effects, cov = observed
    size, end = len(mean), entries[design + 1]
    for condition in range(entries[design], end):
        rows, alone = designs.rows[condition], share[condition] == 1
        pending = batch[condition] and not alone  # a lone condition is closed as it is added
        sums = work[1] if pending else work[0]
        open_rows, freedom = rows * (1 - alone), (rows - 1) * alone
        start = targets[condition]
        count = targets[condition + 1] - start
        shape = (count, size)
        reach, partner, spread = np.zeros(shape), np.zeros(shape), np.zeros(shape)
        shift, free = np.zeros(size), np.ones(size)
        for t in range(count - 1, -1, -1):
            node = target_node[start + t]
            free[node] = 0.0
            for i in range(node, size):
                reach[t, i] = effects[node, i]
            for u in range(t + 1, count):
                through = effects[node, target_node[start + u]]
                for i in range(size):
                    reach[t, i] -= through * reach[u, i]
        for t in range(count):
            node = target_node[start + t]
            for i in range(size):
                shift[i] += (levels[start + t, 0] - mean[node]) * reach[t, i]
                partner[t, i] = cov[node, i]
            for u in range(count):
                for i in range(size):
                    partner[t, i] -= 0.5 * cov[node, target_node[start + u]] * reach[u, i]
                    spread[t, i] += levels[start + t, 1 + u] * reach[u, i]
        if alone:  # an intercept for this condition absorbs its shift
            shift[:] = 0.0

        at = 0
        for j in range(size):
            parents = first[j + 1] - first[j]
            if free[j]:
                sums[at] += open_rows
                sums[at + 1] += max(2 * freedom - 1, 0.0)
                pair = at + 2 + parents
                for a in range(parents):
                    i = parent[first[j] + a]
                    sums[at + 2 + a] += rows * shift[i]
                    for b in range(a + 1):
                        k = parent[first[j] + b]
                        within, between = cov[i, k], shift[i] * shift[k]
                        for t in range(count):
                            within -= partner[t, i] * reach[t, k] + reach[t, i] * partner[t, k]
                            between += reach[t, i] * spread[t, k]
                        within *= free[i] * free[k]
                        sums[pair] += open_rows * within
                        sums[pair + 1] += rows * between + freedom * within
                        pair += 2
            at += 2 + parents * (parents + 2)
        if pending and (condition + 1 == end or batch[condition + 1] != batch[condition]):
            _close_batch(work, first)


@subroutine
def _close_batch(work: tuple[Floats, ...], first: Ints) -> None:
    """Move a batch's information, less what its own intercepts absorb, to the design's sums."""
    sums, batch, block, noise, _ = work
    at = 0
    for j in range(len(first) - 1):
        parents = first[j + 1] - first[j]
        sums[at + 1] += fill_block(block, noise, batch, at, parents)
        at += 2 + parents
        for a in range(parents):
            for b in range(a + 1):
                if block[a, a] > noise[a] and block[b, b] > noise[b]:
                    sums[at + 1] += block[a, b]
                at += 2
    batch[:] = 0.0


@_inlined
def fill_block(block: Floats, noise: Floats, sums: Floats, at: int, parents: int) -> float:
    """Write one node's information about its weights, and return that about its sigma.

    Both are times sigma squared. ``noise`` gets the size below which a pivot counts as zero.
    """
    rows = sums[at]
    share = 1.0 / rows if rows else 0.0
    pair = at + 2 + parents
    for a in range(parents):
        for b in range(a + 1):
            centring = sums[at + 2 + a] * sums[at + 2 + b] * share
            block[a, b] = block[b, a] = (1.0 - share) * sums[pair] + sums[pair + 1] - centring
            pair += 2
        noise[a] = _SINGULAR * (abs(sums[pair - 2]) + abs(sums[pair - 1]))
    return max(2.0 * rows - 3.0, 0.0) + sums[at + 1]


@_inlined
def sweep(block: Floats, noise: Floats, pivots: Floats, size: int) -> None:
    """Turn ``block`` into minus a generalised inverse, skipping columns that earlier ones span.

    A skipped column gets pivot 0, and is left holding its coefficients on the others.
    """
    for a in range(size):
        pivots[a] = block[a, a] if block[a, a] > noise[a] else 0.0
        if pivots[a]:
            inverse = 1.0 / pivots[a]
            for b in range(size):
                if b != a:
                    ratio = block[b, a] * inverse
                    for c in range(size):
                        if c != a:
                            block[b, c] -= ratio * block[a, c]
            for b in range(size):
                block[a, b] = block[b, a] = block[b, a] * inverse
            block[a, a] = -inverse


@kernel
def information(arrays: tuple[Array, ...]) -> Floats:
    """Return, for each draw, the non-zero Fisher information of the base design.

    That is each node's block, flattened, then one entry for each sigma, and last the Cramér-Rao
    variance of each weight and sigma, which is infinite if it is not identified.
    """
    draws, designs = Parameters(*arrays[:3]), DesignArrays(*arrays[3:])
    first, parent = designs.first, designs.parent
    size, edges, cells = len(first) - 1, len(parent), 0
    for j in range(size):
        cells += (first[j + 1] - first[j]) ** 2
    result = np.zeros((len(draws.sigma), cells + size + edges + size))
    work = workspace(first)
    sums, _, block, noise, pivots = work
    for draw in range(len(result)):
        sums[:], out = 0.0, result[draw]
        add_design(work, np.int64(0), observational_moments(draws, draw, first, parent), designs)
        at = cell = 0
        for j in range(size):
            parents, variance = first[j + 1] - first[j], draws.sigma[draw, j] ** 2
            own = fill_block(block, noise, sums, at, parents) / variance
            out[cells + j] = own
            out[cells + size + edges + j] = 1.0 / own if own else np.inf
            for a in range(parents):
                for b in range(parents):
                    if block[a, a] > noise[a] and block[b, b] > noise[b]:
                        out[cell] = block[a, b] / variance
                    cell += 1
            sweep(block, noise, pivots, parents)
            for a in range(parents):
                bound = -block[a, a] * variance if pivots[a] else np.inf
                for b in range(parents):
                    if not pivots[b] and block[a, b] ** 2 * noise[a] > ALIASED**2 * noise[b]:
                        bound = np.inf
                out[cells + size + first[j] + a] = bound
            at += 2 + parents * (parents + 2)
    return result


@kernel
def _sums(arrays: tuple[Array, ...]) -> Floats:
    """Return the sums of each design alone, shaped ``(design, draw, sum)``."""
    draws, designs = Parameters(*arrays[:3]), DesignArrays(*arrays[3:])
    work = workspace(designs.first)
    result = np.zeros((len(designs.entries) - 1, len(draws.sigma), len(work[0])))
    for draw in range(len(draws.sigma)):
        observed = observational_moments(draws, draw, designs.first, designs.parent)
        for design in range(len(result)):
            add_design(work, design, observed, designs)
            for i in range(len(work[0])):
                result[design, draw, i], work[0][i] = work[0][i], 0.0
    return result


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

    def reorder(self, draws: Models) -> Parameters:
        """Put rows of parameters in the kernels' order."""
        intercepts, weights, sigma = draws[:3]
        return Parameters(intercepts[:, self.nodes], weights[:, self.edges], sigma[:, self.nodes])

    def information(self, draws: Models) -> tuple[Array, Array]:
        """Return the base design's non-zero information, and its Cramér-Rao variances, by draw.

        A parameter that is not identified has an infinite variance.
        """
        cells, order = len(self._cells()[0]), self.order
        values = run_kernel(information, cells + len(order), *self.reorder(draws), *self.arrays)
        return values[:, :cells], values[:, cells + np.argsort(order)]

    def variances(self, draws: Models) -> Array:
        """Return the base design's Cramér-Rao variances, shaped ``(draw, parameter)``."""
        return self.information(draws)[1]

    def matrices(self, draws: Models) -> Array:
        """Return the base design's Fisher information, shaped ``(draw, parameter, parameter)``."""
        values = self.information(draws)[0]
        return backend(values).scatter(values, *self._cells(), len(self.order))

    def blocks(self, draws: Models) -> list[Blocks]:
        """Return each design's sums, with a block for each node's intercept, weights and sigma."""
        ordered, first, found = self.reorder(draws), self.arrays.first, []
        sums = _sums((*(np.ascontiguousarray(part) for part in ordered), *self.arrays))
        counts = np.diff(first)
        starts = _starts(2 + counts * (counts + 2))
        for count in np.unique(counts):
            nodes, (a, b) = np.flatnonzero(counts == count), np.tril_indices(count)
            own = sums[..., starts[nodes, None] + np.arange(2 + count * (count + 2))]
            rows, closed, shifts, pairs = np.split(own, [1, 2, 2 + count], axis=-1)
            total, within = np.zeros((2, *own.shape[:-1], count + 2, count + 2))
            total[..., 0, :-1] = total[..., :-1, 0] = np.concatenate([rows, shifts], axis=-1)
            within[..., 1 + a, 1 + b] = within[..., 1 + b, 1 + a] = pairs[..., ::2]
            total[..., 1 + a, 1 + b] = total[..., 1 + b, 1 + a] = pairs[..., ::2] + pairs[..., 1::2]
            total[..., -1, -1:], within[..., -1, -1:] = 2 * rows + closed, 3 * rows
            edges = self.edges[first[nodes, None] + np.arange(count)]
            parameters = np.column_stack([edges, len(self.edges) + self.nodes[nodes]])
            variance = ordered.sigma[:, nodes, None, None] ** 2
            found.append(Blocks(total / variance, within / variance, rows[..., None], parameters))
        return found

    @property
    def block_cells(self) -> int:
        """The numbers in the `blocks` of one design and one draw."""
        return 2 * int(((np.diff(self.arrays.first) + 2) ** 2).sum())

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
    conditions, entries, batch, share = list[Condition](), [0], list[int](), list[float]()
    for design in designs:
        batches = dict[Hashable, list[Condition]]()
        for condition in design:
            label = object() if separate and condition.batch is None else condition.batch
            batches.setdefault(label, []).append(condition)
        for label, members in batches.items():
            members, rows = _pool(members) if pool else members, sum(c.replicates for c in members)
            conditions += members
            batch += [0 if label is None else len(conditions)] * len(members)
            share += [0.0 if label is None else c.replicates / rows for c in members]
        entries.append(len(conditions))
    counts = [len(condition.targets) for condition in conditions]
    starts = _starts(counts)
    levels = np.zeros((starts[-1], 1 + max(counts, default=0)))
    nodes = np.zeros(starts[-1], dtype=np.int64)
    for start, count, (targets, values, *_) in zip(starts, counts, conditions, strict=False):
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
        "entries": np.array(entries, dtype=np.int64),
        "rows": np.array([condition.replicates for condition in conditions], dtype=float),
        "batch": np.array(batch, dtype=np.int64),
        "share": np.array(share, dtype=float),
    }


def _starts(counts: Sequence[int] | Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def _pool(design: list[Condition]) -> list[Condition]:
    """Merge the many small entries that a measured, varying level gives: they cost a pass each."""
    if len(design) < 2:
        return design
    pooled, alike = [], dict[Hashable, list[Condition]]()
    for condition in design:
        if (
            condition.replicates > _MOST_POOLED or condition.depth
        ):  # a count's noise follows its level
            pooled.append(condition)
        else:
            alike.setdefault((condition.targets.tobytes(), *condition[3:]), []).append(condition)
    for group in alike.values():
        values = np.concatenate(
            [np.broadcast_to(c.values, (c.replicates, len(c.targets))) for c in group]
        )
        pooled.append(group[0]._replace(values=values, replicates=len(values)))
    return pooled

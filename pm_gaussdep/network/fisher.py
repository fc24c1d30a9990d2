"""The Fisher information of an acyclic network, for many designs (Nuel, Rau and Jaffrézic).

Nodes are numbered in causal order, and edges by their child. The information is block diagonal,
with one block for the weights into each node and one entry for each sigma, so no kernel forms the
whole matrix.
"""

from collections.abc import Sequence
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
from pm_gaussdep.network.parameters import Parameters

type Moments = tuple[Floats, Floats, Floats]

#: A pivot below this share of the terms that were summed to form it is rounding error.
_SINGULAR = 1e-12
#: A dependence between weights, in units of their standard errors, that is not rounding error.
ALIASED = 1e-6
#: Fewer rows than this are what rounding leaves when fractions of a row are added and removed.
_NO_ROWS = 1e-9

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
    #: Design d has the entries ``entries[d]:entries[d + 1]``. Design 0 is added to each other one.
    entries: Ints
    entry_condition: Ints
    #: For each entry: its rows, and the intercepts that it costs. Negative amounts remove.
    amounts: Floats
    #: One flag: whether each condition has its own intercepts.
    per_condition: Ints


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
def workspace(first: Ints) -> tuple[Floats, Floats, Floats, Floats]:
    """Return zeroed sums over the rows where each node is free, and room to sweep any one block.

    For each node in turn the sums are: the rows, the intercepts spent, the shift of each parent's
    mean, and for each pair of parents their covariance and the product of their shifts.
    """
    length = most = 0
    for j in range(len(first) - 1):
        parents = first[j + 1] - first[j]
        length, most = length + 2 + parents * (parents + 2), max(most, parents)
    return np.zeros(length), np.zeros((most, most)), np.zeros(most), np.zeros(most)


@subroutine
def add_design(
    sums: Floats, design: int | np.int64, observed: Moments, designs: DesignArrays
) -> None:
    """Add a design's conditions to ``sums``.

    Setting the nodes S to v moves any row x to x + (v - x[S]) @ reach, so a condition is a
    low-rank change to the observational moments and needs no matrix inverse.
    """
    first, parent, targets, target_node, levels, entries, entry_condition, amounts, separate = (
        designs
    )
    mean, effects, cov = observed
    size = len(mean)
    for entry in range(entries[design], entries[design + 1]):
        condition, rows, spent = entry_condition[entry], amounts[entry, 0], amounts[entry, 1]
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
        if separate[0]:  # an intercept for this condition absorbs its shift
            shift[:] = 0.0

        at = 0
        for j in range(size):
            parents = first[j + 1] - first[j]
            if free[j]:
                sums[at] += rows
                sums[at + 1] += spent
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
                        sums[pair] += (rows - spent) * within * free[i] * free[k]
                        sums[pair + 1] += rows * between
                        pair += 2
            at += 2 + parents * (parents + 2)


@_inlined
def fill_block(
    block: Floats, noise: Floats, sums: Floats, at: int, parents: int, per_condition: int
) -> float:
    """Write one node's information about its weights, and return that about its sigma.

    Both are times sigma squared. ``noise`` gets the size below which a pivot counts as zero.
    """
    rows = sums[at]
    share = 1.0 / rows if rows > _NO_ROWS else 0.0
    kept = 1.0 if per_condition else max(1.0 - share, 0.0)
    pair = at + 2 + parents
    for a in range(parents):
        for b in range(a + 1):
            centring = sums[at + 2 + a] * sums[at + 2 + b] * share
            block[a, b] = block[b, a] = kept * sums[pair] + sums[pair + 1] - centring
            pair += 2
        noise[a] = _SINGULAR * (abs(sums[pair - 2]) + abs(sums[pair - 1])) if share else np.inf
    return max(2.0 * rows - 3.0 * (sums[at + 1] if per_condition else 1.0), 0.0)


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
    first, parent, per_condition = designs.first, designs.parent, designs.per_condition[0]
    size, edges, cells = len(first) - 1, len(parent), 0
    for j in range(size):
        cells += (first[j + 1] - first[j]) ** 2
    result = np.zeros((len(draws.sigma), cells + size + edges + size))
    sums, block, noise, pivots = workspace(first)
    for draw in range(len(result)):
        sums[:], out = 0.0, result[draw]
        add_design(sums, np.int64(0), observational_moments(draws, draw, first, parent), designs)
        at = cell = 0
        for j in range(size):
            parents, variance = first[j + 1] - first[j], draws.sigma[draw, j] ** 2
            own = fill_block(block, noise, sums, at, parents, per_condition) / variance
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

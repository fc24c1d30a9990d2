"""Partition MCMC over acyclic graphs, after Kuipers and Moffa (2017): a chain and its moves.

Each move is a Gibbs step, and so leaves the posterior unchanged. A graph is held as two arrays:
``parents[j, :counts[j]]`` are the parents of node ``j``. The likelihood is raised to the power
``beta``, the inverse temperature.
"""

import math

import numpy as np
from numba import int64

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.structure.rows import partitions
from pm_gaussdep.structure.rows.families import (
    Scores,
    fill_stack,
    log_evidence,
    new_stack,
    push_parent,
)
from pm_gaussdep.structure.rows.partitions import Tables, choose

type ParentLists = tuple[Ints, Ints]

# These settings change how fast the chain mixes, and never the posterior that it samples.
#: A block step reads tables of 2**candidates parent sets, and takes 3**size steps.
_CANDIDATES, _BLOCK_SIZE = 11, 7
#: Warm-up's first stages raise the likelihood's power from the weight of a few rows towards 1.
_ANNEALED_STAGES, _FULL_STAGES, _FIRST_ROWS, _MOST_FIRST_BETA = 9, 3, 10, 0.5
#: The sweeps before there are any blocks, and what a stage keeps of earlier edge probabilities.
_FIRST_SWEEPS, _MEMORY = 5, 0.3
#: A node's merit as a candidate, where a parent's is 1. Turning an edge makes a child a parent,
#: and often that child's other parents (spouses) too.
_CHILD, _SPOUSE, _TWO_AWAY, _REQUIRED = 0.7, 0.15, 0.05, 10
#: What draws a node into a block, where a neighbour has 1. Unrelated nodes share the second.
_SPOUSE_AFFINITY, _STRANGER_AFFINITY = 0.2, 0.01


class PartitionMCMC:
    """A Markov chain over graphs, started from the required edges alone.

    ``scores`` may be replaced between runs; ``warm_up`` then adapts the moves to them.
    """

    def __init__(self, scores: Scores, rng: np.random.Generator) -> None:
        self.scores = scores
        self._rng = rng
        self._parents = np.ascontiguousarray(np.argsort(~scores.required.T, axis=1, kind="stable"))
        self._counts = scores.required.sum(axis=0)
        self._blocks: tuple[Tables, Floats] | None = None

    def warm_up(self, sweeps: int, *, anneal: bool = True) -> None:
        """Bring the likelihood in by stages, learning which nodes to update together."""
        betas = np.ones(_FULL_STAGES)
        if anneal:
            first = min(_MOST_FIRST_BETA, _FIRST_ROWS / self.scores.freedom.max())
            ladder = np.geomspace(first, 1, _ANNEALED_STAGES, endpoint=False)
            betas = np.concatenate([ladder, betas])
        self._blocks = None
        chances = self._sweep(_FIRST_SWEEPS, betas[0])
        for beta in betas:
            self._adapt(chances, beta)
            latest = self._sweep(max(1, sweeps // len(betas)), beta)
            chances = _MEMORY * chances + (1 - _MEMORY) * latest

    def draw(self, draws: int, thin: int) -> tuple[Flags, Floats]:
        """Return adjacency matrices (draw, parent, child) and the estimated edge probabilities."""
        n_nodes = len(self._counts)
        graphs = np.zeros((draws, n_nodes, n_nodes), bool)
        chances = np.zeros((n_nodes, n_nodes))
        for graph in graphs:
            chances += self._sweep(thin, 1.0)
            children, slots = np.nonzero(np.arange(n_nodes) < self._counts[:, None])
            graph[self._parents[children, slots], children] = True
        return graphs, chances / draws

    def _sweep(self, sweeps: int, beta: float) -> Floats:
        """Apply every move ``sweeps`` times; return the mean conditional edge probabilities."""
        n_nodes = len(self._counts)
        state = (self._parents, self._counts), self._rng
        chances = np.zeros((n_nodes, n_nodes))
        for _ in range(sweeps):
            if self._blocks is not None:
                update_blocks(*self._blocks, min(_BLOCK_SIZE, n_nodes - 1), *state)
            reverse_edges(self.scores, beta, *state)
            update_edges(self.scores, beta, *state, chances)
        return chances / sweeps

    def _adapt(self, chances: Floats, beta: float) -> None:
        """Choose each node's candidate parents, and how blocks grow, from edge probabilities."""
        n_nodes = len(chances)
        adjacent = chances + chances.T
        spouses = np.minimum(chances @ chances.T, 1)
        nearby = np.minimum(adjacent @ adjacent, 1)
        merit = chances + _CHILD * chances.T + _SPOUSE * spouses + _TWO_AWAY * nearby
        merit = np.where(self.scores.allowed, merit + _REQUIRED * self.scores.required, -1.0)
        np.fill_diagonal(merit, -2.0)
        ranking = np.argsort(-merit.T.round(6), axis=1, kind="stable")  # rounding breaks no ties
        candidates = np.sort(ranking[:, : min(_CANDIDATES, n_nodes - 1)], axis=1)
        affinity = adjacent + _SPOUSE_AFFINITY * spouses + _STRANGER_AFFINITY / n_nodes
        self._blocks = partitions.build_tables(self.scores, candidates, beta), affinity


def run_chain(
    scores: Scores, tune: int, draws: int, thin: int, seed: np.random.SeedSequence
) -> tuple[Flags, Floats]:
    """Return one chain's graphs, and the edge probabilities from each of its halves."""
    chain = PartitionMCMC(scores.writeable(), np.random.default_rng(seed))
    chain.warm_up(tune)
    graphs, chances = zip(*(chain.draw(n, thin) for n in (draws // 2, -(-draws // 2))), strict=True)
    return np.concatenate(graphs), np.array(chances)


@compiled()
def _members_above(parents: Ints, counts: Ints, block: Ints) -> Ints:
    """Mark for each node the block members it is or descends from, ignoring edges into them."""
    above, path = np.full(len(counts), -1), np.empty(len(counts), np.int64)
    for member in range(len(block)):
        above[block[member]] = 1 << member
    for start in range(len(counts)):
        path[0] = start
        depth = 0 if above[start] < 0 else -1
        while depth >= 0:
            node, marks = path[depth], 0
            for k in range(counts[node]):
                marks |= above[parents[node, k]]
                if marks < 0:
                    depth += 1
                    path[depth] = parents[node, k]
                    break
            if marks >= 0:
                above[node] = marks
                depth -= 1
    return above


@compiled(inline="always")
def _position(items: Ints, size: int, item: int) -> int:
    """Find ``item`` in ``items[:size]``; -1 if it is absent."""
    found = -1
    for k in range(size):
        if items[k] == item:
            found = k
    return found


@compiled(inline="always")
def _outside(nodes: Ints, family: Ints, size: int) -> Ints:
    found, count = np.empty_like(nodes), 0
    for node in nodes:
        found[count] = node
        count += _position(family, size, node) < 0
    return found[:count]


@compiled(inline="always")
def _move_last(items: Ints, size: int, position: int) -> None:
    items[position], items[size - 1] = items[size - 1], items[position]


@compiled(inline="always")
def _logistic(log_odds: float) -> float:
    return 1.0 / (1.0 + math.exp(-log_odds)) if log_odds > -700.0 else 0.0


@compiled()
def _gains(
    scores: Scores, beta: float, child: int, family: Ints, size: int, stack: Floats, options: Ints
) -> Floats:
    """Return the change in log weight from adding each of ``options`` to ``family[:size]``."""
    gram, paired, freedom = scores.gram[child], scores.paired, scores.freedom[child]
    fill_stack(gram, paired, child, family, size, stack)
    now = log_evidence(stack, paired, size, freedom, scores.constant[child, size])
    constant, gains = scores.constant[child, size + 1], np.empty(len(options))
    for k in range(len(options)):
        family[size] = options[k]
        push_parent(gram, paired, child, family, size, stack)
        gain = log_evidence(stack, paired, size + 1, freedom, constant) - now
        gains[k] = beta * gain + scores.log_odds[options[k], child]
    return gains


@compiled()
def update_edges(
    scores: Scores, beta: float, graph: ParentLists, rng: np.random.Generator, chances: Floats
) -> None:
    """Redraw every edge given all the others, and let each node exchange one parent.

    Each edge's conditional probability is added to ``chances``. Their mean estimates the edge
    probability with less noise than counting does.
    """
    (parents, counts), n_nodes = graph, len(scores.gram)
    stack, nodes = new_stack(n_nodes << scores.paired), np.arange(n_nodes)
    free, gains = np.empty(n_nodes, np.int64), np.empty(0)
    for child in range(n_nodes):
        below = _members_above(parents, counts, nodes[child : child + 1])
        family, size, n_free = parents[child], counts[child], 0
        for node in range(n_nodes):
            if scores.required[node, child]:
                chances[node, child] += 1.0
            elif scores.allowed[node, child] and not below[node]:
                free[n_free] = node
                n_free += 1

        # ``gains`` serves the non-parents still to come, until the family changes.
        stale, cursor = True, 0
        for k in range(n_free):
            position = _position(family, size, free[k])
            if position >= 0:
                _move_last(family, size, position)
                size -= 1
                gain = _gains(scores, beta, child, family, size, stack, free[k : k + 1])
                chance = _logistic(gain[0])
            else:
                if stale:
                    outside = _outside(free[k:n_free], family, size)
                    gains = _gains(scores, beta, child, family, size, stack, outside)
                    stale, cursor = False, 0
                chance = _logistic(gains[cursor])
                cursor += 1
            chances[free[k], child] += chance
            present = rng.random() < chance
            stale |= present != (position >= 0)
            if present:
                family[size] = free[k]
                size += 1
        counts[child] = size

        position = int(rng.random() * size)
        if size == 0 or scores.required[family[position], child]:
            continue
        _move_last(family, size, position)
        outside = _outside(free[:n_free], family, size - 1)
        gains = _gains(scores, beta, child, family, size - 1, stack, outside)
        family[size - 1] = outside[choose(np.exp(gains - gains.max()), rng)]


@compiled()
def reverse_edges(
    scores: Scores, beta: float, graph: ParentLists, rng: np.random.Generator
) -> None:
    """Redraw the direction of every edge that can be turned on its own."""
    (parents, counts), n_nodes = graph, len(scores.gram)
    stack, nodes = new_stack(n_nodes << scores.paired), np.arange(n_nodes)
    for first in range(n_nodes):
        for second in range(first):
            tail, head = first, second
            position = _position(parents[head], counts[head], tail)
            if position < 0:
                tail, head = second, first
                position = _position(parents[head], counts[head], tail)
            if position < 0 or not scores.allowed[head, tail] or scores.required[tail, head]:
                continue
            _move_last(parents[head], counts[head], position)
            counts[head] -= 1
            tails, heads = nodes[tail : tail + 1], nodes[head : head + 1]
            kept = _gains(scores, beta, head, parents[head], counts[head], stack, tails)
            turned = _gains(scores, beta, tail, parents[tail], counts[tail], stack, heads)
            turn = rng.random() < _logistic(turned[0] - kept[0])
            if turn and not _members_above(parents, counts, tails)[head]:
                tail, head = head, tail
            parents[head, counts[head]] = tail
            counts[head] += 1


@compiled()
def update_blocks(
    tables: Tables, affinity: Floats, block_size: int, graph: ParentLists, rng: np.random.Generator
) -> None:
    """Redraw the root partition and the parents of related nodes, about twice for each node.

    A node with a parent outside its candidates sits out. The move cannot change which nodes those
    are, so it is a Gibbs step for the unrestricted posterior.
    """
    (parents, counts), (n_nodes, width) = graph, tables.candidates.shape
    members, chosen = np.empty(block_size, np.int64), np.empty(block_size, np.int64)
    for _ in range(math.ceil(2 * n_nodes / block_size)):
        pull, unused, size = np.full(n_nodes, 1e-9), np.ones(n_nodes), 0
        while size < block_size:
            node = choose(pull, rng)
            if node < 0:
                break
            unused[node] = 0.0
            tabulated = True
            for k in range(counts[node]):
                tabulated &= _position(tables.candidates[node], width, parents[node, k]) >= 0
            for other in range(n_nodes):
                pull[other] = (pull[other] + tabulated * affinity[node, other]) * unused[other]
            if tabulated:
                members[size] = node
                size += 1
        nodes = members[:size]
        block = partitions.new_block(tables, nodes, _members_above(parents, counts, nodes))
        partitions.fill_totals(block, int64(0), 1 << size)
        if partitions.draw_block(tables, block, rng, chosen):
            for member, node in enumerate(nodes):
                counts[node] = 0
                for bit in range(width):
                    if chosen[member] >> bit & 1:
                        parents[node, counts[node]] = tables.candidates[node, bit]
                        counts[node] += 1

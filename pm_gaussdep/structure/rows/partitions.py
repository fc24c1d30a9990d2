"""Sums over all acyclic ways to give parents to a block of nodes, and draws from them.

Every acyclic graph has one *root partition*: its roots, then the roots of what is left, and so
on. Summing over these partitions by inclusion and exclusion takes 3**q steps for q nodes and
counts each graph once (Talvitie, Vuoksenmaa and Koivisto, 2019). With every node in the block this
is exact inference; with a few, it is one step of `PartitionMCMC`, after Kuipers and Moffa (2017).
Each move of that chain is a Gibbs step. It holds a graph as two arrays: ``parents[j, :counts[j]]``
are the parents of node ``j``. The likelihood is raised to the power ``beta``.

Sets of block members are bit masks. ``sums[v, placed]`` is the log of the total weight of the
parent sets open to member ``v`` once the members in ``placed`` come before it.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numba import int64
from scipy import sparse

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.structure.rows.score import (
    Scores,
    fill_stack,
    log_evidence,
    new_stack,
    push_parent,
    subset_evidence,
)
from pm_gaussdep.structure.storage import flatten

_NEGLIGIBLE = -45.0  # a term this far below the largest, in logs, is lost in rounding anyway
_SETS_PER_CALL = 2048  # compiled code returns this often, so that Ctrl-C is heard


class Tables(NamedTuple):
    """The scores of all parent sets among each node's candidates, as bit masks over them."""

    #: The candidate parents of each node.
    candidates: Ints
    #: The log weight of each set, less that of the node's best set.
    weights: Floats
    #: For each set, the log of the total weight of its subsets.
    sums: Floats
    #: Each node's sets, with the weightiest near the front, so that a draw ends early.
    ranked: Ints
    #: The total of what was taken from the weights.
    offset: float


def build_tables(scores: Scores, candidates: Ints, beta: float = 1.0) -> Tables:
    """Tabulate the posterior weights, with the likelihood raised to the power ``beta``."""
    n_nodes, width = candidates.shape
    subsets, bits = np.arange(1 << width), 1 << np.arange(width)
    members = (subsets[:, None] & bits > 0).astype(float)
    weights = np.empty((n_nodes, len(subsets)))
    for child, options in enumerate(candidates):
        needed = bits @ scores.required[options, child]
        lawful = subsets & (needed | bits @ ~scores.allowed[options, child]) == needed
        prior = members @ scores.log_odds[options, child]
        evidence = beta * subset_evidence(scores, child, options)
        weights[child] = np.where(lawful, evidence + prior, -np.inf)
    best = np.nan_to_num(weights.max(axis=1, keepdims=True), neginf=0.0)
    weights -= best
    sums = weights.copy()
    for bit in range(width):
        halves = sums.reshape(n_nodes, -1, 2, 1 << bit)
        np.logaddexp(halves[:, :, 0], halves[:, :, 1], out=halves[:, :, 1])
    # Whole nats, so that rounding cannot reorder sets of equal weight.
    ranks = np.minimum(-weights, 30_000).astype(np.int16)
    return Tables(candidates, weights, sums, np.argsort(ranks, kind="stable"), float(best.sum()))


@compiled()
def _open_candidates(candidates: Ints, above: Ints, placed: int) -> int:
    """Mark the candidates that descend from no block member outside ``placed``."""
    result = 0
    for bit in range(len(candidates)):
        result |= (above[candidates[bit]] & ~placed == 0) << bit
    return result


class Block(NamedTuple):
    """The nodes whose parents are summed over, or drawn, together."""

    nodes: Ints
    #: For every node of the graph, the members that it is or descends from.
    above: Ints
    sums: Floats
    #: ``totals[placed]`` is the log weight of all ways to finish, once `fill_totals` has run.
    totals: Floats


@compiled()
def new_block(tables: Tables, nodes: Ints, above: Ints) -> Block:
    """Look up the ``sums`` of a block."""
    sums = np.full((len(nodes), 1 << len(nodes)), -np.inf)
    for member, node in enumerate(nodes):
        candidates = tables.candidates[node]
        for placed in range(sums.shape[1]):
            if not placed >> member & 1:
                inside = _open_candidates(candidates, above, placed)
                sums[member, placed] = tables.sums[node, inside]
    return Block(nodes, above, sums, np.zeros(sums.shape[1]))


@compiled()
def _root_terms(
    sums: Floats, totals: Floats, placed: int, terms: Floats, unions: Ints
) -> tuple[int, float]:
    """Weigh, for each set of unplaced members, the graphs in which they are all roots.

    Fills ``terms`` with the weights, negated for sets of even size, and ``unions`` with each set
    joined to ``placed``. Returns their number and the log of the unit they are in.
    """
    count = 1
    terms[0], unions[0] = 0.0, placed
    for member in range(len(sums)):
        if not placed >> member & 1:
            for t in range(count):
                terms[count + t] = terms[t] + sums[member, placed]
                unions[count + t] = unions[t] | 1 << member
            count *= 2
    unit = -np.inf
    for t in range(1, count):
        terms[t] += totals[unions[t]]
        unit = max(unit, terms[t])
    for t in range(1, count):
        gap = terms[t] - unit
        parity = t ^ t >> 16
        parity ^= parity >> 8
        parity ^= parity >> 4
        sign = 2 * (0x6996 >> (parity & 15) & 1) - 1
        terms[t] = sign * math.exp(gap) if gap > _NEGLIGIBLE else 0.0
    return count, unit


@compiled()
def fill_totals(block: Block, start: int, stop: int) -> None:
    """Set the block's ``totals``, from ``stop - 1`` down."""
    _, _, sums, totals = block
    terms, unions = np.empty(len(totals)), np.empty(len(totals), np.int64)
    for placed in range(stop - 1, start - 1, -1):
        count, unit = _root_terms(sums, totals, placed, terms, unions)
        totals[placed] = unit + math.log(terms[1:count].sum()) if count > 1 else 0.0


@compiled()
def add_marginals(block: Block, closed: Floats, marginals: Floats, start: int, stop: int) -> None:
    """Add what the sets ``start`` to ``stop`` give to the edge and ancestor probabilities.

    ``closed[placed]`` is the probability that no edge enters ``placed``; it starts as 1 for the
    empty set and is passed on to larger sets here. If moreover ``v`` is the only root of the rest,
    then the rest are exactly its descendants, and its parents are a free choice from ``placed``.
    """
    sums, totals, edges, ancestors = block.sums, block.totals, marginals[0], marginals[1]
    terms, unions = np.empty(len(totals)), np.empty(len(totals), np.int64)
    for placed in range(start, stop):
        if closed[placed] <= 0.0:
            continue
        count, unit = _root_terms(sums, totals, placed, terms, unions)
        scale = closed[placed] * math.exp(unit - totals[placed])
        for t in range(1, count):
            closed[unions[t]] += scale * terms[t]
        for member in range(len(sums) - 1, -1, -1):
            if placed >> member & 1:
                continue
            count //= 2
            only_root = 0.0
            for t in range(count):
                only_root += scale * terms[count + t]
                terms[t] += terms[count + t]
            if sums[member, placed] == -np.inf:
                continue
            for other in range(len(sums)):
                if placed >> other & 1:
                    without = sums[member, placed ^ 1 << other] - sums[member, placed]
                    edges[other, member] -= only_root * math.expm1(without)
                elif other != member:
                    ancestors[member, other] += only_root


@compiled()
def choose(weights: Floats, rng: np.random.Generator) -> int:
    """Draw a position in proportion to ``weights``; -1 if none is positive."""
    running = np.cumsum(weights)
    point = rng.random() * running[-1]
    return (running <= point).sum() if running[-1] > 0.0 else -1


@compiled()
def _draw_parent_set(
    tables: Tables, node: int, inside: int, not_inside: int, rng: np.random.Generator
) -> int:
    """Draw a subset of ``inside`` that is no subset of ``not_inside`` (-1: no such condition)."""
    total = tables.sums[node, inside]
    left = rng.random()
    if not_inside >= 0:
        left *= -math.expm1(tables.sums[node, not_inside] - total)
    chosen = -1
    for subset in tables.ranked[node]:
        fits = subset & ~inside == 0 and (not_inside < 0 or subset & ~not_inside != 0)
        if fits and tables.weights[node, subset] > -np.inf:
            chosen = subset
            left -= math.exp(tables.weights[node, subset] - total)
            if left < 0.0:
                break
    return chosen


@compiled()
def draw_block(tables: Tables, block: Block, rng: np.random.Generator, chosen: Ints) -> bool:
    """Draw the block's root partition, then each member's parents, into ``chosen``.

    Returns False in the very rare case that rounding led to a partition that has no graph.
    """
    nodes, above, sums, totals = block
    terms, unions = np.empty(len(totals)), np.empty(len(totals), np.int64)
    placed, before = int64(0), int64(-1)
    while placed < len(totals) - 1:
        count, _ = _root_terms(sums, totals, placed, terms, unions)
        # Summing over supersets turns "at least these roots" into "exactly these", up to sign.
        # A root of the rest must also have a parent in the last layer, or it would lie in it.
        step = 1
        for member in range(len(nodes)):
            if placed >> member & 1:
                continue
            share = 1.0
            if before >= 0 and sums[member, placed] > -np.inf:
                share = -math.expm1(sums[member, before] - sums[member, placed])
            for first in range(0, count, 2 * step):
                for t in range(first, first + step):
                    terms[t] += terms[t + step]
                    terms[t + step] *= -share
            step *= 2
        terms[0] = 0.0
        for t in range(1, count):
            terms[t] = max(-terms[t], 0.0)
        layer = choose(terms[:count], rng)
        if layer < 0:
            return False
        for member in range(len(nodes)):
            if (unions[layer] ^ placed) >> member & 1:
                candidates = tables.candidates[nodes[member]]
                inside = _open_candidates(candidates, above, placed)
                earlier = _open_candidates(candidates, above, before) if before >= 0 else -1
                chosen[member] = _draw_parent_set(tables, nodes[member], inside, earlier, rng)
                if chosen[member] < 0:
                    return False
        before, placed = placed, unions[layer]
    return True


class ExactPosterior:
    """The posterior over all graphs, summed in time 3**nodes and memory nodes * 2**nodes."""

    def __init__(self, scores: Scores) -> None:
        n_nodes = len(scores.gram)
        nodes = np.arange(n_nodes)
        others = np.array([np.delete(nodes, node) for node in nodes])
        self._tables = build_tables(scores, others)
        self._block = new_block(self._tables, nodes, 1 << nodes)
        self._spans = list(pairwise([*range(0, 1 << n_nodes, _SETS_PER_CALL), 1 << n_nodes]))
        for start, stop in reversed(self._spans):
            fill_totals(self._block, start, stop)
        #: The log of the total posterior weight of all graphs.
        self.log_total = float(self._block.totals[0]) + self._tables.offset

    def marginals(self) -> Floats:
        """Return the probabilities of edges, and those of directed paths; rows are the causes."""
        n_nodes = len(self._block.nodes)
        marginals, closed = np.zeros((2, n_nodes, n_nodes)), np.zeros(1 << n_nodes)
        closed[0] = 1.0
        for start, stop in self._spans:
            add_marginals(self._block, closed, marginals, start, stop)
        return marginals.clip(0, 1)

    def draw(self, draws: int, rng: np.random.Generator) -> Flags:
        """Draw adjacency matrices, of shape (draw, parent, child)."""
        n_nodes = len(self._block.nodes)
        subsets = np.empty((draws, n_nodes), np.int64)
        for chosen in subsets:
            while not draw_block(self._tables, self._block, rng, chosen):
                pass
        graphs = np.zeros((draws, n_nodes, n_nodes), bool)
        bits = subsets[:, :, None] >> np.arange(n_nodes - 1) & 1
        graphs[:, self._tables.candidates, self._block.nodes[:, None]] = bits
        return graphs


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

    def draw(self, draws: int, thin: int) -> Flags:
        """Return adjacency matrices, as (draw, parent, child)."""
        n_nodes = len(self._counts)
        graphs = np.zeros((draws, n_nodes, n_nodes), bool)
        for graph in graphs:
            self._sweep(thin, 1.0)
            children, slots = np.nonzero(np.arange(n_nodes) < self._counts[:, None])
            graph[self._parents[children, slots], children] = True
        return graphs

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
        self._blocks = build_tables(self.scores, candidates, beta), affinity


def run_chain(
    scores: Scores, tune: int, draws: int, thin: int, seed: np.random.SeedSequence
) -> tuple[sparse.csr_array]:
    """Return one chain's flattened graphs."""
    chain = PartitionMCMC(scores.writeable(), np.random.default_rng(seed))
    chain.warm_up(tune)
    return (flatten(chain.draw(draws, thin)),)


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

    Each edge's conditional probability is added to ``chances``. Warm-up learns its
    candidates from them.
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
        block = new_block(tables, nodes, _members_above(parents, counts, nodes))
        fill_totals(block, int64(0), 1 << size)
        if draw_block(tables, block, rng, chosen):
            for member, node in enumerate(nodes):
                counts[node] = 0
                for bit in range(width):
                    if chosen[member] >> bit & 1:
                        parents[node, counts[node]] = tables.candidates[node, bit]
                        counts[node] += 1

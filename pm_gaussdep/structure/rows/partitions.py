"""Sums over all acyclic ways to give parents to a block of nodes, and draws from them.

Every acyclic graph has one *root partition*: its roots, then the roots of what is left, and so
on. Summing over these partitions by inclusion and exclusion takes 3**q steps for q nodes and
counts each graph once (Talvitie, Vuoksenmaa and Koivisto, 2019). With every node in the block this
is exact inference; with a few, it is one step of `PartitionMCMC`, after Kuipers and Moffa (2017).
That chain holds a graph as flags (child, parent), and raises the likelihood to the power ``beta``.

Sets of block members are bit masks. ``sums[v, placed]`` is the log of the total weight of the
parent sets open to member ``v`` once the members in ``placed`` come before it.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numba import int64
from scipy import sparse

from pm_gaussdep._shared.compiling import compiled, writeable
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.structure.prior import Prior
from pm_gaussdep.structure.rows.score import Scores, evidence, node_evidence
from pm_gaussdep.structure.storage import flatten

_NEGLIGIBLE = -45.0  # a term this far below the largest, in logs, is lost in rounding anyway
#: (-1) to the power of the number of members, for each half of a bit mask.
_SIGNS = (-1.0) ** np.bitwise_count(np.arange(512))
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
    (log_odds, allowed, required, _), weights = scores.prior, np.empty((n_nodes, 1 << width))
    subsets, bits = np.arange(1 << width), 1 << np.arange(width)
    members = subsets[:, None] & bits > 0
    for child, among in enumerate(candidates):
        needed = bits @ required[among, child]
        lawful = subsets & (needed | bits @ ~allowed[among, child]) == needed
        [fits] = node_evidence(scores, child, among, members)
        weights[child] = np.where(lawful, beta * fits + members @ log_odds[among, child], -np.inf)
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
        terms[t] = _SIGNS[t & 511] * _SIGNS[t >> 9] * -math.exp(gap) if gap > _NEGLIGIBLE else 0.0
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
def draw_block(tables: Tables, block: Block, rng: np.random.Generator, graph: Flags) -> bool:
    """Draw the block's root partition, then each member's parents, into ``graph``.

    Returns False, and changes nothing, in the very rare case that rounding led to a partition that
    has no graph.
    """
    nodes, above, sums, totals = block
    terms, unions = np.empty(len(totals)), np.empty(len(totals), np.int64)
    placed, before, chosen = int64(0), int64(-1), nodes.copy()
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
    for member, node in enumerate(nodes):
        for bit, parent in enumerate(tables.candidates[node]):
            graph[node, parent] = chosen[member] >> bit & 1
    return True


class ExactPosterior:
    """The posterior over all graphs, summed in time 3**nodes and memory nodes * 2**nodes."""

    def __init__(self, scores: Scores) -> None:
        size = self._size = len(scores.grams)
        nodes = np.arange(size)
        self._tables = build_tables(scores, np.array([np.delete(nodes, node) for node in nodes]))
        self._block = new_block(self._tables, nodes, 1 << nodes)
        self._spans = list(pairwise([*range(0, 1 << size, _SETS_PER_CALL), 1 << size]))
        for start, stop in reversed(self._spans):
            fill_totals(self._block, start, stop)
        #: The log of the total posterior weight of all graphs.
        self.log_total = float(self._block.totals[0]) + self._tables.offset

    def marginals(self) -> Floats:
        """Return the probabilities of edges, and those of directed paths; rows are the causes."""
        marginals, closed = np.zeros((2, self._size, self._size)), np.eye(1, 1 << self._size)[0]
        for start, stop in self._spans:
            add_marginals(self._block, closed, marginals, start, stop)
        return marginals.clip(0, 1)

    def draw(self, draws: int, rng: np.random.Generator) -> Flags:
        """Draw adjacency matrices, of shape (draw, parent, child)."""
        graphs = np.zeros((draws, self._size, self._size), bool)
        for graph in graphs:
            while not draw_block(self._tables, self._block, rng, graph):
                pass
        return graphs.mT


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
    """A Markov chain over graphs, started from the required edges alone."""

    def __init__(self, prior: Prior, rng: np.random.Generator) -> None:
        self._graph, self._rng = prior.required.T.copy(), rng

    def warm_up(self, scores: Scores, sweeps: int, *, anneal: bool = True) -> None:
        """Go on under these scores, and learn by stages which nodes to update together."""
        first = min(_MOST_FIRST_BETA, _FIRST_ROWS / scores.freedom.max())
        ladder = np.geomspace(first, 1, _ANNEALED_STAGES * anneal, endpoint=False)
        betas, self._scores = [*ladder, *[1.0] * _FULL_STAGES], writeable(scores)
        self._blocks: tuple[Tables, Floats] | None = None
        chances = self._sweep(_FIRST_SWEEPS, betas[0])
        for beta in betas:
            self._adapt(chances, beta)
            latest = self._sweep(max(1, sweeps // len(betas)), beta)
            chances = _MEMORY * chances + (1 - _MEMORY) * latest

    def draw(self, draws: int, thin: int) -> Flags:
        """Return adjacency matrices, as (draw, parent, child)."""
        graphs = np.zeros((draws, *self._graph.shape), bool)
        for graph in graphs:
            self._sweep(thin, 1.0)
            graph[:] = self._graph.T
        return graphs

    def _sweep(self, sweeps: int, beta: float) -> Floats:
        """Apply both moves ``sweeps`` times; return the mean conditional edge probabilities."""
        graph, chances = self._graph, np.zeros(self._graph.shape)
        for _ in range(sweeps):
            if self._blocks is not None:
                update_blocks(*self._blocks, min(_BLOCK_SIZE, len(graph) - 1), graph, self._rng)
            update_pairs(self._scores, beta, graph, self._rng, chances)
        return chances / sweeps + self._scores.prior.required

    def _adapt(self, chances: Floats, beta: float) -> None:
        """Choose each node's candidate parents, and how blocks grow, from edge probabilities."""
        size, adjacent, prior = len(chances), chances + chances.T, self._scores.prior
        spouses, nearby = np.minimum([chances @ chances.T, adjacent @ adjacent], 1)
        merit = chances + _CHILD * chances.T + _SPOUSE * spouses + _TWO_AWAY * nearby
        merit = np.where(prior.allowed, merit + _REQUIRED * prior.required, -1 - np.eye(size))
        ranking = np.argsort(-merit.T.round(6), axis=1, kind="stable")  # rounding breaks no ties
        candidates = np.sort(ranking[:, : min(_CANDIDATES, size - 1)], axis=1)
        affinity = adjacent + _SPOUSE_AFFINITY * spouses + _STRANGER_AFFINITY / size
        self._blocks = build_tables(self._scores, candidates, beta), affinity


def run_chain(
    scores: Scores, tune: int, draws: int, thin: int, seed: np.random.SeedSequence
) -> tuple[sparse.csr_array]:
    """Return one chain's flattened graphs."""
    chain = PartitionMCMC(scores.prior, np.random.default_rng(seed))
    chain.warm_up(scores, tune)
    return (flatten(chain.draw(draws, thin)),)


@compiled()
def _members_above(graph: Flags, block: Ints) -> Ints:
    """Mark for each node the block members it is or descends from, ignoring edges into them."""
    above, stack = np.zeros(len(graph), np.int64), np.empty(len(graph), np.int64)
    for member, node in enumerate(block):
        above[node] = 1 << member
    outside = above == 0
    for member, node in enumerate(block):
        stack[0], depth = node, 1
        while depth:
            depth, parent = depth - 1, stack[depth - 1]
            for child in range(len(graph)):
                if graph[child, parent] and outside[child] and not above[child] >> member & 1:
                    above[child] |= 1 << member
                    stack[depth], depth = child, depth + 1
    return above


@compiled(_nrt=False)
def _fit(scores: Scores, node: int, graph: Flags, work: Floats) -> float:
    grams, freedom, constant, _ = scores
    return evidence(grams[node], freedom[node], constant[node], node, graph[node], work)


@compiled()
def update_pairs(
    scores: Scores, beta: float, graph: Flags, rng: np.random.Generator, chances: Floats
) -> None:
    """Redraw each pair given all the others: no edge, or an edge either way.

    A draw that would close a loop is rejected. The probabilities of the draws are added to
    ``chances``, from which warm-up learns its candidates.
    """
    (log_odds, allowed, required, _), size = scores.prior, len(graph)
    work, weights, now = np.empty((size + 1, size)), np.empty(3), np.empty(size)
    for node in range(size):
        now[node] = _fit(scores, node, graph, work)
    for one in range(size):
        for other in range(one):
            if required[one, other] or required[other, one]:
                continue
            was = graph[other, one] + 2 * graph[one, other]
            if was:
                graph[other, one] = graph[one, other] = False
                now[one] = _fit(scores, one, graph, work)
                now[other] = _fit(scores, other, graph, work)
            ends, weights[0] = ((one, one), (one, other), (other, one)), 0.0
            for k in (1, 2):
                parent, child = ends[k]
                graph[child, parent] = True
                fit = _fit(scores, child, graph, work) if allowed[parent, child] else -np.inf
                weights[k] = beta * (fit - now[child]) + log_odds[parent, child]
                graph[child, parent] = False
            np.exp(weights - weights.max(), weights)
            chances[one, other] += weights[1] / weights.sum()
            chances[other, one] += weights[2] / weights.sum()
            pick = choose(weights, rng)
            if pick and pick != was:
                below = _members_above(graph, np.full(1, ends[pick][1]))
                pick = was if below[ends[pick][0]] else pick
            if pick:
                parent, child = ends[pick]
                graph[child, parent] = True
                now[child] = _fit(scores, child, graph, work)


@compiled()
def update_blocks(
    tables: Tables, affinity: Floats, block_size: int, graph: Flags, rng: np.random.Generator
) -> None:
    """Redraw the root partition and the parents of related nodes, about twice for each node.

    A node with a parent outside its candidates sits out. The move cannot change which nodes those
    are, so it is a Gibbs step for the unrestricted posterior.
    """
    members = np.empty(block_size, np.int64)
    for _ in range(math.ceil(2 * len(graph) / block_size)):
        pull, unused, size = np.full(len(graph), 1e-9), np.ones(len(graph)), 0
        while size < block_size and pull.sum() > 0:
            node = choose(pull, rng)
            tabulated = graph[node][tables.candidates[node]].sum() == graph[node].sum()
            members[size], unused[node], size = node, 0.0, size + tabulated
            pull = (pull + tabulated * affinity[node]) * unused
        block = new_block(tables, members[:size], _members_above(graph, members[:size]))
        fill_totals(block, int64(0), 1 << size)
        draw_block(tables, block, rng, graph)

"""Sums over all acyclic ways to give parents to a block of nodes, and draws from them.

Every acyclic graph has one *root partition*: its roots, then the roots of what is left, and so
on. Summing over these partitions by inclusion and exclusion takes 3**q steps for q nodes and
counts each graph once (Talvitie, Vuoksenmaa and Koivisto, 2019). With every node in the block this
is exact inference; with a few, it is one step of the Markov chain.

Sets of block members are bit masks. ``sums[v, placed]`` is the log of the total weight of the
parent sets open to member ``v`` once the members in ``placed`` come before it.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numba import int64

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.structure.rows.families import Scores, subset_evidence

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

"""Sums over all acyclic ways to give parents to a block of nodes, and draws from them.

Every acyclic graph has one *root partition*: its roots, then the roots of what is left, and so
on. Summing over these partitions by inclusion and exclusion takes 3**q steps for q nodes and
counts each graph once. With every node in the block this is exact inference; with a few, it is
one step of the Markov chain.

Sets of block members are bit masks. ``sums[v, placed]`` is the log of the total weight of the
parent sets open to member ``v`` once the members in ``placed`` come before it.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from pm_gaussdep.structure.core.families import Floats, Integers, Scores, subset_evidence

_NEGLIGIBLE = -45.0  # a term this far below the largest, in logs, is lost in rounding anyway


class Tables(NamedTuple):
    """The scores of all parent sets among each node's candidates, as bit masks over them.

    Attributes
    ----------
    candidates
        The candidate parents of each node.
    weights
        The log weight of each set, less that of the node's best set.
    sums
        For each set, the log of the total weight of its subsets.
    ranked
        Each node's sets, with the weightiest near the front, so that a draw ends early.
    offset
        The total of what was taken from the weights.
    """

    candidates: Integers
    weights: Floats
    sums: Floats
    ranked: Integers
    offset: float


def build_tables(scores: Scores, candidates: Integers, heat: float = 1.0) -> Tables:
    """Tabulate the posterior weights, with the likelihood raised to the power ``heat``."""
    n_nodes, width = candidates.shape
    subsets, bits = np.arange(1 << width), 1 << np.arange(width)
    members = (subsets[:, None] & bits > 0).astype(float)
    weights = np.empty((n_nodes, len(subsets)))
    for child, options in enumerate(candidates):
        needed = bits @ scores.required[options, child]
        lawful = subsets & (needed | bits @ ~scores.allowed[options, child]) == needed
        prior = members @ scores.log_odds[options, child]
        weights[child] = np.where(
            lawful, heat * subset_evidence(scores, child, options) + prior, -np.inf
        )
    best = np.nan_to_num(weights.max(axis=1, keepdims=True), neginf=0.0)
    weights -= best
    sums = weights.copy()
    for bit in range(width):
        halves = sums.reshape(n_nodes, -1, 2, 1 << bit)
        np.logaddexp(halves[:, :, 0], halves[:, :, 1], out=halves[:, :, 1])
    # Whole nats, so that rounding cannot reorder sets of equal weight.
    ranks = np.minimum(-weights, 30_000).astype(np.int16)
    return Tables(candidates, weights, sums, np.argsort(ranks, kind="stable"), float(best.sum()))


@njit(cache=True)
def _open_candidates(candidates: Integers, above: Integers, placed: int) -> int:
    """Mark the candidates that descend from no block member outside ``placed``."""
    result = 0
    for bit in range(len(candidates)):
        result |= (above[candidates[bit]] & ~placed == 0) << bit
    return result


@njit(cache=True)
def block_sums(tables: Tables, block: Integers, above: Integers) -> Floats:
    """Look up ``sums`` for a block; ``above[i]`` marks the members that ``i`` descends from."""
    sums = np.empty((len(block), 1 << len(block)))
    for member in range(len(block)):
        node = block[member]
        candidates = tables.candidates[node]
        for placed in range(sums.shape[1]):
            if placed >> member & 1:
                sums[member, placed] = -np.inf
            else:
                sums[member, placed] = tables.sums[
                    node, _open_candidates(candidates, above, placed)
                ]
    return sums


@njit(cache=True)
def _root_terms(
    sums: Floats, totals: Floats, placed: int, terms: Floats, unions: Integers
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


@njit(cache=True)
def fill_totals(sums: Floats, totals: Floats, start: int, stop: int) -> None:
    """Set ``totals[placed]``, the log weight of all ways to finish, from ``stop - 1`` down."""
    terms, unions = np.empty(len(totals)), np.empty(len(totals), np.int64)
    for placed in range(stop - 1, start - 1, -1):
        count, unit = _root_terms(sums, totals, placed, terms, unions)
        total = 0.0
        for t in range(1, count):
            total += terms[t]
        totals[placed] = unit + math.log(total) if count > 1 else 0.0


@njit(cache=True)
def add_marginals(
    sums: Floats,
    totals: Floats,
    closed: Floats,
    edges: Floats,
    ancestors: Floats,
    start: int,
    stop: int,
) -> None:
    """Add what the sets ``start`` to ``stop`` give to the edge and ancestor probabilities.

    ``closed[placed]`` is the probability that no edge enters ``placed``; it starts as 1 for the
    empty set and is passed on to larger sets here. If moreover ``v`` is the only root of the rest,
    then the rest are exactly its descendants, and its parents are a free choice from ``placed``.
    """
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


@njit(cache=True)
def choose(weights: Floats, rng: np.random.Generator) -> int:
    """Draw a position in proportion to ``weights``; -1 if none is positive."""
    total = 0.0
    for weight in weights:
        total += weight
    left, chosen = rng.random() * total, -1
    for position in range(len(weights)):
        if weights[position] > 0.0:
            chosen = position
            left -= weights[position]
            if left < 0.0:
                break
    return chosen


@njit(cache=True)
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


@njit(cache=True)
def draw_block(
    tables: Tables,
    block: Integers,
    above: Integers,
    sums: Floats,
    totals: Floats,
    rng: np.random.Generator,
    chosen: Integers,
) -> bool:
    """Draw the block's root partition, then each member's parents, into ``chosen``.

    Returns False in the very rare case that rounding led to a partition that has no graph.
    """
    terms, unions = np.empty(len(totals)), np.empty(len(totals), np.int64)
    placed, before = np.int64(0), np.int64(-1)
    while placed < len(totals) - 1:
        count, _ = _root_terms(sums, totals, placed, terms, unions)
        # Summing over supersets turns "at least these roots" into "exactly these", up to sign.
        # A root of the rest must also have a parent in the last layer, or it would lie in it.
        step = 1
        for member in range(len(block)):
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
        for member in range(len(block)):
            if (unions[layer] ^ placed) >> member & 1:
                candidates = tables.candidates[block[member]]
                inside = _open_candidates(candidates, above, placed)
                earlier = _open_candidates(candidates, above, before) if before >= 0 else -1
                chosen[member] = _draw_parent_set(tables, block[member], inside, earlier, rng)
                if chosen[member] < 0:
                    return False
        before, placed = placed, unions[layer]
    return True

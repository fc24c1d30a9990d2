"""Compiled moves of the Markov chain. Each leaves the posterior over graphs unchanged.

A graph is held as lists: ``parents[j, :counts[j]]`` are the parents of node ``j``.
"""

import math

import numpy as np
from numba import njit

from pm_gaussdep.structure.core.families import (
    Floats,
    Integers,
    Scores,
    fill_stack,
    log_evidence,
    new_stack,
    push_parent,
)
from pm_gaussdep.structure.core.partitions import (
    Tables,
    block_sums,
    choose,
    draw_block,
    fill_totals,
)


@njit(cache=True)
def _members_above(parents: Integers, counts: Integers, block: Integers) -> Integers:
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


@njit(cache=True, inline="always")
def _position(items: Integers, size: int, item: int) -> int:
    """Find ``item`` in ``items[:size]``; -1 if it is absent."""
    found = -1
    for k in range(size):
        if items[k] == item:
            found = k
    return found


@njit(cache=True, inline="always")
def _move_last(items: Integers, size: int, position: int) -> None:
    items[position], items[size - 1] = items[size - 1], items[position]


@njit(cache=True, inline="always")
def _logistic(log_odds: float) -> float:
    return 1.0 / (1.0 + math.exp(-log_odds)) if log_odds > -700.0 else 0.0


@njit(cache=True)
def _gains(
    scores: Scores,
    heat: float,
    child: int,
    family: Integers,
    size: int,
    stack: Floats,
    options: Integers,
    gains: Floats,
) -> None:
    """Return the change in log weight from adding each of ``options`` to ``family[:size]``."""
    gram, paired, freedom = scores.gram[child], scores.paired, scores.freedom[child]
    fill_stack(gram, paired, child, family, size, stack)
    now = log_evidence(stack, paired, size, freedom, scores.constant[child, size])
    constant = scores.constant[child, size + 1]
    for k in range(len(options)):
        family[size] = options[k]
        push_parent(gram, paired, child, family, size, stack)
        gain = log_evidence(stack, paired, size + 1, freedom, constant) - now
        gains[k] = heat * gain + scores.log_odds[options[k], child]


@njit(cache=True)
def update_edges(
    scores: Scores,
    heat: float,
    parents: Integers,
    counts: Integers,
    rng: np.random.Generator,
    chances: Floats,
) -> None:
    """Redraw every edge given all the others, and let each node exchange one parent.

    Each edge's conditional probability is added to ``chances``. Their mean estimates the edge
    probability with less noise than counting does.
    """
    n_nodes = len(counts)
    stack, nodes = new_stack(n_nodes << scores.paired), np.arange(n_nodes)
    free, outside = np.empty(n_nodes, np.int64), np.empty(n_nodes, np.int64)
    gains, gain = np.empty(n_nodes), np.empty(1)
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
                _gains(scores, heat, child, family, size, stack, free[k : k + 1], gain)
                chance = _logistic(gain[0])
            else:
                if stale:
                    n_outside = 0
                    for node in free[k:n_free]:
                        if _position(family, size, node) < 0:
                            outside[n_outside] = node
                            n_outside += 1
                    _gains(scores, heat, child, family, size, stack, outside[:n_outside], gains)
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
        n_outside, best = 0, -np.inf
        for node in free[:n_free]:
            if _position(family, size - 1, node) < 0:
                outside[n_outside] = node
                n_outside += 1
        _gains(scores, heat, child, family, size - 1, stack, outside[:n_outside], gains)
        for k in range(n_outside):
            best = max(best, gains[k])
        for k in range(n_outside):
            gains[k] = math.exp(gains[k] - best)
        family[size - 1] = outside[choose(gains[:n_outside], rng)]


@njit(cache=True)
def reverse_edges(
    scores: Scores, heat: float, parents: Integers, counts: Integers, rng: np.random.Generator
) -> None:
    """Redraw the direction of every edge that can be turned on its own."""
    n_nodes = len(counts)
    stack, nodes, gains = new_stack(n_nodes << scores.paired), np.arange(n_nodes), np.empty(2)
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
            _gains(scores, heat, head, parents[head], counts[head], stack, tails, gains[:1])
            _gains(scores, heat, tail, parents[tail], counts[tail], stack, heads, gains[1:])
            turn = rng.random() < _logistic(gains[1] - gains[0])
            if turn and not _members_above(parents, counts, tails)[head]:
                tail, head = head, tail
            parents[head, counts[head]] = tail
            counts[head] += 1


@njit(cache=True)
def update_blocks(
    tables: Tables,
    affinity: Floats,
    block_size: int,
    n_blocks: int,
    parents: Integers,
    counts: Integers,
    rng: np.random.Generator,
) -> None:
    """Redraw the root partition and the parents of several blocks of related nodes.

    A node with a parent outside its candidates sits out. The move cannot change which nodes those
    are, so it is a Gibbs step for the unrestricted posterior.
    """
    n_nodes, width = tables.candidates.shape
    members, chosen = np.empty(block_size, np.int64), np.empty(block_size, np.int64)
    pull, unused = np.empty(n_nodes), np.empty(n_nodes)
    for _ in range(n_blocks):
        for node in range(n_nodes):
            pull[node], unused[node] = 1e-9, 1.0
        size = 0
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
        block = members[:size]
        above = _members_above(parents, counts, block)
        sums, totals = block_sums(tables, block, above), np.empty(1 << size)
        fill_totals(sums, totals, np.int64(0), len(totals))
        if draw_block(tables, block, above, sums, totals, rng, chosen):
            for member in range(size):
                node = block[member]
                counts[node] = 0
                for bit in range(width):
                    if chosen[member] >> bit & 1:
                        parents[node, counts[node]] = tables.candidates[node, bit]
                        counts[node] += 1

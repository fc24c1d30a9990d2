"""The closed-form score of a *family*: one node and a set of its parents.

It is the Bayesian Gaussian equivalent (BGe) score of Geiger and Heckerman (2002), which needs the
determinant and the residual of the family's cross-products. Both come from a Cholesky
factorisation that grows one parent at a time. The factor lives in a *stack*, whose row ``k``
describes the first ``k`` regressors, so that families with a common beginning share their work.
Each parent brings ``1 << paired`` adjacent regressors. A prior that has a shape is factorised
alongside, in the second half of the stack.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numba import int64

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Flags, Floats, Ints

#: Prior degrees of freedom of the variance of a node with no parent; each parent adds one.
PRIOR_FREEDOM = 3
# The last four columns of a stack; the others hold the rows of the Cholesky factor.
_SHAPE, _HALF_LOG_DETERMINANT, _PROJECTION, _RESIDUAL = -4, -3, -2, -1


class Scores(NamedTuple):
    """Everything that the posterior over graphs depends on."""

    #: ``gram[j]`` holds the centred cross-products of node ``j``'s regression, with the prior's
    #: added. The response stands in place of the node's own first regressor. If the prior
    #: has a shape, that matrix follows below, so that there are twice as many rows as columns.
    gram: Floats
    #: 1 if each parent has two regressors, its level and its activity; otherwise 0.
    paired: int
    #: Posterior degrees of freedom of each node's variance when it has no parent.
    freedom: Floats
    #: The part of the log marginal likelihood that depends only on (node, number of parents).
    constant: Floats
    #: What each edge adds to the log prior weight of a graph. The row is the parent.
    log_odds: Floats
    #: Which edges may be present, and which must be.
    allowed: Flags
    required: Flags

    def writeable(self) -> Self:
        """Copy what a worker got read-only, for which every kernel would recompile."""
        return self._replace(gram=np.require(self.gram, requirements=["W", "E"]))


class Families(NamedTuple):
    """The distinct parent sets that one node has in a collection of graphs.

    ``parents[f, :sizes[f]]`` are the members of set ``f``; graph ``g`` has set ``of_graph[g]``.
    """

    parents: Ints
    sizes: Ints
    of_graph: Ints


@compiled()
def new_stack(regressors: int) -> Floats:
    """Allocate a stack for families with up to this many regressors."""
    return np.zeros((2 * regressors + 2, regressors + 4))


@compiled(inline="always")
def push_parent(
    gram: Floats, paired: int, child: int, parents: Ints, size: int, stack: Floats
) -> None:
    """Extend a stack that holds ``parents[:size]`` by ``parents[size]``."""
    half = len(stack) // 2
    for part in range(len(gram) // gram.shape[1]):
        first, top = part * gram.shape[1], part * half
        for second in range(1 + paired):
            new, depth = (parents[size] << paired) + second, (size << paired) + second
            row = top + depth + 1
            variance, covariance = gram[first + new, new], gram[first + (child << paired), new]
            for a in range(depth):
                entry = gram[first + (parents[a >> paired] << paired) + (a & paired), new]
                for b in range(a):
                    entry -= stack[row, b] * stack[top + a + 1, b]
                entry /= stack[top + a + 1, a]
                stack[row, a] = entry
                variance -= entry * entry
                covariance -= entry * stack[top + a + 1, _PROJECTION]
            pivot = math.sqrt(variance)
            stack[row, depth] = pivot
            stack[row, _PROJECTION] = covariance / pivot
            volume = stack[row - 1, _HALF_LOG_DETERMINANT] + math.log(pivot)
            stack[row, _HALF_LOG_DETERMINANT] = volume
            stack[row, _RESIDUAL] = stack[row - 1, _RESIDUAL] - covariance * covariance / variance
        if part:
            expected = 0.5 * (PRIOR_FREEDOM + size + 1) * math.log(stack[row, _RESIDUAL])
            stack[row - half, _SHAPE] = stack[row, _HALF_LOG_DETERMINANT] + expected


@compiled()
def fill_stack(
    gram: Floats, paired: int, child: int, parents: Ints, size: int, stack: Floats
) -> None:
    """Factorise the family ``parents[:size]`` from the beginning."""
    for part in range(len(gram) // gram.shape[1]):
        top, response = part * (len(stack) // 2), part * gram.shape[1] + (child << paired)
        stack[top, _RESIDUAL] = gram[response, child << paired]
        if part:
            stack[0, _SHAPE] = 0.5 * PRIOR_FREEDOM * math.log(stack[top, _RESIDUAL])
    for k in range(size):
        push_parent(gram, paired, child, parents, k, stack)


@compiled(inline="always")
def log_evidence(stack: Floats, paired: int, size: int, freedom: float, constant: float) -> float:
    """Return the log marginal likelihood of the first ``size`` parents in the stack."""
    misfit = 0.5 * (freedom + size) * math.log(stack[size << paired, _RESIDUAL])
    constant += stack[size << paired, _SHAPE]
    return constant - stack[size << paired, _HALF_LOG_DETERMINANT] - misfit


@compiled()
def family_evidence(
    scores: Scores, child: int, families: Families, extra: Floats, freedom: float, constant: Floats
) -> Floats:
    """Score one node's families, once for each batch of further rows.

    ``extra`` has shape (batch, regressor, row); the cross-products of its rows are added to
    ``scores.gram``; ``freedom`` and ``constant`` count them in. The result is (batch, family).
    """
    gram, paired = scores.gram[child], scores.paired
    parents, sizes, _ = families
    width = (parents.shape[1] + 1) << paired
    shaped = len(gram) > gram.shape[1]
    stack, local = new_stack(width), np.empty(((1 + shaped) * width, width))
    positions, columns = np.arange(width), np.empty(width, np.int64)
    result = np.empty((len(extra), len(sizes)))
    for batch in range(len(extra)):
        for family in range(len(sizes)):
            size = sizes[family]
            for a in range((size << paired) + 1):
                node = parents[family, a >> paired] if a >> paired < size else child
                columns[a] = (node << paired) + (a & paired)
                for b in range(a + 1):
                    entry = gram[columns[a], columns[b]]
                    for row in range(extra.shape[2]):
                        entry += extra[batch, columns[a], row] * extra[batch, columns[b], row]
                    local[a, b] = local[b, a] = entry
                    if shaped:
                        entry = gram[gram.shape[1] + columns[a], columns[b]]
                        local[width + a, b] = local[width + b, a] = entry
            fill_stack(local, paired, size, positions, size, stack)
            result[batch, family] = log_evidence(stack, paired, size, freedom, constant[size])
    return result


@compiled()
def subset_evidence(scores: Scores, child: int, candidates: Ints) -> Floats:
    """Score every subset of ``candidates``; bit ``b`` of a position stands for candidate ``b``."""
    gram, paired = scores.gram[child], scores.paired
    freedom, constant = scores.freedom[child], scores.constant[child]
    stack = new_stack(len(candidates) << paired)
    parents = np.zeros(len(candidates), np.int64)
    result = np.empty(1 << len(candidates))
    size = int64(0)  # a bare 0 would compile every callee a second time
    fill_stack(gram, paired, child, parents, size, stack)
    result[0] = log_evidence(stack, paired, size, freedom, constant[size])
    for subset in range(1, len(result)):
        # Counting up clears the trailing ones and sets the next bit: pop those, push this.
        bit = 0
        while not subset >> bit & 1:
            bit += 1
        size -= bit
        parents[size] = candidates[bit]
        push_parent(gram, paired, child, parents, size, stack)
        size += 1
        result[subset] = log_evidence(stack, paired, size, freedom, constant[size])
    return result


def distinct_families(graphs: Flags) -> list[Families]:
    """Collect each node's parent sets from adjacency matrices (graph, parent, child)."""
    found = []
    for child in range(graphs.shape[2]):
        packed = np.ascontiguousarray(np.packbits(graphs[:, :, child], axis=1))
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, first, of_graph = np.unique(keys, return_index=True, return_inverse=True)
        members = graphs[first, :, child]
        sizes = members.sum(axis=1)
        parents = np.argsort(~members, axis=1, kind="stable")[:, : sizes.max()]
        found.append(Families(np.ascontiguousarray(parents), sizes, of_graph))
    return found


def node_evidence(scores: Scores, families: list[Families]) -> Floats:
    """Return the log marginal likelihood of each node in each graph, as (node, graph)."""
    nothing = np.empty((1, scores.gram.shape[2], 0))
    rows = []
    for child, own in enumerate(families):
        terms = scores.freedom[child], scores.constant[child]
        rows.append(family_evidence(scores, child, own, nothing, *terms)[0, own.of_graph])
    return np.array(rows)


def graph_scores(scores: Scores, graphs: Flags) -> Floats:
    """Return each graph's log posterior weight: log marginal likelihood plus log prior weight."""
    evidence = node_evidence(scores, distinct_families(graphs)).sum(axis=0)
    return evidence + np.einsum("gij,ij->g", graphs, scores.log_odds)

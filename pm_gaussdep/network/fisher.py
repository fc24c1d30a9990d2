"""The Fisher information of many designs at many draws, as blocks that are factorised alike.

A plain network has a small block for the weights into each node, and one for each sigma (Nuel, Rau
and Jaffrézic). At 100 nodes that is hundreds of times quicker than the one block of
`slepian_bangs`, which every other network has.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from itertools import batched, chain
from typing import NamedTuple

import numpy as np

from pm_gaussdep._shared.compiling import compiled, subroutine
from pm_gaussdep._shared.kernels import run_function
from pm_gaussdep._shared.matrices import OPTIONS
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints
from pm_gaussdep.network.conditions import Condition, Entries, pool
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.parameters import Models
from pm_gaussdep.network.slepian_bangs import SlepianBangs

#: A pivot below this share of the terms that were summed to form it is rounding error.
_SINGULAR = 1e-12
#: A dependence between parameters, in units of their standard errors, that is not rounding error.
ALIASED = 1e-6
#: This share of an intercept's information is added to it, well above rounding error.
_RIDGE = 1e-13
#: The most numbers in a stack of blocks.
_CELLS = 500_000


class Blocks(NamedTuple):
    """Equally large blocks of the information, as sums to which every condition adds.

    A block begins with any intercepts. The sums have the axes ``(design, draw, block, k, k)``, or
    broadcast to them.
    """

    total: Floats
    #: The part of the total that the covariances give. The intercepts use up a share of it, which
    #: is one over ``rows``.
    within: Floats
    rows: Floats
    #: The diagonal of the total before any intercepts were taken out, which sets its precision.
    terms: Floats
    #: Shape ``(block, parameter)``: the positions among `Graph.parameter_labels` of the rest.
    parameters: Ints

    @property
    def information(self) -> Floats:
        """The information about the intercepts and the parameters."""
        return self.total - self.within / np.maximum(self.rows, 1.0)

    def profiled(self) -> Floats:
        """Return the information about the parameters alone, with 0 for mere rounding error."""
        size = self.parameters.shape[1]
        matrices = profile(self.information, self.terms.shape[-1] - size)[0]
        kept = matrices.diagonal(0, -2, -1) > _SINGULAR * self.terms[..., -size:]
        return matrices * (kept[..., None] & kept[..., None, :])

    def factorise(self) -> tuple[Floats, Floats]:
        """Return the parameters' columns of the vectors that `_factorise` gives, and its pivots.

        Where a pivot is positive, its vector is one row of a root of the parameters' covariance.
        Where it is 0, the design cannot see a move along its vector.
        """
        shape, size = self.terms.shape, self.terms.shape[-1]
        matrices = np.ascontiguousarray(self.information.reshape(-1, size, size))
        vectors, pivots = _factorise(matrices, np.ascontiguousarray(self.terms.reshape(-1, size)))
        vectors = vectors.reshape(*shape, size)[..., -self.parameters.shape[1] :]
        return vectors, pivots.reshape(shape)

    def variances(self, gradients: Floats | None = None) -> Floats:
        """Return the Cramér-Rao variances of linear functions, or infinity for any not estimable.

        ``gradients`` has the axes ``(draw, block, parameter, function)``. Without them the
        functions are the parameters.
        """
        vectors, pivots = self.factorise()
        lengths = 1 / self.terms[..., -vectors.shape[-1] :].clip(_TINY)
        if gradients is not None:
            vectors, lengths = vectors @ gradients, np.vecmat(lengths, gradients**2)
        variances, unseen = (np.vecmat(own, vectors**2) for own in (pivots != 0, pivots == 0))
        return np.where(unseen > ALIASED**2 * lengths, np.inf, variances)


#: The terms of a parameter about which no condition says anything.
_TINY = 1e-150


@compiled(nogil=True, **OPTIONS)
def _factorise(matrices: Floats, terms: Floats) -> tuple[Floats, Floats]:
    """Return the inverse of each Cholesky factor, by Gram-Schmidt, and the squared pivots.

    A parameter that earlier ones span gets the pivot 0. Its row is then a null vector, of length 1
    in the units that ``terms`` set. LAPACK would refuse such a matrix, and is slow on small ones.
    """
    vectors, pivots = np.zeros(matrices.shape), np.zeros(terms.shape)
    for at in range(len(matrices)):
        for a in range(terms.shape[1]):
            vectors[at, a, a], pivot, length = 1.0, matrices[at, a, a], 0.0
            for b in range(a):
                if pivots[at, b]:
                    product = 0.0
                    for i in range(b + 1):
                        product += vectors[at, b, i] * matrices[at, a, i]
                    for i in range(b + 1):
                        vectors[at, a, i] -= product * vectors[at, b, i]
                    pivot -= product**2
            for i in range(a + 1):
                length += vectors[at, a, i] ** 2 * (terms[at, i] + _TINY)
            pivots[at, a] = 0.0 if pivot <= _SINGULAR * length else pivot
            scale = 1 / np.sqrt(pivots[at, a] or length)
            for i in range(a + 1):
                vectors[at, a, i] *= scale
    return vectors, pivots


def profile(matrices: Floats, count: int) -> tuple[Floats, Floats]:
    """Profile the first ``count`` parameters out of informations of shape ``(..., k, k)``.

    Return the Schur complements, and the slopes ``(..., count, k - count)`` of the others on those.
    A ridge stands in for a generalised inverse, and its first-order effect is taken back.
    """
    own, cross = matrices[..., :count, :count], matrices[..., :count, count:]
    diagonal = own.diagonal(0, -2, -1)[..., None]
    ridge = np.where(diagonal > 0, _RIDGE * diagonal, 1.0)
    slopes = np.linalg.solve(own + ridge * np.eye(count), cross)
    return matrices[..., count:, count:] - slopes.mT @ (cross + ridge * slopes), slopes


class Designs:
    """A base design and then candidates to add to it, ready to evaluate at any parameters.

    The ``wanted`` parameters come last in their blocks, and a block with none is left out.
    """

    def __init__(
        self, graph: Graph, designs: Sequence[Sequence[Condition]], wanted: Flags | None = None
    ) -> None:
        self._graph, self.count, self._children = graph, len(designs) - 1, graph.parameter_children
        #: Each design's conditions by batch. The one called None is open: all designs share it.
        self._batches = [_by_batch(graph, design) for design in designs]
        wanted = np.ones(len(self._children), dtype=bool) if wanted is None else wanted
        self.dense = not graph.is_plain or any(c.missing or c.depth for c in chain(*designs))
        origin = Entries.of(graph, [pool(graph, [next(chain(*designs), Condition.observe(1))])])
        self.form = SlepianBangs(graph, wanted, origin) if self.dense else _Plain(graph, wanted)

    @cached_property
    def free_rows(self) -> Floats:
        """For each design and parameter, the number of rows in which its node is not set."""
        entries = Entries.of(self._graph, [[*chain(*own.values())] for own in self._batches])
        return entries.free_rows(self.count + 1)[:, self._children]

    def sums(
        self, draws: Models, chosen: slice = slice(None), closed: bool = False
    ) -> list[Blocks]:
        """Return the sums of some designs, each alone. If ``closed``, open rows will be a batch."""
        designs = self._batches[chosen]
        found = self._sums(draws, [design.get(None, []) for design in designs], closed)
        rest = [(at, v) for at, own in enumerate(designs) for k, v in own.items() if k is not None]
        for some in batched(rest, max(_CELLS // (len(draws.sigma) * self.form.cells), 1)):
            owners, batches = zip(*some, strict=True)
            for blocks, own in zip(found, self._sums(draws, batches, True), strict=True):
                size = blocks.parameters.shape[1]
                for at, matrices, terms in zip(owners, own.profiled(), own.terms, strict=True):
                    blocks.total[at, ..., -size:, -size:] += matrices
                    blocks.terms[at, ..., -size:] += terms[..., -size:]
        return found

    def _sums(
        self, draws: Models, batches: Sequence[list[Condition]], closed: bool
    ) -> list[Blocks]:
        found = self.form.sums(draws, Entries.of(self._graph, batches), len(batches), closed)
        return [
            Blocks(total, within, rows, total.diagonal(0, -2, -1).copy(), parameters)
            for (total, within, rows), parameters in zip(found, self.form.parameters, strict=True)
        ]

    def apply(
        self, function: Callable[[list[Blocks], slice], Floats], draws: Models, *shape: int
    ) -> Array:
        """Return numbers or a tensor ``(draw, candidate, *shape)``, a few designs at a time.

        ``function`` takes the sums of the base design plus some candidates, and the draws that they
        are for. It gives an array ``(candidate, draw, *shape)``.
        """
        return run_function(partial(self._apply, function, shape), (self.count, *shape), *draws)

    def _apply(
        self, function: Callable[..., Floats], shape: Sequence[int], *arrays: Floats
    ) -> Floats:
        draws, result = Models(*arrays), np.empty((self.count, len(arrays[0]), *shape))
        room = max(_CELLS // self.form.cells, 1)
        step = max(room // self.count, 1)
        for some in (slice(first, first + step) for first in range(0, len(draws.sigma), step)):
            base = self.sums(own := draws.take(some), slice(1))
            for start in range(0, self.count, room):
                found = self.sums(own, chosen := slice(1 + start, 1 + start + room))
                for blocks, done in zip(found, base, strict=True):
                    for part, more in zip(blocks[:4], done[:4], strict=True):
                        part += more
                if self.dense:  # a node's intercept uses up a lone row, as plain sums know
                    self._drop(found[0], self.free_rows[0] + self.free_rows[chosen] <= 1)
                result[start : start + room, some] = function(found, some)
        return result.swapaxes(0, 1)

    @staticmethod
    def _drop(blocks: Blocks, lost: Flags) -> None:
        """Clear the information about the ``lost`` parameters of each design, but keep NaN."""
        design, place = np.nonzero(lost[:, blocks.parameters[0]])
        blocks.total[design, :, :, place - lost.shape[1]] *= 0
        blocks.total[design, ..., place - lost.shape[1]] *= 0

    def variances(self, draws: Models) -> Array:
        """Return the first candidate's Cramér-Rao variances, shaped ``(draw, parameter)``."""
        return self.apply(self._variances, draws, len(self._children))[:, 0]

    def _variances(self, found: list[Blocks], _: slice) -> Floats:
        result = np.empty((*found[0].terms.shape[:2], len(self._children)))
        for blocks in found:
            result[..., blocks.parameters] = blocks.variances()
        return result

    def matrices(self, draws: Models) -> Array:
        """Return the first candidate's information, shaped ``(draw, parameter, parameter)``."""
        return self.apply(self._matrices, draws, *[len(self._children)] * 2)[:, 0]

    def _matrices(self, found: list[Blocks], _: slice) -> Floats:
        result = np.zeros((*found[0].terms.shape[:2], *[len(self._children)] * 2))
        for blocks in found:
            at = blocks.parameters
            result[..., at[:, :, None], at[:, None, :]] = blocks.profiled()
        return result


def _by_batch(graph: Graph, design: Sequence[Condition]) -> dict[Hashable, Array]:
    batches = dict[Hashable, list[Condition]]()
    for condition in design:
        label = object() if graph.per_condition and condition.batch is None else condition.batch
        batches.setdefault(label, []).append(condition)
    return {label: pool(graph, members) for label, members in batches.items()}


class _Plain:
    """A block for each node's intercept and weights, grouped by size, and one for each sigma."""

    def __init__(self, graph: Graph, wanted: Flags) -> None:
        size, (weights, sigmas) = len(graph.nodes), np.split(wanted, [len(graph.edges)])
        child, parent = np.r_[:size, graph.children], np.r_[np.full(size, size), graph.parents]
        self._edges = np.lexsort((np.r_[np.zeros(size), weights], child))
        first = np.searchsorted(child[self._edges], np.arange(size + 1))
        widths = np.diff(first) * np.isin(range(size), graph.children[weights])
        self._starts = np.full(size, -1)
        self._groups = [np.flatnonzero(widths == own) for own in np.unique(widths[widths > 0])]
        self.parameters, self._end = list[Ints](), 0
        for nodes, width in ((nodes, widths[nodes[0]]) for nodes in self._groups):
            self.parameters.append(self._edges[first[nodes, None] + np.arange(1, width)] - size)
            self._starts[nodes] = self._end + np.arange(len(nodes)) * width**2
            self._end += len(nodes) * width**2
        self._sigmas = np.flatnonzero(sigmas)
        self.parameters += [len(weights) + self._sigmas[:, None]] if sigmas.any() else []
        self._layout = graph.order, first, parent[self._edges].astype(np.uint32), self._starts
        self.cells, self.cost = 2 * (self._end + size), size

    def sums(self, draws: Models, entries: Entries, count: int, closed: bool) -> list[list[Floats]]:
        """Return the first three fields of `Blocks`, for each of ``count`` owners."""
        flat, found = np.zeros((2, count, len(draws.sigma), self._end)), []
        draws = draws.take(np.s_[:, 0])
        weights = np.hstack(draws[:2]).take(self._edges, 1)
        _add_moments(flat, *entries[:4], weights, draws.sigma.copy(), *self._layout)
        rows = entries.free_rows(count)[:, None, :, None, None]
        for nodes, parameters in zip(self._groups, self.parameters, strict=False):
            width, start = parameters.shape[1] + 1, self._starts[nodes[0]]
            part = flat[..., start : start + len(nodes) * width**2]
            found.append([*part.reshape(*flat.shape[:3], -1, width, width), rows[:, :, nodes]])
        if len(nodes := self._sigmas):  # 2N - 3 is twice the rows, less one and a half of them
            total = 2 * rows[:, :, nodes] / draws.sigma[:, nodes, None, None] ** 2
            found.append([total, total.copy(), rows[:, :, nodes] / 1.5])
        return found


@compiled(error_model="numpy", nogil=True)
def _add_moments(
    sums: Floats,
    owner: Ints,
    rows: Floats,
    free: Flags,
    levels: Floats,
    every_weight: Floats,
    sigma: Floats,
    order: Ints,
    first: Ints,
    parent: Ints,
    starts: Ints,
) -> None:
    """Add the moments of 1 and of each free node's parents, over its variance, to the sums.

    The edges into node j are ``first[j]:first[j + 1]``, and its block begins at ``starts[j]``. Its
    first edge stands for its intercept, and comes from the last variable, which is constant. A
    covariance is found afresh only if it may have ``moved`` since the entry before.
    """
    size, width = len(order), levels.shape[1]
    cov, points = np.zeros((size + 1, size + 1)), np.zeros((width, size + 1))
    centre, moved = np.ones(size + 1), np.zeros(size + 1, np.bool_)
    points[0, size] = 1.0
    for draw in range(len(sigma)):
        weights, variances = every_weight[draw], sigma[draw] ** 2
        for j in order:  # means are measured from those with no intervention, to keep precision
            centre[j] = 0.0
            for edge in range(first[j], first[j + 1]):
                centre[j] += weights[edge] * centre[parent[edge]]
        for entry in range(len(owner)):
            total, within = sums[0, owner[entry], draw], sums[1, owner[entry], draw]
            for j in order:
                moved[j] = entry == 0 or free[entry, j] != free[entry - 1, j]
                start, end = first[j], first[j + 1] if free[entry, j] else first[j]
                for p in range(width):
                    point = 0.0 if free[entry, j] else levels[entry, p, j] - centre[j] * (p == 0)
                    for edge in range(start + 1, end):
                        point += weights[edge] * points[p, parent[edge]]
                        moved[j] |= moved[parent[edge]]
                    points[p, j] = point
                if moved[j]:
                    _move(cov, j, weights, parent, start + 1, end, variances[j] * free[entry, j])
                at, share = starts[j], rows[entry] / variances[j]
                for a in range(start, end if at >= 0 else 0):
                    for b in range(start, end):
                        second = spread = cov[parent[a], parent[b]]
                        for p in range(width):
                            second += points[p, parent[a]] * points[p, parent[b]]
                        total[at] += share * second
                        within[at] += share * spread
                        at += 1


@subroutine
def _move(
    cov: Floats, j: int, weights: Floats, parent: Ints, start: int, end: int, own: float
) -> None:
    """Write node j's covariances from those of its parents, and its ``own`` variance."""
    row = np.zeros(len(cov))
    for edge in range(start, end):
        for i in range(len(cov)):
            row[i] += weights[edge] * cov[parent[edge], i]
    row[j] = own
    for edge in range(start, end):
        row[j] += weights[edge] * row[parent[edge]]
    for i in range(len(cov)):
        cov[i, j] = cov[j, i] = row[i]

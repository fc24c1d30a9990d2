"""The Fisher information of any network: the Slepian-Bangs sum over a design's conditions.

The parameters are the intercepts, the weights and then the sigmas. Each acts on one node, its
child, through one source: a variable for a weight, the node's own noise for a sigma, and the
constant 1 for an intercept. Sources are numbered in that order. Unlike the information of a plain
network, this has no blocks to exploit.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dpstrf, dtrtrs

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.kernels import run_kernel
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints
from pm_gaussdep.network.conditions import Condition, fixed_nodes
from pm_gaussdep.network.fisher import ALIASED, kernel, pack_conditions
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.parameters import Parameters

#: A pivot below this share of the terms that were summed to form it is rounding error.
_SINGULAR = 1e-11
#: A node's own intercept uses up this many rows, give or take rounding.
_ONE_ROW = 1 + 1e-9
#: The most numbers in a stack of information matrices.
_CELLS = 500_000


class Models(NamedTuple):
    """One row of parameters for each draw."""

    intercepts: Floats
    weights: Floats
    sigma: Floats
    noise: Floats


class DenseArrays(NamedTuple):
    """A graph and its designs. The last seven fields are those of `fisher.DesignArrays`."""

    #: The numbers of nodes, of nodes and inputs, and of all variables.
    sizes: Ints
    #: Each parameter's source and child, and each variable's place in a causal order.
    source: Ints
    child: Ints
    rank: Ints
    #: Shape (condition, node): whether it is free, whether it is also seen, and the number of the
    #: loop that it is in, counting from 1, or 0.
    free: Ints
    seen: Ints
    loop: Ints
    targets: Ints
    target_node: Ints
    levels: Floats
    entries: Ints
    entry_condition: Ints
    amounts: Floats
    per_condition: Ints


class Information(NamedTuple):
    """One design's information, for parameters in the ``units`` that make its diagonal about 1.

    The parameters of a node that is free in one row or none have the unit 0.
    """

    matrix: Floats
    units: Floats

    def whiten(self, gradients: Floats) -> tuple[Floats, Flags]:
        """Return Z, where Z'Z is the covariance of linear functions, and which are not estimable.

        ``gradients`` has shape ``(parameter, function)``. The generalised inverse comes from
        LAPACK's Cholesky factorisation with pivoting, which stops at the matrix's rank.
        """
        factor, order, rank, _ = dpstrf(self.matrix, tol=_SINGULAR, lower=True)
        rank *= self.matrix.diagonal().max() > _SINGULAR  # LAPACK takes any positive first pivot
        scaled = (gradients * self.units[:, None])[order - 1]
        whitened = (
            dtrtrs(factor[:rank, :rank], scaled[:rank], lower=True)[0] if rank else scaled[:0]
        )
        if rank == len(order):
            return whitened, np.zeros(gradients.shape[1], dtype=bool)
        left = np.abs(scaled[rank:] - factor[rank:, :rank] @ whitened).max(axis=0)
        lost = (left > ALIASED * np.abs(scaled).max(axis=0)) | gradients[self.units == 0].any(
            axis=0
        )
        return whitened, lost

    def variances(self) -> Floats:
        """Return each parameter's Cramér-Rao variance, or infinity if it is not estimable."""
        whitened, lost = self.whiten(np.eye(len(self.units)))
        return np.where(lost, np.inf, (whitened**2).sum(axis=0))

    def profiled(self, kept: Ints, nuisance: Ints) -> "Information":
        """Return the information about the ``kept`` parameters alone: a Schur complement."""
        rows = self.matrix[nuisance]
        others = Information(rows[:, nuisance], np.ones(len(nuisance)))
        explained = others.whiten(rows[:, kept])[0]
        return Information(self.matrix[kept][:, kept] - explained.T @ explained, self.units[kept])

    def log_det(self) -> float:
        """Return the log determinant in the parameters' own units, or -inf if it is singular."""
        factor, _, rank, _ = dpstrf(self.matrix, tol=_SINGULAR, lower=True)
        if rank < len(factor) or factor[0, 0] ** 2 <= _SINGULAR:
            return -np.inf
        return 2 * np.log(factor.diagonal() / self.units).sum()


class DenseDesigns(NamedTuple):
    """A base design and candidates to add to it, ready to evaluate at any parameters."""

    arrays: DenseArrays

    @classmethod
    def build(
        cls,
        graph: Graph,
        designs: Sequence[Sequence[Condition]],
        intercepts: str = "shared",
        seen: Flags | None = None,
    ) -> Self:
        """Pack ``designs``, the first being the base. ``seen`` has a row for each condition."""
        if graph.links:
            raise ModelError(
                "Designs cannot be scored for a network with links. Put a hidden cause of the two "
                "nodes in the place of each link, which leaves the weights' errors as they are."
            )
        size, variables = len(graph.nodes), len(graph.variables)
        Limit.PARAMETERS.check(2 * size + len(graph.edges), "Model a part of the network.")
        conditions, packed = pack_conditions(designs, intercepts, pool=seen is None)
        free = ~np.array(list(fixed_nodes(conditions, size)), dtype=bool).reshape(-1, size)
        states, state = np.unique(free, axis=0, return_inverse=True)
        loop, nodes = np.zeros(states.shape, dtype=np.int64), np.arange(size)
        for row, own in zip(loop, states, strict=True):
            for number, members in enumerate(graph.loops(~own), 1):
                row[members] = number
        arrays = DenseArrays(
            sizes=np.array([size, len(graph.columns), variables]),
            source=np.concatenate([0 * nodes + variables + size, graph.parents, variables + nodes]),
            child=np.concatenate([nodes, graph.children, nodes]),
            rank=graph.variable_rank,
            free=free.astype(np.int64),
            seen=(free if seen is None else free & seen).astype(np.int64),
            loop=loop[state],
            **packed,
        )
        return cls(arrays)

    @property
    def cost(self) -> int:
        """The work of one score, in units of one node's in a plain network."""
        return len(self.arrays.source) * (1 + len(self.arrays.source) ** 2 // 1000)

    def matrices(self, draws: Parameters, noise: Array | None) -> Array:
        """Return the base design's information about the weights and sigmas, for each draw."""
        size = len(self.arrays.source) - int(self.arrays.sizes[0])
        values = run_kernel(_matrices, size**2, *with_noise(draws, noise), *self.arrays)
        return values.reshape((-1, size, size))

    def variances(self, draws: Parameters, noise: Array | None) -> Array:
        """Return the base design's Cramér-Rao variances of the weights and sigmas, by draw."""
        size = len(self.arrays.source) - int(self.arrays.sizes[0])
        return run_kernel(_variances, size, *with_noise(draws, noise), *self.arrays)


def with_noise(draws: Parameters, noise: Array | None) -> Models:
    """Return rows of parameters as the kernels take them."""
    return Models(*draws, 0.0 * draws.sigma if noise is None else noise)


def information_matrix(
    graph: Graph,
    model: Parameters,
    noise: Floats | None,
    conditions: Sequence[Condition],
    seen: Flags | None = None,
    intercepts: str = "shared",
) -> Floats:
    """Return one model's information about its intercepts, weights and sigmas.

    ``seen`` marks, for each condition, the nodes that are not missing.
    """
    arrays = DenseDesigns.build(graph, [conditions], intercepts, seen).arrays
    models = with_noise(model.as_rows(), None if noise is None else noise[None])
    return _sum_designs(models, arrays, range(1), np.zeros((1, arrays.sizes[2])))[0][0, 0]


def variances(information: Floats) -> Floats:
    """Return the diagonal of the inverse, with infinity for a parameter that is not estimable."""
    diagonal = np.diag(information)
    units = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    return Information(information * np.outer(units, units), units).variances()


def _matrices(arrays: tuple[Array, ...]) -> Floats:
    models, designs = Models(*arrays[:4]), DenseArrays(*arrays[4:])
    intercepts, kept = np.split(np.arange(len(designs.source)), [designs.sizes[0]])
    result = np.full((len(models.sigma), len(kept) ** 2), np.nan)
    for draw, _, information in informations(models, designs, candidates=False):
        matrix, units = information.profiled(kept, intercepts)
        scale = 1 / np.where(units > 0, units, np.inf)
        result[draw] = (matrix * np.outer(scale, scale)).ravel()
    return result


def _variances(arrays: tuple[Array, ...]) -> Floats:
    models, designs = Models(*arrays[:4]), DenseArrays(*arrays[4:])
    result = np.full((len(models.sigma), len(designs.source) - designs.sizes[0]), np.nan)
    for draw, _, information in informations(models, designs, candidates=False):
        result[draw] = information.variances()[designs.sizes[0] :]
    return result


def informations(
    models: Models, designs: DenseArrays, candidates: bool = True
) -> Iterator[tuple[int, int, Information]]:
    """Yield each draw and candidate that have an equilibrium, with their information.

    That is of the base design plus the candidate or, without ``candidates``, of the base alone.
    The variables are centred at their means in the first condition, which keeps precision and
    changes only what the intercepts mean.
    """
    count, width = (len(designs.entries) - 2) if candidates else 1, len(designs.source)
    room = max(_CELLS // width**2, 1)
    step = max(room // max(count, 1), 1)
    for first in range(0, len(models.sigma), step):
        some = Models(*(part[first : first + step] for part in models))
        leading = np.arange(min(len(designs.free), 1))
        means = _moments(some, designs, leading, _effects(some, designs, leading))[0]
        centre = np.nan_to_num(means).sum(axis=1)
        base = _sum_designs(some, designs, range(1), centre)
        for start in range(0, count, room):
            own = range(1 + start, 1 + min(start + room, count))
            added: Array = _sum_designs(some, designs, own, centre) if candidates else (0, 0, 0)
            matrices, terms, rows = (ours + more for ours, more in zip(base, added, strict=True))
            usable = (terms > 0) & (rows[:, designs.child] > _ONE_ROW)
            units = np.where(usable, terms, np.inf) ** -0.5
            matrices *= units[..., None] * units[..., None, :]
            for draw, at in np.argwhere(~np.isnan(terms).any(axis=-1)):
                yield first + draw, start + at, Information(matrices[draw, at], units[draw, at])


def _sum_designs(
    models: Models, designs: DenseArrays, chosen: range, centre: Floats
) -> tuple[Floats, Floats, Floats]:
    """Sum the conditions of some designs.

    Return the information ``(draw, design, parameter, parameter)``, the absolute terms of its
    diagonal, which are NaN with no equilibrium, and the free rows ``(design, node)``.
    """
    ends = designs.entries[chosen.start : chosen.stop + 1]
    owners, nodes = np.repeat(np.arange(len(chosen)), np.diff(ends)), designs.sizes[0]
    conditions = designs.entry_condition[ends[0] : ends[-1]]
    amounts, draws = designs.amounts[ends[0] : ends[-1]], len(models.sigma)
    terms, rows = (
        np.zeros((draws, len(chosen), len(designs.source))),
        np.zeros((len(chosen), nodes)),
    )
    matrices, scale = np.zeros((*terms.shape, terms.shape[-1])), np.ones(terms[:, 0].shape)
    scale[:, -nodes:] = models.sigma
    np.add.at(rows, owners, amounts[:, :1] * designs.free[conditions])
    step = max(_CELLS // (draws * (designs.sizes[2] + nodes) ** 2), 1)
    for some in (slice(at, at + step) for at in range(0, len(conditions), step)):
        distinct, which = np.unique(conditions[some], return_inverse=True)
        tables = _tables(models, designs, distinct, centre)
        roles = designs.source, designs.sizes[2] + designs.child
        _add_entries(matrices, terms, owners[some], which, amounts[some], *tables, *roles, scale)
    return matrices, terms, rows


@kernel
def _add_entries(
    matrices: Floats,
    terms: Floats,
    owners: Ints,
    which: Ints,
    amounts: Floats,
    second: Floats,
    products: Floats,
    source: Ints,
    child: Ints,
    scale: Floats,
) -> None:
    """Add each entry's Slepian-Bangs terms, of its mean and of its covariance, to its design."""
    for draw in range(len(matrices)):
        for entry in range(len(owners)):
            means, table = second[draw, which[entry]], products[draw, which[entry]]
            matrix, rows = matrices[draw, owners[entry]], amounts[entry, 0]
            freedom, term = rows - amounts[entry, 1], 0.0
            for a in range(len(source)):
                by_mean, by_source, by_child = means[source[a]], table[source[a]], table[child[a]]
                for b in range(a + 1):
                    s, j = source[b], child[b]
                    spread = by_source[s] * by_child[j] + by_source[j] * by_child[s]
                    term = rows * by_mean[s] * by_child[j] + freedom * spread
                    term *= scale[draw, a] * scale[draw, b]
                    matrix[a, b] = matrix[b, a] = matrix[a, b] + term
                terms[draw, owners[entry], a] += abs(term)


def _tables(
    models: Models, designs: DenseArrays, conditions: Ints, centre: Floats
) -> tuple[Floats, Floats]:
    """Return the sources' second moments and `_products`, each ``(draw, condition, source, ...)``.

    The moments are NaN where there is no equilibrium.
    """
    nodes, _, size = designs.sizes
    effects = _effects(models, designs, conditions)
    unstable = np.isnan(effects[..., 0, 0])
    effects[unstable] = np.eye(size)
    mean, spread = _moments(models, designs, conditions, effects)
    second = np.zeros((*unstable.shape, size + nodes + 1, size + nodes + 1))
    second[..., :size, :size] = spread
    if not designs.per_condition[0]:  # an intercept for this condition would absorb its mean
        sources = np.zeros(second.shape[:-1])
        sources[..., :size], sources[..., -1] = mean - centre[:, None], 1.0
        second += sources[..., None] * sources[..., None, :]
    second[unstable] = np.nan
    return second, _products(models, designs, conditions, effects)


def _effects(models: Models, designs: DenseArrays, conditions: Ints) -> Floats:
    """Return ``(I - W)⁻¹`` over the variables for each draw and condition, or NaN if unstable."""
    nodes, _, size = designs.sizes
    parents, children = designs.source[nodes:-nodes], designs.child[nodes:-nodes]
    system = np.tile(np.eye(size), (len(models.sigma), len(conditions), 1, 1))
    free, loops = designs.free[conditions], designs.loop[conditions]
    system[..., parents, children] = -models.weights[:, None] * free[:, children]
    stable = np.ones(system.shape[:2], dtype=bool)
    for number in range(1, loops.max(initial=0) + 1):
        inside = (loops == number)[:, None] & (loops == number)[..., None]
        stable &= (
            np.linalg.slogdet(np.where(inside, system[..., :nodes, :nodes], np.eye(nodes)))[0] > 0
        )
    system[~stable] = np.eye(size)
    order = np.argsort(designs.rank)  # in a causal order, zeros stay exact
    effects = np.linalg.inv(system.take(order, axis=-2).take(order, axis=-1))
    effects = effects.take(designs.rank, axis=-2).take(designs.rank, axis=-1)
    effects[~stable] = np.nan
    return effects


def _moments(
    models: Models, designs: DenseArrays, conditions: Ints, effects: Floats
) -> tuple[Floats, Floats]:
    """Return each variable's expected value, and its covariance over a condition's set levels."""
    nodes, slots = designs.sizes[0], np.arange(designs.levels.shape[1] - 1)
    starts = designs.targets[conditions][:, None]
    used = starts + slots < designs.targets[conditions + 1][:, None]
    own = np.where(used, starts + slots, 0)
    levels = designs.levels[own] * used[..., None]
    reach = effects[:, np.arange(len(conditions))[:, None], designs.target_node[own]]
    pushes = models.intercepts[:, None] * designs.free[conditions]
    mean = np.vecmat(pushes, effects[..., :nodes, :]) + np.vecmat(levels[..., 0], reach)
    return mean, reach.mT @ levels[..., 1:] @ reach


def _products(models: Models, designs: DenseArrays, conditions: Ints, effects: Floats) -> Floats:
    """Return Z' Σ⁻¹ Z, where Σ is the covariance of the readings that a condition shows.

    Z has a column for each source: a variable's covariance with the readings, or a node's effects.
    """
    nodes, columns, size = designs.sizes
    free, seen = designs.free[conditions], designs.seen[conditions]
    scale = np.zeros(effects.shape[:-1])
    scale[..., :nodes], scale[..., columns:] = models.sigma[:, None] * free, 1.0
    loadings = effects * scale[..., None]
    shown = loadings[..., :nodes] * seen[:, None]
    own = np.where(seen, models.noise[:, None], 1.0)[..., None] * np.eye(nodes)
    factor = np.linalg.qr(np.concatenate([shown, own], axis=-2), mode="r")  # Σ = R'R
    table = np.zeros((*effects.shape[:2], nodes, size + nodes + 1))
    table[..., :size] = shown.mT @ loadings
    table[..., size:-1] = (effects[..., :nodes, :nodes] * free[..., None] * seen[:, None]).mT
    whitened = np.linalg.inv(factor).mT @ table
    return whitened.mT @ whitened

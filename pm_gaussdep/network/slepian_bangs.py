"""The Fisher information of any network: the Slepian-Bangs sum over a design's conditions.

A group's parameters are its intercepts, weights, sigmas and then correlations. Each acts on one
node, its child, through one source: a variable for a weight, the noise of the link's other end for
a correlation, the node's own noise for a sigma, and the constant 1 for an intercept. Sources are
numbered in that order; without links the two kinds of noise are the same. Unlike the information
of a plain network, this has no blocks to exploit.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dpstrf, dtrtrs

from pm_gaussdep._shared.kernels import run_kernel
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints
from pm_gaussdep.network.conditions import Condition, fixed_nodes, reading_rows
from pm_gaussdep.network.fisher import ALIASED, Blocks, kernel, pack_conditions
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.lagged import past_moments
from pm_gaussdep.network.moments import correlation_matrix
from pm_gaussdep.network.parameters import Models

#: A pivot below this share of the terms that were summed to form it is rounding error.
_SINGULAR = 1e-11
#: This share of a nuisance parameter's information is added to it, well above rounding error.
_RIDGE = 1e-13
#: A node's own intercept uses up this many rows, give or take rounding.
_ONE_ROW = 1 + 1e-9
#: Log rates are held within this, so that their powers stay finite.
_LARGEST_LOG = 100.0
#: The most numbers in a stack of information matrices.
_CELLS = 500_000


class DenseArrays(NamedTuple):
    """A graph and its designs. The last seven fields are those of `fisher.DesignArrays`."""

    #: The numbers of nodes, of nodes and inputs, of all variables, and of edges.
    sizes: Ints
    #: The source and child of each of a group's parameters, and each variable's causal rank.
    source: Ints
    child: Ints
    rank: Ints
    #: `Graph.past_table`.
    past: Ints
    #: Shape (group, parameter): positions in the information, where all intercepts come first.
    slots: Ints
    #: Each condition's group, and of shape (condition, node) its depths, or 0 where not counted.
    group: Ints
    depth: Floats
    #: Shape (condition, node): whether it is free, whether it is also seen, and the number of the
    #: loop that it is in, counting from 1, or 0.
    free: Ints
    seen: Ints
    loop: Ints
    targets: Ints
    target_node: Ints
    levels: Floats
    entries: Ints
    rows: Floats
    batch: Ints
    share: Floats

    @property
    def intercepts(self) -> int:
        """The number of intercepts in the information."""
        return int(self.sizes[0]) * len(self.slots)

    @property
    def width(self) -> int:
        """The number of all parameters in the information."""
        return int(self.slots.max()) + 1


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
        size, variables, links = len(graph.nodes), len(graph.variables), graph.link_table
        lead = np.arange(size * len(graph.slots)).reshape(-1, size)
        slots = np.hstack([lead, lead.size + graph.slots])
        Limit.PARAMETERS.check(slots.max() + 1, "Model a part of the network.")
        conditions, packed = pack_conditions(
            designs, intercepts, pool=seen is None and not graph.lags
        )
        free = ~np.array(list(fixed_nodes(conditions, size)), dtype=bool).reshape(-1, size)
        missing, depth = reading_rows(conditions, size)
        seen = free & ~missing & (True if seen is None else seen)
        states, state = np.unique(free, axis=0, return_inverse=True)
        loop, nodes = np.zeros(states.shape, dtype=np.int64), np.arange(size)
        for row, own in zip(loop, states, strict=True):
            for number, members in enumerate(graph.loops(~own), 1):
                row[members] = number
        noises = variables + nodes + size * bool(graph.links)
        constant = np.full(size, noises[-1] + 1)
        arrays = DenseArrays(
            sizes=np.array([size, len(graph.columns), variables, len(graph.edges)]),
            source=np.concatenate([constant, graph.parents, noises, variables + links[0]]),
            child=np.concatenate([nodes, graph.children, nodes, links[1]]),
            rank=graph.variable_rank,
            past=graph.past_table,
            slots=slots,
            group=np.array([condition.group for condition in conditions], dtype=np.int64),
            depth=depth,
            free=free.astype(np.int64),
            seen=seen.astype(np.int64),
            loop=loop[state],
            **packed,
        )
        return cls(arrays)

    @property
    def cost(self) -> int:
        """The work of one score, in units of one node's in a plain network."""
        return self.arrays.width * (1 + self.arrays.width**2 // 1000)

    def matrices(self, models: Models) -> Array:
        """Return the base design's information about all but the intercepts, for each draw."""
        size = self.arrays.width - self.arrays.intercepts
        return run_kernel(_matrices, size**2, *models, *self.arrays).reshape((-1, size, size))

    def variances(self, models: Models) -> Array:
        """Return the base design's Cramér-Rao variances of all but the intercepts, by draw."""
        size = self.arrays.width - self.arrays.intercepts
        return run_kernel(_variances, size, *models, *self.arrays)

    @property
    def block_cells(self) -> int:
        """The numbers in the `blocks` of one design and one draw."""
        return self.arrays.width**2

    def blocks(self, models: Models, closed: bool) -> list[Blocks]:
        """Return each design's sums as one block. If ``closed``, its open rows will be a batch."""
        designs, every = self.arrays, range(len(self.arrays.entries) - 1)
        centre = _centre(models, designs)
        total = _sum_designs(models, designs, every, centre)[0].swapaxes(0, 1)[:, :, None]
        within, rows = np.zeros((2, *total.shape[:3], 1, 1))
        if closed:  # no rows, and minus one spent for each, leave the terms of the covariance
            open_rows = designs.rows * (designs.batch == 0)
            spent = designs._replace(rows=0 * open_rows, batch=0 * designs.batch, share=-open_rows)
            within = _sum_designs(models, spent, every, centre)[0].swapaxes(0, 1)[:, :, None]
            rows.T[:] = np.diff(np.append(0, open_rows.cumsum())[designs.entries])
        parameters = np.arange(designs.width - designs.intercepts)
        return [Blocks(total, within, rows, parameters[None])]


def needs_dense(graph: Graph, noisy: bool, designs: Iterable[Sequence[Condition]]) -> bool:
    """Tell whether the information has no block for each node."""
    return noisy or not graph.is_plain or any(c.missing or c.depth for own in designs for c in own)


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


def information_matrix(
    graph: Graph, model: Models, conditions: Sequence[Condition], intercepts: str = "shared"
) -> Floats:
    """Return the first draw's information about its intercepts and `Graph.parameter_labels`."""
    arrays = DenseDesigns.build(graph, [conditions], intercepts).arrays
    return _sum_designs(model, arrays, range(1), np.zeros((1, arrays.sizes[2])))[0][0, 0]


def _matrices(arrays: tuple[Array, ...]) -> Floats:
    models, designs = Models(*arrays[:5]), DenseArrays(*arrays[5:])
    result = np.full((len(models.sigma), (designs.width - designs.intercepts) ** 2), np.nan)
    for draw, _, (matrix, units) in informations(models, designs, candidates=False):
        scale = 1 / np.where(units > 0, units, np.inf)
        result[draw] = (matrix * np.outer(scale, scale)).ravel()
    return result


def _variances(arrays: tuple[Array, ...]) -> Floats:
    models, designs = Models(*arrays[:5]), DenseArrays(*arrays[5:])
    result = np.full((len(models.sigma), designs.width - designs.intercepts), np.nan)
    for draw, _, information in informations(models, designs, candidates=False):
        result[draw] = information.variances()
    return result


def informations(
    models: Models, designs: DenseArrays, kept: Flags | None = None, candidates: bool = True
) -> Iterator[tuple[int, int, Information]]:
    """Yield each draw and candidate that have an equilibrium, with their information.

    That is of the base design plus the candidate or, without ``candidates``, of the base alone.
    The intercepts are profiled out, and so are any other parameters that are not ``kept``.
    """
    count, width = (len(designs.entries) - 2) if candidates else 1, designs.width
    child = np.empty(width, dtype=np.int64)
    child[designs.slots] = designs.child
    marks = np.pad(
        np.ones(width - designs.intercepts, bool) if kept is None else kept, (designs.intercepts, 0)
    )
    order, nuisance = np.argsort(marks, kind="stable"), width - marks.sum()
    room = max(_CELLS // width**2, 1)
    step = max(room // max(count, 1), 1)
    for first in range(0, len(models.sigma), step):
        some = models.take(slice(first, first + step))
        centre = _centre(some, designs)
        base = _sum_designs(some, designs, range(1), centre)
        for start in range(0, count, room):
            own = range(1 + start, 1 + min(start + room, count))
            added: Array = _sum_designs(some, designs, own, centre) if candidates else (0, 0, 0)
            matrices, terms, rows = (ours + more for ours, more in zip(base, added, strict=True))
            usable = (terms > 0) & (rows[:, child] > _ONE_ROW)
            units = np.where(usable, terms, np.inf) ** -0.5
            matrices *= units[..., None] * units[..., None, :]
            matrices = matrices if marks[nuisance:].all() else matrices[..., order[:, None], order]
            matrices, units = profile(matrices, nuisance)[0], units[..., marks]
            for draw, at in np.argwhere(~np.isnan(terms).any(axis=-1)).tolist():
                yield first + draw, start + at, Information(matrices[draw, at], units[draw, at])


def _by_condition(models: Models, designs: DenseArrays, conditions: Ints) -> Models:
    """Return the model of each condition's group, with the axes ``(draw, condition, ...)``."""
    nodes, edges, slots = *designs.sizes[[0, 3]], designs.slots[designs.group[conditions]]
    parts = np.split(np.hstack(models[:4])[:, slots], np.cumsum([nodes, edges, nodes]), axis=-1)
    return Models._make([*parts, models.noise[:, slots[:, :nodes]]])


def _centre(models: Models, designs: DenseArrays) -> Floats:
    """Return the variables' means in the first condition, of shape ``(draw, variable)``.

    Centring there keeps precision, and changes only what the intercepts mean.
    """
    leading = np.arange(min(len(designs.free), 1))
    own = _by_condition(models, designs, leading)
    means = _moments(own, designs, leading, _effects(own, designs, leading))[0]
    return np.nan_to_num(means).sum(axis=1)


def _sum_designs(
    models: Models, designs: DenseArrays, chosen: range, centre: Floats
) -> tuple[Floats, Floats, Floats]:
    """Sum the conditions of some designs, with the intercepts of their batches profiled out.

    Return the information ``(draw, design, parameter, parameter)``, the absolute terms of its
    diagonal, which are NaN with no equilibrium, and the free rows ``(design, node)``.
    """
    ends, lead = designs.entries[chosen.start : chosen.stop + 1], designs.intercepts
    owners, every = np.repeat(np.arange(len(chosen)), np.diff(ends)), np.arange(ends[0], ends[-1])
    rows = np.zeros((len(chosen), designs.sizes[0]))
    np.add.at(rows, owners, designs.rows[every, None] * designs.free[every])
    # A condition that is a batch by itself needs no Schur complement: its mean is left out.
    batches = designs.batch[every] * (designs.share[every] != 1)
    rest = batches == 0
    matrices, terms = _sum_conditions(models, designs, every[rest], owners[rest], len(rows), centre)
    for own in (batches == batch for batch in np.unique(batches[~rest])):
        matrix, more = _sum_conditions(models, designs, every[own], 0 * owners[own], 1, centre)
        matrices[:, owners[own][:1], lead:, lead:] += profile(matrix, lead)[0]
        terms[:, owners[own][:1], lead:] += more[..., lead:]
    return matrices, terms, rows


def _sum_conditions(
    models: Models, designs: DenseArrays, conditions: Ints, owners: Ints, count: int, centre: Floats
) -> tuple[Floats, Floats]:
    """Add each condition to its owner, one of ``count``; see `_sum_designs`."""
    (nodes, _, size, _), draws = designs.sizes, len(models.sigma)
    terms = np.zeros((draws, count, designs.width))
    matrices = np.zeros((*terms.shape, designs.width))
    amounts = np.column_stack([designs.rows[conditions], designs.share[conditions]])
    step = max(_CELLS // (draws * (size + nodes) ** 2), 1)
    for some in (slice(at, at + step) for at in range(0, len(conditions), step)):
        own, (one, other) = _by_condition(models, designs, conditions[some]), _links(designs)
        pairs = own.sigma[..., one] * own.sigma[..., other]
        scale = np.dstack(
            [np.ones_like(own.intercepts), np.ones_like(own.weights), own.sigma, pairs]
        )
        roles = designs.source, size + designs.child, designs.slots[designs.group[conditions[some]]]
        tables = _tables(own, designs, conditions[some], centre)
        _add_entries(matrices, terms, owners[some], amounts[some], *tables, *roles, scale.copy())
    return matrices, terms


def _links(designs: DenseArrays) -> Ints:
    """Return `Graph.link_table`."""
    nodes, _, size, edges = designs.sizes
    return np.array([designs.source - size, designs.child])[:, 2 * nodes + edges :]


@kernel
def _add_entries(
    matrices: Floats,
    terms: Floats,
    owners: Ints,
    amounts: Floats,
    second: Floats,
    products: Floats,
    source: Ints,
    child: Ints,
    slots: Ints,
    scale: Floats,
) -> None:
    """Add each entry's Slepian-Bangs terms, of its mean and of its covariance, to its design."""
    for draw in range(len(matrices)):
        for entry in range(len(owners)):
            means, table = second[draw, entry], products[draw, entry]
            matrix, rows = matrices[draw, owners[entry]], amounts[entry, 0]
            freedom, term, at, by = rows - amounts[entry, 1], 0.0, slots[entry], scale[draw, entry]
            for a in range(len(source)):
                by_mean, by_source, by_child = means[source[a]], table[source[a]], table[child[a]]
                for b in range(a + 1):
                    s, j = source[b], child[b]
                    spread = by_source[s] * by_child[j] + by_source[j] * by_child[s]
                    term = rows * by_mean[s] * by_child[j] + freedom * spread
                    term *= by[a] * by[b]
                    matrix[at[a], at[b]] = matrix[at[b], at[a]] = matrix[at[a], at[b]] + term
                terms[draw, owners[entry], at[a]] += abs(term)


def _tables(
    models: Models, designs: DenseArrays, conditions: Ints, centre: Floats
) -> tuple[Floats, Floats]:
    """Return the sources' second moments and `_products`, each ``(draw, condition, source, ...)``.

    The moments are NaN where there is no equilibrium. ``models`` is from `_by_condition`.
    """
    size, constant = designs.sizes[2], designs.source[0]
    effects = _effects(models, designs, conditions)
    unstable = np.isnan(effects[..., 0, 0])
    effects[unstable] = np.eye(size)
    mean, spread = _moments(models, designs, conditions, effects)
    loadings = _loadings(models, designs, conditions, effects)
    if designs.past.size:  # a step is informed by its past as by doses with the same moments
        nodes, columns = designs.sizes[:2]
        reach, own = (
            effects[..., columns - designs.past.shape[1] : columns, :],
            loadings[..., :nodes],
        )
        before, cov = past_moments(designs.past, reach[..., :nodes], mean, own.mT @ own)
        mean, spread = mean + np.vecmat(before, reach), spread + reach.mT @ cov @ reach
    second = np.zeros((*unstable.shape, constant + 1, constant + 1))
    second[..., :size, :size] = spread
    sources = np.zeros(second.shape[:-1])
    sources[..., :size], sources[..., -1] = mean - centre[:, None], 1.0
    sources[:, designs.share[conditions] == 1] = 0.0  # its own intercepts absorb its mean
    second += sources[..., None] * sources[..., None, :]
    second[unstable] = np.nan
    return second, _products(models, designs, conditions, effects, loadings, mean)


def _effects(models: Models, designs: DenseArrays, conditions: Ints) -> Floats:
    """Return ``(I - W)⁻¹`` over the variables for each draw and condition, or NaN if unstable."""
    nodes, _, size, edges = designs.sizes
    parents, children = designs.source[nodes:][:edges], designs.child[nodes:][:edges]
    system = np.tile(np.eye(size), (len(models.sigma), len(conditions), 1, 1))
    free, loops = designs.free[conditions], designs.loop[conditions]
    system[..., parents, children] = -models.weights * free[:, children]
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
    pushes = models.intercepts * designs.free[conditions]
    mean = np.vecmat(pushes, effects[..., :nodes, :]) + np.vecmat(levels[..., 0], reach)
    return mean, reach.mT @ levels[..., 1:] @ reach


def _loadings(models: Models, designs: DenseArrays, conditions: Ints, effects: Floats) -> Floats:
    """Return L, where L'L is the variables' covariance given the doses."""
    nodes, columns = designs.sizes[:2]
    scale = np.zeros(effects.shape[:-1])
    scale[..., :nodes], scale[..., columns:] = models.sigma * designs.free[conditions], 1.0
    loadings = effects * scale[..., None]
    if models.correlations.shape[-1]:
        root = np.linalg.cholesky(correlation_matrix(_links(designs), models.correlations, nodes))
        loadings[..., :nodes, :] = root.mT @ loadings[..., :nodes, :]
    return loadings


def _products(
    models: Models,
    designs: DenseArrays,
    conditions: Ints,
    effects: Floats,
    loadings: Floats,
    mean: Floats,
) -> Floats:
    """Return Z' Σ⁻¹ Z, where Σ is the covariance of the readings that a condition shows.

    Z has a column for each source: a variable's covariance with the readings, a node's effects or,
    with links, its noise's covariance with the readings over its variance.
    """
    nodes, _, size, _ = designs.sizes
    free, seen = designs.free[conditions], designs.seen[conditions]
    reach = effects[..., :nodes, :nodes] * free[..., None] * seen[:, None]
    table = np.zeros((*effects.shape[:2], nodes, designs.source[0] + 1))
    if models.correlations.shape[-1]:
        linked = correlation_matrix(_links(designs), models.correlations, nodes)
        shared = linked * models.sigma[..., None, :] / models.sigma[..., None]
        table[..., size + nodes : -1] = (shared @ reach).mT
    shown, noise = loadings[..., :nodes] * seen[:, None], models.noise**2
    if (depth := designs.depth[conditions]).any():
        noise = noise + _counting_noise(depth, mean[..., :nodes], (shown**2).sum(axis=-2) + noise)
    own = np.sqrt(np.where(seen, noise, 1.0))[..., None] * np.eye(nodes)
    factor = np.linalg.qr(np.concatenate([shown, own], axis=-2), mode="r")  # Σ = R'R
    table[..., :size] = shown.mT @ loadings
    table[..., size : size + nodes] = reach.mT
    whitened = np.linalg.inv(factor).mT @ table
    return whitened.mT @ whitened


def _counting_noise(depth: Floats, mean: Floats, variance: Floats) -> Floats:
    """Return the variance of the normal noise that blurs a level as much as counting it does.

    A count over its mean λ has the variance ``exp(v) - 1 + 1/λ`` (Aitchison and Ho, 1989), and the
    fits use such ratios. Of that, the level's own variance v is signal.
    """
    mean, variance = mean.clip(-_LARGEST_LOG, _LARGEST_LOG), variance.clip(max=_LARGEST_LOG)
    counts = np.where(depth > 0, depth, 1.0) * np.exp(mean + variance / 2)
    return (depth > 0) * (1 / counts + np.expm1(variance) - variance)

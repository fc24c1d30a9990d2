"""The Fisher information of any network: the Slepian-Bangs sum over a design's conditions.

A group's parameters are its intercepts, weights, sigmas and then correlations. Each acts on one
node, its child, through one source: a variable for a weight, the noise of the link's other end for
a correlation, the node's own noise for a sigma, and the constant 1 for an intercept. Sources are
numbered in that order; without links the two kinds of noise are the same. Unlike the information
of a plain network, this is one large block.

Arrays have the leading axes ``(draw, condition)``, unless they are the same for every draw.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.network.conditions import Entries
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.moments import correlation_matrix, effects_under, past_moments
from pm_gaussdep.network.parameters import Models

#: Log rates are held within this, so that their powers stay finite.
_LARGEST = 100.0
#: The most numbers in a stack of tables.
_CELLS = 500_000


class SlepianBangs:
    """One block: every group's intercepts, and then the other parameters, ``wanted`` ones last.

    Variables are measured from their means in the condition ``origin``. That keeps precision, and
    changes only what the intercepts mean.
    """

    def __init__(self, graph: Graph, wanted: Flags, origin: Entries) -> None:
        size, variables, links = len(graph.nodes), len(graph.variables), graph.link_table
        lead, nodes = np.arange(size * len(graph.slots)).reshape(-1, size), np.arange(size)
        self._graph, self._origin, self._width = graph, origin, lead.size + len(wanted)
        Limit.PARAMETERS.check(self._width, "Model a part of the network.")
        self.parameters = [order := np.argsort(wanted, kind="stable")[None]]
        self.cells, self.cost = self._width**2, self._width * (1 + self._width**2 // 1000)
        #: Where each group's parameters lie in the block.
        self._places = np.hstack([lead, lead.size + np.argsort(order[0])[graph.slots]])
        noises = variables + nodes + size * bool(graph.links)
        constant = np.full(size, noises[-1] + 1)
        self._source = np.concatenate([constant, graph.parents, noises, variables + links[0]])
        self._child = variables + np.concatenate([nodes, graph.children, nodes, links[1]])

    def sums(self, draws: Models, entries: Entries, count: int, closed: bool) -> list[list[Floats]]:
        """Return the first three fields of `fisher.Blocks`, for each of ``count`` owners.

        Unless they are ``closed`` batches, no row is spent on their intercepts.
        """
        shape = (count, len(draws.sigma), 1)
        total = np.zeros((*shape, self._width, self._width))
        within = np.zeros(total.shape if closed else (*shape, 1, 1))
        means = self._moments(draws.take(np.s_[:, self._origin.group]), self._origin)[2]
        centre, (one, other) = np.nan_to_num(means[..., 0, :]), self._graph.link_table
        step = max(_CELLS // (shape[1] * self._source[0] ** 2), 1)
        for some in (entries.take(slice(at, at + step)) for at in range(0, len(entries[0]), step)):
            own = draws.take(np.s_[:, some.group])
            second, products = self._tables(own, some, centre)
            pairs = own.sigma[..., one] * own.sigma[..., other]
            scale = np.dstack([*map(np.ones_like, own[:2]), own.sigma, pairs]).copy()
            roles = self._source, self._child, self._places[some.group], scale
            _add_entries(total, some.owner, some.rows, second, products, *roles)
            if closed:
                _add_entries(within, some.owner, some.rows, 0 * second, products, *roles)
        rows = np.bincount(entries.owner, entries.rows, count)
        return [[total, within, rows.reshape(-1, 1, 1, 1, 1)]]

    def _moments(self, models: Models, entries: Entries) -> tuple[Floats, Floats, Floats]:
        """Return the total effects, and the variables' loadings and points.

        The loadings L give the covariance L'L at fixed levels. The points are those of
        `Entries.levels`, carried to every variable; they are NaN where there is no equilibrium.
        """
        graph, free = self._graph, entries.free
        nodes, columns = len(graph.nodes), len(graph.columns)
        cut = models.weights * free[:, graph.children]
        effects = effects_under(graph, cut, np.zeros(nodes, dtype=bool))
        points = entries.levels @ effects[..., :columns, :]
        points[..., 0, :] += np.vecmat(models.intercepts * free, effects[..., :nodes, :])
        effects[np.isnan(effects[..., 0, 0])] = np.eye(len(graph.variables))
        noises = effects[..., :nodes, :] * (models.sigma * free)[..., None]
        if graph.links:
            linked = correlation_matrix(graph.link_table, models.correlations, nodes)
            noises = np.linalg.cholesky(linked).mT @ noises
        return effects, np.concatenate([noises, effects[..., columns:, :]], axis=-2), points

    def _tables(self, models: Models, entries: Entries, centre: Floats) -> tuple[Floats, Floats]:
        """Return the second moments of the sources' means, and their `_products`."""
        graph, (effects, loadings, points) = self._graph, self._moments(models, entries)
        nodes, size = len(graph.nodes), len(graph.variables)
        mean, spread = points[..., 0, :], points[..., 1:, :].mT @ points[..., 1:, :]
        if graph.past:  # a step is informed by its past as by doses with the same moments
            reach, own = effects[..., graph.past_columns, :], loadings[..., :nodes]
            before, cov = past_moments(graph, effects, mean, own.mT @ own)
            mean, spread = mean + np.vecmat(before, reach), spread + reach.mT @ cov @ reach
        sources = np.zeros((*mean.shape[:2], self._source[0] + 1))
        sources[..., :size], sources[..., -1] = mean - centre, 1.0
        second = sources[..., None] * sources[..., None, :]
        second[..., :size, :size] += spread
        second[np.isnan(mean[..., 0])] = np.nan
        return second, self._products(models, entries, effects, loadings, np.nan_to_num(mean))

    def _products(
        self, models: Models, entries: Entries, effects: Floats, loadings: Floats, mean: Floats
    ) -> Floats:
        """Return Z' Σ⁻¹ Z, where Σ is the covariance of the readings that a condition shows.

        Z has a column for each source: a variable's covariance with the readings, a node's effects
        or, with links, its noise's covariance with the readings over its variance.
        """
        graph, seen = self._graph, entries.free & ~entries.missing
        nodes, size = len(graph.nodes), len(graph.variables)
        reach = effects[..., :nodes, :nodes] * entries.free[..., None] * seen[:, None]
        shown, noise = loadings[..., :nodes] * seen[:, None], models.noise**2
        table = np.zeros((*effects.shape[:2], nodes, self._source[0] + 1))
        table[..., :size], table[..., size : size + nodes] = shown.mT @ loadings, reach.mT
        if graph.links:
            linked = correlation_matrix(graph.link_table, models.correlations, nodes)
            shared = linked * models.sigma[..., None, :] / models.sigma[..., None]
            table[..., size + nodes : -1] = (shared @ reach).mT
        if entries.depth.any():
            variance = (shown**2).sum(axis=-2) + noise
            noise = noise + _counting_noise(entries.depth, mean[..., :nodes], variance)
        own = np.sqrt(np.where(seen, noise, 1.0))[..., None] * np.eye(nodes)
        factor = np.linalg.qr(np.concatenate([shown, own], axis=-2), mode="r")  # Σ = R'R
        whitened = np.linalg.inv(factor).mT @ table
        return whitened.mT @ whitened


@compiled(error_model="numpy", nogil=True)
def _add_entries(
    sums: Floats,
    owner: Ints,
    rows: Floats,
    second: Floats,
    products: Floats,
    source: Ints,
    child: Ints,
    places: Ints,
    scale: Floats,
) -> None:
    """Add each entry's Slepian-Bangs terms, of its mean and of its covariance, to its owner."""
    for draw in range(len(second)):
        for entry in range(len(owner)):
            means, table = second[draw, entry], products[draw, entry]
            matrix, at, by = sums[owner[entry], draw, 0], places[entry], scale[draw, entry]
            for a in range(len(source)):
                by_mean, by_source, by_child = means[source[a]], table[source[a]], table[child[a]]
                for b in range(a + 1):
                    s, j = source[b], child[b]
                    term = (by_mean[s] + by_source[s]) * by_child[j] + by_source[j] * by_child[s]
                    term *= rows[entry] * by[a] * by[b]
                    matrix[at[a], at[b]] = matrix[at[b], at[a]] = matrix[at[a], at[b]] + term


def _counting_noise(depth: Floats, mean: Floats, variance: Floats) -> Floats:
    """Return the variance of the normal noise that blurs a level as much as counting it does.

    A count with the mean λ reads its level as if with the noise 1/λ, and so tells ``1/(v + 1/λ)``
    about the mean of levels whose variance is v. The one noise that tells as much on average is
    the mean of 1/λ under those weights, which is found by Gauss-Hermite quadrature.
    """
    points, weights = hermegauss(15)
    levels = (mean[..., None] + np.sqrt(variance)[..., None] * points).clip(-_LARGEST, _LARGEST)
    noises = np.exp(-levels) / np.where(depth > 0, depth, 1.0)[..., None]
    return (depth > 0) * np.average(noises, -1, weights / (variance[..., None] + noises))

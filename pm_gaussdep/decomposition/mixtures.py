"""Informations among blocks that hold both categories and measurements.

Leaving out a category makes a conditional Gaussian a mixture, whose entropy has no closed form. So
I(X; Y | Z) is the mean over the rows of the fitted log p(y | x, z) / p(y | z). That is exact if the
model is right, and loses only in the second order if it is not. Idep's models M7 and M8 are not the
rows' distribution, and are fitted on a grid.

Blocks are numbered 0 (covariates), 1 and 2 (sources) and 3 (target). Cells run over the levels of
those four, and measurements come in that order.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtri

from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.decomposition import factors as la
from pm_gaussdep.decomposition.atoms import block_positions
from pm_gaussdep.decomposition.cells import CHUNK, EMPTY

type Blocks = tuple[int, ...]

#: The nodes for one measurement and how far out they reach; for several; and for covariates.
_LINE, _REACH, _CLOUD, _CONTEXTS = 12, 3.0, 48, 4
#: Cycles of proportional fitting. Their number is fixed, so that the result is smooth in weights.
_CYCLES = 3
#: Up to this many rows, single precision is far finer than the sampling error, and much faster.
_SINGLE_UP_TO = 10_000


@dataclass(frozen=True)
class Mixture:
    """Fitted cells, with the batch ``(system, cell, weighting)``."""

    shares: Floats
    means: Floats  #: ``(..., k, 1)``
    covariances: Floats  #: ``(..., k, k)``, perhaps one for all cells
    sizes: tuple[int, ...]  #: the measurements in each block
    levels: tuple[int, ...]  #: the levels in each block

    def part(self, chosen: Flags) -> "Mixture":
        """Return some weightings ``(system, weighting)``, each as a system of its own."""
        parts = (k.swapaxes(1, 2)[chosen] for k in (self.shares, self.means, self.covariances))
        shares, means, covariances = (part[:, :, None] for part in parts)
        return Mixture(shares, la.pack(means), la.pack(covariances), self.sizes, self.levels)

    def margin(self, blocks: Blocks) -> tuple[Floats, Floats]:
        """Return the means and covariances of some blocks' measurements."""
        at = block_positions(self.sizes, blocks)
        return la.pack(self.means[..., at, :]), la.pack(self.covariances[..., at[:, None], at])


def _monomials(points: Floats) -> Floats:
    """Return 1, x and the products of x, along the axis before the last, which runs over points."""
    one, other = np.tril_indices(points.shape[-2])
    ones = np.ones((*points.shape[:-2], 1, points.shape[-1]), points.dtype)
    return np.concatenate([ones, points, points[..., one, :] * points[..., other, :]], axis=-2)


def _coefficients(shares: Floats, means: Floats, cov: Floats) -> Floats:
    """Return the log of a share times a normal density, as coefficients of `_monomials`."""
    size, root = cov.shape[-1], la.cholesky(cov)
    precision = la.gram(la.solve_lower(root, np.broadcast_to(np.eye(size), root.shape)).mT)
    slopes, (one, other) = la.matmul(precision, means), np.tril_indices(size)
    square = np.einsum("...ij,...ij->...", slopes, means)
    constant = np.log(shares) - la.log_volume(root) - square / 2
    bends = precision[..., one, other] * np.where(one == other, -0.5, -1)
    found = np.empty((1 + size + len(one), *constant.shape)).transpose(1, 2, 3, 0)
    found[..., 0], found[..., 1 + size :] = constant, bends
    found[..., 1 : 1 + size] = slopes[..., 0]
    return found


def log_score(
    model: Mixture, blocks: Blocks, sums: Floats, rows: tuple[Floats, Ints], weights: Floats
) -> Floats:
    """Return the weighted mean log density ``(system, weighting)`` of some blocks, less a constant.

    ``sums`` are those that were fitted. ``rows`` holds the measurements ``(system, k, row)`` and
    the levels ``(system, 4, row)``. ``weights`` is ``(weighting, row)``.
    """
    at, (systems, _, count) = block_positions(model.sizes, blocks), model.shares.shape
    hidden = [block for block in range(4) if block not in blocks]
    known = [model.levels[block] for block in blocks]

    def arranged(array: Floats) -> Floats:
        """Turn ``(system, cell, weighting, q)`` to ``(system, hidden, weighting, known, q)``."""
        cube = array.reshape(systems, *model.levels, count, -1)
        cube = cube.transpose(0, *(1 + k for k in hidden), 5, *(1 + k for k in blocks), 6)
        return cube.reshape(systems, -1, count, math.prod(known), array.shape[-1])

    if not len(at):
        shares, counts = (arranged(k[..., None]).sum(axis=1) for k in (model.shares, sums[0, 0]))
        return np.vecdot(counts[..., 0], np.log(shares[..., 0])) / weights.sum(axis=1)
    terms = _coefficients(model.shares, *model.margin(blocks))
    if math.prod(known) == model.shares.shape[1]:  # no mixture, so the sums are all that matters
        one, other = (1 + at[side] for side in np.tril_indices(len(at)))
        totals = np.concatenate([sums[0, :1], sums[0, 1 + at], sums[one, other]])
        return np.einsum("qscw,scwq->sw", totals, terms) / weights.sum(axis=1)

    precision = np.float32 if weights.shape[1] <= _SINGLE_UP_TO else np.float64
    terms, found = arranged(terms).astype(precision), np.zeros((systems, count))
    flat = terms.reshape(systems, terms.shape[1] * count, -1)
    level = np.ravel_multi_index(tuple(rows[1][:, block] for block in blocks), known)
    step = max(CHUNK // (systems * max(flat.shape[1:])), 256)
    for span in (slice(start, start + step) for start in range(0, weights.shape[1], step)):
        inside = level[:, None, None, span] == np.arange(math.prod(known))[:, None, None]
        points = inside * _monomials(rows[0][:, at, span].astype(precision))[:, None]
        logs = (flat @ points.reshape(systems, flat.shape[2], -1)).reshape(*terms.shape[:3], -1)
        top = logs.max(axis=1)
        logs -= top[:, None]
        np.exp(logs, out=logs)
        found += np.vecdot(np.log(logs.sum(axis=1)) + top, weights[:, span])
    return found / weights.sum(axis=1)


@cache
def _rule(size: int, covariates: bool = False) -> tuple[Floats, Floats]:
    """Return nodes ``(size, node)`` for standardised measurements, and the log of their volumes."""
    if size == 0:
        return np.zeros((0, 1)), np.zeros(1)
    if size == 1 and not covariates:
        return np.linspace(-_REACH, _REACH, _LINE)[None], np.zeros(_LINE)
    if size == 1:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_CONTEXTS)
        return nodes[None], np.log(weights) + nodes**2 / 2
    from scipy.stats import qmc  # slow to import

    half = max((2 * _CONTEXTS if covariates else _CLOUD) // 2, size)
    nodes = ndtri(qmc.Halton(size, rng=0).random(half)).T
    nodes = np.linalg.solve(np.linalg.cholesky(nodes @ nodes.T / half), np.hstack([nodes, -nodes]))
    return nodes, np.square(nodes).sum(axis=0) / 2


def grid_size(sizes: tuple[int, ...]) -> int:
    """Return the nodes that a cell has, over all four blocks."""
    return math.prod(len(_rule(size, not block)[1]) for block, size in enumerate(sizes))


def _moments(shares: Floats, means: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the covariance of a mixture over axis 1, keeping that axis."""
    weights = (shares / shares.sum(axis=1, keepdims=True))[..., None, None]
    mean = (weights * means).sum(axis=1, keepdims=True)
    spread = weights * (cov + (means - mean) * (means - mean).mT)
    return mean, spread.sum(axis=1, keepdims=True)


def _contexts(model: Mixture) -> Mixture:
    """Return the sources and target in each stratum, at each node of the measured covariates.

    The batch becomes ``(system × stratum, cell, weighting × node)``. Each block is standardised
    there, and blurred by the spacing of its nodes, so that no cell falls between them.
    """
    given, batch = model.sizes[0], model.shares.shape

    def by_stratum(array: Floats) -> Floats:
        whole = np.broadcast_to(array, batch + array.shape[3:])
        return whole.reshape(batch[0] * model.levels[0], -1, *array.shape[2:])

    shares, means, cov = map(by_stratum, (model.shares, model.means, model.covariances))
    if given:
        (nodes, volumes), root = _rule(given, True), la.cholesky(cov)
        mean, whole = _moments(shares, means[..., :given, :], cov[..., :given, :given])
        scale, own = la.cholesky(whole), root[..., :given, :given]
        white = la.solve_lower(own, mean + scale @ nodes - means[..., :given, :])
        logs = (la.log_volume(scale) - la.log_volume(own))[..., None] + volumes
        density = np.exp(np.maximum(logs - np.square(white).sum(axis=-2) / 2, -60))
        shares = (shares[..., None] * density).reshape(*shares.shape[:2], -1)
        means = (means[..., given:, :] + root[..., given:, :given] @ white).mT
        means = means.reshape(*shares.shape, -1, 1)
        cov = np.repeat(la.gram(root[..., given:, given:]), len(volumes), axis=2)
    sizes = (0, *model.sizes[1:])
    owner = np.repeat(range(4), sizes)
    mean, whole = _moments(shares, means, cov)
    root = la.cholesky(whole * (owner[:, None] == owner))
    whiten = la.solve_lower(root, np.broadcast_to(np.eye(len(owner)), root.shape))
    cov = la.matmul(la.matmul(whiten, cov), whiten.mT)
    cov += np.eye(len(owner)) * (2 * _REACH / (_LINE - 1)) ** 2 / 12
    return Mixture(shares, la.matmul(whiten, means - mean), cov, sizes, (1, *model.levels[1:]))


@cache
def _grid(sizes: tuple[int, ...]) -> tuple[Floats, list[int]]:
    """Return the `_monomials` of all combinations of the blocks' nodes, then their log volumes."""
    rules = [_rule(size) for size in sizes]
    index = np.indices(shape := [len(volumes) for _, volumes in rules]).reshape(len(sizes), -1)
    points = np.vstack([nodes[:, at] for (nodes, _), at in zip(rules, index, strict=True)])
    volumes = sum(own[at] for (_, own), at in zip(rules, index, strict=True))
    return np.vstack([_monomials(points), volumes]).astype(np.float32), shape


def _tabulate(model: Mixture, blocks: Blocks) -> Floats:
    """Return the probabilities ``(context, *blocks)`` of the levels and nodes of some blocks."""
    points, nodes = _grid(tuple(model.sizes[block] for block in blocks))
    shares = model.shares / model.shares.sum(axis=1, keepdims=True)
    terms = _coefficients(shares, *model.margin(blocks))
    terms = np.concatenate([terms, np.ones((*shares.shape, 1))], axis=-1).swapaxes(1, 2)
    logs = terms.astype(np.float32, order="C").reshape(-1, len(points)) @ points
    table = np.exp(np.maximum(logs, -25, out=logs), out=logs).reshape(-1, *model.levels[1:], *nodes)
    table = table.sum(axis=tuple({1, 2, 3} - set(blocks))) if len(blocks) < 3 else table
    table = table.transpose(0, *(1 + np.arange(2 * len(blocks)).reshape(2, -1).T.ravel()))
    table = table.reshape(-1, *(model.levels[k] * n for k, n in zip(blocks, nodes, strict=True)))
    return table / table.sum(axis=tuple(range(1, table.ndim)), keepdims=True)


def _average(values: Floats, model: Mixture, contexts: Mixture) -> Floats:
    """Average over the contexts of each system and weighting."""
    weights = contexts.shares.sum(axis=1)
    weights = weights.reshape(len(model.shares), model.levels[0], model.shares.shape[2], -1)
    return (weights * values.reshape(weights.shape)).sum(axis=(1, 3)) / weights.sum(axis=(1, 3))


def _dependence(table: Floats) -> Floats:
    """Return the information between the axes of each table, exact to rounding when it is small."""
    apart = np.einsum("na,nb->nab", np.einsum("nab->na", table), np.einsum("nab->nb", table))
    rounding = np.einsum("nab->n", apart - table)
    return np.einsum("nab,nab->n", table, np.log(table / apart)) + rounding


def markov_ratio(model: Mixture) -> Floats:
    """Return I(X0; X1) under M7, over the product of I(X0; Y) and I(X1; Y), all on a grid.

    The errors of the grid, and those of the model, nearly cancel in this ratio.
    """
    contexts = _contexts(model)
    one, other = (_tabulate(contexts, (source, 3)).astype(float) for source in (1, 2))
    under_m7 = one @ (other / np.einsum("nbc->nc", other)[:, None]).mT
    found = (_average(_dependence(table), model, contexts) for table in (under_m7, one, other))
    markov, first, second = (np.maximum(own, 0) for own in found)
    return markov / (first * second + 1e-12)


def beyond_pairs(model: Mixture) -> Floats:
    """Return what I(X0, X1; Y) has beyond its value under M8, which keeps every pair of blocks.

    Under M8, p(y | x0, x1) is proportional to u[x0, y] v[x1, y]. Iterative proportional fitting
    starts from the additive part of the log table, which is exact if nothing lies beyond it.
    """
    contexts = _contexts(model)
    table = _tabulate(contexts, (1, 2, 3))
    sources, one, other = (np.einsum(f"nabc->n{kept}", table) for kept in ("ab", "ac", "bc"))
    logs = np.log(table)
    entropy = np.einsum("nabc,nabc->n", table, logs) - (sources * np.log(sources)).sum(axis=(1, 2))
    start = np.einsum("nabc,na->nbc", logs, one.sum(axis=2))
    start -= np.einsum("nbc,nb->nc", start, other.sum(axis=2))[:, None]
    v = np.exp(np.maximum(start - start.max(axis=2, keepdims=True), -25))
    u = one / v.sum(axis=1, keepdims=True)
    for _ in range(_CYCLES):
        u = one / (sources / (u @ v.mT + EMPTY) @ v)
        v = other / ((sources / (u @ v.mT + EMPTY)).mT @ u)
    pairs = ((sources, u @ v.mT + EMPTY), (-one, u), (-other, v))
    loss = sum(np.einsum("nab,nab->n", margin, np.log(fitted)) for margin, fitted in pairs)
    return _average(entropy + loss, model, contexts)

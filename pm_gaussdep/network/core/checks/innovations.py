"""Residuals of a network with loops, hidden causes, measurement noise or missing cells.

A node's *innovation* is the score for its intercept, scaled to be standard normal. In a plain
network that is its residual over its sigma.
"""

from typing import NamedTuple

import numpy as np

from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.network.core import moments
from pm_gaussdep.network.core.checks.records import Coupling
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.core.layout import Parameters


class Innovations(NamedTuple):
    """The innovations (row, node), the expected levels (row, column), and how the two covary."""

    responses: Floats
    levels: Floats
    coupling: Coupling
    log_likelihood: float


class _Pattern(NamedTuple):
    """The model for rows that have the same set and missing cells."""

    rows: Ints
    seen: Ints
    #: The means (row, node), their response to each intercept, and the levels' covariance.
    mean: Floats
    effects: Floats
    cov: Floats
    #: The inverse covariance of the readings that were seen, and the log of its determinant.
    precision: Floats
    log_determinant: float

    @property
    def scoring(self) -> Floats:
        """The matrix (seen, node) that turns deviations into the intercepts' scores."""
        return self.precision @ self.effects[:, self.seen].T

    @property
    def information(self) -> Floats:
        """The covariance of those scores."""
        return self.effects[:, self.seen] @ self.scoring

    def deviations(self, values: Floats) -> Floats:
        return values[self.rows][:, self.seen] - self.mean[:, self.seen]


def find_patterns(values: Floats, mask: Flags) -> Ints:
    """Return the number of each row's pattern of set and missing cells."""
    packed = np.ascontiguousarray(np.packbits(np.hstack([mask, np.isnan(values)]), axis=1))
    return np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]


def innovations(
    graph: Graph,
    parameters: Parameters,
    noise: Floats,
    data: tuple[Floats, Flags, Ints],
    groups: Ints | None,
) -> Innovations | None:
    """Score the ``data``: values, mask and patterns. Return ``None`` if there is no equilibrium.

    With ``groups``, each group first gets the intercepts that suit it best.
    """
    (values, mask, pattern), size = data, len(graph.nodes)
    by_pattern = np.split(np.argsort(pattern, kind="stable"), np.cumsum(np.bincount(pattern))[:-1])
    parts = [_describe(graph, parameters, noise, values, mask, rows) for rows in by_pattern]
    if any(np.isnan(part.effects).any() for part in parts):
        return None
    if groups is not None:
        offsets = _best_offsets(parts, values, groups)
        parts = [p._replace(mean=p.mean + offsets[groups[p.rows]] @ p.effects) for p in parts]
    responses, levels, total = np.full((len(values), size), np.nan), values.copy(), 0.0
    slopes = np.zeros((len(parts), size, values.shape[1] + size))
    for part, own in zip(parts, slopes, strict=True):
        rows, seen, deviations = part.rows, part.seen, part.deviations(values)
        information = part.information[seen][:, seen]
        spread = np.sqrt(np.diag(information))
        scoring = part.scoring[:, seen] / spread
        responses[rows[:, None], seen] = deviations @ scoring
        levels[rows, :size] = part.mean + deviations @ part.precision @ part.cov[seen]
        own[seen, :size] = scoring.T @ part.cov[seen]
        own[seen[:, None], values.shape[1] + seen] = information / spread / spread[:, None]
        total += len(rows) * part.log_determinant - (deviations @ part.precision * deviations).sum()
    return Innovations(responses, levels, Coupling(pattern, slopes), total / 2)


def _describe(
    graph: Graph, parameters: Parameters, noise: Floats, values: Floats, mask: Flags, rows: Ints
) -> _Pattern:
    size, chosen = len(graph.nodes), mask[rows[0]]
    fixed = chosen[:size]
    seen = np.flatnonzero(~fixed & ~np.isnan(values[rows[0], :size]))
    effects = moments.effects_under(graph, parameters.weights, fixed)
    own = effects[:size, :size] * ~fixed[:, None]
    mean = np.where(chosen, values[rows], 0.0) @ effects[: len(chosen), :size]
    cov = moments.covariance(effects, parameters.sigma, fixed, len(graph.hidden))
    readings = np.where(np.isnan(cov), np.eye(size), cov + np.diag(noise**2))[seen][:, seen]
    precision, logged = np.linalg.inv(readings), -np.linalg.slogdet(readings)[1]
    return _Pattern(rows, seen, mean + parameters.intercepts @ own, own, cov, precision, logged)


def _best_offsets(parts: list[_Pattern], values: Floats, groups: Ints) -> Floats:
    """Return each group's maximum likelihood change to the intercepts."""
    size = len(parts[0].effects)
    scores, information = np.zeros((groups.max() + 1, size)), np.zeros((groups.max() + 1, size**2))
    for part in parts:
        np.add.at(scores, groups[part.rows], part.deviations(values) @ part.scoring)
        present, counts = np.unique(groups[part.rows], return_counts=True)
        information[present] += np.outer(counts, part.information)
    scale = np.sqrt(information[:, :: size + 1])
    scale[scale == 0] = 1.0
    scaled = information.reshape(-1, size, size) / scale[:, None] / scale[..., None]
    inverse = np.linalg.pinv(scaled, rcond=1e-12, hermitian=True)
    return (inverse @ (scores / scale)[..., None])[..., 0] / scale

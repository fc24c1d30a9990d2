"""Each node's equation, or *mechanism*, drawn for each graph, and the rows that follow from it.

Simulated rows give predictions, and the information that a further experiment is expected to give
about the graph. Mechanisms and rows are in the user's units.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy.special import entr, expit, softmax

from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.structure.forecast import distinct_families
from pm_gaussdep.structure.observations import Rows
from pm_gaussdep.structure.protocol import Designs, Treatment
from pm_gaussdep.structure.rows import score
from pm_gaussdep.structure.rows.score import Regressions, Scores
from pm_gaussdep.structure.storage import Stored

_NUMBERS_PER_BATCH = 2_000_000
#: The terms that a result of version 0.1 may hold, with the values that switch them off.
PATCHES = {"activity": 0.0, "measurement_noise": 0.0, "noise_range": 3.0, "loud_rows": 1.0}
#: A target with more distinct values than this in one condition was measured, not clamped.
_MOST_LEVELS = 10
#: A node is precise if others leave it less variance than this. Its relation includes the columns
#: whose slopes are this many standard errors from 0.
_PRECISE, _CLEAR_SLOPE = 0.02, 5.0


class Mechanisms(NamedTuple):
    """Draws of every node's equation: weights (draw, parent, child), and the rest (draw, node)."""

    weight: Floats
    intercept: Floats
    sigma: Floats

    def take(self, draws: Ints | slice) -> Self:
        """Return some of the draws."""
        return type(self)(*(part[draws] for part in self))

    def propagate(
        self, treatment: Treatment, noise: Floats, patch: Callable[[Floats], Floats] | None = None
    ) -> Floats:
        """Return the nodes' values under each draw, as (draw, row, node).

        ``noise`` has that shape too, in units of each node's sigma. ``patch`` gives any further
        terms of the equations, from the values.
        """
        held, levels, shifts, _ = treatment
        values = own = self.intercept[:, None] + self.sigma[:, None] * noise + shifts
        for _ in range(held.shape[-1] + 1):  # each pass settles one more layer of the graph
            free = own + values @ self.weight + (patch(values) if patch else 0)
            values, before = np.where(held, levels, free), values
            if np.array_equal(values, before):
                break
        return values


def batches(count: int, numbers_each: int) -> Iterator[slice]:
    """Split ``count`` items into slices whose arrays stay small."""
    size = max(1, _NUMBERS_PER_BATCH // numbers_each)
    return (slice(start, start + size) for start in range(0, count, size))


class BGe(NamedTuple):
    """The data and the hyperparameters, with the scores that they give."""

    regressions: Regressions
    group_variance: float
    scores: Scores

    def mechanisms(self, graphs: Flags, rng: np.random.Generator) -> Mechanisms:
        """Draw parameters from their normal-inverse-gamma posterior, once for each graph."""
        regressions, scores = self.regressions, self.scores
        slopes, sigma = np.zeros(graphs.shape), np.empty(graphs.shape[:2])
        for child, sizes in enumerate(graphs.sum(axis=1).T):
            for size in np.unique(sizes):
                draws = np.flatnonzero(sizes == size)
                used = np.nonzero(graphs[draws, :, child])[1].reshape(len(draws), size)
                own = np.column_stack([used, np.full(len(draws), child)])
                factor = np.linalg.cholesky(scores.grams[child, 0, own[..., None], own[:, None]])
                squares = rng.chisquare(scores.freedom[child] + size, len(draws))
                sigma[draws, child] = spread = factor[:, -1, -1] / np.sqrt(squares)
                rotated = factor[:, -1, :-1] + spread[:, None] * rng.standard_normal(used.shape)
                found = np.linalg.solve(factor[:, :-1, :-1].mT, rotated[..., None])
                slopes[draws[:, None], used, child] = found[..., 0]
        _, means, rows, *_ = regressions.moments(self.group_variance)
        scale, means = regressions.scale, regressions.centre + regressions.scale * means
        # A node that was never free has a flat intercept; stand one row in for it.
        errors = sigma * rng.standard_normal(sigma.shape) / np.sqrt(np.where(rows, rows, 1))
        slopes *= scale / scale[:, None]
        intercept = means.diagonal() - np.einsum("dpc,cp->dc", slopes, means) + scale * errors
        return Mechanisms(slopes, intercept, scale * sigma)

    def gains(
        self,
        graphs: Flags,
        truths: Mechanisms,
        rank: Ints,
        designs: Designs,
        seed: np.random.SeedSequence,
    ) -> Floats:
        """Return, as (design, truth), how far each simulated result moves the posterior, in nats.

        Each of the ``truths`` simulates every design, with the same noise. The sampled ``graphs``
        are reweighted by their marginal likelihood with the new rows included. The gain is the
        divergence of those weights from equal ones.
        """
        before = score.graph_evidence(self.scores, graphs).sum(axis=0)
        families = list(map(distinct_families, graphs.transpose(2, 0, 1)))
        moments = self.regressions.moments(self.group_variance)
        gains = np.zeros((len(designs), len(truths.sigma)))
        for row, design in zip(gains, designs, strict=True):
            rng, cells = np.random.default_rng(seed), len(rank) * sum(t.replicates for t in design)
            for batch in batches(len(row), max(cells, len(graphs))) if design else ():
                results = [(t, self.simulate(truths.take(batch), t, rank, rng)) for t in design]
                after = -before
                for child, (among, sets, which) in enumerate(families):
                    scores, extra = self._add_rows(moments, child, results)
                    after = after + score.node_evidence(scores, child, among, sets, extra)[:, which]
                row[batch] = np.log(len(graphs)) - entr(softmax(after, axis=1)).sum(axis=1)
        return gains.clip(0)

    def simulate(
        self, truths: Mechanisms, treatment: Treatment, rank: Ints, rng: np.random.Generator
    ) -> Floats:
        """Run a treatment as a new group, in standard units, as (truth, row, column).

        The first row is the mean, and the others have the centred cross-products. ``rank`` orders
        the random numbers, so that the order of the columns does not matter.
        """
        shared = np.sqrt(self.group_variance) * rng.standard_normal(truths.sigma.shape)
        noise = shared + rng.standard_normal((treatment.replicates, *shared.shape))
        rows = truths.propagate(treatment, noise.swapaxes(0, 1)[..., rank])
        rows = (rows - self.regressions.centre) / self.regressions.scale
        mean = rows.mean(axis=1, keepdims=True)
        return np.hstack([mean, np.linalg.qr(rows - mean, mode="r")])

    def _add_rows(
        self, moments: score.Moments, child: int, results: list[tuple[Treatment, Floats]]
    ) -> tuple[Scores, Floats]:
        """Return scores with the new degrees of freedom, and what a node's regression gains."""
        centre, weight = moments.centre[child], moments.weight[child]
        freedom, rows = self.scores.freedom[child], [results[0][1][:, :0]]
        for (held, _, shifts, count), found in results:
            if not held[child]:
                rows.append(found[:, 1:])
                freedom += count - 1
            # The refit will not know the amount of a shift, so the mean is lost.
            if not (held[child] or shifts[child]):
                added = count / (1 + self.group_variance * count)
                gap, share = found[:, :1] - centre, added / (weight + added)
                rows.append(np.sqrt(weight * share) * gap)
                freedom += weight > 0
                centre, weight = centre + share * gap, weight + added
        return self.scores._replace(freedom=np.full(len(moments.rows), freedom)), np.hstack(rows)


class Patches:
    """The terms that version 0.1 could add to the equations, for the predictions of its results.

    With ``activity``, a set parent has a second regressor: its level over the furthest to which it
    was set. With ``measurement_noise``, small deviations are damped before they reach a child.
    """

    def __init__(self, stored: Stored, data: Rows, regressions: Regressions, shaped: bool) -> None:
        self._stored, self._regressions, values = stored, regressions, regressions.values
        _, self._damping, self._range, loudness = stored.attrs(PATCHES).values()
        # Damping the columns of a tight relation would have spoilt it.
        self._precise = _precise_columns(regressions) & shaped
        levels, cells = values * data.mask, np.column_stack([data.groups, data.mask, data.shifts])
        codes = np.unique(cells, axis=0, return_inverse=True)[1]
        for code, node in {(codes[k], j) for k, j in np.argwhere(data.mask & ~data.inputs)}:
            if len(np.unique(own := levels[codes == code, node])) > _MOST_LEVELS:
                levels[codes == code, node] = own.mean()
        reach = levels[np.abs(levels).argmax(axis=0), np.arange(len(data.inputs))]
        self._reach = np.where(data.inputs, np.inf, np.where(np.abs(reach) < 1e-6, 1.0, reach))
        loud = (stored["loud"][:, None] > 0) & (loudness > 1)
        passed = self._passed(values, data.touched | data.inputs | loud)
        products = (passed * np.clip(levels / self._reach, -1, 1)).sum(axis=0)
        self._slopes = products / np.maximum((passed**2).sum(axis=0), 1.0)

    def _passed(self, values: Floats, real: Flags) -> Floats:
        """Return what reaches the children. ``real`` deviations are no measurement noise."""
        small = expit((self._range**2 - values**2) / 2)
        return values * (1 - self._damping * small * ~(real | self._precise))

    def terms(self, draws: slice, treatment: Treatment, values: Floats) -> Floats:
        """Return what these draws add to their linear equations, as (draw, row, node)."""
        centre, scale, stored = self._regressions.centre, self._regressions.scale, self._stored
        values = (values - centre) / scale
        passed = self._passed(values, treatment.held | (treatment.shifts != 0))
        found = (scale * (passed - values)) @ stored["weight"][draws]
        if "activity" in stored:
            activity = np.clip(values * treatment.held / self._reach, -1, 1)
            found += (activity - passed * self._slopes) @ stored["activity"][draws]
        return found


def _precise_columns(regressions: Regressions) -> Flags:
    """Mark the columns of relations so tight that their readings can hold no measurement noise."""
    (scatter, _, _, rows, _), squares = regressions.plain, (regressions.values**2).sum(axis=0)
    found, spare = np.zeros(len(rows), bool), rows - len(rows) + 1
    for node in np.flatnonzero(spare > score.SPARE_ROWS):
        precision = np.linalg.inv(scatter[node] + np.diag(score.ROUNDING * (1 + squares)))
        if precision[node, node] * spare[node] * _PRECISE > 1:
            shares = precision[node] ** 2 / precision[node, node] / precision.diagonal()
            found |= shares * (spare[node] + _CLEAR_SLOPE**2) > _CLEAR_SLOPE**2
    return found

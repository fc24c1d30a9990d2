"""What draws of a graph, which may have cycles, imply for treatments that the fit has not seen.

That is total effects, predicted levels, and the information that an experiment would give.
Everything is in standard units, and ``weights`` holds one flattened (parent, child) matrix a row.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from itertools import batched, chain
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import rel_entr, softmax

from pm_gaussdep._shared.types import Flags, Floats, Ints, RandomSeed
from pm_gaussdep.structure.protocol import Designs, GraphModel, Runner, Treatment
from pm_gaussdep.structure.storage import PAIR, SQUARE, Stored, Variables, rescale

#: Work that inverts each draw thins the draws to this many cells, but keeps so many draws.
_MOST_CELLS, _FEWEST_DRAWS = 50_000_000, 200
#: The cells that are dense at one time.
_BATCH = 2_000_000
#: A total effect below this, in standard units, is rounding where there is no path.
_NO_PATH = 1e-12
#: Each task inverts the simulated graphs again, so tasks are large.
_CANDIDATES_PER_TASK = 50
#: The draws that are reweighted: this many nodes' equations in all, and no more draws than this.
_EQUATIONS, _MOST_DRAWS = 20_000, 1_000
#: A node is passed over if no draw's prediction for it can differ by this many standard errors.
_NEGLIGIBLE = 0.1


class Equilibria(NamedTuple):
    """A batch of draws: their positions, weights W (parent, child), and R = (I - W)⁻¹."""

    draws: Ints
    weights: Floats
    effects: Floats

    def hold(self, levels: Floats, held: Flags, values: Floats) -> Floats:
        """Push the ``held`` nodes until they have ``values``; ``levels`` is (draw, node)."""
        rows = self.effects[:, held]
        pushes = np.linalg.solve(rows[:, :, held].mT, (values - levels)[:, held, None])
        return levels + (pushes.mT @ rows)[:, 0]

    def spread(self, pushes: Floats) -> Floats:
        """Return the responses to pushes (draw, node)."""
        return (pushes[:, None] @ self.effects)[:, 0]

    def misfit(self, responses: Floats, share: float, rng: np.random.Generator) -> Floats:
        """Draw what it adds to responses when each weight varies by ``share`` of itself."""
        if not share:
            return np.zeros(responses.shape)
        exposure = (responses[:, None] ** 2 @ self.weights**2)[:, 0]
        return self.spread(share * np.sqrt(exposure) * rng.standard_normal(responses.shape))


class SeenMisfits(NamedTuple):
    """For each node, the strongest condition that targets it alone; zeros if there is none."""

    #: As (target, node): the responses, and the share of a gap in an equation that is misfit.
    responses: Floats
    shares: Floats

    def misfit(self, batch: Equilibria, moved: Floats, targeted: Flags, held: Flags) -> Floats:
        """Return the pushes that repeat the misfits seen when these targets moved this way."""
        size, pushes = len(self.shares), np.zeros(moved.shape)
        for target in np.flatnonzero(targeted[:size] & self.shares.any(axis=1)):
            seen = self.responses[target]
            gaps = seen - seen @ batch.weights[:, :size, :size]
            part = np.clip(moved[:, [target]] / seen[target], 0, 1)
            pushes[:, :size] += part * self.shares[target] * gaps
        return pushes * ~held


def thinned(weights: sparse.csr_array) -> Ints:
    """Return the evenly spaced draws that are inverted."""
    draws, cells = weights.shape
    count = min(draws, max(_MOST_CELLS // cells, _FEWEST_DRAWS))
    return np.arange(count) * draws // count


def equilibria(weights: sparse.csr_array, draws: Ints | None = None) -> Iterator[Equilibria]:
    """Yield batches of some draws, by default the `thinned` ones."""
    size, draws = math.isqrt(weights.shape[1]), thinned(weights) if draws is None else draws
    for batch in np.array_split(draws, min(len(draws), -(-len(draws) * size**2 // _BATCH))):
        dense = weights[batch].toarray().reshape(-1, size, size)
        effects = np.linalg.inv(np.eye(size) - dense)
        effects[np.abs(effects) < _NO_PATH] = 0
        yield Equilibria(batch, dense, effects)


def path_shares(weights: sparse.csr_array) -> Floats:
    """Return the share of the draws with a directed path from the row's node to the column's."""
    found = sum((batch.effects != 0).sum(axis=0) for batch in equilibria(weights))
    return np.divide(found, len(thinned(weights)))


class Forecaster(NamedTuple):
    """All that is needed to simulate new experiments, which is little to send to a worker."""

    weights: sparse.csr_array
    #: The levels with no perturbation, as (draw, column).
    baseline: Floats
    #: The covariance of an untreated row.
    covariance: Floats
    #: Over that, the variance of a new group's levels, and of a new response of very many rows.
    between: float
    shared: float
    #: By what share of itself a weight varies between perturbations, and how it was seen to.
    misfit: float = 0.0
    seen: SeenMisfits | None = None

    def predict(self, conditions: Treatment, rng: np.random.Generator) -> Floats:
        """Draw expected levels, a new experiment's, and single readings: (3, draw, row, column)."""
        weights, baseline, covariance, between, _, misfit, seen = self
        size, width, parts = len(covariance), baseline.shape[1], []
        root = np.linalg.cholesky(covariance).T @ np.eye(size, width)
        for batch in equilibria(weights):
            start = baseline[batch.draws]
            own, noise = rng.standard_normal((2, len(start), size)) @ root
            parts.append(results := np.empty((3, len(start), *conditions.held.shape)))
            for row, (held, level, shift) in enumerate(zip(*conditions[:3], strict=True)):
                expected = batch.hold(start + shift @ batch.effects, held, level)
                if seen:
                    pushes = seen.misfit(batch, expected - start, held | (shift != 0), held)
                    expected = batch.hold(expected + batch.spread(pushes), held, level)
                moved = np.where(np.arange(width) < size, expected - start, 0.0)
                new = expected + np.sqrt(between) * own + batch.misfit(moved, misfit, rng)
                for result, levels in zip(results, (expected, new, new + noise), strict=True):
                    result[:, row] = batch.hold(levels, held, level)
        return np.concatenate(parts, axis=1)

    def gains(self, designs: Designs, simulations: int, seed: np.random.SeedSequence) -> Floats:
        """Return the gains in nats, as (design, simulation). All designs meet the same truths.

        An experiment tests each node's equation: its parents' responses, times their weights, must
        give its own. One draw is taken as the truth, and the draws are reweighted, node by node, by
        how well their equation fits that node's simulated response. The gain is the divergence of
        the reweighted distribution of the node's parent set from the present one, summed over the
        nodes. Reweighting whole graphs would single out one draw in all but the smallest screens.
        """
        weights, baseline, covariance, _, shared, misfit, _ = self
        size, width = len(covariance), baseline.shape[1]
        count = min(len(baseline), np.clip(_EQUATIONS // size, _FEWEST_DRAWS, _MOST_DRAWS))
        draws = np.arange(count) * len(baseline) // count
        truths, arms = np.arange(simulations) * count // simulations, [*chain(*designs)]
        responses, done = np.empty((len(arms), simulations, width)), 0
        for batch in equilibria(weights, draws[truths]):
            start = baseline[batch.draws]
            for (held, values, shifts, _), row in zip(arms, responses[:, done:], strict=True):
                row[: len(start)] = batch.hold(start + shifts @ batch.effects, held, values) - start
            done += len(start)

        gains, by_cell = np.zeros((len(designs), simulations)), sparse.csc_array(weights[draws])
        tables = np.split(responses, np.cumsum([len(design) for design in designs]))
        for child in range(size):
            own = by_cell[:, np.arange(width) * width + child]
            equation = (np.eye(1, width, child)[0] - own.mean(axis=0))[:size]
            parents, noise = np.flatnonzero(np.diff(own.indptr)), equation @ covariance @ equation
            slopes = sparse.csr_array(own[:, parents])
            which = distinct_families(slopes.toarray() != 0)[2]
            sets = sparse.csr_array((np.ones(count), (which, np.arange(count))))
            before, cells = sets.mean(axis=1)[:, None], (truths, np.arange(simulations))
            for gain, design, table in zip(gains, designs, tables, strict=False):
                scores, rng = [], np.random.default_rng([child, *seed.generate_state(4)])
                for arm, levels in zip(design, table[..., parents].mT, strict=True):
                    error = noise * (1 / arm.replicates + shared)
                    if arm.held[child] or (levels**2).max(initial=0) < _NEGLIGIBLE**2 * error:
                        continue
                    predicted, squares = slopes @ levels, levels**2 * (parents < size)[:, None]
                    variance = error + (misfit * slopes).power(2) @ squares
                    seen = predicted[cells] + np.sqrt(variance[cells]) * rng.normal(
                        size=simulations
                    )
                    scores.append(-((seen - predicted) ** 2 / variance + np.log(variance)) / 2)
                if scores:
                    gain += rel_entr(sets @ softmax(sum(scores), axis=0), before).sum(axis=0)
        return gains.clip(0)


def distinct_families(parents: Flags) -> tuple[Ints, Flags, Ints]:
    """Return the parents in any row of flags, their distinct sets, and each row's set."""
    keys = np.packbits(np.pad(np.ascontiguousarray(parents), [(0, 0), (0, 1)]), axis=1)
    _, first, which = np.unique(keys.view(f"V{keys.shape[1]}")[:, 0], True, True)
    among = np.flatnonzero(parents.any(axis=0))
    return among, parents[first][:, among], which


class Power(NamedTuple):
    """Box and Cox's transformation, scaled so that it keeps the units at a typical level."""

    exponent: float
    #: For each column; 0 for one that stays as it is.
    typical: Floats

    def apply(self, values: Floats) -> Floats:
        """Return values (..., column) on the scale where their noise is even."""
        ratios = (values / np.where(self.typical, self.typical, 1)).clip(0)
        bent = self.typical * (1 + (ratios**self.exponent - 1) / self.exponent)
        return np.where(self.typical, bent, values)

    def undo(self, values: Floats) -> Floats:
        """Return the inverse of `apply`."""
        ratios = 1 + self.exponent * (values / np.where(self.typical, self.typical, 1) - 1)
        return np.where(self.typical, self.typical * ratios.clip(0) ** (1 / self.exponent), values)


class CyclicModel(GraphModel):
    """A model with draws of weights and of untreated levels, which answers by its `Forecaster`.

    Its arguments and answers are in the user's units. Inside, inputs keep theirs.
    """

    def __init__(self, stored: Stored) -> None:
        super().__init__(stored)
        padding = 0, len(stored.inputs)
        self.units = np.pad(stored["scale"], padding, constant_values=1)
        self.centre = np.pad(stored["centre"], padding)
        typical = stored["typical"] if "typical" in stored else 0 * stored["centre"]
        self.power = Power(stored.attr("power", 1.0), np.pad(typical, padding))
        baseline = (stored["baseline"] - stored["centre"]) / stored["scale"]
        self.baseline = np.pad(baseline, [(0, 0), padding])
        self.covariance = stored["noise_covariance"] / np.outer(stored["scale"], stored["scale"])

    @abstractmethod
    def forecaster(self) -> Forecaster:
        """Return what simulates new experiments."""

    @cached_property
    def weights(self) -> sparse.csr_array:
        """The flattened weights of each draw, in standard units."""
        return rescale(self.stored.weights, self.units[:, None] / self.units)

    def predict(self, conditions: Treatment, seed: RandomSeed) -> Floats:
        """Draw expected levels, a new experiment's, and single measurements."""
        results = self.forecaster().predict(self._standard(conditions), np.random.default_rng(seed))
        for part in results:
            part[:] = self.restore(part)
        results[:, :, conditions.held] = conditions.values[conditions.held]
        return results

    def gains(
        self, designs: Designs, simulations: int, seed: np.random.SeedSequence, run: Runner
    ) -> Floats:
        """Return the information gained about parent sets, in nats, as (simulation, design)."""
        arms = ([arm for entry in design for arm in self._arms(entry)] for design in designs)
        tasks = [(chunk, simulations, seed) for chunk in batched(arms, _CANDIDATES_PER_TASK)]
        return np.vstack(run(self.forecaster().gains, tasks)).T

    def restore(self, levels: Floats) -> Floats:
        """Return levels (..., column) in the user's units."""
        return self.power.undo(levels * self.units + self.centre)

    def _standard(self, entry: Treatment) -> Treatment:
        values = (self.power.apply(entry.values) - self.centre) / self.units
        return entry._replace(values=values, shifts=entry.shifts / self.units)

    def _arms(self, entry: Treatment) -> Iterator[Treatment]:
        """Yield an entry in standard units for each distinct row of set values."""
        for row, count in zip(*np.unique(entry.values, axis=0, return_counts=True), strict=True):
            replicates = count * entry.replicates // len(entry.values)
            yield self._standard(entry._replace(values=row, replicates=replicates))


def cyclic_variables(
    weights: sparse.csr_array, baseline: Floats, covariance: Floats, centre: Floats, units: Floats
) -> tuple[Variables, Variables]:
    """Return the draws and the constants that a `CyclicModel` reads, in the user's units."""
    centre, scale = centre[: len(covariance)], units[: len(covariance)]
    draws: Variables = {"weight": (PAIR, rescale(weights, units / units[:, None]))}
    constants: Variables = {"centre": ("measured", centre), "scale": ("measured", scale)}
    constants["noise_covariance"] = SQUARE, covariance * np.outer(scale, scale)
    return draws | {"baseline": ("measured", centre + scale * baseline)}, constants

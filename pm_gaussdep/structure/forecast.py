"""What draws of a graph, which may have cycles, imply for treatments that the fit has not seen.

That is total effects, predicted levels, and the information that an experiment would give.
Everything is in standard units, and ``weights`` holds one flattened (parent, child) matrix a row.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import batched
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import rel_entr, softmax

from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.types import Flags, Floats, Ints, RandomSeed
from pm_gaussdep.structure.protocol import Designs, GraphModel, Runner, Treatment
from pm_gaussdep.structure.storage import Stored, rescale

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


def thinned(draws: int, size: int) -> Ints:
    """Return the evenly spaced draws that are inverted, in a graph of ``size`` nodes."""
    count = min(draws, max(_MOST_CELLS // size**2, _FEWEST_DRAWS))
    return np.arange(count) * draws // count


def equilibria(weights: sparse.csr_array, size: int, draws: Ints) -> Iterator[Equilibria]:
    """Yield batches of these draws, from rows that each hold a flattened matrix of weights."""
    for batch in np.array_split(draws, min(len(draws), -(-len(draws) * size**2 // _BATCH))):
        dense = weights[batch].toarray().reshape(-1, size, size)
        effects = np.linalg.inv(np.eye(size) - dense)
        effects[np.abs(effects) < _NO_PATH] = 0
        yield Equilibria(batch, dense, effects)


def total_effects(weights: sparse.csr_array, size: int) -> Iterator[Floats]:
    """Yield batches of the change in the column's node when the row's is set one unit higher."""
    for batch in equilibria(weights, size, thinned(weights.shape[0], size)):
        yield batch.effects / np.diagonal(batch.effects, axis1=1, axis2=2)[..., None]


def path_shares(weights: sparse.csr_array, size: int) -> Floats:
    """Return the share of the draws with a directed path from the row's node to the column's."""
    found = sum((batch != 0).sum(axis=0) for batch in total_effects(weights, size))
    return np.divide(found, len(thinned(weights.shape[0], size)))


class Arm(NamedTuple):
    """One entry of a design, in standard units, over the nodes and then the inputs."""

    held: Flags
    values: Floats
    shifts: Floats
    replicates: int


class Family(NamedTuple):
    """One node's equation in each draw."""

    #: The parents in any draw, and their weights as (draw, parent).
    parents: Ints
    weights: sparse.csr_array
    #: Which draws have each distinct set of parents: (set, draw).
    sets: sparse.csr_array
    #: The variance of one row about the equation.
    noise: float


def find_families(weights: sparse.csr_array, width: int, noise: Floats) -> list[Family]:
    """Split draws of flattened weights by child."""
    by_cell, families, size = sparse.csc_array(weights), [], len(noise)
    for child in range(size):
        own = by_cell[:, np.arange(width) * width + child]
        parents = np.flatnonzero(np.diff(own.indptr))
        dense = own[:, parents].toarray()
        keys = np.column_stack([np.zeros(len(dense), np.uint8), np.packbits(dense != 0, axis=1)])
        codes = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        sets = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
        equation = np.eye(1, size, child)[0]
        equation[parents[parents < size]] -= dense.mean(axis=0)[parents < size]
        families.append(Family(parents, sparse.csr_array(dense), sets, equation @ noise @ equation))
    return families


class Forecaster(NamedTuple):
    """All that is needed to simulate new experiments, which is little to send to a worker."""

    weights: sparse.csr_array
    #: The nodes' levels with no perturbation, as (draw, node).
    baseline: Floats
    #: The covariance of an untreated row.
    covariance: Floats
    #: Over that, the variance of a new group's levels, and of a new response of very many rows.
    between: float
    shared: float
    #: By what share of itself a weight varies between perturbations, and how it was seen to.
    misfit: float = 0.0
    seen: SeenMisfits | None = None

    def predict(
        self, mask: Flags, values: Floats, shifts: Floats, rng: np.random.Generator
    ) -> Floats:
        """Draw expected levels, a new experiment's, and single readings: (3, draw, row, column).

        The columns are the nodes and then the inputs, which ``mask`` always holds.
        """
        weights, baseline, covariance, between, _, misfit, seen = self
        size, width = len(covariance), mask.shape[1]
        root, parts = np.linalg.cholesky(covariance).T, []
        for batch in equilibria(weights, width, thinned(weights.shape[0], width)):
            padding = [(0, 0), (0, 0), (0, width - size)]
            own, noise = np.pad(rng.standard_normal((2, len(batch.draws), size)) @ root, padding)
            start = np.pad(baseline[batch.draws], padding[1:])
            results = np.empty((3, len(start), *mask.shape))
            for row, (held, level, shift) in enumerate(zip(mask, values, shifts, strict=True)):
                expected = batch.hold(start + shift @ batch.effects, held, level)
                if seen:
                    pushes = seen.misfit(batch, expected - start, held | (shift != 0), held)
                    expected = batch.hold(expected + batch.spread(pushes), held, level)
                moved = np.where(np.arange(width) < size, expected - start, 0.0)
                new = expected + np.sqrt(between) * own + batch.misfit(moved, misfit, rng)
                results[:, :, row] = (
                    expected,
                    *(batch.hold(x, held, level) for x in (new, new + noise)),
                )
            parts.append(results)
        return np.concatenate(parts, axis=1)

    def gains(
        self, designs: Sequence[Sequence[Arm]], simulations: int, seed: np.random.SeedSequence
    ) -> Floats:
        """Return the gains in nats, as (design, simulation). All designs meet the same truths.

        An experiment tests each node's equation: its parents' responses, times their weights, must
        give its own. One draw is taken as the truth, and the draws are reweighted, node by node, by
        how well their equation fits that node's simulated response. The gain is the divergence of
        the reweighted distribution of the node's parent set from the present one, summed over the
        nodes. Reweighting whole graphs would single out one draw in all but the smallest screens.
        """
        weights, baseline, covariance, _, shared, misfit, _ = self
        size, width = len(covariance), math.isqrt(weights.shape[1])
        count = min(len(baseline), np.clip(_EQUATIONS // size, _FEWEST_DRAWS, _MOST_DRAWS))
        draws = np.arange(count) * len(baseline) // count
        truths = np.arange(simulations) * count // simulations
        families = find_families(weights[draws], width, covariance)
        responses = [np.empty((len(design), simulations, width)) for design in designs]
        done = 0
        for batch in equilibria(weights, width, draws[truths]):
            start = np.pad(baseline[batch.draws], [(0, 0), (0, width - size)])
            for design, table in zip(designs, responses, strict=True):
                for arm, row in zip(design, table, strict=True):
                    levels = batch.hold(start + arm.shifts @ batch.effects, arm.held, arm.values)
                    row[done : done + len(start)] = levels - start
            done += len(start)

        gains = np.zeros((len(designs), simulations))
        for gain, design, table in zip(gains, designs, responses, strict=True):
            noise = np.random.default_rng(seed).standard_normal((len(design), size, simulations))
            for child, family in enumerate(families):
                scores = None
                for arm, moved, normal in zip(design, table, noise[:, child], strict=True):
                    levels = moved[:, family.parents].T
                    error = family.noise * (1 / arm.replicates + shared)
                    if arm.held[child] or (levels**2).max(initial=0) < _NEGLIGIBLE**2 * error:
                        continue
                    predicted, cells = family.weights @ levels, (truths, np.arange(simulations))
                    variance = np.full((count, 1), error) + np.zeros(simulations)
                    if misfit:
                        squares = levels**2 * (family.parents < size)[:, None]
                        variance += misfit**2 * family.weights.power(2) @ squares
                    seen = predicted[cells] + np.sqrt(variance[cells]) * normal
                    fit = -((seen - predicted) ** 2 / variance + np.log(variance)) / 2
                    scores = fit if scores is None else scores + fit
                if scores is not None:
                    before = family.sets.sum(axis=1)[:, None] / count
                    gain += rel_entr(family.sets @ softmax(scores, axis=0), before).sum(axis=0)
        return gains.clip(0)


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
        self.baseline = (stored["baseline"] - stored["centre"]) / stored["scale"]
        self.covariance = stored["noise_covariance"] / np.outer(stored["scale"], stored["scale"])

    @abstractmethod
    def forecaster(self) -> Forecaster:
        """Return what simulates new experiments."""

    @cached_property
    def weights(self) -> sparse.csr_array:
        """The flattened weights of each draw, in standard units."""
        return rescale(self.stored.weights, self.units[:, None] / self.units)

    def predict(self, mask: Flags, values: Floats, shifts: Floats, seed: RandomSeed) -> Floats:
        """Draw expected levels, a new experiment's, and single measurements."""
        draws = len(thinned(len(self.baseline), len(self.units)))
        Limit.ARRAY.check(draws * mask.size, "Ask for fewer conditions.", "predicted values")
        levels, pushes = (self.power.apply(values) - self.centre) / self.units, shifts / self.units
        results = self.forecaster().predict(mask, levels, pushes, np.random.default_rng(seed))
        for part in results:
            part[:] = self.power.undo(part * self.units + self.centre)
        results[:, :, mask] = values[mask]
        return results

    def gains(
        self, designs: Designs, simulations: int, seed: np.random.SeedSequence, run: Runner
    ) -> Floats:
        """Return the information gained about parent sets, in nats, as (simulation, design)."""
        arms = ([arm for entry in design for arm in self._arms(entry)] for design in designs)
        tasks = [(chunk, simulations, seed) for chunk in batched(arms, _CANDIDATES_PER_TASK)]
        return np.vstack(run(self.forecaster().gains, tasks)).T

    def _arms(self, entry: Treatment) -> Iterator[Arm]:
        """Yield one arm for each distinct row of set values."""
        held = np.isin(np.arange(len(self.units)), entry.targets)
        for row, count in zip(*np.unique(entry.values, axis=0, return_counts=True), strict=True):
            values, replicates = self.centre.copy(), count * entry.replicates // len(entry.values)
            values[entry.targets] = row
            yield Arm(
                held,
                (self.power.apply(values) - self.centre) / self.units,
                entry.shifts / self.units,
                replicates,
            )

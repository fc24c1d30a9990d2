"""What draws of a graph, which may have cycles, imply for treatments that the fit has not seen.

That is total effects, predicted levels, and the information that an experiment would give.
Everything is in standard units, and ``weights`` holds one flattened (parent, child) matrix a row.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import batched, chain
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import rel_entr, softmax

from pm_gaussdep._shared.types import Flags, Floats, Ints, RandomSeed
from pm_gaussdep.structure.prior import NO_PATH, Prior
from pm_gaussdep.structure.protocol import Designs, GraphModel, Runner, Treatment, pool_draws
from pm_gaussdep.structure.storage import PAIR, SQUARE, Fit, Stored, Variables, rescale

#: Work that inverts each draw thins the draws to this many cells, but keeps so many draws.
_MOST_CELLS, _FEWEST_DRAWS = 50_000_000, 200
#: The cells that are dense at one time.
_BATCH = 2_000_000
#: Each task inverts the simulated graphs again, so tasks are large.
_CANDIDATES_PER_TASK = 50
#: The draws that are reweighted: this many nodes' equations in all, and no more draws than this.
_EQUATIONS, _MOST_DRAWS = 20_000, 1_000
#: A node is passed over if no draw's prediction for it can differ by this many standard errors.
_NEGLIGIBLE = 0.1
#: The variances that a hidden response may have along the main axis of the noise, over that of its
#: estimate; and the powers of an axis's own variance by which they fall along the other axes.
_HIDDEN_RATIOS, _HIDDEN_POWERS = np.geomspace(1, 1e6, 13), np.arange(3)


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


def thinned(weights: sparse.csr_array) -> Ints:
    """Return the evenly spaced draws that are inverted."""
    draws, cells = weights.shape
    count = min(draws, max(_MOST_CELLS // cells, _FEWEST_DRAWS))
    return np.arange(count) * draws // count


def equilibria(
    weights: sparse.csr_array, draws: Ints | None = None, model: GraphModel | None = None
) -> Iterator[Equilibria]:
    """Yield batches of some draws, by default the `thinned` ones, with a model's hidden effects."""
    size, draws = math.isqrt(weights.shape[1]), thinned(weights) if draws is None else draws
    for batch in np.array_split(draws, min(len(draws), -(-len(draws) * size**2 // _BATCH))):
        dense = weights[batch].toarray().reshape(-1, size, size)
        effects = np.linalg.inv(np.eye(size) - dense)
        effects[np.abs(effects) < NO_PATH] = 0
        if model and (inputs := len(model.stored.inputs)):
            effects[:, -inputs:, :-inputs] += model.hidden_effects(batch)
        yield Equilibria(batch, dense, effects)


def path_shares(weights: sparse.csr_array) -> Floats:
    """Return the share of the draws with a directed path from the row's node to the column's."""
    found = sum((batch.effects != 0).sum(axis=0) for batch in equilibria(weights))
    return np.divide(found, len(thinned(weights)))


def hidden_responses(gaps: Floats, variances: Floats, spreads: Floats, noise: Floats) -> Floats:
    """Return what perturbations do beyond the graph, and its error: (2, perturbation, node).

    One that acts on a hidden cause moves the nodes as their shared noise does. That costs the
    likelihood little and would take many edges, so the graph leaves it over. ``gaps`` is what is
    left, with ``variances`` over that of the ``noise``, for doses whose variances are ``spreads``.
    It is shrunk along each axis of the noise, by the posterior mean over a grid of normal priors.
    Half of the prior is on no hidden response at all.
    """
    scale, variances = np.sqrt(np.diag(noise)), variances[:, None]
    sizes, axes = np.linalg.eigh(noise / np.outer(scale, scale))
    scores, loadings = gaps / scale @ axes / np.sqrt(sizes), (axes * np.sqrt(sizes)).T * scale
    ratios = np.kron(_HIDDEN_RATIOS[:, None], (sizes / sizes[-1]) ** _HIDDEN_POWERS[:, None])
    kept = ratios / (1 + ratios)
    odds = (scores**2 / variances @ kept.T - np.log1p(ratios).sum(axis=1)) / 2 - np.log(len(kept))
    shares = softmax(np.pad(odds, [(0, 0), (1, 0)]), axis=1)[:, 1:] @ kept
    shares *= variances * spreads[:, None] < 1  # or it is measured worse than by a single row
    return np.array([(shares * scores) @ loadings, np.sqrt(variances * shares**2 @ loadings**2)])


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
    """A model with draws of weights and of untreated levels, from which it simulates experiments.

    Its arguments and answers are in the user's units. Inside, inputs keep theirs.
    """

    #: Over the covariance of a row: the variance of a new group's levels, and of a new response of
    #: very many rows.
    between: float
    shared: float
    #: By what share of itself a weight varies between perturbations.
    misfit: float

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

    @cached_property
    def weights(self) -> sparse.csr_array:
        """The flattened weights of each draw, in standard units."""
        return rescale(self.stored.weights, self.units[:, None] / self.units)

    def hidden_effects(self, draws: Ints) -> Floats | float:
        """Return what the inputs do beyond the graph."""
        if "hidden_score" not in self.stored:  # as in results of version 0.1
            return 0.0
        inputs = slice(-len(self.stored.inputs), None)
        mean, error = self.stored["hidden_response"][:, inputs] / self.stored["scale"]
        return mean + self.stored["hidden_score"][draws, inputs, None] * error

    def recurring(self, batch: Equilibria, moved: Floats, targeted: Flags) -> Floats:
        """Return the pushes that repeat what the graph missed when these targets moved before."""
        return np.zeros(moved.shape)

    def predict(self, conditions: Treatment, seed: RandomSeed) -> Floats:
        """Draw expected levels, a new experiment's, and single measurements."""
        size, width, rng = len(self.covariance), len(self.units), np.random.default_rng(seed)
        root, parts = np.linalg.cholesky(self.covariance).T @ np.eye(size, width), []
        rows = list(zip(*self._standard(conditions)[:3], strict=True))
        for batch in equilibria(self.weights, model=self):
            start = self.baseline[batch.draws]
            own, noise = rng.standard_normal((2, len(start), size)) @ root
            parts.append(results := np.empty((3, len(start), *conditions.held.shape)))
            for row, (held, level, shift) in enumerate(rows):
                expected = batch.hold(start + shift @ batch.effects, held, level)
                pushes = self.recurring(batch, expected - start, held | (shift != 0)) * ~held
                expected = batch.hold(expected + batch.spread(pushes), held, level)
                moved = np.where(np.arange(width) < size, expected - start, 0.0)
                new = expected + np.sqrt(self.between) * own + batch.misfit(moved, self.misfit, rng)
                for result, free in zip(results, (expected, new, new + noise), strict=True):
                    levels = self.restore(batch.hold(free, held, level))
                    result[:, row] = np.where(held, conditions.values[row], levels)
        return np.concatenate(parts, axis=1)

    def gains(
        self, designs: Designs, simulations: int, seed: np.random.SeedSequence, run: Runner
    ) -> Floats:
        """Return the information gained about parent sets, in nats, as (simulation, design)."""
        arms = ([arm for entry in design for arm in self._arms(entry)] for design in designs)
        tasks = [(chunk, simulations, seed) for chunk in batched(arms, _CANDIDATES_PER_TASK)]
        return np.vstack(run(self._gains, tasks)).T

    def _gains(self, designs: Designs, simulations: int, seed: np.random.SeedSequence) -> Floats:
        """Return the gains in nats, as (design, simulation). All designs meet the same truths.

        An experiment tests each node's equation: its parents' responses, times their weights, must
        give its own. One draw is taken as the truth, and the draws are reweighted, node by node, by
        how well their equation fits that node's simulated response. The gain is the divergence of
        the reweighted distribution of the node's parent set from the present one, summed over the
        nodes. Reweighting whole graphs would single out one draw in all but the smallest screens.
        """
        weights, baseline, covariance = self.weights, self.baseline, self.covariance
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
                    error = noise * (1 / arm.replicates + self.shared)
                    if arm.held[child] or (levels**2).max(initial=0) < _NEGLIGIBLE**2 * error:
                        continue
                    predicted, squares = slopes @ levels, levels**2 * (parents < size)[:, None]
                    variance = error + (self.misfit * slopes).power(2) @ squares
                    seen = rng.normal(predicted[cells], np.sqrt(variance[cells]))
                    scores.append(-((seen - predicted) ** 2 / variance + np.log(variance)) / 2)
                if scores:
                    gain += rel_entr(sets @ softmax(sum(scores), axis=0), before).sum(axis=0)
        return gains.clip(0)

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


def cyclic_fit(
    prior: Prior,
    graphs: tuple[sparse.csr_array, Floats, Floats],
    levels: tuple[Floats, Floats, Floats, Floats],
    hidden: tuple[Floats, Floats],
    rng: np.random.Generator,
) -> Fit:
    """Return a fit with what a `CyclicModel` reads, in the user's units. A model adds the rest.

    Parameters
    ----------
    graphs
        The draws of the weights, the edges' errors, and the log densities as (chain, draw).
    levels
        The draws of the baseline, a row's covariance, and each column's centre and unit.
    hidden
        The `hidden_responses`, and the doses at which the baseline was fitted without them. It
        gives up what they explain there.
    """
    (weights, error, fits), (baseline, covariance, centre, units) = graphs, levels
    (responses, doses), size = hidden, len(covariance)
    centre, scale = centre[:size], units[:size]
    draws: Variables = {"weight": (PAIR, rescale(weights, units / units[:, None]))}
    constants: Variables = {"centre": ("measured", centre), "scale": ("measured", scale)}
    constants["noise_covariance"] = SQUARE, covariance * np.outer(scale, scale)
    if len(doses):
        scores = rng.standard_normal((len(baseline), len(doses)))
        baseline = baseline - doses @ responses[0] - (scores * doses) @ responses[1]
        draws["hidden_score"] = "perturbation", scores
        constants["hidden_response"] = ("moment", "perturbation", "measured"), responses * scale
    draws["baseline"] = "measured", centre + scale * baseline
    marginals = pool_draws(weights, path_shares(weights), error, fits)
    return Fit(prior, marginals, draws, constants, {}, {"perturbation": range(len(doses))})

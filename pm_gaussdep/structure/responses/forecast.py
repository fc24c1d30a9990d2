"""What draws of a graph with cycles imply for treatments that the fit has not seen.

That is total effects, predicted levels, and the information that an experiment would give.
Everything is in standard units, and ``weights`` holds one flattened (parent, child) matrix a row.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import rel_entr, softmax

from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.structure.prior import Prior
from pm_gaussdep.structure.responses.equations import Estimates, build_density
from pm_gaussdep.structure.responses.gibbs import run_chain, split_draws, sweep_length
from pm_gaussdep.structure.responses.screen import Screen

#: Work that inverts each draw thins the draws to this many cells, but keeps so many draws.
_MOST_CELLS, _FEWEST_DRAWS = 50_000_000, 200
#: The cells that are dense at one time.
_BATCH = 2_000_000
#: A total effect below this, in standard units, is rounding where there is no path.
_NO_PATH = 1e-12
#: A refit keeps so many draws, after a warm-up of at least so many sweeps and passes.
_DRAWS, _SWEEPS, _PASSES = 200, 60, 16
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


def find_seen_misfits(screen: Screen, estimates: Estimates) -> SeenMisfits:
    """Return what single perturbations did beyond the linear graph."""
    responses, design = estimates.nuisance(screen).responses()
    misfit = estimates.hyper.misfit**2 * estimates.exposure
    shares = misfit / (misfit + np.diag(estimates.noise) / np.diag(design)[:, None])
    found, single = np.zeros((2, *estimates.noise.shape)), (screen.targets > 0).sum(axis=1) == 1
    for condition, target in np.argwhere(screen.targets * single[:, None]):
        if abs(responses[condition, target]) > abs(found[0, target, target]):
            found[:, target] = responses[condition], shares[condition]
    return SeenMisfits(*found)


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


def treatment_means(screen: Screen) -> Floats:
    """Return each treatment's mean of the nodes and then of the inputs."""
    own = screen.treatments
    doses = screen.gram[own, len(own) : len(own) + screen.n_inputs]
    return np.hstack([screen.cross[own], doses]) / screen.counts[:, None]


def predict_left_out(
    screen: Screen, prior: Prior, estimates: Estimates, treatment: int, seed: np.random.SeedSequence
) -> Floats:
    """Draw a treatment's mean, given the other treatments and what its own targets read.

    The hyperparameters stay those of the whole fit.
    """
    size, condition = len(screen.scale), screen.condition[treatment]
    observed, width = treatment_means(screen)[treatment], size + screen.n_inputs
    held, exposure = np.arange(width) >= size, estimates.exposure.copy()
    if condition >= 0:
        held[:size] = screen.targets[condition] > 0
        exposure[condition] *= (screen.condition == condition).sum() > 1
    density = build_density(
        screen, prior, estimates._replace(exposure=exposure), np.array([treatment])
    )
    # The treatment's own effect, given responses M, is estimated as gap - shares M.
    nuisance = estimates.nuisance(screen)
    products = nuisance.absorb(screen.gram[:, treatment])
    gap = nuisance.absorb(screen.cross)[treatment] / products[treatment]
    shares = screen.perturbations @ products / products[treatment]
    chain_seed, noise_seed = seed.spawn(2)
    tune = max(_SWEEPS, _PASSES * size // sweep_length(size))
    run = run_chain(density, shares, tune, _DRAWS, 1, chain_seed)

    rng, padding = np.random.default_rng(noise_seed), [(0, 0), (0, screen.n_inputs)]
    root = np.linalg.cholesky(estimates.noise / products[treatment]).T
    centre = np.pad((observed[:size] - gap)[None], padding)
    centre[0, size:] = observed[size:]
    parts = []
    for batch in equilibria(split_draws(run.draws, screen)[0], width, np.arange(_DRAWS)):
        expected = centre + np.pad(run.sums[batch.draws], padding)
        moved = batch.hold(expected, held, observed) - centre
        noise = np.pad(rng.standard_normal((len(moved), size)) @ root, padding)
        noise += batch.misfit(moved, estimates.hyper.misfit, rng)
        parts.append(batch.hold(expected + noise, held, observed))
    return np.vstack(parts)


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
    estimates: Estimates
    #: The variance of the controls' mean, over that of one row.
    control_variance: float
    seen: SeenMisfits

    def predict(
        self, mask: Flags, values: Floats, shifts: Floats, rng: np.random.Generator
    ) -> Floats:
        """Draw expected levels, a new experiment's, and single readings: (3, draw, row, column).

        The columns are the nodes and then the inputs, which ``mask`` always holds.
        """
        weights, baseline, (hyper, covariance, _), _, seen = self
        size, width = len(covariance), mask.shape[1]
        root, parts = np.linalg.cholesky(covariance).T, []
        apart = np.sqrt(hyper.group_variance + hyper.treatment_variance + hyper.spare_variance)
        for batch in equilibria(weights, width, thinned(weights.shape[0], width)):
            padding = [(0, 0), (0, 0), (0, width - size)]
            own, noise = np.pad(rng.standard_normal((2, len(batch.draws), size)) @ root, padding)
            start = np.pad(baseline[batch.draws], padding[1:])
            results = np.empty((3, len(start), *mask.shape))
            for row, (held, level, shift) in enumerate(zip(mask, values, shifts, strict=True)):
                expected = batch.hold(start + shift @ batch.effects, held, level)
                if hyper.misfit:
                    pushes = seen.misfit(batch, expected - start, held | (shift != 0), held)
                    expected = batch.hold(expected + batch.spread(pushes), held, level)
                moved = np.where(np.arange(width) < size, expected - start, 0.0)
                new = expected + apart * own + batch.misfit(moved, hyper.misfit, rng)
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
        weights, baseline, (hyper, covariance, _), control_variance, _ = self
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

        shared = control_variance + hyper.treatment_variance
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
                    if hyper.misfit:
                        exposure = (
                            family.weights.power(2) @ (levels.T * (family.parents < size)).T ** 2
                        )
                        variance += hyper.misfit**2 * exposure
                    seen = predicted[cells] + np.sqrt(variance[cells]) * normal
                    fit = -((seen - predicted) ** 2 / variance + np.log(variance)) / 2
                    scores = fit if scores is None else scores + fit
                if scores is not None:
                    before = family.sets.sum(axis=1)[:, None] / count
                    gain += rel_entr(family.sets @ softmax(scores, axis=0), before).sum(axis=0)
        return gains.clip(0)

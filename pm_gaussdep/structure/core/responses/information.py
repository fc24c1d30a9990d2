"""How much a further experiment is expected to tell about each node's parents.

An experiment tests each node's equation: its parents' responses, times their weights, must give its
own. One draw is taken as the truth, and the draws are reweighted, node by node, by how well their
equation fits that node's simulated response. The gain is the divergence of the reweighted
distribution of the node's parent set from the present one, summed over the nodes. Reweighting whole
graphs instead would single out one draw in all but the smallest screens.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import rel_entr, softmax

from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.structure.core.responses.forecast import equilibria
from pm_gaussdep.structure.core.responses.settings import Tuned

#: The draws that are reweighted: this many nodes' equations in all, but within these bounds.
_EQUATIONS, _FEWEST_DRAWS, _MOST_DRAWS = 20_000, 200, 1_000
#: A node is passed over if no draw's prediction for it can differ by this many standard errors.
_NEGLIGIBLE = 0.1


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


def information_gains(
    weights: sparse.csr_array,
    baseline: Floats,
    tuned: Tuned,
    control_variance: float,
    designs: Sequence[Sequence[Arm]],
    simulations: int,
    seed: np.random.SeedSequence,
) -> Floats:
    """Return the gains in nats, as (design, simulation). All designs meet the same truths."""
    settings, size = tuned.settings, len(tuned.noise)
    width = round(np.sqrt(weights.shape[1]))
    count = min(len(baseline), np.clip(_EQUATIONS // size, _FEWEST_DRAWS, _MOST_DRAWS))
    draws = np.arange(count) * len(baseline) // count
    truths = np.arange(simulations) * count // simulations
    families = find_families(weights[draws], width, tuned.noise)
    responses = [np.empty((len(design), simulations, width)) for design in designs]
    done = 0
    for batch in equilibria(weights, width, draws[truths]):
        start = np.pad(baseline[batch.draws], [(0, 0), (0, width - size)])
        for design, table in zip(designs, responses, strict=True):
            for arm, row in zip(design, table, strict=True):
                levels = batch.hold(start + arm.shifts @ batch.effects, arm.held, arm.values)
                row[done : done + len(start)] = levels - start
        done += len(start)

    shared = control_variance + settings.treatment_variance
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
                if settings.misfit:
                    exposure = family.weights.power(2) @ (levels.T * (family.parents < size)).T ** 2
                    variance += settings.misfit**2 * exposure
                seen = predicted[cells] + np.sqrt(variance[cells]) * normal
                fit = -((seen - predicted) ** 2 / variance + np.log(variance)) / 2
                scores = fit if scores is None else scores + fit
            if scores is not None:
                before = family.sets.sum(axis=1)[:, None] / count
                gain += rel_entr(family.sets @ softmax(scores, axis=0), before).sum(axis=0)
    return gains.clip(0)

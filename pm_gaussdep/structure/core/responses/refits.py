"""Predicting a treatment's mean from a fit that has not seen it."""

import numpy as np

from pm_gaussdep._shared.types import Floats
from pm_gaussdep.structure.core.records import Prior
from pm_gaussdep.structure.core.responses.chain import run_chain, split_draws, sweep_length
from pm_gaussdep.structure.core.responses.forecast import equilibria
from pm_gaussdep.structure.core.responses.screen import Screen
from pm_gaussdep.structure.core.responses.settings import Tuned, build_model

#: A refit keeps so many draws, after a warm-up of at least so many sweeps and passes.
_DRAWS, _SWEEPS, _PASSES = 200, 60, 16


def treatment_means(screen: Screen) -> Floats:
    """Return each treatment's mean of the nodes and then of the inputs."""
    own = screen.treatments
    doses = screen.gram[own, len(own) : len(own) + screen.n_inputs]
    return np.hstack([screen.cross[own], doses]) / screen.counts[:, None]


def predict_left_out(
    screen: Screen, prior: Prior, tuned: Tuned, treatment: int, seed: np.random.SeedSequence
) -> Floats:
    """Draw a treatment's mean, given the other treatments and what its own targets read.

    The hyperparameters stay those of the whole fit.
    """
    size, condition = len(screen.scale), screen.condition[treatment]
    observed, width = treatment_means(screen)[treatment], size + screen.n_inputs
    held, exposure = np.arange(width) >= size, tuned.exposure.copy()
    if condition >= 0:
        held[:size] = screen.targets[condition] > 0
        exposure[condition] *= (screen.condition == condition).sum() > 1
    model = build_model(screen, prior, tuned._replace(exposure=exposure), np.array([treatment]))
    # The treatment's own effect, given responses M, is estimated as gap - shares M.
    nuisance = tuned.nuisance(screen)
    products = nuisance.absorb(screen.gram[:, treatment])
    gap = nuisance.absorb(screen.cross)[treatment] / products[treatment]
    shares = screen.perturbations @ products / products[treatment]
    chain_seed, noise_seed = seed.spawn(2)
    tune = max(_SWEEPS, _PASSES * size // sweep_length(size))
    run = run_chain(model, shares, tune, _DRAWS, 1, chain_seed)

    rng, padding = np.random.default_rng(noise_seed), [(0, 0), (0, screen.n_inputs)]
    root = np.linalg.cholesky(tuned.noise / products[treatment]).T
    centre = np.pad((observed[:size] - gap)[None], padding)
    centre[0, size:] = observed[size:]
    parts = []
    for batch in equilibria(split_draws(run.draws, screen)[0], width, np.arange(_DRAWS)):
        expected = centre + np.pad(run.sums[batch.draws], padding)
        moved = batch.hold(expected, held, observed) - centre
        noise = np.pad(rng.standard_normal((len(moved), size)) @ root, padding)
        noise += batch.misfit(moved, tuned.settings.misfit, rng)
        parts.append(batch.hold(expected + noise, held, observed))
    return np.vstack(parts)

"""Small response models, and their prior and likelihood written without the kernels."""

import numpy as np

from pm_gaussdep.structure.prior import MAX_FEEDBACK
from pm_gaussdep.structure.responses.equations import ALWAYS, OPTIONAL, Density


def small_model(responses, targets, *, extras=False, most=2, precision=1.0, slab=0.8):
    """Three nodes with correlated noise, and perturbations that share their controls.

    ``extras`` adds hubs, stray pushes and a misfit.
    """
    count = len(targets)
    status = np.zeros((3, 3 + 2 * count), np.int8)
    status[:, :3] = OPTIONAL * (1 - np.eye(3))
    status[:, 3] = OPTIONAL * extras
    status[targets, 3 + np.arange(count)] = ALWAYS
    status[2, 3 + count] = ALWAYS * extras
    variance = np.ones(status.shape)
    variance[:, :3], variance[:, 3 + count :] = slab**2, 0.1
    noise = np.array([[1, 0.5, 0.2], [0.5, 1.3, -0.3], [0.2, -0.3, 0.8]])
    design = precision * np.linalg.inv(np.eye(count) + 0.5)
    responses, sources = np.array(responses, float).T.copy(), status.shape[1]
    odds, cohesion = np.full(sources, 0.7), np.full(sources, 0.5 * extras)
    trials, inverse = (status == OPTIONAL).sum(axis=0), np.linalg.inv(noise)
    return Density(
        responses,
        inverse,
        design,
        status,
        variance,
        odds,
        cohesion,
        trials,
        most,
    )


def prior_draws(model, draws, rng):
    """Return coefficients (draw, node, source) from the prior, and their mean responses."""
    shape, count = (draws, *model.status.shape), len(model.design)
    b = 1 / np.maximum(model.cohesion, 1e-7)
    rates = rng.beta(model.odds * b, b, (draws, 1, shape[2]))
    present = (model.status == ALWAYS) | ((model.status == OPTIONAL) & (rng.random(shape) < rates))
    values = present * rng.normal(0, np.sqrt(model.variance), shape)
    equations = np.eye(3) - values[..., :3]
    effects = np.linalg.inv(equations)
    gains = np.diagonal(effects, axis1=1, axis2=2)
    kept = ((gains > 1 / MAX_FEEDBACK) & (gains < MAX_FEEDBACK)).all(axis=1)
    kept &= (np.linalg.det(equations) > 0) & (present[..., :3].sum(2) <= model.max_parents).all(1)
    means = effects @ (values[..., 3 : 3 + count] + values[..., 3 + count :])
    return values[kept], means[kept]


def log_likelihood(model, means):
    misses = model.responses - means
    return -((misses @ model.design) * (model.precision @ misses)).sum(axis=(-2, -1)) / 2


def with_responses(model, means, rng):
    """Return the model with responses drawn about these means."""
    left, right = (np.linalg.cholesky(np.linalg.inv(m)) for m in (model.precision, model.design))
    responses = means + left @ rng.standard_normal(means.shape) @ right.T
    return model._replace(responses=responses)

"""The pairs of events that animals give if they differ and have no memory."""

import numpy as np

from pm_gaussdep._shared.types import Floats
from pm_gaussdep.sequences.core.counts import Entropies, entropy


def moments(counts: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the mean and covariance of the animals' true probabilities, for batches of weights.

    Two different events of an animal estimate a product of its probabilities without bias.
    """
    sizes, identity = counts.sum(axis=1), np.eye(counts.shape[1])
    weights = weights / weights.sum(axis=-1, keepdims=True)
    mean = (weights / sizes) @ counts
    pairs = counts[:, :, None] * (counts[:, None, :] - identity)
    products = np.tensordot(weights / (sizes * (sizes - 1)), pairs, 1)
    # Differences between animals cannot have a negative variance; an estimate of it can.
    spreads, axes = np.linalg.eigh(products - mean[..., :, None] * mean[..., None, :])
    spreads[spreads < 1e-15] = 0
    return mean, (axes * spreads[..., None, :]) @ axes.swapaxes(-1, -2)


def pair_table(mean: Floats, covariance: Floats) -> Floats:
    """Equation 21."""
    joint = np.maximum(mean[..., :, None] * mean[..., None, :] + covariance, 0)
    return joint / joint.sum(axis=(-2, -1), keepdims=True)


def pair_entropies(joint: Floats) -> Entropies:
    """Return the entropies of ``(..., state, next_state)`` probabilities."""
    margins = np.stack([joint.sum(axis=-1), joint.sum(axis=-2)], axis=-2)
    return Entropies(
        entropy(joint.reshape(*joint.shape[:-2], joint.shape[-1] ** 2)), entropy(margins)
    )


def information(counts: Floats, weights: Floats, copies: Floats) -> Floats:
    """Return equation 23 for each row of ``copies``, which says how often each animal counts."""
    weights = copies * weights
    return pair_entropies(pair_table(*moments(counts, weights))).total_correlation.clip(min=0)

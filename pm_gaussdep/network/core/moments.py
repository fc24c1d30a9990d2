"""Total effects, means and covariances under an intervention, for numbers and tensors."""

import numpy as np
from numpy.typing import NDArray

from pm_gaussdep._shared.arrays import backend
from pm_gaussdep._shared.types import Array
from pm_gaussdep.network.graph import Network


def total_effects(net: Network, weights: Array, fixed: NDArray[np.bool_]) -> Array:
    """Return ``(I - W)⁻¹`` once the edges into the ``fixed`` nodes are cut."""
    ops, rank, identity = backend(weights), net._rank, np.eye(len(net.nodes))
    cut = weights * ~fixed[net._children]
    # In causal order the matrix is triangular, so no rows are pivoted: zeros stay exact and
    # nodes on very different scales lose no precision.
    ordered = ops.scatter(cut, rank[net._parents], rank[net._children], len(rank))
    return ops.solve(identity - ordered, identity)[..., rank, :][..., rank]


def mean(effects: Array, intercepts: Array, fixed: NDArray[np.bool_], values: Array) -> Array:
    """Return the mean of every node, given the total effects under the same intervention."""
    inputs = intercepts * ~fixed + values
    return (effects * inputs[..., :, None]).sum(axis=-2)


def covariance(effects: Array, sigma: Array, fixed: NDArray[np.bool_]) -> Array:
    """Return the covariance of the nodes, given the total effects under the same intervention."""
    factor = effects * (sigma * ~fixed)[..., :, None]
    return factor.mT @ factor

"""Random networks for benchmarks and tests."""

import numpy as np

import pm_gaussdep as gd
from pm_gaussdep._shared.types import RandomSeed


def random_sem(nodes: int, edges: int, random_seed: RandomSeed = None) -> gd.SEM:
    """Return a model with ``edges`` random edges among ``G0, G1, ...``, in a random causal order.

    Weights are ±U(0.3, 1), sigmas U(0.5, 1), and intercepts put every node's mean in U(2, 4), so
    that setting a node to 0 is a knock-out.
    """
    rng = np.random.default_rng(random_seed)
    order = rng.permutation(nodes)
    pairs = np.column_stack(np.triu_indices(nodes, 1))
    chosen = order[pairs[rng.choice(len(pairs), edges, replace=False)]]
    labels = [f"G{node}" for node in range(nodes)]
    net = gd.Network([(labels[a], labels[b]) for a, b in chosen], nodes=labels)
    weights = rng.choice([-1, 1], edges) * rng.uniform(0.3, 1, edges)
    means = rng.uniform(2, 4, nodes)
    inherited = np.bincount(chosen[:, 1], weights * means[chosen[:, 0]], nodes)
    return gd.SEM(net, means - inherited, weights, rng.uniform(0.5, 1, nodes))

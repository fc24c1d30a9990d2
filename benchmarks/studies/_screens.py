"""Simulated knock-out screens on linear networks, with and without the row model's failures."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pm_gaussdep._shared.types import RandomSeed

#: The options of `simulate_screen` for each way in which the assumptions can fail.
FAILURES: dict[str, dict[str, float]] = {
    "no failure": {},
    "cycles": {"cycles": True},
    "hidden factors": {"factors": 3},
    "measurement noise": {"noise": 0.5},
    "all three": {"cycles": True, "factors": 3, "noise": 0.5},
}
_EDGES_PER_NODE, _LOADING, _LEVEL, _MOST_GAIN = 1.5, 0.7, -3.0, 0.9


class Screen(NamedTuple):
    """The readings, the cells that were set, and the true weights, whose row is the parent."""

    data: pd.DataFrame
    do: pd.DataFrame
    weights: np.ndarray


def random_weights(nodes: int, cycles: bool, rng: np.random.Generator) -> np.ndarray:
    """Return 1.5 weights of ±U(0.3, 0.8) a node; with ``cycles``, stable ones that form a loop."""
    order = rng.permutation(nodes)
    pairs = np.argwhere(order[:, None] != order if cycles else order[:, None] < order)
    count = min(round(_EDGES_PER_NODE * nodes), len(pairs))
    while True:
        weights = np.zeros((nodes, nodes))
        chosen = pairs[rng.choice(len(pairs), count, replace=False)]
        weights[*chosen.T] = rng.choice([-1, 1], count) * rng.uniform(0.3, 0.8, count)
        if not cycles or 0.05 < np.abs(np.linalg.eigvals(weights)).max() < _MOST_GAIN:
            return weights


def simulate_screen(
    nodes: int,
    random_seed: RandomSeed,
    *,
    cycles: bool = False,
    factors: int = 0,
    noise: float = 0.0,
    targeted: float = 1.0,
    cells: int = 50,
    controls: int = 500,
) -> Screen:
    """Set a share ``targeted`` of the nodes to -3, one at a time, in ``cells`` rows each.

    Every node has unit noise. Each hidden factor loads on a random half of the nodes, with normal
    loadings of sd 0.7. ``noise`` is the sd of the error in reading a cell that was not set.
    """
    rng = np.random.default_rng(random_seed)
    weights = random_weights(nodes, cycles, rng)
    loadings = rng.normal(0, _LOADING, (factors, nodes))
    loadings *= rng.permuted(np.tile(np.arange(nodes) % 2, (factors, 1)), axis=1)
    targets = np.sort(rng.permutation(nodes)[: round(targeted * nodes)])
    target = np.concatenate([np.full(controls, -1), np.repeat(targets, cells)])
    mask = target[:, None] == np.arange(nodes)
    effects = np.linalg.inv(np.eye(nodes) - weights)
    values = rng.standard_normal(mask.shape) + rng.standard_normal((len(mask), factors)) @ loadings
    values = values @ effects
    for node in targets:  # setting a node is pushing it by just enough, row by row
        rows = target == node
        values[rows] += np.outer(_LEVEL - values[rows, node], effects[node] / effects[node, node])
    values = np.where(mask, _LEVEL, values + noise * rng.standard_normal(mask.shape))
    labels = [f"G{node}" for node in range(nodes)]
    return Screen(pd.DataFrame(values, columns=labels), pd.DataFrame(mask, columns=labels), weights)

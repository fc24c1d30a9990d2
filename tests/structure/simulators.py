"""Simulated knock-out screens: on linear networks, and on genes with saturating kinetics."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import pm_gaussdep as gd
from pm_gaussdep._shared.types import RandomSeed

#: The options of `simulate_screen` for each way in which the assumptions can fail.
FAILURES: dict[str, dict[str, float]] = {
    "no failure": {},
    "cycles": {"cycles": True},
    "hidden pairs": {"pairs": 5 / 12},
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
    pairs: float = 0.0,
    factors: int = 0,
    noise: float = 0.0,
    targeted: float = 1.0,
    cells: int = 50,
    controls: int = 500,
    shift: bool = False,
) -> Screen:
    """Set a share ``targeted`` of the nodes to -3, one at a time, in ``cells`` rows each.

    Every node has unit noise. Each hidden factor loads on a random half of the nodes, with normal
    loadings of sd 0.7. ``noise`` is the sd of the error in reading a cell that was not set.
    There are ``pairs`` hidden causes for each node, with two loadings of ±U(0.6, 1). With ``shift``
    the targets are pushed by -3 instead, and ``do`` marks them.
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
    for _ in range(round(pairs * nodes)):
        both = rng.choice([-1, 1], 2) * rng.uniform(0.6, 1, 2)
        values[:, rng.choice(nodes, 2, replace=False)] += rng.standard_normal((len(mask), 1)) * both
    values = (values + _LEVEL * shift * mask) @ effects
    for node in () if shift else targets:  # setting a node is pushing it by just enough, row by row
        rows = target == node
        values[rows] += np.outer(_LEVEL - values[rows, node], effects[node] / effects[node, node])
    values = np.where(mask & (not shift), _LEVEL, values + noise * rng.standard_normal(mask.shape))
    labels = [f"G{node}" for node in range(nodes)]
    return Screen(pd.DataFrame(values, columns=labels), pd.DataFrame(mask, columns=labels), weights)


def random_graph(genes: int, rng: np.random.Generator) -> np.ndarray:
    """Draw 1.6 edges a gene, with uneven out-degrees, a fifth of them against the causal order."""
    order, reach = rng.permutation(genes), rng.gamma(2.0 if genes <= 20 else 0.5, size=genes)
    weights = reach[:, None] * np.where(order[:, None] < order, 1, 0.25) * (1 - np.eye(genes))
    chosen = rng.choice(
        genes**2, int(1.6 * genes), replace=False, p=weights.ravel() / weights.sum()
    )
    return np.isin(np.arange(genes**2), chosen).reshape(genes, genes)


def simulate_kinetics(graph: np.ndarray, seed: int) -> pd.DataFrame:
    """Return steady states of 6 wild types and of each knock-out and knock-down, with noise.

    Regulators act through Hill functions. Most of the noise is in the measurement, and it grows
    with the level, so nothing here is linear or has a constant variance.
    """
    rng, genes = np.random.default_rng(seed), len(graph)
    half, steepness = rng.uniform(0.05, 0.8, graph.shape), rng.normal(2, 2, graph.shape).clip(1, 6)
    strength = graph * rng.choice([-1, 1], graph.shape) * rng.uniform(2, 6, graph.shape)
    bias = rng.normal(0, 0.5, genes) - strength.sum(axis=0) / 2
    rates = 1 - np.vstack([np.zeros((6, genes)), np.eye(genes), np.eye(genes) / 2])
    intrinsic, measured = rng.standard_normal((2, *rates.shape))
    levels = np.full(rates.shape, 0.5)
    for _ in range(60):
        bound = ((levels * np.exp(0.03 * intrinsic))[:, :, None] / half) ** steepness
        drive = expit(bias + (bound / (1 + bound) * strength).sum(axis=1))
        levels += 0.4 * (rates * np.where(graph.any(axis=0), drive, 1) - levels)
    levels += (0.075 * np.sqrt(levels) + 0.003) * (0.5 * intrinsic + 0.85 * measured)

    names = [f"G{gene}" for gene in range(genes)]
    table = pd.DataFrame(levels.clip(0) * (rates > 0), columns=names)
    table.insert(0, "targets", [None] * 6 + names * 2)
    table.insert(0, "kind", ["wildtype"] * 6 + ["knockout"] * genes + ["knockdown"] * genes)
    return table


def marks(table: pd.DataFrame, kind: str) -> pd.DataFrame:
    """Return which gene each row of this kind targets."""
    genes = table.columns[2:]
    return pd.DataFrame({g: (table["kind"] == kind) & (table["targets"] == g) for g in genes})


def learn_genes(table: pd.DataFrame, **options: Any) -> gd.StructurePosterior:
    """Fit a table with the columns kind, targets and one for each gene, with the defaults."""
    return gd.sample_structure(
        table.iloc[:, 2:],
        do=marks(table, "knockout"),
        shifts=marks(table, "knockdown"),
        random_seed=0,
        progressbar=False,
        **options,
    )

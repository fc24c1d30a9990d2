"""Simulated gene networks with saturating kinetics: what each refinement, and cycles, are worth.

Run as ``python -m benchmarks.studies.structure_kinetics``.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import pm_gaussdep as gd
from benchmarks._common import arguments, publish
from benchmarks.studies._structure_metrics import average_precision
from benchmarks.studies.structure_dream import feedback_edges, keep_half, learn, z_scores
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep.structure.core.tuning import REFINEMENTS

#: The number of networks of each size.
NETWORKS = {10: 20, 40: 4}
#: The defaults were developed on networks from lower seeds.
FIRST_SEED = 1000


def random_graph(genes: int, rng: np.random.Generator) -> np.ndarray:
    """Draw 1.6 edges a gene, with uneven out-degrees, a fifth of them against the causal order."""
    order, reach = rng.permutation(genes), rng.gamma(2.0 if genes <= 20 else 0.5, size=genes)
    weights = reach[:, None] * np.where(order[:, None] < order, 1, 0.25) * (1 - np.eye(genes))
    chosen = rng.choice(
        genes**2, int(1.6 * genes), replace=False, p=weights.ravel() / weights.sum()
    )
    return np.isin(np.arange(genes**2), chosen).reshape(genes, genes)


def simulate(graph: np.ndarray, seed: int) -> pd.DataFrame:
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


def run_network(genes: int, seed: int) -> dict[str, float]:
    """Return the average precision of each method on one network."""
    graph = random_graph(genes, np.random.default_rng([seed, genes]))
    acyclic = graph & ~feedback_edges(graph)
    table = simulate(graph, seed)
    half, opened = keep_half(table, seed), simulate(acyclic, seed)

    def precision(rows: pd.DataFrame, truth: np.ndarray = graph, **options: Any) -> float:
        with warnings.catch_warnings(action="ignore", category=gd.ReliabilityWarning):
            result = learn(rows, draws=150, chains=1, tune=100, **options)
        return average_precision(result.edge_probability.to_numpy(), truth)

    scores = {
        "z-score": average_precision(z_scores(table), graph),
        "The defaults": precision(table),
        "The defaults, on the z-score's rows": precision(table[table["kind"] != "knockdown"]),
        "`refinements=False`": precision(table, refinements=False),
    }
    for name in ("activity", "measurement_noise", "hubs"):
        scores[f"Without `{name}`"] = precision(table, refinements=set(REFINEMENTS) - {name})
    return scores | {
        "Half the knock-outs: z-score": average_precision(z_scores(half), graph),
        "Half the knock-outs: the defaults": precision(half),
        "Half the knock-outs, on the z-score's rows": precision(half[half["kind"] != "knockdown"]),
        "Cycles cut: z-score": average_precision(z_scores(opened), acyclic),
        "Cycles cut: the defaults": precision(opened, acyclic),
    }


def main() -> None:
    """Run every network, and publish the mean average precision with its standard error."""
    options = arguments()
    columns = {}
    for genes, count in ({10: 2} if options.quick else NETWORKS).items():
        tasks = [(genes, FIRST_SEED + number) for number in range(count)]
        runs = pd.DataFrame(run_tasks(run_network, tasks, n_jobs=options.n_jobs, progressbar=True))
        cells = runs.apply(lambda scores: f"{scores.mean():.2f} ± {scores.sem():.2f}")
        columns[f"{genes} genes, {count} networks"] = cells
    table = pd.DataFrame(columns).rename_axis("Method").reset_index()
    publish("structure-kinetics", table, quick=options.quick)


if __name__ == "__main__":
    main()

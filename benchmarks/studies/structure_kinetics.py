"""Simulated gene networks with saturating kinetics: what each refinement, and cycles, are worth.

Run as ``python -m benchmarks.studies.structure_kinetics``.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import pm_gaussdep as gd
from benchmarks._common import arguments, publish
from benchmarks.studies.structure_dream import feedback_edges, keep_half
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep.structure.rows.empirical_bayes import REFINEMENTS
from tests.structure.metrics import average_precision, z_scores
from tests.structure.simulators import learn_genes, random_graph, simulate_kinetics

#: The number of networks of each size.
NETWORKS = {10: 20, 40: 4}
#: The defaults were developed on networks from lower seeds.
FIRST_SEED = 1000


def run_network(genes: int, seed: int) -> dict[str, float]:
    """Return the average precision of each method on one network."""
    graph = random_graph(genes, np.random.default_rng([seed, genes]))
    acyclic = graph & ~feedback_edges(graph)
    table = simulate_kinetics(graph, seed)
    half, opened = keep_half(table, seed), simulate_kinetics(acyclic, seed)

    def precision(rows: pd.DataFrame, truth: np.ndarray = graph, **options: Any) -> float:
        with warnings.catch_warnings(action="ignore", category=gd.ReliabilityWarning):
            result = learn_genes(rows, draws=150, chains=1, tune=100, **options)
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

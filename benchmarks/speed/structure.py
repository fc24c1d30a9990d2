"""Speed of structure learning, against plainer ways to the same answers.

Run as ``python -m benchmarks.speed.structure``.
"""

import time
from functools import partial
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

import pm_gaussdep as gd
from benchmarks._common import arguments, best_time, peak_memory, publish, timed
from pm_gaussdep.structure.rows.families import Scores, graph_scores
from pm_gaussdep.structure.rows.mcmc import PartitionMCMC, run_chain
from pm_gaussdep.structure.rows.partitions import ExactPosterior
from pm_gaussdep.structure.rows.row_model import RowModel
from pm_gaussdep.structure.storage import Stored
from tests.network.simulators import random_sem

fit = partial(gd.sample_structure, random_seed=0, progressbar=False)


def experiment(nodes: int, edges: int, observations: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate observations, and one knock-out of each of a third of the nodes."""
    sem = random_sem(nodes, edges, nodes)
    return sem.simulate([({}, observations), *(({n: 0.0}, 1) for n in sem.nodes[::3])], 0)


def scores_of(nodes: int, edges: int, observations: int) -> Scores:
    """Return the scores behind the posterior of a simulated experiment."""
    result = fit(*experiment(nodes, edges, observations), draws=8, chains=1)
    return RowModel(Stored(result.idata)).bge.scores


def by_enumeration(scores: Scores) -> np.ndarray:
    """Return the edge probabilities by listing every graph, vectorised."""
    size = len(scores.gram)
    tails, heads = np.array(list(combinations(range(size), 2))).T
    states = np.array(list(product(range(3), repeat=len(tails))))
    graphs = np.zeros((len(states), size, size), dtype=bool)
    graphs[:, tails, heads], graphs[:, heads, tails] = states == 1, states == 2
    graphs = graphs[~np.linalg.matrix_power(graphs.astype(np.float32), size).any(axis=(1, 2))]
    log_weights = graph_scores(scores, graphs)
    return np.average(graphs, axis=0, weights=np.exp(log_weights - log_weights.max()))


def compare_samplers(nodes: int, edges: int, observations: int, draws: int) -> dict[str, Any]:
    """Give single-edge MCMC the time that partition MCMC took; compare both with the exact sums."""
    scores = scores_of(nodes, edges, observations)
    exact, seeds = ExactPosterior(scores).marginals()[0], np.random.SeedSequence(0).spawn(4)
    run_chain(scores, 12, 8, 1, seeds[0])
    runs, seconds = timed(lambda: [run_chain(scores, draws, draws, 2, s)[1] for s in seeds])
    plain = []
    for seed in seeds:
        # Without a warm-up to choose its blocks, a chain makes only the single-edge moves.
        chain = PartitionMCMC(scores, np.random.default_rng(seed))
        stop, parts = time.process_time(), []
        while time.process_time() < stop + seconds / len(seeds):
            parts.append(chain.draw(1, 50)[1])
        plain.append(np.mean(parts[len(parts) // 3 :], axis=0))
    return {
        "Nodes": nodes,
        "Edges": edges,
        "Observations": f"{observations:,}",
        "CPU s, each": seconds,
        "Largest error, partition MCMC": np.abs(np.mean(runs, axis=(0, 1)) - exact).max(),
        "Largest error, single-edge MCMC": np.abs(np.mean(plain, axis=0) - exact).max(),
    }


def main() -> None:
    """Publish the comparisons, and the time and memory of whole calls."""
    quick = arguments().quick
    scores = scores_of(4 if quick else 5, 6, 100)
    np.testing.assert_allclose(ExactPosterior(scores).marginals()[0], by_enumeration(scores))
    listing = best_time(lambda: by_enumeration(scores), repeats=2)
    summing = best_time(lambda: ExactPosterior(scores).marginals())
    row = {"Nodes": len(scores.gram), "Listing, ms": 1e3 * listing, "Summing, ms": 1e3 * summing}
    publish("structure-exact", pd.DataFrame([row | {"Ratio": listing / summing}]), quick=quick)

    cases = [(8, 12, 100, 20)] if quick else [(15, 22, 100, 500), (15, 45, 10_000, 500)]
    publish("structure-mcmc", pd.DataFrame([compare_samplers(*c) for c in cases]), quick=quick)

    rows = []
    sizes = [(10, 1_000), (10, 100_000), (15, 1_000), (30, 1_000), (100, 1_000)]
    for nodes, observations in sizes[:1] if quick else sizes:
        learn = partial(fit, *experiment(nodes, 3 * nodes // 2, observations))
        result, seconds = timed(learn)
        candidates = {node: [({node: 0.0}, 1)] for node in result.nodes[:10]}
        rank = partial(result.rank_designs, candidates, random_seed=0, progressbar=False)
        rank(simulations=2)  # so that imports are not timed
        rows.append(
            {
                "Nodes": nodes,
                "Observations": f"{observations:,}",
                "Method": result.method,
                "Fit, CPU s": seconds,
                "Fit, peak MB": peak_memory(partial(learn, tune=100, thin=1)),
                "Ranking 10 candidates, CPU s": timed(rank)[1],
            }
        )
    publish("structure-sizes", pd.DataFrame(rows), quick=quick)


if __name__ == "__main__":
    main()

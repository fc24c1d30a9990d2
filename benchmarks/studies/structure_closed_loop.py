"""Fit, choose, simulate and refit: how soon chosen and random knock-outs find the graph.

Run as ``python -m benchmarks.studies.structure_closed_loop``.
"""

import warnings
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

import pm_gaussdep as gd
from benchmarks._common import ROOT, arguments, publish
from pm_gaussdep._shared.parallel import run_tasks
from tests.network.simulators import random_sem
from tests.structure.metrics import adjacency, expected_shd

NODES, EDGES, REPLICATES = 10, 15, 5
#: The rows of observation before the first experiment, and the most nodes that one may set.
SETTINGS = {
    "30 observations, single": (30, 1),
    "300 observations, single": (300, 1),
    "100 observations, single or double": (100, 2),
}
#: Random strategies are refitted only after these numbers of experiments.
CHECKPOINTS = (0, 1, 2, 3, 4, 6, 8, 10)
BASELINES = ("random", "random, no repeats")


def run_network(seed: int, setting: str, experiments: int) -> list[dict[str, Any]]:
    """Return the error after each experiment, for every strategy, on one random network."""
    observations, most = SETTINGS[setting]
    rng = np.random.default_rng([seed, observations])
    sem = random_sem(NODES, EDGES, seed)
    truth = adjacency(sem.nodes, sem.net.edges)
    targets = [chosen for size in range(most) for chosen in combinations(sem.nodes, size + 1)]
    candidates = {"+".join(t): [(dict.fromkeys(t, 0.0), REPLICATES)] for t in targets}
    start = sem.simulate([({}, observations)], rng)
    plans = {
        "chosen": [],
        BASELINES[0]: rng.choice(list(candidates), experiments).tolist(),
        BASELINES[1]: rng.permutation(list(candidates)).tolist(),
    }
    records = []
    for strategy, plan in plans.items():
        runs = [start]
        for done in range(experiments + 1):
            if strategy == "chosen" or done in CHECKPOINTS:
                data, do = (pd.concat(part, ignore_index=True) for part in zip(*runs, strict=True))
                draws = 500 if strategy == "chosen" else 1
                result = gd.sample_structure(
                    data, do, draws=draws, chains=1, random_seed=rng, progressbar=False
                )
                error = expected_shd(result.edge_probability.to_numpy(), truth)
                records.append({"strategy": strategy, "experiments": done, "error": error})
            if done == experiments:
                break
            if strategy == "chosen":
                with warnings.catch_warnings(action="ignore", category=gd.ReliabilityWarning):
                    ranking = result.rank_designs(
                        candidates, simulations=100, random_seed=rng, progressbar=False
                    )
                plan.append(ranking.index[0])
            runs.append(sem.simulate(candidates[plan[done]], rng))
    return [record | {"repeat": seed, "setting": setting} for record in records]


def experiments_needed(curve: np.ndarray, error: float) -> float:
    """Return where a curve over 0, 1, ... experiments first falls to ``error``, interpolating."""
    falling = np.minimum.accumulate(curve)
    return float(np.interp(-error, -falling, np.arange(len(curve)), right=np.inf))


def ratios(curves: pd.DataFrame, budgets: tuple[int, ...]) -> pd.DataFrame:
    """Tabulate how many chosen experiments match each random budget, with a bootstrap interval."""
    rows = []
    for setting, table in curves.groupby("setting", sort=False):
        errors = table.pivot_table("error", "repeat", ["strategy", "experiments"])
        chosen = errors["chosen"].to_numpy()
        resamples = np.random.default_rng(0).integers(len(chosen), size=(1000, len(chosen)))
        for baseline in BASELINES:
            for budget in budgets:
                random = errors[baseline, budget].to_numpy()
                needed = experiments_needed(chosen.mean(axis=0), random.mean())
                again = [experiments_needed(chosen[r].mean(0), random[r].mean()) for r in resamples]
                low, high = np.quantile(again, [0.05, 0.95], method="nearest") / budget
                rows.append(
                    {
                        "Setting": setting,
                        "Baseline": baseline,
                        "Its experiments": budget,
                        "Its error": random.mean(),
                        "Chosen ones needed": needed,
                        "Ratio": f"{needed / budget:.2f}",
                        "90% interval": f"{low:.2f} to {high:.2f}",
                    }
                )
    return pd.DataFrame(rows)


def main() -> None:
    """Run the loops, and publish the ratios and the learning curves."""
    import matplotlib.pyplot as plt

    options = arguments()
    networks, budgets = (2, (2,)) if options.quick else (50, (4, 10))
    tasks = [(seed, name, max(budgets)) for name in SETTINGS for seed in range(networks)]
    loops = run_tasks(run_network, tasks, n_jobs=options.n_jobs, progressbar=True)
    curves = pd.DataFrame([record for loop in loops for record in loop])
    publish("structure-closed-loop", ratios(curves, budgets), quick=options.quick)
    if not options.quick:
        figure, axes = plt.subplots(1, len(SETTINGS), figsize=(11, 3.2), layout="constrained")
        for ax, (name, table) in zip(axes, curves.groupby("setting", sort=False), strict=True):
            gd.plot_learning_curves(table, ylabel="Expected wrong edges (SHD)", ax=ax)
            ax.set_title(name)
        figure.savefig(ROOT / "docs/figures/structure_closed_loop.png", dpi=90)


if __name__ == "__main__":
    main()

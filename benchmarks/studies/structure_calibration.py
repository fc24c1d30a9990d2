"""The calibration of edge probabilities, and of intervals for unseen double knock-outs.

Run as ``python -m benchmarks.studies.structure_calibration``.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pm_gaussdep as gd
from benchmarks._common import ROOT, arguments, publish
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep.plots.style import get_axes, series_style
from tests.network.simulators import random_sem
from tests.structure.metrics import adjacency

BINS = (0, 0.02, 0.1, 0.2, 0.4, 0.6, 0.8, 0.9, 0.98, 1)
CI_PROB = 0.9


class Setting(NamedTuple):
    """One kind of study. Networks have from half as many to twice as many edges as nodes."""

    nodes: int
    observations: int
    knock_outs: int
    replicates: int
    networks: int
    #: The sd of each condition's own intercepts, over sigma; if positive, groups are given.
    batch_sd: float = 0.0


SETTINGS = {
    "10 nodes, 100 observations": Setting(10, 100, 0, 0, 150),
    "10 nodes, 20 observations, 10 × 1 knock-outs": Setting(10, 20, 10, 1, 150),
    "10 nodes, 50 observations, 5 × 10 knock-outs, batches": Setting(10, 50, 5, 10, 150, 0.5),
    "40 nodes, 60 observations, 20 × 2 knock-outs": Setting(40, 60, 20, 2, 20),
}


def run_network(setting: Setting, seed: int) -> dict[str, Any]:
    """Simulate one study; return the probabilities, the truth, and which intervals held it."""
    rng = np.random.default_rng([seed, setting.observations])
    sem = random_sem(setting.nodes, rng.integers(setting.nodes // 2, 2 * setting.nodes + 1), rng)

    def new_batch() -> gd.SEM:
        shift = setting.batch_sd * sem.sigma * rng.standard_normal(setting.nodes)
        return gd.SEM(sem.net, sem.intercepts + shift, sem.weights, sem.sigma)

    design = [({node: 0.0}, setting.replicates) for node in sem.nodes[: setting.knock_outs]]
    design.append(({}, setting.observations))
    runs = [new_batch().simulate([condition], rng) for condition in design]
    data, do = (pd.concat(part, ignore_index=True) for part in zip(*runs, strict=True))
    groups = np.repeat(range(len(design)), [n for _, n in design]) if setting.batch_sd else None
    result = gd.sample_structure(
        data, do, groups, draws=250, chains=2, tune=200, random_seed=rng, progressbar=False
    )

    double = dict.fromkeys(rng.choice(sem.nodes, 2, replace=False).tolist(), 0.0)
    predicted = result.predict(double, ci_prob=CI_PROB, random_seed=rng).drop(list(double))
    future = new_batch()
    level = future.mean(double)[predicted.index]
    row = future.simulate([(double, 1)], rng)[0].iloc[0][predicted.index]
    pairs, used = ~np.eye(setting.nodes, dtype=bool), result.hyperparameters
    return {
        "probability": result.edge_probability.to_numpy()[pairs],
        "truth": adjacency(sem.nodes, sem.net.edges)[pairs],
        "level": level.between(predicted["ci_lower"], predicted["ci_upper"]).mean(),
        "row": row.between(predicted["pi_lower"], predicted["pi_upper"]).mean(),
        "refined": used[["activity", "measurement_noise", "hub_shape"]].any()
        or used["loud_rows"] > 1,
    }


def reliability(runs: pd.DataFrame) -> pd.DataFrame:
    """Return, for each bin of probability, its mean, the share of true edges, and the count."""
    pairs = pd.DataFrame({name: np.concatenate(runs[name]) for name in ("probability", "truth")})
    bins = pairs.groupby(pd.cut(pairs["probability"], BINS, include_lowest=True), observed=True)
    return bins.mean().assign(pairs=bins.size())


def main() -> None:
    """Run every setting, and publish the tables and the reliability curves."""
    options = arguments()
    ax, rows, everything = get_axes(None, (6.0, 5.2)), [], []
    ax.plot([0, 1], [0, 1], color="0.7", linewidth=1)
    for number, (name, setting) in enumerate(SETTINGS.items()):
        if options.quick and setting.nodes > 10:
            continue
        tasks = [(setting, seed) for seed in range(2 if options.quick else setting.networks)]
        runs = pd.DataFrame(run_tasks(run_network, tasks, n_jobs=options.n_jobs, progressbar=True))
        curve = reliability(runs)
        gaps, doubtful = (curve["probability"] - curve["truth"]).abs(), curve["pairs"].iloc[1:-1]
        ax.plot(curve["probability"], curve["truth"], label=name, **series_style(number))
        everything.append(runs)
        rows.append(
            {
                "Setting": name,
                "Networks": len(runs),
                "Calibration error": np.average(gaps, weights=curve["pairs"]),
                "The same, from 0.02 to 0.98": np.average(gaps.iloc[1:-1], weights=doubtful),
                "Levels in the 90% interval": runs["level"].mean(),
                "New rows in theirs": runs["row"].mean(),
                "Needlessly refined": runs["refined"].mean(),
            }
        )
    publish("structure-calibration", pd.DataFrame(rows), quick=options.quick)
    pooled = reliability(pd.concat(everything, ignore_index=True))
    pooled.columns = pd.Index(["Mean probability", "Share that are true", "Ordered pairs"])
    publish("structure-reliability", pooled, quick=options.quick)
    if not options.quick:
        ax.set(xlabel="Edge probability", ylabel="Share of those edges that are true")
        ax.legend(fontsize=8, frameon=False)
        ax.figure.savefig(ROOT / "docs/figures/structure_reliability.png", dpi=90)


if __name__ == "__main__":
    main()

"""Learning from responses: simulated screens and kinetics, DREAM4, and Perturb-seq.

Run as ``python -m benchmarks.studies.structure_responses``. The data are in the folders ``dream4``
and ``dixit_perturbseq`` of GAUSSDEP_DATASETS.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks._common import ROOT, arguments, publish, shared_data
from benchmarks.studies._responses import FIRST_SEED, SURE, plain_precisions, scores, timed_fit
from benchmarks.studies.structure_dream import ROWS
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep.plots.style import series_style
from tests.structure.metrics import adjacency, average_precision, dual_errors, z_scores
from tests.structure.simulators import (
    FAILURES,
    marks,
    random_graph,
    simulate_kinetics,
    simulate_screen,
)

DESIGNS = {"all, 50 cells": {}, "half, 50 cells": {"targeted": 0.5}, "all, 15 cells": {"cells": 15}}
#: The number of networks of each size, and the largest that the row model is fitted to.
NETWORKS, MOST_FOR_ROWS = {14: 20, 100: 1, 500: 1}, 100
#: The same for saturating kinetics.
KINETIC_NETWORKS = {10: 20, 40: 4}
BINS = [0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 1.001]
SHUFFLES = 5


def run_simulation(nodes: int, design: str, seed: int) -> dict[str, Any]:
    """Fit one screen that has cycles, hidden factors and measurement noise."""
    options = FAILURES["all three"] | DESIGNS[design] | {"controls": max(500, 4 * nodes)}
    screen = simulate_screen(nodes, seed, **options)
    result, _, warned = timed_fit(screen.data, screen.do, using="responses")
    truth, pairs = screen.weights != 0, ~np.eye(nodes, dtype=bool)
    record = {"Nodes": nodes, "Targeted": design, **warned._asdict(), **scores(result, truth)}
    record |= {"chances": result.edge_probability.to_numpy()[pairs], "truth": truth[pairs]}
    if nodes <= MOST_FOR_ROWS:
        rows = scores(timed_fit(screen.data, screen.do, draws=50)[0], truth)
        record |= {f"rows {name}": value for name, value in rows.items()}
    return record | plain_precisions(screen)


def simulation_table(runs: pd.DataFrame) -> pd.DataFrame:
    """Summarise each size and design."""
    rows = []
    for (nodes, design), own in runs.groupby(["Nodes", "Targeted"], sort=False):
        row = {"Nodes": nodes, "Targeted": design, "Networks": len(own)}
        for label, key in (("Responses", ""), ("Rows", "rows ")):
            fitted = own[f"{key}AP"].notna().all()
            true, sure = own[f"{key}true"].sum(), own[f"{key}sure"].sum()
            row[f"{label}: AP"] = own[f"{key}AP"].mean() if fitted else ""
            row[f"{label}: sure edges true"] = f"{true:.0f} of {sure:.0f}" if fitted else ""
        rows.append(row | {"LLC": own["LLC"].mean(), "z-score": own["z-score"].mean()})
        rows[-1] |= {"Chains disagree": own["disagree"].sum(), "Other warning": own["other"].sum()}
    return pd.DataFrame(rows)


def plot_reliability(runs: pd.DataFrame, quick: bool) -> None:
    """Draw the share of true edges against their probability, with one standard error."""
    figure, ax = plt.subplots(figsize=(4.8, 4.2), layout="constrained")
    ax.plot([0, 1], [0, 1], color="0.7", linewidth=1)
    for number, (design, own) in enumerate(runs.groupby("Targeted", sort=False)):
        pairs = pd.DataFrame({k: np.concatenate(list(own[k])) * 1.0 for k in ("chances", "truth")})
        bins = pairs.groupby(np.digitize(pairs["chances"], BINS))
        means, errors = bins.mean(), bins["truth"].sem()
        ax.errorbar(means["chances"], means["truth"], errors, label=design, **series_style(number))
    ax.set(xlabel="Probability of an edge", ylabel="Share that are true")
    ax.legend(title="Nodes targeted")
    if not quick:
        figure.savefig(ROOT / "docs/figures/responses_reliability.png", dpi=110)
    plt.close(figure)


def run_single_replicates(
    table: pd.DataFrame, truth: np.ndarray, duals: pd.DataFrame | None = None
) -> dict[str, Any]:
    """Fit wild types, knock-outs and knock-downs, as they were read and as square roots."""
    levels = table.iloc[:, 2:]
    design = {"do": marks(table, "knockout"), "shifts": marks(table, "knockdown")}
    result, _, warned = timed_fit(levels, **design, using="responses")
    roots = scores(timed_fit(np.sqrt(levels), **design, using="responses")[0], truth)
    record = {"Size": len(truth), "z": average_precision(z_scores(table), truth)}
    record |= scores(result, truth) | {f"roots {name}": value for name, value in roots.items()}
    return record | warned._asdict() | ({} if duals is None else dual_errors(result, table, duals))


def run_kinetics(genes: int, seed: int) -> dict[str, Any]:
    """Fit one simulated network with Hill kinetics."""
    graph = random_graph(genes, np.random.default_rng([seed, genes]))
    return run_single_replicates(simulate_kinetics(graph, seed), graph)


def run_dream(size: int, number: int) -> dict[str, Any]:
    """Fit one DREAM4 network."""
    table, edges, duals = (
        pd.read_csv(str(shared_data(f"dream4/size{size}_net{number}_{part}.csv")))
        for part in ("expression", "edges", "dual_knockouts")
    )
    truth = adjacency(list(table.columns[2:]), edges.itertuples(index=False))
    return run_single_replicates(table[table["kind"].isin(ROWS[100, "all"])], truth, duals)


def edges_table(runs: pd.DataFrame) -> pd.DataFrame:
    """Summarise the edges of each source and size."""
    return pd.DataFrame(
        {
            "Source": source,
            "Size": size,
            "Networks": len(own),
            "Mean AP": f"{own['AP'].mean():.2f} ± {own['AP'].sem():.2f}",
            "z-score's": f"{own['z'].mean():.2f}",
            "Sure edges true": f"{own['true'].sum()} of {own['sure'].sum()}",
            "Chains disagree": own["disagree"].sum(),
            "Square roots: AP": f"{own['roots AP'].mean():.2f} ± {own['roots AP'].sem():.2f}",
            "Square roots: sure edges true": (
                f"{own['roots true'].sum()} of {own['roots sure'].sum()}"
            ),
        }
        for (source, size), own in runs.groupby(["Source", "Size"])
    )


def duals_table(runs: pd.DataFrame) -> pd.DataFrame:
    """Summarise the predictions of dual knock-outs at each size."""
    errors = {"posterior": "RMSE", "no change": "No change", "added": "Adding the two singles"}
    means = runs.groupby("Size")[[*errors, "covered"]].mean()
    table = np.sqrt(means[list(errors)]).rename(columns=errors)
    return table.assign(**{"In the 90% interval": means["covered"]}).reset_index()


def run_perturbseq(shuffle: int | None) -> dict[str, Any]:
    """Fit log counts, with the log of each cell's total as an input."""
    counts = pd.read_csv(str(shared_data("dixit_perturbseq/counts.csv")))
    guides = counts.pop("target").to_numpy()
    guides = guides if shuffle is None else np.random.default_rng(shuffle).permutation(guides)
    table = np.log1p(counts).assign(depth=np.log1p(counts.sum(axis=1)))
    result = timed_fit(table, shifts=guides, inputs="depth", using="responses")[0]
    chances = result.edge_probability.drop(index="depth").stack()
    return {
        "Guides": "as recorded" if shuffle is None else f"shuffle {shuffle + 1}",
        "Sure edges": ", ".join(f"{a} → {b}" for a, b in chances.index[chances > SURE]) or "none",
        "Highest probability": chances.max(),
    }


def main() -> None:
    """Publish the tables and the reliability curve."""
    options = arguments()
    quick, jobs = options.quick, {"n_jobs": options.n_jobs, "progressbar": True}
    if shared_data("dixit_perturbseq"):
        shuffles = [(k,) for k in (None, *range(1 if quick else SHUFFLES))]
        table = pd.DataFrame(run_tasks(run_perturbseq, shuffles, **jobs))
        publish("responses-perturbseq", table, quick=quick)
    if shared_data("dream4"):
        networks = [(size, k) for size in ((10,) if quick else (10, 100)) for k in (1, 2, 3)]
        dream = pd.DataFrame(run_tasks(run_dream, networks, **jobs)).assign(Source="DREAM4")
        publish("responses-duals", duals_table(dream), quick=quick)
        sizes = {10: 2} if quick else KINETIC_NETWORKS
        networks = [(size, FIRST_SEED + k) for size, count in sizes.items() for k in range(count)]
        hill = pd.DataFrame(run_tasks(run_kinetics, networks, **jobs)).assign(Source="Simulated")
        publish("responses-kinetics", edges_table(pd.concat([dream, hill])), quick=quick)
    tasks = [
        (nodes, design, FIRST_SEED + number)
        for nodes, count in ({6: 2} if quick else NETWORKS).items()
        for design in DESIGNS
        for number in range(count)
    ]
    runs = pd.DataFrame(run_tasks(run_simulation, tasks, **jobs))
    publish("responses-simulations", simulation_table(runs), quick=quick)
    plot_reliability(runs, quick)


if __name__ == "__main__":
    main()

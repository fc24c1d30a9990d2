"""The DREAM4 gene networks: edges against the knock-out z-score, cycles, and dual knock-outs.

Run as ``python -m benchmarks.studies.structure_dream``. The data are those of Marbach, Schaffter,
Mattiussi and Floreano (2009), in the folder ``dream4`` of GAUSSDEP_DATASETS.
"""

import time
import warnings
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy.optimize import Bounds, LinearConstraint, milp

import pm_gaussdep as gd
from benchmarks._common import arguments, publish, shared_data
from pm_gaussdep._shared.parallel import run_tasks
from tests.structure.metrics import (
    WILD_TYPE,
    adjacency,
    auroc,
    average_precision,
    dual_errors,
    z_scores,
)
from tests.structure.simulators import learn_genes

#: The kinds of row that each fit sees. At size 100 the multifactorial rows belong to another
#: challenge, and are left out.
ROWS = {
    (10, "all"): [*WILD_TYPE, "knockout", "knockdown", "multifactorial"],
    (10, "the z-score's"): [*WILD_TYPE, "knockout"],
    (100, "all"): [*WILD_TYPE, "knockout", "knockdown"],
    (100, "the z-score's"): [*WILD_TYPE, "knockout"],
}
#: How many random halves of the knock-outs are tried on each network.
HALVES = {10: 10, 100: 1}


def keep_half(table: pd.DataFrame, seed: Any) -> pd.DataFrame:
    """Drop the knock-outs of a random half of the genes."""
    genes = np.random.default_rng(seed).permutation(table.columns[2:])
    return table[(table["kind"] != "knockout") | table["targets"].isin(genes[: len(genes) // 2])]


def feedback_edges(truth: np.ndarray) -> np.ndarray:
    """Return a smallest set of edges whose removal leaves no cycle."""
    graph = nx.DiGraph(truth)
    cycles = [set(nx.utils.pairwise(cycle, cyclic=True)) for cycle in nx.simple_cycles(graph)]
    edges, removed = list(graph.edges), np.zeros_like(truth)
    if cycles:
        cuts = LinearConstraint([[edge in cycle for edge in edges] for cycle in cycles], lb=1)
        best = milp(np.ones(len(edges)), constraints=cuts, integrality=1, bounds=Bounds(0, 1))
        removed[*np.array(edges)[best.x > 0.5].T] = True
    return removed


def cycle_costs(scores: dict[str, np.ndarray], truth: np.ndarray) -> dict[str, float]:
    """Return how many edges of each sort are among the top pairs, as many as there are edges."""
    paths = nx.transitive_closure(nx.DiGraph(truth))
    on_cycle = truth & adjacency(range(len(truth)), paths.edges).T
    counts = {"edges": truth.sum(), "cyclic": on_cycle.sum(), "cut": feedback_edges(truth).sum()}
    for name, score in scores.items():
        score = np.where(np.eye(len(truth), dtype=bool), -1, score)
        top = score >= np.sort(score, axis=None)[-truth.sum()]
        counts[f"{name} cyclic"] = (top & on_cycle).sum()
        counts[f"{name} acyclic"] = (top & truth & ~on_cycle).sum()
    return counts


def run_network(size: int, number: int, rows: str, half: int | None) -> dict[str, Any]:
    """Fit one network on some of its rows, and measure the result."""

    def read(part: str) -> pd.DataFrame:
        return pd.read_csv(str(shared_data(f"dream4/size{size}_net{number}_{part}.csv")))

    table = read("expression")
    table = table[table["kind"].isin(ROWS[size, rows])]
    table = table if half is None else keep_half(table, [number, half])
    truth = adjacency(list(table.columns[2:]), read("edges").itertuples(index=False))
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=gd.ReliabilityWarning):
        result = learn_genes(table)  # its diagnostics are published instead
    record = {"Size": size, "Rows": rows, "Knock-outs": "all" if half is None else "half"}
    record |= {"network": number, "seconds": time.process_time() - start, **result.diagnostics}
    scores = {"posterior": result.edge_probability.to_numpy(), "z": z_scores(table)}
    for name, score in scores.items():
        record |= {f"{name} AP": average_precision(score, truth)}
        record |= {f"{name} AUROC": auroc(score, truth)}
    if rows == "all" and half is None:
        record |= cycle_costs(scores, truth) | dual_errors(result, table, read("dual_knockouts"))
    return record


def edge_table(runs: pd.DataFrame) -> pd.DataFrame:
    """Summarise the ranking of edges."""
    rows = []
    for key, table in runs.groupby(["Size", "Knock-outs", "Rows"]):
        each = table.groupby("network")[["posterior AP", "z AP"]].mean().map("{:.2f}".format)
        rows.append(
            dict(zip(["Size", "Knock-outs", "Rows"], key, strict=True))
            | {
                "Mean AP": table["posterior AP"].mean(),
                "z-score's": table["z AP"].mean(),
                "By network": ", ".join(each["posterior AP"]),
                "z-score's, by network": ", ".join(each["z AP"]),
                "AUROC": table["posterior AUROC"].mean(),
                "z-score's AUROC": table["z AUROC"].mean(),
                "Longest, CPU s": table["seconds"].max(),
                "Worst R-hat": f"{table['r_hat'].max():.2f}",
                "Worst edge error": f"{table['edge_mcse'].max():.2f}",
            }
        )
    return pd.DataFrame(rows)


def main() -> None:
    """Fit every network, and publish the three tables."""
    options = arguments()
    if shared_data("dream4") is None:
        print("The DREAM4 data are not in GAUSSDEP_DATASETS; skipping.")
        return
    tasks = [
        (size, number, rows, half)
        for size, rows in ROWS
        for number in (1, 2, 3)
        for half in (None, *range(1 if options.quick else HALVES[size]))
        if size == 10 or not options.quick
    ]
    runs = pd.DataFrame(run_tasks(run_network, tasks, n_jobs=options.n_jobs, progressbar=True))
    publish("structure-dream", edge_table(runs), quick=options.quick)

    full = runs.dropna(subset="edges").groupby("Size")
    sums, means = full.sum(numeric_only=True), full.mean(numeric_only=True)
    cycles = sums[["edges", "cyclic", "cut"]].astype(int)
    cycles.columns = pd.Index(["True edges", "On a cycle", "Fewest that a DAG must miss"])
    for name, label in (("posterior", "Found"), ("z", "z-score")):
        cycles[f"{label}, on a cycle"] = sums[f"{name} cyclic"] / sums["cyclic"]
        cycles[f"{label}, others"] = sums[f"{name} acyclic"] / (sums["edges"] - sums["cyclic"])
    publish("structure-dream-cycles", cycles.reset_index(), quick=options.quick)

    duals = np.sqrt(means[["posterior", "no change", "added"]])
    duals.columns = pd.Index(["RMSE", "No change", "Adding the two single knock-outs"])
    duals["In the 90% interval"] = means["covered"]
    publish("structure-dream-duals", duals.reset_index(), quick=options.quick)


if __name__ == "__main__":
    main()

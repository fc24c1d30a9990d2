"""Graphs learned with the defaults from the Sachs data, DREAM4 and a single-cell screen.

Run as ``python -m benchmarks.studies.structure_real``. The last two are in the folders ``dream4``
and ``papalexi_eccite`` of GAUSSDEP_DATASETS.
"""

from functools import partial
from typing import Any

import anndata
import gies
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import portia

import pm_gaussdep as gd
from benchmarks._common import ROOT, arguments, publish, shared_data, timed
from benchmarks.studies._structure import SURE, in_words, tally, timed_fit
from case_studies import _sachs
from tests.structure.metrics import adjacency, average_precision, dual_errors, z_scores
from tests.structure.simulators import marks

#: The knock-outs that switch the interferon response off, and genes that it moves.
PATHWAY, RESPONDERS = ["IFNGR1", "IFNGR2", "JAK2", "STAT1"], ["PSMB9", "UBE2L6", "STAT2"]


def sachs(quick: bool) -> pd.DataFrame:
    """Count the joined pairs and the decided directions that are in the paper's graph."""
    data, names = _sachs.load(), _sachs.PROTEINS
    targets, truth = (
        gd.interventions(data, "condition", _sachs.TARGETS),
        adjacency(names, _sachs.EDGES),
    )
    fits: dict[str, dict[str, Any]] = {
        "Default": {"shifts": targets},
        "Default, with the drugs as `do`": {"do": targets},
        '`using="rows"`': {"shifts": targets, "using": "rows"},
    }
    found, results = {}, []
    for name, options in fits.items():
        results.append(result := timed_fit(data, groups="condition", **options)[0])
        found[name] = result.adjacency_probability > 0.5, result.edge_probability > SURE
    conditions = dict(list(data.groupby("condition")))
    tables = [table[names].to_numpy() for table in conditions.values()]
    nodes = [[names.index(node) for node in _sachs.TARGETS.get(key, [])] for key in conditions]
    graph = gies.fit_bic(tables, nodes)[0] != 0
    found["GIES"] = graph | graph.T, graph & ~graph.T
    if not quick:
        figure, axes = plt.subplots(
            1, 2, figsize=(13, 6), width_ratios=(4, 3), layout="constrained"
        )
        gd.plot_network(results[0], ax=axes[0])
        gd.plot_edge_probabilities(results[0], kind="adjacency", ax=axes[1])
        figure.savefig(ROOT / "docs/figures/structure_sachs.png", dpi=85)
    return pd.DataFrame(
        {
            "Fit": name,
            "Joined pairs in the paper": in_words([tally(np.triu(joined), truth | truth.T)]),
            "Sure edges in the paper": in_words([tally(np.asarray(edges), truth)]),
        }
        for name, (joined, edges) in found.items()
    )


def run_dream(size: int, number: int) -> dict[str, Any]:
    """Fit the wild types, knock-outs and knock-downs of one network."""
    table, edges, duals = (
        pd.read_csv(str(shared_data(f"dream4/size{size}_net{number}_{part}.csv")))
        for part in ("expression", "edges", "dual_knockouts")
    )
    table = table[table["kind"] != "multifactorial"]
    truth = adjacency(list(table.columns[2:]), edges.itertuples(index=False))
    out, down = marks(table, "knockout"), marks(table, "knockdown")
    result, seconds = timed_fit(table.iloc[:, 2:], out, shifts=down)
    dataset, chances = portia.GeneExpressionDataset(), result.edge_probability.to_numpy()
    for row, levels in enumerate(table.iloc[:, 2:].to_numpy()):
        genes = (np.flatnonzero(marked.iloc[row]).tolist() for marked in (out, down))
        dataset.add(portia.Experiment(row, levels, *genes))
    ranking, peer = timed(partial(portia.run, dataset, verbose=False))
    scores = {"AP": chances, "PORTIA's AP": ranking, "z-score's AP": z_scores(table)}
    record = {name: average_precision(score, truth) for name, score in scores.items()}
    record |= {
        "Size": size,
        "sure": tally(chances > SURE, truth),
        "CPU s": seconds,
        "PORTIA's s": peer,
    }
    return record | dual_errors(result, table, duals)


def dream(sizes: tuple[int, ...]) -> None:
    """Print the edges, and the predictions of dual knock-outs."""
    runs = pd.DataFrame(run_dream(size, k) for size in sizes for k in (1, 2, 3)).groupby("Size")
    means = runs.mean(numeric_only=True)
    table = means[["AP", "PORTIA's AP", "z-score's AP", "CPU s", "PORTIA's s"]].copy()
    table.insert(0, "Sure edges true", runs["sure"].agg(in_words))
    table.insert(2, "By network", runs["AP"].agg(lambda own: ", ".join(map("{:.2f}".format, own))))
    print(table.to_string())
    errors = {"posterior": "RMSE", "no change": "No change", "added": "Adding the two singles"}
    table = np.sqrt(means[list(errors)]).rename(columns=errors)
    table["In the 90% interval"] = means["covered"]
    print(table.to_string())


def screen() -> pd.DataFrame:
    """Fit raw counts as they were recorded, and with control guides relabelled as knock-outs."""
    table = pd.read_csv(str(shared_data("papalexi_eccite/counts.csv"))).rename(index=str)
    cells = anndata.AnnData(table.iloc[:, 4:], table.iloc[:, :4])
    fit = partial(
        timed_fit, do="gene", groups="rep", readings=gd.Readings(counts=True, depth="total")
    )
    results, controls = (
        {"As recorded": fit(cells)[0]},
        cells[table["gene"] == "non-targeting"].copy(),
    )
    for seed in range(2):
        rng = np.random.default_rng(seed)
        guides = rng.permutation(controls.obs["guide"].unique())[:6]
        labels = dict(zip(guides, rng.permutation(cells.var_names), strict=False))
        controls.obs["gene"] = [labels.get(guide, "control") for guide in controls.obs["guide"]]
        results[f"Controls relabelled, {seed + 1}"] = fit(controls)[0]
    rows = []
    for name, result in results.items():
        paths = result.ancestor_probability.reindex(PATHWAY)[RESPONDERS].to_numpy()
        chances = result.edge_probability.to_numpy()
        rows.append(
            {
                "Guides": name,
                "Sure edges": (chances > SURE).sum(),
                "Highest probability": chances.max(),
                "Sure paths of the pathway": f"{(paths > SURE).sum()} of {paths.size}",
            }
        )
    return pd.DataFrame(rows)


def main() -> None:
    """Publish the tables of the data that are there."""
    quick = arguments().quick
    publish("structure-sachs", sachs(quick), quick=quick)
    if shared_data("papalexi_eccite"):
        publish("structure-screen", screen(), quick=quick)
    if shared_data("dream4"):
        dream((10,) if quick else (10, 100))


if __name__ == "__main__":
    main()

"""Graphs learned with the defaults from Sachs, DREAM4, a single-cell screen and a drug panel.

Run as ``python -m benchmarks.studies.structure_real``. The last three are in the folders
``dream4``, ``papalexi_eccite`` and ``cnr_colorectal`` of GAUSSDEP_DATASETS.
"""

from functools import partial
from itertools import product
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
        result = timed_fit(data, groups="condition", readings=gd.Readings(), **options)[0]
        results.append(result)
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


def dream(quick: bool) -> None:
    """Publish the edges, and the predictions of dual knock-outs."""
    networks = [(10, 1)] if quick else product((10, 100), (1, 2, 3))
    runs = pd.DataFrame(run_dream(*network) for network in networks).groupby("Size")
    means = runs.mean(numeric_only=True)
    table = means[["AP", "PORTIA's AP", "z-score's AP", "CPU s", "PORTIA's s"]].copy()
    table.insert(0, "Sure edges true", runs["sure"].agg(in_words))
    table.insert(2, "By network", runs["AP"].agg(lambda own: ", ".join(map("{:.2f}".format, own))))
    publish("structure-dream", table.reset_index(), quick=quick)
    errors = {"posterior": "RMSE", "no change": "No change", "added": "Adding the two singles"}
    table = np.sqrt(means[list(errors)]).rename(columns=errors)
    table["In the 90% interval"] = means["covered"]
    publish("structure-duals", table.reset_index(), quick=quick)


def least_squares(data: pd.DataFrame, wells: pd.DataFrame) -> pd.DataFrame:
    """Score a regression on the inhibitors and the ligands as `cross_validate` scores a graph."""
    means = data.groupby([wells["inhibitor"], wells["ligand"]]).mean()
    design = pd.get_dummies(means.index.to_frame(), dtype=float).to_numpy()
    hat = design @ np.linalg.pinv(design)
    misses, rows = (means - hat @ means.to_numpy()).div(1 - hat.diagonal(), axis=0), {}
    for inhibitor, ligand in means.index.drop(("none", "none")):
        scored = means.columns != inhibitor.removesuffix("i")
        change = (
            means.loc[inhibitor, ligand] - means.loc["none", "none" if scored.all() else ligand]
        )
        both = {"rmse": misses.loc[inhibitor, ligand], "no_change": change}
        rows[f"{inhibitor}, {ligand}"] = pd.DataFrame(both)[scored] ** 2
    table = pd.concat(rows)
    return pd.concat([table.groupby(level=0).mean(), table.mean().to_frame("all").T]) ** 0.5


def drugs(quick: bool) -> pd.DataFrame:
    """Leave out each combination of an inhibitor and a ligand, in each unmodified cell line."""
    wells = pd.read_csv(str(shared_data("cnr_colorectal/luminex.csv"))).query("genotype == 'wt'")
    nodes, rows = list(wells.columns[5 : 13 if quick else None]), []
    for line, own in wells.groupby("line"):
        data = np.log2(own[nodes])
        data -= data.groupby(own["plate"]).transform("mean")
        doses = pd.get_dummies(own["ligand"], dtype=float).drop(columns="none")
        doses["BRAFi"] = 1.0 * (own["inhibitor"] == "BRAFi")
        targets = [node for node in nodes if f"{node}i" in set(own["inhibitor"])]
        shifts = pd.DataFrame({node: own["inhibitor"] == f"{node}i" for node in targets})
        tables = {}
        for using in ["mixed", "responses"][quick:]:
            result = timed_fit(data, shifts=shifts, inputs=doses, using=using)[0]
            tables[using] = result.cross_validate(ci_prob=0.9, random_seed=0, progressbar=False)
        tables["least squares"] = least_squares(data, own)
        noise = data.groupby([own["inhibitor"], own["ligand"]]).var().mean(axis=None)
        for name, table in tables.items():
            worst = table.loc[(table["rmse"] / table["no_change"]).idxmax()]
            shares = (part.get("coverage") for part in (table.loc["all"], worst))
            rows.append(
                {
                    "Line": line,
                    "Noise": np.sqrt(2 * noise / 3),
                    "Model": name,
                    "RMSE": table.loc["all", "rmse"],
                    "No change": table.loc["all", "no_change"],
                    "Worst ratio": "{}: {:.2f}, {:.2f}".format(worst.name, *worst.iloc[:2]),
                    "In the 90% interval": ", ".join(f"{k:.2f}" for k in shares if k is not None),
                }
            )
    return pd.DataFrame(rows)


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
        dream(quick)
    if shared_data("cnr_colorectal"):
        publish("structure-drugs", drugs(quick), quick=quick)


if __name__ == "__main__":
    main()

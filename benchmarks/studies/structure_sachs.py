"""The graph learned from the Sachs data, against the 17 edges that their paper inferred.

Run as ``python -m benchmarks.studies.structure_sachs``.
"""

from typing import Any

import gies
import numpy as np
import pandas as pd

import pm_gaussdep as gd
from benchmarks._common import ROOT, arguments, publish
from case_studies import _sachs
from tests.structure.metrics import adjacency, average_precision, shd

VARIANTS: dict[str, dict[str, Any]] = {
    "The defaults, with groups": {},
    "The same, `refinements=False`": {"refinements": False},
    "The same, `group_variance=0.25`": {"group_variance": 0.25},
    "The same, `group_variance=1`": {"group_variance": 1.0},
    "The same, `group_variance=2`": {"group_variance": 2.0},
    "No groups, `refinements=False`": {"groups": None, "refinements": False},
}


def compare(graph: np.ndarray, truth: np.ndarray) -> dict[str, int]:
    """Count the edges by kind. An edge left undirected counts as reversed."""
    right, joined = graph & ~graph.T & truth, graph | graph.T
    return {
        "SHD": shd(graph, truth),
        "Right": np.sum(right),
        "Reversed": np.sum(joined & truth & ~right),
        "Missing": np.sum(truth & ~joined),
        "Extra": np.sum(np.triu(joined & ~truth & ~truth.T)),
    }


def with_gies(data: pd.DataFrame) -> np.ndarray:
    """Return the class of graphs that GIES finds, with undirected edges marked both ways."""
    conditions, names = dict(list(data.groupby("condition"))), _sachs.PROTEINS
    tables = [table[names].to_numpy() for table in conditions.values()]
    targets = [[names.index(node) for node in _sachs.TARGETS.get(key, [])] for key in conditions]
    return gies.fit_bic(tables, targets)[0] != 0


def main() -> None:
    """Fit each variant, and publish the distances and two figures of the default fit."""
    import matplotlib.pyplot as plt

    options = arguments()
    data = _sachs.load()
    do = gd.interventions(data, "condition", _sachs.TARGETS)
    truth, rows, results = adjacency(_sachs.PROTEINS, _sachs.EDGES), [], []
    for name, changes in VARIANTS.items():
        settings = {"groups": "condition", "random_seed": 0, "progressbar": False} | changes
        results.append(result := gd.sample_structure(data, do, **settings))
        graph = adjacency(result.nodes, result.to_networkx().edges)
        precision = average_precision(result.edge_probability.to_numpy(), truth)
        rows.append({"Fit": name, **compare(graph, truth), "Average precision": precision})
    rows.append({"Fit": "GIES", **compare(with_gies(data), truth), "Average precision": ""})
    publish("structure-sachs", pd.DataFrame(rows), quick=options.quick)
    if not options.quick:
        figure, axes = plt.subplots(
            1, 2, figsize=(13, 6), width_ratios=(4, 3), layout="constrained"
        )
        gd.plot_network(results[0], ax=axes[0])
        gd.plot_edge_probabilities(results[0], ax=axes[1])
        figure.savefig(ROOT / "docs/figures/structure_sachs.png", dpi=85)


if __name__ == "__main__":
    main()

"""Measures of how well a graph was recovered. In every matrix the row is the parent."""

from collections.abc import Hashable, Iterable, Sequence

import networkx as nx
import numpy as np
import pandas as pd
from scipy.stats import rankdata

import pm_gaussdep as gd

WILD_TYPE = ["wildtype", "wildtype_t0"]


def adjacency(nodes: Sequence[Hashable], edges: Iterable[tuple[Hashable, Hashable]]) -> np.ndarray:
    """Return edges, which may form cycles, as a boolean matrix."""
    graph = nx.DiGraph(list(edges))
    graph.add_nodes_from(nodes)
    return nx.to_numpy_array(graph, nodes) > 0


def shd(graph: np.ndarray, truth: np.ndarray) -> int:
    """Count the pairs that differ: a missing, extra or reversed edge each counts once."""
    wrong = graph != truth
    return int(np.triu(wrong | wrong.T).sum())


def expected_shd(probability: np.ndarray, truth: np.ndarray) -> float:
    """Return the posterior mean of the structural Hamming distance to an acyclic ``truth``."""
    return float((1 - probability[truth]).sum() + probability[~(truth | truth.T)].sum())


def average_precision(score: np.ndarray, truth: np.ndarray) -> float:
    """Return the mean, over true edges, of the precision among pairs that score as high."""
    pairs = ~np.eye(len(truth), dtype=bool)
    score, truth = score[pairs], truth[pairs]
    return float(np.mean(rankdata(-score[truth], "max") / rankdata(-score, "max")[truth]))


def auroc(score: np.ndarray, truth: np.ndarray) -> float:
    """Return the chance that a true edge outscores an absent one, with ties counting half."""
    pairs = ~np.eye(len(truth), dtype=bool)
    ranks, truth = rankdata(score[pairs]), truth[pairs]
    return float((ranks[truth].mean() - (truth.sum() + 1) / 2) / (~truth).sum())


def z_scores(table: pd.DataFrame) -> np.ndarray:
    """Return how far each knock-out moves each gene from the mean wild type, in its sds."""
    levels, knocked = table.iloc[:, 2:], table["kind"] == "knockout"
    wild = levels[table["kind"].isin(WILD_TYPE)].mean()
    scores = (levels[knocked] - wild).abs() / levels[knocked].std()
    return scores.set_axis(table["targets"][knocked]).reindex(levels.columns).fillna(0).to_numpy()


def dual_errors(
    result: gd.StructurePosterior, table: pd.DataFrame, duals: pd.DataFrame
) -> dict[str, float]:
    """Return mean squared errors over the genes that are not knocked out, and the coverage."""
    targets, truth = duals["targets"].str.split(";"), duals.iloc[:, 2:].to_numpy()
    free = ~np.array([table.columns[2:].isin(pair) for pair in targets])
    conditions = [dict.fromkeys(pair, 0.0) for pair in targets]
    summary = result.predict(conditions, ci_prob=0.9, random_seed=0)
    mean, low, high = (
        summary[c].to_numpy().reshape(free.shape) for c in summary.columns[[0, 2, 3]]
    )
    wild = table[table["kind"].isin(WILD_TYPE)].iloc[:, 2:].mean()
    singles = table[table["kind"] == "knockout"].set_index("targets").iloc[:, 1:]
    added = np.array([singles.loc[pair].sum() - wild for pair in targets])
    guesses = {"posterior": mean, "no change": wild.to_numpy(), "added": added}
    errors = {name: ((guess - truth)[free] ** 2).mean() for name, guess in guesses.items()}
    return errors | {"covered": ((low <= truth) & (truth <= high))[free].mean()}

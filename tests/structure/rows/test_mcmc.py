"""Each move of the Markov chain, against enumeration."""

import numpy as np
import pytest

from pm_gaussdep.structure.rows import partitions
from pm_gaussdep.structure.rows.partitions import ExactPosterior, build_tables
from tests.structure.helpers import (
    enumerate_posterior,
    graph_counts_fit,
    quick_fit,
    row_model,
    small_experiment,
)


@pytest.mark.parametrize(("blocks", "edges"), [(True, True), (True, False), (False, True)])
def test_moves_keep_the_posterior_when_candidates_and_blocks_are_too_small(blocks, edges):
    """One sweep from exact draws must give exact draws, so no move can hide behind another."""
    result, rng = quick_fit(*small_experiment(4), sparsity=0.0), np.random.default_rng(0)
    scores = row_model(result).bge.scores
    exact = ExactPosterior(scores)
    chances = exact.marginals()[0]
    two_likeliest = np.sort(np.argsort(np.eye(4) - chances.T)[:, :2])
    tables = build_tables(scores, two_likeliest)
    starts = exact.draw(8000, rng)
    ends = np.zeros(starts.shape, bool)
    for start, end in zip(starts, ends, strict=True):
        graph = start.T.copy()
        if blocks:
            partitions.update_blocks(tables, chances + chances.T, 3, graph, rng)
        if edges:
            partitions.update_pairs(scores, 1.0, graph, rng, np.zeros((4, 4)))
        end[:] = graph.T
    assert (starts != ends).any(axis=(1, 2)).mean() > 0.5
    graphs, probability = enumerate_posterior(result)
    assert graph_counts_fit(ends, graphs, probability) > 1e-3

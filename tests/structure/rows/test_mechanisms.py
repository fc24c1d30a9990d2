"""The gain from a simulated experiment, against fitting again."""

import numpy as np
import pytest
from scipy.special import rel_entr, softmax

from pm_gaussdep.structure.observations import Rows
from pm_gaussdep.structure.protocol import read_treatments
from pm_gaussdep.structure.rows.score import BGe, Regressions, graph_scores
from tests.structure.helpers import row_model


@pytest.mark.parametrize("replicates", [2, 40])
def test_reweighting_equals_scoring_all_the_rows_afresh(genes, replicates):
    model, seed = row_model(genes), np.random.SeedSequence(0)
    stored, truth = model.stored, model.mechanisms.take(slice(0, 1))
    old, graphs = model.data._replace(groups=np.arange(18) % 3), stored["edge"] > 0

    def score(data):
        regressions = Regressions(data, stored["baseline"], stored["scale"], False)
        return BGe(regressions, 0.3, regressions.scores(stored.prior, 1.0, 0.3))

    entries = [({"G0": 0.0}, replicates), ({}, 1), ({"G1": 0, "G2": 0}, 3), ({}, 4, {"G3": -0.4})]
    design = read_treatments(stored.graph, entries, ())
    [[gain]] = score(old).gains(graphs, truth, np.arange(6), [design], seed)

    rng, parts = np.random.default_rng(seed), [old[:4]]
    for group, entry in enumerate(design, 3):
        noise = 0.3**0.5 * rng.standard_normal(6) + rng.standard_normal((1, entry.replicates, 6))
        [rows], each = truth.propagate(entry, noise), (entry.replicates, 1)
        parts.append(
            (rows, np.tile(entry.held, each), np.tile(entry.shifts, each), [group] * each[0])
        )
    together = Rows(*map(np.concatenate, zip(*parts, strict=True)), old.inputs, old.labels)
    before, after = (graph_scores(score(data).scores, graphs) for data in (old, together))
    assert gain > 0.05
    assert gain == pytest.approx(rel_entr(softmax(after - before), 1 / len(graphs)).sum())

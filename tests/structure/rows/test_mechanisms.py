"""The gain from a simulated experiment, against fitting again."""

import numpy as np
import pytest
from scipy.special import rel_entr, softmax

from pm_gaussdep.network.graph import read_graph
from pm_gaussdep.structure.observations import Rows
from pm_gaussdep.structure.protocol import read_treatments, treatment_rows
from pm_gaussdep.structure.rows.mechanisms import information_gains, simulate
from pm_gaussdep.structure.rows.score import BGe, Regressions, distinct_families, node_evidence
from pm_gaussdep.structure.storage import Stored
from tests.structure.helpers import row_model


@pytest.mark.parametrize("replicates", [2, 40])
def test_reweighting_equals_scoring_all_the_rows_afresh(genes, replicates):
    posterior = row_model(genes)
    centre, scale = posterior.bge.regressions.centre, posterior.bge.regressions.scale
    prior = posterior.bge.prior
    hyper = posterior.hyper._replace(group_variance=0.3)
    old = posterior.data.take(posterior.order)
    old = old._replace(groups=np.arange(len(old.values)) % 3)
    regressions = Regressions(old, centre, scale, False)
    model = BGe(regressions, prior, hyper)
    families = distinct_families(posterior.canonical(Stored(genes.idata)["edge"] > 0))
    truth, seed = posterior.read_mechanisms(slice(0, 1)), np.random.SeedSequence(0)
    entries = [({0: 0.0}, replicates), ({}, 1), ({1: 0.0, 2: 0.0}, 3), ({}, 4, {3: -0.4})]
    design = read_treatments(read_graph(nodes=range(6)), entries, ())
    [[gain]] = information_gains(model, families, truth, [design], seed)

    rng, (mask, _, shifts) = np.random.default_rng(seed), treatment_rows(design)
    rows = np.vstack([simulate(model, truth, condition, rng)[0, :, -6:] for condition in design])
    groups = np.repeat([3, 4, 5, 6], [entry[1] for entry in entries])
    new = (centre + scale * rows, mask, shifts, groups)
    together = Rows(
        *(np.concatenate(pair) for pair in zip(old, new, strict=False)), old.inputs, old.labels
    )
    after = node_evidence(
        Regressions(together, centre, scale, False).scores(hyper, prior), families
    )
    weights = softmax((after - node_evidence(model.scores, families)).sum(axis=0))
    assert gain > 0.05
    assert gain == pytest.approx(rel_entr(weights, 1 / len(weights)).sum())

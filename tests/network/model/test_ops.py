"""The shortcut to the sum of a network's rows survives evaluating many points at once."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph import vectorize_graph
from pytensor.graph.traversal import ancestors
from scipy import stats

import pm_gaussdep as gd

ROWS = 37


@pytest.mark.parametrize("batch", [(4,), (2, 3)])
def test_a_batch_of_points(batch):
    net, rng = gd.Network([("a", "b")]), np.random.default_rng(0)
    data = gd.SEM(net, 0.0, [0.5], 1.0).simulate([({}, ROWS)], random_seed=1)[0]
    with pm.Model() as model:
        sem = gd.SEM(net, 0.0, pm.Flat("w", shape=1), 1.0)
        gd.GaussianNetwork("x", sem, observed=data)
    [rows], points = model.logp(model["x"], sum=False), pt.tensor(shape=(*batch, 1))
    rows, total = vectorize_graph([rows, rows.sum()], {model.value_vars[0]: points})
    lengths = [getattr(v.type, "shape", ()) for v in ancestors([rewrite_pregrad(total)])]
    assert not any(ROWS in shape for shape in lengths), "the total never visits the rows"

    outputs = [rows, total, rows.sum(axis=0), pt.grad(total.sum(), points)]
    weights, (a, b) = rng.normal(size=(*batch, 1)), data.to_numpy().T
    found = pytensor.function([points], outputs, mode="FAST_COMPILE")(weights)
    each = stats.norm.logpdf(a) + stats.norm.logpdf(b, weights * a)
    slope = ((b - weights * a) * a).sum(axis=-1, keepdims=True)
    for value, right in zip(found, [each, each.sum(axis=-1), each.sum(axis=0), slope], strict=True):
        assert_allclose(value, right)

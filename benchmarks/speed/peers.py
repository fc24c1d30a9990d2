"""Fitting networks, beside pgmpy on the same data in the same run."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pgmpy.models import LinearGaussianBayesianNetwork
from pgmpy.parameter_estimator import LinearGaussianMLE

import pm_gaussdep as gd
from benchmarks._common import arguments, best_time, publish
from tests.network.simulators import random_sem

#: No default was set on networks from this seed.
FIRST_SEED = 9000


def against_pgmpy(nodes: int, rows: int) -> dict[str, Any]:
    """Time maximum likelihood on observations, and check that the estimates agree."""
    truth = random_sem(nodes, 3 * nodes // 2, FIRST_SEED)
    net, data = truth.net, truth.simulate([({}, rows)], random_seed=0)[0]
    model = LinearGaussianBayesianNetwork(list(net.edges))
    model.add_nodes_from(net.nodes)
    theirs = partial(LinearGaussianMLE("mle").fit, model, data)
    ours = partial(gd.fit_network, net, data)
    fit = ours()
    weights = dict(zip(net.edges, fit.weights, strict=True))
    for cpd in theirs().parameters_:
        node = cpd.variable
        slopes = [weights[parent, node] for parent in cpd.evidence]
        found = [fit.intercepts[node], *slopes, fit.sigma[node]]
        np.testing.assert_allclose(found, [*cpd.beta, cpd.std], rtol=1e-6)
    peer, own = 1e3 * best_time(theirs, 3), 1e3 * best_time(ours, 3)
    size = {"Nodes": nodes, "Rows": f"{rows:,}"}
    return size | {"pgmpy (ms)": peer, "Ours (ms)": own, "Times faster": peer / own}


def main() -> None:
    """Time everything and publish the table."""
    quick = arguments().quick
    sizes = [(5, 50)] if quick else [(10, 200), (10, 10_000), (100, 10_000)]
    publish("peers-fit", pd.DataFrame([against_pgmpy(*size) for size in sizes]), quick=quick)


if __name__ == "__main__":
    main()

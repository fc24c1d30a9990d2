"""The likelihood with loops, inputs, a hidden cause and measurement noise, beside plain PyMC."""

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pm_gaussdep as gd
from benchmarks._common import arguments, best_time, process_peak, publish
from pm_gaussdep._shared.types import Flags, Floats, Tensor
from pm_gaussdep.network.network import graph_of
from tests.network.simulators import confounded_pathway

#: Nodes, edges among them before the loops, knock-outs beside the control, and rows in each.
SMALL, LARGE = (11, 17, 5, 1_250), (100, 250, 100, 100)


def multivariate_normals(sem: gd.SEM, values: Floats, mask: Flags, rows: int) -> Tensor:
    """Return the log-likelihood as one multivariate normal for each condition.

    Conditions of one size share batched operations, which run as fast as separate ``pm.MvNormal``
    variables and compile in a fraction of the time.
    """
    graph, size, total = graph_of(sem.net), len(sem.nodes), 0.0
    matrix = pt.zeros((len(graph.variables), size))[graph.parents, graph.children].set(sem.weights)
    tables, flags = values.reshape(-1, rows, values.shape[1]), mask[::rows]
    for part in (slice(1), slice(1, None)):
        free = np.array([np.flatnonzero(~own) for own in flags[part]])
        eye, chosen = np.eye(free.shape[1]), tables[part, 0] * flags[part]
        effects = pt.linalg.inv(eye - matrix[free[:, :, None], free[:, None]])
        pushes = pt.take_along_axis(sem.intercepts + chosen @ matrix[:-1], pt.as_tensor(free), 1)
        spread, shared = sem.sigma[free][..., None] * effects, matrix[-1][free][:, None] @ effects
        noise = eye * sem.measurement_sigma[free][:, None] ** 2
        factor = pt.linalg.cholesky(spread.mT @ spread + shared.mT @ shared + noise)
        gaps = np.take_along_axis(tables[part], free[:, None], 2) - pushes[:, None] @ effects
        scores = pt.linalg.solve_triangular(factor, gaps.mT, lower=True, b_ndim=2)
        log_det = pt.log(pt.diagonal(factor, axis1=-2, axis2=-1) * np.sqrt(2 * np.pi)).sum()
        total -= 0.5 * (scores**2).sum() + rows * log_det
    return total


def measure(nodes: int, edges: int, knocked: int, rows: int, plain: bool) -> tuple[float, Floats]:
    """Return the seconds that nutpie's function takes, and its log-density and gradient."""
    truth = confounded_pathway(nodes, edges, 1)
    net, targets = truth.net, [{}, *({node: 0.0} for node in truth.nodes[:knocked])]
    design = [(do | {"U0": k % 2, "U1": k % 3}, rows) for k, do in enumerate(targets)]
    data, do = truth.simulate(design, random_seed=1)
    with pm.Model(coords=net.coords) as model:
        m, w = pm.Normal("m", 0, 5, dims="node"), pm.Normal("w", 0, 1, dims="edge")
        sem = gd.SEM(net, m, w, pm.HalfNormal("sigma", 1, dims="node"), truth.measurement_sigma)
        if plain:
            pm.Potential("x", multivariate_normals(sem, *net.align(data, do), rows))
        else:
            gd.GaussianNetwork("x", sem, do, observed=data)
    compiled = nutpie.compile_pymc_model(model, var_names=["m"])
    function, point = compiled.logp_func, np.full(compiled.n_dim, 0.1)
    function.trust_input = True
    return best_time(lambda: function(point), repeats=7), np.hstack(function(point))


def main(quick: bool) -> None:
    """Time our model at two numbers of rows, and then the plain one, which needs more memory."""
    sizes = [(5, 6, 2, 30)] if quick else [SMALL, LARGE]
    ours = [(*measure(*size, plain=False), process_peak()) for size in sizes]
    table = []
    for size, (seconds, result, peak) in zip(sizes, ours, strict=True):
        tenfold = measure(*size[:3], 10 * size[3], plain=False)[0]
        baseline, expected = measure(*size, plain=True)
        np.testing.assert_allclose(result, expected, rtol=1e-6, atol=1e-6)
        shape = [size[0], size[2] + 1, (size[2] + 1) * size[3]]
        table.append(
            [*shape, 1e6 * seconds, 1e6 * baseline, baseline / seconds, tenfold / seconds, peak]
        )
    columns = ["Nodes", "Conditions", "Rows", "Ours (µs)", "Plain (µs)", "Times faster"]
    columns += ["Our cost for ten times the rows", "Our peak memory (MB)"]
    publish("pathway gradient", pd.DataFrame(table, columns=columns), quick=quick)


if __name__ == "__main__":
    main(arguments().quick)

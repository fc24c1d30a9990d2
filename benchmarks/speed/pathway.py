"""How a network's cost grows with its rows, and its sampling beside pathmc."""

import time
import warnings
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import pm_gaussdep as gd
from benchmarks._common import arguments, best_time, publish
from tests.network.simulators import random_sem

NODES, EDGES, GROUPS = 11, 17, 9


def build(rows: int, variant: str) -> pm.Model:
    """Return a model of an experiment with six knock-outs."""
    base = random_sem(NODES, EDGES, 1)
    links = [base.nodes[:2], base.nodes[2:4]] * ("links" in variant)
    net, share = gd.Network(base.net.edges, nodes=base.nodes, links=links), rows // GROUPS
    design = [({node: -0.5}, share) for node in net.nodes[:6]] + [({}, rows - 6 * share)]
    truth, readings = gd.SEM(net, 0, base.weights / 2, 0.5), None
    if variant == "counts":
        readings = gd.Readings(counts=True, depth=3)
    elif variant == "1% of cells at a limit":
        cells = truth.simulate(design, random_seed=1)[0]
        readings = gd.Readings(upper=cells.quantile(0.99))
    values, mask = net.align(*truth.simulate(design, random_seed=1, readings=readings))
    groups = np.arange(rows) % GROUPS if "group" in variant else None
    with pm.Model(coords=net.coords | {"group": range(GROUPS)}) as model:
        lead = ("group",) * (groups is not None)
        m, w = pm.Normal("m", 0, 5, dims=(*lead, "node")), pm.Normal("w", dims=(*lead, "edge"))
        sigma = pm.HalfNormal("sigma", 1, dims="node")
        rho = pm.Uniform("rho", -1, 1, dims="link") if links else 0.0
        sem = gd.SEM(net, m, w, sigma, correlations=rho)
        gd.GaussianNetwork("x", sem, mask, groups, readings=readings, observed=values)
    return model


def gradient_time(model: pm.Model) -> float:
    """Return the microseconds for the compiled density and gradient."""
    function = model.logp_dlogp_function(ravel_inputs=True)._pytensor_function
    point = np.full(sum(value.size for value in model.initial_point().values()), 0.1)
    return 1e6 * best_time(lambda: function(point))


def gradients(quick: bool) -> None:
    """Time each variant at two sizes."""
    variants = ["weights by group, and links", "counts", "1% of cells at a limit"]
    sizes = (90, 180) if quick else (10_000, 50_000)
    rows = [[variant, *(gradient_time(build(n, variant)) for n in sizes)] for variant in variants]
    columns = ["Data", "10,000 rows (µs)", "50,000 rows (µs)"]
    publish("network rows", pd.DataFrame(rows, columns=columns), quick=quick)


def draws_a_second(model: pm.Model, names: list[str], draws: int) -> list[Any]:
    """Return the seconds to sample, and the least bulk ESS for each of them."""
    compiled = nutpie.compile_pymc_model(model, var_names=names)
    start = time.process_time()
    idata = nutpie.sample(compiled, draws=draws, chains=2, cores=1, seed=1, progress_bar=False)
    seconds = time.process_time() - start
    ess = az.ess(idata, var_names=names).to_dataset().min().to_dataarray().min()
    return [seconds, float(ess) / seconds]


def beside_pathmc(quick: bool) -> None:
    """Sample the same linear model with each library's default prior."""
    import pathmc

    base, draws = random_sem(NODES, EDGES, 2), 50 if quick else 500
    names = {node: f"x{at}" for at, node in enumerate(base.nodes)}
    net = gd.Network([(names[a], names[b]) for a, b in base.net.edges], nodes=names.values())
    data = base.simulate([({}, 200 if quick else 10_000)], 1)[0].rename(columns=names)
    with pm.Model() as ours:
        gd.GaussianNetwork("x", gd.SEM.prior(net, data), observed=data)
    parents = {child: [a for a, b in net.edges if b == child] for _, child in net.edges}
    formula = "\n".join(f"{child} ~ {' + '.join(own)}" for child, own in parents.items())
    theirs = pathmc.model(formula, data=data).pymc_model
    free = [rv.name for rv in theirs.free_RVs]
    rows = [
        ["pm_gaussdep", *draws_a_second(ours, ["m", "w", "sigma"], draws)],
        ["pathmc", *draws_a_second(theirs, free, draws)],
    ]
    table = pd.DataFrame(rows, columns=["Library", "Sampling (s)", "Least ESS a second"])
    publish("network pathmc", table, quick=quick)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gd.IdentifiabilityWarning)
    beside_pathmc(arguments().quick)
    gradients(arguments().quick)

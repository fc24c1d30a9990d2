"""Sampling a network, beside pathmc."""

import time
from typing import Any

import arviz as az
import nutpie
import pandas as pd
import pymc as pm

import pm_gaussdep as gd
from benchmarks._common import arguments, publish
from tests.network.simulators import random_sem

NODES, EDGES = 11, 17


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
    beside_pathmc(arguments().quick)

"""The network likelihood beside the best plain PyMC model, on the path that pm.sample takes."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import product
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.traversal import applys_between

import pm_gaussdep as gd
from benchmarks._common import arguments, best_time, process_peak, publish, timed
from pm_gaussdep.network.likelihood import density_kernel
from pm_gaussdep.network.model.density import NetworkDensity
from pm_gaussdep.network.network import graph_of
from tests.network.simulators import random_sem

SMALL, LARGE = (11, 17, 7_466), (100, 250, 10_000)
GROUPS = 9


def build(nodes: int, edges: int, rows: int, variant: str = "constant", plain: bool = False) -> Any:
    """Return our model, or the plain one, of an experiment with six knock-outs."""
    truth = random_sem(nodes, edges, 1)
    net, share = truth.net, rows // GROUPS
    design = [({node: 0.0}, share) for node in net.nodes[:6]] + [({}, rows - 6 * share)]
    values, mask = net.align(*truth.simulate(design, random_seed=1))
    rng = np.random.default_rng(1)
    with pm.Model(coords=net.coords) as model:
        m, w = pm.Normal("m", 0, 5, dims="node"), pm.Normal("w", 0, 1, dims="edge")
        sigma = pm.HalfNormal("sigma", 1, dims="node")
        offset = groups = None
        if variant == "group offsets":
            offset, groups = pm.Normal("offset", shape=(GROUPS, nodes)), np.arange(rows) % GROUPS
        elif variant == "row offsets":
            offset = rng.normal(size=(rows, 1)) * pm.Normal("slope", dims="node")
        if plain:
            mean = m + values @ pt.zeros((nodes, nodes))[
                graph_of(net).parents, graph_of(net).children
            ].set(w)
            if offset is not None:
                mean += offset if groups is None else offset[groups]
            pm.Potential("x", (pm.logp(pm.Normal.dist(mean, sigma), values) * ~mask).sum())
            return model
        if variant.startswith("pm.Data"):
            values, mask = pm.Data("values", values), pm.Data("mask", mask)
        gd.GaussianNetwork("x", gd.SEM(net, m, w, sigma), mask, groups, offset, observed=values)
    return freeze_dims_and_data(model) if variant == "pm.Data, frozen" else model


def gradient_time(model: pm.Model) -> float:
    """Return the seconds for the density and gradient in the function that nutpie samples."""
    compiled = nutpie.compile_pymc_model(model, var_names=["m"])
    function, point = compiled.logp_func, np.full(compiled.n_dim, 0.1)
    function.trust_input = True
    return best_time(lambda: function(point))


def compare(quick: bool) -> None:
    """Time each variant beside the plain model."""
    small, large = ((6, 7, 90), (8, 9, 90)) if quick else (SMALL, LARGE)
    many = (*small[:2], 10 * small[2])
    cases = [(small, "constant"), (large, "constant"), (many, "constant")]
    cases += [(small, v) for v in ("group offsets", "pm.Data", "pm.Data, frozen", "row offsets")]
    baselines: dict[Any, float] = {}
    rows = []
    for size, variant in cases:
        key = (size, variant if "offsets" in variant else "constant")
        if key not in baselines:
            baselines[key] = gradient_time(build(*size, key[1], plain=True))
        ours = gradient_time(build(*size, variant))
        rows.append([*size, variant, 1e6 * ours, 1e6 * baselines[key], baselines[key] / ours])
    columns = ["Nodes", "Edges", "Rows", "Data", "Ours (µs)", "Plain (µs)", "Times faster"]
    publish("network gradient", pd.DataFrame(rows, columns=columns), quick=quick)


def likelihood_time(kind: str, cells: int, rows: int) -> list[float]:
    """Return the seconds to summarise a table, and for each gradient of its likelihood after that.

    The second times the one operation of the sampled graph that is given any data.
    """
    net = gd.Network([("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")], links=[("b", "c")])
    readings = gd.Readings(counts=True, depth=3) if kind == "Counts" else gd.Readings()
    data = gd.SEM(net, 0, 0.5, 0.6, correlations=0.3).simulate([({}, rows)], 1, readings=readings)[
        0
    ]
    if kind == "At a limit":
        readings = gd.Readings(lower={"b": (limit := np.sort(data["b"])[cells - 1])})
        data["b"] = data["b"].clip(lower=limit)
    elif kind == "Missing":
        picked = np.random.default_rng(1).permutation(data.size) < cells
        data = data.mask(picked.reshape(data.shape))
    options = {"groups": np.arange(rows) % 3, "readings": readings}
    with pm.Model() as model:
        sem = gd.SEM.prior(net, data, vary=["intercepts", "weights"], **options)
        gd.GaussianNetwork("x", sem, observed=data, **options)
    total, once = timed(lambda: rewrite_pregrad(model.logp()))
    [node] = [node for node in applys_between([], [total]) if isinstance(node.op, NetworkDensity)]
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        inputs = model.compile_fn(node.inputs, inputs=model.value_vars, on_unused_input="ignore")
        arrays = inputs(model.initial_point())
    return [once, best_time(lambda: node.op.evaluate(*arrays))]


def growth(quick: bool) -> None:
    """Time a model with groups and a link, as its rows and its special cells grow."""
    cases = [("Plain", 0), ("Counts", 0), *product(("At a limit", "Missing"), (50, 500))]
    density_kernel()
    rows = []
    for kind, cells in cases:
        few, many = (likelihood_time(kind, cells, n) for n in (2_000, 2_000 if quick else 50_000))
        rows.append([kind, cells or "all", 1e6 * few[1], 1e6 * many[1], many[0]])
    columns = ["Readings", "Cells", "2,000 rows (µs)", "50,000 rows (µs)", "Their summary (s)"]
    publish("network growth", pd.DataFrame(rows, columns=columns), quick=quick)


def sample(nodes: int, edges: int, rows: int, plain: bool, draws: int) -> list[float]:
    """Return the seconds to compile and to sample, the least bulk ESS, and the peak megabytes."""
    start = time.process_time()
    compiled = nutpie.compile_pymc_model(build(nodes, edges, rows, plain=plain))
    built = time.process_time()
    idata = nutpie.sample(compiled, draws=draws, chains=2, cores=1, seed=1, progress_bar=False)
    sampled = time.process_time()
    ess = az.ess(idata, var_names=["m", "w", "sigma"]).to_dataset().min().to_array().min()
    return [built - start, sampled - built, float(ess), process_peak()]


def in_fresh_process(function: Callable[..., Any], *args: Any, cache: str) -> list[float]:
    """Run a function of this module with its own compilation cache."""
    code = f"from benchmarks.speed.network import *; print(*{function.__name__}{args!r})"
    caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | caches, capture_output=True, check=True
    )
    return [float(word) for word in done.stdout.splitlines()[-1].split()]


def end_to_end(quick: bool) -> None:
    """Compile from cold, then sample."""
    rows = []
    cases = [(SMALL, False, 1000), (SMALL, True, 1000), ((1000, 3000, 2000), False, 500)]
    for size, plain, draws in [((6, 7, 90), False, 50)] if quick else cases:
        with tempfile.TemporaryDirectory() as cache:
            cold, seconds, ess, peak = in_fresh_process(sample, *size, plain, draws, cache=cache)
        rows.append(["plain" if plain else "ours", *size, cold, seconds, ess / seconds, peak])
    columns = ["Model", "Nodes", "Edges", "Rows", "Cold compile (s)", "Sampling (s)"]
    table = pd.DataFrame(rows, columns=[*columns, "Least ESS a second", "Peak memory (MB)"])
    publish("network sampling", table, quick=quick)


if __name__ == "__main__":
    compare(arguments().quick)
    growth(arguments().quick)
    end_to_end(arguments().quick)

"""How commit 7e4e9f0 wrote the files in ``format_2``, and the questions that they must answer.

They hold the kinds of result that ``format_1`` lacks.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr

import pm_gaussdep as gd

LOOP = [("Raf", "Mek"), ("Mek", "Erk"), ("Erk", "Raf"), ("Erk", "Akt")]
CHAIN = [("Raf", "Mek"), ("Mek", "Erk"), ("Erk", "Akt")]
DOSED = [*LOOP, ("EGF", "Raf")]
ROLES = {"sources": ("Raf", "Mek"), "target": "Erk"}
CANDIDATES = {node: [({node: 0.0}, 5)] for node in ("Raf", "Mek")}
ZARR = ("structure_responses", "mininfo_pairs")
QUIET = {"random_seed": 1, "progressbar": False}


def sample(draws):
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        options = {"tune": 60, "chains": 1, "compute_convergence_checks": False}
        return pm.sample(draws, nuts_sampler="pymc", **options, **QUIET)


def dosed_loop():
    net = gd.Network(DOSED, feedback=True, inputs="EGF")
    sem = gd.SEM(net, [8, 1, 1, 1], [0.9, 0.8, -0.6, 0.7, 1.5], 0.5, measurement_sigma=0.2)
    design = [({}, 30), ({"EGF": 1.0}, 20), *(({node: 0.0}, 10) for node in net.nodes)]
    return net, *sem.simulate(design, random_seed=1)


def loop_with_noise():
    net, data, do = dosed_loop()
    with pm.Model(coords=net.coords):
        priors = pm.Normal("m", 2, 5, dims="node"), pm.Normal("w", 0, 0.5, dims="edge")
        sem = gd.SEM(net, *priors, pm.HalfNormal("sigma", dims="node"), measurement_sigma=0.2)
        gd.GaussianNetwork("x", sem, do=do, observed=data)
        return sample(10)


def responses():
    _, data, do = dosed_loop()
    options = {"inputs": "EGF", "using": "responses", "draws": 20, "chains": 2, "tune": 50}
    return gd.sample_structure(data, do, np.arange(len(data)) % 2, **options, **QUIET).idata


def refined_rows():
    """Return one row fit for each refinement that changes what is stored."""
    rng, net = np.random.default_rng(2), gd.Network(CHAIN)
    design = [({}, 80), *(({node: 0.0}, 10) for node in net.nodes)]
    data, do = gd.SEM(net, 4, 0.9, 0.5).simulate(design, random_seed=1)
    blocked = data.assign(Akt=data["Akt"] - 12 * do["Erk"], dose=rng.normal(size=len(data)))
    blocked["Akt"] += blocked["dose"]
    precise, _ = gd.SEM(net, 4, 0.9, 0.02).simulate(design, random_seed=1)
    noisy = precise + ~do * rng.normal(0, 0.5, data.shape)
    loud = data + ~do * (data - data[:80].mean()) * np.where(data.index < 8, 5, 0)[:, None]
    options, fits = {"draws": 20, "chains": 2, **QUIET}, {}
    for name, table in {"activity": blocked, "measurement_noise": noisy, "loud_rows": loud}.items():
        inputs = "dose" if "dose" in table else None
        fit = gd.sample_structure(table, do, inputs=inputs, refinements=[name], **options)
        assert fit.hyperparameters[name] > (name == "loud_rows"), name
        fits[f"structure_{name}"] = fit.idata
    return fits


def recording():
    rng, time = np.random.default_rng(3), np.array([0.0, 0.1, 0.2])
    face = rng.random(300) < 0.5
    trials = {"face": ("trial", face), "who": ("trial", np.repeat(list("ABCDE"), 60))}
    eeg = xr.DataArray(
        5 * face[:, None, None] * time + rng.normal(size=(300, 2, 3)),
        {"channel": ["P7", "P8"], "time": time, **trials},
        ("trial", "channel", "time"),
    )
    roles = {"sources": ("P7", "P8"), "target": "face", "sample_dim": "trial"}
    return gd.pid_posterior(eeg, subjects="who", draws=30, random_seed=1, **roles)


def skewed_table():
    """Return a lognormal chain. Its quantiles need no generator, whose stream might change."""
    steps = np.arange(1, 61)[:, None] * np.sqrt([2, 3, 5]) % 1
    levels = np.log(steps / (1 - steps)).cumsum(axis=1) / 3
    return pd.DataFrame(np.exp(levels).round(3), columns=["x", "y", "z"])


def mininfo_pairs():
    statistics = gd.Statistics(data := skewed_table(), "pairs")
    with pm.Model(coords=statistics.coords):
        theta = pm.Normal("theta", 0, 2 * statistics.scale, dims="term")
        gd.MinInfo("table", theta, statistics, observed=data)
        return sample(10)


def make_results():
    return {
        "structure_responses": responses(),
        **refined_rows(),
        "loop_with_noise": loop_with_noise(),
        "recording": recording(),
        "mininfo_pairs": mininfo_pairs(),
    }


def structure_answers(name, stored):
    result = gd.StructurePosterior(stored)
    conditions = {"Erk off": {"Erk": 0.0}, "dosed": dict.fromkeys(result.inputs, 2.0)}
    tables = {
        "edge_probability": result.edge_probability,
        "ancestor_probability": result.ancestor_probability,
        "hyperparameters": result.hyperparameters,
        "direct effects": result.effects("direct", ci_prob=0.9),
        "total effects": result.effects("total", ci_prob=0.9),
        "predict": result.predict(conditions, ci_prob=0.9, random_seed=1),
    }
    if name == "structure_responses":
        tables["perturbations"] = result.perturbations(ci_prob=0.9)
    return tables


def loop_answers(stored):
    sem = gd.SEM.from_posterior(gd.Network(DOSED, feedback=True, inputs="EGF"), stored)
    draws, done = ["chain", "draw"], [({}, 30), ({"EGF": 1.0}, 20), ({"Erk": 0.0}, 10)]
    return {
        "mean": sem.mean({"Mek": 0.0, "EGF": 2.0}).mean(draws).to_series(),
        "cov": sem.cov().mean(draws).to_pandas(),
        "pid": gd.pid(sem, **ROLES).mean(draws).to_series(),
        "rank_designs": gd.rank_designs(sem, CANDIDATES, done, ci_prob=0.9, progressbar=False),
    }


def mininfo_answers(stored):
    data = skewed_table()
    model = gd.MinInfoModel.from_posterior(gd.Statistics(data, "pairs"), stored)
    return {
        "summary": model.summary(0.9),
        "predict": model.predict(data[["x", "z"]][:5], "y", ci_prob=0.9),
        "log_score": pd.Series(np.asarray(model.log_score(data[:5]))),
    }


def answers(name, stored):
    """Return what users compute from a stored result, as ``{question: table}``."""
    if name.startswith("structure"):
        return structure_answers(name, stored)
    if name == "recording":
        medians = stored.posterior.to_dataset().median(["chain", "draw"])
        return {variable: medians[variable].to_series() for variable in ("pid", "pid_subject")}
    return loop_answers(stored) if name == "loop_with_noise" else mininfo_answers(stored)

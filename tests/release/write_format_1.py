"""How commit 7b4cbe0 wrote the files in ``format_1``, and the questions that they must answer."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor

import pm_gaussdep as gd

NODES = A, B, Y = ("größe / mm", 2, "体重")
EDGES = [(A, B), (A, Y), (B, Y)]
ROLES = {"sources": (A, B), "target": Y}
DESIGN = [({}, 40), ({B: 0.0}, 20)]
CANDIDATES = {"2 → 0": [({B: 0.0}, 5)], "size → 1": [({A: 1.0}, 5)], "more": [({}, 5)]}
ZARR = ("structure_mcmc", "model")
QUIET = {"random_seed": 1, "progressbar": False}


def fit_every_node(net, data, do):
    statistics = gd.Statistics(data, [(B, "line")])
    with (
        pm.Model(coords=net.coords | statistics.coords),
        pytensor.config.change_flags(mode="FAST_COMPILE"),
    ):
        priors = pm.Normal("m", 0, 5, dims="node"), pm.Normal("w", dims="edge")
        sem = gd.SEM(net, *priors, pm.HalfNormal("sigma", dims="node"))
        gd.GaussianNetwork("x", sem, do=do, observed=data)
        gd.PID("pid", sem, **ROLES)
        gd.DesignScore("score", sem, CANDIDATES, DESIGN)
        theta = pm.Normal("theta", 0, 0.1, dims="term")
        gd.MinInfo("table", theta, statistics, observed=data)
        transition = pm.Dirichlet("transition", np.ones((2, 2)))
        gd.MarkovSequence("lines", transition, observed=data["line"])
        gd.SequenceInformation("memory", transition)
        nuts = {"max_treedepth": 2, "early_max_treedepth": 2}
        idata = pm.sample(
            6, tune=30, chains=1, nuts=nuts, compute_convergence_checks=False, **QUIET
        )
        pm.compute_log_likelihood(idata, var_names=["x", "lines"], progressbar=False)
        return pm.sample_posterior_predictive(idata, extend_inferencedata=True, **QUIET)


def make_results():
    net, rng = gd.Network(EDGES), np.random.default_rng(1)
    data, do = gd.SEM(net, [3, 1, 0], [0.8, 0.5, -0.7], 1).simulate(DESIGN, random_seed=1)
    data["line"] = np.repeat(["wt", "ko"], [40, 20])
    knocked_out = (data["line"] == "ko").to_numpy()

    batch = np.arange(60) // 5
    pushed, shifts = data.copy(), [{A: 1.0} if k < 2 else {} for k in batch]
    pushed[Y] += rng.normal(size=12)[batch]
    pushed[list(NODES)] += np.outer(batch < 2, [2.0, 1.6, -0.1])
    # The knock-out does far more than the slope explains, so the result stores ``activity``.
    switched = data.copy()
    switched[Y] -= 12 * knocked_out

    graphs = {"draws": 20, "chains": 2, **QUIET}
    posterior = gd.network_posterior(net, data, do, draws=50, chains=2, random_seed=1)
    estimate = gd.fit_network(net, data, do).sem
    atoms = {"draws": 50, "autocorrelation": "ignore", "random_seed": 1, **ROLES}
    results = {
        "structure_exact": gd.sample_structure(data, do, **graphs).idata,
        "structure_mcmc": gd.sample_structure(
            pushed, do, batch, shifts=shifts, forbidden=[(Y, A)], method="mcmc", thin=10, **graphs
        ).idata,
        "structure_activity": gd.sample_structure(switched, do, "line", **graphs).idata,
        "network_posterior": posterior,
        "pid_posterior": gd.pid_posterior(data, measure=["idep", "mmi"], **atoms),
        "pid_difference": gd.pid_difference(data, condition=np.arange(60) % 2, **atoms),
        "calibrate_pid": gd.calibrate_pid(
            gd.SEM.from_posterior(net, posterior), estimate=estimate, random_seed=1, **ROLES
        ),
        "model": fit_every_node(net, data, do),
    }
    assert "activity" in results["structure_activity"].posterior
    return results


def structure_answers(stored):
    result = gd.StructurePosterior(stored, nodes=NODES)
    direct = result.effects()["mean"].to_dict()
    tables = {
        "edge_probability": result.edge_probability,
        "ancestor_probability": result.ancestor_probability,
        "hyperparameters": result.hyperparameters,
        "diagnostics": result.diagnostics,
        "direct_effects": pd.DataFrame(
            {c: {p: direct.get((p, c), 0.0) for p in NODES} for c in NODES}
        ),
        "total_effects": result.effects("total", ci_prob=0.9),
        "undecided_edges": result.undecided_edges(),
        "best_graph": pd.Series({e[:2]: e[2] for e in result.best_graph().edges(data="weight")}),
        "predict": result.predict({B: 0.0}, ci_prob=0.9, random_seed=1),
    }
    if result.hyperparameters["activity"]:  # the score of that model is gone
        return tables
    return tables | {
        "log_score": pd.Series(
            {"truth less empty": result.log_score(EDGES) - result.log_score([])}
        ),
        "rank_designs": result.rank_designs(CANDIDATES, simulations=10, ci_prob=0.9, **QUIET),
    }


def network_answers(stored):
    sem = gd.SEM.from_posterior(gd.Network(EDGES), stored)
    return {
        "mean": pd.Series(np.asarray(sem.mean({B: 0.0})).mean(axis=(0, 1))),
        "pid": gd.pid(sem, **ROLES).mean(["chain", "draw"]).to_series(),
        "rank_designs": gd.rank_designs(sem, CANDIDATES, DESIGN, ci_prob=0.9, progressbar=False),
    }


def answers(name, stored):
    """Return what users compute from a stored result, as ``{question: table}``."""
    if name.startswith("structure"):
        tables = structure_answers(stored)
    elif name == "network_posterior":
        tables = network_answers(stored)
    elif name == "model":
        tables = network_answers(stored) | {"stored ranks": gd.rank_designs(stored, ci_prob=0.9)}
    else:
        atoms = stored if name == "calibrate_pid" else stored.posterior["pid"]
        tables = {"median": atoms.median(["chain", "draw"]).to_series()}
    return tables

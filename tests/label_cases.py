"""One call into every public function that takes labelled input.

Each case passes its inputs through a `Shuffle`. An order that the user declares, as that of a
network's edges or of the levels behind a contrast, is left alone.
"""

from contextlib import nullcontext
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from matplotlib.figure import Figure
from pytensor.graph import graph_replace

import pm_gaussdep as gd
from tests.entry_points import QUIET
from tests.shuffling import TABLES, Shuffle

SEED = {"random_seed": 1}
NET = gd.Network([("b", "a"), ("b", "y"), ("a", "y")])
NODES = list(NET.nodes)
M, SIGMA = {"b": 1.0, "a": -2.0, "y": 0.5}, {"b": 1.0, "a": 0.7, "y": 1.3}
W = {"b -> a": 0.6, "b -> y": -0.4, "a -> y": 0.9}
SEM = gd.SEM(NET, M, W, SIGMA)
SET = {"a": 1.0, "b": -1.0}
DESIGN = [({}, 36), ({"a": 0.0}, 12), (SET, 12)]
CANDIDATES = {"more": [({}, 5)], "both": [(SET, 5)], "b off": [({"b": 0.0}, 5), (SET, 2)]}
ROWS, DO = SEM.simulate(DESIGN, 1)
TARGETS = np.repeat(["control", "a", "a+b"], [36, 12, 12])
FREE = SEM.simulate([({}, 60)], 2)[0].assign(
    c=np.random.default_rng(3).normal(size=60),
    kind=np.random.default_rng(4).choice(["wt", "ko", "het"], 60),
    line=np.repeat(["p", "o"], 30),
)
COV = FREE[[*NODES, "c"]].cov()
ROLES = {"sources": ("a", "b"), "target": "y"}
COUNTS = FREE.assign(a=FREE["a"] > -1.5, b=FREE["line"], y=FREE["kind"])[NODES].value_counts()
DRAWS = gd.network_posterior(NET, ROWS, DO, draws=50, chains=2, **SEED)
LAGGED = gd.SEM(gd.Network([("a[t-1]", "b"), ("b[t-1]", "y")], lags=1), 1, 0.5, 1)
BATCH = gd.SEM.from_posterior(NET, DRAWS)
RECORDING = xr.DataArray(
    np.random.default_rng(5).normal(size=(40, 3, 2)).cumsum(axis=1),
    {"channel": NODES, "time": [0.1, 0.2]},
    ("trial", "channel", "time"),
)
TERMS, REFERENCE = [("a", "y"), ("a", "kind")], {"kind": "ko"}
THETA = {"a:y": 0.5, "a:kind[het]": -0.3, "a:kind[wt]": 0.2}
MIXED = FREE[["a", "kind", "y"]]
#: Few enough rows for every rearrangement to be counted.
SMALL = MIXED[:4].assign(kind=["wt", "het", "ko", "wt"])
STATISTICS = gd.Statistics(MIXED, TERMS, reference=REFERENCE)
MODEL = gd.MinInfoModel(STATISTICS, THETA)
STATES = ["wt", "het", "ko"]
TRANSITION = xr.DataArray(
    np.random.default_rng(6).dirichlet(np.ones(3), (2, 3)),
    {"group": ["p", "o"], "state": STATES, "next_state": STATES},
)
EVENTS = {line: list(rows["kind"]) for line, rows in FREE.groupby("line")}


def sem(s):
    return gd.SEM(NET, s.vector(M), s.vector(W), s.vector(SIGMA), s.vector(SIGMA))


def batch(s):
    return gd.SEM.from_posterior(NET, s.tree(DRAWS))


def marks(s):
    """A list of dicts is no mask: it holds the value of each node that is set."""
    return DO if isinstance(table := s.table(DO), list) else table


def experiment(s):
    conditions = [s.keys(do) for do, count in DESIGN for _ in range(count)]
    return s.table(ROWS), s.pick(marks(s), s.column(TARGETS), conditions)


def cov(s):
    return s.square(COV)


def covs(s):
    return s.array(BATCH.cov())


def joint(s):
    series = COUNTS.iloc[s.order(range(len(COUNTS)))].reorder_levels(s.order(NODES))
    return gd.JointTable(s.pick(series, s.array(series.to_xarray().fillna(0))))


def recording(s):
    return s.array(RECORDING, keep=["time"])


def statistics(s):
    return gd.Statistics(s.table(MIXED, levels=True), s.order(TERMS), reference=REFERENCE)


def events(s):
    return {"values": "kind", "groups": "line", "data": s.table(FREE)}


def in_model(build):
    """Return a case that evaluates a variable, in a nested model or not, under its labels."""

    def case(s):
        with pm.Model() as model:
            variable = build(s, s.pick(nullcontext, lambda: pm.Model("inner")))
        if variable in model.observed_RVs:
            return model.logp(variable).eval()
        dims = model.named_vars_to_dims[variable.name]
        return xr.DataArray(variable.eval(), [(dim, list(model.coords[dim])) for dim in dims])

    return case


def priors(s):
    parts = {"m": (M, "node"), "w": (W, "edge"), "sigma": (SIGMA, "node")}
    return [s.tensor(k, pd.Series(v).rename_axis(d).to_xarray()) for k, (v, d) in parts.items()]


def theta(s):
    return s.tensor("theta", pd.Series(THETA).rename_axis("term").to_xarray())


@in_model
def network(s, inner):
    shifts = xr.DataArray([[0, 1, 2], [3, 5, 4.0]], {"line": ["p", "o"], "node": NODES})
    parts, offset, (data, do) = priors(s), s.tensor("offset", shifts), experiment(s)
    with inner():
        groups = s.column(FREE["line"])
        return gd.GaussianNetwork("x", gd.SEM(NET, *parts), do, groups, offset, observed=data)


@in_model
def default_prior(s, inner):
    (data, do), groups = experiment(s), s.column(FREE["line"])
    gd.SEM.prior(NET, data, do, groups=groups)
    model = pm.modelcontext(None)
    ones = {v: pt.constant(np.ones(v.eval().shape)) for v in model.free_RVs}
    fixed = graph_replace(model["m"], ones, strict=False)
    return pm.Deterministic("x", fixed, dims=("group", "node"))


def by_line(s, **options):
    weights = xr.DataArray([[1, 2, 3], [0, 2, 5.0]], {"line": ["p", "o"], "edge": list(W)})
    return gd.SEM(NET, M, s.array(weights, **options), SIGMA)


@in_model
def design_score(s, inner):
    parts = priors(s)
    with inner():
        return gd.DesignScore("x", gd.SEM(NET, *parts), s.keys(CANDIDATES), s.keys(DESIGN))


@in_model
def pid_node(s, inner):
    matrix = s.tensor("cov", xr.DataArray(COV, dims=("v", "v_aux")))
    with inner():
        return gd.PID("x", matrix, **ROLES)


def mininfo(distribution, data, **options):
    @in_model
    def case(s, inner):
        values, own = theta(s), gd.Statistics(MIXED, TERMS, reference=REFERENCE)
        with inner():
            observed = s.table(data, levels=True)
            return distribution("x", values, own, observed=observed, **options)

    return case


@in_model
def markov(s, inner):
    table = s.tensor("table", TRANSITION)
    with inner():
        data = s.table(FREE, levels=True)
        return gd.MarkovSequence("x", table, observed="kind", groups="line", data=data)


@in_model
def memory(s, inner):
    table = s.tensor("table", TRANSITION)
    with inner():
        return gd.SequenceInformation("x", table, split=True, weights=s.vector({"p": 1, "o": 3}))


def density(variable, value):
    return pm.logp(variable, value).eval()


@cache
def mininfo_draws():
    """Draws for a part of the table, whose levels are not in sorted order."""
    data = MIXED.astype({"kind": pd.CategoricalDtype(STATES)})
    own = gd.Statistics(data, TERMS, reference=REFERENCE)
    with pm.Model(coords=own.coords):
        values = pm.Normal("theta", 0, 0.3, dims="term")
        gd.MinInfo("table", values, own, observed=data[:40])
        idata = pm.sample_prior_predictive(20, **SEED)
    idata["posterior"] = idata["prior"]
    return idata


@cache
def pseudo_draws():
    with pm.Model(coords=STATISTICS.coords):
        values = pm.Normal("theta", 0, 0.3, dims="term")
        gd.PseudoMinInfo("table", values, STATISTICS, progressbar=False)
        idata = pm.sample_prior_predictive(20, **SEED)
    idata["posterior"] = idata["prior"]
    return idata


def stored_draws(s):
    return s.tree(mininfo_draws(), keep=["table_row"])


def predicted_tables(s):
    draws = stored_draws(s)["prior_predictive"]["table"].isel(draw=slice(3))
    return draws.transpose("table_row", ...)


@cache
def graphs():
    return gd.sample_structure(ROWS, DO, using="rows", draws=20, **QUIET)


def stored_graphs(s):
    """Their nodes may not be reordered, which `test_storage.py` checks."""
    return s.tree(graphs().idata, keep=graphs().idata["constant_data"].dims.keys() | {"row"})


def structure(s):
    banned = pd.DataFrame(np.eye(3, k=-1, dtype=bool), NODES, NODES)
    prior = {"forbidden": s.frame(banned), "tiers": s.vector({"b": 0, "a": 0, "y": 1})}
    groups = s.column(FREE["line"])
    fit = gd.sample_structure(*experiment(s), groups, tune=2, draws=2, chains=1, **prior, **QUIET)
    return fit.edge_probability


def scan(s):
    found = gd.pid_scan(s.table(FREE), target="y", sources=["a", "b", "c"], draws=50, **QUIET)
    return found.set_index(["source_0", "source_1"])


def plot(function, *inputs, **options):
    """Return a case for a figure; each of ``inputs`` and ``options`` is a function of a shuffle."""
    return lambda s: function(
        *(one(s) for one in inputs),
        **{name: one(s) for name, one in options.items()},
        ax=Figure().subplots(),
    )


def frame_of(make):
    make = cache(make)
    return lambda s: s.columns(make())


def positions(labels):
    return lambda s: s.keys({label: (k, k * k) for k, label in enumerate(labels)})


def atoms(s):
    draws = gd.pid(BATCH, **ROLES)
    return {"first": draws, "second": s.array(draws)}


def heat_map(s):
    ax = plot(gd.plot_sequence_transitions, lambda s: s.frame(gd.sequence_transitions(EVENTS)))(s)
    sides = ([t.get_text() for t in own] for own in (ax.get_yticklabels(), ax.get_xticklabels()))
    return pd.DataFrame(ax.images[0].get_array(), *sides)


FEW = {"draws": 19, **QUIET}
MARGINS = {"a": {0: 0.2, 1: 0.5, 2: 0.3}, "y": {1: 0.6, 3: 0.4}, "kind": dict.fromkeys(STATES, 1)}
CURVES = pd.DataFrame({"strategy": [*"xxyy"], "experiments": [1, 2] * 2, "error": [4, 2, 3, 1]})

CASES = {
    "SEM": lambda s: sem(s).cov(),
    "SEM.from_posterior": lambda s: batch(s).mean(),
    "SEM.prior": default_prior,
    "SEM.sel": lambda s: by_line(s).sel(line="o").cov(),
    "Readings": lambda s: SEM.simulate(
        DESIGN, 1, readings=gd.Readings(lower=s.vector(SET), upper=s.keys({"y": 1.0, "a": 2.0}))
    ),
    "plot_groups": plot(gd.plot_groups, lambda s: by_line(s, keep=["line"])),
    "SEM.mean": lambda s: [SEM.mean(s.keys(SET)), SEM.mean(given=s.vector(SET))],
    "SEM.cov": lambda s: sem(s).cov(given=s.vector(SET), measured=False),
    "SEM.response": lambda s: LAGGED.response(s.keys(SET), 3),
    "SEM.forecast": lambda s: LAGGED.forecast(s.table(FREE), 2, s.keys(SET), **SEED),
    "SEM.total_effects": lambda s: SEM.total_effects(s.keys(SET)),
    "SEM.fisher_information": lambda s: SEM.fisher_information(s.keys(DESIGN)),
    "SEM.standard_errors": lambda s: SEM.standard_errors(s.keys(DESIGN)),
    "SEM.simulate": lambda s: SEM.simulate(s.keys(DESIGN), 1),
    "Network.align": lambda s: NET.align(*experiment(s)),
    "Do": lambda s: NET.align(ROWS.mask(DO), gd.Do(marks(s), s.table(ROWS))),
    "interventions": lambda s: gd.interventions(
        s.table(FREE, levels=True), "kind", s.keys({"ko": s.order("ab"), "het": "y"})
    ),
    "GaussianNetwork": network,
    "GaussianNetwork.dist": lambda s: density(
        gd.GaussianNetwork.dist(SEM, gd.Do(marks(s), s.table(ROWS))), ROWS.to_numpy()
    ),
    "fit_network": lambda s: gd.fit_network(NET, *experiment(s)).to_dataframe(),
    "network_posterior": lambda s: gd.network_posterior(
        NET, *experiment(s), draws=2, location=s.vector(M), scale=s.vector(SIGMA), **SEED
    ),
    "check_network": lambda s: gd.check_network(
        gd.SEM(NET, M, 0.0, SIGMA), *experiment(s), groups=s.column(FREE["line"])
    ),
    "design_of": lambda s: gd.design_of(*experiment(s)),
    "candidate_designs": lambda s: gd.candidate_designs(NET, 2, levels=s.vector(M)),
    "DesignScore": design_score,
    "score_designs": lambda s: gd.score_designs(batch(s), s.keys(CANDIDATES), s.keys(DESIGN)),
    "rank_designs": lambda s: gd.rank_designs(s.array(gd.score_designs(BATCH, CANDIDATES, DESIGN))),
    "optimize_design": lambda s: gd.optimize_design(
        SEM, s.keys(CANDIDATES), 6, s.vector({"more": 1, "both": 3, "b off": 2}), given=DESIGN
    ).to_dataframe(),
    "least_budget": lambda s: gd.least_budget(
        SEM, s.keys(CANDIDATES), 0.15, s.vector({"more": 1, "both": 3, "b off": 2}), DESIGN
    ).to_dataframe(),
    "fewest_knockouts": lambda s: len(gd.fewest_knockouts(NET, s.keys(DESIGN))),
    "Setup": lambda s: SEM.standard_errors([*DESIGN, (gd.Setup(s.keys(SET), batch=1), 5)]),
    "sample_structure": structure,
    "StructurePosterior": lambda s: gd.StructurePosterior(stored_graphs(s)).effects("total"),
    "StructurePosterior.log_score": lambda s: graphs().log_score(
        s.frame(pd.DataFrame(np.eye(3, k=1, dtype=bool), NODES, NODES))
    ),
    "StructurePosterior.predict": lambda s: graphs().predict(
        {"one": s.keys(SET), "two": {}}, shifts=s.keys({"one": {"y": 1.0}, "two": SET}), **SEED
    ),
    "StructurePosterior.rank_designs": lambda s: graphs().rank_designs(
        {name: s.keys(design) for name, design in CANDIDATES.items()}, simulations=2, **QUIET
    ),
    "PID": pid_node,
    "pid": lambda s: [gd.pid(each, **ROLES) for each in (cov(s), covs(s), joint(s))],
    "mutual_information": lambda s: gd.mutual_information(covs(s), "a", "y"),
    "conditional_information": lambda s: gd.conditional_information(cov(s), "a", "y", "b"),
    "total_correlation": lambda s: gd.total_correlation(cov(s), given="c"),
    "o_information": lambda s: gd.o_information([cov(s), cov(s)], NODES),
    "dependency_lattice": lambda s: gd.dependency_lattice(cov(s), **ROLES).covariances,
    "phiid": lambda s: gd.phiid(cov(s), sources=("a", "b"), targets=("y", "c")),
    "JointTable": lambda s: joint(s).probabilities,
    "calibrate_pid": lambda s: gd.calibrate_pid(
        covs(s).transpose("chain", ...), estimate=cov(s), **ROLES, **SEED
    ),
    "pid_posterior": lambda s: [
        gd.pid_posterior(recording(s), sample_dim="trial", draws=20, **ROLES, **SEED),
        gd.pid_posterior(
            s.table(FREE, levels=True),
            covariates="kind",
            prior_cov=cov(s),
            prior_rows=9,
            draws=20,
            **ROLES,
            **SEED,
        ),
    ],
    "information_posterior": lambda s: gd.information_posterior(
        recording(s), "a", "y", given="b", sample_dim="trial", draws=20, **SEED
    ),
    "pid_difference": lambda s: gd.pid_difference(
        s.table(FREE), condition=s.column(FREE["line"]), draws=20, **ROLES, **SEED
    ),
    "pid_test": lambda s: gd.pid_test(recording(s), sample_dim="trial", **ROLES, **FEW).null,
    "pid_scan": scan,
    "lattice_test": lambda s: gd.lattice_test(
        s.table(FREE, True),
        covariates="kind",
        model_prior=s.vector({f"M{k}": k for k in range(1, 9)}),
        **ROLES,
    ),
    "zero_probability": lambda s: gd.zero_probability(s.table(FREE), draws=50, **ROLES, **SEED),
    "phiid_scan": lambda s: gd.phiid_scan(s.table(FREE), draws=0, progressbar=False),
    "transfer_entropy": lambda s: gd.transfer_entropy(
        s.table(FREE), source=["a", "b"], target="y", given="c", draws=50, **SEED
    ),
    "lag_table": lambda s: gd.lag_table(
        s.table(FREE), s.keys({"a": [0, 1], "y": 2}), groups=s.column(FREE["line"])
    ),
    "Statistics": lambda s: statistics(s).scale,
    "Statistics.encode": lambda s: STATISTICS.encode(s.table(MIXED[:9], levels=True)),
    "Statistics.evaluate": lambda s: STATISTICS.evaluate(s.table(MIXED[:9], levels=True)),
    "Statistics.decode": lambda s: statistics(s).decode(predicted_tables(s)),
    "MinInfo": mininfo(gd.MinInfo, SMALL),
    "MinInfo.dist": lambda s: pm.draw(gd.MinInfo.dist(s.vector(THETA), STATISTICS), **SEED),
    "PseudoMinInfo": mininfo(gd.PseudoMinInfo, MIXED, progressbar=False),
    "fit_mininfo": lambda s: gd.fit_mininfo(statistics(s), s.table(MIXED), "ple", **QUIET).theta,
    "select_mininfo": lambda s: (
        gd.select_mininfo(statistics(s), s.table(MIXED), method="ple", test="wald", **QUIET).theta
    ),
    "mininfo_evidence": lambda s: gd.mininfo_evidence(
        STATISTICS,
        s.table(SMALL),
        sigma=s.vector(dict(STATISTICS.scale)),
        mu=s.vector(THETA),
        draws=100,
        **QUIET,
    ),
    "check_mininfo": lambda s: gd.check_mininfo(
        s.tree(pseudo_draws()), STATISTICS, draws=20, **QUIET
    ),
    "mininfo_joint": lambda s: (
        gd.mininfo_joint(
            {k: s.vector(MARGINS[k]) for k in s.order(MARGINS)},
            TERMS,
            s.vector(THETA),
            reference=REFERENCE,
        ).probability
    ),
    "simulate_mininfo": lambda s: gd.simulate_mininfo(
        s.pick(*TABLES)(MIXED),
        TERMS,
        s.vector(THETA),
        9,
        population=20,
        reference=REFERENCE,
        **SEED,
    ),
    "MinInfoModel": lambda s: gd.MinInfoModel(
        statistics(s), s.vector(THETA), data=s.table(MIXED[:40])
    ).predict(MIXED[:3], "kind"),
    "MinInfoModel.from_posterior": lambda s: gd.MinInfoModel.from_posterior(
        statistics(s), stored_draws(s)
    ).predict(MIXED[:3], "kind"),
    "MinInfoModel.predict": lambda s: MODEL.predict(s.table(FREE[:4], levels=True), "a"),
    "MinInfoModel.log_score": lambda s: MODEL.log_score(s.table(FREE[:4], levels=True)),
    "MinInfoModel.impute": lambda s: MODEL.impute(
        s.table(MIXED[:4].assign(a=[0.5, None, None, 1.0]), levels=True), draws=2, **SEED
    ),
    "Sequences": lambda s: gd.Sequences(
        s.column(FREE["kind"]), s.column(FREE["line"])
    ).to_dataframe(),
    "MarkovSequence": markov,
    "MarkovSequence.dist": lambda s: density(
        gd.MarkovSequence.dist(s.array(TRANSITION[0], keep=["next_state"]), n_events=4),
        [0, 2, 1, 1],
    ),
    "SequenceInformation": memory,
    "sequence_information": lambda s: [
        gd.sequence_information(**events(s), **FEW).to_dataframe(),
        # A dict's order is that of its groups, and so decides which random numbers each gets.
        gd.sequence_information(s.keys(EVENTS), **FEW).plugin,
    ],
    "sequence_markov_check": lambda s: gd.sequence_markov_check(**events(s), max_length=3, **FEW),
    "sequence_partition": lambda s: gd.sequence_partition(**events(s), **FEW),
    "sequence_transitions": lambda s: gd.sequence_transitions(
        "kind", groups="line", data=s.table(FREE, levels=True), by_group=True
    ),
    "sequence_tuples": lambda s: gd.sequence_tuples(**events(s)),
    "sequence_variability": lambda s: gd.sequence_variability(
        **events(s), durations=s.vector({"p": 1.0, "o": 3.0}), **FEW
    ).to_dataframe(),
    "plot_network": plot(
        gd.plot_network, lambda s: NET, lambda s: s.tree(DRAWS), pos=positions(NODES)
    ),
    "plot_edge_probabilities": plot(gd.plot_edge_probabilities, stored_graphs),
    "plot_pid": plot(gd.plot_pid, atoms),
    "plot_mininfo": plot(gd.plot_mininfo, lambda s: s.tree(mininfo_draws(), keep=["term"])),
    "plot_mininfo_graph": plot(
        gd.plot_mininfo_graph, stored_draws, statistics=lambda s: STATISTICS, pos=positions(MIXED)
    ),
    "plot_mininfo_check": plot(
        gd.plot_mininfo_check,
        lambda s: STATISTICS,
        lambda s: statistics(s).decode(predicted_tables(s)),
        data=lambda s: s.table(MIXED[:40]),
    ),
    "plot_learning_curves": plot(gd.plot_learning_curves, lambda s: s.table(CURVES)),
    "plot_design_ranking": plot(
        gd.plot_design_ranking, frame_of(lambda: gd.rank_designs(BATCH, CANDIDATES, DESIGN))
    ),
    "plot_findings": plot(gd.plot_findings, frame_of(lambda: CASES["check_network"](Shuffle()))),
    "plot_transfer_entropy": plot(gd.plot_transfer_entropy, lambda s: CASES["transfer_entropy"](s)),
    "plot_pid_scan": plot(
        gd.plot_pid_scan, frame_of(lambda: gd.pid_scan(FREE, target="y", draws=50, **QUIET))
    ),
    **{
        f"plot_{name}": plot(
            getattr(gd, f"plot_{name}"), frame_of(lambda name=name: CASES[name](Shuffle()))
        )
        for name in ("sequence_markov_check", "sequence_partition")
    },
    "plot_sequence_transitions": heat_map,
}

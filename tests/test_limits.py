"""The limits on size: the manual lists them, and no argument can ask for an absurd amount."""

import functools
import inspect
import re
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pm_gaussdep as gd
from pm_gaussdep._shared.limits import Limit, check_count
from tests.entry_points import QUIET, sample

ABSURD = 10**12
DATA = sample()[["a", "b", "y"]]
LINE = sample()["line"]
NET = gd.Network([("a", "y"), ("b", "y")])
SEM = gd.SEM(NET, 0, 0.5, 1)
LAGGED = gd.SEM(gd.Network([("a[t-1]", "y")], lags=1), 0, 0.5, 1)
DESIGNS = {"observe": [({}, 5)], "a off": [({"a": 0.0}, 5)]}
ROLES = {"data": DATA, "sources": ("a", "b"), "target": "y"}
STATISTICS = gd.Statistics(DATA, [("a", "b")])
MODEL = gd.MinInfoModel(STATISTICS, [0.0])
EVENTS = {"values": DATA["a"], "bins": 2}
TRANSITION = np.full((2, 2), 0.5)
THETAS = az.from_dict({"posterior": {"theta": np.zeros((1, 30, 1))}})


@functools.cache
def structure():
    return gd.sample_structure(DATA, draws=5, tune=2, **QUIET)


def rank_designs(**options):
    return gd.rank_designs(structure() if "simulations" in options else SEM, DESIGNS, **options)


def exchange_step(**options):
    gd.MinInfo("table", pm.Normal("theta", shape=1), STATISTICS, observed=DATA)
    return gd.ExchangeStep(**options)


def call(function, *args, more="", **kwargs):
    """Return a valid call, and the counts that it takes through ``**kwargs`` or as floats."""
    return functools.partial(function, *args, **kwargs), more.split()


CALLS = {
    "ExchangeStep": call(exchange_step, more="sweeps moves"),
    "MarkovSequence": call(gd.MarkovSequence, "x", TRANSITION, n_events=9),
    "MarkovSequence.dist": call(gd.MarkovSequence.dist, TRANSITION, n_events=9),
    "MinInfoModel.impute": call(MODEL.impute, DATA),
    "MinInfoModel.joint": call(MODEL.joint),
    "MinInfoModel.log_score": call(MODEL.log_score, DATA),
    "MinInfoModel.predict": call(MODEL.predict, DATA, "a"),
    "MinInfoModel.simulate": call(MODEL.simulate),
    "Network": call(gd.Network, NET.edges),
    "PseudoMinInfo": call(gd.PseudoMinInfo, "x", [0.0], STATISTICS, observed=DATA),
    "SEM.forecast": call(LAGGED.forecast, DATA),
    "SEM.response": call(LAGGED.response, {}),
    "SEM.simulate": call(lambda rows: SEM.simulate([({}, rows)]), more="rows"),
    "SEM.standard_errors": call(lambda rows: SEM.standard_errors([({}, rows)]), more="rows"),
    "SequenceInformation": call(gd.SequenceInformation, "x", TRANSITION),
    "Sequences": call(gd.Sequences, **EVENTS, more="bins"),
    "StructurePosterior.rank_designs": call(lambda **k: structure().rank_designs(DESIGNS, **k)),
    "candidate_designs": call(gd.candidate_designs, NET),
    "check_mininfo": call(gd.check_mininfo, THETAS, STATISTICS),
    "fit_mininfo": call(gd.fit_mininfo, STATISTICS),
    "lag_table": call(lambda lags: gd.lag_table(DATA, {"a": range(lags)})),
    "least_budget": call(gd.least_budget, SEM, DESIGNS, 0.5),
    "mininfo_evidence": call(gd.mininfo_evidence, STATISTICS, sigma=STATISTICS.scale),
    "network_posterior": call(gd.network_posterior, NET, DATA),
    "optimize_design": call(gd.optimize_design, SEM, DESIGNS, budget=9, more="budget"),
    "transfer_entropy": call(gd.transfer_entropy, DATA),
    "phiid_scan": call(gd.phiid_scan, DATA),
    "information_posterior": call(gd.information_posterior, DATA, "a", "y"),
    "pid_difference": call(gd.pid_difference, condition=LINE, **ROLES),
    "pid_posterior": call(gd.pid_posterior, **ROLES),
    "pid_scan": call(gd.pid_scan, DATA, target="y"),
    "pid_test": call(gd.pid_test, null="block", **ROLES),
    "rank_designs": call(rank_designs),
    "sample_structure": call(gd.sample_structure, DATA),
    "score_designs": call(gd.score_designs, SEM, DESIGNS),
    "select_mininfo": call(gd.select_mininfo, STATISTICS),
    "sequence_information": call(gd.sequence_information, **EVENTS, more="bins window"),
    "sequence_markov_check": call(gd.sequence_markov_check, **EVENTS, more="bins"),
    "sequence_partition": call(gd.sequence_partition, **EVENTS, window=9, more="bins window"),
    "sequence_transitions": call(gd.sequence_transitions, **EVENTS, more="bins"),
    "sequence_tuples": call(gd.sequence_tuples, DATA["a"]),
    "sequence_variability": call(gd.sequence_variability, **EVENTS, groups=LINE, more="bins"),
    "simulate_mininfo": call(gd.simulate_mininfo, DATA, "pairs", [0, 0, 0], n=5),
    "zero_probability": call(gd.zero_probability, **ROLES),
}
#: These only cap or describe something, and allocate nothing.
HARMLESS = {"count", "max_nodes", "max_parents", "max_targets", "sample_size", "top"}


def counts():
    """Yield every argument of a public function or method that is annotated as a whole number."""
    for name in gd.__all__:
        thing = getattr(gd, name)
        own = vars(thing) if inspect.isclass(thing) else ()
        methods = {f"{name}.{k}": getattr(thing, k) for k in own if not k.startswith("_")}
        for path, function in ({name: thing} | methods).items():
            made_by_us = path == "SequenceEstimate" or path.endswith(".setup_chain")
            if callable(function) and not made_by_us and not path.endswith(("Error", "Warning")):
                for argument in inspect.signature(function).parameters.values():
                    text = str(argument.annotation)  # an older NumPy spells out its ArrayLike
                    whole = re.search(r"\bint\b", text) and "_SupportsArray" not in text
                    if whole and argument.name not in HARMLESS | {"n_jobs"}:
                        yield path, argument.name


CASES = sorted({*counts(), *((path, name) for path in CALLS for name in CALLS[path][1])})


@pytest.mark.parametrize(("path", "argument"), CASES)
def test_an_absurd_count_is_refused(path, argument):
    with pm.Model(), pytest.raises(gd.LimitError):
        CALLS[path][0](**{argument: ABSURD})


def test_no_more_workers_start_than_the_limit(monkeypatch):
    monkeypatch.setattr(Limit.WORKERS, "size", 1)  # so that a failure starts only two
    with pytest.raises(gd.LimitError, match="workers: 2,"):
        gd.pid_scan(DATA, target="y", n_jobs=2)


def ring(size):
    return gd.Network([(k, (k + 1) % size) for k in range(size)], feedback=True)


WIDE = gd.Network([], nodes=range(1_001))
GAPPY = pd.DataFrame(np.where(np.eye(9, 1_001), np.nan, np.arange(9.0)[:, None]))


@pytest.mark.parametrize(
    "too_large",
    [
        lambda: gd.SEM(ring(1_001), 0, 0.5, 1),
        lambda: gd.SEM(WIDE, 0, 0, 1, measurement_sigma=1),
        lambda: gd.fit_network(ring(1_001), GAPPY.fillna(0)),
        lambda: gd.fit_network(WIDE, GAPPY),
        lambda: gd.check_network(gd.SEM(WIDE, 0, 0, 1), GAPPY),
        lambda: gd.GaussianNetwork("x", gd.SEM(WIDE, 0, 0, 1), observed=GAPPY),
    ],
)
def test_the_lower_limit_on_nodes_holds_at_every_door(too_large):
    with pm.Model(), pytest.raises(gd.LimitError, match="missing cells: 1,001"):
        too_large()


def test_the_evidence_refuses_more_terms_than_can_be_tabulated():
    statistics = gd.Statistics(np.random.default_rng(1).normal(size=(100, 7)), "pairs")
    with pytest.raises(gd.LimitError, match="terms to tabulate: 21"):
        gd.mininfo_evidence(statistics, sigma=1)


def test_a_count_is_whole_and_may_reach_its_limit():
    assert check_count("draws", float(Limit.DRAWS.size)) == Limit.DRAWS.size
    for count in (Limit.DRAWS.size + 1, 10**400):
        with pytest.raises(gd.LimitError, match="smaller value for draws"):
            check_count("draws", count)
    for odd in (True, 1.5, np.inf, np.nan, "3", None, 0):
        with pytest.raises(gd.ModelError, match="whole number"):
            check_count("draws", odd)


def test_the_manual_lists_the_limits_of_the_code():
    page = (Path(__file__).parents[1] / "docs/limits.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (.+?) \| ([\d,]+) \|", page, re.MULTILINE)
    assert [(what.lower(), size) for what, size in rows] == [
        (limit.what, f"{limit.size:,}") for limit in Limit
    ]

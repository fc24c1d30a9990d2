"""Every plot says what it takes when it is given the result of something else."""

import functools
import warnings

import pytest

import pm_gaussdep as gd
from tests.entry_points import QUIET, sample

DATA = sample()[["a", "b", "y"]]
NET = gd.Network([("a", "y"), ("b", "y")])
ROLES = {"sources": ("a", "b"), "target": "y"}
EVENTS = gd.Sequences(DATA["a"], groups=sample()["line"], bins=2)
STATISTICS = gd.Statistics(DATA, [("a", "b")])
FEW = {"draws": 19, **QUIET}

#: How to make each result, and the plots that take it.
RESULTS = {
    "nothing": (lambda: None, ""),
    "text": (lambda: "a", ""),
    "array": (DATA.to_numpy, ""),
    "data": (lambda: DATA, ""),
    "phiid_scan": (lambda: gd.phiid_scan(DATA, draws=0), ""),
    "pid": (lambda: gd.pid(DATA.cov(), **ROLES), "pid"),
    "pid_posterior": (lambda: gd.pid_posterior(DATA, draws=19, random_seed=1, **ROLES), "pid"),
    "pid_scan": (lambda: gd.pid_scan(DATA, target="y", draws=0), "pid_scan"),
    "lattice": (lambda: gd.dependency_lattice(DATA.cov(), **ROLES), "lattice"),
    "network": (lambda: NET, "network"),
    "network_posterior": (lambda: gd.network_posterior(NET, DATA, draws=5, random_seed=1), ""),
    "model": (lambda: gd.MinInfoModel(STATISTICS, [0.0]), "mininfo mininfo_graph"),
    "estimate": (lambda: gd.sequence_information(EVENTS, **FEW), "sequence_null sequence_bias"),
    "variability": (lambda: gd.sequence_variability(EVENTS, **FEW), "sequence_variability"),
    "markov_check": (lambda: gd.sequence_markov_check(EVENTS, 3, **FEW), "sequence_markov_check"),
    "transitions": (lambda: gd.sequence_transitions(EVENTS), "sequence_transitions"),
}


@functools.cache
def result(name):
    with warnings.catch_warnings(action="ignore", category=gd.ReliabilityWarning):  # few rows
        return RESULTS[name][0]()


@pytest.mark.parametrize("plot", [name for name in gd.__all__ if name.startswith("plot_")])
def test_a_plot_names_what_it_takes(plot):
    function, takes = getattr(gd, plot), r"gd\.|statistics"
    if plot == "plot_mininfo_check":
        function = functools.partial(function, STATISTICS)
    if plot == "plot_learning_curves":  # any table with its three columns
        takes = "be a table|'strategy', 'experiments', 'error'"
    for name, (_, plots) in RESULTS.items():
        if plot.removeprefix("plot_") not in plots.split():
            with pytest.raises(gd.GaussdepError, match=takes):
                function(result(name))

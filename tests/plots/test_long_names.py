"""With long names, at its default size, no figure has text that overlaps or is cut off."""

import numpy as np
import pytest

import pm_gaussdep as gd
from tests.plots.helpers import faults

A, B, C, Y = (f"phosphorylated protein {k} (log intensity)" for k in "ABCY")
QUIET = {"random_seed": 1, "progressbar": False}
ROLES = {"sources": (A, B), "target": Y}
SEM = gd.SEM(gd.Network([(A, B), (A, Y), (B, Y), (C, Y)]), 3, [0.5, 0.7, -0.6, 0.4], 1)
DATA = SEM.simulate([({}, 150)], random_seed=1)[0]
EVENTS = [list(own) for own in np.random.default_rng(1).choice([A, B, C, Y], (12, 60))]


def terms():
    return gd.fit_mininfo(gd.Statistics(DATA, "pairs"), method="ple", **QUIET)


def check():
    pairs = gd.Statistics(DATA, "pairs")
    shuffled = np.random.default_rng(0).permuted(np.tile(pairs.encode(), (9, 1, 1)), axis=1)
    return gd.plot_mininfo_check(pairs, pairs.decode(shuffled), fitted=pairs)


FIGURES = {
    "network": lambda: gd.plot_network(gd.fit_network(SEM.net, DATA)),
    "edge_probabilities": lambda: gd.plot_edge_probabilities(
        gd.sample_structure(DATA, draws=10, **QUIET)
    ),
    "findings": lambda: gd.plot_findings(
        gd.check_network(gd.fit_network(gd.Network([], nodes=DATA.columns), DATA), DATA)
    ),
    "design_ranking": lambda: gd.plot_design_ranking(
        gd.rank_designs(SEM, gd.candidate_designs(SEM.net, 9), [({}, 9)])
    ),
    "pid": lambda: gd.plot_pid(
        gd.pid_difference(DATA, condition=np.repeat([A, B], 75), draws=20, **ROLES),
        var_name="difference",
    ),
    "lattice": lambda: gd.plot_lattice(gd.dependency_lattice(SEM, **ROLES)),
    "pid_scan": lambda: gd.plot_pid_scan(gd.pid_scan(DATA, target=Y, draws=10, **QUIET)),
    "mininfo": lambda: gd.plot_mininfo(terms()),
    "mininfo_graph": lambda: gd.plot_mininfo_graph(terms()),
    "mininfo_check": check,
    "transitions": lambda: gd.plot_sequence_transitions(gd.sequence_transitions(EVENTS, 3)),
    "variability": lambda: gd.plot_sequence_variability(
        gd.sequence_variability(EVENTS, draws=10, **QUIET)
    ),
}


@pytest.mark.parametrize("name", FIGURES)
def test_no_text_overlaps_or_is_clipped(name):
    assert faults(FIGURES[name]()) == []

"""Results show as tables in a notebook, and progress bars only where they help."""

import inspect
from unittest.mock import Mock
from xml.etree import ElementTree

import numpy as np
import pytensor.tensor as pt
import pytest
import xarray as xr

import pm_gaussdep as gd
from pm_gaussdep._shared import parallel
from pm_gaussdep._shared.display import MOST_ROWS

ODD = "<b>a & $b$"
QUIET = {"random_seed": 1, "progressbar": False}
ROLES = {"sources": (ODD, "x"), "target": "y"}
NET = gd.Network([(ODD, "y"), ("x", "y")])
SEM = gd.SEM(NET, 3, [1.5, -1], 1)
DATA = SEM.simulate([({}, 60)], random_seed=1)[0]
EVENTS = [list(own) for own in np.random.default_rng(1).choice([ODD, "x"], (12, 50))]
COIN = {0: 0.5, 1: 0.5}
RESULTS = {
    "DependencyLattice": lambda: gd.dependency_lattice(SEM, **ROLES),
    "DesignAllocation": lambda: gd.optimize_design(SEM, {ODD: {}}, budget=10),
    "JointTable": lambda: gd.JointTable((DATA > 3).value_counts()),
    "MinInfoFit": lambda: gd.fit_mininfo(gd.Statistics(DATA, "pairs"), method="ple", **QUIET),
    "MinInfoJoint": lambda: gd.mininfo_joint({ODD: COIN, "y": COIN}, "pairs", [1.0]),
    "MinInfoModel": lambda: gd.MinInfoModel(gd.Statistics(DATA, "pairs"), [1, 2, 3]),
    "Network": lambda: NET,
    "NetworkFit": lambda: gd.fit_network(NET, DATA),
    "PIDTest": lambda: gd.pid_test(DATA, draws=9, **ROLES, **QUIET),
    "SEM": lambda: SEM,
    "SequenceEstimate": lambda: gd.sequence_information(EVENTS, draws=20, **QUIET),
    "SequenceVariability": lambda: gd.sequence_variability(EVENTS, draws=20, **QUIET),
    "Sequences": lambda: gd.Sequences(EVENTS),
    "Statistics": lambda: gd.Statistics(DATA, "pairs"),
    "StructurePosterior": lambda: gd.sample_structure(DATA, draws=10, **QUIET),
}


def page(result):
    return ElementTree.fromstring(result._repr_html_())


def rows(result):
    return [[cell.text for cell in row] for row in page(result).findall(".//tbody/tr")]


def test_every_public_result_is_listed():
    classes = {name: own for name in gd.__all__ if inspect.isclass(own := getattr(gd, name))}
    plain = {
        name
        for name, own in classes.items()
        if not issubclass(own, Exception) and ".model." not in own.__module__
    }
    assert plain == {*RESULTS, "Do", "Readings", "Setup"}


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_is_a_table_with_its_labels_as_written(name):
    result = RESULTS[name]()
    assert rows(result)
    assert not page(result).findall(".//b")
    if name not in ("PIDTest", "SequenceEstimate"):  # which show no label of the user's
        assert ODD in "".join(page(result).itertext())
    assert page(result).find("p").text.splitlines()[0] == repr(result).splitlines()[0]


def test_the_tables_hold_the_right_numbers():
    assert [f"{ODD} -> y", "1.5"] in rows(SEM)
    draws = gd.SEM(NET, 0, [[1, 0], [2, 0], [3, 0]], 1, measurement_sigma=0.5)
    assert [f"{ODD} -> y", "2", "1"] in rows(draws)
    assert ["measurement_sigma[x]", "0.5", "0"] in rows(draws)
    assert rows(gd.SEM(gd.Network([], nodes=[0]), 1, [], 2))[1] == ["sigma[0]", "2"]
    assert not rows(gd.SEM(NET, 0, pt.vector("w", shape=(2,)), 1))
    assert ["y", f"{ODD!r}, 'x'"] in rows(NET)
    assert rows(gd.Sequences([*"abbb", None])) == [["a", "1", "0.25"], ["b", "3", "0.75"]]
    coins = xr.DataArray([[0.1, 0.9], [0.3, 0.7]], dims=("draw", "side"))
    assert rows(gd.JointTable(coins)) == [["0", "0.2"], ["1", "0.8"]]
    assert ["y:x", "'y', 'x'"] in rows(gd.Statistics(DATA, [("y", "x")]))


def test_big_results_are_cut_short():
    chain = gd.Network([(k, k + 1) for k in range(300)])
    for result in (chain, gd.SEM(chain, 0, 0.5, 1), gd.Sequences(np.arange(900) % 300)):
        assert len(rows(result)) == MOST_ROWS + 1  # with a row of dots
    counts = np.ones((30, 30, 30))
    counts[4, 5, 6] = 3001
    shown = rows(gd.JointTable(counts))
    assert (len(shown), shown[0]) == (MOST_ROWS, ["4", "5", "6", "0.1"])


def test_selection_says_how_it_tests_even_if_it_drops_nothing():
    statistics = gd.Statistics(DATA, [("x", "y")])
    selected = gd.select_mininfo(statistics, method="ple", **QUIET)
    assert "fit of all candidates" in repr(selected)
    assert "fit of all candidates" in selected._repr_html_()
    assert "candidates" not in repr(gd.fit_mininfo(statistics, method="ple", **QUIET))


def work():
    return parallel.run_tasks(abs, [(-1,), (2,)], progressbar=True, description="Adding")


@pytest.mark.usefixtures("terminal")
def test_short_work_draws_no_bar(capfd, monkeypatch):
    monkeypatch.setattr(parallel, "DELAY", 3600)
    assert work() == [1, 2]
    assert capfd.readouterr() == ("", "")


@pytest.mark.usefixtures("terminal", "long_work")
def test_long_work_draws_a_bar_before_its_first_step(capfd):
    with parallel.progress(2, "Adding", True) as advance:
        assert "Adding" in capfd.readouterr().err
        advance(2)
    assert "100%" in capfd.readouterr().err


@pytest.mark.usefixtures("long_work")
def test_a_log_file_gets_nothing(capfd, monkeypatch):
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    work()
    assert capfd.readouterr() == ("", "")


@pytest.mark.usefixtures("terminal")
def test_work_that_fails_leaves_no_bar_waiting(monkeypatch):
    monkeypatch.setattr(parallel, "Timer", timer := Mock())
    with pytest.raises(TypeError):
        parallel.run_tasks(abs, [("a",)], progressbar=True)
    timer.return_value.cancel.assert_called_once()

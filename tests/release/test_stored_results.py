"""Files written by a release open whole, and give the answers that the release gave."""

import json
from pathlib import Path

import numpy as np
import pytest

import pm_gaussdep as gd
from tests.release.write_files import (
    CANDIDATES,
    EDGES,
    NODES,
    answers,
    contents,
    read,
)

FOLDER = Path(__file__).parent / "format_1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))
FILES = [*(f"{name}.nc" for name in EXPECTED), "structure_mcmc.zarr.zip", "model.zarr.zip"]

pytestmark = pytest.mark.xdist_group("release")


@pytest.fixture(scope="module", params=FILES)
def stored(request):
    return request.param.partition(".")[0], read(FOLDER / request.param)


def test_opens_whole(stored):
    name, result = stored
    assert contents(result) == EXPECTED[name]["contents"]


def test_gives_the_answers_of_the_release(stored):
    found = answers(*stored)
    for question, cells in EXPECTED[stored[0]]["answers"].items():
        # A table may gain cells, but keeps those that it had.
        kept = {cell: found[question].get(cell) for cell in cells}
        assert kept == pytest.approx(cells, rel=1e-6, abs=1e-9, nan_ok=True), question


def figures(name, result):
    if name.startswith("structure"):
        graphs = gd.StructurePosterior(result, nodes=NODES)
        yield gd.plot_edge_probabilities(graphs)
        yield gd.plot_network(graphs)
    elif name in ("network_posterior", "model"):
        net = gd.Network(EDGES)
        sem = gd.SEM.from_posterior(net, result)
        yield gd.plot_network(net, result)
        yield gd.plot_design_ranking(gd.rank_designs(sem, CANDIDATES, [({}, 9)], progressbar=False))
    if name == "model":
        yield gd.plot_mininfo(result)
    if name == "model" or "pid" in name:
        yield gd.plot_pid(result)
    if name == "pid_difference":
        yield gd.plot_pid(result, var_name="difference")


def test_plots(stored):
    drawn = [ax.has_data() or bool(ax.texts) for ax in figures(*stored)]
    assert drawn
    assert all(drawn)


def test_the_plotted_atoms_are_the_stored_ones():
    ax = gd.plot_pid(read(FOLDER / "calibrate_pid.nc"))
    medians = list(EXPECTED["calibrate_pid"]["answers"]["median"].values())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), medians)

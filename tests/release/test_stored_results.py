"""Files written by a release open whole, and give the answers that the release gave."""

import json

import numpy as np
import pytest

import pm_gaussdep as gd
from tests.release import write_format_1, write_format_2
from tests.release.files import HERE, cells, contents, read, recipe

FILES = sorted([*HERE.glob("format_*/*.nc"), *HERE.glob("format_*/*.zarr.zip")])

pytestmark = pytest.mark.xdist_group("release")


def expected(path):
    text = (path.parent / "expected.json").read_text(encoding="utf-8")
    return json.loads(text)[path.name.partition(".")[0]]


@pytest.fixture(scope="module", params=FILES, ids=lambda path: f"{path.parent.name}/{path.name}")
def path(request):
    return request.param


def test_opens_whole(path):
    assert contents(read(path)) == expected(path)["contents"]


def test_gives_the_answers_of_the_release(path):
    questions = recipe(path.parent.name.removeprefix("format_"))
    found = cells(questions.answers(path.name.partition(".")[0], read(path)))
    for question, answers in expected(path)["answers"].items():
        if path.name == "structure_activity.nc" and question in ("log_score", "rank_designs"):
            continue  # these are refused; see CHANGELOG.md
        # A table may gain cells, but keeps those that it had.
        kept = {cell: found[question].get(cell) for cell in answers}
        assert kept == pytest.approx(answers, rel=1e-6, abs=1e-9, nan_ok=True), question


def figures(path):
    name, result = path.name.partition(".")[0], read(path)
    if name.startswith("structure"):
        nodes = write_format_1.NODES if path.parent.name == "format_1" else None
        graphs = gd.StructurePosterior(result, nodes=nodes)
        yield gd.plot_edge_probabilities(graphs)
        yield gd.plot_network(graphs)
    if name in ("network_posterior", "model"):
        net, candidates = gd.Network(write_format_1.EDGES), write_format_1.CANDIDATES
        sem = gd.SEM.from_posterior(net, result)
        yield gd.plot_network(net, result)
        yield gd.plot_design_ranking(gd.rank_designs(sem, candidates, [({}, 9)], progressbar=False))
    if name == "loop_with_noise":
        yield gd.plot_network(gd.Network(write_format_2.DOSED, feedback=True, inputs="EGF"), result)
    if name in ("model", "mininfo_pairs"):
        yield gd.plot_mininfo(result)
    if name in ("model", "recording") or "pid" in name:
        yield gd.plot_pid(result)
    if name == "pid_difference":
        yield gd.plot_pid(result, var_name="difference")


def test_plots(path):
    drawn = [ax.has_data() or bool(ax.texts) for ax in figures(path)]
    assert drawn
    assert all(drawn)


def test_the_plotted_atoms_are_the_stored_ones():
    path = HERE / "format_1/calibrate_pid.nc"
    medians = list(expected(path)["answers"]["median"].values())
    np.testing.assert_allclose(gd.plot_pid(read(path)).lines[0].get_ydata(), medians)

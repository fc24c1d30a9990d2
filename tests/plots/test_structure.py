"""The matrix of edge probabilities."""

import numpy as np
import pytest

import pm_gaussdep as gd
from tests.structure.helpers import (
    known_result,
)


@pytest.mark.parametrize("kind", ["edge", "ancestor"])
def test_the_matrix_plot_has_the_parent_in_the_row(kind):
    known = known_result()
    ax = gd.plot_edge_probabilities(known, kind=kind)
    np.testing.assert_array_equal(
        ax.images[0].get_array().filled(0), getattr(known, f"{kind}_probability")
    )
    assert [label.get_text() for label in ax.get_yticklabels()] == list("abcd")


def ticks(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_labels_stay_text():
    sem = gd.SEM(gd.Network([("cost_$_per_$", "_b"), ("_b", "c")], nodes=["d"]), 0, 1, 1)
    result = gd.sample_structure(
        sem.simulate([({}, 50)], 1)[0], using="rows", random_seed=1, progressbar=False
    )
    ax = gd.plot_edge_probabilities(result, around="cost_$_per_$", max_nodes=2)
    ax.figure.canvas.draw()
    assert ticks(ax) == [r"cost_\$_per_\$", "_b"]


def test_a_large_graph_is_cut_to_its_surest_edges_or_to_a_neighbourhood():
    net = gd.Network([("g3", "g7"), ("g7", "g8"), ("g1", "g5")], nodes=[f"g{k}" for k in range(9)])
    data, do = gd.SEM(net, 3, 1, 1).simulate([({}, 300), ({"g3": 0, "g1": 0}, 50)], 1)
    result = gd.sample_structure(
        data, do, using="rows", sparsity=5, random_seed=1, progressbar=False
    )
    ax = gd.plot_edge_probabilities(result, max_nodes=5)
    assert ticks(ax) == ["g1", "g3", "g5", "g7", "g8"]
    assert "5 of 9" in ax.get_title()
    ax = gd.plot_edge_probabilities(result, around="g7")
    assert ticks(ax)[0] == "g7"
    assert sorted(ticks(ax)) == ["g3", "g7", "g8"]
    shown = result.edge_probability.loc[ticks(ax), ticks(ax)]
    np.testing.assert_array_equal(ax.images[0].get_array().filled(0), shown)
    with pytest.raises(gd.ModelError, match="G7"):
        gd.plot_edge_probabilities(result, around="G7")

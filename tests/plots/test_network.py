"""The drawing of a network, known or learned."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.patches import FancyArrowPatch

import pm_gaussdep as gd
from tests.structure.helpers import (
    NET,
    SEM,
    known_result,
    observed_result,
    quick_fit,
)


def arrows(ax):
    ax.figure.canvas.draw()
    return [patch for patch in ax.patches if isinstance(patch, FancyArrowPatch)]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_network_plot_shows_signs_and_undecided_edges():
    known, observed = known_result(), observed_result()
    ax = gd.plot_network(known)
    heads = sorted(type(arrow.get_arrowstyle()).__name__ for arrow in arrows(ax))
    assert heads == ["BracketB", "CurveFilledB", "CurveFilledB", "CurveFilledB"]
    ax = gd.plot_network(observed.idata, pos={"a": (0, 0), "b": (1, 0), "c": (2, 0)})
    assert [arrow.get_linestyle() for arrow in arrows(ax)] == ["--", "--"]
    assert "direction undecided" in legend(ax)
    assert not arrows(gd.plot_network(quick_fit(np.random.default_rng(0).normal(size=(99, 3)))))


def test_the_network_plot_takes_a_known_graph():
    weights = np.random.default_rng(0).normal([1, -1, 0, 1], 0.1, (1, 200, 4))
    idata = xr.DataTree.from_dict(
        {"posterior": xr.Dataset({"w": (("chain", "draw", "edge"), weights)})}
    )
    for ax in (gd.plot_network(gd.SEM(NET, 0, weights, 1)), gd.plot_network(NET, idata)):
        assert legend(ax) == ["raises", "lowers", "sign not known"]
        assert "1 ± 0.1" in [text.get_text() for text in ax.texts]
    assert len(arrows(gd.plot_network(NET))) == 4
    assert len(arrows(gd.plot_network(gd.fit_network(NET, SEM.simulate([({}, 50)], 0)[0])))) == 4
    with pytest.raises(gd.ModelError, match="not str"):
        gd.plot_network("a -> b")
    with pytest.raises(gd.ModelError, match="no position for 'd'"):
        gd.plot_network(NET, pos=dict.fromkeys("abc", (0, 0)))


def test_an_edge_that_bends_round_a_node_stays_in_the_figure():
    ax = gd.plot_network(gd.SEM(gd.Network([(1, 2), (1, 3), (2, 3)]), 0, 1, 1))
    assert all(ax.viewLim.contains(*text.get_position()) for text in ax.texts)

"""The drawing of a network, known or learned."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.patches import FancyArrowPatch
from matplotlib.text import Text

import pm_gaussdep as gd
from tests.network.general import PATHWAY, random_model
from tests.network.simulators import random_sem
from tests.plots.helpers import faults, lines_of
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
    assert "undecided" in legend(ax)
    assert not arrows(gd.plot_network(quick_fit(np.random.default_rng(0).normal(size=(99, 3)))))


def test_the_network_plot_takes_a_known_graph():
    weights = np.random.default_rng(0).normal([1, -1, 0, 1], 0.1, (1, 200, 4))
    idata = xr.DataTree.from_dict(
        {"posterior": xr.Dataset({"w": (("chain", "draw", "edge"), weights)})}
    )
    for ax in (gd.plot_network(gd.SEM(NET, 0, weights, 1)), gd.plot_network(NET, idata)):
        assert legend(ax) == ["raises", "lowers", "sign not known"]
        assert "1.00 ± 0.10" in [text.get_text() for text in ax.texts]
    assert len(arrows(gd.plot_network(NET))) == 4
    assert not arrows(gd.plot_network(gd.Network([], nodes=["a"])))
    assert len(arrows(gd.plot_network(gd.fit_network(NET, SEM.simulate([({}, 50)], 0)[0])))) == 4
    with pytest.raises(gd.ModelError, match="not str"):
        gd.plot_network("a -> b")
    with pytest.raises(gd.ModelError, match="no position for 'd'"):
        gd.plot_network(NET, pos=dict.fromkeys("abc", (0, 0)))


def test_an_edge_that_bends_round_a_node_stays_in_the_figure():
    ax = gd.plot_network(gd.SEM(gd.Network([(1, 2), (1, 3), (2, 3)]), 0, 1, 1))
    assert all(ax.viewLim.contains(*text.get_position()) for text in ax.texts)


def test_loops_inputs_and_hidden_causes_each_have_their_look():
    ax = gd.plot_network(PATHWAY)
    assert legend(ax) == ["raises", "lowers", "in a loop", "input", "hidden cause"]
    assert sum(bool(arrow.get_path_effects()) for arrow in arrows(ax)) == 3
    assert sum(arrow.get_linestyle() == ":" for arrow in arrows(ax)) == 3
    boxes = {text.get_text(): text.get_bbox_patch() for text in ax.texts}
    shapes = [type(boxes[label].get_boxstyle()).__name__ for label in ("MEK", "MEKi", "load")]
    assert shapes == ["Round", "Square", "Ellipse"]


@pytest.mark.parametrize("sem", [PATHWAY, random_sem(11, 18, 2), random_model(3, inputs=0)])
def test_labels_stay_off_the_lines_and_off_each_other(sem):
    weights = np.random.default_rng(0).normal(sem.weights, 0.1, (50, len(sem.weights)))
    ax = gd.plot_network(gd.SEM(sem.net, 0, weights, 1))
    lines = lines_of(ax)
    labels = [Text.get_window_extent(text) for text in ax.texts if "±" in text.get_text()]
    assert len(labels) == len(lines) == len(sem.weights)
    assert not any(box.count_contains(line) for line in lines for box in labels)
    assert all(box.count_overlaps(labels) == 1 for box in labels)


def test_a_large_graph_is_cut_to_its_surest_edges_or_to_a_neighbourhood():
    net = gd.Network([(k, k + 1) for k in range(40)])
    weights = np.random.default_rng(0).normal(np.arange(40.0) ** 2, 1, (200, 40))

    def shown(**options):
        ax = gd.plot_network(gd.SEM(net, 0, weights, 1), edge_labels=False, **options)
        return [int(text.get_text()) for text in ax.texts], ax.get_title()

    assert shown() == (list(range(21, 41)), "The surest edges: 20 of 41 nodes, 19 of 40 edges")
    assert shown(around=5) == ([4, 5, 6], "Around 5: 3 of 41 nodes, 2 of 40 edges")
    assert shown(around=5, max_nodes=2)[0] == [5, 6]
    assert shown(max_nodes=41) == (list(range(41)), "")
    with pytest.raises(gd.ModelError, match="Unknown node '5'"):
        shown(around="5")


def test_a_learned_graph_may_have_cycles_and_no_label_looks_like_a_p_value():
    net = gd.Network([("a", "b"), ("b", "a"), ("b", "c"), ("d", "c")], feedback=True)
    truth = gd.SEM(net, 4.0, [0.8, -0.6, 0.9, 0.1], 1.0)
    data, do = truth.simulate([({}, 60), *(({node: 0.0}, 60) for node in net.nodes)], 1)
    result = gd.sample_structure(data, do, using="responses", random_seed=1, progressbar=False)
    ax = gd.plot_network(result, threshold=0.02)
    assert {("a", "b"), ("b", "a")} <= set(result.to_networkx().edges)
    assert "in a loop" in legend(ax)
    assert len(arrows(ax)) == result.to_networkx(0.02).size()
    labels = " ".join(text.get_text() for text in ax.texts)
    assert "% likely" in labels
    assert "or a link, or of each of two" in ax.get_legend().get_title().get_text()
    assert "p =" not in labels


def test_a_fitted_weight_has_a_sign_only_if_its_interval_says_so():
    net = gd.Network([("a", "c"), ("b", "c")])
    fit = gd.fit_network(net, gd.SEM(net, 0, [1, 0], 1).simulate([({}, 40)], 1)[0])
    weak = fit.to_dataframe(0.99).loc["b -> c"]
    assert weak["ci_lower"] < 0 < weak["ci_upper"]
    ax = gd.plot_network(fit, ci_prob=0.99)
    assert legend(ax) == ["raises", "sign not known"]
    assert "standard error. Signs from 99% intervals" in ax.get_legend().get_title().get_text()
    assert sum("±" in text.get_text() for text in ax.texts) == 2


def test_labels_follow_axes_that_change_size():
    ax = gd.plot_network(random_sem(8, 12, 1))
    ax.figure.set_size_inches(4, 3.5)
    assert not faults(ax)


@pytest.mark.filterwarnings("ignore::pm_gaussdep.IdentifiabilityWarning")
def test_a_weight_that_the_design_leaves_open_has_no_sign_and_no_number():
    net = gd.Network([("h", "a"), ("h", "b")], hidden="h")
    fit = gd.fit_network(net, gd.SEM(net, 0, 1, 1).simulate([({}, 80)], 1)[0])
    ax = gd.plot_network(fit)
    assert legend(ax) == ["sign not known", "hidden cause"]
    assert [text.get_text() for text in ax.texts] == ["a", "b", "h"]


def test_links_and_earlier_values_are_drawn():
    net = gd.Network([("a[t-1]", "a"), ("a", "b"), ("b[t-1]", "b")], links=[("a", "b")], lags=1)
    sem = gd.SEM(net, 0, 0.5, 1, correlations=-0.6)
    fit = gd.fit_network(net, sem.simulate([({}, 300)], 1)[0])
    for source in (net, sem, fit):
        ax = gd.plot_network(source)
        assert legend(ax)[1:] == ["link (hidden cause)", "earlier value"]
        assert len(arrows(ax)) == 4
        assert not faults(ax)
    assert f"correlation\n{fit.correlations.item():.2f} ±" in ax.texts[-1].get_text()


def test_groups_are_compared_and_never_pooled():
    means = np.array([[0.5, 1.0], [0.5, -1.0]])
    draws = np.random.default_rng(0).normal(means, 0.1, (200, 2, 2))
    weights = xr.DataArray(draws, {"line": ["A", "B"]}, ("draw", "line", "edge"))
    sem = gd.SEM(gd.Network([("a", "b"), ("b", "c")]), 0, weights, 1)
    ax = gd.plot_network(sem)
    assert legend(ax) == ["raises", "sign not known", "differs by group"]
    assert "'line'" in ax.get_title()
    assert [bool(arrow.get_path_effects()) for arrow in arrows(ax)] == [False, True]
    assert [float(end) for end in ax.texts[-1].get_text().split(" to ")] == pytest.approx(
        [-1, 1], abs=0.03
    )
    assert len(arrows(gd.plot_network(sem.sel(line="B")))) == 2
    ax = gd.plot_groups(sem)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b → c", "a → b"]
    filled = {line.get_label(): line.get_xdata().round(1).tolist() for line in ax.lines[1:4:2]}
    assert filled == {"A": [1.0], "B": [-1.0]}
    with pytest.raises(gd.ModelError, match="needs weights that vary"):
        gd.plot_groups(sem.sel(line="A"))

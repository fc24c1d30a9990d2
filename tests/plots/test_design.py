import pandas as pd
import xarray as xr

import pm_gaussdep as gd


def test_a_ranking_shows_the_best_means():
    scores = xr.DataArray(
        [[1, 2, 2], [1, 5, 4], [9, 5, 4], [1, 5, 4]], {"draw": range(4), "design": list("abc")}
    )
    ax = gd.plot_design_ranking(gd.rank_designs(scores, ci_prob=0.5), top=2)
    assert ax.lines[0].get_xdata().tolist() == [4.25, 3.5]


def test_learning_curves_show_the_mean_of_the_repeats():
    curves = pd.DataFrame({"strategy": "a", "experiments": [0, 0, 1, 1], "error": [1, 3, 1, 1]})
    assert gd.plot_learning_curves(curves).lines[0].get_ydata().tolist() == [2, 1]


def test_labels_stay_text():
    names = ["cost_$_per_$", "_mine"]
    ax = gd.plot_learning_curves({"strategy": names, "experiments": [0, 1], "error": [1.0, 0.5]})
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"cost_\$_per_\$", "_mine"]
    sem = gd.SEM(gd.Network([names]), 3, 1, 1)
    ranking = gd.rank_designs(sem, gd.candidate_designs(sem.net, 10), given=[({}, 10)])
    for drawn in (ax, gd.plot_design_ranking(ranking), gd.plot_network(sem)):
        drawn.figure.canvas.draw()


def test_intervals_state_their_level_and_a_graph_ranking_its_units():
    sem = gd.SEM(gd.Network([("a", "b")]), 3, 1, 1)
    quiet = {"random_seed": 1, "progressbar": False}
    graphs = gd.sample_structure(sem.simulate([({}, 30)], 1)[0], draws=20, **quiet)
    candidates = {"a off": [({"a": 0}, 2)]}
    ranking = graphs.rank_designs(candidates, simulations=9, units="nats", ci_prob=0.8, **quiet)
    ax = gd.plot_design_ranking(ranking)
    assert ax.get_title() == "Means and 80% intervals"
    assert ax.get_xlabel() == "Expected information about the graph (nats)"
    ax = gd.plot_learning_curves({"strategy": ["a"] * 2, "experiments": [0, 0], "error": [1, 2]})
    assert "standard error" in ax.get_legend().get_title().get_text()

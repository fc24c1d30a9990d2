import matplotlib.pyplot as plt
import numpy as np
import pytest

import pm_gaussdep as gd
from tests.sequences import simulators as sim
from tests.sequences.reference import QUIET


@pytest.fixture(scope="module")
def turns():
    rng = np.random.default_rng(0)
    return gd.Sequences(list(sim.run_chains(sim.leaning(rng.normal(size=20), 0.4), 100, rng)))


def test_null_and_bias_plots_show_the_estimate(turns):
    found = gd.sequence_information(turns, draws=50, units="nats", **QUIET)
    ax = plt.subplots()[1]
    assert gd.plot_sequence_null(found, ax=ax) is ax
    assert ax.lines[0].get_xdata()[0] == found.plugin
    assert "nats" in ax.get_xlabel()
    ax = gd.plot_sequence_bias(found)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), found.extrapolation)
    assert "nats" in ax.get_ylabel()


def test_table_plots_show_their_tables(turns):
    check = gd.sequence_markov_check(turns, draws=50, **QUIET)
    ax = gd.plot_sequence_markov_check(check)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), check["normalized"])
    parts = gd.sequence_partition(turns, draws=50, **QUIET)
    widths = [bar.get_width() for bar in gd.plot_sequence_partition(parts).patches]
    np.testing.assert_allclose(widths, parts["estimate"])
    table = gd.sequence_transitions(turns, 3)
    np.testing.assert_array_equal(gd.plot_sequence_transitions(table).images[0].get_array(), table)
    with pytest.raises(gd.DataError, match="normalized"):
        gd.plot_sequence_markov_check(parts)


def test_variability_plot_shows_each_animal(turns):
    found = gd.sequence_variability(turns, draws=50, **QUIET)
    ax = gd.plot_sequence_variability(found, state=1)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), np.sort(found.probabilities[1]))
    with pytest.raises(gd.ModelError, match="state"):
        gd.plot_sequence_variability(found, state="L")


def test_labels_stay_text_and_bins_read_as_ranges():
    animals = [["cost_$_per_$", "b", "b"], ["b", "cost_$_per_$", "cost_$_per_$"]]
    spread = gd.sequence_variability(animals, draws=10, **QUIET)
    gd.plot_sequence_variability(spread, "cost_$_per_$").figure.canvas.draw()
    gd.plot_sequence_transitions(gd.sequence_transitions(animals, 3)).figure.canvas.draw()
    ax = gd.plot_sequence_transitions(gd.sequence_transitions([-3, 0, 3, 0], bins=[-1, 1]))
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["≤ -1", "-1 to 1", "> 1"]


def test_the_figures_state_their_tests_windows_and_intervals(turns):
    check = gd.sequence_markov_check(turns, draws=19, **QUIET)
    ticks = gd.plot_sequence_markov_check(check).get_xticklabels()
    assert ticks[1].get_text() == f"3\np = {check.loc[3, 'p_value']:.2g}"
    parts = gd.sequence_partition(turns, window=25, draws=20, **QUIET | {"ci_prob": 0.8})
    title = gd.plot_sequence_partition(parts).get_title()
    assert "80% intervals" in title
    assert "25" in title
    few = gd.sequence_variability([list("LLR"), list("RRL"), list("LRL")], draws=10, **QUIET)
    assert not (gd.plot_sequence_variability(few).get_xticks() % 1).any()

"""The figures of minimum information models."""

import numpy as np
import pytest

import pm_gaussdep as gd
from case_studies import penguins
from tests.plots.helpers import faults, on_lines

BIRDS = penguins.load()


def test_the_check_marks_fitted_terms_however_they_were_written():
    pairs = gd.Statistics(BIRDS[["flipper", "mass", "sex"]], "pairs")
    fitted = gd.Statistics(BIRDS, [("mass", "flipper"), ("sex", "mass")], reference={"sex": "male"})
    shuffled = np.random.default_rng(0).permuted(np.tile(pairs.encode(), (20, 1, 1)), axis=1)
    tables = pairs.decode(shuffled)
    plain, ax = (gd.plot_mininfo_check(pairs, tables, fitted=own) for own in (None, fitted))
    ticks = [tick.get_text() for tick in ax.get_yticklabels()]
    assert ticks == ["flipper:sex[male]", "flipper:mass (fitted)", "mass:sex[male] (fitted)"]
    for before, after in zip(plain.lines, ax.lines, strict=True):
        np.testing.assert_array_equal(after.get_xdata(), np.array(before.get_xdata())[[1, 0, 2]])
    with pytest.raises(gd.ModelError, match="Expected a Statistics"):
        gd.plot_mininfo_check(pairs, tables, fitted=["flipper:mass"])


def test_the_labels_of_the_graph_stay_off_its_lines():
    fit = gd.fit_mininfo(gd.Statistics(BIRDS, "pairs"), method="ple", progressbar=False)
    ax = gd.plot_mininfo_graph(fit, ci_prob=0.9)
    labels = [text for text in ax.texts if "±" in text.get_text()]
    assert len(labels) == 10
    assert sum(text.get_text().startswith("male: ") for text in labels) == 4
    assert not on_lines(ax, labels)
    assert not faults(ax)
    assert "90% intervals" in ax.get_legend().get_title().get_text()


def test_a_raw_theta_too_small_to_see_is_written_out():
    statistics = gd.Statistics(BIRDS, [("flipper", "mass"), ("bill_depth", "sex")])
    selected = gd.select_mininfo(statistics, method="ple", progressbar=False)
    ax = gd.plot_mininfo(selected, scale="raw", ci_prob=0.9)
    written = ax.child_axes[0].get_yticklabels()[0].get_text()
    numbers = [float(word.strip("()")) for word in written.split() if word != "to"]
    row = selected.to_dataframe(0.9).iloc[0]
    np.testing.assert_allclose(numbers, row[["theta", "ci_lower", "ci_upper"]], atol=row["se"] / 4)
    assert "no account of selection" in ax.get_legend().get_texts()[0].get_text()

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pm_gaussdep as gd
from case_studies import bone_calcium, pid_figures
from tests.decomposition import reference as ref
from tests.plots.helpers import on_lines

DATA = ref.sample(ref.random_cov(5, 0), 200, 0, list("abcdy"))
ROLES = {"sources": ("a", "b"), "target": "y"}


def test_atoms_with_intervals():
    options = {"measure": ["idep", "mmi"], "units": "nats", "random_seed": 0, **ROLES}
    idata = gd.pid_difference(DATA, condition=np.repeat(["on", "off"], 100), **options)
    ax = plt.subplots()[1]
    assert gd.plot_pid(idata, ci_prob=0.8, ax=ax) is ax
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["on, idep", "on, mmi", "off, idep", "off, mmi"]
    assert len({line.get_marker() for line in ax.lines[:4]}) == 4
    expected = idata.posterior["pid"][0, :, 0, 0].quantile([0.1, 0.9], "draw").T
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[..., 1], expected)
    assert ax.get_ylabel() == "Information (nats)"
    assert gd.plot_pid(idata, var_name="difference").get_ylabel().startswith("Difference")
    point = gd.pid(DATA.cov(), **ROLES)
    np.testing.assert_allclose(gd.plot_pid({"plug-in": point}).lines[0].get_ydata(), point)
    with pytest.raises(gd.DataError, match="different units"):
        gd.plot_pid({"one": point, "other": idata})


def test_lattice_shows_its_least_edges():
    lattice = gd.dependency_lattice(ref.equicorrelated(-0.2, 0.7, -0.7), sources=(0, 1), target=2)
    ax = gd.plot_lattice(lattice)
    bold = {text.get_text() for text in ax.texts if text.get_weight() == "bold"}
    assert bold == {"h = 0.288", "i = 0.288"}
    assert "bits" in ax.get_xlabel()


def test_scan_heat_map():
    scan = gd.pid_scan(DATA, target=["y", "d"], sources=list("abcd"), progressbar=False)
    with pytest.raises(gd.ModelError, match="several of target"):
        gd.plot_pid_scan(scan)
    ax = gd.plot_pid_scan(scan, target="y", atom="unique")
    shown, own = ax.images[0].get_array(), scan[scan["target"] == "y"]
    assert (shown[0, 2], shown[2, 0]) == tuple(own.loc[1, ["unique_0", "unique_1"]])
    passed = (own[["unique_0_q", "unique_1_q"]] <= 0.05).to_numpy().sum()
    assert len(ax.collections[0].get_offsets()) == passed


def test_bone_calcium_study(published, tmp_path):
    published("bones.csv")
    bone_calcium.main(quick=True)
    for name in bone_calcium.ANALYSES:
        table = pd.read_csv(tmp_path / "output" / "bone_calcium" / f"{name}_atoms.csv")
        np.testing.assert_allclose(table["plug_in"][:8], table["paper"][:8], atol=1e-4)
        table = table.query("measure != 'broja'")  # whose bias sample_size= does not remove
        assert table["corrected"].between(table["lower_90"], table["upper_90"]).all()


def test_paper_figures_study(tmp_path):
    pid_figures.main(quick=True)
    folder = tmp_path / "output" / "pid_figures"
    assert len(list(folder.glob("figure_*.png"))) == 3
    table = pd.read_csv(folder / "zero_synergy.csv")
    np.testing.assert_allclose(table["from"], table["q r"], atol=0.02)


def test_labels_stay_text():
    odd = "cost_$_per_$"
    data, roles = DATA.rename(columns={"a": odd, "y": "_" + odd}), {"target": "_" + odd}
    point = gd.pid(data.cov(), sources=(odd, "b"), **roles)
    lattice = gd.dependency_lattice(data.cov(), sources=(odd, "b"), **roles)
    scan = gd.pid_scan(data, draws=10, progressbar=False, **roles)
    axes = [gd.plot_pid({"_" + odd: point}), gd.plot_lattice(lattice), gd.plot_pid_scan(scan)]
    for ax in axes:
        ax.figure.canvas.draw()
    assert axes[0].get_legend().get_texts()[0].get_text() == r"_cost_\$_per_\$"


def test_atoms_and_lattices_use_the_names_of_the_columns():
    def ticks(ax):
        return [tick.get_text() for tick in ax.get_xticklabels()][1:3]

    atoms = gd.pid(DATA.cov(), **ROLES)
    assert ticks(gd.plot_pid(atoms)) == ["unique to\na", "unique to\nb"]
    ax = gd.plot_pid(atoms.drop_attrs(), sources=("left", ["u", "v"]), target="y")
    assert (ticks(ax), ax.get_title()) == (["unique to\nleft", "unique to\nu, v"], "About y")
    with pytest.raises(gd.ModelError, match="two names"):
        gd.plot_pid(atoms, sources="ab")
    ax = gd.plot_lattice(gd.dependency_lattice(DATA.cov(), **ROLES))
    boxes = {text.get_text()[:2]: text.get_text().split("\n")[1:] for text in ax.texts}
    assert (boxes["M3"], boxes["M6"]) == (["a & y"], ["a & b", "b & y"])
    assert not on_lines(ax, [text for text in ax.texts if " = " in text.get_text()])


def test_a_title_names_the_covariates():
    idata = gd.pid_posterior(DATA, covariates=["c", "d"], draws=20, random_seed=0, **ROLES)
    assert gd.plot_pid(idata).get_title().startswith("About y, given c, d")
    both = {"given": idata, "plain": gd.pid_posterior(DATA, draws=20, random_seed=0, **ROLES)}
    assert gd.plot_pid(both).get_title().startswith("About y; ")


def test_a_difference_names_its_contrast_and_a_scan_its_measure():
    idata = gd.pid_difference(DATA, condition=np.repeat(["on", "off"], 100), draws=20, **ROLES)
    assert "Contrast: on - off" in gd.plot_pid(idata, var_name="difference").get_title()
    ax = gd.plot_pid_scan(gd.pid_scan(DATA, target="y", measure="mmi", draws=0))
    assert ax.images[0].colorbar.ax.get_ylabel() == "Synergy under MMI (bits)"
    assert ax.get_title() == "Target y"  # with no draws there are no p-values to mark


def test_a_node_of_a_model_keeps_the_names_of_its_blocks():
    import pymc as pm

    with pm.Model():
        scale = pm.HalfNormal("scale")
        gd.PID("atoms", scale * DATA.cov().to_numpy(), labels=list(DATA), **ROLES)
        idata = pm.sample_prior_predictive(
            5, random_seed=0, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    idata["posterior"] = idata["prior"]
    ticks = [text.get_text() for text in gd.plot_pid(idata, var_name="atoms").get_xticklabels()]
    assert ticks[1:3] == ["unique to\na", "unique to\nb"]

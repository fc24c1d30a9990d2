"""Screens in every container give one answer, and bad ones are refused with the reason."""

import tracemalloc

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import pm_gaussdep as gd
from pm_gaussdep._shared import containers, table
from pm_gaussdep.network.experiment import read_experiment
from pm_gaussdep.structure.responses.screen import read_screen
from tests.structure.responses import helpers
from tests.structure.responses.helpers import LOOP, NODES, simulate

DATA, DO = simulate(
    LOOP, [{"a": -3}, {"b": -3}, {"c": -3, "d": 1}], hard=True, cells=30, controls=60
)
NAMES = DO.apply(lambda row: "+".join(row.index[row]) or "non-targeting", axis=1)


def learn(*args, **options):
    return helpers.learn(*args, **{"draws": 200, "refinements": False} | options)


def annotated(matrix=sparse.csr_matrix, data=DATA):
    notes = pd.DataFrame({"gene": NAMES.astype("category")}).rename(index=str)
    return anndata.AnnData(matrix(data.to_numpy()), notes, pd.DataFrame(index=NODES))


def statistics(data, do, nodes=None, control=None):
    opened = containers.read_table(data)
    nodes = opened.measured(["gene"]) if nodes is None else nodes
    return read_screen(read_experiment(opened, nodes, do, control=control), None)


TARGETS = {"a": "a", "b": "b", "c+d": ["c", "d"]}
FORMS = {
    "sparse AnnData": lambda: (annotated(), "gene"),
    "CSC AnnData": lambda: (annotated(sparse.csc_matrix), "gene"),
    "dense AnnData, with a table": lambda: (
        a := annotated(np.array),
        gd.interventions(a, "gene", TARGETS),
    ),
    "a view and a vector": lambda: ((a := annotated()[:, :]), a.obs["gene"]),
    "sparse matrices": lambda: (
        sparse.coo_array(DATA.to_numpy()),
        sparse.csr_array(DO.to_numpy()),
        NODES,
    ),
    "a matrix and a list": lambda: (sparse.csr_array(DATA.to_numpy()), list(NAMES), NODES),
    "arrays": lambda: (DATA.to_numpy(), DO.to_numpy(), NODES),
    "a column with blanks": lambda: (DATA.assign(gene=NAMES.where(DO.any(axis=1))), "gene"),
    "its own controls": lambda: (DATA, NAMES.replace("non-targeting", "GFP"), None, "GFP"),
    "Polars": lambda: (pl.from_pandas(DATA), pl.from_pandas(DO)),
    "values": lambda: (DATA, gd.Do(DO, DATA)),
    "dicts": lambda: (DATA, [dict(DATA.loc[k, row]) for k, row in DO.iterrows()]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_conditions_means(form, monkeypatch):
    monkeypatch.setattr(table, "BLOCK", 4 * 47)
    screen, labels = statistics(*FORMS[form]())
    assert labels.treatments == ["control", "a", "b", "c+d"]
    means = screen.cross / screen.counts[:, None] * screen.scale + screen.centre
    np.testing.assert_allclose(means, DATA.groupby(NAMES, sort=False).mean(), atol=1e-12)
    np.testing.assert_allclose(screen.scatter / len(DATA), DATA.corr(), atol=1e-12)


def test_a_sparse_screen_is_never_dense(monkeypatch):
    monkeypatch.setattr(table, "BLOCK", 50_000)
    monkeypatch.setattr(containers, "BLOCK", 50_000)
    matrix = sparse.random_array((20_000, 200), density=0.02, format="csr", rng=1)
    tracemalloc.start()
    statistics(matrix, np.array(["control", *map(str, range(19))])[np.arange(20_000) % 20])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 20_000 * 200 / 2


def test_guides_and_covariates_come_from_obs_and_the_data_stay_unchanged():
    screen = annotated()
    screen.obs["guide"] = np.where(DO.any(axis=1), np.arange(len(DATA)) % 2, np.nan)
    screen.obs["depth"] = np.random.default_rng(0).normal(size=len(DATA))
    before = screen.copy()
    result = learn(screen, shifts=["gene", "guide"], inputs="depth", nodes=list("dcba"))
    assert result.nodes == tuple("dcba")
    assert {"a (0.0)", "a (1.0)", "depth"} < set(result.perturbations().index.levels[0])
    assert (screen.X != before.X).nnz == 0
    pd.testing.assert_frame_equal(screen.obs, before.obs)


def test_exact_levels_are_conditions_and_noisy_readings_are_not():
    data, do = simulate(LOOP, [{"a": -3}, {"a": 3}], hard=True)
    assert statistics(data, do)[1].conditions == ["a=-3", "a=3"]
    data, do = simulate(LOOP, [{"a": -3}])
    assert statistics(data, do)[1].conditions == ["a"]


REFUSED = {
    "no interventions": lambda: learn(DATA),
    "no interventions here": lambda: learn(DATA, DO & False),
    "no control rows": lambda: learn(DATA[60:], DO[60:]),
    "no control rows: every": lambda: learn(
        DATA.join(1 * DO.add_suffix("i"))[60:], inputs=["ai", "bi", "ci"], nodes=NODES
    ),
    "Unknown intervention target 'A'. Did you mean 'a'": lambda: learn(
        DATA, NAMES.replace("a", "A")
    ),
    "Unknown intervention target 'e'": lambda: learn(DATA, DO.rename(columns={"a": "e"})),
    "Unknown intervention target 'GFP'.*control=": lambda: learn(
        DATA, NAMES.replace("non-targeting", "GFP")
    ),
    "5 rows have no target in do": lambda: learn(DATA, NAMES.mask(DATA.index < 5)),
    "6 rows have no target in do": lambda: learn(DATA, NAMES.mask(DATA.index < 6, "?")),
    "Pass categories as groups=": lambda: learn(DATA.assign(kind=NAMES), DO, inputs="kind"),
    "targets 'd' are not among": lambda: learn(DATA, DO, nodes=list("abc")),
    "no do column 'guide'": lambda: learn(annotated(), "guide"),
    "in a screen: 1,001": lambda: learn(sparse.csr_array((10**6, 1_001)), "gene"),
    "Too many values": lambda: learn(DATA, DO, draws=10**6, chains=99),
    "Missing values in 'b'": lambda: learn(
        annotated(data=DATA.assign(b=DATA["b"].shift())), "gene"
    ),
    "Constant columns.*'b'": lambda: learn(DATA.assign(b=1.5), DO),
    "both set and shifted": lambda: learn(DATA, DO, shifts=DO),
    "index of do": lambda: learn(DATA, DO[::-1]),
    "but the data hold": lambda: learn(DATA, gd.Do(DO, 0.0)),
    "has an exact method": lambda: learn(DATA, DO, method="exact"),
    "control names": lambda: learn(DATA, DO, control="GFP"),
    "at least two nodes": lambda: learn(DATA, nodes=["a"], inputs="b"),
    "using must be": lambda: gd.sample_structure(DATA, DO, using="response"),
    "correlation matrix": lambda: learn(DATA.corr(), DO[:4]),
    "a closed-form score": lambda: learn(DATA, DO).log_score([]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused(message):
    with pytest.raises(gd.GaussdepError, match=message):
        REFUSED[message]()


def test_whole_numbers_in_a_plain_table_are_refused_if_small_and_else_warn():
    counts = pd.DataFrame(np.random.default_rng(1).poisson(np.exp(DATA / 4)), columns=NODES)
    with pytest.raises(gd.DataError, match="small, skewed whole numbers"):
        learn(counts, shifts=NAMES)
    with pytest.warns(gd.ReliabilityWarning, match="whole numbers.*counts=True"):
        result = learn(counts + 100, shifts=NAMES)
    assert set(result.check().query("kind == 'raw counts'")["node"]) == set(NODES)
    statistics(np.log1p(counts), NAMES)


def test_raw_counts_in_unbalanced_batches_give_the_weights_of_the_levels():
    rng, genes = np.random.default_rng(0), ["Stat1", "Jak2", "Irf1", "Actb"]
    gene = np.repeat(["NT", "Stat1", "Jak1", "Irf1"], 1_500)
    batch = rng.random(len(gene)) < np.where(gene == "Irf1", 0.9, 0.3)
    levels = 0.3 * rng.standard_normal((len(gene), 4)) + [0, 0, 0, 4]
    levels[:, :3] -= 1.5 * (gene[:, None] == ["Stat1", "Jak1", "Irf1"])  # Jak1 acts on Jak2
    levels[:, 2] += 0.8 * levels[:, 0]
    levels[:, 1] += 1.5 * batch
    counts = rng.poisson(np.exp(levels + 0.5 * rng.standard_normal((len(gene), 1))))
    notes = pd.DataFrame({"gene": gene, "batch": batch}).rename(index=str)
    cells = anndata.AnnData(
        sparse.csr_array(counts), notes, pd.DataFrame({"name": genes}, [*"wxyz"])
    )
    result = learn(cells, "gene", "batch", nodes=genes[:3], gene_symbols="name", using="auto")
    assert (result.using, result.inputs) == ("responses", ("Jak1",))
    assert "became inputs: 'Jak1'" in repr(result)
    sure = result.effects().query("probability > 0.9").sort_values("mean")
    assert set(sure.index) == {("Stat1", "Irf1"), ("Jak1", "Jak2")}
    assert (abs(sure["mean"] - [-1.5, 0.8]) < 3.5 * sure["sd"]).all()


@pytest.mark.parametrize("slip", ["stat1", "Stta1", "Stat1_g2", "Stat1g2", "Stat-1"])
def test_a_near_miss_of_a_name_is_refused_unless_it_is_listed(slip):
    data, names = DATA.rename(columns={"a": "Stat1"}), NAMES.replace("a", slip)
    with pytest.raises(gd.ModelError, match="Did you mean 'Stat1'"):
        learn(data, names)
    assert learn(data, names, inputs=slip, draws=8).inputs == (slip,)


def test_rows_that_are_not_observations_are_named():
    with pytest.warns(gd.DataWarning, match="[Rr]ow 'Total'"):
        statistics(pd.concat([DATA + 5, (DATA + 5).sum().to_frame("Total").T]), [*NAMES, "NT"])
    with pytest.warns(gd.DataWarning, match="'b' is exactly -3 in 30 rows"):
        statistics(DATA, DO.assign(b=False))


def test_named_cells_are_matched_even_if_obs_has_no_columns():
    cells = [f"cell {row}" for row in range(len(DATA))]
    bare = anndata.AnnData(DATA.set_axis(cells))
    for do in (DO.set_axis(cells), NAMES.set_axis(cells)):
        assert statistics(bare, do)[1].conditions == ["a", "b", "c+d"]
        with pytest.raises(gd.DataError, match="never aligned silently"):
            statistics(bare, do[::-1])


def test_whole_numbers_name_targets_even_among_blanks():
    numbered = DATA.set_axis([10, 11, 12, 13], axis=1).assign(gene=NAMES.map({"a": 10, "b": 11}))
    assert statistics(numbered[NAMES != "c+d"], "gene")[1].conditions == ["10", "11"]


def test_the_column_of_targets_may_also_be_the_groups():
    by_label = learn(DATA.assign(gene=NAMES), "gene", "gene", draws=400, group_variance=0.01)
    by_vector = learn(DATA, NAMES, NAMES, draws=400, group_variance=0.01)
    pd.testing.assert_frame_equal(by_label.edge_probability, by_vector.edge_probability)


def test_an_input_that_rounding_would_hide_is_refused():
    with pytest.raises(gd.DataError, match="Subtract a typical value"):
        learn(DATA.assign(time=1e9 + DATA.index), DO, inputs="time")

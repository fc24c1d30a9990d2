"""The log-density by row and summed, against SciPy."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.traversal import ancestors

import pm_gaussdep as gd
from pm_gaussdep.network.network import graph_of
from tests.network.reference import random_design, row_densities
from tests.network.simulators import random_sem

TRUTH = random_sem(5, 7, 3)
NET = TRUTH.net
DATA, DO = TRUTH.simulate([({}, 30), *random_design(TRUTH, 1)], random_seed=1)
RNG = np.random.default_rng(1)
GAPS = DATA.mask((RNG.random(DATA.shape) < 0.1) & ~DO).assign(note="text")
GAPS.iloc[0, :5] = np.nan
BATCHES = RNG.choice(["b", "c", "a"], len(DATA))
POINT = {"m": TRUTH.intercepts, "w": TRUTH.weights, "sigma": TRUTH.sigma}


def flat_sem(net=NET):
    names = {"m": "node", "w": "edge", "sigma": "node"}
    return gd.SEM(net, *(pm.Flat(name, dims=dim) for name, dim in names.items()))


def evaluate(model, point=POINT):
    """Return the rows, and their sum and its gradient on the path that samplers take."""
    [rows] = model.logp(model.observed_RVs, sum=False)
    total = rewrite_pregrad(model.logp(model.observed_RVs))
    outputs = [
        rows,
        total,
        pt.grad(total, model.rvs_to_values[model["w"]], disconnected_inputs="ignore"),
    ]
    return pytensor.function(model.value_vars, outputs, "FAST_COMPILE", on_unused_input="ignore")(
        **point
    )


def check(model, data=DATA, offsets=None, point=POINT):
    rows, total, gradient = evaluate(model, point)
    data = data[list(NET.nodes)]
    assert_allclose(rows, row_densities(TRUTH, data, DO, offsets), atol=1e-9)
    assert total == pytest.approx(rows.sum())
    step = 1e-6 * np.cos(np.arange(len(NET.edges)))
    up, down = (
        row_densities(gd.SEM(NET, TRUTH.intercepts, w, TRUTH.sigma), data, DO, offsets).sum()
        for w in (TRUTH.weights + step, TRUTH.weights - step)
    )
    assert gradient @ step == pytest.approx((up - down) / 2, rel=1e-5)


def largest_constant(model):
    graph = ancestors([rewrite_pregrad(model.logp())])
    return max(np.size(variable.data) for variable in graph if hasattr(variable, "data"))


@pytest.mark.parametrize(
    "data",
    [DATA, DATA[DATA.columns[::-1]], GAPS, GAPS.fillna({"G0": DATA["G0"], "G1": DATA["G1"]})],
    ids=["plain", "shuffled", "gaps", "few gaps"],
)
def test_density(data):
    with pm.Model(coords=NET.coords) as model:
        gd.GaussianNetwork("x", flat_sem(), do=DO, observed=data)
    check(model, data)


@pytest.mark.parametrize("data", [DATA, GAPS], ids=["plain", "gaps"])
@pytest.mark.parametrize("form", ["variable", "expression", "table", "sorted", "numbers", "rows"])
def test_offsets(form, data):
    table = pd.DataFrame(np.sin(np.arange(20)).reshape(4, 5), ["c", "unused", "a", "b"], NET.nodes)
    by_row, point = table.loc[BATCHES].to_numpy(), POINT
    with pm.Model(coords=NET.coords | {"batch": table.index}) as model:
        if form in ("variable", "expression"):
            offset, groups = pm.Flat("offset", dims=("batch", "node")), "batch"
            if form == "expression":
                offset = pm.Deterministic("scaled", 1.0 * offset, dims=("batch", "node"))
            point = POINT | {"offset": table.to_numpy()}
        else:
            offset, groups = {
                "table": (table[table.columns[::-1]], BATCHES),
                "sorted": (table.loc[["a", "b", "c"]].to_numpy(), "batch"),
                "numbers": (table.to_numpy(), table.index.get_indexer(BATCHES)),
                "rows": (by_row, None),
            }[form]
        observed = data.assign(batch=BATCHES)
        gd.GaussianNetwork("x", flat_sem(), do=DO, groups=groups, offset=offset, observed=observed)
    check(model, data, by_row, point)


def test_the_sampled_graph_holds_no_rows():
    data, do = TRUTH.simulate([({}, 500), ({"G1": 0.0}, 500)], random_seed=1)
    values, mask = NET.align(data, do)
    with pm.Model(coords=NET.coords) as constant:
        offset = pm.Flat("offset", shape=(2, 5))
        gd.GaussianNetwork("x", flat_sem(), do, np.arange(1000) % 2, offset, observed=data)
    with pm.Model(coords=NET.coords) as mutable:
        do = pm.Data("mask", mask)
        gd.GaussianNetwork("x", flat_sem(), do=do, observed=pm.Data("values", values))
    assert largest_constant(constant) < 30
    assert largest_constant(freeze_dims_and_data(mutable)) < 30


def test_the_graph_does_not_grow_with_the_network():
    def size(nodes):
        truth = random_sem(nodes, 2 * nodes, 1)
        with pm.Model(coords=truth.net.coords) as model:
            gd.GaussianNetwork("x", flat_sem(truth.net), observed=truth.simulate([({}, 30)], 1)[0])
        return len(list(ancestors([model.logp()])))

    assert size(60) == size(6)


def test_a_huge_mean_costs_no_precision():
    moved = TRUTH.intercepts + 1e8 * (1 - np.bincount(graph_of(NET).children, TRUTH.weights, 5))
    with pm.Model(coords=NET.coords) as model, pytest.warns(gd.DataWarning, match="empty rows"):
        gd.GaussianNetwork("x", flat_sem(), do=DO, observed=GAPS[list(NET.nodes)] + 1e8)
    expected = row_densities(TRUTH, GAPS[list(NET.nodes)], DO).sum()
    assert evaluate(model, POINT | {"m": moved})[1] == pytest.approx(expected, abs=1e-4)


def test_set_data_to_other_rows():
    values, mask = NET.align(DATA, DO)
    with pm.Model(coords=NET.coords) as model:
        observed = pm.Data("values", values[:7])
        gd.GaussianNetwork(
            "x", flat_sem(), do=gd.Do(pm.Data("mask", mask[:7]), observed), observed=observed
        )
        pm.set_data({"values": values, "mask": mask})
    check(model)
    check(freeze_dims_and_data(model))


def test_observe_and_do():
    values, mask = NET.align(GAPS, DO)
    with pm.Model(coords=NET.coords) as model:
        gd.GaussianNetwork("x", flat_sem(), do=gd.Do(mask, values))
    observed = pm.observe(model, {"x": values})
    check(observed, GAPS)
    point = {"w": TRUTH.weights, "sigma": TRUTH.sigma}
    check(pm.do(observed, {"m": TRUTH.intercepts}), GAPS, point=point)
    with pytest.raises(gd.DataError, match="but the data hold"):
        pm.observe(model, {"x": values + 1}).logp()


def test_a_symbolic_value_may_have_missing_cells_and_the_model_batches():
    values, mask = NET.align(GAPS, DO)
    other = gd.SEM(NET, TRUTH.intercepts, TRUTH.weights / 2, TRUTH.sigma)
    batch = gd.SEM(NET, TRUTH.intercepts, [TRUTH.weights, other.weights], TRUTH.sigma)
    value = pt.dmatrix()
    rows = pm.logp(gd.GaussianNetwork.dist(batch, do=mask), value)
    expected = [row_densities(sem, values, mask) for sem in (TRUTH, other)]
    assert_allclose(rows.eval({value: values}, mode="FAST_COMPILE"), expected, atol=1e-9)


def test_a_negative_sigma_has_no_density():
    with pm.Model(coords=NET.coords) as model:
        gd.GaussianNetwork("x", flat_sem(), do=DO, observed=DATA)
    with np.errstate(invalid="ignore"):
        assert model.compile_logp(mode="FAST_COMPILE")(POINT | {"sigma": -TRUTH.sigma}) == -np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": BATCHES}, "no effect unless the parameters vary"),
        ({"groups": BATCHES, "offset": np.zeros((2, 5))}, "2 rows, but there are 3 groups"),
        ({"groups": BATCHES, "offset": pd.DataFrame(0, list("ABC"), NET.nodes)}, "letter case"),
        ({"offset": np.zeros((3, 5))}, "Mismatched lengths"),
        ({"dims": ("node", "row")}, "network's nodes"),
        ({"observed": DATA.assign(G3=1.0), "do": None}, "'G3' is constant"),
        ({"sem": gd.SEM(NET, np.zeros(DATA.shape), 0, 1)}, "never rows of data"),
    ],
)
def test_bad_models(options, message):
    coords = {"row": DATA.index, "node": NET.nodes}
    with pm.Model(coords=coords), pytest.raises(gd.GaussdepError, match=message):
        gd.GaussianNetwork("x", **{"sem": TRUTH, "do": DO, "observed": DATA} | options)


def test_a_reference_level_follows_the_models_coordinates():
    table = pd.DataFrame(np.arange(3.0)[:, None] * np.ones(5), ["c", "a", "b"])
    with pm.Model(coords=NET.coords | {"batch": table.index}) as model:
        offset = pt.concatenate([pt.zeros((1, 5)), pm.Flat("others", shape=(2, 5))])
        with pytest.raises(gd.ModelError, match="Say which order"):
            gd.GaussianNetwork("guessed", TRUTH, DO, BATCHES, offset, observed=DATA)
        offset = pm.Deterministic("offset", offset, dims=("batch", "node"))
        gd.GaussianNetwork("x", flat_sem(), DO, BATCHES, offset, observed=DATA)
    check(model, DATA, table.loc[BATCHES].to_numpy(), POINT | {"others": table[1:].to_numpy()})


@pytest.mark.parametrize("form", ["two columns", "two columns, sorted"])
def test_offsets_keep_their_labels(form):
    table = pd.DataFrame(np.arange(3.0)[:, None] * np.ones(5), ["c", "a", "b"], NET.nodes)
    by_row, point, groups = table.loc[BATCHES].to_numpy(), POINT, ["late", "batch"]
    observed = DATA.assign(batch=BATCHES, late=BATCHES == "c")
    offset = table.set_index([table.index == "c", table.index])
    offset = offset if form == "two columns" else offset.sort_index().to_numpy()
    with pm.Model(coords=NET.coords) as model:
        gd.GaussianNetwork("x", flat_sem(), DO, groups, offset, observed=observed)
    check(model, DATA, by_row, point)


def test_labels_in_an_expression_must_not_conflict():
    coords = {"one": list("cab"), "two": list("abc"), "upper": list("CAB")}
    with pm.Model(coords=NET.coords | coords | {"backwards": NET.nodes[::-1]}):
        one, two, upper = (pm.Flat(f"z_{dim}", dims=(dim, "node")) for dim in coords)
        for offset, message in [(one + two, "Say which order"), (upper, "letter case")]:
            with pytest.raises(gd.GaussdepError, match=message):
                gd.GaussianNetwork("x", TRUTH, DO, BATCHES, offset, observed=DATA)


def test_integer_groups_that_could_be_positions_or_labels():
    def build(groups, labels):
        with pm.Model(coords={"day": labels}):
            offset = pm.Normal("offset", dims=("day", "node"), shape=(len(labels), 5))
            groups = groups() if callable(groups) else np.resize(groups, len(DATA))
            gd.GaussianNetwork("x", TRUTH, DO, groups, offset, observed=DATA)

    with pytest.raises(gd.DataError, match="no row for the group 3"):
        build([1, 2, 3], [1, 2, 4, 5])
    with pytest.raises(gd.DataError, match="no row for the group 3"):
        build([1, 2, 3], [0, 1, 2])
    with pytest.raises(gd.DataError, match="positions or labels"):
        build([0, 1, 2], [2, 0, 1])
    with pytest.raises(gd.DataError, match="are positions"):
        build(lambda: pm.Data("groups", np.ones(len(DATA), dtype=int)), [1, 2])


def test_misuse_of_pm_data_is_explained():
    values, mask = NET.align(DATA, DO)
    with pm.Model() as model:
        with pytest.raises(gd.DataError, match="other than 0 and 1"):
            gd.GaussianNetwork("bad", TRUTH, pm.Data("levels", values * mask), observed=DATA)
        x = gd.GaussianNetwork("x", TRUTH, DO, observed=pm.Data("values", values))
        pm.set_data({"values": NET.align(GAPS, DO)[0]})
        with pytest.raises(gd.DataError, match="freeze_dims_and_data"):
            model.logp()
        pm.set_data({"values": values[:1]})
        with pytest.raises(gd.DataError, match="1 in the data"):
            model.logp()
        with pytest.raises(gd.DataError, match="resized together"):
            pm.draw(x, mode="FAST_COMPILE")


def test_a_resized_do_alone_gives_predictions():
    values, mask = NET.align(DATA, DO)
    with pm.Model():
        do = gd.Do(pm.Data("mask", mask), pm.Data("levels", values))
        x = gd.GaussianNetwork("x", TRUTH, do, observed=DATA)
        pm.set_data({"mask": np.ones((2, 5), dtype=bool), "levels": values[:2]})
    assert_allclose(pm.draw(x, mode="FAST_COMPILE"), values[:2])

"""Offsets, data and dimensions are matched by label, and PyMC's features keep the likelihood."""

import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.mode import Mode

import pm_gaussdep as gd
from tests.network.reference import TOY, row_densities

NET = gd.Network([("a", "b"), ("a", "c"), ("b", "c")])
SEM = gd.SEM(NET, TOY.intercepts, TOY.weights, TOY.sigma)
DATA, DO = (
    table.rename(index="r{}".format)
    for table in SEM.simulate([({}, 12), ({"b": 0.5}, 12)], random_seed=1)
)
DAYS = ["tue", "wed", "mon"]
GROUPS = np.resize(["mon", "tue", "wed"], len(DATA))
BY_DAY = pd.DataFrame(np.sin(np.arange(9.0)).reshape(3, 3), DAYS, NET.nodes)
BY_ROW = BY_DAY.loc[GROUPS].set_axis(DATA.index)
EXPECTED = row_densities(SEM, DATA, DO, BY_ROW.to_numpy())
MIXED = list(np.roll(DATA.index, 5))
COORDS = {"node": ["c", "a", "b"], "day": DAYS, "row": MIXED, "cell": DATA.index}


def held(table, *dims, make=pm.Data, name="held"):
    """Return a table as pm.Data with these dimensions, in the order of their coordinates."""
    array = xr.DataArray(table, dims=[next(d for d in dims if d != "node"), "node"])
    array = array.sel({dim: list(COORDS[dim]) for dim in dims}).transpose(*dims)
    return make(name, array.to_numpy(), dims=dims)


def rows_of(model):
    return model.compile_logp(model.observed_RVs, sum=False, mode="FAST_COMPILE")({})[0]


OFFSETS = {
    "declared": lambda: (GROUPS, held(BY_DAY, "day", "node")),
    "transposed": lambda: (GROUPS, held(BY_DAY, "node", "day")),
    "pymc.dims": lambda: (GROUPS, 1 * held(BY_DAY, "node", "day", make=pmd.Data)),
    "transposed table": lambda: (GROUPS, BY_DAY.T),
    "transposed array": lambda: (GROUPS, xr.DataArray(BY_DAY.T, dims=("gene", "day"))),
    "rows": lambda: (None, held(BY_ROW, "row", "node")),
    "rows, pymc.dims": lambda: (None, held(BY_ROW, "node", "row", make=pmd.Data)),
    "rows, array": lambda: (None, xr.DataArray(BY_ROW.loc[MIXED])),
    "groups, pymc.dims": lambda: (
        pmd.Data("g", BY_DAY.index.get_indexer(np.roll(GROUPS, 5)), dims=("row",)),
        BY_DAY.to_numpy(),
    ),
}


@pytest.mark.parametrize("form", OFFSETS)
def test_offsets_follow_their_labels(form):
    with pm.Model(coords=COORDS) as model:
        gd.GaussianNetwork("x", SEM, DO, *OFFSETS[form](), observed=DATA)
    assert_allclose(rows_of(model), EXPECTED)


def test_an_offset_without_a_node_dimension_moves_every_node():
    with pm.Model(coords=COORDS) as model:
        offset = pmd.Data("b", BY_DAY["a"].to_numpy(), dims=("day",))
        gd.GaussianNetwork("x", SEM, DO, GROUPS, offset, observed=DATA)
    assert_allclose(rows_of(model), row_densities(SEM, DATA, DO, BY_ROW[["a"]].to_numpy()))


@pytest.mark.parametrize("make", [pm.Data, pmd.Data])
def test_data_and_masks_follow_their_labels(make):
    with pm.Model(coords=COORDS) as model:
        values = held(DATA, "node", "cell", make=make, name="values")
        mask = held(DO, "row", "node", make=make, name="mask")
        gd.GaussianNetwork("x", SEM, gd.Do(mask, values), GROUPS, BY_DAY, observed=values)
    assert_allclose(rows_of(model), EXPECTED)


def test_the_variables_own_dimensions_label_the_right_values():
    with pm.Model(coords=COORDS) as model:
        gd.GaussianNetwork("x", SEM, DO, GROUPS, BY_DAY, observed=DATA, dims=("row", "node"))
        drawn = pm.sample_prior_predictive(
            400, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    assert_allclose(rows_of(model), np.roll(EXPECTED, 5))
    labels = {"row": list(DATA.index), "node": list(NET.nodes)}
    assert_allclose(drawn.observed_data["x"].sel(labels), DATA)
    mean = gd.SEM(NET, SEM.intercepts + BY_ROW.loc["r23"], SEM.weights, 1).mean({"b": 0.5})
    assert_allclose(drawn.prior_predictive["x"].sel(labels)[0, :, -1].mean("draw"), mean, atol=0.15)


def test_rows_in_doubt_are_named():
    data, do, offset = (table.reset_index(drop=True) for table in (DATA, DO, BY_ROW))
    with pm.Model(
        coords={"row": data.index, "mixed": MIXED, "other": ["r1", "r0", *"abcdefghijklmnopqrstuv"]}
    ):
        with pytest.raises(gd.DataError, match="labels differ"):
            gd.GaussianNetwork("y", SEM, DO, observed=DATA, dims=("other", None))
        by_row = pm.Data("b", offset.to_numpy(), dims=("row", "node"))
        with pytest.raises(gd.DataError, match="labels or positions"):
            gd.GaussianNetwork("x", SEM, do[::-1], offset=by_row, observed=data[::-1])
        cells = pm.Data("c", BY_ROW.loc[MIXED].to_numpy(), dims=("mixed", "node"))
        with pytest.raises(gd.ModelError, match="Say which order"):
            gd.GaussianNetwork("x", SEM, DO, offset=2 * cells, observed=DATA)


def test_an_intervention_on_the_measurement_noise_reaches_the_rows():
    noisy = gd.SEM(NET, TOY.intercepts, TOY.weights, TOY.sigma, measurement_sigma=5.0)
    with pm.Model(coords=NET.coords) as model:
        gd.GaussianNetwork("x", noisy, DO, observed=DATA)
    clean = pm.do(model, {"measurement_sigma": np.zeros(3)})
    assert_allclose(rows_of(clean), row_densities(SEM, DATA, DO))


def test_minibatches_must_pick_the_same_rows():
    values, mask = NET.align(DATA, DO)
    codes = BY_DAY.index.get_indexer(GROUPS)
    with pm.Model() as model:
        x, k, g = pm.Minibatch(values, mask, codes, batch_size=6)
        apart = [pm.Minibatch(part, batch_size=6) for part in (mask, codes, BY_ROW.to_numpy())]
        for bad in [(apart[0],), (mask[:6],), (k, apart[1], BY_DAY), (k, None, apart[2])]:
            with pytest.raises(gd.DataError, match="same minibatch"):
                gd.GaussianNetwork("bad", SEM, *bad, observed=x, total_size=24)
        gd.GaussianNetwork("x", SEM, k, g, BY_DAY, observed=x, total_size=24)
    logp = pm.compile([], model.logp(), mode="FAST_COMPILE", random_seed=1)
    found = np.array([logp() for _ in range(200)])
    assert abs(found.mean() - EXPECTED.sum()) < 4 * found.std() / 200**0.5


def test_data_resized_without_their_mask():
    values, mask = NET.align(DATA, DO)
    with pm.Model() as model:
        data = pm.Data("values", values)
        x = gd.GaussianNetwork("x", SEM, gd.Do(pm.Data("mask", mask), data), observed=data)
        compiled = model.compile_logp(mode="FAST_COMPILE")
        pm.set_data({"values": values[:5]})
    for call in (lambda: pm.draw(x, mode="FAST_COMPILE"), lambda: compiled({}), model.logp):
        with pytest.raises(gd.DataError, match="resized together"):
            call()


@pytest.mark.parametrize("mutable", [False, True])
def test_single_precision(mutable):
    values, mask = NET.align(DATA, DO)
    with pytensor.config.change_flags(floatX="float32", on_opt_error="raise"), pm.Model() as model:
        sem = gd.SEM(NET, SEM.intercepts, pm.Flat("w", shape=3), SEM.sigma)
        observed = pm.Data("values", values) if mutable else DATA
        x = gd.GaussianNetwork("x", sem, DO, GROUPS, BY_DAY, observed=observed)
        logp, weights = rewrite_pregrad(model.logp()), SEM.weights.astype("float32")
        found = logp.eval({"w": weights}, mode="FAST_COMPILE")
        drawn = x.eval({model["w"]: weights}, mode="FAST_COMPILE")
    assert found == pytest.approx(EXPECTED.sum(), rel=1e-5)
    assert_allclose(drawn[mask], 0.5)


def test_variational_inference_uses_the_summaries():
    data = SEM.simulate([({}, 777)], random_seed=1)[0]
    mode = Mode(linker="py", optimizer="fast_run").excluding("fusion")
    with pm.Model(coords=NET.coords) as model:
        sem = gd.SEM(NET, 0, pm.Normal("w", dims="edge"), pm.HalfNormal("s", dims="node"))
        gd.GaussianNetwork("x", sem, observed=data)
        step = pm.ADVI().objective.step_function(compile_kwargs={"mode": mode})
    assert not any(777 in getattr(v.type, "shape", ()) for v in step.maker.fgraph.variables)

    [rows], w = model.logp(model.observed_RVs, sum=False), model.rvs_to_values[model["w"]]
    point, even = {"w": SEM.weights, "s_log__": np.zeros(3)}, np.full(777, 3.0)
    summed, weighted = (pytensor.grad(cost, w) for cost in (3 * rows.sum(), rows @ even))
    assert_allclose(*(gradient.eval(point, mode="FAST_COMPILE") for gradient in (summed, weighted)))

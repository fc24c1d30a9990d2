import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pymc.dims as pmd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pm_gaussdep as gd

NET = gd.Network([("Raf", "Mek"), ("PKA", "Raf"), ("PKA", "Mek")])
WEIGHTS = pd.Series([0.8, -0.5, 0.4], NET.coords["edge"])
EDGES = sorted(NET.coords["edge"])
SORTED = WEIGHTS[EDGES].to_numpy()
BATCH = np.outer(SORTED, [1, 2, 3])  # square, so that only labels tell the axes apart
COORDS = {"node": NET.nodes, "edge": EDGES, "link": EDGES, "day": list("xyz"), "lab": list("uvw")}


def value(tensor):
    return tensor.eval(mode="FAST_COMPILE")


@pytest.mark.parametrize(
    "make",
    [
        lambda: pm.Data("z", SORTED, dims="edge"),
        lambda: pm.Deterministic("w", 2 * pm.Data("z", SORTED / 2), dims="link"),
        lambda: 2 * pmd.Data("z", SORTED / 2, dims=("edge",)),
        lambda: {edge: pmd.Data(f"z{i}", WEIGHTS[edge], dims=()) for i, edge in enumerate(EDGES)},
    ],
)
def test_tensors_match_by_label(make):
    with pm.Model(coords=COORDS):
        assert_allclose(value(gd.SEM(NET, 0, make(), 1).weights), WEIGHTS)


@pytest.mark.parametrize(
    "make",
    [
        lambda: pm.Data("z", BATCH, dims=("edge", "day")),
        lambda: pm.Data("z", BATCH, dims=("link", "day")),
        lambda: pmd.Data("z", BATCH, dims=("edge", "day")),
        lambda: xr.DataArray(BATCH, {"link": EDGES}, ("link", "day")),
        lambda: pd.DataFrame(BATCH, EDGES),
    ],
)
def test_a_transposed_batch(make):
    with pm.Model(coords=COORDS):
        weights = gd.SEM(NET, pm.Data("m", 0.0), make(), 1).weights
    assert_allclose(value(weights), np.outer([1, 2, 3], WEIGHTS))


@pytest.mark.parametrize("module", [pm, pmd])
def test_batch_dimensions_match_by_name(module):
    m, w = np.random.default_rng(0).normal(size=(2, 3, 3, 3))
    with pm.Model(coords=COORDS | NET.coords):
        intercepts = module.Data("m", m, dims=("day", "lab", "node"))
        weights = module.Data("w", w, dims=("lab", "day", "edge"))
        found = value(gd.SEM(NET, intercepts, weights, 1).mean())
    assert_allclose(found, gd.SEM(NET, m.swapaxes(0, 1), w, 1).mean())


def test_a_level_may_come_from_pymc_dims():
    sem = gd.SEM(NET, 1, WEIGHTS, 1)
    with pm.Model():
        found = value(sem.mean({"PKA": pmd.Data("level", 2.0, dims=())}))
    assert_allclose(found, sem.mean({"PKA": 2.0}))


@pytest.mark.parametrize(
    "make",
    [
        lambda: (0, pm.Normal("z", dims="node"), 1),
        lambda: (0, pmd.Normal("z", dims=("node",)), 1),
        lambda: (pm.Normal("z", dims="link"), 0, 1),
        lambda: (0, xr.DataArray(np.ones(3), dims="node"), 1),
    ],
)
def test_nodes_and_edges_are_not_confused(make):
    with (
        pm.Model(coords=COORDS),
        pytest.raises(gd.ModelError, match=r"is labelled by|no entry for"),
    ):
        gd.SEM(NET, *make())


def test_masked_and_complex_values_are_refused():
    masked = np.ma.masked_array([1.0, 2.0, 3.0], [False, True, False])
    for weights in (masked, list(masked), dict(zip(NET.edges, masked, strict=True))):
        with pytest.raises(gd.GaussdepError, match="not finite for 'PKA -> Raf'"):
            gd.SEM(NET, 0, weights, 1)
    for weights in (1j, np.ones(3) * 1j, WEIGHTS * 1j, dict(WEIGHTS * 1j)):
        with pytest.raises(gd.GaussdepError, match="real numbers"):
            gd.SEM(NET, 0, weights, 1)
    for level in (masked, list(masked), np.ma.masked, 1j):
        with pytest.raises(gd.GaussdepError, match="finite number"):
            gd.SEM(NET, 0, 1, 1).simulate([({"Raf": level}, 3)])


def test_design_of_leaves_other_columns_alone():
    data = pl.DataFrame({"a": [0.0, 0.0, 2, 1, 5], "b": [1.0, 3, 2, 4, 1]})
    data = data.with_columns(when=pl.Series([2**62] * 5).cast(pl.Duration("ms")), n=pl.lit([1, 2]))
    marks = {"a": [True, True, False, False, False]}
    for do, net in [(marks, None), ([{"a": 0}] * 2 + [{}] * 3, gd.Network([("a", "b")]))]:
        assert gd.design_of(data, do, net=net) == [({"a": 0.0}, 2), ({}, 3)]

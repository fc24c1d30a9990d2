"""Labels, changed data and PyMC's settings never change the meaning of θ or of the table."""

import subprocess
import sys

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytest
from scipy import stats
from scipy.special import gammaln

import pm_gaussdep as gd
from tests.mininfo.exact import all_sums, enumerated_loglik

pytestmark = pytest.mark.filterwarnings("ignore:.*(experimental|pymc.dims)")

FAST = {"mode": "FAST_COMPILE"}
DATA = pd.DataFrame({"x": [0.3, -1.2, 0.8, 2.1], "y": [1, 0, 3, 2], "z": [0.5, -0.7, 0.1, 1.4]})
STATISTICS = gd.Statistics(DATA, [("x", "y"), ("y", "z")])
SUMS = all_sums(DATA.to_numpy().T, lambda x, y, z: [x * y, y * z])
BACKWARDS = {"term": ["y:z", "x:y"], "site": ["north", "south"], "place": ["south", "north"]}


def exact(theta):
    return enumerated_loglik(SUMS, np.array(theta)) - 3 * gammaln(5)


@pytest.mark.parametrize(
    "double",
    [
        lambda: 2 * pmd.Normal("z", dims="term"),
        lambda: pm.Deterministic("theta", 2 * pm.Normal("z", dims="term"), dims="term"),
        lambda: dict(zip(BACKWARDS["term"], 2 * pm.Normal("z", dims="term", shape=2), strict=True)),
    ],
    ids=["pymc.dims", "Deterministic", "dict"],
)
def test_theta_is_matched_by_its_declared_labels(double):
    with pm.Model(coords=BACKWARDS) as model:
        table = gd.MinInfo("table", double(), STATISTICS, observed=DATA)
    point = {"z": np.array([-0.2, 0.35])}
    assert model.compile_logp(table, **FAST)(point) == pytest.approx(exact([0.7, -0.4]))


def test_an_expression_whose_ancestor_has_another_order_is_refused():
    with pm.Model(coords=BACKWARDS), pytest.raises(gd.ModelError, match=r"pm\.Deterministic"):
        gd.MinInfo("table", 2 * pm.Normal("z", dims="term"), STATISTICS, observed=DATA)


@pytest.mark.parametrize(("family", "dim"), [(pm, "site"), (pm, "place"), (pmd, "site")])
def test_a_batch_of_theta_is_matched_on_every_axis(family, dim):
    values = np.array([[-0.4, 0.2], [0.7, 1.1]])
    with pm.Model(coords=BACKWARDS | {"row": range(4), "column": list("xyz")}):
        theta = family.Data("theta", values, dims=("term", dim))
        table = gd.MinInfo("table", theta, STATISTICS, dims=("site", "row", "column"))
    found = pm.logp(table, np.stack([STATISTICS.encode()] * 2)).eval(**FAST)
    expected = [exact([0.7, -0.4]), exact([1.1, 0.2])][:: 1 if dim == "site" else -1]
    np.testing.assert_allclose(found, expected)


def test_the_pseudo_approximation_follows_the_models_coordinates(mixed):
    statistics = gd.Statistics(mixed, [("x", "y"), ("x", "count")])
    fit = gd.fit_mininfo(statistics, method="ple", progressbar=False)
    with pm.Model(coords={"term": ["x:count", "x:y"]}) as model:
        theta = pm.Flat("theta", dims="term")
        estimate = gd.PseudoMinInfo("table", theta, statistics, progressbar=False)
    expected = stats.multivariate_normal.logpdf([1.0, 0.1], fit.theta, fit.cov)
    assert model.compile_logp(**FAST)({"theta": [0.1, 1.0]}) == pytest.approx(expected)
    np.testing.assert_allclose(model.rvs_to_values[estimate].data, fit.theta)
    assert model.coords["table_term"] == statistics.terms


def test_labels_that_conflict_are_refused():
    with pm.Model(coords={"term": ["y:z", "x:z"], "row": range(4), "column": list("zyx")}):
        with pytest.raises(gd.ModelError, match="no entry for 'x:y'"):
            gd.MinInfo("table", pm.Normal("theta", dims="term"), STATISTICS, observed=DATA)
        with pytest.raises(gd.ModelError, match="in the order 'x', 'y', 'z'"):
            gd.MinInfo("table", [1, 1], STATISTICS, observed=DATA, dims=("row", "column"))


def test_a_new_table_is_predicted_and_a_resized_one_is_refused():
    with pm.Model() as model:
        data = pm.Data("data", STATISTICS.encode())
        table = gd.MinInfo("table", [0.5, 0.0], STATISTICS, observed=data)
        pm.set_data({"data": STATISTICS.encode(DATA + 100)})
        drawn = pm.draw(table, random_seed=1, **FAST)
        np.testing.assert_array_equal(np.sort(drawn, axis=0), np.sort(DATA + 100, axis=0))
        pm.set_data({"data": STATISTICS.encode()[:3]})
    for use in (lambda: pm.draw(table, **FAST), lambda: model.compile_logp(**FAST)({})):
        with pytest.raises(gd.DataError, match=r"pm\.Data cannot be resized"):
            use()


def test_minibatches_are_refused():
    with pm.Model():
        batch = pm.Minibatch(STATISTICS.encode(), batch_size=4)
        for options in ({"observed": batch}, {"observed": DATA, "total_size": 40}):
            with pytest.raises(gd.ModelError, match="minibatch"):
                gd.MinInfo("table", [0.5, 0.0], STATISTICS, **options)


@pytest.mark.parametrize("shared", [False, True])
def test_single_precision(shared):
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        data = pm.Data("data", STATISTICS.encode()) if shared else DATA
        table = gd.MinInfo("table", pm.Normal("theta", shape=2), STATISTICS, observed=data)
        point = {"theta": np.float32([0.7, -0.4])}
        assert model.compile_logp(table, **FAST)(point) == pytest.approx(exact([0.7, -0.4]))
        moved = gd.ExchangeStep(compile_kwargs=FAST, rng=1).step(point)[0]["theta"]
    assert moved.dtype == np.float32
    assert (moved != point["theta"]).all()


def test_unblocked_steps_take_only_the_variables_in_theta():
    with pm.Model():
        theta = [pm.Normal("a", 0, pm.HalfNormal("scale")), pm.Normal("b")]
        gd.MinInfo("table", theta, STATISTICS, observed=DATA)
        step = gd.ExchangeStep(blocked=False, compile_kwargs=FAST)
    assert [[var.name for var in one.vars] for one in step.methods] == [["a"], ["b"]]


@pytest.mark.slow
def test_a_pickled_model_has_its_density_and_its_step_in_a_fresh_process():
    with pm.Model() as model:
        gd.MinInfo("table", pm.Normal("theta", shape=2), STATISTICS, observed=DATA)
    script = """
import pickle, sys
from pymc.sampling.mcmc import assign_step_methods
model = pickle.load(sys.stdin.buffer)
print(model.compile_logp(model["table"], mode="FAST_COMPILE")({"theta": [0.7, -0.4]}))
print(*(step.name for step in assign_step_methods(model)[1]))
"""
    run = [sys.executable, "-c", script]
    done = subprocess.run(run, input=cloudpickle.dumps(model), capture_output=True, check=True)
    logp, step = done.stdout.split()
    assert float(logp) == pytest.approx(exact([0.7, -0.4]))
    assert step == b"exchange"

"""Every distribution in ``distribution_cases.py`` passes the same checks, or clearly refuses."""

import functools
import json
import subprocess
import sys
from contextlib import nullcontext

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.shape_utils import change_dist_size
from pymc.model.fgraph import clone_model
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.pytensorf import rewrite_pregrad
from scipy import optimize, stats

from tests.distribution_cases import CASES, THETA

POINT = {"theta": THETA}
every_case = pytest.mark.parametrize("name", CASES)


@pytest.fixture(autouse=True)
def _interpreted():
    with pytensor.config.change_flags(mode="FAST_COMPILE", on_opt_error="raise"):
        yield


def build(name, observed):
    with pm.Model() as model:
        theta = pm.Normal("theta", shape=2)
        CASES[name].add(theta, observed=observed() if callable(observed) else observed)
    return model


@functools.cache
def observed_model(name):
    return build(name, CASES[name].data)


def value_of(name):
    model = observed_model(name)
    return model.rvs_to_values[model["x"]].eval()


def variable_at(name, theta):
    with pm.Model():
        return CASES[name].add(pt.as_tensor(theta), observed=CASES[name].data)


def logp(model, point=POINT):
    return model.compile_fn(model.logp(model["x"]), inputs=model.value_vars)(point)


@functools.cache
def right(name):
    """Return the reference's log-likelihood and gradient."""
    reference = CASES[name].reference
    return reference(THETA), optimize.approx_fprime(THETA, reference, 1e-7)


def assert_right(name, model, mode=None, tolerance=1e-5):
    total = model.logp(model["x"])
    [theta] = model.value_vars
    outputs = [total, pytensor.grad(rewrite_pregrad(total), theta)]
    found = model.compile_fn(outputs, mode=mode)({"theta": THETA.astype(theta.dtype)})
    np.testing.assert_allclose(np.hstack(found), np.hstack(right(name)), tolerance, tolerance)


def allowing_refusal(name, check):
    words = CASES[name].refuses.get(check)
    return pytest.raises((ValueError, NotImplementedError), match=words) if words else nullcontext()


@every_case
def test_density_and_gradient(name):
    model = observed_model(name)
    assert_right(name, model)
    [pointwise] = model.compile_logp(model["x"], sum=False)(POINT)
    assert pointwise.shape == CASES[name].pointwise
    assert pointwise.sum() == pytest.approx(right(name)[0])


@every_case
def test_a_batch_counts_each_member_once(name):
    value, single = value_of(name), variable_at(name, THETA)
    batch = change_dist_size(single, (3, 2), expand=True)
    assert pm.draw(single, random_seed=0).shape == value.shape
    assert pm.draw(batch, random_seed=0).shape == (3, 2, *value.shape)
    found = pm.logp(batch, np.broadcast_to(value, (3, 2, *value.shape))).eval()
    assert found.shape[:2] == (3, 2)
    np.testing.assert_allclose(found.reshape(6, -1).sum(axis=1), right(name)[0])


@every_case
def test_draws_follow_the_density(name):
    """Under the density's own draws, its ratio to a nearby density has a mean of 1."""
    size, step = 1500, np.array([0.1, -0.1])
    here = variable_at(name, THETA)
    draws = pm.draw(change_dist_size(here, size, expand=True), random_seed=1)
    variables = here, variable_at(name, THETA + step)
    own, near = (pm.logp(each, draws).eval().reshape(size, -1).sum(axis=1) for each in variables)
    ratios = np.exp(near - own)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.1


@every_case
def test_model_transforms(name):
    model, expected = observed_model(name), pytest.approx(right(name)[0])
    assert logp(pm.do(model, {"theta": THETA}), {}) == expected
    assert logp(clone_model(model)) == expected
    assert logp(freeze_dims_and_data(model)) == expected
    assert logp(pm.observe(build(name, None), {"x": value_of(name)})) == expected


@every_case
def test_set_data(name):
    other = pm.draw(variable_at(name, THETA), random_seed=2)
    with allowing_refusal(name, "set_data"):
        model = build(name, lambda: pm.Data("data", other))
        pm.set_data({"data": value_of(name)}, model)
        assert_right(name, model)
        assert_right(name, freeze_dims_and_data(model))


@every_case
def test_float32(name):
    with pytensor.config.change_flags(floatX="float32"):
        model = build(name, CASES[name].data)
        assert_right(name, model, tolerance=1e-4)
        assert pm.draw(model["x"], random_seed=0).shape == value_of(name).shape


@pytest.mark.slow
@every_case
@pytest.mark.filterwarnings("ignore:Skipping .* as JAX tracing would remove it")
@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_back_ends(name, mode):
    pytest.importorskip(mode.lower())
    with allowing_refusal(name, mode):
        assert_right(name, observed_model(name), mode)


CHILD = """
import json, pickle, sys
import pymc as pm
found = {}
for name, dump in pickle.load(sys.stdin.buffer).items():
    model = pickle.loads(dump)
    logp = model.compile_logp(model["x"], mode="FAST_COMPILE")({"theta": json.loads(sys.argv[1])})
    found[name] = float(logp), pm.draw(model["x"], mode="FAST_COMPILE").shape
print(json.dumps(found))
"""
#: PyTensor turns off JAX's 64-bit numbers for the whole process, when it first compiles for JAX.
SINGLE_PRECISION = """
import jax, numpy as np, pytensor
from pymc.pytensorf import rewrite_pregrad
import pm_gaussdep as gd

pytensor.config.floatX, pytensor.config.mode = "float32", "FAST_COMPILE"
loop = gd.Network([("a", "b"), ("b", "a")], feedback=True)
statistics = gd.Statistics({"x": [1, 2, 3, 4], "y": [1, 3, 2, 4]}, "pairs")
with pm.Model() as model:
    w = pm.Flat("w", shape=1)
    sem = gd.SEM(loop, 0.0, w[0], 1.0, measurement_sigma=0.3)
    rows = gd.GaussianNetwork("x", sem, observed=[[0.1, 1.0], [0.5, -1.0]])
    table = gd.MinInfo("table", w, statistics, observed=statistics.encode())
total = rewrite_pregrad(model.logp())
outputs = [total, pytensor.grad(total, model.value_vars[0])]
point = {"w": np.float32([0.4])}
found, right = (model.compile_fn(outputs, mode=mode)(point) for mode in ("JAX", "FAST_COMPILE"))
np.testing.assert_allclose(np.hstack(found), np.hstack(right), rtol=1e-4)

fixed = pm.do(model, {"w": pytensor.shared(point["w"])})
rows, table = pm.draw([fixed["x"], fixed["table"]], mode="JAX", random_seed=1)
assert np.isfinite(rows).all() and sorted(table[:, 1]) == [1, 2, 3, 4]
assert not jax.config.jax_enable_x64
"""


@pytest.fixture(scope="module")
def child():
    """Run both scripts in one process, since importing PyMC takes seconds."""
    dumps = cloudpickle.dumps({name: cloudpickle.dumps(observed_model(name)) for name in CASES})
    command = [sys.executable, "-c", CHILD + SINGLE_PRECISION, json.dumps(THETA.tolist())]
    return subprocess.run(command, input=dumps, capture_output=True, check=False)


@pytest.mark.xdist_group("child")
def test_a_fresh_process_has_every_density(child):
    assert child.stdout, child.stderr.decode()
    expected = {name: [pytest.approx(right(name)[0]), list(value_of(name).shape)] for name in CASES}
    assert json.loads(child.stdout) == expected


@pytest.mark.xdist_group("child")
def test_every_callback_runs_under_jax_in_single_precision(child):
    pytest.importorskip("jax")
    assert child.returncode == 0, child.stderr.decode()

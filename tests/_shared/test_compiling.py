"""A compiled kernel follows all of its code, and runs under every back end."""

import os
import subprocess
import sys
from pathlib import Path

import cloudpickle
import joblib
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph import vectorize_graph

import pm_gaussdep as gd
from pm_gaussdep._shared.arrays import backend
from pm_gaussdep._shared.kernels import run_formula, run_function
from pm_gaussdep._shared.parallel import run_tasks

KERNEL = """
from pm_gaussdep._shared.compiling import compiled
from toy.settings import STEP

@compiled()
def advance(x):
    return x + STEP
"""


def test_a_cached_kernel_notices_a_change_in_another_file(tmp_path):
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy" / "kernel.py").write_text(KERNEL)
    script = "from toy.kernel import advance as f; print(f(1), len(f.stats.cache_hits))"
    path = os.pathsep.join([str(tmp_path), str(Path(gd.__file__).parent.parent)])
    printed, own = [], {"PYTHONPATH": path, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for step in (1, 1, 20):
        (tmp_path / "toy" / "settings.py").write_text(f"STEP = {step}")
        command = [sys.executable, "-c", script]
        printed.append(subprocess.check_output(command, env=os.environ | own))
    assert [line.split() for line in printed] == [[b"2", b"0"], [b"2", b"1"], [b"21", b"0"]]


def test_a_kernel_compiles_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy" / "kernel.py").write_text(KERNEL)
    (tmp_path / "toy" / "settings.py").write_text("STEP = 1")
    (blocked := tmp_path / "toy" / "__pycache__").touch()  # even root cannot write below a file
    path = os.pathsep.join([str(tmp_path), str(Path(gd.__file__).parent.parent)])
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    command = [sys.executable, "-c", "from toy.kernel import advance; print(advance(1))"]
    printed = subprocess.check_output(command, env=os.environ | homes | {"PYTHONPATH": path})
    assert printed.strip() == b"2"


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA", "JAX"])
def test_a_function_gives_the_same_rows_in_a_graph(mode):
    rows, factors, tensor = np.arange(6.0).reshape(2, 3), np.array([2, 3]), pt.dmatrix()
    found = run_function(np.multiply, (2,), tensor.T, factors).eval({tensor: rows}, mode=mode)
    assert (found == rows.T * factors).all()


def log_diagonal(cov, scale):
    ops = backend(cov, scale)
    return scale * ops.xp.log(ops.diagonal(ops.cholesky(cov)))


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA", "JAX"])
def test_a_formula_has_its_value_in_a_graph_and_nan_where_it_fails(mode):
    cov = pt.tensor(shape=(2, 2))
    value = run_formula(log_diagonal, cov, pt.constant(2.0))
    cov, value = cloudpickle.loads(cloudpickle.dumps((cov, value)))
    function = pytensor.function([cov], value, mode=mode)
    np.testing.assert_allclose(function([[4, 2], [2, 10]]), np.log([4, 9]))
    assert np.isnan(function([[1, 2], [2, 1]])).any()


def test_a_formula_has_a_gradient_and_takes_batches():
    size = pt.dscalar()
    value = run_formula(log_diagonal, size * np.eye(2), size).sum()  # size * log(size)
    slope = pytensor.grad(value, size).eval({size: 3.0}, mode="FAST_COMPILE")
    assert slope == pytest.approx(np.log(3) + 1)
    batch = vectorize_graph(value, {size: pt.constant([2.0, 3.0], dtype="float64")})
    np.testing.assert_allclose(batch.eval(mode="FAST_COMPILE"), np.log([4, 27]))


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_tasks_keep_their_order_whether_or_not_a_backend_streams(backend):
    with joblib.parallel_config(backend=backend):
        assert run_tasks(pow, [(2, k) for k in range(5)], n_jobs=2) == [1, 2, 4, 8, 16]

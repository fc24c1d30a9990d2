"""A compiled kernel follows all of its code, and runs under every back end."""

import os
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytensor.tensor as pt
import pytest

import pm_gaussdep as gd
from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.kernels import run_kernel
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
    printed = []
    for step in (1, 1, 20):
        (tmp_path / "toy" / "settings.py").write_text(f"STEP = {step}")
        command = [sys.executable, "-c", script]
        printed.append(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": path}))
    assert [line.split() for line in printed] == [[b"2", b"0"], [b"2", b"1"], [b"21", b"0"]]


@compiled()
def scale_rows(arrays):
    rows, factors = arrays
    return rows * factors


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA", "JAX"])
def test_a_kernel_gives_the_same_rows_in_a_graph(mode):
    rows, factors, tensor = np.arange(6.0).reshape(2, 3), np.array([2, 3]), pt.dmatrix()
    found = run_kernel(scale_rows, 2, tensor.T, factors).eval({tensor: rows}, mode=mode)
    assert (found == rows.T * factors).all()


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_tasks_keep_their_order_whether_or_not_a_backend_streams(backend):
    with joblib.parallel_config(backend=backend):
        assert run_tasks(pow, [(2, k) for k in range(5)], n_jobs=2) == [1, 2, 4, 8, 16]

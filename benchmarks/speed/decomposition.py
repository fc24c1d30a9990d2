"""Speed of decompositions, each beside a baseline timed in the same run."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pm_gaussdep as gd
from benchmarks._common import arguments, best_time, peak_memory, publish
from benchmarks.studies._pid_systems import Matrix, roles

RNG = np.random.default_rng(0)


def random_covs(size: int, *batch: int) -> Matrix:
    """Return well-conditioned random covariances."""
    roots = RNG.normal(size=(*batch, size, size))
    return roots @ roots.mT / size + np.eye(size)


def slogdet_loop(covs: Matrix) -> list[tuple[float, ...]]:
    """Return scalar Idep atoms with the fewest slogdet calls that give them: four a matrix."""
    found = []
    for cov in covs:
        parts = (cov, cov[:2, :2], cov[::2, ::2], cov[1:, 1:])
        whole, sources, first, second = (np.linalg.slogdet(part)[1] for part in parts)
        a, b, y = np.log(np.diag(cov))
        i0, i1, joint = (a + y - first) / 2, (b + y - second) / 2, (sources + y - whole) / 2
        red = max(-np.log1p(-np.expm1(-2 * i0) * np.expm1(-2 * i1)) / 2, i0 + i1 - joint)
        found.append((red, i0 - red, i1 - red, joint - i0 - i1 + red))
    return found


def scalar_batches(count: int) -> tuple[float, float]:
    """Return the seconds a matrix, for the loop and for one batched call."""
    covs, options = random_covs(3, count), {"units": "nats", **roles((1, 1, 1))}
    np.testing.assert_allclose(gd.pid(covs[:200], **options), slogdet_loop(covs[:200]), atol=1e-12)
    loop = best_time(lambda: slogdet_loop(covs[:200])) / 200
    return loop, best_time(lambda: gd.pid(covs, **options)) / count


def large_blocks(width: int) -> tuple[float, float]:
    """Return the seconds for the Cholesky factors behind Idep, and for the decomposition."""
    cov = random_covs(3 * width)
    # The whole (which holds X0 and X0 X1), X1 Y (which holds X1), Y X0 (which holds Y), and M7.
    needed = [cov, *[cov[width:, width:].copy()] * 3]
    factors = best_time(lambda: [np.linalg.cholesky(part) for part in needed], 3)
    return factors, best_time(lambda: gd.pid(cov, **roles((width,) * 3)), 3)


def cost(task: str, function: Callable[[], Any]) -> dict[str, Any]:
    """Return the processor time of one call, and the peak memory of another."""
    start = time.process_time()
    function()
    return {"task": task, "seconds": time.process_time() - start, "peak MB": peak_memory(function)}


def sizes_table(shrink: int) -> pd.DataFrame:
    """Return time and memory for long tables, and for other tasks at a usual size."""
    rows, quiet = [], {"progressbar": False, "random_seed": 0}
    for length in (100_000 // shrink, 1_000_000 // shrink):
        data = pd.DataFrame(RNG.normal(size=(length, 3)))
        classes = pd.concat([data[[0, 1]], data[2] > 0], axis=1)
        tables = {"measurements": data, "a class target": classes}
        for kind, table in tables.items():
            task = f"pid_posterior, {kind}, {length:,} rows"
            rows.append(cost(task, partial(gd.pid_posterior, table, **roles((1, 1, 1)))))
    data, wide = RNG.normal(size=(10_000 // shrink, 30)), RNG.normal(size=(500, 300 // shrink + 1))
    tasks = {
        "pid_posterior, 1,000 rows": partial(gd.pid_posterior, data[:1000], **roles((1, 1, 1))),
        "pid_posterior, blocks of 10, 10,000 rows": partial(
            gd.pid_posterior, data, **roles((10,) * 3)
        ),
        "pid_test, 1,000 rows": partial(gd.pid_test, data[:1000], **roles((1, 1, 1)), **quiet),
        "pid_scan, 44,850 pairs, 500 rows": partial(gd.pid_scan, wide, target=0, **quiet),
    }
    return pd.DataFrame(rows + [cost(*task) for task in tasks.items()])


def main() -> None:
    """Time everything and publish the tables."""
    quick = arguments().quick
    shrink = 20 if quick else 1
    timings = {
        ("One scalar PID in a batch of 100,000", "loop of slogdet"): scalar_batches(
            100_000 // shrink
        ),
        ("Blocks of 500", "their Cholesky factors"): large_blocks(500 // shrink),
    }
    rows = [
        (task, baseline, theirs, ours, theirs / ours)
        for (task, baseline), (theirs, ours) in timings.items()
    ]
    columns = ["task", "baseline", "baseline (s)", "ours (s)", "times faster"]
    publish("pid_speed", pd.DataFrame(rows, columns=columns), quick=quick)
    publish("pid_sizes", sizes_table(shrink), quick=quick)


if __name__ == "__main__":
    main()

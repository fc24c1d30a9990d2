"""Speed of decompositions, each beside a baseline timed in the same run."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pm_gaussdep as gd
from benchmarks._common import arguments, best_time, peak_memory, publish
from benchmarks.studies._pid_systems import SYSTEMS, Matrix, roles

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


def against_nuts(draws: int) -> tuple[float, float]:
    """Return the seconds for draws from an LKJ model, compiled already, and from ours."""
    import nutpie

    cov = SYSTEMS["dense, strong"]((3, 2, 2), RNG)
    data = RNG.multivariate_normal(np.zeros(7), cov, 200)
    data = (data - data.mean(axis=0)) / data.std(axis=0)
    with pm.Model() as model:
        chol = pm.LKJCholeskyCov("chol", n=7, eta=1, sd_dist=pm.Exponential.dist(1))[0]
        pm.MvNormal("x", pm.Normal("mean", shape=7), chol=chol, observed=data)
    compiled = nutpie.compile_pymc_model(model)
    start = time.process_time()
    nutpie.sample(compiled, draws=draws // 4, chains=4, cores=1, seed=0, progress_bar=False)
    nuts = time.process_time() - start
    return nuts, best_time(lambda: gd.pid_posterior(data, draws=draws, **roles((3, 2, 2))))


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
    """Return time and memory at the usual size of each task, and at ten times that."""
    rows, quiet = [], {"progressbar": False, "random_seed": 0}
    gd.pid_scan(RNG.normal(size=(100, 20)), target=0, **quiet)  # loading its kernel is not timed
    for count in (95 // shrink, 300 // shrink):
        wide = RNG.normal(size=(500, count + 1))
        task = f"pid_scan, {count} sources ({count * (count - 1) // 2:,} pairs), 1,000 draws"
        rows.append(cost(task, partial(gd.pid_scan, wide, target=0, ci_prob=0.9, **quiet)))
    for scale in (1, 10):
        length, draws = 10_000 * scale // shrink, 4000 * scale // shrink
        data, tens = RNG.normal(size=(length, 30)), roles((10, 10, 10))
        task = f"pid_posterior, blocks of 10, {length:,} rows, {draws:,} draws"
        rows.append(cost(task, partial(gd.pid_posterior, data, draws=draws, **tens)))
        task = f"pid_test, scalars, {length // 10:,} rows, 999 permutations"
        short = data[: length // 10]
        rows.append(cost(task, partial(gd.pid_test, short, **roles((1, 1, 1)), **quiet)))
        covs = random_covs(3, 10 * length)
        rows.append(
            cost(f"pid, {len(covs):,} scalar systems", partial(gd.pid, covs, **roles((1, 1, 1))))
        )
    return pd.DataFrame(rows).sort_values(
        "task", key=lambda t: t.str.split(",").str[0], kind="stable"
    )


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
    if not quick:
        timings["4,000 draws, blocks (3, 2, 2)", "LKJ under nutpie"] = against_nuts(4000)
    rows = [
        (task, baseline, theirs, ours, theirs / ours)
        for (task, baseline), (theirs, ours) in timings.items()
    ]
    columns = ["task", "baseline", "baseline (s)", "ours (s)", "times faster"]
    publish("pid_speed", pd.DataFrame(rows, columns=columns), quick=quick)
    publish("pid_sizes", sizes_table(shrink), quick=quick)


if __name__ == "__main__":
    main()

"""Speed of decompositions with categories, each beside a baseline timed in the same run."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import pm_gaussdep as gd
from benchmarks._common import arguments, best_time, peak_memory, publish

RNG = np.random.default_rng(0)
ROLES = {"sources": ("a", "b"), "target": "y"}
#: The nodes of dit's lattice, in the order of our atoms.
NODES = [((0,), (1,)), ((0,),), ((1,),), ((0, 1),)]


def against_dit(draws: int, checked: int) -> tuple[float, float]:
    """Return the seconds for one Idep of a 4 by 4 by 4 table, for dit and for us."""
    import dit

    tables = RNG.dirichlet(np.ones(64), draws).reshape(draws, 4, 4, 4)
    batch = xr.DataArray(tables, dims=("draw", "a", "b", "y"))

    def theirs(table: np.ndarray) -> list[float]:
        found = dit.pid.PID_dep(dit.Distribution.from_ndarray(table))
        return [found.get_pi(node) for node in NODES]

    theirs(np.full((2, 2, 2), 1 / 8))
    start = time.process_time()
    expected = [theirs(table) for table in tables[:checked]]
    seconds = (time.process_time() - start) / checked
    np.testing.assert_allclose(gd.pid(gd.JointTable(batch), **ROLES)[:checked], expected, atol=1e-3)
    return seconds, best_time(lambda: gd.pid(gd.JointTable(batch), **ROLES), 3) / draws


def class_data(count: int, rows: int = 500) -> pd.DataFrame:
    """Return two sources beside a class."""
    labels = RNG.integers(count, size=rows)
    a, b = RNG.normal(size=(2, count))[:, labels] + RNG.normal(size=(2, rows))
    return pd.DataFrame({"a": a, "b": b, "y": pd.Categorical(labels)})


def table_data(levels: int, rows: int) -> pd.DataFrame:
    """Return three columns of categories."""
    codes = RNG.integers(levels, size=(rows, 3))
    return pd.DataFrame(codes, columns=list("aby")).astype("category")


def main() -> None:
    """Time everything and publish the tables."""
    quick = arguments().quick
    posterior = partial(gd.pid_posterior, draws=500 if quick else 4000, random_seed=0, **ROLES)
    two = class_data(2)
    numbers = two.assign(y=two["a"] + RNG.normal(size=len(two)))
    timings = {
        ("Idep of a 4 by 4 by 4 table, one of 1,000", "dit"): against_dit(1000, 1 if quick else 3),
        ("Posterior for two classes, 500 rows", "a Gaussian target"): (
            best_time(partial(posterior, numbers)),
            best_time(partial(posterior, two)),
        ),
    }
    rows = [(*names, theirs, ours, theirs / ours) for names, (theirs, ours) in timings.items()]
    columns = ["task", "baseline", "baseline (s)", "ours (s)", "times faster"]
    publish("pid_categories_speed", pd.DataFrame(rows, columns=columns), quick=quick)

    sizes = {
        "8 classes, 500 rows": class_data(8),
        "32 classes, 500 rows": class_data(32),
        "4 by 4 by 4 levels, 500 rows": table_data(4, 500),
        "21 by 21 by 21 levels, 100,000 rows": table_data(21, 100_000),
    }
    costs = []
    with warnings.catch_warnings(action="ignore", category=gd.ReliabilityWarning):
        for task, data in sizes.items():
            start = time.process_time()
            memory = peak_memory(partial(posterior, data))
            costs.append({"task": task, "seconds": time.process_time() - start, "peak MB": memory})
    publish("pid_categories_sizes", pd.DataFrame(costs), quick=quick)


if __name__ == "__main__":
    main()

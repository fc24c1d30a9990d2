"""How often the checks of rows fire on clean data, and how much time they add."""

import functools
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm

import pm_gaussdep as gd
from benchmarks._common import arguments, publish
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep._shared.table import Table

#: The calls of a quick function for each number of rows.
REPEATS = {20: 450, 100: 450, 1000: 300, 10_000: 120, 100_000: 30}
NET = gd.Network([("a", "b"), ("a", "y"), ("b", "y"), ("y", "z")])
QUIET = {"random_seed": 1, "progressbar": False}
#: The functions, in any module of the package or in `Table`, whose time counts as checking.
CHECKS = (
    "warn_of_total",
    "find_misfits",
    "warn_of_constant_cells",
    "warn_of_influence",
    "most_influential",
    "_influence",
)


def in_model(data: pd.DataFrame, do: pd.DataFrame | None) -> None:
    """Add the likelihood to a model."""
    with pm.Model(coords=NET.coords):
        sem = gd.SEM(NET, 0.0, pm.Normal("w", dims="edge"), 1.0)
        gd.GaussianNetwork("x", sem, do=do, observed=data)


#: Each function, whether it takes ``do``, its share of the repeats, and options that shorten it.
FUNCTIONS: dict[str, tuple[Callable[..., object], bool, float, dict[str, int]]] = {
    "fit_network": (functools.partial(gd.fit_network, NET), True, 1, {}),
    "network_posterior": (functools.partial(gd.network_posterior, NET), True, 1, {"draws": 5}),
    "GaussianNetwork": (in_model, True, 0.5, {}),
}


def simulate(rows: int, kind: int, rng: np.random.Generator) -> tuple[pd.DataFrame, Any]:
    """Return a table that is plain (0), rounded (1) or has knock-outs (2), and its ``do``."""
    sem = gd.SEM(NET, rng.normal(0, 3, 4), rng.normal(0, 0.7, 4), rng.uniform(0.5, 2, 4))
    knocked = [({"b": 0.0}, rows // 4), ({"a": 50.0}, 1)] if kind == 2 else []
    design = [({}, rows - sum(size for _, size in knocked)), *knocked]
    data, do = sem.simulate(design, random_seed=rng)
    if kind == 1:
        data = (10 * data / data.std()).round()
    return data, do


def count_alarms(name: str, rows: int, calls: int, seed: int) -> int:
    """Return how many calls on clean tables complain of the data."""
    function, takes_do, _, brief = FUNCTIONS[name]
    rng, alarms = np.random.default_rng(seed), 0
    for call in range(calls):
        data, do = simulate(rows, call % (2 + takes_do), rng)
        with warnings.catch_warnings(action="ignore"):
            warnings.simplefilter("error", gd.DataWarning)
            try:
                function(data, *[do] * takes_do, **brief)
            except (gd.DataWarning, gd.DataError) as alarm:
                print(f"{name}, {rows} rows: {str(alarm)[:110]}")
                alarms += 1
    return alarms


class Stopwatch:
    """Adds up the time in some functions, counting a call within another once."""

    def __init__(self) -> None:
        self.total, self.depth = 0.0, 0

    def wrap(self, function: Callable[..., object]) -> Callable[..., object]:
        """Return the function, timed."""

        def timed(*args: Any, **kwargs: Any) -> object:
            start, self.depth = time.process_time(), self.depth + 1
            try:
                return function(*args, **kwargs)
            finally:
                self.depth -= 1
                self.total += 0 if self.depth else time.process_time() - start

        return timed


def added_time(name: str, rows: int) -> float:
    """Return the time in the checks, over the time of the rest of the call."""
    function, takes_do, *_ = FUNCTIONS[name]
    data, do = simulate(rows, 0, np.random.default_rng(0))
    watch, shares = Stopwatch(), []
    modules = [m for key, m in sys.modules.items() if key.startswith("pm_gaussdep.")]
    with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        for module in [*modules, Table]:
            for check in set(CHECKS) & set(vars(module)):
                stack.enter_context(
                    mock.patch.object(module, check, watch.wrap(vars(module)[check]))
                )
        begun = time.process_time()
        while len(shares) < 21 and time.process_time() - begun < 0.3:
            watch.total, start = 0.0, time.process_time()
            function(data, *[do] * takes_do)
            shares.append(watch.total / (time.process_time() - start - watch.total))
    return float(np.median(shares))


def publish_alarms(repeats: dict[int, int], n_jobs: int | None, quick: bool) -> None:
    """Count the alarms of every function at every size."""
    alarms, totals = [], np.zeros(2, dtype=int)
    for number, (name, (_, _, share, _)) in enumerate(FUNCTIONS.items()):
        calls = [round(share * count) for count in repeats.values()]
        cells = enumerate(zip(repeats, calls, strict=True))
        tasks = [(name, rows, count, 10 * number + at) for at, (rows, count) in cells]
        found = run_tasks(count_alarms, tasks, n_jobs=n_jobs)
        counts = [f"{some} / {count}" for some, count in zip(found, calls, strict=True)]
        alarms.append([f"`{name}`", *counts, f"{sum(found) / sum(calls):.2%}"])
        totals += sum(found), sum(calls)
    alarms.append(["All", *[""] * len(repeats), f"{totals[0] / totals[1]:.2%} of {totals[1]:,}"])
    columns = ["Function", *(f"{rows:,}" for rows in repeats), "Rate"]
    publish("false-alarms", pd.DataFrame(alarms, columns=columns), quick=quick)


def publish_times(sizes: list[int], quick: bool) -> None:
    """Time the checks of every function at every size."""
    times = []
    for name in FUNCTIONS:
        count_alarms(name, 20, 1, 0)  # imports and compiles
        times.append([f"`{name}`", *(f"{added_time(name, rows):.1%}" for rows in sizes)])
    columns = ["Function", *(f"{rows:,}" for rows in sizes)]
    publish("row-check-time", pd.DataFrame(times, columns=columns), quick=quick)


def main() -> None:
    """Run the study."""
    args = arguments()
    repeats = {20: 6, 1000: 6} if args.quick else REPEATS
    publish_alarms(repeats, args.n_jobs, args.quick)
    publish_times(list(repeats), args.quick)


if __name__ == "__main__":
    main()

"""Effective draws a second on the penguins, beside the first release in the same run."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks._common import ROOT, arguments, publish
from benchmarks._release import released_package

NUTPIE = {"nuts_sampler": "nutpie"}
ROUTES: dict[str, dict[str, Any]] = {
    "`ExchangeStep`, 2 chains": {"chains": 2},
    "nutpie, 2 chains": {"chains": 2, **NUTPIE},
    "nutpie, 4 chains": {"chains": 4, **NUTPIE},
}


def start_worker(package: Path | str) -> subprocess.Popen[str]:
    """Start a process that imports the package from a folder."""
    command = [sys.executable, str(Path(__file__).with_name("_mininfo_worker.py"))]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(package)}, **pipes)


def ask(workers: list[subprocess.Popen[str]], **options: Any) -> Any:
    """Return the seconds and the ESS from each worker, which take turns."""
    answers = []
    for worker in workers:
        assert worker.stdin and worker.stdout  # noqa: PT018
        print(json.dumps(options), file=worker.stdin, flush=True)
        answers.append(json.loads(worker.stdout.readline()))
    return np.array(answers)


def main(quick: bool = False, n_jobs: int | None = None) -> None:
    """Measure and publish; everything runs on one core, whatever ``n_jobs``."""
    seeds, draws, rows = range(1 if quick else 2), 20 if quick else 1000, []
    with ExitStack() as stack:
        folder = stack.enter_context(released_package())
        workers = [stack.enter_context(start_worker(package)) for package in (folder, ROOT)]
        for options in ({}, NUTPIE):
            ask(workers, draws=20, tune=20, chains=1, random_seed=0, **options)
        building = np.mean([ask(workers, tabulate=seed) for seed in range(len(seeds) + 1)][1:], 0)
        for name, options in ROUTES.items():
            runs = np.mean([ask(workers, draws=draws, random_seed=s, **options) for s in seeds], 0)
            cases = {name: runs}
            if "nuts_sampler" in options:
                cases = {f"{name}, tabulating Ψ first": runs + building, f"{name}, Ψ at hand": runs}
            for title, (before, now) in cases.items():
                rates = before[1] / before[0], now[1] / now[0]
                rows.append([title, before[0], now[0], *rates, rates[1] / rates[0]])
    columns = ["Route", "Release (s)", "Current (s)", "Release (ESS/s)", "Current (ESS/s)", "Ratio"]
    publish("mininfo-release", pd.DataFrame(rows, columns=columns), quick=quick)


if __name__ == "__main__":
    main(**vars(arguments()))

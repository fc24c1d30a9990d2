"""What a new user waits for, with empty caches and with full ones, beside the first release."""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks._common import ROOT, arguments, publish
from benchmarks._release import released_package

WORKER = str(Path(__file__).with_name("_startup_worker.py"))
SAMPLERS = {"nutpie": "nutpie", "pymc": "PyMC's NUTS"}
COLUMNS = ["Release, cold (s)", "Current, cold (s)", "Release, warm (s)", "Current, warm (s)"]


def seconds(command: list[str], variables: dict[str, str]) -> float:
    """Return the processor time of a new Python process."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    environment = os.environ | variables
    subprocess.run([sys.executable, *command], env=environment, capture_output=True, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def cold_and_warm(package: Path | str, model: str, sampler: str, quick: bool) -> list[float]:
    """Time a model from empty caches, and again. A quick run is made once, with the usual ones."""
    path = {"PYTHONPATH": str(package)}
    if quick:
        return [np.nan, seconds([WORKER, model, sampler, "20"], path)]
    with tempfile.TemporaryDirectory() as cache:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        found = [seconds([WORKER, model, sampler, "1000"], path | caches) for _ in range(2)]
    print(package, model, sampler, np.round(found, 1), flush=True)
    return found


def main(quick: bool = False, n_jobs: int | None = None) -> None:
    """Measure and publish; everything runs on one core, whatever ``n_jobs``."""
    rows = []
    with released_package() as release:
        for sampler, name in list(SAMPLERS.items())[: 1 if quick else None]:
            whole, network = (
                np.ravel([cold_and_warm(at, model, sampler, quick) for at in (release, ROOT)], "F")
                for model in ("whole", "network")
            )
            cold, warm = cold_and_warm(ROOT, "plain", sampler, quick)
            rows += [
                [name, "The README's model", *whole],
                [name, "Its network alone", *network],
                [name, "Added by the PID and scores", *(whole - network)],
                [name, "The network in plain PyMC", "", cold, "", warm],
            ]
    publish("startup", pd.DataFrame(rows, columns=["Sampler", "Model", *COLUMNS]), quick=quick)


if __name__ == "__main__":
    main(**vars(arguments()))

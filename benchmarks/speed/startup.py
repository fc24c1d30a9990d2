"""What a new user waits for, with empty caches and with full ones."""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks._common import arguments, publish

WORKER = str(Path(__file__).with_name("_startup_worker.py"))
SAMPLERS = {"nutpie": "nutpie", "pymc": "PyMC's NUTS"}
MODELS = {
    "whole": "The README's model",
    "network": "Its network alone",
    "plain": "The network in plain PyMC, with a simple prior",
}


def seconds(command: list[str], variables: dict[str, str]) -> float:
    """Return the processor time of a new Python process."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    environment = os.environ | variables
    subprocess.run([sys.executable, *command], env=environment, capture_output=True, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def cold_and_warm(model: str, sampler: str, quick: bool) -> list[float]:
    """Time a model from empty caches, and again. A quick run is made once, with the usual ones."""
    if quick:
        return [np.nan, seconds([WORKER, model, sampler, "20"], {})]
    with tempfile.TemporaryDirectory() as cache:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        found = [seconds([WORKER, model, sampler, "1000"], caches) for _ in range(2)]
    print(model, sampler, np.round(found, 1), flush=True)
    return found


def main(quick: bool = False, n_jobs: int | None = None) -> None:
    """Measure and publish; everything runs on one core, whatever ``n_jobs``."""
    rows = [
        [name, description, *cold_and_warm(model, sampler, quick)]
        for sampler, name in list(SAMPLERS.items())[: 1 if quick else None]
        for model, description in MODELS.items()
    ]
    columns = ["Sampler", "Model", "Cold (s)", "Warm (s)"]
    publish("startup", pd.DataFrame(rows, columns=columns), quick=quick)


if __name__ == "__main__":
    main(**vars(arguments()))

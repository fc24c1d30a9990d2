"""Time and accuracy of whole calls of `sample_structure`, beside the row model and GIES.

Run as ``python -m benchmarks.speed.structure``.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks._common import arguments, process_peak, publish, timed
from benchmarks.studies._structure import FIRST_SEED, SURE, in_words, tally, timed_fit, with_gies
from tests.structure.metrics import average_precision
from tests.structure.simulators import FAILURES, simulate_screen

#: The nodes, the networks, the options of `simulate_screen`, and the methods.
CASES: list[tuple[int, int, dict[str, float], tuple[str, ...]]] = [
    (20, 2, {"targeted": 0.5}, ("mixed", "rows", "GIES")),
    (100, 1, {"targeted": 0.5}, ("mixed", "rows")),
    (500, 1, {"controls": 2000, **FAILURES["all three"]}, ("responses",)),
    (1000, 1, {"controls": 2000, **FAILURES["all three"]}, ("responses",)),
]


def measure(nodes: int, networks: int, design: dict[str, float], method: str) -> dict[str, Any]:
    """Return the mean time of one method, and how many of its sure edges are true."""
    times, tallies, precisions = [], [], []
    for seed in range(FIRST_SEED + 1_000, FIRST_SEED + 1_000 + networks):
        screen = simulate_screen(nodes, seed, **design)
        if method == "GIES":
            chances, seconds = timed(partial(with_gies, screen))
        else:
            result, seconds = timed_fit(*screen[:2], using=method)
            chances = result.edge_probability.to_numpy()
            precisions.append(average_precision(chances, screen.weights != 0))
        times.append(seconds)
        tallies.append(tally(chances > SURE, screen.weights != 0))
    return {
        "Nodes": nodes,
        "Method": method,
        "CPU s": np.mean(times),
        "Peak GB": process_peak() / 1000,
        "AP": f"{np.mean(precisions):.2f}" if precisions else "",
        "Sure edges true": in_words(tallies),
    }


def main() -> None:
    """Publish the table. Sizes rise, so that the process's peak is seldom an earlier one's."""
    quick = arguments().quick
    for using in ("mixed", "responses", "rows"):  # compile first
        timed_fit(*simulate_screen(6, 0)[:2], using=using, method="mcmc", draws=8, tune=8)
    rows = [
        measure(6 if quick else nodes, networks, design, method)
        for nodes, networks, design, methods in CASES
        for method in methods
    ]
    publish("structure-speed", pd.DataFrame(rows), quick=quick)


if __name__ == "__main__":
    main()

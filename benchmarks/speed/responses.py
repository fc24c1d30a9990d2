"""Time, memory and accuracy of learning from responses, on screens of 500 and 1,000 genes.

Run as ``python -m benchmarks.speed.responses``.
"""

from typing import Any

import anndata
import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks._common import arguments, process_peak, publish
from benchmarks.studies._responses import FIRST_SEED, plain_precisions, scores, timed_fit
from tests.structure.simulators import FAILURES, simulate_screen


def time_row_model(nodes: int) -> float:
    """Return the seconds that the row model takes on such a screen, once compiled."""
    screens = [simulate_screen(size, FIRST_SEED, **FAILURES["all three"]) for size in (5, nodes)]
    return [timed_fit(*screen[:2], using="rows", method="mcmc")[1] for screen in screens][-1]


def measure(genes: int, cells: int, by_rows: float) -> dict[str, Any]:
    """Fit one screen with cycles, hidden factors and noise, given as a sparse AnnData."""
    screen = simulate_screen(genes, FIRST_SEED, cells=cells, controls=2000, **FAILURES["all three"])
    plain, truth, rows = plain_precisions(screen), screen.weights != 0, len(screen.data)
    names = np.where(screen.do.any(axis=1), screen.do.idxmax(axis=1), "control")
    data = anndata.AnnData(
        sparse.csr_array(screen.data.to_numpy(np.float32)),
        pd.DataFrame({"target": names}).rename(index=str),
        pd.DataFrame(index=screen.data.columns),
    )
    del screen
    result, seconds, warned = timed_fit(data, "target", using="responses")
    found = scores(result, truth)
    return {
        "Genes": f"{genes:,}",
        "Cells": f"{rows:,}",
        "CPU s": seconds,
        "Over the row model's 100 nodes": seconds / by_rows,
        "Peak GB": process_peak() / 1000,
        "Result, MB": result.idata.nbytes / 1e6,
        "AP": found["AP"],
        "Sure edges true": f"{found['true']:,} of {found['sure']:,}",
        **plain,
        "R-hat": f"{result.diagnostics['r_hat']:.2f}",
        "Chains disagree": "yes" if warned.disagree else "no",
    }


def main() -> None:
    """Publish the table. Sizes rise, so that the process's peak belongs to the latest."""
    quick = arguments().quick
    timed_fit(*simulate_screen(5, 0)[:2], using="responses", draws=8, tune=8)  # compile first
    by_rows = time_row_model(6 if quick else 100)
    sizes = [(12, 20)] if quick else [(500, 50), (1000, 48)]
    rows = [measure(genes, cells, by_rows) for genes, cells in sizes]
    publish("responses-sizes", pd.DataFrame(rows), quick=quick)


if __name__ == "__main__":
    main()

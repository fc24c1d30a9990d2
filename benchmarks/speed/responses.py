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
from benchmarks.studies._screens import FAILURES, simulate_screen


def measure(genes: int, cells: int, controls: int, using: str, **options: Any) -> dict[str, Any]:
    """Fit one screen with cycles, hidden factors and noise; responses get it as sparse AnnData."""
    screen = simulate_screen(
        genes, FIRST_SEED, cells=cells, controls=controls, **FAILURES["all three"]
    )
    plain, truth, rows = plain_precisions(screen), screen.weights != 0, len(screen.data)
    data, do = screen.data, screen.do
    if using == "responses":
        names = np.where(do.any(axis=1), do.idxmax(axis=1), "control")
        notes = pd.DataFrame({"target": names}).rename(index=str)
        matrix = sparse.csr_array(data.to_numpy(np.float32))
        data, do = anndata.AnnData(matrix, notes, pd.DataFrame(index=data.columns)), "target"
    del screen
    result, seconds, warned = timed_fit(data, do, using=using, **options)
    found = scores(result, truth)
    row = {
        "Model": ", ".join([using, *(f"`{name}={value}`" for name, value in options.items())]),
        "Genes": f"{genes:,}",
        "Cells": f"{rows:,}",
        "CPU s": seconds,
        "Peak GB": process_peak() / 1000,
        "Result, MB": result.idata.nbytes / 1e6,
        "AP": found["AP"],
        "Sure edges true": f"{found['true']:,} of {found['sure']:,}",
        **plain,
        "R-hat": f"{result.diagnostics['r_hat']:.2f}",
        "Chains disagree": "yes" if warned else "no",
    }
    print(row, flush=True)
    return row


def main() -> None:
    """Publish the table. Sizes rise, so that the process's peak belongs to the latest."""
    quick = arguments().quick
    for using, options in (("rows", {"method": "mcmc"}), ("responses", {})):  # compile first
        timed_fit(*simulate_screen(5, 0)[:2], using=using, draws=8, tune=8, **options)
    if quick:
        rows = [measure(6, 20, 100, "rows"), measure(12, 20, 100, "responses")]
    else:
        rows = [
            measure(100, 50, 500, "rows"),
            measure(500, 50, 2000, "responses"),
            measure(1000, 48, 2000, "responses", chains=2, tune=300, thin=1),
        ]
    publish("responses-sizes", pd.DataFrame(rows), quick=quick)


if __name__ == "__main__":
    main()

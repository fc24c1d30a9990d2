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


def measure(genes: int, cells: int, controls: int, **options: Any) -> dict[str, Any]:
    """Fit one screen with cycles, hidden factors and noise, given as a sparse AnnData."""
    screen = simulate_screen(
        genes, FIRST_SEED, cells=cells, controls=controls, **FAILURES["all three"]
    )
    plain, truth, rows = plain_precisions(screen), screen.weights != 0, len(screen.data)
    names = np.where(screen.do.any(axis=1), screen.do.idxmax(axis=1), "control")
    data = anndata.AnnData(
        sparse.csr_array(screen.data.to_numpy(np.float32)),
        pd.DataFrame({"target": names}).rename(index=str),
        pd.DataFrame(index=screen.data.columns),
    )
    del screen
    result, seconds, warned = timed_fit(data, "target", using="responses", **options)
    found = scores(result, truth)
    return {
        "Options": ", ".join(f"`{name}={value}`" for name, value in options.items()) or "none",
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


def main() -> None:
    """Publish the table. Sizes rise, so that the process's peak belongs to the latest."""
    quick = arguments().quick
    timed_fit(*simulate_screen(5, 0)[:2], using="responses", draws=8, tune=8)  # compile first
    short = {"chains": 1, "tune": 250, "draws": 250, "thin": 1}
    sizes = [(12, 20, 100, {})] if quick else [(500, 50, 2000, {}), (1000, 48, 2000, short)]
    rows = [measure(*size, **options) for *size, options in sizes]
    publish("responses-sizes", pd.DataFrame(rows), quick=quick)


if __name__ == "__main__":
    main()

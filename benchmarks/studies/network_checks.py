"""How often `check_network` and the checks of rows cry wolf, and how often each fault is found.

Run as ``python -m benchmarks.studies.network_checks``.
"""

import warnings

import numpy as np
import pandas as pd

import pm_gaussdep as gd
from benchmarks._common import arguments, publish
from tests.network.faults import (
    CLEAN,
    FAULTS,
    NET,
    false_alarms,
    faulty_data,
)

#: The checks were developed on seeds below this one.
FIRST_SEED = 100_000


def power(name: str, seeds: range) -> dict[str, object]:
    """Count the repeats in which one fault is found, and in which it comes first."""
    (kind, nodes), row = FAULTS[name], dict[str, object](Fault=name)
    for rows in (100, 400):
        found, first = [], []
        for seed in seeds:
            data, do = faulty_data(kind, rows, seed)
            table = gd.check_network(
                gd.fit_network(NET, data, do, readings=gd.Readings()), data, do
            )
            right = (table["kind"] == kind) & table["node"].isin(list(nodes))
            found.append(right.any())
            first.append(right[:1].any())
        row[f"Found, {rows} rows"] = f"{np.mean(found):.0%}"
    return row | {"Listed first, 400 rows": f"{np.mean(first):.0%}"}


def row_alarms(rows: int, seeds: range) -> dict[str, object]:
    """Count the fits that complain of a clean table: plain, rounded or with knock-outs, in turn."""
    net, alarms = gd.Network([("a", "b"), ("a", "y"), ("b", "y"), ("y", "z")]), 0
    for seed in seeds:
        rng = np.random.default_rng([seed, rows])
        sem = gd.SEM(net, rng.normal(0, 3, 4), rng.normal(0, 0.7, 4), rng.uniform(0.5, 2, 4))
        knocked = [({"b": 0.0}, rows // 4), ({"a": 50.0}, 1)] if seed % 3 == 2 else []
        data, do = sem.simulate([({}, rows - sum(size for _, size in knocked)), *knocked], rng)
        with warnings.catch_warnings(action="error", category=gd.DataWarning):
            try:
                gd.fit_network(net, (10 * data / data.std()).round() if seed % 3 == 1 else data, do)
            except (gd.DataWarning, gd.DataError):
                alarms += 1
    return {"Rows": f"{rows:,}", "Tables": len(seeds), "Alarms": alarms}


def main() -> None:
    """Publish the false alarms and the power."""
    options = arguments()
    repeats = 8 if options.quick else 400

    def seeds(share: float) -> range:
        return range(FIRST_SEED, FIRST_SEED + int(repeats * share))

    with warnings.catch_warnings(action="ignore", category=gd.GaussdepWarning):
        alarms = [false_alarms(name, seeds(share)) for name, (_, _, share) in CLEAN.items()]
        publish("network-check-alarms", pd.DataFrame(alarms), quick=options.quick)
        found = [power(name, seeds(0.25)) for name in FAULTS]
        publish("network-check-power", pd.DataFrame(found), quick=options.quick)
        shares = {20: 1.5, 100: 1.5, 1000: 0.75, 100_000: 0.075}
        rows = [row_alarms(size, seeds(share)) for size, share in shares.items()]
        publish("row-alarms", pd.DataFrame(rows), quick=options.quick)


if __name__ == "__main__":
    main()

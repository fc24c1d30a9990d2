"""Speed of scans and of recordings, beside the peers and the loops that they replace."""

import time
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import pm_gaussdep as gd
from benchmarks._common import arguments, best_time, process_peak, publish, shared_data, timed

RNG = np.random.default_rng(0)
QUIET = {"ci_prob": 0.9, "random_seed": 0, "progressbar": False}
type Row = tuple[str, str, float, float]


def against_peers(sources: int) -> list[Row]:
    """Time a scan of 500 rows under MMI with a copula, as the peers do it, and one covariance."""
    from frites.conn import conn_pid
    from hoi.metrics import RedundancyMMI, SynergyMMI
    from syntropy.gaussian import idep_partial_information_decomposition as idep

    x = RNG.normal(size=(500, sources))
    y = x[:, :3].sum(axis=1) + RNG.normal(size=500)
    data, names = np.column_stack([x, y]), [f"r{k}" for k in range(sources)]

    def with_hoi() -> list[Any]:
        models = (metric(x, y, verbose=False) for metric in (RedundancyMMI, SynergyMMI))
        return [model.fit(minsize=2, maxsize=2) for model in models]

    with_frites = partial(conn_pid, x[..., None], y, names, np.zeros(1), verbose="ERROR")
    scan = partial(gd.pid_scan, data, target=sources, measure="mmi", **QUIET)
    np.testing.assert_allclose(scan(draws=0)["joint"], with_frites()[0].squeeze(), atol=0.01)
    peers = {"frites": best_time(with_frites), "hoi": best_time(with_hoi, 2)}
    ours = {
        "with intervals and p-values": best_time(scan),
        "estimates alone": best_time(partial(scan, draws=0)),
    }
    rows = [
        (f"pid_scan, {sources * (sources - 1) // 2:,} pairs, {task}", peer, theirs, own)
        for task, own in ours.items()
        for peer, theirs in peers.items()
    ]
    for width in (1, 3):
        cov, blocks = np.corrcoef(data[:, -3 * width :].T), np.arange(3 * width).reshape(3, -1)
        a, b, target = (tuple(block) for block in blocks.tolist())
        theirs = best_time(partial(idep, (a, b), target, cov))
        own = best_time(partial(gd.pid, cov, sources=(a, b), target=target))
        rows.append((f"pid, one covariance, blocks of {width}", "syntropyx", theirs, own))
    return rows


def against_directions(spikes: pd.DataFrame) -> list[Row]:
    """Time every pair of neurons against eight directions. The peer shares one covariance."""
    from frites.conn import conn_pid

    names = [name for name in spikes.filter(regex=r"^n\d") if spikes[name].nunique() > 1]
    x, y = spikes[names].to_numpy(float)[..., None], pd.factorize(spikes["direction"])[0]
    _, theirs = timed(partial(conn_pid, x, y, names, np.zeros(1), mi_type="cd", verbose="ERROR"))
    scan = partial(gd.pid_scan, spikes, target="direction", sources=names, **QUIET)
    task = f"pid_scan, {len(names) * (len(names) - 1) // 2:,} pairs of neurons"
    return [
        (f"{task}, {what}", "frites", theirs, timed(partial(scan, **options))[1])
        for what, options in {"with intervals": {}, "estimates alone": {"draws": 0}}.items()
    ]


def against_loop(target: str, times: int) -> Row:
    """Time one call on 200 trials, and a loop over tables that were made beforehand."""
    labels = {"number": RNG.normal(size=200), "class": RNG.choice(["face", "house"], 200)}
    channels = {name: (("trial", "time"), RNG.normal(size=(200, times))) for name in "ab"}
    data = xr.Dataset({**channels, "y": ("trial", labels[target])})
    call = partial(gd.pid_posterior, sources=("a", "b"), target="y", random_seed=0)
    tables = [data.isel(time=k).to_dataframe() for k in range(times)]
    loop = best_time(lambda: [call(table) for table in tables], 1)
    own = best_time(partial(call, data, sample_dim="trial"), 3)
    return f"pid_posterior, {times} time points, a {target} as target", "a loop", loop, own


def many_regions(count: int) -> dict[str, Any]:
    """Return the time of a scan of 1,200 volumes, and the most memory that the process has held."""
    noise = RNG.normal(size=(1200, count)) + 0.5 * RNG.normal(size=(1200, 1))
    start = time.process_time()
    gd.phiid_scan(lfilter([1], [1, -0.7], noise, axis=0), **QUIET)
    task = f"phiid_scan, {count} regions ({count * (count - 1) // 2:,} pairs), with intervals"
    return {"task": task, "seconds": time.process_time() - start, "peak MB": process_peak()}


def main() -> None:
    """Time everything and publish the tables."""
    quick = arguments().quick
    shrink = 10 if quick else 1
    # First, so that the peak is not that of the peers.
    publish("phiid_size", pd.DataFrame([many_regions(200 // shrink)]), quick=quick)
    rows = [against_loop(target, 100 // shrink) for target in ("number", "class")]
    rows += [] if quick else against_peers(100)
    if not quick and (path := shared_data("reach_spikes/counts.csv")):
        rows += against_directions(pd.read_csv(path))
    table = pd.DataFrame(rows, columns=["task", "baseline", "baseline (s)", "ours (s)"])
    table["times faster"] = table["baseline (s)"] / table["ours (s)"]
    publish("recordings_speed", table, quick=quick)


if __name__ == "__main__":
    main()
